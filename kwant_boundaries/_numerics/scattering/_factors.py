"""The factors of products with dense matrices, sparse wherever that is faster."""

from __future__ import annotations

from typing import TypeAlias

import numpy as np
from scipy import sparse

from .._graphs import components

Factor: TypeAlias = sparse.csr_array | np.ndarray

# A sparse product takes as long for each element as a dense one for this many, and as
# long again to start.
_PER_ELEMENT, _TO_START = 10, 2000


def lightest(matrix: Factor) -> Factor:
    """Return a matrix in the form in which products with it are the fastest."""
    count = np.count_nonzero(matrix) if isinstance(matrix, np.ndarray) else matrix.nnz
    if _PER_ELEMENT * count + _TO_START > matrix.shape[0] * matrix.shape[1]:
        return as_dense(matrix)
    return matrix if sparse.issparse(matrix) else sparse.csr_array(matrix)


def as_dense(matrix: Factor) -> np.ndarray:
    """Return a matrix as an array."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def hopping_factors(hop: np.ndarray, rounding: float) -> tuple[Factor, Factor, float]:
    """Return ``u`` and ``v`` of full rank with ``hop = u v†``, and the norm of that.

    A hopping falls into many small blocks, so the factors are as sparse as it is.
    """
    size = len(hop)
    rows, cols = hop.nonzero()
    label = components(rows, cols + size, 2 * size)[1]
    u, v = np.zeros((2, size, size), hop.dtype)
    sizes, start = np.zeros(size), 0
    for each in np.unique(label[rows]):
        heads, tails = (np.flatnonzero(half == each) for half in np.split(label, 2))
        left, values, right = np.linalg.svd(hop[np.ix_(heads, tails)], False)
        own = slice(start, start := start + len(values))
        u[heads, own], sizes[own], v[tails, own] = left, values, right.conj().T
    kept = sizes > rounding * sizes.max()
    u, v = (lightest(w[:, kept] * np.sqrt(sizes[kept])) for w in (u, v))
    return u, v, sizes.max()
