"""The energies at which all modes of a wire live on its hinges, on any lattice."""

from __future__ import annotations

import numpy as np

from .._numerics import Marked, marked_windows
from ..geometry import Sample, Section
from ..spectra import MAX_ORBITALS, Solver
from ..systems import Hamiltonian, System

# Relative to the hopping, how well the edge of a band is found.
_ACCURACY = 1e-9
# The largest share of a window that a gap from the finite size may take.
_TINY_GAP = 0.05


def bound_windows(
    wire: System, h: Hamiltonian, grid: np.ndarray, unit: float
) -> np.ndarray:
    """Return the ranges in which each mode decays along every open direction."""
    solver, slope = Solver(wire, None, None, True, MAX_ORBITALS), h.derivative(0)
    assert solver.locator
    places = solver.locator.names[1:]
    if not len(places):  # The wire is too thin to have an inside.
        return np.zeros((0, 2))

    def states(k: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        energies, vectors, location, _ = solver(h, np.array([k]), vectors=True)
        assert vectors is not None
        return energies, vectors, location == places[-1]

    def levels(k: float) -> Marked:
        energies, vectors, bound = states(k)
        images = slope.at(np.array([k])) @ vectors
        return Marked(energies, (vectors.conj() * images).sum(axis=0).real, bound)

    windows, seen = marked_windows(levels, grid, _ACCURACY * unit)
    every = np.array([each.energies for each in seen.values()])

    def is_from_size(low: float, high: float) -> bool:
        """Whether a gap is empty, and comes from tunnelling between hinges."""
        if high - low < 10 * _ACCURACY * unit:
            return True
        below = np.count_nonzero(every < (low + high) / 2, axis=1)
        if np.ptp(below):
            return False
        n = below[0]
        energies, vectors, _ = states(list(seen)[every[:, n - 1].argmax()])
        above = vectors[:, n:][:, energies[n:] < high + 3 * (high - low)]
        # The even and the odd mixture differ only in the sign on one of the hinges.
        shares = Section(Sample(wire.layout, wire.symmetry)).shares
        parts = np.repeat(shares, wire.norbs, axis=0) * vectors[:, n - 1, None]
        return bool(np.linalg.norm(above.conj().T @ parts) ** 2 > 0.1)

    joined = windows[:1].tolist()
    for low, high in windows[1:].tolist():
        start, stop = joined[-1]
        if low - stop < _TINY_GAP * (high - start) and is_from_size(stop, low):
            joined[-1][1] = high
        else:
            joined.append([low, high])
    wide = [(low, high) for low, high in joined if high - low > 100 * _ACCURACY * unit]
    return np.reshape(wide, (-1, 2))
