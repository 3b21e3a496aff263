"""Pictures of the density and the current of a scattering state."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import PowerNorm
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.mplot3d.art3d import Line3DCollection

from .._checks import check_choice
from ..transport import ScatteringState
from ._canvas import Canvas
from ._plot import draws
from ._scene import Scene
from ._states import as_index
from ._style import BLACK, GREY, WEIGHT_MAP, Style, color, colorbar, legend, number
from ._transport import hinge_name
from ._values import show_signed

_DENSITY = r"density $|\psi|^2$"
_ABSORBED = "absorbed current"
_FAINTEST = 0.02
_MAX_ARROWS = 40


@draws(ScatteringState)
def draw_scattering_state(
    state: ScatteringState,
    canvas: Canvas,
    *,
    show: str = "density",
    section: bool | None = None,
    period: int | None = None,
    log: bool = False,
) -> None:
    """Draw the ``"density"``, the ``"current"``, or what is ``"absorbed"``.

    ``"hinges"`` is the current of each hinge along the wire.
    With ``section``, draw one ``period`` end-on, by default the middle one. The
    current is then that into the next period.
    """
    check_choice("show", show, ["density", "current", "hinges", "absorbed"])
    channels = state.vectors.shape[1]
    title = f"$E$ = {number(state.energy)}, {channels} channel{'s' * (channels != 1)}"
    if show == "hinges":
        ax = canvas.flat_axes((7.2, 4.0))
        _hinges(ax, state)
    elif section or (section is None and period is not None):
        count = state.period.max() + (show != "current")
        if not state.axis.size or not count:
            raise ValueError(
                "A cross-section needs a wire of at least two periods. Leave out "
                "section and period."
            )
        n = count // 2 if period is None else as_index("period", period, count)
        ax = _section(canvas, state, n, show, log)
        title += f", period {n}" + f" to {n + 1}" * (show == "current")
    else:
        scene = Scene(state.layout, axis=state.axis)
        ax = canvas.axes(scene.dim, scene.size)
        scene.frame(ax)
        if show == "density":
            scene.weights(ax, state.density, label=_DENSITY, log=log)
        elif show == "absorbed":
            show_signed(
                ax, scene, np.arange(len(state.density)), state.absorbed, _ABSORBED
            )
        else:
            _flow(ax, scene, state)
    ax.set_title(title, fontsize="medium")


def _hinges(ax: Axes, state: ScatteringState) -> None:
    cuts = np.arange(len(state.hinge_currents)) + 0.5
    for i, name in enumerate(state.hinges):
        style: Style = {"color": color(i), "marker": "osD^v"[i % 5], "markersize": 3}
        ax.plot(cuts, state.hinge_currents[:, i], label=hinge_name(name), **style)
    ax.plot(cuts, state.hinge_currents.sum(axis=1), "--", color=BLACK, label="sum")
    ax.axhline(0, color=GREY, linewidth=0.6, zorder=0)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="period along the hinge", ylabel="current")
    legend(ax)


def _section(
    canvas: Canvas, state: ScatteringState, n: int, show: str, log: bool
) -> Axes:
    bonds = state.layout.bonds
    shifts = np.zeros((len(bonds), 1), int)
    scene = Scene(
        replace(state.layout, periods=state.axis[None], shifts=shifts), section=True
    )
    ax = canvas.axes(scene.dim, (6.4, 3.6) if scene.is_line else scene.size)
    present = state.period == n
    values = (state.absorbed if show == "absorbed" else state.density) * present
    if show == "current":
        heads, tails = state.period[state.bonds].T
        across = (tails <= n) & (heads > n)
        halves = np.repeat(state.current[across] / 2, 2)
        values = np.bincount(state.bonds[across].ravel(), halves, len(values))
        present[state.bonds[across]] = True
    label = {"density": _DENSITY, "absorbed": _ABSORBED}.get(
        show, "current along the hinge"
    )
    spots, values = scene.on_spots(values, present)

    if scene.is_line and ax.name != "3d":
        x = scene.project(ax)[spots, 0]
        ax.vlines(x, 0, values, color=color(1), linewidth=1)
        ax.plot(x, values, "o", color=color(1), markersize=4)
        ax.set(xlabel=scene.labels[0], ylabel=label)
        ax.set_yscale("log" if log and show == "density" else "linear")
        return ax
    scene.frame(ax)
    scene.bonds(ax, bonds[(state.period[bonds] == n).all(axis=1)])
    if show == "density":
        scene.weights(ax, state.density, which=present, label=label, log=log)
    else:
        show_signed(ax, scene, spots, values, label)
    return ax


def _flow(ax: Axes, scene: Scene, state: ScatteringState) -> None:
    """Draw the bonds by the size of their current, with arrows on strong ones."""
    scene.dots(ax, scale=0.4, color=GREY, alpha=0.5)
    top = state.current.max(initial=0)
    if not top:
        return
    shown = np.flatnonzero(state.current > _FAINTEST * top)
    shown = shown[np.argsort(state.current[shown])]
    # A square root keeps a detour visible beside the strong eddies at its ends.
    norm = PowerNorm(0.5, 0, top)
    level = np.asarray(norm(state.current[shown]))
    ends = scene.project(ax)[state.bonds[shown, ::-1]]
    style: Style = {
        "colors": WEIGHT_MAP(level),
        "linewidths": 0.3 + 2.2 * level,
        "zorder": 3,
    }
    strong = np.flatnonzero(level > 0.3)
    # An irrational stride spreads the arrows over all strong paths.
    strong = strong[np.argsort(state.bonds[shown[strong], 0] * 0.618034 % 1)]
    starts, stops = ends[strong[:_MAX_ARROWS]].swapaxes(0, 1)
    arrows = *starts.T, *(stops - starts).T
    if ax.name == "3d":
        ax.add_collection(Line3DCollection(ends, **style), autolim=False)
        ax.quiver(*arrows, color=BLACK, linewidth=0.8, arrow_length_ratio=0.7, zorder=4)
    else:
        ax.add_collection(LineCollection(list(ends), **style), autolim=False)
        to_scale: Style = {"angles": "xy", "scale_units": "xy", "scale": 1}
        ax.quiver(*arrows, color=BLACK, width=0.003, headwidth=5, zorder=4, **to_scale)
    colorbar(ax, ScalarMappable(norm, WEIGHT_MAP), "current in a bond")
