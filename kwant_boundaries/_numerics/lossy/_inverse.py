"""Levels near a complex energy, from the factors of a sparse matrix."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigs, splu

from .._graphs import complex_clusters
from ..eigen._sparse import TooManyLevels

# Shifts lie off an eigenvalue in a direction that no symmetry singles out.
ASIDE = np.exp(2.1j)
# In units of the typical element: how far the search is centred from its target, and
# how well it tells levels apart before they are refined.
_COARSE = 1e-7


class ShiftedInverse:
    """Applies ``(matrix - shift)⁻¹`` or its adjoint."""

    def __init__(self, matrix: sparse.csr_array, shift: complex) -> None:
        shifted = matrix - shift * sparse.identity(matrix.shape[0], format="csr")
        self._factors = splu(sparse.csc_matrix(shifted, dtype=complex))

    def __call__(self, vectors: np.ndarray, adjoint: bool = False) -> np.ndarray:
        result = self._factors.solve(vectors.astype(complex), "H" if adjoint else "N")
        if not np.abs(result).max() < 1e140:
            raise RuntimeError("The matrix is singular to far beyond rounding.")
        return result


def nearest(
    matrix: sparse.csr_array, near: complex, count: int, whole: bool, most: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return at least the ``count`` nearest eigenvalues, with right and left vectors.

    Arnoldi's method finds the levels, but may miss copies of them. Inverse iteration
    at each adds those: all if ``whole``, and else as many as are needed. The left
    vectors span the right spaces, but are not yet paired.
    """
    size, rng = matrix.shape[0], np.random.default_rng(0)
    shift = near + ASIDE * _COARSE * max(1, abs(near))
    inverse = LinearOperator(matrix.shape, ShiftedInverse(matrix, shift), dtype=complex)
    width, start = min(size, max(3 * count, 60)), rng.normal(size=size) + 0j
    values, vectors = eigs(inverse, count, v0=start, ncv=width, tol=1e-10, maxiter=500)
    values = shift + 1 / values

    found, total = [], 0
    groups = complex_clusters(values, _COARSE)
    for group in sorted(groups, key=lambda group: np.abs(values[group] - near).min()):
        level = Level(matrix, values[group])
        right = level.refined(vectors[:, group])
        while whole or total + right.shape[1] < count:
            if not (more := level.beside(right, rng)).size:
                break
            if total + right.shape[1] + more.shape[1] > most + count:
                raise TooManyLevels
            right = level.refined(np.c_[right, more])
        energies, rotation = np.linalg.eig(right.conj().T @ (matrix @ right))
        found.append((energies, right @ rotation, level.refined(right, adjoint=True)))
        if (total := total + len(energies)) >= count:
            break
    energies, right, left = map(np.hstack, zip(*found, strict=True))
    return energies, right, left


class Level:
    """Inverse iteration at some close eigenvalues. All bases are orthonormal."""

    def __init__(self, matrix: sparse.csr_array, values: np.ndarray) -> None:
        self.matrix, self.center = matrix, values.mean()
        width = np.abs(values - self.center).max()
        offset = max(2 * width, 1e-12 * max(1, abs(self.center)))
        self.inverse = ShiftedInverse(matrix, self.center + ASIDE * offset)

    def refined(self, space: np.ndarray, adjoint: bool = False) -> np.ndarray:
        """Return the right, or the left, invariant space that ``space`` tends to."""
        matrix = self.matrix.conj().T if adjoint else self.matrix
        for _ in range(8):
            space = np.linalg.qr(self.inverse(space, adjoint))[0]
            image = matrix @ space
            if np.abs(image - space @ (space.conj().T @ image)).max() < 1e-15:
                break
        return space

    def beside(self, space: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return further right vectors of the level, at most as many as it has."""
        count = space.shape[1]
        both = np.c_[space, rng.normal(size=space.shape)]
        for _ in range(3):
            both = np.linalg.qr(self.inverse(both))[0]
        # The level may have turned within both halves, so start from it again.
        more = np.linalg.svd(both - space @ (space.conj().T @ both), False)[0][
            :, :count
        ]
        image = self.matrix @ more - self.center * more
        image -= space @ (space.conj().T @ image)
        _, residuals, rotation = np.linalg.svd(image, full_matrices=False)
        return more @ rotation[residuals < _COARSE / 10].conj().T
