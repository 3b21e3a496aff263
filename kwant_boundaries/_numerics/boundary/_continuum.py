"""The gaps of a continuum: the energies that no band reaches at any momentum.

Bands are first sampled on a grid over the Brillouin zone. That finds every gap, but
makes each too wide, since an extremum lies between the points. So the two edges of each
gap are then refined by a pattern search. It needs no derivative, and so also finds the
tip of a cone, where a gap may close altogether.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._series import FourierSeries

Gap = tuple[float, float]

# The points of the grid along each axis, per cell of the longest hopping, by the
# dimension of the zone. Multiples of 6 include the momenta π and 2π/3.
_BULK_POINTS = {1: 48, 2: 24, 3: 12}
_BRANCH_POINTS = {1: 24, 2: 12}
# An extremum is sought from at most this many points of the grid.
_STARTS = 6
_MAX_STEPS = 300
# The Bloch matrices that are diagonalized in one call have this many elements in all.
_BATCH = 2**21


class Opening(NamedTuple):
    """A ``gap`` within a ``bulk_gap`` that no band of a face or a hinge covers.

    ``speed`` is the largest slope ``|dE/dk|`` of those bands in the bulk gap.
    """

    gap: Gap
    bulk_gap: Gap
    speed: float = 0.0

    def decay_lengths(self, bulk_speeds: np.ndarray) -> np.ndarray:
        """Estimate along each axis how far a state in the middle of this gap reaches.

        In a Dirac band of velocity ``v`` and half-gap ``Δ``, a state at the distance
        ``d`` from the edge decays over about ``v / sqrt(Δ d)`` cells.
        """
        (low, high), (bottom, top) = self.gap, self.bulk_gap
        distance = min((low + high) / 2 - bottom, top - (low + high) / 2)
        into_bulk = bulk_speeds / np.sqrt((top - bottom) / 2 * distance)
        return np.maximum(into_bulk, self.speed / ((high - low) / 2))


class BulkBands:
    """The range of each band of a lattice, over all of its momenta.

    Attributes
    ----------
    ranges
        The lowest and the highest energy of each band. `gaps` refines those that
        border a gap.
    speeds
        The largest slope of any band along each axis.
    """

    def __init__(self, hoppings: FourierSeries) -> None:
        self._hoppings = hoppings
        per_cell = _BULK_POINTS[len(hoppings.reach)]
        # In real crystals, the longest hoppings are too weak to need their share.
        self._grid, self._steps = _zone_grid(per_cell * np.minimum(hoppings.reach, 3))
        points = self._grid.reshape(-1, len(self._steps))
        self._table = self._levels(points).reshape(*self._grid.shape[:-1], -1)
        flat = self._table.reshape(len(points), -1)
        self.ranges = np.c_[flat.min(axis=0), flat.max(axis=0)]
        self.speeds = np.array(
            [
                np.abs(self._table - np.roll(self._table, 1, axis)).max() / step
                for axis, step in enumerate(self._steps)
            ]
        )

    def _levels(self, momenta: np.ndarray) -> np.ndarray:
        parts = 1 + len(momenta) * self._hoppings.matrices[0].size // _BATCH
        return np.vstack(
            [
                np.linalg.eigvalsh(self._hoppings.at(part))
                for part in np.array_split(momenta, min(parts, len(momenta)))
            ]
        )

    def gaps(self, window: Gap, accuracy: float, hints: np.ndarray) -> list[Gap]:
        """Return the gaps between bands that overlap a window.

        Their edges have about the given ``accuracy``. The search also starts from the
        momenta in the rows of ``hints``.
        """
        tops, bottoms = self.ranges[:-1, 1], self.ranges[1:, 0]

        def below_gaps() -> np.ndarray:
            is_open = np.minimum(bottoms, window[1]) >= np.maximum(tops, window[0])
            return np.flatnonzero(is_open & (bottoms - tops > accuracy))

        if not len(lower := below_gaps()):
            return []
        # The top of a band is a maximum of E, and the bottom of the next one of -E.
        bands, signs = np.r_[lower, lower + 1], np.repeat([1, -1], len(lower))
        extremes = signs * _maxima(
            lambda i, k: signs[i] * self._levels(k)[np.arange(len(k)), bands[i]],
            signs * self._table[..., bands],
            self._grid,
            self._steps,
            accuracy,
            hints,
        )
        tops[lower], bottoms[lower] = np.split(extremes, 2)
        return [(float(tops[i]), float(bottoms[i])) for i in below_gaps()]


def between_branches(
    levels: Callable[[Opening, np.ndarray], list[np.ndarray]],
    reach: np.ndarray,
    opening: Opening,
    accuracy: float,
) -> list[Opening]:
    """Return the parts of an opening that the states of a face or a hinge leave free.

    ``levels(opening, momenta)`` returns the sorted energies within it for each row.
    Their number may change, since branches come out of the continuum and end in it.
    ``reach`` is that of the hoppings along each momentum.
    """
    gap = opening.gap
    grid, steps = _zone_grid(_BRANCH_POINTS[len(reach)] * np.minimum(reach, 2))
    shape = grid.shape[:-1]
    table = levels(opening, grid.reshape(-1, len(reach)))
    index = np.arange(len(table)).reshape(shape)
    swept = [
        interval
        for axis in range(len(reach))
        for i, j in zip(index.flat, np.roll(index, 1, axis).flat, strict=True)
        for interval in _swept(table[i], table[j], gap)
    ]
    if not swept:
        return [opening]
    speed = max(opening.speed, np.diff(swept).max() / steps.min())
    free = [
        part for part in interval_without(gap, swept) if part[1] - part[0] > accuracy
    ]
    if not free:
        return []

    # Each edge is the closest that any level comes to the middle of the free part.
    middles, signs = np.repeat(np.mean(free, axis=1), 2), np.tile([1, -1], len(free))

    def nearest(i: int, energies: np.ndarray) -> float:
        """Return minus the distance from a middle to the next level on one side."""
        offsets = signs[i] * (np.r_[energies, gap] - middles[i])
        return float(offsets[offsets <= 0].max())

    sampled = [[nearest(i, each) for i in range(len(signs))] for each in table]
    offsets = _maxima(
        lambda rows, k: np.array(list(map(nearest, rows, levels(opening, k)))),
        np.reshape(sampled, (*shape, -1)),
        grid,
        steps,
        accuracy,
        np.zeros((0, len(reach))),
    )
    edges = (middles + signs * offsets).reshape(-1, 2)
    return [
        Opening((low, high), opening.bulk_gap, speed) for low, high in edges.tolist()
    ]


def interval_without(whole: Gap, parts: list[Gap]) -> list[Gap]:
    """Return the intervals that remain of one when others are taken out."""
    start, remaining = whole[0], []
    for low, high in [*sorted(parts), (whole[1], whole[1])]:
        if min(low, whole[1]) > start:
            remaining.append((start, min(low, whole[1])))
        start = max(start, high)
    return remaining


def _swept(before: np.ndarray, after: np.ndarray, gap: Gap) -> list[Gap]:
    """Return the energies that branches pass between two neighbouring momenta.

    Sorted levels do not cross, but some may enter or leave at an edge of the gap. So
    the edges count as many levels, and we take the pairing that moves them least.
    """
    if not (spare := len(before) + len(after)):
        return []
    first = np.pad(before, spare, constant_values=gap)
    second = np.pad(after, len(first) - len(after), constant_values=gap)
    # Each of these holds all of `after`, with another number of edges before it.
    pairings = np.lib.stride_tricks.sliding_window_view(second, len(first))
    partners = pairings[np.argmin(np.abs(pairings - first).sum(axis=1))]
    return [(min(pair), max(pair)) for pair in zip(first, partners, strict=True)]


def _zone_grid(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a periodic grid, with the momentum on its last axis, and its steps."""
    points = np.maximum(points, 1)
    steps = 2 * np.pi / points
    return np.moveaxis(np.indices(tuple(points)), 0, -1) * steps, steps


def _maxima(
    function: Callable[[np.ndarray, np.ndarray], np.ndarray],
    table: np.ndarray,
    grid: np.ndarray,
    steps: np.ndarray,
    accuracy: float,
    hints: np.ndarray,
) -> np.ndarray:
    """Return the maxima over the zone of several functions, found together.

    ``function(i, momenta)`` evaluates those of the indices ``i``, and ``table`` has
    their values on the grid, with ``i`` as its last axis.
    """
    dimension, count = len(steps), table.shape[-1]
    pattern = np.array([*itertools.product((0, -1, 1), repeat=dimension)][1:])
    axes = tuple(range(dimension))
    drops = np.array([table - np.roll(table, move, axes) for move in pattern])
    values, drops = table.reshape(-1, count), drops.reshape(len(pattern), -1, count)
    best = values.max(axis=0)

    # How high each local maximum of the grid may be between its points.
    # Even a cusp rises little more above the grid than it falls to a neighbour.
    hope = np.where(drops.min(axis=0) >= 0, values + 2 * drops.max(axis=0), -np.inf)
    points = np.argsort(-hope, axis=0)[:_STARTS]
    rank, owner = np.nonzero(np.take_along_axis(hope, points, 0) > best + accuracy)
    points = points[rank, owner]
    k, height = grid.reshape(-1, dimension)[points], values[points, owner]
    if len(hints):
        hinted, at = np.repeat(range(count), len(hints)), np.tile(hints, (count, 1))
        height = np.r_[height, function(hinted, at)]
        owner, k = np.r_[owner, hinted], np.vstack([k, at])

    scale = np.full(len(k), 0.5)
    for _ in range(_MAX_STEPS):
        if not len(k):
            break
        # Move to the best neighbour, or look closer if there is no better one.
        around = k[:, None] + scale[:, None, None] * pattern * steps
        found = function(np.repeat(owner, len(pattern)), around.reshape(-1, dimension))
        found = found.reshape(len(k), -1)
        each, move = np.arange(len(k)), found.argmax(axis=1)
        moves = found[each, move] > height
        k = np.where(moves[:, None], around[each, move], k)
        height = np.maximum(height, found[each, move])
        # On a line, the maximum is now within the new, smaller step in either case.
        scale = np.where(moves & (dimension > 1), scale, scale / 2)
        np.maximum.at(best, owner, height)
        rise = 2 * (height - found.min(axis=1))
        going_on = height + rise > best[owner] + accuracy
        owner, k, height, scale = (part[going_on] for part in (owner, k, height, scale))
    return best
