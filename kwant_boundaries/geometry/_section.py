"""Name the corners of a sample, and divide its sites among them.

A *side* has a word for each open direction: ``"first"`` where the cells start,
``"last"`` where they end, and ``"middle"``, ``"extended"`` or None for neither. Seen
across the open directions, the hinges of a wire, the edges of a ribbon and the surfaces
of a slab are all corners, so one `Section` names them all.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
from kwant.builder import Site

from .._numerics import extend_along_bonds
from ..systems import is_predicate
from ._cells import motif_spacing
from ._leads import cosine
from ._outline import Outline
from ._sample import Sample

#: ``"first"``, ``"last"`` or None for each open direction; a bare word for one.
Side: TypeAlias = str | Sequence[str | None] | np.ndarray
#: Predicates on sites by name, or None for the corners of the outline.
Hinges: TypeAlias = Mapping[Hashable, Callable[[Site], bool]] | None

_SIGNS: dict[object, int] = {
    "first": -1,
    "last": 1,
    None: 0,
    "middle": 0,
    "extended": 0,
}


def words_of(side: object) -> list[object]:
    """Return the words of a side, which may be a sequence or one bare word."""
    if isinstance(side, np.ndarray):
        side = side.tolist()
    return list(side) if isinstance(side, list | tuple) else [side]


def signs_of(side: object) -> tuple[int, ...] | None:
    """Return -1, 0 or 1 for each word of a side, or None if it is no side."""
    words = words_of(side)
    if all(isinstance(word, str | None) and word in _SIGNS for word in words):
        return tuple(_SIGNS[word] for word in words)
    return None


def side_name(signs: Iterable[int], neither: str = "middle") -> tuple[str, ...]:
    """Spell a side as results do, with the word ``neither`` for the sign 0."""
    return tuple(("first", neither, "last")[sign + 1] for sign in signs)


def find_side(wanted: object, names: Sequence[Hashable]) -> int | None:
    """Return the index of a name, or of another spelling of the same side."""
    if isinstance(wanted, Hashable) and wanted in names:
        return names.index(wanted)
    signs = None if wanted is None else signs_of(wanted)
    if signs is None:
        return None
    same = (name for name in names if name is not None and signs_of(name) == signs)
    return next(map(names.index, same), None)


class Section:
    """A sample, seen across its open directions and divided among its corners.

    Parameters
    ----------
    sample
        The cells of the sites.
    hinges
        The user's own parts, in place of those around the corners.
    directions
        The directions to look across, if they are not the open ones.

    Attributes
    ----------
    cells
        The index of each site along these directions. It counts A motifs if there
        are any, and a site between them has the mean of its neighbours' indices.
    hinges
        The name of each corner. Without open directions there is one, named ``()``.
    shares
        For each site (row), the fraction that belongs to each corner (column).
    outline
        The outline of the sample's ``anchors``, which has these corners.
    """

    def __init__(
        self,
        sample: Sample,
        hinges: Hinges = None,
        directions: Sequence[int] | None = None,
    ) -> None:
        columns = list(sample.open if directions is None else directions)
        anchors, bonds = sample.anchors, sample.bonds
        self._anchors = [sample.sites[i] for i in np.flatnonzero(anchors).tolist()]
        cells = sample.cells[anchors][:, columns]
        if sample.has_A:
            cells = cells // motif_spacing(cells, anchors, bonds)
        self.cells = extend_along_bonds(cells.astype(float), anchors, bonds)
        if hinges is not None:
            self.hinges, self.shares = _given_hinges(sample.sites, hinges)
            return

        vectors = sample.vectors[columns]
        cosines = [cosine(a, b) for a, b in itertools.combinations(vectors, 2)]
        self.outline, points = Outline(cells, np.allclose(cosines, 0)), self.cells
        # A rectangle on an oblique lattice is named by the Cartesian axes. A hexagon is
        # always named by the lattice vectors, in whichever way it is turned.
        layers = cells if sample.has_A else sample.layers[anchors][:, columns]
        if (layers != cells).any():
            upright = Outline(layers, is_rectangular=True)
            if not upright.is_hexagonal:
                self.outline = upright
                points = extend_along_bonds(1.0 * layers, anchors, bonds)
        self.hinges = tuple(map(side_name, self.outline.corners.tolist()))
        self.shares = self.outline.shares(points)

    @property
    def positions(self) -> dict[Hashable, np.ndarray]:
        """The real-space position of the cell at each corner, if sites have any."""
        result = {}
        for name, tip in zip(self.hinges, self.outline.tips, strict=True):
            sites = [self._anchors[i] for i in np.flatnonzero(self.outline.cell == tip)]
            if not all(hasattr(site, "pos") for site in sites):
                return {}
            result[name] = np.mean([site.pos for site in sites], axis=0)
        return result

    def hinge_of(self, weights: np.ndarray) -> Hashable | None:
        """Name the hinge whose part has twice the weight of any other, if one has.

        ``weights`` has an entry for each site, and they add up to 1.
        """
        totals = weights @ self.shares
        best = int(totals.argmax())
        # The user's parts need not cover the sample. What they leave competes too.
        rival = max([1 - totals.sum(), *np.delete(totals, best)])
        is_clear = totals[best] >= 2 * rival and self.hinges[best] != ()
        return self.hinges[best] if is_clear else None


def _given_hinges(
    sites: Sequence[Site], hinges: object
) -> tuple[tuple[Hashable, ...], np.ndarray]:
    """Return the names of the user's parts, and each site's share in each."""
    if not (
        isinstance(hinges, Mapping)
        and hinges
        and all(map(is_predicate, hinges.values()))
    ):
        raise TypeError(
            "hinges must be a dict from names to predicates on sites, such as "
            f"{{'left': lambda site: site.pos[0] < 0}}, not {hinges!r}."
        )
    inside = np.array([[bool(f(site)) for f in hinges.values()] for site in sites])
    for name, found in zip(hinges, inside.sum(axis=0), strict=True):
        if not found:
            raise ValueError(f"The predicate of the hinge {name!r} holds for no site.")
    return tuple(hinges), inside / np.maximum(inside.sum(axis=1, keepdims=True), 1)
