"""Find the combinations of orbitals that act as an A motif.

With ``H_d = <R|H|R + d>``, a product state on the vector ``φ`` interferes
destructively if, along each open direction ``s``, all hoppings take ``φ`` to one
vector ``u_s``; if hoppings along diagonals give zero; and if ``H_0 φ`` lies in the span
of ``φ`` and the ``u_s``. The ``u_s`` then play the part of the B sublattices.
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
from ._motif import ZERO, break_ties

Step = tuple[int, ...]
Blocks = Mapping[Step, np.ndarray]

# Relative to the hoppings: a condition holds, and is near enough to be refined.
HOLDS, _NEARLY = 1e-11, 1e-5
_RANDOM_STARTS = 30


@dataclass(frozen=True, eq=False)
class Combination:
    """A vector that meets the conditions, whether or not a state on it decays.

    Attributes
    ----------
    recurrences
        For each open direction, the amplitudes on ``u_s`` of the hoppings over
        ``-reach`` to ``reach`` cells. They are all zero if ``phi`` does not hop.
    slack
        Where the ``u_s`` are linearly dependent, each column is a change of the
        central amplitudes that makes no difference.
    isolated
        False if other amplitudes, as close as one likes, meet the conditions too.
    """

    energy: complex
    phi: np.ndarray
    recurrences: list[np.ndarray]
    slack: np.ndarray
    isolated: bool = True

    def distance(self, other: Combination) -> float:
        """Return by how much the energies and the recurrences differ."""
        mine, its = (np.hstack([c.energy, *c.recurrences]) for c in (self, other))
        return float(np.abs(mine - its).max() / max(1, np.abs(mine).max()))


class Conditions:
    """The conditions on ``φ``, from the blocks ``H_d`` in units of the hopping.

    ``faults`` collects the conditions that candidates have failed, in words.
    """

    def __init__(self, blocks: Blocks) -> None:
        self.codim = len(next(iter(blocks)))
        self.cell = blocks[(0,) * self.codim]
        self.faults: dict[str, None] = {}
        hoppings = {
            step: block
            for step, block in blocks.items()
            if any(step) and np.abs(block).max() > ZERO
        }
        # Each condition comes with what it means to fail it.
        self._named = [
            (f"the hopping along the diagonal {step} does not vanish on it", InSpan(h))
            for step, h in hoppings.items()
            if np.count_nonzero(step) > 1
        ]
        self._links: list[dict[int, InSpan]] = []
        self._sides: list[tuple[np.ndarray, np.ndarray]] = []
        onto_B, zero = [], np.zeros_like(self.cell)
        for axis in range(self.codim):
            along = {
                step[axis]: block
                for step, block in hoppings.items()
                if np.count_nonzero(step) == 1 and step[axis]
            }
            # If all hoppings take φ to one vector, then so does any sum of them.
            onto_B.append(sum((_generic(j) * h for j, h in along.items()), zero))
            forward = sum((_generic(j) * h for j, h in along.items() if j > 0), zero)
            self._sides.append(one_way_spaces(forward, 10 * ZERO))
            self._links.append({j: InSpan(h, onto_B[-1:]) for j, h in along.items()})
            fault = (
                f"the hoppings along open direction {axis} take it to vectors that "
                "are not parallel"
            )
            self._named += [(fault, link) for link in self._links[-1].values()]
        self._rest = InSpan(self.cell, [np.eye(len(self.cell)), *onto_B])
        fault = "the Hamiltonian of a cell takes it to orbitals that no hopping cancels"
        self._named.append((fault, self._rest))
        self._all = [condition for _, condition in self._named]

    def motifs(self) -> list[np.ndarray]:
        """Return for each corner the orbitals that do not hop into each other."""
        spaces = [np.eye(len(self.cell), dtype=complex)]
        for axis, sides in enumerate(self._sides):
            if not any(side.size for side in sides):
                self.faults[
                    f"along open direction {axis} every combination of orbitals hops "
                    "forward as strongly as backward, so none can decay"
                ] = None
                return []
            shared = [_intersection(space, side) for space in spaces for side in sides]
            spaces = []
            for space in shared:
                if space.size and not any(_same(space, seen) for seen in spaces):
                    spaces.append(space)
        if not spaces:
            self.faults[
                "the open directions have no motif in common: no combination φ of "
                "orbitals has T φ parallel to T† φ for the hopping T along each of them"
            ] = None
        return spaces

    def combinations(self, slopes: Sequence[np.ndarray]) -> list[Combination]:
        """Return the vectors that meet all conditions.

        Where a degenerate level leaves a choice, they diagonalize the ``slopes``.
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
        if not faults and self._faults(phi, ZERO):
            phi = meet_conditions(self._all, phi, HOLDS)
            faults = self._faults(phi, HOLDS)
        if faults:
            self.faults[f"a combination of orbitals fails because {faults[0]}"] = None
            return None

        (energy, *centers), _ = self._rest.fit(phi, HOLDS)
        onto_B = self._rest.images(phi, HOLDS)[:, 1:]
        sizes = np.linalg.norm(onto_B, axis=0)
        recurrences = []
        for links, center, size in zip(self._links, centers, sizes, strict=True):
            reach = max(links, default=0)
            terms = np.full(2 * reach + 1, center)
            for j in set(range(-reach, reach + 1)) - {0}:
                terms[reach + j] = links[j].fit(phi, HOLDS)[0][0] if j in links else 0
            recurrences.append(terms * (np.abs(terms) * size > 10 * ZERO))
        sizes[sizes == 0] = 1
        slack = row_and_null_space(onto_B / sizes, 1e-9)[1] / sizes[:, None]
        return Combination(complex(energy), phi, recurrences, slack, not slack.size)

    def _faults(self, phi: np.ndarray, tolerance: float) -> list[str]:
        return [
            name
            for name, condition in self._named
            if np.linalg.norm(condition.fit(phi, HOLDS)[1])
            > tolerance + ZERO * np.linalg.norm(np.abs(condition.matrix) @ np.abs(phi))
        ]

    def _in_level(
        self, level: np.ndarray, slopes: Sequence[np.ndarray]
    ) -> list[Combination]:
        """Solve the conditions within one eigenspace of ``h_A``."""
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

        def judged(each: Combination) -> Combination:
            other = solve_from(level.conj().T @ each.phi + 0.02 * noise())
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
            each = judged(each)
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
            parts, _, rank, _ = np.linalg.lstsq(np.hstack(spanning), matrix, rcond=1e-9)
            weights = rng.normal(size=len(spanning))
            mixture += np.tensordot(weights, parts.reshape(-1, size, size), 1)
            complete &= bool(rank == len(parts))
    return np.linalg.eig(mixture)[1], complete


def _generic(step: int) -> complex:
    """Return a weight that stands in no simple relation to those of other steps."""
    return complex(np.exp(1j * step**3 - 0.3 * abs(step - 1)))


def _intersection(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    outside = first - second @ (second.conj().T @ first)
    return first @ row_and_null_space(outside, _NEARLY)[1]


def _same(first: np.ndarray, second: np.ndarray) -> bool:
    return first.shape == second.shape == _intersection(first, second).shape


def _in_span(vector: np.ndarray, others: Sequence[np.ndarray]) -> bool:
    return bool(np.linalg.matrix_rank([*others, vector], tol=1e-4) <= len(others))


def _is_new(each: Combination, found: Sequence[Combination]) -> bool:
    alike = [other.phi for other in found if other.distance(each) < _NEARLY]
    return not _in_span(each.phi, alike)
