"""The closed form of the exact states of a model."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import compress

import numpy as np

from .._checks import NotSolvableError, check_limit, listing
from .._interference import (
    ROUNDING,
    ZERO,
    Link,
    along_axes,
    motif_scale,
    motif_states,
    ratio,
)
from ..systems import Hamiltonian
from ._bulk import Bulk, open_blocks
from ._cell import Step
from ._sample import Shape, as_shape, motif_mask

_MAX_CELLS = 200_000_000


@dataclass(frozen=True, eq=False)
class Solution:
    """An exact state in closed form: ``Π_s r_s^m_s phi`` on the motif ``m``.

    Attributes
    ----------
    energy
        The eigenvalue of ``h_A``.
    phi
        Its normalized eigenvector, over the orbitals of ``model.A`` in turn.
    r
        The ratio between neighbouring motifs, per open direction. It may be 0 or
        infinite. Where every profile is exact (0/0), the uniform one is given.
    boundary
        ``"first"``, ``"last"`` or ``"extended"``, per open direction.
    localization_length
        ``1 / |ln |r||`` per open direction: the number of cells over which the
        amplitude falls by a factor e.
    outline
        The outline of the model's samples, on which `amplitudes` are normalized.
    """

    energy: float
    phi: np.ndarray
    r: tuple[complex, ...]
    boundary: tuple[str, ...]
    localization_length: tuple[float, ...]
    outline: str = field(default="box", repr=False)

    def amplitudes(self, shape: Shape) -> np.ndarray:
        """Return the normalized envelope on the grid of A motifs.

        Cells outside the outline of the sample hold zero.
        """
        shape = as_shape(shape, len(self.r), self.outline)
        remedy = "Use a smaller shape, or r and localization_length."
        cells = math.prod(shape)
        check_limit("shape", cells, _MAX_CELLS, "cells", remedy, bytes_each=16)
        with np.errstate(under="ignore"):
            if self.outline != "box":
                return _envelope(self.r, motif_mask(shape, self.outline))
            chains = zip(self.r, shape, strict=True)
            factors = [_envelope([r], np.ones(size, bool)) for r, size in chains]
            return functools.reduce(np.multiply.outer, factors)

    def __repr__(self) -> str:
        return (
            f"Solution(energy={self.energy:.6g}, r={format_r(self.r)}, "
            f"boundary={self.boundary})"
        )


def _envelope(r: Sequence[complex], exists: np.ndarray) -> np.ndarray:
    """Return the normalized ``Π_s r_s^m_s`` on the cells that exist."""
    shape = exists.shape
    grids = np.ix_(*map(np.arange, shape))
    # As r tends to 0 or infinity, only the outermost motifs keep any weight.
    signs = [int(z == 0) - int(np.isinf(z)) for z in r]
    if any(signs):
        depth = sum(sign * m for sign, m in zip(signs, grids, strict=True))
        depth = np.broadcast_to(depth, shape)
        exists = exists & (depth == depth[exists].min())
    ratios = [1 if sign else z for sign, z in zip(signs, r, strict=True)]

    def logarithms(origin: Sequence[int]) -> np.ndarray:
        terms = zip(ratios, grids, origin, strict=True)
        logs = sum((m - start) * math.log(abs(z)) for z, m, start in terms)
        return np.where(exists, logs, -np.inf)

    # Counting from the peak keeps the digits where the weight is.
    peak = np.unravel_index(logarithms([0] * len(shape)).argmax(), shape)
    sizes = np.exp(logarithms([int(m) for m in peak]))
    phases = [
        np.cumprod(np.r_[1, np.full(size - 1, complex(z / abs(z)))])
        for z, size in zip(ratios, shape, strict=True)
    ]
    envelope = sizes * functools.reduce(np.multiply.outer, phases)
    return envelope / np.linalg.norm(envelope)


def format_r(r: Sequence[complex] | None) -> str:
    """Write ratios briefly, leaving out imaginary parts that are rounding."""
    if r is None:
        return "None"
    parts = [z if abs(z.imag) > ROUNDING * abs(z.real) else z.real for z in r]
    return f"({listing(f'{z + 0:.6g}' for z in parts)}{',' * (len(r) == 1)})"


def boundary_of(r: complex) -> str:
    """Name the boundary that a ratio puts a state on."""
    if np.isnan(r):
        return "any"
    if abs(abs(r) - 1) <= ROUNDING:
        return "extended"
    return "first" if abs(r) < 1 else "last"


def decay_length(r: complex) -> float:
    """Return the number of cells over which a ratio changes the amplitude by e."""
    if boundary_of(r) == "extended":
        return math.inf
    return 1 / abs(math.log(abs(r))) if r else 0.0


def solve(bulk: Bulk, k: np.ndarray, outline: str) -> list[Solution]:
    """Solve the interference conditions of a bulk Hamiltonian."""
    n, here = bulk.size_A, (0,) * bulk.codim
    onto_A = bulk.hamiltonian.part(bulk.hamiltonian.cols < n)
    sizes, motif = np.abs(onto_A.data), np.zeros_like(onto_A.cols)
    scale = motif_scale(onto_A.rows, onto_A.cols, sizes, motif)
    links, leaks = _conditions(bulk, onto_A, k, scale)
    derivatives = []
    for axis in range(bulk.codim, bulk.codim + len(k) * (n > 1)):
        first = onto_A.derivative(axis)
        d1, d2 = (
            open_blocks(h, bulk.codim, k) for h in (first, first.derivative(axis))
        )
        derivatives.append((d1[here][:n, :n], d2[here][:n, :n]))
    damage = sum(leak.conj().T @ leak for leak in leaks.values()) if leaks else None

    h_A = open_blocks(onto_A, bulk.codim, k)[here][:n, :n]
    levels = motif_states(h_A, list(links.values()), scale, derivatives, damage)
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


def _conditions(
    bulk: Bulk, onto_A: Hamiltonian, k: np.ndarray, scale: float
) -> tuple[dict[Step, Link], dict[str, np.ndarray]]:
    """Return the links by step, and by cause the matrices that must annihilate φ."""
    n, blocks = bulk.size_A, open_blocks(onto_A, bulk.codim, k)
    leaks = {
        f"a direct hopping joins A motifs {step} apart": block[:n, :n] / scale
        for step, block in blocks.items()
        if any(step) and block[:n, :n].any()
    }
    magnitude = np.bincount(onto_A.rows, np.abs(onto_A.data), onto_A.size)
    rows: dict[Step, list[list[np.ndarray]]] = {}
    for orbital in np.flatnonzero(magnitude[n:]) + n:
        name, mine = bulk.families[orbital], onto_A.rows == orbital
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
    energy: float, phi: np.ndarray, r: tuple[complex, ...], outline: str
) -> Solution:
    r = tuple(1 + 0j if np.isnan(z) else z for z in r)
    boundary, lengths = tuple(map(boundary_of, r)), tuple(map(decay_length, r))
    return Solution(energy, phi, r, boundary, lengths, outline)
