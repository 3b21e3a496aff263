"""Pictures of the channels of a lead, and of the waves that they send into a device.

A current is known on each bond. In a plane it is smoothed into a field and drawn as
streamlines, as `kwant.plotter.current` does for a finalized system. In a solid, where
streamlines would hide each other, the bonds that carry it are coloured instead.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, Normalize, PowerNorm, to_rgb
from matplotlib.typing import ColorType
from mpl_toolkits.mplot3d.art3d import Line3DCollection

from .._checks import check_choice, counted
from ..transport import (
    Channel,
    ChannelOverlay,
    HingeChannel,
    HingeTransmission,
    ScatteringState,
)
from ._branches import colors_of
from ._plot import Canvas, draws
from ._scene import Scene
from ._style import (
    BLACK,
    BLUE,
    GREY,
    LABEL_BOX,
    PHASE,
    RED,
    Style,
    as_index,
    colorbar,
    colormap,
    legend,
    number,
    palette,
    pi_ticks,
    side_label,
)
from ._values import draw_weights, show_signed, state_scene, state_size

_VELOCITY = "velocity $dE/dk$"
_DENSITY = r"density $|\psi|^2$"
_ABSORBED = "absorbed current"
_WORDS = {"first", "middle", "last"}
# A current is drawn down to this fraction of the strongest one.
_FAINTEST_CURRENT = 0.02
_MAX_ARROWS = 40
# The most pixels along a side of the grid on which a current is smoothed.
_MAX_SMOOTHED_PIXELS = 400
# The periods of each lead that are drawn.
_LEAD_PERIODS = 3


@draws(Channel)
def draw_channel(channel: Channel, canvas: Canvas, *, log: bool = False) -> None:
    """Draw the weight of a channel in the cross-section of its lead."""
    scene = state_scene(channel.layout)
    ax = canvas.axes(scene.dim, state_size(scene))
    draw_weights(ax, scene, channel.layout.weights(channel.vector), log=log)
    ax.set_title(
        f"{'Exact channel' if channel.exact else 'Channel'}: "
        f"$k$ = {number(channel.k)}, $v$ = {number(channel.velocity)}, "
        f"$T$ = {number(channel.transmission)}",
        fontsize="medium",
    )


@draws(Channel, lists=True)
def draw_channels(channels: Sequence[Channel], canvas: Canvas) -> None:
    """Draw the transmission of each channel against its momentum."""
    ax = canvas.flat_axes()
    own, other = palette(2, [RED, GREY])
    for exact, name, shade in (True, "exact", own), (False, "other", other):
        points = [(c.k, c.transmission) for c in channels if bool(c.exact) == exact]
        if points:
            k, heights = np.transpose(points)
            ax.vlines(k, 0, heights, color=shade, linewidth=1, zorder=2 + exact)
            ax.plot(k, heights, "o", color=shade, label=name, zorder=2 + exact)
    k, heights, absorbed = np.transpose(
        [(c.k, c.transmission, c.absorbed) for c in channels]
    )
    if absorbed.any():
        ax.plot(k, absorbed, "x", color=BLUE, label="absorbed")
    _momentum_axis(ax)
    limits = 1.06 * min(0, absorbed.min()), 1.06 * max(1, heights.max())
    ax.set(ylabel="probability" if absorbed.any() else "transmission", ylim=limits)
    if channels[0].exact is not None or absorbed.any():
        legend(ax)


@draws(HingeChannel, lists=True)
def draw_hinge_channels(channels: Sequence[HingeChannel], canvas: Canvas) -> None:
    """Draw the channels of a model's hinges by momentum and velocity."""
    ax = canvas.flat_axes()
    _crosses(ax, channels)
    legend(ax)


@draws(ChannelOverlay)
def draw_overlay(overlay: ChannelOverlay, canvas: Canvas) -> None:
    """Draw the closed-form channels over Kwant's modes."""
    ax = canvas.flat_axes((7.2, 4.2))
    rings: Style = {"color": GREY, "markerfacecolor": "none", "markersize": 10}
    ax.plot(overlay.momenta, overlay.velocities, "o", label="Kwant's modes", **rings)
    _crosses(ax, overlay.channels)
    verdict = "agree" if overlay.ok else "DO NOT agree"
    detail = "no exact channel"
    if overlay.channels:
        detail = f"lowest fidelity {number(overlay.fidelity.min(), 10)}"
    title = f"$E$ = {number(overlay.energy)}: closed form and lead {verdict}\n{detail}"
    ax.set_title(title, fontsize="medium", color=BLACK if overlay.ok else RED)
    legend(ax)


@draws(HingeTransmission)
def draw_hinge_transmission(result: HingeTransmission, canvas: Canvas) -> None:
    """Draw the transmissions between hinges as a table of colours."""
    ax, top = canvas.flat_axes((5.8, 4.8)), max(result.matrix.max(), 1)
    image = ax.imshow(result.matrix, cmap=colormap(), vmin=0, vmax=top)
    for (i, j), value in np.ndenumerate(result.matrix):
        ink = _ink_on(colormap()(value / top))
        ax.text(j, i, f"{value:.3f}", ha="center", va="center", color=ink)
    names = [side_label(name).replace(", ", ",\n") for name in result.hinges]
    ax.set_xticks(range(len(names)), names)
    ax.set_yticks(range(len(names)), names)
    ax.set(xlabel="from the hinge", ylabel="to the hinge")
    colorbar(ax, image, "transmission")


def _ink_on(background: ColorType) -> str:
    """Return black or white, whichever is easier to read on a colour."""
    brightness = np.dot(to_rgb(background), (0.3, 0.59, 0.11))
    return BLACK if brightness > 0.55 else "white"


def _crosses(ax: Axes, channels: Sequence[HingeChannel]) -> None:
    """Mark each channel at its momentum and velocity, in the colour of its hinge."""
    for side, color in colors_of(channel.boundary for channel in channels).items():
        own = [channel for channel in channels if channel.boundary == side]
        kind = "hinge" if any(c.solution is None for c in own) else "exact"
        points = np.transpose([(c.k, c.velocity) for c in own])
        style: Style = {"color": color, "markersize": 7, "markeredgewidth": 2}
        ax.plot(*points, "x", label=f"{kind}: {side_label(side)}", **style)
    ax.axhline(0, color=GREY, linewidth=0.6, zorder=0)
    _momentum_axis(ax)
    ax.set_ylabel(_VELOCITY)


def _momentum_axis(ax: Axes) -> None:
    ax.set(xlabel=PHASE, xlim=(-1.05 * np.pi, 1.05 * np.pi))
    pi_ticks(ax.xaxis, [-np.pi, np.pi])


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
    channels = counted(state.vectors.shape[1], "channel")
    title = f"$E$ = {number(state.energy)}, {channels}"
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
        title += f", period {n} to {n + 1}" if show == "current" else f", period {n}"
    elif (
        show == "density"
        and (scene := state_scene(state.layout, None, section)).is_line
    ):
        ax = canvas.axes(scene.dim, state_size(scene))
        draw_weights(ax, scene, state.density, log=log, label=_DENSITY)
        title += f" from lead {state.lead}"
    else:
        ax = _whole_device(canvas, state, show, log)
    ax.set_title(title, fontsize="medium")


def _whole_device(canvas: Canvas, state: ScatteringState, show: str, log: bool) -> Axes:
    """Draw the density, the current or the absorption, and mark the leads."""
    scene = Scene(state.layout, axis=state.axis)
    leads = _lead_points(state)
    # This scene has the same view, and makes room for the leads.
    wider = scene.with_dots_at(np.concatenate([scene.points, *leads.values()]))
    ax = canvas.axes(scene.dim, wider.size)
    wider.frame(ax, np.arange(len(scene.points)))
    for lead, points in leads.items():
        points = scene.project(ax, points)
        if scene.dim == 2:
            size = (0.6 * scene.diameter(ax)) ** 2
            ax.scatter(*points.T, s=size, color=BLUE, alpha=0.35, linewidths=0)
        text = f"lead {lead}"
        if lead == state.lead:
            text += "\n(source)"
        ax.text(*points.mean(axis=0), text, fontsize="small", **LABEL_BOX)

    if show == "density":
        scene.weights(ax, state.density, label=_DENSITY, log=log)
    elif show == "absorbed":
        show_signed(ax, scene, np.arange(len(state.density)), state.absorbed, _ABSORBED)
    elif scene.dim == 2 and not scene.is_line and ax.name != "3d":
        _streamlines(ax, scene, state)
    else:
        _bond_currents(ax, scene, state)
    return ax


def _lead_points(state: ScatteringState) -> dict[int, np.ndarray]:
    """Continue the interface of each lead for a few periods, if it has any."""
    leads = {}
    # In a solid only the label of a lead is drawn, which needs less room.
    count = _LEAD_PERIODS if state.layout.positions.shape[1] < 3 else 2
    for lead, (interface, period) in enumerate(state.leads):
        points = state.layout.positions[interface]
        if len(period) == points.shape[1]:
            steps = np.arange(1, count + 1)[:, None, None] * period
            points = np.concatenate(points + steps)
        leads[lead] = points
    return leads


def _hinges(ax: Axes, state: ScatteringState) -> None:
    """Draw the current of each hinge against the position along the wire."""
    cuts = np.arange(len(state.hinge_currents)) + 0.5
    if length := np.linalg.norm(state.axis):  # Turn the periods into positions.
        along = state.layout.positions @ state.axis / length
        cuts = length * cuts + np.mean(along - length * state.period)
    names: Sequence[Any] = state.hinges
    colors = dict(zip(names, palette(len(names)), strict=True))
    # A hinge has the colour that it has in bands, unless the user has named it.
    if all(isinstance(name, tuple) and set(name) <= _WORDS for name in names):
        colors = colors_of(names)
    for i, name in enumerate(names):
        style: Style = {
            "color": colors[name],
            "marker": "osD^v"[i % 5],
            "markersize": 3,
        }
        ax.plot(cuts, state.hinge_currents[:, i], label=side_label(name), **style)
    ax.plot(cuts, state.hinge_currents.sum(axis=1), "--", color=BLACK, label="sum")
    ax.axhline(0, color=GREY, linewidth=0.6, zorder=0)
    ax.set(xlabel="position along the wire", ylabel="current")
    legend(ax)


def _section(
    canvas: Canvas, state: ScatteringState, n: int, show: str, log: bool
) -> Axes:
    """Draw the period ``n`` as it is seen along the wire."""
    bonds = state.layout.bonds
    shifts = np.zeros((len(bonds), 1), int)
    scene = Scene(
        replace(state.layout, periods=state.axis[None], shifts=shifts), section=True
    )
    ax = canvas.axes(scene.dim, (6.4, 3.6) if scene.is_line else scene.size)
    present = state.period == n
    values = (state.absorbed if show == "absorbed" else state.density) * present
    if show == "current":
        # Each bond that crosses into the next period gives half to each of its ends.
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
        x, [color] = scene.project(ax)[spots, 0], palette(1, [BLUE])
        ax.vlines(x, 0, values, color=color, linewidth=1)
        ax.plot(x, values, "o", color=color, markersize=4)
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


def _streamlines(ax: Axes, scene: Scene, state: ScatteringState) -> None:
    """Draw a current in a plane: its density as a colour, and its lines of flow."""
    points = scene.project(ax)
    forward = state.current > 0  # Each bond is listed in both directions.
    if not forward.any():
        scene.dots(ax, scale=0.4, color=GREY)
        return
    ends = points[state.bonds[forward, ::-1]]
    x, y, field, outside = _current_density(
        points, ends, state.current[forward], scene.spacing
    )
    speed = np.hypot(*field)
    image = ax.imshow(
        np.ma.array(speed, mask=outside),
        extent=(x[0], x[-1], y[0], y[-1]),
        origin="lower",
        cmap=colormap(),
        vmin=0,
        interpolation="bilinear",
    )
    colorbar(ax, image, "current density")

    level = speed / speed.max()
    u, v = np.ma.array(field, mask=[outside | (level < _FAINTEST_CURRENT)] * 2)
    # Matplotlib counts 30 lines for a density of 1. These are about a site apart.
    extent = np.ptp(points, axis=0) + scene.spacing
    gap = max(scene.spacing, extent.max() / 45)
    density = tuple(np.maximum(extent / gap, 4) / 30)
    # A line that is too weak to matter fades, and a strong one turns from dark to pale.
    ink = [(*to_rgb(_ink_on(colormap()(x))), min(1, 6 * x)) for x in np.linspace(0, 1)]
    style: Style = {"cmap": ListedColormap(ink), "norm": Normalize(0, 1), "zorder": 3}
    limits = ax.axis()
    ax.streamplot(x, y, u, v, density, 0.4 + 1.2 * level, level, **style)
    ax.axis(limits)


def _current_density(
    points: np.ndarray, ends: np.ndarray, currents: np.ndarray, spacing: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Smooth the currents of bonds into a field ``j``, on a grid around the ``points``.

    A bond from ``a`` to ``b`` adds ``I (b - a)``, spread evenly along its length. The
    sum is then convolved with a Gaussian, which keeps it free of sources, and keeps the
    total current through any cut. Return ``x``, ``y``, ``j[component, y, x]``, and the
    mask of the pixels that are outside the device.
    """
    # Only this picture needs it, and it would slow down importing the package.
    from scipy.ndimage import gaussian_filter

    low, high = points.min(axis=0) - 3 * spacing, points.max(axis=0) + 3 * spacing
    step = max(spacing / 6, (high - low).max() / _MAX_SMOOTHED_PIXELS)
    x, y = (np.arange(a, b + step, step) for a, b in zip(low, high, strict=True))
    vectors = ends[:, 1] - ends[:, 0]
    lengths = np.linalg.norm(vectors, axis=1)
    parts = int(np.clip(np.ceil(2 * lengths.max() / step), 1, 50))

    def binned(places: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        column, row = np.rint((places - low) / step).astype(int).T
        pixels = np.bincount(row * len(x) + column, weights, len(y) * len(x))
        return pixels.reshape(len(y), len(x)).astype(float)

    field = np.zeros((2, len(y), len(x)))
    for fraction in (np.arange(parts) + 0.5) / parts:
        places = ends[:, 0] + fraction * vectors
        field += [binned(places, flow) for flow in currents * vectors.T]
    # This width is just enough to wash out the pattern of the lattice.
    width = max(0.9 * spacing / step, 2)
    field = gaussian_filter(field, (0, width, width)) / (parts * step**2)
    # The device ends where the sites, smoothed in the same way, thin out.
    sites = binned(points)
    cover = gaussian_filter(sites, width)
    return x, y, field, cover < 0.2 * np.median(cover[sites > 0])


def _bond_currents(ax: Axes, scene: Scene, state: ScatteringState) -> None:
    """Draw the bonds by the size of their current, with arrows on strong ones."""
    scene.dots(ax, scale=0.3, color=GREY, alpha=0.3)
    top = state.current.max(initial=0)
    if not top:
        return
    shown = np.flatnonzero(state.current > _FAINTEST_CURRENT * top)
    shown = shown[np.argsort(state.current[shown])]
    # A square root keeps a detour visible beside the strong eddies at its ends.
    norm = PowerNorm(0.5, 0, top)
    level = np.asarray(norm(state.current[shown]))
    ends = scene.project(ax)[state.bonds[shown, ::-1]]
    style: Style = {
        "colors": colormap()(level),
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
    colorbar(ax, ScalarMappable(norm, colormap()), "current in a bond")
