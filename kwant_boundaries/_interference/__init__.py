"""The conditions for destructive interference, in NumPy and SciPy alone."""

from ._many import surface_states
from ._motif import (
    INFINITE,
    ROUNDING,
    UNDETERMINED,
    ZERO,
    Link,
    along_axes,
    fix_phase,
    lossy_motif_states,
    motif_scale,
    motif_states,
    ratio,
)
from ._products import NoProductForm, half_infinite_states, motif_levels, open_blocks
from ._profiles import Profile
from ._state import ProductState

__all__: list[str] = []
