"""Where sites are in a sample: its cells, faces, hinges and corners."""

from ._cells import coordinates, motif_spacing, surrounding_cells
from ._frame import Frame, frame_of, set_frame
from ._leads import PARALLEL, cosine, direction, ends_of, is_probe
from ._mirrors import find_mirrors, find_site_mirrors
from ._outline import Outline
from ._periods import Period, wire_period
from ._region import Depth, Region, Span
from ._sample import Sample
from ._section import Hinges, Section
from ._sides import Side, find_side, side_name, signs_of

__all__: list[str] = []
