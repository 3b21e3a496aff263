"""The modes of a wire at one energy, for both of its halves at once.

A mode is a solution ``ψ(n) = λⁿ φ`` of

    hop ψ(n - 1) + (cell - E) ψ(n) + hop† ψ(n + 1) = 0.

It propagates if ``|λ| = 1``, and otherwise decays or grows. The hopping is often
singular, so it is written ``u v†`` with factors of full rank. At the cut between cells
``n - 1`` and ``n``, a solution is then fixed by its *state*: ``behind = v† ψ(n - 1)``
above ``ahead = u† ψ(n)``, as in `kwant.physics.StabilizedModes`.

The modes are the eigenvectors of the transfer matrix ``T``, which moves a state on by
one cell. ``T`` itself may not exist, but ``1 / (T - p)`` does for almost any pole
``p``, and takes only a solve with the Bloch matrix at ``λ = p``. This shift-and-invert
makes an ordinary eigenproblem of a generalized one, which is several times faster.

Turning the wire round swaps ``behind`` with ``ahead``, and decaying with growing
modes. So one decomposition serves a lead and the opposite one.
"""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from .._graphs import components
from ._band_edges import (
    BAND_EDGE,
    FLAT_BAND,
    BandExtrema,
    NearEdge,
    Singular,
    momentum_grid,
)
from ._doubling import subspaces_by_doubling
from ._matrices import (
    DECAYING,
    PROPAGATING,
    Factor,
    Solve,
    as_dense,
    complex_schur,
    factorize,
    hopping_factors,
    invariant_subspaces,
)

# Factors λ this close are equal, and this near the unit circle, on it. Where two of
# them meet, each is known to the square root of the rounding error only.
SAME_K = 1e-8
# Modes that move or decay more slowly than this have lost digits to a band edge.
SLOW_MODE = 1e-3

# The following are relative to the hopping. A singular value of the hopping, or the
# change of a band between two momenta, that is this small is zero.
_ROUNDING = 1e-13
# An energy this close to a band edge is on it. The velocity is then its square root.
_AT_EDGE, _NO_VELOCITY = 1e-14, 1e-7
# A Bloch matrix whose smallest singular value is above the first is good to invert.
# If it is below the second at every pole, the energy is that of a flat band.
_GOOD_POLE, _FLAT = 1e-4, 1e-10

# The poles to try, in turn. The real ones keep the work on a real wire real.
_POLES = (1.0, -1.0, np.exp(1.1j), np.exp(-2.3j), np.exp(0.4j))
# From this rank of the hopping on, doubling the cell is faster than one decomposition.
_DOUBLED_FROM = 80
# How far the subspaces from doubling may be from invariant.
_INVARIANT = 2e-12
# The number of momenta on which the bands are searched for their edges.
_EDGE_POINTS = 48


class Modes(NamedTuple):
    """The modes of one symmetry sector of a lead.

    Attributes
    ----------
    count
        The number of incoming modes, which is also that of the outgoing ones.
    momenta, velocities, waves
        Those of the incoming and then the outgoing modes. ``waves`` has the wave
        function on a cell as a column, normalized to unit current.
    behind, ahead
        The states of these modes as columns, and then a basis of the decaying ones.
    v
        The factor of the hopping that acts on the orbitals of the region.
    blocks
        The block of a conservation law that each incoming mode is in. The outgoing
        ones follow the same order.
    at_edge
        Whether a band edge is so near that digits were lost.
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
    """A part of a wire that no hopping couples to the rest.

    Parameters
    ----------
    cell, hop
        Its Hamiltonian, in multiples of the energy ``unit``.
    basis
        Its orthonormal states as columns, on the orbitals of the whole cell.
    block
        The block of a conservation law that it lies in.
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
        self.u, self.v, strongest = hopping_factors(self.hop, _ROUNDING)
        # Velocities are judged against this, since a whole sector may hop weakly.
        self.speed = min(strongest, 1.0)

    def bloch(self, factor: complex, energy: float) -> np.ndarray:
        """Return ``H(k) - energy`` for ``factor = exp(ik)``."""
        matrix = self.cell + self.hop / factor + self.hop.conj().T * factor
        matrix[np.diag_indices_from(matrix)] -= energy
        return matrix

    def band_edges(self, low: float, high: float) -> list[float]:
        """Return the local extrema of the bands, at least all in a range of energy."""

        def levels(k: float) -> np.ndarray:
            return np.linalg.eigvalsh(self.bloch(np.exp(1j * k), 0.0))

        extrema = BandExtrema(levels, momentum_grid(_EDGE_POINTS), resolution=1e-9)
        found = extrema.within(low / self.unit, high / self.unit, _ROUNDING)
        return [self.unit * energy for energy in found]

    def modes(self, energy: float) -> tuple[Modes, Modes]:
        """Return the modes of the lead that points forward, and of the other one."""
        energy, rank = energy / self.unit, self.u.shape[1]
        transfer = self._shifted_transfer(energy)
        if not rank:
            empty, waves = np.zeros((0, 0)), np.zeros((len(self.cell), 0))
            nothing = self._lead(empty, np.zeros(0), np.zeros(0), waves, empty, 1)
            return nothing, nothing

        if rank >= _DOUBLED_FROM:
            with suppress(NearEdge, linalg.LinAlgError), np.errstate(all="ignore"):
                if both := self._by_doubling(transfer, energy):
                    return both
        triangle, basis = complex_schur(transfer.inverse(np.eye(2 * rank)))
        kinds, is_slow = self._classify(np.diag(triangle), transfer.pole, energy)
        spaces, within = invariant_subspaces(triangle, basis, kinds)
        return self._both_leads(spaces, within, transfer, energy, is_slow)

    def _shifted_transfer(self, energy: float) -> _ShiftedTransfer:
        """Choose a pole that is far from the factors λ of all modes."""
        trials = []
        for pole in _POLES:
            distance, solve = factorize(self.bloch(pole, energy))
            trials.append((distance, solve, pole))
            if distance > _GOOD_POLE:
                break
        distance, solve, pole = max(trials, key=lambda trial: trial[0])
        if distance < _FLAT:
            raise Singular(FLAT_BAND)
        return _ShiftedTransfer(self.u, self.v, pole, solve)

    def _by_doubling(
        self, transfer: _ShiftedTransfer, energy: float
    ) -> tuple[Modes, Modes] | None:
        """Return the modes, unless digits were lost or a band edge is near."""
        cell = self.cell - energy * np.eye(len(self.cell))
        spaces = subspaces_by_doubling(cell, self.u, self.v, 2 * SLOW_MODE)
        if spaces is None:
            return None

        # Check that the transfer matrix keeps each subspace. For the two large ones,
        # a few random vectors tell as much as a whole basis.
        decaying, moving, growing = spaces
        images = transfer.inverse(moving)
        mixtures = np.random.default_rng(0).standard_normal((decaying.shape[1], 4))
        mixtures /= np.linalg.norm(mixtures, axis=0)
        errors = [_part_outside(moving, images)] + [
            _part_outside(space, transfer.inverse(space @ mixtures))
            for space in (decaying, growing)
        ]
        if not np.max(errors) < _INVARIANT:
            return None
        within = moving.conj().T @ images
        both = self._both_leads(spaces, within, transfer, energy, False)
        return None if both[0].at_edge else both

    def _classify(
        self, values: np.ndarray, pole: complex, energy: float
    ) -> tuple[np.ndarray, bool]:
        """Return the kind of mode for each eigenvalue ``1 / (λ - pole)``.

        The second result tells whether any mode decays slowly.
        """
        # λ = top / bottom is kept as a fraction, since it may be zero or infinite.
        top, bottom = 1 + pole * values, values
        growth = (abs(top) - abs(bottom)) / np.maximum(abs(top), abs(bottom))
        kinds = PROPAGATING + np.sign(growth).astype(int) * (abs(growth) > SAME_K)

        # Rounding may push the modes at a band edge off the unit circle. The Bloch
        # matrix at their momentum is then singular, with no propagating mode to
        # account for it.
        moving = top[kinds == PROPAGATING] / bottom[kinds == PROPAGATING]
        slow = np.flatnonzero((kinds == DECAYING) & (growth > -SLOW_MODE))
        for i in slow:
            factor = np.exp(1j * np.angle(top[i] / bottom[i]))
            explained = (abs(moving - factor) < SAME_K).any() and growth[i] < -1e-6
            if not explained and factorize(self.bloch(factor, energy))[0] < _AT_EDGE:
                raise NearEdge(BAND_EDGE)
        return kinds, bool(len(slow))

    def _both_leads(
        self,
        spaces: list[np.ndarray],
        within: np.ndarray,
        transfer: _ShiftedTransfer,
        energy: float,
        is_slow: bool,
    ) -> tuple[Modes, Modes]:
        """Make modes of the three subspaces. ``within`` is ``1 / (T - p)`` in the 2nd.

        Only the propagating modes are needed one by one.
        """
        decaying, moving, growing = spaces
        factors, states = _propagating_modes(within, transfer.pole)
        states = moving @ states
        waves = transfer.waves(states) * (factors - transfer.pole)
        velocities = self._normalize_currents(factors, states, waves, energy)

        # Away from an edge, as many modes go one way as the other.
        if 2 * np.count_nonzero(velocities > 0) != len(velocities):
            raise NearEdge(BAND_EDGE)
        if decaying.shape != growing.shape or _turns_between(factors, velocities):
            raise NearEdge(BAND_EDGE)
        _orthogonalize_currents(states, waves, velocities)

        momenta = np.angle(factors)
        is_slow |= bool((abs(velocities) < SLOW_MODE * self.speed).any())
        forward = self._lead(states, momenta, velocities, waves, decaying, 1)
        backward = self._lead(states, -momenta, -velocities, waves, growing, -1)
        return forward._replace(at_edge=is_slow), backward._replace(at_edge=is_slow)

    def _normalize_currents(
        self, factors: np.ndarray, states: np.ndarray, waves: np.ndarray, energy: float
    ) -> np.ndarray:
        """Return the velocities, and scale the modes in place to unit current.

        The velocity is the current of a normalized wave. Among modes of one momentum,
        the current is a matrix, whose eigenvectors are the true modes.
        """
        velocities = np.empty(len(factors))
        for same in _equal_momenta(factors):
            # The axes are the momentum, the orbital, and the mode of that momentum.
            wave, triangle = np.linalg.qr(waves[:, same].swapaxes(0, 1))
            if same.shape[1] > len(waves) or not triangle.diagonal(0, 1, 2).all():
                raise NearEdge(BAND_EDGE)
            state = np.linalg.solve(
                triangle.swapaxes(1, 2), states[:, same].transpose(1, 2, 0)
            ).swapaxes(1, 2)
            velocities[same], rotation = np.linalg.eigh(_current(state))
            if abs(velocities[same]).min() < _NO_VELOCITY * self.speed:
                raise NearEdge(BAND_EDGE)
            rotation = rotation / np.sqrt(abs(velocities[same]))[:, None]
            waves[:, same] = (wave @ rotation).swapaxes(0, 1)
            states[:, same] = (state @ rotation).swapaxes(0, 1)

        # Two modes that merge at an edge have one wave function, not two. The second
        # one that was found for them then fails the Schrödinger equation.
        residual = self.cell @ waves - energy * waves + self.hop @ waves / factors
        residual += self.hop.conj().T @ waves * factors
        if (abs(residual) * np.sqrt(abs(velocities)) > _NO_VELOCITY).any():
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
        """Return the modes of the half that points along ``sign``, in true units."""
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


class _ShiftedTransfer(NamedTuple):
    """``1 / (T - pole)``, given a solver for the Bloch matrix at the pole."""

    u: Factor
    v: Factor
    pole: complex
    solve: Solve

    def waves(self, states: np.ndarray) -> np.ndarray:
        """Return the wave functions in a cell that go with `inverse` of the states."""
        behind, ahead = np.split(states, 2)
        return self.solve(self.u @ behind / self.pole - self.v @ ahead)

    def inverse(self, states: np.ndarray) -> np.ndarray:
        """Apply ``1 / (T - pole)`` to states."""
        waves, behind = self.waves(states), np.split(states, 2)[0]
        behind = (self.v.conj().T @ waves - behind) / self.pole
        return np.vstack([behind, self.u.conj().T @ waves])


def _part_outside(basis: np.ndarray, vectors: np.ndarray) -> float:
    """Return how much of some vectors lies outside the span of orthonormal columns."""
    rest = vectors - basis @ (vectors.conj().T @ basis).conj().T
    size = np.linalg.norm(vectors, axis=0).max(initial=1)
    return np.linalg.norm(rest, axis=0).max(initial=0) / size


def _propagating_modes(
    matrix: np.ndarray, pole: complex
) -> tuple[np.ndarray, np.ndarray]:
    """Return the factors λ and the eigenvectors of ``1 / (T - pole)``.

    Factors that agree to `SAME_K` are made equal, and stand next to each other.
    """
    values, vectors = np.linalg.eig(matrix)
    factors = pole + 1 / values
    first, second = np.nonzero(abs(factors[:, None] - factors) < SAME_K)
    label = np.arange(len(factors))
    if len(first) > len(factors):
        label = components(first, second, len(factors))[1]
    for each in np.flatnonzero(np.bincount(label) > 1):
        same = label == each
        factors[same] = factors[same].mean()
        # The eigenvectors of a degenerate value may come out nearly parallel. The null
        # space is slower to find, but has an orthonormal basis.
        if linalg.svdvals(vectors[:, same])[-1] < 1e-2:
            shifted = matrix - values[same].mean() * np.eye(len(matrix))
            vectors[:, same] = linalg.svd(shifted)[2][-same.sum() :].conj().T
    order = np.argsort(label, kind="stable")
    return (factors / abs(factors))[order], vectors[:, order]


def _equal_momenta(factors: np.ndarray) -> list[np.ndarray]:
    """Return an array for each degeneracy, with a row of indices for each momentum."""
    _, starts, counts = np.unique(factors, return_index=True, return_counts=True)
    return [starts[counts == n, None] + np.arange(n) for n in np.unique(counts)]


def _current(states: np.ndarray) -> np.ndarray:
    """Return the matrix of the current through the cut, or a stack of them."""
    behind, ahead = np.split(states, 2, axis=-2)
    flow = 1j * behind.conj().swapaxes(-1, -2) @ ahead
    return flow + flow.conj().swapaxes(-1, -2)


def _turns_between(factors: np.ndarray, velocities: np.ndarray) -> bool:
    """Whether a band turns round between two modes, within rounding of the energy.

    A parabola through them has its vertex ``Δk Δv / 8`` away in energy.
    """
    forward, backward = velocities > 0, velocities < 0
    apart = abs(factors[forward, None] - factors[backward])
    speeds = velocities[forward, None] - velocities[backward]
    return bool(((apart > 0) & (apart * speeds / 8 < _AT_EDGE)).any())


def _orthogonalize_currents(
    states: np.ndarray, waves: np.ndarray, velocities: np.ndarray
) -> None:
    """Remove in place the interference current that rounding leaves at close ``k``.

    This is Löwdin's orthogonalization, with the current as the scalar product. It
    changes the modes as little as possible.
    """
    for sign in (1, -1):
        same = sign * velocities > 0
        flows, basis = np.linalg.eigh(sign * _current(states[:, same]))
        if (abs(flows - 1) > 1e-3).any():  # This is more than rounding.
            raise NearEdge(BAND_EDGE)
        mixing = basis / np.sqrt(flows) @ basis.conj().T
        states[:, same] = states[:, same] @ mixing
        waves[:, same] = waves[:, same] @ mixing
