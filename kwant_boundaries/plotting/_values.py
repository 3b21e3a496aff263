"""Show a number on each site of a lattice.

A weight or another positive number sets the size and the colour of a dot. A number with
a sign is red or blue, and a complex one has its phase as the colour. Along a thin wire
or across a ribbon, where the second axis is free, the number is a height instead.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from kwant.builder import Site
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.colors import Normalize
from matplotlib.typing import ColorType
from numpy.typing import ArrayLike

from .._checks import as_count
from ..systems import Layout
from ._plot import Canvas, Size
from ._scene import Scene
from ._style import (
    GREY,
    SIGNED_MAP,
    WEIGHT,
    Style,
    colorbar,
    colormap,
    legend,
    pi_ticks,
)

#: A number for each site or each orbital, or a function of a site.
SiteValues: TypeAlias = ArrayLike | Callable[[Site], complex]

# A negative or an imaginary part counts only above this fraction of the largest value.
# Otherwise rounding would give a density the colours of a signed quantity.
_SIGNIFICANT = 1e-12
# More stems than this merge into a block.
_MAX_STEMS = 1000
SUMMED = ",\nsummed at each position"


def state_scene(
    layout: Layout, cells: int | None = None, section: bool | None = None
) -> Scene:
    """Place a layout for showing weights.

    By default a ribbon, a wire or a slab is seen along its periods, and a finite thin
    wire as a line. What has no extent across its periods is drawn with six of them.
    """
    if section is None and cells is None:
        scene = Scene(layout, section=True, profile=True)
        if scene.spots.any() or not len(layout.periods):
            return scene
    cells = 6 if cells is None else as_count("cells", cells)
    return Scene(layout, cells, bool(section))


def state_size(scene: Scene) -> Size:
    """Return the size of a panel for `draw_weights`."""
    return (6.4, 3.6) if scene.is_line else scene.size


def draw_weights(
    ax: Axes,
    scene: Scene,
    weights: np.ndarray,
    *,
    log: bool = False,
    label: str = WEIGHT,
) -> None:
    """Show a weight per site: by size and colour, or on a chain by height."""
    if scene.is_line and ax.name != "3d":
        x, handles, count = scene.project(ax)[:, 0], [], len(np.unique(scene.spots))
        summed, taken = "", list[np.ndarray]()
        for members, entry in scene.by_family():
            spots, heights = scene.on_spots(weights, members)
            # Where families share their positions, a later one gets smaller dots.
            scale = 0.6 ** sum(np.isin(scene.spots[spots], y).any() for y in taken)
            draw_stems(ax, x[spots], heights, entry.get_color(), count, log, scale)
            taken.append(scene.spots[spots])
            handles.append(entry)
            if len(spots) < np.isfinite(weights[scene.site[members]]).sum():
                summed = SUMMED
        ax.set(xlabel=scene.labels[0], ylabel=label + summed)
        legend(ax, handles if len(handles) > 1 else [])
    else:
        scene.frame(ax)
        scene.bonds(ax)
        scene.weights(ax, weights, label=label, log=log)


def draw_stems(
    ax: Axes,
    x: np.ndarray,
    weights: np.ndarray,
    color: ColorType,
    total: int,
    log: bool,
    scale: float = 1,
) -> None:
    """Draw weights as heights in one colour, in a picture of ``total`` dots."""
    if log:
        ax.set_yscale("log")
        x, weights = x[weights > 0], weights[weights > 0]
    elif total < _MAX_STEMS:
        ax.vlines(x, 0, weights, color=color, linewidth=1)
        ax.axhline(0, color=GREY, linewidth=0.6, zorder=0)
    size = scale * np.clip(250 / total, 2, 7)
    ax.plot(x, weights, "o", color=color, markersize=size, rasterized=total > 5000)


def draw_values(
    canvas: Canvas,
    layout: Layout,
    values: SiteValues,
    *,
    label: str | None = None,
    log: bool = False,
    cells: int | None = None,
    section: bool | None = None,
) -> Axes:
    """Draw values on a layout, in axes of their own, and return these.

    `_per_site` tells how values are read, and `state_scene` what the options mean.
    """
    numbers, meaning = _per_site(layout, values)
    scene = state_scene(layout, cells, section)
    ax = canvas.axes(scene.dim, state_size(scene))
    _show_values(ax, scene, numbers, meaning if label is None else label, log=log)
    return ax


def _per_site(layout: Layout, values: SiteValues) -> tuple[np.ndarray, str]:
    """Return a number for each site, and what it means.

    The real values of a site's orbitals add up. Complex ones are taken for a wave
    function, and their squared moduli add up.
    """
    given = list(map(values, layout.sites)) if callable(values) else values
    array, sites, size = np.asarray(given), len(layout.sites), layout.offsets[-1]
    if array.dtype.kind not in "biufc":
        raise TypeError(
            "values must be an array of numbers, or a function of a site that "
            f"returns one, not {type(values).__name__} with entries of type "
            f"{array.dtype}."
        )
    if array.shape == (sites, size / sites):
        array = array.ravel()
    if array.shape not in [(sites,), (size,)]:
        orbitals = "" if size == sites else f" or {size} orbitals"
        raise ValueError(
            f"values has the shape {array.shape}, but it must hold one number for each "
            f"of the {sites} sites{orbitals}, in the order of the finalized system. Of "
            "several vectors, pass one."
        )
    if np.isinf(array).any():
        raise ValueError("values must be finite. To leave a site blank, give it NaN.")
    array = array.astype(np.result_type(array, float))
    if len(array) == sites:
        return array, "value"
    if np.iscomplexobj(array):
        return layout.weights(array), WEIGHT
    return np.add.reduceat(array, layout.offsets[:-1]), "sum over orbitals"


def _show_values(
    ax: Axes, scene: Scene, values: np.ndarray, label: str, *, log: bool = False
) -> None:
    """Show a number per site: like a weight, or with its sign or phase as the colour.

    Real values on one spot, as in a cross-section, add up. NaN is left blank.
    """
    known = ~np.isnan(values)
    noise = _SIGNIFICANT * np.abs(values[known]).max(initial=0)
    if not (np.abs(values[known].imag) > noise).any():
        values = values.real
    if np.isrealobj(values) and not (values < -noise).any():
        draw_weights(ax, scene, np.maximum(values, 0), log=log, label=label)
        return
    if log:
        raise ValueError(
            "log=True needs values that are real and not negative. Pass abs(values)."
        )
    if not scene.is_line or ax.name == "3d":
        scene.frame(ax)
        scene.bonds(ax)
    if np.isrealobj(values):
        spots, sums = scene.on_spots(values)
        is_summed = scene.is_line and len(spots) < known[scene.site].sum()
        show_signed(ax, scene, spots, sums, label + SUMMED * bool(is_summed))
        return
    # Amplitudes of different sites do not add up: the largest gives a spot its phase.
    order = np.argsort(-np.abs(values)[scene.site])
    spots, weights = scene.on_spots(np.abs(values) ** 2, order)
    _phases(ax, scene, spots, np.sqrt(weights), values[scene.site[spots]], label)


def show_signed(
    ax: Axes, scene: Scene, dots: np.ndarray, values: np.ndarray, label: str
) -> None:
    """Show a value on each of the ``dots``: red if positive, blue if negative."""
    top = np.abs(values).max(initial=0) or 1.0
    order = np.argsort(np.abs(values), kind="stable")
    dots, values = dots[order], values[order]
    style: Style = {"c": values, "norm": Normalize(-top, top)}
    style |= {"cmap": colormap(SIGNED_MAP), "edgecolors": GREY, "linewidths": 0.4}
    if scene.is_line and ax.name != "3d":
        _colored_stems(ax, scene, dots, values, label, **style)
    else:
        level = np.abs(values / top) ** 0.4
        # Where most values are large, their dots must not cover each other.
        scale = 0.5 + (1.7 if level.mean() < 0.5 else 1) * level
        colorbar(ax, scene.dots(ax, dots, scale, **style), label)


def _colored_stems(
    ax: Axes,
    scene: Scene,
    dots: np.ndarray,
    heights: np.ndarray,
    label: str,
    **style: Any,
) -> PathCollection:
    """Draw the ``dots`` of a chain at the given heights, each on a stem."""
    x = scene.project(ax)[dots, 0]
    if len(x) < _MAX_STEMS:
        ax.vlines(x, 0, heights, color=GREY, linewidth=0.8, zorder=1)
    ax.axhline(0, color=GREY, linewidth=0.6, zorder=0)
    ax.set(xlabel=scene.labels[0], ylabel=label)
    size = np.clip(250 / len(x), 3, 7)
    return ax.scatter(x, heights, size**2, zorder=2, **style)


def _phases(
    ax: Axes,
    scene: Scene,
    spots: np.ndarray,
    moduli: np.ndarray,
    values: np.ndarray,
    label: str,
) -> None:
    """Show moduli by size, or on a chain by height, and phases on a cyclic scale."""
    style: Style = {"c": np.angle(values), "norm": Normalize(-np.pi, np.pi)}
    style |= {"cmap": colormap("twilight"), "edgecolors": GREY, "linewidths": 0.4}
    if scene.is_line and ax.name != "3d":
        dots = _colored_stems(ax, scene, spots, moduli, f"modulus of {label}", **style)
        label = "phase"
    else:
        dots = scene.dots(ax, spots, 0.2 + 2 * np.sqrt(moduli / moduli.max()), **style)
        label = f"phase of {label}; area: modulus, up to {moduli.max():.3g}"
    pi_ticks(colorbar(ax, dots, label).ax.yaxis, [-np.pi, np.pi])
