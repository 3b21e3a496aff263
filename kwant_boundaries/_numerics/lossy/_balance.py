"""Bring a matrix as close to a normal one as a local similarity can.

A skin effect is a similarity that grows exponentially along the sample. Each row
then has the norm of its column, but for the two ends, so LAPACK's balancing leaves
it. Here the Frobenius norm of ``S⁻¹ H S`` is minimized over all orbitals at once.
"""

from __future__ import annotations

from collections import defaultdict
from graphlib import TopologicalSorter
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from .._graphs import pattern
from .._scales import diagonal_matrix, real_if_possible, row_sums

_STEPS = 40
# Newton's method stops at a change of this norm, in units of the typical element.
_SETTLED = 1e-6
# A basis of a block that is more oblique than this would cost too many digits.
_OBLIQUE = 1e6


class Balanced(NamedTuple):
    """The ``matrix`` ``S⁻¹ H S``, with ``S = diag(exp(logs)) @ basis``.

    ``basis`` is block-diagonal, and ``logs`` is constant on each of its blocks.
    """

    matrix: sparse.csr_array
    logs: np.ndarray
    basis: sparse.csr_array
    inverse: sparse.csr_array

    @property
    def obliqueness(self) -> float:
        """An estimate of the largest condition number of a block of ``basis``."""
        return float((row_sums(self.basis) * row_sums(self.inverse.T)).max())

    def sizes(self, original: sparse.csr_array) -> sparse.csr_array:
        """Return the sums of the magnitudes that went into each element."""
        return _scaled(abs(self.inverse) @ abs(original) @ abs(self.basis), self.logs)


def by_orbitals(matrix: sparse.csr_array) -> Balanced:
    """Balance with a diagonal similarity. Typical elements must be of the order 1."""
    size = matrix.shape[0]
    part, entries = triangular_parts(matrix), matrix.tocoo()
    rows, cols, data = entries.row, entries.col, entries.data
    inner = (part[rows] == part[cols]) & (rows != cols)
    sizes = sparse.csr_array(
        (np.abs(data[inner]), (rows[inner], cols[inner])), matrix.shape
    )
    identity, logs = diagonal_matrix(np.ones(size)), _reciprocal(sizes)
    start = Balanced(_scaled(sizes, logs), logs, identity, identity)
    if not _square(start.matrix) <= _square(sizes) * (1 + 1e-12):
        start = Balanced(sizes, np.zeros(size), identity, identity)
    logs = _minimize(start, _Blocks(np.arange(size))).logs

    # An element that leads one way from part to part must not grow.
    shift, across = np.zeros(part.max() + 1), np.flatnonzero(part[rows] != part[cols])
    for i in across[np.argsort(part[cols[across]])]:
        row, col = rows[i], cols[i]
        allowed = shift[part[row]] + logs[row] - logs[col]
        shift[part[col]] = min(shift[part[col]], allowed)
    logs = logs + shift[part]
    return Balanced(_scaled(matrix, logs), logs, identity, identity)


def by_blocks(matrix: sparse.csr_array, labels: np.ndarray) -> Balanced:
    """Balance with a similarity that also mixes the orbitals of equal label.

    This finds the skin effect of a cell that is written in a rotated basis.
    """
    blocks = _Blocks(labels)
    # What commutes with every such similarity, like a hard wall, is set aside.
    shift = diagonal_matrix(blocks.mean(matrix.diagonal()))
    identity = diagonal_matrix(np.ones(len(labels)))
    start = Balanced(matrix - shift, np.zeros(len(labels)), identity, identity)
    best = _minimize(start, blocks)
    return best._replace(matrix=real_if_possible(best.matrix + shift))


def triangular_parts(matrix: sparse.csr_array) -> np.ndarray:
    """Label the orbitals so that no element has a row of higher label than its column.

    The eigenvalues are then those of the diagonal blocks.
    """
    count, label = csgraph.connected_components(pattern(matrix), connection="strong")
    entries = matrix.tocoo()
    ends = np.c_[label[entries.row], label[entries.col]]
    before = defaultdict(set)
    for row, col in ends[ends[:, 0] != ends[:, 1]].tolist():
        before[col].add(row)
    order = TopologicalSorter({i: before[i] for i in range(count)}).static_order()
    return np.argsort(list(order))[label]


def _reciprocal(sizes: sparse.csr_array) -> np.ndarray:
    """Return the logarithms that best make each bond as strong both ways.

    They are exact on a tree, and wherever the loops allow it, however weak a bond is.
    """
    bonds = sparse.triu(sizes.multiply(sizes.T)).tocoo()
    first, second = bonds.row, bonds.col
    if not len(first):
        return np.zeros(sizes.shape[0])
    wanted = np.log(np.ravel(sizes[second, first] / sizes[first, second])) / 2
    where = np.tile(np.arange(len(first)), 2), np.r_[second, first]
    signs = np.repeat([1.0, -1.0], len(first))
    differences = sparse.csr_array((signs, where), (len(first), sizes.shape[0]))
    return _least_squares(differences, wanted)


def _minimize(now: Balanced, blocks: _Blocks) -> Balanced:
    """Take Newton steps ``S → S exp(X)``. The norm is convex along each of them."""
    for _ in range(_STEPS if now.matrix.nnz else 0):
        commutator, elements = blocks.commutator(now.matrix)
        step = _least_squares(commutator, -elements / 2)
        if np.linalg.norm(commutator @ step) < _SETTLED:
            break
        trials = (blocks.moved(now, step / 2**i) for i in range(12))
        norm = _square(now.matrix)
        better = next((each for each in trials if _square(each.matrix) < norm), None)
        if better is None or better.obliqueness > _OBLIQUE:
            break
        now = better
    return now


class _Blocks:
    """Hermitian block-diagonal matrices ``X``, as real vectors.

    The vector is a real matrix ``Z`` for each block, and ``2 X = Z + Zᵀ + i (Z - Zᵀ)``.
    """

    def __init__(self, labels: np.ndarray) -> None:
        _, self.block, self.sizes = np.unique(labels, False, True, True)
        order = np.argsort(self.block, kind="stable")
        self.slot = np.argsort(order) - (np.cumsum(self.sizes) - self.sizes)[self.block]
        self.width = int(self.sizes.max())
        self.members = np.full((len(self.sizes), self.width), -1)
        self.members[self.block, self.slot] = np.arange(len(labels))
        self.shape = (*self.members.shape, self.width)

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Return for each orbital the mean over its block."""
        return (np.r_[values, 0][self.members].sum(axis=1) / self.sizes)[self.block]

    def commutator(self, h: sparse.csr_array) -> tuple[sparse.csr_array, np.ndarray]:
        """Return the map from ``X`` to the elements of ``[h, X]``, and those of h."""
        entries, size = h.tocoo(), h.shape[0]
        rows, cols = entries.row.astype(int), entries.col.astype(int)
        entry, right = self._partners(cols)
        other, left = self._partners(rows)
        places = np.r_[rows[entry] * size + right, left * size + cols[other]]
        keys, row = np.unique(places, return_inverse=True)
        p, q = np.r_[cols[entry], left], np.r_[right, rows[other]]
        data = np.r_[entries.data[entry], -entries.data[other]]
        unknowns = np.r_[self._index(p, q), self._index(q, p)]
        commutator = sparse.csr_array(
            (np.r_[(1 + 1j) * data, (1 - 1j) * data] / 2, (np.tile(row, 2), unknowns)),
            (len(keys), np.prod(self.shape)),
        )
        elements = np.zeros(len(keys), complex)
        elements[np.searchsorted(keys, rows * size + cols)] = entries.data
        return commutator, elements

    def moved(self, now: Balanced, step: np.ndarray) -> Balanced:
        """Apply ``exp(X)``, keeping the trace of each block as a logarithm."""
        z = step.reshape(self.shape)
        x = (z + z.swapaxes(1, 2)) / 2
        if np.iscomplexobj(now.matrix):
            x = x + 0.5j * (z - z.swapaxes(1, 2))
        logs = self.mean(z[self.block, self.slot, self.slot])
        matrix = _scaled(now.matrix, logs)
        if self.width == 1:
            return now._replace(matrix=matrix, logs=now.logs + logs)
        x[self.block, self.slot, self.slot] -= logs
        values, vectors = np.linalg.eigh(x)
        forth, back = (
            self._sparse(vectors * np.exp(v)[:, None] @ vectors.conj().swapaxes(1, 2))
            for v in np.clip([values, -values], -5, 5)
        )
        basis, inverse = now.basis @ forth, back @ now.inverse
        return Balanced(back @ matrix @ forth, now.logs + logs, basis, inverse)

    def _partners(self, orbitals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Pair each position in ``orbitals`` with every orbital of the block there."""
        members = self.members[self.block[orbitals]]
        return np.nonzero(members >= 0)[0], members[members >= 0]

    def _index(self, p: np.ndarray, q: np.ndarray) -> np.ndarray:
        return (self.block[p] * self.width + self.slot[p]) * self.width + self.slot[q]

    def _sparse(self, blocks: np.ndarray) -> sparse.csr_array:
        p, q = self._partners(np.arange(len(self.block)))
        return sparse.csr_array((blocks.ravel()[self._index(p, q)], (p, q)))


def _least_squares(matrix: sparse.csr_array, target: np.ndarray) -> np.ndarray:
    """Return a real solution, which is small in what the equations leave free."""
    source = (matrix.conj().T @ target).real
    if np.abs(source).max() < 1e-13:
        return np.zeros(len(source))
    gram = (matrix.conj().T @ matrix).real
    damping = 1e-13 * gram.diagonal() + 1e-16
    return splu(sparse.csc_matrix(gram + diagonal_matrix(damping))).solve(source)


def _scaled(matrix: sparse.csr_array, logs: np.ndarray) -> sparse.csr_array:
    entries = matrix.tocoo()
    factors = np.exp(np.minimum(logs[entries.col] - logs[entries.row], 200))
    where = entries.row, entries.col
    return sparse.csr_array((entries.data * factors, where), matrix.shape)


def _square(matrix: sparse.csr_array) -> float:
    return float(np.vdot(matrix.data, matrix.data).real)
