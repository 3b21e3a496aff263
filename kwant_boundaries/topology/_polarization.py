"""The bulk polarization."""

from __future__ import annotations

import itertools

from .._numerics import mean_centers
from .._types import Operator, Params
from ._bands import BandGroup, Bands, select_bands
from ._chern import chern_of
from ._crystal import Periodic, invariant
from ._numbers import Components, within_a_cell
from ._zone import Slice, read_zone


@invariant
def polarization(
    syst: Periodic,
    *,
    k: Slice = None,
    params: Params | None = None,
    bands: Bands = None,
    sector: Operator | None = None,
    positions: bool = False,
    max_points: int | None = None,
) -> Polarization:
    """Return the sum of the Wannier centres along each lattice vector, in cells.

    Parameters
    ----------
    syst, k, params, bands, sector, max_points
        As in `chern_number`. One, two or three momenta may run.
    positions
        Whether each orbital counts as at its site, and not at the origin of its cell.

    Returns
    -------
    polarization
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
    """
    zone = read_zone(syst, k, params, None)
    zone.require("A polarization", 1, 2, 3)
    group = select_bands(zone, bands, max_points, sector)
    _refuse_chern_bands(group)
    with group.bundle() as bundle:
        centers = mean_centers(bundle, zone.places[:, zone.running] * bool(positions))
    if not positions:
        for axis in zone.running:
            remedy = "With positions=True, it is the same for every cell."
            zone.warn_of_cell("The polarization", axis, remedy)
    return Polarization(within_a_cell(centers), {"axes": tuple(zone.running)})


class Polarization(Components):
    """An array of the polarization along each of the lattice vectors ``axes``."""


def _refuse_chern_bands(group: BandGroup) -> None:
    running = group.zone.running
    if len(running) == 3:  # Between nodes, a Chern number is only a symptom.
        group.cover()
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
