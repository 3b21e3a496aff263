"""A periodic lattice, and the faces and corners along which it is cut.

Cells are points ``m`` with integer coordinates. A sample is a convex polytope, and
each of its faces keeps the cells with ``normal·m ≥ constant``. Where faces meet there
is a corner. Seen from close by, a face bounds a half space and a corner a wedge.

A sample need not end on whole cells. Each orbital *needs* some cells around its own,
and is present only if all of them are. That is how a B site is left out unless both
of its A neighbours exist.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import spatial

from .._series import FourierSeries
from ._half_space import HalfSpace


class Polytope(NamedTuple):
    """The faces and corners of a family of samples of all sizes.

    Attributes
    ----------
    normals
        The inward normal of each face, as a row of coprime integers.
    corners
        For each corner, the indices of the faces that meet there.
    mask
        The function that marks the cells of a sample on a grid of a given shape.
    needs
        The cells that each orbital needs, relative to its own, with the shape
        ``(orbitals, cells, dimension)``. Along each axis, the lowest entry is 0.
    is_box
        Whether the sizes along the axes can be chosen independently.
    """

    normals: np.ndarray
    corners: list[list[int]]
    mask: Callable[[tuple[int, ...]], np.ndarray]
    needs: np.ndarray
    is_box: bool

    @classmethod
    def box(cls, needs: np.ndarray) -> Polytope:
        """Make a box. Its corners come as in ``product((first, last), ...)``."""
        dimension = needs.shape[2]
        axes = np.eye(dimension, dtype=int)
        faces = [(axis, axis + dimension) for axis in range(dimension)]
        corners = [list(corner) for corner in itertools.product(*faces)]
        normals = np.vstack([axes, -axes])
        return cls(normals, corners, lambda shape: np.ones(shape, bool), needs, True)

    @classmethod
    def polygon(
        cls, mask: Callable[[tuple[int, ...]], np.ndarray], needs: np.ndarray
    ) -> Polytope:
        """Make a polygon from the convex hull of one of its samples."""
        cells = np.argwhere(mask((9, 9)))
        vertices = cells[spatial.ConvexHull(cells).vertices]  # Counterclockwise.
        sides = np.roll(vertices, -1, axis=0) - vertices
        sides //= np.gcd.reduce(sides, axis=1)[:, None]
        normals = np.c_[-sides[:, 1], sides[:, 0]]
        corners = [[(i - 1) % len(sides), i] for i in range(len(sides))]
        return cls(normals, corners, mask, needs, False)

    def outermost(self, face: int) -> np.ndarray:
        """Return for each orbital the least depth below a face at which it exists."""
        return -(self.needs @ self.normals[face]).min(axis=1)

    def face_basis(self, face: int) -> np.ndarray:
        """Return coordinates of the cells whose first is the depth below a face.

        The matrix has integer entries and the determinant ±1, so that it maps the
        lattice onto itself.
        """
        normal = self.normals[face]
        axes = np.eye(len(normal), dtype=int)
        # Every normal of our outlines has an entry ±1, and replaces that axis.
        replaced = np.flatnonzero(np.abs(normal) == 1)[0]
        return np.vstack([normal, np.delete(axes, replaced, axis=0)])

    def chains(
        self, hoppings: FourierSeries, face: int, momenta: np.ndarray
    ) -> FourierSeries:
        """Return the chains that run inward from a face, at each momentum along it."""
        inward = np.eye(hoppings.dim, dtype=int)  # Further axes are periodic already.
        basis = self.face_basis(face)
        inward[: len(basis), : len(basis)] = basis
        return hoppings.composed(inward.T).transformed(1, momenta)

    def half_space(
        self, hoppings: FourierSeries, face: int, momenta: np.ndarray
    ) -> HalfSpace:
        """Return the lattice below a face, at each momentum along it."""
        return HalfSpace(self.chains(hoppings, face, momenta), self.outermost(face))

    def half_spaces(
        self, hoppings: FourierSeries, faces: list[int], momenta: np.ndarray
    ) -> list[HalfSpace]:
        """Return the `half_space` of opposite faces, as one stack if they end alike."""
        if self.needs.any():
            return [self.half_space(hoppings, face, momenta) for face in faces]
        chains = [self.chains(hoppings, face, momenta) for face in faces]
        stack = np.concatenate([each.matrices for each in chains])
        return [HalfSpace(FourierSeries(chains[0].shifts, stack), self.outermost(0))]


def vertex_of(mask: np.ndarray, inward: np.ndarray) -> np.ndarray:
    """Return the cell of a sample from which all others lie ``inward``."""
    cells = np.argwhere(mask)
    return cells[np.argmin(cells @ inward)]


def present_orbitals(mask: np.ndarray, needs: np.ndarray) -> np.ndarray:
    """Mark the orbitals of a sample, on the grid of ``mask`` and a last axis."""
    padded = np.pad(mask, (0, needs.max()))
    present = np.ones((*mask.shape, len(needs)), bool)
    for cell in np.unique(needs.reshape(-1, mask.ndim), axis=0):
        window = tuple(map(slice, cell, cell + mask.shape))
        present[..., (needs == cell).all(axis=2).any(axis=1)] &= padded[window][
            ..., None
        ]
    return present
