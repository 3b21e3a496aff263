"""The Z2 index of insulators with time-reversal symmetry."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._numerics import (
    SIX_DIGITS,
    Mesh,
    Relation,
    Series,
    agree,
    dagger,
    generic_points,
    is_unitary,
)
from .._types import Operator, Params
from ._bands import BandGroup, Bands, select_bands
from ._crystal import Periodic, invariant
from ._errors import ConvergenceError, SymmetryError
from ._symmetry import as_operator, moving_to
from ._zone import Cycle, Slice, Zone, read_zone


@invariant
def z2_index(
    syst: Periodic,
    *,
    k: Slice = None,
    params: Params | None = None,
    bands: Bands = None,
    time_reversal: Operator | None = None,
    cycle: Cycle = None,
    max_points: int | None = None,
) -> int:
    """Return the Z2 index in two dimensions, or the strong index in three.

    Parameters
    ----------
    syst, k, params, bands, cycle, max_points
        As in `chern_number`. A fixed momentum must be 0 or π; the slices of a 3D
        model at π give its weak indices. Time reversal also reverses a ``cycle``.
    time_reversal
        The unitary ``U`` with ``U H(k)* U† = H(-k)`` and ``U U* = -1``: a matrix on
        the cell or on each site alike, or a function of ``k``. By default it is
        the builder's own if that qualifies, and else sought among on-site operators;
        the index is the same for all of those.

    Returns
    -------
    index
        1 for a topological insulator, and 0 for a trivial one.

    Raises
    ------
    SymmetryError
        If there is no time reversal that squares to -1.
    ClosedGapError
        If ``bands`` touch another band. In 3D the whole zone counts, not only its
        invariant planes.
    ConvergenceError
        If ``max_points`` is too small to prove the result.

    Notes
    -----
    The index compares the Berry flux through half of the zone with the Berry
    phases along its two edges, in a gauge of Kramers pairs. It needs neither
    inversion symmetry nor a conserved spin. The strong index is the sum modulo 2
    over two parallel invariant planes.
    """
    zone = read_zone(syst, k, params, cycle)
    zone.require("A Z2 index", 2, 3)
    if not all(x is None or agree(np.sin(x), 0) for x in zone.k):
        raise SymmetryError(
            f"Time-reversal symmetry does not map the slice k={k!r} onto itself. "
            "Each fixed momentum must be 0 or np.pi."
        )
    exact = [None if x is None else np.pi * round(x / np.pi) for x in zone.k]
    zone = replace(zone, k=tuple(exact))
    group = select_bands(zone, bands, max_points)
    relation = Relation(zone.bulk, -np.eye(zone.bulk.dim), antiunitary=True)
    reversal = _time_reversal(zone, relation, time_reversal)
    group = replace(group, asymmetry=relation.asymmetry(reversal))
    planes = [group]
    if len(zone.running) == 3:
        group.cover()
        planes = [group.fixed(zone.running[0], value) for value in (0.0, np.pi)]
    return sum(_index(plane, reversal) for plane in planes) % 2


def _index(group: BandGroup, reversal: Series) -> int:
    zone = group.zone
    reversal, places = reversal.sliced(zone.k), zone.places[:, zone.running]
    with group.bundle() as bundle:
        # Time reversal should not depend on k when the orbitals are at these places.
        if agree(reversal.slopes_with(-places), 0):
            mesh = Mesh(bundle, places)
        else:
            mesh = Mesh(bundle, 0 * places, angle=0.2)
        total = -mesh.fluxes()[mesh.lower.imag < 0.5].sum()
    for y, sign in ((0, 1), (0.5, -1)):
        on_path = (mesh.points.imag == y) & (mesh.points.real <= 0.5)
        path = mesh.frames[on_path]
        for end, x in ((0, 0), (-1, 0.5)):
            unitary = reversal.at(2 * np.pi * np.array([x, y]))
            path[end] = _kramers_pairs(path[end], unitary)
        # The other half of the edge is the time-reversed path, with the same phase.
        total += 2 * sign * mesh.berry_phase(mesh.points[on_path], path)
    index = total / (2 * np.pi)
    if abs(index - round(index)) > 0.01:
        raise ConvergenceError(
            f"The Z2 index came out as {index % 2:.3f}: the gap is too small for the "
            "accuracy of the symmetry. Move away from the transition."
        )
    return round(index) % 2


def _kramers_pairs(frame: np.ndarray, unitary: np.ndarray) -> np.ndarray:
    """Span the same space by pairs ``u, Tu``, which fixes the determinant's phase."""
    columns = []
    for _ in range(frame.shape[1] // 2):
        norms = np.linalg.norm(frame, axis=0)
        state = frame[:, norms.argmax()] / norms.max()
        pair = np.c_[state, unitary @ state.conj()]
        frame = frame - pair @ (dagger(pair) @ frame)
        columns.append(pair)
    return np.hstack(columns)


def _time_reversal(zone: Zone, relation: Relation, given: Operator | None) -> Series:
    if given is None:
        return _find(zone, relation)
    operator = as_operator("time_reversal", given, zone)
    if not is_unitary(operator):
        raise ValueError("time_reversal must be unitary, such as iσy on each site.")
    if not _is_fermionic(operator):
        raise SymmetryError(
            "The given time reversal does not square to -1, so it makes no Kramers "
            "pairs and no Z2 index. For spin 1/2, pass [[0, 1], [-1, 0]]."
        )
    if size := relation.violation(operator):
        raise SymmetryError(
            "The given time reversal is not a symmetry: U H(k)* - H(-k) U has "
            f"elements of {size:.3g}. Its orbitals are ordered as in model.bloch."
        )
    return operator


def _find(zone: Zone, relation: Relation) -> Series:
    def qualifies(operator: Series) -> bool:
        return _is_fermionic(operator) and not relation.violation(operator)

    if (matrix := zone.crystal.declared("time_reversal")) is not None:
        declared = Series.constant(matrix, zone.bulk.dim)
        if is_unitary(declared) and qualifies(declared):
            return declared
    ansatz = moving_to(zone, zone.positions)
    ansatz = replace(ansatz, shifts=-ansatz.shifts)
    for solutions in relation.solutions(ansatz):
        # A unitary squares to -1 if it is antisymmetric. The transpose of a solution
        # and the unitary factor of an invertible one are solutions too.
        matrix = ansatz.generic(solutions)
        left, values, right = np.linalg.svd(matrix - matrix.T)
        if values[-1] > SIX_DIGITS and qualifies(
            found := ansatz.operator(left @ right)
        ):
            return found
        spinless = np.linalg.matrix_rank(matrix, 1e-4) == len(matrix)
    raise SymmetryError(
        "The model has no on-site time-reversal symmetry that squares to -1"
        f"{', only one that squares to +1' if spinless else ''}, so it has no Z2 "
        "index. If one that mixes sites exists, pass it as time_reversal=."
    )


def _is_fermionic(operator: Series) -> bool:
    k = generic_points(8, operator.dim)
    return agree(operator.at(-k) @ operator.at(k).conj(), -np.eye(operator.size))
