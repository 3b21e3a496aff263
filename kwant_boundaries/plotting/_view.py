"""Choose the directions from which points in space are seen."""

from __future__ import annotations

import numpy as np

PROJECTED = " (projected)"


def view(
    points: np.ndarray, along: np.ndarray | None, lengthwise: np.ndarray | None
) -> tuple[np.ndarray, list[str], list[int]]:
    """Return up to three directions to draw, as columns, their names and indices."""
    space = points.shape[1]
    names = list("xyz") if space <= 3 else [f"x_{{{i + 1}}}" for i in range(space)]
    axes = np.eye(space)
    if along is not None and len(along):
        # Gram-Schmidt keeps the coordinate axes that are normal to the periods.
        basis = list(np.linalg.qr(along.T)[0].T)
        for i, axis in enumerate(np.eye(space)):
            rest = axis - sum((axis @ other) * other for other in basis)
            length = np.linalg.norm(rest)
            axes[:, i] = rest / length if length > 1e-6 else 0
            basis.append(axes[:, i])
            names[i] += "" if length > 1 - 1e-9 else r"_\perp"
    extents = np.ptp(points @ axes, axis=0)
    kept = np.flatnonzero(extents > 1e-9 * extents.max()).tolist() or [0]
    upright = lengthwise is not None and np.flatnonzero(lengthwise).tolist() == [2]
    if len(kept) == 3 and (upright or extents[kept[2]] > 1.3 * extents[kept[:2]].max()):
        kept = [kept[2], *kept[:2]]  # A wire fills the page better lying down.
    axes, labels = axes[:, kept], [f"${names[i]}$" for i in kept]
    if len(kept) > 3:
        # Further dimensions become short oblique steps, so that no dots coincide.
        n = np.arange(1, len(kept) - 2)[:, None]
        oblique = np.sin(n * np.array([1.2, 0.2, -0.6])) * 0.35**n
        axes = axes @ np.vstack([np.eye(3), oblique])
        labels = [label + PROJECTED for label in labels[:3]]
    return axes, labels, kept
