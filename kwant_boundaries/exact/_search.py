"""Find the exact states of a system from its motifs and their couplings."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from .._interference import ROUNDING, ZERO, fix_phase
from .._numerics import clusters
from .._types import Energy
from ..systems import Hamiltonian
from ._couplings import Couplings
from ._motifs import Motifs
from ._network import Profile, solve_network
from ._ratios import LocalRatios
from ._remainder import remainder

# The most motifs that a dense null space may tie together.
MAX_TANGLED = 4000
_MAX_NUMBERS = 300_000_000


class Found(NamedTuple):
    """An exact state that has passed the check of its residual."""

    energy: Energy
    r: tuple[complex, ...] | None
    vector: np.ndarray
    residual: float
    center: tuple[float, ...]


@dataclass
class Search:
    """The outcome of a search.

    States may be missing at the energies ``skipped``, where B sites tie too many
    motifs together, and ``undecided``, where `remainder` could not tell.
    """

    couplings: Couplings
    states: list[Found]
    skipped: list[Energy]
    undecided: list[Energy]


class _Candidate(NamedTuple):
    energy: Energy
    motifs: np.ndarray
    amplitudes: np.ndarray  # By motif and slot.
    ratios: LocalRatios | None


class _State(Protocol):
    @property
    def energy(self) -> Energy: ...


def by_energy(state: _State) -> tuple[float, float]:
    """Return the key that sorts states, with complex energies too."""
    return state.energy.real, state.energy.imag


def search(groupings: list[Motifs], h: Hamiltonian, k: np.ndarray) -> list[Search]:
    """Search with each grouping of the A sites, and put the most successful first."""
    with np.errstate(under="ignore"):
        searches = [_search(Couplings(motifs, h, k)) for motifs in groupings]
    return sorted(searches, key=lambda outcome: -len(outcome.states))


def product_states(motifs: Motifs, h: Hamiltonian, k: np.ndarray) -> list[Found]:
    """Return only the states of which ratios fix every ``r``, in linear time."""
    with np.errstate(under="ignore"):
        couplings, candidates = Couplings(motifs, h, k), []
        for energy, phi in (state for level in couplings.levels for state in level):
            more = _with_common_state(couplings, energy, phi, 0)[0]
            # So many states are motifs that nothing joins, and have no r.
            for each in more if len(more) * h.size < _MAX_NUMBERS else []:
                r = each.ratios.of(each.motifs) if each.ratios else None
                if r is not None and not np.isnan(r).any():
                    candidates.append(each)
        return [state for _, state in _verified(couplings, candidates)]


def _search(couplings: Couplings) -> Search:
    found, settled, skipped = [], [], []
    for level in couplings.levels:
        candidates = []
        for energy, phi in level:
            more, too_large = _with_common_state(couplings, energy, phi)
            candidates += more
            skipped += [energy] * too_large
        found.append(candidates)
        # Local eigenvectors add nothing to identical motifs with a plain level, and
        # would only scramble the chosen basis of a degenerate one.
        if candidates if len(level) > 1 else not couplings.odd.any():
            settled.append(level[0][0])

    if couplings.odd.any() or len(settled) < len(found):
        energies = np.array([level[0][0] for level in couplings.levels])
        by_level, left_out = _with_local_states(couplings, settled)
        same = 2 * ROUNDING * couplings.scale
        skipped += [e for e in left_out if np.abs(energies - e).min() > same]
        for candidates in by_level:
            distance = np.abs(energies - candidates[0].energy)
            if distance.min() > same:
                found.append(candidates)
            elif len(candidates) > len(found[distance.argmin()]):
                found[distance.argmin()] = candidates

    verified = list(_verified(couplings, [c for level in found for c in level]))
    everywhere, undecided = np.arange(len(couplings.blocks)), []
    for energy, rest in remainder(couplings, [c[:3] for c, _ in verified]):
        if rest is None:
            undecided.append(energy)
        else:
            more = [_Candidate(energy, everywhere, each, None) for each in rest]
            verified += _verified(couplings, more)
    states = sorted((state for _, state in verified), key=by_energy)
    return Search(couplings, states, skipped, undecided)


def _with_common_state(
    couplings: Couplings, energy: Energy, phi: np.ndarray, limit: int = MAX_TANGLED
) -> tuple[list[_Candidate], bool]:
    """Find the states that are a multiple of ``phi`` on every motif."""
    values = couplings.applied_to(energy, phi)
    alive = (couplings.motifs.orbitals >= 0) @ np.abs(phi) > 1e-6
    profiles, skipped = solve_network(
        couplings.row, couplings.motif, values, alive, limit
    )
    ratios = LocalRatios(couplings, values) if profiles else None
    return [
        _Candidate(energy, support, np.outer(c, phi), ratios if from_ratios else None)
        for support, c, from_ratios in profiles
    ], bool(skipped)


def _with_local_states(
    couplings: Couplings, settled: list[Energy]
) -> tuple[list[list[_Candidate]], list[Energy]]:
    """Find, level by level, the states made of each motif's own eigenvectors.

    This covers groups of motifs that differ from the rest, and hoppings that turn
    the motif state from cell to cell. All levels are solved as one network. The
    second result holds the energies of the parts that were too large.
    """
    local = couplings.local
    values, level, slots = local.values, local.level.ravel(), local.level.shape[1]
    alive = (local.alive & ~local.at(settled)).ravel()
    entry, index = np.nonzero(np.abs(values) > ZERO)
    unknown = couplings.motif[entry] * slots + index
    row = couplings.row[entry] * (len(level) + 1) + level[unknown]
    order = np.argsort(row, kind="stable")
    terms = row[order], unknown[order], values[entry, index][order]
    profiles, skipped = solve_network(*terms, alive, MAX_TANGLED // 4)

    profiles.sort(key=lambda profile: level[profile.support[0]])
    labels = np.array([level[profile.support[0]] for profile in profiles])
    levels = clusters(labels, 0) if profiles else []
    by_level = [[_from_local(couplings, profiles[i]) for i in each] for each in levels]
    return by_level, local.energies.ravel()[skipped].tolist()


def _from_local(couplings: Couplings, profile: Profile) -> _Candidate:
    vectors = couplings.local.vectors
    motif, index = np.divmod(profile.support, vectors.shape[1])
    motifs, which = np.unique(motif, return_inverse=True)
    amplitudes = np.zeros((len(motifs), vectors.shape[1]), complex)
    np.add.at(amplitudes, which, profile.amplitudes[:, None] * vectors[motif, :, index])
    peak = np.abs(profile.amplitudes).argmax()
    energy = couplings.local.energies.item(profile.support[peak])
    phi = fix_phase(amplitudes[which[peak]])
    across = amplitudes - np.outer(amplitudes @ phi.conj(), phi)
    ratios = None
    if profile.from_ratios and np.abs(across).max() <= ROUNDING:
        ratios = LocalRatios(couplings, couplings.applied_to(energy, phi))
    return _Candidate(energy, motifs, amplitudes, ratios)


def _verified(
    couplings: Couplings, candidates: list[_Candidate]
) -> Iterator[tuple[_Candidate, Found]]:
    """Write out the vectors, and keep those with a residual at rounding level."""
    motifs, h = couplings.motifs, couplings.hamiltonian
    if len(candidates) * h.size > _MAX_NUMBERS:
        raise ValueError(
            f"The system has {len(candidates):,} exact states, which would take "
            f"{len(candidates) * h.size * 16 / 1e9:.3g} GB. Its motifs are cut off "
            "from each other; use a smaller sample."
        )
    matrix = h.at(couplings.k)
    magnitudes = abs(matrix)
    phases = np.exp(1j * (motifs.turn @ couplings.k))
    for candidate in candidates:
        energy, support, amplitudes, ratios = candidate
        vector = np.zeros(h.size + 1, complex)  # The last entry takes missing slots.
        vector[motifs.orbitals[support]] = amplitudes
        vector = vector[:-1] / np.linalg.norm(vector[:-1])
        error = np.linalg.norm((matrix @ vector - energy * vector) / couplings.scale)
        local = np.linalg.norm(magnitudes @ np.abs(vector) / couplings.scale)
        if error > 1e-12 * max(1.0, float(local)):
            continue
        weights = (np.abs(np.r_[vector, 0][motifs.orbitals[support]]) ** 2).sum(axis=1)
        center = tuple((weights @ motifs.cells[support]).tolist())
        r = ratios.of(support) if ratios else None
        residual = float(error * couplings.scale)
        yield candidate, Found(energy, r, vector * phases, residual, center)
