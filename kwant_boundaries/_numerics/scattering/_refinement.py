"""Refine the solution of a sparse system until each of its equations holds."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse

Solve = Callable[[np.ndarray], np.ndarray]

# Relative to its own terms, how well an equation holds when nothing is left to gain.
_CONVERGED = 2e-15
_MAX_STEPS = 8
# Equations whose terms are this far below the largest amplitude may hold noise alone.
_FLOOR = 1e-9
# A level this close to the energy, relative to the hopping, may be a bound state.
_RESONANT = 1e-8


class Refinement:
    """Solve ``matrix @ x = rhs`` with the help of ``solve``, for a nearby matrix.

    ``unit`` is the size of a typical hopping in ``matrix``.

    Attributes
    ----------
    resonant
        Whether the matrix is singular or nearly so.
    """

    def __init__(self, matrix: sparse.coo_matrix, solve: Solve, unit: float) -> None:
        self.solve, self.unit = solve, unit
        self.matrix = sparse.csr_array(matrix)
        # Terms that cancel, as an on-site energy and the energy do, count apart.
        self.sizes = sparse.csr_array((np.abs(matrix.data), (matrix.row, matrix.col)))
        irregular = np.exp(1j * np.arange(matrix.shape[0], dtype=float) ** 2)
        response = np.abs(solve(irregular[:, None]))
        norm = np.linalg.norm(response)
        self.resonant = not norm * unit * _RESONANT < 1
        self.bound = response / norm * self.resonant

    def __call__(self, rhs: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the solution, and the largest relative residual of an equation."""
        x = self.solve(rhs)
        residual, error = self._residual(x, rhs)
        for _ in range(_MAX_STEPS):
            if not error > _CONVERGED:
                break
            better = x + self.solve(residual)
            residual, new = self._residual(better, rhs)
            if not new < error:
                break
            x, error = better, new
        return x, error

    def _residual(self, x: np.ndarray, rhs: np.ndarray) -> tuple[np.ndarray, float]:
        """Measure each equation by its own terms, so that no large one hides it."""
        residual, amplitudes = rhs - self.matrix @ x, np.abs(x)
        terms = self.sizes @ amplitudes + np.abs(rhs)
        # No solution removes the rounding that falls on a bound state.
        terms += self.bound @ (self.bound.T @ terms)
        terms += _FLOOR * self.unit * amplitudes.max(axis=0) + np.finfo(float).tiny
        return residual, float((np.abs(residual) / terms).max())
