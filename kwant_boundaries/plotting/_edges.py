"""Find the edges of a solid sample from its sites alone.

A cloud of dots does not show a notch or a constriction, nor which hinge is in front.
The edges of the body do, and a convex hull would miss those that are cut into it.

The body is built as in the method of marching cubes. Each cell of the lattice has eight
corners, and holds the convex hull of those that are sites. So a face that is oblique to
the lattice vectors, as in a hexagon or a tetrahedron, is flat and not a staircase.

Each triangle on the surface of each piece is then walked round, anticlockwise as seen
from outside. Two triangles that continue each other in one plane walk along their
common side in opposite directions. So do two that touch back to back inside the body.
Add up the steps by plane, and only those are left at which the surface bends.
"""

from __future__ import annotations

import functools
import itertools
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from kwant.builder import Site
from kwant.lattice import Monatomic
from scipy.spatial import ConvexHull

from ..systems import families_of

_Vector: TypeAlias = tuple[int, ...]

_CORNERS = np.array(list(itertools.product((0, 1), repeat=3)))
# Bit i of a cell's pattern says whether its corner i is a site.
_FULL = 255
# A sample that spans more cells than this is drawn without edges.
_MAX_OUTLINED_CELLS = 20_000_000
# A site is on the lattice if its coordinates are this close to whole numbers.
_WHOLE_COORDINATE = 1e-6


def lattice_points(
    sites: Sequence[Site], points: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Return the lattice of the most common family: indices, vectors and origin.

    The indices are those of all ``points`` that lie on this lattice, whatever their
    family. Return None if the sites do not form a lattice of three dimensions.
    """
    families, index = families_of(sites)
    family = families[np.bincount(index).argmax()]
    if not isinstance(family, Monatomic) or np.shape(family.prim_vecs) != (3, 3):
        return None
    vectors, origin = np.array(family.prim_vecs), np.array(family.offset)
    indices = (points - origin) @ np.linalg.inv(vectors)
    whole = np.rint(indices).astype(int)
    whole = whole[np.abs(indices - whole).max(axis=1) < _WHOLE_COORDINATE]
    if not len(whole) or np.prod(np.ptp(whole, axis=0) + 1.0) > _MAX_OUTLINED_CELLS:
        return None
    low = whole.min(axis=0)
    return whole - low, vectors, origin + low @ vectors


def body_edges(
    indices: np.ndarray, vectors: np.ndarray, origin: np.ndarray, camera: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the two ends of each edge in real space, and which edges are hidden.

    The sites are at ``origin + indices @ vectors``, where no index is negative.
    ``camera`` is the direction from the body to the viewer.
    """
    # Only pictures of solids need it, and it would slow down importing the package.
    from scipy.ndimage import binary_fill_holes

    shape = indices.max(axis=0) + 1
    is_site = np.zeros(shape + 1, bool)
    is_site[tuple(indices.T)] = True
    # A vacancy inside the body is no part of its outline.
    is_site = binary_fill_holes(is_site)
    patterns = np.zeros(shape, np.uint8)
    for bit, corner in enumerate(_CORNERS):
        patterns[is_site[tuple(map(slice, corner, corner + shape))]] += 1 << bit

    # The pieces of cells bevel each inner edge of a notch. Where whole cells alone
    # reach all sites, and have fewer edges, they are the plainer description.
    full, bends = patterns == _FULL, _bends(patterns)
    reached = np.zeros_like(is_site)
    for corner in _CORNERS:
        reached[tuple(map(slice, corner, corner + shape))] |= full
    if np.array_equal(reached, is_site):
        plain = _bends(patterns * full)
        bends = min(bends, plain, key=lambda each: sum(map(len, each.values())))

    toward = camera @ np.linalg.inv(vectors)
    edges, hidden = [], []
    for step, starts in bends.items():
        covered = _is_covered(starts + np.divide(step, 2), toward, full)
        for is_hidden in False, True:
            joined = _joined(starts[covered == is_hidden], step)
            edges += joined
            hidden += [is_hidden] * len(joined)
    return np.reshape(edges, (-1, 2, 3)) @ vectors + origin, np.array(hidden, bool)


def _bends(patterns: np.ndarray) -> dict[_Vector, np.ndarray]:
    """Return for each step between two sites the places from which it is an edge."""
    shape = np.add(patterns.shape, 1)
    sums: dict[tuple[_Vector, _Vector], np.ndarray] = defaultdict(
        lambda: np.zeros(shape, np.int8)
    )
    for pattern in np.unique(patterns).tolist():
        cells = np.argwhere(patterns == pattern)
        for (start, step, plane), sign in _steps_round_piece(pattern).items():
            sums[step, plane][tuple((cells + start).T)] += sign
    is_edge: dict[_Vector, np.ndarray] = {}
    for (step, _), total in sums.items():
        is_edge[step] = is_edge.get(step, False) | (total != 0)
    return {step: np.argwhere(mask) for step, mask in is_edge.items()}


@functools.cache
def _steps_round_piece(pattern: int) -> dict[tuple[_Vector, _Vector, _Vector], int]:
    """Walk round the faces of the piece in one cell.

    Return the direction, ±1, in which each side ``(start, step, plane)`` is passed.
    """
    corners = _CORNERS[[bool(pattern >> bit & 1) for bit in range(8)]]
    if len(corners) < 4 or np.linalg.matrix_rank(corners - corners[0]) < 3:
        return {}
    hull = ConvexHull(corners)
    steps: Counter[tuple[_Vector, _Vector, _Vector]] = Counter()
    for (a, b, c), outward in zip(corners[hull.simplices], hull.equations, strict=True):
        normal = np.cross(b - a, c - a)
        if normal @ outward[:3] < 0:
            b, c = c, b
        normal //= np.gcd.reduce(normal)
        # Both sides of a plane get one name, and so do both directions of a step.
        plane = max(tuple(normal.tolist()), tuple((-normal).tolist()))
        for tail, head in (a, b), (b, c), (c, a):
            sign = 1 if head.tolist() > tail.tolist() else -1
            start, step = (tail if sign > 0 else head), sign * (head - tail)
            steps[tuple(start.tolist()), tuple(step.tolist()), plane] += sign
    return {side: sign for side, sign in steps.items() if sign}


def _is_covered(points: np.ndarray, toward: np.ndarray, full: np.ndarray) -> np.ndarray:
    """Tell for each point whether its line of sight runs through a full cell."""
    stride = 0.4 * toward / np.abs(toward).max()
    covered = np.zeros(len(points), bool)
    for count in range(1, 3 * max(full.shape)):
        cells = np.floor(points + count * stride).astype(int)
        inside = ((cells >= 0) & (cells < full.shape)).all(axis=1)
        covered[inside] |= full[tuple(cells[inside].T)]
    return covered


def _joined(starts: np.ndarray, step: _Vector) -> list[np.ndarray]:
    """Join consecutive steps into straight edges, so that their dashes run on."""
    left, edges = set(map(tuple, starts.tolist())), []
    for start in sorted(left):  # A step leads forward in this order.
        end = start
        while end in left:
            left.remove(end)
            end = tuple(x + dx for x, dx in zip(end, step, strict=True))
        if end != start:
            edges.append(np.array([start, end]))
    return edges
