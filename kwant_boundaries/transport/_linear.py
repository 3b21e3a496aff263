"""The linear system of a scattering problem, laid out once and solved many times."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from ..systems._hamiltonian import Hamiltonian
from ._contacts import Contact
from ._errors import Singular
from ._slices import Slices
from ._threads import blas_threads

try:
    from kwant.linalg import mumps
except ImportError:
    mumps = None

# How far from unitary a scattering matrix is when all is well, and at the worst.
_GOOD, _TOLERABLE = 1e-10, 1e-7
# At a band edge the modes themselves have only half their digits.
_TOLERABLE_AT_EDGE = 1e-4
_ABSORPTION = 1e-9


class LinearSystem:
    """The pattern of a region with contacts of the given ``sizes``."""

    def __init__(
        self, h: Hamiltonian, interfaces: Sequence[np.ndarray], sizes: list[int]
    ) -> None:
        self.sizes, self.orbitals, self.size = sizes, h.size, h.size
        self.places = []
        for interface, size in zip(interfaces, sizes, strict=True):
            start, self.size = self.size, self.size + size - len(interface)
            self.places.append(np.r_[interface, start : self.size])
        diagonal = np.arange(h.size)
        rows = [diagonal, h.rows, *(p.repeat(len(p)) for p in self.places)]
        cols = [diagonal, h.cols, *(np.tile(p, len(p)) for p in self.places)]
        self.rows, self.cols = np.concatenate(rows), np.concatenate(cols)
        self.slices = Slices.if_faster(self.rows, self.cols, self.size, self.places)
        self.width = max([*sizes, self.slices.width if self.slices else 0])
        self._context: Any = None

    def scatter(
        self,
        h: Hamiltonian,
        energy: float,
        contacts: list[Contact],
        sources: Sequence[int],
        waves: bool,
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the columns of the scattering matrix for some leads, and the waves.

        Methods are tried from the fastest on, until the columns are orthonormal.
        """
        starts = np.r_[0, np.cumsum([len(contact.direct) for contact in contacts])]
        chosen = np.concatenate([np.arange(*starts[i : i + 2]) for i in sources])
        if not len(chosen):
            return np.zeros((starts[-1], 0)), np.zeros((h.size, 0))
        direct = linalg.block_diag(*(c.direct for c in contacts))[:, chosen]
        terms = [
            np.full(h.size, -energy),
            h.data,
            *(c.matrix.ravel() for c in contacts),
        ]
        unit = h.scale or np.abs(np.concatenate(terms)).max()
        entries = np.concatenate(terms) / unit
        source = self._spread([c.source for c in contacts])[:, chosen] / unit
        readout = sparse.csr_array(self._spread([c.readout.T for c in contacts]).T)

        at_edge = any(contact.at_edge for contact in contacts)
        attempts = []
        with np.errstate(all="ignore"), blas_threads(self.width):
            for scattered, x in self._attempts(entries, source, readout, waves):
                columns = scattered + direct
                error = np.abs(columns.conj().T @ columns - np.eye(len(chosen))).max()
                if error < (_TOLERABLE_AT_EDGE if at_edge else _TOLERABLE):
                    attempts.append((error, columns, x))
                if error < _GOOD:
                    break
        if not attempts:
            raise Singular(
                "the scattering matrix is not unitary, as happens within rounding of "
                "a flat band or a band edge of a lead"
            )
        return min(attempts, key=lambda attempt: attempt[0])[1:]

    def _spread(self, blocks: list[np.ndarray]) -> sparse.csr_array:
        """Put blocks side by side, each in the rows of its contact."""
        stacked = sparse.block_diag(list(map(sparse.coo_array, blocks)), format="coo")
        places = np.concatenate(self.places)[stacked.row], stacked.col
        return sparse.csr_array((stacked.data, places), (self.size, stacked.shape[1]))

    def _attempts(
        self,
        entries: np.ndarray,
        source: sparse.csr_array,
        readout: sparse.csr_array,
        waves: bool,
    ) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
        """Yield the scattered amplitudes, with the wave functions if there are any.

        A bound state at the energy makes the matrix singular, though no lead sees
        it. A slightly absorbing copy then serves as the preconditioner of an
        iteration, which converges to a solution of the unchanged equations. That
        solution is free of the bound state, so for ``waves`` it comes first.
        """
        matrix = self._matrix(entries)
        if self.slices and not waves:
            yield self.slices.sandwich(readout, matrix, source), None
        rhs = source.toarray()
        for absorbing in (waves, not waves):
            nearby = entries.copy()
            nearby[: self.orbitals] -= 1j * _ABSORPTION * absorbing
            try:
                solve = self._factorize(nearby)
            except RuntimeError as error:
                if "singular" not in str(error).lower():
                    raise
                continue
            x = solve(rhs)
            if not absorbing:
                yield readout @ x, x[: self.orbitals]
            for _ in range(3):
                x = x + solve(rhs - matrix @ x)
            yield readout @ x, x[: self.orbitals]

    def _matrix(self, entries: np.ndarray) -> sparse.coo_matrix:
        shape = self.size, self.size
        return sparse.coo_matrix((entries, (self.rows, self.cols)), shape=shape)

    def _factorize(self, entries: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Return a solver, valid until the next call."""
        if mumps is None or self.size == 1:  # Kwant's wrapper fails on one unknown.
            return splu(self._matrix(entries).tocsc()).solve
        if self._context is None:
            # Neither the values nor a random ordering may enter the analysis, or
            # the last digits would depend on what a worker has solved before.
            neutral = np.where(self.rows == self.cols, 1 + 0j, 1e-3)
            context = mumps.MUMPSContext()
            context.analyze(self._matrix(neutral), ordering="amf")
            self._context = context
        self._context.factor(self._matrix(entries), reuse_analysis=True)
        return self._context.solve
