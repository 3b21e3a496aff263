"""Tell on which hinge, edge or corner each state of a spectrum lives."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
from scipy.optimize import linear_sum_assignment

from .._numerics import clusters
from ..geometry import Sample, Section
from ..systems import System

# In units of the typical hopping, how far tunnelling across a sample may split levels.
_TUNNELLING = 0.05


class Sides:
    """Names the side of the states that are on the outermost kind of boundary.

    ``names`` are the locations that the system has, by codimension.
    """

    def __init__(self, system: System, names: np.ndarray) -> None:
        sample = Sample(system.layout, system.symmetry)
        self.layout, self.section = system.layout, Section(sample)
        self.codim = len(sample.open)
        self.outermost = names[max(1, min(self.codim, len(names) - 1)) :]
        marks = self.section.shares @ np.sqrt(np.arange(len(self.section.hinges)))
        self.marks = np.repeat(marks, system.norbs)

    def __call__(
        self,
        energies: np.ndarray,
        vectors: np.ndarray,
        location: np.ndarray,
        unit: float,
    ) -> np.ndarray:
        """Return a word for each level and open direction, empty if it has no side."""
        sides = np.full((len(energies), self.codim), "", "U6")
        bound = np.flatnonzero(np.isin(location, self.outermost))
        if not len(bound):
            return sides
        for group in clusters(energies[bound], _TUNNELLING * unit):
            levels = bound[group]
            found = self._apart(energies[levels], vectors[:, levels])
            for level, side in zip(levels, found, strict=True):
                sides[level] = side or ""
        return sides

    def _apart(self, energies: np.ndarray, space: np.ndarray) -> list[Hashable | None]:
        """Rotate close levels onto the sides, and give each the side of its match."""
        rotation = np.linalg.eigh((space.conj().T * self.marks) @ space)[1]
        weights = self.layout.weights(space @ rotation)
        sides = [self.section.hinge_of(each) for each in weights.T]
        for side in set(sides):  # On each side, go back to states of definite energy.
            mine = [each == side for each in sides]
            part = rotation[:, mine]
            h = (part.conj().T * (energies - energies[0])) @ part
            rotation[:, mine] = part @ np.linalg.eigh(h)[1]
        # Even mixtures take the sides in their order, whatever the rounding.
        order = np.arange(len(sides)) / len(sides)
        scores = np.abs(rotation) ** 2 + 1e-4 * np.outer(order, order)
        return [sides[i] for i in linear_sum_assignment(scores, maximize=True)[1]]
