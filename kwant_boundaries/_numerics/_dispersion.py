"""Questions about bands E(k) of one momentum, answered by refining a grid of k.

Each value of the bands costs a diagonalization. So both searches start from a coarse
grid, and add momenta only where the answer is still in doubt.

- `zero_crossings` finds the momenta at which a band passes through zero.
- `marked_windows` finds the energies that only some marked states reach, such as those
  on the hinges of a wire.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

# The sorted energies of all bands, as a function of k.
Dispersion = Callable[[float], np.ndarray]

# Where a band touches zero as k², rounding hides momenta closer than this.
_SHORTEST_CROSSING_STEP = 1e-8
_MAX_CROSSING_STEPS = 20_000

# At a kink, an edge of a window is only as accurate as its momentum.
_SHORTEST_WINDOW_STEP = 1e-12
_MAX_WINDOW_ROUNDS = 200
# A state turns from a bound one into a bulk one gradually. So where a band loses its
# mark, it is enough to know the end of a window within this share of its width.
_SOFT_EDGE = 0.01


def zero_crossings(levels: Dispersion, grid: np.ndarray, rounding: float) -> np.ndarray:
    """Return the sorted momenta at which one of the ``levels`` is zero.

    Each step of the ``grid`` is sampled at five points, and the *bend* of a band is its
    largest distance from the straight line between the ends. The step is halved until
    each band is either too far from zero for its bend, or too straight to cross twice.
    Brent's method then finds the single crossings.

    Bands may have kinks, and their number may change. Energies below ``rounding`` are
    zero. A momentum may be listed several times, and where a band only touches zero
    it is known less accurately.
    """
    levels = functools.cache(levels)
    steps = list(itertools.pairwise(grid.tolist()))
    roots: list[float] = []
    for _ in range(_MAX_CROSSING_STEPS):
        if not steps:
            return np.sort(roots)
        start, stop = steps.pop()
        middle = (start + stop) / 2
        points = [start, (start + middle) / 2, middle, (middle + stop) / 2, stop]
        rows = [levels(k) for k in points]
        can_halve = stop - start > _SHORTEST_CROSSING_STEP
        halves = [(start, middle), (middle, stop)] if can_halve else []
        if len(set(map(len, rows))) > 1:  # A band begins or ends within the step.
            steps += halves
            continue

        table = np.array(rows)  # Points by bands.
        first, last = table[0], table[-1]
        bend = np.abs(table - np.linspace(first, last, 5)).max(axis=0)
        changes_sign = table.min(axis=0) * table.max(axis=0) <= 0
        is_far = ~changes_sign & (np.abs(table).min(axis=0) > 4 * bend)
        crosses_once = (first * last <= 0) & (np.abs(last - first) > 20 * bend)
        is_flat = np.abs(table).max(axis=0) <= rounding
        if can_halve and not (is_far | crosses_once | is_flat).all():
            steps += halves
            continue

        found: list[float] = []
        for n in np.flatnonzero(~is_far).tolist():
            if is_flat[n] or not crosses_once[n]:
                found.append(points[np.abs(table[:, n]).argmin()])
            # Degenerate bands share their root, which need not be sought again.
            elif not any(abs(_band(k, levels, n)) <= rounding for k in found):
                root = optimize.brentq(_band, start, stop, args=(levels, n), xtol=1e-14)
                found.append(root)
        roots += found
    raise RuntimeError(
        f"The bands are too irregular near k = {start:.6g} to find all their crossings."
    )


def _band(k: float, levels: Dispersion, n: int) -> float:
    """Return the ``n``-th level, just beside ``k`` if it is missing at that point."""
    for beside in 0, _SHORTEST_CROSSING_STEP, 1e3 * _SHORTEST_CROSSING_STEP:
        if len(row := levels(k + beside)) > n:
            return float(row[n])
    return 0.0


class Marked(NamedTuple):
    """The bands at one momentum, or with a row for each of several.

    Attributes
    ----------
    energies
        The sorted levels.
    slopes
        Their derivatives dE/dk.
    marks
        Whether each state is of the kind that is sought.
    """

    energies: np.ndarray
    slopes: np.ndarray
    marks: np.ndarray


def marked_windows(
    levels: Callable[[float], Marked], grid: np.ndarray, accuracy: float
) -> tuple[np.ndarray, dict[float, Marked]]:
    """Find the ranges of energy that have marked states, and no others.

    Between two momenta, a band covers at least the energies between its two values.
    That gives the windows as far as they are known. The ``grid``, which covers one
    period of 2π, then gains a momentum wherever they may be off by over ``accuracy``:

    - where a band may have an extremum that reaches into a range that seems free of
      unmarked states, and
    - where a band loses its mark within a window.

    Returns
    -------
    windows
        A row ``(low, high)`` for each range.
    seen
        The result of ``levels`` for each momentum that was looked at.
    """
    seen = {k: levels(k) for k in grid.tolist()}
    for done in range(_MAX_WINDOW_ROUNDS):
        # The arrays are steps by bands. The last step wraps around to the first k.
        momenta = sorted(seen)
        left = Marked(*map(np.array, zip(*map(seen.get, momenta), strict=True)))
        right = Marked(*(np.roll(each, -1, axis=0) for each in left))
        widths = np.diff(momenta, append=momenta[0] + 2 * np.pi)
        low, high = np.sort([left.energies, right.energies], axis=0)
        marked = left.marks | right.marks
        free = uncovered(low[~marked], high[~marked])
        # A window is outside both the unmarked bands and the gaps of the marked ones.
        starts, stops = uncovered(low[marked], high[marked]).T
        windows = uncovered(np.r_[low[~marked], starts], np.r_[high[~marked], stops])

        # The range of energy that is in doubt, and where in the step to look next.
        doubt, where = np.zeros_like(low), np.full_like(low, 0.5)
        loses_mark = left.marks != right.marks
        for window in windows:
            shared = loses_mark * _overlap(low, high, window[None])
            doubt = np.maximum(doubt, shared * (shared > _SOFT_EDGE * np.ptp(window)))
        for sign in 1, -1:  # Minima, and then maxima.
            ends = [sign * each.energies for each in (left, right)]
            slopes = [sign * each.slopes * widths[:, None] for each in (left, right)]
            bottom, at = _lowest_possible(*ends, *slopes)
            span = np.sort([sign * bottom, sign * np.minimum(*ends)], axis=0)
            shared = _overlap(span[0], span[1], free)
            where = np.where(shared > doubt, at, where)
            doubt = np.maximum(doubt, shared)

        in_doubt = (doubt.max(axis=1) > accuracy) & (widths > _SHORTEST_WINDOW_STEP)
        if not in_doubt.any():
            return windows, seen
        # Two samples cannot tell a parabola from the kink where a slow band crosses a
        # fast one, and the wrong guess hardly shortens a step. So, as in Brent's
        # method, every third round halves it.
        if done % 3 == 2:
            where[:] = 0.5
        for i in np.flatnonzero(in_doubt).tolist():
            k = momenta[i] + float(widths[i] * where[i, doubt[i].argmax()])
            seen[k] = levels(k)
    raise RuntimeError(
        "The edges of the bands do not converge. Start from more momenta, with points=."
    )


def uncovered(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Return as rows the ranges that none of the intervals ``(low, high)`` reaches."""
    # In a gap, as many intervals have ended as have begun.
    gaps = np.c_[np.r_[-np.inf, np.sort(high)], np.r_[np.sort(low), np.inf]]
    return gaps[gaps[:, 0] < gaps[:, 1]]


def _overlap(low: np.ndarray, high: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    """Return the length that each interval ``(low, high)`` shares with ``ranges``."""
    parts = (np.clip(high, a, b) - np.clip(low, a, b) for a, b in ranges)
    return sum(parts, np.zeros_like(low))


def _lowest_possible(
    start: np.ndarray, stop: np.ndarray, start_slope: np.ndarray, stop_slope: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return how low a curve on [0, 1] may get, and where, from its ends and slopes."""
    turns = (start_slope < 0) & (stop_slope > 0)
    bend = np.where(turns, stop_slope - start_slope, 1)
    # A convex curve stays above the tangents at its ends, which meet here.
    meet = (start - stop + stop_slope) / bend
    convex = turns & (meet >= 0) & (meet <= 1)
    # Otherwise a tangent is followed over the whole step, if the curve has to turn.
    from_start = start + start_slope * np.where(convex, meet, turns | (stop >= start))
    from_stop = stop - stop_slope * np.where(convex, 1 - meet, turns | (start >= stop))
    bottom = np.minimum.reduce([start, stop, from_start, from_stop])
    # The flanks of a kink need not be convex, so leave a margin.
    bottom -= 0.1 * turns * np.minimum(-start_slope, stop_slope)
    # The tangents of a kink meet at the kink. Those of a parabola meet halfway, and
    # its minimum is where the interpolated slope vanishes.
    at = np.where(np.abs(meet - 0.5) < 0.1, -start_slope / bend, meet)
    return bottom, np.where(convex, np.clip(at, 0.01, 0.99), 0.5)
