"""The shape of a set of cells: its faces, its corners and its outer layers."""

from __future__ import annotations

import itertools
import math
from functools import cached_property

import numpy as np
from scipy import spatial

from .._checks import check_limit
from .._numerics import unique_rows

_MAX_DIM = 6
# A simplex fills this much of its convex hull, even with a notch. A box fills half.
_FILLED = 0.7
# The most simplices that are tried. A hull with more vertices is round.
_MAX_TRIALS = 5000
# A box keeps a cell this close to a corner, even with notches in all of them.
_NEAR_CORNER = 0.85


class Outline:
    """The shape of a sample or of a cross-section, given the cell of each site.

    Attributes
    ----------
    cells, cell
        The distinct cells, and which of them each site has.
    """

    def __init__(self, cells: np.ndarray) -> None:
        self.cells, self.cell = unique_rows(cells)
        self._low, self._high = self.cells.min(axis=0), self.cells.max(axis=0)
        self._wide = self._high > self._low

    @property
    def depths(self) -> np.ndarray:
        """The distance of each cell (row) from each face (column), in cells.

        Faces less than three cells apart do not count: the sample is thin there.
        """
        return self._faces[1]

    @property
    def dim(self) -> int:
        """The dimension that the normals of the faces span."""
        normals = self._faces[0]
        return int(np.linalg.matrix_rank(normals, 1e-6)) if len(normals) else 0

    def boundary_names(self, periodic: int) -> np.ndarray:
        """Name the boundary of each codimension, from 0 to ``dim``."""
        dim = self.dim + periodic
        names = [f"codimension {codim}" for codim in range(dim + 1)]
        if dim >= 3:
            names[1], names[-2] = "surface", "hinge"
        elif dim == 2:
            names[1] = "edge"
        names[-1] = "corner" if dim > 1 else "end"
        names[0] = "bulk"
        return np.array(names[: self.dim + 1])

    @cached_property
    def corners(self) -> np.ndarray:
        """The signs of each corner of a box or a simplex, or each tip of a diamond."""
        wide = self._wide
        if self.simplex is not None:
            return self._signs(self.simplex)
        outmost = np.abs(self._centered(self.cells)).sum(axis=1).max()
        if outmost >= _NEAR_CORNER * wide.sum():
            signs = ([-1, 1] if each else [0] for each in wide)
            return np.array(list(itertools.product(*signs)), int)
        axes = np.eye(len(wide), dtype=int)[wide]
        return np.unique(np.r_[axes, -axes], axis=0)

    def shares(self, points: np.ndarray) -> np.ndarray:
        """Give each point (row) to the nearest corner (column). Ties split it."""
        if self.simplex is None:
            closeness = self._centered(points) @ self.corners.T
        else:
            barycentric = np.linalg.inv(_lifted(self.simplex[:, self._wide]))
            closeness = _lifted(points[:, self._wide]) @ barycentric
        nearest = closeness > closeness.max(axis=1, keepdims=True) - 1e-9
        return nearest / nearest.sum(axis=1, keepdims=True)

    @cached_property
    def simplex(self) -> np.ndarray | None:
        """The cells at the corners, if the outline is a triangle, a tetrahedron, ..."""
        points = self.cells[:, self._wide]
        dim = points.shape[1]
        if not 2 <= dim <= _MAX_DIM or _is_box(points):
            return None
        if np.linalg.matrix_rank(points - points[0]) < dim:
            return None
        hull = spatial.ConvexHull(points)
        if math.comb(len(hull.vertices), dim + 1) > _MAX_TRIALS:
            return None
        trials = np.array(list(itertools.combinations(sorted(hull.vertices), dim + 1)))
        volumes = np.abs(np.rint(np.linalg.det(_lifted(points)[trials])))
        vertices = self.cells[trials[volumes.argmax()]]
        signs, first = np.unique(self._signs(vertices), axis=0, return_index=True)
        filled = volumes.max() / math.factorial(dim) > _FILLED * hull.volume
        return vertices[first] if filled and len(signs) > dim else None

    def outermost(self, signs: np.ndarray, depth: int | np.ndarray) -> np.ndarray:
        """Mark the cells that lie within ``depth`` of a side.

        A number peels off, so many times, the cells beyond which no other cell lies.
        With a number for each direction, the cells form a block.
        """
        heights = (self.cells * signs)[:, signs != 0]
        if isinstance(depth, np.ndarray):
            return (heights > heights.max(axis=0) - depth[signs != 0]).all(axis=1)
        heights, which = unique_rows(heights)
        left = np.ones(len(heights), bool)
        for _ in range(min(depth, len(heights))):
            rest = np.flatnonzero(left)
            # In lexicographic order, nothing lies beyond the last row.
            while len(rest):
                left[rest[-1]] = False
                rest = rest[(heights[rest] > heights[rest[-1]]).any(axis=1)]
        return ~left[which]

    @cached_property
    def _faces(self) -> tuple[np.ndarray, np.ndarray]:
        normals = _normals(self.cells.astype(float))
        heights = self.cells @ normals.T
        depths = heights.max(axis=0) - heights
        thick = depths.max(axis=0) > 1.01
        return normals[thick], depths[:, thick]

    def _centered(self, points: np.ndarray) -> np.ndarray:
        """Map the bounding box onto the one from -1 to 1."""
        low, high = self._low, self._high
        return self._wide * (2 * points - low - high) / np.maximum(high - low, 1)

    def _signs(self, points: np.ndarray) -> np.ndarray:
        centered = self._centered(points)
        return (np.sign(centered) * (np.abs(centered) > 0.3)).astype(int)


def _lifted(points: np.ndarray) -> np.ndarray:
    return np.c_[points, np.ones(len(points))]


def _is_box(cells: np.ndarray) -> bool:
    return len(cells) == math.prod((np.ptp(cells, axis=0) + 1).tolist())


def _normals(points: np.ndarray) -> np.ndarray:
    """Return the outward unit normals of the main faces of the convex hull."""
    if _is_box(points):  # It may have any dimension.
        axes = np.eye(points.shape[1])[np.ptp(points, axis=0) > 0]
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
