"""Find the hinges, faces and edges of a sample."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import kwant
import numpy as np
from kwant.builder import Site

from .._checks import as_count, suggests_keywords, whole
from ..lattices import surrounding_cells
from ..systems import Sublattice, is_wire
from ._editing import sample_sites

Side = str | Sequence[str | None]
Span = Sequence[int] | range | None
Step = tuple[int, ...]

_SIGNS = {"first": -1, "last": 1, "extended": 0, "middle": 0, None: 0}


@suggests_keywords
def region(
    builder: kwant.Builder, side: Side, *, span: Span = None, depth: int = 1
) -> Callable[[Site], bool]:
    """Select the sites of a hinge, face, edge or corner of a model's sample.

    Parameters
    ----------
    builder
        A builder from ``model.build`` or ``model.device``.
    side
        ``"first"``, ``"last"`` or None for each open direction. The ``boundary`` of
        a `Solution` or the ``hinge`` of a `Channel` will do, since ``"extended"``
        and ``"middle"`` stand for None.
    span
        ``(start, stop)``: the periods along the hinge, counted as in `range`. The
        whole length by default.
    depth
        The number of layers of A motifs.

    Returns
    -------
    predicate
        A function for the argument ``on``. It holds for the outermost A motifs on
        that side, and for the B sites among them.

    Notes
    -----
    On a box, ``("first", "last")`` is a hinge and ``("first", None)`` a face. A
    diamond has its hinges on the axes, so there it is the other way round.
    """
    place = Place(builder, side, span, depth)
    return frozenset(filter(place.contains, place.sites)).__contains__


class Place:
    """Some of the A motifs of a sample: ``cells`` across it, ``periods`` along it."""

    def __init__(self, builder: Any, side: Any, span: Any, depth: Any) -> None:
        self.sites = [
            site
            for site in sample_sites(builder)
            if isinstance(site.family, Sublattice)
        ]
        motifs = [site for site in self.sites if site.family.is_A]
        if not motifs:
            raise ValueError(
                "Only samples of a Model have named sides. For a builder of your "
                "own, select sites with a predicate, or make a kb.Model of it."
            )
        self.codim = motifs[0].family.codim
        signs = _as_signs(side, self.codim)
        self.periods = _as_periods(span, builder, motifs)
        self.section = {tuple(site.tag)[: self.codim] for site in motifs}
        self.cells = _outermost(self.section, signs, as_count("depth", depth))
        self.footprints = _footprints(builder, self.sites)

    def contains(self, site: Site) -> bool:
        """Whether a site belongs to the motifs or lies among them."""
        cells = {tag[: self.codim] for tag in self._motifs_of(site)} & self.section
        return bool(cells) and cells <= self.cells and self._in_span(site.tag)

    def supports(self, site: Site) -> bool:
        """Whether a site belongs to the motifs or would dangle without them."""
        return any(
            tag[: self.codim] in self.cells and self._in_span(tag)
            for tag in self._motifs_of(site)
        )

    def _motifs_of(self, site: Site) -> list[Step]:
        return [tuple(site.tag + step) for step in self.footprints[site.family]]

    def _in_span(self, tag: Any) -> bool:
        return self.periods is None or tag[self.codim] in self.periods


def _as_signs(side: Any, codim: int) -> np.ndarray:
    words = list(side) if isinstance(side, list | tuple) else [side]
    known = all(isinstance(word, str | None) and word in _SIGNS for word in words)
    if not known or len(words) != codim or not any(map(_SIGNS.get, words)):
        raise ValueError(
            f"The sample has {codim} open direction(s), so side must hold 'first', "
            f"'last' or None for each, such as {('first',) * codim}, and not None "
            f"for all. It is {side!r}."
        )
    return np.array([_SIGNS[word] for word in words])


def _as_periods(span: Any, builder: kwant.Builder, motifs: list[Site]) -> range | None:
    if span is None:
        return None
    family = motifs[0].family
    if builder.symmetry.num_directions or not is_wire(family):
        raise ValueError(
            "span needs a finite piece of a wire, as model.device returns. Leave it "
            "out for this system."
        )
    try:
        if not isinstance(span, range):
            start, stop = (whole(end) for end in span)
            span = range(start, stop)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        raise ValueError(
            f"span must be two integers (start, stop), not {span!r}."
        ) from None
    rows = [site.tag[family.codim] for site in motifs]
    if not span or not all(min(rows) <= span[i] <= max(rows) for i in (0, -1)):
        raise ValueError(
            f"span is ({span.start}, {span.stop}), but it must be a non-empty part of "
            f"the device, which spans ({min(rows)}, {max(rows) + 1})."
        )
    return span


def _outermost(section: set[Step], signs: np.ndarray, depth: int) -> set[Step]:
    """Peel off, ``depth`` times, the cells beyond which no other cell lies."""
    cells = np.array(sorted(section))
    heights = (cells * signs)[:, signs != 0]
    left = np.ones(len(cells), bool)
    for _ in range(depth):
        if not left.any():
            break
        rest = np.unique(heights[left], axis=0)[::-1]
        # In descending lexicographic order, nothing lies beyond the first row.
        while len(rest):
            left &= (heights != rest[0]).any(axis=1)
            rest = rest[(rest > rest[0]).any(axis=1)]
    return set(map(tuple, cells[~left].tolist()))


def _footprints(builder: kwant.Builder, sites: list[Site]) -> dict[Any, list[Step]]:
    """Return for each family the steps to the motifs on which its sites rest.

    These are the usual A neighbours in the family, so that vacancies and stray
    hoppings change nothing, or else the motifs that surround a site in space.
    """
    counts: dict[Any, Counter[Step]] = defaultdict(Counter)
    for site in sites:
        steps = counts[site.family]
        if not site.family.is_A:
            heads = builder.neighbors(site)
            ends = {h.tag for h in heads if getattr(h.family, "is_A", False)}
            steps.update(tuple(end - site.tag) for end in ends)

    center = np.mean([family.offset for family in counts if family.is_A], axis=0)
    footprints = {}
    for family, steps in counts.items():
        around = [()] if family.is_A else surrounding_cells(family, center)
        usual = [step for step, n in steps.items() if 3 * n >= max(steps.values())]
        footprints[family] = usual or [
            cell + (0,) * (family.lattice_dim - len(cell)) for cell in around
        ]
    return footprints
