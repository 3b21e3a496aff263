"""Hard walls: orbitals so far in energy that they follow the others at once."""

from __future__ import annotations

import numpy as np
from scipy import sparse


def leak_into_walls(
    matrix: sparse.csr_array, psi: np.ndarray, walls: np.ndarray
) -> np.ndarray:
    """Add to a state that is zero on ``walls`` the amplitude that leaks into them."""
    if not len(walls):
        return psi
    psi = psi.copy()
    psi[walls] = -(matrix @ psi)[walls] / matrix.diagonal()[walls]
    return psi
