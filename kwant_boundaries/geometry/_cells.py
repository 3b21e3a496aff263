"""Split lattice tags into a cell along the open directions and the rest."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from kwant.builder import Site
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


def coordinates(sites: Sequence[Site], symmetry: Any) -> Coordinates:
    """Locate lattice sites in a system with the given symmetry."""
    families, _ = families_of(sites)
    if not all(isinstance(family, Monatomic) for family in families):
        raise ValueError("The sites must belong to families from kwant.lattice.")
    dim = len(sites[0].tag)
    if any(family.lattice_dim != dim for family in families):
        raise ValueError("The sites must belong to lattices of one dimension.")
    flat = itertools.chain.from_iterable(site.tag for site in sites)
    tags = np.fromiter(flat, int, dim * len(sites)).reshape(-1, dim)

    periodic = symmetry.num_directions
    turn = np.zeros((len(sites), periodic), int)
    cell, rest = tags, turn
    if periodic:
        units = np.eye(periodic, dtype=int).tolist()
        periods = np.array([translated(symmetry, unit, sites[0]).tag for unit in units])
        periods -= tags[0]
        along, across = _adapted_basis(periods)
        cell, rest, steps = tags @ across, tags @ along, periods @ along
        turn = np.floor(rest @ np.linalg.inv(steps) + 1e-9).astype(int)
        rest = rest - turn @ steps

    # In a finite piece of a wire, a whole row along the hinge is one cell.
    if all(isinstance(family, Sublattice) for family in families):
        codim = families[0].codim
        if periodic == 0 or not periods[:, :codim].any():
            cell, rest = cell[:, :codim], np.hstack([cell[:, codim:], rest])
    return Coordinates(cell, turn, rest)


def _adapted_basis(periods: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Split a unimodular matrix into columns that see the periods and that do not.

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
    return basis[:, used], basis[:, free]
