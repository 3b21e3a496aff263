"""The picture of a Wilson-loop spectrum."""

from __future__ import annotations

import numpy as np

from ..topology import WilsonLoop
from ._canvas import Canvas
from ._plot import draws
from ._style import BLUE, pi_ticks


@draws(WilsonLoop)
def draw_wilson_loop(loop: WilsonLoop, canvas: Canvas) -> None:
    """Draw the phases as dots, since lines would suggest which ones cross."""
    ax = canvas.flat_axes()
    style = {"color": BLUE, "markeredgewidth": 0, "clip_on": False}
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
