"""The Berry curvature of a slab, orbital by orbital, integrated over its zone."""

from __future__ import annotations

import numpy as np

from .._checks import as_count, listing
from .._numerics import Series, dagger, direct_gaps, local_minimum, typical, zone_boxes
from ..systems import System
from ._errors import ClosedGapError, ConvergenceError
from ._filling import resolution

# The estimate of the error that a box may have, which is about a thousand times the
# true one; and the distance from an integer that the whole Chern number may have.
_PER_BOX, _IN_TOTAL = 2e-4, 1e-5
# The number of matrix elements that are diagonalized in one call.
_CHUNK = 2**19


class Slab:
    """A system with two periods, ``filled`` up to an energy or in a range of bands."""

    def __init__(self, system: System, filled: float | range) -> None:
        h = system.hamiltonian()
        shifts, hoppings = h.by_shift()
        periods = system.layout.periods
        places = system.layout.positions[:, : periods.shape[1]] @ np.linalg.pinv(
            periods
        )
        self.bloch = Series(shifts, hoppings)
        self.fermi = None if isinstance(filled, range) else filled
        # These are dH/dk with the true positions in the Bloch phases.
        self.velocities = self.bloch.gradient(np.repeat(places, system.norbs, axis=0))
        self._resolution = resolution(
            typical(h.matrix(np.abs(h.data))), self.fermi or 0
        )
        self._origin = np.zeros(2)
        if not isinstance(filled, range):
            filled = range((self._levels(self._origin) < filled).sum())
        self._bands = filled

    def marker(self, max_points: int | None) -> np.ndarray:
        """Return the part of the Chern number on each orbital.

        A box is quartered until its integral has converged, and until no band can
        cross the middle of the gap between its points, by the bound on ``dH/dk``. That
        also leaves no room there for an unseen peak of the curvature.
        """
        size = self.bloch.size
        default = max(5000, min(200_000, 2 * 10**9 // size**2))
        limit = default if max_points is None else as_count("max_points", max_points)
        slope = sum(velocity.norm for velocity in self.velocities)
        least, where = self._gaps(self._origin[None])[0], self._origin
        boxes, total, used, probed = zone_boxes(), np.zeros(size), 0, np.inf
        while boxes:
            used += len(boxes) * len(boxes[0].points)
            if used > limit:
                level, remedy = "the middle of the gap", ""
                if self.fermi is not None:
                    level, remedy = "the Fermi energy", f", or move fermi to {level}"
                raise ConvergenceError(
                    f"A grid of {limit} points is too coarse for this slab. The "
                    f"nearest band found is {least:.3g} from {level}, at "
                    f"{_describe(where)}. Raise max_points{remedy}."
                )
            coarse = []
            for box in boxes:
                gaps, values = self._evaluate(box.points)
                share, error = box.share(values)
                if gaps.min() < least:
                    least, where = gaps.min(), box.points[gaps.argmin()]
                if gaps.min() > slope * box.reach and error < _PER_BOX:
                    total += share
                else:
                    coarse.append(box)
            # Quartering would close in on a node only slowly.
            if coarse and least < probed:
                least, where = local_minimum(
                    self._gaps, where, np.full(2, coarse[0].reach)
                )
                probed = least
            boxes = [quarter for box in coarse for quarter in box.quarters()]
        if abs(total.sum() - round(total.sum())) > _IN_TOTAL:
            raise ConvergenceError(
                f"The layers add up to {total.sum():.7f}, which is no integer: the gap "
                f"of {least:.3g} at {_describe(where)} is too small to resolve. Move "
                "away from the transition."
            )
        return total

    def _evaluate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the distance to the nearest level, and each orbital's curvature."""
        gaps, values, bands = [], [], self._bands
        others = np.delete(np.arange(self.bloch.size), bands)
        step = max(1, _CHUNK // self.bloch.size**2)
        for k in np.split(points, range(step, len(points), step)):
            energies, states = np.linalg.eigh(self.bloch.at(k))
            gaps.append(self._checked(k, energies))
            filled, empty = states[..., bands], states[..., others]
            spacings = energies[:, bands, None] - energies[:, None, others]
            x, y = (
                dagger(filled) @ velocity.at(k) @ empty / spacings
                for velocity in self.velocities
            )
            values.append(curvature(filled, x, y))
        return np.concatenate(gaps), np.concatenate(values)

    def _levels(self, k: np.ndarray) -> np.ndarray:
        return np.linalg.eigvalsh(self.bloch.at(k))

    def _gaps(self, k: np.ndarray) -> np.ndarray:
        return self._checked(k, self._levels(k))

    def _checked(self, k: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """Return how far the levels may move, if the gap is the usual one."""
        if self.fermi is None:
            return self._half_gaps(k, levels)
        levels, count = levels - self.fermi, len(self._bands)
        gaps, counts = np.abs(levels).min(axis=1), (levels < 0).sum(axis=1)
        if gaps.min() <= self._resolution:
            where = k[gaps.argmin()]
            cause = f"a band touches it at {_describe(where)}"
        elif (counts != count).any():
            where = k[(other := np.argmax(counts != count))]
            cause = (
                f"{count} band(s) are below it at {_describe(self._origin)}, and "
                f"{counts[other]} at {_describe(where)}"
            )
        else:
            return gaps
        raise ClosedGapError(
            f"The gap of the slab is closed at the Fermi energy {self.fermi:g}: "
            f"{cause}. Move fermi into a gap, which kb.bands shows. If the faces are "
            "metallic, add a term that gaps them.",
            tuple(where.tolist()),
        )

    def _half_gaps(self, k: np.ndarray, levels: np.ndarray) -> np.ndarray:
        gaps = direct_gaps(levels, self._bands) / 2
        if gaps.min() <= self._resolution:
            where = k[gaps.argmin()]
            raise ClosedGapError(
                f"The chosen bands of the slab touch others at {_describe(where)}. "
                "Change the parameters or the bands, which kb.bands shows.",
                tuple(where.tolist()),
            )
        return gaps


def curvature(filled: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the diagonal of ``-4π Im P x Q y P``.

    ``x`` and ``y`` are the elements from the ``filled`` states to those of ``Q``.
    """
    return -4 * np.pi * ((filled @ x) * (filled @ y).conj()).imag.sum(axis=-1)


def _describe(k: np.ndarray) -> str:
    return f"k = ({listing(f'{round(x, 5) + 0.0:g}' for x in k)})"
