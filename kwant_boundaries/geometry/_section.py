"""Divide a sample among its corners, or a wire among its hinges or edges."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
from kwant.builder import Site

from .._numerics import spread
from ..systems import is_predicate
from ._cells import motif_spacing
from ._outline import Outline
from ._sample import Sample
from ._sides import side_name

#: Predicates on sites by name, or None for the corners of the outline.
Hinges: TypeAlias = Mapping[Hashable, Callable[[Site], bool]] | None


class Section:
    """A sample, seen across its open directions or the given ``directions``.

    The corners of this view are the hinges of a wire, the edges of a ribbon, the
    surfaces of a slab, and the corners of a finite sample.

    Attributes
    ----------
    cells
        The index of each site along these directions. It counts A motifs if there
        are any, and a site between them has the mean of its neighbours'.
    hinges, shares
        The name of each corner, and for each site its share in each corner's part.
        Without open directions there is one part, named ``()``.
    """

    def __init__(
        self,
        sample: Sample,
        hinges: Hinges = None,
        directions: Sequence[int] | None = None,
    ) -> None:
        columns = list(sample.open if directions is None else directions)
        anchors, bonds = sample.anchors, sample.bonds
        cells = sample.cells[anchors][:, columns]
        if sample.has_A:
            cells = cells // motif_spacing(cells, anchors, bonds)
        self.cells = spread(cells.astype(float), anchors, bonds)
        if hinges is not None:
            self.hinges, self.shares = _given_hinges(sample.sites, hinges)
            return
        layers = self.cells
        if not sample.has_A:
            layers = spread(1.0 * sample.layers[anchors][:, columns], anchors, bonds)
        outline = Outline(layers[anchors].astype(int))
        self.hinges = tuple(map(side_name, outline.corners.tolist()))
        self.shares = outline.shares(layers)

    def hinge_of(self, weights: np.ndarray) -> Hashable | None:
        """Name the hinge whose part has twice the weight of any other, if one has.

        ``weights`` has an entry for each site, and they add up to 1.
        """
        totals = weights @ self.shares
        best = int(totals.argmax())
        rival = max([1 - totals.sum(), *np.delete(totals, best)])
        clear = totals[best] >= 2 * rival and self.hinges[best] != ()
        return self.hinges[best] if clear else None


def _given_hinges(
    sites: Sequence[Site], hinges: object
) -> tuple[tuple[Hashable, ...], np.ndarray]:
    if not (
        isinstance(hinges, Mapping)
        and hinges
        and all(map(is_predicate, hinges.values()))
    ):
        raise TypeError(
            f"hinges must be a dict from names to predicates on sites, not {hinges!r}."
        )
    inside = np.array([[bool(f(site)) for f in hinges.values()] for site in sites])
    for name, found in zip(hinges, inside.sum(axis=0), strict=True):
        if not found:
            raise ValueError(f"The predicate of the hinge {name!r} holds for no site.")
    return tuple(hinges), inside / np.maximum(inside.sum(axis=1, keepdims=True), 1)
