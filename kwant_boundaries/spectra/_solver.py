"""Choose the eigensolver that a request calls for."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..systems._hamiltonian import Hamiltonian
from ..systems._system import System

MAX_ORBITALS = 12_000


class Levels(NamedTuple):
    """Sorted eigenvalues, with vectors and locations if they were asked for."""

    energies: np.ndarray
    vectors: np.ndarray | None
    location: np.ndarray | None


class Solver:
    """Diagonalizes one system, at any parameters and momenta."""

    def __init__(
        self, system: System, near: Any, count: Any, locate: bool, max_orbitals: Any
    ) -> None:
        self.near, self.count, self.locate = near, count, locate

    def __call__(self, h: Hamiltonian, k: np.ndarray, vectors: bool = False) -> Levels:
        energies, states = np.linalg.eigh(h.at(k).toarray())
        if self.near is not None:
            keep = np.sort(np.argsort(abs(energies - self.near))[: self.count or 6])
            energies, states = energies[keep], states[:, keep]
        if self.locate:
            raise NotImplementedError("locate=True is not available yet.")
        return Levels(energies, states if vectors else None, None)
