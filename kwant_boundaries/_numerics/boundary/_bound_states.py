"""Count and find the states that are bound to the end of a half-infinite lattice.

In a gap of the bulk, the lattice reflects every wave, so its reflection matrix
``R(E)`` is unitary (see `HalfSpace`). Nothing lies behind the surface, so a bound state
has ``forward + backward = 0`` there. It is thus an eigenvector of ``-R(E)`` with the
eigenvalue 1.

The eigenphases of ``-R`` increase with the energy, because the Wigner delay is
positive. So the number of states between two energies is the number of times that a
phase passes zero, and each state is the one root of a monotonic function. That is
Sturm's oscillation theorem for matrices.

To count these passages without following the phases, we need their sum as a continuous
function. Let ``R'`` be the reflection of the opposite half of the lattice, at a fixed
energy in the same gap. If ``R' R(E)`` had the eigenvalue 1, the two halves would join
to a state of the bulk under a potential step. But a step between two energies of a gap
is too low to close it. So the phases of ``R' R(E)`` stay between 0 and 2π, and their
sum is continuous. Up to a constant, it is the one that we need.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._tolerances import CANCELLED, DEGENERATE, EPSILON
from .._graphs import clusters
from .._series import dagger
from ._half_space import HalfSpace

# A part of a state that is smaller than this does not set its decay length.
_NEGLIGIBLE_PART = 1e-8


class NotInGap(Exception):
    """A wave propagates at ``energy`` in the lattice ``which`` of a stack."""

    def __init__(self, which: int, energy: float) -> None:
        super().__init__(which, energy)
        self.which, self.energy = which, energy


class EdgeState(NamedTuple):
    """A bound state, whose wave in layer ``m`` is ``waves @ transfer^m @ vector``.

    ``vector`` holds the forward amplitudes at the surface, and ``error`` bounds that
    of the energy. ``thickness`` is the number of cells in a layer.
    """

    energy: float
    residual: float
    error: float
    vector: np.ndarray
    waves: np.ndarray
    transfer: np.ndarray
    thickness: int

    def profile(self, cells: int) -> np.ndarray:
        """Return the amplitudes on the outer cells, with a row for each."""
        amplitudes, power = self.vector[:, None], self.transfer
        with np.errstate(under="ignore"):
            while amplitudes.shape[1] * self.thickness < cells:
                amplitudes = np.hstack([amplitudes, power @ amplitudes])
                power = power @ power
            layers = (self.waves @ amplitudes).T
        return layers.reshape(len(layers) * self.thickness, -1)[:cells]

    def decay_lengths(self) -> tuple[float, ...]:
        """Return the number of cells over which the slowest part falls by a factor e.

        The state need not contain every mode of ``transfer``. Those that it does span
        the Krylov space of ``vector``, which Arnoldi's iteration builds.
        """
        basis = self.vector[None] / np.linalg.norm(self.vector)
        while len(basis) < len(self.vector):
            new = self.transfer @ basis[-1]
            for _ in range(2):  # The second pass removes the rounding of the first.
                new = new - (basis @ new.conj()).conj() @ basis
            if (size := np.linalg.norm(new)) < _NEGLIGIBLE_PART:
                break
            basis = np.concatenate([basis, [new / size]])
        within = basis.conj() @ self.transfer @ basis.T
        # A state on a few layers has only zero modes, which rounding would split.
        power = np.linalg.matrix_power(within, len(within))
        if np.linalg.norm(power) + abs(np.trace(within)) < 100 * EPSILON:
            return (0.0,)
        slowest = np.abs(np.linalg.eigvals(within)).max()
        return (float(-self.thickness / np.log(slowest)),)


def bound_energies(
    half: HalfSpace, which: np.ndarray, gaps: np.ndarray, tolerance: float
) -> list[np.ndarray]:
    """Return the sorted energies of all bound states, for each of several intervals.

    Row ``i`` of ``gaps`` is an interval within a gap of the lattice ``which[i]``. A
    degenerate energy is repeated. Raises `NotInGap` if an interval is in no gap.
    """
    if not len(gaps):
        return []
    middle, radius = gaps.mean(axis=1), np.diff(gaps)[:, 0] / 2

    def reflections(rows: np.ndarray, energies: np.ndarray) -> tuple[np.ndarray, ...]:
        front, back = half.reflections(which[rows], energies)
        for i in np.flatnonzero(np.isnan(front[:, 0, 0])):
            raise NotInGap(int(which[rows[i]]), float(energies[i]))
        return front, back

    every = np.arange(len(gaps))
    reference = reflections(every, middle)[1]
    constant = np.angle(np.linalg.det(-reference))

    def energy_at(rows: np.ndarray, x: np.ndarray) -> np.ndarray:
        # Near a band edge the phases vary as a square root of E, but are smooth in x.
        return middle[rows] + radius[rows] * np.sin(x)

    def phases(rows: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the sorted phases of ``-R``, and how many have passed zero so far."""
        front = reflections(rows, energy_at(rows, x))[0]
        own, joined = _eigenphases(np.array([-front, reference[rows] @ front]))
        turns = (joined.sum(axis=1) - own.sum(axis=1) - constant[rows]) / (2 * np.pi)
        return own, np.round(turns).astype(int)

    def phase_of(state: np.ndarray, own: np.ndarray, passed: np.ndarray) -> np.ndarray:
        """Return the continuous phase that passes zero at the state of this number."""
        turns, index = np.divmod(passed - 1 - state, half.channels)
        return own[np.arange(len(own)), index] + 2 * np.pi * turns

    edges = np.repeat([-np.pi / 2, np.pi / 2], len(gaps))
    own, passed = phases(np.tile(every, 2), edges)
    first, last = np.split(passed, 2)
    counts = last - first
    if not counts.any():
        return [np.zeros(0) for _ in gaps]
    rows = np.repeat(every, counts)
    states = np.concatenate(list(map(np.arange, first, last)))
    ends = rows, rows + len(gaps)
    roots = _monotonic_roots(
        lambda i, x: phase_of(states[i], *phases(rows[i], x)),
        [edges[end] for end in ends],
        [phase_of(states, own[end], passed[end]) for end in ends],
        tolerance / radius[rows],
    )
    energies = np.split(energy_at(rows, roots), np.cumsum(counts)[:-1])
    return [np.sort(each) for each in energies]


def edge_states(half: HalfSpace, energies: np.ndarray) -> list[EdgeState]:
    """Return orthonormal states for the sorted `bound_energies` of a single lattice."""
    if not len(energies):
        return []
    levels = clusters(energies, DEGENERATE)
    means = np.array([energies[level].mean() for level in levels])
    which, size = np.zeros(len(levels), int), half.channels
    reflection = half.reflections(which, means)[0]
    waves, transfers = decaying_waves(half, which, means, reflection)
    # The rows of these matrices end with those that (1 + R) takes to zero.
    null = np.linalg.svd(np.eye(size) + reflection)[2]

    states, h, t = [], half.h[0], half.t[0]
    for level, energy, wave, transfer, rows in zip(
        levels, means, waves, transfers, null, strict=True
    ):
        vectors = dagger(rows[-len(level) :])
        # Summing the norm beyond each layer weights every layer with its depth.
        norm = sum_over_layers(dagger(wave) @ wave, transfer)
        depth = sum_over_layers(norm, transfer)
        vectors = vectors @ _eigenvectors(
            dagger(vectors) @ depth @ vectors, dagger(vectors) @ norm @ vectors
        )
        # (H - E) ψ on the outer layer, and on the one after any layer.
        outer = h @ wave - energy * wave + t @ wave @ transfer
        after = dagger(t) @ wave + outer @ transfer
        inner = sum_over_layers(dagger(after) @ after, transfer)
        for vector in vectors.T:
            squared = np.linalg.norm(outer @ vector) ** 2
            residual = float(np.sqrt(squared + abs(np.vdot(vector, inner @ vector))))
            states.append(
                EdgeState(
                    energy, residual, residual, vector, wave, transfer, half.thickness
                )
            )
    return states


def distances_to_levels(half: HalfSpace, energy: float, bulk: np.ndarray) -> np.ndarray:
    """Return lower bounds on how far the next levels are below and above an energy.

    For each lattice, ``bulk`` has the two distances that are free of bulk bands. A cut
    changes the Green's function of the bulk only among the waves ``Ψ`` that decay:

        G = G_bulk + Ψ [cot(θ / 2) - cot(θ' / 2)] Ψ†,

    where ``exp(iθ) = -R`` and ``exp(iθ') = R' R``. By Weyl's inequality, the extreme
    eigenvalues of the two terms bound those of ``G``, which are one over the distances.
    Near a level the bound becomes exact, and it takes no search for roots.
    """
    which, one = np.arange(len(bulk)), np.eye(half.channels)
    energies = np.full(len(which), energy)
    front, back = half.reflections(which, energies)
    waves, transfers = decaying_waves(half, which, energies, front)
    norm = sum_over_layers(dagger(waves) @ waves, transfers)
    # The small angle keeps a level at this very energy off the pole of the cotangent.
    unitaries = dagger(np.array([-front, back @ front])) * np.exp(1j * CANCELLED)
    own, joined = -2j * np.linalg.inv(unitaries - one)
    weights, basis = np.linalg.eigh(norm)
    basis = basis * np.sqrt(abs(weights[:, None]))
    change = dagger(basis) @ (own - joined) @ basis
    values = np.linalg.eigvalsh(change + dagger(change)) / 2
    return 1 / (1 / bulk + np.c_[values[:, -1], -values[:, 0]].clip(min=0))


def decaying_waves(
    half: HalfSpace, which: np.ndarray, energies: np.ndarray, reflection: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the wave in the outer layer per forward amplitude, and its transfer."""
    (layer, response), size = half.layer(which, energies), half.channels
    transfers = layer.transfer(reflection)
    waves = response[..., :size] + response[..., size:] @ reflection @ transfers
    return waves, transfers


def _eigenphases(unitaries: np.ndarray) -> np.ndarray:
    """Return the sorted phases of the eigenvalues, between 0 and 2π."""
    return np.sort(np.angle(np.linalg.eigvals(unitaries)) % (2 * np.pi))


def _eigenvectors(depth: np.ndarray, norm: np.ndarray) -> np.ndarray:
    """Return the orthonormal states of a level that have a definite mean depth.

    This separates degenerate states that decay at different rates.
    """
    weights, basis = np.linalg.eigh(norm)
    basis = basis / np.sqrt(weights)
    return basis @ np.linalg.eigh(dagger(basis) @ depth @ basis)[1]


def sum_over_layers(matrix: np.ndarray, transfer: np.ndarray) -> np.ndarray:
    """Return ``Σ (transfer^m)† matrix transfer^m``, over all layers ``m``.

    Each step doubles the number of layers that have been summed.
    """
    with np.errstate(under="ignore"):
        while (np.abs(transfer) ** 2).sum(axis=(-2, -1)).max() > EPSILON:
            matrix = matrix + dagger(transfer) @ matrix @ transfer
            transfer = transfer @ transfer
    return matrix


def _monotonic_roots(
    function: Callable[[np.ndarray, np.ndarray], np.ndarray],
    brackets: list[np.ndarray],
    values: list[np.ndarray],
    tolerances: np.ndarray,
) -> np.ndarray:
    """Find a root in each of many brackets at once, by Chandrupatla's method.

    ``function(i, x)`` evaluates the functions of the indices ``i``. A step interpolates
    where three points look smooth, and else bisects. (SciPy has this from 1.15 on.)
    """
    roots, pending = np.empty(len(tolerances)), np.arange(len(tolerances))
    (a, b), (fa, fb) = brackets, values
    tolerances = np.maximum(tolerances, 2 * EPSILON)
    fraction = np.full(len(a), 0.5)
    while len(pending):
        # The root stays between b and the newest point a, which has replaced c.
        x = a + fraction * (b - a)
        fx = function(pending, x)
        keeps_b = np.sign(fx) == np.sign(fa)
        c, fc = np.where(keeps_b, a, b), np.where(keeps_b, fa, fb)
        b, fb = np.where(keeps_b, b, a), np.where(keeps_b, fb, fa)
        a, fa = x, fx
        roots[pending] = np.where(abs(fa) < abs(fb), a, b)
        with np.errstate(divide="ignore", invalid="ignore"):
            least = tolerances[pending] / abs(b - a)
            xi, phi = (a - b) / (c - b), (fa - fb) / (fc - fb)
            is_smooth = (phi**2 < xi) & ((1 - phi) ** 2 < 1 - xi)
            inverse_quadratic = fa / (fb - fa) * fc / (fb - fc)
            inverse_quadratic += (c - a) / (b - a) * fa / (fc - fa) * fb / (fc - fb)
        fraction = np.clip(
            np.where(is_smooth, inverse_quadratic, 0.5), least, 1 - least
        )
        going_on = (least < 0.5) & (abs(fa) > 4 * EPSILON)
        pending, a, b, fa, fb, fraction = (
            each[going_on] for each in (pending, a, b, fa, fb, fraction)
        )
    return roots
