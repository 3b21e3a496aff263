"""A group of bands over the Brillouin zone, and the proof that it touches no other.

A grid alone cannot show that a gap is open, since a node may lie between its points.
But the hoppings bound ``dH/dk``. Within a small box around a point, ``H`` therefore
changes by at most some ``ε``, and two theorems say what can happen there:

- No level moves by more than ``ε`` (Weyl's inequality).
- The space of the bands turns by an angle with ``sin 2θ ≤ 2ε / gap`` (the theorem of
  Davis and Kahan).

`Bundle.prove_gap` halves boxes until both are small enough. The second bound lets the
other modules follow the states from box to box with no doubt about multiples of 2π.

In a real crystal, ``dH/dk`` is that of its steepest band, and far above the velocities
beside a small gap. The boxes would then be millions. So there is a second test, which
writes ``H`` in the eigenstates of the box's centre, with a block ``A`` for those below
the gap, ``C`` for those above it, and ``B`` between them. Since ``B`` only repels the
levels, the gap is at least ``d = min C - max A``, and ``tan 2θ ≤ 2 ‖B‖ / d`` (Davis and
Kahan again). As ``d`` is concave in ``H``, it is least at a corner of the box, up to an
error of the second order in the width.

Momenta are given in *turns* here, one turn being 2π. The corners of all boxes are then
binary fractions, which compare exactly.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import optimize

from .._series import FourierSeries, dagger

# The angle by which states may turn from the centre of a box. Below π/4, no two states
# of one box are orthogonal.
_WIDEST_ANGLE = 0.75
# The number of matrix elements in a batch of points, so that it fits in the cache.
_BATCH_ELEMENTS = 2**19
# With this many boxes still open, the test at their corners pays for its preparation.
_SEVERAL_BOXES = 200
# With this many boxes still open, a shrinking gap is followed to its minimum.
_MANY_BOXES = 2000
# A quick proof takes about a second: it has this many matrix elements at all points.
_QUICK_PROOF = 3_000_000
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
            if self.below_zero:
                gaps.append(self._between(*np.split(energies, [self.bands.stop], 1)))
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
        moving = h if self.below_zero else h.traceless
        slopes = moving.tight_slopes(positions)
        half_width, turning = np.full(h.dim, 1 / 8), np.zeros(h.dim)
        if self.sector:  # Its own turning may take up to half of the angle.
            turning = 2 * np.pi * self.sector.traceless.slopes(positions)
            while turning @ half_width > np.sin(angle) - np.sin(angle / 2):
                half_width[np.argmax(turning * half_width)] /= 2

        @cache
        def bends() -> np.ndarray:
            """Return a bound on the second derivative of H along each axis."""
            gradient = moving.gradient(positions)
            return np.diag([each.tight_slopes(positions) for each in gradient])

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
            allowed = np.arcsin(np.sin(angle) - turning @ half_width)
            proved = (gaps - self.closed_gap / 2) * np.sin(2 * allowed) > 2 * change
            if h.dim > 1 and (~proved).sum() > _SEVERAL_BOXES:
                # H differs by this much from its interpolation between the corners.
                error = bends() @ (2 * np.pi * half_width) ** 2 / 2
                slack = 2 * error + self.closed_gap
                needed = slack + 2 * change / np.tan(2 * allowed)
                if (hopeful := ~proved & (gaps > needed)).any():
                    d = self._corner_gaps(
                        centers[hopeful], half_width, positions, needed
                    )
                    # A band between two gaps turns towards both.
                    sines = np.sin(np.arctan2(2 * change, d - slack) / 2)
                    proved[hopeful] = np.linalg.norm(sines, axis=1) < np.sin(allowed)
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

    def check_gap(self, must_prove: bool, half_zone: bool = False) -> None:
        """Prove that the gap is open, or only search for a node if a proof is slow."""
        quick = min(self.max_points, _QUICK_PROOF // self.hamiltonian.size**2)
        bundle = self if must_prove else replace(self, max_points=quick)
        try:
            # No state is followed, so the angle may be the widest that the bounds know.
            bundle.prove_gap(angle=np.pi / 4, half_zone=half_zone)
        except OutOfPoints:
            if must_prove:
                raise
            gaps = self.gaps(points := self.valleys())
            if gaps.min() <= self.closed_gap:
                raise BandsTouch(gaps.min(), points[gaps.argmin()]) from None

    def valleys(self, count: int = _SEARCH_STARTS) -> np.ndarray:
        """Return up to ``count`` local minima of the gap. A lower one may escape.

        The search follows the gap downhill from its lowest local minima on a grid.
        Around a node the gap is a cone, which leads the search to it from far away.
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
        starts = points[minima[np.argsort(gaps[minima])][:count]]
        steps = np.full(dim, 0.5 / _SEARCH_GRID)
        return np.array([local_minimum(self.gaps, x, steps)[1] for x in starts])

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

    @property
    def _borders(self) -> list[int]:
        """The number of levels below each of the one or two gaps."""
        ends = self.bands.start, self.bands.stop
        return [n for n in ends if 0 < n < self.hamiltonian.size] or [self.bands.stop]

    def _between(self, below: np.ndarray, above: np.ndarray) -> np.ndarray:
        """Return the gap between rows of levels, or the widest one centred on zero."""
        top, bottom = below.max(axis=1), above.min(axis=1, initial=np.inf)
        if self.below_zero:
            return 2 * np.minimum(-top, bottom).clip(min=0)
        return bottom - top

    def _corner_gaps(
        self,
        centers: np.ndarray,
        half_width: np.ndarray,
        positions: np.ndarray,
        needed: float,
    ) -> np.ndarray:
        """Return the least ``min C - max A`` at the corners, for each box and border.

        A box is given up as soon as that is below ``needed``.
        """
        h, results = self.hamiltonian, []
        corners = half_width * list(itertools.product((-1, 1), repeat=h.dim))
        for k in self._momenta(centers):
            central = np.linalg.eigh(h.at(k))[1]
            least = np.full((len(k), len(self._borders)), np.inf)
            for corner in corners:
                left = least.min(axis=1) > needed
                basis = with_position_phases(central[left], -corner, positions)
                matrix = dagger(basis) @ h.at(k[left] + 2 * np.pi * corner) @ basis
                for i, n in enumerate(self._borders):
                    blocks = matrix[:, :n, :n], matrix[:, n:, n:]
                    gaps = self._between(*map(np.linalg.eigvalsh, blocks))
                    least[left, i] = np.minimum(least[left, i], gaps)
            results.append(least)
        return np.concatenate(results)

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
