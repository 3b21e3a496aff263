"""All states that are bound to the corners of a lattice, in any dimension.

A state is bound if its energy lies in a gap of the continuum. With one open direction,
that is the bulk (`BulkBands`). The two ends are then the corners, and their states are
counted (`bound_energies`). With more, it includes the larger boundaries (`Continuum`),
and the states come from growing samples (`CornerSearch`).

All energies are in units of the hoppings.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._tolerances import CLOSED_GAP, EPSILON
from .._series import FourierSeries
from .._threads import blas_threads
from ._bound_states import EdgeState, bound_energies, edge_states
from ._bulk_bands import BulkBands, Gap, edge_margin, overlaps
from ._continuum import ROUGH, Continuum, without_hinges
from ._corners import CornerSearch, CornerState, Opening
from ._polytopes import Polytope

# A sample needs about 1 / gap cells along each side, so no narrower gap is searched.
_NARROWEST_GAP = 5e-4
# With up to this many orbitals, a window would save no time on the band edges.
_FEW_ORBITALS = 32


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
    too_narrow, unproved
        The gaps in the window that were not searched, and that a band may yet cross.
    margin
        A state that is nearer than this to the continuum may have been missed.
    """

    states: list[list[EdgeState | CornerState]]
    bands: np.ndarray
    bulk_gaps: list[Gap]
    gaps: list[Gap]
    incomplete: list[tuple[Gap, tuple[int, ...]]]
    too_narrow: list[Gap]
    unproved: list[Gap]
    margin: float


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
    The window only selects: each gap that it overlaps is treated as a whole.
    """
    with blas_threads(hoppings.size * int(hoppings.reach.max())):
        if hoppings.dim == 1:
            return _on_ends(hoppings, polytope, window, report)
        continuum = Continuum(hoppings, polytope)
        bulk_gaps, openings = continuum.gaps(window)
    search = CornerSearch(hoppings, polytope, continuum.speeds, max_orbitals)

    def is_searched(opening: Opening) -> bool:
        return overlaps(opening.gap, window) and np.ptp(opening.gap) > _NARROWEST_GAP

    if hoppings.dim == 3:
        parts = (without_hinges(search, x) if is_searched(x) else [x] for x in openings)
        openings = list(itertools.chain(*parts))
    wide = list(filter(is_searched, openings))
    states: list[list[EdgeState | CornerState]] = [[] for _ in polytope.corners]
    incomplete, margin = [], 0.0
    for i, opening in enumerate(wide):

        def report_gap(fraction: float, done: int = i) -> None:
            report((done + fraction) / len(wide))

        found = search.converge(opening, window, tolerance, report_gap)
        for corner, new in zip(states, found.states, strict=True):
            corner += new
        margin = max(margin, search.margin(opening, found.shape))
        if not found.is_complete:
            incomplete.append((opening.gap, found.shape))
    return BoundSpectrum(
        states,
        continuum.ranges,
        bulk_gaps,
        [each.gap for each in openings],
        incomplete,
        [x.gap for x in openings if x not in wide and overlaps(x.gap, window)],
        [each.gap for each in wide if each.doubt > ROUGH * np.ptp(each.gap)],
        margin,
    )


def _on_ends(
    hoppings: FourierSeries,
    polytope: Polytope,
    window: Gap,
    report: Callable[[float], object],
) -> BoundSpectrum:
    """Count the states on each end of a chain."""
    bands = BulkBands(hoppings)
    margin = edge_margin(bands.ranges)
    refined = (-math.inf, math.inf) if hoppings.size <= _FEW_ORBITALS else window
    # Where bands touch, rounding leaves a gap of a few times the accuracy.
    gaps = [gap for gap in bands.gaps(refined, margin / 10) if np.ptp(gap) > margin]
    gaps = [gap for gap in gaps if overlaps(gap, window)]
    narrow = [gap for gap in gaps if np.ptp(gap) <= max(CLOSED_GAP, 4 * margin)]
    wide = np.reshape([gap for gap in gaps if gap not in narrow], (-1, 2))
    # A little more than the window, so that rounding decides nothing at its ends.
    intervals = np.clip(
        wide + np.r_[margin, -margin], window[0] - 1e-6, window[1] + 1e-6
    )
    intervals = intervals[intervals[:, 0] < intervals[:, 1]]
    states: list[list[EdgeState | CornerState]] = [[], []]
    for end in 0, 1:
        half = polytope.half_space(hoppings, end, np.zeros((1, 0)))
        for batch in half.batches(len(intervals)):
            part = intervals[batch]
            energies = bound_energies(half, np.zeros(len(part), int), part, EPSILON)
            states[end] += edge_states(half, np.concatenate(energies))
            report((end + (batch.start + len(part)) / len(intervals)) / 2)
    return BoundSpectrum(states, bands.ranges, gaps, gaps, [], narrow, [], margin)
