"""The directions of a sample, and the cell in which each of its sites lies."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from kwant.builder import Site, SiteFamily, Symmetry
from kwant.lattice import Monatomic

from .._numerics import spread
from ..systems import Chains, Graph, Layout, Sublattice, families_of, read_graph
from ._cells import adapted_basis, coordinates, steps_of, tags_of
from ._frame import Frame, frame_for
from ._leads import PARALLEL, End, cosine, direction, ends_of
from ._outline import Outline
from ._periods import wire_period

# A Cartesian axis is a direction of the lattice if it has indices this small.
_MAX_INDEX = 12


class Sample:
    """Sites on a lattice. It takes neither parameters, nor a model, nor A sites.

    There is a direction for each lattice vector: the model's if the sample is cut
    from one, and else the primitive ones. A direction is open unless the sample is
    periodic along it, or is a piece of a wire that runs along it.

    Parameters
    ----------
    layout, symmetry
        The sites and bonds of a system, and its symmetry.
    leads
        The leads, finalized or not, of the device that the system is or belongs to.
    is_A
        Which sites are A sites. By default the families tell, if they can.
    count
        The periods in a cell of the first lead, if they are known.

    Attributes
    ----------
    on_lattice
        Which sites have a cell of their own. The others, such as those of a probe,
        go with their neighbours.
    anchors, has_A
        The sites that make the outline: the A sites, or else all on the lattice.
    vectors, basis
        The real-space step along each direction, and the matrix that turns lattice
        indices into cells. It is the identity unless a period is oblique.
    cells
        The integer cell of each site, with a column for each direction. It is 0
        along periodic ones.
    open
        The open directions. In a slab, ``cells[:, open[0]]`` is each site's layer.
    along
        The direction of a finite wire, or None if neither a model nor a lead tells.
    period, axis
        The period that each site lies in along that wire, and its real-space vector.
    """

    def __init__(
        self,
        layout: Layout | Graph,
        symmetry: Symmetry,
        leads: Sequence[object] = (),
        is_A: np.ndarray | None = None,
        count: int | None = None,
    ) -> None:
        self.sites, self.bonds, self.symmetry = layout.sites, layout.bonds, symmetry
        self.families, self.family_index = families_of(self.sites)
        if is_A is None:
            roles = [isinstance(f, Sublattice) and f.is_A for f in self.families]
            is_A = np.array(roles)[self.family_index]
        ends = ends_of(leads)
        symmetries = symmetry, *(end.symmetry for end in ends[:2])
        self.frame = frame_for(self.families, *symmetries)
        self._place(is_A)

        self.along: int | None = None
        self.period, self.axis = np.zeros(len(self.sites), int), np.zeros(0)
        if symmetry.num_directions:
            self.cells[:, self._turn_to(symmetry, self._site)] = 0
        elif self.frame and len(self.vectors) == self.frame.codim + 1:
            self._run_along(self.frame.codim)
        elif ends and isinstance(ends[0].site.family, Chains):
            self._run_between_contacts(ends[0])
        elif ends:
            self._run_into(ends[0], direction(leads, ends[0].number), count)

    @cached_property
    def rest(self) -> np.ndarray:
        """For each site, what tells it from the others of its family and cell."""
        if self.frame and self.frame.template is not None:
            return tags_of([self.frame.template.to_fd(site) for site in self.sites])
        return coordinates(self.sites, self.symmetry).rest

    @cached_property
    def upright(self) -> np.ndarray:
        """The integer matrix that turns cells into the layers that sides refer to.

        It is the identity, unless the open directions of an oblique lattice are cut
        to a rectangle. The layers then follow the Cartesian axes.
        """
        result, columns = np.eye(len(self.vectors), dtype=int), self._uncut
        if self.frame or self.has_A or len(columns) < 2:
            return result
        matrix = _cartesian(self.vectors, columns)
        outline = Outline(self.cells[self.anchors][:, columns])
        if matrix is not None and outline.simplex is None:
            cells = outline.cells
            boxes = [np.prod(np.ptp(c, axis=0) + 1.0) for c in (cells, cells @ matrix)]
            if boxes[1] / abs(np.linalg.det(matrix)) < boxes[0] - 1e-6:
                result[np.ix_(columns, columns)] = matrix
        return result

    @cached_property
    def layers(self) -> np.ndarray:
        """The layer of each site along each direction, growing from first to last."""
        return self.cells @ self.upright

    def lengthwise(self) -> int:
        """Return the direction of the wire, or else the longest one, or the last."""
        if self.along is not None:
            return self.along
        steps = np.linalg.norm(np.linalg.solve(self.upright, self.vectors), axis=1)
        lengths = (np.ptp(self.layers[self.anchors], axis=0) + 1) * steps
        longest = np.flatnonzero(lengths > PARALLEL * lengths.max())
        return int(longest[0]) if len(longest) == 1 else len(lengths) - 1

    def periods_along(self, column: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the period of each site along a direction, and the period's vector."""
        if column == self.along:
            return self.period, self.axis
        step = np.linalg.inv(self.upright)[column]
        stride = next(n for n in itertools.count(1) if _is_whole(n * step))
        layers = self.layers[:, column]
        start = 0 if self.has_A and self.frame else layers[self.on_lattice].min()
        return (layers - start) // stride, np.rint(stride * step) @ self.vectors

    def _place(self, is_A: np.ndarray) -> None:
        """Choose the lattice, and give each site its cell on it."""
        usable = np.array(list(map(self._is_usable, self.families)))[self.family_index]
        self.has_A = bool((usable & is_A).any())
        among = usable & is_A if self.has_A else usable
        main = np.bincount(self.family_index, among).argmax()
        self._site = self.sites[int((self.family_index == main).argmax())]
        self.vectors: np.ndarray = np.zeros((0, 0))
        self.on_lattice = self.anchors = np.ones(len(self.sites), bool)
        self.cells = np.zeros((len(self.sites), 0), int)
        if usable.any():
            frame = self.frame or Frame(None, 0)
            self.vectors = frame.vectors(self._site)
            fits = np.array(list(map(self._fits, self.families)))[self.family_index]
            self.on_lattice, self.anchors = usable & fits, among & fits
            own = self._index(list(itertools.compress(self.sites, self.on_lattice)))
            self.cells = self._filled(own, self.on_lattice)
        self.basis = np.eye(len(self.vectors), dtype=int)
        self._uncut = list(range(len(self.vectors)))
        self.open = self._uncut[: self.frame.codim if self.frame else None]

    def _is_usable(self, family: SiteFamily) -> bool:
        if isinstance(family, Chains):
            return False
        return self.frame.knows(family) if self.frame else isinstance(family, Monatomic)

    def _fits(self, family: SiteFamily) -> bool:
        return bool(self.frame) or getattr(family, "dim", 0) == self._site.family.dim

    def _index(self, sites: Sequence[Site]) -> np.ndarray:
        """Return the cells of sites. On another lattice, their positions tell."""
        if self.frame:
            return self.frame.cells(sites)
        main, (families, which) = self._site.family, families_of(sites)
        cells = np.zeros((len(sites), main.lattice_dim), int)
        for i, family in enumerate(families):
            own = list(itertools.compress(sites, which == i))
            if np.array_equal(family.prim_vecs, main.prim_vecs):
                cells[which == i] = tags_of(own)
            else:
                offsets = np.array([site.pos for site in own]) - main.offset
                cells[which == i] = (
                    offsets @ np.linalg.pinv(main.prim_vecs) + 1e-6
                ) // 1
        return cells

    def _filled(self, values: np.ndarray, known: np.ndarray) -> np.ndarray:
        """Give the sites that have no value the one of their neighbours."""
        if known.all():
            return values
        return np.rint(spread(values.astype(float), known, self.bonds)).astype(int)

    def _turn_to(self, symmetry: Symmetry, site: Site) -> list[int]:
        """Choose directions of which only those returned see the periods."""
        if not len(self.vectors):
            return []
        steps = steps_of(symmetry, site, self._index)
        if np.linalg.matrix_rank(steps) < len(steps):  # They are no lattice vectors.
            self.open = self._uncut = []
            return []
        self.basis, used = adapted_basis(steps)
        self.cells = self.cells @ self.basis
        self.vectors = np.linalg.solve(self.basis, self.vectors)
        self._uncut = [i for i in self._uncut if i not in used]
        if steps[:, self.open].any():
            self.open = self._uncut
        return used

    def _run_along(self, column: int) -> None:
        self.period, self.axis = self.periods_along(column)
        self.along, self.open = column, [i for i in self._uncut if i != column]

    def _run_between_contacts(self, end: End) -> None:
        for column in self._uncut:
            if cosine(self.periods_along(column)[1], end.vector) < -PARALLEL:
                self._run_along(column)

    def _run_into(self, end: End, sign: int, count: int | None) -> None:
        """Count the periods of a lead, which points along them if ``sign`` is 1."""
        period = wire_period(read_graph(end.wire), count)
        families = families_of(period.lead.sites).distinct
        known = np.array([f in families for f in self.families])[self.family_index]
        if not known.any():
            return
        own = [[period.which(site)] for site in itertools.compress(self.sites, known)]
        turns = self._filled(sign * np.array(own), known)[:, 0]
        self.period, self.axis = turns - turns.min(), sign * period.vector
        if not (known & self.on_lattice).any():
            self.open = self._uncut = []
            return
        site = self.sites[int((known & self.on_lattice).argmax())]
        for column in self._turn_to(end.symmetry, site):
            step = steps_of(end.symmetry, site, self._index)[0] @ self.basis
            self.cells[:, column] = np.sign(sign * step[column]) * self.period
            self.along = column


def _cartesian(vectors: np.ndarray, columns: list[int]) -> np.ndarray | None:
    """Return the Miller indices of Cartesian axes, as columns, if they have any.

    The axes are made normal to the directions that are not among ``columns``.
    """
    normal = list(np.linalg.qr(np.delete(vectors, columns, axis=0).T)[0].T)
    indices = []
    for axis in np.eye(vectors.shape[1]):
        axis = np.linalg.pinv(vectors) @ vectors @ axis
        axis -= sum((axis @ other) * other for other in normal)
        if (length := np.linalg.norm(axis)) < 1e-6:
            continue
        normal.append(axis / length)
        heights = vectors[columns] @ axis
        multiples = np.outer(range(1, _MAX_INDEX + 1), heights / np.abs(heights).max())
        indices += list(filter(_is_whole, multiples))[:1]
    return np.rint(indices).T.astype(int) if len(indices) == len(columns) else None


def _is_whole(vector: np.ndarray) -> bool:
    return bool(np.abs(vector - np.rint(vector)).max() < 1e-3)
