"""Factorize along a dissection, and find the diagonal of the inverse."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import lapack

from .._scales import EPSILON
from ._dissection import Dissection

#: Is told which fraction of some work is done.
Report = Callable[[float], None]
# Rows, columns and values; and some unknowns with a dense matrix on them.
_Piece = tuple[np.ndarray, np.ndarray, np.ndarray]
_Update = tuple[np.ndarray, np.ndarray]

# An elimination may amplify rounding by the square of this.
_GROWTH = 100.0


class Front(NamedTuple):
    """The elimination of the ``own`` unknowns of ``[[P, B], [C, D]]``.

    ``lu`` and ``pivots`` factorize P, ``right`` is ``P⁻¹B`` and ``left`` is ``CP⁻¹``.
    """

    own: np.ndarray
    outer: np.ndarray
    lu: np.ndarray
    pivots: np.ndarray
    right: np.ndarray
    left: np.ndarray


class Fronts:
    """A multifrontal factorization. It raises `LinAlgError` if there is none.

    The matrix must store its whole diagonal, zeros included.

    A part of a sample, cut off from the rest, often has a level at the very energy
    of interest. Unknowns that would amplify rounding for that reason are left to
    the parent node, so the result keeps its digits however small the broadening.
    """

    def __init__(
        self, matrix: sparse.csr_array, tree: Dissection, report: Report
    ) -> None:
        self.tree, self.place = tree, np.argsort(tree.order)
        self._local = np.empty_like(self.place)
        # The large separators are few, and take most of the time.
        work = np.cumsum(np.diff(tree.bounds) ** 2.0 + 1000)
        self._done = (work / work[-1]).tolist()
        self.fronts: dict[int, Front] = {}
        stops, pieces = tree.bounds[1:].tolist(), self._pieces(matrix)
        updates: dict[int, list[_Update]] = defaultdict(list)
        for i, node in enumerate(tree.nodes.tolist()):
            piece, below = next(pieces), updates.pop(node, [])
            members = np.unique(np.concatenate([*piece[:2], *(u[0] for u in below)]))
            block = self._assemble(members, piece, below)
            count = int(members.searchsorted(stops[i]))
            self.fronts[node], update = _eliminate(block, members, count)
            updates[node // 2].append((self.fronts[node].outer, update))
            report(self._done[i])

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        """Return the solution for each column of ``rhs``."""
        x = np.empty(rhs.shape, complex)
        x[self.place] = rhs
        for own, outer, lu, pivots, _, left in self.fronts.values():
            if (source := x[own]).any():
                x[outer] -= left @ source
                x[own] = lapack.zgetrs(lu, pivots, source)[0]
        for front in reversed(self.fronts.values()):
            x[front.own] -= front.right @ x[front.outer]
        return x[self.place]

    def diagonal(self, report: Report) -> np.ndarray:
        """Return the diagonal of the inverse G."""

        def extend(node: int, around: np.ndarray) -> np.ndarray:
            return _inverse_on(self.fronts[node], around[0])[None]

        return self._descend(extend, 1, report)

    def squares(self, weight: sparse.csr_array, report: Report) -> np.ndarray:
        """Return the diagonal of ``G† weight G``.

        ``weight`` is Hermitian, and has elements only where the matrix has.
        """
        inside, across = {}, {}
        updates: dict[int, list[_Update]] = defaultdict(list)
        pieces = self._pieces(weight)
        for node, (own, outer, lu, pivots, right, _) in self.fronts.items():
            members, n = np.concatenate([own, outer]), len(own)
            block = self._assemble(members, next(pieces), updates.pop(node, []))
            # A vector on the outer unknowns continues inwards as -right @ vector.
            half = block[:, n:] - block[:, :n] @ right
            updates[node // 2].append((outer, half[n:] - right.conj().T @ half[:n]))
            inverse = _inverse(lu, pivots)
            inside[node] = inverse.conj().T @ block[:n, :n] @ inverse
            across[node] = inverse.conj().T @ half[:n]

        def extend(node: int, around: np.ndarray) -> np.ndarray:
            front, (green, square) = self.fronts[node], around
            mixed = across.pop(node) @ green
            upper = mixed - front.left.conj().T @ square
            inner = (
                inside.pop(node) - upper @ front.left - (mixed @ front.left).conj().T
            )
            whole = _join(inner, upper, upper.conj().T, square)
            return np.stack([_inverse_on(front, green), whole])

        return self._descend(extend, 2, report).real

    def _pieces(self, matrix: sparse.csr_array) -> Iterator[_Piece]:
        """Yield the elements by node. Each goes with the first of its two unknowns."""
        entries = matrix.tocoo()
        rows, cols = self.place[entries.row], self.place[entries.col]
        order = np.argsort(first := np.minimum(rows, cols), kind="stable")
        rows, cols, data = rows[order], cols[order], entries.data[order]
        cuts: np.ndarray = first[order].searchsorted(self.tree.bounds)
        for start, stop in itertools.pairwise(cuts):
            yield rows[start:stop], cols[start:stop], data[start:stop]

    def _assemble(
        self, members: np.ndarray, piece: _Piece, updates: list[_Update]
    ) -> np.ndarray:
        """Add up a node's own elements, and what its children have left to it."""
        (rows, cols, data), local, size = piece, self._local, len(members)
        local[members] = np.arange(size)
        block = np.zeros(size**2, complex)
        block[size * local[rows] + local[cols]] = data
        for outer, update in updates:
            block[size * local[outer, None] + local[outer]] += update
        return block.reshape(size, size)

    def _descend(
        self,
        extend: Callable[[int, np.ndarray], np.ndarray],
        count: int,
        report: Report,
    ) -> np.ndarray:
        """Follow ``count`` matrices from the root down; return the last one's diagonal.

        ``extend`` finds them on a front from their values on its outer unknowns,
        which all belong to the front of the parent.
        """
        result, local = np.empty(len(self.place), complex), self._local
        known = {1: np.zeros((count, 0, 0), complex)}
        for node, done in zip(reversed(self.fronts), self._done[::-1], strict=True):
            own, outer = self.fronts[node][:2]
            blocks = extend(node, known.pop(node))
            result[own] = blocks[-1].diagonal()[: len(own)]
            local[np.concatenate([own, outer])] = np.arange(blocks.shape[1])
            for child in self.fronts.keys() & (2 * node, 2 * node + 1):
                its = local[self.fronts[child].outer]
                known[child] = blocks.take(its, 1).take(its, 2)
            report(1 - done)
        return result[self.place]


def _inverse_on(front: Front, around: np.ndarray) -> np.ndarray:
    """Return the inverse on a front, given that on its outer unknowns."""
    lower = -around @ front.left
    inner = _inverse(front.lu, front.pivots) - front.right @ lower
    return _join(inner, -front.right @ around, lower, around)


def _inverse(lu: np.ndarray, pivots: np.ndarray) -> np.ndarray:
    return lapack.zgetri(lu, pivots, lwork=64 * len(lu))[0] if len(lu) else lu


def _join(a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray) -> np.ndarray:
    """Return ``np.block([[a, b], [c, d]])``, with one copy and less overhead."""
    n, block = len(a), np.empty((len(a) + len(d),) * 2, complex)
    block[:n, :n], block[:n, n:], block[n:, :n], block[n:, n:] = a, b, c, d
    return block


def _eliminate(
    block: np.ndarray, members: np.ndarray, count: int
) -> tuple[Front, np.ndarray]:
    """Eliminate those of the first ``count`` members that safely can be.

    Return the front, and the Schur complement on the other members.
    """
    while count:
        lu, pivots, singular = lapack.zgetrf(block[:count, :count])
        if singular:  # A tiny pivot in place of zero shows who is to blame.
            zeros = np.flatnonzero(lu.diagonal() == 0)
            lu[zeros, zeros] = EPSILON * (np.abs(block[count:]).max(initial=0) or 1)
        factors = []
        for trans, side in enumerate([block[:count, count:], block[count:, :count].T]):
            factors.append(
                lapack.zgetrs(lu, pivots, side, trans)[0] if side.size else side
            )
            if not (growth := np.abs(factors[-1]).max(initial=0)) <= _GROWTH:
                break
        if not np.isfinite(growth) or (singular and growth <= _GROWTH):
            raise linalg.LinAlgError("The matrix is singular.")
        if growth <= _GROWTH:
            right, left = factors
            front = Front(members[:count], members[count:], lu, pivots, right, left.T)
            return front, block[count:, count:] - block[count:, :count] @ right
        triangle, worst = linalg.qr(factors[-1].T, mode="r", pivoting=True)
        delayed = max(int((np.abs(triangle.diagonal()) > _GROWTH).sum()), 1)
        order = np.r_[worst[::-1], count : len(block)]
        block, members = block.take(order, 0).take(order, 1), members[order]
        count -= delayed
    none = members[:0]
    return Front(none, members, block[:0, :0], none, block[:0], block[:, :0]), block
