"""Average transmissions over the thermal window, by adaptive quadrature.

At the temperature ``T`` and the chemical potential μ, the Landauer formula reads

    G = ∫ dE T(E) (-df/dE),    -df/dE = 1 / (4 T cosh²((E - μ) / 2T)).

The energy axis is cut into panels whose widths are powers of two. On each, the
polynomial through nine equidistant values of ``T(E)`` is integrated against the known
``-df/dE``. So all pairs of μ and ``T``, called windows here, share the values, and the
halves of a panel keep those that it had.

The two highest Chebyshev coefficients of that polynomial are the *residual* of a panel.
It bounds the error of what the values resolve. But a resonance of width Γ between
values a distance d apart shows in them only as (Γ/d)², though its area is Γ. So the
square root of the residual bounds what may be *hidden*. The error of the integral is
the sum of both, and the panels that contribute most to it are halved.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre

from ..._tolerances import CANCELLED

# In units of k_B T, how far a window reaches and how wide a panel in it may be.
THERMAL_REACH, _WIDEST = 40, 16
# Below this, the tolerance is absolute: it refers to this value.
_SMALLEST_VALUE = 1e-12
# The rounding errors of a transmission look like the tails of resonances, and halving
# never removes them. So no search is made for a resonance whose area, in units of
# k_B T, is below this times the tolerance times the transmitted amplitude.
_FAINTEST_RESONANCE = 1 / 8
# The number of energies at which the integral gives up, beyond ten times the first.
_MAX_ENERGIES = 20_000

# The nodes on [0, 1], and the matrix from the values there to Chebyshev coefficients.
_PANEL_NODES = np.linspace(0, 1, 9)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(2 * _PANEL_NODES - 1, 8))
# Gauss-Legendre quadrature of -df/dE times each Chebyshev polynomial.
_GAUSS, _GAUSS_WEIGHTS = legendre.leggauss(48)
_MOMENTS = _GAUSS_WEIGHTS[:, None] / 2 * chebyshev.chebvander(_GAUSS, 8)


class _Panel(NamedTuple):
    """An interval, with the indices of the windows that reach it."""

    left: float
    width: float
    windows: np.ndarray

    @property
    def nodes(self) -> np.ndarray:
        return self.left + self.width * _PANEL_NODES


class _PanelSums(NamedTuple):
    """What panels add to their windows, with a column for each transmission.

    Attributes
    ----------
    value, error
        The integral of the polynomial, and its error if nothing is hidden.
    hidden
        What resonances and narrow bands between the nodes may add to that error.
    noise
        The size below which ``hidden`` may come from rounding errors alone.
    undefined
        The weight of the panel, if the transmission is NaN at all of its nodes.
    """

    value: np.ndarray
    error: np.ndarray
    hidden: np.ndarray
    noise: np.ndarray
    undefined: np.ndarray


class ThermalAverage:
    """The averages in windows around ``potentials``, each with its own temperature.

    Pass the transmissions at the energies `wanted` to `advance`, until none is wanted.
    The caller is thus free to compute them on workers, or to read a checkpoint.

    Parameters
    ----------
    edges
        Sorted energies at which the transmissions may jump. Two jumps can cancel
        without a trace outside, so what lies between them is looked at.
    origin
        Where the panels are counted from. An odd one avoids singular energies.
    tolerance
        The relative error to aim for.

    Attributes
    ----------
    values, errors
        By window and transmission. A value is NaN if much of its integrand is.
    converged
        Whether each error is within the tolerance, or else is made of resonances too
        faint to search for.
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
        self._done: list[tuple[_Panel, _PanelSums]] = []
        self._ask_for(list(self._first_panels()))
        self._limit = _MAX_ENERGIES + 10 * len(self._missing)

    @property
    def wanted(self) -> list[float]:
        """The energies whose transmissions are needed next."""
        return [self.origin + x for x in self._missing]

    def advance(self, transmissions: np.ndarray) -> None:
        """Take a row for each energy that was wanted, and halve the worst panels."""
        self._known.update(zip(self._missing, transmissions, strict=True))
        self._done += [(panel, self._integrate(panel)) for panel in self._new]

        # These have a row for each pair of a panel and one of its windows.
        windows = np.concatenate([panel.windows for panel, _ in self._done])
        columns = zip(*(terms for _, terms in self._done), strict=True)
        terms = _PanelSums(*map(np.concatenate, columns))

        def total(rows: np.ndarray) -> np.ndarray:
            sums = np.zeros((len(self.centers), rows.shape[1]))
            np.add.at(sums, windows, rows)
            return sums

        values, self.errors = total(terms.value), total(terms.error + terms.hidden)
        is_undefined = total(terms.undefined) > self.tolerance
        self.values = np.where(is_undefined, np.nan, values.clip(0))

        # In a window whose error is too large, blame the panels above their share.
        allowed = self.tolerance * np.maximum(values, _SMALLEST_VALUE)
        share = (allowed / np.bincount(windows)[:, None])[windows]
        reducible = terms.error + np.where(terms.hidden > terms.noise, terms.hidden, 0)
        is_bad = (self.errors > allowed)[windows] & (reducible > share)
        self.converged = not is_bad.any()

        is_bad = (is_bad & (terms.undefined == 0)).any(axis=1)
        starts = np.cumsum([0, *(len(panel.windows) for panel, _ in self._done[:-1])])
        self._halve(np.logical_or.reduceat(is_bad, starts))

    def _halve(self, chosen: np.ndarray) -> None:
        """Replace the chosen panels by their halves, as far as the limits allow."""
        is_affordable = len(self._known) + 8 * chosen.sum() <= self._limit
        kept, new = [], []
        for (panel, terms), is_chosen in zip(self._done, chosen, strict=True):
            rounding = np.spacing(abs(panel.left) + abs(self.origin))
            if is_chosen and is_affordable and panel.width > 64 * rounding:
                new += self._halves(panel)
            else:
                kept.append((panel, terms))
        self._done = kept
        self._ask_for(new)

    def _ask_for(self, panels: list[_Panel]) -> None:
        nodes = {x for panel in panels for x in panel.nodes.tolist()}
        self._new, self._missing = panels, sorted(nodes - self._known.keys())

    def _first_panels(self) -> Iterator[_Panel]:
        """Yield the widest panels that serve all windows."""
        width = 2.0 ** np.floor(np.log2(_WIDEST * self.temperatures.max()))
        reach = THERMAL_REACH * self.temperatures
        ends = (np.floor((self.centers + s * reach) / width).tolist() for s in (-1, 1))
        numbers = {
            n for a, b in zip(*ends, strict=True) for n in range(int(a), int(b) + 1)
        }
        windows = np.arange(len(self.centers))
        panels = [self._panel(n * width, width, windows) for n in sorted(numbers)]
        # That width suits the hottest window. Colder ones need narrower panels.
        while panels:
            panel = panels.pop()
            coldest = self.temperatures[panel.windows].min(initial=np.inf)
            if panel.width > _WIDEST * coldest:
                panels += self._halves(panel)
            elif len(panel.windows):
                yield panel

    def _panel(self, left: float, width: float, windows: np.ndarray) -> _Panel:
        """Return a panel with those of the ``windows`` that reach it."""
        distance = abs(self.centers[windows] - left - width / 2) - width / 2
        is_near = distance < THERMAL_REACH * self.temperatures[windows]
        return _Panel(left, width, windows[is_near])

    def _halves(self, panel: _Panel) -> list[_Panel]:
        half = panel.width / 2
        both = (self._panel(panel.left + x, half, panel.windows) for x in (0, half))
        return [each for each in both if len(each.windows)]

    def _integrate(self, panel: _Panel) -> _PanelSums:
        """Return what a panel adds to each of its windows."""
        temperature = self.temperatures[panel.windows, None]
        offset = panel.left - self.centers[panel.windows, None]
        x = (offset + panel.width * (1 + _GAUSS) / 2) / temperature
        kernel = 1 / (4 * temperature * np.cosh(x / 2) ** 2)
        moments = panel.width * kernel @ _MOMENTS
        weight, peak = moments[:, :1], kernel.max(axis=1, keepdims=True)

        values = np.array([self._known[node] for node in panel.nodes.tolist()])
        is_nan = np.isnan(values)
        values = np.where(is_nan, 0, values)
        series = _TO_SERIES @ values
        residual = abs(series[-2:]).sum(axis=0)

        # Between two band edges with no node between them, a channel may be unseen.
        edges = self.edges[slice(*np.searchsorted(self.edges, panel.nodes[[0, -1]]))]
        unseen = np.diff(edges)[np.diff(np.searchsorted(panel.nodes, edges)) == 0].sum()
        highest = values.max(axis=0)
        tails = np.sqrt((residual - CANCELLED * highest).clip(0))
        amplitude = np.sqrt(highest.clip(_SMALLEST_VALUE))
        return _PanelSums(
            value=moments @ series,
            error=weight * (4 * residual + is_nan.any(axis=0)),
            hidden=peak * (panel.width * tails + unseen),
            noise=peak * temperature * _FAINTEST_RESONANCE * self.tolerance * amplitude,
            undefined=weight * is_nan.all(axis=0),
        )
