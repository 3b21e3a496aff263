"""Compare exact states with the numerical eigenstates of a system."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._checks import as_k, suggests_keywords
from .._types import KwantSystem, Momentum, Params, Sites
from ..exact import ExactState, Finder
from ..systems import Layout, System, site_name
from ._matching import match
from ._solver import MAX_ORBITALS, as_limit

_INFIDELITY = 1e-9


@suggests_keywords
def overlay(
    syst: KwantSystem,
    *,
    k: Momentum | None = None,
    params: Params | None = None,
    A: Sites | None = None,
    states: Sequence[ExactState] | ExactState | None = None,
    max_orbitals: int | None = MAX_ORBITALS,
    check_hermiticity: bool = True,
) -> Overlay:
    """Compare the exact states with the numerical ones.

    Parameters
    ----------
    syst, k, params, A, check_hermiticity
        As in `exact_states`.
    states
        Exact states to compare with this system in place of its own, such as those
        of the clean sample. They must be on the same sites.
    max_orbitals
        Keep at most as many numbers as it takes to fully diagonalize a system of
        this size. None lifts the limit.

    Raises
    ------
    NotSolvableError
        If the system has no exact state, and ``states`` is not given.
    ValueError
        If a degenerate level is too large to be found as a whole.

    Notes
    -----
    The numerical states come from the Hamiltonian alone: by full diagonalization
    in a small system, and by a sparse search from random vectors in a large one.
    Levels count as one if they are within 10⁻¹⁰ of the hoppings that the state
    feels. The fidelity is the weight in that whole eigenspace, so neither phases
    nor flat bands affect it. With loss or gain, that is the space of right vectors.
    """
    limit = as_limit(max_orbitals)
    system = System(syst, params, check_hermiticity=check_hermiticity)
    momentum, h = as_k(k, system.periodic), system.hamiltonian()
    if states is None:
        states = Finder(system, A).states(h, momentum, required=True)
    else:
        states = [_on_sites(state, system.layout) for state in _as_states(states)]

    matches = match(h, momentum, states, limit, system.layout)
    energies, degeneracy, at_energy, projections = map(
        np.array, zip(*matches, strict=True)
    )
    fidelity = np.linalg.norm(projections, axis=1) ** 2
    return Overlay(
        states,
        fidelity,
        np.abs(energies - [state.energy for state in states]),
        degeneracy,
        at_energy & (np.abs(fidelity - 1) <= _INFIDELITY),
        energies if check_hermiticity else energies.astype(complex),
        projections,
        system.layout,
    )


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


def _as_states(states: ExactState | Iterable[ExactState]) -> list[ExactState]:
    states = list(states) if np.iterable(states) else [states]
    if not states or not all(isinstance(state, ExactState) for state in states):
        found = type(states[0]).__name__ if states else "an empty list"
        raise TypeError(
            f"states must be one or more results of kb.exact_states, not {found}."
        )
    return states


def _on_sites(state: ExactState, layout: Layout) -> ExactState:
    """Put a state in the order of the orbitals of another system on its sites."""
    own = state.layout
    if state.vector.shape != (own.offsets[-1],):
        raise ValueError(
            f"A state has a vector of shape {state.vector.shape}, but its sites have "
            f"{own.offsets[-1]} orbitals."
        )
    if not abs((norm := np.linalg.norm(state.vector)) - 1) < 1e-6:
        raise ValueError(f"A state has the norm {norm:.6g}. Normalize its vector.")
    index = {site: i for i, site in enumerate(own.sites)}
    for site in sorted(index.keys() ^ set(layout.sites))[:1]:
        which = "the states have" if site in index else "the system has"
        raise ValueError(
            f"The states are from a system with other sites: only {which} "
            f"{site_name(site)}. Compare samples of the same shape; a large on-site "
            "energy can stand in for a vacancy."
        )
    source = np.array([index[site] for site in layout.sites])
    norbs = np.diff(layout.offsets)
    if not np.array_equal(np.diff(own.offsets)[source], norbs):
        raise ValueError("The states are from a system with other numbers of orbitals.")
    if own.periods.shape != layout.periods.shape or not np.allclose(
        own.periods, layout.periods, atol=1e-9 * np.abs(own.periods).max(initial=0)
    ):
        raise ValueError("The states are from a system with other periods.")
    shift = np.repeat(own.offsets[source] - layout.offsets[:-1], norbs)
    vector = state.vector[np.arange(len(shift)) + shift]
    return replace(state, vector=vector, layout=layout)
