"""The sizes against which rounding is measured."""

from __future__ import annotations

import numpy as np
from scipy import sparse

EPSILON = float(np.finfo(float).eps)


def typical(matrix: sparse.csr_array) -> float:
    """Return the median over rows of the strongest hopping.

    Unlike the norm, this stays put when some on-site energies are huge.
    """
    entries = matrix.tocoo()
    sizes, hops = np.abs(entries.data), entries.row != entries.col
    strongest = np.zeros(matrix.shape[0])
    np.maximum.at(strongest, entries.row[hops], sizes[hops])
    # Hoppings that have cancelled, as at k = π, say nothing about the unit.
    strongest = strongest[strongest > 8 * EPSILON * sizes.max(initial=0)]
    if not len(strongest):
        return float(sizes.max(initial=0)) or 1.0
    return float(np.median(strongest))


def row_sums(matrix: sparse.csr_array) -> np.ndarray:
    """Return the sum of the magnitudes in each row. The largest bounds the norm."""
    return abs(matrix) @ np.ones(matrix.shape[1])


def real_if_possible(matrix: sparse.csr_array) -> sparse.csr_array:
    """Drop an imaginary part that is exactly zero."""
    return matrix if matrix.data.imag.any() else sparse.csr_array(matrix.real.copy())
