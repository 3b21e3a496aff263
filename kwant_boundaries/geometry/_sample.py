"""The directions of a sample, and the cell in which each of its sites lies.

Words such as "first hinge" or "third period" need integer coordinates, and a Kwant
system has only sites. A `Sample` works the coordinates out in three steps.

1. It chooses a lattice: the model's if the sample was cut from one, and else that of
   the most common family. An amorphous sample may be put on a grid.
2. It turns the lattice vectors so that periods and leads run along some of them. The
   others are the open directions.
3. If an oblique lattice is cut to a rectangle, it counts layers along x, y and z.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from kwant.builder import Site, SiteFamily, Symmetry
from kwant.lattice import Monatomic

from .._numerics import extend_along_bonds
from ..systems import Chains, Graph, Layout, Sublattice, families_of, read_graph
from ._cells import Frame, adapted_basis, coordinates, frame_for, steps_of, tags_of
from ._leads import PARALLEL, End, cosine, direction, ends_of, wire_period
from ._outline import Outline
from ._rims import Rims, find_rims

# A Cartesian axis is a direction of the lattice if it has Miller indices this small.
_MAX_INDEX = 12
# The mean number of sites in a cell of the grid for an amorphous sample. At random
# positions, one cell in twenty is then empty, which leaves the outline clear.
_SITES_PER_BIN = 3
# Fewer sites than this, all in one cell, are a molecule and not an amorphous sample.
_FEWEST_AMORPHOUS = 16


class Sample:
    """The sites of a system on a lattice. It needs no parameters, model or A sites.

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
    bin_amorphous
        Whether a finite sample that has positions but no lattice is put on a grid.
        Otherwise it has no directions: ``vectors`` is empty.

    Attributes
    ----------
    on_lattice
        Which sites have a cell of their own. The others, such as those of a probe,
        go with their neighbours.
    is_amorphous
        Whether the cells are those of a grid that ``bin_amorphous`` has asked for.
    anchors, has_A
        The sites that make the outline: the A sites, or else all on the lattice.
    vectors, basis
        The real-space step along each direction, and the matrix that turns lattice
        indices into cells. It is the identity unless a period is oblique.
    cells
        The integer cell of each site, with a column for each direction.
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
        *,
        bin_amorphous: bool = False,
    ) -> None:
        self.sites, self.bonds, self.symmetry = layout.sites, layout.bonds, symmetry
        self.families, self.family_index = families_of(self.sites)
        if is_A is None:
            roles = [isinstance(f, Sublattice) and f.is_A for f in self.families]
            is_A = np.array(roles)[self.family_index]
        ends = ends_of(leads)
        symmetries = symmetry, *(end.symmetry for end in ends[:2])
        self.frame = frame_for(self.families, *symmetries)
        self._choose_lattice(is_A)
        has_wire = any(not isinstance(end.site.family, Chains) for end in ends)
        self.is_amorphous = bin_amorphous and not has_wire and self._put_on_grid()
        self.basis = np.eye(len(self.vectors), dtype=int)
        # The directions along which neither a period nor a lead runs.
        self._across = list(range(len(self.vectors)))
        self.open = self._across[: self.frame.codim if self.frame else None]

        self.along: int | None = None
        self.period, self.axis = np.zeros(len(self.sites), int), np.zeros(0)
        if symmetry.num_directions:
            self._turn_to(symmetry, self._site)
        elif self.frame and len(self.vectors) == self.frame.codim + 1:
            self._run_along(self.frame.codim)
        elif ends and isinstance(ends[0].site.family, Chains):
            self._run_between_contacts(ends[0])
        elif ends:
            self._run_into(ends[0], direction(leads, ends[0].number), count)

    @cached_property
    def rest(self) -> np.ndarray:
        """For each site, what tells it from the others of its family and cell."""
        sites = list(itertools.compress(self.sites, self.on_lattice))
        if self.is_amorphous:
            own = np.zeros((len(sites), 0), int)
        elif self.frame and self.frame.template is not None:
            own = tags_of([self.frame.template.to_fd(site) for site in sites])
        else:
            own = coordinates(sites, self.symmetry).rest
        result = np.zeros((len(self.sites), own.shape[1]), int)
        result[self.on_lattice] = own
        return result

    @cached_property
    def rims(self) -> Rims | None:
        """The true boundary, unless it is that of the convex hull."""
        if not self.symmetry.num_directions:
            return find_rims(self.cells)
        # A period of several cells may hold a hole. It must run along one direction.
        steps = np.abs(steps_of(self.symmetry, self._site, self._index) @ self.basis)
        periods = {i: 1 for i in range(len(self.vectors)) if i not in self.open}
        periods |= {s.argmax(): s.max() for s in steps if np.count_nonzero(s) == 1}
        return find_rims(self.cells, periods)

    @cached_property
    def upright(self) -> np.ndarray:
        """The integer matrix that turns cells into the layers that sides refer to.

        It is the identity, unless the open directions of an oblique lattice are cut
        to a rectangle. The layers then follow the Cartesian axes.
        """
        result, columns = np.eye(len(self.vectors), dtype=int), self._across
        if self.frame or self.has_A or len(columns) < 2:
            return result
        matrix = _miller_indices(self.vectors, columns)
        outline = Outline(self.cells[self.anchors][:, columns])
        if matrix is not None and outline.simplex is None:
            # Take the axes in which the bounding box holds fewer cells.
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
        # A lattice vector may span several Cartesian layers: two in graphene.
        step = np.linalg.inv(self.upright)[column]
        stride = next(n for n in itertools.count(1) if _is_whole(n * step))
        layers = self.layers[:, column]
        start = 0 if self.has_A and self.frame else layers[self.on_lattice].min()
        return (layers - start) // stride, np.rint(stride * step) @ self.vectors

    def _choose_lattice(self, is_A: np.ndarray) -> None:
        """Choose the lattice, and give each site its cell on it."""
        usable = np.array(list(map(self._is_usable, self.families)))[self.family_index]
        self.has_A = bool((usable & is_A).any())
        candidates = usable & is_A if self.has_A else usable
        main = np.bincount(self.family_index, candidates).argmax()
        self._site = self.sites[int((self.family_index == main).argmax())]
        self.vectors: np.ndarray = np.zeros((0, 0))
        self.on_lattice = self.anchors = np.ones(len(self.sites), bool)
        self.cells = np.zeros((len(self.sites), 0), int)
        if usable.any():
            frame = self.frame or Frame(None, 0)
            self.vectors = frame.vectors(self._site)
            fits = np.array(list(map(self._fits, self.families)))[self.family_index]
            self.on_lattice, self.anchors = usable & fits, candidates & fits
            own = self._index(list(itertools.compress(self.sites, self.on_lattice)))
            self.cells = self._filled(own, self.on_lattice)

    def _put_on_grid(self) -> bool:
        """Give the sites of an amorphous sample cells, and tell whether it is one.

        People write it with a family of their own, or with a lattice for each site.
        """
        if (
            self.frame
            or self.symmetry.num_directions
            or np.ptp(self.cells, axis=0).any()
        ):
            return False
        own = np.array([not isinstance(f, Chains) for f in self.families])
        own = own[self.family_index]
        try:
            sites = itertools.compress(self.sites, own)
            positions = np.array([site.pos for site in sites], float)
        except (AttributeError, TypeError, ValueError):
            return False
        distinct = len(np.unique(positions, axis=0))
        if distinct < _FEWEST_AMORPHOUS:
            return False
        positions = positions.reshape(len(positions), -1)
        lengths = np.ptp(positions, axis=0)
        wide = lengths > 1e-9 * lengths.max()
        spacing = (_SITES_PER_BIN * lengths[wide].prod() / distinct) ** (1 / wide.sum())
        bins = np.ceil(lengths[wide] / spacing)
        fractions = (positions - positions.min(axis=0))[:, wide] / lengths[wide]
        self.vectors = np.eye(len(lengths))[wide] * (lengths[wide] / bins)[:, None]
        self.on_lattice = self.anchors = own
        self.cells = self._filled(
            np.minimum(fractions * bins, bins - 1).astype(int), own
        )
        return True

    def _is_usable(self, family: SiteFamily) -> bool:
        """Whether a family is a lattice of the sample, and not the metal of a lead."""
        if isinstance(family, Chains):
            return False
        return self.frame.knows(family) if self.frame else isinstance(family, Monatomic)

    def _fits(self, family: SiteFamily) -> bool:
        """Whether a family lives in the same space as the chosen lattice."""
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
                fractions = offsets @ np.linalg.pinv(main.prim_vecs)
                cells[which == i] = np.floor(fractions + 1e-6)
        return cells

    def _filled(self, values: np.ndarray, known: np.ndarray) -> np.ndarray:
        """Give the sites that have no value the one of their neighbours."""
        if known.all():
            return values
        return np.rint(
            extend_along_bonds(values.astype(float), known, self.bonds)
        ).astype(int)

    def _turn_to(self, symmetry: Symmetry, site: Site) -> list[int]:
        """Turn the directions so that the periods run along some, and return those."""
        if not len(self.vectors):
            return []
        steps = steps_of(symmetry, site, self._index)
        if np.linalg.matrix_rank(steps) < len(steps):  # They are no lattice vectors.
            self.open = self._across = []
            return []
        self.basis, used = adapted_basis(steps)
        self.cells = self.cells @ self.basis
        self.vectors = np.linalg.solve(self.basis, self.vectors)
        self._across = [i for i in self._across if i not in used]
        if steps[:, self.open].any():
            self.open = self._across
        return used

    def _run_along(self, column: int) -> None:
        """Make the sample a finite wire along one of its directions."""
        self.period, self.axis = self.periods_along(column)
        self.along, self.open = column, [i for i in self._across if i != column]

    def _run_between_contacts(self, end: End) -> None:
        """Make it a wire that runs away from ``end``, its first metallic contact."""
        for column in self._across:
            if cosine(self.periods_along(column)[1], end.vector) < -PARALLEL:
                self._run_along(column)

    def _run_into(self, end: End, sign: int, count: int | None) -> None:
        """Make it a piece of the wire of a lead, which points ``sign`` along it."""
        period = wire_period(read_graph(end.wire), count)
        families = families_of(period.lead.sites).distinct
        known = np.array([f in families for f in self.families])[self.family_index]
        if not known.any():
            return
        own = period.which(list(itertools.compress(self.sites, known)))
        turns = self._filled(sign * own[:, None], known)[:, 0]
        self.period, self.axis = turns - turns.min(), sign * period.vector
        if not (known & self.on_lattice).any():
            self.open = self._across = []
            return
        site = self.sites[int((known & self.on_lattice).argmax())]
        for column in self._turn_to(end.symmetry, site):
            step = steps_of(end.symmetry, site, self._index)[0] @ self.basis
            self.cells[:, column] = np.sign(sign * step[column]) * self.period
            self.along = column


def _miller_indices(vectors: np.ndarray, columns: list[int]) -> np.ndarray | None:
    """Return the Miller indices of Cartesian axes, as columns, if they have any.

    The axes are made normal to the directions that are not among ``columns``.
    """
    normal = list(np.linalg.qr(np.delete(vectors, columns, axis=0).T)[0].T)
    indices = []
    for axis in np.eye(vectors.shape[1]):
        # Gram-Schmidt, within the space that the lattice spans.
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
    """Whether a vector is integer, allowing for lattice vectors typed with 4 digits."""
    return bool(np.abs(vector - np.rint(vector)).max() < 1e-3)
