"""The conditions for destructive interference, in NumPy and SciPy alone."""

from ._motif import (
    INFINITE,
    ROUNDING,
    ZERO,
    Link,
    along_axes,
    fix_phase,
    motif_scale,
    motif_states,
    ratio,
)
from ._products import NoProductForm, ProductState, half_infinite_states, open_blocks
from ._profiles import Profile

__all__: list[str] = []
