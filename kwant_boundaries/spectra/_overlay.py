"""Compare exact states with the numerical eigenstates of a system."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import as_k, suggests_keywords
from ..exact._states import ExactState, Finder
from ..systems import Layout
from ..systems._system import System


@suggests_keywords
def overlay(
    syst: Any,
    *,
    k: Any = None,
    params: Mapping[str, Any] | None = None,
    A: Any = None,
    states: Sequence[ExactState] | ExactState | None = None,
) -> Overlay:
    """Compare the exact states with the numerical ones."""
    system = System(syst, params)
    momentum, h = as_k(k, system.periodic), system.hamiltonian()
    if states is None:
        states = Finder(system, A).states(h, momentum, required=True)
    states = [states] if isinstance(states, ExactState) else list(states)
    energies, vectors = np.linalg.eigh(h.at(momentum).toarray())
    rows = []
    for state in states:
        weights = np.abs(state.vector.conj() @ vectors) ** 2
        energy = energies[weights.argmax()]
        space = vectors[:, np.abs(energies - energy) < 1e-10 * h.scale]
        projection = space @ (space.conj().T @ state.vector)
        fidelity, error = np.linalg.norm(projection) ** 2, abs(energy - state.energy)
        ok = fidelity > 1 - 1e-9 and error < 1e-10 * h.scale
        rows.append((fidelity, error, space.shape[1], ok, energy, projection))
    return Overlay(states, *map(np.array, zip(*rows, strict=True)), system.layout)


@dataclass(frozen=True, eq=False)
class Overlay:
    """Exact states against numerical ones. Every array has one row per state.

    Attributes
    ----------
    states
        The exact states.
    fidelity
        The weight of each in the numerical eigenspace at its energy. If the system
        has no level there, it is the weight in the level that matches best.
    energy_error
        The distance in energy from that level.
    degeneracy
        The dimension of that level.
    ok
        Whether there is a level at the state's energy, and the fidelity is within
        10⁻⁹ of 1.
    energies
        The numerical energy of that level.
    projections
        Each state projected onto that level: its numerical counterpart, with the
        same phase. The squared norm of a row is the fidelity.
    layout
        The sites that the vectors refer to.
    """

    states: list[ExactState]
    fidelity: np.ndarray
    energy_error: np.ndarray
    degeneracy: np.ndarray
    ok: np.ndarray
    energies: np.ndarray
    projections: np.ndarray
    layout: Layout

    def __repr__(self) -> str:
        return (
            f"<Overlay: {self.ok.sum()} of {len(self.states)} state(s) ok, lowest "
            f"fidelity {self.fidelity.min():.10f}, largest energy error "
            f"{self.energy_error.max():.1e}>"
        )
