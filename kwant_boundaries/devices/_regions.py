"""Find the hinges, faces and edges of a sample."""

from __future__ import annotations

from collections.abc import Callable
from itertools import compress

import kwant
from kwant.builder import Site

from .._checks import suggests_keywords
from ..geometry import Depth, Region, Sample, Side, Span
from ..systems import read_graph
from ._editing import sample_sites


@suggests_keywords
def region(
    builder: kwant.Builder, side: Side, *, span: Span = None, depth: Depth = 1
) -> Callable[[Site], bool]:
    """Select the sites of a hinge, face, edge or corner of a sample.

    Parameters
    ----------
    builder
        Any builder with sites from `kwant.lattice`: finite or periodic, with leads
        or without.
    side
        ``"first"``, ``"last"`` or None for each open direction. The ``boundary`` of
        a `Solution` or the ``hinge`` of a `Channel` will do, since ``"extended"``
        and ``"middle"`` stand for None.
    span
        ``(start, stop)``: the periods along the hinge, counted from lead 0 as in
        `range`. The whole length by default.
    depth
        The number of layers of cells, or of A motifs if the sample has any. At a
        hinge of a box they form a wedge. A number for each word of ``side``, such as
        ``(3, 3)``, selects a block.

    Returns
    -------
    predicate
        A function for the argument ``on``. It holds for the sites of the outermost
        cells on that side, or for the outermost A motifs and the B sites among them.

    Notes
    -----
    On a box, ``("first", "last")`` is a hinge and ``("first", None)`` a face. A
    diamond has its hinges on the axes, so there it is the other way round.

    The open directions are a model's, or else the lattice vectors other than the
    periods or the direction of lead 0. ``side`` may also have a word for every
    lattice vector, and ``span`` then counts along the one that has None. With a word
    less, a finite builder without leads is a wire along its longest direction, or
    along the last if none is the longest.
    """
    sample = as_sample(builder)
    inside = Region(sample, side, span, depth).inside
    return frozenset(compress(sample.sites, inside)).__contains__


def as_sample(builder: kwant.Builder) -> Sample:
    """Return the geometry of a builder that is to be edited."""
    sample_sites(builder)  # It refuses all that cannot be edited.
    return Sample(read_graph(builder), builder.symmetry, builder.leads)
