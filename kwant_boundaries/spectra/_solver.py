"""Choose the eigensolver that a request calls for."""

from __future__ import annotations

import math
import numbers
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._checks import as_count, as_real, whole
from .._numerics import (
    SMALL_MATRIX,
    Neighbourhood,
    TooManyLevels,
    eigenpairs,
    eigenvalues,
    typical,
)
from ..geometry import find_mirrors
from ..systems import Hamiltonian, System
from ._location import DEGENERATE, Locator
from ._sides import Sides

MAX_ORBITALS = 12_000
_DEFAULT_COUNT = 6


class Levels(NamedTuple):
    """Sorted eigenvalues, with vectors, locations and sides if they were asked for."""

    energies: np.ndarray
    vectors: np.ndarray | None
    location: np.ndarray | None
    side: np.ndarray | None


class Solver:
    """Diagonalizes one system, at any parameters and momenta.

    The arguments are those of `spectrum`, and are checked at once.
    """

    def __init__(
        self,
        system: System,
        near: float | None,
        count: int | None,
        locate: bool,
        max_orbitals: float | None,
    ) -> None:
        size, limit = system.size, as_limit(max_orbitals)
        self.near, self.count = _as_window(near, count, size)
        self.is_dense = (
            self.near is None or size <= SMALL_MATRIX or 5 * self.count > size
        )
        self.max_vectors = max_vectors(size, limit)
        if self.near is None and size > limit:
            raise ValueError(
                f"Diagonalizing all {size:,} orbitals would take up to "
                f"{_estimate(size, size)}, which is beyond max_orbitals={limit:,.0f}. "
                "Pass near=energy and count=number for the levels near one energy, "
                "or raise max_orbitals."
            )
        if size > limit:
            self.is_dense &= size <= SMALL_MATRIX or 2 * self.count > size
            if self.count > self.max_vectors:
                raise ValueError(
                    f"{self.count:,} levels of {size:,} orbitals would take up to "
                    f"{_estimate(size, self.count)}, which is beyond "
                    f"max_orbitals={limit:,.0f}. Lower count, or raise max_orbitals."
                )
        self.mirrors = []
        if self.is_dense and size > SMALL_MATRIX:
            self.mirrors = find_mirrors(system.layout)
        self.locator = Locator(system) if locate else None
        self.sides = Sides(system, self.locator.names) if self.locator else None

    def __call__(self, h: Hamiltonian, k: np.ndarray, vectors: bool = False) -> Levels:
        matrix, states, location, side = h.at(k), None, None, None
        if self.near is not None and not self.is_dense:
            energies, states = self._sparse(matrix, self.near)
        elif vectors or self.locator:
            energies, states = eigenpairs(matrix, self.mirrors)
        else:
            energies = eigenvalues(matrix, self.mirrors)()
        if self.locator and self.sides and states is not None:
            unit = typical(matrix)
            location = self.locator.locate(h, k, energies, states, unit)
            side = self.sides(energies, states, location, unit)

        keep: slice | np.ndarray = slice(None)
        if self.near is not None:
            near = np.clip(self.near, energies[0], energies[-1])
            keep = np.sort(np.argsort(np.abs(energies - near))[: self.count])
        if vectors and states is not None:
            states = states[:, keep].astype(complex, copy=False)
        return Levels(
            energies[keep],
            states if vectors else None,
            None if location is None else location[keep],
            None if side is None else side[keep],
        )

    def _sparse(
        self, matrix: sparse.csr_array, near: float
    ) -> tuple[np.ndarray, np.ndarray]:
        search = Neighbourhood(
            matrix, near, self.max_vectors if self.locator else np.inf
        )
        try:
            energies, states = search.nearest(self.count)
            if not self.locator:
                return energies, states
            # Part of a degenerate level would be an arbitrary part.
            radius = np.abs(energies - search.center * search.unit).max()
            return search.within(radius + DEGENERATE * search.unit)
        except RuntimeError:  # As for levels that crowd far below a wall at ``near``.
            if self.max_vectors < matrix.shape[0]:
                raise
            return eigenpairs(matrix, [])
        except TooManyLevels:
            raise ValueError(
                "locate=True needs whole degenerate levels, but these have more than "
                f"{self.max_vectors:,.0f} states. Raise max_orbitals, or use a smaller "
                "sample."
            ) from None


def as_limit(max_orbitals: float | None) -> float:
    """Return ``max_orbitals`` as a number, infinite if there is no limit."""
    if max_orbitals is None:
        return math.inf
    limit = whole(max_orbitals) or max_orbitals
    is_real = isinstance(limit, numbers.Real)
    if is_real and limit >= 1:
        return math.inf if limit > 1e100 else float(limit)
    raise ValueError(
        f"max_orbitals must be a positive number or None, not {max_orbitals!r}."
    )


def max_vectors(size: int, limit: float) -> float:
    """Return how many vectors take the memory of the largest dense problem."""
    return size if size <= limit else max(32, limit**2 / (2 * size))


def _as_window(
    near: float | None, count: int | None, size: int
) -> tuple[float | None, int]:
    if near is None:
        if count is not None:
            raise ValueError(
                "count was given without near. Pass near=energy for the count levels "
                "nearest to it, or leave count out for all levels."
            )
        return None, size
    if (energy := as_real("near", near)).ndim:
        raise ValueError(f"near must be one energy, not {near!r}.")
    count = min(_DEFAULT_COUNT, size) if count is None else as_count("count", count)
    if count > size:
        raise ValueError(f"count is {count}, but the system has only {size} level(s).")
    return float(energy), count


def _estimate(size: int, columns: int) -> str:
    """Guess the cost for a complex matrix without symmetry, on a laptop."""
    minutes = math.ceil(1e-11 * size * columns**2)
    return f"{32e-9 * size * columns:,.3g} GB and {minutes:,} min"
