"""At which momenta does a boundary have a given energy? A bound answers that.

The levels of a boundary are known at some momenta. Between two of those, ``h`` apart,
the Hamiltonian is ``H(s) = (1 - s) A + s B``, up to ``C h² / 8``, where ``C`` bounds
``d²H/dk²``. For any energy ``E``,

    (H(s) - E)² = (1 - s) (A - E)² + s (B - E)² - s (1 - s) (B - A)².

Suppose that neither ``A`` nor ``B`` has a level within ``D`` of ``E``, and that ``v``
bounds ``dH/dk``. Then between the two momenta, no level comes nearer to ``E`` than

    √(D² - v² h² / 4) - C h² / 8.

For a narrow interval this is Weyl's inequality. A wide one loses only a part of order
``h²``, so even beside a flat band, few momenta are needed. The same holds for a box of
momenta, with a sum over its axes. Whatever the bound leaves in doubt is cut up:

- `free_energies` finds the energies that no momentum has, which are the gaps.
- `crossings` finds the momenta that have one energy, which are the channels.

Nothing here guesses how the levels at two momenta belong together.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._series import FourierSeries
from ._bulk_bands import Gap, interval_without

#: Returns the spectra of some boundaries at each row of momenta, with the axes
#: (momenta, boundaries, levels). Each runs from the continuum below to that above. It
#: has all levels between those two, and repeats the upper one to fill its row.
Spectra = Callable[[np.ndarray], np.ndarray]

# The first grid has this many points along each axis, by the dimension of the zone.
_FIRST_POINTS = {1: 24, 2: 12}
# A box in doubt is cut into this many. On a line, a round costs more than its points.
_PARTS = {1: 4, 2: 2}


class Drift:
    """Bounds how far the levels of a lattice can move with the momentum.

    The first ``codim`` axes of the ``hoppings`` are open. Since a cut only removes
    matrix elements, the bounds hold for every boundary along the other axes.
    """

    def __init__(self, hoppings: FourierSeries, codim: int) -> None:
        positions = hoppings.smooth_positions
        self._codim, self._gradient = codim, hoppings.gradient(positions)[codim:]
        #: Bounds on the first and on the second derivatives of H, at any momentum.
        self.speeds = hoppings.tight_slopes(positions)[codim:]
        self._curvatures = np.array(
            [g.slopes(positions)[codim:] for g in self._gradient]
        )

    def across(self, lower: np.ndarray, size: np.ndarray) -> np.ndarray:
        """Return ``v h`` and ``C h²`` of boxes, with the axes (boxes, 2, momenta)."""
        # The slope near the box counts. In a k·p model it is far below the largest one.
        terms = [g.transformed(self._codim, lower + size / 2) for g in self._gradient]
        norms = [np.linalg.norm(t.matrices, 2, axis=(2, 3)).sum(axis=1) for t in terms]
        speeds = np.transpose(norms) + size / 2 @ self._curvatures
        bends = self._curvatures.diagonal() * size**2
        return np.stack([np.minimum(speeds, self.speeds) * size, bends], axis=1)


def _loss(width: np.ndarray, drift: np.ndarray) -> np.ndarray:
    """Return how much an interval that is free at a box's corners loses at each end.

    ``width`` has the axes (boxes, boundaries), and ``drift`` is from `Drift.across`.
    """
    spread = (drift[:, :1] ** 2).sum(axis=2) / 4
    half, bend = np.maximum(width, 0) / 2, drift[:, 1:].sum(axis=2) / 8
    # Where the root is imaginary, all is lost, and more than all marks the doubt.
    return (
        np.where(
            half**2 > spread, half - np.sqrt(abs(half**2 - spread)), np.sqrt(spread)
        )
        + bend
    )


# The energies that no momentum has


class FreeEnergies(NamedTuple):
    """The ``gaps`` that no level was seen in, and the part of each that is ``proved``.

    The ends of that part cross if there is none. ``speed`` is the largest slope of the
    levels that were seen.
    """

    gaps: list[Gap]
    proved: list[Gap]
    speed: float


class Tiling:
    """Boxes that cover the zone of some boundaries, with the spectra at their corners.

    Lengths are in steps of the first grid, so that corners compare exactly.
    """

    def __init__(self, spectra_at: Spectra, drift: Drift, max_points: int) -> None:
        self._spectra_at, self._drift, self._max_points = spectra_at, drift, max_points
        dim = len(drift.speeds)
        self._points = np.where(drift.speeds > 0, _FIRST_POINTS[dim], 1)
        self._step, self._parts = 2 * np.pi / self._points, _PARTS[dim]
        self._offsets = np.array(list(itertools.product((0, 1), repeat=dim)))
        self._rows: dict[tuple[float, ...], int] = {}
        self._table = np.zeros(0)
        # For each box: its lowest corner, its size, the rows of its corners in the
        # table of spectra, and its drift.
        self._boxes: list[np.ndarray] = []

    def refine(self, cut: np.ndarray | None = None) -> np.ndarray:
        """Add the first boxes or cut the marked ones, and return the new steps.

        A step is a level at two corners of a box, and their distance. The level takes
        all energies between those two.
        """
        if cut is None:
            lower = (
                np.indices(tuple(self._points)).reshape(len(self._points), -1).T + 0.0
            )
            size = np.ones_like(lower)
        else:
            lower, size, _, drift = (part[cut] for part in self._boxes)
            axis = drift.sum(axis=1).argmax(axis=1)  # Along it, H changes the most.
            along = np.arange(size.shape[1]) == axis[:, None]
            size = np.where(along, size / self._parts, size)
            lower = np.vstack([lower + i * size * along for i in range(self._parts)])
            size = np.tile(size, (self._parts, 1))
        corners = (lower[:, None] + self._offsets * size[:, None]) % self._points
        rows = self._look_up(corners.reshape(-1, size.shape[1])).reshape(len(size), -1)
        drift = self._drift.across(lower * self._step, size * self._step)
        new = [lower, size, rows, drift]
        if cut is not None:
            pairs = zip(self._boxes, new, strict=True)
            new = [np.concatenate([old[~cut], added]) for old, added in pairs]
        self._boxes = new
        spectra, steps = self._table[rows], []
        # Steps run along the edges of a box. The bound does not hold on a diagonal.
        for corner in np.flatnonzero(self._offsets.sum(axis=1) == 1):
            distances = size * self._step @ self._offsets[corner]
            steps.append(_steps(spectra[:, 0], spectra[:, corner], distances, drift))
        return np.concatenate(steps)

    def proved(self, gap: Gap) -> tuple[np.ndarray, np.ndarray]:
        """Return for each box the free interval around the middle of a gap."""
        *_, rows, drift = self._boxes
        is_below = self._table <= (gap[0] + gap[1]) / 2
        below = np.where(is_below, self._table, -np.inf).max(axis=2)[rows].max(axis=1)
        above = np.where(is_below, np.inf, self._table).min(axis=2)[rows].min(axis=1)
        loss = _loss(above - below, drift)
        return (below + loss).max(axis=1), (above - loss).min(axis=1)

    def can_cut(self, count: int) -> bool:
        """Whether cutting so many boxes keeps within the limit on momenta."""
        return 0 < count * (self._parts - 1) <= self._max_points - len(self._rows)

    def _look_up(self, corners: np.ndarray) -> np.ndarray:
        """Return the row of the table for each corner, and compute the missing ones."""
        known, keys = len(self._rows), map(tuple, corners.tolist())
        rows = [self._rows.setdefault(key, len(self._rows)) for key in keys]
        if new := list(self._rows)[known:]:
            parts = [self._table] if known else []
            self._table = stacked([*parts, self._spectra_at(self._step * new)])
        return np.array(rows)


def free_energies(
    tilings: list[Tiling], within: Gap, accuracy: Callable[[float], float], least: float
) -> FreeEnergies:
    """Find the gaps that the levels of all tilings leave in an interval.

    ``accuracy(width)`` is how much of a gap may stay unproved at each end. A gap that
    is narrower than ``least`` counts as closed.
    """
    gaps, speed = [within], 0.0
    steps = [tiling.refine() for tiling in tilings]
    while steps:
        start, stop, distance = np.concatenate(steps).T
        low, high = np.clip(np.sort([start, stop], axis=0), *within)
        speed = max(speed, ((high - low) / distance).max(initial=0))
        covered = list(zip(low.tolist(), high.tolist(), strict=True))
        gaps = [part for gap in gaps for part in interval_without(gap, covered)]
        gaps = [(low, high) for low, high in gaps if high - low > least]
        if not gaps:
            return FreeEnergies([], [], speed)

        steps, proved = [], np.array(gaps)
        for tiling in tilings:
            doubts = []
            for (low, high), part in zip(gaps, proved, strict=True):
                below, above = tiling.proved((low, high))
                part[:] = max(part[0], below.max()), min(part[1], above.min())
                doubts.append(
                    np.maximum(below - low, high - above) > accuracy(high - low)
                )
            if tiling.can_cut(np.any(doubts, axis=0).sum()):
                steps.append(tiling.refine(np.any(doubts, axis=0)))
    return FreeEnergies(gaps, [(low, high) for low, high in proved.tolist()], speed)


def stacked(spectra: list[np.ndarray]) -> np.ndarray:
    """Join arrays of spectra along their first axis, and fill up the shorter rows."""
    last = np.arange(max(each.shape[-1] for each in spectra))
    return np.concatenate([each.take(last, axis=-1, mode="clip") for each in spectra])


def _steps(
    before: np.ndarray, after: np.ndarray, distances: np.ndarray, drift: np.ndarray
) -> np.ndarray:
    """Return rows of two energies between which all is covered, and their distance.

    Levels come out of the continuum and end in it, so their numbers at two corners do
    not tell which belong together. But if one energy is free in the whole box, then the
    n-th level above it is a continuous function, and so is the n-th below it. By the
    min-max principle, the edge of the continuum stands in for a level that is missing.
    """
    merged = np.sort(np.concatenate([before, after], axis=2))
    bottom = np.maximum(before[..., :1], after[..., :1])
    merged = np.minimum(
        np.maximum(merged, bottom), np.minimum(before[..., -1:], after[..., -1:])
    )
    widths = np.diff(merged)
    widest, width = widths.argmax(axis=2)[..., None], widths.max(axis=2)
    anchor = np.take_along_axis(merged, widest, 2) + width[..., None] / 2
    is_anchored = width > 2 * _loss(width, drift)

    count = before.shape[2]
    rows = []
    for spectra in before, after:
        index = (spectra < anchor).sum(axis=2, keepdims=True) + np.arange(-count, count)
        rows.append(np.take_along_axis(spectra, index.clip(0, count - 1), 2))
    rows.append(np.broadcast_to(distances[:, None, None], rows[0].shape))
    swept = np.stack(rows, axis=-1)[is_anchored].reshape(-1, 3)
    # Without an anchor, only the levels themselves are sure, and the continuum.
    levels = np.r_[before[~is_anchored].ravel(), after[~is_anchored].ravel()]
    ends = (
        np.r_[levels, -np.inf, merged[..., -1].min()],
        np.r_[levels, bottom.max(), np.inf],
    )
    return np.r_[swept, np.c_[*ends, np.full(len(levels) + 2, np.inf)]]


# The momenta that have one energy


class Surroundings(NamedTuple):
    """What a boundary has around one energy, at each of several momenta.

    No level lies nearer to the energy than the distances ``below`` and ``above``. The
    ``clearance`` tells how far the energy may move and still be worth a search. It is
    negative in the continuum, and changes no faster than a level.
    """

    below: np.ndarray
    above: np.ndarray
    clearance: np.ndarray


class Crossings(NamedTuple):
    """The ``ranges`` of momenta, as rows, outside of which no level has the energy.

    If the search ran out of momenta, it ``is_complete`` no more: the long steps that
    are still in doubt are left out.
    """

    ranges: np.ndarray
    is_complete: bool


def crossings(
    surroundings_at: Callable[[np.ndarray], Surroundings],
    drift: Drift,
    grid: np.ndarray,
    shortest: float,
    max_points: int,
) -> Crossings:
    """Narrow down where a level has an energy, to steps of the ``shortest`` length.

    The search starts from a ``grid`` over one period. It leaves out the momenta with a
    clearance that is not positive.
    """
    k = np.r_[grid, grid[0] + 2 * np.pi]
    values = np.transpose(surroundings_at(grid))[[*range(len(grid)), 0]]
    # Each step in doubt has its two momenta, and the surroundings at both.
    steps, ends = np.c_[k[:-1], k[1:]], np.stack([values[:-1], values[1:]], axis=1)
    used, found = len(grid), []
    while True:
        size = np.diff(steps)
        moves = drift.across(steps[:, :1], size)
        below, above, _ = ends.min(axis=1).T[..., None]
        is_free = np.minimum(below, above) > _loss(below + above, moves)
        is_covered = ends[..., 2].sum(axis=1) + moves[:, 0, 0] <= 0
        in_doubt, is_short = ~(is_free[:, 0] | is_covered), size[:, 0] <= shortest
        found += steps[in_doubt & is_short & (ends[..., 2].min(axis=1) > 0)].tolist()
        steps, ends, moves = (x[in_doubt & ~is_short] for x in (steps, ends, moves))
        if not len(steps) or used + len(steps) > max_points:
            break

        cuts = _cuts(steps, ends, moves, shortest)
        new, index = np.unique(cuts, return_inverse=True)
        used += len(new)
        values = np.transpose(surroundings_at(new))[index.reshape(cuts.shape)]
        k = np.c_[steps[:, 0], cuts, steps[:, 1]]
        values = np.concatenate([ends[:, :1], values, ends[:, 1:]], axis=1)
        is_step = np.diff(k) > 0
        steps = np.stack([k[:, :-1], k[:, 1:]], axis=2)[is_step]
        ends = np.stack([values[:, :-1], values[:, 1:]], axis=2)[is_step]
    # Steps that touch are joined: they are the gaps between the gaps between them.
    zone = grid[0], grid[0] + 2 * np.pi
    ranges = interval_without(zone, interval_without(zone, found))
    return Crossings(np.reshape(ranges, (-1, 2)), not len(steps))


def _cuts(
    steps: np.ndarray, ends: np.ndarray, moves: np.ndarray, shortest: float
) -> np.ndarray:
    """Return three sorted momenta in each step, which all may be its middle.

    Where a level seems to cross the energy, two more cuts enclose the root of its
    secant, so tightly that the bound can just clear the rest. That converges
    quadratically. A wrong guess only costs time.
    """
    below, above, _ = np.moveaxis(ends, 2, 0)
    first, last = np.where(above < below, above, -below).T
    size, middle = np.diff(steps)[:, 0], steps.mean(axis=1)
    rise = np.where(first * last < 0, first - last, np.inf)
    loss = _loss(np.maximum(below, above).min(axis=1, keepdims=True), moves)[:, 0]
    root = steps[:, 0] + size * first / rise
    reach = np.maximum(2 * size * loss / abs(rise), shortest / 3)
    around = root[:, None] + np.outer(reach, [-1, 1])
    is_inside = (steps[:, :1] < around) & (around < steps[:, 1:])
    pays = np.isfinite(rise) & (reach < size / 8)
    return np.sort(
        np.c_[middle, np.where(is_inside & pays[:, None], around, middle[:, None])]
    )
