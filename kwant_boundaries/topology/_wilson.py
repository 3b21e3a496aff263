"""Wilson-loop spectra."""

from __future__ import annotations

import operator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from .._checks import as_params, as_real, check_limit, listing, whole
from .._numerics import LINE_ANGLE, PHASE_ACCURACY, first_grid, holonomies
from .._types import Operator, Params
from ._bands import BandGroup, Bands, select_bands
from ._crystal import Periodic, invariant
from ._zone import Cycle, Slice, read_zone

_MAX_LOOPS = 1_000_000


@invariant
def wilson_loop(
    syst: Periodic,
    *,
    axis: int | None = None,
    values: int | ArrayLike = 61,
    k: Slice = None,
    params: Params | None = None,
    bands: Bands = None,
    sector: Operator | None = None,
    cycle: Cycle = None,
    positions: bool = False,
    max_points: int | None = None,
) -> WilsonLoop:
    """Return the spectrum of the Wilson loop along one direction, over the other.

    Parameters
    ----------
    syst, k, params, bands, sector, cycle, max_points
        As in `chern_number`. With one running direction there is a single loop,
        whose phases add up to the Zak phase.
    axis
        The index of the lattice vector along which the loops run. By default the
        first whose momentum is not fixed.
    values
        The values of the other momentum or of the ``cycle`` parameter, or their
        number: from -π to π, or from 0 to the period.
    positions
        Whether each orbital counts as at its site. By default it counts as at the
        origin of its cell, as in ``model.bloch``, and the SSH chain has 0 or π.

    Raises
    ------
    ClosedGapError
        If ``bands`` touch another band on one of the loops.
    SymmetryError
        If ``sector`` is not conserved.
    ConvergenceError
        If ``max_points`` is too small to converge a loop to 1e-7.

    Notes
    -----
    The phases are ``∮ i <u|∂u> dk`` for a single band, and 2π times the hybrid
    Wannier centres in general. Along the first direction, their sum winds by
    ``-2π C`` over the second.
    """
    zone = read_zone(syst, k, params, cycle)
    zone.require("A Wilson loop", 1, 2)
    momenta = [each for each in zone.running if each < len(zone.periods)]
    if axis is None and momenta:
        axis = momenta[0]
    if not isinstance(axis, int | np.integer) or axis not in momenta:
        raise ValueError(
            "axis must be the index of a lattice vector whose momentum runs "
            f"({listing(momenta)}), not {axis!r}."
        )
    group = select_bands(zone, bands, max_points, sector)
    places = zone.places[:, [axis]] * bool(positions)
    if not positions:
        remedy = "With positions=True, the phases are the same for every cell."
        zone.warn_of_cell("A Wilson phase", axis, remedy)
    if len(zone.running) == 1:
        return WilsonLoop(np.zeros(1), _phases(group, places)[None], int(axis), None)

    [other] = set(zone.running) - {axis}
    name, start, period = f"k[{other}]", -np.pi, 2 * np.pi
    if zone.cycle:
        (name, period), start = zone.cycle, 0.0
    values = _as_values(values, start, period)
    phases = []
    for value in values:
        line = group.fixed(other, value * (2 * np.pi / period))
        if zone.cycle:  # The system itself, since the series may only be near to it.
            exact = read_zone(syst, k, {**as_params(params), name: value}, None)
            line = replace(line, zone=exact)
        phases.append(_phases(line, places))
    return WilsonLoop(values, np.array(phases), int(axis), name)


@dataclass(frozen=True, eq=False)
class WilsonLoop:
    """The eigenphases of a family of Wilson loops.

    Attributes
    ----------
    values
        The momentum or parameter value of each loop.
    phases
        Loops by bands, sorted, in ``(-π, π]``.
    axis
        The lattice vector along which the loops run.
    name
        What ``values`` holds, such as ``"k[1]"`` or ``"phase"``. None for the single
        loop of a chain.
    """

    values: np.ndarray
    phases: np.ndarray
    axis: int
    name: str | None

    @property
    def centers(self) -> np.ndarray:
        """The hybrid Wannier centres along ``axis``, in cells."""
        return self.phases / (2 * np.pi)

    def __repr__(self) -> str:
        if self.name is None:
            return f"<WilsonLoop: phases {(self.phases[0].round(6) + 0.0).tolist()}>"
        return (
            f"<WilsonLoop: {self.phases.shape[1]} phase(s) along axis {self.axis}, at "
            f"{len(self.values)} values of {self.name}>"
        )


def _as_values(values: int | ArrayLike, start: float, period: float) -> np.ndarray:
    """Read the places of the loops, or spread their number over a period."""
    is_count = not np.iterable(values)
    count = whole(values) if is_count else operator.length_hint(values)
    refusal = ValueError(
        f"values must be a count, or a list of at least one number, not {values!r:.80}."
    )
    # 1e2 is a count, but 1.0 may be meant as the place of one loop.
    if count is None or count < 1 or (isinstance(values, float) and values <= period):
        raise refusal
    remedy = "Use fewer: a few hundred resolve any curve."
    check_limit("values", count, _MAX_LOOPS, "loops", remedy, seconds_each=0.005)
    if is_count:
        return np.linspace(start, start + period, count)
    array = as_real("values", values)
    if array.ndim != 1:
        raise refusal
    return array


def _phases(group: BandGroup, places: np.ndarray) -> np.ndarray:
    """Return the eigenphases of one loop. Only the gap along it matters."""
    with group.bundle() as bundle:
        [turns] = first_grid(bundle, places, angle=LINE_ANGLE)
        [loop] = holonomies(bundle, 0, np.zeros((1, 1)), turns, places)[1]
    phases = -np.angle(np.linalg.eigvals(loop))
    # A phase that symmetry pins at π should not flicker between ±π.
    return np.sort(np.where(phases < PHASE_ACCURACY - np.pi, np.pi, phases))
