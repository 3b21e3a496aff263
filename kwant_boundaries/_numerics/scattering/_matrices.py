"""The linear algebra that the solvers for leads and slices share.

There are two topics. A hopping is written as a product ``u v†`` of factors, which are
kept sparse or dense, whichever is faster. And a Schur decomposition is split into the
three invariant subspaces of decaying, propagating and growing modes. Subspaces are
well conditioned where single eigenvectors are not.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import lapack

from .._graphs import components

#: A matrix that dense matrices are multiplied with.
Factor: TypeAlias = sparse.csr_array | np.ndarray
#: Returns the solution of a linear system for each column of a right-hand side.
Solve: TypeAlias = Callable[[np.ndarray], np.ndarray]

# The labels of the three kinds of mode.
DECAYING, PROPAGATING, GROWING = range(3)

# A sparse product takes as long for each element as a dense one for this many, and as
# long again to start.
_PER_ELEMENT, _TO_START = 10, 2000


def is_faster_sparse(elements: int, shape: tuple[int, ...]) -> bool:
    """Whether products are faster with a sparse matrix of so many elements."""
    return _PER_ELEMENT * elements + _TO_START <= shape[0] * shape[1]


def sparse_if_faster(matrix: np.ndarray) -> Factor:
    """Return a matrix in the form in which products with it are the fastest."""
    if is_faster_sparse(int(np.count_nonzero(matrix)), matrix.shape):
        return sparse.csr_array(matrix)
    return matrix


def as_dense(matrix: Factor) -> np.ndarray:
    """Return a matrix as an array."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def hopping_factors(hop: np.ndarray, cutoff: float) -> tuple[Factor, Factor, float]:
    """Return ``u`` and ``v`` of full rank with ``hop = u v†``, and the norm of that.

    This is the singular value decomposition, without the values below ``cutoff`` times
    the largest. A hopping falls into many small blocks. Each is decomposed alone, so
    that the factors are as sparse as the hopping is.
    """
    size = len(hop)
    rows, cols = hop.nonzero()
    # The blocks are the parts of the graph that joins each row to its columns.
    of_row, of_col = np.split(components(rows, cols + size, 2 * size)[1], 2)
    u, v = np.zeros((2, size, size), hop.dtype)
    values, start = np.zeros(size), 0
    for block in np.unique(of_row[rows]):
        heads, tails = np.flatnonzero(of_row == block), np.flatnonzero(of_col == block)
        left, found, right = np.linalg.svd(hop[heads[:, None], tails], False)
        own = slice(start, start + len(found))
        u[heads, own], values[own], v[tails, own] = left, found, right.conj().T
        start = own.stop
    kept = values > cutoff * values.max()
    u, v = (sparse_if_faster(w[:, kept] * np.sqrt(values[kept])) for w in (u, v))
    return u, v, values.max()


def factorize(matrix: np.ndarray) -> tuple[float, Solve]:
    """Return an estimate of the smallest singular value, and a solver, from one LU."""
    getrf, gecon = linalg.get_lapack_funcs(("getrf", "gecon"), [matrix])
    lu, pivots, singular = getrf(matrix)
    # Told that the norm is 1, gecon returns one over the norm of the inverse.
    smallest = 0.0 if singular else gecon(lu, 1.0)[0]
    return smallest, lambda rhs: linalg.lu_solve((lu, pivots), rhs, check_finite=False)


def invert(matrix: np.ndarray) -> np.ndarray:
    """Invert a complex matrix by its LU factors. If it is singular, return NaN."""
    if matrix.flags.c_contiguous and not matrix.flags.f_contiguous:
        return invert(matrix.T).T  # This spares a copy in Fortran's order.
    workspace = 64 * len(matrix)  # Enough for LAPACK's blocked algorithm.
    inverse, info = lapack.zgetri(*lapack.zgetrf(matrix)[:2], lwork=workspace)
    return np.full_like(inverse, np.nan) if info else inverse


def complex_schur(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the triangular form and its basis, in real arithmetic if possible."""
    triangle, basis = linalg.schur(matrix, overwrite_a=True, check_finite=False)
    if np.iscomplexobj(triangle):
        return triangle, basis
    return linalg.rsf2csf(triangle, basis, check_finite=False)


def invariant_subspaces(
    triangle: np.ndarray, basis: np.ndarray, kinds: np.ndarray
) -> tuple[list[np.ndarray], np.ndarray]:
    """Split a Schur decomposition by the kind of mode that each eigenvalue belongs to.

    Return orthonormal bases of the decaying, the propagating and the growing modes,
    and the decomposed matrix within the basis of the propagating ones.
    """
    # Move the growing modes to the end, and then the decaying ones to the start.
    for leading in (kinds != GROWING, kinds[kinds != GROWING] == DECAYING):
        select = np.r_[leading, np.zeros(len(kinds) - len(leading), bool)]
        triangle, basis, *_ = lapack.ztrsen(
            select, triangle, basis, job="N", overwrite_t=True, overwrite_q=True
        )
    first, second = np.cumsum(np.bincount(kinds, minlength=3))[:2]
    middle, factor = _subspace(triangle, basis, first, second)
    last, _ = _subspace(triangle, basis, second, len(kinds))
    within = factor @ triangle[first:second, first:second] @ np.linalg.inv(factor)
    return [basis[:, :first], middle, last], within


def _subspace(
    triangle: np.ndarray, basis: np.ndarray, start: int, stop: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the QR factors of the subspace of a range of diagonal entries.

    Only leading Schur vectors span an invariant subspace. Later ones need a part of
    the earlier ones added, which a Sylvester equation gives.
    """
    above, own = slice(start), slice(start, stop)
    shear, scale = triangle[above, own], 1.0
    if shear.size:  # LAPACK scales the solution down if it would overflow.
        shear, scale, _ = lapack.ztrsyl(
            triangle[above, above], triangle[own, own], -shear, isgn=-1
        )
    return np.linalg.qr(basis[:, above] @ shear / scale + basis[:, own])
