"""Models, and the Kwant builders cut from them."""

from ._blocks import MOMENTA, Block, Linear, Matrix, compact, plain_number, terms_of
from ._boundary import CORNER_TOLERANCE, Boundaries, as_window
from ._boundary_state import (
    BoundaryState,
    BoundaryStates,
    format_intervals,
    significant_energy,
)
from ._bulk import Bulk
from ._cell import neighbouring_motifs
from ._closed_form import solve
from ._device import attach_leads
from ._from_blocks import check_dimension
from ._model import Model, boundaries_of, bulk_of, cell_mask, check_model, moved_sites
from ._placement import Placement
from ._printing import format_r
from ._sample import OUTLINES, Outline, Shape, as_shape, motif_mask
from ._solution import Solution, boundary_of, decay_length, weight_beyond
from ._templates import with_periods
from ._wannier90 import read_wannier90

__all__ = [
    "BoundaryState",
    "BoundaryStates",
    "Linear",
    "Model",
    "Solution",
    "read_wannier90",
]
