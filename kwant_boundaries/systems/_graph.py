"""Read sites, hoppings and values from builders and finalized systems."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import kwant
import numpy as np
import tinyarray as ta
from kwant.builder import FiniteSystem, InfiniteSystem, Other, Site, Symmetry
from numpy.typing import ArrayLike

from .._types import KwantSystem, KwantValue
from ._low_level import is_low_level, low_level_terms
from ._values import Renamed, adopted, parameter_names


class Values(NamedTuple):
    """Term ``i`` has the value ``distinct[which[i]]``."""

    distinct: list[Any]
    which: np.ndarray


class Graph(NamedTuple):
    """One cell of a system, with each hopping in the direction it was set in."""

    sites: Sequence[Site]
    symmetry: Symmetry
    onsites: Values
    bonds: np.ndarray
    shifts: np.ndarray
    hoppings: Values


def read_graph(syst: KwantSystem) -> Graph:
    """Read a builder or a finalized system, with sites in Kwant's order."""
    if isinstance(syst, kwant.Builder):
        graph = _read_builder(syst)
    elif isinstance(syst, FiniteSystem | InfiniteSystem):
        graph = _read_finalized(syst)
    elif is_low_level(syst):
        sites, bonds, onsite, hopping = low_level_terms(syst)
        onsites, hoppings = (
            distinct([onsite] * len(sites)),
            distinct([hopping] * len(bonds)),
        )
        graph = Graph(
            sites, kwant.builder.NoSymmetry(), onsites, bonds, bonds[:, :0], hoppings
        )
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
    ids = np.fromiter(map(id, objects), np.int64, len(objects))
    _, first, which = np.unique(ids, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return Values([objects[i] for i in first[order]], np.argsort(order)[which])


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


def periods_of(symmetry: Symmetry, site: Site) -> np.ndarray:
    """Return the periods of a system that holds ``site``, as rows of floats.

    Kwant asks no ``periods`` of a symmetry, and no positions of its sites.
    """
    units = np.eye(symmetry.num_directions)
    if not len(units):
        return units
    if isinstance(symmetry, kwant.TranslationalSymmetry):
        return np.array(symmetry.periods, float)
    if not hasattr(site, "pos"):
        return units
    images = [translated(symmetry, unit.astype(int), site).pos for unit in units]
    return np.array(images, float) - np.array(site.pos, float)


def _read_builder(builder: kwant.Builder) -> Graph:
    symmetry = builder.symmetry
    periodic = symmetry.num_directions
    onsites = dict(builder.site_value_pairs())
    hoppings = list(builder.hopping_value_pairs())
    pairs = [pair for pair, _ in hoppings]
    shifts = np.zeros((len(pairs), periodic), int)
    if periodic and pairs:
        shifts[:] = [tuple(symmetry.which(head)) for _, head in pairs]
        pairs = [(tail, symmetry.to_fd(head)) for tail, head in pairs]

    # Kwant sorts the sites, but in a lead those next to the following cell go first.
    leading = set()
    if periodic == 1:
        for pair, shift in zip(pairs, shifts[:, 0].tolist(), strict=True):
            if abs(shift) == 1:
                leading.add(pair[shift < 0])
    rank = {family: i for i, family in enumerate(sorted({s.family for s in onsites}))}
    sites = sorted(onsites, key=lambda s: (s not in leading, rank[s.family], s.tag))

    index = {site: i for i, site in enumerate(sites)}
    ends = map(index.__getitem__, itertools.chain.from_iterable(pairs))
    return Graph(
        sites,
        symmetry,
        _builder_values([onsites[site] for site in sites], 1),
        np.fromiter(ends, int, 2 * len(pairs)).reshape(-1, 2),
        shifts,
        _builder_values([value for _, value in hoppings], 2),
    )


def _builder_values(values: Sequence[KwantValue], arity: int) -> Values:
    objects, which = distinct(values)
    return Values([adopted(v, arity) if callable(v) else v for v in objects], which)


def _read_finalized(syst: FiniteSystem | InfiniteSystem) -> Graph:
    periodic = isinstance(syst, InfiniteSystem)
    size = syst.cell_size if periodic else len(syst.sites)
    ends = itertools.chain.from_iterable(syst.graph)
    edges = np.fromiter(ends, int, 2 * syst.graph.num_edges).reshape(-1, 2)
    onsites = _finalized_values(syst.onsites[:size], 1)
    hoppings = _finalized_values(syst.hoppings, 2)

    # The reverse of each hopping is listed too, with the placeholder ``Other``.
    is_set = np.array([value is not Other for value in hoppings.distinct], bool)
    edges = edges[is_set[hoppings.which]]
    which = (np.cumsum(is_set) - 1)[hoppings.which[is_set[hoppings.which]]]
    hoppings = Values(list(itertools.compress(hoppings.distinct, is_set)), which)

    # A lead lists after its cell the adjoining sites of the previous one.
    previous = (edges >= size).astype(int)
    shifts = (previous[:, :1] - previous[:, 1:])[:, : int(periodic)]
    return Graph(
        syst.sites[:size], syst.symmetry, onsites, edges % size, shifts, hoppings
    )


def _finalized_values(
    entries: Sequence[tuple[KwantValue, tuple[str, ...] | None]], arity: int
) -> Values:
    """Read the pairs of a value and its parameters, which equal values share."""
    pairs, which = distinct(entries)
    values = []
    for value, names in pairs:
        # Builder.substituted leaves the original function with new names.
        if isinstance(names, tuple) and names != parameter_names(value, arity):
            value = Renamed(value, arity, names)
        values.append(value)
    return Values(values, which)
