"""The Z2 indices: of insulators with time reversal, and of superconducting wires.

In two dimensions the index is Fu and Kane's obstruction to Stokes' theorem on half of
the zone, in the discrete form known after Fukui and Hatsugai:

    ν = [∮ A·dk - ∫ F d²k] / 2π   modulo 2.

The Berry flux ``∫ F`` needs no gauge. The Berry phase around the edge of the half zone
is taken in a gauge of Kramers pairs, which fixes it modulo 4π. In three dimensions the
strong index is the sum over two parallel planes that time reversal keeps.

That gauge needs the operator of time reversal. Where none is found, `_kramers` takes
the Berry phase from the pairs of Wannier centres instead.

In one dimension the index is Kitaev's Majorana number, the sign of the product of the
Pfaffians of ``H`` at ``k = 0`` and ``k = π``. It equals the Zak phase of the negative
bands over π (Budich and Ardonne, arXiv:1306.4459).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._numerics import (
    FluxMesh,
    FourierSeries,
    Symmetry,
    SymmetryCondition,
    agree,
    dagger,
    is_unitary,
)
from .._types import Operator, Params
from .._warnings import AssumptionWarning, warn
from ._bands import BandChoice, BandGroup, select_bands
from ._errors import ClosedGapError, ConvergenceError, SymmetryError
from ._kramers import beside_partners, index_from_pairs
from ._symmetry import (
    as_constant,
    as_operator,
    best_of,
    distinct,
    find_time_reversal,
    invariant_slice,
    placements,
    squares_to,
    time_reversal_condition,
)
from ._zone import Cycle, Periodic, Slice, Zone, invariant, read_zone

# How far from a whole number an index may come out, with a symmetry of six digits.
_WHOLE = 0.01
# How far the states may turn from the centre of a box. If time reversal depends on k,
# they must overlap so well that its change cannot hide a multiple of 2π in a link.
_WIDE_ANGLE, _NARROW_ANGLE = 0.75, 0.3


@invariant
def z2_index(
    syst: Periodic,
    *,
    k: Slice = None,
    params: Params | None = None,
    bands: BandChoice = None,
    fermi: float | None = None,
    time_reversal: Operator | None = None,
    particle_hole: Operator | None = None,
    cycle: Cycle = None,
    max_points: int | None = None,
    prove_gap: bool = False,
) -> int:
    """Return the Z2 index in 2D, the strong index in 3D, or a wire's Majorana number.

    Parameters
    ----------
    syst, k, params, bands, fermi, cycle, max_points
        As in `chern_number`. With two or three running directions, a fixed momentum
        must be 0 or π; the slices of a 3D model at π give its weak indices. Time
        reversal also reverses a ``cycle``.
    time_reversal : array, dict or function, optional
        The unitary ``U`` with ``U H(k)* U† = H(-k)`` and ``U U* = -1``. By default it
        is the builder's own if that qualifies, and else sought among on-site operators.
        The index is the same for all of those. Without any, see the notes.
    particle_hole : array, dict or function of a site, optional
        For one running direction: the unitary ``U`` with ``U H(k)* U† = -H(-k)`` and
        ``U U* = +1``. By default it is the builder's own, or else sought.
    prove_gap : bool, optional
        In three dimensions, whether to insist on a proof that the gap is open in the
        whole zone. That can take minutes for a real crystal. See the notes.

    Returns
    -------
    index : int
        1 for a topological insulator, and 0 for a trivial one. For a wire, 1 if each
        end has an odd number of Majorana modes. A Kramers pair of them gives 0.

    Raises
    ------
    SymmetryError
        If the symmetry is missing. Terms that break it, as fitted hoppings do, are
        dropped if they are below 1/20 of the gap on the slice. In bands far from the
        gap they may be larger in proportion. The error states both numbers.
    ClosedGapError
        If ``bands`` touch another band, or a band reaches ``fermi``. For a wire, also
        if one reaches zero energy.
    ConvergenceError
        If ``max_points`` is too small to prove the result.

    Warns
    -----
    AssumptionWarning
        If a 3D crystal is a stack of separate layers, whose strong index is always 0.
        If no operator of time reversal was found. And if a wire has the index 1 by a
        particle-hole symmetry that was neither given nor declared: the SSH chain is
        Kitaev's chain in another basis, so no matrix tells which of the two is meant.

    Notes
    -----
    The index needs neither inversion symmetry nor a conserved spin. In one and two
    dimensions, the gap is proved to be open everywhere.

    Time reversal is not on-site if the Wannier functions mix between cells. The index
    then needs no operator, if the levels come in Kramers pairs, the Chern number is 0,
    and the Wannier centres on the invariant lines pair up within 1/12 of a cell.

    The strong index is the sum modulo 2 over two parallel planes, and the gap is proved
    on these. Between them it is proved if that takes at most about a second, as for a
    model of a few orbitals. Otherwise it is only *searched* for nodes, from the lowest
    minima of the gap on a grid of 12³ points. A node that escapes this search would
    make the crystal a semimetal, with the same sum. The same holds for a band that
    crosses ``fermi``. ``prove_gap=True`` rules both out.

    Examples
    --------
    >>> kb.topology.z2_index(kb.models.kagome_kane_mele(), fermi=-0.7)
    1
    >>> [kb.topology.z2_index(kb.models.strong_ti(m=m)) for m in (2, 4)]
    [1, 0]
    """
    zone = read_zone(syst, k, params, cycle)
    zone.require("A Z2 index", 1, 2, 3)
    if len(zone.running) == 1:
        if time_reversal is not None:
            raise ValueError(
                "With one running direction, the Z2 index is the Majorana number, "
                "which takes particle_hole=. The index of time reversal needs 2 or 3 "
                "running directions."
            )
        number = _majorana_number(zone, bands, fermi, particle_hole, max_points)
        # The ends depend on the cell only if it can part an electron from its hole.
        if (zone.crystal.norbs % 2).any():
            remedy = "Pass the builder itself."
            zone.warn_of_cell("The Majorana number", zone.running[0], remedy)
        return number
    if particle_hole is not None:
        zone.require("The Majorana number, which particle_hole= is for,", 1)

    zone = invariant_slice(zone, "Time-reversal symmetry")
    group = select_bands(zone, bands, max_points, fermi).checked(prove_gap)
    if time_reversal is None:
        symmetry = find_time_reversal(group)
    else:
        symmetry = _as_time_reversal(time_reversal, zone)
    try:
        symmetric = _with_time_reversal(group, symmetry, time_reversal is not None)
        assert symmetry
        planes = _invariant_planes(symmetric)
        index = sum(_index_of_plane(plane, symmetry.operator) for plane in planes)
        _check_between_planes(symmetric, prove_gap, half_zone=True)
    except SymmetryError as refusal:
        if time_reversal is not None:
            raise
        planes = _invariant_planes(group)
        index, splitting = index_from_pairs(group, planes, symmetry, refusal)
        _check_between_planes(group, prove_gap, half_zone=False)
        warn(
            "No on-site time reversal was found, so the index rests on the Kramers "
            "pairs of the levels and of the Wannier centres. Those are split by up to "
            f"{splitting:.2g} cells. A weak antiferromagnet would look the same. If "
            "you know the operator, pass it as time_reversal=.",
            AssumptionWarning,
        )
    group.warn_of_filling()
    zone.warn_of_layers("z2_index")
    return index % 2


# Insulators with time reversal


def _invariant_planes(group: BandGroup) -> list[BandGroup]:
    """Return the bands on the one or two planes whose indices add up to the result."""
    h = group.hamiltonian
    if h.dim == 2:
        return [group]
    # Any two planes will do. The cheapest lie across the direction of fastest change.
    axis = group.zone.running[np.argmax(h.traceless.slopes(np.zeros((h.size, 3))))]
    return [group.fixed(axis, x) for x in (0.0, np.pi)]


def _index_of_plane(group: BandGroup, reversal: FourierSeries) -> int:
    """Return the index of a plane, from its half between ``k₂ = 0`` and ``k₂ = π``."""
    zone = group.zone
    reversal, positions = reversal.sliced(zone.k), zone.fractions[:, zone.running]
    # Put the orbitals where time reversal depends least on k, usually not at all.
    choices = positions, beside_partners(reversal)
    positions = min(choices, key=lambda x: reversal.slopes(-x).sum().round(6))
    slope = reversal.slopes(-positions)[0]
    with group.bundle() as bundle:
        angle = _WIDE_ANGLE if agree(slope, 0) else _NARROW_ANGLE
        boxes = bundle.prove_gap(positions, angle, half_zone=True)
        # On each link, the operator may turn all states together by at most a radian.
        mesh = FluxMesh(bundle, positions, boxes, 2 * np.pi * slope * len(group.bands))
        total = -mesh.flux()
    for y, sign in (0, 1), (0.5, -1):
        # Half of this edge leads from one invariant momentum to the next. The gauge
        # matters only at those ends.
        on_path = (mesh.points.imag == y) & (mesh.points.real <= 0.5)
        points, path = mesh.points[on_path], mesh.frames[on_path]
        unitaries = reversal.at(2 * np.pi * np.c_[points.real, points.imag])
        for end in 0, -1:
            path[end] = _kramers_pairs(path[end], unitaries[end])
        # The other half is the time-reversed path. Its links have the same phases, but
        # for the little that an operator which depends on k adds to each.
        phases = mesh.berry_phases(points, path)
        opposite = -mesh.berry_phases(-points, unitaries @ path.conj())
        added = np.angle(np.exp(1j * (opposite - phases)))
        total += sign * (2 * phases + added).sum()
    index = total / (2 * np.pi)
    if abs(index - round(index)) > _WHOLE:
        raise ConvergenceError(
            f"The Z2 index came out as {index % 2:.3f}: the gap is too small for the "
            "accuracy of the symmetry. Move away from the transition."
        )
    return round(index) % 2


def _kramers_pairs(frame: np.ndarray, unitary: np.ndarray) -> np.ndarray:
    """Span the same space by pairs ``u, Tu``, which fixes the determinant's phase.

    This is a Gram-Schmidt process that takes the longest remaining column each time.
    """
    columns = []
    for _ in range(frame.shape[1] // 2):
        norms = np.linalg.norm(frame, axis=0)
        state = frame[:, norms.argmax()] / norms.max()
        pair = np.c_[state, unitary @ state.conj()]
        frame = frame - pair @ (dagger(pair) @ frame)
        columns.append(pair)
    return np.hstack(columns)


def _check_between_planes(group: BandGroup, must_prove: bool, half_zone: bool) -> None:
    if group.hamiltonian.dim == 3:
        with group.bundle() as bundle:
            bundle.check_gap(must_prove, half_zone)


def _as_time_reversal(given: Operator, zone: Zone) -> Symmetry:
    operator = as_operator("time_reversal", given, zone)
    if not is_unitary(operator):
        raise ValueError("time_reversal must be unitary, such as iσy on each site.")
    symmetry = time_reversal_condition(zone).measure(operator)
    if not squares_to(-1, symmetry):
        raise SymmetryError(
            "The given time reversal does not square to -1, so it makes no Kramers "
            "pairs and no Z2 index. For spin 1/2, pass [[0, 1], [-1, 0]]."
        )
    return symmetry


def _with_time_reversal(
    group: BandGroup, symmetry: Symmetry | None, is_given: bool
) -> BandGroup:
    """Return the symmetrized bands, or say what is wrong with time reversal."""
    refusal = "The model has no on-site time-reversal symmetry that squares to -1"
    remedy = "If an operator that mixes sites is one, pass it as time_reversal=."
    if is_given:
        refusal = "The given time reversal is not a symmetry"
        remedy = group.zone.crystal.describe_orbitals()
    elif symmetry is None or not group.bears(symmetry):
        spinless = find_time_reversal(group, square=1)
        if spinless and group.tolerates(spinless):
            refusal += ", only one that squares to +1"
            symmetry = None
    if symmetry is None:
        raise SymmetryError(f"{refusal}, so it has no Z2 index. {remedy}")
    return group.symmetrized(symmetry, f"{refusal}.", remedy)


# Superconducting wires


def _majorana_number(
    zone: Zone,
    bands: BandChoice,
    fermi: float | None,
    given: Operator | None,
    max_points: int | None,
) -> int:
    """Return 1 if the ground states at ``k = 0`` and ``π`` differ in fermion parity.

    At those momenta, the negative states ``V`` and their partners ``U V*`` make a
    unitary matrix. Its determinant does not depend on the choice of ``V``, and changes
    sign when one state is exchanged with its partner, just as the Pfaffian does.
    """
    size = zone.bulk.size
    half = range(max(size // 2, 1))
    bands = half if bands is None and fermi is None else bands
    group = select_bands(zone, bands, max_points, fermi).checked()
    if group.bands != half:
        raise ValueError(
            f"The Majorana number belongs to the {len(half)} band(s) of negative "
            f"energy. Leave {'bands' if fermi is None else 'fermi'} out."
        )
    group, symmetry, is_found = _with_particle_hole(replace(group, fermi=None), given)
    if size % 2:
        raise ClosedGapError(
            f"The cell has an odd number of orbitals, {size}, so particle-hole "
            "symmetry holds a level at zero energy at k = 0. The Majorana number is "
            "not defined.",
            zone.point(np.zeros(1)),
        )
    # A supercurrent can tilt the bands across zero while their direct gap stays open.
    with group.bundle(below=0.0) as bundle:
        bundle.check_gap(must_prove=True, half_zone=True)
        negative = bundle.frames(np.array([[0.0], [0.5]]))
    unitary = symmetry.operator.at(np.zeros(1))
    positive = unitary @ negative.conj()
    at_zero, at_pi = np.linalg.det(np.concatenate([negative, positive], axis=-1))
    number = int((at_zero / at_pi).real < 0)
    if number and is_found:
        warn(
            "No particle-hole symmetry was given or declared. One was found, but a "
            "normal chain, such as the SSH chain or an s-p chain, has one too. The "
            "index 1 then counts ordinary zero modes, not Majorana modes: see "
            "winding_number. For a superconductor, pass particle_hole=, here or to "
            "kwant.Builder.",
            AssumptionWarning,
        )
    return number


def _with_particle_hole(
    group: BandGroup, given: Operator | None
) -> tuple[BandGroup, Symmetry, bool]:
    """Return the symmetrized bands, their symmetry, and whether it had to be found."""
    crystal = group.zone.crystal
    condition = SymmetryCondition(group.hamiltonian, -np.eye(1), -1, antiunitary=True)

    def qualified(matrix: np.ndarray | None) -> Iterator[Symmetry]:
        if matrix is not None and is_unitary(u := FourierSeries.constant(matrix, 1)):
            symmetry = condition.measure(u)
            if squares_to(1, symmetry):
                yield symmetry

    def candidates() -> Iterator[Symmetry]:
        yield from declared
        for ansatz in distinct(each.within_cell() for each in placements(group.zone)):
            # All of them count the same zero modes, so there need not be only one.
            for found in condition.unitaries(ansatz, square=1):
                yield found._replace(is_unique=True)

    if given is not None:
        symmetry = next(
            qualified(as_constant("particle_hole", given, group.zone)), None
        )
        if symmetry is None:
            raise SymmetryError(
                "particle_hole must be a unitary U with U U* = +1, such as σx on each "
                "site of the Kitaev chain. Otherwise there are no Majorana modes."
            )
        refusal = "The given particle_hole is not a symmetry."
        remedy = crystal.describe_orbitals()
        return group.symmetrized(symmetry, refusal, remedy), symmetry, False

    refusal = (
        "With one running direction, the Z2 index is the Majorana number. But the "
        "model has no on-site particle-hole symmetry that squares to +1."
    )
    remedy = "If an operator that mixes sites is one, pass it as particle_hole=."
    declared = list(qualified(crystal.declared("particle_hole")))
    if (symmetry := best_of(candidates(), group)) is None:
        raise SymmetryError(f"{refusal} {remedy}")
    is_found = not any(map(group.tolerates, declared))
    return group.symmetrized(symmetry, refusal, remedy), symmetry, is_found
