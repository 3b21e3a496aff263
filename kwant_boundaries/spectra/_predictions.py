"""The states that the closed form predicts in a sample of whole unit cells."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from kwant.builder import Site

from .._checks import NotSolvableError
from .._interference import INFINITE
from ..exact import ExactState, by_energy
from ..lattices import Bulk, Model, Solution, solve
from ..systems import Hamiltonian, System
from ._trials import Trials


class Prediction(NamedTuple):
    """A state, the sublattice and the side that it is on, and what is cut off of it.

    ``tail`` is the norm of the half-infinite state beyond the sample, per norm within.
    It follows from the roots and the size.
    """

    state: ExactState
    family: str
    side: tuple[str, ...]
    tail: float
    r_left: tuple[complex, ...] | None = None


class Predictor:
    """Predicts the modes of ``system``, a model's sample of whole cells.

    With A sites, each sublattice of a box or a diamond is tried as the motif. Any
    other sample gets the states of the half-infinite lattice at each of its corners.
    """

    def __init__(
        self, model: Model, system: System, shape: tuple[int, ...], outline: str
    ) -> None:
        self.system, self.symmetry = system, model.template.symmetry
        self.shape, self.outline = shape, outline
        self.trials = Trials(system) if model.A and outline != "simplex" else None
        if not model.A and outline == "diamond" and model.codim > 1:
            raise ValueError(
                "Without A sites, the closed form is that of corners between lattice "
                'vectors, and a diamond has none. Use a "box" or a "simplex".'
            )

    def __call__(self, bulk: Bulk, h: Hamiltonian, k: np.ndarray) -> list[Prediction]:
        """Return the modes, sorted by energy. The sample's ``h`` gives residuals."""
        if self.trials:
            return [
                Prediction(state, name, state.boundary or (), self._tail(state))
                for state, name in self.trials(h, k)
            ]
        matrix, predictions = h.at(k), []
        for solution, corner in self._solutions(bulk, k):
            vector, tail = self._in_sample(solution, corner, bulk, k)
            leak = matrix @ vector - solution.energy * vector
            state = ExactState(
                solution.energy,
                _ratios(solution.r, corner),
                vector,
                float(np.hypot.reduce(np.abs(leak))),
                tuple((np.abs(vector) ** 2 @ self._cells[:, : bulk.codim]).tolist()),
                self.system.layout,
            )
            held = np.flatnonzero(np.abs(solution.phi) > 1e-8)
            names = dict.fromkeys(str(bulk.sites[i].family.name) for i in held)
            side = tuple(
                "last" if axis == corner else word
                for axis, word in enumerate(solution.boundary)
            )
            left = _ratios(solution.r_left, corner)
            predictions.append(Prediction(state, "+".join(names), side, tail, left))
        return sorted(predictions, key=lambda each: by_energy(each.state))

    def _solutions(
        self, bulk: Bulk, k: np.ndarray
    ) -> Iterator[tuple[Solution, int | None]]:
        """Yield each state, with the axis if it is on a far corner of a simplex."""
        bulk, h = bulk._replace(size_A=0), bulk.hamiltonian
        if self.outline != "simplex":
            yield from ((solution, None) for solution in solve(bulk, k, "box"))
            return
        faults = []
        for corner in None, *range(bulk.codim):
            seen = replace(h, shifts=_seen_from(corner, h.shifts, bulk.codim))
            try:
                solutions = solve(bulk._replace(hamiltonian=seen), k, "box")
            except NotSolvableError as error:
                faults.append(error)
                continue
            yield from ((s, corner) for s in solutions if "last" not in s.boundary)
        if len(faults) > bulk.codim:
            raise faults[0]

    def _in_sample(
        self, solution: Solution, corner: int | None, bulk: Bulk, k: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """Return the normalized part of a state that is in the sample, and its tail."""
        codim, shape = bulk.codim, np.array(self.shape)
        margin = np.maximum(shape, np.abs(bulk.hamiltonian.shifts[:, :codim]).max())
        envelope = solution.amplitudes(shape + margin)
        cells = _seen_from(corner, self._cells, codim, shape[0] - 1)[:, :codim]
        cells = cells + margin * np.equal(solution.boundary, "last")
        index = tuple(cells.T)
        first = {site: bulk.sites.index(site) for site in self._kinds[0]}
        orbitals = np.array(list(first.values()))[self._kinds[1]] + self._within
        phases = np.exp(1j * self._cells[:, codim:] @ k)
        with np.errstate(under="ignore"):
            vector = envelope[index] * solution.phi[orbitals] * phases
            envelope[index] = 0
            norm = np.linalg.norm(vector)
            if not norm:  # The state starts further in than the sample reaches.
                return vector, np.inf
            return vector / norm, float(np.linalg.norm(envelope) / norm)

    def _tail(self, state: ExactState) -> float:
        """Return the tail of a geometric series."""
        with np.errstate(all="ignore"):
            sizes = np.abs(np.array(state.r or np.nan, complex))
            beyond = np.minimum(sizes, 1 / sizes) ** (2 * np.array(self.shape))
            tail = np.sqrt(np.expm1(-np.log1p(-beyond).sum()))
        return np.inf if np.isnan(tail) else float(tail)

    @cached_property
    def _cells(self) -> np.ndarray:
        """The cell of each orbital, along all lattice vectors."""
        cells = [tuple(self.symmetry.which(site)) for site in self.system.sites]
        return np.repeat(cells, self.system.norbs, axis=0)

    @cached_property
    def _kinds(self) -> tuple[list[Site], np.ndarray]:
        """The sites of the template, and of which each orbital's site is an image."""
        index: dict[Site, int] = {}
        images = map(self.symmetry.to_fd, self.system.sites)
        kinds = [index.setdefault(site, len(index)) for site in images]
        return list(index), np.repeat(kinds, self.system.norbs)

    @cached_property
    def _within(self) -> np.ndarray:
        """The number of each orbital on its site."""
        starts = np.repeat(self.system.layout.offsets[:-1], self.system.norbs)
        return np.arange(self.system.size) - starts


def check_solvable(faults: list[NotSolvableError], points: int, remedy: str) -> None:
    """Explain a range of points without any state, if most have no product form."""
    if 2 * len(faults) > points:
        raise NotSolvableError(
            "None of the points has a state in closed form. "
            f"{faults[len(faults) // 2]} {remedy}"
        )


def _seen_from(
    corner: int | None, cells: np.ndarray, codim: int, size: int = 0
) -> np.ndarray:
    """Count cells along the edges of a simplex, from its corner ``size`` along an axis.

    That corner is then the first one, and the simplex is the same as before.
    """
    if corner is None:
        return cells
    seen = cells.copy()
    seen[:, corner] = size - cells[:, :codim].sum(axis=1)
    return seen


def _ratios(r: tuple[complex, ...], corner: int | None) -> tuple[complex, ...]:
    """Turn the ratios that `_seen_from` gives into those along the lattice vectors."""
    if corner is None:
        return r
    steps = [1 if axis == corner else z for axis, z in enumerate(r)]
    if r[corner]:
        return tuple(z / r[corner] for z in steps)
    return tuple(INFINITE if z else complex(np.nan) for z in steps)
