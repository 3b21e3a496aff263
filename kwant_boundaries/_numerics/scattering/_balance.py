"""What comes into a region either goes out or is absorbed."""

from __future__ import annotations

import numpy as np
from scipy import sparse


def absorber_of(hamiltonian: sparse.csr_array) -> sparse.csr_array:
    """Return ``Γ = i (H - H†)``. A wave ``ψ`` loses the current ``ψ† Γ ψ``."""
    return sparse.csr_array(1j * (hamiltonian - hamiltonian.conj().T))


def gain_bound(absorber: sparse.csr_array) -> np.ndarray:
    """Return a diagonal ``D ≥ 0`` for which ``Γ + D`` has no negative eigenvalue.

    Where it is all zero, nothing is amplified.
    """
    diagonal = absorber.diagonal().real
    return (abs(absorber).sum(axis=1) - abs(diagonal) - diagonal).clip(0)


def imbalance(
    columns: np.ndarray, waves: np.ndarray | None, absorber: sparse.csr_array | None
) -> float:
    """Return how far ``S† S + ψ† Γ ψ`` is from one, relative to its terms.

    Without an ``absorber``, this says whether the columns of ``S`` are orthonormal.
    """
    excess = columns.conj().T @ columns - np.eye(columns.shape[1])
    if absorber is None:
        return float(np.abs(excess).max())
    assert waves is not None
    excess += waves.conj().T @ (absorber @ waves)
    # With gain, the terms may be much larger than what came in.
    roots = np.sqrt((abs(waves) * (abs(absorber) @ abs(waves))).sum(axis=0).clip(1))
    return float(np.abs(excess / roots / roots[:, None]).max())
