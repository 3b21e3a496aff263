"""All eigenvalues of a matrix, block by block."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from .._blocks import simplify
from .._graphs import pattern
from .._scales import WALL, diagonal_matrix, real_if_possible, row_sums, typical
from .._threads import blas_threads
from ._banded import Promise, Starter, at_once
from ._graded import graded_eigh
from ._symmetries import Reduction, find_reduction

# Up to this size, looking for structure takes longer than diagonalizing.
SMALL_MATRIX = 150
# The band solver wins if the size is this many times the width of the band.
_NARROW = 14


def eigenvalues(
    matrix: sparse.csr_array,
    mirrors: Sequence[np.ndarray],
    start: Starter = at_once,
    reduction: Reduction | None = None,
) -> Promise:
    """Set about finding the sorted eigenvalues; ``start`` takes the band matrices."""
    if _wall_unit(matrix):
        if matrix.shape[0] <= SMALL_MATRIX or (apart := _without_walls(matrix)) is None:
            energies = eigenpairs(matrix, mirrors)[0]
            return lambda: energies
        parts = [eigenvalues(part, [], start) for part in apart]
    elif matrix.shape[0] <= SMALL_MATRIX:
        parts = [_in_full(real_if_possible(matrix))]
    elif reduction and (reduced := reduction.blocks(matrix)):
        parts = []
        for whole, copies in reduced:
            if whole.shape[0] <= 2 * SMALL_MATRIX:
                parts += copies * [_in_full(whole)]
            else:
                parts += copies * [_of_block(b, start) for _, b in _blocks(whole)]
    else:
        blocks = _blocks(simplify(matrix, mirrors)[0])
        parts = [_of_block(block, start) for _, block in blocks]
    return lambda: np.sort(np.concatenate([part() for part in parts]))


def eigenpairs(
    matrix: sparse.csr_array, mirrors: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the sorted eigenvalues, and the eigenvectors as columns."""
    unit = _wall_unit(matrix) or np.inf
    if matrix.shape[0] <= SMALL_MATRIX:
        return graded_eigh(real_if_possible(matrix), unit)
    matrix, basis = simplify(matrix, mirrors)
    parts = [(own, *graded_eigh(block, unit)) for own, block in _blocks(matrix)]
    energies = np.concatenate([values for _, values, _ in parts])
    rank = np.argsort(np.argsort(energies))
    vectors = np.empty(matrix.shape, np.result_type(matrix.dtype, basis.dtype), "F")
    for own, _, states in parts:
        vectors[:, rank[: len(own)]] = basis[:, own] @ states
        rank = rank[len(own) :]
    return np.sort(energies), vectors


def worthwhile_reduction(
    samples: Sequence[sparse.csr_array],
    mirrors: Sequence[np.ndarray],
    orbitals: np.ndarray,
    images: Sequence[np.ndarray],
) -> Reduction | None:
    """Return what `find_reduction` does, unless the ``mirrors`` alone do better."""
    if _wall_unit(matrix := samples[0]):
        return None
    with blas_threads(0):
        reduction = find_reduction(samples, orbitals, images)
    if not (reduction and (reduced := reduction.blocks(matrix))):
        return None
    cost = sum(_cost(block) for block, _ in reduced)
    return reduction if cost <= _cost(simplify(matrix, mirrors)[0]) else None


def _cost(matrix: sparse.csr_array) -> float:
    """Estimate the time that the eigenvalues take, in arbitrary units."""
    steps = sum(
        len(own) ** 2 * min(len(own), _NARROW * int(_diagonals(block).max(initial=0)))
        for own, block in _blocks(matrix)
    )
    return float(steps * (3 if matrix.dtype.kind == "c" else 1))


def _diagonals(block: sparse.csr_array) -> np.ndarray:
    """Return how far below the diagonal each element lies."""
    return np.repeat(np.arange(block.shape[0]), np.diff(block.indptr)) - block.indices


def _wall_unit(matrix: sparse.csr_array) -> float | None:
    """Return the size of the ordinary rows, if others are so large as to blur them."""
    sums = row_sums(matrix)
    if sums.max() <= WALL * sums.min():
        return None
    unit = max(typical(matrix), sums.min())
    return unit if sums.max() > WALL * unit else None


def _without_walls(matrix: sparse.csr_array) -> list[sparse.csr_array] | None:
    """Decouple the highest walls from the rest, if they stand far above all else.

    This Schrieffer-Wolff transformation keeps a band narrow. Its error, the cube of
    the ratio of the two scales, is no more than diagonalization leaves.
    """
    diagonal = np.abs(matrix.diagonal())
    hops = row_sums(matrix - diagonal_matrix(matrix.diagonal())).max()
    heights = np.sort(np.maximum(diagonal, hops))
    cliffs = np.flatnonzero(heights[1:] > WALL * heights[:-1])
    if not len(cliffs):
        return None
    low = np.flatnonzero(diagonal <= heights[cliffs[-1]])
    high = np.flatnonzero(diagonal > heights[cliffs[-1]])
    rest, walls, coupling = (
        matrix[low][:, low],
        matrix[high][:, high],
        matrix[high][:, low],
    )
    inverse = diagonal_matrix(1 / walls.diagonal())
    tails = inverse @ coupling
    tails += inverse @ (coupling - walls @ tails)
    rest = rest - coupling.conj().T @ tails
    parts = rest - tails.conj().T @ (tails @ rest), walls + tails @ coupling.conj().T
    return [sparse.csr_array((part + part.conj().T) / 2) for part in parts]


def _blocks(matrix: sparse.csr_array) -> Iterator[tuple[np.ndarray, sparse.csr_array]]:
    """Yield the orbitals and matrix of each decoupled part, ordered as a band.

    Tiny parts are taken several at a time.
    """
    graph = pattern(matrix)
    labels = csgraph.connected_components(graph, directed=False)[1]
    order = csgraph.reverse_cuthill_mckee(graph, symmetric_mode=False)
    order = order[np.argsort(labels[order], kind="stable")]
    matrix, start = matrix[order][:, order], 0
    for stop in np.cumsum(np.bincount(labels)).tolist():
        if stop - start >= SMALL_MATRIX // 3 or stop == len(order):
            yield order[start:stop], matrix[start:stop, start:stop]
            start = stop


def _of_block(block: sparse.csr_array, start: Starter) -> Promise:
    size, diagonal = block.shape[0], _diagonals(block)
    width = diagonal.max(initial=0)
    if _NARROW * width > size:
        return _in_full(block)
    band, lower = np.zeros((width + 1, size), block.dtype, "F"), diagonal >= 0
    band[diagonal[lower], block.indices[lower]] = block.data[lower]
    return start(band)


def _in_full(block: sparse.csr_array) -> Promise:
    values = np.linalg.eigvalsh(block.toarray())
    return lambda: values
