"""The Berry curvature over a two-dimensional zone."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._checks import as_count, check_limit
from .._types import Operator, Params
from ._bands import Bands, select_bands
from ._chern import chern_of
from ._crystal import Periodic, invariant
from ._zone import Cycle, Slice, read_zone

_MAX_POINTS = 10_000_000


@invariant
def berry_curvature(
    syst: Periodic,
    *,
    points: int | tuple[int, int] = 60,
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
        The number of momenta along both running directions, or along each.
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
    counts = _as_counts(points)
    group = select_bands(zone, bands, max_points, sector)
    chern = chern_of(group)
    grid = [np.arange(count) / count - 0.5 for count in counts]
    units, periods = [2 * np.pi] * 2, None
    names = [f"k[{axis}]" for axis in zone.running]
    if zone.cycle:
        (names[1], units[1]), grid[1] = zone.cycle, grid[1] + 0.5
    else:  # The slice is spanned by reciprocal vectors, and these are dual to them.
        periods = np.linalg.pinv(np.linalg.pinv(zone.periods)[:, zone.running])
    turns = np.stack(np.meshgrid(*grid, indexing="ij"), axis=-1).reshape(-1, 2)
    with group.bundle() as bundle:
        values = bundle.curvature(turns, zone.places[:, zone.running] * bool(positions))
    if not positions:
        for axis in set(zone.running) - {len(zone.periods)}:
            remedy = "With positions=True, it is the same for every cell."
            zone.warn_of_cell("The Berry curvature", axis, remedy)
    values = values.reshape(counts) * (2 * np.pi / units[1])
    k1, k2 = grid[0] * units[0], grid[1] * units[1]
    return BerryCurvature(k1, k2, values, chern, (names[0], names[1]), periods)


@dataclass(frozen=True, eq=False)
class BerryCurvature:
    """The Berry curvature on a regular grid, which covers the zone once.

    Attributes
    ----------
    k1, k2
        The two momenta in radians per period, from -π. With a ``cycle``, ``k2`` holds
        the values of its parameter, from 0.
    values
        The curvature at ``k1[i], k2[j]``. Its integral over both is ``2π chern``.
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


def _as_counts(points: int | tuple[int, int]) -> list[int]:
    pair = list(points) if np.iterable(points) else [points] * 2
    if len(pair) != 2 or min(counts := [as_count("points", n) for n in pair]) < 2:
        raise ValueError(
            f"points must be a count of at least 2, or two of them, not {points!r:.80}."
        )
    total = counts[0] * counts[1]
    check_limit("points", total, _MAX_POINTS, "momenta", "Use fewer.", bytes_each=50)
    return counts
