"""Say in words what a model's boundary is, and write its numbers briefly."""

from __future__ import annotations

import textwrap
from collections import Counter
from collections.abc import Iterable, Sequence

import kwant
import numpy as np
from kwant.builder import Site

from .._checks import listing
from .._tolerances import SATISFIED
from ..systems import periods_of, site_name
from ._sample import needed_cells
from ._templates import ON_THE_CUT

_WIDTH = 88
# Of the sites that end a lattice, a description names this many.
_NAMED_SITES = 4
# The name of a boundary, by the number of its own directions.
_BOUNDARIES_OF_ONE_CUT = {0: "ends", 1: "edges", 2: "faces"}
_BOUNDARIES_OF_MORE_CUTS = {0: "corners", 1: "hinges"}


# Numbers


def format_tuple(entries: Iterable[str]) -> str:
    """Write texts as Python writes a tuple, but without quotes."""
    entries = list(entries)
    return f"({entries[0]},)" if len(entries) == 1 else f"({', '.join(entries)})"


def format_r(r: Sequence[complex] | None) -> str:
    """Write ratios briefly, leaving out imaginary parts that are rounding."""
    if r is None:
        return "None"
    parts = [z if abs(z.imag) > SATISFIED * abs(z.real) else z.real for z in r]
    return format_tuple(f"{z + 0:.6g}" for z in parts)  # Adding 0 turns -0 into 0.


# Models


def format_vectors(vectors: np.ndarray) -> str:
    """Write the rows of a matrix with three decimals, or four digits if it is small."""
    largest = np.abs(vectors).max(initial=0) or 1
    decimals = max(3, 3 - int(np.floor(np.log10(largest))))
    rounded = np.round(vectors, decimals) + 0.0
    return listing(format_tuple(f"{x:.7g}" for x in row) for row in rounded)


def paragraphs(title: str, entries: dict[str, str]) -> str:
    """Write labelled entries under a title, wrapping those that are long."""
    width = max(map(len, entries)) + 4
    lines = [
        textwrap.fill(
            text,
            _WIDTH,
            initial_indent=f"  {label}:".ljust(width),
            subsequent_indent=" " * width,
        )
        for label, text in entries.items()
    ]
    return "\n".join([title, *lines])


def boundary_name(codim: int, periodic: int) -> str:
    """Name the boundaries on which all open directions end."""
    names = _BOUNDARIES_OF_ONE_CUT if codim == 1 else _BOUNDARIES_OF_MORE_CUTS
    return names.get(periodic, f"boundaries of {periodic} dimensions")


def outermost_sites(
    template: kwant.Builder, codim: int, termination: str, axis: int, side: int
) -> str:
    """Say which sites end the lattice along one direction, and what bonds they keep.

    ``side`` is 1 for the first boundary and -1 for the last. The bonds tell
    terminations apart: an atom on a zigzag edge keeps two of three, and one on a
    bearded edge only one.
    """
    symmetry, sites = template.symmetry, list(template.sites())
    to_fraction = np.linalg.pinv(periods_of(symmetry, sites[0]))[:, axis]
    # Count cells inward from the boundary. Each site begins in a cell of its own.
    begins, depths = {}, {}
    for site in sites:
        needs = np.array(needed_cells(template, site, codim, termination))
        begins[site] = -(side * needs[:, axis]).min()
        fraction = np.dot(site.pos, to_fraction) if hasattr(site, "pos") else 0
        depths[site] = begins[site] + side * fraction

    def description(site: Site) -> str:
        is_kept = Counter(
            begins[site] + side * symmetry.which(head)[axis]
            >= begins[symmetry.to_fd(head)]
            for head in template.neighbors(site)
        )
        return f"{site_name(site)} keeps {is_kept[True]} of {is_kept.total()} bonds"

    least = min(depths.values())
    outermost = [site for site in sites if depths[site] < least + ON_THE_CUT]
    texts = [description(site) for site in outermost[:_NAMED_SITES]]
    if len(outermost) > _NAMED_SITES:
        texts.append(f"and {len(outermost) - _NAMED_SITES} more site(s)")
    return "; ".join(texts)
