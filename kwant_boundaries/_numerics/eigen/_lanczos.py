"""Where in the spectrum a vector lies, without diagonalizing."""

from __future__ import annotations

import numpy as np
from scipy import sparse


def peak_energy(matrix: sparse.csr_array, vector: np.ndarray) -> float:
    """Estimate by Lanczos steps the energy at which a vector has most weight."""
    diagonal, couplings = [], [0.0]
    previous = np.zeros_like(vector)
    for _ in range(40):
        applied = matrix @ vector
        diagonal.append(np.vdot(vector, applied).real)
        rest = applied - diagonal[-1] * vector - couplings[-1] * previous
        couplings.append(float(np.linalg.norm(rest)))
        if couplings[-1] <= 1e-8 * np.linalg.norm(applied):
            break
        previous, vector = vector, rest / couplings[-1]
    chain = np.diag(diagonal) + np.diag(couplings[1:-1], -1)
    energies, vectors = np.linalg.eigh(chain)
    return float(energies[np.abs(vectors[0]).argmax()])
