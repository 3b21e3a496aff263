"""End and corner states: the SSH chain, and the lattices that are made of such chains.

Each site has one orbital. A cell holds an A site, and a B site for each direction
``s``. That B site is joined to the A site of its own cell by the hopping ``-t1``, and
to that of the next cell along ``s`` by ``-t2``, ``-t3``, .... A wave that lives on the
A sites therefore cancels on it if::

    t1 ψ(m) + t_{s+2} ψ(m + e_s) = 0,   so that   r_s = -t1 / t_{s+2}.

This gives a state at zero energy. Since it vanishes on B, the hoppings between B sites,
which turn a Lieb lattice into a kagome or a pyrochlore lattice, do not change it.
"""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from .._checks import ParameterError, as_count, did_you_mean, listing, suggests_keywords
from ..lattices import Linear, Model, check_dimension
from ._common import numeric

# The lattice vectors of the pyrochlore. The first two are those of a kagome layer.
_TETRAHEDRON = np.array(
    [(1, 0, 0), (1 / 2, 3**0.5 / 2, 0), (1 / 2, 3**0.5 / 6, (2 / 3) ** 0.5)]
)


@suggests_keywords
def ssh(*, t1: float = 0.5, t2: float = 1.0) -> Model:
    """The Su-Schrieffer-Heeger chain: an end state with ``r = -t1 / t2``.

    Parameters
    ----------
    t1
        The hopping between the A and the B site of one cell is ``-t1``.
    t2
        The hopping from a B site to the A site of the next cell is ``-t2``.

    Returns
    -------
    Model
        A chain with one open direction.

    Examples
    --------
    >>> [state] = kb.models.ssh(t1=0.5).solve()
    >>> print(state.r[0].real, state.boundary)
    -0.5 ('first',)
    """
    return lieb(1, t1=t1, t2=t2)


def lieb(dim: int = 2, **hoppings: float) -> Model:
    """The Lieb lattice in any dimension: a corner state inside a flat band.

    The state has zero energy, and ``r = (-t1 / t2, -t1 / t3, ...)``.

    Parameters
    ----------
    dim
        The number of dimensions.
    **hoppings
        ``t1``, 0.5 by default, joins the A site of a cell to each of its B sites.
        ``t2``, ..., ``t{dim + 1}``, all 1 by default, join a B site to the A site of
        the next cell along the first, ..., last axis. Each enters with a minus sign.

    Returns
    -------
    Model
        A lattice with ``dim`` open directions.

    Examples
    --------
    >>> [state] = kb.models.lieb(dim=3, t4=0.25).solve()
    >>> print(np.real(state.r), state.boundary)
    [-0.5 -0.5 -2. ] ('first', 'first', 'last')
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

    The state has zero energy. With ``t2 = t3 = 1`` it lies in a gap for
    ``0 < t1 < 1/2`` and for ``t1 > 2``. It is exact, but not topologically protected.

    Parameters
    ----------
    t1
        The hopping on the triangle within a cell is ``-t1``.
    t2, t3
        The hoppings on the triangle between cells. ``-t2`` joins B to the next A and
        to B', and ``-t3`` joins B' to the next A.

    Returns
    -------
    Model
        A lattice with two open directions.

    Examples
    --------
    >>> [state] = kb.models.breathing_kagome(t1=0.3).solve()
    >>> print(np.real(state.r), state.boundary)
    [-0.3 -0.3] ('first', 'first')
    """
    return _breathing({"t1": t1, "t2": t2, "t3": t3})


@suggests_keywords
def breathing_pyrochlore(
    *, t1: float = 0.25, t2: float = 1.0, t3: float = 1.0, t4: float = 1.0
) -> Model:
    """The breathing pyrochlore lattice: a corner state in three dimensions.

    The state has zero energy, and ``r = (-t1/t2, -t1/t3, -t1/t4)``. It lies in a gap
    for ``0 < t1 < 1/3`` and for ``t1 > 3``, if the other hoppings are 1.

    Parameters
    ----------
    t1
        The hopping on the tetrahedron within a cell is ``-t1``.
    t2, t3, t4
        The hoppings on the tetrahedron between cells. ``-t2``, ``-t3`` and ``-t4``
        join B, B' and B'' to the next A, and ``-t2`` joins these three to each other.

    Returns
    -------
    Model
        A lattice with three open directions.

    Examples
    --------
    >>> [state] = kb.models.breathing_pyrochlore().solve()
    >>> print(np.real(state.r))
    [-0.25 -0.25 -0.25]
    """
    return _breathing({"t1": t1, "t2": t2, "t3": t3, "t4": t4})


def _breathing(params: dict[str, float]) -> Model:
    """Join each pair of B sites, which closes the triangles or the tetrahedra."""
    dim = len(params) - 1
    units = np.eye(dim, dtype=int)
    bonds = {}
    for s, u in itertools.combinations(range(dim), 2):
        pair = "B" + "'" * s, "B" + "'" * u
        bonds[*pair, (0,) * dim] = Linear(t1=-1)
        bonds[*pair, tuple(units[s] - units[u])] = Linear(t2=-1)
    return _corner_model(params, _TETRAHEDRON[:dim, :dim], bonds)


def _corner_model(params: dict[str, float], vectors: np.ndarray, bonds: Any) -> Model:
    """Put an SSH chain along each lattice vector, with ``bonds`` between B sites."""
    return Model.from_blocks(
        h_A=0,
        h_plus=[Linear(t1=-1) for _ in vectors],
        h_minus=[Linear(**{f"t{axis + 2}": -1}) for axis in range(len(vectors))],
        bonds=bonds,
        vectors=vectors,
        params=numeric(**params),
    )
