"""The number of faces of a sample to which one state is bound at once.

That is its codimension: 0 in the bulk, 1 on a face, 2 on a hinge, and so on. It is read
from the weights ``w`` of the cells. The *nearness* to a face falls linearly with the
depth ``d`` below it, from 1 on the face to 0 about halfway through the sample:

    n = max(0, 1 - d / reach),        <n> = Σ w n.

A state is bound if ``<n>`` is well above that of a uniform state, and if ``w`` decays.
Neither would do alone, nor would the weight in an outer layer, since standing waves may
have an antinode on a face or a corner. There are three cases:

1. A convex sample has a nearness for each face. Their sum grows by about 1 with each
   codimension, and is compared with that of uniform states on each kind of boundary.
2. A sample with holes or notches has one for each stratum of its true boundary: all of
   it, its hinges and its corners. A state is bound to one after the other.
3. A pure exponential, such as an exact state, is bound where it peaks, however slowly
   it decays.

In a finite sample no sharp line divides bound states from standing waves. So the
fractions below are empirical, and the tests hold the known cases that they must pass.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from .._numerics import unique_rows
from .._tolerances import EPSILON
from ..geometry import Outline, Rims
from ..systems import System

# Whether a state is near a boundary

# On one face, a bound state's nearness is this far on the way from a uniform one to 1.
_BOUND = 0.42
# For the sum over faces, it is this far on the way to the next kind of boundary, plus
# so much for each direction in which a standing wave extends and can gain a little.
_SUM_MARGIN, _MARGIN_PER_DIRECTION = 0.25, 0.1
# Kinds of boundary can be told apart if their summed nearness differs by this much. At
# blunt corners it does not, and the reach is cut to the first of these parts that does.
_DISTINCT_KINDS, _PARTS_OF_REACH = 0.45, np.linspace(1, 0.2, 17)
# If none does, the steps between the kinds count as at least this large.
_LEAST_STEP = 0.2
# The nearnesses to the faces of a corner are independent for a state that decays from
# it, and exclusive for one on several faces. This is the least <n₁ n₂> / <n₁> <n₂>.
_AT_ONCE = 0.9
# A cell lies on a face if it is less deep than this: half a cell.
_ON_FACE = 0.5

# Whether it decays

# Beyond this part of the reach, a bound state has fallen to this part of its peak,
_AWAY, _DECAYED = 0.6, 0.2
# or else it has this squared overlap with an exponential, down to this tail.
_EXPONENTIAL, _TAIL = 0.98, 1e-6
# A state on several tips has this much weight around them, and this part of its peak
# between them.
_ON_TIPS, _BETWEEN_TIPS = 0.6, 0.05

# Whether it is a pure exponential

# An exact state vanishes on its B sites, which are at least this part of all.
_B_SITES = 0.1
# The most tags that a motif and its B sites may take along an axis of one family.
_LONGEST_PERIOD = 4
# Amplitudes below this part of the largest have too few digits to be fitted. Those of
# an exact state are a geometric series to the same accuracy. Closer depths are equal.
_FIT = 1e-5


class Codimension:
    """Counts the faces of a sample to which a state is bound at once.

    Parameters
    ----------
    system, outline, rims
        The system, the outline of its cells, and its true boundary if it is not convex.
    slots
        A row for each site, which tells it from the others of its family and cell.

    Attributes
    ----------
    dim
        The codimension of a corner.
    ranking
        The nearness of each orbital. Its eigenvectors within a degenerate level are
        the states on separate boundaries.
    position
        A number for the cell of each orbital, which no two corners share.
    """

    def __init__(
        self, system: System, outline: Outline, rims: Rims | None, slots: np.ndarray
    ) -> None:
        self.layout, self.family = system.layout, system.family_index
        self.dim, self.rims, self.cells = outline.dim, rims, outline.cells[outline.cell]
        self.boundary: _Faces | _Strata = (
            _Strata(rims) if rims else _Faces(outline, system.norbs)
        )
        self.ranking = np.repeat(self.boundary.ranking, system.norbs)
        irrational = np.e ** -np.arange(self.cells.shape[1])
        self.position = np.repeat(self.cells @ irrational, system.norbs)
        # With one family, A and B sites may alternate in a pattern of a few cells.
        longest = _LONGEST_PERIOD if len(system.families) == 1 else 1
        self.sublattices = [
            unique_rows(np.c_[self.family, slots, self.cells % period])[1]
            for period in range(1, longest + 1)
        ]

    def __call__(self, states: np.ndarray) -> int:
        """Return the codimension of a normalized state, or of the mean of columns."""
        weights = self.layout.weights(states)
        weights = weights.mean(axis=1) if states.ndim > 1 else weights
        codim = self.boundary.codimension(np.bincount(self.boundary.cell, weights))
        return codim if codim == self.dim else max(codim, self._of_exponential(weights))

    def _of_exponential(self, weights: np.ndarray) -> int:
        """Count the faces at the top of a pure exponential; 0 for any other state.

        Like an exact state, it must vanish on some sites, and be a geometric series
        on each sublattice of the others.
        """
        vanishing = np.count_nonzero(weights < EPSILON * weights.max())
        if vanishing < _B_SITES * len(weights):
            return 0
        held = np.flatnonzero(weights > _FIT**2 * weights.max())
        table = np.c_[self.cells[held], np.log(weights[held])]
        for sublattices in self.sublattices:
            # Fit one slope to all sublattices, each counted from its first site.
            _, first, which = np.unique(sublattices[held], True, True)
            steps = table - table[first][which]
            slope, _, rank, _ = np.linalg.lstsq(steps[:, :-1], steps[:, -1], rcond=None)
            error = np.abs(steps[:, :-1] @ slope - steps[:, -1]).max()
            if error < _FIT and len(held) > len(first) + max(rank, len(first)):
                heights = self.cells[held] @ slope
                top = held[heights > heights.max() - _FIT]
                # Depths count from the outermost cells that have the state's families.
                depths = self.boundary.depths[self.boundary.cell]
                own = depths[np.isin(self.family, self.family[held])].min(axis=0)
                faces = (depths[top] - own < 1 - _FIT).sum(axis=1).min()
                return 0 if len(top) == len(held) else min(int(faces), self.dim)
        return 0


class _Faces:
    """The faces of a convex sample. Arrays have cells as rows and faces as columns."""

    def __init__(self, outline: Outline, norbs: np.ndarray) -> None:
        self.cell, self.depths, self.dim = outline.cell, outline.depths, outline.dim
        depths, orbitals = self.depths, np.bincount(self.cell, norbs)
        reach = orbitals @ depths / orbitals.sum()
        self.nearby_faces = (depths < _AWAY * reach).sum(axis=1)

        touched = (depths < _ON_FACE).sum(axis=1)
        for part in _PARTS_OF_REACH:
            self.nearness = np.maximum(0, 1 - depths / (part * reach))
            uniform = self._uniform(self.nearness.sum(axis=1), orbitals, touched)
            if (np.diff(uniform) > _DISTINCT_KINDS - _FIT).all():
                break
        margins = _SUM_MARGIN + _MARGIN_PER_DIRECTION * np.arange(self.dim, 0, -1)
        steps = np.maximum(np.diff(uniform), _LEAST_STEP)
        self.thresholds = np.maximum.accumulate(uniform[:-1] + margins * steps)
        uniform = orbitals @ self.nearness / orbitals.sum()
        self.face_thresholds = uniform + _BOUND * (1 - uniform)
        self.ranking = (self.nearness @ _without_ties(depths.shape[1]))[self.cell]

        # How far each cell is from a corner. The middle of an edge is at 1.
        distance = np.sort(depths / depths.max(axis=0))[:, : self.dim].sum(axis=1)
        middle = distance[touched >= self.dim - 1].max(initial=0)
        self.from_corner = distance / (middle or _FIT)

    def codimension(self, weights: np.ndarray) -> int:
        """Return the codimension of a state, given its weight in each cell."""
        if self.dim > 1 and self._is_on_tips(weights):
            return self.dim
        by_face = weights @ self.nearness
        codim = int(np.searchsorted(self.thresholds, by_face.sum()))
        # A state on one side only stands out even if it decays slowly.
        is_bound = by_face > self.face_thresholds
        at_once = weights @ self.nearness[:, is_bound].prod(axis=1)
        if at_once > _AT_ONCE * by_face[is_bound].prod():
            codim = min(max(codim, int(is_bound.sum())), self.dim)
        while codim and not self._decays(weights, codim):
            codim -= 1
        return codim

    def _uniform(
        self, nearness: np.ndarray, orbitals: np.ndarray, touched: np.ndarray
    ) -> np.ndarray:
        """Return the mean nearness of uniform states on 0, 1, ..., dim faces."""
        bulk = np.average(nearness, weights=orbitals)
        means = np.linspace(bulk, nearness.max(), self.dim + 1)
        for codim in range(1, self.dim):
            # A cell on a corner counts once for each face or hinge that ends there.
            if (weights := orbitals * special.comb(touched, codim)).any():
                means[codim] = np.average(nearness, weights=weights)
        return means

    def _decays(self, weights: np.ndarray, codim: int) -> bool:
        """Tell if the weights fall off from where ``codim`` faces meet."""
        if _has_decayed(weights, self.nearby_faces < codim, codim):
            return True
        # Fit an exponential that starts at one such boundary, or at all of them. That
        # is a least-squares fit of the logarithm, weighted with the amplitude.
        held = weights > _TAIL * weights.max()
        depths, amplitudes = self.depths[held], np.sqrt(weights[held])
        nearest = np.sort(depths)[:, :codim].sum(axis=1)
        terms = np.column_stack([np.ones(len(depths)), depths, nearest])
        logarithms = amplitudes * np.log(amplitudes)
        slopes = np.linalg.lstsq(terms * amplitudes[:, None], logarithms, rcond=None)[0]
        fit = np.exp(terms @ slopes - (terms @ slopes).max())
        return (amplitudes @ fit) ** 2 > _EXPONENTIAL * (fit @ fit)

    def _is_on_tips(self, weights: np.ndarray) -> bool:
        """Tell if a state peaks on a corner, and has decayed between the corners.

        At sharp tips, as on a tetrahedron, the summed nearness would miss it.
        """
        around = self.from_corner < 1 / 2 + _FIT  # Halfway to the middle of an edge.
        return bool(
            self.from_corner[weights.argmax()] < self.from_corner.min() + 1 / 4
            and weights @ around > _ON_TIPS
            and weights[~around].max(initial=0) < _BETWEEN_TIPS * weights.max()
        )


class _Strata:
    """The true boundary, with a row for each cell and a column for each stratum."""

    def __init__(self, rims: Rims) -> None:
        self.cell, first = rims.cell, np.unique(rims.cell, return_index=True)[1]
        self.depths, reaches = rims.depths[first], rims.reaches[first]
        relative = self.depths / np.maximum(reaches, 1)
        # On a rim that is all corners, no state can decay away from them.
        relative[:, 1:][reaches[:, 1:] < 1] = 1
        self.nearness = np.maximum(0, 1 - relative)
        self.is_away = relative >= _AWAY
        # Each stratum is compared with a uniform state on the one before.
        before = np.c_[np.ones(len(first), bool), self.depths[:, :-1] < _ON_FACE]
        uniform = self.nearness.mean(axis=0, where=before)
        margins = [_BOUND, *[_SUM_MARGIN + _MARGIN_PER_DIRECTION] * (len(uniform) - 1)]
        self.thresholds = uniform + margins * (1 - uniform)
        ranking = self.nearness.sum(axis=1) * _without_ties(len(first))
        self.ranking = ranking[self.cell]

    def codimension(self, weights: np.ndarray) -> int:
        """Return the codimension of a state, given its weight in each cell."""
        is_near = weights @ self.nearness > self.thresholds
        for codim, is_away in enumerate(self.is_away.T):
            if not (is_near[codim] and _has_decayed(weights, is_away, codim + 1)):
                return codim
        return len(self.thresholds)


def _without_ties(count: int) -> np.ndarray:
    """Return factors so near to 1 that they decide nothing but ties."""
    return 1 + 1e-4 * np.sqrt(np.arange(count))


def _has_decayed(weights: np.ndarray, is_away: np.ndarray, codim: int) -> bool:
    """Tell if all cells away from a boundary have little weight against the peak."""
    # The more faces meet, the higher a standing wave can pile up there.
    most = _DECAYED ** max(1, codim - 1) * weights.max()
    return bool(weights[is_away].max(initial=0) < most)
