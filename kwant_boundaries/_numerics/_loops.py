"""Tell whether the phases on a graph are a pure gauge."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph


def largest_holonomy(bonds: np.ndarray, angles: np.ndarray) -> float:
    """Return the largest angle, up to π, that is gathered around a basis of loops.

    A bond that is walked backward counts with the opposite angle.
    """
    if not len(bonds):
        return 0.0
    root = int(bonds.max()) + 1
    size = root + 1
    _, labels = csgraph.connected_components(_adjacency(bonds, root), directed=False)
    _, seeds = np.unique(labels, return_index=True)
    # One more node joins the components, so that a single tree spans them all.
    links = np.r_[bonds, np.c_[seeds, np.full(len(seeds), root)]]
    _, parent = csgraph.breadth_first_order(_adjacency(links, size), root, False)
    parent[root] = root

    rise = np.zeros(size)
    for (node, other), signed in (bonds.T, angles), (bonds.T[::-1], -angles):
        in_tree = parent[node] == other
        rise[node[in_tree]] = signed[in_tree]
    # Each pass doubles the stretch of the path to the root that is summed.
    while (parent != root).any():
        rise, parent = rise + rise[parent], parent[parent]
    excess = angles - rise[bonds[:, 0]] + rise[bonds[:, 1]]
    return float(np.abs((excess + np.pi) % (2 * np.pi) - np.pi).max())


def _adjacency(bonds: np.ndarray, size: int) -> sparse.csr_matrix:
    return sparse.csr_matrix((np.ones(len(bonds)), tuple(bonds.T)), (size, size))
