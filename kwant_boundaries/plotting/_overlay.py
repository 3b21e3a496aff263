"""Pictures that check a closed form against diagonalization.

The amplitude of each site is drawn twice against its distance from the peak: exact as a
ring, and numerical as a dot. On a logarithmic scale an exponential decay is a straight
line, and the two can be compared down to rounding. A failure turns its panel red.
"""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._checks import listing
from ..lattices import BoundaryStates
from ..spectra import Bands, BoundaryBands, BoundaryModes, Overlay, Spectrum
from ._plot import Canvas, draws, plot
from ._scene import Scene
from ._spectra import draw_ladder
from ._states import caption
from ._style import BLACK, BLUE, GREY, RED, Style, as_index, legend, number
from ._values import draw_weights, state_scene

_Summarized = (
    Overlay | BoundaryModes | BoundaryStates | Bands | BoundaryBands | Spectrum
)

# Of more states than this, those that agree least are drawn.
_MAX_DRAWN_STATES = 4
# Amplitudes are drawn down to a little below rounding.
_LEAST_AMPLITUDE = 1e-19


@draws(Overlay)
def draw_overlay(overlay: Overlay, canvas: Canvas, *, state: int | None = None) -> None:
    """Draw each state on its lattice, beside its exact and numerical amplitudes.

    If there is no room for all states, those that agree least are drawn.
    """
    total = len(overlay.states)
    room = max(1, len(canvas.given) // 2) if canvas.given else _MAX_DRAWN_STATES
    worst_first = np.lexsort([overlay.fidelity, overlay.ok])
    shown = sorted(worst_first[:room].tolist())
    if state is not None:
        shown = [as_index("state", state, total)]

    scene = state_scene(overlay.layout)
    dims = [2] if len(canvas.given) == 1 else [scene.dim, 2]
    axes = canvas.panels(dims * len(shown), (5.4, 4.2 if len(shown) < 3 else 3.6), 2)
    canvas.x_panels = canvas.y_panels = slice(None, None, len(dims))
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


@draws(BoundaryModes)
def draw_boundary_modes(
    modes: BoundaryModes,
    canvas: Canvas,
    *,
    state: int | None = None,
) -> None:
    """Draw the levels with the predicted energies, and the modes on the eigenstates.

    If there is no room for all modes, those that agree least are drawn. The modes on
    the sublattices of a box are drawn only if ``state`` asks for one.
    """
    has_own_panels = modes.expected and modes.half_infinite and len(canvas.given) != 1
    if state is None and not has_own_panels:
        _levels_and_modes(canvas.flat_axes(), modes, canvas, below=False)
        return
    shown = sorted(np.lexsort([modes.fidelity, modes.ok])[:_MAX_DRAWN_STATES].tolist())
    if state is not None:
        shown = [as_index("state", state, modes.expected)]
    layout = modes.spectrum.layout
    scene, axes = state_scene(layout), canvas.given
    exact = layout.weights(np.transpose([each.vector for each in modes.states]))
    if len(axes) == 1:
        axes = [canvas.flat_axes()]
    else:
        dims = [2, scene.dim] + [2] * len(shown)
        ladder, lattice, *axes = canvas.panels(dims, (5.2, 4.2), 2 + len(shown) % 2)
        canvas.x_panels = canvas.y_panels = slice(1)
        _levels_and_modes(ladder, modes, canvas, below=True)
        total = exact.sum(axis=1) if state is None else exact[:, shown[0]]
        draw_weights(lattice, scene, total)
        lattice.set_title("All predicted modes" if state is None else "Predicted mode")
    for ax, index in zip(axes, shown, strict=True):
        numerical = layout.weights(modes.projections[index])
        _amplitudes(ax, scene, exact[:, index] ** 0.5, numerical**0.5)
        verdict = modes.verdicts[index]
        text = (
            f"{listing(modes.sides[index])}:  {caption(modes.states[index])}\n"
            f"fidelity {modes.fidelity[index]:.8f}, energy off by "
            f"{number(modes.energy_error[index], 2)}\n"
            f"tolerance {number(modes.tolerance[index], 2)}: {verdict}"
        )
        _title(ax, text, verdict == "ok", fontsize="medium")


def _levels_and_modes(
    ax: Axes, modes: BoundaryModes, canvas: Canvas, below: bool
) -> None:
    """Draw the levels, with the predicted energies and the levels found at them."""
    energies = np.real([state.energy for state in modes.states])
    if modes.expected:
        line: Style = {"colors": RED, "linestyles": ":", "linewidths": 1, "zorder": 1}
        last = len(modes.spectrum.energies) - 1
        ax.hlines(energies, 0, last, label="predicted", **line)
        ring: Style = {"color": RED, "fillstyle": "none", "markersize": 9}
        ax.plot(modes.levels, modes.energies, "o", label="found", **ring)
    draw_ladder(ax, modes.spectrum, canvas, below=below, predicted=energies)
    ax.set_title(f"Boundary modes: {modes.expected} expected, {modes.found} found")


def _amplitudes(
    ax: Axes, scene: Scene, exact: np.ndarray, numerical: np.ndarray
) -> None:
    """Draw both amplitudes on each site, against the distance from the peak."""
    positions, periods = scene.layout.positions, scene.layout.periods
    offsets = positions - positions[exact.argmax()]
    if len(periods):  # Only the distance across a wire counts.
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
        sites = sites & (values > _LEAST_AMPLITUDE)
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
    """Write the fidelity over a panel, and for a failure the error of the energy."""
    fidelity, degeneracy = overlay.fidelity[index], overlay.degeneracy[index]
    if overlay.ok[index]:
        level = f" ({degeneracy}-fold level)" if degeneracy > 1 else ""
        _title(ax, f"{part}fidelity = {fidelity:.10f}{level}", True)
        return
    # A fidelity just below one must not be rounded up to it.
    digits = int(np.clip(2 - np.log10(max(1 - fidelity, 1e-10)), 4, 10))
    error = number(overlay.energy_error[index], 2)
    text = f"{part}FAILED\nfidelity = {fidelity:.{digits}f}, energy off by {error}"
    _title(ax, text, False)


def _title(ax: Axes, text: str, ok: bool, **style: str) -> None:
    """Give a panel its title, and make a failure stand out."""
    if ok:
        ax.set_title(text, {"color": BLACK, **style})
        return
    ax.set_title(text, {"color": RED, "fontweight": "bold", **style})
    ax.set_facecolor("#FDF0E8")
    ax.spines[:].set(color=RED, linewidth=2)


def save_summary(parts: Sequence[tuple[str, _Summarized]], file: Path) -> None:
    """Stack the pictures of some results under their headings, for the command line."""
    panels = [_panels(result) for _, result in parts]
    rows = [(len(dims) + 1) // 2 for dims in panels]
    figure = Figure(figsize=(11, 4.4 * sum(rows)), layout="constrained")
    frames = figure.subfigures(len(parts), squeeze=False, height_ratios=rows)
    for i, (heading, result) in enumerate(parts):
        frame, grid = frames[i, 0], (rows[i], min(len(panels[i]), 2))
        frame.suptitle(heading, fontweight="bold")
        axes = [
            frame.add_subplot(*grid, place, projection="3d" if dim == 3 else None)
            for place, dim in enumerate(panels[i], 1)
        ]
        plot(result, axes)
    figure.savefig(file, dpi=130, bbox_inches="tight")


def _panels(result: _Summarized) -> list[int]:
    """Return the dimension of each panel that `plot` draws."""
    if isinstance(result, BoundaryStates):
        dim = 3 if len(result[0].boundary) > 2 else 2
        # One panel gets the total weight of all states.
        return [dim] * (len(result) if len(result) <= _MAX_DRAWN_STATES else 1)
    if not isinstance(result, Overlay | BoundaryModes) or not result.states:
        return [2]
    count = min(len(result.states), _MAX_DRAWN_STATES)
    if isinstance(result, Overlay):
        return [state_scene(result.layout).dim, 2] * count
    return [2, state_scene(result.spectrum.layout).dim] + [2] * count
