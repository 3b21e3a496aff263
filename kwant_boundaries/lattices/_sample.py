"""Cut samples from a periodic template."""

from __future__ import annotations

import math
from collections.abc import Sequence

import kwant
import numpy as np
import tinyarray as ta
from kwant.builder import NoSymmetry, Site, Symmetry

from .._checks import as_count, check_limit, whole
from ..systems import translated
from ._cell import footprint
from ._origins import symmetries_of

Shape = int | np.integer | Sequence[int] | np.ndarray

OUTLINES = ("box", "diamond", "simplex")
MAX_SITES = 3_000_000
_BYTES_PER_SITE = 900


def as_shape(shape: Shape, codim: int, outline: str) -> tuple[int, ...]:
    """Return the number of A motifs along each open direction."""
    sizes: list[object] = list(shape) if np.iterable(shape) else [shape]
    if outline == "simplex" and len(sizes) == 1:
        sizes *= codim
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
    if outline == "simplex" and len(set(result)) > 1:
        raise ValueError(
            f"A simplex has equal sides, so the shape cannot be {result}. Try "
            f"{(max(result),) * codim}."
        )
    return result


def motif_mask(shape: tuple[int, ...], outline: str) -> np.ndarray:
    """Mark the cells of the grid that hold an A motif."""
    if outline == "box":
        return np.ones(shape, bool)
    if outline == "simplex":
        return np.asarray(sum(np.ix_(*map(np.arange, shape))) < shape[0])
    # The sum of |m - c| / c is at most 1, here in integers.
    radii = [size // 2 for size in shape]
    common = math.lcm(*filter(None, radii))
    grids = np.ix_(
        *(np.abs(np.arange(-c, c + 1)) * (common // (c or 1)) for c in radii)
    )
    return np.asarray(sum(grids) <= common)


def check_sites(
    name: str, sites: int, max_sites: float | None, remedy: str = ""
) -> None:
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
    remedy += f"To go beyond max_sites={limit:,}, pass a larger number, or None."
    check_limit(name, sites, limit, "sites", remedy, bytes_each=_BYTES_PER_SITE)


def check_size(
    template: kwant.Builder,
    shape: tuple[int, ...],
    outline: str,
    rows: int,
    limit: float | None,
) -> None:
    """Refuse at once ``rows`` periods of a sample with more than ``limit`` sites."""
    cells = math.prod(shape)
    if outline != "box":
        cells //= math.factorial(sum(size > 1 for size in shape))
    check_sites(
        "shape" if rows == 1 else "shape times length",
        cells * rows * len(template.sites()),
        limit,
        "model.solve() and its amplitudes(shape) give the exact states without "
        "building anything. ",
    )


def cut(
    template: kwant.Builder, shape: tuple[int, ...], outline: str, termination: str
) -> kwant.Builder:
    """Cut the first ``len(shape)`` periods of a template."""
    codim, symmetry = len(shape), template.symmetry
    motifs = motif_mask(shape, outline)
    syst = kwant.Builder(_remaining(template, codim), **symmetries_of(template))

    # The grids count each site as in the cell of its first A neighbour.
    firsts: dict[Site, np.ndarray] = {}
    present: dict[Site, np.ndarray] = {}
    grids: dict[Site, np.ndarray] = {}
    for site, value in template.site_value_pairs():
        needs = [(0,) * codim]
        if termination == "A":
            needs = footprint(template, site.family)
        firsts[site] = first = np.min(needs, axis=0)
        present[site] = np.all([_shifted(motifs, s) for s in needs - first], axis=0)
        sites = _images(symmetry, site, np.argwhere(present[site]) - first)
        grids[site] = np.empty(shape, object)
        grids[site][present[site]] = np.fromiter(sites, object, len(sites))
        syst[iter(sites)] = value

    for (tail, head), value in template.hopping_value_pairs():
        step, head = np.array(symmetry.which(head)), symmetry.to_fd(head)
        step[:codim] += firsts[head] - firsts[tail]
        joined = present[tail] & _shifted(present[head], step[:codim])
        heads = grids[head][tuple((np.argwhere(joined) + step[:codim]).T)]
        if step[codim:].any():
            heads = [translated(syst.symmetry, step[codim:], site) for site in heads]
        syst[zip(grids[tail][joined], heads, strict=True)] = value
    return syst


def _images(symmetry: Symmetry, site: Site, cells: np.ndarray) -> list[Site]:
    """Return the images of a site in cells given along the first directions."""
    units = np.eye(cells.shape[1], symmetry.num_directions, dtype=int)
    if not isinstance(symmetry, kwant.TranslationalSymmetry):
        return [translated(symmetry, step, site) for step in cells @ units]
    steps = np.array(
        [translated(symmetry, unit, site).tag - site.tag for unit in units]
    )
    tags = cells @ steps + np.array(site.tag)
    return [Site(site.family, ta.array(tag), True) for tag in tags.tolist()]


def _remaining(template: kwant.Builder, codim: int) -> Symmetry:
    """Return the symmetry of a sample, whose cell is a row of the template's cells."""
    symmetry = template.symmetry
    if codim == symmetry.num_directions:
        return NoSymmetry()
    if not isinstance(symmetry, kwant.TranslationalSymmetry):
        return symmetry.subgroup(*np.eye(symmetry.num_directions, dtype=int)[codim:])
    result = kwant.TranslationalSymmetry(*np.array(symmetry.periods)[codim:])
    # Left to itself, Kwant would cut the new cell at a slant of its own choice.
    for family, (periods, dual, volume) in symmetry.site_family_data.items():
        periods, dual = np.array(periods)[:, codim:], np.array(dual)[codim:]
        result.site_family_data[family] = ta.array(periods), ta.array(dual), volume
    return result


def _shifted(mask: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Return ``mask[cell + step]`` for each cell; false beyond the grid."""
    result = np.zeros_like(mask)
    axes = list(zip(step, mask.shape, strict=True))
    target = tuple(slice(max(0, -n), max(0, size - n)) for n, size in axes)
    source = tuple(slice(max(0, n), max(0, size + n)) for n, size in axes)
    result[target] = mask[source]
    return result
