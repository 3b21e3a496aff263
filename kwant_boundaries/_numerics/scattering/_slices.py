"""Eliminate a wire slice by slice, keeping only what the leads see of it."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse import csgraph

# Narrower slices leave too little work to dense algebra.
_MIN_WIDTH = 40
_MAX_WIDTH = 1500
# In slices more bonds across than this, a sparse solver's dissection does better.
_MAX_DIAMETER = 100


class Slices:
    """Unknowns grouped by their distance from one lead, which is block tridiagonal."""

    def __init__(self, level: np.ndarray) -> None:
        reached = np.flatnonzero(level >= 0)
        self.order = reached[np.argsort(level[reached], kind="stable")]
        self.bounds = np.r_[0, np.cumsum(np.bincount(level[reached]))].tolist()
        self.width = int(np.diff(self.bounds).max())

    @classmethod
    def if_faster(
        cls, rows: np.ndarray, cols: np.ndarray, size: int, leads: list[np.ndarray]
    ) -> Slices | None:
        """Slice a pattern if that pays. ``leads`` holds the unknowns of each lead."""
        if not len(leads[-1]):
            return None
        places = rows.astype(np.int32), cols.astype(np.int32)
        graph = sparse.csr_matrix((np.ones(len(rows)), places), (size, size))
        level = _distances(graph, leads[-1])
        depth = level.max() + 1
        if (level[np.concatenate(leads)] < 0).any() or size < _MIN_WIDTH * depth:
            return None
        # A probe along the whole wire brings all of it within a few slices.
        widest = np.bincount(level[level >= 0]).max()
        if widest > max(_MAX_WIDTH, 2 * max(map(len, leads))):
            return None
        if depth > _MAX_DIAMETER // 4:
            middle = np.flatnonzero(np.abs(level - depth // 2) <= 1)
            slab = graph[middle][:, middle]
            if (
                _distances(slab, int(_distances(slab, 0).argmax())).max()
                > _MAX_DIAMETER
            ):
                return None
        return cls(level)

    def sandwich(
        self,
        readout: sparse.csr_array,
        matrix: sparse.coo_matrix,
        source: sparse.csr_array,
    ) -> np.ndarray:
        """Return ``readout @ inv(matrix) @ source``.

        There is no pivoting between slices, so the result is inexact, or NaN, if the
        wire cut off at some slice has a level at the energy. It must be checked.
        """
        order, bounds = self.order, self.bounds
        matrix = sparse.csr_array(matrix)[order][:, order]
        source, readout = source[order], sparse.csr_array(readout.T)[order]
        result = np.zeros((readout.shape[1], source.shape[1]), complex)
        green, pushed, pulled = np.zeros((0, 0)), result[:0], result.T[:0]
        before, above = slice(0, 0), matrix[:0]
        for here in map(slice, bounds, bounds[1:]):
            rows = matrix[here]
            down, up = rows[:, before], above[:, here].T
            block = rows[:, here].toarray() - (up @ (down @ green).T).T
            green = _inverse(block)
            pushed = green @ (source[here].toarray() - down @ pushed)
            seen = readout[here].toarray() - up @ pulled
            result += seen.T @ pushed
            pulled = green.T @ seen
            before, above = here, rows
        return result


def _distances(graph: sparse.csr_matrix, start: np.ndarray | int) -> np.ndarray:
    """Return the number of bonds from the nearest start, or -1 if out of reach."""
    steps = csgraph.dijkstra(graph, indices=start, unweighted=True, min_only=True)
    return np.where(np.isfinite(steps), steps, -1).astype(int)


def _inverse(matrix: np.ndarray) -> np.ndarray:
    # The transpose is in Fortran's order, so LAPACK works on it in place.
    lu, pivots, singular = lapack.zgetrf(matrix.T, overwrite_a=True)
    if singular:
        return np.full_like(matrix, np.nan)
    return lapack.zgetri(lu, pivots, lwork=64 * len(lu), overwrite_lu=True)[0].T
