"""Where the particles of filled bands are: Wilson loops and the polarization.

The eigenphases of the Wilson loop along a lattice vector are 2π times the centres of
the hybrid Wannier functions, which are localized along that vector and Bloch waves
along the others. Their sum is the Berry phase, or Zak phase, and its mean over the
other momenta is the polarization of King-Smith and Vanderbilt.
"""

from __future__ import annotations

import itertools
import operator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._checks import as_real, check_limit, listing, whole
from .._numerics import PHASE_ACCURACY, mean_wannier_centers, single_wilson_loop
from .._types import Operator, Params
from ..results import Labelled, Labels, Result
from ._bands import BandChoice, BandGroup, select_bands
from ._chern import chern_of
from ._results import Components, within_a_cell
from ._symmetry import conserving, in_sector
from ._zone import Cycle, Periodic, Slice, invariant, read_zone

_MAX_LOOPS = 1_000_000


@invariant
def wilson_loop(
    syst: Periodic,
    *,
    axis: int | None = None,
    values: int | ArrayLike = 61,
    k: Slice = None,
    params: Params | None = None,
    bands: BandChoice = None,
    fermi: float | None = None,
    sector: Operator | int | None = None,
    cycle: Cycle = None,
    positions: bool = False,
    max_points: int | None = None,
) -> WilsonLoop:
    """Return the spectrum of the Wilson loop along one direction, over the other.

    Parameters
    ----------
    syst, k, params, bands, fermi, sector, cycle, max_points
        As in `chern_number`. With one running direction there is a single loop,
        whose phases add up to the Zak phase.
    axis : int, optional
        The index of the lattice vector along which the loops run. By default the
        first whose momentum is not fixed.
    values : int or sequence of float, optional
        The values of the other momentum or of the ``cycle`` parameter, or their
        number: from -π to π, or from 0 to the period.
    positions : bool, optional
        Whether each orbital counts as at its site. By default it counts as at the
        origin of its cell, as in ``model.bloch``, and the SSH chain has 0 or π.

    Returns
    -------
    loop : WilsonLoop
        The eigenphases of each loop, converged to 1e-7.

    Raises
    ------
    ClosedGapError
        If ``bands`` touch another band on one of the loops. They may between loops.
    SymmetryError
        If ``sector`` is not conserved.
    ConvergenceError
        If ``max_points`` is too small to converge a loop.

    Notes
    -----
    The phases are ``∮ i <u|∂u> dk`` for a single band, and 2π times the hybrid
    Wannier centres in general. Along the first direction, their sum winds by
    ``-2π C`` over the second.

    Examples
    --------
    >>> kb.topology.wilson_loop(kb.models.ssh())
    <WilsonLoop: phases [3.141593]>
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
    group = in_sector(select_bands(zone, bands, max_points, fermi).checked(), sector)
    fractions = zone.fractions[:, [axis]]
    if not positions:
        fractions = np.zeros_like(fractions)
        remedy = "With positions=True, the phases are the same for every cell."
        zone.warn_of_cell("A Wilson phase", axis, remedy)
    if len(zone.running) == 1:
        single = _eigenphases(group, fractions)[None]
        group.warn_of_filling()
        return WilsonLoop(np.zeros(1), single, int(axis), None, params=zone.params)

    [other] = set(zone.running) - {axis}
    name, start, period = f"k[{other}]", -np.pi, 2 * np.pi
    if zone.cycle:
        (name, period), start = zone.cycle, 0.0
    values = _as_values(values, start, period)
    phases = []
    for value in values:
        line = group.fixed(other, value * (2 * np.pi / period))
        if zone.cycle:
            bare = select_bands(zone.at_cycle(value), group.bands, max_points)
            line = conserving(bare, line.sector) if line.sector else bare
        phases.append(_eigenphases(line, fractions))
    group.warn_of_filling()
    return WilsonLoop(values, np.array(phases), int(axis), name, params=zone.params)


@dataclass(frozen=True, eq=False)
class WilsonLoop(Result, Labelled):
    """The eigenphases of a family of Wilson loops.

    Attributes
    ----------
    values : numpy.ndarray
        The momentum or parameter value of each loop.
    phases : numpy.ndarray
        A row for each loop and a column for each band, sorted, in ``(-π, π]``.
    axis : int
        The lattice vector along which the loops run.
    name : str or None
        What ``values`` holds, such as ``"k[1]"`` or ``"phase"``. None for the single
        loop of a chain.
    params : dict
        The parameters that it was computed with.

    Examples
    --------
    >>> loop = kb.topology.wilson_loop(kb.models.qwz(), values=[0, np.pi])
    >>> np.abs(loop.centers).round(3).tolist()
    [[0.5], [0.0]]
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

    def _labels(self) -> Labels:
        if self.name is None:
            return Labels({"phases": (("band",), self.phases[0])})
        # A parameter is named as in Python, and so has no brackets.
        name = self.name if self.name.isidentifier() else "k"
        return Labels({"phases": ((name, "band"), self.phases)}, {name: self.values})


def _as_values(values: int | ArrayLike, start: float, period: float) -> np.ndarray:
    """Read where the loops are, or spread their number over a period."""
    is_count = not np.iterable(values)
    count = whole(values) if is_count else operator.length_hint(values)
    refusal = ValueError(
        f"values must be a count, or a list of at least one number, not {values!r:.80}."
    )
    # 1e2 is a count, but 1.0 may be meant as the momentum of one loop.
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


def _eigenphases(line: BandGroup, positions: np.ndarray) -> np.ndarray:
    """Return the sorted eigenphases of the loop along the one running direction."""
    with line.bundle() as bundle:
        loop = single_wilson_loop(bundle, positions)
    phases = -np.angle(np.linalg.eigvals(loop))
    # A phase that symmetry pins at π should not flicker between ±π.
    return np.sort(np.where(phases < PHASE_ACCURACY - np.pi, np.pi, phases))


@invariant
def polarization(
    syst: Periodic,
    *,
    k: Slice = None,
    params: Params | None = None,
    bands: BandChoice = None,
    fermi: float | None = None,
    sector: Operator | int | None = None,
    positions: bool = False,
    max_points: int | None = None,
) -> Polarization:
    """Return the sum of the Wannier centres along each lattice vector, in cells.

    Parameters
    ----------
    syst, k, params, bands, fermi, sector, max_points
        As in `chern_number`. One, two or three momenta may run.
    positions : bool, optional
        Whether each orbital counts as at its site, and not at the origin of its cell.

    Returns
    -------
    polarization : Polarization
        An array with an entry in ``(-1/2, 1/2]`` for each running direction.

    Raises
    ------
    ClosedGapError
        If ``bands`` touch another band anywhere on the slice.
    ConvergenceError
        If ``max_points`` is too small to converge the result to 1e-7.
    ValueError
        If the bands have a Chern number, and so no Wannier centres.

    Notes
    -----
    This is ``∮ i <u|∂u> dk / 2π``, averaged over the other momenta. It tells where the
    particles are, so the electrons' dipole has the opposite sign. No symmetry is
    assumed, and nothing is rounded to a fraction.

    Examples
    --------
    >>> kb.topology.polarization(kb.models.breathing_kagome(t1=0.3), bands=1)
    Polarization([-0.333333, -0.333333])
    """
    zone = read_zone(syst, k, params, None)
    zone.require("A polarization", 1, 2, 3)
    group = in_sector(select_bands(zone, bands, max_points, fermi).checked(), sector)
    _refuse_chern_bands(group)
    fractions = zone.fractions[:, zone.running]
    if not positions:
        fractions = np.zeros_like(fractions)
        for axis in zone.running:
            remedy = "With positions=True, it is the same for every cell."
            zone.warn_of_cell("The polarization", axis, remedy)
    with group.bundle() as bundle:
        centers = mean_wannier_centers(bundle, fractions)
    group.warn_of_filling()
    attributes = {"axes": tuple(zone.running), "params": zone.params}
    return Polarization(within_a_cell(centers), attributes)


class Polarization(Components):
    """An array of the polarization along each running direction, in cells.

    Attributes
    ----------
    axes : tuple of int
        The index of the lattice vector of each entry.
    params : dict
        The parameters that it was computed with.

    Examples
    --------
    >>> dipole = kb.topology.polarization(kb.models.ssh())
    >>> dipole.axes, dipole.tolist()
    ((0,), [0.5])
    """


def _refuse_chern_bands(group: BandGroup) -> None:
    running = group.zone.running
    if len(running) == 3:  # Between Weyl nodes, a Chern number is only a symptom.
        with group.bundle() as bundle:
            bundle.prove_gap()
    for pair in itertools.combinations(running, 2):
        plane = group
        for axis in set(running) - set(pair):
            plane = plane.fixed(axis, 0.0)
        if number := chern_of(plane):
            raise ValueError(
                f"The bands have the Chern number {number} in the plane of the lattice "
                f"vectors {pair[0]} and {pair[1]}, so their Wannier centres wind and "
                "there is no polarization. See them with wilson_loop, or fix a "
                "momentum with k=."
            )
