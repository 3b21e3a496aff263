"""The infinite sides of an interface: leads, or the outer layers of a slab, repeated.

Both kinds are a lattice whose cells are counted outward from the given system. A lead
declares that lattice. In a slab it is read off the matrix. Translating a site by the
period takes it along a *line*, and the last sites of the lines that reach the end are
the outer layer. All terms that touch this layer are repeated, once they have been
checked against those one period further in.
"""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod

import kwant
import numpy as np
from kwant.builder import InfiniteSystem, Site
from kwant.lattice import Monatomic
from numpy.typing import ArrayLike

from .._checks import as_real, listing
from .._numerics import FourierSeries, unique_rows
from .._types import Params
from ..geometry import Sample
from ..systems import (
    Hamiltonian,
    System,
    orbitals_of,
    parameters_of,
    read_graph,
    site_name,
    translated,
)

# A vector is one of a lattice if it misses by less than this share of a primitive
# vector. That allows for a period that was typed with four digits.
_ON_LATTICE = 1e-3
# Two layers, and the one behind them that the inner one hops to.
_FEWEST_LAYERS = 3


class Continuation(ABC):
    """A half-infinite lattice that is attached to the given system.

    Attributes
    ----------
    name
        What messages and pictures call it.
    norbs
        The number of orbitals of each site of a cell.
    orbitals
        Row ``d`` has the orbitals of the given system that make the cell ``d`` periods
        inside its outermost one, with -1 for those that it lacks.
    turns
        For each orbital of the given system, by how many of its periods it lies beside
        the row of these cells.
    """

    name: str
    norbs: np.ndarray
    orbitals: np.ndarray
    turns: np.ndarray

    @abstractmethod
    def hoppings(self, h: Hamiltonian, params: Params) -> FourierSeries:
        """Return the lattice, whose first axis points away from the system ``h``."""

    @abstractmethod
    def cell(self, number: int) -> list[Site]:
        """Return the sites of a cell. The first beyond the given system is 1."""


class AttachedLead(Continuation):
    """A lead made from a builder. ``touched`` are the sites of its interface."""

    def __init__(
        self,
        name: str,
        lead: InfiniteSystem,
        params: Params,
        region: System,
        touched: ArrayLike,
    ) -> None:
        taken = {n: params[n] for n in parameters_of(read_graph(lead))}
        self.name, self.system = name, System(lead, taken, check_hermiticity=False)
        self.norbs, self.turns = self.system.norbs, np.zeros((region.size, 0), int)
        # The interface is a copy of the first sites of a cell.
        touched, symmetry, sites = np.asarray(touched), lead.symmetry, self.system.sites
        own = orbitals_of(region.layout.offsets, touched)
        if not np.array_equal(region.norbs[touched], self.norbs[: len(touched)]):
            raise ValueError(
                f"The sites of {name} and those that it is attached to have different "
                "numbers of orbitals."
            )
        self.orbitals = np.full((1, self.system.size), -1)
        self.orbitals[0, : len(own)] = own
        self._start = symmetry.which(region.sites[touched[0]]) - symmetry.which(
            sites[0]
        )

    def hoppings(self, h: Hamiltonian, params: Params) -> FourierSeries:
        return hermitian(self.system, params, f" of {self.name}").series

    def cell(self, number: int) -> list[Site]:
        steps, symmetry = self._start + number, self.system.symmetry
        return [translated(symmetry, steps, site) for site in self.system.sites]


class OuterLayer(Continuation):
    """The outer layer of a slab on its ``side``, repeated with the vector ``outward``.

    Attributes
    ----------
    depth
        For each site, the number of periods to the end of its line.
    height
        And its position along the period, in periods.
    """

    def __init__(
        self, side: str, system: System, outward: np.ndarray, tolerance: float
    ) -> None:
        self.name, self.system, self.tolerance = f"the {side} side", system, tolerance
        self.side, self._outward = side, outward
        self._advice = (
            f"Build a wider slab, give another period= than {_format(outward, side)} "
            "(a pair, for two different crystals)"
        )
        layout = system.layout
        vectors = np.vstack([outward, layout.periods.reshape(-1, len(outward))])
        if np.linalg.matrix_rank(vectors, _ON_LATTICE * abs(outward).max()) < len(
            vectors
        ):
            raise ValueError(
                "period must point across the boundary, not along it, and not be zero."
            )
        self.height = layout.positions @ np.linalg.pinv(vectors)[:, 0]
        line, cells = _lines(system, vectors)
        last = np.full(line.max() + 1, cells[:, 0].min())
        np.maximum.at(last, line, cells[:, 0])
        self.depth = last[line] - cells[:, 0]

        # The lines that reach the end go on. So must all that their two outer sites are
        # bonded to, which on a slanted end may stop further back.
        goes_on = np.zeros(len(last), bool)
        bonds = np.r_[layout.bonds, layout.bonds[:, ::-1]]
        tails, heads = line[bonds[self.depth[bonds[:, 0]] < 2]].T
        new = line[self.height > self.height.max() - 1 + _ON_LATTICE]
        while len(new):
            goes_on[new] = True
            new = heads[goes_on[tails] & ~goes_on[heads]]
        outer = np.flatnonzero(goes_on[line] & (self.depth == 0))
        if single := outer[~np.isin(line[outer], line[self.depth == 1])].tolist():
            raise ValueError(
                f"The two outer layers of {self.name} differ: "
                f"{site_name(system.sites[single[0]])} has no copy one period further "
                f"in. {self._advice}, or let this side end with infinite=."
            )

        self._outer = [system.sites[i] for i in outer.tolist()]
        self.norbs = system.norbs[outer]
        first = np.full(len(last), -system.size)
        first[line[outer]] = np.cumsum(self.norbs) - self.norbs
        site = system.site_of(every := np.arange(system.size))
        # For each orbital, its index in a cell, which is negative off the lines.
        self._index = first[line[site]] + every - layout.offsets[site]
        self._depth, self.turns = self.depth[site], cells[site, 1:]
        own = self._index >= 0
        self.orbitals = np.full((self._depth[own].max() + 1, self.norbs.sum()), -1)
        self.orbitals[self._depth[own], self._index[own]] = every[own]

    def hoppings(self, h: Hamiltonian, params: Params) -> FourierSeries:
        """Return the terms that touch the outer layer, if the next one has the same."""
        h, size = h.recentered(self.turns), self.norbs.sum()
        rows, cols = self._index[h.rows], self._index[h.cols]
        inner, outer = self._depth[h.rows], self._depth[h.cols]
        shifts = np.c_[inner - outer, h.shifts]
        layer = np.where(np.minimum(rows, cols) >= 0, np.minimum(inner, outer), -1)
        terms = Hamiltonian(size, rows, cols, shifts, h.data)
        first, second = (terms.part(layer == depth).series for depth in (0, 1))
        difference = np.abs((first + second.scaled(-1)).matrices)
        if (share := difference.max() / largest_hopping(first)) > self.tolerance:
            orbital = self.orbitals[0, difference.max(axis=(0, 2)).argmax()]
            site = site_name(self.system.sites[self.system.site_of(orbital)])
            raise ValueError(
                f"The two outer layers of {self.name} differ by "
                f"{difference.max():.3g}, which is {share:.3g} of the hoppings, at "
                f"{site} or its bonds. So it is unclear what repeats. {self._advice}, "
                "or accept the outer layer with a larger tolerance= than "
                f"{self.tolerance:g}."
            )
        return first

    def cell(self, number: int) -> list[Site]:
        families = {site.family for site in self._outer}
        steps = {f: number * _steps(f, self._outward) for f in families}
        return [site.family(*(steps[site.family] + site.tag)) for site in self._outer]

    def from_other_end(self) -> np.ndarray:
        """Return the cell of each site, counted from the opposite end of the slab."""
        is_outer = np.isin(self.system.layout.offsets[:-1], self.orbitals[0])
        if np.ptp(self.height[is_outer]) < 1 - _ON_LATTICE:
            return np.floor(self.height - self.height.min() + _ON_LATTICE).astype(int)
        # The cells interlock, or the end is slanted. So each line counts for itself.
        index = self._index[self.system.layout.offsets[:-1]]
        lengths = len(self.orbitals) - (self.orbitals[::-1] >= 0).argmax(axis=0)
        return np.where(index < 0, 0, lengths[index.clip(0)] - 1 - self.depth)


def finalized_leads(syst: object) -> list[InfiniteSystem]:
    """Return the leads of a system, if they all have a Hamiltonian."""
    leads = list(getattr(syst, "leads", ()))
    if isinstance(syst, kwant.Builder):
        leads = [lead.finalized() for lead in leads]
    for number, lead in enumerate(leads):
        if not isinstance(lead, InfiniteSystem):
            raise ValueError(
                f"Lead {number} is a {type(lead).__name__}, which gives only a "
                "self-energy or modes. Counting bound states needs its Hamiltonian: "
                "attach a lead that is a kwant.Builder, and do not precalculate it."
            )
    return leads


def outer_layers(
    system: System, infinite: str, period: ArrayLike | None, tolerance: float
) -> list[Continuation]:
    """Read the sides of a slab that `Interface` is told to repeat."""
    dim = system.layout.positions.shape[1]
    vectors = _own_period(system) if period is None else as_real("period", period)
    if dim == 1 and vectors.ndim < 2:
        vectors = vectors.reshape(-1, 1)
    if vectors.shape not in [(dim,), (1, dim), (2, dim)]:
        raise ValueError(
            f"period must be a vector with {dim} component(s), like a site's "
            f"position, or a pair of them for the two sides, not {period!r}."
        )
    first, last = np.broadcast_to(vectors, (2, dim))
    sides: list[Continuation] = [
        OuterLayer(side, system, outward, tolerance)
        for side, outward in [("first", -first), ("last", last)]
        if infinite in (side, "both")
    ]
    if len(sides) == 2 and np.isin(sides[0].orbitals[0], sides[1].orbitals[0]).any():
        raise ValueError(
            "Both sides would go on from the same end. Each vector of period must "
            "point from the first side to the last, and not outward."
        )
    return sides


def hermitian(system: System, params: Params, where: str = "") -> Hamiltonian:
    """Evaluate a system, and refuse loss or gain."""
    h = system.hamiltonian({name: params[name] for name in system.params})
    if not h.is_hermitian:
        matrix = h.matrix(h.data * ~h.shifts.any(axis=1))
        site = system.site_of(abs(matrix - matrix.conj().T).sum(axis=1).argmax())
        raise ValueError(
            f"The on-site value of {site_name(system.sites[site])}{where} is not "
            "Hermitian. With loss or gain there are no real gaps in which to count "
            "states. Use kb.spectrum(sample, check_hermiticity=False) of a long sample."
        )
    return h


def largest_hopping(lattice: FourierSeries) -> float:
    """Return the largest element that is no on-site energy, or else of all."""
    sizes = np.abs(lattice.matrices)
    hoppings, own = sizes.copy(), np.arange(lattice.size)
    hoppings[np.flatnonzero(~lattice.shifts.any(axis=1))[:, None], own, own] = 0
    return float(hoppings.max() or sizes.max() or 1)


def _own_period(system: System) -> np.ndarray:
    """Return the vector of the model or the lattice along which a slab has layers."""
    sample = Sample(system.layout, system.symmetry)
    directions = sample.open if sample.along is None else [sample.along]
    vectors = [
        vector
        for layers, vector in map(sample.periods_along, directions)
        if np.ptp(layers) + 1 >= _FEWEST_LAYERS
    ]
    if len(vectors) > 1:
        raise ValueError(
            "The system has no leads, and it could go on along several directions: "
            f"{listing(_format(each, 'last') for each in vectors)}. Choose one with "
            "period=, or attach leads."
        )
    if not vectors:
        raise ValueError(
            f"The system has no leads, and no open direction with {_FEWEST_LAYERS} "
            "layers of a lattice, from which to tell what repeats. Build a wider slab, "
            "or attach leads."
        )
    return vectors[0]


def _lines(system: System, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the line of each site, and its cell in the lattice of the ``vectors``.

    A site whose own lattice lacks these vectors is a line by itself.
    """
    line = np.arange(len(system.sites))
    cells = np.zeros((len(line), len(vectors)), int)
    for number, family in enumerate(system.families):
        if not isinstance(family, Monatomic) or family.dim != vectors.shape[1]:
            continue
        steps = _steps(family, vectors)
        miss = np.linalg.norm(steps @ family.prim_vecs - vectors, axis=1)
        if (miss > _ON_LATTICE * np.linalg.norm(vectors, axis=1)).any():
            continue
        own = system.family_index == number
        tags = np.array([tuple(s.tag) for s in itertools.compress(system.sites, own)])
        cells[own] = np.floor(tags @ np.linalg.pinv(steps) + _ON_LATTICE**2)
        rest = tags - cells[own] @ steps
        line[own] = line.max() + 1 + unique_rows(rest)[1]
    return np.unique(line, return_inverse=True)[1], cells


def _steps(family: Monatomic, vectors: np.ndarray) -> np.ndarray:
    """Return the change of a tag that comes nearest to each vector."""
    return np.rint(vectors @ np.linalg.pinv(family.prim_vecs)).astype(int)


def _format(outward: np.ndarray, side: str) -> str:
    """Write the period of a side as a user would give it."""
    period = np.round(outward if side == "last" else -outward, 10) + 0
    return f"({listing(f'{x:.6g}' for x in period)})"
