"""Pictures of a state over time."""

from __future__ import annotations

import numpy as np

from .._checks import as_real, check_choice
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
    show: str = "position",
    log: bool = False,
) -> None:
    """Draw the ``"position"`` or the ``"norm"`` over time, or the state at a ``time``.

    That is the nearest of the times that were kept.
    """
    check_choice("show", show, ["position", "norm"])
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
    ax.set(xlabel="time $t$", xlim=(times.min(), times.max()))
    norms = evolution.norms
    if show == "norm":
        ax.plot(times, norms**2, color=color(0))
        ax.set(ylabel="squared norm", yscale="log" if log else "linear")
        ax.set_ylim(bottom=None if log else 0)
        return
    # Loss may leave nothing that floating point can hold.
    norms = np.where(norms > np.finfo(float).tiny, norms, np.nan)
    weights = layout.weights(np.abs(evolution.vectors.T) / norms).T
    for axis, mean in enumerate(evolution.positions.T):
        offsets = layout.positions[:, axis] - mean[:, None]
        spread = np.sqrt((weights * offsets**2).sum(axis=1))
        name = "xyz"[axis] if layout.positions.shape[1] <= 3 else f"x_{{{axis}}}"
        style: Style = {"color": color(axis), "linewidth": 0, "alpha": 0.15}
        ax.fill_between(times, mean - spread, mean + spread, **style)
        handles += ax.plot(times, mean, color=color(axis), label=f"${name}$")
    handles.append(key("± spread", LIGHT_GREY, "", linewidth=7))
    ax.set_ylabel("mean position")
    legend(ax, handles)
