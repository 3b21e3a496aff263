"""One run of Lanczos on an inverse: the levels it finds, and the room it clears."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ._lanczos import Lanczos, Operator
from ._shifts import Shift

# A distance below (-1) and above (1) the shift.
Distances = dict[int, float]

# Beside the level nearest to the shift, those this much farther away lose digits.
_RANGE = 1e4
# The residual that a Ritz vector aims at, in units of the hopping.
_RESIDUAL = 2e-14


class Run:
    """Looks for levels around a shift, among the states that ``deflate`` leaves.

    A value of the inverse is one over the distance of a level from the shift.

    Attributes
    ----------
    converged
        Which Ritz vectors are levels that were asked for.
    """

    def __init__(
        self,
        shift: Shift,
        deflate: Operator,
        noise: np.ndarray,
        steps: int,
    ) -> None:
        self.shift, self.deflate, self.steps = shift, deflate, steps
        self.space = Lanczos(shift.solve, noise, steps, deflate)
        self.vectors, self.converged = self.space.vectors, np.zeros(0, int)

    def converge(self, window: Distances, wanted: int) -> Iterator[int]:
        """Go on until the nearest levels in a window are there, or it is empty.

        This yields now and then how many have converged.
        """
        for _ in self.space.grow():
            inside = self._inside(window)[:wanted]
            self.converged = inside[self._is_converged()[inside]]
            yield len(self.converged)
            if len(inside) and len(self.converged) == len(inside):
                return
            if not len(inside) and _covers(self.cleared(), window):
                return

    def cleared(self, slack: float = 0) -> Distances:
        """Return how far from the shift there was no level when the run began."""
        values, is_converged = self.space.values, self._is_converged()
        distances = {}
        for side, end in (-1, 0), (1, -1):
            bound = side * values[end] if is_converged[end] else self.space.bound(side)
            bound = max(bound, np.abs(values).max() / _RANGE**2, 1e-300) + slack
            distances[side] = max(1 / bound - self.shift.blur, 0)
        return distances

    def cleared_after(self, window: Distances, noise: np.ndarray) -> Distances:
        """Try to show, from fresh noise, that the run has left no level in a window.

        It takes few steps if the unfinished Ritz vectors outside the window are
        projected out too. That moves a level within it by less than ``slack``.
        """
        distance = self._widened(max(window.values()))
        gaps, errors = 1 / distance - np.abs(self.space.values), self.space.errors
        loose = np.flatnonzero(errors < 0.03 * gaps)
        loose = loose[np.argsort(gaps[loose])][: min(10 + len(self.converged), 100)]
        slack = 2 * np.sum(errors[loose] ** 2 / gaps[loose])
        others = self.vectors(loose)

        def deflate(vector: np.ndarray) -> np.ndarray:
            return self.deflate(vector - others @ (vector.conj() @ others).conj())

        if (steps := min(self.steps // 2, self.steps - len(loose) - 2)) < 2:
            return {-1: 0, 1: 0}
        check = Run(self.shift, deflate, deflate(noise), steps)
        for _ in check.converge(window, 1):
            if check.sees(window) or _covers(check.cleared(slack), window):
                break
        limit = distance - self.shift.blur
        return {side: min(far, limit) for side, far in check.cleared(slack).items()}

    def sees(self, window: Distances) -> bool:
        """Whether a level is known to lie in a window."""
        return bool(len(self._inside(window)))

    def _inside(self, window: Distances) -> np.ndarray:
        """Return the Ritz values in a window, those nearest to the shift first."""
        values = self.space.values
        inside = np.zeros(len(values), bool)
        for side, distance in window.items():
            inside |= side * values > 1 / self._widened(distance)
        if len(window) == 1:
            inside |= np.abs(values) > 1 / self._widened(0)
        inside &= _RANGE * np.abs(values) >= np.abs(values).max()
        return np.flatnonzero(inside)[np.argsort(-np.abs(values[inside]))]

    def _widened(self, distance: float) -> float:
        """Take in the levels that rounding may put on either side of a distance."""
        return max(distance, 0) * (1 + 1e-9) + 2 * self.shift.blur + 1e-11

    def _is_converged(self) -> np.ndarray:
        sizes = np.abs(self.space.values)
        return self.space.errors <= _RESIDUAL * np.clip(sizes, 1, 1e5) * sizes


def _covers(cleared: Distances, window: Distances) -> bool:
    return all(cleared[side] >= distance for side, distance in window.items())
