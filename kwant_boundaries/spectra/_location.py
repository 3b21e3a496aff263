"""Tell on which kind of boundary a state lives."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import spatial, special

from .._interference import clusters
from ..systems._cells import coordinates, unique_rows
from ..systems._system import System

# Levels closer than this fraction of the typical hopping are degenerate.
DEGENERATE = 1e-11
# A bound state falls to this share of its peak, or is this close to an exponential.
_DECAYED, _EXPONENTIAL = 0.2, 0.98


class Locator:
    """Counts how many faces of the sample's convex outline a state is near.

    Nearness to a face falls linearly from 1 on it to 0 inside. Its sum over faces
    is an operator, whose mean is compared with those of uniform states on the bulk,
    the faces, the hinges, ... A sharp cut-off would not do: some standing waves
    have an antinode right before it. Others have one on a corner, so a state must
    also be seen to decay.
    """

    def __init__(self, system: System) -> None:
        cells = coordinates(system.sites, system.symmetry).cell
        if not system.periodic:  # A finite piece of a wire has ends too.
            cells = np.array([site.tag for site in system.sites])
        cells = np.repeat(cells, system.norbs, axis=0)
        depths, self.dim = _depths(cells)
        self.cell = unique_rows(cells)[1]
        self.depths = depths[np.unique(self.cell, return_index=True)[1]]
        self.faces = (self.depths < 0.6 * self.depths.mean(axis=0)).sum(axis=1)
        self.family = np.repeat(system.family_index, system.norbs)
        self.few = max(8, 2 ** (self.dim + 1))
        self.names = _names(self.dim, self.dim + system.periodic)
        # Blunt corners overlap more, and call for a thinner layer.
        for thickness in np.arange(1, 0.19, -0.05):
            self.near = np.maximum(0, 1 - depths / (thickness * depths.mean(axis=0)))
            self.nearness = self.near.sum(axis=1)
            marks = _uniform_means(self.nearness, depths, self.dim)
            if (np.diff(marks) > 0.45).all():
                break
        # A standing wave gains a little along each direction in which it extends.
        margins = 0.25 + 0.1 * np.arange(self.dim, 0, -1)
        steps = np.maximum(np.diff(marks), 0.2)
        self.thresholds = np.maximum.accumulate(marks[:-1] + margins * steps)
        self.lopsided = 0.42 + 0.58 * self.near.mean(axis=0)

    def locate(
        self, energies: np.ndarray, vectors: np.ndarray, unit: float
    ) -> np.ndarray:
        """Name the place of each state, rotating degenerate vectors apart in place."""
        codims = np.zeros(len(energies), int)
        levels = clusters(energies, DEGENERATE * unit)
        for level in [part for each in levels for part in self._split(each, vectors)]:
            space = vectors[:, level]
            # A flat band has compact states everywhere, which are bound to nothing.
            if len(level) > self.few:
                codims[level] = self._codim(np.mean(np.abs(space) ** 2, axis=1))
                continue
            if len(level) > 1:
                operator = (space.conj().T * self.ranking) @ space
                vectors[:, level] = space = space @ np.linalg.eigh(operator)[1]
            codims[level] = [self._codim(weights) for weights in np.abs(space.T) ** 2]
        return self.names[codims]

    def _split(self, level: np.ndarray, vectors: np.ndarray) -> list[np.ndarray]:
        """Rotate out of a flat band the few states that have a family to themselves."""
        if len(level) > self.few:
            space = vectors[:, level]
            counts = np.bincount(self.family, np.linalg.norm(space, axis=1) ** 2)
            for family in np.flatnonzero((counts > 0.5) & (counts < self.few)):
                count, part = round(counts[family]), space[self.family == family]
                if abs(counts[family] - count) > 1e-8:
                    continue
                shares, rotation = np.linalg.eigh(part.conj().T @ part)
                if shares[-count] > 1 - 1e-8:
                    vectors[:, level] = space @ rotation[:, ::-1]
                    return [level[:count], *self._split(level[count:], vectors)]
        return [level]

    @cached_property
    def ranking(self) -> np.ndarray:
        """The nearness, with a slight bias among faces that leaves no ties."""
        return self.near @ (1 + 1e-4 * np.sqrt(np.arange(self.near.shape[1])))

    def _codim(self, weights: np.ndarray) -> int:
        codim = int(np.searchsorted(self.thresholds, weights @ self.nearness))
        # A state on one side only stands out even if it decays slowly. It must be
        # near its faces at once, and not near one or the other.
        shares = weights @ self.near
        bound = shares > self.lopsided
        at_once = weights @ self.near[:, bound].prod(axis=1)
        if at_once > 0.9 * shares[bound].prod():
            codim = max(codim, int(bound.sum()))
        codim = min(codim, self.dim)
        while codim and not self._decays(np.bincount(self.cell, weights), codim):
            codim -= 1
        return codim

    def _decays(self, weights: np.ndarray, codim: int) -> bool:
        """Tell if the weights of the cells fall off from where ``codim`` faces meet."""
        away = weights[self.faces < codim].max(initial=0) / weights.max()
        # The more faces meet, the higher a standing wave can pile up there.
        if away < _DECAYED ** max(1, codim - 1):
            return True
        # Fit an exponential that starts at one such place, or at all of them.
        held = weights > 1e-6 * weights.max()
        depths, amplitudes = self.depths[held], np.sqrt(weights[held])
        nearest = np.sort(depths)[:, :codim].sum(axis=1)
        terms = np.column_stack([np.ones(len(depths)), depths, nearest])
        logarithms = amplitudes * np.log(amplitudes)
        slopes = np.linalg.lstsq(terms * amplitudes[:, None], logarithms, rcond=None)[0]
        fit = np.exp(terms @ slopes - (terms @ slopes).max())
        return (amplitudes @ fit) ** 2 > _EXPONENTIAL * (fit @ fit)


def _depths(cells: np.ndarray) -> tuple[np.ndarray, int]:
    """Return the depth of each cell below each face, and the dimension they span.

    Faces less than three cells apart do not count: the sample is thin there.
    """
    normals = _normals(unique_rows(cells)[0].astype(float))
    heights = cells @ normals.T
    depths = heights.max(axis=0) - heights
    thick = depths.max(axis=0) > 1.01
    dim = int(np.linalg.matrix_rank(normals[thick], 1e-6)) if thick.any() else 0
    return depths[:, thick], dim


def _normals(points: np.ndarray) -> np.ndarray:
    """Return the outward unit normals of the main faces of the convex hull."""
    points = points - points.mean(axis=0)
    _, spread, axes = np.linalg.svd(points, full_matrices=False)
    axes, spread = axes[spread > 1e-6], spread[spread > 1e-6]
    if len(axes) < 2:
        return np.concatenate([axes, -axes])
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


def _uniform_means(nearness: np.ndarray, depths: np.ndarray, dim: int) -> np.ndarray:
    """Return the mean nearness of the orbitals on 0, 1, ..., dim faces."""
    touched = (depths < 0.5).sum(axis=1)
    marks = np.linspace(nearness.mean(), nearness.max(), dim + 1)
    for codim in range(1, dim):
        if (weights := special.comb(touched, codim)).any():
            marks[codim] = np.average(nearness, weights=weights)
    return marks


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
