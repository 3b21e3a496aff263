"""Choose the slices of a wire, such that a bond joins only neighbouring ones."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

# Narrower slices leave too little work to dense algebra.
_MIN_WIDTH = 40
_MAX_WIDTH = 1500
# In slices more bonds across than this, a sparse solver's dissection does better.
_MAX_DIAMETER = 100


def slice_numbers(
    rows: np.ndarray, cols: np.ndarray, size: int, leads: list[np.ndarray]
) -> np.ndarray | None:
    """Return the slice of each unknown, or None if slicing does not pay.

    ``leads`` holds the unknowns of each lead, which are all joined to each other.
    The last lead is in slice 0, and what it cannot reach has the number -1.
    """
    if not len(leads[-1]):
        return None
    # A lead is a vertex of its own, half a bond away from each of its unknowns.
    members = np.concatenate(leads)
    hubs = size + np.repeat(range(len(leads)), list(map(len, leads)))
    ends = np.r_[rows, members].astype(np.int32), np.r_[cols, hubs].astype(np.int32)
    graph = sparse.csr_matrix((np.ones(len(ends[0])), ends), (size + len(leads),) * 2)
    graph.data = np.where(graph.indices < size, 1.0, 0.5)

    level = _distances(graph, leads[-1])[:size]
    if (level[members] < 0).any():
        return None
    farthest = max((each for each in leads if len(each)), key=lambda x: level[x].min())
    level = min(level, _from_both(level, _distances(graph, farthest)[:size]), key=_cost)
    widths = np.bincount(level[level >= 0])
    if size < _MIN_WIDTH * len(widths):
        return None
    # A probe along the whole wire brings all of it within a few slices.
    if widths.max() > max(_MAX_WIDTH, 2 * max(map(len, leads))):
        return None
    if len(widths) > _MAX_DIAMETER // 4:
        middle = np.flatnonzero(np.abs(level - len(widths) // 2) <= 1)
        slab = graph[middle][:, middle]
        if _distances(slab, int(_distances(slab, 0).argmax())).max() > _MAX_DIAMETER:
            return None
    return level


def _from_both(near: np.ndarray, far: np.ndarray) -> np.ndarray:
    """Number some slices by their distance from one lead, the rest from the other.

    Lines of equal distance bend behind an obstacle, so they best meet beside it.
    """
    reached = near >= 0
    length = (near + far)[reached].min()
    first, second = (
        np.bincount(each[reached], minlength=length + 1)[: length + 1].astype(float)
        for each in (near, far)
    )

    def around(power: int) -> np.ndarray:
        before, after = (np.cumsum(w**power) - w**power for w in (first, second))
        return before + after[::-1]

    meeting = np.argmin(around(3) + (reached.sum() - around(1)) ** 3)
    return np.where(reached, np.clip(meeting, length - far, near), -1)


def _cost(level: np.ndarray) -> float:
    return float(np.sum(np.bincount(level[level >= 0]) ** 3.0))


def _distances(graph: sparse.csr_matrix, start: np.ndarray | int) -> np.ndarray:
    """Return the number of bonds from the nearest start, or -1 if out of reach."""
    steps = csgraph.dijkstra(graph, directed=False, indices=start, min_only=True)
    return np.where(np.isfinite(steps), steps, -1).astype(int)
