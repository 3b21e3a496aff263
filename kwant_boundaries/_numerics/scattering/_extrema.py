"""The energies at which the bands of a wire turn round."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import optimize

from ._modes import Sector

_POINTS = 48
# Relative to the hopping, a band that changes less between two momenta is flat.
_FLAT = 1e-13


def band_edges(sector: Sector, low: float, high: float) -> Iterator[float]:
    """Yield the local extrema of the bands, at least those from ``low`` to ``high``.

    Where two bands cross, they count as two bands that touch.
    """

    def levels(k: float) -> np.ndarray:
        return np.linalg.eigvalsh(sector.bloch(np.exp(1j * k), 0.0))

    def depth(x: float, k: float, band: int, sign: int) -> float:
        return float(-sign * levels(k + x)[band])

    step = 2 * np.pi / _POINTS
    grid = (np.arange(_POINTS) + 0.382) * step
    table = np.array([levels(k) for k in grid])
    outside = np.maximum(low / sector.unit - table, table - high / sector.unit)
    for sign in (1, -1):
        drops = sign * (table - [np.roll(table, 1, 0), np.roll(table, -1, 0)])
        # Even a cusp rises little more above the grid than it falls on one side.
        near = 2 * drops.max(axis=0) > np.maximum(outside, _FLAT)
        for i, band in np.argwhere(near & (drops.min(axis=0) >= 0)):
            found = optimize.minimize_scalar(
                depth,
                args=(grid[i], band, sign),
                bounds=(-step, step),
                options={"xatol": 1e-9},
            )
            yield -sign * found.fun * sector.unit
