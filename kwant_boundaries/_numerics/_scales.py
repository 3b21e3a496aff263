"""The sizes against which rounding is measured."""

from __future__ import annotations

import numpy as np
from scipy import sparse

EPSILON = float(np.finfo(float).eps)
# An on-site energy this far above the typical element is a hard wall.
WALL = 1e4


def typical(matrix: sparse.csr_array) -> float:
    """Return the median over rows of the strongest hopping.

    Unlike the norm, this stays put when some on-site energies are huge.
    """
    entries = matrix.tocoo()
    sizes, hops = np.abs(entries.data), entries.row != entries.col
    strongest = np.zeros(matrix.shape[0])
    np.maximum.at(strongest, entries.row[hops], sizes[hops])
    # Hoppings that have cancelled, as at k = π, say nothing about the unit.
    onsite = np.sort(np.abs(matrix.diagonal()))
    floor = 8 * EPSILON * max(strongest.max(), onsite[3 * (len(onsite) - 1) // 4])
    if (strongest > floor).any():
        return float(np.median(strongest[strongest > floor]))
    onsite = onsite[onsite > floor]
    return float(onsite[(len(onsite) - 1) // 2]) if len(onsite) else 1.0


def row_sums(matrix: sparse.csr_array) -> np.ndarray:
    """Return the sum of the magnitudes in each row. The largest bounds the norm."""
    return abs(matrix) @ np.ones(matrix.shape[1])


def real_if_possible(matrix: sparse.csr_array) -> sparse.csr_array:
    """Drop an imaginary part that is exactly zero."""
    return matrix if matrix.data.imag.any() else sparse.csr_array(matrix.real.copy())


def typical_hopping(cell: sparse.sparray, *hops: sparse.sparray) -> float:
    """Return the unit of energy, which no on-site energy enters if there is another."""
    hoppings = sparse.csr_array(sparse.hstack([sparse.triu(cell, 1), *hops]))
    hoppings.eliminate_zeros()
    return typical(hoppings if hoppings.nnz else sparse.csr_array(cell))


def diagonal_matrix(values: np.ndarray) -> sparse.csr_array:
    """Return the sparse matrix with these values on its diagonal."""
    return sparse.csr_array(sparse.diags(values))
