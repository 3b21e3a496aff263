"""The mirror Chern number.

A mirror keeps one or two planes of the zone point by point. On such a plane it commutes
with the Bloch matrix, so the bands split into an even and an odd sector, each with a
Chern number of its own. The mirror Chern number is ``(C_even - C_odd) / 2``.

A mirror is named by the lattice vector that it reverses, its *normal*, in whole numbers
``n`` of the periods. It takes each period ``a_i`` to ``a_i - s_i n``, with whole
numbers ``s_i``, and its planes are ``k·n = 0`` and perhaps ``k·n = π``.
"""

from __future__ import annotations

import itertools
import numbers
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._checks import as_real, listing, whole
from .._numerics import (
    SIX_DIGITS,
    Ansatz,
    FluxMesh,
    FourierSeries,
    Symmetry,
    SymmetryCondition,
    agree,
)
from .._types import Operator, Params
from ..results import Labelled, Labels, Result
from ._bands import BandChoice, BandGroup, select_bands
from ._errors import SymmetryError
from ._symmetry import (
    OrbitalPositions,
    as_involution,
    best_of,
    conserving,
    distinct,
    placements,
    spatial_candidates,
    squares_to,
)
from ._zone import Cycle, Periodic, Zone, invariant, read_zone

#: The index of a period, or a whole-number combination of the periods.
Axis: TypeAlias = int | tuple[int, ...]

# Lattice vectors that are typed with four digits make steps this far from whole
# numbers.
_WHOLE_STEPS = 1e-3
# Away from its planes, a mirror that is found may be broken this many times more than
# on them: by a quarter of the typical gap. A fit has such terms at its longest range.
_OFF_THE_PLANES = 5


@invariant
def mirror_chern_number(
    syst: Periodic,
    *,
    axis: int | Sequence[int] | None = None,
    planes: ArrayLike | None = None,
    params: Params | None = None,
    bands: BandChoice = None,
    fermi: float | None = None,
    mirror: Operator | None = None,
    cycle: Cycle = None,
    max_points: int | None = None,
) -> MirrorChern:
    """Return the Chern numbers of the two mirror sectors on each invariant plane.

    Parameters
    ----------
    syst, params, bands, fermi, cycle, max_points
        As in `chern_number`. There must be three directions, a ``cycle`` included;
        or two, if ``mirror`` is given and is the reflection in the model's plane. The
        bands below ``fermi`` are counted at Γ, and checked on the planes.
    axis : int or sequence of int, optional
        The lattice vector that the mirror reverses: the index of a period, or a
        combination of them, such as ``(1, -1, 0)`` for the mirror that swaps the first
        two. It is needed only if there are several mirrors. Combinations are tried if
        no period has one.
    planes : float or sequence of float, optional
        The momenta along ``axis`` to use: 0, π, or by default all invariant ones.
    mirror : array, dict or function, optional
        The unitary ``M(k)`` with ``M(k) H(k) M(k)† = H(reflected k)``. It depends on
        ``k`` if it moves a site to another cell. If it squares to -1, "even" means the
        eigenvalue +i. By default it is found from the positions.

    Returns
    -------
    numbers : MirrorChern
        The Chern numbers of both sectors on each plane, and half of their difference.

    Raises
    ------
    SymmetryError
        If there is no mirror, or no unique one. Terms that break it are dropped if, on
        the planes, they are small against the gap, as in `z2_index`.
    ClosedGapError
        If ``bands`` touch another band on one of the planes.
    ConvergenceError
        If ``max_points`` is too small to prove the result.

    Notes
    -----
    Signs are those of `chern_number` on the plane. For a combination, the momenta of
    the plane are those of all periods but the first that has the coefficient ±1.

    A mirror that is found passes through the cell's first site if it can. It may act on
    the orbitals of each site, and has its first nonzero diagonal element positive. The
    mirror half a period away has even and odd swapped at π.

    Examples
    --------
    >>> kb.topology.mirror_chern_number(kb.models.honeycomb_stack())
    MirrorChern(axis=1, planes=[0, π], values=[0.0, 1.0], even=[0, 1], odd=[0, -1])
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
    group = select_bands(zone, bands, max_points, fermi)
    given = None if mirror is None else as_involution("mirror", mirror, zone)
    refusal, remedy = _refusal(zone, axis, given)
    reflection, symmetry = _find_mirror(group, axis, given)
    operator, momenta = symmetry.operator, _as_planes(planes, reflection)
    even_part = operator.scaled(0.5).plus_identity(0.5)
    on_planes = [reflection.on_plane(group, even_part, x) for x in momenta]
    # The identity commutes with anything. Only the rest of the zone makes it a mirror.
    if all(agree(sector.traceless.matrices, 0) for _, sector in on_planes):
        group.symmetrized(symmetry, refusal, remedy)
    sectors = [
        conserving(x.checked(), sector, refusal, remedy) for x, sector in on_planes
    ]
    if given and momenta.any():
        remedy = "Write the mirror for model.bloch, or leave it out."
        what = "Which plane a given mirror reflects in"
        zone.warn_of_cell(what, reflection.pivot, remedy)

    even, odd = np.transpose([_sector_numbers(plane) for plane in sectors])
    for plane in sectors:
        plane.warn_of_filling()
    matrix = operator.at(np.zeros(operator.dim))
    axis = reflection.axis(zone)
    return MirrorChern(axis, momenta, even, odd, matrix, params=zone.params)


@dataclass(frozen=True, eq=False)
class MirrorChern(Result, Labelled):
    """The Chern numbers of the mirror sectors, with one entry for each plane.

    Attributes
    ----------
    axis : int, tuple of int or None
        The lattice vector that the mirror reverses: the index of a period, or a
        combination of the periods. None for the plane of a 2D model.
    planes : numpy.ndarray
        The momentum of each plane along ``axis``.
    even, odd : numpy.ndarray
        The Chern numbers of the sectors with ``M = +1`` and ``M = -1``.
    mirror : numpy.ndarray
        The operator ``M`` at ``k = 0``, which tells which sector is which.
    params : dict
        The parameters that it was computed with.

    Examples
    --------
    >>> model = kb.models.honeycomb_stack()
    >>> stack = kb.topology.mirror_chern_number(model, planes=np.pi)
    >>> print(stack.even, stack.odd, stack.values)
    [1] [-1] [1.]
    """

    axis: Axis | None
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

    def _labels(self) -> Labels:
        extras = {"even": (("plane",), self.even), "odd": (("plane",), self.odd)}
        data = {"mirror_chern": (("plane",), self.values)}
        return Labels(data, {"plane": self.planes}, extras)


class _Reflection(NamedTuple):
    """The map ``a_i → a_i - steps[i] normal`` of the periods, with 0 for a cycle.

    The reflection in the plane of a 2D model has a ``normal`` of zero.
    """

    normal: np.ndarray
    steps: np.ndarray

    @property
    def action(self) -> np.ndarray:
        """The matrix that reflects a momentum."""
        return np.eye(len(self.normal)) - np.outer(self.steps, self.normal)

    @property
    def pivot(self) -> int | None:
        """The period in whose place the normal completes a basis of the lattice."""
        return int(np.argmax(np.abs(self.normal) == 1)) if self.normal.any() else None

    def axis(self, zone: Zone) -> Axis | None:
        """Return the normal as the argument ``axis`` gives it."""
        if np.count_nonzero(self.normal) < 2:
            return self.pivot
        return tuple(self.normal[: len(zone.periods)].tolist())

    def on_plane(
        self, group: BandGroup, sector: FourierSeries, momentum: float
    ) -> tuple[BandGroup, FourierSeries]:
        """Return the bands and a sector on the plane ``k·normal = momentum``."""
        if self.pivot is None:
            return group, sector
        # With the normal as a lattice vector, the plane is a slice like any other.
        basis = np.eye(len(self.normal))
        basis[self.pivot] = self.normal
        inverse = np.linalg.inv(basis)
        turned = replace(
            group,
            zone=replace(
                group.zone, bulk=group.zone.bulk.composed(inverse), basis=basis
            ),
            hamiltonian=group.hamiltonian.composed(inverse),
        )
        plane = turned.fixed(self.pivot, momentum)
        return plane, sector.composed(inverse).sliced(plane.zone.k)


def _sector_numbers(plane: BandGroup) -> list[int]:
    """Return the Chern numbers within the sector of the bands, and outside of it."""
    assert plane.sector
    with plane.bundle() as inside:
        outside = replace(inside, sector=plane.sector.scaled(-1).plus_identity(1))
        # Both sectors turn alike, so one proof of the gap serves them.
        positions, boxes = plane.hamiltonian.smooth_positions, inside.prove_gap()
        fluxes = [FluxMesh(each, positions, boxes).flux() for each in (inside, outside)]
    return [round(flux / (2 * np.pi)) for flux in fluxes]


def _as_planes(planes: ArrayLike | None, reflection: _Reflection) -> np.ndarray:
    # A momentum at k·n = π moves by π times the steps. If one of them is odd, as in a
    # centred lattice or for a diagonal mirror, it does not return to itself.
    has_both = reflection.normal.any() and not (reflection.steps % 2).any()
    allowed = np.array([0, np.pi] if has_both else [0.0])
    if planes is None:
        return allowed
    wanted = np.abs(as_real("planes", planes)).reshape(-1, 1)
    matches = np.abs(wanted - allowed) < SIX_DIGITS
    if not len(wanted) or not matches.any(axis=1).all():
        raise SymmetryError(
            f"The mirror symmetry leaves only the plane(s) at "
            f"{'0 and np.pi' if has_both else '0'} invariant, but planes is {planes!r}."
        )
    return allowed[matches.argmax(axis=1)]


# Finding the mirror


def _refusal(
    zone: Zone, axis: int | Sequence[int] | None, given: FourierSeries | None
) -> tuple[str, str]:
    """Return the first and the last sentence of the error for a missing mirror."""
    if given:
        return "The given mirror is not a symmetry.", (
            "It must square to ±1, and obey M(k) H(k) M(k)† = H(reflected k) with H as "
            "in model.bloch. Sites that it moves to another cell need a phase, so pass "
            f"a function of k. {zone.crystal.describe_orbitals()}"
        )
    which = "" if axis is None else f" that reverses the lattice vector {axis}"
    remedy = "If the positions of the sites hide one, pass the operator as mirror=."
    return f"The model has no mirror symmetry{which}.", remedy


def _find_mirror(
    group: BandGroup, axis: int | Sequence[int] | None, given: FourierSeries | None
) -> tuple[_Reflection, Symmetry]:
    """Return the one mirror. Whether it holds on its planes remains to be seen."""
    zone = group.zone
    if not (found := _best_mirrors(group, axis, given)):
        raise SymmetryError(" ".join(_refusal(zone, axis, given)))
    if len(found) > 1:
        axes = listing(reflection.axis(zone) for reflection, _ in found)
        raise SymmetryError(
            f"The model has mirror symmetries along the axes {axes}. Choose one with "
            "axis=."
        )
    [(reflection, symmetry)] = found
    if not (given or _resembles(group, symmetry.asymmetry)):  # This states the numbers.
        group.symmetrized(symmetry, *_refusal(zone, axis, given))
    if not symmetry.is_unique:
        raise SymmetryError(
            f"The mirror symmetry along axis {reflection.axis(zone)} is not unique, "
            "since the model conserves something else too. Pass the operator as "
            f"mirror=. {zone.crystal.describe_orbitals()}"
        )
    return reflection, symmetry


def _resembles(group: BandGroup, asymmetry: float) -> bool:
    """Whether an operator that holds this well in the whole zone may be a mirror."""
    rounding = SIX_DIGITS * group.zone.bulk.norm
    return asymmetry <= _OFF_THE_PLANES * group.tolerated + rounding


def _best_mirrors(
    group: BandGroup, axis: int | Sequence[int] | None, given: FourierSeries | None
) -> list[tuple[_Reflection, Symmetry]]:
    """Return the exact mirrors, or else the tolerable ones, or else the nearest one.

    The search starts with the periods as normals and the sites as they are, and widens
    only while it has found no exact mirror.
    """
    zone = group.zone
    tolerated: list[tuple[_Reflection, Symmetry]] = []
    others: list[tuple[_Reflection, Symmetry]] = []
    # A given operator needs no positions, so one placement is enough.
    choices = list(placements(zone, from_hoppings=not given))[: 1 if given else None]
    for placement, normals in itertools.product(choices, _normals(zone, axis)):
        each_normal = (_best_mirror(group, n, placement, given) for n in normals)
        found = [pair for pair in each_normal if pair]
        if exact := [pair for pair in found if pair[1].is_exact]:
            return exact
        tolerated = tolerated or [pair for pair in found if group.tolerates(pair[1])]
        others += found
    return tolerated or sorted(others, key=lambda pair: pair[1].asymmetry)[:1]


def _best_mirror(
    group: BandGroup,
    normal: np.ndarray,
    placement: OrbitalPositions,
    given: FourierSeries | None,
) -> tuple[_Reflection, Symmetry] | None:
    """Return the best candidate for a mirror with this normal."""
    reflections: dict[SymmetryCondition, _Reflection] = {}

    def candidates() -> Iterator[Symmetry]:
        for reflection in _reflections(group.zone, normal):
            # A multiple of the identity moves no state, and so need not be symmetric.
            condition = SymmetryCondition(group.zone.bulk.traceless, reflection.action)
            reflections[condition] = reflection
            if given:
                if squares_to(1, symmetry := condition.measure(given)):
                    yield symmetry
            elif _resembles(group, condition.least_asymmetry()):  # A search may pay.
                for ansatz in distinct(_ansatzes(placement, reflection)):
                    yield from spatial_candidates(condition, ansatz)

    best = best_of(candidates(), group)
    return (reflections[best.condition], best) if best else None


def _normals(zone: Zone, axis: int | Sequence[int] | None) -> list[list[np.ndarray]]:
    """Read the argument ``axis``. Return the normals to try first, and after those."""
    count, dim = len(zone.periods), zone.bulk.dim
    units = list(np.eye(dim, dtype=int)[:count])
    if axis is None and dim == 2:
        return [[np.zeros(2, int)]]
    if axis is None:
        # In the usual cells of all lattices, no normal has a larger coefficient than 2.
        combinations = [
            np.array(n + (0,) * (dim - count))
            for n in itertools.product((1, 2, 0, -1, -2), repeat=count)
            if np.count_nonzero(n) > 1 and 1 in np.abs(n) and n > (0,) * count
        ]
        return [units, combinations]
    if isinstance(axis, numbers.Integral) and axis in range(count):
        return [[units[int(axis)]]]
    entries = [whole(each) for each in axis] if np.iterable(axis) else []
    if len(entries) != count or None in entries or not {1, -1} & set(entries):
        raise ValueError(
            f"axis must be the index of a lattice vector, one of "
            f"{listing(range(count))}, or {count} whole numbers that combine them, of "
            f"which one is ±1. It is {axis!r}."
        )
    return [[np.array(entries + [0] * (dim - count))]]


def _reflections(zone: Zone, normal: np.ndarray) -> Iterator[_Reflection]:
    """Yield how a mirror may map the lattice: by its geometry, or by its indices alone.

    A model may have its periods at any angle, and still be symmetric under reversing
    one momentum or swapping two.
    """
    if not normal.any():
        yield _Reflection(normal, normal)
        return
    count = len(zone.periods)
    vector = normal[:count] @ zone.periods
    exact = np.zeros(len(normal))
    exact[:count] = 2 * zone.periods @ vector / (vector @ vector)
    by_geometry = np.rint(exact).astype(int)
    is_geometric = np.abs(exact - by_geometry).max() < _WHOLE_STEPS
    if is_geometric:
        yield _Reflection(normal, by_geometry)
    if (square := normal @ normal) <= 2:
        by_indices = 2 * normal // square
        if not is_geometric or (by_indices != by_geometry).any():
            yield _Reflection(normal, by_indices)


def _ansatzes(placement: OrbitalPositions, reflection: _Reflection) -> Iterator[Ansatz]:
    """Yield the pattern of the operator for each plane that the mirror may lie in."""
    periods, positions = placement.zone.periods, placement.positions
    normal, steps = reflection.normal[: len(periods)], reflection.steps[: len(periods)]
    fractions = (positions - positions[0]) @ np.linalg.pinv(periods)
    # The height of each orbital above the first, in units of the normal.
    heights = fractions @ steps / 2
    # The first orbital goes along the normal to some other one, maybe in another cell.
    moves = fractions[:, reflection.pivot] * normal[reflection.pivot]
    for index in np.sort(np.unique(np.round(moves, 4) % 1, return_index=True)[1]):
        images = positions + np.outer(moves[index] - 2 * heights, normal @ periods)
        yield placement.moving_to(images)
