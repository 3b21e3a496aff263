"""The average of transmissions over thermal windows, by an adaptive integral.

The energy axis is cut into panels whose widths are powers of two. On each, the
polynomial through nine equidistant values is integrated against ``-df/dE``. So all
windows share the values, and the halves of a panel keep those that it had.

The two highest Chebyshev coefficients are the ``residual`` of a panel. It bounds the
error of what the values resolve. A resonance of width Γ between values a distance d
apart shows in them only as (Γ/d)², though its area is Γ. So the square root of the
residual bounds what may be hidden, and a panel is halved until that is small too.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre

# In units of k_B T, how far a window reaches and how wide a panel in it may be.
THERMAL_REACH, _WIDEST = 40, 16
# Below this, the tolerance is absolute: it refers to this value.
_NEGLIGIBLE = 1e-12
# The number of energies at which the integral gives up, beyond ten times the first.
_MAX_ENERGIES = 20_000

_NODES = np.linspace(0, 1, 9)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(2 * _NODES - 1, 8))
_GAUSS, _WEIGHTS = legendre.leggauss(48)
_MOMENTS = _WEIGHTS[:, None] / 2 * chebyshev.chebvander(_GAUSS, 8)


class _Panel(NamedTuple):
    """An interval, with the indices of the windows that reach it."""

    left: float
    width: float
    windows: np.ndarray

    @property
    def nodes(self) -> np.ndarray:
        return self.left + self.width * _NODES


class ThermalAverage:
    """The averages in windows around ``potentials``, each with its own temperature.

    Pass the transmissions at the energies `wanted` to `advance`, until none is wanted.

    Parameters
    ----------
    edges
        Sorted energies at which the transmissions may jump. Two jumps can cancel
        without a trace outside, so what lies between them is looked at.
    origin
        Where the panels are counted from. An odd one avoids singular energies.

    Attributes
    ----------
    values, errors
        By window and transmission. A value is NaN if much of its integrand is.
    converged
        Whether all errors are within ``tolerance``, relative to their values.
    """

    def __init__(
        self,
        potentials: np.ndarray,
        temperatures: np.ndarray,
        edges: np.ndarray,
        origin: float,
        tolerance: float,
    ) -> None:
        self.centers, self.edges = potentials - origin, edges - origin
        self.temperatures, self.origin = temperatures, origin
        self.tolerance, self.converged = tolerance, False
        self._known: dict[float, np.ndarray] = {}
        self._done: list[tuple[_Panel, np.ndarray]] = []
        self._ask_for(list(self._cover()))
        self._limit = _MAX_ENERGIES + 10 * len(self._missing)

    @property
    def wanted(self) -> list[float]:
        """The energies whose transmissions are needed next."""
        return [self.origin + x for x in self._missing]

    def advance(self, transmissions: np.ndarray) -> None:
        """Take a row for each energy that was wanted, and halve the worst panels."""
        self._known.update(zip(self._missing, transmissions, strict=True))
        self._done += [(panel, self._integrate(panel)) for panel in self._new]
        windows = np.concatenate([panel.windows for panel, _ in self._done])
        terms = np.concatenate([terms for _, terms in self._done])
        sums = np.zeros((len(self.centers), *terms.shape[1:]))
        np.add.at(sums, windows, terms)
        values, errors, _, undefined = sums.swapaxes(0, 1)

        size = np.maximum(values, _NEGLIGIBLE)
        allowed, hidden = self.tolerance * size, terms[:, 2]
        # Smaller tails than these could not be told from rounding errors.
        suspect = hidden > (self.tolerance / 4 * np.maximum(size, size**0.5))[windows]
        share = allowed / np.bincount(windows)[:, None]
        bad = suspect | ((errors > allowed)[windows] & (terms[:, 1] > share[windows]))
        np.add.at(errors, windows, hidden * suspect)
        self.values = np.where(undefined > self.tolerance, np.nan, values.clip(0))
        self.errors, self.converged = errors, not bad.any()

        starts = np.cumsum([0, *(len(panel.windows) for panel, _ in self._done[:-1])])
        halve = np.logical_or.reduceat((bad & (terms[:, 3] == 0)).any(axis=1), starts)
        halve &= len(self._known) + 8 * halve.sum() <= self._limit
        kept, new = [], []
        for (panel, own), is_bad in zip(self._done, halve, strict=True):
            rounding = np.spacing(abs(panel.left) + abs(self.origin))
            if is_bad and panel.width > 64 * rounding:
                new += self._halves(panel)
            else:
                kept.append((panel, own))
        self._done = kept
        self._ask_for(new)

    def _ask_for(self, panels: list[_Panel]) -> None:
        nodes = {x for panel in panels for x in panel.nodes.tolist()}
        self._new, self._missing = panels, sorted(nodes - self._known.keys())

    def _cover(self) -> Iterator[_Panel]:
        """Yield the widest panels that serve all windows."""
        width = 2.0 ** np.floor(np.log2(_WIDEST * self.temperatures.max()))
        reach, everyone = (
            THERMAL_REACH * self.temperatures,
            np.arange(len(self.centers)),
        )
        ends = (np.floor((self.centers + s * reach) / width).tolist() for s in (-1, 1))
        places = {
            n for a, b in zip(*ends, strict=True) for n in range(int(a), int(b) + 1)
        }
        panels = [self._panel(n * width, width, everyone) for n in sorted(places)]
        while panels:
            panel = panels.pop()
            if panel.width > _WIDEST * self.temperatures[panel.windows].min(
                initial=np.inf
            ):
                panels += self._halves(panel)
            elif len(panel.windows):
                yield panel

    def _panel(self, left: float, width: float, windows: np.ndarray) -> _Panel:
        beyond = abs(self.centers[windows] - left - width / 2) - width / 2
        near = beyond < THERMAL_REACH * self.temperatures[windows]
        return _Panel(left, width, windows[near])

    def _halves(self, panel: _Panel) -> list[_Panel]:
        half = panel.width / 2
        both = (self._panel(panel.left + x, half, panel.windows) for x in (0, half))
        return [each for each in both if len(each.windows)]

    def _integrate(self, panel: _Panel) -> np.ndarray:
        """Return the integral, its error, what may be hidden and what is undefined.

        The axes are the window, these four, and the transmission.
        """
        heat = self.temperatures[panel.windows, None]
        x = (
            panel.left
            - self.centers[panel.windows, None]
            + panel.width * (1 + _GAUSS) / 2
        )
        kernel = panel.width / (4 * heat) / np.cosh(x / heat / 2) ** 2
        moments, peak = kernel @ _MOMENTS, kernel.max(axis=1, keepdims=True)
        weight = moments[:, :1]

        values = np.array([self._known[node] for node in panel.nodes.tolist()])
        unknown = np.isnan(values)
        series = _TO_SERIES @ np.where(unknown, 0, values)
        residual = abs(series[-2:]).sum(axis=0)
        edges = self.edges[slice(*np.searchsorted(self.edges, panel.nodes[[0, -1]]))]
        unseen = np.diff(edges)[np.diff(np.searchsorted(panel.nodes, edges)) == 0].sum()
        terms = [
            moments @ series,
            weight * (4 * residual + unknown.any(axis=0)),
            peak * (np.sqrt(residual) / 2 + unseen / panel.width),
            weight * unknown.all(axis=0),
        ]
        return np.stack(terms, axis=1)
