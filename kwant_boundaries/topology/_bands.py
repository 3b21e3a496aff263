"""The bands that an invariant is about, and what to say if they touch others."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from .._checks import as_count
from .._numerics import (
    SERIES_ROUNDING,
    SIX_DIGITS,
    Bundle,
    OutOfPoints,
    Series,
    Touching,
    blas_threads,
)
from .._types import Operator
from ._errors import ClosedGapError, ConvergenceError, GapWithinAsymmetry
from ._symmetry import as_sector
from ._zone import Zone

Bands = int | Sequence[int] | None

# A gap below this fraction of the bandwidth counts as closed.
_CLOSED = 1e-8
# A gap must be this many times larger than the terms that break a symmetry.
_FAR_LARGER = 50


@dataclass(frozen=True, eq=False)
class BandGroup:
    """The states of ``bands`` over ``zone`` that lie in ``sector``, a projector.

    ``asymmetry`` is the norm by which a symmetry that the result needs is broken.
    """

    zone: Zone
    bands: range
    max_points: int
    sector: Series | None = None
    asymmetry: float = 0.0

    @contextmanager
    def bundle(self) -> Iterator[Bundle]:
        """Hand the states to the numerics, and put their failures into words."""
        bulk = self.zone.bulk
        try:
            with blas_threads(bulk.size):
                floor = _resolution(bulk) + 4 * bulk.error
                floor += _FAR_LARGER * self.asymmetry
                yield Bundle(
                    self.zone.hamiltonian,
                    self.bands,
                    self.max_points,
                    floor,
                    self.sector,
                )
        except Touching as found:
            raise self._closed(found.gap, 2 * np.pi * found.turns) from None
        except OutOfPoints as found:
            raise ConvergenceError(
                f"A grid of {self.max_points} points is too coarse to settle the "
                f"result. The smallest gap found is {found.gap:.3g}, at "
                f"{self.zone.describe(2 * np.pi * found.turns)}. Raise max_points, or "
                "move away from the transition."
            ) from None

    def cover(self) -> tuple[np.ndarray, np.ndarray]:
        """Prove that the gap is open, and return the corners of the proof's boxes."""
        with self.bundle() as bundle:
            return bundle.cover()

    def fixed(self, axis: int, value: float) -> BandGroup:
        """Return the same bands on the slice at ``value`` along one more direction."""
        place = [value if each == axis else None for each in self.zone.running]
        sector = self.sector and self.sector.sliced(place)
        return replace(self, zone=self.zone.fixed(axis, value), sector=sector)

    def _closed(self, gap: float, angles: np.ndarray) -> ValueError:
        bulk, where = self.zone.bulk, self.zone.describe(angles)
        if 4 * bulk.error > max(_resolution(bulk), _FAR_LARGER * self.asymmetry):
            return ConvergenceError(
                f"The gap at {where} is closed, or too small for "
                f"the coarse grid along the cycle, which is good to {bulk.error:.2g}. "
                "Make the Hamiltonian a smooth function of the parameter."
            )
        if _FAR_LARGER * self.asymmetry > _resolution(bulk):
            return GapWithinAsymmetry(
                f"The gap at {where} is closed, or too small for the accuracy of the "
                f"symmetry: it is {gap:.2g}, and the symmetry is broken by "
                f"{self.asymmetry:.2g}. Move away from the transition, or give the "
                "terms more digits.",
                self.zone.point(angles),
            )
        first, last = self.bands[0], self.bands[-1]
        which = f"band {first}" if first == last else f"bands {first} to {last}"
        return ClosedGapError(
            f"The gap between {which} (of {bulk.size}, counted from 0) and "
            f"the rest closes at {where}, where it is {gap:.2g}. The invariant is not "
            "defined: change the parameters, the slice or the bands.",
            self.zone.point(angles),
        )


def select_bands(
    zone: Zone, bands: Bands, max_points: int | None, sector: Operator | None = None
) -> BandGroup:
    """Read the arguments ``bands``, ``max_points`` and ``sector``."""
    size = zone.bulk.size
    if max_points is None:
        max_points = min(2_000_000, max(200_000_000 // size**2, 2000))
    with blas_threads(size):
        chosen = _lower_half(zone.bulk) if bands is None else as_range(bands, size)
    group = BandGroup(zone, chosen, as_count("max_points", max_points))
    if sector is None:
        return group
    projector, asymmetry = as_sector(sector, zone)
    return replace(group, sector=projector, asymmetry=asymmetry)


def _lower_half(bulk: Series) -> range:
    """Return half of the bands, rounded down so that no Kramers pair is split."""
    count = bulk.size // 2
    if bulk.size % 4 == 2 and count > 1:
        invariant = np.array(list(itertools.product((0, np.pi), repeat=bulk.dim)))
        energies = np.linalg.eigvalsh(bulk.at(invariant))
        splitting = np.diff(energies)[:, ::2].max()
        count -= bool(splitting <= SIX_DIGITS * bulk.scale + _resolution(bulk))
    return range(count)


def as_range(bands: Bands, size: int) -> range:
    """Read the argument ``bands``, given how many there are."""
    if not np.iterable(bands):
        indices = np.arange(min(as_count("bands", bands), size + 1))
    else:
        indices = np.asarray(list(itertools.islice(bands, size + 1)))
    if (
        indices.ndim != 1
        or indices.dtype.kind not in "iu"
        or not len(indices)
        or (np.diff(indices) != 1).any()
        or not 0 <= indices[0] <= indices[-1] < size
    ):
        raise ValueError(
            f"bands must be the number of filled bands, at most {size}, or a list of "
            f"consecutive band indices from 0 to {size - 1}, not {bands!r}."
        )
    return range(indices[0], indices[-1] + 1)


def _resolution(bulk: Series) -> float:
    """Return the smallest gap that can be told from zero."""
    return _CLOSED * bulk.scale + 100 * SERIES_ROUNDING * bulk.norm
