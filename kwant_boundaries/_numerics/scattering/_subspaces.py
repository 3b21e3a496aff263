"""Three invariant subspaces of a matrix, from one Schur decomposition."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

_SMALL = 48


def factorize(matrix: np.ndarray) -> tuple[float, Callable]:
    """Estimate the smallest singular value, and return a solver as well."""
    getrf, gecon = linalg.get_lapack_funcs(("getrf", "gecon"), [matrix])
    lu, pivots, singular = getrf(matrix)
    smallest = 0.0 if singular else gecon(lu, 1.0)[0]
    return smallest, lambda rhs: linalg.lu_solve((lu, pivots), rhs, check_finite=False)


def complex_schur(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the triangular form and the basis, in real arithmetic if possible."""
    triangle, basis = linalg.schur(matrix, overwrite_a=True, check_finite=False)
    if np.iscomplexobj(triangle):
        return triangle, basis
    return linalg.rsf2csf(triangle, basis, check_finite=False)


def split(
    triangle: np.ndarray, basis: np.ndarray, group: np.ndarray
) -> tuple[list[np.ndarray], np.ndarray]:
    """Return orthonormal bases for the eigenvalues in each ``group``, 0, 1 and 2.

    The second result is the matrix within the subspace of group 1.
    """
    for select in (group < 2, group[group < 2] == 0):
        select = np.r_[select, np.zeros(len(group) - len(select), bool)]
        triangle, basis, *_ = lapack.ztrsen(
            select, triangle, basis, job="N", overwrite_t=True, overwrite_q=True
        )
    first, second = np.cumsum(np.bincount(group, minlength=3))[:2]
    middle, factor = _subspace(triangle, basis, first, second)
    last, _ = _subspace(triangle, basis, second, len(group))
    within = factor @ triangle[first:second, first:second] @ np.linalg.inv(factor)
    return [basis[:, :first], middle, last], within


def _subspace(
    triangle: np.ndarray, basis: np.ndarray, start: int, stop: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the QR factors of the subspace of a range of diagonal entries."""
    above, own = slice(start), slice(start, stop)
    shear = _sylvester(
        triangle[above, above], triangle[own, own], -triangle[above, own]
    )
    return np.linalg.qr(basis[:, above] @ shear + basis[:, own])


def _sylvester(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> np.ndarray:
    """Solve ``a x - x b = c`` for upper triangular ``a`` and ``b``.

    LAPACK goes entry by entry. Halving leaves most of the work to matrix products.
    """
    rows, cols = c.shape
    if not c.size:
        return c
    if max(rows, cols) <= _SMALL:
        x, scale, _ = lapack.ztrsyl(a, b, c, isgn=-1)
        return x / scale
    if rows >= cols:
        n = rows // 2
        lower = _sylvester(a[n:, n:], b, c[n:])
        return np.vstack([_sylvester(a[:n, :n], b, c[:n] - a[:n, n:] @ lower), lower])
    n = cols // 2
    left = _sylvester(a, b[:n, :n], c[:, :n])
    return np.hstack([left, _sylvester(a, b[n:, n:], c[:, n:] + left @ b[:n, n:])])
