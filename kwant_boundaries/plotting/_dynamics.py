"""Pictures of a state over time."""

from __future__ import annotations

import numpy as np

from .._checks import as_real
from ..dynamics import Evolution
from ._canvas import Canvas
from ._plot import draws
from ._states import draw_weights, state_scene, state_size
from ._style import LIGHT_GREY, Style, color, key, legend, number


@draws(Evolution)
def draw_evolution(
    evolution: Evolution,
    canvas: Canvas,
    *,
    time: float | None = None,
    log: bool = False,
) -> None:
    """Draw the position over time, or the state at the kept time nearest ``time``."""
    times, layout = evolution.times, evolution.layout
    if time is not None:
        wanted, slack = as_real("time", time), 1e-9 * np.ptp(times)
        if wanted.ndim or not times.min() - slack <= wanted <= times.max() + slack:
            raise ValueError(
                f"time must be a number from {times.min():g} to {times.max():g}, "
                f"not {time!r}."
            )
        index, scene = np.abs(times - wanted).argmin(), state_scene(layout)
        ax = canvas.axes(scene.dim, state_size(scene))
        draw_weights(ax, scene, layout.weights(evolution.vectors[index]), log=log)
        ax.set_title(f"time $t$ = {number(times[index])}")
        return

    ax, handles = canvas.flat_axes(), []
    weights = evolution.weights
    weights /= weights.sum(axis=1, keepdims=True)
    for axis, mean in enumerate(evolution.positions.T):
        offsets = layout.positions[:, axis] - mean[:, None]
        spread = np.sqrt((weights * offsets**2).sum(axis=1))
        name = "xyz"[axis] if layout.positions.shape[1] <= 3 else f"x_{{{axis}}}"
        style: Style = {"color": color(axis), "linewidth": 0, "alpha": 0.15}
        ax.fill_between(times, mean - spread, mean + spread, **style)
        handles += ax.plot(times, mean, color=color(axis), label=f"${name}$")
    handles.append(key("± spread", LIGHT_GREY, "", linewidth=7))
    ax.set(xlabel="time $t$", ylabel="mean position", xlim=(times.min(), times.max()))
    legend(ax, handles)
