"""Compare exact states with the numerical eigenstates of a system.

An exact state often shares its energy with others, as in a flat band, and the solver's
basis for such a level is arbitrary. So a state ψ is compared with the whole eigenspace
at its energy: the fidelity is ``|P ψ|²``, with the projector ``P`` on that space.

The eigenspace comes from the Hamiltonian alone, never from ψ: by full diagonalization
in a small system, and by shift-invert Lanczos from random vectors in a large one. If
the system has no level at the energy, the level that holds most of ψ takes its place.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from .._checks import as_k, listing, suggests_keywords
from .._numerics import (
    WALL,
    Eigensystem,
    Neighbourhood,
    TooManyLevels,
    clusters,
    graded_eigh,
    median_strongest_hopping,
    peak_energy,
    real_if_possible,
    row_sums,
    with_diagonal_walls,
)
from .._tolerances import CANCELLED, EPSILON, SAME_LEVEL
from .._types import Energy, KwantSystem, Momentum, Params, Sites
from .._warnings import AccuracyWarning, warn
from ..exact import ExactState, Finder
from ..results import (
    MAX_ROWS,
    Columns,
    Labelled,
    Labels,
    Result,
    format_energies,
    recorded,
    table,
)
from ..systems import Hamiltonian, Layout, System, site_name
from ._lossy import complex_levels, doubts, warn_of_doubts
from ._spectrum import MAX_ORBITALS, as_limit, matrix_at, max_vectors

# A state is confirmed if its fidelity is this close to 1.
_INFIDELITY = 1e-9
# Up to these sizes, full diagonalization is the first choice, and the last resort.
_DENSE, _DENSE_AT_NEED = 400, 4000
# The most eigenvectors to look through for a state that has failed already.
_MAX_VECTORS_IF_FAILED = 50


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
    """Check the exact states of a system against its numerical eigenstates.

    Parameters
    ----------
    syst, k, params, A, check_hermiticity
        As in `exact_states`.
    states : ExactState or sequence of them, optional
        Exact states to compare with this system in place of its own, such as those
        of the clean sample. They must be on the same sites.
    max_orbitals : int or None
        Keep at most as many numbers as it takes to fully diagonalize a system of
        this size. None lifts the limit.

    Returns
    -------
    overlay : Overlay
        The fidelity and the energy error of each state.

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

    Above 400 orbitals the search is sparse. In a large system, a state that fails may
    be spread over too many levels to find the best one. A warning then says so.

    Examples
    --------
    >>> model = kb.models.breathing_kagome()
    >>> check = kb.overlay(model.build((4, 4)), params=model.params)
    >>> check.ok.tolist(), check.fidelity.round(9).tolist()
    ([True], [1.0])
    """
    limit = as_limit(max_orbitals)
    system = System(syst, params, check_hermiticity=check_hermiticity)
    momentum, h = as_k(k, system.periodic), system.hamiltonian()
    if states is None:
        states = Finder(system, A).states(h, momentum, required=True)
    else:
        states = [_on_sites(state, system.layout) for state in _as_states(states)]

    matches = _match_all(h, momentum, states, limit, system.layout)
    energies, degeneracy, at_energy, projections = map(
        np.array, zip(*matches, strict=True)
    )
    fidelity = np.linalg.norm(projections, axis=1) ** 2
    return Overlay(
        states=states,
        fidelity=fidelity,
        energy_error=np.abs(energies - [state.energy for state in states]),
        degeneracy=degeneracy,
        ok=at_energy & (np.abs(fidelity - 1) <= _INFIDELITY),
        energies=energies if check_hermiticity else energies.astype(complex),
        projections=projections,
        layout=system.layout,
        k=momentum if system.periodic else None,
        params=recorded(system.params),
    )


@dataclass(frozen=True, eq=False, repr=False)
class Overlay(Result, Labelled):
    """Exact states against numerical ones. Every array has one row per state.

    `overlay` returns it. Printing it shows a table of the states.

    Attributes
    ----------
    states : list of ExactState
        The exact states.
    fidelity : numpy.ndarray
        The weight of each in the numerical eigenspace at its energy. If the system
        has no level there, it is the weight in the level that matches best.
    energy_error : numpy.ndarray
        The distance in energy from that level.
    degeneracy : numpy.ndarray
        The dimension of that level.
    ok : numpy.ndarray
        Whether there is a level at the state's energy, and the fidelity is within
        10⁻⁹ of 1.
    energies : numpy.ndarray
        The numerical energy of that level.
    projections : numpy.ndarray
        Each state projected onto that level: its numerical counterpart, with the
        same phase. The squared norm of a row is the fidelity.
    layout : Layout
        The sites that the vectors refer to.
    k : numpy.ndarray or None
        The momentum, if the system has one.
    params : dict
        The parameters that the levels were computed with.

    Examples
    --------
    >>> model = kb.models.ssh()
    >>> print(kb.overlay(model.build(5), params=model.params))
    <Overlay: 1 of 1 state(s) ok, lowest fidelity 1.0000000000, ...>
       energy  boundary  fidelity      degeneracy  ok
    0  0       first     1.0000000000  1           True
    """

    states: list[ExactState]
    fidelity: np.ndarray
    energy_error: np.ndarray
    degeneracy: np.ndarray
    ok: np.ndarray
    energies: np.ndarray
    projections: np.ndarray
    layout: Layout
    k: np.ndarray | None = None

    def _labels(self) -> Labels:
        names = "energies", "fidelity", "energy_error", "degeneracy", "ok"
        data: dict[str, tuple[tuple[str, ...], np.ndarray]] = {
            name: (("state",), getattr(self, name)) for name in names
        }
        return Labels(data | {"projections": (("state", "orbital"), self.projections)})

    def __repr__(self) -> str:
        return (
            f"<Overlay: {self.ok.sum()} of {len(self.states)} state(s) ok, lowest "
            f"fidelity {self.fidelity.min():.10f}, largest energy error "
            f"{self.energy_error.max():.1e}>"
        )

    def __str__(self) -> str:
        # Of many states, those that fail come first.
        shown = np.sort(np.argsort(self.ok, kind="stable")[:MAX_ROWS])
        states = [self.states[i] for i in shown]
        columns: Columns = {
            "energy": format_energies(np.array([state.energy for state in states])),
            "boundary": [listing(state.boundary or ()) for state in states],
            "fidelity": [f"{fidelity:.10f}" for fidelity in self.fidelity[shown]],
            "degeneracy": self.degeneracy[shown],
            "ok": self.ok[shown],
        }
        lines = [repr(self), table(columns, shown)]
        if len(self.states) > MAX_ROWS:
            lines.append(f"and {len(self.states) - MAX_ROWS} more")
        return "\n".join(lines)


# The states that the user gives.


def _as_states(states: ExactState | Iterable[ExactState]) -> list[ExactState]:
    states = list(states) if np.iterable(states) else [states]
    if not states or not all(isinstance(state, ExactState) for state in states):
        found = type(states[0]).__name__ if states else "an empty list"
        raise TypeError(
            f"states must be one or more results of kb.exact_states, not {found}."
        )
    return states


def _on_sites(state: ExactState, layout: Layout) -> ExactState:
    """Reorder a state for another system, which must have the same sites."""
    own = state.layout
    if state.vector.shape != (own.offsets[-1],):
        raise ValueError(
            f"A state has a vector of shape {state.vector.shape}, but its sites have "
            f"{own.offsets[-1]} orbitals."
        )
    if not abs((norm := np.linalg.norm(state.vector)) - 1) < 1e-6:
        raise ValueError(f"A state has the norm {norm:.6g}. Normalize its vector.")
    index = {site: i for i, site in enumerate(own.sites)}
    if unshared := index.keys() ^ set(layout.sites):
        site = min(unshared)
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
    # The orbitals of a site move together.
    shift = np.repeat(own.offsets[source] - layout.offsets[:-1], norbs)
    vector = state.vector[np.arange(len(shift)) + shift]
    return replace(state, vector=vector, layout=layout)


# The level that belongs to each state.


class _Match(NamedTuple):
    """A level, whether it is at the state's energy, and the state's part in it."""

    energy: Energy
    degeneracy: int
    at_energy: bool
    projection: np.ndarray


def _match_all(
    h: Hamiltonian,
    k: np.ndarray,
    states: Sequence[ExactState],
    limit: float,
    layout: Layout,
) -> list[_Match]:
    """Return the level at each state's energy, or else the one with most weight."""
    matrix, magnitudes, rotation = matrix_at(h, k), h.matrix(np.abs(h.data)), None
    if h.is_hermitian:
        matrix, rotation = with_diagonal_walls(matrix, layout.offsets)
        matcher = _Matcher(matrix, limit)
    else:
        matcher = _LossyMatcher(matrix, limit, layout)
    if rotation is not None:
        states = [replace(s, vector=rotation.conj().T @ s.vector) for s in states]
        magnitudes = abs(matrix)
    unit = median_strongest_hopping(magnitudes)
    # The tolerance in energy follows the elements that a state feels. A hard wall that
    # it runs into does not earn it a wider one.
    magnitudes.data[magnitudes.data >= WALL * unit] = 0
    # A state that feels no hopping is still resolved only as well as the others.
    floor = min(SAME_LEVEL * unit, 1e3 * EPSILON * row_sums(matrix).max())
    matches = []
    for state in states:
        felt = float(np.linalg.norm(magnitudes @ np.abs(state.vector)))
        tolerance = max(SAME_LEVEL * max(felt, abs(state.energy)), floor)
        matches.append(matcher.match(state, tolerance))
    if rotation is not None:
        return [
            each._replace(projection=rotation @ each.projection) for each in matches
        ]
    return matches


class _Matcher:
    """Finds the levels of one Hermitian matrix, as the states need them.

    ``limit`` is the user's ``max_orbitals``.
    """

    def __init__(self, matrix: sparse.csr_array, limit: float) -> None:
        self.matrix, self.limit = real_if_possible(matrix), limit
        self.size, self.unit = matrix.shape[0], median_strongest_hopping(matrix)
        self.max_vectors = max_vectors(self.size, limit)
        self._latest: tuple[float, Neighbourhood] | None = None

    def match(self, state: ExactState, tolerance: float) -> _Match:
        """Return the level of a state. Energies within ``tolerance`` are one level."""
        if self.size <= min(_DENSE, self.limit):
            return _best_level(*self._all_levels, state, tolerance)
        try:
            energies, vectors = self._around(state.energy.real).within(tolerance)
            if len(energies) and abs(state.energy.imag) <= tolerance:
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

    def _elsewhere(self, state: ExactState, tolerance: float) -> _Match:
        """Find the level with most of a state that is no eigenstate.

        The search starts where the state's weight peaks. It is over once the best level
        so far holds more weight than all that is not yet accounted for.
        """
        peak = peak_energy(self.matrix, state.vector)
        most = min(self.max_vectors, _MAX_VECTORS_IF_FAILED)
        search = Neighbourhood(self.matrix, peak, most)
        can_do_all = self.size <= min(_DENSE_AT_NEED, self.limit)
        energies, vectors = search.nearest(1)
        with suppress(TooManyLevels):
            for count in (1,) if can_do_all else (1, 8, 32):
                energies, vectors = search.whole_levels(
                    min(count, self.size), degenerate=tolerance / self.unit
                )
                best = _best_level(energies, vectors, state, tolerance)
                unseen = 1 - np.linalg.norm(state.vector.conj() @ vectors) ** 2
                if np.linalg.norm(best.projection) ** 2 >= unseen:
                    return best
        if can_do_all:
            return _best_level(*self._all_levels, state, tolerance)
        _warn_of_lower_bound(state, len(energies))
        return _best_level(energies, vectors, state, tolerance)

    def _around(self, energy: float) -> Neighbourhood:
        """Return the search around an energy. Degenerate states share one."""
        if (
            self._latest is None
            or abs(self._latest[0] - energy) > CANCELLED * self.unit
        ):
            self._latest = energy, Neighbourhood(self.matrix, energy, self.max_vectors)
        return self._latest[1]

    @cached_property
    def _all_levels(self) -> tuple[np.ndarray, np.ndarray]:
        return graded_eigh(self.matrix, self.unit)


class _LossyMatcher(_Matcher):
    """The same for complex levels, whose eigenspaces are those of the right vectors."""

    def __init__(self, matrix: sparse.csr_array, limit: float, layout: Layout) -> None:
        super().__init__(matrix, limit)
        self.layout = layout

    def match(self, state: ExactState, tolerance: float) -> _Match:
        if self.size <= min(_DENSE, self.limit):
            return self._best_among(self._all_complex_levels, state, tolerance)
        found = self._near(state.energy, 1)
        if (best := self._best_among(found, state, tolerance)).at_energy:
            return best
        # The general eigensolver is much slower than the Hermitian one.
        if self.size <= min(_DENSE_AT_NEED / 4, self.limit):
            return self._best_among(self._all_complex_levels, state, tolerance)
        mean_energy = np.vdot(state.vector, self.matrix @ state.vector)
        found = self._near(mean_energy, 16)
        best = self._best_among(found, state, tolerance)
        if np.linalg.norm(best.projection) ** 2 < 0.5:
            _warn_of_lower_bound(state, len(found.energies))
        return best

    def _best_among(
        self, found: Eigensystem, state: ExactState, tolerance: float
    ) -> _Match:
        # Rounding splits an exceptional point, by about the error of its levels.
        blur = np.minimum(10 * found.errors, 1e-6 * found.unit)
        here = np.flatnonzero(np.abs(found.energies - state.energy) <= tolerance + blur)
        candidates = []
        for level in [here] if len(here) else found.levels:
            part = found.take(level)
            space = linalg.orth(part.vectors()[0], rcond=1e-12)
            overlaps = space.conj().T @ state.vector
            candidates.append((np.linalg.norm(overlaps), space @ overlaps, part))
        _, projection, part = max(candidates, key=lambda each: each[0])
        warn_of_doubts(doubts(part.energies, part.errors, part.unit))
        energy, degeneracy = part.energies.mean(), len(part.energies)
        return _Match(energy, degeneracy, len(here) > 0, projection)

    def _near(self, energy: complex, count: int) -> Eigensystem:
        window = energy, count
        return complex_levels(self.matrix, self.layout, window, True, self.max_vectors)

    @cached_property
    def _all_complex_levels(self) -> Eigensystem:
        return complex_levels(self.matrix, self.layout, None, True, self.size)


def _best_level(
    energies: np.ndarray, vectors: np.ndarray, state: ExactState, tolerance: float
) -> _Match:
    """Choose the level at the state's energy, or else the one with most weight."""
    level = np.flatnonzero(np.abs(energies - state.energy) <= tolerance)
    if not (at_energy := bool(len(level))):
        weights = np.abs(state.vector.conj() @ vectors) ** 2
        level = max(clusters(energies, tolerance), key=lambda i: weights[i].sum())
    return _project(energies[level], vectors[:, level], state, at_energy)


def _project(
    energies: np.ndarray, space: np.ndarray, state: ExactState, at_energy: bool
) -> _Match:
    """Project a state on one level, whose eigenvectors are the columns of ``space``."""
    overlaps = (state.vector.conj() @ space).conj()
    energy = energies[np.abs(overlaps).argmax()]
    return _Match(float(energy), len(energies), at_energy, space @ overlaps)


def _warn_of_lower_bound(state: ExactState, count: int) -> None:
    warn(
        f"The system has no level at the energy {state.energy:.6g}, and the state is "
        "spread over too many other levels to be sure of the best one. Its fidelity is "
        f"a lower bound, from the {count} state(s) where its weight peaks.",
        AccuracyWarning,
    )
