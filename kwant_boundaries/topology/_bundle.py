"""A group of bands over a zone, and the proof that it touches no other band."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from .._checks import as_count
from .._numerics import SERIES_ROUNDING, Series, dagger
from ._errors import ClosedGapError, ConvergenceError
from ._zone import Zone

Bands = int | Sequence[int] | None

# A gap below this fraction of the bandwidth counts as closed.
_CLOSED = 1e-8
# The number of matrix elements that are diagonalized in one call.
_CHUNK = 2**19


@dataclass(frozen=True, eq=False)
class Bundle:
    """The states of ``bands`` over ``zone`` that lie in ``sector``, a projector.

    Points are given in turns: one turn is 2π.
    """

    zone: Zone
    bands: range
    max_points: int
    sector: Series | None = None

    def frames(self, turns: np.ndarray) -> np.ndarray:
        """Return orthonormal columns that span the states at each point."""
        frames = []
        for k in self._chunks(turns):
            frame = np.linalg.eigh(self.zone.hamiltonian.at(k))[1][..., self.bands]
            if self.sector is not None:
                inside = dagger(frame) @ self.sector.at(k) @ frame
                weights, rotation = np.linalg.eigh(inside)
                frame = frame @ rotation[..., weights[0] > 0.5]
            frames.append(frame)
        return np.concatenate(frames)

    def gaps(self, turns: np.ndarray) -> np.ndarray:
        """Return the distance in energy to the nearest other band at each point."""
        hamiltonian, gaps = self.zone.hamiltonian, []
        for k in self._chunks(turns):
            energies = np.linalg.eigvalsh(hamiltonian.at(k))
            spacings = np.diff(energies, prepend=-np.inf, append=np.inf)
            gaps.append(spacings[:, [self.bands.start, self.bands.stop]].min(axis=1))
        return np.concatenate(gaps)

    def cover(self, angle: float | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Tile the zone with boxes in each of which the gap is certainly open.

        Within a box, ``H`` differs from its value at the centre by at most
        ``change``, by the bound on ``dH/dk``. No level moves further than that,
        so the gap exceeds ``gap - 2 change``, and the states turn by at most
        ``change / (gap - 2 change)``. Boxes are halved until the first is positive
        and the second below ``angle``.

        Returns the lower and the upper corner of each box.
        """
        hamiltonian = self.zone.hamiltonian
        dim, slopes = hamiltonian.dim, hamiltonian.slopes
        half = np.full(dim, 1 / 8)
        if self.sector is not None and angle is not None:
            angle /= 2  # The other half is for the turning of the sector.
            while 2 * np.pi * self.sector.slopes @ half > angle:
                half[np.argmax(self.sector.slopes * half)] /= 2
        margin = 2 if angle is None else 2 + 1 / angle
        centers = np.array(
            list(itertools.product(*(np.arange(h, 1, 2 * h) for h in half)))
        )
        lower, upper, used, probed = [], [], 0, np.inf
        while len(centers):
            gaps = self.gaps(centers)
            used += len(centers)
            least, where = gaps.min(), centers[gaps.argmin()]
            self._check_open(least, where)
            change = 2 * np.pi * slopes @ half
            done = gaps - 2 * hamiltonian.error > margin * change
            lower.append(centers[done] - half)
            upper.append(centers[done] + half)
            centers = centers[~done]
            exhausted = len(centers) and used + 2 * len(centers) > self.max_points
            # Halving closes in on a node slowly, and on a nodal line never.
            if exhausted or (len(centers) > 2000 and least < probed / 4):
                least, where = self._descend(where, half)
                self._check_open(least, where)
                probed = least
            if exhausted:
                raise ConvergenceError(
                    f"A grid of {self.max_points} points is too coarse to prove the "
                    f"result. The smallest gap found is {least:.3g}, at "
                    f"{self.zone.describe(2 * np.pi * where)}. Raise max_points, or "
                    "move away from the transition."
                )
            axis = np.argmax(slopes * half)
            half[axis] /= 2
            step = half * (np.arange(dim) == axis)
            centers = np.concatenate([centers - step, centers + step])
        return np.concatenate(lower), np.concatenate(upper)

    def _descend(self, start: np.ndarray, half: np.ndarray) -> tuple[float, np.ndarray]:
        """Return a local minimum of the gap, and its place."""
        simplex = start + np.r_[np.zeros((1, len(half))), np.diag(half)]
        options = {"initial_simplex": simplex, "xatol": 1e-11, "fatol": np.inf}
        found = optimize.minimize(
            lambda turns: self.gaps(turns[None])[0],
            start,
            method="Nelder-Mead",
            options=options,
        )
        return found.fun, found.x

    def _check_open(self, gap: float, turns: np.ndarray) -> None:
        bulk, angles = self.zone.bulk, 2 * np.pi * turns
        if gap > _resolution(bulk) + 4 * bulk.error:
            return
        if 4 * bulk.error > _resolution(bulk):
            raise ConvergenceError(
                f"The gap at {self.zone.describe(angles)} is closed, or too small for "
                f"the coarse grid along the cycle, which is good to {bulk.error:.2g}. "
                "Make the Hamiltonian a smooth function of the parameter."
            )
        first, last = self.bands[0], self.bands[-1]
        which = f"band {first}" if first == last else f"bands {first} to {last}"
        raise ClosedGapError(
            f"The gap between {which} (of {bulk.size}, counted from 0) and "
            f"the rest closes at {self.zone.describe(angles)}, where it is {gap:.2g}. "
            "The invariant is not defined: change the parameters, the slice or the "
            "bands.",
            self.zone.point(angles),
        )

    def _chunks(self, turns: np.ndarray) -> Iterator[np.ndarray]:
        width = max(self.zone.bulk.size**2, len(self.zone.hamiltonian.shifts))
        count = max(1, _CHUNK // width)
        for start in range(0, len(turns), count):
            yield 2 * np.pi * turns[start : start + count]


def select_bands(
    zone: Zone, bands: Bands, max_points: int | None, sector: Series | None = None
) -> Bundle:
    """Read the arguments ``bands`` and ``max_points``."""
    size = zone.bulk.size
    if max_points is None:
        max_points = min(2_000_000, 200_000_000 // size**2)
    chosen = _lower_half(zone.bulk) if bands is None else _as_range(bands, size)
    return Bundle(zone, chosen, as_count("max_points", max_points), sector)


def _lower_half(bulk: Series) -> range:
    """Return half of the bands, rounded down so that no Kramers pair is split."""
    count = bulk.size // 2
    if bulk.size % 4 == 2 and count > 1:
        invariant = np.array(list(itertools.product((0, np.pi), repeat=bulk.dim)))
        energies = np.linalg.eigvalsh(bulk.at(invariant))
        count -= bool(np.diff(energies)[:, ::2].max() <= _resolution(bulk))
    return range(count)


def _as_range(bands: Bands, size: int) -> range:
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
