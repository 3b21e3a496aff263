"""Wannier bands, and their nested Wilson loops."""

from __future__ import annotations

import numpy as np

from .._checks import as_real
from .._numerics import Bundle, OnTheEdge, WannierBands
from .._types import Operator, Params
from ._bands import Bands, select_bands
from ._crystal import Periodic, invariant
from ._errors import WannierGapError
from ._numbers import Components, within_a_cell
from ._wilson import WilsonLoop
from ._zone import Slice, Zone, read_zone

Window = tuple[float, float]

UPPER, WHOLE = (0.0, 0.5), (-0.5, 0.5)


@invariant
def nested_wilson_loop(
    syst: Periodic,
    *,
    window: Window = UPPER,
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
        wannier = wannier_bands(zone, bundle, window)
        centers = sector_polarizations(wannier, window)
        loops = as_loops(zone, wannier)
    for axis in zone.running:
        zone.warn_of_cell("A nested Wilson loop", axis, "Pass the builder itself.")
    attributes = {"axes": tuple(zone.running), "loops": loops, "window": window}
    return NestedWilsonLoop(centers, attributes)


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


def wannier_bands(zone: Zone, bundle: Bundle, window: Window) -> list[WannierBands]:
    """Return the Wannier bands along both directions, if they have the gap."""
    try:
        return [WannierBands(bundle, axis, window) for axis in range(2)]
    except OnTheEdge as found:
        angles = 2 * np.pi * found.turns
        ends = "±1/2" if window == WHOLE else f"{window[0]:g} or {window[1]:g}"
        raise WannierGapError(
            f"The Wannier gap closes: a centre along lattice vector "
            f"{zone.running[found.axis]} is at {ends}, on the loop through "
            f"{zone.describe(angles)}. The invariant is not defined. See the Wannier "
            "bands with wilson_loop, and change the parameters or the bands.",
            zone.point(angles),
        ) from None


def sector_polarizations(wannier: list[WannierBands], window: Window) -> np.ndarray:
    """Return the polarization along each direction, of the other's Wannier sector."""
    if not all(each.count() for each in wannier):
        raise ValueError(
            f"No Wannier band has its centres between {window[0]:g} and {window[1]:g}. "
            "See them with wilson_loop, and choose another window or other bands."
        )
    return within_a_cell([each.mean_center() for each in reversed(wannier)])


def as_loops(zone: Zone, wannier: list[WannierBands]) -> tuple[WilsonLoop, ...]:
    """Sample the Wannier bands on a regular grid."""
    turns = np.linspace(-0.5, 0.5, 33)
    return tuple(
        WilsonLoop(2 * np.pi * turns, each.phases(turns % 1), axis, f"k[{other}]")
        for each, axis, other in zip(
            wannier, zone.running, zone.running[::-1], strict=True
        )
    )


def _as_window(window: Window) -> Window:
    ends = as_real("window", window)
    if ends.shape != (2,) or not 0 < ends[1] - ends[0] <= 1:
        raise ValueError(
            "window must be a lower and an upper Wannier centre, at most one cell "
            f"apart, such as (0, 0.5), not {window!r}."
        )
    return float(ends[0]), float(ends[1])
