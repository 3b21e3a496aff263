"""The ranges of energy in which a wire has hinge modes and no others.

There are two ways to tell a hinge mode. If the wire has exact bands on its A sites,
these are the hinge modes. A window is then where their range overlaps a gap of all
other bands, and its ends are extrema of bands.

On any other wire, a hinge mode is a state that decays along every open direction, as
``locate=True`` finds. A band may be one at some momenta and not at others, so the
windows come from following all bands with that mark.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from .._checks import as_count, check_limit, suggests_keywords
from .._numerics import (
    BandExtrema,
    Marked,
    marked_windows,
    momentum_grid,
    typical_hopping,
)
from .._progress import fraction_bar
from .._types import KwantSystem, Params, Sites
from ..exact import A_sites, Finder
from ..geometry import Sample, Section
from ..spectra import MAX_ORBITALS, Solver
from ..sweeps import check_options
from ..systems import Hamiltonian, System
from ._leads import BuilderLead
from ._scatterer import Scatterer, refuse_loss
from ._section import A_sites_of_lead

_WINDOW_POINTS, _MAX_GRID = 48, 100_000
# A wire of fewer orbitals is done before a progress bar would appear.
_QUICK_WIRE = 50

# Relative to the hopping, how well the edge of a band is found.
_ACCURACY = 1e-9
# Relative to the hopping, the narrowest window of exact bands that is told from a
# crossing of two other bands, which a search by values alone resolves no better.
_NARROWEST = 1e-5
# The largest share of a window that a gap from the finite size may take.
_TINY_GAP = 0.05


@suggests_keywords
def hinge_windows(
    syst: KwantSystem,
    *,
    params: Params | None = None,
    lead: int = 0,
    A: Sites | None = None,
    points: int = _WINDOW_POINTS,
    check_hermiticity: bool = True,
    progress: bool | None = None,
) -> np.ndarray:
    """Find the ranges of energy in which a wire has hinge modes and no others.

    Parameters
    ----------
    syst
        A wire with one periodic direction, or a device.
    params, A, progress
        As in `channels`.
    lead
        The lead to look at, if ``syst`` is a device.
    points
        The number of momenta on which the bands are sampled, before their extrema
        are refined. Raise it for bands with narrow features.
    check_hermiticity
        A wire with loss or gain is refused either way. Of a device, only the lead
        counts.

    Returns
    -------
    windows : numpy.ndarray
        A row ``(low, high)`` for each window, in ascending order. Within one there
        is at least one hinge mode and no other.

    Notes
    -----
    Where there are exact bands on A sites, they are the hinge modes. On any other
    wire, these are the modes that ``locate=True`` puts on a hinge, or on an edge of a
    ribbon. A window then includes the gap that tunnelling between hinges opens, if that
    is below 5% of its width. Where a mode gradually joins the bulk, the end of the
    window depends on the size of the wire.

    Examples
    --------
    >>> model = kb.models.qwz()
    >>> kb.transport.hinge_windows(model.build(8), params=model.params).round(1)
    array([[-0.8,  0.8]])
    """
    points = as_count("points", points)
    remedy = "Extrema are refined, so a few hundred points resolve narrow features."
    check_limit("points", points, _MAX_GRID, "momenta", remedy, seconds_each=5e-3)
    check_options({"progress": progress})
    if getattr(syst, "leads", None):
        scatterer = Scatterer(syst, params, check_hermiticity)
        wire = scatterer.lead_with_sites(scatterer.lead_number("lead", lead)).system
    else:
        wire = System(syst, params, check_hermiticity=False)
        reason = (
            "Windows need a Hermitian wire, whose bands are real. Leave the loss out."
        )
        refuse_loss(wire, wire.hamiltonian(), reason)
        wire.check_hermiticity = True  # Otherwise all energies are complex numbers.
    if wire.periodic != 1:
        raise ValueError(
            "Expected a wire with one periodic direction or a device with leads, but "
            f"this system has no leads and {wire.periodic} periodic direction(s)."
        )
    return _windows(wire, A, max(points, 4), progress, only_exact=False)


def lead_windows(
    scatterer: Scatterer, number: int, A: Sites | None, progress: bool | None
) -> np.ndarray:
    """Return the windows of a lead. If it has A sites, only exact bands count."""
    lead = scatterer.leads[number]
    if isinstance(lead, BuilderLead):
        is_A = A_sites_of_lead(lead.system, scatterer.region, A)
        if is_A is None or is_A.any():
            return _windows(lead.system, A, _WINDOW_POINTS, progress, only_exact=True)
    return np.zeros((0, 2))


def _windows(
    wire: System, A: Sites | None, points: int, progress: bool | None, only_exact: bool
) -> np.ndarray:
    """Choose the way to tell hinge modes. ``only_exact`` is for a wire with A sites."""
    # The grid avoids the symmetric momenta, where extra exact states appear.
    h, grid = wire.hamiltonian(), momentum_grid(points)
    in_cell = ~h.shifts.any(axis=1)
    unit = typical_hopping(*(h.matrix(abs(h.data) * x) for x in (in_cell, ~in_cell)))
    with _counting(points, progress, wire.size < _QUICK_WIRE) as count:
        if A_sites(wire, A) is not None:
            finder = Finder(wire, A)
            # A sites that the user has named and that have no state are an error.
            if finder.states(h, grid[:1], required=A is not None and not only_exact):
                return _exact_windows(wire, finder, h, grid, unit, count)
            if only_exact:
                return np.zeros((0, 2))
        return _located_windows(wire, h, grid, unit, count)


@contextmanager
def _counting(
    points: int, progress: bool | None, is_short: bool
) -> Iterator[Callable[[], object]]:
    """Yield the way to count a solved momentum on a progress bar.

    The number that refinement adds is not known before. So the grid is half of the
    bar, and each further ``points`` take half of what is left.
    """
    solved = itertools.count(1)

    def fraction() -> float:
        rounds = next(solved) / points
        return rounds / 2 if rounds < 1 else 1 - 0.5**rounds

    with fraction_bar(progress, is_short) as report:
        yield lambda: report(fraction())


def _exact_windows(
    wire: System,
    finder: Finder,
    h: Hamiltonian,
    grid: np.ndarray,
    unit: float,
    count: Callable[[], object],
) -> np.ndarray:
    """Return the ranges that exact bands reach, and no other band does."""
    solver = Solver(wire, None, None, False, MAX_ORBITALS)
    bands = len(finder.states(h, grid[:1]))

    @functools.cache
    def exact(k: float) -> tuple[np.ndarray, np.ndarray]:
        """Return a momentum at or just beside ``k``, and its exact energies."""
        # At a special momentum a hopping cancels, and the number of states changes.
        for beside in (0, 1e-9, -1e-7, 1e-5, -1e-3):
            states = finder.states(h, momentum := np.array([k + beside]))
            if len(states) == bands:
                return momentum, np.array([state.energy for state in states])
        raise ValueError(
            f"The wire has {bands} exact state(s) at k = {grid[0]:.4g} but "
            f"{len(states)} at k = {k:.4g}, so they do not form bands."
        )

    @functools.cache
    def others(k: float) -> np.ndarray:
        """Return the other levels, between two infinite ones that close their gaps."""
        momentum, energies = exact(k)
        levels = solver(h, momentum).energies
        for energy in energies:
            levels = np.delete(levels, np.abs(levels - energy).argmin())
        count()
        return np.r_[-np.inf, levels, np.inf]

    narrowest, accuracy = _NARROWEST * unit, _ACCURACY * unit / 10
    theirs = BandExtrema(others, grid, resolution=1e-7)
    ours = BandExtrema(lambda k: exact(k)[1], grid, resolution=1e-7)
    covered: list[list[float]] = []
    for n in range(bands):
        low, high = ours.edge(n, -1, accuracy), ours.edge(n, 1, accuracy)
        if covered and low < covered[-1][1] + narrowest:
            covered[-1][1] = high
        else:
            covered.append([low, high])

    # Refining can only shrink a gap, so only those that the grid shows are looked at.
    tops, bottoms, windows = theirs.table.max(axis=0), theirs.table.min(axis=0), []
    for start, stop in covered:
        widths = np.minimum(bottoms[1:], stop) - np.maximum(tops[:-1], start)
        for n in np.flatnonzero(widths > narrowest).tolist():
            ceiling = min(bottoms[n + 1], stop) - narrowest
            low = max(start, theirs.edge(n, 1, accuracy, enough=ceiling))
            if low >= ceiling:
                continue
            high = min(stop, theirs.edge(n + 1, -1, accuracy, enough=low + narrowest))
            if high - low > narrowest:
                windows.append((low, high))
    return np.reshape(windows, (-1, 2))


def _located_windows(
    wire: System,
    h: Hamiltonian,
    grid: np.ndarray,
    unit: float,
    count: Callable[[], object],
) -> np.ndarray:
    """Return the ranges in which each mode decays along every open direction."""
    solver, slope = Solver(wire, None, None, True, MAX_ORBITALS), h.derivative(0)
    assert solver.locator
    boundaries = solver.locator.names[1:]
    if not len(boundaries):  # The wire is too thin to have an inside.
        return np.zeros((0, 2))

    def states(k: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the energies, the vectors, and which of them are on a hinge."""
        energies, vectors, location, _ = solver(h, np.array([k]), vectors=True)
        assert vectors is not None
        count()
        return energies, vectors, location == boundaries[-1]

    def levels(k: float) -> Marked:
        energies, vectors, on_hinge = states(k)
        images = slope.at(np.array([k])) @ vectors  # Hellmann-Feynman velocities.
        return Marked(energies, (vectors.conj() * images).sum(axis=0).real, on_hinge)

    accuracy = _ACCURACY * unit
    windows, seen = marked_windows(levels, grid, accuracy)
    table = np.array([each.energies for each in seen.values()])

    def is_from_tunnelling(low: float, high: float) -> bool:
        """Whether a gap is empty, and lies between mixtures of two hinge modes."""
        if high - low < 10 * accuracy:
            return True
        below = np.count_nonzero(table < (low + high) / 2, axis=1)
        if np.ptp(below):  # A band crosses it.
            return False
        n = below[0]
        energies, vectors, _ = states(list(seen)[table[:, n - 1].argmax()])
        above = vectors[:, n:][:, energies[n:] < high + 3 * (high - low)]
        # The even and the odd mixture differ only in the sign on one of the hinges. So
        # the part of the lower one on a hinge overlaps with the upper one.
        shares = Section(Sample(wire.layout, wire.symmetry)).shares
        parts = np.repeat(shares, wire.norbs, axis=0) * vectors[:, n - 1, None]
        return bool(np.linalg.norm(above.conj().T @ parts) ** 2 > 0.1)

    joined = windows[:1].tolist()
    for low, high in windows[1:].tolist():
        start, stop = joined[-1]
        if low - stop < _TINY_GAP * (high - start) and is_from_tunnelling(stop, low):
            joined[-1][1] = high
        else:
            joined.append([low, high])
    wide = [(low, high) for low, high in joined if high - low > 100 * accuracy]
    return np.reshape(wide, (-1, 2))
