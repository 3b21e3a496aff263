"""Tell from its weights on the sites on how many faces a state lives."""

from __future__ import annotations

import numpy as np
from scipy import special

from .._numerics import unique_rows
from ..geometry import Outline, Sample
from ..systems import System

# A bound state falls to this share of its peak, or is this close to an exponential.
_DECAYED, _EXPONENTIAL = 0.2, 0.98
# The most tags that a motif and its B sites may take along an axis of one family.
_LONGEST_PERIOD = 4


class Places:
    """Counts how many faces of the outline a state is near at once.

    Nearness to a face falls linearly from 1 on it to 0 inside. Its sum over faces
    is an operator, whose mean is compared with those of uniform states on the bulk,
    the faces, the hinges, ... A sharp cut-off would not do: some standing waves
    have an antinode right before it. Others have one on a corner, so a state must
    also be seen to decay. Two kinds of state are recognized without that mean: those
    that sit on several sharp corners, and pure exponentials, however slow.
    """

    def __init__(self, system: System) -> None:
        sample = Sample(system.layout, system.symmetry)
        # A finite piece of a wire has ends too.
        cells = sample.cells[:, sample.open] if system.periodic else sample.cells
        rest, outline = sample.rest, Outline(cells)
        self.outline, self.dim, self.family = outline, outline.dim, system.family_index
        self.depths = depths = outline.depths
        cell = np.repeat(outline.cell, system.norbs)
        mean = depths[cell].mean(axis=0)
        self.faces = (depths < 0.6 * mean).sum(axis=1)
        # Blunt corners overlap more, and call for a thinner layer.
        for thickness in np.arange(1, 0.19, -0.05):
            self.near = np.maximum(0, 1 - depths / (thickness * mean))
            self.nearness = self.near.sum(axis=1)
            marks = _uniform_means(self.nearness[cell], depths[cell], self.dim)
            if (np.diff(marks) > 0.45).all():
                break
        # A standing wave gains a little along each direction in which it extends.
        margins = 0.25 + 0.1 * np.arange(self.dim, 0, -1)
        steps = np.maximum(np.diff(marks), 0.2)
        self.thresholds = np.maximum.accumulate(marks[:-1] + margins * steps)
        self.lopsided = 0.42 + 0.58 * self.near[cell].mean(axis=0)
        # A slight bias among the faces leaves no ties.
        bias = 1 + 1e-4 * np.sqrt(np.arange(depths.shape[1]))
        self.ranking = (self.near @ bias)[cell]
        self.from_corner = _from_corner(depths, self.dim)
        longest = _LONGEST_PERIOD if len(system.families) == 1 else 1
        self.kinds = [
            unique_rows(np.c_[self.family, rest, outline.cells[outline.cell] % period])[
                1
            ]
            for period in range(1, longest + 1)
        ]

    def codim(self, weights: np.ndarray) -> int:
        """Return the codimension of the place of a state, given its site weights."""
        by_cell = np.bincount(self.outline.cell, weights)
        codim = self._by_nearness(by_cell)
        if codim < self.dim and self._on_tips(by_cell):
            return self.dim
        return codim if codim == self.dim else max(codim, self._by_slope(weights))

    def _by_nearness(self, weights: np.ndarray) -> int:
        codim = int(np.searchsorted(self.thresholds, weights @ self.nearness))
        # A state on one side only stands out even if it decays slowly. It must be
        # near its faces at once, and not near one or the other.
        shares = weights @ self.near
        bound = shares > self.lopsided
        at_once = weights @ self.near[:, bound].prod(axis=1)
        if at_once > 0.9 * shares[bound].prod():
            codim = max(codim, int(bound.sum()))
        codim = min(codim, self.dim)
        while codim and not self._decays(weights, codim):
            codim -= 1
        return codim

    def _decays(self, weights: np.ndarray, codim: int) -> bool:
        """Tell if the weights of the cells fall off from where ``codim`` faces meet."""
        away = weights[self.faces < codim].max(initial=0) / weights.max()
        # The more faces meet, the higher a standing wave can pile up there.
        if away < _DECAYED ** max(1, codim - 1):
            return True
        # Fit an exponential that starts at one such place, or at all of them.
        held = weights > 1e-6 * weights.max()
        depths, amplitudes = self.depths[held], np.sqrt(weights[held])
        nearest = np.sort(depths)[:, :codim].sum(axis=1)
        terms = np.column_stack([np.ones(len(depths)), depths, nearest])
        logarithms = amplitudes * np.log(amplitudes)
        slopes = np.linalg.lstsq(terms * amplitudes[:, None], logarithms, rcond=None)[0]
        fit = np.exp(terms @ slopes - (terms @ slopes).max())
        return (amplitudes @ fit) ** 2 > _EXPONENTIAL * (fit @ fit)

    def _on_tips(self, weights: np.ndarray) -> bool:
        """Tell if most weight is around the corners, and has decayed between them."""
        around, peak = self.from_corner < 0.501, weights.argmax()
        return bool(
            self.dim > 1
            and self.from_corner[peak] < self.from_corner.min() + 0.25
            and weights @ around > 0.6
            and weights[~around].max(initial=0) < _DECAYED / 4 * weights[peak]
        )

    def _by_slope(self, weights: np.ndarray) -> int:
        """Count the faces at the top of a pure exponential; 0 for any other state.

        Like an exact state, it must vanish on some sites, and be a geometric series
        on each kind of the others.
        """
        if np.count_nonzero(weights < 1e-16 * weights.max()) < 0.1 * len(weights):
            return 0
        held = np.flatnonzero(weights > 1e-10 * weights.max())
        cell = self.outline.cell[held]
        table = np.c_[self.outline.cells[cell], np.log(weights[held])]
        for kinds in self.kinds:
            _, first, kind = np.unique(kinds[held], True, True)
            steps = table - table[first][kind]
            slope, _, rank, _ = np.linalg.lstsq(steps[:, :-1], steps[:, -1], rcond=None)
            error = np.abs(steps[:, :-1] @ slope - steps[:, -1]).max()
            if len(held) > max(len(first) + rank, 2 * len(first)) and error < 1e-5:
                heights = table[:, :-1] @ slope
                top = heights > heights.max() - 1e-6
                own = self.outline.cell[np.isin(self.family, self.family[held])]
                below = self.depths[cell[top]] - self.depths[own].min(axis=0)
                faces = (below < 0.99).sum(axis=1).min()
                return 0 if top.all() else min(int(faces), self.dim)
        return 0


def _from_corner(depths: np.ndarray, dim: int) -> np.ndarray:
    """Return how far each cell is from a corner; the middle of an edge is at 1."""
    distance = np.sort(depths / depths.max(axis=0))[:, :dim].sum(axis=1)
    on_edge = (depths < 0.5).sum(axis=1) >= dim - 1
    return distance / (distance[on_edge].max(initial=0) or 1e-9)


def _uniform_means(nearness: np.ndarray, depths: np.ndarray, dim: int) -> np.ndarray:
    """Return the mean nearness of the orbitals on 0, 1, ..., dim faces."""
    touched = (depths < 0.5).sum(axis=1)
    marks = np.linspace(nearness.mean(), nearness.max(), dim + 1)
    for codim in range(1, dim):
        if (weights := special.comb(touched, codim)).any():
            marks[codim] = np.average(nearness, weights=weights)
    return marks
