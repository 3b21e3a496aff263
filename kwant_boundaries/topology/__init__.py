"""Bulk invariants of a `Model`, which tell whether a boundary state is protected.

An invariant is returned only after the gap has been shown to be open everywhere,
between grid points too, and the symmetry checked on the Bloch matrices.
"""

from ._chern import chern_number
from ._corner_charge import CornerCharge, corner_charge
from ._errors import ClosedGapError, ConvergenceError, SymmetryError
from ._marker import ChernMarker, LayerChern, chern_marker
from ._mirror import MirrorChern, mirror_chern_number
from ._wilson import WilsonLoop, wilson_loop
from ._winding import winding_number
from ._z2 import z2_index

__all__ = [
    "ChernMarker",
    "ClosedGapError",
    "ConvergenceError",
    "CornerCharge",
    "LayerChern",
    "MirrorChern",
    "SymmetryError",
    "WilsonLoop",
    "chern_marker",
    "chern_number",
    "corner_charge",
    "mirror_chern_number",
    "wilson_loop",
    "winding_number",
    "z2_index",
]
