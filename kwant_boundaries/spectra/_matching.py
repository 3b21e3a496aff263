"""Find the numerical level that belongs to an exact state."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._numerics import (
    EPSILON,
    WALL,
    Neighbourhood,
    TooManyLevels,
    clusters,
    graded_eigh,
    peak_energy,
    real_if_possible,
    row_sums,
    typical,
)
from ..exact import ExactState
from ..systems import Hamiltonian
from ._solver import max_vectors

# Up to these sizes, full diagonalization is the first choice, and the last resort.
_DENSE, _DENSE_AT_NEED = 400, 4000
_SAME_LEVEL = 1e-10
# The most eigenvectors to look through for a state that has failed already.
_PATIENCE = 50


class Match(NamedTuple):
    """A level, whether it is at the state's energy, and the state's part in it."""

    energy: float
    degeneracy: int
    at_energy: bool
    projection: np.ndarray


def match(
    h: Hamiltonian, k: np.ndarray, states: Sequence[ExactState], limit: float
) -> list[Match]:
    """Return the level at each state's energy, or else the one with most weight."""
    matcher, unit = _Matcher(h.at(k), limit), typical(h.matrix(np.abs(h.data)))
    # A state that runs into a hard wall is not allowed a wider level for that.
    magnitudes = h.matrix(np.abs(h.data) * (np.abs(h.data) < WALL * unit))
    # A state that feels no hopping is still resolved only as well as the others.
    floor = min(_SAME_LEVEL * unit, 1e3 * EPSILON * matcher.norm)
    matches = []
    for state in states:
        local = float(np.linalg.norm(magnitudes @ np.abs(state.vector)))
        local = max(local, abs(state.energy))
        matches.append(matcher.match(state, max(_SAME_LEVEL * local, floor)))
    return matches


class _Matcher:
    """The numerical levels of one matrix, computed as they are needed."""

    def __init__(self, matrix: sparse.csr_array, limit: float) -> None:
        self.matrix, self.limit = real_if_possible(matrix), limit
        self.size, self.unit = matrix.shape[0], typical(matrix)
        self.norm = float(row_sums(matrix).max())
        self.max_vectors = max_vectors(self.size, limit)
        self.last: tuple[float, Neighbourhood] | None = None

    def match(self, state: ExactState, tolerance: float) -> Match:
        if self.size <= min(_DENSE, self.limit):
            return _best(*self._all_levels, state, tolerance)
        try:
            energies, vectors = self._around(state.energy).within(tolerance)
            if len(energies):
                return _project(energies, vectors, state, at_energy=True)
            return self._elsewhere(state, tolerance)
        except TooManyLevels:
            raise ValueError(
                "The overlay could not find the whole degenerate level near the "
                f"energy {state.energy:.6g}: it has more than {self.max_vectors:,.0f} "
                f"states of {self.size:,} orbitals each. Use a smaller sample, or "
                "raise max_orbitals. The residual of an exact state checks it at any "
                "size."
            ) from None

    def _elsewhere(self, state: ExactState, tolerance: float) -> Match:
        """Search until no level that is left can hold more weight than the best."""
        peak = peak_energy(self.matrix, state.vector)
        search = Neighbourhood(self.matrix, peak, min(self.max_vectors, _PATIENCE))
        can_do_all = self.size <= min(_DENSE_AT_NEED, self.limit)
        energies, vectors = search.nearest(1)
        with suppress(TooManyLevels):
            for count in (1,) if can_do_all else (1, 8, 32):
                radius = np.abs(search.nearest(min(count, self.size))[0] - peak).max()
                energies, vectors = search.within(radius + tolerance)
                best = _best(energies, vectors, state, tolerance)
                unseen = 1 - np.linalg.norm(state.vector.conj() @ vectors) ** 2
                if np.linalg.norm(best.projection) ** 2 >= unseen:
                    return best
        if can_do_all:
            return _best(*self._all_levels, state, tolerance)
        warnings.warn(
            f"The system has no level at the energy {state.energy:.6g}, and the state "
            "is spread over too many others to be sure of the best. Its fidelity is "
            f"a lower bound, from {len(energies)} state(s) where its weight peaks.",
            RuntimeWarning,
            stacklevel=6,
        )
        return _best(energies, vectors, state, tolerance)

    def _around(self, energy: float) -> Neighbourhood:
        if self.last is None or abs(self.last[0] - energy) > 1e-14 * self.unit:
            self.last = energy, Neighbourhood(self.matrix, energy, self.max_vectors)
        return self.last[1]

    @cached_property
    def _all_levels(self) -> tuple[np.ndarray, np.ndarray]:
        return graded_eigh(self.matrix, self.unit)


def _best(
    energies: np.ndarray, vectors: np.ndarray, state: ExactState, tolerance: float
) -> Match:
    level = np.flatnonzero(np.abs(energies - state.energy) <= tolerance)
    if not (at_energy := bool(len(level))):
        weights = np.abs(state.vector.conj() @ vectors) ** 2
        level = max(clusters(energies, tolerance), key=lambda i: weights[i].sum())
    return _project(energies[level], vectors[:, level], state, at_energy)


def _project(
    energies: np.ndarray, space: np.ndarray, state: ExactState, at_energy: bool
) -> Match:
    overlaps = (state.vector.conj() @ space).conj()
    energy = energies[np.abs(overlaps).argmax()]
    return Match(float(energy), len(energies), at_energy, space @ overlaps)
