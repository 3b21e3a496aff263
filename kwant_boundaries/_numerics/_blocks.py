"""Find a basis in which a matrix is real and falls into blocks.

Geometry only proposes a symmetry. It is used if the matrix at hand has it.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ._graphs import pattern
from ._scales import row_sums, typical

# Elements that differ by this much, relative to their size, are equal.
_ROUNDING = 2e-14


def simplify(
    matrix: sparse.csr_array, mirrors: Sequence[np.ndarray]
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Return ``U† matrix U`` and the unitary ``U``, given candidate permutations."""
    unit = typical(matrix)
    matrix = _pruned(matrix, unit)
    phases = np.ones(matrix.shape[0])
    if not matrix.data.imag.any():
        matrix = _with_data(matrix, matrix.data.real)
    else:
        real = _with_data(matrix, np.abs(matrix.data))
        gauge = _gauge(matrix, real)[0]
        data = _gauged(matrix, gauge)
        if _equal(data, data.real, unit):
            matrix, phases = _with_data(matrix, data.real), gauge
    basis = _diagonal(phases)

    sums = row_sums(matrix)
    for image in mirrors:
        if not _equal(sums, sums[image], 10 * sums.max()):
            continue
        if (sectors := _sectors(matrix, image, unit)) is not None:
            blocks = [each.conj().T @ matrix @ each for each in sectors]
            return (
                _pruned(sparse.csr_array(sparse.block_diag(blocks)), unit),
                sparse.csr_array(basis @ sparse.hstack(sectors)),
            )
    return matrix, basis


def _sectors(
    matrix: sparse.csr_array, image: np.ndarray, unit: float
) -> list[sparse.csr_array] | None:
    """Return the even and odd states, if the permutation is a symmetry up to phases."""
    mirrored = matrix[image][:, image]
    mirrored.sort_indices()
    if not (
        np.array_equal(matrix.indptr, mirrored.indptr)
        and np.array_equal(matrix.indices, mirrored.indices)
    ):
        return None
    phases, root = _gauge(matrix, mirrored)
    square = (phases * phases[image])[root]
    if np.iscomplexobj(square):
        phases = phases / np.sqrt(square)
    if not (
        _equal(_gauged(matrix, phases), mirrored.data, unit)
        and _equal(phases * phases[image], 1, 1)
    ):
        return None

    # The symmetry takes orbital image[i] to phases[i] times orbital i.
    orbitals = np.arange(len(image))
    sectors = []
    for sign in (1, -1):
        fixed = (image == orbitals) & (sign * phases.real > 0)
        first = np.flatnonzero((image > orbitals) | fixed)
        norm = np.where(fixed[first], 0.5, np.sqrt(0.5))
        data = np.r_[sign * phases[first] * norm, norm]
        where = np.r_[first, image[first]], np.tile(np.arange(len(first)), 2)
        sectors.append(sparse.csr_array((data, where), (len(image), len(first))))
    return sectors


def _gauge(
    matrix: sparse.csr_array, target: sparse.csr_array
) -> tuple[np.ndarray, np.ndarray]:
    """Return the phases that turn ``matrix`` into ``target`` on a spanning forest.

    The two have the same pattern. The second result is the root of each orbital.
    """
    size, rows = matrix.shape[0], _rows(matrix)
    graph = pattern(matrix)
    labels = csgraph.connected_components(graph, directed=False)[1]
    roots = np.unique(labels, return_index=True)[1]
    parent = csgraph.dijkstra(
        graph, indices=roots, unweighted=True, min_only=True, return_predecessors=True
    )[1]
    parent[roots] = roots
    in_tree = (parent[matrix.indices] == rows) & (matrix.indices != rows)
    ratios = target.data[in_tree] / matrix.data[in_tree]
    phases = np.ones(size, ratios.dtype)
    phases[matrix.indices[in_tree]] = ratios / np.abs(ratios)
    while (parent != parent[parent]).any():
        phases, parent = phases * phases[parent], parent[parent]
    return phases / np.abs(phases), parent


def _gauged(matrix: sparse.csr_array, phases: np.ndarray) -> np.ndarray:
    return phases[_rows(matrix)].conj() * matrix.data * phases[matrix.indices]


def _equal(a: np.ndarray, b: np.ndarray | float, unit: float) -> bool:
    return bool((np.abs(a - b) <= _ROUNDING * np.maximum(np.abs(a), unit)).all())


def _pruned(matrix: sparse.csr_array, unit: float) -> sparse.csr_array:
    """Leave out the elements that are rounding errors of zero."""
    matrix = matrix.copy()
    matrix.data[np.abs(matrix.data) <= _ROUNDING / 20 * unit] = 0
    matrix.eliminate_zeros()
    matrix.sort_indices()
    return matrix


def _rows(matrix: sparse.csr_array) -> np.ndarray:
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def _with_data(matrix: sparse.csr_array, data: np.ndarray) -> sparse.csr_array:
    return sparse.csr_array((data.copy(), matrix.indices, matrix.indptr), matrix.shape)


def _diagonal(data: np.ndarray) -> sparse.csr_array:
    return sparse.csr_array((data, np.arange(len(data)), np.arange(len(data) + 1)))
