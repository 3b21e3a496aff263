"""Read the operators that a user gives, and find those that are left out.

A symmetry takes each orbital to the orbitals at the image of its position. So the
positions of the sites tell which elements its matrix can have, and the Hamiltonian then
tells their values. The positions are only a hint: whatever is found is checked on the
Bloch matrix, and judged against the gap by `BandGroup`.
"""

from __future__ import annotations

import itertools
import numbers
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, sparse
from scipy.sparse import csgraph

from .._checks import as_numbers, check_limit
from .._numerics import (
    MAX_OPERATOR_ELEMENTS,
    SIX_DIGITS,
    Ansatz,
    FourierSeries,
    Symmetry,
    SymmetryCondition,
    agree,
    dagger,
    generic_points,
    is_unitary,
)
from .._types import Operator
from ..systems import is_function_of_k
from ._bands import BandGroup
from ._errors import SymmetryError
from ._zone import Zone

# The samples along each direction of an operator that depends on k.
_SAMPLES = 9
# Wannier centres that belong together may be apart by this part of the sites' spacing.
_NEARBY = 0.1
# A search among more unknown elements than this takes about a second.
_MANY_UNKNOWNS = 500


# Operators that are given


def as_operator(name: str, value: Operator, zone: Zone) -> FourierSeries:
    """Read a function of ``k``, or any constant operator, over the whole zone."""
    crystal, dim, size = zone.crystal, len(zone.periods), zone.bulk.size
    if not is_function_of_k(value, dim, crystal.sites[0]):
        return FourierSeries.constant(crystal.matrix(name, value), zone.bulk.dim)
    check_limit(
        f"{name}, as a function of {dim} momenta,",
        _SAMPLES**dim * size**2,
        MAX_OPERATOR_ELEMENTS,
        "matrix elements",
        "Pass a constant matrix.",
        bytes_each=48,
    )

    def sample(points: Iterable[ArrayLike]) -> np.ndarray:
        matrices = [_at_momentum(value, np.array(k)) for k in points]
        # Reading an operator is slow, so do it only where there is something to do.
        if all(np.shape(matrix) == (size, size) for matrix in matrices):
            stack = as_numbers(name, matrices)
            if stack.dtype.kind in "iufc" and np.isfinite(stack).all():
                return stack
        return np.array([crystal.matrix(name, matrix) for matrix in matrices])

    grid = itertools.product(np.arange(_SAMPLES) * 2 * np.pi / _SAMPLES, repeat=dim)
    fit = FourierSeries.from_samples(
        sample(grid).reshape(*[_SAMPLES] * dim, size, size)
    )
    probes = generic_points(8, dim)
    crystal.matrix(name, sample(probes[:1])[0])  # It warns of a doubtful order.
    if not agree(fit.at(probes), sample(probes)):
        raise ValueError(
            f"{name}(k) must be a sum of terms exp(i k·d) with integer d up to "
            f"{_SAMPLES // 2}. As in model.bloch, phases count whole cells, not the "
            "positions of the sites."
        )
    return replace(fit, shifts=np.pad(fit.shifts, [(0, 0), (0, zone.bulk.dim - dim)]))


def _at_momentum(function: Any, k: np.ndarray) -> Any:
    """Call a function of ``k``, which may take a single momentum as a plain number."""
    try:
        matrix = function(k)
        np.shape(matrix)  # It refuses [[1, 0], [0, np.exp(1j * k)]] as ragged.
    except (TypeError, ValueError):
        if len(k) > 1:
            raise
        return function(k[0])
    return matrix


def as_constant(name: str, value: Operator, zone: Zone) -> np.ndarray:
    """Read an operator that must be the same at every ``k``, in any of the forms."""
    try:
        return zone.crystal.matrix(name, value)
    except (TypeError, ValueError):
        if not is_function_of_k(value, len(zone.periods), zone.crystal.sites[0]):
            raise
    operator = as_operator(name, value, zone)
    matrix = operator.at(np.zeros(operator.dim))
    if not agree(operator.at(generic_points(8, operator.dim)), matrix):
        raise ValueError(
            f"{name} must not depend on k. Choose a unit cell in which it moves no "
            "site to another cell."
        )
    return matrix


def as_involution(name: str, value: Operator, zone: Zone) -> FourierSeries:
    """Read a mirror or an inversion. The eigenvalues ±i are turned into ±1."""
    operator = as_operator(name, value, zone)
    if not is_unitary(operator):
        raise ValueError(f"{name} must be a unitary matrix at every k.")
    at_zero = operator.at(np.zeros(operator.dim))
    if agree(at_zero @ at_zero, -np.eye(operator.size)):
        return operator.scaled(-1j)
    return operator


def squares_to(sign: int, symmetry: Symmetry) -> bool:
    """Whether applying a symmetry twice gives ``sign``."""
    operator, condition = symmetry.operator, symmetry.condition
    k = generic_points(8 if len(operator.shifts) > 1 else 1, operator.dim)
    first = operator.at(k).conj() if condition.antiunitary else operator.at(k)
    twice = operator.at(k @ condition.action.T) @ first
    return agree(twice, sign * np.eye(operator.size))


def in_sector(group: BandGroup, sector: Operator | int | None) -> BandGroup:
    """Read the argument ``sector``, and return the part of the bands within it."""
    if sector is None:
        return group
    zone = group.zone
    if isinstance(sector, numbers.Integral):
        projector = FourierSeries.constant(_block(int(sector), zone), zone.bulk.dim)
    else:
        projector = as_operator("sector", sector, zone)
    projector = projector.sliced(zone.k)
    p = projector.at(generic_points(8, projector.dim))
    if not agree(p @ dagger(p), p):
        raise ValueError(
            "sector must be a projector, such as np.diag([1, 0]) for spin up. For an "
            "operator S with the eigenvalues ±1, pass (1 + S) / 2 or (1 - S) / 2."
        )
    return conserving(group, projector)


def conserving(
    group: BandGroup,
    projector: FourierSeries,
    refusal: str = "The sector is not conserved.",
    remedy: str = "",
) -> BandGroup:
    """Return the part of the bands within a projector, if that is conserved."""
    condition = SymmetryCondition(group.hamiltonian, np.eye(projector.dim))
    # A projector P is conserved if the unitary 2 P - 1 is a symmetry.
    group = group.symmetrized(
        condition.measure(projector.scaled(2).plus_identity(-1)),
        refusal,
        remedy or group.zone.crystal.describe_orbitals(),
    )
    return replace(group, sector=projector)


def _block(index: int, zone: Zone) -> np.ndarray:
    """Return the projector on a block of the conservation law, numbered as in Kwant."""
    if (law := zone.crystal.declared("conservation_law")) is None:
        if index in (0, 1) and (zone.crystal.norbs == 1).all():
            return index * np.eye(zone.bulk.size)  # It is a projector on each site.
        raise ValueError(
            f"sector={index} names a block of the builder's conservation_law, but it "
            "declares none. Pass a projector, such as np.diag([1, 0]) for spin up."
        )
    values, vectors = np.linalg.eigh(law)
    blocks = np.r_[0, np.cumsum(np.diff(values) > SIX_DIGITS * np.abs(values).max())]
    if index not in blocks:
        raise ValueError(
            f"sector is {index}, but the conservation law has the blocks 0 to "
            f"{blocks[-1]}, in the order of its eigenvalues."
        )
    return vectors[:, blocks == index] @ dagger(vectors[:, blocks == index])


# Operators that are sought


@dataclass(frozen=True, eq=False)
class OrbitalPositions:
    """The ``positions`` of the orbitals, of which two coincide within ``tolerance``."""

    zone: Zone
    positions: np.ndarray
    tolerance: float

    def moving_to(self, images: np.ndarray) -> Ansatz:
        """Return the operators that take each orbital to those at its image.

        An image that lies in another cell gives the element a Bloch phase.
        """
        periods, bulk = self.zone.periods, self.zone.bulk
        offsets = images[:, None] - self.positions
        steps = np.rint(offsets @ np.linalg.pinv(periods))
        misses = np.linalg.norm(offsets - steps @ periods, axis=-1)
        # Orbitals that are near only through others belong to the same block too, since
        # the product of two operators must keep the pattern.
        near = sparse.csr_array(misses < self.tolerance)
        graph = sparse.bmat([[None, near], [near.T, None]])
        blocks = csgraph.connected_components(graph)[1]
        rows, cols = np.nonzero(blocks[: bulk.size, None] == blocks[bulk.size :])
        shifts = np.zeros((len(rows), bulk.dim), int)
        shifts[:, : len(periods)] = steps[rows, cols]
        return Ansatz(bulk.size, rows, cols, shifts)

    def within_cell(self, images: np.ndarray | None = None) -> Ansatz:
        """Return those of them that leave each orbital in its cell, on the slice.

        Without ``images``, these are the on-site operators.
        """
        ansatz = self.moving_to(self.positions if images is None else images)
        same = ~ansatz.shifts.any(axis=1)
        shifts = ansatz.shifts[same][:, self.zone.running]
        return Ansatz(ansatz.size, ansatz.rows[same], ansatz.cols[same], shifts)


def placements(zone: Zone, from_hoppings: bool = False) -> Iterator[OrbitalPositions]:
    """Yield ever more liberal ideas of where the orbitals are.

    First come the positions of the sites, to six digits, and then the same roughly, as
    Wannier centres need it. A file of hoppings may have no positions, so that all its
    orbitals are on one site. With ``from_hoppings``, these then come last at the
    positions that their hoppings suggest.
    """
    periods, positions = zone.periods, zone.crystal.positions
    yield OrbitalPositions(zone, positions, SIX_DIGITS * np.abs(periods).max())
    sites = len(np.unique(positions, axis=0))
    volume = np.sqrt(np.linalg.det(periods @ periods.T))
    if sites == 1 and from_hoppings:
        # The squares give little weight to the far hoppings, which files cut unevenly.
        fractions = zone.bulk.spring_positions(2)[:, : len(periods)]
        positions = positions + (fractions - fractions[0]) @ periods
        sites = len(np.unique(fractions.round(6), axis=0))
    if sites > 1:
        spacing = (volume / sites) ** (1 / len(periods))
        yield OrbitalPositions(zone, positions, _NEARBY * spacing)


def distinct(ansatzes: Iterable[Ansatz]) -> Iterator[Ansatz]:
    """Yield those that can hold a unitary, each once."""
    seen = set()
    for ansatz in ansatzes:
        key = np.c_[ansatz.rows, ansatz.cols, ansatz.shifts].tobytes()
        if key not in seen and ansatz.is_complete:
            seen.add(key)
            yield ansatz


def spatial_candidates(
    condition: SymmetryCondition, ansatz: Ansatz, reversal: np.ndarray | None = None
) -> Iterator[Symmetry]:
    """Yield the mirrors or inversions of an ansatz that best meet the condition.

    Among several, those that commute with the time reversal ``reversal`` are chosen.
    """

    def candidates() -> Iterator[Symmetry]:
        if len(ansatz.rows) == ansatz.size:  # Try to move each site with no phase.
            yield condition.measure(ansatz.operator(np.ones((ansatz.size,) * 2)))
        yield from condition.involutions(ansatz, reversal)

    return (each for each in candidates() if squares_to(1, each))


def best_of(symmetries: Iterable[Symmetry], group: BandGroup) -> Symmetry | None:
    """Return the candidate that holds best, and stop at one that leaves no doubt.

    An exact symmetry is better than one that the gap tolerates, and a unique one better
    than one of several. Among its equals, a candidate must be twice as accurate to win
    over an earlier one, so that noise does not decide between equivalent operators.
    """

    def rank(symmetry: Symmetry) -> tuple[bool, bool, bool]:
        tolerated = group.tolerates(symmetry)
        return symmetry.is_exact, tolerated, tolerated and symmetry.is_unique

    def is_better(new: Symmetry, old: Symmetry) -> bool:
        if rank(new) == rank(old):
            return 2 * new.asymmetry < old.asymmetry
        return rank(new) > rank(old)

    best = None
    for new in symmetries:
        if best is None or is_better(new, best):
            best = new
        if all(rank(best)):
            break
    return best


def find_time_reversal(group: BandGroup, square: int = -1) -> Symmetry | None:
    """Return the on-site time reversal with ``T² = square`` that holds best."""
    zone, crystal = group.zone, group.zone.crystal
    condition = time_reversal_condition(zone)

    def guesses() -> Iterator[np.ndarray]:
        if (declared := crystal.declared("time_reversal")) is not None:
            yield declared
        if square == -1 and not (crystal.norbs % 2).any():
            # iσy, with the spin as the fastest index of a site and as the slowest.
            spin, halves = np.array([[0, 1], [-1, 0]]), crystal.norbs // 2
            yield np.kron(np.eye(halves.sum()), spin)
            yield linalg.block_diag(*(np.kron(spin, np.eye(n)) for n in halves))

    def candidates() -> Iterator[Symmetry]:
        guessed = []
        for matrix in guesses():
            if is_unitary(operator := FourierSeries.constant(matrix, zone.bulk.dim)):
                guess = condition.measure(operator)
                if squares_to(square, guess):
                    guessed.append(guess)
                    yield guess
        # The hoppings may show that the two spins of an atom are in different cells.
        places = placements(zone, from_hoppings=True)
        on_site = (each.moving_to(each.positions) for each in places)
        for ansatz in distinct(on_site):
            # A search could make a good guess only a little better.
            if len(ansatz.rows) > _MANY_UNKNOWNS and any(map(group.bears, guessed)):
                return
            # Complex conjugation reverses the Bloch phases.
            ansatz = replace(ansatz, shifts=-ansatz.shifts)
            for found in condition.unitaries(ansatz, square):
                # If there are several, all of them give the same invariants.
                if squares_to(square, found):
                    yield found._replace(is_unique=True)

    return best_of(candidates(), group)


def time_reversal_condition(zone: Zone) -> SymmetryCondition:
    """Return the condition ``U H(k)* U† = H(-k)`` over the whole zone."""
    return SymmetryCondition(zone.bulk, -np.eye(zone.bulk.dim), antiunitary=True)


def invariant_slice(zone: Zone, name: str) -> Zone:
    """Refuse a slice that ``k → -k`` moves, and make its momenta exactly 0 or π."""
    if not all(x is None or agree(np.sin(x), 0) for x in zone.k):
        raise SymmetryError(
            f"{name} does not map the slice k={zone.k[: len(zone.periods)]} onto "
            "itself. Each fixed momentum must be 0 or np.pi."
        )
    exact = [None if x is None else np.pi * round(x / np.pi) for x in zone.k]
    return replace(zone, k=tuple(exact))
