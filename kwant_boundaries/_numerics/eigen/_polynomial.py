"""The eigenvalues of a matrix polynomial."""

from __future__ import annotations

import numpy as np
from scipy import linalg


def singular_phases(terms: np.ndarray, tolerance: float) -> np.ndarray:
    """Return each real ``k`` at which ``Σ terms[m] exp(imk)`` is singular.

    A root counts as real if ``|exp(ik)|`` is within ``tolerance`` of 1.
    """
    degree, n = len(terms) - 1, terms.shape[1]
    # A hard wall would take the digits of the other rows.
    terms = terms / np.maximum(np.abs(terms).max(axis=(0, 2)), 1)[:, None]
    companion = np.eye(degree * n, k=n, dtype=complex)
    companion[-n:] = -np.hstack(list(terms[:-1]))
    weights = linalg.block_diag(np.eye(len(companion) - n), terms[-1])
    top, bottom = linalg.eigvals(companion, weights, homogeneous_eigvals=True)
    real = np.abs(np.abs(top) - np.abs(bottom)) < tolerance * np.abs(bottom)
    return np.angle(top[real] / bottom[real])
