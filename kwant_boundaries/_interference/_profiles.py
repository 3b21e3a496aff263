"""Amplitudes along one open direction, counted in cells from the boundary."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

# A root this close to the unit circle does not decay.
_MARGIN = 1e-11
# Rounding splits a double root by up to this.
_DOUBLE = 1e-7


@dataclass(frozen=True, eq=False)
class Profile:
    """The sequence that starts as ``head`` and obeys ``Π (shift - root) f = 0``.

    For two distinct roots and the usual boundary, ``f(m) ∝ z1^(m+1) - z2^(m+1)``.
    The roots are sorted, the slowest first.
    """

    roots: np.ndarray
    head: np.ndarray

    def values(self, size: int) -> np.ndarray:
        """Return the first values, to a common factor if the sequence grows."""
        growth = max(1.0, abs(self.roots[0]))
        count = len(self.roots)
        roots, head = self.roots / growth, self.head / growth ** np.arange(count)
        values = np.zeros(max(size, count), complex)
        values[:count] = np.convolve(head, np.poly(roots))[:count]
        # Summing one geometric series after another needs no distinct roots.
        for root in roots:
            band = np.outer([1, -root], np.ones(len(values)))
            values = linalg.lapack.ztbtrs(band, values, uplo="L")[0]
        with np.errstate(under="ignore"):
            return values[:size] * growth ** np.arange(1.0 - size, 1)

    def overlap(self, step: int) -> complex:
        """Return ``Σ conj(f(m)) f(m + step)`` over all cells, if ``f`` decays."""
        shift, gram = _gram(self.roots)
        moved = np.linalg.matrix_power(shift, abs(step)) @ self.head
        result = complex(self.head.conj() @ gram @ moved)
        return result if step >= 0 else result.conjugate()


def decaying_profiles(coefficients: np.ndarray) -> list[Profile]:
    """Return an orthonormal basis of the decaying solutions of a recurrence.

    It reads ``Σ coefficients[reach + j] f(m + j) = 0`` for ``m ≥ 0``, with ``j`` from
    ``-reach`` to ``reach`` and ``f = 0`` outside the sample. The boundary takes up
    ``reach`` of the decaying roots, and each further one gives a solution.
    """
    reach, roots = len(coefficients) // 2, _roots(coefficients)
    roots = roots[np.abs(roots) < 1 - _MARGIN]
    count = len(roots) - reach
    if count < 1:
        return []
    roots = roots[: max(count, np.count_nonzero(roots))]
    # The generating functions are w^j / Π (1 - root w), for j < count.
    denominator = np.tril(linalg.toeplitz(np.poly(roots)[:-1])).astype(complex)
    heads = linalg.solve_triangular(denominator, np.eye(len(roots), count), lower=True)
    factor = np.linalg.cholesky(heads.conj().T @ _gram(roots)[1] @ heads)
    heads = heads @ np.linalg.inv(factor.conj().T)
    return [Profile(roots, head) for head in heads.T]


def _roots(coefficients: np.ndarray) -> np.ndarray:
    """Return the roots of ``Σ coefficients[j] z^j``, the largest first."""
    roots = np.roots(coefficients[::-1]).astype(complex)
    close = np.abs(roots[:, None] - roots) <= _DOUBLE * np.abs(roots)
    roots = close @ roots / close.sum(axis=1)
    return roots[np.lexsort([-roots.imag, -np.round(np.abs(roots), 12)])]


def _gram(roots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the matrices that shift a head by a cell, and give the scalar product."""
    size = len(roots)
    shift = np.eye(size, k=1, dtype=complex)
    shift[-1] = -np.poly(roots)[:0:-1]
    # This is the Lyapunov equation G = shift† G shift + |0><0|.
    operator = np.eye(size**2) - np.kron(shift.conj().T, shift.T)
    gram = np.linalg.solve(operator, np.eye(size**2)[0]).reshape(size, size)
    return shift, (gram + gram.conj().T) / 2
