"""The momenta at which the edges or hinges of a wire have a state of one energy.

The last axis of the hoppings runs along the wire, and all energies are in their units.
`crossings` does the search. This module tells it how far the levels of an edge or of a
hinge keep from the energy.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from ..._tolerances import CLOSED_GAP, DEGENERATE
from .._series import FourierSeries, generic_points
from .._threads import blas_threads, side_by_side
from ..scattering import Singular, momentum_grid
from ._bound_states import distances_to_levels
from ._branches import Crossings, Drift, Surroundings, crossings
from ._bulk_bands import BulkBands, edge_margin
from ._continuum import ROUGH, Continuum
from ._corners import CornerSearch, Opening
from ._polytopes import Polytope

# The momenta of the first grid.
_FIRST_MOMENTA = 12
# For edges and for hinges: the step in which a level counts as straight, and the most
# momenta for one boundary.
_SHORTEST_STEP, _MAX_MOMENTA = (1e-7, 1e-4), (5000, 300)
# An edge is proved free of bulk bands up to this part of the way to them. Nearer, a
# wave decays slowly, and the proof takes longer.
_PROVED_PART = 0.9
# Far from the energy, the levels of an edge may be off by this part of that way.
_ROUGH_LEVELS = 0.04
# The layers of the momenta that are solved together have about this many elements.
_ELEMENTS = 2**15
# A hinge is searched where the energy is this part of a gap away from the continuum.
_HINGE_MARGIN = 0.05


def channel_momenta(
    hoppings: FourierSeries,
    polytope: Polytope,
    energy: float,
    tolerance: float,
    max_orbitals: float,
    report: Callable[[int], object],
) -> list[Crossings]:
    """Return for each corner of the cross-section where its levels have an energy.

    The samples of hinges grow as in `bound_spectrum`. ``report`` is told how many
    momenta have just been solved. Raises `Singular` if a band is flat at the energy.
    """
    codim = hoppings.dim - 1
    grid, drift = momentum_grid(_FIRST_MOMENTA) - np.pi, Drift(hoppings, codim)
    wire: _Edges | _Hinges = _Edges(hoppings, polytope, energy)
    if codim > 1:
        wire = _Hinges(
            hoppings, polytope, energy, tolerance, max_orbitals, *drift.speeds
        )
    limits = _SHORTEST_STEP[codim > 1], _MAX_MOMENTA[codim > 1]

    def surroundings(corner: int, k: np.ndarray) -> Surroundings:
        found = wire.surroundings(corner, k)
        report(len(k))
        # A level that has the energy on the whole of a generic grid is flat.
        has_it = np.minimum(found.below, found.above) < DEGENERATE
        if k is grid and (has_it & (found.clearance > 0)).sum() > 1:
            raise Singular("a band of boundary states is flat there")
        return found

    # A flat band of the bulk leaves no gap at its energy, and one band alone none
    # that could hold a state.
    generic = np.linalg.eigvalsh(hoppings.at(generic_points(3, hoppings.dim)))
    if abs(generic - energy).min(axis=1).max() < DEGENERATE or hoppings.size == 1:
        return [Crossings(np.zeros((0, 2)), True) for _ in polytope.corners]
    found = [
        crossings(functools.partial(surroundings, corner), drift, grid, *limits)
        for corner in range(len(polytope.corners))
    ]
    return [x._replace(is_complete=x.is_complete and wire.is_complete) for x in found]


def _clearances(gaps: np.ndarray, energy: float) -> np.ndarray:
    """Return how far an energy is inside of each gap, or else minus its distance."""
    return np.minimum(energy - gaps[..., 0], gaps[..., 1] - energy)


class _Edges:
    """The two edges of a ribbon, whose levels are bounded without being found."""

    is_complete = True

    def __init__(
        self, hoppings: FourierSeries, polytope: Polytope, energy: float
    ) -> None:
        self.hoppings, self.polytope, self.energy = hoppings, polytope, energy
        # The surroundings in the bulk, by momentum. Both edges share them.
        self._bulk: dict[float, np.ndarray] = {}

    def surroundings(self, side: int, k: np.ndarray) -> Surroundings:
        width = self.hoppings.size * max(1, int(self.hoppings.reach[0]))
        batches = np.array_split(k, min(len(k), 1 + len(k) * width**2 // _ELEMENTS))
        with side_by_side(width, len(batches)) as each:
            rows = each(functools.partial(self._rows, side), batches)
        return Surroundings(*np.vstack(rows).T)

    def _rows(self, side: int, k: np.ndarray) -> np.ndarray:
        """Return the `Surroundings` of one edge, with a row for each momentum."""
        if new := [each for each in k.tolist() if each not in self._bulk]:
            self._bulk.update(zip(new, self._around_bulk(np.c_[new]), strict=True))
        rows = np.array([self._bulk[each] for each in k.tolist()])
        in_gap = rows[:, 2] > 0
        if in_gap.any():
            half = self.polytope.half_space(self.hoppings, side, k[in_gap, None])
            bulk = rows[in_gap, :2]
            rough, error = half.rough(_ROUGH_LEVELS * bulk.min())
            found = distances_to_levels(rough, self.energy, bulk - error) - error
            if found.min() < 3 * error:  # Near a level, every channel counts.
                found = distances_to_levels(half, self.energy, bulk)
            rows[in_gap, :2] = found
        return rows

    def _around_bulk(self, momenta: np.ndarray) -> np.ndarray:
        bands, energy = BulkBands(self.hoppings.transformed(1, momenta)), self.energy
        margin = edge_margin(bands.ranges)
        nearest = max(CLOSED_GAP, 10 * margin)

        def inside(gaps: np.ndarray) -> np.ndarray:
            is_clear = _clearances(gaps, energy)[:, None] > nearest
            return np.where(is_clear, energy + _PROVED_PART * (gaps - energy), np.nan)

        numbers = _clearances(bands.edges, energy).argmax(axis=1)
        proved = bands.prove(np.arange(len(momenta)), numbers, margin, inside)
        clearances = _clearances(bands.edges, energy).max(axis=1) - nearest
        # Beyond all bands, a gap has only one edge. Any distance will do for the other.
        free = np.minimum(abs(proved - energy), np.ptp(bands.ranges) + 1)
        return np.c_[np.nan_to_num(free), clearances]


class _Hinges:
    """The hinges of a wire, whose levels come from samples of its cross-section."""

    def __init__(
        self,
        hoppings: FourierSeries,
        polytope: Polytope,
        energy: float,
        tolerance: float,
        max_orbitals: float,
        speed: float,
    ) -> None:
        self.hoppings, self.polytope, self.energy = hoppings, polytope, energy
        self.speed = speed
        self.tolerance, self.max_orbitals = tolerance, max_orbitals
        self.is_complete = True
        # All hinges ask for much the same momenta.
        self._at = functools.cache(self._surroundings_of_all)
        self._gaps: dict[float, tuple[Opening, np.ndarray]] = {}

    def surroundings(self, corner: int, k: np.ndarray) -> Surroundings:
        with blas_threads(self.hoppings.size):
            rows = [self._at(each)[corner] for each in k.tolist()]
        return Surroundings(*np.transpose(rows))

    def _surroundings_of_all(self, k: float) -> list[tuple[float, float, float]]:
        """Return the `Surroundings` of each hinge at one momentum."""
        section, energy = self.hoppings.transformed(2, np.array([k])), self.energy
        opening, speeds, depth = self._nearest_gap(k, section)
        margin = _HINGE_MARGIN * max(opening.gap[1] - opening.gap[0], 0)
        # Samples reach a little into the margin. Each step is then either cleared by
        # them or within the margin, and the border between the two need not be found.
        if depth <= margin / 3:
            return [(0, 0, depth - margin)] * len(self.polytope.corners)
        search = CornerSearch(section, self.polytope, speeds, self.max_orbitals)
        found = search.converge(
            opening, (energy, energy), self.tolerance, lambda _: None
        )
        self.is_complete &= found.is_complete or depth < margin
        rows = []
        for states in found.states:
            offsets = np.r_[opening.gap, [state.energy for state in states]] - energy
            errors = np.r_[[opening.doubt] * 2, [state.error for state in states]]
            sure = np.maximum(abs(offsets) - errors, 0)
            rows.append(
                (sure[offsets <= 0].min(), sure[offsets >= 0].min(), depth - margin)
            )
        return rows

    def _nearest_gap(
        self, k: float, section: FourierSeries
    ) -> tuple[Opening, np.ndarray, float]:
        """Return a gap, the speeds of the bulk, and how deep the energy lies in it."""
        for other, (opening, speeds) in self._gaps.items():
            # Close to a momentum that is known, the gap has hardly moved.
            doubt = opening.doubt + self.speed * abs(k - other)
            if doubt < _HINGE_MARGIN / 3 * np.ptp(opening.gap):
                depth = float(_clearances(np.array(opening.gap), self.energy))
                return opening._replace(doubt=doubt), speeds, depth
        continuum = Continuum(section, self.polytope)
        # No boundary has a level beyond all bands, so only the gaps between them count.
        gaps = np.c_[continuum.ranges[:-1, 1], continuum.ranges[1:, 0]]
        depths = _clearances(gaps, self.energy)
        number = int(depths.argmax())
        low, high = gaps[number].tolist()
        opening = Opening((low, high), (low, high))
        depth = -abs(depths[number])  # This holds too if the faces fill the whole gap.
        if depths[number] > 0 and (
            parts := continuum.openings(
                number + 1, opening.gap, lambda width: ROUGH * width / 2
            )
        ):
            depths = _clearances(np.array([each.gap for each in parts]), self.energy)
            opening, depth = parts[depths.argmax()], depths.max()
            self._gaps[k] = opening, continuum.speeds
        return opening, continuum.speeds, depth
