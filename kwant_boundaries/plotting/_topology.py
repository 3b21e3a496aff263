"""Pictures of Wilson-loop spectra and mirror Chern numbers."""

from __future__ import annotations

import numpy as np

from ..topology import MirrorChern, WilsonLoop
from ._canvas import Canvas
from ._plot import draws
from ._style import BLUE, GREY, RED, Style, legend, pi_ticks


@draws(WilsonLoop)
def draw_wilson_loop(loop: WilsonLoop, canvas: Canvas) -> None:
    """Draw the phases as dots, since lines would suggest which ones cross."""
    ax = canvas.flat_axes()
    style: Style = {"color": BLUE, "markeredgewidth": 0, "clip_on": False}
    size = np.clip(300 / len(loop.values), 2, 7)
    values = np.repeat(loop.values, loop.phases.shape[1])
    ax.plot(values, loop.phases.ravel(), "o", markersize=size, **style)
    ax.set(ylabel=f"Wilson-loop phase along k[{loop.axis}]", ylim=(-np.pi, np.pi))
    pi_ticks(ax.yaxis, [-np.pi, np.pi])
    if loop.name is None:
        ax.set(xticks=[], xlabel="the one loop around the zone")
        return
    ax.set_xlabel(loop.name)
    if np.ptp(loop.values):
        ax.set_xlim(loop.values.min(), loop.values.max())
    if np.isclose(np.ptp(loop.values), [np.pi, 2 * np.pi]).any():
        pi_ticks(ax.xaxis, loop.values)


@draws(MirrorChern)
def draw_mirror_chern(result: MirrorChern, canvas: Canvas) -> None:
    """Draw the Chern number of each sector on each plane."""
    ax, places = canvas.flat_axes((4.8, 3.6)), np.arange(len(result.planes))
    for name, color, shift in ("even", RED, -0.15), ("odd", BLUE, 0.15):
        bars = ax.bar(places + shift, getattr(result, name), 0.3, color=color)
        bars.set_label(f"{name} sector")
        ax.bar_label(bars)
    ax.axhline(0, color=GREY, linewidth=0.6)
    top = np.abs([result.even, result.odd]).max() + 1
    ax.set(ylabel="Chern number", ylim=(-top, top), yticks=range(-top, top + 1))
    ax.set_xticks(places, ["π" if plane else "0" for plane in result.planes])
    ax.set_xlabel("mirror plane" if result.axis is None else f"k[{result.axis}]")
    legend(ax)
