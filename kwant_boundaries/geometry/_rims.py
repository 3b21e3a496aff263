"""The true boundary of a sample that is not convex: an L, a ring, a notched wire.

The faces of an `Outline` are those of the convex hull. Within the hull there may be
*voids*: holes, notches and bays. Their rims are as much a boundary as the outer faces.

The boundary is sorted into strata of rising codimension: all of it, its hinges, and
its corners. The *normal cone* of a cell holds the directions in which no cell nearby
lies further out. It is a line on a face, a wedge on a hinge, and so on, so its
dimension is the codimension. A re-entrant corner of the sample is a convex one of the
void, and is found there. The depth below each stratum is then a distance transform.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ._outline import Outline

# Fewer missing cells in one place are vacancies, which are defects of the bulk.
_SMALLEST_VOID = 3
# A normal cone is taken within so many cells. Lower steps in a face are no corners.
_CONE_RADIUS = 3
# The most points in the bounding box, which then takes about a gigabyte.
_LARGEST_BOX = 20_000_000


class Rims(NamedTuple):
    """How deep the sites (rows) lie below each stratum of the boundary (columns).

    Attributes
    ----------
    depths
        The distance from the boundary, from its hinges, ..., in cells.
    reaches
        The largest depth that the stratum before has there: half the local thickness
        of the sample, half the length of the nearest edge, ...
    cell
        A number for the cell of each site.
    is_at_hole
        Whether the nearest boundary is apart from the outer one.
    is_notched
        Whether any void is wide enough to have re-entrant corners.
    """

    depths: np.ndarray
    reaches: np.ndarray
    cell: np.ndarray
    is_at_hole: np.ndarray
    is_notched: np.bool_


def find_rims(cells: np.ndarray, periods: dict[int, int] | None = None) -> Rims | None:
    """Measure the true boundary, or return None if it is that of the convex hull.

    ``cells`` has a row for each site. ``periods`` gives the number of cells after which
    the sample repeats, for each column along which it does.
    """
    periods = periods or {}
    # As in `Outline.depths`, a direction of one or two cells has no boundary.
    across = [i for i, x in enumerate(cells.T) if i not in periods and np.ptp(x) > 1]
    along = {i: length for i, length in periods.items() if length > 1}
    if not across or np.prod(np.ptp(cells, axis=0) + 3.0) > _LARGEST_BOX:
        return None
    outline = Outline(cells[:, across])
    if outline.dim < len(across):
        return None

    # Draw the sample on a grid, with a margin across it and three periods along it.
    # The sites are read off in the middle period.
    lengths = np.array(list(along.values()), int)
    margin = [(1, 1)] * len(across) + [(0, 0)] * len(along)
    hull = np.multiply.outer(outline.within_hull(), np.ones(lengths, bool))
    points = np.c_[cells[:, across], cells[:, list(along)] % lengths]
    points[:, : len(across)] -= outline.cells.min(axis=0)
    missing = hull.copy()
    missing[tuple(points.T)] = False
    copies = [1] * len(across) + [3] * len(along)
    hull, missing = (np.pad(np.tile(x, copies), margin) for x in (hull, missing))
    sites = tuple((points + np.r_[[1] * len(across), lengths].astype(int)).T)

    # In a plane, the cells of a slanted slit touch only diagonally. In space, so many
    # cells do that scattered vacancies would join up.
    touching = np.ones((3, 3)) if missing.ndim == 2 else None
    labels = ndimage.label(missing, touching)[0]
    voids = missing & (np.bincount(labels.ravel())[labels] >= _SMALLEST_VOID)
    solid = hull & ~voids
    # Gaps that leave no cell surrounded are the pores of a lattice on too fine a grid.
    if not voids.any() or not ndimage.minimum_filter(solid, 3).any():
        return None

    normals = np.pad(outline.normals, [(0, 0), (0, len(along))])
    to_outside, nearest = ndimage.distance_transform_edt(solid, return_indices=True)
    # A void that is one or two cells wide has no corners that could be told apart.
    is_wide = np.isin(labels, labels[voids & ndimage.grey_opening(~solid, 3)])
    to_void, void = ndimage.distance_transform_edt(~is_wide, return_indices=True)
    re_entrant = _codimensions(is_wide, normals)[tuple(void)] * (to_void < 2)
    codims = np.maximum(_codimensions(solid, normals), re_entrant).clip(min=1)
    codims *= solid & (to_outside < 2)  # These touch the outside, if only diagonally.

    depths, reaches, stratum = [], [], solid
    for codim in range(1, min(codims.max(), outline.dim) + 1):
        depth = to_outside - 1
        if codim > 1:
            depth = ndimage.distance_transform_edt(codims < codim)
        depths.append(depth[sites])
        reaches.append(_summits(depth, stratum)[sites])
        stratum = codims >= codim
    outside = ndimage.label(~solid, touching)[0]
    is_hole = ~np.isin(outside, outside[~hull])[tuple(nearest)][sites]
    cell = np.unique(np.ravel_multi_index(sites, solid.shape), return_inverse=True)[1]
    return Rims(np.array(depths).T, np.array(reaches).T, cell, is_hole, is_wide.any())


def _codimensions(body: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """Return the dimension of the normal cone at each point of a grid.

    The directions that are tried are the ``normals``, the axes and the diagonals.
    """
    steps = list(filter(any, itertools.product((-1, 0, 1), repeat=body.ndim)))
    directions, points = np.r_[steps, normals], np.argwhere(body)
    is_outward = []
    for direction in directions:
        highest = np.full(body.shape, -np.inf)
        highest[body] = heights = points @ direction
        for _ in range(_CONE_RADIUS):  # Step by step, so as not to look across a slit.
            highest[body] = ndimage.maximum_filter(highest, 3)[body]
        is_outward.append(heights > highest[body] - 1e-9)
    cones, which = np.unique(is_outward, axis=1, return_inverse=True)
    result = np.zeros(body.shape, int)
    result[body] = np.linalg.matrix_rank(cones.T[..., None] * directions)[which.ravel()]
    return result


def _summits(depth: np.ndarray, stratum: np.ndarray) -> np.ndarray:
    """Return the depth that is reached by climbing within a stratum, from each point.

    A point off the stratum starts from the nearest one on it.
    """
    summits, levels = depth * stratum, np.floor(depth)
    # Each level takes over the summits within two cells, which bridges a rough rim.
    for level in np.unique(levels[stratum])[::-1]:
        here = stratum & (levels == level)
        summits[here] = ndimage.maximum_filter(summits, 5)[here]
    nearest = ndimage.distance_transform_edt(~stratum, None, False, True)
    return summits[tuple(nearest)]
