"""The steps that all edits of a builder share."""

from __future__ import annotations

import itertools
import keyword
from collections.abc import Hashable, Iterable, Iterator

import kwant
import numpy as np
from kwant.builder import BuilderLead, Site

from .._types import KwantValue, Sites
from ..systems import Edit, Edited, flattened, parameter_names, select, with_edit
from ._metal import Metal


def sample_sites(
    builder: kwant.Builder, on: Sites | None = None, argument: str = "on"
) -> list[Site]:
    """Return the sites that ``on`` selects, or all. Metal sites never count."""
    if not isinstance(builder, kwant.Builder):
        hint = ""
        if isinstance(builder, kwant.system.System):
            hint = " A finalized system cannot change: edit first, and then finalize."
        elif hasattr(builder, "template"):
            hint = " Call its build or device method first."
        raise TypeError(
            f"Expected a kwant.Builder, not {type(builder).__name__}.{hint}"
        )
    sites = [site for site in builder.sites() if not isinstance(site.family, Metal)]
    if not sites:
        raise ValueError("The system has no sites. Add some to the builder first.")
    if on is None:
        return sites
    return list(itertools.compress(sites, select(sites, on, argument)))


def positions(sites: list[Site]) -> np.ndarray:
    """Return the positions of sites, as rows."""
    try:
        return np.array([site.pos for site in sites], float)
    except (AttributeError, ValueError):
        raise ValueError(
            "All sites need positions, in one and the same space. Take their "
            "families from kwant.lattice."
        ) from None


def check_name(argument: str, name: object) -> None:
    """Refuse what cannot be the name of a Kwant parameter."""
    if not isinstance(name, str):
        raise TypeError(
            f"{argument} is the name of a parameter, not its value ({name!r}). Give "
            "the value in params when you compute something."
        )
    if not name.isidentifier() or keyword.iskeyword(name):
        raise ValueError(f"{argument} must be a valid Python name, not {name!r}.")


def check_strength(builder: kwant.Builder, name: str, kind: type[Edit]) -> None:
    """Refuse a name that already has another meaning in a system or its leads."""
    check_name("strength", name)
    if name == "seed" or name in _other_parameters(builder, kind):
        raise ValueError(
            f"The name {name!r} is taken by another parameter of the system. Choose "
            f"a different one, such as strength='{name}_2'."
        )


def _other_parameters(builder: kwant.Builder, kind: type[Edit]) -> Iterator[str]:
    """Yield the parameters that do not come from edits of this ``kind``."""
    for arity, pairs in enumerate(
        [builder.site_value_pairs(), builder.hopping_value_pairs()], 1
    ):
        for each in {id(value): value for _, value in pairs}.values():
            value = flattened(each, arity)
            if isinstance(value, Edited):
                yield from (e.names[0] for e in value.edits if type(e) is not kind)
                value = value.base
            yield from parameter_names(value, arity)
    for lead in builder.leads:
        if isinstance(lead, BuilderLead):
            yield from _other_parameters(lead.builder, kind)
        else:
            yield from getattr(lead, "parameters", None) or ()


def detach(builder: kwant.Builder) -> None:
    """Give a builder contents of its own.

    `copy.copy` and `kwant.Builder.reversed` return builders that share their sites
    with the original, and that may be serving as leads.
    """
    builder.H = {site: list(entry) for site, entry in builder.H.items()}
    builder.leads = list(builder.leads)


def apply(
    builder: kwant.Builder,
    terms: Iterable[tuple[Site | tuple[Site, Site], KwantValue]],
    edit: Edit,
) -> None:
    """Put an edit on sites or hoppings, which come paired with their values."""
    made: dict[Hashable, Edited] = {}
    changes = []
    for key, value in terms:
        content = _content(value)
        if content not in made:
            made[content] = with_edit(value, edit, 1 if isinstance(key, Site) else 2)
        changes.append((key, made[content]))
    detach(builder)
    for key, value in changes:
        builder[key] = value


def _content(value: KwantValue) -> Hashable:
    """Return a key that equal constants share."""
    if callable(value):
        return id(value)
    array = np.asarray(value)
    if array.dtype == object:
        return id(value)
    return array.shape, array.dtype.str, array.tobytes()
