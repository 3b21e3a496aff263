"""Nested Wilson loops and the quadrupole moment.

The Wannier centres along one direction form bands over the other momentum. If these
*Wannier bands* have a gap, each sector of them has a Berry phase of its own: the nested
Wilson loop of Benalcazar, Bernevig and Hughes. For two bands with two mirrors, the
quadrupole moment is twice the product of the two nested loops.

In general it is the phase of a many-body expectation value on a torus of
``L₁ × L₂`` cells, less the phase of a uniform background:

    q = arg det(V† exp(2πi x y / L₁ L₂) V) / 2π - ν Σ x y / L₁ L₂,

where ``V`` holds the filled states, ``ν`` is the filling, and the sum runs over all
orbitals. Chiral symmetry makes this exactly 0 or 1/2, even with disorder. But a torus
that is narrower than its Wannier functions may have the other value than a large one.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Self, TypeAlias

import kwant
import numpy as np
from kwant.builder import NoSymmetry

from .._checks import as_real
from .._numerics import (
    PHASE_ACCURACY,
    SIX_DIGITS,
    Ansatz,
    Bundle,
    FourierSeries,
    SymmetryCondition,
    WannierBands,
    WannierGapCloses,
    blas_threads,
    dagger,
    direct_gaps,
    torus_quadrupole,
    unique_rows,
)
from .._tolerances import CANCELLED, CLOSED_GAP
from .._types import Operator, Params
from .._warnings import AssumptionWarning, ValidityWarning, warn
from ..geometry import CellOf, Sample, given_cells, steps_of, true_cells
from ..results import ResultNumber
from ..systems import families_of
from ._bands import BandChoice, BandGroup, select_bands
from ._errors import ClosedGapError, ConvergenceError, SymmetryError, WannierGapError
from ._results import Components, within_a_cell
from ._symmetry import in_sector, placements
from ._wilson import WilsonLoop
from ._zone import Periodic, Slice, Zone, invariant, read_zone

#: A range of Wannier centres, in cells.
Window: TypeAlias = tuple[float, float]

_UPPER_HALF, _WHOLE_CELL = (0.0, 0.5), (-0.5, 0.5)
# A torus that we build is this many decay lengths wide, and holds at most so many
# particles.
_TORUS_DECAY_LENGTHS, _MAX_PARTICLES = 3, 5000
# A supercell is itself taken as the torus from this many cells along each period, and
# this many orbitals. A torus of several such supercells would take minutes.
_TORUS_CELLS, _TORUS_ORBITALS = 5, 100
# Vacancies move the particles per cell by less than this from a whole number. A half,
# a third or a quarter of a cell is further.
_WHOLE_FILLING = 0.2
# How far from 0 or 1/2 a result may be. A symmetry that was not found must show in all
# digits; one that was found may have only six; and mirrors quantize the moment of a
# torus only in the limit of a large one.
_NO_SYMMETRY, _FOUND_SYMMETRY, _FINITE_TORUS = 10 * PHASE_ACCURACY, 1e-3, 0.05


@invariant
def nested_wilson_loop(
    syst: Periodic,
    *,
    window: Window = _UPPER_HALF,
    k: Slice = None,
    params: Params | None = None,
    bands: BandChoice = None,
    fermi: float | None = None,
    sector: Operator | int | None = None,
    max_points: int | None = None,
) -> NestedWilsonLoop:
    """Return the polarizations of a sector of Wannier bands, in two dimensions.

    Parameters
    ----------
    syst, k, params, bands, fermi, sector, max_points
        As in `chern_number`.
    window : (float, float), optional
        The Wannier sector: the centres between these two, in cells. The other one is
        ``(-0.5, 0)``.

    Returns
    -------
    polarizations : NestedWilsonLoop
        An array ``[p_1, p_2]`` in ``(-1/2, 1/2]``. ``p_1`` is the polarization along
        direction 1, in cells, of the states whose centres along 2 are in the window.

    Raises
    ------
    ClosedGapError
        If ``bands`` touch another band; or as a `WannierGapError`, if a Wannier band
        comes within 5e-6 cells of an end of the window. The Wannier gap is sampled
        adaptively, not proved.
    ConvergenceError
        If ``max_points`` is too small to converge the result to 1e-7.

    Notes
    -----
    Orbitals count as at the origin of their cell. Mirrors along both directions make
    each entry 0 or 1/2, but none is assumed, and nothing is rounded.

    Examples
    --------
    >>> kb.topology.nested_wilson_loop(kb.models.bbh())
    NestedWilsonLoop([0.5, 0.5])
    """
    zone = read_zone(syst, k, params, None)
    zone.require("A nested Wilson loop", 2)
    window = _as_window(window)
    group = in_sector(select_bands(zone, bands, max_points, fermi).checked(), sector)
    with group.bundle() as bundle:
        wannier = _wannier_bands(zone, bundle, window)
        centers = _sector_polarizations(wannier, window)
        loops = _as_loops(zone, wannier)
    group.warn_of_filling()
    for axis in zone.running:
        zone.warn_of_cell("A nested Wilson loop", axis, "Pass the builder itself.")
    attributes = {"axes": tuple(zone.running), "loops": loops, "window": window}
    return NestedWilsonLoop(centers, {**attributes, "params": zone.params})


class NestedWilsonLoop(Components):
    """An array of the Wannier-sector polarization along both directions, in cells.

    Attributes
    ----------
    axes : (int, int)
        The index of the lattice vector of each entry.
    loops : (WilsonLoop, WilsonLoop)
        The Wannier bands along each of the two directions.
    window : (float, float)
        The range of the centres that make up the sector.
    params : dict
        The parameters that it was computed with.

    Examples
    --------
    >>> nested = kb.topology.nested_wilson_loop(kb.models.bbh(gamma=0.2))
    >>> nested.loops[0]
    <WilsonLoop: 2 phase(s) along axis 0, at 33 values of k[1]>
    """

    loops: tuple[WilsonLoop, ...]
    window: Window


def _as_window(window: Window) -> Window:
    ends = as_real("window", window)
    if ends.shape != (2,) or not 0 < ends[1] - ends[0] <= 1:
        raise ValueError(
            "window must be a lower and an upper Wannier centre, at most one cell "
            f"apart, such as (0, 0.5), not {window!r}."
        )
    return float(ends[0]), float(ends[1])


def _wannier_bands(zone: Zone, bundle: Bundle, window: Window) -> list[WannierBands]:
    """Return the Wannier bands along both directions, if they have the gap."""
    try:
        return [WannierBands(bundle, axis, window) for axis in range(2)]
    except WannierGapCloses as found:
        angles = 2 * np.pi * found.turns
        ends = "±1/2" if window == _WHOLE_CELL else f"{window[0]:g} or {window[1]:g}"
        raise WannierGapError(
            f"The Wannier gap closes: a centre along lattice vector "
            f"{zone.running[found.axis]} is at {ends}, on the loop through "
            f"{zone.describe(angles)}. The invariant is not defined. See the Wannier "
            "bands with wilson_loop, and change the parameters or the bands.",
            zone.point(angles),
        ) from None


def _sector_polarizations(wannier: list[WannierBands], window: Window) -> np.ndarray:
    """Return the polarization along each direction, of the other's Wannier sector."""
    if not all(each.count() for each in wannier):
        raise ValueError(
            f"No Wannier band has its centres between {window[0]:g} and {window[1]:g}. "
            "See them with wilson_loop, and choose another window or other bands."
        )
    return within_a_cell([each.sector_polarization() for each in wannier[::-1]])


def _as_loops(zone: Zone, wannier: list[WannierBands]) -> tuple[WilsonLoop, ...]:
    """Sample the Wannier bands on a regular grid, for the picture."""
    turns = np.linspace(-0.5, 0.5, 33)
    k, params = 2 * np.pi * turns, zone.params
    return tuple(
        WilsonLoop(k, each.phases(turns % 1), axis, f"k[{other}]", params=params)
        for each, axis, other in zip(
            wannier, zone.running, zone.running[::-1], strict=True
        )
    )


@invariant
def quadrupole_moment(
    syst: Periodic,
    *,
    k: Slice = None,
    params: Params | None = None,
    bands: BandChoice = None,
    fermi: float | None = None,
    sector: Operator | int | None = None,
    max_points: int | None = None,
    cell: CellOf | None = None,
) -> QuadrupoleMoment:
    """Return the quantized quadrupole moment of a 2D crystal or a disordered torus.

    Parameters
    ----------
    syst, k, params, bands, fermi, sector, max_points
        As in `chern_number`. For a torus, pass a builder whose two periods span it.
    cell : callable, optional
        For a torus whose unit cell spans several tags: a function of a site that
        returns the two integer indices of its cell, such as
        ``lambda site: site.tag // 2``. The cell ``(0, 0)`` counts as the first.

    Returns
    -------
    moment : QuadrupoleMoment
        The number 0 or 1/2.

    Raises
    ------
    ClosedGapError
        If ``bands`` touch another band; or as a `WannierGapError`, if the Wannier bands
        have no gap.
    SymmetryError
        If no symmetry makes the moment 0 or 1/2, or if the bands have a dipole moment.
        It takes two mirrors of the cell, or chiral symmetry, to six digits.
    ConvergenceError
        If a gap is too small to settle the result.

    Warns
    -----
    UserWarning
        If a torus has a dipole moment, as some do at strong disorder. And if its unit
        cell spans several tags, but ``cell`` is left out.
    ValidityWarning
        If a torus with weak disorder or none may be too small to show the moment of
        its crystal.

    Notes
    -----
    For two bands and two mirrors this is ``2 p_1 p_2``, with the entries of
    `nested_wilson_loop`. Otherwise that formula fails: it would vanish on doubling the
    cell. The moment is then the phase of ``<exp(2πi Σ x y / L²)>``, on which two tori
    of ``L × L`` cells must agree. They hold at most 5000 particles. More than two
    Wannier bands need a gap only at the boundary of the cell.

    A supercell of at least 5 × 5 cells of its lattice, and of at least 100 orbitals,
    has the moment of these cells if they are all alike. Otherwise it is itself taken as
    the torus, with ``x`` and ``y`` counting its cells from 1. That needs one
    diagonalization, at ``k = 0``, and only the gap there is checked. The result belongs
    to this one sample, so average it over the disorder, and compare several sizes.
    Random hoppings can keep chiral symmetry, but random on-site energies break it.

    The moment depends on which sites form a cell: moving the cell of the BBH model by
    half a period swaps 0 and 1/2. It predicts the corners of a sample of whole cells.
    If a torus repeats only after several tags, the size of the cell is found as in
    `corner_charge`, unless strong disorder hides it. Its place is for ``cell`` to say.

    Examples
    --------
    >>> kb.topology.quadrupole_moment(kb.models.bbh(gamma=0.5))
    0.5
    """
    zone = read_zone(syst, k, params, None)
    zone.require("A quadrupole moment", 2)
    group = in_sector(select_bands(zone, bands, max_points, fermi), sector)
    loops: tuple[WilsonLoop, ...] = ()
    if (fractions := _cells_of_torus(group, cell)) is not None:
        moment = _moment_of_supercell(group, fractions)
    else:
        moment, loops = _moment_of_crystal(group.checked())
        group.warn_of_filling()
    for axis in zone.running:
        zone.warn_of_cell("The quadrupole moment", axis, "Pass the builder itself.")
    result = QuadrupoleMoment(moment, loops)
    result.params = zone.params
    return result


class QuadrupoleMoment(float, ResultNumber):
    """The number 0 or 1/2.

    Parameters
    ----------
    value : float
        The number.
    loops : tuple of WilsonLoop
        The attribute of that name.

    Attributes
    ----------
    loops : tuple of WilsonLoop
        The Wannier bands along each of the two directions. A torus has none.
    params : dict
        The parameters that it was computed with.

    Examples
    --------
    >>> moment = kb.topology.quadrupole_moment(kb.models.bbh(gamma=2))
    >>> moment == 0, len(moment.loops)
    (True, 2)
    """

    loops: tuple[WilsonLoop, ...]

    def __new__(cls, value: float, loops: tuple[WilsonLoop, ...]) -> Self:
        result = super().__new__(cls, value)
        result.loops = loops
        return result


# The moment of a crystal


def _moment_of_crystal(group: BandGroup) -> tuple[float, tuple[WilsonLoop, ...]]:
    """Return the moment in the limit of a large sample, and the Wannier bands."""
    zone = group.zone
    asymmetry, has_mirrors = _quantizing_symmetry(group)
    slack = _NO_SYMMETRY if asymmetry is None else _FOUND_SYMMETRY
    group = replace(group, asymmetry=max(group.asymmetry, asymmetry or 0))
    with group.bundle() as bundle:
        rank = bundle.frames(np.zeros((1, 2))).shape[-1]
        wannier = _wannier_bands(
            zone, bundle, _UPPER_HALF if rank == 2 else _WHOLE_CELL
        )
        loops = _as_loops(zone, wannier)
        _refuse_dipole(loops, slack)
        if (
            rank == 2
            and (moment := _nested_moment(wannier, has_mirrors, slack)) is not None
        ):
            return moment, loops
        if asymmetry is None:
            raise _not_quantized("neither was found")
        # Tori of a supercell are needlessly large if it only repeats a smaller cell.
        crystal, disorder = _mean_crystal(group, _fractions_of_found_cells(zone)[0])
        if crystal and not disorder:
            with suppress(WannierGapError, SymmetryError):
                return _moment_of_crystal(crystal)[0], loops
        length = max(each.decay_length for each in wannier)
        slack = _FINITE_TORUS if has_mirrors else slack
        return _limit_of_tori(bundle, rank, length, slack), loops


def _nested_moment(
    wannier: list[WannierBands], has_mirrors: bool, slack: float
) -> float | None:
    """Return ``2 p_1 p_2`` of two bands, or None if the two are not quantized."""
    nested = None
    if has_mirrors and all(each.count() for each in wannier):
        nested = within_a_cell([each.mirror_polarization() for each in wannier])
    if nested is None or not _are_halves(nested, slack):
        nested = _sector_polarizations(wannier, _UPPER_HALF)
    if not _are_halves(nested, slack):
        return None
    return 0.5 if (np.abs(nested) > 1 / 4).all() else 0.0


def _refuse_dipole(loops: tuple[WilsonLoop, ...], slack: float) -> None:
    for loop in loops:
        # The first and the last loop are the same one.
        dipole = within_a_cell(loop.centers[1:].sum(axis=1).mean())
        if abs(dipole) > slack:
            raise SymmetryError(
                f"The bands have a polarization of {dipole:.3g} along lattice vector "
                f"{loop.axis}, so their quadrupole moment depends on the origin, and "
                "no symmetry quantizes it. For a sample, use corner_charge."
            )


def _limit_of_tori(bundle: Bundle, rank: int, length: float, slack: float) -> float:
    """Return the moment on which two tori of a few decay lengths agree."""
    cells = 2 * max(2, math.ceil(_TORUS_DECAY_LENGTHS * length / 2))
    while rank * (cells + 2) ** 2 <= _MAX_PARTICLES:
        moments = within_a_cell(
            [torus_quadrupole(bundle, n) for n in (cells, cells + 2)]
        )
        if not _are_halves(moments, slack):
            raise _not_quantized(f"these bands have {moments[1]:.4g} on a torus")
        small, large = np.abs(moments) > 1 / 4
        if small == large:
            return 0.5 if large else 0.0
        cells += 2
    raise ConvergenceError(
        f"The quadrupole moment of these {rank} bands needs a torus of {cells + 2} × "
        f"{cells + 2} cells, which holds over {_MAX_PARTICLES} particles. Use a "
        "smaller cell, move away from the transition, or use corner_charge."
    )


# The moment of one torus


def _cells_of_torus(group: BandGroup, cell: CellOf | None) -> np.ndarray | None:
    """Return where the unit cell of each orbital is, in periods of a large supercell.

    Return None if the supercell is too small to serve as a torus.
    """
    zone, spans_tags = group.zone, False
    if cell is not None:
        fractions = _fractions_of_given_cells(zone, cell)
    elif zone.bulk.size >= _TORUS_ORBITALS:
        fractions, spans_tags = _fractions_of_found_cells(zone)
    else:
        return None
    wrapped, lengths = _wrapped(fractions)
    if lengths.min() < _TORUS_CELLS:
        if cell is None:
            return None
        raise ValueError(
            f"cell is for a torus of at least {_TORUS_CELLS} × {_TORUS_CELLS} cells, "
            f"but it divides this one into {lengths[0]} × {lengths[1]}. Enlarge the "
            "torus, or leave cell out to take it as the unit cell of a crystal."
        )
    # Strong disorder hides the pattern of the hoppings. But a true cell of an insulator
    # still holds a whole number of particles.
    filling = len(group.bands) / len(np.unique(wrapped.round(6), axis=0))
    if cell is None and (spans_tags or abs(filling - round(filling)) > _WHOLE_FILLING):
        taken = "Cells that start at tag 0" if spans_tags else "Single tags"
        warn(
            "The unit cell of this torus spans several tags of its lattice. With no "
            "boundary, nothing tells which sites form a cell. Another choice can swap "
            f"the moments 0 and 1/2. {taken} were used. Pass cell, a function that "
            "returns the indices of a site's cell, such as lambda site: site.tag // 2.",
            AssumptionWarning,
        )
    return fractions


def _wrapped(fractions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Bring cells back onto the torus, and count their places along each period."""
    wrapped = (fractions + SIX_DIGITS) % 1 - SIX_DIGITS
    return wrapped, np.array([len(np.unique(x.round(6))) for x in wrapped.T])


def _fractions_of_given_cells(zone: Zone, cell: CellOf) -> np.ndarray:
    """Return where the user's cell of each orbital is, in periods of the torus."""
    crystal, index = zone.crystal, partial(given_cells, cell)
    periods = steps_of(crystal.system.symmetry, crystal.sites[0], index)[zone.running]
    if np.linalg.matrix_rank(periods) < 2:
        raise ValueError(
            "cell must return two indices that keep growing beyond the periods of the "
            "torus, such as lambda site: site.tag // 2."
        )
    fractions = index(crystal.sites) @ np.linalg.pinv(periods)
    return np.repeat(fractions, crystal.norbs, axis=0)


def _fractions_of_found_cells(zone: Zone) -> tuple[np.ndarray, bool]:
    """Return the same for cells from the Hamiltonian, and if they span several tags."""
    crystal, system = zone.crystal, zone.crystal.system
    # Cut open along the borders of Kwant's own cell, the torus is a finite sample.
    sample = Sample(system.layout, NoSymmetry())
    found = true_cells(system, system.hamiltonian(), sample)
    if found and found.tags > 1:
        origins = found.cells @ found.periods @ sample.vectors
        origins = np.repeat(origins, system.norbs, axis=0)[crystal.order]
    else:
        offsets = [getattr(site.family, "offset", 0.0) for site in crystal.sites]
        origins = crystal.positions - np.repeat(np.array(offsets), crystal.norbs, 0)
    fractions = (origins @ np.linalg.pinv(zone.periods))[:, zone.running]
    return fractions - fractions.min(axis=0), bool(found and found.tags > 1)


def _moment_of_supercell(group: BandGroup, fractions: np.ndarray) -> float:
    """Return the moment of the crystal if the cells are alike, else that of the torus.

    The crystal that is left when the disorder is averaged out also checks the torus.
    """
    crystal, disorder = _mean_crystal(group, fractions)
    if crystal and not disorder:
        crystal = replace(crystal, fermi=group.fermi, is_default=group.is_default)
        try:
            moment = _moment_of_crystal(crystal.checked())[0]
            crystal.warn_of_filling()
            return moment
        except SymmetryError:  # The torus reports a dipole or a broken symmetry itself.
            pass
        except (WannierGapError, ConvergenceError) as error:
            message = "The result is that of one torus, and may change with its size."
            warn(f"{message} For its crystal: {error}", ValidityWarning)
        return _moment_of_torus(group, fractions)[0]
    moment, gap = _moment_of_torus(group, fractions)
    if crystal and disorder < gap / 2:
        with suppress(ClosedGapError, ConvergenceError, SymmetryError):
            if (clean := _moment_of_crystal(crystal)[0]) != moment:
                warn(
                    f"This torus has the moment {moment:g}, but without its disorder, "
                    f"which is weaker than the gap, the crystal has {clean:g}. The "
                    "torus may be too small: compare with a larger one.",
                    ValidityWarning,
                )
    return moment


def _mean_crystal(
    group: BandGroup, fractions: np.ndarray
) -> tuple[BandGroup | None, float]:
    """Average a supercell over the translations along its periods.

    Return the same bands of the resulting crystal, and the root mean square of the
    disorder on an orbital, which is 0 if the cells agree to six digits. There is no
    crystal if they differ in their orbitals, or if there is only one.
    """
    zone, crystal = group.zone, group.zone.crystal
    places = np.unique(_wrapped(fractions)[0].round(6), axis=0)
    repeats = (places == places[0]).sum(axis=0)[::-1]
    cells = np.floor(fractions * repeats + SIX_DIGITS).astype(int)
    number, count = unique_rows(cells % repeats)[1], repeats.prod()
    size = len(cells) // count
    if (np.bincount(number) != size).any() or len(group.bands) % count or count == 1:
        return None, np.inf
    # Sorted by their place and family, the orbitals of all cells correspond.
    offsets = crystal.positions - cells / repeats @ zone.periods[zone.running]
    offsets = (offsets / np.abs(zone.periods).max()).round(6)
    family = np.repeat(families_of(crystal.sites)[1], crystal.norbs)
    slot = np.argsort(np.lexsort([family, *offsets.T, number])) % size

    def averaged(series: FourierSeries) -> tuple[FourierSeries, float]:
        shape = series.matrices.shape
        terms, rows, cols = np.unravel_index(
            np.flatnonzero(series.matrices != 0), shape
        )
        values = series.matrices[terms, rows, cols]
        steps = series.shifts[terms] * repeats + cells[cols] - cells[rows]
        shifts, which = unique_rows(steps)
        where = which, slot[rows], slot[cols]
        means = np.zeros((len(shifts), size, size), complex)
        absent = np.full(means.shape, count)
        np.add.at(means, where, values / count)
        np.subtract.at(absent, where, 1)
        misfit = np.r_[values - means[where], (np.sqrt(absent) * means).ravel()]
        return FourierSeries(shifts, means), np.linalg.norm(misfit) / len(cells) ** 0.5

    h, disorder = averaged(group.hamiltonian)
    lattice = kwant.lattice.square(norbs=size)
    builder = kwant.Builder(kwant.TranslationalSymmetry(*lattice.prim_vecs))
    builder[lattice(0, 0)] = np.zeros((size, size))
    small = replace(read_zone(builder, None, None, None), bulk=h)
    bands = range(group.bands.start // count, group.bands.stop // count)
    sector = group.sector and averaged(group.sector)[0]
    # The default grid of a large cell would be too coarse for the small one.
    points = max(group.max_points, select_bands(small, bands, None).max_points)
    mean = BandGroup(small, h, bands, points, sector, group.asymmetry)
    return mean, disorder if disorder > SIX_DIGITS * h.scale else 0.0


def _moment_of_torus(group: BandGroup, fractions: np.ndarray) -> tuple[float, float]:
    """Return the moment and the gap of the cell with periodic boundaries: ``k = 0``."""
    matrix, k = group.hamiltonian.matrices.sum(axis=0), np.zeros(2)
    with blas_threads(len(matrix)):
        energies, vectors = np.linalg.eigh(matrix if matrix.imag.any() else matrix.real)
        [gap] = direct_gaps(energies[None], group.bands)
        width = np.ptp(energies[group.bands.start : group.bands.stop + 1])
        if gap <= CLOSED_GAP * width + 100 * CANCELLED * np.abs(energies).max():
            raise group.closed_gap_error(gap, k)
        filled = vectors[:, group.bands]
        if group.sector:
            with group.bundle() as bundle:
                filled = filled @ bundle.in_sector(filled[None], k)[0]

        def phase_of(values: np.ndarray) -> float:
            """Return ``arg <exp(2πi Σ values)> / 2π``, less that of the background."""
            operator = dagger(filled) * np.exp(2j * np.pi * values) @ filled
            turns = np.angle(np.linalg.slogdet(operator)[0]) / (2 * np.pi)
            return float(within_a_cell(turns - filled.shape[1] * values.mean()))

        wrapped, lengths = _wrapped(fractions)
        x, y = (wrapped + 1 / lengths).T  # They count the cells from 1 to L.
        moment, dipole = phase_of(x * y), max(abs(phase_of(x)), abs(phase_of(y)))
    # A quantized value is its own evidence. The symmetry is sought only without it.
    if not _are_halves(moment, _NO_SYMMETRY):
        asymmetry, has_mirrors = _quantizing_symmetry(group)
        slack = _FINITE_TORUS if has_mirrors else _FOUND_SYMMETRY
        if asymmetry is None or not _are_halves(moment, slack):
            raise _not_quantized(
                f"this torus has the moment {moment:.6f}, which is not exactly 0 or "
                "±1/2. Random on-site energies break both symmetries, whereas random "
                "hoppings can keep the chiral one"
            )
    group.warn_of_filling(energies[None])
    if dipole > 1 / 4:
        warn(
            "This torus has a dipole moment, so its quadrupole moment depends on where "
            "the coordinates start. They count its cells from 1.",
            AssumptionWarning,
        )
    return 0.5 if abs(moment) > 1 / 4 else 0.0, gap


# The symmetries that quantize the moment


def _quantizing_symmetry(group: BandGroup) -> tuple[float | None, bool]:
    """Look for two mirrors through the centre of the cell, or else chiral symmetry.

    Return their asymmetry, or None if there are none, and whether the bands have the
    mirrors. Unlike an integer, the moment changes with any term that breaks the
    symmetry. So that must hold to six digits, whatever the gap.
    """
    zone, h = group.zone, group.zone.hamiltonian
    placement, asymmetries = next(placements(zone)), []
    for axis, signs in zip(zone.running, ([-1, 1], [1, -1]), strict=True):
        heights = zone.fractions[:, axis] - zone.fractions[:, axis].mean()
        images = placement.positions - 2 * np.outer(heights, zone.periods[axis])
        condition = SymmetryCondition(h, np.diag(signs))
        if (found := _asymmetry(condition, placement.within_cell(images))) is None:
            chiral = SymmetryCondition(h.traceless, np.eye(2), sign=-1)
            return _asymmetry(chiral, placement.within_cell()), False
        asymmetries.append(found)
    return max(asymmetries), group.sector is None  # They need not keep a sector.


def _asymmetry(condition: SymmetryCondition, ansatz: Ansatz) -> float | None:
    """Return the asymmetry of an operator that meets a condition to six digits."""
    exact = (each.asymmetry for each in condition.unitaries(ansatz) if each.is_exact)
    return next(exact, None)


def _are_halves(values: np.ndarray | float, slack: float) -> bool:
    return bool(np.abs(values - np.rint(2 * values) / 2).max() <= slack)


def _not_quantized(finding: str) -> SymmetryError:
    return SymmetryError(
        "No symmetry quantizes the quadrupole moment. It needs a mirror symmetry of "
        f"the cell along each direction, or chiral symmetry, but {finding}. Use "
        "nested_wilson_loop, or corner_charge of a sample."
    )
