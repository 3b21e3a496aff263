"""Matrices that are periodic in the momentum, as finite Fourier series.

A Bloch Hamiltonian is ``H(k) = Σ_d h_d exp(i k·d)``, where ``h_d`` is the hopping to
the cell ``d``. A symmetry that moves sites to other cells has the same form. The
coefficients give rigorous bounds on the norm of ``H`` and of ``dH/dk``, on which the
proof of a gap rests. This is the dense form, for a small cell; `systems.Hamiltonian` is
the sparse one.

Several methods take ``positions``, with a row ``x_i`` for each orbital, in units of the
lattice vectors. They then use the Bloch phases ``exp(i k·(d + x_j - x_i))``. That is a
change of basis which keeps all levels, but changes how fast the states vary with ``k``.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from .._tolerances import CANCELLED
from ._scales import hard_walls

# A hard wall is lowered to this multiple of the other terms. That moves the levels by
# 1e-7 of them, and leaves a dense eigensolver about as many digits.
_HIGHEST_WALL = 1e7
# With more terms than the neighbours of a square give, the sum of their norms is
# several times the true slope. Sampling then pays, if it takes no more elements than
# this.
_FEW_TERMS, _MAX_SAMPLED_ELEMENTS = 9, 10_000_000
# The samples for each period of the fastest term. They miss a maximum by under 14%.
_OVERSAMPLING = 6


@dataclass(frozen=True, eq=False)
class FourierSeries:
    """The matrix ``Σ_n matrices[n] exp(i k·shifts[n])``.

    Attributes
    ----------
    shifts
        Whole numbers, with a row for each term and a column for each momentum.
    matrices
        The coefficient of each term. `transformed` can put an axis before those, for a
        stack of lattices, which `HalfSpace` takes.
    error
        The norm by which the series may miss a function that it was fitted to.
    """

    shifts: np.ndarray
    matrices: np.ndarray
    error: float = 0.0

    @classmethod
    def constant(cls, matrix: np.ndarray, dim: int) -> Self:
        """Return a matrix that depends on none of ``dim`` momenta."""
        return cls(np.zeros((1, dim), int), np.asarray(matrix, complex)[None])

    @classmethod
    def from_samples(cls, samples: np.ndarray) -> Self:
        """Interpolate matrices on a regular grid with an odd number of points."""
        grid, block = samples.shape[:-2], samples.shape[-2:]
        axes = range(len(grid))
        matrices = np.fft.fftshift(np.fft.fftn(samples, axes=axes), axes)
        matrices = matrices.reshape(-1, *block) / np.prod(grid)
        shifts = np.indices(grid).reshape(len(grid), -1).T - np.array(grid) // 2
        sizes = np.abs(matrices).max(axis=(1, 2))
        keep = sizes >= CANCELLED * sizes.max()
        return cls(shifts[keep], matrices[keep])

    @classmethod
    def from_terms(
        cls, shifts: np.ndarray, matrices: np.ndarray, error: float = 0.0
    ) -> Self:
        """Add up the terms that have the same shift."""
        distinct, which = np.unique(shifts, axis=0, return_inverse=True)
        sums = np.zeros((len(distinct), *matrices.shape[1:]), complex)
        for index, matrix in zip(which.ravel(), matrices, strict=True):
            sums[index] += matrix
        return cls(distinct, sums, error)

    @property
    def dim(self) -> int:
        """The number of momenta."""
        return self.shifts.shape[1]

    @property
    def size(self) -> int:
        """The number of orbitals."""
        return self.matrices.shape[-1]

    @property
    def reach(self) -> np.ndarray:
        """The number of cells that the longest hopping spans along each axis."""
        return np.abs(self.shifts).max(axis=0, initial=0)

    def at(self, k: np.ndarray) -> np.ndarray:
        """Return the matrix at ``k``. Leading axes of ``k`` give a stack."""
        phases, block = np.exp(1j * (k @ self.shifts.T)), self.matrices.shape[1:]
        flat = phases @ self.matrices.reshape(-1, math.prod(block))
        return flat.reshape(*k.shape[:-1], *block)

    # Algebra

    def transformed(self, dim: int, k: np.ndarray) -> FourierSeries:
        """Keep the first ``dim`` axes, and Fourier transform along the others.

        Several rows of ``k`` give a stack of lattices.
        """
        kept, group = np.unique(self.shifts[:, :dim], axis=0, return_inverse=True)
        sums = np.zeros((*k.shape[:-1], len(kept), *self.matrices.shape[1:]), complex)
        for i, mine in enumerate(group.ravel() == np.arange(len(kept))[:, None]):
            terms = FourierSeries(self.shifts[mine, dim:], self.matrices[mine])
            sums[..., i, :, :] = terms.at(k)
        return FourierSeries(kept, sums, self.error)

    def sliced(self, k: Sequence[float | None]) -> FourierSeries:
        """Fix the momenta whose entry in ``k`` is not None."""
        fixed = np.array([value for value in k if value is not None], float)
        if not len(fixed):
            return self
        running_first = np.argsort([value is not None for value in k], kind="stable")
        turned = replace(self, shifts=self.shifts[:, running_first])
        return turned.transformed(self.dim - len(fixed), fixed)

    def composed(self, action: np.ndarray) -> FourierSeries:
        """Return ``H(action @ k)``, for a matrix of whole numbers."""
        return replace(self, shifts=np.rint(self.shifts @ action).astype(int))

    def conjugate(self) -> FourierSeries:
        """Return the complex conjugate of the matrix at each ``k``."""
        return FourierSeries(-self.shifts, self.matrices.conj(), self.error)

    def adjoint(self) -> FourierSeries:
        """Return the Hermitian conjugate of the matrix at each ``k``."""
        return FourierSeries(-self.shifts, dagger(self.matrices), self.error)

    def scaled(self, factor: complex) -> FourierSeries:
        """Return the matrix times a number. The ``error`` stays as it is."""
        return replace(self, matrices=factor * self.matrices)

    def plus_identity(self, factor: float) -> FourierSeries:
        """Return the matrix plus a multiple of the identity."""
        return self + self.constant(factor * np.eye(self.size), self.dim)

    def __add__(self, other: FourierSeries) -> FourierSeries:
        shifts = np.r_[self.shifts, other.shifts]
        matrices = np.r_[self.matrices, other.matrices]
        return self.from_terms(shifts, matrices, max(self.error, other.error))

    def __matmul__(self, other: FourierSeries) -> FourierSeries:
        shifts = (self.shifts[:, None] + other.shifts).reshape(-1, self.dim)
        matrices = self.matrices[:, None] @ other.matrices
        return self.from_terms(shifts, np.concatenate(matrices))

    # Scales of energy

    @cached_property
    def norm(self) -> float:
        """A bound on the norm of the matrix, at any ``k``."""
        return _norm_bound(self.matrices)

    @cached_property
    def scale(self) -> float:
        """A bound on half of the bandwidth: the unit against which gaps are small.

        A multiple of the identity changes no gap and no eigenvector, and a hard wall
        changes them very little. So neither counts.
        """
        free = ~self._walls
        return _norm_bound(_traceless(self.matrices[:, free][:, :, free]))

    @cached_property
    def offset(self) -> float:
        """The mean on-site energy outside of hard walls."""
        return float(self._onsite[~self._walls].mean())

    def with_lower_walls(self) -> FourierSeries:
        """Lower the hard walls, whose rounding errors would drown all other levels.

        They keep their ratios. Near an atomic limit, ordinary levels look like walls,
        and the gaps between those must stay open.
        """
        if not self._walls.any():
            return self
        heights, walls = np.abs(self._onsite), np.flatnonzero(self._walls)
        cap = _HIGHEST_WALL * (heights[~self._walls].max() + self._hopping)
        factor = min(1, cap / heights[walls].min())
        matrices, home = self.matrices.copy(), np.flatnonzero(~self.shifts.any(axis=1))
        matrices[home[0], walls, walls] *= factor
        return replace(self, matrices=matrices)

    @cached_property
    def _onsite(self) -> np.ndarray:
        diagonals = self.matrices.diagonal(axis1=1, axis2=2)
        return diagonals[~self.shifts.any(axis=1)].sum(axis=0).real

    @cached_property
    def _hopping(self) -> float:
        """The largest sum of the hoppings from one orbital."""
        sizes, index = np.abs(self.matrices), np.arange(self.size)
        sizes[np.flatnonzero(~self.shifts.any(axis=1))[:, None], index, index] = 0
        return float(sizes.sum(axis=(0, 2)).max())

    @cached_property
    def _walls(self) -> np.ndarray:
        walls = hard_walls(np.abs(self._onsite), self._hopping) if self._hopping else []
        return walls[0] if walls else np.zeros(self.size, bool)

    # Derivatives

    @cached_property
    def traceless(self) -> FourierSeries:
        """The matrix less its mean diagonal element, at each ``k``."""
        return replace(self, matrices=_traceless(self.matrices))

    def gradient(self, positions: np.ndarray) -> list[FourierSeries]:
        """Return ``dH/dk`` for each momentum, with the orbitals at ``positions``."""
        derivatives = []
        for axis, x in enumerate(positions.T):
            distances = self.shifts[:, axis, None, None] + x - x[:, None]
            derivatives.append(
                FourierSeries(self.shifts, 1j * distances * self.matrices)
            )
        return derivatives

    def slopes(self, positions: np.ndarray) -> np.ndarray:
        """Return a bound on the norm of the `gradient`, for each momentum."""
        return np.array([each.norm for each in self.gradient(positions)])

    def tight_slopes(self, positions: np.ndarray) -> np.ndarray:
        """Return `slopes` of a Hermitian matrix, lowered by sampling where that pays.

        A trigonometric polynomial of degree ``n`` falls from its maximum no faster than
        ``cos(n Δk)``. So its largest value on a grid bounds it everywhere.
        """
        bounds = self.slopes(positions)
        counts = np.maximum(_OVERSAMPLING * self.reach, 1)
        is_costly = self.dim > 2 or counts.prod() * self.size**2 > _MAX_SAMPLED_ELEMENTS
        if len(self.shifts) <= _FEW_TERMS or is_costly:
            return bounds
        grid = 2 * np.pi * np.indices(counts).reshape(self.dim, -1).T / counts
        sampled = [
            np.abs(np.linalg.eigvalsh(derivative.at(grid))).max()
            for derivative in self.gradient(positions)
        ]
        worst_miss = np.cos(np.pi / _OVERSAMPLING) ** self.dim
        return np.minimum(bounds, np.array(sampled) / worst_miss)

    def spring_positions(self, power: int) -> np.ndarray:
        """Return the positions at which springs along the hoppings hold the orbitals.

        They minimize ``Σ |h_d,ij|**power (d + x_j - x_i)²``, and so tell from the
        hoppings alone roughly where each orbital is.
        """
        springs = np.abs(self.matrices)
        springs[:, np.arange(self.size), np.arange(self.size)] = 0
        springs = (springs / (springs.max() or 1)) ** power
        total = springs.sum(axis=0)
        laplacian = np.diag(total.sum(axis=1)) - total
        forces = springs.sum(axis=2).T @ self.shifts
        return np.linalg.lstsq(laplacian, forces, rcond=1e-9)[0]

    @cached_property
    def smooth_positions(self) -> np.ndarray:
        """The `spring_positions` along those axes where they lower the slope, else 0.

        In a supercell of ``n`` cells along an axis they divide it by ``n``, so that a
        supercell needs no more work per orbital than its small cell.
        """
        positions, slopes = self.spring_positions(1), self.traceless.slopes
        return positions * (slopes(positions) < 0.9 * slopes(0 * positions))


def generic_points(count: int, dim: int, seed: int = 0) -> np.ndarray:
    """Return momenta at which a short series vanishes only if it does everywhere."""
    return np.random.default_rng(seed).uniform(-np.pi, np.pi, (count, dim))


def invariant_momenta(dim: int) -> np.ndarray:
    """Return the momenta with ``k = -k``: all rows of 0 and π, in ascending order."""
    return np.array(list(itertools.product((0, np.pi), repeat=dim)))


def dagger(matrices: np.ndarray) -> np.ndarray:
    """Return the Hermitian conjugate of each matrix."""
    return matrices.conj().swapaxes(-1, -2)


def _traceless(matrices: np.ndarray) -> np.ndarray:
    size = matrices.shape[1]
    means = np.trace(matrices, axis1=1, axis2=2) / size
    return matrices - means[:, None, None] * np.eye(size)


def _norm_bound(matrices: np.ndarray) -> float:
    """Bound the norm of a sum of these matrices, whatever their phases.

    There are two bounds: the sum of their norms, which is good for a small cell with
    dense blocks, and the norm of the sum of their magnitudes, good for a large one.
    """
    by_term = 0.0
    for matrix in matrices:  # Those between large cells are mostly empty.
        if (block := matrix[matrix.any(axis=1)][:, matrix.any(axis=0)]).size:
            by_term += float(np.linalg.svd(block, compute_uv=False)[0])
    by_element = np.linalg.svd(np.abs(matrices).sum(axis=0), compute_uv=False)[0]
    return min(by_term, float(by_element))
