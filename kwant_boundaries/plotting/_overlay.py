"""The picture of exact states against numerical ones."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from ..spectra import Overlay
from ._canvas import Canvas
from ._plot import draws
from ._scene import Scene
from ._states import as_index, caption, draw_weights, state_scene
from ._style import BLACK, BLUE, GREY, RED, Style, legend, number

MAX_STATES = 4
# Amplitudes are drawn down to a little below rounding.
_FLOOR = 1e-19


@draws(Overlay)
def draw_overlay(overlay: Overlay, canvas: Canvas, *, state: int | None = None) -> None:
    """Draw each state on its lattice, beside its exact and numerical amplitudes.

    If there is no room for all states, those that agree least are drawn.
    """
    total = len(overlay.states)
    room = max(1, len(canvas.given) // 2) if canvas.given else MAX_STATES
    worst_first = np.lexsort([overlay.fidelity, overlay.ok])
    shown = sorted(worst_first[:room].tolist())
    if state is not None:
        shown = [as_index("state", state, total)]

    scene = state_scene(overlay.layout)
    dims = [2] if len(canvas.given) == 1 else [scene.dim, 2]
    axes = canvas.panels(dims * len(shown), (5.4, 4.2 if len(shown) < 3 else 3.6), 2)
    for row, index in enumerate(shown):
        *lattice, ax = axes[len(dims) * row : len(dims) * (row + 1)]
        exact = overlay.layout.weights(overlay.states[index].vector)
        numerical = overlay.layout.weights(overlay.projections[index])
        numerical = numerical / (numerical.sum() or 1)
        for left in lattice:
            draw_weights(left, scene, exact, log=not scene.is_line)
            left.set_title(f"Exact state:  {caption(overlay.states[index])}")
        _amplitudes(ax, scene, exact**0.5, numerical**0.5)
        part = f"State {index} of {total}: " if len(shown) < total else ""
        _verdict(ax, overlay, index, part)


def _amplitudes(
    ax: Axes, scene: Scene, exact: np.ndarray, numerical: np.ndarray
) -> None:
    """Draw both amplitudes on each site, against the distance from the peak."""
    positions, periods = scene.layout.positions, scene.layout.periods
    offsets = positions - positions[exact.argmax()]
    if len(periods):
        offsets = offsets - offsets @ np.linalg.pinv(periods) @ periods
    distance, occupied = np.linalg.norm(offsets, axis=1), exact > 0
    size = float(np.clip(70 / occupied.sum() ** 0.5, 3, 9))
    series: list[tuple[str, np.ndarray, np.ndarray, Style]] = [
        ("exact", exact, occupied, {"color": RED, "fillstyle": "none", "ms": size}),
        ("numerical", numerical, occupied, {"color": BLUE, "ms": 0.4 * size}),
        ("numerical, where exact = 0", numerical, ~occupied, {"color": GREY, "ms": 2}),
    ]
    least = 1.0
    for label, values, sites, style in series:
        sites = sites & (values > _FLOOR)
        if sites.any():
            least, many = min(least, values[sites].min()), bool(sites.sum() > 5000)
            ax.plot(
                distance[sites],
                values[sites],
                "o",
                label=label,
                rasterized=many,
                **style,
            )
    ax.set(xlabel="distance from the peak", ylabel=r"amplitude $|\psi|$", yscale="log")
    ax.set_ylim(least / 5, max(3, least**-0.04))
    legend(ax, below=True, columnspacing=1, handletextpad=0.2)


def _verdict(ax: Axes, overlay: Overlay, index: int, part: str) -> None:
    fidelity, degeneracy = overlay.fidelity[index], overlay.degeneracy[index]
    if overlay.ok[index]:
        level = f" ({degeneracy}-fold level)" if degeneracy > 1 else ""
        ax.set_title(f"{part}fidelity = {fidelity:.10f}{level}", color=BLACK)
        return
    # A fidelity just below one must not be rounded up to it.
    digits = int(np.clip(2 - np.log10(max(1 - fidelity, 1e-10)), 4, 10))
    error = number(overlay.energy_error[index], 2)
    text = f"{part}FAILED\nfidelity = {fidelity:.{digits}f}, energy off by {error}"
    ax.set_title(text, color=RED, fontweight="bold")
    ax.set_facecolor("#FDF0E8")
    ax.spines[:].set(color=RED, linewidth=2)
