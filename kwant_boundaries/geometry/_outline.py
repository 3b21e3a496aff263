"""The faces of a sample's convex outline, and how deep each cell lies below them."""

from __future__ import annotations

import numpy as np
from scipy import spatial

from .._checks import check_limit
from .._numerics import unique_rows
from ..systems import System
from ._cells import coordinates

_MAX_DIM = 6


class Outline:
    """The geometry that `Locator` needs. It knows nothing of states.

    Faces less than three cells apart do not count: the sample is thin there.

    Attributes
    ----------
    cells, cell
        The distinct cell indices, and which of them each site has.
    rest
        For each site, what tells it from the others of its family and row of cells.
    depths
        The distance of each cell (row) from each face (column), in cells.
    dim
        The dimension that the normals of the faces span.
    names
        The name of the boundary of each codimension, from 0 to ``dim``.
    """

    def __init__(self, system: System) -> None:
        cells, _, self.rest = coordinates(system.sites, system.symmetry)
        if not system.periodic:  # A finite piece of a wire has ends too.
            cells = np.array([site.tag for site in system.sites])
        self.cells, self.cell = unique_rows(cells)
        normals = _normals(self.cells.astype(float))
        heights = self.cells @ normals.T
        depths = heights.max(axis=0) - heights
        thick = depths.max(axis=0) > 1.01
        self.depths = depths[:, thick]
        self.dim = (
            int(np.linalg.matrix_rank(normals[thick], 1e-6)) if thick.any() else 0
        )
        self.names = _names(self.dim, self.dim + system.periodic)


def _normals(points: np.ndarray) -> np.ndarray:
    """Return the outward unit normals of the main faces of the convex hull."""
    extent = np.ptp(points, axis=0)
    if len(points) == np.prod(extent + 1):  # A box, which may have any dimension.
        axes = np.eye(len(extent))[extent > 0]
        return np.concatenate([axes, -axes])
    points = points - points.mean(axis=0)
    _, spread, axes = np.linalg.svd(points, full_matrices=False)
    axes, spread = axes[spread > 1e-6], spread[spread > 1e-6]
    if len(axes) < 2:
        return np.concatenate([axes, -axes])
    check_limit(
        "locate=True",
        len(axes),
        _MAX_DIM,
        "open directions in a sample that is no box",
        "Leave locate out, and look at the weights of the vectors.",
    )
    # With the same spread in all directions, areas and angles can be compared.
    whitening = axes.T / spread * np.sqrt(len(points))
    hull = spatial.ConvexHull(points @ whitening)
    corners = hull.points[hull.simplices]
    edges = corners[:, 1:] - corners[:, :1]
    areas = np.sqrt(np.abs(np.linalg.det(edges @ edges.swapaxes(1, 2))))
    normals = hull.equations[:, :-1]
    keys, face = unique_rows(np.round(normals * 1e6).astype(int))
    normals = normals[np.unique(face, return_index=True)[1]]
    areas = np.bincount(face, areas, len(keys))

    # Steps in a ragged face join the largest part of it, and chamfers are dropped.
    main: dict[int, float] = {}
    for i in np.argsort(-areas, kind="stable").tolist():
        j = next((j for j in main if normals[i] @ normals[j] > 0.8), i)
        main[j] = main.get(j, 0) + areas[i]
    chosen = [i for i, area in main.items() if area > 0.3 * max(main.values())]
    normals = normals[chosen] @ whitening.T
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)


def _names(codims: int, dim: int) -> np.ndarray:
    """Name the boundaries of a ``dim``-dimensional sample by codimension."""
    names = [f"codimension {codim}" for codim in range(dim + 1)]
    if dim >= 3:
        names[1], names[-2] = "surface", "hinge"
    elif dim == 2:
        names[1] = "edge"
    names[-1] = "corner" if dim > 1 else "end"
    names[0] = "bulk"
    return np.array(names[: codims + 1])
