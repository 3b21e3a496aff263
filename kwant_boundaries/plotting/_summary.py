"""The figure that the command line saves."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from ..spectra import Bands, BoundaryModes, Overlay
from ._overlay import MAX_STATES
from ._plot import plot
from ._states import state_scene

_Result = Overlay | BoundaryModes | Bands


def save_summary(parts: Sequence[tuple[str, _Result]], file: Path) -> None:
    """Stack the pictures of some results, each under its heading."""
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


def _panels(result: _Result) -> list[int]:
    """Return the dimension of each panel that `plot` draws."""
    if isinstance(result, Bands) or not result.states:
        return [2]
    count = min(len(result.states), MAX_STATES)
    if isinstance(result, Overlay):
        return [state_scene(result.layout).dim, 2] * count
    return [2, state_scene(result.spectrum.layout).dim] + [2] * count
