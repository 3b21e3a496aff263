"""All states that are bound to the corners of a lattice, in any dimension.

A state is bound if its energy lies in a gap of the continuum. The continuum of a
corner is made of all that extends further: the bulk bands, the states of the faces,
and in three dimensions those of the hinges. So the search starts with the gaps of the
bulk, and each kind of boundary in turn takes its branches out of them.

With one open direction, the two ends are the corners, and their states are counted
(`bound_energies`). With more, they come from growing samples (`CornerSearch`).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._tolerances import CLOSED_GAP, EPSILON
from .._pencils import singular_phases
from .._series import FourierSeries
from .._threads import blas_threads
from ._bound_states import EdgeState, NotInGap, bound_energies, edge_states
from ._continuum import BulkBands, Gap, Opening, between_branches
from ._corners import CornerSearch, CornerState
from ._half_space import HalfSpace
from ._polytopes import Polytope

# All are in units of the hoppings. A state this close to a band edge counts as a part
# of the band. It would decay over about 1 / sqrt(margin) cells.
_MARGIN = 1e-10
# The accuracy of the continuum of a corner. A sample would need about 1 / gap cells
# along each side to resolve a gap, so one that is a few times this is closed.
_CONTINUUM_ACCURACY = 1e-4
_NARROWEST_GAP = 5e-4
# The matrices of all gaps that are searched together have about this many elements.
_BATCH = 2**16
# How often a band edge that the grid has missed is corrected.
_ATTEMPTS = 8


class BoundSpectrum(NamedTuple):
    """The bound states of a lattice, and the continuum around them.

    Attributes
    ----------
    states
        A list of states for each corner of the polytope.
    bands
        The lowest and the highest energy of each bulk band.
    bulk_gaps, gaps
        The gaps of the bulk that overlap the window, and what the faces leave of them.
    incomplete
        The gaps that may hold more states, each with the largest sample that was tried.
    """

    states: list[list[EdgeState | CornerState]]
    bands: np.ndarray
    bulk_gaps: list[Gap]
    gaps: list[Gap]
    incomplete: list[tuple[Gap, tuple[int, ...]]]


class _MissedEdge(Exception):
    """A bulk band reaches into a supposed gap, at the momenta in the argument."""


def bound_spectrum(
    hoppings: FourierSeries,
    polytope: Polytope,
    window: Gap,
    tolerance: float,
    max_orbitals: float,
    report: Callable[[float], object],
) -> BoundSpectrum:
    """Find the bound states in a window of energy, for hoppings of order 1.

    ``tolerance`` and ``max_orbitals`` end the growth of samples, and ``report`` is told
    what fraction of the work is done. States just outside the window may be included.
    """
    dimension, hints = len(hoppings.reach), np.zeros((0, len(hoppings.reach)))
    with blas_threads(len(polytope.needs) * int(hoppings.reach.max())):
        bands = BulkBands(hoppings)
        # Large on-site energies limit how well a band edge is known.
        margin = max(_MARGIN, 50 * EPSILON * np.abs(bands.ranges).max())
        narrowest = max(CLOSED_GAP, 4 * margin)
        if dimension > 1:
            margin, narrowest = max(margin, _CONTINUUM_ACCURACY / 10), _NARROWEST_GAP
        for _ in range(_ATTEMPTS):
            bulk_gaps = bands.gaps(window, margin / 10, hints)
            bulk_gaps = [
                (low, high) for low, high in bulk_gaps if high - low > narrowest
            ]
            gaps = [(low + margin, high - margin) for low, high in bulk_gaps]
            try:
                if dimension == 1:
                    states = _end_states(hoppings, polytope, gaps, window, report)
                    return BoundSpectrum(states, bands.ranges, bulk_gaps, bulk_gaps, [])
                openings = [Opening(gap, gap) for gap in gaps]
                for face in range(len(polytope.normals)):
                    openings = _without_face(hoppings, polytope, face, openings, window)
                break
            except _MissedEdge as error:
                hints = np.vstack([hints, *error.args])
        else:
            raise RuntimeError(
                "The edges of the bulk bands could not be located. Choose a window of "
                "energy that lies well inside a gap."
            )

    search = CornerSearch(hoppings, polytope, bands.speeds, max_orbitals)
    if dimension == 3:
        for axis in range(3):
            openings = _without_hinges(search, axis, openings, window)
    states, incomplete = [[] for _ in polytope.corners], []
    for i, opening in enumerate(openings):

        def report_gap(fraction: float, done: int = i) -> None:
            report((done + fraction) / len(openings))

        found = search.converge(opening, window, tolerance, report_gap)
        for corner, new in zip(states, found.states, strict=True):
            corner += new
        if not found.is_complete:
            incomplete.append((opening.gap, found.shape))
    free = [opening.gap for opening in openings]
    return BoundSpectrum(states, bands.ranges, gaps, free, incomplete)


def _end_states(
    hoppings: FourierSeries,
    polytope: Polytope,
    gaps: list[Gap],
    window: Gap,
    report: Callable[[float], object],
) -> list[list[EdgeState | CornerState]]:
    """Return the states on each end of a chain."""
    # A little more than the window, so that rounding decides nothing at its ends.
    intervals = np.clip(np.reshape(gaps, (-1, 2)), window[0] - 1e-6, window[1] + 1e-6)
    intervals = intervals[intervals[:, 0] < intervals[:, 1]]
    states: list[list[EdgeState | CornerState]] = [[], []]
    for end in 0, 1:
        face = _Face(hoppings, polytope, end, np.zeros((1, 0)))
        for start in range(0, len(intervals), face.batch):
            part = intervals[start : start + face.batch]
            energies = face.energies(np.zeros(len(part), int), part, EPSILON)
            states[end] += edge_states(face.half, np.concatenate(energies))
            report((end + (start + len(part)) / len(intervals)) / 2)
    return states


class _Face:
    """The half-infinite lattice below one face, at some momenta along that face."""

    def __init__(
        self,
        hoppings: FourierSeries,
        polytope: Polytope,
        face: int,
        momenta: np.ndarray,
    ) -> None:
        self.basis, self.momenta = polytope.face_basis(face), momenta
        chains = hoppings.composed(self.basis.T).transformed(1, momenta)
        self.half = HalfSpace(chains, polytope.outermost(face))
        self.chains = chains
        #: How many gaps can be searched together in a moderate memory.
        self.batch = max(1, _BATCH // self.half.h[0].size)

    def energies(
        self, which: np.ndarray, gaps: np.ndarray, tolerance: float
    ) -> list[np.ndarray]:
        """Return `bound_energies`, or tell where a bulk band is in the way."""
        try:
            return bound_energies(self.half, which, gaps, tolerance)
        except NotInGap as error:
            raise _MissedEdge(self._near_extrema(error.which, error.energy)) from None

    def _near_extrema(self, which: int, energy: float) -> np.ndarray:
        """Return the bulk momenta halfway between those at which bands cross an energy.

        A band has an extremum between two crossings, however narrow that is.
        """
        shifts, blocks = self.chains.shifts, self.chains.matrices
        reach = max(1, int(self.chains.reach[0]))
        terms = np.zeros((2 * reach + 1, *blocks.shape[2:]), complex)
        terms[shifts[:, 0] + reach] = blocks[which]
        terms[reach] -= energy * np.eye(blocks.shape[2])
        crossings = np.sort(singular_phases(terms, 1e-5))
        halfway = crossings + np.diff(crossings, append=crossings[:1] + 2 * np.pi) / 2
        along = np.tile(self.momenta[which], (len(halfway), 1))
        return np.c_[halfway, along] @ self.basis


def _without_face(
    hoppings: FourierSeries,
    polytope: Polytope,
    face: int,
    openings: list[Opening],
    window: Gap,
) -> list[Opening]:
    """Return what the states of one face leave of some openings."""

    def levels(opening: Opening, momenta: np.ndarray) -> list[np.ndarray]:
        intervals = np.tile(opening.gap, (len(momenta), 1))
        below = _Face(hoppings, polytope, face, momenta)
        tolerance = _CONTINUUM_ACCURACY / 100
        return below.energies(np.arange(len(momenta)), intervals, tolerance)

    reach = hoppings.composed(polytope.face_basis(face).T).reach[1:]
    return _narrowed(levels, reach, openings, window)


def _without_hinges(
    box: CornerSearch, axis: int, openings: list[Opening], window: Gap
) -> list[Opening]:
    """Return what the states of the four hinges along an axis leave of them."""
    across = [other for other in range(3) if other != axis]
    turned = box.hoppings.composed(np.eye(3, dtype=int)[[*across, axis]].T)
    section = Polytope.box(box.polytope.needs[:, :, across])

    def levels(opening: Opening, momenta: np.ndarray) -> list[np.ndarray]:
        wires = (turned.transformed(2, k) for k in momenta)
        limits = box.speeds[across], box.max_orbitals
        return [
            CornerSearch(wire, section, *limits).energies(opening) for wire in wires
        ]

    return _narrowed(levels, box.hoppings.reach[[axis]], openings, window)


def _narrowed(
    levels: Callable[[Opening, np.ndarray], list[np.ndarray]],
    reach: np.ndarray,
    openings: list[Opening],
    window: Gap,
) -> list[Opening]:
    """Take branches out of each opening, and keep the parts that overlap the window."""
    parts = []
    for opening in openings:
        for part in between_branches(levels, reach, opening, _CONTINUUM_ACCURACY):
            low, high = part.gap
            if high - low > _NARROWEST_GAP and low < window[1] and high > window[0]:
                parts.append(part)
    return parts
