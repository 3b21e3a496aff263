"""All eigenvalues of a Hermitian matrix, from LAPACK on blocks as small as possible.

The time of a full diagonalization grows as N³. So before LAPACK sees a matrix:

1. Symmetries split it into blocks, which are real if possible (`_blocks`).
2. The reverse Cuthill-McKee order gathers each block near its diagonal. If that leaves
   a narrow band of width ``w``, the band solver takes only N²w steps.

Hard walls need care, since LAPACK blurs every level by the rounding error of the
largest. A Schrieffer-Wolff transformation decouples them (`_decouple_walls`), or the
low levels are diagonalized again among themselves (`graded_eigh`).
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

from ..._tolerances import EPSILON
from .._blocks import symmetry_adapted
from .._graphs import pattern, unique_rows
from .._scales import (
    WALL,
    diagonal_matrix,
    hard_walls,
    has_large_rows,
    median_strongest_hopping,
    real_if_possible,
    row_sums,
    without_cancelled,
)
from .._threads import blas_threads, lapack_routine
from ._symmetries import Reduction, find_reduction

# Up to this size, looking for structure takes longer than diagonalizing.
SMALL_MATRIX = 150
# The band solver wins if the size is this many times the width of the band.
_NARROW = 14
# The same for a few hundred orbitals, where the dense solver is less efficient.
_NARROW_IF_SMALL = 7
# A band matrix with size² × (width + 3) up to this takes a few milliseconds, about
# twice as long as the search for its symmetries.
_QUICK_BAND = 1e6
# Energies that differ by this factor are on separate scales: two digits are at stake.
_SEPARATE_SCALES = 100


class Block(NamedTuple):
    """A part of a matrix that is decoupled from the rest.

    Attributes
    ----------
    matrix
        The block.
    copies
        How often its levels occur in the whole matrix, as twice for Kramers pairs.
    unit
        If the block has hard walls, the energy scale of its other rows.
    """

    matrix: sparse.csr_array
    copies: int = 1
    unit: float | None = None

    @property
    def dense_size(self) -> int:
        """The size of the dense matrix that LAPACK gets, or 0 for a band matrix."""
        size = self.matrix.shape[0]
        is_band = self.unit is None and _NARROW * _bandwidth(self.matrix) <= size
        return 0 if is_band else size

    def eigenvalues(self) -> np.ndarray:
        """Return the levels of one copy."""
        if self.unit is not None:
            return graded_eigh(self.matrix, self.unit)[0]
        if self.dense_size:
            return _dense_eigenvalues(self.matrix.toarray("F"))
        return _band_eigenvalues(_lower_band(self.matrix)[None])[0]


def independent_blocks(
    matrix: sparse.csr_array,
    mirrors: Sequence[np.ndarray],
    reduction: Reduction | None = None,
) -> list[Block]:
    """Split a Hermitian matrix into blocks that together have its eigenvalues.

    ``mirrors`` are permutations of the orbitals that may be symmetries, and
    ``reduction`` is a basis that has split similar matrices. Both are checked here.
    """
    unit, is_small = _unit_below_walls(matrix), matrix.shape[0] <= SMALL_MATRIX
    if is_small:
        return [Block(real_if_possible(matrix), unit=unit)]
    if unit and (parts := _decouple_walls(matrix)):
        return [block for part in parts for block in independent_blocks(part, [])]
    if not unit and reduction and (reduced := reduction.blocks(matrix)):
        blocks = []
        for whole, copies in reduced:
            if whole.shape[0] <= 2 * SMALL_MATRIX:
                blocks.append(Block(whole, copies))
            else:
                blocks += [Block(part, copies) for _, part in _connected_parts(whole)]
        return blocks
    adapted, _ = symmetry_adapted(matrix, mirrors)
    return [Block(part, unit=unit) for _, part in _connected_parts(adapted)]


def eigenvalues(blocks: Sequence[Block]) -> np.ndarray:
    """Return the sorted eigenvalues of all blocks. Other threads run meanwhile."""
    levels = [np.tile(block.eigenvalues(), block.copies) for block in blocks]
    return np.sort(np.concatenate(levels))


def eigenpairs(
    matrix: sparse.csr_array, mirrors: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the sorted eigenvalues, and the eigenvectors as columns.

    ``mirrors`` are permutations of the orbitals that may be symmetries.
    """
    unit = _unit_below_walls(matrix) or np.inf
    if matrix.shape[0] <= SMALL_MATRIX:
        return graded_eigh(real_if_possible(matrix), unit)
    matrix, basis = symmetry_adapted(matrix, mirrors)
    parts = [
        (orbitals, *graded_eigh(block, unit))
        for orbitals, block in _connected_parts(matrix)
    ]
    energies = np.concatenate([values for _, values, _ in parts])
    # Each block's vectors go straight to their sorted columns, which spares a copy.
    columns = np.argsort(np.argsort(energies))
    vectors = np.empty(matrix.shape, np.result_type(matrix.dtype, basis.dtype), "F")
    for orbitals, _, states in parts:
        vectors[:, columns[: len(orbitals)]] = basis[:, orbitals] @ states
        columns = columns[len(orbitals) :]
    return np.sort(energies), vectors


def worthwhile_reduction(
    samples: Sequence[sparse.csr_array],
    mirrors: Sequence[np.ndarray],
    orbitals: np.ndarray,
    images: Sequence[np.ndarray],
) -> Reduction | None:
    """Return what `find_reduction` does, unless the ``mirrors`` alone do better.

    A reduction gives smaller blocks, but it may widen their bands.
    """
    matrix = samples[0]
    if _unit_below_walls(matrix):
        return None
    with blas_threads(0):
        reduction = find_reduction(samples, orbitals, images)
    if not (reduction and (reduced := reduction.blocks(matrix))):
        return None
    cost = sum(_cost(block) for block, _ in reduced)
    return reduction if cost <= _cost(symmetry_adapted(matrix, mirrors)[0]) else None


def _cost(matrix: sparse.csr_array) -> float:
    """Estimate the time that the eigenvalues take, in arbitrary units."""
    steps = sum(
        len(orbitals) ** 2 * min(len(orbitals), _NARROW * _bandwidth(block))
        for orbitals, block in _connected_parts(matrix)
    )
    return float(steps * (3 if matrix.dtype.kind == "c" else 1))


def _connected_parts(
    matrix: sparse.csr_array,
) -> Iterator[tuple[np.ndarray, sparse.csr_array]]:
    """Yield the orbitals and the matrix of each decoupled part, ordered as a band.

    Tiny parts are taken several at a time, since each call of LAPACK has its cost.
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


class BlochMatrix:
    """The Hermitian matrix ``H(k) = Σ_d H_d exp(i k·d)``, ready for many momenta.

    The positions of its elements do not depend on ``k``. So they are found once, and
    ordered as a band once, and each momentum costs one sparse product with the phases.

    Parameters
    ----------
    size
        The number of orbitals.
    rows, cols, shifts, data
        The elements ``H_d[row, col]``, with ``d`` as a row of ``shifts``.

    Attributes
    ----------
    is_simple
        Whether `eigenvalues` applies. The matrix is then so small, or its band so
        narrow, that seeking symmetries at each momentum would cost more than it saves.
    """

    def __init__(
        self,
        size: int,
        rows: np.ndarray,
        cols: np.ndarray,
        shifts: np.ndarray,
        data: np.ndarray,
    ) -> None:
        # The elements of a hopping share their shift. Sort only the first of each.
        is_first = np.r_[True, (shifts[1:] != shifts[:-1]).any(axis=1)]
        self._shifts, which = unique_rows(shifts[is_first])
        which, stored = which[np.cumsum(is_first) - 1], data != 0
        rows, cols, which, data = (x[stored] for x in (rows, cols, which, data))
        # The sum of the magnitudes has an element wherever H(k) can have one.
        magnitudes = sparse.csr_array((np.abs(data), (rows, cols)), shape=(size, size))
        self.size, self._magnitudes = size, magnitudes
        self._rows, self._cols = magnitudes.tocoo().row, magnitudes.indices
        keys = self._rows.astype(np.int64) * size + self._cols
        element = np.searchsorted(keys, rows.astype(np.int64) * size + cols)
        shape = len(keys), len(self._shifts)
        self._terms = sparse.csr_array((data, (element, which)), shape=shape)

        order = csgraph.reverse_cuthill_mckee(pattern(magnitudes), symmetric_mode=False)
        self._rank = np.argsort(order)
        self._below = self._rank[self._rows] - self._rank[self._cols]
        width = int(self._below.max(initial=0))
        self._is_band = _NARROW_IF_SMALL * (width + 1) <= size
        is_quick = self._is_band and size**2 * (width + 3) <= _QUICK_BAND
        self.is_simple = (size <= SMALL_MATRIX or is_quick) and not has_large_rows(
            magnitudes
        )

    def at(self, k: np.ndarray) -> sparse.csr_array:
        """Return ``H(k)``."""
        structure = self._magnitudes.indices.copy(), self._magnitudes.indptr.copy()
        data = self._elements(k[None])[0]
        return sparse.csr_array((data, *structure), shape=(self.size, self.size))

    def eigenvalues(self, momenta: np.ndarray) -> np.ndarray:
        """Return a row of sorted levels for each row of ``momenta``."""
        elements = self._elements(momenta)
        if np.all(np.abs(elements.imag) <= EPSILON * self._magnitudes.data):
            elements = elements.real
        if not self._is_band:
            stack = np.zeros((len(momenta), self.size, self.size), elements.dtype)
            stack[:, self._rows, self._cols] = elements
            return np.linalg.eigvalsh(stack)
        lower = self._below >= 0
        shape = len(momenta), self.size, self._below.max(initial=0) + 1
        bands = np.zeros(shape, elements.dtype)
        bands[:, self._rank[self._cols[lower]], self._below[lower]] = elements[:, lower]
        return _band_eigenvalues(bands)

    def _elements(self, momenta: np.ndarray) -> np.ndarray:
        """Return the stored elements of ``H(k)``, with a row for each momentum."""
        elements = (self._terms @ np.exp(1j * (self._shifts @ momenta.T))).T
        return without_cancelled(elements, self._magnitudes.data)


# LAPACK's solvers, called in a way that lets other threads run.


def _subdiagonals(matrix: sparse.csr_array) -> np.ndarray:
    """Return how far below the diagonal each stored element lies."""
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    return rows - matrix.indices


def _bandwidth(matrix: sparse.csr_array) -> int:
    return int(_subdiagonals(matrix).max(initial=0))


def _lower_band(matrix: sparse.csr_array) -> np.ndarray:
    """Return LAPACK's band storage: the element ``(j + d, j)`` is at ``[j, d]``."""
    below = _subdiagonals(matrix)
    band = np.zeros((matrix.shape[0], below.max(initial=0) + 1), matrix.dtype)
    lower = below >= 0
    band[matrix.indices[lower], below[lower]] = matrix.data[lower]
    return band


def _band_eigenvalues(bands: np.ndarray) -> np.ndarray:
    """Return the eigenvalues of a stack of `_lower_band`, which may be overwritten."""
    is_complex, (count, size, diagonals) = np.iscomplexobj(bands), bands.shape
    solve = lapack_routine("zhbev" if is_complex else "dsbev")
    if solve is None:
        return np.array([linalg.eigvals_banded(band.T, lower=True) for band in bands])
    bands = np.ascontiguousarray(bands, complex if is_complex else float)
    values = np.empty((count, size))
    integers = np.array([[size, diagonals - 1, diagonals, 1, 0]], np.intc).T
    no_vectors, work = np.empty(1, bands.dtype), [np.empty(3 * size)]
    if is_complex:
        work.insert(0, np.empty(size, complex))
    # Looking up the addresses each time would take as long as solving a small matrix.
    n, kd, ldab, ldz, info = (each.ctypes.data for each in integers)
    rest = [no_vectors.ctypes.data, ldz, *(each.ctypes.data for each in work), info]
    for band, result in zip(bands, values, strict=True):
        solve(b"N", b"L", n, kd, band, ldab, result, *rest)
        if integers[-1, 0]:
            raise np.linalg.LinAlgError("The band eigensolver did not converge.")
    return values


def _dense_eigenvalues(matrix: np.ndarray) -> np.ndarray:
    """Return the eigenvalues of a Hermitian array, which may be overwritten."""
    is_complex, size = np.iscomplexobj(matrix), len(matrix)
    solve = lapack_routine("zheev" if is_complex else "dsyev")
    if solve is None:
        return np.linalg.eigvalsh(matrix)
    matrix = np.asfortranarray(matrix, complex if is_complex else float)
    values, workspace = np.empty(size), 66 * size  # Enough for the blocked algorithm.
    n, lwork, info = np.array([[size, workspace, 0]], np.intc).T
    work = [np.empty(workspace, matrix.dtype), lwork]
    if is_complex:
        work.append(np.empty(3 * size))
    solve(b"N", b"L", n, matrix, n, values, *work, info)
    if info[0]:
        raise np.linalg.LinAlgError("The dense eigensolver did not converge.")
    return values


# Hard walls.


def _unit_below_walls(matrix: sparse.csr_array) -> float | None:
    """Return the size of the ordinary rows, if others are so large as to blur them."""
    if not has_large_rows(matrix):
        return None
    sums = row_sums(matrix)
    unit = max(median_strongest_hopping(matrix), sums.min())
    return unit if sums.max() / WALL > unit else None


def _decouple_walls(matrix: sparse.csr_array) -> list[sparse.csr_array] | None:
    """Return the effective Hamiltonians of the highest wall and of all the rest.

    This is a Schrieffer-Wolff transformation. With the wall ``W``, the rest ``R`` and
    their coupling ``C``, a low state ``ψ`` has the tail ``-T ψ`` in the wall, where
    ``T = W⁻¹ C``. The two results are ``R - C†T - T†T R`` and ``W + T C†``.

    They are as sparse as ``matrix``, so a band stays narrow. The error, the cube of
    the ratio of the two scales, is no more than diagonalization leaves.
    """
    hopping = row_sums(matrix - diagonal_matrix(matrix.diagonal())).max()
    walls = hard_walls(np.abs(matrix.diagonal()), hopping)
    if not walls:
        return None
    low, high = np.flatnonzero(~walls[-1]), np.flatnonzero(walls[-1])
    rest, wall = matrix[low][:, low], matrix[high][:, high]
    coupling = matrix[high][:, low]
    # The wall is nearly diagonal, so two Jacobi steps invert it.
    inverse = diagonal_matrix(1 / wall.diagonal())
    tails = inverse @ coupling
    tails += inverse @ (coupling - wall @ tails)
    rest = rest - coupling.conj().T @ tails
    # The last term renormalizes the states for the weight in their tails.
    parts = rest - tails.conj().T @ (tails @ rest), wall + tails @ coupling.conj().T
    return [sparse.csr_array(part / 2 + part.conj().T / 2) for part in parts]


def graded_eigh(
    matrix: np.ndarray | sparse.csr_array, unit: float
) -> tuple[np.ndarray, np.ndarray]:
    """Diagonalize a Hermitian matrix of which some elements dwarf ``unit``.

    LAPACK blurs every level by the rounding error of the largest. But the space that
    the much lower levels span is accurate. So they are diagonalized again within that
    space (the Rayleigh-Ritz method), and so on down to the scale of ``unit``.

    Returns the sorted eigenvalues, and the eigenvectors as columns.
    """
    dense = matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
    energies, vectors = np.linalg.eigh(dense)
    top = np.abs(energies).max()
    if top <= _SEPARATE_SCALES * unit:
        return energies, vectors
    matrix = sparse.csr_array(matrix)
    while top > _SEPARATE_SCALES * unit:
        window = max(1e-3 * top, 30 * unit)
        low = np.abs(energies) < window
        if not low.any():
            break
        space = _with_true_tails(matrix, vectors[:, low], energies[low], window)
        energies[low], rotation = np.linalg.eigh(space.conj().T @ (matrix @ space))
        vectors[:, low] = space @ rotation
        top = min(np.abs(energies[low]).max(), window)
    for _ in range(2):
        bounds = np.maximum(np.abs(energies), unit)
        vectors = _with_true_tails(matrix, vectors, energies, bounds)
    order = np.argsort(energies)
    return energies[order], vectors[:, order]


def _with_true_tails(
    matrix: sparse.csr_array,
    vectors: np.ndarray,
    energies: np.ndarray,
    bounds: np.ndarray | float,
) -> np.ndarray:
    """Recompute the amplitudes on orbitals far above ``bounds`` on the |energies|.

    LAPACK leaves 10⁻¹⁶ on a wall where the true amplitude is far smaller, and a wall
    of 10³⁰ would turn that into an energy of 0.01. The Schrödinger equation gives the
    amplitude from those around it: ``ψ_w = -Σ_j H_wj ψ_j / (H_ww - E)``, for j ≠ w.
    """
    diagonal = matrix.diagonal().real
    hoppings = sparse.csr_array(matrix - diagonal_matrix(matrix.diagonal()))
    heights = np.abs(diagonal) / _SEPARATE_SCALES
    rows = np.flatnonzero(heights > np.maximum(row_sums(hoppings), np.min(bounds)))
    is_far = heights[rows, None] > bounds
    gaps = np.where(is_far, diagonal[rows, None] - energies, 1)
    vectors[rows] = np.where(is_far, -(hoppings[rows] @ vectors) / gaps, vectors[rows])
    return vectors
