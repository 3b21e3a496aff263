"""Sort the sites of a periodic builder into A and B families."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Mapping
from typing import Any

import kwant
import numpy as np
from kwant.builder import Site

from .._checks import listing
from .._interference import ROUNDING
from ..systems._families import Sublattice, select, site_name
from ..systems._graph import Graph, read_graph
from ..systems._system import System
from ..systems._values import Value, as_matrix, evaluate, parameter_names
from ._blocks import compact

Step = tuple[int, ...]


def with_sublattices(
    template: kwant.Builder, A: Any, codim: int, params: Mapping[str, Any]
) -> kwant.Builder:
    """Copy a periodic builder, giving each site of its cell a `Sublattice`.

    The copy's lattice vectors are the periods. Sites move by whole periods, so
    that one A motif has one tag, and each B site that of its first A neighbour.
    """
    graph = read_graph(template)
    is_A = select(graph.sites, A, "A")
    if is_A.all():
        raise ValueError(
            "A holds every site of the template, so no B site is left. If A and B "
            "share a family, enlarge the periods and give A as a predicate."
        )
    periods = np.array(graph.symmetry.periods)
    families = [site.family for site in graph.sites]
    ready = len(set(families)) == len(families) and all(
        isinstance(family, Sublattice)
        and (family.codim, family.is_A) == (codim, role)
        and np.array_equal(family.prim_vecs, periods)
        for family, role in zip(families, is_A, strict=True)
    )
    if ready:
        moves = -np.array([site.tag for site in graph.sites])
    else:
        moves = _moves(graph, is_A, codim)
        norbs = [family.norbs for family in families]
        if None in norbs:
            norbs = System(template, params).norbs.tolist()
        names = _names(graph, is_A, moves, codim)
        for i, site in enumerate(graph.sites):
            origin = graph.symmetry.act(moves[i].tolist(), site)
            args = periods, origin.pos, names[i], norbs[i], codim, origin
            families[i] = Sublattice(*args)

    def adapt(value: Any, arity: int) -> Any:
        if callable(value) and not ready:
            return _OnOrigins(value, arity, graph.symmetry)
        # Kwant does not conjugate a nested list when it reverses a hopping.
        matrix = as_matrix(value) if isinstance(value, list | tuple) else None
        return value if matrix is None else compact(matrix)

    result = kwant.Builder(kwant.TranslationalSymmetry(*periods))
    zero = np.zeros(len(periods), int)
    onsites = [adapt(value, 1) for value in graph.onsites.distinct]
    # A stable sort keeps the declared order of the sites within A and within B.
    position = {site: i for i, site in enumerate(template.sites())}
    declared = [position[site] for site in graph.sites]
    keys = declared if ready else [_name_order(family.name) for family in families]
    for i in sorted(range(len(families)), key=lambda i: (not is_A[i], keys[i])):
        result[families[i](*zero)] = onsites[graph.onsites.which[i]]
    hoppings = [adapt(value, 2) for value in graph.hoppings.distinct]
    steps = _steps(graph, moves)
    for (i, j), step, which in zip(
        graph.bonds, steps, graph.hoppings.which, strict=True
    ):
        result[families[i](*zero), families[j](*step)] = hoppings[which]
    return result


def check_periodic(
    template: kwant.Builder, codim: int, params: Mapping[str, Any], scale: float
) -> None:
    """Refuse functions that would make the motifs of a sample differ."""
    terms = [((site,), value) for site, value in template.site_value_pairs()]
    units = np.eye(template.symmetry.num_directions, dtype=int)[:codim]
    for sites, value in [*terms, *template.hopping_value_pairs()]:
        constant = not callable(value) or getattr(value, "uniform", False)
        if constant or not any(site.family.is_A for site in sites):
            continue
        steps = [n * unit for unit in [*units, units.sum(axis=0)] for n in (0, 1, 2, 7)]
        ends = tuple([s.family(*(s.tag + step)) for step in steps] for s in sites)
        shape = sites[0].family.norbs, sites[-1].family.norbs
        values = evaluate(value, ends, params, shape)
        if np.abs(values - values[0]).max() > ROUNDING * scale:
            raise ValueError(
                f"The value at {listing(map(site_name, sites))} changes from cell to "
                "cell, so the model has no periodic bulk. Build a sample, and pass it "
                "to kb.exact_states."
            )


def neighbouring_motifs(template: kwant.Builder, family: Sublattice) -> list[Step]:
    """Return the cells, along the open directions, of a B site's A neighbours."""
    site = family(*[0] * family.lattice_dim)
    heads = (head for head in template.neighbors(site) if head.family.is_A)
    return sorted({tuple(head.tag)[: family.codim] for head in heads})


def footprint(template: kwant.Builder, family: Sublattice) -> list[Step]:
    """Return the cells whose A motifs a site needs in order to be in a sample.

    These are its A neighbours, so that no B site dangles. A site without any
    needs the motifs that surround it in space.
    """
    if family.is_A:
        return [(0,) * family.codim]
    if cells := neighbouring_motifs(template, family):
        return cells
    motif = [site.pos for site in template.sites() if site.family.is_A]
    return surrounding_cells(family, np.mean(motif, axis=0))


def surrounding_cells(family: Sublattice, center: np.ndarray) -> list[Step]:
    """Return the open steps to the motifs around a site; one is at ``center``."""
    place = _fractional(family.prim_vecs, family.offset - center)
    around = [{int(np.floor(x)), int(np.ceil(x))} for x in place[: family.codim]]
    return sorted(itertools.product(*around))


def _fractional(periods: Any, vector: Any) -> np.ndarray:
    return np.round(np.array(vector) @ np.linalg.pinv(np.array(periods)), 6)


def _steps(graph: Graph, moves: np.ndarray) -> np.ndarray:
    return graph.shifts + moves[graph.bonds[:, 0]] - moves[graph.bonds[:, 1]]


def _cells_of_A(graph: Graph, is_A: np.ndarray, moves: np.ndarray, i: int) -> Any:
    """Return the steps from site ``i`` to each of its A neighbours."""
    steps, (tails, heads) = _steps(graph, moves), graph.bonds.T
    forward, backward = (tails == i) & is_A[heads], (heads == i) & is_A[tails]
    return np.concatenate([steps[forward], -steps[backward]])


def _moves(graph: Graph, is_A: np.ndarray, codim: int) -> np.ndarray:
    """Choose by how many periods each site moves.

    Along the periodic directions, only sites that are far from their neighbours do.
    """
    moves = np.zeros((len(is_A), graph.symmetry.num_directions), int)
    inner = np.flatnonzero(is_A[graph.bonds].all(axis=1))
    waiting = set(np.flatnonzero(is_A).tolist())
    while waiting:
        reached = [min(waiting)]
        waiting.remove(reached[0])
        for i in reached:
            for bond, sign in itertools.product(inner, (1, -1)):
                tail, head = graph.bonds[bond][::sign]
                if tail == i and head in waiting:
                    step = moves[i] + sign * graph.shifts[bond]
                    if np.abs(step[codim:]).max(initial=0) < 2:
                        step[codim:] = 0
                    moves[head] = step
                    waiting.remove(head)
                    reached.append(head)

    periods = np.array(graph.symmetry.periods)
    center = ([site.pos for site in graph.sites] + moves @ periods)[is_A].mean(axis=0)
    for i in np.flatnonzero(~is_A).tolist():
        cells = _cells_of_A(graph, is_A, moves, i)
        if not len(cells):
            cells = np.floor([_fractional(periods, graph.sites[i].pos - center)])
        middle = (cells.min(axis=0) + cells.max(axis=0)) // 2
        moves[i] = np.where(np.abs(cells).max(axis=0) > 1, -middle, 0)
        moves[i, :codim] = -cells.min(axis=0)[:codim]
    return moves


def _names(graph: Graph, is_A: np.ndarray, moves: np.ndarray, codim: int) -> list[str]:
    """Name sites A, B, B', ... by the axis they link along, and the others C."""
    stems = []
    for i, role in enumerate(is_A):
        cells = _cells_of_A(graph, is_A, moves, i)[:, :codim]
        axes = np.flatnonzero(cells.any(axis=0))
        stems.append("A" if role else "B" + "'" * axes[0] if len(axes) == 1 else "C")
    total, seen = Counter(stems), Counter[str]()
    names = []
    for stem in stems:
        seen[stem] += 1
        names.append(f"{stem}{seen[stem]}" if total[stem] > 1 else stem)
    return names


def _name_order(name: str) -> tuple[str, int]:
    stem = name.rstrip("0123456789")
    return stem, int(name[len(stem) :] or 0)


class _OnOrigins(Value):
    """A user's value function, which still gets sites of the user's families."""

    def __init__(self, func: Any, arity: int, symmetry: Any) -> None:
        super().__init__(arity, parameter_names(func, arity))
        self.func, self.symmetry = func, symmetry
        self.uniform = isinstance(func, Value) and func.uniform
        self.__name__ = getattr(func, "__name__", self.__name__)

    def __call__(self, *args: Any) -> Any:
        return self.func(*map(self._origin, args[: self.arity]), *args[self.arity :])

    def _origin(self, site: Site) -> Site:
        return self.symmetry.act(site.tag, site.family.origin)
