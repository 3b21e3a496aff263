"""Solve many sparse systems with one pattern, by MUMPS if Kwant has it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

try:
    from kwant.linalg import mumps
except ImportError:
    mumps = None

Solve = Callable[[np.ndarray], np.ndarray]


class Pattern:
    """The places of the entries of a matrix, which may repeat."""

    def __init__(self, rows: np.ndarray, cols: np.ndarray, size: int) -> None:
        self.places, self.shape = (rows, cols), (size, size)
        self._context: Any = None

    def matrix(self, entries: np.ndarray) -> sparse.coo_matrix:
        """Return the matrix with the given entries."""
        return sparse.coo_matrix((entries, self.places), shape=self.shape)

    def factorize(self, entries: np.ndarray) -> Solve:
        """Return a solver, valid until the next call. Raises `RuntimeError`."""
        if mumps is None:
            return splu(self.matrix(entries).tocsc()).solve
        if self._context is None:
            # Neither the values nor a random ordering may enter the analysis, or
            # the last digits would depend on what a worker has solved before.
            neutral = np.where(np.equal(*self.places), 1 + 0j, 1e-3)
            context = mumps.MUMPSContext()
            context.analyze(self.matrix(neutral), ordering=_ordering())
            self._context = context
        self._context.factor(self.matrix(entries), reuse_analysis=True)
        return self._context.solve


def _ordering() -> str:
    return "pord" if "pord" in mumps.possible_orderings() else "amf"
