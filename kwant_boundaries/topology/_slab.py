"""The Chern number of a slab, divided among the orbitals of its cell.

In a system with two periods, the Chern marker of an orbital is an integral over the
zone. With ``P`` the projector on the filled states and ``Q = 1 - P``, the position has
the elements ``<m|x|n> = i <m|∂H/∂k|n> / (E_n - E_m)`` between the two, and the marker
is the mean of the diagonal of ``-4π Im P x Q y P``.

Only the sum over all orbitals is a Berry flux, so link variables are of no use here.
The integral is taken by Gauss-Legendre rules on boxes that are refined where needed.
"""

from __future__ import annotations

import numpy as np

from .._checks import as_count
from .._numerics import (
    ZoneBox,
    dagger,
    direct_gaps,
    local_minimum,
    median_strongest_hopping,
)
from ..systems import System
from ._errors import ClosedGapError, ConvergenceError
from ._filling import resolution
from ._zone import describe_momentum

# The estimated error that one box may have. It is about a thousand times the true one.
_BOX_ERROR = 2e-4
# How far from an integer the sum over all orbitals may be.
_TOTAL_ERROR = 1e-5
# The number of matrix elements that are diagonalized in one call.
_BATCH_ELEMENTS = 2**19


class FilledSlab:
    """A system with two periods, ``filled`` up to an energy or in a range of bands."""

    def __init__(self, system: System, filled: float | range) -> None:
        h, layout = system.hamiltonian(), system.layout
        self._bloch = h.series.with_lower_walls()
        self._fermi = None if isinstance(filled, range) else filled
        # The velocities are dH/dk with the true positions in the Bloch phases.
        positions = layout.positions[:, : layout.periods.shape[1]]
        fractions = positions @ np.linalg.pinv(layout.periods)
        self._velocities = self._bloch.gradient(np.repeat(fractions, system.norbs, 0))
        hopping = median_strongest_hopping(h.matrix(np.abs(h.data)))
        self._resolution = resolution(hopping, self._fermi or 0)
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
        size = self._bloch.size
        default = max(5000, min(200_000, 2 * 10**9 // size**2))
        limit = default if max_points is None else as_count("max_points", max_points)
        slope = sum(velocity.norm for velocity in self._velocities)
        least, where = self._gaps(self._origin[None])[0], self._origin
        boxes, total, used, followed = ZoneBox.tiling(), np.zeros(size), 0, np.inf
        while boxes:
            used += len(boxes) * len(boxes[0].points)
            if used > limit:
                level, remedy = "the middle of the gap", ""
                if self._fermi is not None:
                    level, remedy = "the Fermi energy", f", or move fermi to {level}"
                raise ConvergenceError(
                    f"A grid of {limit} points is too coarse for this slab. The "
                    f"nearest band found is {least:.3g} from {level}, at "
                    f"{describe_momentum(where)}. Raise max_points{remedy}."
                )
            coarse = []
            for box in boxes:
                gaps, values = self._evaluate(box.points)
                share, error = box.share_of_mean(values)
                if gaps.min() < least:
                    least, where = gaps.min(), box.points[gaps.argmin()]
                if gaps.min() > slope * box.reach and error < _BOX_ERROR:
                    total += share
                else:
                    coarse.append(box)
            # Quartering would close in on a node only slowly.
            if coarse and least < followed:
                least, where = local_minimum(
                    self._gaps, where, np.full(2, coarse[0].reach)
                )
                followed = least
            boxes = [quarter for box in coarse for quarter in box.quarters()]
        if abs(total.sum() - round(total.sum())) > _TOTAL_ERROR:
            raise ConvergenceError(
                f"The layers add up to {total.sum():.7f}, which is no integer: the gap "
                f"of {least:.3g} at {describe_momentum(where)} is too small to "
                "resolve. Move away from the transition."
            )
        return total

    def _evaluate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the distance to the nearest level, and each orbital's marker."""
        gaps, values, bands = [], [], self._bands
        others = np.delete(np.arange(self._bloch.size), bands)
        step = max(1, _BATCH_ELEMENTS // self._bloch.size**2)
        for k in np.split(points, range(step, len(points), step)):
            energies, states = np.linalg.eigh(self._bloch.at(k))
            gaps.append(self._margins(k, energies))
            filled, empty = states[..., bands], states[..., others]
            spacings = energies[:, bands, None] - energies[:, None, others]
            # The elements of the positions. Their factors i cancel in the product.
            x, y = (
                dagger(filled) @ velocity.at(k) @ empty / spacings
                for velocity in self._velocities
            )
            values.append(marker_diagonal(filled, x, y))
        return np.concatenate(gaps), np.concatenate(values)

    def _levels(self, k: np.ndarray) -> np.ndarray:
        return np.linalg.eigvalsh(self._bloch.at(k))

    def _gaps(self, k: np.ndarray) -> np.ndarray:
        return self._margins(k, self._levels(k))

    def _margins(self, k: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """Return how far the levels at each point may move before the gap closes.

        Raise an error if it is closed: if a level is at the Fermi energy, or if the
        number of filled levels is not the same as at ``k = 0``.
        """
        if self._fermi is None:
            return self._half_direct_gaps(k, levels)
        levels, count = levels - self._fermi, len(self._bands)
        gaps, counts = np.abs(levels).min(axis=1), (levels < 0).sum(axis=1)
        if gaps.min() <= self._resolution:
            where = k[gaps.argmin()]
            cause = f"a band touches it at {describe_momentum(where)}"
        elif (counts != count).any():
            where = k[(other := np.argmax(counts != count))]
            cause = (
                f"{count} band(s) are below it at {describe_momentum(self._origin)}, "
                f"and {counts[other]} at {describe_momentum(where)}"
            )
        else:
            return gaps
        raise ClosedGapError(
            f"The gap of the slab is closed at the Fermi energy {self._fermi:g}: "
            f"{cause}. Move fermi into a gap, which kb.bands shows. If the faces are "
            "metallic, add a term that gaps them.",
            tuple(where.tolist()),
        )

    def _half_direct_gaps(self, k: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """Return the margins of chosen bands, which need only keep off the others."""
        gaps = direct_gaps(levels, self._bands) / 2
        if gaps.min() <= self._resolution:
            where = k[gaps.argmin()]
            raise ClosedGapError(
                "The chosen bands of the slab touch others at "
                f"{describe_momentum(where)}. Change the parameters or the bands, "
                "which kb.bands shows.",
                tuple(where.tolist()),
            )
        return gaps


def marker_diagonal(filled: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the diagonal of ``-4π Im P x Q y P``.

    ``x`` and ``y`` are the elements from the ``filled`` states to those of ``Q``.
    """
    return -4 * np.pi * ((filled @ x) * (filled @ y).conj()).imag.sum(axis=-1)
