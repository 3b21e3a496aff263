"""The energies at which a wire has hinge modes and no others."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
from scipy import optimize

from .._checks import as_count, check_limit, suggests_keywords
from .._numerics import typical_hopping
from .._types import KwantSystem, Params, Sites
from ..exact import A_sites, Finder
from ..spectra import MAX_ORBITALS, Solver
from ..systems import Hamiltonian, System
from ._basis import readable
from ._bound import bound_windows
from ._errors import refuse_loss
from ._leads import BuilderLead
from ._scatterer import Scatterer
from ._section import A_sites_of_lead

_POINTS, _MAX_POINTS = 48, 100_000
# Relative to the hopping, the narrowest window that is told from a band crossing.
_NARROWEST = 1e-5


@suggests_keywords
def hinge_windows(
    syst: KwantSystem,
    *,
    params: Params | None = None,
    lead: int = 0,
    A: Sites | None = None,
    points: int = _POINTS,
    check_hermiticity: bool = True,
) -> np.ndarray:
    """Find the ranges of energy in which a wire has hinge modes and no others.

    Parameters
    ----------
    syst
        A wire with one periodic direction, or a device.
    params, A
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
    windows
        A row ``(low, high)`` for each window, in ascending order. Within one there
        is at least one hinge mode and no other.

    Notes
    -----
    Where there are exact bands on A sites, they are the hinge modes. On any other
    wire, these are the modes that ``locate=True`` puts on a hinge, or on an edge of a
    ribbon. A window then includes the tiny gap that tunnelling between hinges opens.
    """
    points = as_count("points", points)
    remedy = "Extrema are refined, so a few hundred points resolve narrow features."
    check_limit("points", points, _MAX_POINTS, "momenta", remedy, seconds_each=5e-3)
    if getattr(syst, "leads", None):
        scatterer = Scatterer(syst, params, check_hermiticity)
        wire = readable(scatterer, scatterer.lead_number("lead", lead)).system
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
    return _windows(wire, A, max(points, 4))


def lead_windows(scatterer: Scatterer, number: int, A: Sites | None) -> np.ndarray:
    """Return the windows of a lead. If it has A sites, only exact bands count."""
    lead = scatterer.leads[number]
    if isinstance(lead, BuilderLead):
        is_A = A_sites_of_lead(lead.system, scatterer.region, A)
        if is_A is None or is_A.any():
            return _windows(lead.system, A, _POINTS, required=False)
    return np.zeros((0, 2))


def _windows(
    wire: System, A: Sites | None, points: int, required: bool = True
) -> np.ndarray:
    h = wire.hamiltonian()
    # The offset avoids the symmetric momenta, where extra exact states appear.
    grid = (np.arange(points) + 0.382) * 2 * np.pi / points
    within = ~h.shifts.any(axis=1)
    unit = typical_hopping(
        *(h.matrix(abs(h.data) * part) for part in (within, ~within))
    )
    if A_sites(wire, A) is not None:
        finder = Finder(wire, A)
        if finder.states(h, grid[:1], required=required and A is not None):
            return _exact_windows(wire, finder, h, grid, unit)
        if not required:
            return np.zeros((0, 2))
    return bound_windows(wire, h, grid, unit)


def _exact_windows(
    wire: System, finder: Finder, h: Hamiltonian, grid: np.ndarray, unit: float
) -> np.ndarray:
    solver = Solver(wire, None, None, False, MAX_ORBITALS)
    count = len(finder.states(h, grid[:1]))

    @functools.cache
    def exact(k: float) -> tuple[np.ndarray, np.ndarray]:
        """Return a momentum at or just beside ``k``, and its exact energies."""
        for beside in (0, 1e-9, -1e-7, 1e-5, -1e-3):
            states = finder.states(h, momentum := np.array([k + beside]))
            if len(states) == count:
                return momentum, np.array([state.energy for state in states])
        raise ValueError(
            f"The wire has {count} exact state(s) at k = {grid[0]:.4g} but "
            f"{len(states)} at k = {k:.4g}, so they do not form bands."
        )

    @functools.cache
    def others(k: float) -> np.ndarray:
        momentum, energies = exact(k)
        levels = solver(h, momentum).energies
        for energy in energies:
            levels = np.delete(levels, np.abs(levels - energy).argmin())
        return np.r_[-np.inf, levels, np.inf]

    narrowest = _NARROWEST * unit
    edge = functools.partial(_edge, grid=grid, accuracy=1e-5 * narrowest)
    covered: list[list[float]] = []
    for n in range(count):
        low, high = (edge(lambda k: exact(k)[1], n, sign) for sign in (-1, 1))
        if covered and low < covered[-1][1] + narrowest:
            covered[-1][1] = high
        else:
            covered.append([low, high])

    table = np.array([others(k) for k in grid])
    tops, bottoms, windows = table.max(axis=0), table.min(axis=0), []
    for start, stop in covered:
        widths = np.minimum(bottoms[1:], stop) - np.maximum(tops[:-1], start)
        for n in np.flatnonzero(widths > narrowest).tolist():
            ceiling = min(bottoms[n + 1], stop) - narrowest
            low = max(start, edge(others, n, 1, ceiling))
            if low < ceiling:
                high = min(stop, edge(others, n + 1, -1, low + narrowest))
                windows += [(low, high)] * bool(high - low > narrowest)
    return np.reshape(windows, (-1, 2))


def _edge(
    bands: Callable[[float], np.ndarray],
    n: int,
    sign: int,
    enough: float | None = None,
    *,
    grid: np.ndarray,
    accuracy: float,
) -> float:
    """Return the top (1) or bottom (-1) of a band, or stop once past ``enough``."""
    heights = sign * np.array([bands(k)[n] for k in grid])
    best, step = heights.max(), grid[1] - grid[0]
    if np.isinf(best):
        return float(sign * best)
    drops = heights - [np.roll(heights, 1), np.roll(heights, -1)]
    for i in np.argsort(-heights):
        if enough is not None and best > sign * enough:
            break
        # Even a cusp rises little more above the grid than it falls on one side.
        hope = heights[i] + 2 * drops[:, i].max() - best
        if drops[:, i].min() >= 0 and hope > accuracy:
            peak = optimize.minimize_scalar(
                lambda x, k=grid[i]: -sign * bands(k + x)[n],
                bounds=(-step, step),
                method="bounded",
                options={"xatol": 1e-7},
            )
            best = max(best, -peak.fun)
    return float(sign * best)
