"""Carry a user's value functions and declared symmetries over to other builders."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import kwant
import numpy as np
from kwant.builder import Site, Symmetry
from numpy.typing import ArrayLike

from .._types import KwantValue
from ..systems import Sublattice, Wrapper, is_uniform, translated

# A function of a value and its arity.
_Conversion = Callable[[KwantValue, int], KwantValue]
_SYMMETRIES = ("conservation_law", "time_reversal", "particle_hole", "chiral")


class _Folded(Wrapper):
    """A function that is called on the fundamental domain of ``symmetry`` only.

    That is how Kwant reads a periodic builder. Sites keep their cell along the first
    ``codim`` directions.
    """

    def __init__(
        self, func: Callable[..., ArrayLike], arity: int, symmetry: Symmetry, codim: int
    ) -> None:
        super().__init__(func, arity)
        self.symmetry, self.codim = symmetry, codim

    def __call__(self, *args: Any) -> Any:
        cell = self.symmetry.which(args[0])
        back = [0 if axis < self.codim else -n for axis, n in enumerate(cell)]
        sites = (translated(self.symmetry, back, site) for site in args[: self.arity])
        return self.func(*sites, *args[self.arity :])


class _OnOrigins(Wrapper):
    """A user's value function, which still gets sites of the user's families."""

    def __init__(
        self,
        func: Callable[..., ArrayLike],
        arity: int,
        symmetry: Symmetry,
        origins: Mapping[Any, Site],
    ) -> None:
        super().__init__(func, arity)
        self.symmetry = symmetry
        # Kwant may hand over an equal family of another model, with another origin.
        self._cached_origins = origins

    def __call__(self, *args: Any) -> Any:
        return self.func(*map(self._origin, args[: self.arity]), *args[self.arity :])

    def _origin(self, site: Site) -> Site:
        origin = self._cached_origins.get(site.family)
        return site if origin is None else translated(self.symmetry, site.tag, origin)


class Origins:
    """The sites of a user's template that the families of a model stand for."""

    def __init__(
        self, symmetry: Symmetry, families: list[Sublattice], moved: bool
    ) -> None:
        self.symmetry, self.moved = symmetry, moved
        self.sites: dict[Any, Any] = {family: family.origin for family in families}

    def value(self, value: KwantValue, arity: int) -> KwantValue:
        """Return the value that means the same on the model's sites."""
        if not callable(value):
            return value
        if self.moved and not is_uniform(value):
            value = _Folded(value, arity, self.symmetry, 0)
        return _OnOrigins(value, arity, self.symmetry, self.sites)

    def operator(self, operator: KwantValue) -> Any:
        """Do so for a declared symmetry: a matrix, a dict by family or a function."""
        if not isinstance(operator, Mapping):
            return self.value(operator, 1)
        pairs = ((new, origin.family) for new, origin in self.sites.items())
        return {new: operator[old] for new, old in pairs if old in operator}


def folded(value: KwantValue, arity: int, symmetry: Symmetry) -> KwantValue:
    """Return a value that is the same in each cell of ``symmetry``."""
    if not callable(value) or is_uniform(value):
        return value
    return _Folded(value, arity, symmetry, 0)


def symmetries_of(builder: kwant.Builder) -> dict[str, Any]:
    """Return the declared symmetries, as keywords of `kwant.Builder`."""
    return {name: getattr(builder, name) for name in _SYMMETRIES}


def with_periods(template: kwant.Builder, periods: ArrayLike) -> kwant.Builder:
    """Return the same Hamiltonian with another basis of its lattice of periods."""
    symmetry = kwant.TranslationalSymmetry(*np.asarray(periods))
    if all(map(symmetry.in_fd, template.sites())):
        return _converted(template, symmetry, lambda value, arity: value)
    return _converted(template, symmetry, partial(folded, symmetry=template.symmetry))


def unfold(value: KwantValue, arity: int, codim: int | None = None) -> KwantValue:
    """Let a function see the actual sites, as in ``fill``, along ``codim`` directions.

    By default it does so along all of them.
    """
    if not isinstance(value, _Folded | _OnOrigins):
        return value
    inner = unfold(value.func, arity, codim)
    if isinstance(value, _OnOrigins):
        return value if inner is value.func else value.around(inner)
    if codim is None or not callable(inner):
        return inner
    return _Folded(inner, arity, value.symmetry, codim)


def unfolded(template: kwant.Builder, codim: int | None = None) -> kwant.Builder:
    """Return a copy of a template with `unfold` applied to its functions."""
    return _converted(template, template.symmetry, partial(unfold, codim=codim))


def _converted(
    builder: kwant.Builder, symmetry: Symmetry, convert: _Conversion
) -> kwant.Builder:
    convert = once_each(convert)
    declared = {name: convert(op, 1) for name, op in symmetries_of(builder).items()}
    result = kwant.Builder(symmetry, **declared)
    for site, value in builder.site_value_pairs():
        result[site] = convert(value, 1)
    for hopping, value in builder.hopping_value_pairs():
        result[hopping] = convert(value, 2)
    return result


def once_each(convert: _Conversion) -> _Conversion:
    """Make terms that share a value share its conversion, for speed in Kwant."""
    done: dict[tuple[int, int], Any] = {}

    def shared(value: KwantValue, arity: int) -> KwantValue:
        if (key := (id(value), arity)) not in done:
            done[key] = convert(value, arity)
        return done[key]

    return shared
