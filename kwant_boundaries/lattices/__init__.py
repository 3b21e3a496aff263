"""Models, and the Kwant builders cut from them."""

from ._argument import check_model
from ._blocks import MOMENTA, Block, Linear, Matrix, compact, plain_number, terms_of
from ._bulk import Bulk, bulk_of
from ._cell import neighbouring_motifs
from ._closed_form import solve
from ._device import attach_leads
from ._model import Model, moved_sites
from ._origins import with_periods
from ._sample import OUTLINES, Shape, as_shape, motif_mask
from ._solution import Solution, boundary_of, decay_length, format_r
from ._templates import check_dimension

__all__ = ["Linear", "Model", "Solution"]
