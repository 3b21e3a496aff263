"""Step a normalized state through time, and estimate the error."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np
from scipy import integrate

from .._numerics import leak_into_walls
from ._driven import Driven

# A larger error gets a warning.
_MAX_ERROR = 1e-4
# How often a run with loss is repeated at the most, and the least tolerance of a step.
_REPEATS, _FINEST = 4, 1e-13
# Beyond this logarithm of the norm, the weights overflow.
_MAX_GROWTH = 340


@dataclass
class Integrator:
    """The Schrödinger equation for ``psi``, which is zero on the ``walls``.

    Methods return the states at the ``times``, the logarithms of factors that these
    are to be multiplied with, and the error relative to the norm.
    """

    hamiltonian: Driven
    psi: np.ndarray
    walls: np.ndarray
    times: np.ndarray
    hbar: float

    def unitary(
        self, tolerance: float, step: float
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Integrate with a Hermitian matrix. The drift of the norm is the error."""
        vectors = self._run(self.psi, tolerance, step)
        drift = float(np.abs(np.linalg.norm(vectors, axis=1) - 1).max())
        if drift > _MAX_ERROR:
            _warn(
                f"The norm of the state drifted by {drift:.1e}, so the result is no "
                f"more accurate than that. Lower tolerance, which is {tolerance:g}."
            )
        return vectors, np.zeros(len(vectors)), drift

    def general(
        self, tolerance: float, step: float
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Integrate with any matrix, in finer and finer steps until two runs agree.

        The logarithm of the norm is a further unknown, so the tolerance refers to
        what is left of the state. An error may still grow faster than the state,
        which only another run shows.
        """
        start, goal = np.append(self.psi, 0), min(1e3 * tolerance, _MAX_ERROR)
        rows = self._run(start, tolerance, step)
        if rows[:, -1].real.max() > _MAX_GROWTH:
            time = self.times[(rows[:, -1].real > _MAX_GROWTH).argmax()]
            raise ValueError(
                f"By the time {time:g}, the gain makes the state too large for "
                "floating point. Shorten the evolution, or add a uniform loss."
            )
        for _ in range(_REPEATS):
            tolerance, step = max(tolerance / 100, _FINEST), step / 2
            # Other rounding errors show whether these matter.
            start = start * (1 + 1e-15j * np.cos(np.arange(len(start)) ** 2))
            coarse, rows = rows, self._run(start, tolerance, step)
            ratios = np.exp((coarse - rows)[:, -1:].real.clip(max=1))
            change = ratios * coarse[:, :-1] - rows[:, :-1]
            if (error := float(np.linalg.norm(change, axis=1).max())) <= goal:
                break
        if error > _MAX_ERROR:
            _warn(
                f"Runs with different steps differ by {error:.1e} of the state, so it "
                "is no more accurate than that. Rounding errors grow if other states "
                "outlive this one. Shorten the evolution."
            )
        return rows[:, :-1], rows[:, -1].real, error

    def _run(self, start: np.ndarray, tolerance: float, step: float) -> np.ndarray:
        # The integrator sees neither the units nor the zero of energy.
        times, walls, size = self.times, self.walls, len(self.psi)
        span = times[-1] - times[0]

        def derivative(fraction: float, psi: np.ndarray) -> np.ndarray:
            matrix = self.hamiltonian.at(times[0] + fraction * span)
            product = matrix @ leak_into_walls(matrix, psi, walls)
            product[walls] = 0
            return (-1j * span / self.hbar) * product

        def with_norm(fraction: float, unknowns: np.ndarray) -> np.ndarray:
            change = derivative(fraction, psi := unknowns[:-1])
            rate = np.vdot(psi, change).real / np.vdot(psi, psi).real
            return np.append(change - rate * psi, rate)

        solution = integrate.solve_ivp(
            derivative if len(start) == size else with_norm,
            (0, 1),
            start,
            method="DOP853",
            t_eval=(times - times[0]) / span,
            rtol=tolerance,
            atol=tolerance / np.sqrt(size),
            max_step=step / abs(span),
        )
        if not solution.success:
            raise RuntimeError(
                f"The integration failed: {solution.message} Check that the drive "
                "stays finite, or raise tolerance."
            )
        return np.asarray(solution.y.T)


def _warn(text: str) -> None:
    warnings.warn(text, RuntimeWarning, stacklevel=5)
