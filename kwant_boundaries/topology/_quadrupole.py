"""The quadrupole moment."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, Self

import numpy as np

from .._numerics import PHASE_ACCURACY, Bundle, Relation, Series, torus_quadrupole
from .._types import Operator, Params
from ._bands import Bands, select_bands
from ._crystal import Periodic, invariant
from ._errors import ConvergenceError, SymmetryError
from ._nested import UPPER, WHOLE, as_loops, sector_polarizations, wannier_bands
from ._numbers import within_a_cell
from ._symmetry import within_cell
from ._wilson import WilsonLoop
from ._zone import Slice, Zone, read_zone

# A torus is this many decay lengths wide, and holds at most so many particles.
_LENGTHS, _MAX_PARTICLES = 3, 5000
# How far from 0 or 1/2 a number may be whose symmetry has been found: in general, and
# on a torus with mirrors, which quantize it only in the limit of a large one.
_ROUNDING, _FINITE_SIZE = 1e-3, 0.05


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
    For two bands and two mirrors this is ``2 p_1 p_2``, with the entries of
    `nested_wilson_loop`. Otherwise that formula fails: it would vanish on doubling the
    cell. The moment is then the phase of ``<exp(2πi Σ x y / L²)>``, on which two tori
    of ``L × L`` cells must agree. Two mirrors quantize it, or chiral symmetry. More
    than two Wannier bands need a gap only at the boundary of the cell.
    """
    zone = read_zone(syst, k, params, None)
    zone.require("A quadrupole moment", 2)
    group = select_bands(zone, bands, max_points, sector)
    mirrors = _mirrors(zone)
    found = _chiral(zone) if mirrors is None else mirrors
    group = replace(group, asymmetry=max(group.asymmetry, found or 0))
    # A symmetry that the positions hide must show in all digits of the result.
    slack = 10 * PHASE_ACCURACY if found is None else _ROUNDING
    with group.bundle() as bundle:
        rank = bundle.frames(np.zeros((1, 2))).shape[-1]
        wannier = wannier_bands(zone, bundle, UPPER if rank == 2 else WHOLE)
        loops = as_loops(zone, wannier)
        _refuse_dipole(loops, slack)
        if rank == 2 and _are_halves(p := sector_polarizations(wannier, UPPER), slack):
            moment = float((np.abs(p) > 1 / 4).all()) / 2
        elif found is None:
            raise _not_quantized("neither was found")
        else:
            slack = _FINITE_SIZE if mirrors is not None and sector is None else slack
            moment = _on_tori(bundle, rank, max(each.length for each in wannier), slack)
    for axis in zone.running:
        zone.warn_of_cell("The quadrupole moment", axis, "Pass the builder itself.")
    return QuadrupoleMoment(moment, loops)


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


def _mirrors(zone: Zone) -> float | None:
    """Return the asymmetry of two mirrors through the cell's centre, if there are."""
    worst = 0.0
    for axis, sign in zip(zone.running, (1, -1), strict=True):
        heights = zone.places[:, axis] - zone.places[:, axis].mean()
        images = zone.positions - 2 * np.outer(heights, zone.periods[axis])
        relation = Relation(zone.hamiltonian, np.diag([-sign, sign]))
        if (size := relation.least_asymmetry(within_cell(zone, images))) is None:
            return None
        worst = max(worst, size)
    return worst


def _chiral(zone: Zone) -> float | None:
    """Return the asymmetry of a chiral symmetry, if there is one."""
    h = Series(zone.hamiltonian.shifts, zone.hamiltonian.traceless)
    relation = Relation(h, np.eye(2), sign=-1)
    return relation.least_asymmetry(within_cell(zone, zone.positions))


def _refuse_dipole(loops: tuple[WilsonLoop, ...], slack: float) -> None:
    for loop in loops:
        dipole = within_a_cell(loop.centers[1:].sum(axis=1).mean())
        if abs(dipole) > slack:
            raise SymmetryError(
                f"The bands have a polarization of {dipole:.3g} along lattice vector "
                f"{loop.axis}, so their quadrupole moment depends on the origin, and "
                "no symmetry quantizes it. For a sample, use corner_charge."
            )


def _on_tori(bundle: Bundle, rank: int, length: float, slack: float) -> float:
    cells = 2 * max(2, math.ceil(_LENGTHS * length / 2))
    while rank * (cells + 2) ** 2 <= _MAX_PARTICLES:
        moments = within_a_cell(
            [torus_quadrupole(bundle, n) for n in (cells, cells + 2)]
        )
        if not _are_halves(moments, slack):
            raise _not_quantized(f"these bands have {moments[1]:.4g} on a torus")
        small, large = np.abs(moments) > 1 / 4
        if small == large:
            return float(large) / 2
        cells += 2
    raise ConvergenceError(
        f"The quadrupole moment of these {rank} bands needs a torus of {cells + 2} × "
        f"{cells + 2} cells, which holds over {_MAX_PARTICLES} particles. Use a "
        "smaller cell, move away from the transition, or use corner_charge."
    )


def _are_halves(values: np.ndarray, slack: float) -> bool:
    return bool(np.abs(values - np.rint(2 * values) / 2).max() <= slack)


def _not_quantized(finding: str) -> SymmetryError:
    return SymmetryError(
        "No symmetry quantizes the quadrupole moment. It needs a mirror symmetry of "
        f"the cell along each direction, or chiral symmetry, but {finding}. Use "
        "nested_wilson_loop, or corner_charge of a sample."
    )
