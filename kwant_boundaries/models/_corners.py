"""End and corner states of lattices with one orbital per site."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from .._checks import ParameterError, as_count, did_you_mean, listing, suggests_keywords
from ..lattices import Linear, Model, check_dimension
from ._common import numeric

_TETRAHEDRON = np.array(
    [(1, 0, 0), (1 / 2, 3**0.5 / 2, 0), (1 / 2, 3**0.5 / 6, (2 / 3) ** 0.5)]
)


@suggests_keywords
def ssh(*, t1: float = 0.5, t2: float = 1.0) -> Model:
    """The Su-Schrieffer-Heeger chain: an end state with ``r = -t1 / t2``."""
    return lieb(1, t1=t1, t2=t2)


def lieb(dim: int = 2, **hoppings: float) -> Model:
    """The Lieb lattice in any dimension: a corner state inside a flat band.

    The hoppings are ``t1 = 0.5`` within a cell, and ``t2``, ..., ``t{dim + 1}``,
    all 1, to the next cell along each axis. Then ``r = (-t1 / t2, -t1 / t3, ...)``.
    """
    dim = as_count("dim", dim)
    check_dimension("dim", dim)
    params = {"t1": 0.5} | {f"t{axis + 2}": 1.0 for axis in range(dim)}
    for name in hoppings.keys() - params.keys():
        known = ["dim", *params]
        raise ParameterError(
            f"lieb(dim={dim}) has no keyword {name!r}.{did_you_mean(name, known)} "
            f"It takes: {listing(known)}."
        )
    return _corner_model(params | hoppings, np.eye(dim), {})


@suggests_keywords
def breathing_kagome(*, t1: float = 0.25, t2: float = 1.0, t3: float = 1.0) -> Model:
    """The breathing kagome lattice: a corner state with ``r = (-t1/t2, -t1/t3)``.

    With ``t2 = t3 = 1``, the state lies in a gap for ``0 < t1 < 1/2``.
    """
    return _breathing({"t1": t1, "t2": t2, "t3": t3})


@suggests_keywords
def breathing_pyrochlore(
    *, t1: float = 0.25, t2: float = 1.0, t3: float = 1.0, t4: float = 1.0
) -> Model:
    """The breathing pyrochlore lattice: a corner state in three dimensions.

    It has ``r = (-t1/t2, -t1/t3, -t1/t4)``, and lies in a gap for ``0 < t1 < 1/3``
    if the other hoppings are 1.
    """
    return _breathing({"t1": t1, "t2": t2, "t3": t3, "t4": t4})


def _breathing(params: dict[str, float]) -> Model:
    dim = len(params) - 1
    units = np.eye(dim, dtype=int)
    bonds = {}
    for s, u in itertools.combinations(range(dim), 2):
        pair = "B" + "'" * s, "B" + "'" * u
        bonds[*pair, (0,) * dim] = Linear(t1=-1)
        bonds[*pair, tuple(units[s] - units[u])] = Linear(t2=-1)
    return _corner_model(params, _TETRAHEDRON[:dim, :dim], bonds)


def _corner_model(params: dict[str, float], vectors: np.ndarray, bonds: Any) -> Model:
    return Model.from_blocks(
        h_A=0,
        h_plus=[Linear(t1=-1) for _ in vectors],
        h_minus=[Linear(**{f"t{axis + 2}": -1}) for axis in range(len(vectors))],
        bonds=bonds,
        vectors=vectors,
        params=numeric(**params),
    )
