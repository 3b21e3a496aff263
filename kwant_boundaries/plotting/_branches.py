"""Curves of exact states, coloured by the boundary that they are on."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree

from .._checks import listing
from ..lattices import boundary_of
from ._style import BLACK, BLUE, GREEN, PURPLE, RED, Style

Boundary = tuple[str, ...]

# After the first two, these are from Paul Tol's colour-blind-safe scheme.
_MIXED = GREEN, PURPLE, "#332288", "#999933", "#882255", "#44AA99"


class Curves:
    """Collects curves in pieces, cut wherever a ratio crosses ``|r| = 1``.

    Attributes
    ----------
    pieces
        For each boundary, the arrays of points of the pieces that are on it.
    crossings
        The points at which a ratio has modulus one.
    """

    def __init__(self) -> None:
        self.pieces: dict[Boundary, list[list[np.ndarray]]] = {}
        self.crossings: list[np.ndarray] = []

    def add(self, points: np.ndarray, moduli: np.ndarray) -> None:
        """Add a curve, given ``|r|`` per open direction at each point. NaN is a gap."""
        exists = np.r_[False, ~np.isnan(points).any(axis=1), False]
        for start, stop in np.flatnonzero(np.diff(exists)).reshape(-1, 2):
            if stop - start == 1:
                self._extend(_boundary(moduli[start]), points[start], points[start])
            for i in range(start, stop - 1):
                self._step(points[i : i + 2], moduli[i : i + 2])

    def draw(
        self,
        ax: Axes,
        prefix: str,
        linewidth: float = 2.4,
        colors: Mapping[Boundary, str] | None = None,
    ) -> list[Line2D]:
        """Draw one line per boundary, and return them for a legend.

        A line that would hide others is dashed.
        """
        colors = colors or colors_of(self.pieces)
        gap, lines = [np.full(2, np.nan)], []
        curves = {
            boundary: np.concatenate([piece + gap for piece in self.pieces[boundary]])
            for boundary in colors
            if boundary in self.pieces
        }
        layers = stacking(list(curves.values()), np.abs(ax.dataLim.size))
        for (boundary, points), layer in zip(curves.items(), layers, strict=True):
            pieces, color = self.pieces[boundary], colors[boundary]
            label = f"{prefix}: {listing(boundary)}" if boundary else prefix
            style: Style = {"color": color, "linewidth": linewidth, "zorder": 3}
            dashes = (2 * (max(layers) + 1 - layer), 2 * layer) if layer else ()
            lines += ax.plot(*points.T, label=label, dashes=dashes, **style)
            if lone := [p[0] for p in pieces if not np.ptp(p, axis=0).any()]:
                ax.plot(*np.transpose(lone), "o", markersize=4, **style)
        return lines

    def mark(self, ax: Axes) -> None:
        """Put a ring on each crossing."""
        if self.crossings:
            ring: Style = {"color": BLACK, "markerfacecolor": "white", "markersize": 5}
            ax.plot(*np.transpose(self.crossings), "o", zorder=4, **ring)

    def _step(self, ends: np.ndarray, moduli: np.ndarray) -> None:
        """Add the segment between two points, interpolating ``|r|`` linearly."""
        # A ratio that is undetermined or infinite at one end takes the other's side.
        moduli = np.where(np.isnan(moduli), moduli[::-1], moduli)
        moduli = np.minimum(moduli, 1e12)
        cuts = {0.0, 1.0}
        for a, b in moduli.T[~np.isnan(moduli[0])]:
            if boundary_of(a) != boundary_of(b):
                cut = float(np.clip(round((1 - a) / (b - a), 9), 0, 1))
                self.crossings.append(ends[0] + cut * (ends[1] - ends[0]))
                cuts.add(cut)
        t = np.array(sorted(cuts))[:, None]
        points = (1 - t) * ends[0] + t * ends[1]
        for i, middle in enumerate((t[1:] + t[:-1]) / 2):
            boundary = _boundary((1 - middle) * moduli[0] + middle * moduli[1])
            self._extend(boundary, points[i], points[i + 1])

    def _extend(self, boundary: Boundary, start: np.ndarray, end: np.ndarray) -> None:
        pieces = self.pieces.setdefault(boundary, [])
        if pieces and np.array_equal(pieces[-1][-1], start):
            pieces[-1].append(end)
        else:
            pieces.append([start, end])


def colors_of(boundaries: Iterable[Boundary]) -> dict[Boundary, str]:
    """Give red to the first boundary, blue to the last, and others to the rest."""
    colors: dict[Boundary, str] = {}
    spare = 0
    for boundary in sorted(set(boundaries), key=lambda b: ("extended" in b, b)):
        sides = set(boundary) & {"first", "last"}
        color = {"first": RED, "last": BLUE}[min(sides)] if sides else BLACK
        if not boundary:
            color = RED
        if len(sides) > 1 or color in colors.values():
            color, spare = _MIXED[spare % len(_MIXED)], spare + 1
        colors[boundary] = color
    return colors


def stacking(curves: Sequence[np.ndarray], size: np.ndarray) -> list[int]:
    """Count for each curve of points how many layers of earlier ones it would hide.

    ``size`` is the width and the height of the picture.
    """
    curves = [points[~np.isnan(points).any(axis=1)] for points in curves]
    if len(curves) < 2:
        return [0] * len(curves)
    size = np.where(size > 0, size, 1)
    trees = [KDTree(points / size) for points in curves]
    layers: list[int] = []
    for tree in trees:
        hidden = [
            layer
            for layer, below in zip(layers, trees, strict=False)
            if np.mean(tree.query(below.data)[0] < 2e-3) > 0.4
        ]
        layers.append(max(hidden, default=-1) + 1)
    return layers


def follow(energies: np.ndarray, moduli: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Reorder the states at each point, so that each column follows one band.

    Sorting by energy swaps bands where they cross, and with them their boundaries.
    A band is recognized by its energy and its ratios, which both change slowly.
    """
    energies, moduli = energies.copy(), moduli.copy()
    known = energies[~np.isnan(energies)]
    if energies.shape[1] < 2 or not known.size:
        return energies, moduli
    width = np.ptp(known) or 1.0
    traits = np.concatenate([energies[..., None] / width, np.arctan(moduli) / 4], 2)
    for i in range(1, len(energies)):
        expected = traits[i - 1].copy()
        if i > 1:
            expected[:, 0] += np.nan_to_num(traits[i - 1, :, 0] - traits[i - 2, :, 0])
        cost = np.nansum(np.abs(expected[:, None] - traits[i]), axis=2)
        cost += 100 * (np.isnan(energies[i - 1])[:, None] != np.isnan(energies[i]))
        order = linear_sum_assignment(cost)[1]
        for array in energies, moduli, traits:
            array[i] = array[i, order]
    return energies, moduli


def _boundary(moduli: np.ndarray) -> Boundary:
    if np.isnan(moduli).all():
        return ()
    return tuple(map(boundary_of, moduli))
