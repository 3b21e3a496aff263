"""Halve the number of slices, by first eliminating every other site.

In a cubic lattice the black sites of a checkerboard do not touch. Without them, two
slices together are as wide as one was, and the matrix is still sparse. A *pocket* is
what takes the place of a black site in any lattice: a few unknowns within one slice.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from .._graphs import components, pattern
from ._refinement import Solve

_MAX_SIZE = 16
# A pocket with a level at the energy stays, if it would amplify rounding by this.
_GROWTH = 100.0
# A slice that is made of two has more bonds, which add this factor to its work.
_OVERHEAD = 1.25


class Thinned(NamedTuple):
    """A ``matrix``, the ``inverse`` of its pockets, and the slices of the rest.

    The ``level`` of an unknown in a pocket is -1.
    """

    matrix: sparse.csr_array
    inverse: sparse.csr_array
    level: np.ndarray

    def complement(self) -> sparse.csr_array:
        """Return the matrix that holds for the other unknowns."""
        kept = _diagonal(self.level >= 0)
        return kept @ self.matrix @ (kept - self.inverse @ self.matrix @ kept)

    def extend(self, solve: Solve) -> Solve:
        """Turn a solver for the complement into one for the whole matrix."""

        def whole(rhs: np.ndarray) -> np.ndarray:
            x = solve(rhs - self.matrix @ (self.inverse @ rhs))
            return x + self.inverse @ (rhs - self.matrix @ x)

        return whole


class Pockets:
    """The pockets of a pattern in slices. None holds one of the ``fixed`` unknowns."""

    def __init__(
        self, rows: np.ndarray, cols: np.ndarray, level: np.ndarray, fixed: np.ndarray
    ) -> None:
        self.level, size = level, len(level)
        # Two neighbours in a slice go together if they share one in another slice.
        inside = level[rows] == level[cols]
        along, across = (_graph(rows[x], cols[x], size) for x in (~inside, inside))
        tails, heads = (along @ along).multiply(across).nonzero()
        count, self.cell = components(tails, heads, size)

        graph = _graph(self.cell[rows], self.cell[cols], count)
        label = csgraph.connected_components(graph)[1]
        roots = np.unique(label, return_index=True)[1]
        steps = csgraph.dijkstra(graph, indices=roots, unweighted=True, min_only=True)
        sizes = np.bincount(self.cell)
        is_pocket = (steps % 2 == 1) & (sizes <= _MAX_SIZE)
        is_pocket[self.cell[fixed]] = is_pocket[self.cell[level < 0]] = False
        tails, heads = graph.nonzero()
        is_pocket[np.maximum(tails, heads)[is_pocket[tails] & is_pocket[heads]]] = False

        # For each size of pocket, an array has a row with the unknowns of each.
        order = np.argsort(self.cell, kind="stable")
        own_size = (sizes * is_pocket)[self.cell[order]]
        self.groups = [
            order[own_size == n].reshape(-1, n) for n in np.unique(sizes[is_pocket])
        ]

    def eliminate(self, matrix: sparse.csr_array) -> Thinned:
        """Take out the pockets for which that is safe, and pays."""
        found = list(self._inverses(matrix))
        is_out = np.zeros(len(self.level), bool)
        for members, _ in found:
            is_out[members] = True
        is_paired, number = _pairs(self.level, is_out)
        is_out &= is_paired[self.level]
        inverse = sparse.csr_array(matrix.shape, dtype=complex)
        for members, blocks in found:
            members, blocks = (x[is_out[members[:, 0]]] for x in (members, blocks))
            inverse += sparse.csr_array(
                (blocks.ravel(), _places(members)), matrix.shape
            )
        level = np.where(is_out | (self.level < 0), -1, number[self.level])
        return Thinned(matrix, inverse, level)

    def _inverses(
        self, matrix: sparse.csr_array
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the safe pockets of each size, with the inverses of their blocks."""
        entries = matrix.tocoo()
        tails, heads = self.cell[entries.row], self.cell[entries.col]
        strongest, bonds = (
            np.zeros(len(self.cell)),
            abs(entries.data) * (tails != heads),
        )
        np.maximum.at(strongest, tails, bonds)
        for members in self.groups:
            n = members.shape[1]
            blocks = np.asarray(matrix[_places(members)]).reshape(-1, n, n)
            is_regular = np.isfinite(np.linalg.slogdet(blocks)[1])
            members, blocks = members[is_regular], np.linalg.inv(blocks[is_regular])
            growth = abs(blocks).max(axis=(1, 2)) * strongest[self.cell[members[:, 0]]]
            yield members[growth < _GROWTH], blocks[growth < _GROWTH]


def _pairs(level: np.ndarray, is_out: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return whether each slice joins a neighbour, and its number afterwards."""
    widths = np.bincount(level[level >= 0]).astype(float)
    kept = widths - np.bincount(level[is_out], minlength=len(widths))
    pays = _OVERHEAD * (kept[:-1] + kept[1:]) ** 3 < widths[:-1] ** 3 + widths[1:] ** 3
    is_second = np.zeros(len(widths), bool)
    for first in np.flatnonzero(pays):
        is_second[first + 1] = not is_second[first]
    return is_second | np.roll(is_second, -1), np.cumsum(~is_second) - 1


def _places(members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    n = members.shape[1]
    return members.repeat(n, axis=1).ravel(), np.tile(members, n).ravel()


def _graph(tails: np.ndarray, heads: np.ndarray, size: int) -> sparse.csr_matrix:
    """Return the symmetric graph of some bonds, without loops."""
    bonds = tails != heads
    ends = tails[bonds], heads[bonds]
    graph = sparse.csr_array((np.ones(len(ends[0])), ends), (size, size))
    return pattern(sparse.csr_array(graph + graph.T))


def _diagonal(mask: np.ndarray) -> sparse.csr_array:
    kept = np.flatnonzero(mask)
    return sparse.csr_array((np.ones(len(kept)), (kept, kept)), (len(mask),) * 2)
