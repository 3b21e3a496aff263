"""Where sites lie in the cross-section of a wire, and which hinge they are near."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from kwant.builder import InfiniteSystem, Site

from .._numerics import spread
from ..exact import A_sites, NoBSitesError, motif_spacing
from ..geometry import coordinates
from ..systems import Sublattice, System, periods_of, translated

Hinges = Mapping[Hashable, Callable[[Site], bool]] | None

# Directions whose cosine exceeds this are the same.
PARALLEL = 1 - 1e-9
_NAMES = {-1: "first", 0: "middle", 1: "last"}


class Section:
    """The cross-section of a lead, or of a scattering region along ``symmetry``.

    Attributes
    ----------
    is_A
        Which sites are A sites, or None if that is not known.
    cells
        The index of each site along the open directions. A site between motifs has
        the mean of its neighbours'.
    hinges, shares
        The name of each hinge, and for each site its share in each hinge's part.
        Without open directions there is one part, named ``()``.
    """

    def __init__(
        self, system: System, is_A: np.ndarray | None, symmetry: Any, hinges: Hinges
    ) -> None:
        self.is_A = is_A
        anchors = np.ones(len(system.sites), bool)
        if is_A is not None and is_A.any():
            anchors = is_A
        cells = _cells(system, anchors, symmetry)
        if is_A is not None and not is_A.any():  # A metal has no hinges.
            cells = cells[:, :0]
        self.cells = spread(cells, anchors, system.layout.bonds)
        if hinges is None:
            self.hinges, self.shares = _nearest_hinges(self.cells, cells)
        else:
            self.hinges, self.shares = _given_hinges(system.sites, hinges)

    def hinge_of(self, weights: np.ndarray) -> Hashable | None:
        """Name the hinge whose part has twice the weight of any other, if one has."""
        totals = weights @ self.shares
        best = int(totals.argmax())
        rival = max([1 - totals.sum(), *np.delete(totals, best)])
        clear = totals[best] >= 2 * rival and self.hinges[best] != ()
        return self.hinges[best] if clear else None


def A_sites_of_lead(lead: System, region: System | None, A: Any) -> np.ndarray | None:
    """Mark the A sites of a lead. A metallic one has none, though its region has."""
    try:
        is_A = A_sites(lead, A)
    except ValueError as error:
        if region is None or isinstance(error, NoBSitesError):
            raise
        is_A = None
    if is_A is None and region is not None and A_sites(region, A) is not None:
        return np.zeros(len(lead.sites), bool)
    return is_A


def direction(leads: Sequence[Any], number: int) -> int:
    """Return 1 if a finalized lead points along the hinge direction, or else -1."""
    lead = leads[number]
    site, period = lead.sites[0], _period(lead)
    if isinstance(site.family, Sublattice):
        step = np.array(translated(lead.symmetry, [1], site).tag - site.tag)
        if (along := step[site.family.codim :]).any():
            return int(np.sign(along[along != 0][0]))
    if not hasattr(site, "pos"):
        return 1 if number else -1
    ends = [_period(each) for each in leads[:2] if isinstance(each, InfiniteSystem)]
    if len(ends) == 2 and cosine(*ends) < -PARALLEL:
        alignment = cosine(period, ends[1])
        if abs(alignment) > PARALLEL:
            return int(np.sign(alignment))
    return int(np.sign(period[np.abs(period).argmax()]))


def _period(lead: InfiniteSystem) -> np.ndarray:
    return periods_of(lead.symmetry, lead.sites[0])[0]


def cosine(a: np.ndarray, b: np.ndarray) -> float:
    """Return the cosine between two vectors, or 0 if they are in different spaces."""
    if a.shape != b.shape:
        return 0.0
    return float(a @ b / np.linalg.norm(a) / np.linalg.norm(b))


def _cells(system: System, anchors: np.ndarray, symmetry: Any) -> np.ndarray:
    try:
        sites = list(itertools.compress(system.sites, anchors))
        cells = coordinates(sites, symmetry).cell
    except ValueError:  # Sites that are not on one lattice have no cell index.
        return np.zeros((anchors.sum(), 0))
    return (cells // motif_spacing(cells, anchors, system.layout.bonds)).astype(float)


def _nearest_hinges(
    cells: np.ndarray, motifs: np.ndarray
) -> tuple[tuple[Hashable, ...], np.ndarray]:
    """Divide a box among its corners, and a diamond among its tips."""
    low, high = motifs.min(axis=0), motifs.max(axis=0)
    wide = high > low

    def centered(points: np.ndarray) -> np.ndarray:
        return wide * (2 * points - low - high) / np.where(wide, high - low, 1)

    places = np.array(list(itertools.product(*([-1, 1] if w else [0] for w in wide))))
    if not (np.abs(centered(motifs)) == wide).all(axis=1).any():
        axes = np.eye(len(wide), dtype=int)[wide]
        places = np.unique(np.r_[axes, -axes], axis=0)
    closeness = centered(cells) @ places.T
    nearest = closeness > closeness.max(axis=1, keepdims=True) - 1e-9
    names = tuple(tuple(_NAMES[x] for x in place) for place in places.tolist())
    return names, nearest / nearest.sum(axis=1, keepdims=True)


def _given_hinges(
    sites: Sequence[Site], hinges: Any
) -> tuple[tuple[Hashable, ...], np.ndarray]:
    if not (
        isinstance(hinges, Mapping) and hinges and all(map(callable, hinges.values()))
    ):
        raise TypeError(
            f"hinges must be a dict from names to predicates on sites, not {hinges!r}."
        )
    inside = np.array([[bool(f(site)) for f in hinges.values()] for site in sites])
    for name, found in zip(hinges, inside.sum(axis=0), strict=True):
        if not found:
            raise ValueError(f"The predicate of the hinge {name!r} holds for no site.")
    return tuple(hinges), inside / np.maximum(inside.sum(axis=1, keepdims=True), 1)
