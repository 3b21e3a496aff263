"""The Berry curvature over a two-dimensional zone."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._checks import as_count, check_limit
from .._numerics import Bundle
from .._types import Operator, Params
from ._bands import Bands, select_bands
from ._chern import chern_of
from ._crystal import Periodic, invariant
from ._numbers import Values
from ._zone import Cycle, Slice, Zone, read_zone

_MAX_POINTS = 10_000_000
# The default grid is the first of these whose sum is so near to the Chern number.
_DEFAULT_COUNTS, _RESOLVED = (60, 120, 240, 480), 1e-4


@invariant
def berry_curvature(
    syst: Periodic,
    *,
    points: int | tuple[int, int] | None = None,
    k: Slice = None,
    params: Params | None = None,
    bands: Bands = None,
    sector: Operator | None = None,
    cycle: Cycle = None,
    positions: bool = False,
    max_points: int | None = None,
) -> BerryCurvature:
    """Return the Berry curvature of a group of bands, on a grid over the zone.

    Parameters
    ----------
    syst, k, params, bands, sector, cycle, max_points
        As in `chern_number`.
    points
        The number of momenta along both running directions, or along each. By default
        60, or up to 480 if the values need that to add up to the Chern number.
    positions
        Whether each orbital counts as at its site, and not at the origin of its cell.
        Only then has the curvature the symmetry of the lattice, and gives the anomalous
        velocity. Its integral is the same.

    Raises
    ------
    ClosedGapError
        If ``bands`` touch another band, be it between the points of the grid.
    SymmetryError
        If ``sector`` is not conserved.

    Notes
    -----
    The values are ``∂₁A₂ - ∂₂A₁`` with ``A = i <u|∂u>``, summed over the bands, at the
    points themselves. They come from ``dH/dk``, not from differences.
    """
    zone = read_zone(syst, k, params, cycle)
    zone.require("A Berry curvature", 2)
    counts = _as_counts(_DEFAULT_COUNTS[0] if points is None else points)
    group = select_bands(zone, bands, max_points, sector)
    chern = chern_of(group)
    places = zone.places[:, zone.running] * bool(positions)
    with group.bundle() as bundle:
        values = _sample(bundle, counts, places, zone)
        if points is None:
            values = _refined(bundle, values, places, zone, chern)
    grid = _grid(values.shape, zone)
    units, periods = [2 * np.pi] * 2, None
    names = [f"k[{axis}]" for axis in zone.running]
    if zone.cycle:
        names[1], units[1] = zone.cycle
    else:  # The slice is spanned by reciprocal vectors, and these are dual to them.
        periods = np.linalg.pinv(np.linalg.pinv(zone.periods)[:, zone.running])
    if not positions:
        for axis in set(zone.running) - {len(zone.periods)}:
            remedy = "With positions=True, it is the same for every cell."
            zone.warn_of_cell("The Berry curvature", axis, remedy)
    values = values * (2 * np.pi / units[1])
    k1, k2 = grid[0] * units[0], grid[1] * units[1]
    return BerryCurvature(k1, k2, values, chern, (names[0], names[1]), periods)


@dataclass(frozen=True, eq=False)
class BerryCurvature(Values):
    """The Berry curvature on a regular grid, which covers the zone once.

    Attributes
    ----------
    k1, k2
        The two momenta in radians per period, from -π. With a ``cycle``, ``k2`` holds
        the values of its parameter, from 0.
    values
        The curvature at ``k1[i], k2[j]``. Its integral over both is ``2π chern``. A
        sum over the grid gives that only if the grid resolves the peaks.
    chern
        The Chern number, which is exact however coarse the grid is.
    names
        What ``k1`` and ``k2`` hold, such as ``"k[0]"`` and ``"phase"``.
    periods
        The lattice vectors of the plane, as rows, or None with a ``cycle``. The
        curvature in Cartesian momenta is ``values`` times the area that they span.
    """

    k1: np.ndarray
    k2: np.ndarray
    values: np.ndarray
    chern: int
    names: tuple[str, str]
    periods: np.ndarray | None

    def __repr__(self) -> str:
        return (
            f"<BerryCurvature: {len(self.k1)} × {len(self.k2)} points, from "
            f"{self.values.min():.4g} to {self.values.max():.4g}; C = {self.chern}>"
        )


def _grid(counts: Sequence[int], zone: Zone) -> list[np.ndarray]:
    """Return the points along each direction, in turns."""
    starts = (-0.5, 0 if zone.cycle else -0.5)
    return [np.arange(n) / n + start for n, start in zip(counts, starts, strict=True)]


def _sample(
    bundle: Bundle, counts: Sequence[int], places: np.ndarray, zone: Zone
) -> np.ndarray:
    turns = np.stack(np.meshgrid(*_grid(counts, zone), indexing="ij"), axis=-1)
    return bundle.curvature(turns.reshape(-1, 2), places).reshape(counts)


def _refined(
    bundle: Bundle, values: np.ndarray, places: np.ndarray, zone: Zone, chern: int
) -> np.ndarray:
    """Return finer samples if these miss the Chern number, or warn."""
    counts = (n for n in _DEFAULT_COUNTS[1:] if n**2 <= bundle.max_points)
    while abs((total := 2 * np.pi * values.mean()) - chern) > _RESOLVED:
        if (count := next(counts, None)) is None:
            warnings.warn(
                f"The curvature has peaks that {len(values)} × {len(values)} points do "
                f"not resolve: they add up to {total:.5g}, but the Chern number is "
                f"{chern}. Each value is right. For integrals, raise points.",
                RuntimeWarning,
                stacklevel=5,
            )
            break
        values = _sample(bundle, [count, count], places, zone)
    return values


def _as_counts(points: int | tuple[int, int]) -> list[int]:
    pair = list(points) if np.iterable(points) else [points] * 2
    if len(pair) != 2 or min(counts := [as_count("points", n) for n in pair]) < 2:
        raise ValueError(
            f"points must be a count of at least 2, or two of them, not {points!r:.80}."
        )
    total = counts[0] * counts[1]
    check_limit("points", total, _MAX_POINTS, "momenta", "Use fewer.", bytes_each=50)
    return counts
