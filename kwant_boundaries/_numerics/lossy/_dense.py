"""All left and right eigenvectors of a matrix that may have hard walls."""

from __future__ import annotations

import numpy as np
from scipy import linalg, sparse

from .._scales import WALL
from ._balance import triangular_parts

Triples = tuple[np.ndarray, np.ndarray, np.ndarray]

# A wall is split off if it is so much higher than all else. Each step of the
# iteration then gains about that factor.
_CLIFF, _STEPS = 100, 20


def all_triples(matrix: sparse.csr_array) -> Triples:
    """Return the eigenvalues, and the right and left vectors, in units of a hopping.

    LAPACK gets an order that keeps blocks, and hard walls, apart.
    """
    heights = np.abs(matrix.diagonal())
    order = np.lexsort([-heights * (heights > WALL), triangular_parts(matrix)])
    values, right, left = _triples(matrix[order][:, order].toarray())
    back = np.argsort(order)
    return values, right[back].astype(complex), left[back].astype(complex)


def _triples(matrix: np.ndarray) -> Triples:
    """Split off the highest wall, whose rounding would spoil the other levels."""
    heights = np.abs(matrix.diagonal())
    steps = np.sort(heights)
    cliffs = steps[1:][steps[1:] > np.maximum(WALL, _CLIFF * steps[:-1])]
    is_wall = heights >= cliffs[-1] if len(cliffs) else None
    if is_wall is None or (basis := _decoupling(matrix, is_wall)) is None:
        values, left, right = linalg.eig(matrix, left=True)
        return values, right, left
    values = np.empty(len(matrix), complex)
    right, left = np.zeros((2, *matrix.shape), complex)
    for part in is_wall, ~is_wall:
        block = np.ix_(part, part)
        values[part], right[block], left[block] = _triples(
            matrix[part] @ basis[:, part]
        )
    right, left = basis @ right, np.linalg.solve(basis.conj().T, left)
    norms = np.linalg.norm(right, axis=0), np.linalg.norm(left, axis=0)
    return values, right / norms[0], left / norms[1]


def _decoupling(matrix: np.ndarray, is_wall: np.ndarray) -> np.ndarray | None:
    """Return a basis near the identity in which the wall is apart, if one is found."""
    parts = is_wall, ~is_wall
    wall, up, down, rest = (matrix[np.ix_(i, j)] for i in parts for j in parts)
    try:
        inverse = np.linalg.inv(wall)
    except np.linalg.LinAlgError:
        return None
    others = max(linalg.norm(block, np.inf) for block in (up, down, rest))
    if 10 * others * linalg.norm(inverse, np.inf) > 1:
        return None
    into, out = np.zeros_like(up), np.zeros_like(down)
    for _ in range(_STEPS):
        before = into, out
        into = inverse @ (into @ (rest + down @ into) - up)
        out = (down + (rest - out @ up) @ out) @ inverse
        if all(map(np.array_equal, before, (into, out))):
            break
    basis = np.eye(len(matrix), dtype=matrix.dtype)
    basis[np.ix_(*parts)], basis[np.ix_(*parts[::-1])] = into, out
    return basis
