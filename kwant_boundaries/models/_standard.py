"""The field's standard models, which have no A and B sites.

``σ``, ``τ`` and ``ρ`` are Pauli matrices, and ``k_1``, ``k_2``, ... follow the lattice
vectors, the open ones first.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

import kwant
import numpy as np

from .._checks import as_count, check_limit, suggests_keywords
from .._types import Params
from ..lattices import Linear, Model, compact
from ._common import SIGMA_0, SIGMA_X, SIGMA_Y, SIGMA_Z, numeric

# A matrix, or a sum of parameters times matrices.
_Term = np.ndarray | dict[str, np.ndarray]
# The hopping that stands for cos k, and for sin k.
_COS, _SIN = 1 / 2, 1 / 2j
_MAX_BBH = 6


@suggests_keywords
def kitaev(*, mu: float = 0.6, t: float = 1.0, delta: float = 0.5) -> Model:
    """Kitaev's chain, with a Majorana mode on each end for ``|mu| < 2 |t|``.

    ``H = (-mu - 2 t cos k) τz + 2 delta sin k τy``. It declares its particle-hole
    symmetry, so disorder and gates need ``matrix=τz``.
    """
    hopping = {"t": -2 * _COS * SIGMA_Z, "delta": 2 * _SIN * SIGMA_Y}
    params = numeric(mu=mu, t=t, delta=delta)
    return _cubic({"mu": -SIGMA_Z}, [hopping], 1, params, particle_hole=SIGMA_X)


@suggests_keywords
def qwz(*, u: float = -1.2) -> Model:
    """The Chern insulator of Qi, Wu and Zhang, with edge modes for ``0 < |u| < 2``.

    ``H = sin k_1 σx + sin k_2 σy + (u + cos k_1 + cos k_2) σz``.
    """
    hoppings = [_SIN * sigma + _COS * SIGMA_Z for sigma in (SIGMA_X, SIGMA_Y)]
    return _cubic({"u": SIGMA_Z}, hoppings, 1, numeric(u=u))


@suggests_keywords
def haldane(*, t: float = 1.0, t2: float = 0.15, mass: float = 0.2) -> Model:
    """Haldane's honeycomb lattice, cut along zigzag edges.

    Nearest neighbours have the hopping ``-t``, second ones ``±i t2``, and the
    sublattices the energies ``±mass``. It is a Chern insulator for
    ``|mass| < 3 √3 |t2|``.
    """
    vectors, basis = [(1 / 2, 3**0.5 / 2), (1, 0)], [(0, 0), (1 / 2, 3**0.5 / 6)]
    lattice = kwant.lattice.general(vectors, basis, ["a", "b"], norbs=1)
    template = kwant.Builder(kwant.TranslationalSymmetry(*vectors))
    for family, sign in zip(lattice.sublattices, (1, -1), strict=True):
        template[family(0, 0)] = Linear(1, mass=sign)
        for step in (0, 1), (1, -1), (-1, 0):
            template[family(0, 0), family(*step)] = Linear(2, t2=sign * 1j)
    template[lattice.neighbors()] = Linear(2, t=-1)
    return Model(template, codim=1, params=numeric(t=t, t2=t2, mass=mass))


@suggests_keywords
def bbh(dim: int = 2, *, gamma: float = 0.5, lam: float = 1.0) -> Model:
    """The multipole insulator of Benalcazar, Bernevig and Hughes.

    ``H = Σ_s σz ⊗ ... ⊗ σz ⊗ [(gamma + lam cos k_s) σx + lam sin k_s σy] ⊗ 1 ...``,
    with the bracket in the place ``s``. Each corner has a mode for ``|gamma| < |lam|``.
    """
    dim = as_count("dim", dim)
    remedy = "A site has 2**dim orbitals."
    check_limit("dim", dim, _MAX_BBH, "dimensions", remedy)

    def along(s: int, matrix: np.ndarray) -> np.ndarray:
        return _kron(*[SIGMA_Z] * s, matrix, *[SIGMA_0] * (dim - s - 1))

    onsite = {"gamma": np.sum([along(s, SIGMA_X) for s in range(dim)], axis=0)}
    hoppings = [{"lam": along(s, _COS * SIGMA_X + _SIN * SIGMA_Y)} for s in range(dim)]
    return _cubic(onsite, hoppings, dim, numeric(gamma=gamma, lam=lam))


@suggests_keywords
def chiral_hinge(
    *, M: float = 2.0, t: float = 1.0, delta1: float = 1.0, delta2: float = 1.0
) -> Model:
    """A second-order insulator with one chiral mode on each hinge.

    ``H = (M + t Σ cos k_i) τz + delta1 Σ sin k_i τx σ_i + delta2 (cos k_1 - cos k_2)
    τy``, on the orbitals ``τ ⊗ σ``. The modes have a closed form if ``delta2 = ±t``.
    """
    return _hinge(np.eye(1), numeric(M=M, t=t, delta1=delta1, delta2=delta2))


@suggests_keywords
def helical_hinge(
    *, M: float = 2.0, t: float = 1.0, delta1: float = 1.0, delta2: float = 1.0
) -> Model:
    """A second-order insulator with a pair of opposite modes on each hinge.

    This is `chiral_hinge` on the orbitals ``τ ⊗ σ ⊗ ρ``, with ``ρy`` on the last term.
    It declares ``ρy`` as its conservation law.
    """
    params = numeric(M=M, t=t, delta1=delta1, delta2=delta2)
    return _hinge(SIGMA_Y, params, conservation_law=_kron(np.eye(4), SIGMA_Y))


def _hinge(rho: np.ndarray, params: Params, **declared: np.ndarray) -> Model:
    one = np.eye(len(rho))
    mass = _kron(SIGMA_Z, SIGMA_0, one)
    hoppings = [
        {
            "t": _COS * mass,
            "delta1": _SIN * _kron(SIGMA_X, sigma, one),
            "delta2": _COS * sign * _kron(SIGMA_Y, SIGMA_0, rho),
        }
        for sigma, sign in [(SIGMA_X, 1), (SIGMA_Y, -1), (SIGMA_Z, 0)]
    ]
    return _cubic({"M": mass}, hoppings, 2, params, **declared)


def _cubic(
    onsite: dict[str, np.ndarray],
    hoppings: Sequence[_Term],
    codim: int,
    params: Params,
    **declared: np.ndarray,
) -> Model:
    """Make a model with one site in a cell, and a hopping along each axis."""

    def value(term: _Term, arity: int) -> Linear | np.ndarray:
        if not isinstance(term, dict):
            return compact(term)
        return Linear(arity, **{name: compact(term[name]) for name in term})

    axes = np.eye(len(hoppings), dtype=int)
    lattice = kwant.lattice.general(axes, norbs=len(next(iter(onsite.values()))))
    template = kwant.Builder(kwant.TranslationalSymmetry(*axes), **declared)
    origin = lattice(*0 * axes[0])
    template[origin] = value(onsite, 1)
    for axis, hopping in zip(axes, hoppings, strict=True):
        template[origin, lattice(*axis)] = value(hopping, 2)
    return Model(template, codim=codim, params=params)


def _kron(*matrices: np.ndarray) -> np.ndarray:
    return functools.reduce(np.kron, matrices)
