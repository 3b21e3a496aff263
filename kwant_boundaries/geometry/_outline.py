"""The shape of a set of cells: its faces, its corners and its outer layers.

The faces are those of the convex hull. On a lattice the hull also has many small
facets, from ragged sides and blunt tips, so only the main faces are kept. A corner is
a point where main faces meet.

Each corner gets a sign, -1, 0 or 1, for each direction, which results spell as
"first", "middle" and "last". No two corners have the same signs::

    box                     diamond                 hexagon

    (-1, 1)   (1, 1)            (0, 1)              (-1, 1)   (0, 1)
                            (-1, 0)  (1, 0)      (-1, 0)         (1, 0)
    (-1,-1)   (1,-1)            (0,-1)              (0, -1)   (1,-1)

Boxes, diamonds and simplices are recognized in any dimension, and keep their corners
when notches are cut into them. Any other polygon or polyhedron is a `Hull`. An
outline that is round counts as a box or a diamond, whichever it is closer to.
"""

from __future__ import annotations

import itertools
import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import spatial
from scipy.optimize import linear_sum_assignment

from .._checks import check_limit
from .._numerics import components, unique_rows

# The time for a convex hull grows steeply with the dimension.
_MAX_HULL_DIM = 6
# Facets whose normals have a larger cosine are steps in one ragged face. The sides of
# an octagon, with 0.71, stay apart.
_SAME_FACE = 0.8
# A face with less than this fraction of the largest area only blunts a corner.
_MAIN_FACE = 0.3
# A simplex fills this much of its convex hull, even with a notch. A box fills half.
_SIMPLEX_FILLS = 0.7
# The most simplices that are tried. A hull with more vertices is round.
_MAX_TRIALS = 5000
# A shape with notches or vacancies still fills this much of the perfect one. A hexagon
# fills 0.75 of its box.
_NEARLY_FULL = 0.85
# A corner of a box has a notch, and not two corners, if a cell is this few steps away.
_DEEPEST_NOTCH = 4
# A hull with many faces is round unless it fills this much of the polytope that they
# enclose. A circle fills 0.95 of an octagon.
_SHARP = 0.96


class Outline:
    """The shape of a sample or of a cross-section, given the cell of each site.

    ``is_rectangular`` says that the directions are at right angles in real space.

    Attributes
    ----------
    cells, cell
        The distinct cells, and which of them each site has.
    """

    def __init__(self, cells: np.ndarray, is_rectangular: bool = False) -> None:
        self._is_rectangular = is_rectangular
        self.cells, self.cell = unique_rows(cells)
        self._low, self._high = self.cells.min(axis=0), self.cells.max(axis=0)
        # Along the other directions there is one cell, and nothing to tell apart.
        self._wide = self._high > self._low

    # Faces

    @property
    def depths(self) -> np.ndarray:
        """The distance of each cell (row) from each face (column), in cells.

        Faces less than three cells apart do not count: the sample is thin there.
        """
        return self._thick_faces[1]

    @property
    def dim(self) -> int:
        """The number of directions in which the sample is not thin."""
        normals = self._thick_faces[0]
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

    def outermost(self, signs: np.ndarray, depth: int | np.ndarray) -> np.ndarray:
        """Mark the cells that lie within ``depth`` of the side with these ``signs``.

        The outer layer is the Pareto front: the cells beyond which no other cell lies
        in all the given directions at once. A number peels off so many layers, which
        at the corner of a box form a wedge. A number for each direction gives a block.
        """
        heights = (self.cells * signs)[:, signs != 0]
        if isinstance(depth, np.ndarray):
            return (heights > heights.max(axis=0) - depth[signs != 0]).all(axis=1)
        heights, which = unique_rows(heights)
        is_left = np.ones(len(heights), bool)
        for _ in range(min(depth, len(heights))):
            rest = np.flatnonzero(is_left)
            # In lexicographic order, nothing lies beyond the last row. Take it, and
            # go on with the rows that it does not cover.
            while len(rest):
                is_left[rest[-1]] = False
                rest = rest[(heights[rest] > heights[rest[-1]]).any(axis=1)]
        return ~is_left[which]

    @cached_property
    def normals(self) -> np.ndarray:
        """The outward unit normal of each main face, as rows."""
        return _main_normals(self.cells.astype(float))

    @cached_property
    def _thick_faces(self) -> tuple[np.ndarray, np.ndarray]:
        heights = self.cells @ self.normals.T
        depths = heights.max(axis=0) - heights
        is_thick = depths.max(axis=0) > 1.01
        return self.normals[is_thick], depths[:, is_thick]

    # Corners

    @cached_property
    def corners(self) -> np.ndarray:
        """The signs of each corner, as rows in lexicographic order."""
        if self.simplex is not None:
            return self._simplex_signs(self.simplex)
        if self.polytope is not None:
            return self._padded(self.polytope.signs)
        return self._box_or_diamond()

    @cached_property
    def tips(self) -> np.ndarray:
        """The index of the cell that is nearest to each of the `corners`."""
        if self.simplex is not None:
            vertices = self._centered(self.simplex)
        elif self.polytope is not None:
            vertices = self._centered(self._padded(self.polytope.vertices))
        else:
            vertices = self.corners
        distances = spatial.distance.cdist(vertices, self._centered(self.cells))
        return distances.argmin(axis=1)

    def shares(self, points: np.ndarray) -> np.ndarray:
        """Give each point (row) to the nearest corner (column). Ties split it.

        The borders between the parts run through the middle of each edge.
        """
        if self.simplex is not None:
            closeness = _homogeneous(points[:, self._wide]) @ self._barycentric
        elif self.polytope is not None:
            closeness = -self.polytope.distances(points[:, self._wide])
        else:
            closeness = self._centered(points) @ self.corners.T
        nearest = closeness > closeness.max(axis=1, keepdims=True) - 1e-9
        return nearest / nearest.sum(axis=1, keepdims=True)

    def around_corner(self, corner: int, depth: int | np.ndarray) -> np.ndarray:
        """Mark the cells within ``depth`` of a corner of a `simplex` or a `polytope`.

        As in `outermost`, a number gives a wedge, and an array a block. Both are
        measured from the faces that meet there, and not along the lattice vectors. So
        corners that a symmetry makes alike get the same cells.
        """
        points, normals = self.cells[:, self._wide], self.normals[:, self._wide]
        if self.polytope is not None:
            faces = np.flatnonzero(self.polytope.meets[corner])
        else:
            # The faces through a vertex are those opposite the other vertices. A
            # barycentric coordinate grows inward from each.
            inward = np.delete(self._barycentric[:-1], corner, axis=1)
            faces = (normals @ inward).argmin(axis=0)
        heights = points @ normals.T
        widths = np.ptp(heights, axis=0)
        # A layer is one step along the lattice vector that is steepest to its face.
        # Faces are alike if the sample is as many standard deviations wide behind them,
        # and then they must count equally many layers across it.
        spreads = widths / heights.std(axis=0)
        counts = widths / np.abs(normals).max(axis=1)
        counts = np.where(np.isclose(spreads, spreads[:, None]), counts, np.inf).min(1)
        below = ((heights.max(axis=0) - heights) * counts / widths)[:, faces]
        if isinstance(depth, np.ndarray):
            # Each direction gives its depth to the face that lies most across it.
            own, axes = linear_sum_assignment(np.abs(normals[faces]), maximize=True)
            depths = np.full(len(faces), depth.max())
            depths[own] = np.where(depth, depth, depth.max())[self._wide][axes]
            below, depth = (below - depths).max(axis=1, keepdims=True), depths.min()
            return below[:, 0] < below.min() + depth - 1e-6
        steps = below.sum(axis=1) - below.sum(axis=1).min()
        # At the tip of a diamond, the next row is a layer below each of two faces.
        row = max(1, np.diff(np.unique(steps.round(6))).min(initial=len(faces)))
        return steps < depth * row - 1e-3

    @property
    def is_hexagonal(self) -> bool:
        """Whether the outline is a hexagon, or a prism on one."""
        return self.polytope is not None and self.polytope.is_hexagonal

    @property
    def is_convex(self) -> bool:
        """Whether the cells fill nearly all lattice points in their convex hull."""
        return bool(len(self.cells) >= _NEARLY_FULL * self.within_hull().sum())

    def within_hull(self) -> np.ndarray:
        """Mark the points of the bounding box that lie in the convex hull."""
        is_inside = np.ones(self._high - self._low + 1, bool)
        if self._hull is not None:
            grid = (self._low + np.argwhere(is_inside))[:, self._wide]
            for *normal, offset in np.unique(self._hull.equations, axis=0):
                is_inside &= (grid @ normal + offset < 1e-9).reshape(is_inside.shape)
        return is_inside

    @property
    def is_round(self) -> bool:
        """Whether the outline has other faces than the `corners` suggest."""
        widths = self._high - self._low + 1
        is_full = len(self.cells) >= _NEARLY_FULL * widths.prod()
        if is_full or self.simplex is not None or self.polytope is not None:
            return False
        dim = np.count_nonzero(self._wide)
        is_box = len(self.corners) == 2**dim
        return self.depths.shape[1] != (2 * dim if is_box else 2**dim)

    @property
    def is_lopsided(self) -> bool:
        """Whether cells that a symmetry makes alike lie in parts of unequal size.

        The corners are then arbitrary, as when six are chosen for a small disc whose
        hull has twelve equal sides.
        """
        if self._hull is None or self.simplex is not None:
            return False
        # After whitening, a symmetry keeps distances. So two vertices of the hull are
        # alike if they have the same distances from the others.
        points, vertices = self._hull.points, self._hull.vertices
        white = points[vertices] @ _whitening(points)
        distances = np.sort(spatial.distance.cdist(white, white))
        alike = spatial.distance.cdist(distances, distances, "chebyshev") < 1e-6
        # A box with ragged sides may be divided unevenly, and has fewer that are alike.
        alike[alike.sum(axis=1) <= 2 ** points.shape[1]] = False
        shares = self.shares(self.cells)
        sizes = shares[vertices] @ shares.sum(axis=0)
        return bool((np.abs(sizes - sizes[:, None])[alike] > 1e-6).any())

    @cached_property
    def simplex(self) -> np.ndarray | None:
        """The cells at the corners, if the outline is a triangle, a tetrahedron, ..."""
        if self._hull is None:
            return None
        points, hull = self.cells[:, self._wide], self._hull
        dim = points.shape[1]
        if math.comb(len(hull.vertices), dim + 1) > _MAX_TRIALS:
            return None
        # Take the largest simplex on the vertices of the hull.
        trials = np.array(list(itertools.combinations(sorted(hull.vertices), dim + 1)))
        volumes = np.abs(np.rint(np.linalg.det(_homogeneous(points)[trials])))
        vertices = self.cells[trials[volumes.argmax()]]
        signs = self._simplex_signs(vertices)
        signs, order = np.unique(signs, axis=0, return_index=True)
        fills = volumes.max() / math.factorial(dim) > _SIMPLEX_FILLS * hull.volume
        return vertices[order] if fills and len(signs) > dim else None

    @cached_property
    def polytope(self) -> Hull | None:
        """The polygon or polyhedron, unless it is a box, diamond or simplex, or round.

        It has coordinates only for the directions with more than one cell.
        """
        points = self.cells[:, self._wide]
        if points.shape[1] > 3 or self._hull is None or self.simplex is not None:
            return None
        found = _polytope(points, self.normals[:, self._wide], self._hull.volume)
        if found is None or self._is_notched_box(self._hull, found):
            return None
        usual = self._box_or_diamond()
        if len(usual) != len(found.vertices):
            return found
        vertices = self._centered(self._padded(found.vertices))
        offsets = spatial.distance.cdist(usual, vertices, "chebyshev")
        nearest, worst = offsets.argmin(axis=1), offsets.min(axis=1).max()
        if worst < 0.5:
            return None
        if worst > 0.9 or len(set(nearest)) < len(usual):
            return found
        # A sheared box or diamond keeps its names, but the borders follow its edges.
        vertices, meets = found.vertices[nearest], found.meets[nearest]
        return found._replace(
            vertices=vertices, signs=usual[:, self._wide], meets=meets
        )

    @cached_property
    def _hull(self) -> spatial.ConvexHull | None:
        """The convex hull, unless the cells are a full box or lie in a plane."""
        points = self.cells[:, self._wide]
        dim = points.shape[1]
        if not 2 <= dim <= _MAX_HULL_DIM or _is_box(points):
            return None
        if np.linalg.matrix_rank(points - points[0]) < dim:
            return None
        return spatial.ConvexHull(points)

    @property
    def _barycentric(self) -> np.ndarray:
        """The matrix that turns homogeneous coordinates into those of the `simplex`."""
        assert self.simplex is not None
        return np.linalg.inv(_homogeneous(self.simplex[:, self._wide]))

    def _is_notched_box(self, hull: spatial.ConvexHull, polytope: Hull) -> bool:
        low, high = self._low[self._wide], self._high[self._wide]
        corners = list(itertools.product(*zip(low, high, strict=True)))
        steps = spatial.distance.cdist(corners, hull.points[hull.vertices], "cityblock")
        notches = steps.min(axis=1)
        if notches.max() > _DEEPEST_NOTCH:
            return False
        if hull.volume >= _NEARLY_FULL * np.prod(high - low, dtype=float):
            return True
        # A small box with two notches has nearly the cells of a hexagon. But it has
        # kept two right angles, which a hexagon in real space has not.
        has_right_angles = self._is_rectangular and (notches == 0).any()
        is_chamfered = len(low) == 2 and len(polytope.vertices) > 4
        return bool(has_right_angles and is_chamfered) and not polytope.is_even_hexagon

    def _box_or_diamond(self) -> np.ndarray:
        """Return the signs of a box if a cell is near its corner, else of a diamond."""
        wide = self._wide
        furthest = np.abs(self._centered(self.cells)).sum(axis=1).max()
        if furthest >= _NEARLY_FULL * wide.sum():
            signs = ([-1, 1] if each else [0] for each in wide)
            return np.array(list(itertools.product(*signs)), int)
        axes = np.eye(len(wide), dtype=int)[wide]
        return np.unique(np.r_[axes, -axes], axis=0)

    def _simplex_signs(self, vertices: np.ndarray) -> np.ndarray:
        """Give the sign 0 to about the middle third of each direction."""
        centered = self._centered(vertices)
        return (np.sign(centered) * (np.abs(centered) > 0.3)).astype(int)

    def _centered(self, points: np.ndarray) -> np.ndarray:
        """Map the bounding box onto the one from -1 to 1."""
        low, high = self._low, self._high
        return self._wide * (2 * points - low - high) / np.maximum(high - low, 1)

    def _padded(self, rows: np.ndarray) -> np.ndarray:
        """Put back, as zeros, the directions that have one cell."""
        result = np.zeros((len(rows), len(self._wide)), rows.dtype)
        result[:, self._wide] = rows
        return result


class Hull(NamedTuple):
    """A convex polygon or polyhedron around a set of cells.

    Attributes
    ----------
    vertices, signs
        The corners (rows) in units of cells, and the signs that name them.
    normals, meets
        The outward normal of each face, and which faces (columns) meet at each corner.
    whitening
        The linear map that makes the cells spread equally in all directions.
    """

    vertices: np.ndarray
    signs: np.ndarray
    normals: np.ndarray
    meets: np.ndarray
    whitening: np.ndarray

    @property
    def is_hexagonal(self) -> bool:
        """Whether it has the corners of a hexagon, or of a prism on one."""
        return self.vertices.shape in [(6, 2), (12, 3)]

    @property
    def is_even_hexagon(self) -> bool:
        """Whether it is hexagonal, with its corners on a circle after whitening."""
        if not self.is_hexagonal:
            return False
        [radii] = self.distances(self.vertices.mean(axis=0, keepdims=True))
        return bool(np.ptp(radii) < 0.01)

    def distances(self, points: np.ndarray) -> np.ndarray:
        """Return the distance of each point (row) from each corner (column).

        After whitening, a hexagon is regular whichever lattice vectors describe it.
        """
        vertices = self.vertices @ self.whitening
        return spatial.distance.cdist(points @ self.whitening, vertices)


def _polytope(points: np.ndarray, normals: np.ndarray, volume: float) -> Hull | None:
    """Intersect the main faces of a hull of this ``volume``, unless it is round."""
    dim, whitening = points.shape[1], _whitening(points)
    heights = (points @ normals.T).max(axis=0)
    if len(normals) <= dim:
        return None
    # Any dim faces that are not parallel cross in a point. It is a corner unless it
    # lies outside another face.
    faces = np.array(list(itertools.combinations(range(len(normals)), dim)))
    faces = faces[np.abs(np.linalg.det(normals[faces])) > 1e-6]
    crossings = np.linalg.solve(normals[faces], heights[faces][..., None])[..., 0]
    is_inside = (crossings @ normals.T < heights + 1e-6).all(axis=1)
    faces, crossings = faces[is_inside], crossings[is_inside]

    # Where four faces meet, as on an octahedron, they cross in several close points.
    white = crossings @ whitening
    first, second = np.nonzero(spatial.distance.cdist(white, white) < 0.4)
    count, corner = components(first, second, len(crossings))
    if not dim < count < 3**dim:
        return None
    vertices = np.array([crossings[corner == i].mean(axis=0) for i in range(count)])
    meets = np.zeros((count, len(normals)), bool)
    meets[corner[:, None], faces] = True

    # The faces must enclose the hull, and closely. With few faces they may be ragged.
    if np.linalg.matrix_rank(vertices - vertices[0], 1e-6) < dim:
        return None
    least = _NEARLY_FULL if count <= 3 * 2 ** (dim - 1) else _SHARP
    if not least <= volume / spatial.ConvexHull(crossings).volume < 1 + 1e-6:
        return None
    signs, order = np.unique(_distinct_signs(vertices), axis=0, return_index=True)
    found = Hull(vertices[order], signs, normals, meets[order], whitening)
    # Neighbouring cells are one blunt corner, unless the sample is only two cells thick
    # or the smallest of hexagons.
    shortest = spatial.distance.pdist(vertices, "chebyshev").min()
    is_blunt = shortest < min(2, np.ptp(points, axis=0).min()) - 1e-6
    return None if is_blunt and not found.is_even_hexagon else found


def _distinct_signs(vertices: np.ndarray) -> np.ndarray:
    """Give each vertex the signs that point most nearly to it, and no two the same."""
    low, high = vertices.min(axis=0), vertices.max(axis=0)
    toward = (2 * vertices - low - high) / (high - low)
    # The corners of a prism are named as those of its base, with a sign for the axis.
    base = (np.abs(toward) < 0.99).any(axis=0)
    if base.any():
        largest = np.abs(toward[:, base]).max(axis=1, keepdims=True)
        toward[:, base] /= np.maximum(largest, 1e-6)
    # The cube rounds a component to zero unless it is nearly the largest. The weights
    # choose between the two ways to name an octagon, which are equally good.
    dim = vertices.shape[1]
    signs = np.array([s for s in itertools.product((-1, 0, 1), repeat=dim) if any(s)])
    costs = spatial.distance.cdist(toward**3, signs, "sqeuclidean")
    costs += 1e-3 * toward @ np.tri(dim, k=-1) @ signs.T
    return signs[linear_sum_assignment(costs)[1]]


def _main_normals(points: np.ndarray) -> np.ndarray:
    """Return the outward unit normals of the main faces of the convex hull."""
    if _is_box(points):  # It may have any dimension.
        axes = np.eye(points.shape[1])[np.ptp(points, axis=0) > 0]
        return np.concatenate([axes, -axes])
    whitening = _whitening(points)
    if whitening.shape[1] < 2:  # The points lie on a line.
        axes = whitening.T / np.linalg.norm(whitening)
        return np.concatenate([axes, -axes])
    check_limit(
        "locate=True",
        whitening.shape[1],
        _MAX_HULL_DIM,
        "open directions in a sample that is no box",
        "Leave locate out, and look at the weights of the vectors.",
    )
    # After whitening, areas and angles can be compared even in a long, thin sample.
    hull = spatial.ConvexHull((points - points.mean(axis=0)) @ whitening)
    corners = hull.points[hull.simplices]
    edges = corners[:, 1:] - corners[:, :1]
    areas = np.sqrt(np.abs(np.linalg.det(edges @ edges.swapaxes(1, 2))))
    # Qhull cuts each facet into simplices. Put them together again.
    normals = hull.equations[:, :-1]
    keys, facet = unique_rows(np.round(normals * 1e6).astype(int))
    normals = normals[np.unique(facet, return_index=True)[1]]
    areas = np.bincount(facet, areas, len(keys))

    # Each facet joins the largest one that is nearly parallel to it.
    faces: dict[int, float] = {}
    for i in np.argsort(-areas, kind="stable").tolist():
        j = next((j for j in faces if normals[i] @ normals[j] > _SAME_FACE), i)
        faces[j] = faces.get(j, 0) + areas[i]
    main = [i for i, area in faces.items() if area > _MAIN_FACE * max(faces.values())]
    normals = normals[main] @ whitening.T
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)


def _whitening(points: np.ndarray) -> np.ndarray:
    """Return the matrix that gives points the covariance 1, in the space they span."""
    _, spread, axes = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)
    spanned = spread > 1e-6
    return axes[spanned].T / spread[spanned] * np.sqrt(len(points))


def _homogeneous(points: np.ndarray) -> np.ndarray:
    """Append the coordinate 1, which makes volumes and affine maps linear."""
    return np.c_[points, np.ones(len(points))]


def _is_box(cells: np.ndarray) -> bool:
    return len(cells) == math.prod((np.ptp(cells, axis=0) + 1).tolist())
