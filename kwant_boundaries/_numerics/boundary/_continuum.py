"""The continuum around a corner, and the gaps that it leaves.

That continuum is made of all that extends further than the corner: the bulk bands, the
states of the faces, and in three dimensions those of the hinges. A grid shows the gaps
of the bulk, too wide. Then each kind of boundary in turn takes its branches out of
them, and `free_energies` proves that the rest is free. All energies are in units of the
hoppings.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from ..._tolerances import CLOSED_GAP
from .._series import FourierSeries
from ._bound_states import bound_energies
from ._branches import Drift, FreeEnergies, Tiling, free_energies, stacked
from ._bulk_bands import BulkBands, Gap, edge_margin, overlaps, sampled_bands
from ._corners import CornerSearch, Opening
from ._polytopes import Polytope

#: The levels of hinges come from samples, which show them only this part of a gap away
#: from its edges. A gap of which more is left in doubt is not proved.
ROUGH = 0.02
# The ends of a gap are proved to this energy, and to this part of the gap.
_GAP_ACCURACY, _PART_OF_GAP = 1e-4, 1e-3
# The faces are gapless if they leave less than this part of a gap of the bulk.
_FILLED = 1e-4
# The most momenta that a proof may take, on a face by the dimension of its zone, and
# on a hinge.
_MAX_FACE_POINTS, _MAX_HINGE_POINTS = {1: 2000, 2: 3000}, 200


def _accuracy(width: float) -> float:
    return min(_GAP_ACCURACY, _PART_OF_GAP * width)


class Continuum:
    """The bulk and the faces around the corners of a lattice of 2 or 3 dimensions.

    A gap of the bulk is named by the number of bands below it.

    Attributes
    ----------
    ranges
        The lowest and the highest energy of each bulk band. They are from a grid,
        until `gaps` has refined them.
    speeds
        The largest slope of any band along each axis.
    """

    def __init__(self, hoppings: FourierSeries, polytope: Polytope) -> None:
        self._hoppings, self._polytope = hoppings, polytope
        table, axes = sampled_bands(hoppings), tuple(range(hoppings.dim))
        self.ranges = np.c_[table.min(axis=axes), table.max(axis=axes)]
        rises = [np.abs(table - np.roll(table, 1, axis)).max() for axis in axes]
        self.speeds = np.multiply(rises, table.shape[:-1]) / (2 * np.pi)
        self._margin = 10 * edge_margin(self.ranges)
        self._limit = _MAX_FACE_POINTS[hoppings.dim - 1]

    @functools.cached_property
    def _directions(self) -> list[tuple[list[int], Drift]]:
        """The faces, in pairs if they are opposite and so share their momenta."""
        groups: dict[tuple[int, ...], list[int]] = {}
        for face, normal in enumerate(self._polytope.normals):
            groups.setdefault(max(tuple(normal), tuple(-normal)), []).append(face)
        basis = self._polytope.face_basis
        return [
            (faces, Drift(self._hoppings.composed(basis(faces[0]).T), 1))
            for faces in groups.values()
        ]

    def gaps(self, window: Gap) -> tuple[list[Gap], list[Opening]]:
        """Return the bulk gaps that overlap a window, and what the faces leave open."""
        bulk_gaps, openings = [], []
        for number in range(1, len(self.ranges)):
            low, high = self.ranges[number - 1, 1], self.ranges[number, 0]
            if high - low <= CLOSED_GAP or not overlaps((low, high), window):
                continue
            low, high = self._bulk_gap(number, (low, high))
            if low < high and overlaps((low, high), window):
                parts = self.openings(number, (low, high))
                # The faces see an edge of the bulk at other momenta, and so a little
                # differently. That sliver is not one of their bands.
                for start, stop in (part.gap for part in parts):
                    low = start if start < low + _accuracy(high - low) else low
                    high = stop if stop > high - _accuracy(high - low) else high
                bulk_gaps.append((low, high))
                openings += parts
            self.ranges[number - 1, 1], self.ranges[number, 0] = low, high
        return bulk_gaps, openings

    def openings(
        self, number: int, bulk_gap: Gap, accuracy: Callable[[float], float] = _accuracy
    ) -> list[Opening]:
        """Return what the faces leave of a gap of the bulk, as in `free_energies`."""
        least = min(_FILLED * np.ptp(bulk_gap), _GAP_ACCURACY)
        # The levels must be known much better than the narrowest gap between them.
        margin = max(least / 100, self._margin)
        spectra = functools.partial(self._face_spectra, number, margin)
        tilings = [
            Tiling(functools.partial(spectra, faces), drift, self._limit)
            for faces, drift in self._directions
        ]
        free = free_energies(
            tilings, bulk_gap, lambda x: max(accuracy(x), 4 * margin), 100 * margin
        )
        return _narrowed(Opening(bulk_gap, bulk_gap), free)

    def _bulk_gap(self, number: int, sampled: Gap) -> Gap:
        """Return the true gap within a sampled one. If it is closed, its ends meet."""
        (face, *_), drift = self._directions[0]
        edges = functools.partial(self._gaps_along, number, self._margin, face)
        tiling = Tiling(lambda momenta: edges(momenta)[:, None], drift, self._limit)
        gaps = free_energies([tiling], sampled, _accuracy, CLOSED_GAP).gaps
        return gaps[0] if gaps else (sum(sampled) / 2, sum(sampled) / 2)

    def _gaps_along(
        self, number: int, margin: float, face: int, momenta: np.ndarray
    ) -> np.ndarray:
        """Return the bulk's gap at each momentum along a face, less a margin."""
        bands = BulkBands(self._polytope.chains(self._hoppings, face, momenta))
        which, margins = np.arange(len(momenta)), np.r_[margin, -margin]
        numbers = np.full_like(which, number)
        return bands.prove(which, numbers, margin / 10, lambda gaps: gaps + margins)

    def _face_spectra(
        self, number: int, margin: float, faces: list[int], momenta: np.ndarray
    ) -> np.ndarray:
        """Return the `Spectra` of one face or of two opposite ones."""
        gaps = self._gaps_along(number, margin, faces[0], momenta)
        if (gaps[:, 0] >= gaps[:, 1]).any():  # The bulk leaves nothing to fill.
            return np.repeat(gaps[:, None], len(faces), axis=1)
        spectra = []
        for half in self._polytope.half_spaces(self._hoppings, faces, momenta):
            which = np.arange(len(half.h))
            for batch in half.batches(len(which)):
                own = gaps[which[batch] % len(gaps)]
                levels = bound_energies(half, which[batch], own, margin)
                rows = zip(own[:, :1], levels, own[:, 1:], strict=True)
                spectra += [np.concatenate(row)[None] for row in rows]
        return stacked(spectra).reshape(len(faces), len(momenta), -1).swapaxes(0, 1)


def without_hinges(box: CornerSearch, opening: Opening) -> list[Opening]:
    """Return what the states of the twelve hinges of a box leave of an opening."""
    (low, high), width = opening.gap, np.ptp(opening.gap)
    # A sample cannot show a level right at an edge, so no more is asked of the proof.
    ends = low - ROUGH * width, high + ROUGH * width

    def tiling(axis: int) -> Tiling:
        across = [other for other in range(3) if other != axis]
        turned = box.hoppings.composed(np.eye(3, dtype=int)[[*across, axis]].T)
        section = Polytope.box(box.polytope.needs[:, :, across])
        limits = box.speeds[across], box.max_orbitals

        def spectrum(k: np.ndarray) -> np.ndarray:
            wire = CornerSearch(turned.transformed(2, k), section, *limits)
            return np.r_[ends[0], wire.energies(opening), ends[1]][None, None]

        def spectra(momenta: np.ndarray) -> np.ndarray:
            return stacked(list(map(spectrum, momenta)))

        return Tiling(spectra, Drift(turned, 2), _MAX_HINGE_POINTS)

    tilings, least = list(map(tiling, range(3))), _PART_OF_GAP * width
    return _narrowed(
        opening, free_energies(tilings, opening.gap, lambda _: least, least)
    )


def _narrowed(opening: Opening, free: FreeEnergies) -> list[Opening]:
    """Describe the gaps that are left of an opening."""
    speed, parts = max(opening.speed, free.speed), []
    for (low, high), (start, stop) in zip(free.gaps, free.proved, strict=True):
        doubt = max(opening.doubt, start - low, high - stop)
        parts.append(Opening((low, high), opening.bulk_gap, speed, doubt))
    return parts
