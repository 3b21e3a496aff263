"""Pictures of levels: in order, as bands, and in the complex plane.

Bands have up to three layers. Thin lines are all the levels, coloured by the kind of
place where they live. Wide lines are the levels on one side, such as a hinge. On top of
both lie the exact states. The default view shows the gaps and what lives in them.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, replace

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgb
from matplotlib.ticker import MaxNLocator
from numpy.lib.stride_tricks import sliding_window_view

from .._checks import check_choice, listing
from .._tolerances import CANCELLED
from ..spectra import Bands, Spectrum
from ._branches import Boundary, Curves, colors_of, draw_section, follow, stacking
from ._gaps import bands_window, levels_window, occupied_part
from ._levels import draw_expectation, halves
from ._plot import Canvas, draws
from ._states import kinds_of_weight
from ._style import (
    BLACK,
    ENERGY,
    GREY,
    ORANGE,
    RED,
    SKY,
    WEIGHT,
    WEIGHTS,
    Style,
    SweepAxis,
    as_index,
    legend,
    legend_entry,
    number,
    palette,
)
from ._values import draw_weights, state_scene, state_size

_COMPLEX_PARTS = "real", "imag", "plane"
_BANDS_SIZE = 7.4, 4.4
_BULK_LEVELS = "#ADB3BA"
# In the order of drawing: the rarer a kind of state, the further on top.
_LOCATIONS = {
    "bulk": _BULK_LEVELS,
    "surface": ORANGE,
    "codimension": "#44AA99",
    "edge": SKY,
    "hinge": SKY,
    "corner": "#882255",
    "end": "#882255",
}
# A complex level is crossed out if its error is this fraction of the picture's width.
_VISIBLE_ERROR = 2e-3
# A real or an imaginary part above this fraction of the largest energy is never
# dropped as rounding, however uncertain the level is.
_MAX_NOISE = 1e-9


@draws(Spectrum)
def draw_spectrum(
    spectrum: Spectrum,
    canvas: Canvas,
    *,
    state: int | None = None,
    weights: str | None = None,
    log: bool = False,
    section: bool | None = None,
) -> None:
    """Draw the levels, or the weights of the eigenvector ``state`` or of all."""
    energies, is_complex = spectrum.energies, np.iscomplexobj(spectrum.energies)
    if state is None and weights is None:
        if is_complex:
            _draw_plane(canvas.flat_axes(), spectrum)
        else:
            draw_ladder(canvas.flat_axes(), spectrum, canvas)
        return
    if spectrum.vectors is None:
        raise ValueError(
            "This spectrum holds no states to draw. Compute it with vectors=True."
        )
    chosen, title = slice(None), f"Mean of {len(energies)} levels"
    if state is not None:
        state = as_index("state", state, len(energies))
        energy = _significant(energies, spectrum.errors)[state]
        chosen = slice(state, state + 1)
        title = f"Level {state}:  $E$ = {number(energy)}"
    kinds = kinds_of_weight(weights, is_complex and len(canvas.given) != 1)
    scene = state_scene(spectrum.layout, None, section)
    width, height = state_size(scene)
    size = (width, height) if len(kinds) == 1 else (0.8 * width, 0.9 * height)
    axes = canvas.panels([scene.dim] * len(kinds), size)
    for ax, kind in zip(axes, kinds, strict=True):
        if kind == "biorthogonal" and spectrum.biorthogonal is not None:
            values = np.abs(spectrum.biorthogonal[:, chosen])
        else:
            left = spectrum.left_vectors if kind == "left" else None
            vectors = (spectrum.vectors if left is None else left)[:, chosen]
            # Left vectors are not normalized, and their squares could overflow.
            values = spectrum.layout.weights(vectors / np.abs(vectors).max(axis=0))
            values /= values.sum(axis=0)
        label = WEIGHTS[kind] if is_complex else WEIGHT
        draw_weights(ax, scene, values.mean(axis=1), log=log, label=label)
    axes[len(axes) // 2].set_title(title)


@draws(Bands)
def draw_bands(
    bands: Bands,
    canvas: Canvas,
    *,
    part: str | None = None,
    wave_number: bool = False,
    point: int | None = None,
    state: int | None = None,
    weights: str | None = None,
    log: bool = False,
    section: bool | None = None,
) -> None:
    """Draw the bands, their real and imaginary parts, or the spectrum at one point."""
    if point is not None:
        spectrum = _at(bands, as_index("point", point, len(bands.values)))
        draw_spectrum(
            spectrum, canvas, state=state, weights=weights, log=log, section=section
        )
        return
    if state is not None or weights is not None or log:
        raise ValueError("state, weights and log describe one point. Pass point too.")
    periods = bands.layout.periods
    axis = SweepAxis(
        bands.name, bands.values, bands.axis, bands.ticks, periods, wave_number
    )
    if part is None and not np.iscomplexobj(bands.energies):
        ax = canvas.flat_axes(_BANDS_SIZE)
        is_empty = not ax.has_data()
        _draw_real_bands(ax, bands, axis)
        if canvas.ylim is None and is_empty:
            _zoom_bands(ax, bands, axis.x, canvas)
        return
    if part is not None:
        check_choice("part", part, _COMPLEX_PARTS)
    parts = [part] if part else _COMPLEX_PARTS[: 1 if len(canvas.given) == 1 else 3]
    several = len(parts) > 1
    if several:
        axes = canvas.panels([2] * 3, (5, 4.6))
        canvas.x_panels, canvas.y_panels = slice(2), slice(1)
    else:
        axes = [canvas.flat_axes(_BANDS_SIZE)]
    for ax, name in zip(axes, parts, strict=True):
        if name == "plane":
            _draw_plane(ax, bands, below=several)
            continue
        _draw_real_bands(ax, _part(bands, getattr(np, name)), axis, below=several)
        ax.set_ylabel("Re $E$" if name == "real" else "Im $E$")


def _at(bands: Bands, point: int) -> Spectrum:
    """Return the spectrum at one point of the bands."""
    values = {field.name: getattr(bands, field.name) for field in fields(Spectrum)}
    rows = {n: v[point] for n, v in values.items() if isinstance(v, np.ndarray)}
    return Spectrum(**(values | rows))


def _part(bands: Bands, part: Callable[[np.ndarray], np.ndarray]) -> Bands:
    """Return real bands, sorted anew, from one part of the complex energies."""
    energies = part(_significant(bands.energies, bands.errors))
    # Among equal parts, as on the imaginary axis, bulk bands join from both sides.
    # The others stay in the middle, lest their lines run into those.
    is_bulk = np.full(energies.shape, bands.location) == "bulk"
    sides = is_bulk * (-1) ** is_bulk.cumsum(axis=1)
    order = np.arange(len(energies))[:, None], np.lexsort([sides, energies])
    exact = part(_significant(bands.exact, CANCELLED * np.abs(bands.energies).max()))
    return replace(
        bands,
        energies=energies[order],
        exact=np.where(np.isnan(bands.exact), np.nan, exact),
        location=None if bands.location is None else bands.location[order],
        side=None if bands.side is None else bands.side[order],
        expectation=None if bands.expectation is None else bands.expectation[order],
    )


def _significant(energies: np.ndarray, errors: np.ndarray | float | None) -> np.ndarray:
    """Drop the real and imaginary parts that are plain rounding."""
    if errors is None or not energies.size:
        return energies
    noise = np.minimum(errors, _MAX_NOISE * np.abs(np.nan_to_num(energies)).max())
    real, imag = (x * (np.abs(x) > noise) for x in (energies.real, energies.imag))
    return real + 1j * imag


def _draw_real_bands(
    ax: Axes, bands: Bands, axis: SweepAxis, below: bool = False
) -> None:
    """Draw all levels, in the colour of their operator's value or of their place."""
    order = np.argsort(axis.x, kind="stable")
    x, energies = axis.x[order], bands.energies[order]
    rows, levels = order[:, None], np.arange(energies.shape[1])
    if len(levels) < bands.layout.offsets[-1]:  # Only those near one energy are known.
        levels = _aligned(energies)
    energies = np.where(levels < 0, np.nan, bands.energies[rows, levels])
    exact, moduli = follow(bands.exact[order], bands.decay[order])

    if bands.expectation is None:
        curves = Curves()
        for band in range(exact.shape[1]):
            curves.add(np.c_[x, exact[:, band]], moduli[:, band])
        _draw_by_place(ax, bands, x, energies, (rows, levels), curves, below)
    else:
        values = np.where(levels < 0, np.nan, bands.expectation[rows, levels])
        draw_expectation(ax, halves(x, energies, values), values, 1.5)
        dotted = ax.plot(x, exact, ":", color=BLACK, linewidth=1, label="exact")
        legend(ax, dotted[:1], below=True)
    ax.margins(x=0 if np.ptp(x) else 0.05, y=0.03)
    ax.autoscale_view()
    ax.set_ylabel(ENERGY)
    axis.label(ax)


def _draw_by_place(
    ax: Axes,
    bands: Bands,
    x: np.ndarray,
    energies: np.ndarray,
    index: tuple[np.ndarray, np.ndarray],
    curves: Curves,
    below: bool,
) -> None:
    """Draw the levels, those on a side in its colour, and the exact ``curves`` on top.

    ``energies`` are those of ``bands`` at the ``index``.
    """
    sides = {} if bands.side is None else _by_side(bands.side[index])
    colors = colors_of([*curves.pieces, *sides])

    by_side: dict[Boundary, Artist] = {}
    if bands.location is None:
        points = np.stack(np.broadcast_arrays(x, energies.T), axis=-1)
        handles = [_levels(ax, points, "numerical", _BULK_LEVELS)]
    else:
        location, handles = bands.location[index], []
        marks = np.full(energies.shape, np.nan)
        for i, which in enumerate(sides.values()):
            marks[which] = i
        pieces = halves(x, energies, marks)
        for name, color in _location_colors(location).items():
            entry = _levels(ax, _lines(pieces, location == name), name, color)
            if np.isnan(marks[location == name]).any():
                handles.append(entry)
        by_side = _sides(ax, pieces, location, sides, colors, bool(curves.pieces))
    lines = curves.draw(ax, "exact", colors=colors)
    by_curve = dict(zip([s for s in colors if s in curves.pieces], lines, strict=True))

    # The cross-section tells the colours of the corners, and the legend only the rest.
    corners = _corners(bands) if colors and not below else {}
    if not corners.keys() & colors.keys():
        corners = {}
    if corners.keys() & by_side.keys() and by_curve:
        handles.append(legend_entry("numerical", GREY, "", linewidth=5, alpha=0.45))
    if corners.keys() & by_curve.keys():
        handles.append(legend_entry("exact", BLACK, "", linewidth=2.4))
    for entries in by_side, by_curve:
        handles += [entry for side, entry in entries.items() if side not in corners]
    handles += _mark_crossings(ax, curves, np.ptp(x), bands.r_left is not None)
    if corners:
        draw_section(ax, corners, colors, handles, bands.layout)
    else:
        legend(ax, handles, below=below)


def _corners(bands: Bands) -> dict[Boundary, np.ndarray]:
    """Return the position of each corner, if the cross-section is a plane figure."""
    positions = bands.side_positions or {}
    return {
        tuple(word.replace("middle", "extended") for word in side): position
        for side, position in positions.items()
        if isinstance(side, tuple) and len(side) == 2
    }


def _mark_crossings(
    ax: Axes, curves: Curves, width: float, has_left: bool
) -> list[Artist]:
    """Mark where exact states change their boundary, and return a legend's entry."""
    if not curves.crossings:
        return []
    curves.mark(ax)
    line: Style = {"linestyle": "--", "linewidth": 0.8}
    places = np.sort([place for place, _ in curves.crossings])
    # Lines on top of each other would fill the gaps between the dashes.
    for place in places[np.r_[True, np.diff(places) > 1e-6 * width]]:
        ax.axvline(place, color=BLACK, zorder=2, **line)
    label = r"$|r \, r_L| = 1$" if has_left else "$|r| = 1$"
    return [legend_entry(label, BLACK, markerfacecolor="white", **line)]


def _zoom_bands(ax: Axes, bands: Bands, x: np.ndarray, canvas: Canvas) -> None:
    """Show the gaps, and the part of the sweep in which any level comes near them."""
    if bands.energies.shape[1] < bands.layout.offsets[-1]:
        return  # The user has chosen the levels with near= and count=.
    marked = np.c_[bands.exact, _outermost(bands.energies, bands.location)]
    window = bands_window(bands.energies, marked, over_momentum=bands.name == "k")
    if window is None:
        return
    ax.set_ylim(window)
    if canvas.xlim is None and not bands.ticks:
        inside = (bands.energies >= window[0]) & (bands.energies <= window[1])
        occupied = inside.sum(axis=1) > 0
        if part := occupied_part(x, occupied):
            ax.set_xlim(part)


def _outermost(energies: np.ndarray, location: np.ndarray | None) -> np.ndarray:
    """Return the energies on the outermost kind of boundary, and NaN for the others."""
    kinds = [] if location is None else list(_location_colors(location))
    if not kinds or kinds[-1] == "bulk":
        return np.full(energies.shape, np.nan)
    return np.where(location == kinds[-1], energies, np.nan)


def _draw_plane(
    ax: Axes,
    result: Spectrum | Bands,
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
        dots(
            energies, "o", color=GREY if exact.size else palette(1, [BLACK])[0], ms=size
        )
    else:
        for name, color in _location_colors(location).items():
            ms = size if name == "bulk" else max(size, 5)
            dots(energies[location == name], "o", color=color, label=name, ms=ms)
    if exact.size:
        dots(exact[~np.isnan(exact)], "o", color=RED, label="exact", ms=3.5)
    width = max(np.ptp(energies.real), np.ptp(energies.imag))
    width = width if width > 1e-6 * np.abs(energies).max() else np.abs(energies).max()
    errors = np.zeros(energies.shape) if result.errors is None else result.errors
    if (vague := errors > _VISIBLE_ERROR * width).any():
        dots(energies[vague], "x", color=RED, label="uncertain", markeredgewidth=0.7)
    ax.axhline(0, color=GREY, linewidth=0.6, zorder=0)
    ax.set(xlabel="Re $E$", ylabel="Im $E$")
    # Rounding must not fill the picture of a real or an imaginary spectrum.
    for part, limit in (energies.real, ax.set_xlim), (energies.imag, ax.set_ylim):
        if width and np.abs(part).max() < 1e-8 * width:
            limit(-0.2 * width, 0.2 * width)
    legend(ax, below=below)


def draw_ladder(
    ax: Axes,
    spectrum: Spectrum,
    canvas: Canvas,
    *,
    below: bool = False,
    predicted: Sequence[float] | np.ndarray = (),
) -> None:
    """Draw the levels against their index.

    The default view holds the boundary states, and the ``predicted`` energies.
    """
    energies, location = spectrum.energies, spectrum.location
    index, window = np.arange(len(energies)), canvas.ylim
    if window is None and len(energies) == spectrum.layout.offsets[-1]:
        marked = np.r_[predicted, _outermost(energies.real, location)]
        window = levels_window(energies.real, marked)
    low, high = window or (None, None)
    shown = index[
        (energies.real >= (-np.inf if low is None else low))
        & (energies.real <= (np.inf if high is None else high))
    ]
    style = {
        "markersize": np.clip(400 / max(1, len(shown)), 3.5, 6),
        "markeredgewidth": 0,
    }
    if location is None:
        ax.plot(index, energies, "o", color=palette(1, [BLACK])[0], **style)
    else:
        for name, color in _location_colors(location).items():
            here = location == name
            ax.plot(index[here], energies[here], "o", color=color, label=name, **style)
        legend(ax, below=below)
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    ax.set(xlabel="level", ylabel=ENERGY)
    if window:
        ax.set_ylim(low, high)
    if canvas.xlim is None and 0 < len(shown) < len(index):
        margin = 1 + 0.03 * len(shown)
        ax.set_xlim(shown[0] - margin, shown[-1] + margin)


def _aligned(energies: np.ndarray) -> np.ndarray:
    """Return for each point the index of each band, or -1, in a window of levels.

    A level that leaves the window on one side shifts the indices of all others. So
    each point gets the shift that makes its levels jump least from the previous one.
    """
    count, starts = energies.shape[1], [0]
    shifts = np.arange(-(count // 2), count // 2 + 1)
    for before, after in itertools.pairwise(energies):
        padded = np.pad(before, count // 2, constant_values=np.nan)
        jumps = np.nanmax(np.abs(sliding_window_view(padded, count) - after), axis=1)
        # A shift must be three times better than none, lest lines swap by chance.
        starts.append(starts[-1] + shifts[np.argmin(jumps * (1 + 2 * (shifts != 0)))])
    levels = np.arange(min(starts), max(starts) + count) - np.c_[starts]
    return np.where((levels >= 0) & (levels < count), levels, -1)


def _levels(ax: Axes, lines: np.ndarray, label: str, color: str) -> Artist:
    """Draw thin ``lines``, each a row of points, or dashes if they have no length."""
    x, energies = lines[~np.isnan(lines[..., 1])].T
    if not np.ptp(x):
        return ax.plot(x, energies, "_", color=color, label=label)[0]
    width = float(np.clip(9 / len(lines) ** 0.5, 0.45, 1.3))
    style = {"colors": color, "linewidths": width, "rasterized": lines.size > 200_000}
    ax.add_collection(LineCollection(list(lines), label=label, zorder=1, **style))
    return legend_entry(label, color, "")


def _lines(pieces: np.ndarray, which: np.ndarray) -> np.ndarray:
    """Join the `halves` of each level, with gaps where it is not among ``which``."""
    pieces = np.where(which[..., None, None], pieces, np.nan)[:, which.any(axis=0)]
    return pieces.swapaxes(0, 1).reshape(-1, 3 * len(pieces), 2)


def _by_side(side: np.ndarray) -> dict[Boundary, np.ndarray]:
    """Mark the levels on each side, which is spelt as for an exact state."""
    side = np.where(side == "middle", "extended", side)
    names = sorted(set(map(tuple, side[(side != "").any(axis=2)].tolist())))
    return {name: (side == name).all(axis=2) for name in names}


def _sides(
    ax: Axes,
    pieces: np.ndarray,
    location: np.ndarray,
    sides: Mapping[Boundary, np.ndarray],
    colors: Mapping[Boundary, str],
    pale: bool,
) -> dict[Boundary, Artist]:
    """Draw the levels of each side, widened where they would hide behind another.

    They are ``pale`` and wider if exact states will lie on top. Return the entries for
    a legend.
    """
    points = pieces[:, :, 1]
    size = np.nanmax(points, axis=(0, 1)) - np.nanmin(points, axis=(0, 1))
    from_top = [points[which] for which in sides.values()][::-1]
    layers = stacking(from_top, size, top_first=True)[::-1]
    handles: dict[Boundary, Artist] = {}
    thinnest = 4.6 if pale else 2.2
    for (side, which), layer in zip(sides.items(), layers, strict=True):
        color = np.array(to_rgb(colors[side]))
        color = 1 - 0.45 * (1 - color) if pale else color
        words = listing(word.replace("extended", "middle") for word in side)
        label = f"{location[which][0]}: {words}"
        width = thinnest + 2.8 * layer / max(1, max(layers) / 2)
        lines = _lines(pieces, which)
        lines = np.pad(lines, [(0, 0), (0, 1), (0, 0)], constant_values=np.nan)
        style: Style = {"color": color, "linewidth": width, "solid_capstyle": "round"}
        if not size[0]:
            style |= {"marker": "o", "markersize": 2 * width}
        ax.plot(*lines.reshape(-1, 2).T, label=label, zorder=2.5, **style)
        handles[side] = legend_entry(label, tuple(color), "", linewidth=thinnest)
    return handles


def _location_colors(location: np.ndarray) -> dict[str, str]:
    """Return the colour of each location that occurs, from the bulk outward."""
    names = np.unique(location).tolist()
    colors = {
        name: color
        for kind, color in _LOCATIONS.items()
        for name in names
        if name.startswith(kind)
    }
    colors = {name: GREY for name in names if name not in colors} | colors
    places = [name for name in colors if name != "bulk"]  # The bulk stays grey.
    chosen = palette(len(places), [colors[name] for name in places])
    return colors | dict(zip(places, chosen, strict=True))
