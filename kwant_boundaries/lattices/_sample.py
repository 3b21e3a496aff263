"""Cut samples from a periodic template."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import kwant
import numpy as np
import tinyarray as ta
from kwant.builder import Site

from .._checks import as_count, check_choice, check_limit, whole
from ..systems import Sublattice
from ._cell import footprint
from ._origins import symmetries_of

Shape = int | np.integer | Sequence[int] | np.ndarray

OUTLINES = ("box", "diamond")
MAX_SITES = 3_000_000
_BYTES_PER_SITE = 900


def as_shape(shape: Any, codim: int, outline: str) -> tuple[int, ...]:
    """Return the number of A motifs along each open direction."""
    sizes = list(shape) if np.iterable(shape) else [shape]
    if len(sizes) != codim:
        raise ValueError(
            f"The model has {codim} open direction(s), so shape must hold {codim} "
            f"size(s), such as {(7,) * codim}, not {shape!r}."
        )
    result = tuple(as_count("Each size in shape", size) for size in sizes)
    if outline == "diamond" and not all(size % 2 for size in result):
        odd = tuple(size | 1 for size in result)
        raise ValueError(
            f"The shape {result} has an even size, but a diamond needs odd sizes "
            f"for its tips to be single motifs. Try {odd}."
        )
    return result


def motif_mask(shape: tuple[int, ...], outline: str) -> np.ndarray:
    """Mark the cells of the grid that hold an A motif."""
    if outline == "box":
        return np.ones(shape, bool)
    # The sum of |m - c| / c is at most 1, here in integers.
    radii = [size // 2 for size in shape]
    common = math.lcm(*filter(None, radii))
    grids = np.ix_(
        *(np.abs(np.arange(-c, c + 1)) * (common // (c or 1)) for c in radii)
    )
    return np.asarray(sum(grids) <= common)


def check_sites(name: str, sites: int, max_sites: Any, remedy: str = "") -> None:
    """Refuse at once to build more than ``max_sites`` sites."""
    limit = max_sites
    if isinstance(limit, float | np.floating) and limit > 0:
        limit = None if math.isinf(limit) else math.floor(limit)
    if limit is None:
        return
    limit = whole(limit)
    if limit is None or limit < 1:
        raise ValueError(
            "max_sites must be a positive number, or None for no limit, not "
            f"{max_sites!r}."
        )
    remedy += f"To build it anyway, raise max_sites={limit:,}, or pass None."
    check_limit(name, sites, limit, "sites", remedy, bytes_each=_BYTES_PER_SITE)


def check_size(
    template: kwant.Builder, shape: tuple[int, ...], outline: str, rows: int, limit: Any
) -> None:
    """Refuse at once ``rows`` periods of a sample with more than ``limit`` sites."""
    cells = math.prod(shape)
    if outline == "diamond":
        cells //= math.factorial(sum(size > 1 for size in shape))
    check_sites(
        "shape" if rows == 1 else "shape times length",
        cells * rows * len(template.sites()),
        limit,
        "model.solve() and its amplitudes(shape) give the exact states without "
        "building anything. ",
    )


def cut(
    template: kwant.Builder,
    shape: tuple[int, ...],
    outline: str,
    termination: str,
) -> kwant.Builder:
    """Cut the first ``len(shape)`` periods of a template of sublattices."""
    check_choice("termination", termination, ("A", "cell"))
    codim, dim = len(shape), template.symmetry.num_directions
    motifs = motif_mask(shape, outline)
    syst = kwant.Builder(**symmetries_of(template))
    if codim < dim:
        periods = np.array(template.symmetry.periods)[codim:]
        syst.symmetry = kwant.TranslationalSymmetry(*periods)

    # The grids count each site as in the cell of its first A neighbour.
    firsts: dict[Sublattice, np.ndarray] = {}
    present: dict[Sublattice, np.ndarray] = {}
    grids: dict[Sublattice, np.ndarray] = {}
    for site, value in template.site_value_pairs():
        family = site.family
        if codim < dim:
            # Kwant's unit cell is then the sites whose periodic tags are zero.
            syst.symmetry.add_site_family(family, np.eye(dim, dtype=int)[:codim])
        needs = footprint(template, family) if termination == "A" else [(0,) * codim]
        firsts[family] = first = np.min(needs, axis=0)
        present[family] = np.all([_shifted(motifs, s) for s in needs - first], axis=0)
        tags = np.pad(np.argwhere(present[family]) - first, [(0, 0), (0, dim - codim)])
        sites = [Site(family, ta.array(tag), True) for tag in tags.tolist()]
        grids[family] = np.empty(shape, object)
        grids[family][present[family]] = np.fromiter(sites, object, len(sites))
        syst[iter(sites)] = value

    for (tail, head), value in template.hopping_value_pairs():
        step = np.array(head.tag - tail.tag)
        step[:codim] += firsts[head.family] - firsts[tail.family]
        joined = present[tail.family] & _shifted(present[head.family], step[:codim])
        cells = np.argwhere(joined)
        heads = grids[head.family][tuple((cells + step[:codim]).T)]
        if step[codim:].any():
            heads = [syst.symmetry.act(step[codim:].tolist(), site) for site in heads]
        syst[zip(grids[tail.family][joined], heads, strict=True)] = value
    return syst


def _shifted(mask: np.ndarray, step: Any) -> np.ndarray:
    """Return ``mask[cell + step]`` for each cell; false beyond the grid."""
    result = np.zeros_like(mask)
    axes = list(zip(step, mask.shape, strict=True))
    target = tuple(slice(max(0, -n), max(0, size - n)) for n, size in axes)
    source = tuple(slice(max(0, n), max(0, size + n)) for n, size in axes)
    result[target] = mask[source]
    return result
