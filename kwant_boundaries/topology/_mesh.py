"""Berry phases on an adaptive mesh of a two-dimensional zone."""

from __future__ import annotations

import numpy as np

from .._numerics import dagger
from ._bundle import Bundle


class Mesh:
    """Boxes so small that the Berry flux through each is well below π.

    The flux through a box is then the Berry phase around it, with no multiple of
    2π in doubt. That path visits the corners of smaller neighbours too, so every
    link is used once in each direction and the total is an exact multiple of 2π.

    Points are complex numbers ``x + iy`` in turns. They are binary fractions, so
    they compare exactly, and NumPy sorts them by ``x`` and then by ``y``.
    """

    def __init__(self, bundle: Bundle) -> None:
        filled = len(bundle.bands)
        # The curvature is at most 2 rank |dP/dx| |dP/dy|, so a box holds under 1/2.
        rank = filled if bundle.sector else min(filled, bundle.zone.bulk.size - filled)
        lower, upper = bundle.cover(angle=0.5 / np.sqrt(max(rank, 1)))
        (x0, y0), (x1, y1) = lower.T, upper.T
        self.corners = np.array(
            [x0 + 1j * y0, x1 + 1j * y0, x1 + 1j * y1, x0 + 1j * y1]
        )

        points = _wrapped(self.corners.ravel())
        # Time reversal maps the lines y = 0 and y = 1/2 onto themselves.
        mirrored = _wrapped(-points[points.imag % 0.5 == 0])
        self.points = np.unique(np.r_[points, mirrored])
        self.frames = bundle.frames(np.c_[self.points.real, self.points.imag])

    def fluxes(self) -> np.ndarray:
        """Return the Berry flux through each box."""
        points = np.r_[self.points, self.points[self.points.real == 0] + 1]
        points = np.r_[points, points[points.imag == 0] + 1j]
        index = np.searchsorted(self.points, _wrapped(points))
        a, b, c, d = self._potential(_swapped(points), index, _swapped(self.corners))
        along_x = (b - a) - (c - d)
        a, b, c, d = self._potential(points, index, self.corners)
        along_y = (c - b) - (d - a)
        return np.angle(np.exp(1j * (along_x + along_y)))

    def _potential(
        self, points: np.ndarray, index: np.ndarray, wanted: np.ndarray
    ) -> np.ndarray:
        """Sum the Berry phases along the sorted ``points``, up to each ``wanted``."""
        order = np.argsort(points)
        total = np.r_[0, np.cumsum(link_phases(self.frames[index[order]]))]
        return total[np.searchsorted(points[order], wanted)]


def link_phases(frames: np.ndarray) -> np.ndarray:
    """Return the Berry phase ``∫ i <u|du>`` from each frame to the next."""
    return -np.angle(np.linalg.det(dagger(frames[:-1]) @ frames[1:]))


def _wrapped(points: np.ndarray) -> np.ndarray:
    return points.real % 1 + 1j * (points.imag % 1)


def _swapped(points: np.ndarray) -> np.ndarray:
    return points.imag + 1j * points.real
