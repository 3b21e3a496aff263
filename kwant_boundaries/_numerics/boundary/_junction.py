"""Count and find the bound states of a finite region between half-infinite leads.

At an energy at which no lead has a band, the leads add a Hermitian self-energy, and a
bound state solves ``(H + Σ(E) - E) ψ = 0``. The eigenvalues of this matrix fall with
``E``, except at the poles of ``Σ``, which are the end states of the bare leads. So up
to a constant in each gap, the number of bound states below ``E`` is the number of
negative eigenvalues, plus the number of poles below ``E``. That is the algorithm of
Wittrick and Williams. It also counts states that touch no lead.

``Σ`` comes from the reflection matrix of `HalfSpace`. In a channel in which ``-R`` has
the eigenvalue ``exp(iφ)``, a decaying wave has ``ahead = cot(φ / 2) behind``, and the
poles are counted by the turns of the phases, as in `bound_energies`. Near a pole,
``ahead`` stays an unknown, with the equation ``behind = tan(φ / 2) ahead``. The
resulting matrix ``Q(E)`` is Hermitian and finite, even for a state that lies on a pole.

The counts bracket each state, and Newton's method finds it. A step ``θ`` solves

    Q x = θ S x,   S = -dQ/dE,

where ``x† S x`` is the norm of the wave over the infinite system. (This is Ruhe's
method of successive linear problems.) Where a step does not help, the bracket is
halved.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._tolerances import DEGENERATE
from .._graphs import clusters
from .._scales import row_sums
from .._series import FourierSeries, dagger
from .._threads import Mapper, blas_threads, side_by_side
from ._bound_states import EdgeState, NotInGap, decaying_waves, sum_over_layers
from ._bulk_bands import BulkBands, Gap, edge_margin, interval_without
from ._inertia import Border, Pivots, Tridiagonal
from ._recursion import Attached

# All energies are in units of the hoppings. A state is found once Newton's step is
# below the first number. The norm of its tails changes on the scale of its distance
# from a band, so the step must also be below the second number times that distance.
_LAST_STEP, _LAST_RELATIVE_STEP = 5e-11, 1e-8
# Rounding may move a level by up to this much, so no smaller step is asked for.
_NOISE = 1e-13
# A state with tails of this amplitude or less is taken from that many times further
# away. Close levels are then found together, and so are orthogonal.
_SMALL_TAIL = 1e-3
# Inverse iteration takes so many steps, with so many vectors at first. It has converged
# for the states that are the third number times closer than the furthest vector.
_ITERATIONS, _VECTORS, _SEPARATION = 3, 6, 1e4
# A state does not reach a lead if it has less weight on the part that is joined to it.
_DETACHED = 1e-20
# Narrower slices would leave most of the time to Python.
_SLICE = 24
# An operator is summed cell by cell over a tail, until the amplitude is below this.
_END_OF_TAIL = 1e-6


class JunctionLevel(NamedTuple):
    """Bound states of one energy, which are orthonormal over the infinite system.

    ``waves`` has a column for each state. Each lead has an entry in ``tails``, whose
    ``vector`` has a column for each state too.
    """

    energy: float
    error: float
    waves: np.ndarray
    tails: list[EdgeState]

    @property
    def weights(self) -> np.ndarray:
        """The part of each state's norm that lies in the region."""
        return np.minimum((np.abs(self.waves) ** 2).sum(axis=0), 1)

    def rotated(self, basis: np.ndarray) -> JunctionLevel:
        """Return the combinations of the states that the columns of a matrix give."""
        tails = [tail._replace(vector=tail.vector @ basis) for tail in self.tails]
        return self._replace(waves=self.waves @ basis, tails=tails)

    def elements(
        self,
        region: sparse.csr_array,
        in_lead: Callable[[int, int], sparse.csr_array],
        orbitals: int,
    ) -> np.ndarray:
        """Return the matrix of an operator between the states.

        It is ``region`` there, and ``in_lead(number, cells)`` on the first cells of a
        lead. Beyond about so many ``orbitals`` of a lead, it is taken to repeat.
        """
        total = dagger(self.waves) @ (region @ self.waves)
        for number, (*_, vector, waves, transfer, thickness) in enumerate(self.tails):
            layers, power, size = vector[None], transfer, len(waves)
            while (
                len(layers) * size < orbitals
                and abs(power @ vector).max() > _END_OF_TAIL
            ):
                layers, power = np.r_[layers, power @ layers], power @ power
            operator = in_lead(number, len(layers) * thickness)
            near, far = np.concatenate(waves @ layers), power @ vector
            beyond = sum_over_layers(
                dagger(waves) @ (operator[-size:, -size:] @ waves), transfer
            )
            total += dagger(near) @ (operator @ near) + dagger(far) @ beyond @ far
        return total


class _Closure(NamedTuple):
    """A lead at an energy in its gap, in terms of the unknowns that it acts on.

    ``block`` is its part of ``Q``, and ``turns`` its part of the count. ``tail`` is the
    wave in the lead, with a column of amplitudes for each unknown. ``root† root`` is
    the norm of that wave.
    """

    block: np.ndarray
    turns: int
    tail: EdgeState
    root: np.ndarray


class _Probe(NamedTuple):
    """The count of states ``below`` an energy, and the ``steps`` to the nearest."""

    energy: float
    below: int
    steps: np.ndarray


class _Bracket(NamedTuple):
    """Two energies within the ``gap`` of this number, and the step that led to them."""

    gap: int
    low: _Probe
    high: _Probe
    step: float = math.inf

    def following(self) -> tuple[float, float]:
        """Return the energy to try next, and the size of Newton's step to it."""
        (low, _, up), (high, _, down) = self.low, self.high
        steps, energies = np.abs(np.r_[up, down]), np.r_[low + up, high + down]
        useful = (low < energies) & (energies < high) & (steps < self.step / 2)
        if not useful.any():
            return (low + high) / 2, math.inf
        best = np.where(useful, steps, math.inf).argmin()
        # Right on a level, rounding would swamp the steps to its neighbours.
        beside = min(energies[best] + _NOISE / 8, (energies[best] + high) / 2)
        return float(beside), float(steps[best])


class _Linearized:
    """The problem ``Q x = θ S x`` at one energy.

    With ``S = L† L``, the steps are the inverse eigenvalues of ``L Q⁻¹ L†``. The vector
    ``L x`` has the wave in the region, then the ``root`` of each lead times ``x``.
    """

    def __init__(self, junction: Junction, closures: Sequence[_Closure]) -> None:
        self.energy, self.closures = closures[0].tail.energy, closures
        self.orbitals = self.size = len(junction.slices.slice_of)
        self.borders: list[Border] = []
        for lead, closure in zip(junction.leads, closures, strict=True):
            start = self.size
            self.size += len(closure.block) - len(lead.orbitals)
            self.borders.append(
                (np.r_[lead.orbitals, start : self.size], closure.block)
            )
        self.pivots = Pivots(
            junction.slices, junction.strips, self.energy, self.borders
        )
        self.below = self.pivots.negative + sum(each.turns for each in closures)

    def nearest(self, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the smallest steps ``θ``, their vectors ``x``, and their tails."""
        parts = [
            (i, each.root)
            for (i, _), each in zip(self.borders, self.closures, strict=True)
        ]
        ends = np.cumsum([self.orbitals, *(len(root) for _, root in parts)])
        count = min(count, self.size)
        image = np.random.default_rng(0).normal(size=(ends[-1], count)) + 0j
        for _ in range(_ITERATIONS):
            basis = np.linalg.qr(image)[0]
            sources = np.zeros((self.size, count), complex)
            sources[: self.orbitals], *tails = np.split(basis, ends[:-1])
            for (unknowns, root), tail in zip(parts, tails, strict=True):
                sources[unknowns] += dagger(root) @ tail
            x = self.pivots.solve(sources)
            image = np.vstack([x[: self.orbitals], *(root @ x[i] for i, root in parts)])
        # The signs of these come from the same pivots as the count, so the two agree.
        inverses, mixing = np.linalg.eigh(dagger(basis) @ image)
        order = np.argsort(-np.abs(inverses))[: np.count_nonzero(inverses)]
        steps, mixing = 1 / inverses[order], mixing[:, order]
        weights = (np.abs(basis[self.orbitals :] @ mixing) ** 2).sum(axis=0)
        return steps, x @ (mixing * steps), weights

    def level(self, steps: np.ndarray, x: np.ndarray, error: float) -> JunctionLevel:
        """Return the states that some of the `nearest` vectors stand for."""
        tails = [
            each.tail._replace(vector=each.tail.vector @ x[unknowns])
            for (unknowns, _), each in zip(self.borders, self.closures, strict=True)
        ]
        energy, error = self.energy + steps.mean(), error + np.ptp(steps)
        return JunctionLevel(float(energy), float(error), x[: self.orbitals], tails)


class Junction:
    """A region's Hermitian ``matrix`` and its ``leads``, with hoppings of order 1."""

    def __init__(self, matrix: sparse.csr_array, leads: Sequence[Attached]) -> None:
        self.matrix, self.leads = matrix, leads
        # A doubling solves for two matrices at once, which are twice as wide.
        self._width = 2 * max(lead.half.channels for lead in leads)
        entries, contacts = matrix.tocoo(), [lead.orbitals for lead in leads]
        self.slices = Tridiagonal(
            matrix.shape[0], entries.row, entries.col, contacts, _SLICE
        )
        self.strips = self.slices.strips(entries.row, entries.col, entries.data)

    def levels(
        self,
        gaps: Sequence[Gap],
        margin: float,
        window: Gap,
        report: Callable[[float], object] = lambda fraction: None,
    ) -> list[JunctionLevel]:
        """Return the sorted levels within a window and the leads' `shared_gaps`.

        A gap may reach to infinity, and the ``margin`` at its edges is left out.
        ``report`` is told the fraction of the states that has been found.
        """
        # No level lies beyond the norm of the Hamiltonian.
        hops = [row_sums(lead.half.t[0]).max() for lead in self.leads]
        cells = [row_sums(lead.half.h[0]).max() for lead in self.leads]
        back = [row_sums(lead.half.t[0].T).max() for lead in self.leads]
        norm = max(row_sums(self.matrix).max(), *cells) + sum(hops + back) + 1
        edges = np.reshape(gaps, (-1, 2))
        ends = (edges + np.array([margin, -margin])).clip(*window).clip(-norm, norm)
        edges, ends = (each[ends[:, 0] < ends[:, 1]] for each in (edges, ends))
        if not len(ends):
            return []
        with side_by_side(self._width, len(self.leads)) as mapper:
            found = self._search(ends, edges, mapper, report)
        found.sort(key=lambda level: level.energy)
        return [_localized(level, self.slices) for level in found]

    def _search(
        self,
        ends: np.ndarray,
        edges: np.ndarray,
        mapper: Mapper,
        report: Callable[[float], object],
    ) -> list[JunctionLevel]:
        """Find the levels between each pair of ``ends``, in a gap with ``edges``."""
        which, middles = np.zeros(len(ends), int), ends.mean(axis=1)
        widest = max((x.half for x in self.leads), key=lambda half: half.h.size)
        opposite = mapper(lambda x: x.half.reflections(which, middles)[1], self.leads)

        def closed(gaps: np.ndarray, energies: np.ndarray) -> Iterator[tuple]:
            """Yield for each energy the closures of all leads."""
            for batch in widest.batches(len(gaps)):
                own, some = gaps[batch], energies[batch]
                jobs = [
                    (x, some, r[own]) for x, r in zip(self.leads, opposite, strict=True)
                ]
                by_lead = mapper(lambda job: list(_closures(*job)), jobs)
                yield from zip(*by_lead, strict=True)

        def narrowed(job: tuple) -> tuple[list[JunctionLevel], list[_Bracket]]:
            bracket, step, leads = job
            problem = _Linearized(self, leads)
            return _narrowed(bracket, step, problem, edges[bracket.gap])

        pending, found = [], []
        at_ends = closed(np.arange(ends.size) // 2, ends.ravel())
        problems = (_Linearized(self, leads) for leads in at_ends)
        for gap, pair in enumerate(zip(problems, problems, strict=True)):
            if pair[0].below < pair[1].below:
                low, high = (_probe(x, x.nearest(_VECTORS), edges[gap]) for x in pair)
                pending.append(_Bracket(gap, low, high))
        total = sum(each.high.below - each.low.below for each in pending)
        while pending:
            brackets, pending = pending, []
            energies, steps = np.transpose([each.following() for each in brackets])
            numbers = np.array([each.gap for each in brackets])
            jobs = zip(brackets, steps, closed(numbers, energies), strict=True)
            for result in [mapper.start(narrowed, job) for job in jobs]:
                levels, parts = result()
                found += levels
                pending += parts
            report(sum(level.waves.shape[1] for level in found) / total)
        return found

    def decay_lengths(self, level: JunctionLevel) -> np.ndarray:
        """Return for each state a row with its decay length in each lead, in cells."""
        part_of = self.slices.part_of

        def in_lead(number: int) -> list[float]:
            tail, part = level.tails[number], part_of[self.leads[number].orbitals[0]]
            reached = np.vstack([level.waves[part_of == part], tail.vector])
            weights = (np.abs(reached) ** 2).sum(axis=0)
            # In a long region, a state may underflow before it reaches the lead.
            states = (tail._replace(vector=x + _DETACHED**2) for x in tail.vector.T)
            return [
                state.decay_lengths()[0] if weight > _DETACHED else 0.0
                for state, weight in zip(states, weights, strict=True)
            ]

        with side_by_side(self._width, len(self.leads)) as mapper:
            return np.transpose(mapper(in_lead, range(len(self.leads))))


def shared_gaps(
    chains: Sequence[FourierSeries], window: Gap
) -> tuple[list[np.ndarray], list[Gap], float]:
    """Return the bands of each chain, the gaps that all have in a window, and a margin.

    The gaps include those above and below all bands. They are proved, except for the
    margin at each edge, within which a state counts as a part of the band.
    """
    with blas_threads(max(chain.size for chain in chains)):
        bands = [BulkBands(chain) for chain in chains]
        margin = max(edge_margin(each.ranges) for each in bands)
        for each in bands:
            each.gaps(window, margin / 10)
    ranges = [each.ranges for each in bands]
    free = interval_without((-math.inf, math.inf), np.vstack(ranges).tolist())
    gaps = [(low, high) for low, high in free if high - low > 2 * margin]
    return ranges, [(a, b) for a, b in gaps if a < window[1] and b > window[0]], margin


def _closures(
    lead: Attached, energies: np.ndarray, references: np.ndarray
) -> Iterator[_Closure]:
    """Yield a lead at each energy, given the opposite half's reflection in that gap."""
    half, which, size = lead.half, np.zeros(len(energies), int), len(lead.orbitals)
    reflections = half.reflections(which, energies)[0]
    for energy in energies[np.isnan(reflections[:, 0, 0])]:
        raise NotInGap(0, energy)
    waves, transfers = decaying_waves(half, which, energies, reflections)
    weights, modes = np.linalg.eigh(sum_over_layers(dagger(waves) @ waves, transfers))
    roots = np.sqrt(weights.clip(0))[..., None] * dagger(modes)
    # These phases stay between 0 and 2π, so their cotangents are a Hermitian matrix.
    one = np.eye(half.channels)
    cotangents = 1j * np.linalg.inv(one - references @ reflections)
    joined = np.pi - 2 * np.arctan(-np.linalg.eigvalsh(cotangents + dagger(cotangents)))
    sums = joined.sum(axis=1) - np.angle(np.linalg.det(-references))

    for i, energy in enumerate(energies):
        factors, channels = _eigenchannels(-reflections[i])
        phases, u = np.angle(factors), lead.u[0] @ channels
        near = np.abs(phases) < np.pi / 2
        tangents, far = np.tan(phases / 2), u[:, ~near]
        block = np.diag(np.r_[np.zeros(size), -tangents[near]] + 0j)
        block[:size, :size] = far / tangents[~near] @ dagger(far)
        block[:size, size:], block[size:, :size] = u[:, near], dagger(u[:, near])
        # A phase is counted when its unknown is dropped, at π/2. From its pole to
        # there, that unknown gives Q one more negative eigenvalue.
        wrapped = phases - 2 * np.pi * (~near & (phases > 0))
        turns = round((sums[i] - wrapped.sum()) / (2 * np.pi))
        # The forward amplitudes f have 2 behind = (1 + R) f and 2i ahead = (1 - R) f.
        forward = np.hstack(
            [
                channels[:, ~near] * (2 / (1 - factors[~near])) @ dagger(far),
                channels[:, near] * (2j / (1 + factors[near])),
            ]
        )
        tail = EdgeState(energy, 0, 0, forward, waves[i], transfers[i], half.thickness)
        yield _Closure(block, turns, tail, roots[i] @ forward)


def _eigenchannels(unitary: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvalues of a unitary matrix, and orthonormal eigenvectors.

    These are the vectors of its Cayley transform, which is Hermitian, and so four times
    quicker than Schur's form. Its pole is put in the widest gap between the phases.
    """
    cosines = np.linalg.eigvalsh(unitary + dagger(unitary)).clip(-2, 2) / 2
    phases = np.arccos(np.r_[-1, cosines, 1])
    pole = np.exp(1j * phases[np.diff(phases).argmin() :][:2].mean())
    cayley = 1j * np.linalg.inv(np.eye(len(unitary)) - unitary / pole)
    vectors = np.linalg.eigh(cayley + dagger(cayley))[1]
    return (vectors.conj() * (unitary @ vectors)).sum(axis=0), vectors


def _probe(
    problem: _Linearized, nearest: tuple[np.ndarray, ...], edges: np.ndarray
) -> _Probe:
    """Note the count and Newton's steps at an energy, within a gap with these edges."""
    steps, _, tails = nearest
    # Near a band, Σ varies as a square root. This is Halley's correction for that.
    curvature = (1 / (problem.energy - edges)).sum() / 4
    return _Probe(problem.energy, problem.below, steps + tails * curvature * steps**2)


def _narrowed(
    bracket: _Bracket, step: float, problem: _Linearized, edges: np.ndarray
) -> tuple[list[JunctionLevel], list[_Bracket]]:
    """Split a bracket at an energy. Return the levels there, and the parts to do."""
    gap, low, high, _ = bracket
    energy, missing, count = problem.energy, high.below - low.below, _VECTORS
    noise = _NOISE * max(1, abs(energy))
    distance = np.abs(energy - edges).min()
    last_step = max(min(_LAST_STEP, _LAST_RELATIVE_STEP * distance), noise)
    while True:
        steps, x, tails = problem.nearest(count)
        # The states to take are the nearest few, and the next is clearly further away.
        sizes = np.abs(steps)
        errors = sizes * np.sqrt(tails).clip(_SMALL_TAIL)
        is_good = np.maximum.accumulate(errors) < last_step
        is_last = np.diff(sizes, append=math.inf) > noise
        taken = np.flatnonzero(is_good & is_last).max(initial=-1) + 1
        reach = sizes[taken - 1] + noise / 2 if taken else 0
        if sizes[-1] >= _SEPARATION * reach or count >= problem.size:
            break
        count *= 2

    order = np.argsort(steps[:taken])
    found = energy + steps[order]
    new = order[(low.energy < found) & (found < high.energy)]
    below = problem.below - int((steps[new] < 0).sum())
    if len(new) > missing or (high.energy - low.energy < noise and len(new) < missing):
        raise RuntimeError(
            "Rounding errors keep the bound states from being counted. That can happen "
            "if matrix elements differ by many orders of magnitude."
        )
    # Rounding must not make the count fall with the energy.
    below = min(max(below, low.below), high.below - len(new))
    rest = _probe(problem, (steps[taken:], x, tails[taken:]), edges).steps
    left = _Probe(energy - reach, below, rest + reach)
    right = _Probe(energy + reach, below + len(new), rest - reach)
    parts = [(a, b) for a, b in ((low, left), (right, high)) if a.below < b.below]
    step = step if len(parts) == 1 and not taken else math.inf
    levels = [
        problem.level(steps[own], x[:, own], errors[own].max() + noise)
        for level in clusters(steps[new], DEGENERATE)
        if len(own := new[level])
    ]
    return levels, [_Bracket(gap, *part, step) for part in parts]


def _localized(level: JunctionLevel, region: Tridiagonal) -> JunctionLevel:
    """Give the states of a degenerate level definite places along the region."""
    place = np.argsort(np.concatenate(region.members))[:, None]
    return level.rotated(np.linalg.eigh(dagger(level.waves) @ (place * level.waves))[1])
