"""The gaps between the bulk bands of a chain: found by a search, and then proved.

The bands are first sampled on a grid. That shows every gap, but makes each too wide,
since an extremum lies between the points. So the two edges of a gap are refined by a
pattern search. It needs no derivative, and so also finds the tip of a cone.

The search may settle on the wrong extremum, as in a k·p model, whose bands have all
their features within one step of the grid. So each edge is checked. No wave may pass a
thick slab at an energy just inside the gap, and a band that cannot cross this energy
stays on its side. If one does pass, the momenta at which it crosses are the roots of a
polynomial, and the search starts again between them (Boyd and Balakrishnan's method).

A lattice of more dimensions is such a chain at each momentum along a face.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..._tolerances import EPSILON
from .._dispersion import uncovered
from .._pencils import singular_phases
from .._series import FourierSeries
from ._half_space import HalfSpace

Gap = tuple[float, float]

# In units of the hoppings, a state this close to a band edge counts as a part of the
# band. It would decay over about 1 / sqrt(margin) cells.
_BAND_MARGIN = 1e-10
# The points of the grid along each axis, per cell of the longest hopping, by the
# dimension of the zone. Multiples of 6 include the momenta π and 2π/3.
_GRID_POINTS = {1: 48, 2: 24, 3: 12}
# An extremum is sought from at most this many points of the grid.
_STARTS = 6
# The Bloch matrices that are diagonalized in one call have this many elements in all.
_BLOCH_ELEMENTS = 2**21
# Each correction of an edge finds a higher extremum, so a few are always enough.
_CORRECTIONS = 20
# A root this near to the unit circle is taken for a crossing. A false one does no harm.
_NEARLY_REAL = 1e-3
# The slab that tests an energy has this many times the longest decay length there.
_TEST_LENGTHS = 1000


def sampled_bands(hoppings: FourierSeries) -> np.ndarray:
    """Return the levels on a grid over the zone, after the axis of a stack if any."""
    # In real crystals, the longest hoppings are too weak to need their share.
    points = np.maximum(_GRID_POINTS[hoppings.dim] * np.minimum(hoppings.reach, 3), 1)
    grid = 2 * np.pi * np.indices(points).reshape(hoppings.dim, -1).T / points
    by_term = np.moveaxis(hoppings.matrices, -3, 0)
    series = FourierSeries(hoppings.shifts, by_term)
    parts = min(1 + len(grid) * by_term[0].size // _BLOCH_ELEMENTS, len(grid))
    levels = [np.linalg.eigvalsh(series.at(k)) for k in np.array_split(grid, parts)]
    table = np.moveaxis(np.concatenate(levels), 0, -2)
    return table.reshape(*table.shape[:-2], *points, -1)


class BulkBands:
    """The bands of a chain, or of each of a stack of chains.

    A gap is named by the number of bands below it. So gap 0 reaches down to -∞, and
    the last one up to +∞.
    """

    def __init__(self, chains: FourierSeries) -> None:
        self._is_stack = chains.matrices.ndim > 3
        stack = chains.matrices if self._is_stack else chains.matrices[None]
        self._chains = FourierSeries(chains.shifts, stack)
        self._table = sampled_bands(self._chains)
        beyond = np.full((len(stack), 1), np.inf)
        #: The two edges of each gap of each chain. They cross if the gap is closed. A
        #: band has each of these energies, so refining them only narrows a gap.
        self.edges = np.stack(
            [
                np.c_[-beyond, self._table.max(axis=1)],
                np.c_[self._table.min(axis=1), beyond],
            ],
            axis=-1,
        )

    @property
    def ranges(self) -> np.ndarray:
        """The lowest and the highest energy of each band, as far as they are known."""
        ranges = np.stack([self.edges[:, :-1, 1], self.edges[:, 1:, 0]], axis=-1)
        return ranges if self._is_stack else ranges[0]

    def gaps(self, window: Gap, accuracy: float) -> list[Gap]:
        """Return the gaps between the bands of one chain that overlap a window.

        Each is proved, except for ten times the ``accuracy`` at each edge.
        """
        low, high = self.edges[0].T  # These views follow the refinement.

        def are_wanted() -> np.ndarray:
            overlap = np.minimum(high, window[1]) >= np.maximum(low, window[0])
            return overlap & (high - low > accuracy)

        numbers, margins = np.flatnonzero(are_wanted()), 10 * accuracy * np.r_[1, -1]
        self.prove(0 * numbers, numbers, accuracy, lambda edges: edges + margins)
        between_bands = self.edges[0, 1:-1][are_wanted()[1:-1]]
        return [(low, high) for low, high in between_bands.tolist()]

    def prove(
        self,
        which: np.ndarray,
        numbers: np.ndarray,
        accuracy: float,
        inside: Callable[[np.ndarray], np.ndarray],
    ) -> np.ndarray:
        """Refine the gap ``numbers[i]`` of each chain ``which[i]``, and prove a part.

        ``inside(edges)`` chooses that part of each gap, which is also the result. It
        may choose none, with ends that cross or are NaN.
        """
        # An edge is a row of the request and a side: 0 for the lower, 1 for the upper.
        row, side = np.nonzero(np.isfinite(self.edges[which, numbers]))
        edges = which[row], numbers[row], side
        self._climb(*self._starts(*edges, accuracy), accuracy)
        for _ in range(_CORRECTIONS):
            gaps = self.edges[which, numbers]
            parts = inside(gaps)
            is_asked = parts[row, 0] < parts[row, 1]
            row, side = row[is_asked], side[is_asked]
            energies = parts[row, side]
            passes = self._propagates(which[row], energies, gaps[row])
            if not passes.any():
                return parts
            row, side = row[passes], side[passes]
            for i, j, energy in zip(row, side, energies[passes], strict=True):
                k = self._between_crossings(which[i], energy)
                self._climb(
                    np.tile([which[i], numbers[i], j], (len(k), 1)), k, accuracy
                )
        raise RuntimeError(
            "The edges of the bulk bands could not be located. Rounding may hide them, "
            "if the matrix elements differ by many orders of magnitude."
        )

    # The search

    def _starts(
        self, which: np.ndarray, numbers: np.ndarray, sides: np.ndarray, accuracy: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the edges and momenta of the grid from which a search is promising."""
        # The top of a band is a maximum of E, and the bottom of the next one of -E.
        heights = (1 - 2 * sides[:, None]) * self._table[which, :, numbers - 1 + sides]
        drops = heights - np.array([np.roll(heights, step, 1) for step in (1, -1)])
        # Even a cusp rises little more above the grid than it falls to a neighbour.
        hope = np.where(
            drops.min(axis=0) >= 0, heights + 2 * drops.max(axis=0), -np.inf
        )
        points = np.argsort(-hope, axis=1)[:, :_STARTS]
        best = heights.max(axis=1, keepdims=True)
        i, rank = np.nonzero(np.take_along_axis(hope, points, 1) > best + accuracy)
        k = 2 * np.pi * points[i, rank] / heights.shape[1]
        return np.c_[which, numbers, sides][i], k

    def _climb(self, edges: np.ndarray, k: np.ndarray, accuracy: float) -> None:
        """Improve edges, given as rows of indices of `edges`, from a momentum each."""
        step = np.pi / self._table.shape[1]
        height = self._heights(edges, k[:, None])[:, 0]
        while len(k):
            around = k[:, None] + step * np.array([0, -1, 1])
            found = np.c_[height, self._heights(edges, around[:, 1:])]
            k = around[np.arange(len(k)), found.argmax(axis=1)]
            height = found.max(axis=1)
            # The maximum is now within half of the step, whether or not k has moved.
            step /= 2
            signs = 1 - 2 * edges[:, 2]
            for extreme, own in (np.maximum, signs > 0), (np.minimum, signs < 0):
                extreme.at(self.edges, tuple(edges[own].T), (signs * height)[own])
            rise = 2 * (height - found.min(axis=1))
            going_on = height + rise > signs * self.edges[*edges.T] + accuracy
            edges, k, height = edges[going_on], k[going_on], height[going_on]

    def _heights(self, edges: np.ndarray, k: np.ndarray) -> np.ndarray:
        """Return for each edge its band at a row of momenta, upside down if above."""
        heights, size = np.empty(k.shape), self._chains.size
        step = max(1, _BLOCH_ELEMENTS // self._chains.matrices[0].size)
        for start in range(0, len(k), step):
            batch = slice(start, start + step)
            which, numbers, sides = edges[batch].T
            phases = np.exp(1j * k[batch, :, None] * self._chains.shifts[:, 0])
            bloch = phases @ self._chains.matrices[which].reshape(
                len(which), -1, size**2
            )
            levels = np.linalg.eigvalsh(bloch.reshape(*bloch.shape[:2], size, size))
            band = levels[np.arange(len(which)), :, numbers - 1 + sides]
            heights[batch] = (1 - 2 * sides[:, None]) * band
        return heights

    # The proof

    @cached_property
    def _half_space(self) -> HalfSpace:
        return HalfSpace(self._chains, np.zeros(self._chains.size, int))

    def _propagates(
        self, which: np.ndarray, energies: np.ndarray, gaps: np.ndarray
    ) -> np.ndarray:
        """Tell whether a band has each energy, though it was thought to be in a gap."""
        passes = np.zeros(len(which), bool)
        if not len(which):
            return passes
        # The test may be rough, if it is made nearer to the edge by its error.
        offsets = gaps - energies[:, None]
        outward = offsets[np.arange(len(which)), abs(offsets).argmin(axis=1)]
        half, error = self._half_space.rough(abs(outward).min() / 3)
        energies = energies + np.sign(outward) * error
        # At the distances a and b from the edges, a wave decays within 1 / √(ab)
        # layers. A far thicker slab would stop a slow band too, since rounding acts as
        # a loss.
        distances = np.minimum(abs(offsets), 1).prod(axis=1)
        doublings = math.ceil(math.log2(_TEST_LENGTHS / math.sqrt(distances.min())))
        for batch in half.batches(len(which)):
            front, _ = half.reflections(which[batch], energies[batch], doublings)
            passes[batch] = np.isnan(front[:, 0, 0])
        return passes

    def _between_crossings(self, which: int, energy: float) -> np.ndarray:
        """Return the momenta halfway between those at which bands cross an energy.

        A band has an extremum between two crossings, however narrow that is.
        """
        reach, size = max(1, int(self._chains.reach[0])), self._chains.size
        terms = np.zeros((2 * reach + 1, size, size), complex)
        terms[self._chains.shifts[:, 0] + reach] = self._chains.matrices[which]
        terms[reach] -= energy * np.eye(size)
        crossings = np.sort(singular_phases(terms, _NEARLY_REAL))
        return crossings + np.diff(crossings, append=crossings[:1] + 2 * np.pi) / 2


def edge_margin(energies: np.ndarray) -> float:
    """Return how near to a band edge a state is still told from the band."""
    # Large on-site energies limit how well a band edge is known.
    return max(_BAND_MARGIN, 50 * EPSILON * np.abs(energies).max())


def overlaps(gap: Gap, window: Gap) -> bool:
    """Whether two intervals share an energy, which may be an end of both."""
    return gap[0] <= window[1] and gap[1] >= window[0]


def interval_without(whole: Gap, parts: list[Gap]) -> list[Gap]:
    """Return the intervals that remain of one when others are taken out."""
    gaps = uncovered(*np.reshape(parts, (-1, 2)).T).clip(*whole)
    return [(low, high) for low, high in gaps.tolist() if low < high]
