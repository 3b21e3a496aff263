"""The Berry curvature of a two-dimensional zone, and its integral, the Chern number.

The two are computed independently. The Chern number is a sum of link variables on a
mesh that is proved to be fine enough, and so is exact. The curvature is sampled on a
regular grid, from the Kubo formula.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._checks import as_count, check_limit
from .._numerics import Bundle, FluxMesh
from .._types import Operator, Params
from .._warnings import AccuracyWarning, warn
from ..results import Labelled, Labels, Result
from ._bands import BandChoice, BandGroup, select_bands
from ._results import ReadsAsValues
from ._symmetry import in_sector
from ._zone import Cycle, Periodic, Slice, Zone, invariant, read_zone

_MAX_CURVATURE_POINTS = 10_000_000
# The default grid is the first of these whose sum is this near to the Chern number.
_DEFAULT_COUNTS, _RESOLVED = (60, 120, 240, 480), 1e-4


@invariant
def chern_number(
    syst: Periodic,
    *,
    k: Slice = None,
    params: Params | None = None,
    bands: BandChoice = None,
    fermi: float | None = None,
    sector: Operator | int | None = None,
    cycle: Cycle = None,
    max_points: int | None = None,
) -> int:
    """Return the Chern number of a 2D model, of a slice, or of a pump.

    Parameters
    ----------
    syst : Model or kwant.Builder
        A model or a periodic builder. A builder with one period may be finalized. The
        cell of a builder is Kwant's, and its orbitals are those of
        ``sorted(syst.sites())`` in turn.
    k : sequence of float or None, optional
        A slice, with one entry for each lattice vector as in ``model.bloch``. A number
        fixes that momentum, and None lets it run. By default all of them run.
    params : dict, optional
        The values of the parameters. They override a model's own.
    bands : int or sequence of int, optional
        The number of filled bands, or a list of consecutive band indices from 0.
        By default the lower half, rounded down to whole bands or Kramers pairs.
    fermi : float, optional
        In place of ``bands``: fill those below this energy. No band may cross it on
        the slice. That is proved, or in three dimensions checked as in `z2_index`.
    sector : array, dict, function or int, optional
        A conserved projector, such as ``np.diag([1, 0])`` for spin up. Like every
        operator, it is a matrix on each site or on the whole cell, a dict from families
        to matrices, a function of a site, or a function of ``k``. An integer picks a
        block of the declared ``conservation_law``. Only the part of ``bands`` within
        the sector counts, and ``bands`` still refers to the whole model.
    cycle : str or (str, float), optional
        A parameter that runs from 0 to 2π and stands in for a last momentum, or a
        pair ``(name, period)``. It is sampled at 82 values or more, so a feature
        narrower than 1/66 of the period can go unnoticed.
    max_points : int, optional
        The limit on the adaptive grid: two million by default, and fewer for cells
        of more than ten orbitals.

    Returns
    -------
    chern : int
        ``C = ∫ (∂₁A₂ - ∂₂A₁) dk₁ dk₂ / 2π``, with ``A = i <u|∂u>``.

    Raises
    ------
    ClosedGapError
        If ``bands`` touch another band anywhere on the slice. A gap below 1e-8 of the
        bandwidth counts as closed. Only the direct gap matters, so bands that overlap
        in energy at different momenta have a Chern number, though they make a metal.
        With ``fermi``, a band that reaches that energy is an error too.
    SymmetryError
        If ``sector`` is not conserved.
    ConvergenceError
        If ``max_points`` is too small to prove the result.

    Warns
    -----
    AssumptionWarning
        If neither ``bands`` nor ``fermi`` is given, and the gap above the lower half
        does not contain zero energy. Every invariant does so, from a coarse grid.

    Notes
    -----
    The directions 1 and 2 are the running ones in the order of the lattice vectors. If
    these are left-handed, ``C`` is minus the value in Cartesian axes.

    In a sample that is open along 1, ``C`` is the net number of modes on the first
    edge that move along +2. One cycle of a pump moves the charge by ``-C`` cells.

    Examples
    --------
    >>> kb.topology.chern_number(kb.models.qwz(), params={"u": -1})
    1
    >>> kb.topology.chern_number(kb.models.qwz(), params={"u": -3})
    0
    """
    zone = read_zone(syst, k, params, cycle)
    zone.require("A Chern number", 2)
    group = in_sector(select_bands(zone, bands, max_points, fermi).checked(), sector)
    chern = chern_of(group)
    group.warn_of_filling()
    return chern


def chern_of(group: BandGroup) -> int:
    """Return the total Berry flux in units of 2π."""
    with group.bundle() as bundle:
        flux = FluxMesh(
            bundle, bundle.hamiltonian.smooth_positions, bundle.prove_gap()
        ).flux()
    return round(flux / (2 * np.pi))


@invariant
def berry_curvature(
    syst: Periodic,
    *,
    points: int | tuple[int, int] | None = None,
    k: Slice = None,
    params: Params | None = None,
    bands: BandChoice = None,
    fermi: float | None = None,
    sector: Operator | int | None = None,
    cycle: Cycle = None,
    positions: bool = False,
    max_points: int | None = None,
) -> BerryCurvature:
    """Return the Berry curvature of a group of bands, on a grid over the zone.

    Parameters
    ----------
    syst, k, params, bands, fermi, sector, cycle, max_points
        As in `chern_number`.
    points : int or (int, int), optional
        The number of momenta along both running directions, or along each. By default
        60, or up to 480 if the values need that to add up to the Chern number. A
        warning says if they still do not.
    positions : bool, optional
        Whether each orbital counts as at its site, and not at the origin of its cell.
        Only then does the curvature have the symmetry of the lattice, and give the
        anomalous velocity. Its integral is the same.

    Returns
    -------
    curvature : BerryCurvature
        The grid, the values on it, and the Chern number.

    Raises
    ------
    ClosedGapError
        If ``bands`` touch another band, even between the points of the grid.
    SymmetryError
        If ``sector`` is not conserved.

    Notes
    -----
    The values are ``∂₁A₂ - ∂₂A₁`` with ``A = i <u|∂u>``, summed over the bands, at the
    points themselves. They come from ``dH/dk``, not from differences.

    Examples
    --------
    >>> curvature = kb.topology.berry_curvature(kb.models.qwz(), points=30)
    >>> print(curvature.values.shape, round(2 * np.pi * curvature.values.mean(), 3))
    (30, 30) 1.0
    """
    zone = read_zone(syst, k, params, cycle)
    zone.require("A Berry curvature", 2)
    counts = _as_counts(_DEFAULT_COUNTS[0] if points is None else points)
    group = in_sector(select_bands(zone, bands, max_points, fermi).checked(), sector)
    chern = chern_of(group)
    fractions = zone.fractions[:, zone.running]
    if not positions:
        fractions = np.zeros_like(fractions)
        for axis in set(zone.running) - {len(zone.periods)}:
            remedy = "With positions=True, it is the same for every cell."
            zone.warn_of_cell("The Berry curvature", axis, remedy)
    with group.bundle() as bundle:
        values = _sample(bundle, counts, fractions, zone)
        if points is None:
            values = _refined(bundle, values, fractions, zone, chern)
    group.warn_of_filling()

    first, second = (f"k[{axis}]" for axis in zone.running)
    second_period, periods = 2 * np.pi, None
    if zone.cycle:
        second, second_period = zone.cycle
    else:  # The slice is spanned by reciprocal vectors, and these are dual to them.
        periods = np.linalg.pinv(np.linalg.pinv(zone.periods)[:, zone.running])
    grid = _grid(values.shape, zone)
    return BerryCurvature(
        2 * np.pi * grid[0],
        second_period * grid[1],
        values * (2 * np.pi / second_period),
        chern,
        (first, second),
        periods,
        params=zone.params,
    )


@dataclass(frozen=True, eq=False)
class BerryCurvature(Result, Labelled, ReadsAsValues):
    """The Berry curvature on a regular grid, which covers the zone once.

    Attributes
    ----------
    k1, k2 : numpy.ndarray
        The two momenta in radians per period, from -π. With a ``cycle``, ``k2`` holds
        the values of its parameter, from 0.
    values : numpy.ndarray
        ``values[i, j]`` is the curvature at ``k1[i], k2[j]``. Its integral over both is
        ``2π chern``. A sum over the grid gives that only if it resolves the peaks.
    chern : int
        The Chern number, which is exact however coarse the grid is.
    names : (str, str)
        What ``k1`` and ``k2`` hold, such as ``"k[0]"`` and ``"phase"``.
    periods : numpy.ndarray or None
        The lattice vectors of the plane, as rows, or None with a ``cycle``. The
        curvature in Cartesian momenta is ``values`` times the area that they span.
    params : dict
        The parameters that it was computed with.

    Examples
    --------
    >>> curvature = kb.topology.berry_curvature(kb.models.qwz(), points=4)
    >>> curvature.k1.round(2), curvature.chern
    (array([-3.14, -1.57,  0.  ,  1.57]), 1)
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

    def _labels(self) -> Labels:
        names = "k1", self.names[1] if self.periods is None else "k2"
        axes = dict(zip(names, (self.k1, self.k2), strict=True))
        return Labels({"curvature": (names, self.values)}, axes)


def _grid(counts: Sequence[int], zone: Zone) -> list[np.ndarray]:
    """Return the points along each direction, in turns."""
    starts = (-0.5, 0 if zone.cycle else -0.5)
    return [np.arange(n) / n + start for n, start in zip(counts, starts, strict=True)]


def _sample(
    bundle: Bundle, counts: Sequence[int], positions: np.ndarray, zone: Zone
) -> np.ndarray:
    turns = np.stack(np.meshgrid(*_grid(counts, zone), indexing="ij"), axis=-1)
    return bundle.curvature(turns.reshape(-1, 2), positions).reshape(counts)


def _refined(
    bundle: Bundle, values: np.ndarray, positions: np.ndarray, zone: Zone, chern: int
) -> np.ndarray:
    """Return finer samples if these miss the Chern number, or warn."""
    counts = (n for n in _DEFAULT_COUNTS[1:] if n**2 <= bundle.max_points)
    while abs((total := 2 * np.pi * values.mean()) - chern) > _RESOLVED:
        if (count := next(counts, None)) is None:
            warn(
                f"The curvature has peaks that {len(values)} × {len(values)} points do "
                f"not resolve: they add up to {total:.5g}, but the Chern number is "
                f"{chern}. Each value is right. For integrals, raise points.",
                AccuracyWarning,
            )
            break
        values = _sample(bundle, [count, count], positions, zone)
    return values


def _as_counts(points: int | tuple[int, int]) -> list[int]:
    pair = list(points) if np.iterable(points) else [points] * 2
    if len(pair) != 2 or min(counts := [as_count("points", n) for n in pair]) < 2:
        raise ValueError(
            f"points must be a count of at least 2, or two of them, not {points!r:.80}."
        )
    total, limit = counts[0] * counts[1], _MAX_CURVATURE_POINTS
    check_limit("points", total, limit, "momenta", "Use fewer.", bytes_each=50)
    return counts
