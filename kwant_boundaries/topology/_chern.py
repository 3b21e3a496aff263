"""The Chern number."""

from __future__ import annotations

import numpy as np

from .._numerics import Mesh
from .._types import Operator, Params
from ._bands import BandGroup, Bands, select_bands
from ._crystal import Periodic, invariant
from ._zone import Cycle, Slice, read_zone


@invariant
def chern_number(
    syst: Periodic,
    *,
    k: Slice = None,
    params: Params | None = None,
    bands: Bands = None,
    sector: Operator | None = None,
    cycle: Cycle = None,
    max_points: int | None = None,
) -> int:
    """Return the Chern number of a 2D model, of a slice, or of a pump.

    Parameters
    ----------
    syst
        A `Model`, or a periodic builder, finalized or not. The cell of a builder is
        Kwant's, and its orbitals are those of ``sorted(syst.sites())`` in turn.
    k
        A slice, with one entry per lattice vector as in ``model.bloch``: a number
        fixes that momentum, and None lets it run. By default all of them run.
    params
        The values of the parameters. They override a model's own.
    bands
        The number of filled bands, or a list of consecutive band indices from 0.
        By default the lower half, rounded down to whole bands or Kramers pairs.
    sector
        A conserved projector, on the cell or on each site alike, such as
        ``np.diag([1, 0])`` for spin up; or the index of a block of the declared
        ``conservation_law``. Only the part of ``bands`` within it counts; ``bands``
        still refers to the whole model.
    cycle
        A parameter that runs from 0 to 2π and stands in for a last momentum, or a
        pair ``(name, period)``.
    max_points
        The limit on the adaptive grid: two million by default, and fewer for cells
        of more than ten orbitals.

    Raises
    ------
    ClosedGapError
        If ``bands`` touch another band anywhere on the slice.
    SymmetryError
        If ``sector`` is not conserved.
    ConvergenceError
        If ``max_points`` is too small to prove the result.

    Notes
    -----
    ``C = ∫ (∂₁A₂ - ∂₂A₁) dk₁ dk₂ / 2π`` with ``A = i <u|∂u>``, where 1 and 2 are the
    running directions in the order of the lattice vectors. If these are
    left-handed, ``C`` is minus the value in Cartesian axes.

    In a sample that is open along 1, ``C`` is the net number of modes on the first
    edge that move along +2. One cycle of a pump moves the charge by ``-C`` cells.
    """
    zone = read_zone(syst, k, params, cycle)
    zone.require("A Chern number", 2)
    return chern_of(select_bands(zone, bands, max_points, sector))


def chern_of(group: BandGroup) -> int:
    """Return the total Berry flux in units of 2π."""
    with group.bundle() as bundle:
        flux = Mesh(bundle, bundle.hamiltonian.places).fluxes().sum()
    return round(flux / (2 * np.pi))
