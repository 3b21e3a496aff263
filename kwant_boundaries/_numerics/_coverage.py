"""Find the energies that only the marked parts of some bands reach."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# Where a band loses its mark, a window ends within this share of its width.
_SOFT_EDGE = 0.01
_SHORTEST, _MAX_ROUNDS = 1e-12, 200


class Marked(NamedTuple):
    """Sorted levels with their slopes and marks, at one momentum or in rows."""

    energies: np.ndarray
    slopes: np.ndarray
    marks: np.ndarray


def marked_windows(
    levels: Callable[[float], Marked], grid: np.ndarray, accuracy: float
) -> tuple[np.ndarray, dict[float, Marked]]:
    """Return the ranges with marked levels only, and the levels that were looked at.

    The ``grid`` covers one period of 2π. It gains points where a band may turn
    within a range that is still free, and where one loses its mark within a window.
    """
    seen = {k: levels(k) for k in grid.tolist()}
    for _ in range(_MAX_ROUNDS):
        momenta = sorted(seen)
        left = Marked(*map(np.array, zip(*map(seen.get, momenta), strict=True)))
        right = Marked(*(np.roll(each, -1, axis=0) for each in left))
        widths = np.diff(momenta, append=momenta[0] + 2 * np.pi)
        low, high = np.sort([left.energies, right.energies], axis=0)
        marked = left.marks | right.marks
        free = _outside(low[~marked], high[~marked])
        starts, stops = _outside(low[marked], high[marked]).T
        windows = _outside(np.r_[low[~marked], starts], np.r_[high[~marked], stops])

        # How much each step of each band leaves in doubt, and where to look next.
        mixed = left.marks != right.marks
        doubt, where = np.zeros_like(low), np.full_like(low, 0.5)
        for window in windows:
            shared = mixed * _overlap(low, high, window[None])
            doubt = np.maximum(doubt, shared * (shared > _SOFT_EDGE * np.ptp(window)))
        for sign in 1, -1:
            ends = [sign * each.energies for each in (left, right)]
            rises = [sign * each.slopes * widths[:, None] for each in (left, right)]
            bottom, at = _dip(*ends, *rises)
            span = np.sort([sign * bottom, sign * np.minimum(*ends)], axis=0)
            shared = _overlap(span[0], span[1], free)
            doubt, where = (
                np.maximum(doubt, shared),
                np.where(shared > doubt, at, where),
            )

        steps = np.flatnonzero((doubt.max(axis=1) > accuracy) & (widths > _SHORTEST))
        if not len(steps):
            return windows, seen
        for i in steps.tolist():
            k = momenta[i] + float(widths[i] * where[i, doubt[i].argmax()])
            seen[k] = levels(k)
    raise RuntimeError("The edges of the bands do not converge. Raise points.")


def _outside(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Return as rows the ranges that none of the given ones reaches."""
    gaps = np.c_[np.r_[-np.inf, np.sort(high)], np.r_[np.sort(low), np.inf]]
    return gaps[gaps[:, 0] < gaps[:, 1]]


def _overlap(low: np.ndarray, high: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    """Return the length that each given range shares with all the ``ranges``."""
    parts = (np.clip(high, a, b) - np.clip(low, a, b) for a, b in ranges)
    return sum(parts, np.zeros_like(low))


def _dip(
    start: np.ndarray, stop: np.ndarray, first: np.ndarray, last: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return how low a curve on [0, 1] may get, and where, from its ends and slopes."""
    turns = (first < 0) & (last > 0)
    bend = np.where(turns, last - first, 1)
    # A convex curve stays above its tangents, which meet here.
    meet = (start - stop + last) / bend
    convex = turns & (meet >= 0) & (meet <= 1)
    bottom = np.minimum.reduce(
        [
            np.minimum(start, stop),
            start + first * np.where(convex, meet, turns | (stop >= start)),
            stop - last * np.where(convex, 1 - meet, turns | (start >= stop)),
        ]
    )
    # The flanks of a kink need not be convex.
    bottom -= 0.1 * turns * np.minimum(-first, last)
    # Tangents meet at a kink, but those of a parabola halfway, wherever it turns.
    at = np.where(np.abs(meet - 0.5) < 0.1, -first / bend, meet)
    return bottom, np.where(convex, np.clip(at, 0.01, 0.99), 0.5)
