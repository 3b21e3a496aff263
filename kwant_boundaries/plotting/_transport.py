"""Pictures of conductances and of channels."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..transport import (
    Channel,
    ChannelOverlay,
    ConductanceCurve,
    DisorderAverage,
    HingeChannel,
    HingeTransmission,
)
from ._canvas import Canvas
from ._plot import draws
from ._states import draw_weights, state_scene, state_size
from ._style import (
    BLACK,
    BLUE,
    GREY,
    ORANGE,
    RED,
    WEIGHT_MAP,
    Style,
    color,
    colorbar,
    legend,
    number,
    pi_ticks,
)

_CONDUCTANCE = "conductance $G$ ($e^2/h$)"
_MOMENTUM, _VELOCITY = "momentum $k$", "velocity $dE/dk$"


@draws(ConductanceCurve)
def draw_curve(
    curve: ConductanceCurve, canvas: Canvas, *, label: str | None = None
) -> None:
    """Draw G(E), and shade the windows in which only hinge modes exist."""
    ax = canvas.flat_axes()
    order = np.argsort(curve.energies)
    energies, values = curve.energies[order], curve.conductances[order]
    marker = "o" if len(energies) <= 60 else ""
    ax.plot(energies, values, marker=marker, markersize=3, **_next_line(ax, label))
    _mark_undefined(ax, energies[np.isnan(values)])
    limits = ax.get_xlim()
    for low, high in curve.windows:
        name = f"window from {low:.4g} to {high:.4g}"
        shaded = any(patch.get_gid() == name for patch in ax.patches)
        if high > limits[0] and low < limits[1] and not shaded:
            shade: Style = {"color": ORANGE, "alpha": 0.25, "linewidth": 0, "zorder": 0}
            ax.axvspan(
                low, high, gid=name, label=_once(ax, "only hinge modes"), **shade
            )
    ax.set_xlim(limits)
    _finish(ax)


@draws(DisorderAverage)
def draw_average(
    average: DisorderAverage, canvas: Canvas, *, label: str | None = None
) -> None:
    """Draw the mean with its error over energy, or at one energy a histogram."""
    ax, count = canvas.flat_axes(), len(average.seeds)
    order = np.argsort(np.ravel(average.energies))
    energies, mean, error = (
        np.ravel(x)[order] for x in (average.energies, average.mean, average.error)
    )
    if len(energies) == 1 and np.isfinite(mean[0]):
        values = average.conductances.ravel()
        # A quantized conductance is one bar, not a histogram of rounding errors.
        least = 1e-3 * values.max() or 0.1
        margin = max(least - np.ptp(values), 0) / 2
        span = values.min() - margin, values.max() + margin
        bins = 2 * round(count**0.5 / 2) + 3
        ax.hist(values, bins, range=span, color=BLUE, alpha=0.7, label=label)
        text = f"mean {number(mean[0])} ± {number(error[0], 2)}"
        ax.axvline(mean[0], color=RED, label=text)
        ax.set(xlabel=_CONDUCTANCE, ylabel="samples")
        ax.yaxis.set_major_locator(MaxNLocator("auto", integer=True))
        ax.set_title(f"{count} samples at $E$ = {number(energies[0])}")
        legend(ax, below=True)
        return
    line = _next_line(ax, label or f"mean of {count} samples ± standard error")
    ax.errorbar(energies, mean, error, marker="o", markersize=3, capsize=2, **line)
    _mark_undefined(ax, energies[np.isnan(mean)])
    _finish(ax)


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
    _momentum_axis(ax)
    ax.set(ylabel="transmission", ylim=(0, 1.06))
    if channels[0].exact is not None:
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


def _next_line(ax: Axes, label: str | None) -> Style:
    """Give each curve in the same axes a colour of its own."""
    used = {line.get_color() for line in ax.lines if line.get_gid() == "conductance"}
    return {"color": color(len(used) + 1), "label": label, "gid": "conductance"}


def _once(ax: Axes, label: str) -> str | None:
    return None if label in ax.get_legend_handles_labels()[1] else label


def _mark_undefined(ax: Axes, energies: np.ndarray) -> None:
    for energy in energies:
        label = _once(ax, "flat band or band edge")
        ax.axvline(energy, color=GREY, linestyle=":", label=label)


def _finish(ax: Axes) -> None:
    ax.update_datalim([(float(np.mean(ax.get_xlim())), 0)])
    ax.autoscale(axis="y")
    ax.set(xlabel="energy $E$", ylabel=_CONDUCTANCE)
    legend(ax, below=True)
