"""Diagonalize a matrix with a hard wall, without blurring its other levels."""

from __future__ import annotations

import numpy as np
from scipy import sparse


def graded_eigh(
    matrix: np.ndarray | sparse.csr_array, unit: float
) -> tuple[np.ndarray, np.ndarray]:
    """Diagonalize a dense or sparse matrix, of which some elements dwarf ``unit``.

    LAPACK blurs every level by the rounding of the largest. So the lower levels are
    diagonalized again among themselves.
    """
    dense = matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
    energies, vectors = np.linalg.eigh(dense)
    window = np.abs(energies).max()
    if window <= 100 * unit:
        return energies, vectors
    diagonal = matrix.diagonal().real
    others = abs(matrix) @ np.ones(len(diagonal)) - np.abs(diagonal)
    while window > 100 * unit:
        window = max(1e-3 * window, 30 * unit)
        low = np.abs(energies) < window
        if not low.any():
            break
        space = vectors[:, low]
        energies[low], rotation = np.linalg.eigh(space.conj().T @ (matrix @ space))
        vectors[:, low] = space @ rotation
    # The tiny amplitude on a hard wall follows from those around it.
    walls = np.flatnonzero(np.abs(diagonal) > 100 * np.maximum(others, unit))
    gaps = diagonal[walls, None] - energies
    far = np.abs(diagonal[walls, None]) > 100 * np.abs(energies)
    for _ in range(2):
        residual = matrix[walls] @ vectors - vectors[walls] * energies
        vectors[walls] -= far * residual / np.where(far, gaps, 1)
    order = np.argsort(energies)
    return energies[order], vectors[:, order]
