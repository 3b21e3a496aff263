"""Divide a finite sample among its corners, if it has an outline that allows it."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
from scipy import spatial

from ..geometry import Outline, Sample, Section, side_name

#: The name of each corner, and each site's (row) share in its part (column).
Parts = tuple[tuple[Hashable, ...], np.ndarray]

# A box with notches fills this much of its bounds, and a hexagon of its convex hull.
_FILLED = 0.85


def corner_parts(sample: Sample) -> Parts:
    """Give each site to the nearest corner, and share those that lie halfway."""
    outline = Outline(sample.layers[sample.anchors])
    widths = np.ptp(outline.cells, axis=0) + 1
    dim, faces = np.count_nonzero(widths > 1), outline.depths.shape[1]
    if not dim:
        raise ValueError("The sample is one cell, so it has no corners. Enlarge it.")
    is_box = len(outline.corners) == 2**dim
    if (
        outline.simplex is not None
        or faces == (2 * dim if is_box else 2**dim)
        or len(outline.cells) >= _FILLED * widths.prod()
    ):
        section = Section(sample, directions=range(len(sample.vectors)))
        return section.hinges, section.shares
    if (dim, faces) == (2, 6) and (parts := _hexagon(Outline(sample.cells))):
        return parts
    raise ValueError(
        f"The sample has about {faces} sides in {dim} dimensions, so quadrants would "
        "not hold one corner each. Cut a box, a diamond, a triangle, a hexagon or a "
        "tetrahedron."
    )


def _hexagon(outline: Outline) -> Parts | None:
    """Divide a hexagon through the middles of its sides, if it is nearly regular."""
    cells, widths = outline.cells, np.ptp(outline.cells, axis=0)
    depths = outline.depths / outline.depths.max(axis=0)
    if len(cells) < _FILLED * _cells_in_hull(cells[:, widths > 0]):
        return None
    # The depths below two sides are correlated as the cosine between their normals.
    sides = np.nonzero(np.triu(np.corrcoef(depths.T) > 0, 1))
    distances = depths[:, sides[0]] + depths[:, sides[1]]
    nearest = distances < distances.min(axis=1, keepdims=True) + 1e-9
    shares = nearest / nearest.sum(axis=1, keepdims=True)
    sizes = shares.sum(axis=0)
    if len(sizes) != 6 or sizes.min() < sizes.max() / 2:
        return None
    toward = (shares / sizes).T @ (cells - cells.mean(axis=0)) / np.maximum(widths, 1)
    leads = np.abs(toward) > 0.75 * np.abs(toward).max(axis=1, keepdims=True)
    signs = (np.sign(toward) * leads).astype(int)
    signs, order = np.unique(signs, axis=0, return_index=True)
    names = tuple(map(side_name, signs.tolist()))
    return (names, shares[outline.cell][:, order]) if len(names) == 6 else None


def _cells_in_hull(cells: np.ndarray) -> float:
    """Count the lattice points of the convex hull in the plane, by Pick's theorem."""
    hull = spatial.ConvexHull(cells)
    on_border = np.gcd(*np.diff(cells[hull.simplices], axis=1)[:, 0].T).sum()
    return float(hull.volume + on_border / 2 + 1)
