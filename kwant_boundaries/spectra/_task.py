"""The work of `bands` at each point: the numerical levels and the exact states.

In general each point is one call of `BandTask`, which `sweep` may send to a worker or
store in a checkpoint. Without those there are faster routes. For energies alone, LAPACK
runs in threads while Python prepares the next points. Over momenta, the Hamiltonian is
evaluated and ordered only once, and most exact states are found together.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from .._numerics import (
    SMALL_MATRIX,
    BlochMatrix,
    eigenvalues,
    has_large_rows,
    median_strongest_hopping,
    side_by_side,
)
from .._progress import progress_bar
from .._tolerances import SATISFIED
from .._types import Operator, Params, Sites
from ..exact import A_sites, ExactState, Finder, has_no_state, regular_states
from ..sweeps import SweepOptions, SystemTask, sweep
from ..systems import (
    Hamiltonian,
    System,
    array_digest,
    identity_of_version_1,
    matrix_digest,
    shared_identity,
)
from ._expectation import operator_digest, read_observable, takes
from ._spectrum import Details, Solver, matrix_at

# A thread gets small matrices in stacks of this many elements, which take a few ms.
_ELEMENTS_PER_STACK = 60_000
# A dense block of this size is left to BLAS's threads. One in each of ours would take
# too much memory.
_LARGE_BLOCK = 1000


class ExactBands(NamedTuple):
    """The exact states at one point, with a row for each. See `Bands`."""

    energies: np.ndarray
    r: np.ndarray
    center: np.ndarray
    r_left: np.ndarray | None = None


class Point(NamedTuple):
    """All that `Bands` holds for one point.

    ``further`` has the vectors and the fields of `Details`, by name, if the call asks
    for vectors or an operator, or allows loss.
    """

    energies: np.ndarray
    exact: ExactBands
    location: np.ndarray | None = None
    side: np.ndarray | None = None
    further: dict[str, Any] | None = None

    def record(self) -> tuple[Any, ...]:
        """Return the tuple that a checkpoint stores. Its form is a file format."""
        exact = self.exact.energies, self.exact.r, self.exact.center
        optional = [each for each in (self.side, self.further) if each is not None]
        return self.energies, self.location, *exact, *optional

    @classmethod
    def from_record(cls, record: Sequence[Any]) -> Self:
        """Undo `record`. In an older checkpoint, a located point has no sides."""
        energies, location, exact, r, center, *optional = record
        side = next((x for x in optional if isinstance(x, np.ndarray)), None)
        further = next((x for x in optional if isinstance(x, dict)), None)
        return cls(energies, ExactBands(exact, r, center), location, side, further)


class BandTask(SystemTask):
    """Computes the record of a `Point` from a value of the parameter ``name``, or of k.

    ``k`` is the fixed momentum, or None if the momentum is what is swept. The exact
    states are sought only ``with_exact``.
    """

    def __init__(
        self,
        system: System,
        name: str,
        k: np.ndarray | None,
        solver: Solver,
        A: Sites | None,
        vectors: bool,
        with_exact: bool,
        operator: Operator | None = None,
    ) -> None:
        self.system, self.name, self.k, self.vectors = system, name, k, vectors
        self.solver, self.is_A = solver, A_sites(system, A)
        self.finder = (
            Finder(system, A) if with_exact and self.is_A is not None else None
        )
        self._known: dict[bytes, ExactBands] = {}  # The exact states, by momentum.
        self.operator = operator
        self._is_operator_swept = k is not None and takes(operator, name)
        self._fixed_operator = self._read_operator({})

    def run(self, values: list[Any], options: SweepOptions) -> list[Point]:
        """Compute all points, by the fastest route that the options allow."""
        solver, progress = self.solver, options.get("progress")
        is_here = all(
            options.get(key) is None for key in ("workers", "executor", "checkpoint")
        )
        if is_here:
            self._known = self._regular_states(values)
        is_plain = is_here and not (solver.locator or solver.is_complex)
        is_plain &= self.operator is None
        if is_plain and self.vectors and self.system.size <= SMALL_MATRIX:
            return sweep(self._small_point_with_vectors, values, progress=progress)
        if is_plain and not self.vectors:
            # All levels of a simple matrix take less time than a search for a few.
            if self._bloch is not None and self._bloch[1].is_simple:
                return self._in_stacks(*self._bloch, values, progress)
            if self.system.size <= SMALL_MATRIX:
                return sweep(self._small_point, values, progress=progress)
            if solver.near is None:
                return self._in_threads(values, progress)

        points = list(map(Point.from_record, self.map(values, options).results))
        lacking = [i for i, point in enumerate(points) if point.side is None]
        if solver.locator and lacking:  # They come from an older checkpoint.
            options = options | {"checkpoint": None}
            records = self.map([values[i] for i in lacking], options).results
            for i, record in zip(lacking, records, strict=True):
                points[i] = Point.from_record(record)
        return points

    def change_and_momentum(self, value: Any) -> tuple[Params, np.ndarray]:
        """Return the parameters that a swept value changes, and the momentum."""
        if self.k is None:
            return {}, np.array(value, float, ndmin=1)
        return {self.name: value}, self.k

    # What `SystemTask` asks for.

    def __call__(self, value: Any) -> tuple[Any, ...]:
        return self._point(*self._hamiltonian(value), self._operator_at(value)).record()

    def solve(self, value: Any) -> tuple[Any, Any]:
        h, k = self._hamiltonian(value)
        operator = self._operator_at(value)
        return self._point(h, k, operator).record(), self._digest(h, operator)

    def digest(self, value: Any) -> Any:
        return self._digest(self._hamiltonian(value)[0], self._operator_at(value))

    def _digest(self, h: Hamiltonian, operator: sparse.csr_array | None) -> Any:
        further = [] if operator is None else [operator_digest(operator)]
        return [matrix_digest(self.system, h), *further]

    def describe(self, value: Any) -> str:
        return f"{self.name}={value!r}"

    def identity(self, points_of_version_1: list[Any] | None = None) -> dict[str, Any]:
        swept = [] if self.k is None else [self.name]
        if points_of_version_1 is not None:
            changes = [{name: v} for name in swept for v in points_of_version_1]
            system = identity_of_version_1(self.system, changes)
        else:
            system = shared_identity([self.system], swept)
            if self.solver.locator:
                system["positions"] = array_digest(self.system.layout.positions)
        # These are listed only if set, since older checkpoints do not have them.
        if self.solver.is_complex:
            system["check_hermiticity"] = False
        if self.vectors:
            system["vectors"] = True
        if self.operator is not None:
            # One that varies is known by the digests of the points alone.
            is_swept, operator = self._is_operator_swept, self._fixed_operator
            system["operator"] = "swept" if is_swept else operator_digest(operator)
        return {
            "function": "bands",
            "over": self.name,
            "k": self.k,
            "A": None if self.is_A is None else np.packbits(self.is_A),
            "near": self.solver.near,
            "count": self.solver.count,
            "locate": self.solver.locator is not None,
        } | system

    # One point.

    @cached_property
    def _bloch(self) -> tuple[Hamiltonian, BlochMatrix] | None:
        """The Hamiltonian, if all points share it and differ only in momentum."""
        if self.k is not None or self.system.is_random:
            return None
        h = self.system.hamiltonian()
        return h, BlochMatrix(h.size, h.rows, h.cols, h.shifts, h.data)

    def _hamiltonian(self, value: Any) -> tuple[Hamiltonian, np.ndarray]:
        change, k = self.change_and_momentum(value)
        return self._bloch[0] if self._bloch else self.system.hamiltonian(change), k

    def _matrix(self, h: Hamiltonian, k: np.ndarray) -> sparse.csr_array:
        return self._bloch[1].at(k) if self._bloch else matrix_at(h, k)

    def _read_operator(self, change: Params) -> sparse.csr_array | None:
        if self.operator is None:
            return None
        system, params = self.system, {**self.system.params, **change}
        return read_observable(self.operator, system.sites, system.norbs, params)

    def _operator_at(self, value: Any) -> sparse.csr_array | None:
        if self._is_operator_swept:
            return self._read_operator({self.name: value})
        return self._fixed_operator

    def _point(
        self, h: Hamiltonian, k: np.ndarray, operator: sparse.csr_array | None = None
    ) -> Point:
        matrix, further = self._matrix(h, k), None
        levels, details = self.solver.in_detail(h, k, self.vectors, matrix, operator)
        if self.vectors or self.solver.is_complex or operator is not None:
            further = {"vectors": levels.vectors, **details._asdict()}
        exact = self._exact(h, k)
        return Point(levels.energies, exact, levels.location, levels.side, further)

    def _exact(self, h: Hamiltonian, k: np.ndarray) -> ExactBands:
        if known := self._known.get(k.tobytes()):
            return known
        states, codim = [], 0
        if self.finder:
            states = _without_copies(self.finder.states(h, k), h, k)
            codim = self.finder.groupings[0].cells.shape[1]
        r = [(np.nan,) * codim if state.r is None else state.r for state in states]
        shape, kind = (len(states), codim), complex if self.solver.is_complex else float
        return ExactBands(
            np.array([state.energy for state in states], kind),
            np.array(r, complex).reshape(shape),
            np.array([state.center for state in states], float).reshape(shape),
        )

    def _regular_states(self, values: list[Any]) -> dict[bytes, ExactBands]:
        """Find the exact states at all momenta at which they take no search."""
        if not (self.finder and len(self.finder.groupings) == 1 and self._bloch):
            return {}
        momenta = np.array(values, float).reshape(len(values), -1)
        [motifs], h = self.finder.groupings, self._bloch[0]
        found = regular_states(motifs, h, momenta)
        kind = complex if self.solver.is_complex else float
        if not any(found):
            empty = np.zeros((0, motifs.cells.shape[1]))
            none = ExactBands(np.zeros(0, kind), empty + 0j, empty)
            return {
                k.tobytes(): none for k in momenta[has_no_state(motifs, h, momenta)]
            }
        return {
            k.tobytes(): ExactBands(each.energies.astype(kind), each.r, each.center)
            for k, each in zip(momenta, found, strict=True)
            if each
        }

    # The fast routes.

    def _small_point(self, value: Any) -> Point:
        """Diagonalize a matrix so small that its sparse form would take longer."""
        h, k = self._hamiltonian(value)
        dense = np.zeros((h.size, h.size), complex)
        np.add.at(dense, (h.rows, h.cols), h.elements(k))
        if has_large_rows(dense):
            return self._point(h, k)
        energies = np.linalg.eigvalsh(dense if dense.imag.any() else dense.real)
        return Point(energies[self.solver.wanted(energies)], self._exact(h, k))

    def _small_point_with_vectors(self, value: Any) -> Point:
        """Do the same for the vectors, which are sensitive to cancelled hoppings."""
        h, k = self._hamiltonian(value)
        dense = self._matrix(h, k).toarray()
        if has_large_rows(dense):
            return self._point(h, k)
        energies, vectors = np.linalg.eigh(dense if dense.imag.any() else dense.real)
        keep = self.solver.wanted(energies)
        further = {"vectors": vectors[:, keep].astype(complex), **Details()._asdict()}
        return Point(energies[keep], self._exact(h, k), further=further)

    def _in_threads(self, values: list[Any], progress: bool | None) -> list[Point]:
        """Split each matrix by its symmetries here, and diagonalize it in a thread."""
        # The first point is no different from the system as it was read.
        _, k = self.change_and_momentum(values[0])
        h = self._bloch[0] if self._bloch else self.system.hamiltonian()
        widest = max(each.dense_size for each in self.solver.blocks(self._matrix(h, k)))
        at_once = 1 if widest >= _LARGE_BLOCK else len(values)
        with side_by_side(max(widest, SMALL_MATRIX), at_once) as threads:

            def begin(value: Any) -> tuple[Callable[[], np.ndarray], ExactBands]:
                h, k = self._hamiltonian(value)
                blocks = self.solver.blocks(self._matrix(h, k))
                return threads.start(eigenvalues, blocks), self._exact(h, k)

            begun = sweep(begin, values, progress=progress)
            return [Point(energies(), exact) for energies, exact in begun]

    def _in_stacks(
        self,
        h: Hamiltonian,
        bloch: BlochMatrix,
        values: list[Any],
        progress: bool | None,
    ) -> list[Point]:
        """Diagonalize a small or narrow matrix for many momenta at a time."""
        momenta = np.array(values, float).reshape(len(values), -1)
        step = max(1, _ELEMENTS_PER_STACK // h.size**2)
        stacks = np.split(momenta, range(step, len(momenta), step))
        pending, exact = [], []
        with (
            side_by_side(SMALL_MATRIX, len(stacks)) as threads,
            progress_bar(len(momenta), 0, progress) as advance,
        ):
            for stack in stacks:
                pending.append(threads.start(bloch.eigenvalues, stack))
                if self.finder:
                    exact += [self._exact(h, k) for k in stack]
                else:
                    exact += len(stack) * [self._exact(h, stack[0])]
                advance(len(stack))
            energies = np.concatenate([result() for result in pending])
        levels = (row[self.solver.wanted(row)] for row in energies)
        return list(map(Point, levels, exact))


def _without_copies(
    states: list[ExactState], h: Hamiltonian, k: np.ndarray
) -> list[ExactState]:
    """Keep one of the states that differ only in their position along a free direction.

    A direction is free where ``r`` is 0/0, which is NaN. Each cell along it then has an
    exact state of its own, but they are all one band.
    """
    free_directions = [np.isnan(np.array(state.r or (), complex)) for state in states]
    if not any(free.any() for free in free_directions):
        return states
    unit = median_strongest_hopping(matrix_at(h, k))

    def is_same_band(state: ExactState, other: ExactState, free: np.ndarray) -> bool:
        tolerance = SATISFIED * max(abs(state.energy), unit)
        if other.r is None or abs(other.energy - state.energy) > tolerance:
            return False
        # NumPy 1 warns when it compares complex infinities, but not real ones.
        r, other_r = (np.array(each.r, complex).view(float) for each in (state, other))
        offset = np.subtract(other.center, state.center)
        return np.allclose(other_r, r, equal_nan=True) and np.allclose(offset[~free], 0)

    kept: list[ExactState] = []
    for state, free in zip(states, free_directions, strict=True):
        alike = (other for other in kept if is_same_band(state, other, free))
        original = next(alike, None) if free.any() else None
        # Several states of one cell, such as two spins, are separate bands.
        if original is None or np.allclose(original.center, state.center):
            kept.append(state)
    return kept
