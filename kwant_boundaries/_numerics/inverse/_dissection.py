"""Cut the graph of a sparse matrix in halves, again and again."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

# Smaller parts would cost more in calls than they save in arithmetic.
_LEAF = 64


class Dissection:
    """A nested dissection of the unknowns of any matrix with this pattern.

    The separators and the undivided parts are the nodes of a binary tree. Node 1 is
    the root, and the children of ``n`` are ``2n`` and ``2n + 1``.

    Attributes
    ----------
    order
        The unknowns, node by node, with children before their parents.
    nodes, bounds
        ``nodes[i]`` holds ``order[bounds[i]:bounds[i + 1]]``, which may be empty.
    """

    def __init__(self, matrix: sparse.csr_array) -> None:
        size = matrix.shape[0]
        ones = np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr
        graph = sparse.csr_array(ones, matrix.shape)
        graph = (graph + graph.T).tocoo()
        tails, heads = graph.row.astype(np.int32), graph.col.astype(np.int32)
        node, is_open, used = np.ones(size, int), np.ones(size, bool), [np.ones(1, int)]
        while (is_open := is_open & (np.bincount(node)[node] > _LEAF)).any():
            inside = is_open[tails] & is_open[heads]
            tails, heads = tails[inside], heads[inside]
            is_far = _far_halves(tails, heads, node, is_open)
            is_open &= ~_separators(tails, heads, node, is_far)
            node[is_open] = 2 * node[is_open] + is_far[is_open]
            used.append(np.unique(node[is_open]))
        self.order = np.argsort(-node, kind="stable")
        self.nodes = np.concatenate(used)[::-1]
        self.bounds = np.r_[0, np.cumsum(np.bincount(node)[self.nodes])]


def _far_halves(
    tails: np.ndarray, heads: np.ndarray, node: np.ndarray, is_open: np.ndarray
) -> np.ndarray:
    """Mark the half of each open part that is farther from one of its ends."""
    size = len(node)
    starts = np.r_[0, np.cumsum(np.bincount(tails, minlength=size))].astype(np.int32)
    graph = sparse.csr_matrix((np.ones(len(heads)), heads, starts), (size, size))
    # On a symmetric graph this gives the plain components, without a transpose.
    count, piece = csgraph.connected_components(graph, connection="strong")
    found = np.flatnonzero(is_open)
    for _ in range(2):
        last = np.full(count, -1)
        np.maximum.at(last, piece[found], np.arange(len(found)))
        found = _breadth_first(graph, found[last[last >= 0]])
    found = found[np.argsort(node[found] * count + piece[found], kind="stable")]
    sizes = np.bincount(node[found])
    middles = np.cumsum(sizes) - sizes // 2
    is_far = np.zeros(size, bool)
    is_far[found] = np.arange(len(found)) >= middles[node[found]]
    return is_far


def _breadth_first(graph: sparse.csr_matrix, seeds: np.ndarray) -> np.ndarray:
    """Return the vertices by their distance from the seeds."""
    root, edges = graph.shape[0], graph.nnz + len(seeds)
    heads = np.concatenate([graph.indices, seeds], dtype=np.int32)
    starts = np.append(graph.indptr, np.int32(edges))
    rooted = sparse.csr_matrix((np.ones(edges), heads, starts), (root + 1, root + 1))
    return csgraph.breadth_first_order(rooted, root, return_predecessors=False)[1:]


def _separators(
    tails: np.ndarray, heads: np.ndarray, node: np.ndarray, is_far: np.ndarray
) -> np.ndarray:
    """Mark the vertices next to the cut of each part, on the side that has fewer."""
    touches = np.zeros(len(node), bool)
    touches[tails[is_far[tails] != is_far[heads]]] = True
    excess = np.bincount(node, touches * np.where(is_far, 1, -1))
    return touches & (is_far == (excess[node] <= 0))
