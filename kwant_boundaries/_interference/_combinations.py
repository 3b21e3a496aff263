"""Find the combinations of orbitals that act as an A motif.

A lattice without A and B sites may still have states ``f_1(m_1) f_2(m_2) ... φ``. With
``H_d = <R|H|R + d>``, the vector ``φ`` must meet three conditions:

1. Along each open direction ``s``, all hoppings take it to one vector:
   ``H_(j e_s) φ = t_sj u_s``. The ``u_s`` play the part of the B sublattices.
2. Hoppings along diagonals give zero on it.
3. ``H_0 φ = ε φ + Σ_s t_s0 u_s``.

The amplitudes on ``u_s`` then cancel if each envelope obeys the *recurrence*
``Σ_j t_sj f_s(m + j) = 0``, and the state has the energy ``ε``.

The search goes as it does on A sites. First comes the motif: a space of vectors that
hop more strongly one way than the other, and therefore not into each other. Then
``φ`` is an eigenvector of ``H_0`` projected on it, which is ``h_A``. Only a degenerate
level needs more, since the conditions are not linear in ``φ``.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._numerics import (
    InSpan,
    eigenspaces,
    meet_conditions,
    one_way_spaces,
    row_and_null_space,
)
from .._tolerances import CANCELLED
from ._motif import break_ties

Step = tuple[int, ...]
Blocks = Mapping[Step, np.ndarray]

# A condition holds if it misses by this, relative to the hoppings. The vector has been
# through several decompositions, each of which costs some digits.
HOLDS = 1e-11
# A vector that misses by less than this is worth refining.
_NEARLY = 1e-5
# The unit vectors u_s, or the columns of a condition, are dependent to this.
_DEPENDENT_COLUMNS = 1e-9
# Where no eigenvalue problem gives all solutions, Newton's method starts from this
# many random vectors for each dimension of the level, up to four.
_RANDOM_STARTS = 30
# How far a solution is pushed, to see whether Newton's method comes back to it.
_PUSH = 0.02


@dataclass(frozen=True, eq=False)
class Combination:
    """A vector that meets the conditions, whether or not a state on it decays.

    Attributes
    ----------
    energy, phi
        ``ε`` and the unit vector ``φ``.
    recurrences
        For each open direction, the amplitudes ``t_sj`` for ``j`` from ``-reach`` to
        ``reach``. They are all zero if ``phi`` does not hop that way.
    freedom
        If the ``u_s`` are linearly dependent, the ``t_s0`` are not unique. Each column
        is then a change of them that makes no difference.
    isolated
        False if the states belong to a continuum with the same energy.
    """

    energy: complex
    phi: np.ndarray
    recurrences: list[np.ndarray]
    freedom: np.ndarray
    isolated: bool = True

    def distance(self, other: Combination) -> float:
        """Return by how much the energies and the recurrences differ."""
        mine, its = (np.hstack([c.energy, *c.recurrences]) for c in (self, other))
        return float(np.abs(mine - its).max() / max(1, np.abs(mine).max()))


class Conditions:
    """The conditions on ``φ``, from the blocks ``H_d`` in units of the hopping.

    ``faults`` collects in words the conditions that candidates have failed. It is a
    dict for the sake of its order.
    """

    def __init__(self, blocks: Blocks) -> None:
        self.codim = len(next(iter(blocks)))
        self.cell = blocks[(0,) * self.codim]
        self.faults: dict[str, None] = {}
        hoppings = {
            step: block
            for step, block in blocks.items()
            if any(step) and np.abs(block).max() > CANCELLED
        }
        # Each condition comes with what it means to fail it.
        self._named = [
            (f"the hopping along the diagonal {step} does not vanish on it", InSpan(h))
            for step, h in hoppings.items()
            if np.count_nonzero(step) > 1
        ]
        self._diagonals = [condition.matrix for _, condition in self._named]
        self._links: list[dict[int, InSpan]] = []
        self._one_way: list[tuple[np.ndarray, np.ndarray]] = []
        # If all hoppings take φ to one vector, then so does any sum of them. So u_s is
        # defined as onto_B[s] φ, with a sum in which nothing cancels by chance.
        self._onto_B: list[np.ndarray] = []
        zero = np.zeros_like(self.cell)
        for axis in range(self.codim):
            along = {
                step[axis]: block
                for step, block in hoppings.items()
                if np.count_nonzero(step) == 1 and step[axis]
            }
            onto_B = sum((_generic(j) * h for j, h in along.items()), zero)
            forward = sum((_generic(j) * h for j, h in along.items() if j > 0), zero)
            self._onto_B.append(onto_B)
            self._one_way.append(one_way_spaces(forward, 10 * CANCELLED))
            self._links.append({j: InSpan(h, [onto_B]) for j, h in along.items()})
            fault = (
                f"the hoppings along open direction {axis} take it to vectors that "
                "are not parallel"
            )
            self._named += [(fault, link) for link in self._links[-1].values()]
        self._within_cell = InSpan(self.cell, [np.eye(len(self.cell)), *self._onto_B])
        fault = (
            "the terms within a cell mix it with other orbitals, and no hopping "
            "cancels that"
        )
        self._named.append((fault, self._within_cell))
        self._all = [condition for _, condition in self._named]

    def motifs(self) -> list[np.ndarray]:
        """Return for each corner a basis of the vectors that can decay away from it.

        Each direction has two such spaces, for its first and its last boundary. A
        corner takes the intersection of one from each direction.
        """
        spaces = [np.eye(len(self.cell), dtype=complex)]
        for axis, sides in enumerate(self._one_way):
            if not any(side.size for side in sides):
                self.faults[
                    f"along open direction {axis} every combination of orbitals hops "
                    "forward as strongly as backward, so no single one decays by itself"
                ] = None
                return []
            shared = [_intersection(space, side) for space in spaces for side in sides]
            spaces = []
            for space in shared:
                if space.size and not any(_same_space(space, seen) for seen in spaces):
                    spaces.append(space)
        if not spaces:
            self.faults[
                "the open directions have no motif in common: for no combination of "
                "orbitals do the hoppings forward and backward give parallel vectors "
                "along each of them"
            ] = None
        return spaces

    def combinations(self, slopes: Sequence[np.ndarray]) -> list[Combination]:
        """Return the vectors that meet all conditions.

        Where a degenerate level leaves a choice, they diagonalize the ``slopes``, which
        are the derivatives of ``H_0`` along the periodic directions.
        """
        found: list[Combination] = []
        for motif in self.motifs():
            h_A = motif.conj().T @ self.cell @ motif
            for _, level in eigenspaces(h_A, _NEARLY / 10):
                for each in self._in_level(motif @ level, slopes):
                    if _is_new(each, found):
                        found.append(each)
        return found

    def check(self, phi: np.ndarray) -> Combination | None:
        """Refine a vector that nearly meets the conditions, or note its fault."""
        faults = self._faults(phi, _NEARLY)
        if not faults and self._faults(phi, CANCELLED):
            phi = meet_conditions(self._all, phi, HOLDS)
            faults = self._faults(phi, HOLDS)
        if faults:
            self.faults[f"a combination of orbitals fails because {faults[0]}"] = None
            return None

        (energy, *centers), _ = self._within_cell.fit(phi, HOLDS)
        u = self._within_cell.images(phi, HOLDS)[:, 1:]
        sizes = np.linalg.norm(u, axis=0)
        recurrences = []
        for links, center, size in zip(self._links, centers, sizes, strict=True):
            reach = max(links, default=0)
            terms = np.full(2 * reach + 1, center)
            for j in set(range(-reach, reach + 1)) - {0}:
                terms[reach + j] = links[j].fit(phi, HOLDS)[0][0] if j in links else 0
            # An amplitude that is only rounding would add a false root.
            recurrences.append(terms * (np.abs(terms) * size > 10 * CANCELLED))
        sizes[sizes == 0] = 1
        freedom = row_and_null_space(u / sizes, _DEPENDENT_COLUMNS)[1] / sizes[:, None]
        return Combination(complex(energy), phi, recurrences, freedom, not freedom.size)

    def flat_band_vectors(self, combination: Combination) -> np.ndarray:
        """Return a basis of the vectors with these recurrences that are bound nowhere.

        A vector that does not hop along some direction meets any recurrence there. So
        its states can be moved along that direction, and form a flat band of an edge.
        Yet a sum of such vectors may hop along all directions, and look like a corner
        state. Given the recurrences, the conditions are linear, so all can be found.
        """
        size = len(self.cell)
        within = self.cell - combination.energy * np.eye(size)
        equations = list(self._diagonals)
        axes = zip(self._links, self._onto_B, combination.recurrences, strict=True)
        for links, onto_B, terms in axes:
            reach = len(terms) // 2
            within = within - terms[reach] * onto_B
            equations += [h - terms[reach + j] * onto_B for j, (h, _) in links.items()]
        # A hard wall must not take the digits of the other rows.
        equations.append(within / np.maximum(1, np.abs(within).max(axis=1))[:, None])
        spaces = [
            row_and_null_space(np.vstack([*equations, onto_B]), _DEPENDENT_COLUMNS)[1]
            for onto_B in self._onto_B
        ]
        return row_and_null_space(np.hstack(spaces).conj().T, _NEARLY)[0]

    def _faults(self, phi: np.ndarray, tolerance: float) -> list[str]:
        """Return the conditions that a vector misses by more than rounding explains."""
        return [
            name
            for name, condition in self._named
            if np.linalg.norm(condition.fit(phi, HOLDS)[1])
            > tolerance
            + CANCELLED * np.linalg.norm(np.abs(condition.matrix) @ np.abs(phi))
        ]

    def _in_level(
        self, level: np.ndarray, slopes: Sequence[np.ndarray]
    ) -> list[Combination]:
        """Solve the conditions within one eigenspace of ``h_A``.

        A natural basis is tried first. Newton's method then finds the solutions that
        are mixtures of its vectors, of which there may be more than dimensions.
        """
        size = level.shape[1]
        by_orbital = np.diag(np.arange(len(level)))
        basis = break_ties(level, [self.cell + self.cell.conj().T, *slopes, by_orbital])
        found = [each for phi in basis.T if (each := self.check(phi))]
        # Only what the diagonal hoppings leave alone needs a search.
        leaks = [each.matrix @ level for each in self._all if not each.spanning]
        if leaks and size > 1:
            level = level @ row_and_null_space(np.vstack(leaks), _NEARLY)[1]
            if level.shape[1] < size:
                return self._in_level(level, slopes) if level.size else found
        if size == 1:
            return found

        conditions = [condition.within(level) for condition in self._all]
        rng = np.random.default_rng(0)

        def solve_from(start: np.ndarray) -> Combination | None:
            start = start / np.linalg.norm(start)
            return self.check(level @ meet_conditions(conditions, start, HOLDS))

        def noise() -> np.ndarray:
            return rng.normal(size=(size, 2)) @ [1, 1j] / np.sqrt(size)

        def tested_for_continuum(each: Combination) -> Combination:
            other = solve_from(level.conj().T @ each.phi + _PUSH * noise())
            if other and other.distance(each) > _NEARLY * 10:
                return replace(each, isolated=False)
            return each

        guesses, complete = _common_eigenvectors(conditions, level, rng)
        starts = [] if complete and len(found) == size else list(guesses.T)
        if not complete:
            starts += [noise() for _ in range(_RANDOM_STARTS * min(size, 4))]
        solutions: list[Combination] = []
        for each in itertools.chain(found, map(solve_from, starts)):
            if not each or not _is_new(each, solutions):
                continue
            each = tested_for_continuum(each)
            # A continuum is represented by as many vectors as it takes to span it.
            if not each.isolated and _in_span(each.phi, [c.phi for c in solutions]):
                break
            solutions.append(each)
        return solutions


def _common_eigenvectors(
    conditions: Sequence[InSpan], level: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, bool]:
    """Return guesses for the solutions in a level, and whether there can be no others.

    Where the spanning matrices have independent columns, each coefficient is an
    eigenvalue of a matrix of its own, and a solution an eigenvector of them all.
    """
    size = level.shape[1]
    mixture, complete = np.zeros((size, size), complex), True
    for matrix, spanning in conditions:
        if spanning:
            parts, _, rank, _ = np.linalg.lstsq(
                np.hstack(spanning), matrix, rcond=_DEPENDENT_COLUMNS
            )
            weights = rng.normal(size=len(spanning))
            mixture += np.tensordot(weights, parts.reshape(-1, size, size), 1)
            complete &= bool(rank == len(parts))
    return np.linalg.eig(mixture)[1], complete


def _generic(step: int) -> complex:
    """Return a weight that stands in no simple relation to those of other steps."""
    return complex(np.exp(1j * step**3 - 0.3 * abs(step - 1)))


def _intersection(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the intersection of two spaces. All three are orthonormal columns."""
    outside = first - second @ (second.conj().T @ first)
    return first @ row_and_null_space(outside, _NEARLY)[1]


def _same_space(first: np.ndarray, second: np.ndarray) -> bool:
    return first.shape == second.shape == _intersection(first, second).shape


def _in_span(vector: np.ndarray, others: Sequence[np.ndarray]) -> bool:
    return bool(
        np.linalg.matrix_rank([*others, vector], tol=10 * _NEARLY) <= len(others)
    )


def _is_new(each: Combination, found: Sequence[Combination]) -> bool:
    """Whether a vector is no mixture of those found with the same recurrences."""
    alike = [other.phi for other in found if other.distance(each) < _NEARLY]
    return not _in_span(each.phi, alike)
