"""Random on-site energies and hoppings."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from typing import Any, Self

import kwant
import numpy as np
from kwant.builder import Site
from numpy.typing import ArrayLike

from .._checks import suggests_keywords
from .._types import Sites
from ..systems import Edit, Ends
from ._editing import apply, check_strength, sample_sites
from ._orbitals import onsite_matrix
from ._random import SiteKeys, pair_key, uniform


@suggests_keywords
def add_disorder(
    builder: kwant.Builder,
    *,
    on: Sites | None = None,
    strength: str = "W",
    matrix: ArrayLike | None = None,
) -> None:
    """Add a random on-site energy, uniform in ``[-W/2, W/2]``.

    The system gains the parameters ``W`` and ``seed``. Its leads stay clean.

    Parameters
    ----------
    builder
        A finite or periodic builder, which is changed in place.
    on
        Site families, their names, or a predicate on sites. All sites by default.
    strength
        The name of the parameter ``W``. Use two names for two strengths.
    matrix
        A Hermitian matrix on the orbitals of a site, which the energy multiplies.
        The identity by default. Where a particle-hole symmetry is declared, give the
        charge of the orbitals, such as ``np.diag([1, -1])``.

    Notes
    -----
    All orbitals of a site share one number. It is fixed by the site's family and
    tag, the seed (an integer or a string) and the name of the strength, so a larger
    sample contains the disorder of a smaller one. In a periodic builder it repeats
    with the unit cell.

    Repeating a call changes nothing: a site carries one term for each name, and
    terms with different names are independent. A system that has a parameter
    ``seed`` of its own shares it with the disorder.
    """
    sites = sample_sites(builder, on)
    check_strength(builder, strength, _RandomEnergy)
    edit = _RandomEnergy(strength).times(onsite_matrix(builder, sites, matrix))
    apply(builder, ((site, builder[site]) for site in sites), edit)


@suggests_keywords
def add_hopping_disorder(
    builder: kwant.Builder,
    *,
    on: Sites | None = None,
    to: Sites | None = None,
    strength: str = "W_hop",
) -> None:
    """Multiply hoppings by ``1 + x``, with ``x`` uniform in ``[-W_hop/2, W_hop/2]``.

    The system gains the parameters ``W_hop`` and ``seed``. Its leads stay clean.

    Parameters
    ----------
    builder
        A finite or periodic builder, which is changed in place.
    on, to
        The hoppings that change have one end in ``on`` and the other in ``to``.
        Each is site families, their names, or a predicate on sites. By default
        ``on`` is all sites and ``to`` is ``on``.
    strength
        The name of the parameter ``W_hop``, which has no unit.

    Notes
    -----
    The factor is real and common to all orbitals, so it keeps time-reversal,
    particle-hole and chiral symmetry, and the flux of a magnetic field. It is fixed by
    the two sites as in `add_disorder`.
    """
    first = set(sample_sites(builder, on))
    second = first if to is None else set(sample_sites(builder, to, "to"))
    check_strength(builder, strength, _RandomFactor)

    def is_chosen(a: Site, b: Site) -> bool:
        b = builder.symmetry.to_fd(b)
        return (a in first and b in second) or (a in second and b in first)

    terms = [term for term in builder.hopping_value_pairs() if is_chosen(*term[0])]
    if not terms:
        raise ValueError(
            "No hopping joins the chosen sites. Both ends must be in on, unless you "
            "give the other end as to."
        )
    apply(builder, terms, _RandomFactor(strength))


class _Random(Edit):
    is_disorder = True
    # What picks the numbers besides the seed, if that is not the strength's name.
    _purpose: str | None = None

    def __init__(self, strength: str) -> None:
        self.names = strength, "seed"
        self._key_cache = SiteKeys()

    @property
    def purpose(self) -> str:
        return self._purpose or self.names[0]

    def renamed(self, new: Mapping[str, str]) -> Self:
        other = super().renamed(new)
        other._purpose = self.purpose
        return other

    def beside(self, others: Sequence[Edit]) -> Edit:
        """Keep the numbers of the term that this replaces, and repeat no other's."""
        taken = {e.names[0]: e.purpose for e in others if isinstance(e, _Random)}
        purpose = taken.pop(self.names[0], self.purpose)
        while purpose in taken.values():
            purpose += "'"
        if purpose == self.purpose:
            return self
        other = copy.copy(self)
        other._purpose = purpose
        return other

    def _draw(self, keys: Any, width: float, seed: int | str) -> Any:
        return float(width) * (uniform(keys, self.purpose, seed) - 0.5)


class _RandomEnergy(_Random):
    def __call__(self, *args: Any) -> float:
        site, width, seed = args
        return self._draw(self._key_cache[site], width, seed)

    def in_bulk(self, ends: Ends, *args: Any) -> np.ndarray:
        return self._draw(self._key_cache.of(ends[0]), *args)


class _RandomFactor(_Random):
    def __call__(self, *args: Any) -> float:
        a, b, width, seed = args
        keys = self._key_cache
        return 1 + self._draw(pair_key(keys[a], keys[b]), width, seed)

    def in_bulk(self, ends: Ends, *args: Any) -> np.ndarray:
        return 1 + self._draw(pair_key(*map(self._key_cache.of, ends)), *args)
