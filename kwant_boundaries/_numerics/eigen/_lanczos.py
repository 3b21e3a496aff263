"""Lanczos steps: where a vector has weight, and where it can have none."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
from scipy import linalg, sparse

Operator = Callable[[np.ndarray], np.ndarray]

# A vector of unit normal numbers has a smaller share of a given state than this in one
# case out of ten million.
_LEAST_SHARE = 1e-7
_BEYOND = np.geomspace(1e-9, 1e3, 200)


class Lanczos:
    """The Krylov space of a Hermitian operator, with an orthonormal basis.

    ``deflate`` projects on the states to which the operator is confined.

    Attributes
    ----------
    values, errors
        The Ritz values in ascending order, and the norms of their residuals.
    """

    def __init__(
        self,
        apply: Operator,
        start: np.ndarray,
        steps: int,
        deflate: Operator = lambda vector: vector,
    ) -> None:
        self._apply, self._deflate = apply, deflate
        self._norm = float(np.linalg.norm(start))
        self._basis = np.empty((steps + 1, len(start)), start.dtype)
        self._basis[0] = start / self._norm
        self._diagonal: list[float] = []
        self._couplings: list[float] = []
        self.values = self.errors = self.rotation = np.zeros(0)

    def grow(self) -> Iterator[int]:
        """Take the steps, pausing after every few with the Ritz values up to date."""
        pause, largest, steps = 2, 0.0, len(self._basis) - 1
        for size in range(1, steps + 1):
            self._step(self._basis[:size], self._basis[size])
            largest = max(largest, abs(self._diagonal[-1]), self._couplings[-1])
            is_closed = self._couplings[-1] <= 1e-14 * largest
            if is_closed or size in (pause, steps):
                self.values, self.rotation = _chain(self._diagonal, self._couplings)
                self.errors = self._couplings[-1] * np.abs(self.rotation[-1])
                yield size
                pause += 2 + size // 16
            if is_closed:
                return

    def vectors(self, chosen: np.ndarray) -> np.ndarray:
        """Return some of the Ritz vectors, as columns."""
        return (self.rotation[:, chosen].T @ self._basis[: len(self.values)]).T

    def bound(self, sign: int) -> float:
        """Bound the eigenvalues of ``sign`` times the operator, given a random start.

        The next basis vector is a polynomial of the operator times the start. It has
        norm 1, so the start has no share of a level at which the polynomial is huge.
        """
        values = sign * self.values
        trials = values.max() + np.abs(values).max() * _BEYOND
        with np.errstate(divide="ignore"):
            growth = np.log(trials[:, None] - values).sum(axis=1)
            needed = np.log([*self._couplings, self._norm / _LEAST_SHARE]).sum()
        return float(trials[growth > needed].min(initial=np.inf))

    def _step(self, basis: np.ndarray, following: np.ndarray) -> None:
        rest = self._apply(basis[-1])
        if self._couplings:
            rest -= self._couplings[-1] * basis[-2]
        self._diagonal.append(np.vdot(basis[-1], rest).real)
        rest -= self._diagonal[-1] * basis[-1]
        for _ in range(3):
            before = np.linalg.norm(rest)
            rest = self._deflate(rest - (basis @ rest.conj()).conj() @ basis)
            if (norm := float(np.linalg.norm(rest))) >= before / 2:
                break
        self._couplings.append(norm)
        np.divide(rest, norm or 1, out=following)


def _chain(
    diagonal: list[float], couplings: list[float]
) -> tuple[np.ndarray, np.ndarray]:
    if len(diagonal) > 1:
        try:
            return linalg.eigh_tridiagonal(diagonal, couplings[:-1])
        except np.linalg.LinAlgError:  # Some of LAPACK's drivers fail on clusters.
            pass
    return np.linalg.eigh(np.diag(diagonal) + np.diag(couplings[:-1], -1))


def peak_energy(matrix: sparse.csr_array, vector: np.ndarray) -> float:
    """Estimate the energy at which a vector has most weight."""
    start = vector.astype(np.result_type(matrix.dtype, vector.dtype))
    space = Lanczos(lambda x: matrix @ x, start, min(40, len(start)))
    for _ in space.grow():
        if space.errors.max() <= 1e-8 * np.abs(space.values).max():
            break
    return float(space.values[np.abs(space.rotation[0]).argmax()])
