"""Where sites are in a sample: its cells, faces, hinges and corners.

A `Sample` gives each site an integer cell. An `Outline` finds the faces and corners of
these cells, and `Rims` their true boundary if they are not convex. A `Section` names
the corners and divides the sites among them, and a `Region` selects the sites on one
side. None of them reads a matrix element, so a corner has one name in spectra,
channels, regions and charges, at all parameters. Only `true_cells` looks at the
Hamiltonian.
"""

from ._cells import (
    Frame,
    adapted_basis,
    coordinates,
    frame_of,
    motif_spacing,
    set_frame,
    steps_of,
    surrounding_cells,
)
from ._leads import (
    PARALLEL,
    Period,
    cosine,
    direction,
    ends_of,
    is_probe,
    wire_period,
)
from ._mirrors import find_mirrors, find_site_mirrors
from ._outline import Outline
from ._region import Depth, Region, Span
from ._rims import Rims, find_rims
from ._sample import Sample
from ._section import Hinges, Section, Side, find_side, side_name, signs_of
from ._supercell import CellOf, given_cells, true_cells

__all__: list[str] = []
