"""The geometry of a system's hoppings, and the phases that a field gives them."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from kwant.builder import Site

from .._types import KwantValue, Params
from ._edits import Edited, flattened
from ._families import Chains, site_name
from ._graph import Graph, periods_of, translated
from ._parts import parts
from ._values import Ends, parameter_names


class Piece:
    """A scattering region, or the cell of a periodic system or of a lead."""

    def __init__(self, graph: Graph) -> None:
        self.graph, self.positions = graph, _positions(graph.sites)
        self.center = self.positions.mean(axis=0)
        self.periods = _in_space(periods_of(graph.symmetry, graph.sites[0]))
        tails, heads = self.positions[graph.bonds.T]
        lengths = np.linalg.norm(heads + graph.shifts @ self.periods - tails, axis=1)
        self.bond_length = np.median(lengths[lengths > 0]) if lengths.any() else 0.0

        is_metal = np.array([isinstance(site.family, Chains) for site in graph.sites])
        self.in_sample = ~is_metal[graph.bonds].any(axis=1)
        used = np.unique(graph.hoppings.which[self.in_sample])
        hoppings = (graph.hoppings.distinct[i] for i in used)
        onsites = filter(callable, graph.onsites.distinct)
        self.parts = [p for v in hoppings if _may_hop(v) for p in parts(v, 2)]
        self.parts += [p for v in onsites for p in parts(v, 1)]

    def places(self, cells: Sequence[int]) -> np.ndarray:
        """Return the positions of the sites in a block of cells, cell after cell."""
        return ((_grid(cells) @ self.periods)[:, None] + self.positions).reshape(-1, 3)

    def unrolled(self, cells: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """Return the bonds within such a block: which each is, and its two sites."""
        starts = _grid(cells)
        ends = starts[:, None] + self.graph.shifts
        start, which = np.nonzero(((ends >= 0) & (ends < cells)).all(axis=2))
        strides = np.array([np.prod(cells[i + 1 :]) for i in range(len(cells))], int)
        offsets = np.c_[start, ends[start, which] @ strides] * len(self.positions)
        return which, self.graph.bonds[which] + offsets

    def angles(self, params: Params, trial: dict[str, float]) -> np.ndarray:
        """Return the phase that the fields give each hopping, or NaN if it is zero."""
        values, which = self.graph.hoppings
        angles = np.zeros(len(which))
        order = np.argsort(which, kind="stable")
        groups = np.split(order, np.cumsum(np.bincount(which))[:-1])
        for value, group in zip(values, groups, strict=False):
            if not _may_hop(value):
                angles[group] = np.nan
            elif trial.keys() & set(parameter_names(value, 2)):
                angles[group] = _angles(value, self._ends(group), params, trial)
        return angles

    def cause(self, names: list[str]) -> str:
        """Say why the loops of this piece have the wrong flux."""
        values, which = self.graph.hoppings
        bare = [_may_hop(v) and set(names) - set(parameter_names(v, 2)) for v in values]
        found = np.flatnonzero(np.array(list(map(bool, bare)))[which] & self.in_sample)
        if not len(found):
            return "the hoppings are in different gauges"
        [a], [b] = self._ends(found[:1])
        return (
            f"{len(found)} hopping(s) have no phase, such as that between "
            f"{site_name(a)} and {site_name(b)}"
        )

    def _ends(self, group: np.ndarray) -> tuple[list[Site], list[Site]]:
        graph = self.graph
        tails, heads = (
            [graph.sites[i] for i in e] for e in graph.bonds[group].T.tolist()
        )
        for i in np.flatnonzero(graph.shifts[group].any(axis=1)):
            heads[i] = translated(graph.symmetry, graph.shifts[group[i]], heads[i])
        return tails, heads


def _angles(
    value: Any, ends: Ends, params: Params, trial: dict[str, float]
) -> float | np.ndarray:
    """Return by how much the fields turn a hopping, between each pair of ``ends``."""
    value = flattened(value, 2)
    if isinstance(value, Edited) and not trial.keys() & set(
        parameter_names(value.base, 2)
    ):
        phases = [edit for edit in value.edits if edit.gauge is not None]
        return sum(np.angle(e.in_bulk(ends, trial[e.names[0]])) for e in phases)
    names = parameter_names(value, 2)
    if not {*params, *trial}.issuperset(names):
        return np.nan  # Whoever evaluates it will say what is missing.
    on, off = (
        [{**params, **fields}[name] for name in names]
        for fields in (trial, dict.fromkeys(trial, 0.0))
    )
    turns = np.array(
        [
            np.vdot(
                np.asarray(value(*pair, *off), complex),
                np.asarray(value(*pair, *on), complex),
            )
            for pair in zip(*ends, strict=True)
        ]
    )
    return np.where(turns == 0, np.nan, np.angle(turns))


def _may_hop(value: KwantValue) -> bool:
    return callable(value) or bool(np.any(value))


def _positions(sites: Iterable[Site]) -> np.ndarray:
    rows = [(*getattr(site, "pos", ()), 0.0, 0.0, 0.0)[:3] for site in sites]
    return np.array(rows, float)


def _in_space(vectors: np.ndarray) -> np.ndarray:
    return np.pad(vectors, [(0, 0), (0, 3)])[:, :3]


def _grid(cells: Sequence[int]) -> np.ndarray:
    return np.array(list(itertools.product(*map(range, cells))), int)
