"""The modes of a wire at one energy, for both of its halves at once.

The hopping from a cell to the next is written ``u v†``. At the cut between cells
``n - 1`` and ``n``, a solution is then fixed by ``behind = v† ψ(n - 1)`` and
``ahead = u† ψ(n)``, as in `kwant.physics.StabilizedModes`. Turning the wire round
swaps the two, so one decomposition serves a lead and the opposite one.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from .._graphs import clusters, components
from ._doubling import subspaces_by_doubling
from ._errors import BAND_EDGE, FLAT_BAND, NearEdge, Singular
from ._factors import Factor, as_dense, hopping_factors
from ._subspaces import complex_schur, factorize, split

# Factors of translation this close are equal, and this near the unit circle, on it.
SAME_K = 1e-8
# Relative to the hopping, a velocity below this cannot be told from zero.
_NO_VELOCITY = 1e-7
_SINGULAR = 1e-13
# An energy this close to a band edge, relative to the hopping, is on it.
_AT_EDGE = 1e-14
# Modes that move or decay more slowly than this have lost digits to a band edge.
SLOW_MODE = 1e-3
# Poles for the shift-and-invert of the translation. Real ones keep real wires real.
_POLES = (1.0, -1.0, np.exp(1.1j), np.exp(-2.3j), np.exp(0.4j))
# From this rank of the hopping on, doubling the cell is faster than one decomposition.
_DOUBLED_FROM = 80
# How far the subspaces from doubling may be from invariant.
_INVARIANT = 2e-12


class Modes(NamedTuple):
    """The modes of one symmetry sector of a lead.

    The columns of ``behind`` and ``ahead`` are the ``count`` incoming modes, as many
    outgoing ones, and a basis of the decaying ones. ``momenta``, ``velocities`` and
    ``waves`` cover the first two kinds, which carry unit current. ``at_edge`` tells
    that a band edge is near. ``blocks`` has the block of a conservation law that each
    incoming mode is in, and the outgoing ones follow the same order.
    """

    count: int  # type: ignore[assignment]
    momenta: np.ndarray
    velocities: np.ndarray
    waves: np.ndarray
    behind: np.ndarray
    ahead: np.ndarray
    v: np.ndarray
    blocks: np.ndarray
    at_edge: bool = False


class Sector:
    """A block of a wire, on the orthonormal columns of ``basis``.

    ``cell`` and ``hop`` are given in multiples of the energy ``unit``. ``block``
    numbers the part of a conservation law that the sector lies in.
    """

    def __init__(
        self,
        cell: sparse.csr_array,
        hop: sparse.csr_array,
        basis: sparse.csr_array,
        unit: float,
        block: int,
    ) -> None:
        self.cell, self.hop = cell.toarray(), hop.toarray()
        self.basis, self.unit, self.block = basis, unit, block
        self.u, self.v, strongest = hopping_factors(self.hop, _SINGULAR)
        self.speed = min(strongest, 1.0)

    def modes(self, energy: float) -> tuple[Modes, Modes]:
        """Return the modes of the lead that points forward, and of the other one."""
        energy, rank = energy / self.unit, self.u.shape[1]
        pole, solve = self._pole(energy)
        if not rank:
            empty, waves = np.zeros((0, 0)), np.zeros((len(self.cell), 0))
            nothing = self._lead(empty, np.zeros(0), np.zeros(0), waves, empty, 1)
            return nothing, nothing

        shifted = _Shifted(self.u, self.v, pole, solve)
        if rank >= _DOUBLED_FROM:
            with suppress(NearEdge, linalg.LinAlgError), np.errstate(all="ignore"):
                if halves := self._by_doubling(shifted, energy):
                    return halves
        triangle, basis = complex_schur(shifted.inverse(np.eye(2 * rank)))
        group, slow = self._classify(np.diag(triangle), pole, energy)
        return self._halves(*split(triangle, basis, group), shifted, energy, slow)

    def _by_doubling(
        self, shifted: _Shifted, energy: float
    ) -> tuple[Modes, Modes] | None:
        """Return the modes, unless digits were lost or a band edge is near."""
        cell = self.cell - energy * np.eye(len(self.cell))
        spaces = subspaces_by_doubling(cell, self.u, self.v, 2 * SLOW_MODE)
        if spaces is None:
            return None
        decaying, moving, growing = spaces
        images = shifted.inverse(moving)
        within = moving.conj().T @ images
        mixtures = np.random.default_rng(0).standard_normal((decaying.shape[1], 4))
        mixtures /= np.linalg.norm(mixtures, axis=0)
        errors = [_outside(moving, images)] + [
            _outside(space, shifted.inverse(space @ mixtures))
            for space in (decaying, growing)
        ]
        if not np.max(errors) < _INVARIANT:
            return None
        halves = self._halves(spaces, within, shifted, energy, False)
        return None if halves[0].at_edge else halves

    def _halves(
        self,
        spaces: list[np.ndarray],
        within: np.ndarray,
        shifted: _Shifted,
        energy: float,
        slow: bool,
    ) -> tuple[Modes, Modes]:
        """Make modes of the three subspaces, given the matrix within the second."""
        decaying, moving, growing = spaces
        factors, states = _eigenspaces(within, shifted.pole)
        states = moving @ states
        waves = shifted.waves(states) * (factors - shifted.pole)
        velocities = self._carry_current(factors, states, waves, energy)
        if 2 * np.count_nonzero(velocities > 0) != len(velocities):
            raise NearEdge(BAND_EDGE)
        if decaying.shape != growing.shape or _near_edge(factors, velocities):
            raise NearEdge(BAND_EDGE)
        _decouple(states, waves, velocities)
        momenta = np.angle(factors)
        slow |= bool((abs(velocities) < SLOW_MODE * self.speed).any())
        forward = self._lead(states, momenta, velocities, waves, decaying, 1)
        backward = self._lead(states, -momenta, -velocities, waves, growing, -1)
        return forward._replace(at_edge=slow), backward._replace(at_edge=slow)

    def bloch(self, factor: complex, energy: float) -> np.ndarray:
        """Return ``H(k) - energy`` for ``factor = exp(ik)``."""
        matrix = self.cell + self.hop / factor + self.hop.conj().T * factor
        matrix[np.diag_indices_from(matrix)] -= energy
        return matrix

    def _pole(self, energy: float) -> tuple[complex, Callable]:
        """Choose a factor of translation that is far from those of the modes."""
        trials = []
        for pole in _POLES:
            trials.append((*factorize(self.bloch(pole, energy)), pole))
            if trials[-1][0] > 1e-4:
                break
        distance, solve, pole = max(trials, key=lambda trial: trial[0])
        if distance < 1e3 * _SINGULAR:
            raise Singular(FLAT_BAND)
        return pole, solve

    def _classify(
        self, values: np.ndarray, pole: complex, energy: float
    ) -> tuple[np.ndarray, bool]:
        """Label eigenvalues as decaying (0), propagating (1) or growing (2).

        The second result tells whether any mode decays slowly.
        """
        top, bottom = 1 + pole * values, values
        growth = (abs(top) - abs(bottom)) / np.maximum(abs(top), abs(bottom))
        group = 1 + np.sign(growth).astype(int) * (abs(growth) > SAME_K)
        # Rounding may push the modes at a band edge off the unit circle.
        moving = top[group == 1] / bottom[group == 1]
        slow = np.flatnonzero((group == 0) & (growth > -SLOW_MODE))
        for i in slow:
            factor = np.exp(1j * np.angle(top[i] / bottom[i]))
            explained = (abs(moving - factor) < SAME_K).any() and growth[i] < -1e-6
            if not explained and factorize(self.bloch(factor, energy))[0] < _AT_EDGE:
                raise NearEdge(BAND_EDGE)
        return group, bool(len(slow))

    def _carry_current(
        self, factors: np.ndarray, states: np.ndarray, waves: np.ndarray, energy: float
    ) -> np.ndarray:
        """Give each mode a velocity, and normalize it in place to unit current."""
        velocities = np.empty(len(factors))
        for same in clusters(np.cumsum(factors != np.roll(factors, 1)), 0):
            if not len(same):
                continue
            wave, factor = np.linalg.qr(waves[:, same])
            if len(factor) < len(same) or not np.diag(factor).all():
                raise NearEdge(BAND_EDGE)
            state = np.linalg.solve(factor.T, states[:, same].T).T
            velocities[same], rotation = np.linalg.eigh(_current(state))
            if abs(velocities[same]).min() < _NO_VELOCITY * self.speed:
                raise NearEdge(BAND_EDGE)
            rotation = rotation / np.sqrt(abs(velocities[same]))
            waves[:, same], states[:, same] = wave @ rotation, state @ rotation

        # Two modes that merge at an edge have one wave function, not two.
        residual = self.cell @ waves - energy * waves + self.hop @ waves / factors
        residual += self.hop.conj().T @ waves * factors
        if (abs(residual) * np.sqrt(abs(velocities)) > 1e-7).any():
            raise NearEdge(BAND_EDGE)
        return velocities

    def _lead(
        self,
        states: np.ndarray,
        momenta: np.ndarray,
        velocities: np.ndarray,
        waves: np.ndarray,
        decaying: np.ndarray,
        sign: int,
    ) -> Modes:
        order = np.argsort(velocities > 0, kind="stable")
        behind, ahead = np.split(np.hstack([states[:, order], decaying]), 2)[::sign]
        root = np.sqrt(self.unit)
        return Modes(
            len(order) // 2,
            momenta[order],
            velocities[order] * self.unit,
            self.basis @ waves[:, order] / root,
            behind,
            ahead,
            self.basis @ as_dense(self.v if sign > 0 else self.u) * root,
            np.full(len(order) // 2, self.block),
        )


class _Shifted(NamedTuple):
    """The translation ``T`` of the states at a cut, shifted by a ``pole``."""

    u: Factor
    v: Factor
    pole: complex
    solve: Callable

    def waves(self, states: np.ndarray) -> np.ndarray:
        """Return the wave functions in a cell that go with `inverse`."""
        behind, ahead = np.split(states, 2)
        return self.solve(self.u @ behind / self.pole - self.v @ ahead)

    def inverse(self, states: np.ndarray) -> np.ndarray:
        """Apply ``1 / (T - pole)``, which exists even if ``T`` does not."""
        waves, behind = self.waves(states), np.split(states, 2)[0]
        behind = (self.v.conj().T @ waves - behind) / self.pole
        return np.vstack([behind, self.u.conj().T @ waves])


def _outside(basis: np.ndarray, vectors: np.ndarray) -> float:
    """Return how much of some vectors lies outside the span of orthonormal columns."""
    rest = vectors - basis @ (vectors.conj().T @ basis).conj().T
    return np.linalg.norm(rest, axis=0).max(initial=0) / np.linalg.norm(
        vectors, axis=0
    ).max(initial=1)


def _current(states: np.ndarray) -> np.ndarray:
    """Return the matrix of the current through the cut."""
    behind, ahead = np.split(states, 2)
    flow = 1j * behind.conj().T @ ahead
    return flow + flow.conj().T


def _near_edge(factors: np.ndarray, velocities: np.ndarray) -> bool:
    """Whether a band turns round between two modes, within rounding of the energy."""
    forward, backward = velocities > 0, velocities < 0
    apart = abs(factors[forward, None] - factors[backward])
    speeds = velocities[forward, None] - velocities[backward]
    return bool(((apart > 0) & (apart * speeds / 8 < _AT_EDGE)).any())


def _decouple(states: np.ndarray, waves: np.ndarray, velocities: np.ndarray) -> None:
    """Remove in place the interference current that rounding leaves at close ``k``."""
    for sign in (1, -1):
        same = sign * velocities > 0
        flows, basis = np.linalg.eigh(sign * _current(states[:, same]))
        if (abs(flows - 1) > 1e-3).any():
            raise NearEdge(BAND_EDGE)
        mixing = basis / np.sqrt(flows) @ basis.conj().T
        states[:, same], waves[:, same] = (
            states[:, same] @ mixing,
            waves[:, same] @ mixing,
        )


def _eigenspaces(matrix: np.ndarray, pole: complex) -> tuple[np.ndarray, np.ndarray]:
    """Return the factors of translation and the eigenvectors, equal ones together."""
    values, vectors = np.linalg.eig(matrix)
    factors = pole + 1 / values
    first, second = np.nonzero(abs(factors[:, None] - factors) < SAME_K)
    label = np.arange(len(factors))
    if len(first) > len(factors):
        label = components(first, second, len(factors))[1]
    for each in np.flatnonzero(np.bincount(label) > 1):
        same = label == each
        factors[same] = factors[same].mean()
        # The eigenvectors of a degenerate value may come out nearly parallel.
        if linalg.svdvals(vectors[:, same])[-1] < 1e-2:
            shifted = matrix - values[same].mean() * np.eye(len(matrix))
            vectors[:, same] = linalg.svd(shifted)[2][-same.sum() :].conj().T
    order = np.argsort(label, kind="stable")
    return (factors / abs(factors))[order], vectors[:, order]
