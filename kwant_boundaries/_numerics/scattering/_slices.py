"""The recursive Green's function method, from both ends of a wire at once.

Cut the region into slices such that bonds join neighbouring slices only. The matrix
``A = H + Σ - E`` is then block tridiagonal, and is eliminated slice by slice:

    g_i = (A_ii - A_ij g_j A_ji)⁻¹,

where ``j`` is the slice before ``i``, and ``g_i`` is the inverse on slice ``i`` of the
wire that is cut off behind it. The two ends are eliminated towards a middle slice, so
they can run side by side. All work is in dense matrices of the width of a slice, which
for a wire is several times faster than a general sparse solver.

There is no pivoting between slices. If the wire cut off at some slice has a state at
the energy, the result is inexact or NaN. So every result must be checked.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from .._threads import Mapper
from ._matrices import Factor, Solve, invert, is_faster_sparse

#: Is told the fraction of the work that is done.
Report: TypeAlias = Callable[[float], None]
_Index = TypeVar("_Index", int, np.ndarray)

# Narrower slices leave too little work to dense algebra. Wider ones mean that the
# region is no wire, unless its leads are as wide.
_MIN_WIDTH, _MAX_WIDTH = 20, 1500
# In slices more bonds across than this, a sparse solver's dissection does better.
# That needs room along the wire too: more than the second number of slices.
_MAX_DIAMETER, _SHORT = 160, 25


# Choosing the slices


def choose_slices(
    rows: np.ndarray, cols: np.ndarray, size: int, leads: list[np.ndarray]
) -> np.ndarray | None:
    """Return the slice of each unknown, or None if slicing does not pay.

    A slice is a level of a breadth-first search: the unknowns at one distance from the
    last lead. That needs no geometry. What the lead cannot reach has the number -1.

    Parameters
    ----------
    rows, cols, size
        The pattern of the region's matrix.
    leads
        The unknowns of each lead, which are all joined to each other.
    """
    if not len(leads[-1]):
        return None
    # A lead is a vertex of its own, half a bond away from each of its unknowns.
    members = np.concatenate(leads)
    hubs = size + np.repeat(range(len(leads)), list(map(len, leads)))
    ends = np.r_[rows, members].astype(np.int32), np.r_[cols, hubs].astype(np.int32)
    graph = sparse.csr_matrix((np.ones(len(ends[0])), ends), (size + len(leads),) * 2)
    graph.data = np.where(graph.indices < size, 1.0, 0.5)

    near = _distances(graph, leads[-1])[:size]
    if (near[members] < 0).any():
        return None
    farthest = max((each for each in leads if len(each)), key=lambda x: near[x].min())
    far = _distances(graph, farthest)[:size]
    slice_of = min(near, _from_both_ends(near, far), key=_cost)

    widths = np.bincount(slice_of[slice_of >= 0])
    if size < _MIN_WIDTH * len(widths):
        return None
    # A probe along the whole wire brings all of it within a few slices.
    if widths.max() > max(_MAX_WIDTH, 2 * max(map(len, leads))):
        return None
    if len(widths) > _SHORT:
        # The point farthest from any point is about an end of the longest path.
        middle = np.flatnonzero(np.abs(slice_of - len(widths) // 2) <= 1)
        slab = graph[middle][:, middle]
        if _distances(slab, int(_distances(slab, 0).argmax())).max() > _MAX_DIAMETER:
            return None
    return slice_of


def _from_both_ends(near: np.ndarray, far: np.ndarray) -> np.ndarray:
    """Number some slices by their distance from one lead, the rest from the other.

    Lines of equal distance bend behind an obstacle, and grow long. So the two families
    of lines best meet beside it, in one slice that takes what is left between them.
    """
    reached = near >= 0
    length = (near + far)[reached].min()
    first, second = (
        np.bincount(each[reached], minlength=length + 1)[: length + 1].astype(float)
        for each in (near, far)
    )

    def other_slices(power: int) -> np.ndarray:
        """For each meeting place, add up a power of the widths on its two sides."""
        before, after = (np.cumsum(w**power) - w**power for w in (first, second))
        return before + after[::-1]

    meeting = np.argmin(other_slices(3) + (reached.sum() - other_slices(1)) ** 3)
    return np.where(reached, np.clip(meeting, length - far, near), -1)


def _cost(slice_of: np.ndarray) -> float:
    return float(np.sum(np.bincount(slice_of[slice_of >= 0]) ** 3.0))


def _distances(graph: sparse.csr_matrix, start: np.ndarray | int) -> np.ndarray:
    """Return the number of bonds from the nearest start, or -1 if out of reach."""
    steps = csgraph.dijkstra(graph, directed=False, indices=start, min_only=True)
    return np.where(np.isfinite(steps), steps, -1).astype(int)


# Eliminating them


class _Eliminated(NamedTuple):
    """An eliminated slice ``j``, as its neighbour ``i`` towards the middle sees it."""

    number: int
    green: np.ndarray  # g_j
    inward: Factor  # A_ij
    outward: Factor  # A_ji


class _Carried(NamedTuple):
    """The sources and readouts of the leads that lie behind a slice, moved onto it.

    With the effective source ``s`` and readout ``r`` on that slice, ``wave`` is
    ``g s`` and ``sensitivity`` is ``gᵀ r``. Both have only the columns that are
    ``sent`` and ``read`` by those leads. ``total`` adds up ``rᵀ g s`` so far.
    """

    sent: np.ndarray
    wave: np.ndarray
    read: np.ndarray
    sensitivity: np.ndarray
    total: np.ndarray


# Is given a slice, its g, and the slices that were eliminated just before it.
_Visit: TypeAlias = Callable[[int, np.ndarray, list[_Eliminated]], None]


class Slices:
    """A block tridiagonal matrix: a sparse one, with the dense blocks of leads added.

    Parameters
    ----------
    matrix
        The sparse part.
    contacts
        For each lead, its unknowns and its block.
    slice_of
        The slice of each unknown. Those with -1 are left out.
    ends
        How many of the wire's two ends have a lead. An end without one is eliminated
        last, since a closed piece may well have a state at the energy.

    Attributes
    ----------
    members
        The unknowns of each slice.
    elements
        The number of elements in the ``g`` of all slices.
    """

    def __init__(
        self,
        matrix: sparse.csr_array,
        contacts: list[tuple[np.ndarray, np.ndarray]],
        slice_of: np.ndarray,
        ends: int,
    ) -> None:
        self.slice_of = slice_of
        order = np.argsort(slice_of, kind="stable")[np.count_nonzero(slice_of < 0) :]
        widths = np.bincount(slice_of[order])
        starts = np.cumsum(widths) - widths
        self.members = np.split(order, starts[1:])
        self.elements = int(widths @ widths)
        self._index_within = np.zeros(len(slice_of), int)
        self._index_within[order] = np.arange(len(order)) - starts[slice_of[order]]

        # Sort the elements by block, so that each block is one stretch of the arrays.
        entries = matrix.tocoo()
        i, j = slice_of[entries.row], slice_of[entries.col]
        kept = np.flatnonzero((i >= 0) & (j >= 0))
        block = _block_number(i[kept], j[kept])
        kept = kept[np.argsort(block, kind="stable")]
        self._data = entries.data[kept]
        self._rows = self._index_within[entries.row[kept]]
        self._cols = self._index_within[entries.col[kept]]
        counts = np.bincount(block, minlength=3 * len(widths))
        self._bounds = [0, *np.cumsum(counts).tolist()]
        self._contacts = [(*each, set(slice_of[each[0]].tolist())) for each in contacts]

        # Each round has the next slice from each end. The two halves are equal work.
        self._work = widths**3.0 / np.sum(widths**3.0)
        self.middle = last = len(widths) - 1
        if ends == 2:
            self.middle = int(np.cumsum(self._work).searchsorted(0.5))
        pairs = itertools.zip_longest(range(self.middle), range(last, self.middle, -1))
        self._rounds = [[i for i in pair if i is not None] for pair in pairs]
        self._rounds.append([self.middle])

    def amplitudes(
        self,
        readout: sparse.csr_array,
        source: sparse.csc_array,
        each: Mapper,
        report: Report,
    ) -> np.ndarray:
        """Return ``readout @ inv(A) @ source``, with only two slices in memory.

        Eliminating slice ``j`` adds ``r_jᵀ g_j s_j`` to the result. It also passes the
        source ``-A_ij g_j s_j`` and the readout ``-A_jiᵀ g_jᵀ r_j`` on to slice ``i``.
        """
        sources = self._by_slice(sparse.csr_array(source))
        readouts = self._by_slice(sparse.csr_array(readout.T))
        shape = readout.shape[0], source.shape[1]
        carried: dict[int, _Carried] = {}

        def visit(i: int, green: np.ndarray, links: list[_Eliminated]) -> None:
            to_send, to_read = sources.get(i, []), readouts.get(i, [])
            total = np.zeros(shape, complex)
            for link in links:
                behind = carried.pop(link.number)
                to_send.append((behind.sent, -(link.inward @ behind.wave)))
                to_read.append((behind.read, -(link.outward.T @ behind.sensitivity)))
                total += behind.total
            sent, s = _add_columns(to_send, len(green))
            read, r = _add_columns(to_read, len(green))
            wave = green @ s
            total[read[:, None], sent] += r.T @ wave
            carried[i] = _Carried(sent, wave, read, green.T @ r, total)

        self._eliminate(visit, each, report)
        return carried[self.middle].total

    def factorize(self, each: Mapper, report: Report) -> Solve:
        """Return a solver for ``A``, which keeps the ``g`` of all slices."""
        steps: dict[int, tuple[np.ndarray, list[_Eliminated]]] = {}

        def keep(i: int, green: np.ndarray, links: list[_Eliminated]) -> None:
            steps[i] = green, links

        def solve(rhs: np.ndarray) -> np.ndarray:
            x = rhs.astype(complex)
            x[self.slice_of < 0] = 0
            parts = [x[own] for own in self.members]

            def eliminate(i: int) -> None:
                green, links = steps[i]
                for link in links:
                    parts[i] -= link.inward @ parts[link.number]
                if parts[i].any():  # The half without a source stays zero.
                    parts[i] = green @ parts[i]

            def substitute(i: int) -> None:
                x[self.members[i]] = parts[i]
                for link in steps[i][1]:
                    parts[link.number] -= link.green @ (link.outward @ parts[i])

            for numbers in self._rounds:
                each(eliminate, numbers)
            for numbers in reversed(self._rounds):
                each(substitute, numbers)
            return x

        self._eliminate(keep, each, report)
        return solve

    def _eliminate(self, visit: _Visit, each: Mapper, report: Report) -> None:
        """Run the recursion for ``g``, and show each slice to ``visit``."""
        greens: dict[int, np.ndarray] = {}

        def step(i: int) -> None:
            links = [
                _Eliminated(j, greens.pop(j), self._bonds(i, j), self._bonds(j, i))
                for j in (i - 1, i + 1)
                if j in greens
            ]
            greens[i] = invert(self._schur_complement(i, links))
            visit(i, greens[i], links)

        done, work = 0.0, self._work.tolist()
        for numbers in self._rounds:
            each(step, numbers)
            done += sum(work[i] for i in numbers)
            report(done)

    def _schur_complement(self, i: int, links: list[_Eliminated]) -> np.ndarray:
        """Return ``A_ii``, with the self-energies of the eliminated slices."""
        shape = (len(self.members[i]),) * 2
        parts = [_self_energy(link) for link in links] or [np.zeros(shape, complex)]
        block = sum(parts[1:], parts[0])
        data, rows, cols = self._sparse_part(i, i)
        block[rows, cols] += data
        for index, part in self._dense_parts(i, i):
            block[index] += part
        return block

    def _bonds(self, i: int, j: int) -> Factor:
        """Return ``A_ij``, sparse if products with it are then faster."""
        data, rows, cols = self._sparse_part(i, j)
        shape = len(self.members[i]), len(self.members[j])
        attached = list(self._dense_parts(i, j))
        if not attached and is_faster_sparse(len(data), shape):
            pointers = np.searchsorted(rows, np.arange(shape[0] + 1))
            return sparse.csr_array((data, cols, pointers), shape)
        block = np.zeros(shape, complex)
        block[rows, cols] = data
        for index, part in attached:
            block[index] += part
        return block

    def _sparse_part(self, i: int, j: int) -> tuple[np.ndarray, ...]:
        """Return the values, rows and columns of the sparse elements of ``A_ij``."""
        number = _block_number(i, j)
        own = slice(self._bounds[number], self._bounds[number + 1])
        return self._data[own], self._rows[own], self._cols[own]

    def _dense_parts(self, i: int, j: int) -> Iterator[tuple[tuple, np.ndarray]]:
        """Yield the parts of contacts in ``A_ij``, each with its index there."""
        for unknowns, matrix, slices in self._contacts:
            if i in slices and j in slices:
                rows, cols = self.slice_of[unknowns] == i, self.slice_of[unknowns] == j
                within = self._index_within[unknowns]
                yield np.ix_(within[rows], within[cols]), matrix[rows][:, cols]

    def _by_slice(self, matrix: sparse.csr_array) -> dict[int, list[_Columns]]:
        """Return the rows of a matrix in each slice that has any. Few slices do."""
        found = {}
        for i in np.unique(self.slice_of[np.diff(matrix.indptr) > 0]).tolist():
            block = matrix[self.members[i]].toarray()
            used = np.flatnonzero(block.any(axis=0))
            found[i] = [(used, block[:, used])]
        return found


# The numbers of some columns of a matrix whose others are zero, and these columns.
_Columns: TypeAlias = tuple[np.ndarray, np.ndarray]


def _add_columns(terms: list[_Columns], height: int) -> _Columns:
    """Add matrices of which only some columns are stored."""
    if len(terms) == 1:
        return terms[0]
    numbers = np.unique(np.concatenate([np.zeros(0, int), *(n for n, _ in terms)]))
    total = np.zeros((height, len(numbers)), complex)
    for own, columns in terms:
        total[:, np.searchsorted(numbers, own)] += columns
    return numbers, total


def _block_number(i: _Index, j: _Index) -> _Index:
    """Count the blocks of a tridiagonal matrix row by row, with three in each."""
    return 3 * i + (j - i + 1)


def _self_energy(link: _Eliminated) -> np.ndarray:
    """Return ``-A_ij g_j A_ji``, in the order in which a sparse factor meets rows."""
    left, green, right = link.inward, link.green, link.outward
    if green.flags.c_contiguous:
        product = (right.T @ (left @ green).T).T
    else:
        product = left @ (right.T @ green.T).T
    return np.negative(product, out=product)
