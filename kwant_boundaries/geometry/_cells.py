"""Split lattice tags into a cell along the open directions and the rest."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from kwant.builder import Site, Symmetry
from kwant.lattice import Monatomic

from ..systems import Sublattice, families_of, translated


class Coordinates(NamedTuple):
    """Where sites are, as integer arrays with a row per site.

    Attributes
    ----------
    cell
        The index along each open direction.
    turn
        By how many periods the site lies beyond the row of cells that starts at
        tag zero. Kwant's own unit cell may be staggered against that row.
    rest
        What tells apart the sites of one family in one cell.
    """

    cell: np.ndarray
    turn: np.ndarray
    rest: np.ndarray


def coordinates(sites: Sequence[Site], symmetry: Symmetry) -> Coordinates:
    """Locate lattice sites in a system with the given symmetry."""
    families, _ = families_of(sites)
    if not all(isinstance(family, Monatomic) for family in families):
        raise ValueError("The sites must belong to families from kwant.lattice.")
    if len({family.lattice_dim for family in families}) > 1:
        raise ValueError("The sites must belong to lattices of one dimension.")
    tags = tags_of(sites)

    periodic = symmetry.num_directions
    turn = np.zeros((len(sites), periodic), int)
    cell, rest = tags, turn
    if periodic:
        periods = steps_of(symmetry, sites[0], tags_of)
        basis, used = adapted_basis(periods)
        along, across = basis[:, used], np.delete(basis, used, axis=1)
        cell, rest, steps = tags @ across, tags @ along, periods @ along
        turn = np.floor(rest @ np.linalg.inv(steps) + 1e-9).astype(int)
        rest = rest - turn @ steps

    # In a finite piece of a wire, a whole row along the hinge is one cell.
    if all(isinstance(family, Sublattice) for family in families):
        codim = families[0].codim
        if periodic == 0 or not periods[:, :codim].any():
            cell, rest = cell[:, :codim], np.hstack([cell[:, codim:], rest])
    return Coordinates(cell, turn, rest)


def tags_of(sites: Sequence[Site]) -> np.ndarray:
    """Return the tags of sites on lattices of one dimension, as rows."""
    flat = itertools.chain.from_iterable(site.tag for site in sites)
    return np.fromiter(flat, int).reshape(len(sites), -1)


def steps_of(
    symmetry: Symmetry, site: Site, index: Callable[[Sequence[Site]], np.ndarray]
) -> np.ndarray:
    """Return what each period of a symmetry adds to the ``index`` of a site."""
    units = np.eye(symmetry.num_directions, dtype=int).tolist()
    cells = index([site, *(translated(symmetry, unit, site) for unit in units)])
    return cells[1:] - cells[0]


def adapted_basis(periods: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """Return a unimodular matrix, and those of its columns that see the periods.

    This is Euclid's algorithm on columns. Axes that no period involves stay as
    they are.
    """
    basis = np.eye(periods.shape[1], dtype=int)
    free, used = list(range(len(basis))), []
    for period in periods:
        while len(active := [i for i in free if period @ basis[:, i]]) > 1:
            pivot = min(active, key=lambda i: abs(period @ basis[:, i]))
            for i in set(active) - {pivot}:
                times = (period @ basis[:, i]) // (period @ basis[:, pivot])
                basis[:, i] -= times * basis[:, pivot]
        free.remove(active[0])
        used.append(active[0])
    return basis, used


def motif_spacing(cells: np.ndarray, is_A: np.ndarray, bonds: np.ndarray) -> np.ndarray:
    """Return how many tags apart the motifs are, on the axes that B sites link.

    ``cells`` has a row for each A site.
    """
    spacing = np.maximum(np.gcd.reduce(cells - cells[0]), 1)
    if (spacing > 1).any():
        tails, heads = np.concatenate([bonds, bonds[:, ::-1]]).T
        onto_A = np.flatnonzero(~is_A[tails] & is_A[heads])
        onto_A = onto_A[np.argsort(tails[onto_A])]
        steps = np.diff(cells[np.cumsum(is_A)[heads[onto_A]] - 1], axis=0)
        spacing[~steps[np.diff(tails[onto_A]) == 0].any(axis=0)] = 1
    return spacing


def surrounding_cells(family: Sublattice, center: np.ndarray) -> list[tuple[int, ...]]:
    """Return the open steps to the motifs around a site; one is at ``center``."""
    place = np.array(family.offset - center) @ np.linalg.pinv(family.prim_vecs)
    place = np.round(place[: family.codim], 6)
    return sorted(itertools.product(*({math.floor(x), math.ceil(x)} for x in place)))
