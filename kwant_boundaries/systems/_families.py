"""The package's own site families, and the names that sites have in messages.

A Kwant lattice does not know what its sites are for. These families do: a `Sublattice`
holds the A or the B sites of a model, and `Chains` the sites of a metallic contact.
`WannierSites` know their place in a file. Since Kwant keeps the family with each site,
that knowledge survives any copy or edit.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from kwant.builder import Site, SiteFamily
from kwant.lattice import Monatomic
from numpy.typing import ArrayLike

from .._checks import listing
from .._kwant_internals import LazyLattice

# A message lists the orbitals of this many sites at the most.
_LISTED_SITES = 12


class Sublattice(LazyLattice):
    """A family of A or B sites, with one site in each cell of a model.

    Parameters
    ----------
    vectors, offset, name, norbs
        As for `kwant.lattice.Monatomic`. The name of an A family starts with "A".
    codim
        The first ``codim`` entries of a tag count cells along the open directions.
    origin
        If the family was made from a user's template, the site of that template which
        has the tag zero here.
    alias
        The same site as random numbers know it, so that a seed gives one sample
        whichever cell the template has put the B sites in.
    """

    def __init__(
        self,
        vectors: ArrayLike,
        offset: ArrayLike,
        name: str,
        norbs: int,
        codim: int,
        origin: Site | None = None,
        alias: Site | None = None,
    ) -> None:
        # Adding zero turns -0.0 into 0.0, so that equal families have equal texts.
        vectors, offset = np.array(vectors, float) + 0.0, np.array(offset, float) + 0.0
        self.codim, self.origin, self.alias = codim, origin, alias
        # Kwant sorts families by this text. With the name first, A precedes B.
        text = f"<Sublattice {name} {vectors.tolist()} {offset.tolist()} {norbs}>"
        super().__init__(vectors, offset, text, name, int(norbs))

    @property
    def is_A(self) -> bool:
        """Whether these sites belong to the A motifs."""
        return bool(self.name.startswith("A"))

    def __str__(self) -> str:
        return f"<{self.name}>"

    def __reduce__(self) -> tuple[Any, ...]:
        # A family's hash differs between processes, so it must be computed anew.
        args = self.prim_vecs, self.offset, self.name, self.norbs, self.codim
        return type(self), (*args, self.origin, self.alias)


class WannierSites(LazyLattice):
    """A family of the Wannier functions that have one centre.

    Attributes
    ----------
    orbitals : tuple of int
        The number of each of its orbitals in Wannier90's file, counted from 0.
    """

    def __init__(
        self,
        vectors: np.ndarray,
        offset: np.ndarray,
        text: str,
        name: str,
        orbitals: Sequence[int],
    ) -> None:
        super().__init__(vectors, offset, text, name, len(orbitals))
        self.orbitals = tuple(orbitals)


class Chains(Monatomic):
    """A family of sites that are no part of a sample: the chains of a contact.

    Kwant writes the names of this class and of this module into the family's text. That
    text orders the sites and enters checkpoints, so neither name may change.
    """


def is_wire(family: SiteFamily) -> bool:
    """Whether a family is a model's, and its last tag alone counts along a wire."""
    return isinstance(family, Sublattice) and family.lattice_dim == family.codim + 1


def stands_for(wanted: str | SiteFamily, family: SiteFamily) -> bool:
    """Whether a user who gave the name or family ``wanted`` means ``family``.

    A family of the user's template stands for each `Sublattice` that was made from it.
    """
    if isinstance(wanted, str):
        return bool(wanted == family.name)
    origin = family.origin if isinstance(family, Sublattice) else None
    return bool(wanted == family or (origin is not None and wanted == origin.family))


def site_name(site: Site) -> str:
    """Write a site the way one types it: ``B'(2, 3)``."""
    tag = listing(site.tag) if isinstance(site.tag, Iterable) else site.tag
    name = site.family.name
    # Kwant's lattices have no name by default, and their sublattices only a number.
    if not name or name[0].isdigit():
        name = f"site{name}"
    return f"{name}({tag})"


def orbital_order(sites: Sequence[Site], norbs: Sequence[int] | np.ndarray) -> str:
    """Say which rows of a matrix each site has: ``0-1: a(0, 0); 2: b(0, 0)``."""
    entries, first = [], 0
    for site, count in zip(sites[:_LISTED_SITES], norbs, strict=False):
        rows = f"{first}" if count == 1 else f"{first}-{first + count - 1}"
        entries.append(f"{rows}: {site_name(site)}")
        first += count
    if len(sites) > _LISTED_SITES:
        entries.append(f"and {len(sites) - _LISTED_SITES} more site(s)")
    return "; ".join(entries)
