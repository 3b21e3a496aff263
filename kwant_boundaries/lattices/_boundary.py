"""The states on the boundaries of a model, with or without a closed form.

The numerical work is in `bound_spectrum`, which knows only blocks and cells. This
module tells it where `Model.build` cuts the lattice, names the corners that it finds,
and puts the closed forms of `Model.solve` in the place of the states that have one.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from kwant.builder import Site

from .._checks import NotSolvableError
from .._numerics import (
    BoundSpectrum,
    Crossings,
    Flake,
    FourierSeries,
    Gap,
    HalfSpace,
    Polytope,
    bound_spectrum,
    channel_momenta,
    clusters,
    interval_without,
    overlaps,
    vertex_of,
)
from .._tolerances import CANCELLED, HIGHEST_ONSITE, SAME_LEVEL, SATISFIED
from ..results import recorded
from ..systems import System, array_digest, translated
from ._boundary_state import (
    BoundaryState,
    BoundaryStates,
    Numerical,
    Place,
    format_intervals,
    on_grid,
)
from ._bulk import Bulk
from ._closed_form import solve
from ._placement import Placement
from ._sample import Outline, motif_mask, needed_cells
from ._solution import Solution

#: By default, samples grow until the energies are this good, in units of the hoppings,
#: or until they have this many orbitals.
CORNER_TOLERANCE, CORNER_ORBITALS = 1e-6, 60_000
# A layer is as thick as the longest hopping, and the time grows as its third power.
_MAX_REACH = 500
# A closed form belongs to a boundary if it has at most this residual there.
_SOLVES_BOUNDARY = 1e-9
# Energies this close differ by rounding alone, which must not decide their order.
_ONE_ENERGY = 1e-13


class Findings(NamedTuple):
    """The states at one momentum, their continuum, and what a user should be told.

    ``bands`` has the range of each bulk band, and ``faces`` the intervals that the
    states of faces and hinges fill between them. Each of ``gapless`` and ``doubts`` is
    a whole message.
    """

    states: BoundaryStates
    bands: np.ndarray
    faces: np.ndarray
    gapless: list[str]
    doubts: list[str]


def as_window(window: object) -> Gap:
    """Check a user's window of energy. None stands for all energies."""
    if window is None:
        return -math.inf, math.inf
    try:
        low, high = map(float, window)  # type: ignore[call-overload]
    except (TypeError, ValueError):
        low = high = math.nan
    if not low < high:
        raise ValueError(
            "window must be two energies (low, high) with low < high, such as "
            f"(-0.5, 0.5), not {window!r}."
        )
    return low, high


class Boundaries:
    """The boundaries that a model's samples have, at fixed parameters.

    Parameters
    ----------
    model
        The `Model`, and ``bulk`` its Hamiltonian.
    outline, termination
        As in `Model.build`. The outline is a `resolved_outline`.
    is_uniform
        Whether every cell of a sample has the Hamiltonian of the bulk.
    """

    def __init__(
        self,
        model: Any,
        bulk: Bulk,
        outline: Outline,
        termination: str,
        is_uniform: bool,
    ) -> None:
        h = bulk.hamiltonian
        if not h.is_hermitian:
            raise ValueError(
                "This needs a Hermitian Hamiltonian, but the model has loss or gain at "
                "these parameters, and so no real gaps. model.solve gives its states "
                "of product form, and kb.spectrum(model.build(shape), locate=True, "
                "check_hermiticity=False) those of a sample."
            )
        self.model, self.bulk, self.is_uniform = model, bulk, is_uniform
        self.outline, self.termination = outline, termination

        # A sample that ends on A has a B site only if it has the cells of all A motifs
        # around that. Count each orbital as in the first of the cells that it so needs.
        # A sample then lies within its grid, wherever the template has its B sites.
        needs = [
            np.array(needed_cells(model.template, site, bulk.codim, termination))
            for site in bulk.sites
        ]
        most = max(map(len, needs))  # Repeating a cell makes all lists equally long.
        padded = np.array([np.resize(each, (most, bulk.codim)) for each in needs])
        self.firsts = padded.min(axis=1)
        self.needs = padded - self.firsts[:, None]
        if self.firsts.any():
            periodic = h.shifts.shape[1] - bulk.codim
            h = h.recentered(np.pad(self.firsts, [(0, 0), (0, periodic)]))

        if (reach := np.abs(h.shifts[:, : bulk.codim]).max(initial=0)) > _MAX_REACH:
            raise ValueError(
                f"Across this boundary, hoppings reach over {reach:,} layers of cells, "
                f"and the limit is {_MAX_REACH}. Choose a boundary with a shorter "
                "period, or drop the weak hoppings."
            )

        is_onsite = (h.rows == h.cols) & ~h.shifts.any(axis=1)
        #: The largest hopping. The numerical routines take it as the unit of energy.
        self.unit = float(np.abs(h.data[~is_onsite]).max(initial=0) or h.scale or 1)
        if h.scale > HIGHEST_ONSITE * self.unit:
            raise ValueError(
                f"An on-site energy is {h.scale / self.unit:.0e} times the largest "
                "hopping, which leaves too few digits for the band edges. If it is a "
                "hard wall, delete that site from the template instead."
            )
        shifts, blocks = h.series.shifts, h.series.matrices
        is_used = blocks.any(axis=(1, 2)) | ~shifts.any(axis=1)
        self.hoppings = FourierSeries(shifts[is_used], blocks[is_used] / self.unit)

    def digest(self) -> list[np.ndarray]:
        """Return a few numbers by which a checkpoint recognizes the Hamiltonian."""
        shifts, blocks = self.hoppings.shifts, self.hoppings.matrices
        return [array_digest(blocks * self.unit), array_digest(shifts)]

    def half_space(self, momenta: np.ndarray, side: str) -> HalfSpace:
        """Return the lattice below a side of its one open direction, at each row."""
        face = ("first", "last").index(side)
        return Polytope.box(self.needs).half_space(self.hoppings, face, momenta)

    def layer_of_sites(self, side: str, depth: int) -> list[Site]:
        """Return the site of each orbital of a cell of the `half_space`."""
        box, face = Polytope.box(self.needs), ("first", "last").index(side)
        cells = box.normals[face, 0] * (depth + box.outermost(face)) - self.firsts[:, 0]
        symmetry, along = self.model.template.symmetry, [0] * self.model.periodic
        return [
            translated(symmetry, [cell, *along], site)
            for cell, site in zip(cells.tolist(), self.bulk.sites, strict=True)
        ]

    def in_sample(self, amplitudes: np.ndarray, k: np.ndarray) -> np.ndarray:
        """Write `BoundaryState.amplitudes` in Kwant's order of a sample's orbitals."""
        outline = str(self.outline).split()[0]  # The model knows its kind of hexagon.
        sample = self.model.build(
            amplitudes.shape[:-1], outline=outline, termination=self.termination
        )
        system = System(sample, self.bulk.params)
        placement = Placement(self.model.template, self.bulk, system)
        cells = placement.across + self.firsts[placement.orbital]
        return placement.vector(amplitudes, k, cells)

    def search(
        self,
        k: np.ndarray,
        window: Gap,
        tolerance: float = CORNER_TOLERANCE,
        max_orbitals: float = CORNER_ORBITALS,
        report: Callable[[float], object] = lambda fraction: None,
    ) -> Findings:
        """Find all states at one momentum, as in `Model.boundary_states`."""
        polytope, unit = self.polytope(), self.unit
        hoppings = self.hoppings.transformed(self.bulk.codim, k)
        scaled = window[0] / unit, window[1] / unit
        if not self.is_uniform:
            scaled = math.inf, math.inf  # The bulk does not say what is in the gaps.
        found = bound_spectrum(
            hoppings, polytope, scaled, tolerance, max_orbitals, report
        )

        # In a sample of this size, no hopping reaches from a corner to the middle.
        shape = (4 * int(hoppings.reach.max()) + 7,) * self.bulk.codim
        exact = self._closed_forms(k, hoppings, polytope, shape)
        states = []
        for corner, (closed, numerical) in enumerate(
            zip(exact, found.states, strict=True)
        ):
            others = _less_closed_forms(numerical, closed, unit, shape)
            states += _made_orthogonal(closed, unit)
            place = self._place_of(polytope, corner)
            states += [self._state(place, k, x, x.residual) for x in others]
        slack = SAME_LEVEL * unit
        states = [
            s for s in states if window[0] - slack <= s.energy <= window[1] + slack
        ]
        listed = BoundaryStates(_by_energy(states, _ONE_ENERGY * unit))
        for state in listed:  # This is no field, since a file cannot hold a model.
            object.__setattr__(state, "_boundaries", self)
        gaps = [x for x in found.gaps if overlaps(x, scaled)]
        listed.gaps = unit * np.reshape(gaps, (-1, 2))
        listed.margin = unit * found.margin if self.bulk.codim > 1 else 0.0
        listed.params = recorded(self.bulk.params)

        faces = [
            x for gap in found.bulk_gaps for x in interval_without(gap, found.gaps)
        ]
        return Findings(
            listed,
            unit * found.bands,
            unit * np.reshape(faces, (-1, 2)),
            self._gapless(found.bulk_gaps, gaps),
            self._doubts(listed, found, tolerance),
        )

    def crossings(
        self, energy: float, report: Callable[[int], object]
    ) -> dict[tuple[str, ...], Crossings]:
        """Return by boundary where the levels of a wire may have an energy."""
        polytope, limits = self.polytope(), (CORNER_TOLERANCE, CORNER_ORBITALS)
        found = channel_momenta(
            self.hoppings, polytope, energy / self.unit, *limits, report
        )
        places = (self._place_of(polytope, corner) for corner in range(len(found)))
        return dict(zip(map(_name_of_corner, places), found, strict=True))

    def polytope(self) -> Polytope:
        """Return the faces and corners of the samples, if they can be searched."""
        codim, outline = self.bulk.codim, self.outline
        if codim > 3:
            raise ValueError(
                f"The search handles up to three open directions, and the model has "
                f"{codim}. model.solve gives its states of product form."
            )
        if not callable(outline) and (outline == "box" or codim == 1):
            return Polytope.box(self.needs)
        if callable(outline) or codim != 2:
            raise ValueError(
                "The search needs a box, or with two open directions a diamond, a "
                "simplex or a hexagon. Pass outline='box', or find the states of one "
                "sample with kb.spectrum(model.build(shape), locate=True)."
            )
        return Polytope.polygon(lambda shape: motif_mask(shape, outline), self.needs)

    def _place_of(self, polytope: Polytope, corner: int) -> Place:
        inward = polytope.normals[polytope.corners[corner]].sum(axis=0)
        outline = "box" if polytope.is_box else str(self.outline)
        return Place(outline, inward, self.needs)

    def _closed_forms(
        self,
        k: np.ndarray,
        hoppings: FourierSeries,
        polytope: Polytope,
        shape: tuple[int, ...],
    ) -> list[list[BoundaryState]]:
        """Return for each corner the states in closed form that live on it.

        Each is checked on a sample, since `solve` knows nothing of the termination.
        """
        states: list[list[BoundaryState]] = [[] for _ in polytope.corners]
        places = [self._place_of(polytope, i) for i in range(len(polytope.corners))]
        if polytope.is_box or self.termination == "A":
            candidates = list(self._along_periods(k, places, shape))
        else:
            candidates = list(self._along_sides(k, places, polytope))
        if candidates:
            flake = Flake(hoppings, polytope, shape)
        for corner, place, solution in candidates:
            amplitudes, energy = on_grid(solution, place, shape), solution.energy.real
            residual = flake.residual(amplitudes, energy / self.unit, corner)
            if residual < _SOLVES_BOUNDARY:
                states[corner].append(self._state(place, k, solution, residual))
        return states

    def _along_periods(
        self, k: np.ndarray, places: list[Place], shape: tuple[int, ...]
    ) -> Iterator[tuple[int, Place, Solution]]:
        """Yield the states of `Model.solve`, each with its corner."""
        names = list(map(_name_of_corner, places))
        for solution in _solutions(self.bulk, k, str(self.outline)):
            if set(solution.boundary) == {"extended"}:  # It is a state of the bulk.
                continue
            if places[0].outline == "box":
                name = tuple(x.replace("extended", "first") for x in solution.boundary)
                yield names.index(name), places[names.index(name)], solution
                continue
            # Powers of r hold on any outline, and the state lives where they are
            # largest. If two corners tie, it is spread along the side between them.
            mask = motif_mask(shape, places[0].outline)
            envelope = np.abs(solution.amplitudes(shape))
            sizes = np.array([envelope[*vertex_of(mask, x.inward)] for x in places])
            corner, *tied = np.flatnonzero(sizes >= (1 - SATISFIED) * sizes.max())
            if not tied:
                yield int(corner), places[corner], solution

    def _along_sides(
        self, k: np.ndarray, places: list[Place], polytope: Polytope
    ) -> Iterator[tuple[int, Place, Solution]]:
        """Yield the product states on the corners of a polygon of whole cells.

        Such a corner is the first one of a box, if cells are counted along its sides.
        """
        bulk, h = self.bulk, self.bulk.hamiltonian
        for corner, faces in enumerate(polytope.corners):
            basis = np.eye(len(bulk.periods), dtype=int)
            basis[:2, :2] = polytope.normals[faces]
            if round(abs(np.linalg.det(basis))) > 1:  # A diamond's sides skip cells.
                continue
            turned = bulk._replace(
                hamiltonian=replace(h, shifts=h.shifts @ basis.T),
                periods=np.linalg.solve(basis.T, bulk.periods),
                size_A=0,
            )
            place = places[corner]._replace(basis=basis[:2, :2])
            for solution in _solutions(turned, k, "box"):
                if solution.boundary == ("first", "first"):
                    yield corner, place, solution

    def _state(
        self, place: Place, k: np.ndarray, source: Solution | Numerical, residual: float
    ) -> BoundaryState:
        """Describe a state for the user, and in the user's unit of energy."""
        boundary, solution, numerical = _name_of_corner(place), None, None
        if isinstance(source, Solution):
            solution, energy, error = source, source.energy.real, residual * self.unit
            lengths, depths = source.localization_length, source.penetration_depth
            # On a box and at the tips of a diamond, "extended" tells more than a name.
            if "extended" in source.boundary and place.outline in ("box", "diamond"):
                boundary = source.boundary
        else:
            numerical, lengths = source, source.decay_lengths()
            energy, error = source.energy * self.unit, source.error * self.unit
            depths = tuple((self.bulk.spacings * lengths).tolist())
        return BoundaryState(
            float(energy),
            boundary,
            lengths,
            depths,
            residual * self.unit,
            max(error, CANCELLED * self.unit),
            solution,
            numerical,
            place,
            k,
            params=recorded(self.bulk.params),
        )

    def _gapless(self, bulk_gaps: list[Gap], gaps: list[Gap]) -> list[str]:
        """Say which gaps of the bulk are filled by the states of larger boundaries."""
        filled = [
            (low, high)
            for low, high in bulk_gaps
            if not any(low <= start and stop <= high for start, stop in gaps)
        ]
        if not filled:
            return []
        larger = "faces or hinges" if self.bulk.codim == 3 else "faces"
        if self.bulk.codim == 2 and not self.model.periodic:
            larger = "edges"
        smaller = "hinge" if self.model.periodic else "corner"
        where = format_intervals(self.unit * np.array(filled))
        return [
            f"The {larger} are gapless: at the energies asked for, their states fill "
            f"the bulk gap {where}, to 1e-4 of its width. So no state there is bound "
            f"to a {smaller}, except perhaps one in closed form. A model with a "
            "smaller codim finds them."
        ]

    def _doubts(
        self, states: list[BoundaryState], found: BoundSpectrum, tolerance: float
    ) -> list[str]:
        """Say where the search has fallen short."""
        if not self.is_uniform:
            return [
                "Only states in closed form are listed, because the samples of this "
                "model have terms that its bulk lacks. kb.spectrum(model.build(shape), "
                "locate=True) finds the others."
            ]

        def named(gaps: Sequence[Gap]) -> str:
            return format_intervals(self.unit * np.array(gaps))

        doubts = []
        if found.incomplete:
            gaps, shapes = zip(*found.incomplete, strict=True)
            largest = " x ".join(map(str, max(shapes, key=math.prod)))
            doubts.append(
                f"More states may lie in {named(gaps)}: samples of up to {largest} "
                "cells were too small to tell."
            )
        if rough := [s.error for s in states if s.error > tolerance * self.unit]:
            doubts.append(
                f"{len(rough)} energies have not converged to {tolerance:g} of the "
                f"hoppings. Their errors are at most {max(rough):.1e}."
            )
        if doubts:
            doubts.append("Pass a larger max_orbitals, or a narrower window.")
        if found.too_narrow:
            doubts.append(
                f"More states may lie in {named(found.too_narrow)}: such a gap is too "
                "narrow against the hoppings, and was not searched. For a continuum "
                "model, use a coarser grid."
            )
        if found.unproved:
            doubts.append(
                f"It would take too many momenta to prove that no band of a larger "
                f"boundary enters {named(found.unproved)}. None was seen there, but a "
                "state that is listed in such a gap may lie in a band."
            )
        return [" ".join(doubts)] if doubts else []


def _solutions(bulk: Bulk, k: np.ndarray, outline: str) -> list[Solution]:
    """Return the states of product form, of which there may be none."""
    try:
        return solve(bulk, k, outline)
    except NotSolvableError:
        return []


def _name_of_corner(place: Place) -> tuple[str, ...]:
    """Name a corner by where it lies in the grid of a sample of 3 x 3 x ... cells."""
    mask = motif_mask((3,) * len(place.inward), place.outline)
    words = "first", "middle", "last"
    return tuple(words[i] for i in vertex_of(mask, place.inward))


def _less_closed_forms(
    numerical: list[Numerical],
    closed: list[BoundaryState],
    unit: float,
    shape: tuple[int, ...],
) -> list[Numerical]:
    """Return the states of one corner that are orthogonal to its closed forms.

    A degenerate level may have a closed form for only some of its states, as on the
    edge of bilayer graphene.
    """
    remaining = list(numerical)
    while closed:
        energy = closed[0].energy / unit
        same = [s for s in closed if abs(s.energy / unit - energy) <= SAME_LEVEL]
        closed = [s for s in closed if s not in same]
        inside = [abs(x.energy - energy) <= 2 * x.error + SAME_LEVEL for x in remaining]
        level = list(itertools.compress(remaining, inside))
        remaining = [x for x, skip in zip(remaining, inside, strict=True) if not skip]
        if len(level) <= len(same):
            continue
        # The cells near the corner fix how the closed forms combine the level's states.
        place = same[0]._place
        basis = np.transpose([on_grid(x, place, shape).ravel() for x in level])
        forms = np.transpose([state.amplitudes(shape).ravel() for state in same])
        weights = np.linalg.lstsq(basis, forms, rcond=None)[0]
        worst = max(level, key=lambda x: x.error)
        for mixture in np.linalg.svd(weights)[0][:, len(same) :].T:
            vector = np.tensordot(mixture, [x.vector for x in level], 1)
            mean = float(np.abs(mixture) ** 2 @ [x.energy for x in level])
            remaining.append(worst._replace(energy=mean, vector=vector))
    return remaining


def _made_orthogonal(closed: list[BoundaryState], unit: float) -> list[BoundaryState]:
    """Tell each closed form of a corner which others of its level to keep clear of.

    Two product states of one energy need not be orthogonal. Those that decay faster
    come first, so that taking them out does not change the tail of the next one.
    """
    order = sorted(closed, key=lambda state: round(max(state.localization_length), 9))
    result = []
    for state in closed:
        earlier = order[: order.index(state)]
        same = (x for x in earlier if abs(x.energy - state.energy) <= SAME_LEVEL * unit)
        result.append(
            replace(
                state, _before=tuple((x.solution, x._place) for x in same if x.solution)
            )
        )
    return result


def _by_energy(states: list[BoundaryState], slack: float) -> list[BoundaryState]:
    """Sort states. Those of one level get one energy, and go by their boundary."""
    states, result = sorted(states, key=lambda state: state.energy), []
    for indices in clusters(np.array([state.energy for state in states]), slack):
        level = sorted((states[i] for i in indices), key=lambda state: state.boundary)
        exact = [state for state in level if state.solution is not None] or level
        result += [replace(state, energy=exact[0].energy) for state in level]
    return result
