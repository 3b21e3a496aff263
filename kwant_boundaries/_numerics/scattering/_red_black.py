"""Red-black reduction: halve the number of slices by eliminating every other site.

Colour a square or cubic lattice like a checkerboard. No two black sites touch, so their
block ``D`` of the matrix is inverted site by site. What remains for the red sites is
the Schur complement

    A_red - A_red,black D⁻¹ A_black,red.

It is still sparse, and two slices of it together are as wide as one slice was. The
recursive Green's function method then has half as many dense matrices to invert.

On a general lattice the place of a site is taken by a *node*: a few unknowns within
one slice, such as the orbitals of a site. Nodes are coloured by the parity of their
distance from a root, and of two black ones that touch, one turns red.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from .._graphs import components, pattern
from ._matrices import Solve

# A larger node would fill the Schur complement with too many elements.
_MAX_NODE = 16
# A node with a level at the energy stays, if it would amplify rounding by this.
_MAX_GROWTH = 100.0
# A slice that is made of two has more bonds, which add this factor to its work.
_OVERHEAD = 1.25


class RedSystem(NamedTuple):
    """A matrix from which the black nodes are eliminated.

    Attributes
    ----------
    matrix
        The whole matrix.
    inverse
        ``D⁻¹`` on the eliminated unknowns, and zero elsewhere.
    slice_of
        The new slice of each unknown, or -1 for those that are in none.
    """

    matrix: sparse.csr_array
    inverse: sparse.csr_array
    slice_of: np.ndarray

    def complement(self) -> sparse.csr_array:
        """Return the Schur complement. It is valid on the unknowns in slices only."""
        return self.matrix - self.matrix @ (self.inverse @ self.matrix)

    def extend(self, solve: Solve) -> Solve:
        """Turn a solver for the complement into one for the whole matrix."""

        def whole(rhs: np.ndarray) -> np.ndarray:
            x = solve(rhs - self.matrix @ (self.inverse @ rhs))
            return x + self.inverse @ (rhs - self.matrix @ x)

        return whole


class RedBlack:
    """The colouring of a matrix with elements at ``rows`` and ``cols``.

    ``slice_of`` is the slice of each unknown. The ``fixed`` ones stay red: they are
    those of the leads, whose dense blocks join them all.

    Attributes
    ----------
    node
        The node of each unknown.
    black
        An array for each size of node, with a row of unknowns for each black one.
    """

    def __init__(
        self,
        rows: np.ndarray,
        cols: np.ndarray,
        slice_of: np.ndarray,
        fixed: np.ndarray,
    ) -> None:
        self.slice_of, size = slice_of, len(slice_of)
        # Two neighbours in a slice form a node if they share a neighbour in another
        # slice. Such a triangle has no colouring as long as they are apart.
        inside = slice_of[rows] == slice_of[cols]
        along, across = (_graph(rows[x], cols[x], size) for x in (~inside, inside))
        tails, heads = (along @ along).multiply(across).nonzero()
        count, self.node = components(tails, heads, size)

        graph = _graph(self.node[rows], self.node[cols], count)
        label = csgraph.connected_components(graph)[1]
        roots = np.unique(label, return_index=True)[1]
        steps = csgraph.dijkstra(graph, indices=roots, unweighted=True, min_only=True)
        sizes = np.bincount(self.node)
        is_black = (steps % 2 == 1) & (sizes <= _MAX_NODE)
        is_black[self.node[fixed]] = is_black[self.node[slice_of < 0]] = False
        tails, heads = graph.nonzero()
        is_black[np.maximum(tails, heads)[is_black[tails] & is_black[heads]]] = False

        order = np.argsort(self.node, kind="stable")
        own_size = (sizes * is_black)[self.node[order]]
        self.black = [
            order[own_size == n].reshape(-1, n) for n in np.unique(sizes[is_black])
        ]

    def eliminate(self, matrix: sparse.csr_array) -> RedSystem:
        """Eliminate the black nodes for which that is safe, and saves work."""
        found = list(self._inverses(matrix))
        is_out = np.zeros(len(self.slice_of), bool)
        for nodes, _ in found:
            is_out[nodes] = True
        is_paired, number = _pair_slices(self.slice_of, is_out)
        is_out &= is_paired[self.slice_of]

        inverse = sparse.csr_array(matrix.shape, dtype=complex)
        for nodes, blocks in found:
            chosen = is_out[nodes[:, 0]]
            entries = blocks[chosen].ravel(), _block_indices(nodes[chosen])
            inverse += sparse.csr_array(entries, matrix.shape)
        slice_of = np.where(is_out | (self.slice_of < 0), -1, number[self.slice_of])
        return RedSystem(matrix, inverse, slice_of)

    def _inverses(
        self, matrix: sparse.csr_array
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the safe black nodes of each size, with the inverses of their blocks.

        There is no pivoting, so a node is safe only if its inverse is not large
        against the strongest bond that leaves it.
        """
        entries = matrix.tocoo()
        tails, heads = self.node[entries.row], self.node[entries.col]
        strongest = np.zeros(len(self.node))
        np.maximum.at(strongest, tails, abs(entries.data) * (tails != heads))
        for nodes in self.black:
            n = nodes.shape[1]
            blocks = np.asarray(matrix[_block_indices(nodes)]).reshape(-1, n, n)
            if n == 1:  # LAPACK would take a microsecond for each number.
                inverses = 1 / blocks
            else:
                is_regular = np.isfinite(np.linalg.slogdet(blocks)[1])
                nodes, inverses = nodes[is_regular], np.linalg.inv(blocks[is_regular])
            growth = abs(inverses).max(axis=(1, 2)) * strongest[self.node[nodes[:, 0]]]
            yield nodes[growth < _MAX_GROWTH], inverses[growth < _MAX_GROWTH]


def _pair_slices(
    slice_of: np.ndarray, is_out: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return whether each slice joins a neighbour, and its number afterwards.

    Two slices are joined if, without the unknowns that are out, they are then faster
    to invert. The work on a slice is the cube of its width.
    """
    widths = np.bincount(slice_of[slice_of >= 0]).astype(float)
    kept = widths - np.bincount(slice_of[is_out], minlength=len(widths))
    pays = _OVERHEAD * (kept[:-1] + kept[1:]) ** 3 < widths[:-1] ** 3 + widths[1:] ** 3
    is_second = np.zeros(len(widths), bool)
    for first in np.flatnonzero(pays):
        is_second[first + 1] = not is_second[first]
    return is_second | np.roll(is_second, -1), np.cumsum(~is_second) - 1


def _block_indices(nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows and columns of the diagonal blocks of nodes of one size."""
    n = nodes.shape[1]
    return nodes.repeat(n, axis=1).ravel(), np.tile(nodes, n).ravel()


def _graph(tails: np.ndarray, heads: np.ndarray, size: int) -> sparse.csr_matrix:
    """Return the symmetric graph of some bonds, without loops."""
    bonds = tails != heads
    ends = tails[bonds], heads[bonds]
    graph = sparse.csr_array((np.ones(len(ends[0])), ends), (size, size))
    return pattern(sparse.csr_array(graph + graph.T))
