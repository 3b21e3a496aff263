"""A sparse Hermitian matrix in slices, and the number of its negative eigenvalues.

The orbitals at one distance from a lead form a *slice*. Bonds join neighbouring slices
only, so the matrix is block tridiagonal, and eliminating one slice after another takes
a time linear in the length. That gives ``A = L D L†``. By Sylvester's law of inertia,
``A`` has as many negative eigenvalues as ``D``.

A closed piece may well have a level at the energy, and eliminating that state would
drown the next slice in rounding. Such a slice is diagonalized, and the state is passed
on as an unknown of the next slice: its pivot is *delayed*.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse import csgraph

from ..._tolerances import EPSILON
from .._graphs import components, unique_rows
from .._series import dagger

#: What a lead adds to the matrix: some unknowns, and a block on these. They are first
#: the orbitals that it touches, then any of its own, which are numbered after all
#: others.
Border = tuple[np.ndarray, np.ndarray]

# A pivot is delayed if it would add more than this to the next slice. The hoppings are
# of order 1, so rounding errors grow by at most this factor.
_MAX_PIVOT_GROWTH = 30


class Tridiagonal:
    """The slices of a sparse Hermitian matrix, which cut it into dense blocks.

    Parameters
    ----------
    size, rows, cols
        The number of orbitals, and the places of the matrix elements.
    together
        Sets of orbitals that must share a slice, first those that each lead touches.
    width
        Slices are joined until they have about this many orbitals.

    Attributes
    ----------
    members
        The orbitals of each slice.
    slice_of, within, part_of
        For each orbital: its slice, its index there, and its connected part.
    """

    def __init__(
        self,
        size: int,
        rows: np.ndarray,
        cols: np.ndarray,
        together: Sequence[np.ndarray],
        width: int,
    ) -> None:
        # Orbitals that stay together are one node of the graph.
        first = np.concatenate([each[:-1] for each in together])
        count, node = components(first, np.concatenate([x[1:] for x in together]), size)
        bonds = np.ones(len(rows)), (node[rows], node[cols])
        graph = sparse.csr_matrix(bonds, (count, count))
        part = csgraph.connected_components(graph, directed=False)[1]
        # Each part is searched from a lead, if it has one.
        starts = node[np.concatenate([*together, np.arange(size)])]
        starts = starts[np.unique(part[starts], return_index=True)[1]]
        steps = csgraph.dijkstra(graph, indices=starts, unweighted=True, min_only=True)
        level = unique_rows(np.c_[part, steps.astype(int)])[1][node]
        sizes = np.bincount(level)
        joined = np.unique((np.cumsum(sizes) - sizes) // width, return_inverse=True)[1]
        self.slice_of, self.part_of = joined[level], part[node]

        order, widths = np.argsort(level, kind="stable"), np.bincount(self.slice_of)
        self.members = np.split(order, np.cumsum(widths)[:-1])
        self.within = np.argsort(order) - (np.cumsum(widths) - widths)[self.slice_of]

    def strips(
        self, rows: np.ndarray, cols: np.ndarray, data: np.ndarray
    ) -> list[np.ndarray]:
        """Return for each slice its own block, with that to the next slice beside it.

        Several rows of ``data`` give stacks.
        """
        widths = np.bincount(self.slice_of)
        lengths = widths + np.r_[widths[1:], 0]
        offsets = np.r_[0, np.cumsum(widths * lengths)]
        i, j = self.slice_of[rows], self.slice_of[cols]
        columns = self.within[cols] + (j - i) * widths[i]
        places = offsets[i] + self.within[rows] * lengths[i] + columns
        kept = np.flatnonzero(j >= i)
        ones = np.ones(len(kept), complex), (places[kept], kept)
        flat = (sparse.csr_array(ones, (offsets[-1], len(rows))) @ data.T).T
        return [
            strip.reshape(*data.shape[:-1], width, -1)
            for strip, width in zip(
                np.split(flat, offsets[1:-1], -1), widths, strict=True
            )
        ]

    def bordered(
        self,
        number: int,
        strip: np.ndarray,
        energy: ArrayLike,
        borders: Sequence[Border],
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return a slice's unknowns, its ``H - E`` with leads, and its next hopping.

        The unknowns that the leads add come last. The matrices may be stacks.
        """
        own = [each for each in borders if self.slice_of[each[0][0]] == number]
        size, width = len(self.slice_of), strip.shape[-2]
        unknowns = np.concatenate(
            [self.members[number], *(i[i >= size] for i, _ in own)]
        )
        block = np.zeros((*strip.shape[:-2], len(unknowns), len(unknowns)), complex)
        block[..., :width, :width] = strip[..., :width]
        np.einsum("...ii->...i", block)[..., :width] -= np.asarray(energy)[..., None]
        stop = width
        for indices, matrix in own:
            start, stop = stop, stop + np.count_nonzero(indices >= size)
            places = np.r_[self.within[indices[indices < size]], start:stop]
            block[..., places[:, None], places] += matrix
        return unknowns, block, strip[..., width:]


class _Stage(NamedTuple):
    """An eliminated slice, together with the states that the one before has delayed.

    In the ``basis``, which is None for the unknowns themselves, it has this ``inverse``
    and this ``coupling`` to the next slice. The inverse is zero on each state that
    ``waits``, whose pivot is in ``delayed``.
    """

    negative: int
    inverse: np.ndarray
    coupling: np.ndarray
    basis: np.ndarray | None = None
    waits: np.ndarray = np.zeros(0, int)
    delayed: np.ndarray = np.zeros(0)


class Pivots:
    """The factorization of the Hermitian ``H - E`` with the borders of the leads.

    Attributes
    ----------
    negative
        The number of negative eigenvalues.
    """

    def __init__(
        self,
        slices: Tridiagonal,
        strips: Sequence[np.ndarray],
        energy: float,
        borders: Sequence[Border],
    ) -> None:
        self._steps: list[tuple[np.ndarray, _Stage, np.ndarray]] = []
        # What a slice leaves to the next: its self-energy, and the delayed states.
        self_energy, delayed, hops = 0, np.zeros(0), np.zeros((0, 0))
        for number, strip in enumerate(strips):
            unknowns, block, upper = slices.bordered(number, strip, energy, borders)
            width, size = len(upper), len(unknowns)
            block[:width, :width] += self_energy
            if len(delayed):
                own, block = block, np.diag(np.r_[np.zeros(size), delayed] + 0j)
                block[:size, :size], block[size:, :width] = own, hops
                block[:width, size:] = dagger(hops)
            coupling = np.zeros((len(block), upper.shape[1]), complex)
            coupling[:width] = upper
            front = _inverted(block, coupling) or _diagonalized(block, coupling)
            gain = front.inverse @ front.coupling
            self._steps.append((unknowns, front, gain))
            self_energy = -dagger(front.coupling) @ gain
            delayed, hops = front.delayed, front.coupling[front.waits]
        self.negative = sum(front.negative for _, front, _ in self._steps)

    def solve(self, sources: np.ndarray) -> np.ndarray:
        """Apply the inverse of the matrix to some columns."""
        passed = delayed = np.zeros((0, sources.shape[1]))
        reduced = []
        for unknowns, front, gain in self._steps:
            source = np.concatenate([sources[unknowns], delayed])
            source[: len(passed)] -= passed
            if front.basis is not None:
                source = dagger(front.basis) @ source
            reduced.append(front.inverse @ source)
            passed, delayed = dagger(dagger(source) @ gain), source[front.waits]

        solution, x = np.empty_like(sources), delayed
        for unknowns, front, gain in reversed(self._steps):
            x = reduced.pop() - gain @ x[: gain.shape[1]]
            if front.basis is not None:
                x[front.waits] = delayed
                x = front.basis @ x
            solution[unknowns], delayed = x[: len(unknowns)], x[len(unknowns) :]
        return solution


def _inverted(block: np.ndarray, coupling: np.ndarray) -> _Stage | None:
    """Eliminate a whole slice, unless it has a level near the energy."""
    workspace = 64 * len(block)  # Enough for LAPACK's blocked algorithms.
    factors, order, is_singular = lapack.zhetrf(block, lwork=workspace)
    inverse, fails = lapack.zgetri(*lapack.zgetrf(block)[:2], lwork=workspace)
    if is_singular or fails or not np.abs(inverse).max() < _MAX_PIVOT_GROWTH:
        return None
    # LAPACK marks both rows of a pivot of 2 x 2, which has an eigenvalue of each sign.
    single = np.count_nonzero(factors.diagonal().real[order > 0] < 0)
    negative = single + np.count_nonzero(order < 0) // 2
    return _Stage(int(negative), (inverse + dagger(inverse)) / 2, coupling)


def _diagonalized(block: np.ndarray, coupling: np.ndarray) -> _Stage:
    """Eliminate those states of a slice that do no harm to the next."""
    # Scaling keeps the inertia, and keeps a hard wall from taking all the digits.
    scale = np.maximum(np.abs(block).max(axis=1, keepdims=True), 1) ** -0.5
    pivots, basis = np.linalg.eigh(scale * block * scale.T)
    pivots = np.copysign(np.maximum(np.abs(pivots), EPSILON), pivots)
    coupling = dagger(scale * basis) @ coupling
    waits = (np.abs(coupling) ** 2).sum(axis=1) > _MAX_PIVOT_GROWTH * np.abs(pivots)
    inverse = np.diag(np.where(waits, 0, 1 / pivots))
    negative = np.count_nonzero(inverse < 0)
    return _Stage(int(negative), inverse, coupling, scale * basis, waits, pivots[waits])
