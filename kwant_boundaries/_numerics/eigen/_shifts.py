"""Factorize a sparse Hermitian matrix less an energy, quickly where that is safe."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

# Pivots on the diagonal keep the symmetric pattern, which halves the factors.
_ON_THE_DIAGONAL = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 0,
    "panel_size": 4,
    "options": {"SymmetricMode": True},
}
# The inverse amplifies a level this much if it counts as lying at the shift.
AT_THE_SHIFT = 1e7


class Shift:
    """The inverse of ``matrix - energy``, for a matrix whose hoppings are about 1.

    Attributes
    ----------
    blur
        How far rounding in the factors may move a level. It is 0 with full pivoting.
    fill
        The number of elements in the factors, per row.
    """

    def __init__(self, matrix: sparse.csr_array, energy: float, quick: bool) -> None:
        size = matrix.shape[0]
        shifted = sparse.csc_matrix(matrix) - energy * sparse.identity(size)
        shifted.indices = shifted.indices.astype(np.int32)
        shifted.indptr = shifted.indptr.astype(np.int32)
        self.energy, self.blur, self._shifted = energy, 0.0, shifted
        self._factors = splu(shifted, **(_ON_THE_DIAGONAL if quick else {}))
        self.fill = self._factors.nnz / size

    def solve(self, block: np.ndarray) -> np.ndarray:
        """Apply the inverse."""
        # SuperLU is faster with the adjoint for a single vector.
        return self._factors.solve(block, "H" if block.ndim == 1 else "N")

    def iterate(self, block: np.ndarray) -> np.ndarray:
        """Apply the inverse to eigenvectors in the making, up to a factor each.

        Blurred factors see only the residuals, and so add no error of their own.
        """
        if not self.blur:
            return self.solve(block)
        applied = self._shifted @ block
        levels = np.einsum("ij,ij->j", block.conj(), applied).real
        return block - self.solve(applied - block * levels)


def quick_shift(
    matrix: sparse.csr_array, energy: float, row_scale: np.ndarray, noise: np.ndarray
) -> Shift | None:
    """Factorize without pivoting, or return None if that loses too many digits."""
    if np.mean(np.abs(matrix.diagonal() - energy) < 1e-6) > 0.01:
        return None
    try:
        shift = Shift(matrix, energy, quick=True)
    except RuntimeError:
        return None
    with np.errstate(all="ignore"):
        solution = shift.solve(noise)
        residual = (matrix @ solution - energy * solution - noise) / row_scale
        error, size = np.linalg.norm(residual), np.linalg.norm(solution)
    if size < AT_THE_SHIFT and error < min(1e-9 * size, 1e-7 * np.linalg.norm(noise)):
        # The error may sit on a few orbitals, and so may a level.
        shift.blur = max(float(error / size), 1e-16) * len(noise) ** 0.5
        return shift
    return None


def safe_shift(matrix: sparse.csr_array, energies: Sequence[float]) -> Shift:
    """Factorize with pivoting, at the first of the energies that is no eigenvalue."""
    try:
        return Shift(matrix, energies[0], quick=False)
    except RuntimeError:
        if len(energies) == 1:
            raise
        return safe_shift(matrix, energies[1:])
