"""States bound to the corners of a lattice, from finite samples.

With several open directions, the unbounded lattice has no finite description. So:

1. Find all levels of a finite sample in a gap of the continuum.
2. Tunnelling between corners has mixed their states. Undo that by diagonalizing the
   weight near each corner, and then ``H`` among the states of that corner.
3. Extend each state by zeros over the unbounded wedge of its corner. Its residual
   ``r = |(H - E) ψ|`` there proves that the wedge has a level within ``r`` of ``E``.
   If the continuum is ``d > r`` away, that level is a bound state, and the error of
   ``E`` is at most about ``r² / d`` (the Kato-Temple inequality).
4. Enlarge the sample until these errors are small.

A hinge is the corner of a wire's cross-section, at a fixed momentum along the wire.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from .._scales import real_if_possible
from .._series import FourierSeries, dagger
from ..eigen import Neighbourhood
from ._bulk_bands import Gap
from ._polytopes import Polytope, present_orbitals, vertex_of

# Up to this many orbitals, dense diagonalization is quicker than shift and invert.
_DENSE_FLAKE = 300
# A sample grows by this factor, so all smaller ones together cost less than the last.
_GROWTH = 1.5
# The first sample has this many times the decay length of a state in the middle of the
# gap. The second one then shows all but the most weakly bound states.
_DECAY_LENGTHS = 4
# An orbital with more matrix elements than this counts as several against the limit.
_ELEMENTS_PER_ORBITAL = 200
# The search keeps this fraction of a gap from its edges, and in two dimensions at most
# this much in units of the hoppings.
_EDGE_FRACTION, _EDGE_MARGIN = 0.005, 2e-4
# Where its edges are in doubt, it keeps up to this fraction from them.
_MOST_DOUBT = 0.05
# Below this weight, the tail of a state is rounding.
_LEAST_WEIGHT = 1e-20


class Opening(NamedTuple):
    """A ``gap`` within a ``bulk_gap`` that no band of a face or a hinge covers.

    ``speed`` is the largest slope ``|dE/dk|`` of those bands in the bulk gap. They are
    proved to reach no further than ``doubt`` into the gap.
    """

    gap: Gap
    bulk_gap: Gap
    speed: float = 0.0
    doubt: float = 0.0

    @property
    def searched(self) -> Gap:
        """The gap less what is in doubt, unless that would take much of it."""
        low, high = self.gap
        doubt = min(self.doubt, _MOST_DOUBT * (high - low))
        return low + doubt, high - doubt

    def decay_lengths(self, bulk_speeds: np.ndarray) -> np.ndarray:
        """Estimate along each axis how far a state in the middle of this gap reaches.

        In a Dirac band of velocity ``v`` and half-gap ``Δ``, a state at the distance
        ``d`` from the edge decays over about ``v / sqrt(Δ d)`` cells.
        """
        (low, high), (bottom, top) = self.gap, self.bulk_gap
        distance = min((low + high) / 2 - bottom, top - (low + high) / 2)
        into_bulk = bulk_speeds / np.sqrt((top - bottom) / 2 * distance)
        return np.maximum(into_bulk, self.speed / ((high - low) / 2))


class CornerState(NamedTuple):
    """A state on a corner, as found in a sample.

    ``vector`` has the axes of the sample's grid of cells, and one for the orbitals.
    ``vertex`` is the cell of the corner in that grid. ``error`` bounds that of the
    energy, and is infinite unless the state is proved to be bound.
    """

    energy: float
    residual: float
    error: float
    vector: np.ndarray
    vertex: np.ndarray

    def on_grid(self, shape: tuple[int, ...], vertex: np.ndarray) -> np.ndarray:
        """Return the amplitudes on another grid, whose corner is at ``vertex``."""
        result = np.zeros((*shape, self.vector.shape[-1]), complex)
        shift = vertex - self.vertex
        start = np.maximum(shift, 0)
        stop = np.minimum(shift + self.vector.shape[:-1], shape)
        source = tuple(map(slice, start - shift, stop - shift))
        result[tuple(map(slice, start, stop))] = self.vector[source]
        return result

    def decay_lengths(self) -> tuple[float, ...]:
        """Estimate the decay length along each axis, from the weight in the tail."""
        weights, lengths = (np.abs(self.vector) ** 2).sum(axis=-1), []
        for axis, start in enumerate(self.vertex):
            along = np.moveaxis(weights, axis, 0).reshape(weights.shape[axis], -1)
            by_distance = np.bincount(abs(np.arange(len(along)) - start), along.sum(1))
            # The weight beyond each distance is smooth even if the state oscillates.
            tail = np.cumsum(by_distance[::-1])[::-1]
            # The inner third still has faster parts, and the outer one feels the wall.
            far = min(2 * len(tail) // 3, int(np.sum(tail > _LEAST_WEIGHT)) - 1)
            fall = math.log(tail[far // 2] / tail[far]) / 2
            lengths.append((far - far // 2) / fall if fall > 0 else 0.0)
        return tuple(lengths)


class Corners(NamedTuple):
    """The outcome of a search in one gap.

    ``states`` has a list for each corner. ``shape`` is that of the last sample, and
    ``is_complete`` is false if it was too small to be sure that no state is missing.
    """

    states: list[list[CornerState]]
    shape: tuple[int, ...]
    is_complete: bool


class Flake:
    """The Hamiltonian of a finite sample, and its hoppings to the cells around it."""

    def __init__(
        self, hoppings: FourierSeries, polytope: Polytope, shape: tuple[int, ...]
    ) -> None:
        self.polytope, self.shape = polytope, shape
        mask = polytope.mask(shape)
        self.present = present_orbitals(mask, polytope.needs)
        self.vertices = [
            vertex_of(mask, polytope.normals[faces].sum(axis=0))
            for faces in polytope.corners
        ]
        # Rows are orbitals of a larger grid, which holds all that the sample touches.
        rim, self.reach = hoppings.reach, hoppings.reach.max()
        grid = (*(np.add(shape, 2 * rim)), self.present.shape[-1])
        *cells, orbitals = np.nonzero(self.present)
        self.cells = np.transpose(cells)
        rows, columns, elements = [], [], []
        for shift, block in zip(hoppings.shifts, hoppings.matrices, strict=True):
            hops = sparse.csc_array(block)[:, orbitals].tocoo()
            targets = self.cells[hops.col] - shift + rim
            rows.append(np.ravel_multi_index((*targets.T, hops.row), grid))
            columns.append(hops.col)
            elements.append(hops.data)
        extended = sparse.csr_array(
            (np.concatenate(elements), (np.concatenate(rows), np.concatenate(columns))),
            shape=(math.prod(grid), len(orbitals)),
        )
        inside = np.ravel_multi_index((*(self.cells + rim).T, orbitals), grid)
        outside = np.setdiff1d(np.flatnonzero(np.diff(extended.indptr)), inside)
        self.matrix = real_if_possible(extended[inside])
        self.leakage = extended[outside]
        *cells, self.outer_orbitals = np.unravel_index(outside, grid)
        self.outer_cells = np.transpose(cells) - rim

    def levels(self, gap: Gap) -> np.ndarray:
        """Return the eigenvectors whose energies lie in a gap, as columns."""
        # Keep off the edges, where the sample's continuum may reach into the gap. The
        # bands of faces are known far better than those of hinges.
        margin = _EDGE_FRACTION * (gap[1] - gap[0])
        if len(self.shape) == 2:
            margin = min(margin, _EDGE_MARGIN)
        gap = gap[0] + margin, gap[1] - margin
        if self.matrix.shape[0] <= _DENSE_FLAKE:
            return linalg.eigh(self.matrix.toarray(), subset_by_value=gap)[1]
        search = Neighbourhood(self.matrix, (gap[0] + gap[1]) / 2, math.inf)
        return search.within((gap[1] - gap[0]) / 2)[1]

    def corner_states(
        self, vectors: np.ndarray, gap: Gap
    ) -> Iterator[list[tuple[CornerState, np.ndarray]]]:
        """Yield for each corner its states, each with its residual beyond each face."""
        nearest, beyond = self._nearest_corners(), self._beyond_faces()
        for corner, faces in enumerate(self.polytope.corners):
            near = vectors[nearest == corner]
            weights, rotation = np.linalg.eigh(dagger(near) @ near)
            own = vectors @ rotation[:, weights > 0.5]
            energies, rotation = np.linalg.eigh(dagger(own) @ (self.matrix @ own))
            own = own @ rotation
            # The wedge has only the faces of this corner, and goes on past the others.
            is_in_wedge = np.logical_not(beyond[faces].any(axis=0))
            leaks = np.abs(self.leakage @ own) ** 2 * is_in_wedge.reshape(-1, 1)
            within = np.abs(self.matrix @ own - own * energies) ** 2
            residuals = np.sqrt(within.sum(axis=0) + leaks.sum(axis=0))
            states = []
            for energy, residual, vector, leak in zip(
                energies.tolist(), residuals.tolist(), own.T, leaks.T, strict=True
            ):
                distance = min(energy - gap[0], gap[1] - energy)
                error = residual**2 / distance if residual < distance else math.inf
                on_grid = np.zeros(self.present.shape, complex)
                on_grid[self.present] = vector
                vertex = self.vertices[corner]
                state = CornerState(energy, residual, error, on_grid, vertex)
                states.append((state, beyond @ leak))
            yield states

    def residual(self, amplitudes: np.ndarray, energy: float, corner: int) -> float:
        """Return by how much a given state fails near a corner, per its norm there.

        ``amplitudes`` is the part of the state that lies on the sample's grid. That
        must be so large that no hopping leads from near the corner to a far face.
        """
        distances = np.abs(self.cells - self.vertices[corner]).max(axis=1)
        vector, is_near = amplitudes[self.present], distances <= self.reach + 1
        failure = np.linalg.norm((self.matrix @ vector - energy * vector)[is_near])
        norm = np.linalg.norm(vector[is_near])
        return float(failure / norm) if norm else math.inf

    def _nearest_corners(self) -> np.ndarray:
        """Return the corner nearest to each orbital, with all sides scaled to 1."""
        distances = [
            np.linalg.norm((self.cells - vertex) / self.shape, axis=1)
            for vertex in self.vertices
        ]
        return np.argmin(distances, axis=0)

    def _beyond_faces(self) -> np.ndarray:
        """Mark for each face the orbitals around the sample that it cuts off."""
        rows = []
        for face, normal in enumerate(self.polytope.normals):
            surface = min(vertex @ normal for vertex in self.vertices)
            outermost = self.polytope.outermost(face)[self.outer_orbitals]
            rows.append(self.outer_cells @ normal - surface < outermost)
        return np.array(rows)


class CornerSearch:
    """Enlarges samples of one lattice until the states in a gap have converged.

    ``speeds`` are the largest slopes of the bands along each axis. No sample has more
    than ``max_orbitals``.
    """

    def __init__(
        self,
        hoppings: FourierSeries,
        polytope: Polytope,
        speeds: np.ndarray,
        max_orbitals: float,
    ) -> None:
        self.hoppings, self.polytope, self.speeds = hoppings, polytope, speeds
        elements = np.count_nonzero(hoppings.matrices)
        per_cell = max(len(polytope.needs), elements / _ELEMENTS_PER_ORBITAL)
        self.max_orbitals, self.max_cells = max_orbitals, max_orbitals / per_cell

    def first_shape(self, opening: Opening) -> tuple[int, ...]:
        """Return a sample that is long against the shortest decay in this gap."""
        lengths = _DECAY_LENGTHS * opening.decay_lengths(self.speeds)
        lengths = np.maximum(lengths, 2 * self.hoppings.reach + 4)
        if not self.polytope.is_box:  # Its sides may be half as long as its grid.
            lengths = np.full_like(lengths, 2 * lengths.max())
        return self._shape(lengths)

    def affordable(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """Shrink a sample to the limit, keeping its proportions."""
        factor = (self.max_cells / math.prod(shape)) ** (1 / len(shape))
        if factor >= 1:
            return shape
        return self._shape(np.maximum(np.floor(np.multiply(shape, factor)) - 1, 2))

    def margin(self, opening: Opening, shape: tuple[int, ...]) -> float:
        """Estimate how near to the continuum a state may be, and not show in a sample.

        The far walls push a state out of the gap if it decays over more than half of
        the sample. Near an edge, the decay length grows as one over the root of the
        distance. One more cell covers bands that are narrower than the gap.
        """
        width, lengths = np.ptp(opening.gap), opening.decay_lengths(self.speeds)
        sides = np.divide(shape, 1 if self.polytope.is_box else 2)
        unseen = width / 2 * (lengths * (lengths + 1) / (sides / 2) ** 2).max()
        return float(
            min(max(unseen, _EDGE_FRACTION * width) + opening.doubt, width / 2)
        )

    def _shape(self, lengths: np.ndarray) -> tuple[int, ...]:
        sizes = [math.ceil(length) for length in lengths]
        # Diamonds and hexagons have a cell at their centre, so their sizes are odd.
        return tuple(sizes if self.polytope.is_box else [size | 1 for size in sizes])

    def energies(self, opening: Opening) -> np.ndarray:
        """Return rough energies of the states of all corners, from one sample."""
        gap, shape = opening.searched, self.affordable(self.first_shape(opening))
        sample = Flake(self.hoppings, self.polytope, shape)
        corners = sample.corner_states(sample.levels(gap), gap)
        return np.sort([state.energy for corner in corners for state, _ in corner])

    def converge(
        self,
        opening: Opening,
        window: Gap,
        tolerance: float,
        report: Callable[[float], object],
    ) -> Corners:
        """Find the states of a gap, until those in a window meet the tolerance."""
        gap, first = opening.searched, self.first_shape(opening)
        least = self._shape(np.multiply(first, _GROWTH))
        shape = self.affordable(first)
        while True:
            sample = Flake(self.hoppings, self.polytope, shape)
            # All of the gap is needed, since tunnelling may shift a level far.
            vectors = sample.levels(gap)
            corners = list(sample.corner_states(vectors, gap))
            found = [pair for corner in corners for pair in corner]
            report(math.prod(shape) / self.max_cells)

            rough = [
                (state, leak)
                for state, leak in found
                if state.error > tolerance and _may_lie_in(window, state)
            ]
            # A level on no corner may be a state wider than the sample.
            spread = _unassigned(sample, vectors, [state for state, _ in found])
            is_complete = bool(np.all(np.greater_equal(shape, least))) and not any(
                window[0] - width <= energy <= window[1] + width
                for energy, width in spread
            )
            if is_complete and not rough:
                break
            growth = np.full(len(shape), _GROWTH)
            if is_complete:
                growth = np.max([self._growth(*each, tolerance) for each in rough], 0)
            larger = self.affordable(self._shape(growth * shape))
            if math.prod(larger) < 1.1 * math.prod(shape):  # The limit is reached.
                break
            shape = larger

        wanted = [state for state, _ in found if _may_lie_in(window, state)]
        is_complete &= all(math.isfinite(state.error) for state in wanted)
        states = [
            [s for s, _ in corner if math.isfinite(s.error)] for corner in corners
        ]
        return Corners(states, shape, is_complete)

    def _growth(
        self, state: CornerState, leak: np.ndarray, tolerance: float
    ) -> np.ndarray:
        """Return the factor along each axis by which a state's sample should grow."""
        factor = _GROWTH
        if state.error < 0.1:  # The error falls exponentially with the size.
            factor = math.log(tolerance / 3) / math.log(state.error)
            factor = min(max(factor, 1.2), _GROWTH)
        if not self.polytope.is_box:
            return np.full(len(state.vertex), factor)
        by_axis = leak.reshape(2, -1).sum(axis=0)  # Grow where it reaches a far face.
        return np.where(by_axis >= by_axis.max() / 10, factor, 1)


def _may_lie_in(window: Gap, state: CornerState) -> bool:
    return window[0] - state.residual <= state.energy <= window[1] + state.residual


def _unassigned(
    sample: Flake, vectors: np.ndarray, states: list[CornerState]
) -> list[tuple[float, float]]:
    """Return the energies of the levels that belong to no corner, with their widths."""
    spare = vectors.shape[1] - len(states)
    if spare <= 0:
        return []
    assigned = np.reshape(
        [s.vector[sample.present] for s in states], (-1, len(vectors))
    )
    overlaps = assigned.conj() @ vectors
    rest = vectors @ np.linalg.eigh(dagger(overlaps) @ overlaps)[1][:, :spare]
    energies = np.linalg.eigvalsh(dagger(rest) @ (sample.matrix @ rest))
    # If these are mixtures of corner states, the true energies lie between them.
    return [(float(energy), float(np.ptp(energies))) for energy in energies]
