"""The sites on one side of a sample: a face, a hinge, an edge or a corner.

A region is first chosen among the cells of the cross-section, by peeling layers off its
outline, and then limited to a span of periods along the wire. In a sample with A
sites the cells are the A motifs. A B site then goes by the motifs on which it rests,
so that a notch leaves no site dangling, and the exact states survive it.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TypeAlias

import numpy as np

from .._checks import as_count, whole
from .._numerics import unique_rows
from ._cells import surrounding_cells
from ._outline import Outline
from ._sample import Sample
from ._section import Section, Side, signs_of, words_of

#: ``(start, stop)`` in periods, or None for the whole length.
Span: TypeAlias = Sequence[int] | range | None
#: A number of layers, or one for each word of a side.
Depth: TypeAlias = int | Sequence[int | None] | np.ndarray


class Region:
    """The outermost cells on a side, or their A motifs if the sample has any.

    Attributes
    ----------
    inside
        The sites that belong to these cells, or lie among these motifs.
    resting
        The sites that belong to them, or would dangle without them.
    is_whole
        Whether the region takes up the whole cross-section.
    axis
        The real-space vector of a period along the region. It is empty if the region
        is no part of a finite wire.
    """

    def __init__(self, sample: Sample, side: Side, span: Span, depth: Depth) -> None:
        if not len(sample.vectors):
            raise ValueError(
                "The sample has no named sides, since its sites have neither a lattice "
                "nor positions. Select them with a predicate, a function of a site."
            )
        if span is not None and sample.symmetry.num_directions:
            raise ValueError(
                "span needs a finite piece of a wire, as model.device and "
                "kb.attach_leads return. Leave it out for this system."
            )
        words, columns = _read_side(sample, side)
        signs = np.zeros(len(sample.vectors), int)
        signs[columns] = words
        periods, spanned = np.zeros(len(sample.sites), int), np.zeros(1, int)
        along, self.axis = None, np.zeros(0)
        if span is not None:
            along = _direction_of_span(sample, signs)
            periods, self.axis = sample.periods_along(along)
            spanned = _as_span(span, periods[sample.anchors])
        elif len(columns) == len(signs) - 1 and not sample.symmetry.num_directions:
            self.axis = sample.periods_along(sample.lengthwise())[1]

        # Each site has its layers across the region, and last its period along it.
        across = [i for i in columns if i != along]
        indices = np.c_[sample.layers[:, across], periods]
        signs, layers = signs[across], _as_depth(depth, words, columns, across)
        in_span = np.isin(periods, spanned)
        outline = Outline(indices[sample.anchors, :-1])
        chosen = outline.outermost(signs, layers)
        if corner := _polygon_corner(sample, side, columns):
            polygon, number, named = corner
            near = polygon.around_corner(
                number, _as_depth(depth, words, columns, named)
            )
            chosen[:] = False
            chosen[outline.cell[near[polygon.cell]]] = True
        there = in_span[sample.anchors]
        if not sample.has_A and there.any() and not chosen[outline.cell[there]].any():
            # The sample is narrower here, as a Hall bar is between its arms.
            outline = Outline(indices[sample.anchors & in_span, :-1])
            chosen = outline.outermost(signs, layers)
        cells = outline.cells[chosen]
        self.is_whole = bool(chosen.all())
        if not sample.has_A and there.any():
            present = indices[sample.anchors & in_span, :-1]
            self.is_whole = bool(_among(present, cells).all())

        self.inside, self.resting = np.zeros((2, len(indices)), bool)
        for sites, steps in _footprints(sample, indices, across):
            motifs = indices[sites, None] + steps  # By site, step and direction.
            exists = _among(motifs[..., :-1], outline.cells)
            taken = _among(motifs[..., :-1], cells)
            surrounded = taken.any(axis=1) & (taken == exists).all(axis=1)
            self.inside[sites] = surrounded & in_span[sites]
            self.resting[sites] = (taken & np.isin(motifs[..., -1], spanned)).any(
                axis=1
            )


def _read_side(sample: Sample, side: Side) -> tuple[tuple[int, ...], list[int]]:
    """Return the signs of a side, and the directions that they refer to."""
    # A side has a word for each open direction, or for each lattice vector. A bare
    # sample may also be taken for a wire along its longest direction.
    everything = list(range(len(sample.vectors)))
    choices = [sample.open, everything]
    if sample.open == everything and not sample.frame:
        choices.append([i for i in everything if i != sample.lengthwise()])
    signs = signs_of(side) or ()
    for columns in choices:
        named = {i for i, sign in zip(columns, signs, strict=False) if sign}
        if sample.symmetry.num_directions:
            named &= set(sample.open)
        if named and len(signs) == len(columns):
            return signs, columns
    codim = len(sample.open)
    if not codim:
        raise ValueError(
            "The sample has no open direction, and so no sides. Cut a wire, a slab or "
            "a finite piece from it, or select sites with a predicate."
        )
    raise ValueError(
        f"The sample has {codim} open direction(s), so side must hold 'first', "
        f"'last' or None for each, such as {('first',) * codim}, and not None "
        f"for all. It is {side!r}."
    )


def _polygon_corner(
    sample: Sample, side: Side, columns: list[int]
) -> tuple[Outline, int, list[int]] | None:
    """Return the polygon whose corner a side names, its number, and the directions.

    On a hexagon, ``("last", "middle")`` is a corner, as in results. ``("last", None)``
    leaves the second direction free, and is the face at the end of the first. A box
    or a diamond is no such polygon: peeling layers off it treats its corners alike.
    """
    pairs = zip(columns, words_of(side), strict=True)
    named = {i: word for i, word in pairs if word not in (None, "extended")}
    if len(named) < 2:
        return None
    section, name = Section(sample, directions=list(named)), tuple(named.values())
    outline = section.outline
    if (outline.polytope is outline.simplex is None) or name not in section.hinges:
        return None
    return outline, section.hinges.index(name), list(named)


def _direction_of_span(sample: Sample, signs: np.ndarray) -> int:
    """Return the direction of the wire, or else the one that the side leaves free."""
    free = np.flatnonzero(signs == 0).tolist()
    if sample.lengthwise() in free:
        return sample.lengthwise()
    if len(free) != 1:
        raise ValueError(
            "span needs a finite piece of a wire, or a side with None for just one "
            "direction, along which it then counts. Leave it out for this side."
        )
    return int(free[0])


def _as_span(span: Sequence[int], periods: np.ndarray) -> np.ndarray:
    """Return the periods of a span, which must be among those given."""
    try:
        if not isinstance(span, range):
            start, stop = (whole(end) for end in span)
            span = range(start, stop)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        raise ValueError(
            f"span must be two integers (start, stop), not {span!r}."
        ) from None
    first, last = periods.min(), periods.max()
    if not span or not all(first <= span[i] <= last for i in (0, -1)):
        raise ValueError(
            f"span is ({span.start}, {span.stop}), but it must be a non-empty part of "
            f"the device, which spans ({first}, {last + 1})."
        )
    return np.array(span)


def _as_depth(
    depth: Depth, words: tuple[int, ...], columns: list[int], across: list[int]
) -> int | np.ndarray:
    """Return a number of layers, or one for each of the directions ``across``."""
    given = depth.tolist() if isinstance(depth, np.ndarray) else depth
    if not isinstance(given, list | tuple):
        return as_count("depth", given)
    if len(given) != len(words):
        raise ValueError(
            "depth must be a positive integer, or hold one for each word of side, "
            f"such as {(2,) * len(words)}. It is {depth!r}."
        )
    pairs = zip(given, words, strict=True)
    counts = [as_count("Each depth", n) if sign else 0 for n, sign in pairs]
    return np.array(counts)[np.isin(columns, across)]


def _footprints(
    sample: Sample, indices: np.ndarray, across: list[int]
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield groups of sites, and the steps to the cells on which each site rests.

    An A site rests on its own cell. A B site rests on the A neighbours that are usual
    in its family, so that vacancies and stray hoppings change nothing. If the family
    touches no A site, it rests on the motifs that surround it in space.
    """
    anchors, family_of = sample.anchors, sample.family_index
    yield np.flatnonzero(anchors), np.zeros((1, indices.shape[1]), int)
    tails, heads = np.r_[sample.bonds, sample.bonds[:, ::-1]].T
    for family in np.unique(family_of[sample.on_lattice & ~anchors]):
        onto_A = (family_of[tails] == family) & anchors[heads]
        starts = tails[onto_A]
        links = unique_rows(np.c_[starts, indices[heads[onto_A]] - indices[starts]])[0]
        if len(starts):
            steps, which = unique_rows(links[:, 1:])
            counts = np.bincount(which)
            steps = steps[3 * counts >= counts.max()]
        else:
            offsets = [sample.families[i].offset for i in np.unique(family_of[anchors])]
            center = np.mean(offsets, axis=0)
            around = surrounding_cells(sample.families[family], center)
            steps = np.array(around) @ sample.basis[: len(around[0]), across]
            steps = np.pad(steps, [(0, 0), (0, 1)])
        yield np.flatnonzero(family_of == family), steps


def _among(rows: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Tell which of the rows, along the last axis, are in a table."""
    which = unique_rows(np.r_[table, rows.reshape(-1, table.shape[1])])[1]
    return np.isin(which[len(table) :], which[: len(table)]).reshape(rows.shape[:-1])
