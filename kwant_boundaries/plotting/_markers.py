"""Pictures of corner charges and Chern markers."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..topology import ChernMarker, CornerCharge, LayerChern
from ._canvas import Canvas
from ._plot import draws
from ._scene import Scene
from ._states import state_scene, state_size
from ._style import BLACK, BLUE, GREY, RED, Style, legend, number
from ._values import show_signed

# A sample whose median marker is below half of this is drawn as it is.
_BULK = 0.05
# Smaller values are rounding, which would show as a pattern in a trivial sample.
_ROUNDING = 1e-10


@draws(CornerCharge)
def draw_corner_charge(charge: CornerCharge, canvas: Canvas) -> None:
    """Draw the excess on each site, and write its sum beside each corner."""
    scene = state_scene(charge.layout)
    ax = _framed(canvas, scene)
    excess = _without_rounding(charge.excess)
    show_signed(ax, scene, *scene.on_spots(excess), "excess particles")
    points = scene.project(ax)
    outward = points - points.mean(axis=0)
    box: Style = {"boxstyle": "round", "facecolor": "white", "edgecolor": GREY}
    style: Style = {"ha": "center", "va": "center", "bbox": box, "zorder": 5}
    for share, value in zip(charge.shares.T, charge.charges, strict=True):
        middle = share @ outward / share.sum()
        tip = outward[np.argmax(np.where(share > 0, outward @ middle, -np.inf))]
        place = points.mean(axis=0) + (1 if ax.name == "3d" else 0.6) * tip
        if ax.name == "3d":  # Above or below its corner, a label stays in the picture.
            place[2] += 0.35 * tip[2]
        text = f"$Q$ = {number(round(value, 4))}"
        if scene.is_line and ax.name != "3d":
            ax.text(place[0], 0.9, text, transform=ax.get_xaxis_transform(), **style)
        else:
            ax.text(*[*place.tolist(), text], fontsize="small", **style)
    ax.set_title("Charge at each end" if scene.is_line else "Charge at each corner")


@draws(ChernMarker)
def draw_chern_marker(marker: ChernMarker, canvas: Canvas) -> None:
    """Draw the marker of each site, on a scale that the edges do not drown."""
    scene, label = state_scene(marker.layout), "Chern marker"
    spots, values = scene.on_spots(_without_rounding(marker.values))
    limit, top = 2 * abs(np.median(values)), np.abs(values).max()
    if _BULK < limit < top:
        values = np.clip(values, -limit, limit)
        label += f", cut off at ±{limit:.2g}"
    show_signed(_framed(canvas, scene), scene, spots, values, label)


@draws(LayerChern)
def draw_layer_chern(layers: LayerChern, canvas: Canvas) -> None:
    """Draw each layer as a bar, and their running sum, whose plateau is a face's."""
    ax, values = canvas.flat_axes(), layers.values
    places = np.arange(len(values))
    ax.bar(places, values, color=np.where(values < 0, BLUE, RED).tolist())
    edges, sums = np.arange(len(values) + 1) - 0.5, np.r_[0, np.cumsum(values)]
    ax.plot(edges, sums, ".-", color=BLACK, linewidth=1, label="running sum")
    ax.axhline(0, color=GREY, linewidth=0.6)
    ax.set(xlabel="layer", ylabel="Chern number")
    low, high = ax.get_ylim()
    ax.set_ylim(min(low, -0.1), max(high, 0.1))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    first, last = (number(round(value, 4)) for value in layers.faces.values())
    halves = f": {first} in the first half, {last} in the last"
    ax.set_title(f"$C$ = {number(layers.total)}{halves * (len(values) > 1)}")
    legend(ax, below=True)


def _without_rounding(values: np.ndarray) -> np.ndarray:
    return np.where(np.abs(values) < _ROUNDING, 0, values)


def _framed(canvas: Canvas, scene: Scene) -> Axes:
    ax = canvas.axes(scene.dim, state_size(scene))
    if not scene.is_line or ax.name == "3d":
        scene.frame(ax)
        scene.bonds(ax)
    return ax
