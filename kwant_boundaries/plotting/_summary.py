"""The figure that the command line saves."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from ..spectra import Bands, Overlay
from ._overlay import MAX_STATES
from ._plot import plot
from ._states import state_scene


def save_summary(parts: Sequence[tuple[str, Overlay | Bands]], file: Path) -> None:
    """Stack the pictures of some results, each under its heading."""
    rows = [
        min(len(result.states), MAX_STATES) if isinstance(result, Overlay) else 1
        for _, result in parts
    ]
    figure = Figure(figsize=(11, 4.4 * sum(rows)), layout="constrained")
    frames = figure.subfigures(len(parts), squeeze=False, height_ratios=rows)
    for frame, count, (heading, result) in zip(frames.flat, rows, parts, strict=True):
        frame.suptitle(heading, fontweight="bold")
        if isinstance(result, Bands):
            plot(result, frame.add_subplot())
            continue
        solid = state_scene(result.layout).dim == 3
        kinds = ["3d" if solid else None, None] * count
        axes = [
            frame.add_subplot(count, 2, i, projection=kind)
            for i, kind in enumerate(kinds, 1)
        ]
        plot(result, axes)
    figure.savefig(file, dpi=130, bbox_inches="tight")
