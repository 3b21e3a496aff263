"""Graphs of levels: in order, as bands, and in the complex plane."""

from __future__ import annotations

import itertools
import re

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgb
from matplotlib.ticker import MaxNLocator
from numpy.lib.stride_tricks import sliding_window_view

from .._checks import as_real, listing
from ..spectra import Bands, Spectrum
from ._branches import Boundary, Curves, colors_of, follow, stacking
from ._style import BLACK, GREY, ORANGE, RED, SKY, Style, key, legend, pi_ticks

_BULK = "#ADB3BA"
_ENERGY = "energy $E$"
# In the order of drawing: the rarer a kind of state, the further on top.
_LOCATIONS = {
    "bulk": _BULK,
    "surface": ORANGE,
    "codimension": "#44AA99",
    "edge": SKY,
    "hinge": SKY,
    "corner": "#882255",
    "end": "#882255",
}


def draw_bands(
    ax: Axes, bands: Bands, ylim: tuple[float, float] | None, below: bool = False
) -> None:
    """Draw all levels, those on a side in its colour, and the exact ones on top."""
    order = np.argsort(bands.axis, kind="stable")
    x, energies = bands.axis[order].astype(float), bands.energies[order]
    rows, levels = order[:, None], np.arange(energies.shape[1])
    if len(levels) < bands.layout.offsets[-1]:
        levels = _aligned(energies)
    energies = np.where(levels < 0, np.nan, bands.energies[rows, levels])

    curves = Curves()
    exact, moduli = follow(bands.exact[order], bands.decay[order])
    for band in range(exact.shape[1]):
        curves.add(np.c_[x, exact[:, band]], moduli[:, band])
    sides = {} if bands.side is None else _by_side(bands.side[rows, levels])
    colors = colors_of([*curves.pieces, *sides])

    if bands.location is None:
        handles = [_levels(ax, x, energies, None, "numerical", _BULK)]
    else:
        location, handles = bands.location[rows, levels], []
        has_side = np.any([np.zeros(location.shape, bool), *sides.values()], axis=0)
        for name, color in _location_colors(location).items():
            entry = _levels(ax, x, energies, location == name, name, color)
            handles += [entry] * (not has_side[location == name].all())
        handles += _sides(ax, x, energies, location, sides, colors, bool(curves.pieces))
    handles += curves.draw(ax, "exact", colors=colors)
    curves.mark(ax)
    if curves.crossings:
        line: Style = {"linestyle": "--", "linewidth": 0.8}
        places = np.sort([place for place, _ in curves.crossings])
        for place in places[np.r_[True, np.diff(places) > 1e-6 * np.ptp(x)]]:
            ax.axvline(place, color=BLACK, zorder=2, **line)
        label = "$|r| = 1$" if bands.r_left is None else r"$|r \, r_L| = 1$"
        handles.append(key(label, BLACK, markerfacecolor="white", **line))

    ax.margins(x=0 if np.ptp(x) else 0.05, y=0.03)
    ax.autoscale_view()
    ax.set(ylabel=_ENERGY, xlabel=_symbol(bands.name))
    _limit(ax, ylim)
    if bands.ticks:
        ax.set_xticks(*zip(*bands.ticks, strict=True))
        ax.grid(axis="x", color=GREY, linewidth=0.5)
    elif bands.values.size > len(x):
        ax.set_xlabel("distance along the path of $k$")
    elif bands.name == "k" or _ends_on_half_turns(x):
        pi_ticks(ax.xaxis, x)
    legend(ax, handles, below=below)


def draw_plane(
    ax: Axes,
    result: Spectrum | Bands,
    ylim: tuple[float, float] | None,
    below: bool = False,
) -> None:
    """Draw the levels in the complex plane, and cross out those that are uncertain."""
    energies, location = result.energies, result.location
    size = np.clip(120 / max(1, energies.size) ** 0.5, 1.5, 6)
    style: Style = {"markeredgewidth": 0, "rasterized": energies.size > 20_000}

    def dots(values: np.ndarray, marker: str, **more: object) -> None:
        ax.plot(values.real.ravel(), values.imag.ravel(), marker, **(style | more))

    exact = result.exact if isinstance(result, Bands) else np.zeros(0)
    if location is None:
        dots(energies, "o", color=GREY if exact.size else BLACK, ms=size)
    else:
        for name, color in _location_colors(location).items():
            ms = size if name == "bulk" else max(size, 5)
            dots(energies[location == name], "o", color=color, label=name, ms=ms)
    if exact.size:
        dots(exact[~np.isnan(exact)], "o", color=RED, label="exact", ms=3.5)
    width = max(np.ptp(energies.real), np.ptp(energies.imag))
    width = width if width > 1e-6 * np.abs(energies).max() else np.abs(energies).max()
    if result.errors is not None and (vague := result.errors > 2e-3 * width).any():
        dots(energies[vague], "x", color=RED, label="uncertain", markeredgewidth=0.7)
    ax.axhline(0, color=GREY, linewidth=0.6, zorder=0)
    ax.set(xlabel="Re $E$", ylabel="Im $E$")
    # Rounding must not fill the picture of a real or an imaginary spectrum.
    for part, limit in (energies.real, ax.set_xlim), (energies.imag, ax.set_ylim):
        if width and np.abs(part).max() < 1e-8 * width:
            limit(-0.2 * width, 0.2 * width)
    _limit(ax, ylim)
    legend(ax, below=below)


def draw_ladder(
    ax: Axes, spectrum: Spectrum, ylim: tuple[float, float] | None, below: bool = False
) -> None:
    """Draw the levels against their index."""
    energies, location = spectrum.energies, spectrum.location
    index = np.arange(len(energies))
    style = {
        "markersize": np.clip(400 / max(1, len(index)), 3.5, 6),
        "markeredgewidth": 0,
    }
    if location is None:
        ax.plot(index, energies, "o", color=BLACK, **style)
    else:
        for name, color in _location_colors(location).items():
            here = location == name
            ax.plot(index[here], energies[here], "o", color=color, label=name, **style)
        legend(ax, below=below)
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    ax.set(xlabel="level", ylabel=_ENERGY)
    _limit(ax, ylim)


def _limit(ax: Axes, ylim: tuple[float, float] | None) -> None:
    """Set the range of energies, of which an end may be None."""
    if ylim is None:
        return
    if np.shape(ylim) != (2,):
        raise ValueError(
            f"ylim must be the lowest and the highest energy, not {ylim!r}."
        )
    low, high = (None if y is None else float(as_real("ylim", y)) for y in ylim)
    ax.set_ylim(low, high)


def _aligned(energies: np.ndarray) -> np.ndarray:
    """Return for each point the index of each band, or -1, in a window of levels.

    A level that leaves the window on one side shifts the indices of all others.
    """
    count, starts = energies.shape[1], [0]
    shifts = np.arange(-(count // 2), count // 2 + 1)
    for before, after in itertools.pairwise(energies):
        padded = np.pad(before, count // 2, constant_values=np.nan)
        jumps = np.nanmax(np.abs(sliding_window_view(padded, count) - after), axis=1)
        starts.append(starts[-1] + shifts[np.argmin(jumps * (1 + 2 * (shifts != 0)))])
    levels = np.arange(min(starts), max(starts) + count) - np.c_[starts]
    return np.where((levels >= 0) & (levels < count), levels, -1)


def _levels(
    ax: Axes,
    x: np.ndarray,
    energies: np.ndarray,
    which: np.ndarray | None,
    label: str,
    color: str,
) -> Artist:
    """Draw the levels ``which``, each halfway to the neighbouring points."""
    if not np.ptp(x):
        shown = energies.ravel() if which is None else energies[which]
        return ax.plot(np.full(len(shown), x[0]), shown, "_", c=color, label=label)[0]
    lines = _lines(x, energies, which)
    width = float(np.clip(9 / len(lines) ** 0.5, 0.45, 1.3))
    style = {"colors": color, "linewidths": width, "rasterized": lines.size > 200_000}
    ax.add_collection(LineCollection(list(lines), label=label, zorder=1, **style))
    return key(label, color, "")


def _lines(x: np.ndarray, energies: np.ndarray, which: np.ndarray | None) -> np.ndarray:
    """Return the points of each level, with gaps where it is not among ``which``."""
    if which is not None:
        thrice = np.repeat(np.arange(len(x)), 3)
        beside = np.clip(thrice + np.tile([-1, 0, 1], len(x)), 0, len(x) - 1)
        x, energies = ((a[thrice] + a[beside]) / 2 for a in (x, energies))
        energies = np.where(which[thrice], energies, np.nan)[:, which.any(axis=0)]
    return np.stack(np.broadcast_arrays(x, energies.T), axis=-1)


def _by_side(side: np.ndarray) -> dict[Boundary, np.ndarray]:
    """Mark the levels on each side, which is spelt as for an exact state."""
    side = np.where(side == "middle", "extended", side)
    names = sorted(set(map(tuple, side[(side != "").any(axis=2)].tolist())))
    return {name: (side == name).all(axis=2) for name in names}


def _sides(
    ax: Axes,
    x: np.ndarray,
    energies: np.ndarray,
    location: np.ndarray,
    sides: dict[Boundary, np.ndarray],
    colors: dict[Boundary, str],
    pale: bool,
) -> list[Artist]:
    """Draw the levels of each side, widened where they would hide behind another."""
    points = np.stack(np.broadcast_arrays(x[:, None], energies), axis=-1)
    size = np.array([np.ptp(x), np.nanmax(energies) - np.nanmin(energies)])
    layers = stacking([points[which] for which in sides.values()][::-1], size)[::-1]
    handles: list[Artist] = []
    for (side, which), layer in zip(sides.items(), layers, strict=True):
        color = np.array(to_rgb(colors[side]))
        color = 1 - 0.45 * (1 - color) if pale else color
        words = listing(word.replace("extended", "middle") for word in side)
        label = f"{location[which][0]}: {words}"
        width = 2.2 + 2.4 * pale + 2.8 * layer / max(1, max(layers) / 2)
        lines = _lines(x, energies, which)
        lines = np.pad(lines, [(0, 0), (0, 1), (0, 0)], constant_values=np.nan)
        style: Style = {"color": color, "linewidth": width, "solid_capstyle": "round"}
        if not np.ptp(x):
            style |= {"marker": "o", "markersize": 2 * width}
        ax.plot(*lines.reshape(-1, 2).T, label=label, zorder=2.5, **style)
        handles.append(key(label, tuple(color), "", linewidth=2.2 + 2.4 * pale))
    return handles


def _location_colors(location: np.ndarray) -> dict[str, str]:
    names = np.unique(location).tolist()
    colors = {
        name: color
        for kind, color in _LOCATIONS.items()
        for name in names
        if name.startswith(kind)
    }
    return colors | {name: GREY for name in names if name not in colors}


def _ends_on_half_turns(x: np.ndarray) -> bool:
    halves = 2 * x[[0, -1]] / np.pi
    return bool(np.allclose(halves, np.round(halves), rtol=0, atol=1e-9))


def _symbol(name: str) -> str:
    """Typeset a name such as ``t1`` as mathematics, and leave words alone."""
    match = re.fullmatch(r"([A-Za-z])(\d*)", name)
    if not match:
        return name
    return f"${match[1]}_{{{match[2]}}}$" if match[2] else f"${name}$"
