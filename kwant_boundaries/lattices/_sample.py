"""Cut samples from a periodic template.

A sample is a set of cells on a grid along the open directions: its *outline*. With the
termination ``"cell"`` it has all sites of those cells. With ``"A"`` it has their A
motifs, and each other site for which all motifs of its `footprint` exist. Along the
other directions it stays periodic.

`kwant.Builder.fill` could not do this. It follows hoppings, and so misses sites that
none reach, and a shape cannot say which motifs a B site needs.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import kwant
import numpy as np
import tinyarray as ta
from kwant.builder import NoSymmetry, Site, Symmetry

from .._checks import as_count, check_choice, check_limit, whole
from .._kwant_internals import (
    add_unchecked_sites,
    is_reversed,
    set_unit_cell,
    unchecked_sites,
    unit_cells,
)
from ..systems import translated
from ._cell import Step, footprint
from ._templates import Hopping, add_hoppings, symmetries_of

#: The number of cells along each open direction.
Shape = int | np.integer | Sequence[int] | np.ndarray
#: The name of an outline, or a function that says whether a cell belongs to it.
Outline: TypeAlias = str | Callable[[Any], bool]

OUTLINES = ("box", "diamond", "simplex", "hexagon")
MAX_SITES = 3_000_000
_BYTES_PER_SITE = 900

# Which cells make a hexagon depends on the angle between the open vectors. It is the
# box less two opposite corners, where |m1 + sign * m2| from the centre is too large.
_HEXAGONS = {"hexagon at 60°": 1, "hexagon at 120°": -1}
# Lattice vectors are often typed with four or five digits.
_SAME_LENGTH = 1e-3


# Outlines


def resolved_outline(outline: Outline, periods: np.ndarray, codim: int) -> Outline:
    """Check a user's outline, and say which of the two kinds a hexagon is."""
    if callable(outline):
        return outline
    if not isinstance(outline, str):
        raise ValueError(
            f"outline must be a name or a function, not {type(outline).__name__}. For "
            "a mask of cells, pass outline=lambda m: mask[tuple(m)]."
        )
    if outline in ("triangle", "tetrahedron"):
        raise ValueError(f"For a {outline}, pass outline='simplex'.")
    check_choice("outline", outline, OUTLINES)
    if outline != "hexagon":
        return outline
    if codim != 2:
        raise ValueError(
            f"A hexagon needs two open directions, but the model has {codim}."
        )
    # The shape of a wire is that of its cross-section. If that is not regular, as
    # for a tilted prism, the hexagon may still be regular in the plane of the cells.
    across = periods[:2] - periods[:2] @ np.linalg.pinv(periods[2:]) @ periods[2:]
    for first, second in across, periods[:2]:
        lengths = np.linalg.norm([first, second], axis=1)
        cosine = first @ second / lengths.prod()
        for name, sign in _HEXAGONS.items():
            misses = lengths[0] / lengths[1] - 1, cosine - sign / 2
            if np.abs(misses).max() < _SAME_LENGTH:
                return name
    raise ValueError(
        "A hexagon needs two open periods of equal length that are 60° or 120° apart, "
        f"but they have the lengths {lengths[0]:.4g} and {lengths[1]:.4g}, and are "
        f"{np.degrees(np.arccos(cosine)):.4g}° apart. Choose others with "
        "kb.Model(..., periods=...), or give the outline as a function of the cell."
    )


def as_shape(shape: Shape, codim: int, outline: Outline) -> tuple[int, ...]:
    """Return the grid's size along each open direction, if it suits the outline."""
    name = outline.partition(" ")[0] if isinstance(outline, str) else None
    is_equilateral = name in ("simplex", "hexagon")
    sizes: list[object] = list(shape) if np.iterable(shape) else [shape]
    if is_equilateral and len(sizes) == 1:
        sizes *= codim
    if len(sizes) != codim:
        raise ValueError(
            f"The model has {codim} open direction(s), so shape must hold {codim} "
            f"size(s), such as {(7,) * codim}, not {shape!r}."
        )
    result = tuple(as_count("Each size in shape", size) for size in sizes)
    if is_equilateral and len(set(result)) > 1:
        raise ValueError(
            f"A {name} has equal sides, so the shape cannot be {result}. Try "
            f"{(max(result),) * codim}."
        )
    if name in ("diamond", "hexagon") and not all(size % 2 for size in result):
        odd = tuple(size | 1 for size in result)
        raise ValueError(
            f"The shape {result} has an even size, but a {name} needs odd sizes "
            f"for its tips to be single motifs. Try {odd}."
        )
    return result


def motif_mask(shape: tuple[int, ...], outline: Outline) -> np.ndarray:
    """Mark the cells of the grid that lie within a `resolved_outline`."""
    if callable(outline):
        return _chosen_cells(shape, outline)
    if outline == "box":
        return np.ones(shape, bool)
    if outline == "simplex":
        return np.asarray(sum(np.ix_(*map(np.arange, shape))) < shape[0])
    radii = [size // 2 for size in shape]
    from_centre = np.ix_(*(np.arange(-radius, radius + 1) for radius in radii))
    if outline == "diamond":
        # The sum of |m| / radius is at most 1. A common denominator keeps this exact.
        common = math.lcm(*filter(None, radii))
        axes = zip(from_centre, radii, strict=True)
        return np.asarray(sum(abs(m) * (common // (c or 1)) for m, c in axes) <= common)
    if outline not in _HEXAGONS:
        raise ValueError(f"The cells of a {outline} depend on the model's periods.")
    first, second = from_centre
    return np.asarray(np.abs(first + _HEXAGONS[outline] * second) <= radii[0])


def _chosen_cells(shape: tuple[int, ...], outline: Callable[[Any], bool]) -> np.ndarray:
    """Ask a user's function about each cell of the grid."""
    # Like a tag in Kwant, the index does arithmetic and compares equal to a tuple.
    answers = (bool(outline(ta.array(index))) for index in np.ndindex(shape))
    try:
        mask = np.fromiter(answers, bool, math.prod(shape)).reshape(shape)
    except (AttributeError, TypeError, IndexError) as error:
        raise TypeError(
            f"The function given as outline failed on a cell: {error}. It gets one "
            f"argument, the cell's index, which holds {len(shape)} whole number(s)."
        ) from error
    if not mask.any():
        raise ValueError(
            "The function given as outline holds for no cell. Their indices run from "
            f"{(0,) * len(shape)} to {tuple(size - 1 for size in shape)}."
        )
    return mask


# Limits on the size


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
    outline: Outline,
    length: int,
    max_sites: float | None,
) -> None:
    """Refuse at once ``length`` periods of a sample that would have too many sites."""
    cells = math.prod(shape)
    if outline in ("diamond", "simplex"):  # Both fill 1 / d! of a box in d dimensions.
        cells //= math.factorial(sum(size > 1 for size in shape))
    elif isinstance(outline, str) and outline in _HEXAGONS:
        cells = cells * 3 // 4
    check_sites(
        "shape" if length == 1 else "shape times length",
        cells * length * len(template.sites()),
        max_sites,
        "model.solve() and its amplitudes(shape) give the exact states without "
        "building anything. ",
    )


# Cutting


def needed_cells(
    template: kwant.Builder, site: Site, codim: int, termination: str
) -> list[Step]:
    """Return the steps to the cells that a sample must have in order to hold a site."""
    return footprint(template, site.family) if termination == "A" else [(0,) * codim]


def cut(
    template: kwant.Builder, shape: tuple[int, ...], outline: Outline, termination: str
) -> kwant.Builder:
    """Cut a sample along the first ``len(shape)`` periods of a template."""
    codim, symmetry = len(shape), template.symmetry
    cells = motif_mask(shape, outline)
    syst = kwant.Builder(_remaining(symmetry, codim), **symmetries_of(template))

    # Sites with the same needs have their images in the same cells.
    pattern_for = functools.cache(functools.partial(_Pattern, cells))
    patterns, images = {}, {}
    for site, value in template.site_value_pairs():
        needs = needed_cells(template, site, codim, termination)
        patterns[site] = pattern_for(tuple(needs))
        images[site] = images_of(symmetry, site, patterns[site].cells)
        if syst.symmetry.num_directions:
            syst[iter(images[site])] = value
        else:
            add_unchecked_sites(syst, ((image, value) for image in images[site]))

    # A long-ranged crystal has thousands of hoppings, but few distinct steps.
    pairs_for = functools.cache(_Pattern.pairs)

    @functools.cache
    def images_at(site: Site, step: Step) -> list[Site]:
        """Return the images of a site, moved along the periodic directions."""
        if not any(step):
            return images[site]
        return [translated(syst.symmetry, step, image) for image in images[site]]

    def hoppings() -> Iterator[Hopping]:
        for (tail, head), value in template.hopping_value_pairs():
            step, head = tuple(symmetry.which(head)), symmetry.to_fd(head)
            tails, heads = images[tail], images_at(head, step[codim:])
            indices = pairs_for(patterns[tail], patterns[head], step[:codim])
            for i, j in zip(*indices, strict=True):
                yield (tails[i], heads[j]), value

    add_hoppings(syst, hoppings())
    return syst


class _Pattern:
    """The cells in which a sample has an image of a site that ``needs`` some cells.

    Attributes
    ----------
    cells
        The cell of each image, as rows.
    corner
        The least of the needed steps along each direction. The grid has each image
        under its own cell plus this, which is never outside the grid.
    number
        On that grid, the number of each image, and -1 where there is none.
    """

    def __init__(self, outline: np.ndarray, needs: Sequence[Step]) -> None:
        self.corner = np.min(needs, axis=0)
        shifted = [_shifted(outline, step, False) for step in needs - self.corner]
        present = np.all(shifted, axis=0)
        self.cells = np.argwhere(present) - self.corner
        self.number = np.full(outline.shape, -1)
        self.number[present] = np.arange(len(self.cells))

    def pairs(self, heads: _Pattern, step: Step) -> tuple[list[int], list[int]]:
        """Return the numbers of the images at both ends of a hopping over ``step``."""
        ahead = _shifted(heads.number, step + heads.corner - self.corner, -1)
        joined = (self.number >= 0) & (ahead >= 0)
        return self.number[joined].tolist(), ahead[joined].tolist()


def _shifted(grid: np.ndarray, step: np.ndarray, outside: int) -> np.ndarray:
    """Return ``grid[cell + step]`` for each cell, and ``outside`` beyond the grid."""
    result = np.full_like(grid, outside)
    axes = list(zip(step, grid.shape, strict=True))
    target = tuple(slice(max(0, -n), max(0, size - n)) for n, size in axes)
    source = tuple(slice(max(0, n), max(0, size + n)) for n, size in axes)
    result[target] = grid[source]
    return result


def images_of(symmetry: Symmetry, site: Site, cells: np.ndarray) -> list[Site]:
    """Return the images of a site in cells given along the first directions."""
    units = np.eye(cells.shape[1], symmetry.num_directions, dtype=int)
    if not isinstance(symmetry, kwant.TranslationalSymmetry):
        return [translated(symmetry, step, site) for step in cells @ units]
    # A translation adds to the tag, so all tags follow from one product.
    steps = [translated(symmetry, unit, site).tag - site.tag for unit in units]
    return unchecked_sites(site.family, cells @ np.array(steps) + np.array(site.tag))


def _remaining(symmetry: Symmetry, codim: int) -> Symmetry:
    """Return the symmetry of a sample, whose cell is a row of the template's cells."""
    if codim == symmetry.num_directions:
        return NoSymmetry()
    if not isinstance(symmetry, kwant.TranslationalSymmetry):
        return symmetry.subgroup(*np.eye(symmetry.num_directions, dtype=int)[codim:])
    if is_reversed(symmetry):  # Its unit cells are stored for the opposite periods.
        return _remaining(symmetry.reversed(), codim).reversed()
    result = kwant.TranslationalSymmetry(*np.array(symmetry.periods)[codim:])
    # Left to itself, Kwant would cut the new cell at a slant of its own choice.
    for family, (periods, dual, volume) in unit_cells(symmetry).items():
        set_unit_cell(result, family, periods[:, codim:], dual[codim:], volume)
    return result
