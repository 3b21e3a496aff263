"""Graphs given by their edges, and the grouping of equal values."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph


def components(
    first: Sequence[int] | np.ndarray, second: Sequence[int] | np.ndarray, size: int
) -> tuple[int, np.ndarray]:
    """Count and label the connected components of a graph given by its edges."""
    graph = sparse.csr_matrix((np.ones(len(first)), (first, second)), (size, size))
    return csgraph.connected_components(graph, directed=False)


def pattern(matrix: sparse.csr_array) -> sparse.csr_matrix:
    """Return the graph of a matrix, in the form that every `csgraph` accepts."""
    indices = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    return sparse.csr_matrix((np.ones(matrix.nnz), *indices), matrix.shape)


def spread(values: np.ndarray, anchors: np.ndarray, bonds: np.ndarray) -> np.ndarray:
    """Extend values from the anchors to all sites, layer by layer along the bonds."""
    known = anchors.copy()
    result = np.tile(values.mean(axis=0), (len(known), 1))
    result[known] = values
    tails, heads = np.r_[bonds, bonds[:, ::-1]].T
    while (edge := known[tails] & ~known[heads]).any():
        # A neighbour counts once, however many bonds lead to its cell.
        pairs = np.unique(np.c_[heads[edge], result[tails[edge]]], axis=0)
        new, which = np.unique(pairs[:, 0].astype(int), return_inverse=True)
        mean = sparse.csr_array(
            (1 / np.bincount(which)[which], (which, np.arange(len(which))))
        )
        result[new], known[new] = mean @ pairs[:, 1:], True
    return result


def unique_rows(array: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the sorted distinct rows of an integer array, and which each row is."""
    if not array.size:
        return array[:1], np.zeros(len(array), int)
    order = np.lexsort(array.T[::-1])
    is_new = np.r_[True, np.diff(array[order], axis=0).any(axis=1)]
    which = np.empty(len(array), int)
    which[order] = np.cumsum(is_new) - 1
    return array[order[is_new]], which


def clusters(values: np.ndarray, tolerance: float) -> list[np.ndarray]:
    """Group the indices of sorted values that lie within ``tolerance``."""
    breaks = np.flatnonzero(np.diff(values) > tolerance) + 1
    return np.split(np.arange(len(values)), breaks)


def complex_clusters(values: np.ndarray, tolerance: float) -> list[np.ndarray]:
    """Group the indices of close numbers, in the order of real and imaginary part."""
    order = np.argsort(values.real, kind="stable")
    column = np.cumsum(np.diff(values.real[order], prepend=-np.inf) > tolerance)
    order = order[np.lexsort([values.imag[order], column])]
    breaks = (np.diff(column) > 0) | (np.diff(values.imag[order]) > tolerance)
    return np.split(order, np.flatnonzero(breaks) + 1)
