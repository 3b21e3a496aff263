"""The content of Kwant's objects, without their caches and their process's order."""

from collections.abc import Callable
from typing import Any

import kwant
import numpy as np
from kwant import builder


def kwant_content(thing: Any, digest: Callable[[Any], bytes]) -> Any:
    """Return what defines a Kwant object, or None if it needs no special care.

    Site families store a hash that differs between processes, and so may the order
    in which a builder was filled.
    """
    if isinstance(thing, builder.SiteFamily):
        vectors = [getattr(thing, name, None) for name in ("prim_vecs", "offset")]
        return "family", thing.canonical_repr, thing.norbs, vectors
    if isinstance(thing, kwant.TranslationalSymmetry):
        return "symmetry", np.array(thing.periods)

    def site(site: builder.Site) -> bytes:
        return digest(site.family) + repr(site.tag).encode()

    if isinstance(thing, kwant.Builder):
        terms = [site(a) + digest(value) for a, value in thing.site_value_pairs()]
        terms += [
            site(a) + site(b) + digest(value)
            for (a, b), value in thing.hopping_value_pairs()
        ]
        names = ("conservation_law", "time_reversal", "particle_hole", "chiral")
        symmetries = [getattr(thing, name) for name in names]
        content = b"".join(sorted(terms))
        return "builder", content, thing.symmetry, symmetries, thing.leads

    if isinstance(thing, builder.FiniteSystem | builder.InfiniteSystem):
        # Each term holds a value and the names of its parameters.
        hoppings = sorted(
            b"%d,%d," % edge + digest(term)
            for edge, term in zip(thing.graph, thing.hoppings, strict=True)
        )
        # The operators of discrete symmetries refer back to the system.
        rest = ("cell_size", "leads", "lead_interfaces", "_cons_law", "_symmetries")
        return (
            "system",
            b"".join(map(site, thing.sites)),
            b"".join(map(digest, thing.onsites)),
            b"".join(hoppings),
            thing.symmetry,
            [getattr(thing, name, None) for name in rest],
        )
    return None
