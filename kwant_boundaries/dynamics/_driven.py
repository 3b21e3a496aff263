"""The Hamiltonian over time, and the hard walls in it that a state cannot enter."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np
from scipy import sparse

from .._numerics import WALL
from .._types import Params
from ..systems import System

Drive = Mapping[str, Callable[[float], object]]


class Driven:
    """The Hamiltonian over time, as one sparse matrix that is refilled in place."""

    def __init__(self, system: System, drive: Drive, k: np.ndarray) -> None:
        self.system, self.drive = system, drive
        first = system.hamiltonian()
        self.order = np.argsort(first.rows, kind="stable")
        self.phases = np.exp(1j * (first.shifts @ k))[self.order]
        self.rows, cols = first.rows[self.order], first.cols[self.order]
        self.is_hopping = self.rows != cols
        self.onsites = np.flatnonzero(
            ~self.is_hopping & ~first.shifts[self.order].any(axis=1)
        )
        self.offset = 0.0
        starts = np.searchsorted(self.rows, np.arange(system.size + 1))
        # Repeated entries of a row stay apart; a product with a vector sums them.
        arrays = first.data[self.order] * self.phases, cols, starts
        self.matrix = sparse.csr_array(arrays, shape=(system.size, system.size))

    def at(self, time: float) -> sparse.csr_array:
        """Return the matrix, which the next call overwrites."""
        if self.drive:
            values = {name: func(time) for name, func in self.drive.items()}
            self._fill(values)
        return self.matrix

    def center(self, time: float, walls: np.ndarray) -> None:
        """Move the zero of energy, ``offset``, to the median orbital outside walls."""
        self.offset = 0.0
        self._fill({})
        self.offset = float(np.median(np.delete(self.discs(time)[0], walls)))
        self._fill({})

    def discs(self, time: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the energy of each orbital, and its hoppings plus relative loss."""
        matrix = self.at(time)
        hoppings = np.abs(matrix.data) * self.is_hopping
        radii = np.bincount(self.rows, hoppings, self.system.size)
        diagonal = matrix.diagonal()
        return diagonal.real, radii + (diagonal.imag.max() - diagonal.imag)

    def width(self, time: float, walls: np.ndarray) -> float:
        """Bound the modulus of all levels but those of ``walls``."""
        energies, radii = self.discs(time)
        return float(np.delete(np.abs(energies) + radii, walls).max())

    def check_repeatable(self, time: float) -> None:
        """Refuse a drive that gives another Hamiltonian at each call."""
        first = self.at(time).data.copy()
        if not np.allclose(self.at(time).data, first, rtol=1e-10, atol=0):
            raise ValueError(
                f"The drive gives another Hamiltonian at each call with the time "
                f"{time:g}. For noise, draw the numbers once and interpolate them, "
                "as with np.interp."
            )

    def walls(self, psi: np.ndarray, times: np.ndarray, hbar: float) -> np.ndarray:
        """Return the orbitals that the normalized ``psi`` cannot enter at ``times``.

        They are far from all others in energy, the state starts outside them, and
        the drive is too slow to lift it there.
        """
        none = np.zeros(0, int)
        energy = self.discs(times[0])[0][np.abs(psi).argmax()]
        least, most, hopping = np.full(len(psi), np.inf), np.zeros(len(psi)), 0.0
        for energies, radii in map(self.discs, times):
            distance, hopping = np.abs(energies - energy), max(hopping, radii.max())
            least, most = np.minimum(least, distance), np.maximum(most, distance)
        order = np.argsort(most)
        widths = most[order][:-1] + hopping
        heights = np.minimum.accumulate(least[order][::-1])[::-1][1:]
        for cut in np.flatnonzero((widths > 0) & (heights > WALL * widths)):
            walls = order[cut + 1 :]
            is_outside = np.linalg.norm(most[walls] * psi[walls]) <= widths[cut]
            if is_outside and self._is_slow(times, hbar / heights[cut], hbar):
                return walls
        return none

    def _fill(self, values: Params) -> None:
        data = self.system.hamiltonian(values).data
        np.multiply(data[self.order], self.phases, out=self.matrix.data)
        self.matrix.data[self.onsites] -= self.offset

    def _is_slow(self, times: np.ndarray, instant: float, hbar: float) -> bool:
        """Tell whether what oscillates within ``instant`` is too weak to matter."""
        step = np.copysign(instant, times[-1] - times[0])
        for time in times[:-1] if self.drive else ():
            a, b, c = (self.at(time + n * step).data.copy() for n in range(3))
            if np.abs(a - 2 * b + c).max() * np.ptp(times) > hbar / WALL:
                return False
        return True
