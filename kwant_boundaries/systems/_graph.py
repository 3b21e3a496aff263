"""Read the sites, bonds and values of a Kwant system into arrays.

Kwant has three kinds of system: builders, finalized builders, and a user's own subclass
of `kwant.system.FiniteSystem`, which is called low-level. Each becomes the same
`Graph`, with the sites in the order of Kwant's own matrices. A builder is read without
finalizing it, since Kwant finalizes neither two periodic directions nor hoppings beyond
the next cell. No value function is called here.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import kwant
import numpy as np
import tinyarray as ta
from kwant.builder import FiniteSystem, InfiniteSystem, Site, SiteFamily, Symmetry
from numpy.typing import ArrayLike

from .._kwant_internals import (
    StoredValue,
    builder_terms,
    graph_edges,
    is_reverse_hopping,
    stored_values,
)
from .._types import KwantSystem, KwantValue
from ._values import Renamed, Value, adopted, as_matrix, parameter_names

# The two directions of a low-level hopping may differ by this much of their size.
# Each may have been computed on its own, from phases of many turns.
_SAME_HOPPING = 1e-10


class Values(NamedTuple):
    """Many terms that share few values: term ``i`` has ``distinct[which[i]]``."""

    distinct: list[Any]
    which: np.ndarray


class Graph(NamedTuple):
    """One cell of a system, with each hopping in the direction it was set in.

    Hopping ``n`` is the block ``<i|H|j>`` with ``i, j = bonds[n]``, where site ``j`` is
    translated by ``shifts[n]`` periods. Its conjugate is implied.
    """

    sites: Sequence[Site]
    symmetry: Symmetry
    onsites: Values
    bonds: np.ndarray
    shifts: np.ndarray
    hoppings: Values


def read_graph(syst: KwantSystem) -> Graph:
    """Read any kind of Kwant system. Its leads are left out."""
    if isinstance(syst, kwant.Builder):
        graph = _read_builder(syst)
    elif isinstance(syst, FiniteSystem | InfiniteSystem):
        graph = _read_finalized(syst)
    elif is_low_level(syst):
        graph = _read_low_level(syst)
    else:
        hint = " Call its build(shape) first." if hasattr(syst, "template") else ""
        raise TypeError(
            "Expected a kwant.Builder or a finalized builder, "
            f"not {type(syst).__name__}.{hint}"
        )
    if not graph.sites:
        raise ValueError("The system has no sites. Add some to the builder first.")
    return graph


def distinct(objects: Sequence[Any]) -> Values:
    """Group objects by identity, in the order in which they first appear."""
    _, first, which = np.unique(_ids(objects), return_index=True, return_inverse=True)
    order = np.argsort(first)
    return Values([objects[i] for i in first[order].tolist()], np.argsort(order)[which])


def _ids(objects: Sequence[Any]) -> np.ndarray:
    """Return the identities of objects, which are far quicker to compare."""
    return np.fromiter(map(id, objects), np.int64, len(objects))


def families_of(sites: Sequence[Site]) -> Values:
    """Group sites by family. As in Kwant, families with the same text are one."""
    objects, which = distinct([site.family for site in sites])
    first: dict[str, int] = {}
    same = [first.setdefault(f.canonical_repr, i) for i, f in enumerate(objects)]
    kept, index = np.unique(np.array(same, int), return_inverse=True)
    return Values([objects[i] for i in kept], index[which])


def translated(symmetry: Symmetry, steps: ArrayLike, site: Site) -> Site:
    """Move a site by whole periods, which any `Symmetry` takes as a tinyarray."""
    return symmetry.act(ta.array(steps, int), site)


def is_periodic(syst: object) -> bool:
    """Whether a builder or a finalized system has a translational symmetry."""
    return bool(getattr(getattr(syst, "symmetry", None), "num_directions", 0))


def periods_of(symmetry: Symmetry, site: Site) -> np.ndarray:
    """Return the periods of a system that holds ``site``, in the space of its position.

    Kwant asks no ``periods`` of a symmetry, and no positions of its sites. Nor need the
    two have one dimension: a basis of Landau levels has tags and periods with two
    entries, but positions with one. The periods are then measured on the site.
    """
    units = np.eye(symmetry.num_directions, dtype=int)
    if not len(units):
        return np.zeros((0, 0))
    if isinstance(symmetry, kwant.TranslationalSymmetry):
        declared = np.array(symmetry.periods, float)
        if not hasattr(site, "pos") or len(site.pos) == declared.shape[1]:
            return declared
    if not hasattr(site, "pos"):
        return units.astype(float)
    images = [translated(symmetry, unit, site).pos for unit in units]
    return np.array(images, float) - np.array(site.pos, float)


# Builders


def _read_builder(builder: kwant.Builder) -> Graph:
    symmetry = builder.symmetry
    sites, onsites, tails, head_sites, hoppings = builder_terms(builder)
    heads, shifts = _find_heads(sites, head_sites, symmetry)

    # Kwant sorts the sites by family and tag. But in a system with one period, those
    # that hop to the following cell go first.
    is_inner = np.ones(len(sites), bool)
    if symmetry.num_directions == 1:
        is_inner[tails[shifts[:, 0] == 1]] = is_inner[heads[shifts[:, 0] == -1]] = False
    families, family_index = families_of(sites)
    ranks = np.argsort(sorted(range(len(families)), key=families.__getitem__))
    groups = is_inner * len(families) + ranks[family_index]
    keys = list(zip(groups.tolist(), [site.tag for site in sites], strict=True))
    order = sorted(range(len(sites)), key=keys.__getitem__)

    return Graph(
        [sites[i] for i in order],
        symmetry,
        _builder_values([onsites[i] for i in order], 1),
        np.argsort(order)[np.c_[tails, heads]],
        shifts,
        _builder_values(hoppings, 2),
    )


def _find_heads(
    sites: list[Site], heads: list[Site], symmetry: Symmetry
) -> tuple[np.ndarray, np.ndarray]:
    """Return the index of each head's image among ``sites``, and the head's cell."""
    shifts = np.zeros((len(heads), symmetry.num_directions), int)
    if not heads:
        return np.zeros(0, int), shifts
    # Hashing sites is the slow part of reading a builder. Most heads are the very
    # objects that are among the sites, and those are found by their identity.
    site_ids, head_ids = _ids(sites), _ids(heads)
    order = np.argsort(site_ids)
    indices = order[np.searchsorted(site_ids[order], head_ids) % len(sites)]
    others = np.flatnonzero(site_ids[indices] != head_ids).tolist()
    if others:
        index = {site: i for i, site in enumerate(sites)}
        # In a real crystal, many hoppings share each head.
        outside, which = distinct([heads[i] for i in others])
        found, cells = [], np.zeros((len(outside), shifts.shape[1]), int)
        for i, head in enumerate(outside):
            if (own := index.get(head)) is None:
                cells[i] = tuple(symmetry.which(head))
                own = index[symmetry.to_fd(head)]
            found.append(own)
        indices[others], shifts[others] = np.array(found)[which], cells[which]
    return indices, shifts


def _builder_values(values: Sequence[KwantValue], arity: int) -> Values:
    objects, which = distinct(values)
    return Values([adopted(v, arity) if callable(v) else v for v in objects], which)


# Finalized builders


def _read_finalized(syst: FiniteSystem | InfiniteSystem) -> Graph:
    periodic = isinstance(syst, InfiniteSystem)
    size = syst.cell_size if periodic else len(syst.sites)
    edges = graph_edges(syst.graph)
    stored_onsites, stored_hoppings = stored_values(syst)
    onsites = _finalized_values(stored_onsites[:size], 1)
    values, which = _finalized_values(stored_hoppings, 2)

    # The graph has each hopping twice. Keep the direction in which it was set.
    is_set = np.array([not is_reverse_hopping(value) for value in values], bool)
    edges, which = edges[is_set[which]], which[is_set[which]]
    new_index = np.cumsum(is_set) - 1
    hoppings = Values(list(itertools.compress(values, is_set)), new_index[which])

    # After the sites of its cell, a lead lists the adjoining ones of the previous cell.
    # They are the images of its first sites, in the same order.
    is_previous = (edges >= size).astype(int)
    shifts = (is_previous[:, :1] - is_previous[:, 1:])[:, : int(periodic)]
    return Graph(
        syst.sites[:size], syst.symmetry, onsites, edges % size, shifts, hoppings
    )


def _finalized_values(entries: Sequence[StoredValue], arity: int) -> Values:
    pairs, which = distinct(entries)
    # Of a substituted function, Kwant keeps the original with the new names.
    values = [
        Renamed(value, arity, names)
        if isinstance(names, tuple) and names != parameter_names(value, arity)
        else value
        for value, names in pairs
    ]
    return Values(values, which)


# Low-level systems, which have a graph and a method hamiltonian(i, j), but no sites


def is_low_level(syst: object) -> bool:
    """Whether a system is finite and finalized, but does not come from a builder."""
    finite = isinstance(syst, kwant.system.FiniteSystem)
    return finite and not isinstance(syst, FiniteSystem)


class _Nodes(SiteFamily):
    """The nodes of a graph, which have a number and no position."""

    def __init__(self) -> None:
        super().__init__("nodes of a low-level system", "node", 1)
        self.norbs = None  # The on-site blocks tell. Kwant warns if given None.

    def normalize_tag(self, tag: Any) -> tuple[int]:
        return (int(tag[0]),)


class _LowLevelValue(Value):
    """The value function of all sites, or of all hoppings, of a low-level system."""

    def __init__(self, syst: kwant.system.FiniteSystem, arity: int) -> None:
        super().__init__(arity, sorted(getattr(syst, "parameters", None) or ()))
        self.syst = syst

    def __call__(self, *args: Any) -> Any:
        i, j = args[0].tag[0], args[self.arity - 1].tag[0]
        params = dict(zip(self.names, args[self.arity :], strict=True)) or None
        value = self.syst.hamiltonian(i, j, params=params)
        if i == j:
            return value
        # Unlike a builder, such a system is free to give the way back another value.
        forth = as_matrix(value)
        back = as_matrix(self.syst.hamiltonian(j, i, params=params))
        if forth is None:
            return value  # Whoever evaluates it will say what is wrong.
        if not _are_conjugate(forth, back):
            raise _one_way_error(
                f"hamiltonian({j}, {i}) is not the conjugate transpose of "
                f"hamiltonian({i}, {j})"
            )
        return forth


def _are_conjugate(forth: np.ndarray, back: np.ndarray | None) -> bool:
    if back is None or back.T.shape != forth.shape:
        return False
    limit = _SAME_HOPPING * np.abs(forth).max(initial=0)
    # NaN passes here, to be reported as such.
    return not (np.abs(forth - back.conj().T) > limit).any()


def _one_way_error(cause: str) -> ValueError:
    return ValueError(
        f"The hoppings of the system are not Hermitian: {cause}. In Kwant a hopping "
        "implies its conjugate, even with check_hermiticity=False. For a "
        "non-reciprocal bond, make its two ends orbitals of one site."
    )


def _read_low_level(syst: kwant.system.FiniteSystem) -> Graph:
    family = _Nodes()
    sites = [family(i) for i in range(syst.graph.num_nodes)]
    edges = set(syst.graph)
    # Kwant reads the edges from a lower to a higher node, and ignores the others.
    for i, j in sorted(edges):
        if i > j and (j, i) not in edges:
            raise _one_way_error(f"its graph has the edge {i, j}, but not {j, i}")
    bonds = np.array(sorted((i, j) for i, j in edges if i < j), int).reshape(-1, 2)
    onsites = distinct([_LowLevelValue(syst, 1)] * len(sites))
    hoppings = distinct([_LowLevelValue(syst, 2)] * len(bonds))
    symmetry = kwant.builder.NoSymmetry()
    return Graph(sites, symmetry, onsites, bonds, bonds[:, :0], hoppings)
