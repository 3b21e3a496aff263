"""Solve a model's interference conditions, on its A sites or on any orbitals."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from .._checks import NotSolvableError, listing
from .._interference import (
    UNDETERMINED,
    ZERO,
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
from ..systems import Hamiltonian
from ._bulk import Bulk
from ._cell import Step
from ._solution import Solution, boundary_of, decay_length, solution_of


def solve(bulk: Bulk, k: np.ndarray, outline: str) -> list[Solution]:
    """Solve the interference conditions of a bulk Hamiltonian."""
    h = bulk.hamiltonian
    if bulk.size_A:
        solutions = _on_A_sites(bulk, k, outline)
        return solutions if h.is_hermitian else _with_left(solutions, bulk, k, outline)
    try:
        states = half_infinite_states(*h.by_shift(), k, h.is_hermitian)
    except NoProductForm as error:
        at = f" at k = {listing(np.round(k, 6).tolist())}" * bool(len(k))
        raise NotSolvableError(
            f"The model has no state of product form{at}: {error}. It may have "
            "boundary states all the same; kb.spectrum(model.build(shape), "
            "locate=True) finds those."
        ) from None
    return [solution_of(state) for state in states]


def _on_A_sites(bulk: Bulk, k: np.ndarray, outline: str) -> list[Solution]:
    n, here = bulk.size_A, (0,) * bulk.codim
    onto_A = bulk.hamiltonian.part(bulk.hamiltonian.cols < n)
    sizes, motif = np.abs(onto_A.data), np.zeros_like(onto_A.cols)
    scale = motif_scale(onto_A.rows, onto_A.cols, sizes, motif)
    blocks = open_blocks(*onto_A.by_shift(), k)
    links, leaks = _conditions(bulk, onto_A, blocks, scale)
    derivatives = []
    for axis in range(bulk.codim, bulk.codim + len(k) * (n > 1)):
        first = onto_A.derivative(axis)
        d1, d2 = (
            open_blocks(*h.by_shift(), k) for h in (first, first.derivative(axis))
        )
        derivatives.append((d1[here][:n, :n], d2[here][:n, :n]))
    damage = sum(leak.conj().T @ leak for leak in leaks.values()) if leaks else None

    h_A = blocks[here][:n, :n]
    levels: Sequence[Sequence[tuple[complex, np.ndarray]]]
    if onto_A.is_hermitian or np.abs(h_A - h_A.conj().T).max() <= ZERO * scale:
        levels = motif_states(h_A, list(links.values()), scale, derivatives, damage)
    else:
        levels = lossy_motif_states(h_A, list(links.values()), scale)
    solutions, reasons = [], []
    for energy, phi in (state for level in levels for state in level):
        ratios = {step: ratio(a @ phi, b @ phi) for step, (a, b) in links.items()}
        solved = {step: z for step, z in ratios.items() if z is not None}
        r = along_axes(solved, bulk.codim)
        faults = [why for why, leak in leaks.items() if np.abs(leak @ phi).max() > ZERO]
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
            "kb.suggest(model.template) lists the choices of A that work."
        )
    return solutions


def _with_left(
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
    for each in solutions:
        energy = each.energy.conjugate()
        same = [s for s in lefts if abs(s.energy - energy) <= 1e-10 * h.scale]
        # The left state need not vanish on B, if h_A has several orbitals.
        unknown = (UNDETERMINED,) * bulk.codim
        none = replace(each, energy=energy, phi=each.phi * np.nan, r=unknown)
        overlaps = [abs(np.vdot(left.phi, each.phi)) for left in same]
        result.append(replace(each, _left=same[np.argmax(overlaps)] if same else none))
    return result


def _conditions(
    bulk: Bulk, onto_A: Hamiltonian, blocks: dict[Step, np.ndarray], scale: float
) -> tuple[dict[Step, Link], dict[str, np.ndarray]]:
    """Return the links by step, and by cause the matrices that must annihilate φ."""
    n = bulk.size_A
    leaks = {
        f"a direct hopping joins A motifs {step} apart": block[:n, :n] / scale
        for step, block in blocks.items()
        if any(step) and block[:n, :n].any()
    }
    magnitude = np.bincount(onto_A.rows, np.abs(onto_A.data), onto_A.size)
    rows: dict[Step, list[list[np.ndarray]]] = {}
    for orbital in np.flatnonzero(magnitude[n:]) + n:
        name, mine = bulk.sites[orbital].family.name, onto_A.rows == orbital
        steps = sorted(set(map(tuple, onto_A.shifts[mine, : bulk.codim].tolist())))
        if len(steps) > 2:
            nonzero = onto_A.shifts[mine & (onto_A.data != 0), : bulk.codim]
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


def _fits_oblique_links(r: tuple[complex, ...], ratios: dict[Step, complex]) -> bool:
    """Whether links that are not along one axis have a plain product form."""
    return all(
        np.isnan(z)
        or np.abs(step).sum() == 1
        or all(np.isfinite(x) and x != 0 for x in [z, *compress(r, step)])
        for step, z in ratios.items()
    )


def _solution(
    energy: complex, phi: np.ndarray, r: tuple[complex, ...], outline: str
) -> Solution:
    r = tuple(1 + 0j if np.isnan(z) else z for z in r)
    boundary, lengths = tuple(map(boundary_of, r)), tuple(map(decay_length, r))
    return Solution(energy, phi, r, boundary, lengths, outline)
