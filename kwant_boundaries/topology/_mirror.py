"""The mirror Chern number."""

from __future__ import annotations

import numbers
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._checks import as_real, listing
from .._numerics import (
    SIX_DIGITS,
    Relation,
    Series,
    agree,
    generic_points,
    involution,
    is_unitary,
)
from .._types import Operator, Params
from ._bands import Bands, select_bands
from ._chern import chern_of
from ._crystal import Periodic, invariant
from ._errors import SymmetryError
from ._symmetry import as_operator, moving_to
from ._zone import Cycle, Zone, read_zone


@invariant
def mirror_chern_number(
    syst: Periodic,
    *,
    axis: int | None = None,
    planes: ArrayLike | None = None,
    params: Params | None = None,
    bands: Bands = None,
    mirror: Operator | None = None,
    cycle: Cycle = None,
    max_points: int | None = None,
) -> MirrorChern:
    """Return the Chern numbers of the two mirror sectors on each invariant plane.

    Parameters
    ----------
    syst, params, bands, cycle, max_points
        As in `chern_number`. There must be three directions, a ``cycle`` included;
        or two, if ``mirror`` is given and is the reflection in the model's plane.
    axis
        The index of the lattice vector that the mirror reverses. It is needed only
        if several have a mirror.
    planes
        The momenta along ``axis`` to use: 0, π, or by default all invariant ones.
    mirror
        The unitary ``M(k)`` with ``M(k) H(k) M(k)† = H(reflected k)``: a matrix on
        the cell or on each site alike, or a function of ``k``. If it squares to -1,
        "even" means the eigenvalue +i. By default it is found from the positions.

    Raises
    ------
    SymmetryError
        If there is no mirror, or no unique one.
    ClosedGapError
        If ``bands`` touch another band on one of the planes.
    ConvergenceError
        If ``max_points`` is too small to prove the result.

    Notes
    -----
    Signs are those of `chern_number` on the plane. A mirror that is found passes
    through the cell's first site if it can. It may act on the orbitals of each site,
    and has its first nonzero diagonal element positive. The mirror half a period
    away has even and odd swapped at π.
    """
    zone = read_zone(syst, None, params, cycle)
    if mirror is None and zone.bulk.dim == 2:
        raise ValueError(
            "A mirror Chern number needs 3 running direction(s), but there are 2. For "
            "the reflection in the model's own plane, pass its matrix as mirror=. Or "
            "let a periodic parameter run as the third, with cycle='name'."
        )
    if zone.bulk.dim != 2 or axis is not None:
        zone.require("A mirror Chern number", 3)
    group = select_bands(zone, bands, max_points)
    given = None if mirror is None else _as_mirror(mirror, zone)
    axis, action, operator = _reflection(zone, axis, given)
    momenta = _as_planes(planes, axis, action)
    group = replace(group, asymmetry=Relation(zone.bulk, action).asymmetry(operator))
    if given and momenta.any():
        remedy = "Write the mirror for model.bloch, or leave it out."
        zone.warn_of_cell("Which plane a given mirror reflects in", axis, remedy)

    # The projectors (1 ± M) / 2, with the constant as one more term.
    shifts = np.r_[np.zeros((1, operator.dim), int), operator.shifts]
    identity = np.eye(operator.size)[None]
    sectors = np.zeros((2, len(momenta)), int)
    for row, sign in enumerate((1, -1)):
        projector = Series(shifts, np.r_[identity, sign * operator.matrices] / 2)
        for column, momentum in enumerate(momenta):
            plane = zone if axis is None else zone.fixed(axis, momentum)
            sector = projector.sliced(plane.k)
            sectors[row, column] = chern_of(replace(group, zone=plane, sector=sector))
    even, odd = sectors
    return MirrorChern(axis, momenta, even, odd, operator.at(np.zeros(operator.dim)))


@dataclass(frozen=True, eq=False)
class MirrorChern:
    """The Chern numbers of the mirror sectors, with one entry per plane.

    Attributes
    ----------
    axis
        The lattice vector that the mirror reverses, or None in a 2D model.
    planes
        The momentum of each plane along ``axis``.
    even, odd
        The Chern numbers of the sectors with ``M = +1`` and ``M = -1``.
    mirror
        The operator ``M`` at ``k = 0``, which tells which sector is which.
    """

    axis: int | None
    planes: np.ndarray
    even: np.ndarray
    odd: np.ndarray
    mirror: np.ndarray = field(repr=False)

    @property
    def values(self) -> np.ndarray:
        """The mirror Chern numbers ``(even - odd) / 2``."""
        return (self.even - self.odd) / 2

    def __repr__(self) -> str:
        planes = listing("π" if plane else "0" for plane in self.planes)
        return (
            f"MirrorChern(axis={self.axis}, planes=[{planes}], "
            f"values={self.values.tolist()}, even={self.even.tolist()}, "
            f"odd={self.odd.tolist()})"
        )


def _as_mirror(mirror: Operator, zone: Zone) -> Series:
    operator = as_operator("mirror", mirror, zone)
    if not is_unitary(operator):
        raise ValueError("mirror must be a unitary matrix at every k.")
    at_zero = operator.at(np.zeros(operator.dim))
    if agree(at_zero @ at_zero, -np.eye(operator.size)):
        return replace(operator, matrices=-1j * operator.matrices)
    return operator


def _as_planes(
    planes: ArrayLike | None, axis: int | None, action: np.ndarray
) -> np.ndarray:
    # In a centred lattice, the reflection shifts the plane at π within itself.
    both = axis is not None and not (np.delete(action[:, axis], axis) % 2).any()
    allowed = np.array([0, np.pi] if both else [0.0])
    if planes is None:
        return allowed
    wanted = np.abs(as_real("planes", planes)).reshape(-1, 1)
    matches = np.abs(wanted - allowed) < SIX_DIGITS
    if not len(wanted) or not matches.any(axis=1).all():
        raise SymmetryError(
            f"The mirror symmetry leaves only the plane(s) at "
            f"{'0 and np.pi' if both else '0'} invariant, but planes is {planes!r}."
        )
    return allowed[matches.argmax(axis=1)]


def _reflection(
    zone: Zone, axis: int | None, given: Series | None
) -> tuple[int | None, np.ndarray, Series]:
    """Return the axis of the one mirror, its action on ``k``, and its operator."""
    axes: list[Any] = list(range(len(zone.periods)))
    if axis is not None:
        if not isinstance(axis, numbers.Integral) or axis not in axes:
            raise ValueError(
                f"axis must be the index of a lattice vector, one of {listing(axes)}, "
                f"not {axis!r}."
            )
        axes = [int(axis)]
    elif zone.bulk.dim == 2:
        axes = [None]

    found: dict[Any, tuple[int | None, np.ndarray, Series]] = {}
    ambiguous = []
    for each in axes:
        for action in _actions(zone, each):
            relation = Relation(zone.bulk, action)
            for operator in [given] if given else _candidates(zone, each, relation):
                if operator is None:
                    ambiguous.append(each)
                elif _is_mirror(operator, relation):
                    found.setdefault(each, (each, action, operator))
    if len(having := sorted({*found, *ambiguous})) > 1:
        raise SymmetryError(
            f"The model has mirror symmetries along the axes {listing(having)}. "
            "Choose one with axis=."
        )
    if found:
        return found.popitem()[1]
    if ambiguous:
        raise SymmetryError(
            f"The mirror symmetry along axis {ambiguous[0]} is not unique, since the "
            "model conserves something else too. Pass the operator as mirror=."
        )
    if given:
        raise SymmetryError(
            "The given mirror is not a symmetry. It must square to ±1, and obey "
            "M(k) H(k) M(k)† = H(reflected k) with H as in model.bloch. Sites that "
            "it moves to another cell need a phase, so pass a function of k."
        )
    raise SymmetryError(
        f"The model has no mirror symmetry that reverses lattice vector "
        f"{' or '.join(map(str, axes))}. If the positions of the sites hide one, "
        "pass the operator as mirror=."
    )


def _actions(zone: Zone, axis: int | None) -> Iterator[np.ndarray]:
    """Yield how a mirror may act on ``k``: by geometry, or on one momentum alone."""
    action = np.eye(zone.bulk.dim)
    if axis is not None:
        action[axis, axis] = -1
        overlaps = zone.periods @ zone.periods[axis]
        steps = 2 * overlaps / overlaps[axis]
        if np.allclose(steps, np.rint(steps), rtol=0, atol=SIX_DIGITS):
            oblique = np.eye(zone.bulk.dim)
            oblique[: len(steps), axis] -= np.rint(steps)
            if (oblique != action).any():
                yield oblique
    yield action


def _candidates(zone: Zone, axis: int, relation: Relation) -> Iterator[Series | None]:
    """Yield an operator for each mirror plane, or None where there are many."""
    dim, normal = len(zone.periods), zone.periods[axis]
    dual = np.linalg.pinv(zone.periods)
    # The height of each orbital above the first, in periods along the normal.
    gradient = dual @ (np.eye(dim) - relation.action[:dim, :dim])[:, axis] / 2
    heights = (zone.positions - zone.positions[0]) @ gradient
    # The first orbital goes to some other one, possibly in another cell.
    shifts = ((zone.positions - zone.positions[0]) @ dual)[:, axis]
    for first in sorted(np.unique(np.round(shifts, 4) % 1, return_index=True)[1]):
        images = zone.positions + np.outer(shifts[first] - 2 * heights, normal)
        ansatz = moving_to(zone, images)
        if len(set(ansatz.rows)) < ansatz.size:
            continue
        if len(ansatz.rows) == ansatz.size:
            yield ansatz.operator(np.ones((ansatz.size, ansatz.size)))
        for solutions in relation.solutions(ansatz):
            matrix = ansatz.generic(solutions)
            if len(solutions) == 1 and (unique := involution(matrix)) is not None:
                yield ansatz.operator(unique)
            elif len(solutions) > 1 and np.linalg.matrix_rank(matrix, 1e-4) == len(
                matrix
            ):
                yield None
                return


def _is_mirror(operator: Series, relation: Relation) -> bool:
    k = generic_points(8, operator.dim)
    twice = operator.at(k @ relation.action.T) @ operator.at(k)
    return agree(twice, np.eye(operator.size)) and not relation.violation(operator)
