"""Place a grid of momenta, given in radians per period, in the Cartesian plane."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh

from ._style import pi_ticks


class Zone:
    """The momenta ``kx`` by ``ky`` along the two ``periods`` of a surface.

    The axes are those of space if the surface is a coordinate plane. Otherwise they
    are along its first period and across it.

    Attributes
    ----------
    grid
        The two Cartesian components of each momentum, indexed by ``ky`` and ``kx``.
    """

    def __init__(self, kx: np.ndarray, ky: np.ndarray, periods: np.ndarray) -> None:
        self.kx, self.ky = kx, ky
        directions = np.abs(periods) / np.linalg.norm(periods, axis=1, keepdims=True)
        used = np.flatnonzero(directions.max(axis=0) > 1e-9)
        if len(used) == 2 and periods.shape[1] <= 3:
            used = used[::-1] if directions[0, used[0]] < 1e-9 else used
            flat, self._names = periods[:, used], ["xyz"[i] for i in used]
        else:
            flat = np.linalg.cholesky(periods @ periods.T)
            self._names = [r"\parallel", r"\perp"]
        self._periods = flat
        self.grid = self._mesh(kx, ky)

    def phases(self, k: np.ndarray) -> np.ndarray:
        """Convert Cartesian momenta, one per row, to radians per period."""
        return k @ self._periods.T

    def fill(self, ax: Axes, values: np.ndarray, **style: Any) -> QuadMesh:
        """Colour a cell around each momentum."""
        corners = self._mesh(_edges(self.kx), _edges(self.ky))
        return ax.pcolormesh(*corners, values.T, rasterized=True, **style)

    def frame(
        self, ax: Axes, shown: slice | np.ndarray | np.bool_ = slice(None)
    ) -> None:
        """Label the axes, with ticks that suit the ``shown`` part of the grid."""
        for axis, name, k in zip(
            (ax.xaxis, ax.yaxis), self._names, self.grid, strict=True
        ):
            axis.set_label_text(f"$k_{name}$")
            pi_ticks(axis, k[shown])

    def _mesh(self, kx: np.ndarray, ky: np.ndarray) -> np.ndarray:
        return np.tensordot(np.linalg.inv(self._periods), np.meshgrid(kx, ky), 1)


def _edges(k: np.ndarray) -> np.ndarray:
    """Return the points halfway between the momenta, and as far beyond the ends."""
    extended = np.pad(k, 1, "reflect", reflect_type="odd")
    return (extended[1:] + extended[:-1]) / 2
