"""A group of bands over the Brillouin zone, and the proof that it touches no other.

A grid alone cannot show that a gap is open, since a node may lie between its points.
But the hoppings bound ``dH/dk``. Within a small box around a point, ``H`` therefore
changes by at most some ``ε``, and two theorems say what can happen there:

- No level moves by more than ``ε`` (Weyl's inequality).
- The space of the bands turns by an angle with ``sin 2θ ≤ 2ε / gap`` (the theorem of
  Davis and Kahan).

`Bundle.prove_gap` halves boxes until both are small enough. The second bound lets the
other modules follow the states from box to box with no doubt about multiples of 2π.

Momenta are given in *turns* here, one turn being 2π. The corners of all boxes are then
binary fractions, which compare exactly.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from .._series import FourierSeries, dagger

# The angle by which states may turn from the centre of a box. Below π/4, no two states
# of one box are orthogonal.
_WIDEST_ANGLE = 0.75
# The number of matrix elements in a batch of points, so that it fits in the cache.
_BATCH_ELEMENTS = 2**19
# With this many boxes still open, a shrinking gap is followed to its minimum.
_MANY_BOXES = 2000
# The search for a node: the points along each axis, and the minima that it follows.
_SEARCH_GRID, _SEARCH_STARTS = 12, 12


class BandsTouch(Exception):
    """The bands are only ``gap`` away from others at the point ``turns``."""

    def __init__(self, gap: float, turns: np.ndarray) -> None:
        self.gap, self.turns = gap, turns


class OutOfPoints(Exception):
    """More points are needed than allowed. The least gap seen is at ``turns``."""

    def __init__(self, gap: float, turns: np.ndarray) -> None:
        self.gap, self.turns = gap, turns


@dataclass(frozen=True, eq=False)
class Bundle:
    """The space that some consecutive bands span at each momentum.

    Attributes
    ----------
    hamiltonian, bands
        The Bloch matrix, and the indices of the bands in the order of their energies.
    max_points
        The most momenta that one grid may have.
    closed_gap
        A gap of this size or less counts as closed.
    sector
        A conserved projector. If it is given, only the states within it count.
    below_zero
        Whether the bands must also keep below zero energy, and all others above it.
        Otherwise only the direct gap at each momentum matters.
    """

    hamiltonian: FourierSeries
    bands: range
    max_points: int
    closed_gap: float
    sector: FourierSeries | None = None
    below_zero: bool = False

    def frames(self, turns: np.ndarray) -> np.ndarray:
        """Return orthonormal columns that span the states at each point."""
        frames = []
        for k in self._momenta(turns.reshape(-1, turns.shape[-1])):
            frame = np.linalg.eigh(self.hamiltonian.at(k))[1][..., self.bands]
            frames.append(frame @ self.in_sector(frame, k) if self.sector else frame)
        shape = (*turns.shape[:-1], *frames[0].shape[1:])
        return np.concatenate(frames).reshape(shape)

    def in_sector(self, frames: np.ndarray, k: np.ndarray) -> np.ndarray:
        """Return the combinations of each frame's columns that lie in the sector."""
        assert self.sector
        weights, rotation = np.linalg.eigh(dagger(frames) @ self.sector.at(k) @ frames)
        return rotation[..., weights[0] > 0.5]

    def gaps(self, turns: np.ndarray) -> np.ndarray:
        """Return the distance in energy to the nearest other band at each point."""
        gaps = []
        for k in self._momenta(turns):
            energies = np.linalg.eigvalsh(self.hamiltonian.at(k))
            if self.below_zero:  # The widest gap that has its middle at zero.
                below, above = energies[:, [self.bands.stop - 1, self.bands.stop]].T
                gaps.append(2 * np.minimum(-below, above).clip(min=0))
            else:
                gaps.append(direct_gaps(energies, self.bands))
        return np.concatenate(gaps)

    def curvature(self, turns: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """Return the Berry curvature ``-2 Im Σ_n <∂₁u_n|∂₂u_n>`` at each point.

        Perturbation theory gives ``∂u_n = Σ_m u_m <u_m|∂H|u_n> / (E_n - E_m)``. Only
        the bands ``m`` outside of the group count, so its own may cross each other.
        """
        others = np.delete(np.arange(self.hamiltonian.size), self.bands)
        velocities, values = self.hamiltonian.gradient(positions), []
        for k in self._momenta(turns):
            energies, vectors = np.linalg.eigh(self.hamiltonian.at(k))
            frame, rest = vectors[..., self.bands], vectors[..., others]
            gaps = energies[:, None, self.bands] - energies[:, others, None]
            changes = [
                rest @ (dagger(rest) @ v.at(k) @ frame / gaps) for v in velocities
            ]
            if self.sector:  # The projector is P S, and so changes by dP S + P dS.
                inside = self.in_sector(frame, k)
                turning = self.sector.gradient(positions)
                changes = [
                    (change + frame @ (dagger(frame) @ each.at(k) @ frame)) @ inside
                    for change, each in zip(changes, turning, strict=True)
                ]
            values.append(-2 * (changes[0].conj() * changes[1]).imag.sum(axis=(1, 2)))
        return np.concatenate(values)

    def prove_gap(
        self,
        positions: np.ndarray | None = None,
        angle: float = _WIDEST_ANGLE,
        half_zone: bool = False,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Tile the zone with boxes in each of which the gap is certainly open.

        Parameters
        ----------
        positions
            The positions of the orbitals in the Bloch phases. By default those with
            which the states vary slowly.
        angle
            The most that the states may turn from the centre of a box.
        half_zone
            Whether to tile only the half in which the last momentum is from 0 to π.
            That is enough if a symmetry relates ``k`` to ``-k``.

        Returns
        -------
        lower, upper
            The two corners of each box, as rows.

        Raises
        ------
        BandsTouch, OutOfPoints
            If the gap is closed, or the boxes would be too many.
        """
        h = self.hamiltonian
        positions = h.smooth_positions if positions is None else positions
        # A multiple of the identity moves all levels alike, and so keeps a direct gap.
        slopes = (h if self.below_zero else h.traceless).tight_slopes(positions)
        half_width = np.full(h.dim, 1 / 8)
        if self.sector:
            angle /= 2  # The other half is for the turning of the sector itself.
            turning = self.sector.traceless.slopes(positions)
            while 2 * np.pi * turning @ half_width > np.sin(2 * angle) - np.sin(angle):
                half_width[np.argmax(turning * half_width)] /= 2
        along_axes = (np.arange(half, 1, 2 * half) for half in half_width)
        centers = np.array(list(itertools.product(*along_axes)))
        if half_zone:
            centers = centers[centers[:, -1] < 0.5]

        lower, upper, used, followed = [], [], 0, np.inf
        while len(centers):
            gaps = self.gaps(centers)
            used += len(centers)
            least, where = gaps.min(), centers[gaps.argmin()]
            if least <= self.closed_gap:
                raise BandsTouch(least, where)
            change = 2 * np.pi * slopes @ half_width
            proved = (gaps - self.closed_gap / 2) * np.sin(2 * angle) > 2 * change
            lower.append(centers[proved] - half_width)
            upper.append(centers[proved] + half_width)
            centers = centers[~proved]

            exhausted = len(centers) and used + 2 * len(centers) > self.max_points
            # Halving closes in on a node slowly, and on a nodal line never. So follow
            # the gap downhill if the boxes get many, or if it is nearly too small.
            is_slow = len(centers) > _MANY_BOXES and least < followed / 4
            is_narrow = least < min(2 * self.closed_gap, followed)
            if exhausted or is_slow or is_narrow:
                followed, where = self._follow(where, half_width)
            if exhausted:
                raise OutOfPoints(followed, where)
            # Halve the remaining boxes along the axis in which H changes the most.
            axis = np.argmax(slopes * half_width)
            half_width[axis] /= 2
            step = half_width * (np.arange(h.dim) == axis)
            centers = np.concatenate([centers - step, centers + step])
        return np.concatenate(lower), np.concatenate(upper)

    def search_for_node(self) -> None:
        """Raise `BandsTouch` if a search finds a closed gap. This proves nothing.

        It follows the gap downhill from the lowest local minima on a grid. Around a
        node the gap is a cone, which leads the search to it from far away.
        """
        dim = self.hamiltonian.dim
        shape = (_SEARCH_GRID,) * dim
        # The offset keeps off points of high symmetry, which may be saddles of the gap.
        offset = np.linspace(0.2, 0.4, dim)
        points = (np.indices(shape).reshape(dim, -1).T + offset) / _SEARCH_GRID
        gaps = self.gaps(points)
        grid = gaps.reshape(shape)
        around = [np.roll(grid, step, axis) for step in (-1, 1) for axis in range(dim)]
        minima = np.flatnonzero(grid <= np.min(around, axis=0))
        for index in minima[np.argsort(gaps[minima])][:_SEARCH_STARTS]:
            self._follow(points[index], np.full(dim, 0.5 / _SEARCH_GRID))

    def check_points(self, count: float) -> None:
        """Raise `OutOfPoints` for a grid of more points than are allowed."""
        if count > self.max_points:
            lower, upper = self.prove_gap()
            centers = (lower + upper) / 2
            gaps = self.gaps(centers)
            raise OutOfPoints(gaps.min(), centers[gaps.argmin()])

    def batches(self, count: int) -> Iterator[slice]:
        """Split ``count`` points into batches whose matrices fit in the cache."""
        width = max(self.hamiltonian.size**2, len(self.hamiltonian.shifts))
        step = max(1, _BATCH_ELEMENTS // width)
        return (slice(start, start + step) for start in range(0, count, step))

    def _momenta(self, turns: np.ndarray) -> Iterator[np.ndarray]:
        return (2 * np.pi * turns[batch] for batch in self.batches(len(turns)))

    def _follow(self, start: np.ndarray, steps: np.ndarray) -> tuple[float, np.ndarray]:
        """Return a local minimum of the gap and its point, unless the gap closes."""
        gap, where = local_minimum(self.gaps, start, steps)
        if gap <= self.closed_gap:
            raise BandsTouch(gap, where)
        return gap, where


def direct_gaps(energies: np.ndarray, bands: range) -> np.ndarray:
    """Return for each row of sorted energies how far ``bands`` are from the others."""
    gaps = np.full(len(energies), np.inf)
    for border in bands.start, bands.stop:
        if 0 < border < energies.shape[1]:
            gaps = np.minimum(gaps, energies[:, border] - energies[:, border - 1])
    return gaps


def local_minimum(
    func: Callable[[np.ndarray], np.ndarray], start: np.ndarray, steps: np.ndarray
) -> tuple[float, np.ndarray]:
    """Return a minimum near ``start``, and its point. ``func`` takes points as rows.

    The method is Nelder and Mead's simplex, since a gap has no gradient at a node.
    """
    simplex = start + np.r_[np.zeros((1, len(steps))), np.diag(steps)]
    options = {"initial_simplex": simplex, "xatol": 1e-11, "fatol": np.inf}
    found = optimize.minimize(
        lambda point: func(point[None])[0], start, method="Nelder-Mead", options=options
    )
    return found.fun, found.x


def with_position_phases(
    frames: np.ndarray, steps: np.ndarray, positions: np.ndarray
) -> np.ndarray:
    """Prepare frames for an overlap with others that lie ``steps`` turns earlier.

    With the orbitals at ``positions``, the periodic part of a Bloch state is
    ``exp(-i k·x) u(k)``. Only the difference of the momenta enters an overlap.
    """
    return np.exp(-2j * np.pi * steps @ positions.T)[..., None] * frames


def link_phases(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the Berry phase ``-arg det <first|second>`` from frame to frame."""
    return -np.angle(np.linalg.slogdet(dagger(first) @ second)[0])


def eigenphase_sum(matrices: np.ndarray) -> np.ndarray:
    """Return the phase of each determinant, with its multiple of 2π.

    That multiple is the one reached from the identity, if no eigenvalue is negative.
    """
    return np.angle(np.linalg.eigvals(matrices)).sum(axis=-1)
