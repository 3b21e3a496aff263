"""Find where levels that depend on a momentum pass through zero."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable

import numpy as np
from scipy import optimize

_SHORTEST, _MAX_STEPS = 1e-8, 20_000


def zero_crossings(
    levels: Callable[[float], np.ndarray], grid: np.ndarray, rounding: float
) -> np.ndarray:
    """Return the sorted points at which one of the sorted ``levels`` is zero.

    A step of the grid is halved until each level is either too straight to cross
    twice in it, or too far from zero for its bend. Levels may have kinks, and their
    number may change. A point may be listed several times, and where a level only
    touches zero it is known less accurately.
    """
    levels = functools.cache(levels)
    steps = list(itertools.pairwise(grid.tolist()))
    roots: list[float] = []
    for _ in range(_MAX_STEPS):
        if not steps:
            return np.sort(roots)
        start, stop = steps.pop()
        middle = (start + stop) / 2
        points = [start, (start + middle) / 2, middle, (middle + stop) / 2, stop]
        rows = [levels(k) for k in points]
        halves = [(start, middle), (middle, stop)] * (stop - start > _SHORTEST)
        if len(set(map(len, rows))) > 1:
            steps += halves
            continue

        table = np.array(rows)
        bend = np.abs(table - np.linspace(table[0], table[-1], 5)).max(axis=0)
        crosses = table.min(axis=0) * table.max(axis=0) <= 0
        far = ~crosses & (np.abs(table).min(axis=0) > 4 * bend)
        once = (table[0] * table[-1] <= 0) & (np.abs(table[-1] - table[0]) > 20 * bend)
        at_zero = np.abs(table).max(axis=0) <= rounding
        if halves and not (far | once | at_zero).all():
            steps += halves
            continue
        found: list[float] = []
        for n in np.flatnonzero(~far).tolist():
            if at_zero[n] or not once[n]:
                found.append(points[np.abs(table[:, n]).argmin()])
            elif not any(abs(_level(k, levels, n)) <= rounding for k in found):
                found.append(optimize.brentq(_level, start, stop, (levels, n), 1e-14))
        roots += found
    raise RuntimeError(
        f"The levels are too ragged near k = {start:.6g} to find all their crossings."
    )


def _level(k: float, levels: Callable[[float], np.ndarray], n: int) -> float:
    """Return a level, just beside ``k`` if it is missing at that very point."""
    rows = (levels(k + beside) for beside in (0, _SHORTEST, 1e3 * _SHORTEST))
    return float(next((row[n] for row in rows if len(row) > n), 0))
