"""Find the boundary states of a model that have the form of a product.

On A sites this is the destructive interference of Kunst, van Miert and Bergholtz
(arXiv:1809.05293). Put an eigenvector ``φ`` of the motif's Hamiltonian ``h_A`` on each
motif, with the amplitude ``r^m``. The two motifs beside a B site feed it with
``(h_+† + r h_-†) φ``. If that vanishes on all B sites, they stay empty, and the state
has the energy of ``φ`` whatever acts among them.

This module reads those conditions from a `Bulk`, and `_interference` solves them. It
also solves their counterpart for a model without A sites.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from .._checks import NotSolvableError, listing
from .._interference import (
    UNDETERMINED,
    Link,
    NoProductForm,
    along_axes,
    half_infinite_states,
    lossy_motif_states,
    motif_scale,
    motif_states,
    open_blocks,
    ratio,
)
from .._tolerances import CANCELLED, SAME_LEVEL
from ..results import recorded
from ..systems import Hamiltonian
from ._bulk import Bulk
from ._cell import Step
from ._sample import resolved_outline
from ._solution import Solution, boundary_of, decay_length, solution_of

_OTHER_STATES = (
    "solve() gives product forms only. model.boundary_states() finds the boundary "
    "states of any form."
)


def solve(
    bulk: Bulk, k: np.ndarray, outline: str, *, isolated_only: bool = False
) -> list[Solution]:
    """Return the states of product form at ``k``, for samples with this outline.

    ``isolated_only`` leaves out those that belong to a continuum.
    """
    if not bulk.size_A:
        solutions = _on_any_orbitals(bulk, k, isolated_only)
    else:
        if outline == "hexagon":
            outline = str(resolved_outline(outline, bulk.periods, bulk.codim))
        solutions = _on_A_sites(bulk, k, outline)
        if not bulk.hamiltonian.is_hermitian:
            solutions = _with_left_states(solutions, bulk, k, outline)
    params, spacings = recorded(bulk.params), bulk.spacings

    def completed(state: Solution) -> Solution:
        depths = tuple((spacings * state.localization_length).tolist())
        left = None if state.left is state else completed(state.left)
        return replace(state, penetration_depth=depths, params=params, _left=left)

    return [completed(state) for state in solutions]


def _on_any_orbitals(bulk: Bulk, k: np.ndarray, isolated_only: bool) -> list[Solution]:
    """Return the product states of the half-infinite lattice."""
    h = bulk.hamiltonian
    try:
        states = half_infinite_states(
            h.series, k, h.is_hermitian, isolated_only=isolated_only
        )
    except NoProductForm as error:
        at = f" at k = {listing(np.round(k, 6).tolist())}" if len(k) else ""
        raise NotSolvableError(
            f"The model has no state of product form{at}: {error}. {_OTHER_STATES}"
        ) from None
    return [solution_of(state) for state in states]


def _on_A_sites(bulk: Bulk, k: np.ndarray, outline: str) -> list[Solution]:
    """Return the states that vanish on all B sites."""
    # Such a state meets only the columns of H that belong to A.
    from_A = bulk.hamiltonian.part(bulk.hamiltonian.cols < bulk.size_A)
    sizes, one_motif = np.abs(from_A.data), np.zeros_like(from_A.cols)
    scale = motif_scale(from_A.rows, from_A.cols, sizes, one_motif)
    blocks = open_blocks(from_A.series, k)
    links, leaks = _conditions(bulk, from_A, blocks, scale)

    h_A = blocks[(0,) * bulk.codim][: bulk.size_A, : bulk.size_A]
    levels: Sequence[Sequence[tuple[complex, np.ndarray]]]
    if from_A.is_hermitian or np.abs(h_A - h_A.conj().T).max() <= CANCELLED * scale:
        # In a degenerate level, the null space of this Gram matrix does not leak.
        gram = sum(leak.conj().T @ leak for leak in leaks.values()) if leaks else None
        derivatives = _derivatives_of_h_A(bulk, from_A, k)
        levels = motif_states(h_A, list(links.values()), scale, derivatives, gram)
    else:
        levels = lossy_motif_states(h_A, list(links.values()), scale)

    solutions, reasons = [], []
    for energy, phi in (state for level in levels for state in level):
        ratios = {step: ratio(a @ phi, b @ phi) for step, (a, b) in links.items()}
        solved = {step: z for step, z in ratios.items() if z is not None}
        r = along_axes(solved, bulk.codim)
        faults = [
            why for why, leak in leaks.items() if np.abs(leak @ phi).max() > CANCELLED
        ]
        faults += [
            f"the B orbitals between motifs {step} apart ask for different r"
            for step in ratios.keys() - solved.keys()
        ]
        if r is None or not _fits_oblique_links(r, solved):
            faults.append("no r per open direction gives the ratios on all B sites")
        elif not faults:
            solutions.append(_solution(energy, phi, r, outline))
        reasons += faults
    if not solutions:
        raise NotSolvableError(
            f"The model has no exact state: {'; '.join(dict.fromkeys(reasons))}. "
            "kb.suggest(model.template) lists the choices of A that work. "
            + _OTHER_STATES
        )
    return solutions


def _conditions(
    bulk: Bulk, from_A: Hamiltonian, blocks: dict[Step, np.ndarray], scale: float
) -> tuple[dict[Step, Link], dict[str, np.ndarray]]:
    """Sort the rows of ``H ψ = ε ψ`` outside the motif into links and leaks.

    A B orbital between two motifs is a row of the link with their step. Any other
    way out of a motif is a leak: a matrix that must give zero on ``φ``. Leaks are
    returned under the words for what is wrong if one does not.
    """
    n = bulk.size_A
    leaks = {
        f"a direct hopping joins A motifs {step} apart": block[:n, :n] / scale
        for step, block in blocks.items()
        if any(step) and block[:n, :n].any()
    }
    # Each row is measured against its own hoppings, so that a weak link counts fully.
    magnitude = np.bincount(from_A.rows, np.abs(from_A.data), from_A.size)
    rows: dict[Step, list[list[np.ndarray]]] = {}
    for orbital in np.flatnonzero(magnitude[n:]) + n:
        name, mine = bulk.sites[orbital].family.name, from_A.rows == orbital
        steps = sorted(set(map(tuple, from_A.shifts[mine, : bulk.codim].tolist())))
        # A hopping that is zero still marks a link, with r = 0 or infinity. But it
        # does not count as a third neighbour.
        if len(steps) > 2:
            nonzero = from_A.shifts[mine & (from_A.data != 0), : bulk.codim]
            steps = sorted(set(map(tuple, nonzero.tolist())))
        parts = [blocks[step][orbital, :n] / magnitude[orbital] for step in steps]
        if len(steps) == 2:
            step = tuple(np.subtract(steps[1], steps[0]).tolist())
            rows.setdefault(step, []).append(parts)
        else:
            why = f"a site of {name} touches {len(steps)} A motif(s) rather than two"
            leaks[why] = np.vstack([*leaks.get(why, []), *parts])
    stacks = {step: np.array(pairs) for step, pairs in rows.items()}
    return {step: (x[:, 0], x[:, 1]) for step, x in stacks.items()}, leaks


def _derivatives_of_h_A(
    bulk: Bulk, from_A: Hamiltonian, k: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the first and second derivative along each periodic direction.

    They choose the basis where bands of the motif cross.
    """
    n, here = bulk.size_A, (0,) * bulk.codim
    for axis in range(bulk.codim, bulk.codim + len(k)):
        first = from_A.derivative(axis)
        slope, curvature = (
            open_blocks(h.series, k)[here][:n, :n]
            for h in (first, first.derivative(axis))
        )
        yield slope, curvature


def _fits_oblique_links(r: tuple[complex, ...], ratios: dict[Step, complex]) -> bool:
    """Whether the links that are not along one axis have ratios that are products.

    With a factor of 0 or infinity, such a product has no value.
    """
    return all(
        np.isnan(z)
        or np.abs(step).sum() == 1
        or all(np.isfinite(x) and x != 0 for x in [z, *compress(r, step)])
        for step, z in ratios.items()
    )


def _solution(
    energy: complex, phi: np.ndarray, r: tuple[complex, ...], outline: str
) -> Solution:
    # Where no link fixes a ratio, any will do. Take the uniform state.
    r = tuple(1 + 0j if np.isnan(z) else z for z in r)
    boundary, lengths = tuple(map(boundary_of, r)), tuple(map(decay_length, r))
    return Solution(energy, phi, r, boundary, lengths, outline)


def _with_left_states(
    solutions: list[Solution], bulk: Bulk, k: np.ndarray, outline: str
) -> list[Solution]:
    """Give each solution the state of ``H†`` that goes with it."""
    h = bulk.hamiltonian
    adjoint = replace(h, rows=h.cols, cols=h.rows, shifts=-h.shifts, data=h.data.conj())
    try:
        lefts = _on_A_sites(bulk._replace(hamiltonian=adjoint), k, outline)
    except NotSolvableError:
        lefts = []
    result = []
    for right in solutions:
        energy = right.energy.conjugate()
        same = [s for s in lefts if abs(s.energy - energy) <= SAME_LEVEL * h.scale]
        if same:
            left = same[np.argmax([abs(np.vdot(s.phi, right.phi)) for s in same])]
        else:  # The left state need not vanish on B, if h_A has several orbitals.
            unknown = (UNDETERMINED,) * bulk.codim
            left = replace(right, energy=energy, phi=right.phi * np.nan, r=unknown)
        result.append(replace(right, _left=left))
    return result
