"""Pictures of channels."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np
from matplotlib.axes import Axes

from ..transport import Channel, ChannelOverlay, HingeChannel, HingeTransmission
from ._canvas import Canvas
from ._plot import draws
from ._states import draw_weights, state_scene, state_size
from ._style import (
    BLACK,
    BLUE,
    GREY,
    RED,
    WEIGHT_MAP,
    Style,
    color,
    colorbar,
    legend,
    number,
    pi_ticks,
)

_MOMENTUM, _VELOCITY = "momentum $k$", "velocity $dE/dk$"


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
    for exact, name, shade in ((True, "exact", RED), (False, "other", GREY)):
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
    """Draw closed-form channels by momentum and velocity."""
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
    image = ax.imshow(result.matrix, cmap=WEIGHT_MAP, vmin=0, vmax=top)
    for (i, j), value in np.ndenumerate(result.matrix):
        ink = "white" if value > top / 2 else BLACK
        ax.text(j, i, f"{value:.3f}", ha="center", va="center", color=ink)
    names = [hinge_name(name).replace(", ", ",\n") for name in result.hinges]
    ax.set_xticks(range(len(names)), names)
    ax.set_yticks(range(len(names)), names)
    ax.set(xlabel="from the hinge", ylabel="to the hinge")
    colorbar(ax, image, "transmission")


def hinge_name(name: Hashable) -> str:
    """Write the name of a hinge for a label."""
    if isinstance(name, tuple):
        return ", ".join(map(str, name)) or "whole wire"
    return "other" if name is None else str(name)


def _crosses(ax: Axes, channels: Sequence[HingeChannel]) -> None:
    for i, side in enumerate(sorted({channel.boundary for channel in channels})):
        points = np.transpose(
            [(c.k, c.velocity) for c in channels if c.boundary == side]
        )
        style: Style = {"color": color(i), "markersize": 7, "markeredgewidth": 2}
        ax.plot(*points, "x", label=f"exact: {hinge_name(side)}", **style)
    ax.axhline(0, color=GREY, linewidth=0.6, zorder=0)
    _momentum_axis(ax)
    ax.set_ylabel(_VELOCITY)


def _momentum_axis(ax: Axes) -> None:
    ax.set(xlabel=_MOMENTUM, xlim=(-1.05 * np.pi, 1.05 * np.pi))
    pi_ticks(ax.xaxis, [-np.pi, np.pi])
