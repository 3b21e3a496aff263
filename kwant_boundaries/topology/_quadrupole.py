"""Nested Wilson loops, and the quadrupole moment."""

from __future__ import annotations

import math
from typing import Any, Self

import numpy as np

from .._checks import as_real
from .._numerics import SIX_DIGITS, Bundle, OnTheEdge, WannierBands, torus_quadrupole
from .._types import Operator, Params
from ._bands import Bands, select_bands
from ._crystal import Periodic, invariant
from ._errors import ConvergenceError, SymmetryError, WannierGapError
from ._numbers import Components, within_a_cell
from ._wilson import WilsonLoop
from ._zone import Slice, Zone, read_zone

Window = tuple[float, float]

_UPPER, _WHOLE = (0.0, 0.5), (-0.5, 0.5)
# A torus is this many decay lengths wide, and holds at most so many particles.
_LENGTHS, _MAX_PARTICLES = 3, 5000


@invariant
def nested_wilson_loop(
    syst: Periodic,
    *,
    window: Window = _UPPER,
    k: Slice = None,
    params: Params | None = None,
    bands: Bands = None,
    sector: Operator | None = None,
    max_points: int | None = None,
) -> NestedWilsonLoop:
    """Return the polarizations of a sector of Wannier bands, in two dimensions.

    Parameters
    ----------
    syst, k, params, bands, sector, max_points
        As in `chern_number`.
    window
        The Wannier sector: the centres between these two, in cells. The other one is
        ``(-0.5, 0)``.

    Returns
    -------
    polarizations
        An array ``[p_1, p_2]`` in ``(-1/2, 1/2]``. ``p_1`` is the polarization along
        direction 1, in cells, of the states whose centres along 2 are in the window.

    Raises
    ------
    ClosedGapError
        If ``bands`` touch another band; or as a `WannierGapError`, if a Wannier band
        reaches an end of the window.
    ConvergenceError
        If ``max_points`` is too small to converge the result to 1e-7.

    Notes
    -----
    Orbitals count as at the origin of their cell. Mirrors along both directions make
    each entry 0 or 1/2, but none is assumed, and nothing is rounded.
    """
    zone = read_zone(syst, k, params, None)
    zone.require("A nested Wilson loop", 2)
    window = _as_window(window)
    with select_bands(zone, bands, max_points, sector).bundle() as bundle:
        wannier = _wannier_bands(zone, bundle, window)
        centers = _sector_polarizations(wannier, window)
        loops = _as_loops(zone, wannier)
    for axis in zone.running:
        zone.warn_of_cell("A nested Wilson loop", axis, "Pass the builder itself.")
    attributes = {"axes": tuple(zone.running), "loops": loops, "window": window}
    return NestedWilsonLoop(centers, attributes)


@invariant
def quadrupole_moment(
    syst: Periodic,
    *,
    k: Slice = None,
    params: Params | None = None,
    bands: Bands = None,
    sector: Operator | None = None,
    max_points: int | None = None,
) -> QuadrupoleMoment:
    """Return the quantized quadrupole moment in two dimensions, 0 or 1/2.

    Parameters
    ----------
    syst, k, params, bands, sector, max_points
        As in `chern_number`.

    Raises
    ------
    ClosedGapError
        If ``bands`` touch another band; or as a `WannierGapError`, if the Wannier bands
        have no gap.
    SymmetryError
        If no symmetry makes the moment 0 or 1/2, or if the bands have a dipole moment.
    ConvergenceError
        If a gap is too small to settle the result.

    Notes
    -----
    For two bands this is ``2 p_1 p_2``, with the entries of `nested_wilson_loop`. For
    more that formula fails: it would vanish on doubling the cell. The moment is then
    the phase of ``<exp(2πi Σ x y / L²)>``, on which two tori of ``L × L`` cells must
    agree, and the Wannier bands need a gap only at the boundary of the cell. That phase
    is quantized by chiral symmetry, with disorder too.
    """
    zone = read_zone(syst, k, params, None)
    zone.require("A quadrupole moment", 2)
    with select_bands(zone, bands, max_points, sector).bundle() as bundle:
        rank = bundle.frames(np.zeros((1, 2))).shape[-1]
        wannier = _wannier_bands(zone, bundle, _UPPER if rank == 2 else _WHOLE)
        loops = _as_loops(zone, wannier)
        _refuse_dipole(loops)
        if rank == 2:
            centers = _sector_polarizations(wannier, _UPPER)
            moment = 2 * _quantized("Wannier-sector polarizations", centers).prod()
        else:
            moment = _on_tori(bundle, rank, max(each.length for each in wannier))
    for axis in zone.running:
        zone.warn_of_cell("The quadrupole moment", axis, "Pass the builder itself.")
    return QuadrupoleMoment(moment, loops)


class NestedWilsonLoop(Components):
    """An array of the Wannier-sector polarization along each of the vectors ``axes``.

    Attributes
    ----------
    loops
        The Wannier bands along each of the two directions, as a `WilsonLoop`.
    window
        The range of the centres that make up the sector.
    """

    loops: tuple[WilsonLoop, ...]
    window: Window


class QuadrupoleMoment(float):
    """The number 0 or 1/2.

    Attributes
    ----------
    loops
        The Wannier bands along each of the two directions, as a `WilsonLoop`.
    """

    loops: tuple[WilsonLoop, ...]

    def __new__(cls, value: float, loops: tuple[WilsonLoop, ...]) -> Self:
        result = super().__new__(cls, value)
        result.loops = loops
        return result

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (float(self), self.loops)


def _wannier_bands(zone: Zone, bundle: Bundle, window: Window) -> list[WannierBands]:
    try:
        return [WannierBands(bundle, axis, window) for axis in range(2)]
    except OnTheEdge as found:
        angles = 2 * np.pi * found.turns
        ends = "±1/2" if window == _WHOLE else f"{window[0]:g} or {window[1]:g}"
        raise WannierGapError(
            f"The Wannier gap closes: a centre along lattice vector "
            f"{zone.running[found.axis]} is at {ends}, on the loop through "
            f"{zone.describe(angles)}. The invariant is not defined. See the Wannier "
            "bands with wilson_loop, and change the parameters or the bands.",
            zone.point(angles),
        ) from None


def _sector_polarizations(wannier: list[WannierBands], window: Window) -> np.ndarray:
    if not all(each.count() for each in wannier):
        raise ValueError(
            f"No Wannier band has its centres between {window[0]:g} and {window[1]:g}. "
            "See them with wilson_loop, and choose another window or other bands."
        )
    return within_a_cell([each.mean_center() for each in reversed(wannier)])


def _as_loops(zone: Zone, wannier: list[WannierBands]) -> tuple[WilsonLoop, ...]:
    turns = np.linspace(-0.5, 0.5, 33)
    return tuple(
        WilsonLoop(2 * np.pi * turns, each.phases(turns % 1), axis, f"k[{other}]")
        for each, axis, other in zip(
            wannier, zone.running, zone.running[::-1], strict=True
        )
    )


def _refuse_dipole(loops: tuple[WilsonLoop, ...]) -> None:
    for loop in loops:
        dipole = within_a_cell(loop.centers[1:].sum(axis=1).mean())
        if abs(dipole) > 3 * SIX_DIGITS:
            raise SymmetryError(
                f"The bands have a polarization of {dipole:.3g} along lattice vector "
                f"{loop.axis}, so their quadrupole moment depends on the origin, and "
                "no symmetry quantizes it. For a sample, use corner_charge."
            )


def _quantized(what: str, values: np.ndarray) -> np.ndarray:
    """Return numbers that are 0 or 1/2 to six digits as exactly that."""
    halves = np.rint(2 * values) / 2
    if np.abs(values - halves).max() > 3 * SIX_DIGITS:
        raise SymmetryError(
            f"No symmetry quantizes the quadrupole moment: the {what} are "
            f"{values.round(6).tolist()}, not 0 or 1/2. Two bands need a mirror "
            "symmetry along each direction, and more need chiral symmetry. For the "
            "charge of a sample, use corner_charge."
        )
    return halves % 1


def _on_tori(bundle: Bundle, rank: int, length: float) -> float:
    cells = 2 * max(2, math.ceil(_LENGTHS * length / 2))
    while rank * (cells + 2) ** 2 <= _MAX_PARTICLES:
        phases = [torus_quadrupole(bundle, each) for each in (cells, cells + 2)]
        small, large = _quantized("moments of two tori", within_a_cell(phases))
        if small == large:
            return float(large)
        cells += 2
    raise ConvergenceError(
        f"The quadrupole moment of these {rank} bands needs a torus of {cells + 2} × "
        f"{cells + 2} cells, which holds over {_MAX_PARTICLES} particles. Use a "
        "smaller cell, move away from the transition, or use corner_charge."
    )


def _as_window(window: Window) -> Window:
    ends = as_real("window", window)
    if ends.shape != (2,) or not 0 < ends[1] - ends[0] <= 1:
        raise ValueError(
            "window must be a lower and an upper Wannier centre, at most one cell "
            f"apart, such as (0, 0.5), not {window!r}."
        )
    return float(ends[0]), float(ends[1])
