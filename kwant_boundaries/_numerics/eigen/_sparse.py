"""The levels of a sparse Hermitian matrix near one energy, with none left out.

SciPy's ``eigsh`` will not do here. The energy is usually an exact eigenvalue, at which
``H - E`` has no inverse. It is often that of a flat band, and a Krylov space holds just
one state of each level, so ``eigsh`` miscounts them.

The search keeps an interval around the energy in which it knows all levels, and widens
it in rounds. Each round does one of these, among the states that are not yet known:

- Shift-invert Lanczos finds the next levels, or shows that there is none (`Run`).
- Block inverse iteration takes many states at once from a level right at the shift.
- If the next levels are too crowded for Lanczos, or form a flat band, the shift moves
  up to them. The two sides of the energy then have a shift each.

Each eigenvector is checked by its residual, and then projected out (deflation).
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse

from ..._tolerances import CANCELLED, DEGENERATE
from .._scales import median_strongest_hopping, real_if_possible, row_sums
from .._threads import blas_threads
from ._lanczos import (
    AT_THE_SHIFT,
    Distances,
    Run,
    Shift,
    shift_with_pivoting,
    shift_without_pivoting,
)

# In units of the typical hopping: how far the shift keeps from the energy that is asked
# for, so that the factors exist even at an eigenvalue.
_OFFSET = 1e-12
# In the same units, the residual that is aimed at and the one that is still acceptable.
_AIMED_RESIDUAL, _WORST_RESIDUAL = 1e-13, 1e-10
# The most levels that one round looks for.
_MAX_BLOCK = 256
# If no more states than this are left, they are diagonalized as one block.
_FEW_STATES = 40
# A level with this many states is quicker to finish with a shift of its own.
_MANY_STATES = 5


class TooManyLevels(ValueError):
    """The eigenvectors that are wanted are more than the limit allows."""


class Neighbourhood:
    """Collects the eigenpairs of a Hermitian matrix outward from an energy.

    Successive requests reuse the factors and the levels that are known already.

    Parameters
    ----------
    matrix, energy
        The matrix, and the energy, which may be one of its eigenvalues.
    limit
        Raise `TooManyLevels` rather than keep more eigenvectors than this.
    report
        Is told now and then what fraction of the levels has been found.

    Attributes
    ----------
    unit
        The typical hopping. All other attributes have energies in this unit.
    center
        The energy, or the bound of the spectrum if it lies beyond that.
    values, vectors
        The eigenpairs that are known, in the order in which they were found.
    shifts, complete_to
        For the side below the energy (-1) and that above (1): the factors in use, and
        the distance up to which all levels are known.
    """

    def __init__(
        self,
        matrix: sparse.csr_array,
        energy: float,
        limit: float,
        report: Callable[[float], object] | None = None,
    ) -> None:
        self.unit = median_strongest_hopping(matrix)
        self.matrix = real_if_possible(matrix) / self.unit
        self.size, self.limit, self.report = matrix.shape[0], limit, report
        sums = row_sums(self.matrix)
        # The rounding of a residual is larger in the row of a hard wall.
        self.row_scale = np.maximum(sums, 1)[:, None]
        # Beyond the spectrum, the order of the distances no longer changes.
        self.center = float(np.clip(energy / self.unit, -sums.max(), sums.max()))
        self.offset = _OFFSET * max(1, abs(self.center))
        self.tolerance, self.random = _AIMED_RESIDUAL, np.random.default_rng(0)
        self.values = np.zeros(0)
        self.vectors = np.zeros((self.size, 0), self.matrix.dtype)

        self._needs_pivoting = False
        self._shifts_at_levels: set[float] = set()
        # The sides whose shift should move, and the count of levels when it last could
        # not.
        self._stalled: set[int] = set()
        self._known_when_stuck = -1
        # The present request: a number of levels, or else a distance.
        self._count: int | None = None
        self._within = 0.0

        self.shifts = dict.fromkeys((-1, 1), self._factorize(self.center, 1))
        self.complete_to = dict.fromkeys((-1, 1), 0.0)

    def nearest(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the ``count`` nearest eigenpairs, sorted by energy."""
        self._count = count
        while True:
            distances = np.abs(self.values - self.center)
            # With enough levels in hand, only those in the complete interval are sure.
            sure = np.sum(distances <= min(self.complete_to.values()) + 4 * self.offset)
            wanted = count - (len(distances) if len(distances) < count else sure)
            if not self._round(max(1, int(wanted))):
                return self._sorted(np.argsort(distances)[:count])

    def within(self, distance: float) -> tuple[np.ndarray, np.ndarray]:
        """Return all eigenpairs within a distance of the energy, sorted by energy."""
        radius = distance / self.unit
        self._count, self._within = None, radius
        while True:
            inside = np.flatnonzero(np.abs(self.values - self.center) <= radius)
            # A huge flat band is refused early, before it has filled the memory.
            if len(inside) > 32 and len(inside) + self._remaining(radius) > self.limit:
                raise TooManyLevels
            if not self._round(max(1, 2 * len(inside))):
                return self._sorted(inside)

    def whole_levels(
        self, count: int, degenerate: float = DEGENERATE
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the ``count`` nearest eigenpairs, and all degenerate with them.

        Part of a degenerate level would be an arbitrary part. Levels are degenerate if
        they are this close, in units of the typical hopping.
        """
        energies = self.nearest(count)[0] / self.unit
        radius = np.abs(energies - self.center).max()
        # Far from zero, as in a wall, rounding alone splits a level by more than that.
        rounding = CANCELLED * np.abs(energies).max()
        return self.within((radius + degenerate + rounding) * self.unit)

    @property
    def _radius(self) -> float:
        """The distance up to which the present request needs all levels."""
        if self._count is None:
            return self._within
        if len(self.values) < self._count:
            return np.inf
        # It stops just short of the farthest level, whose other states are not needed.
        distances = np.sort(np.abs(self.values - self.center))
        return distances[self._count - 1] - 4 * self.offset

    def _round(self, wanted: int) -> bool:
        """Work on the side that lags behind, or return False if the request is met."""
        side = min(self.complete_to, key=self.complete_to.__getitem__)
        known = len(self.values)
        unknown = self.size - known
        if self.complete_to[side] >= self._radius or not unknown:
            return False
        if known > self.limit:
            raise TooManyLevels
        wanted = min(wanted, _MAX_BLOCK)
        # BLAS gains from threads only on blocks of 50 vectors or more.
        with blas_threads(20 * wanted):
            if side in self._stalled:
                self._move_shift(side)
            shift = self.shifts[side]
            if unknown <= max(_FEW_STATES, 2 * wanted) + 2:
                # All that is left fits in one block, which needs no shift.
                if not self._inverse_iteration(None, self._noise(unknown), unknown):
                    self._relax_tolerance()
            elif shift.energy in self._shifts_at_levels:
                self._inverse_iteration(shift, self._noise(wanted + 2), wanted)
                # Stop once the level is used up, or gives only states that are too far.
                new = np.abs(self.values[known:] - self.center)
                if np.sum(new <= self._radius) < min(wanted, 8):
                    self._shifts_at_levels.remove(shift.energy)
            else:
                self._lanczos(side, wanted)
        self._show_progress(0)
        return True

    def _lanczos(self, side: int, wanted: int) -> None:
        """Run Lanczos until it has the wanted levels, or has shown there are none."""
        shift = self.shifts[side]
        sides = self._sides_of(shift)
        # The costlier the factors, the more steps are worth trying before new ones.
        steps = int(30 + 3 * wanted + min(shift.fill / 2, 150))
        steps = min(steps, self.size - len(self.values))
        run = Run(shift, self._deflated, self._noise(1)[:, 0], steps)
        for converged in run.converge(self._window(shift), wanted):
            self._show_progress(converged)
        self._extend_interval(shift, run.empty_interval())
        if min(self.complete_to[each] for each in sides) >= self._radius:
            return
        if not (converged := len(run.converged)):
            self._stalled.update(sides)
            return

        ritz_vectors = run.space.vectors(run.converged)
        is_last = self._count is not None and converged == wanted < _MAX_BLOCK
        found = self._inverse_iteration(
            shift, ritz_vectors, converged, min_steps=1, margin=1 if is_last else 10
        )
        if shift.error and found < converged:  # The quick factors were too inexact.
            self._needs_pivoting = True
            pivoted = self._factorize(shift.energy, -side)
            self.shifts.update(dict.fromkeys(sides, pivoted))
            return
        if not found:
            self._relax_tolerance()
        if np.isfinite(self._radius) and self.complete_to[side] < self._radius:
            noise = self._noise(1)[:, 0]
            self._extend_interval(shift, run.verify(self._window(shift), noise))
        # Lanczos takes a flat band one state at a time. Move the shift onto it.
        for each in sides:
            off = np.abs(each * (self.values - self.center) - self.complete_to[each])
            if np.sum(off < 100 * self.offset + 2 * shift.error) >= _MANY_STATES:
                self._stalled.add(each)

    def _inverse_iteration(
        self,
        shift: Shift | None,
        block: np.ndarray,
        wanted: int,
        min_steps: int = 3,
        margin: float = 10,
    ) -> int:
        """Improve a block of vectors while that pays, and keep those that converge.

        Each step applies the inverse, and diagonalizes the matrix within the block (the
        Rayleigh-Ritz method). Later vectors inherit the errors of these ones, so the
        aim is ``margin`` times below the tolerance. Returns how many were kept.
        """
        previous = np.full(block.shape[1], np.inf)
        for step in range(1, 41):
            block = self._deflated(shift.iterate(block) if shift else block)
            block = linalg.qr(block, mode="economic", check_finite=False)[0]
            # Normalizing magnifies what the first deflation has left.
            block = self._deflated(block)
            applied = self.matrix @ block
            values, rotation = np.linalg.eigh(block.conj().T @ applied)
            block = block @ rotation
            residuals = applied @ rotation - block * values
            scale = np.maximum(self.row_scale, np.abs(values))
            errors = np.linalg.norm(residuals / scale, axis=0)
            if step >= 3 and errors.max() > self.tolerance:
                # What lies along the earlier vectors is their error, not this one's.
                rest = np.linalg.norm(self._deflated(residuals) / scale, axis=0)
                errors = np.minimum(errors, np.maximum(rest, errors / 30))
            # A column that has lost norm in the deflation was a known vector.
            is_new = np.abs(np.linalg.norm(block, axis=0) - 1) < 1e-13
            good = is_new & (errors <= self.tolerance)

            very_good = np.sum(errors[good] <= self.tolerance / margin)
            if step >= min_steps and very_good >= wanted:
                break
            ranked = np.sort(errors)
            improving = (ranked > self.tolerance) & (ranked < previous / 4)
            if step >= 3 and (good.sum() >= wanted or not improving.any()):
                break
            previous = ranked
        self.values = np.r_[self.values, values[good]]
        self.vectors = np.vstack([self.vectors.T, block.T[good]]).T  # Column by column.
        return int(good.sum())

    def _factorize(self, energy: float, direction: int) -> Shift:
        """Factorize at a shift just below (-1) or just above (1) an energy."""
        energies = [energy + direction * x * self.offset for x in (1, 0.77, 0.53)]
        noise, scale = self._noise(1)[:, 0], self.row_scale[:, 0]
        with blas_threads(0):
            if not self._needs_pivoting and (
                shift := shift_without_pivoting(self.matrix, energies[0], scale, noise)
            ):
                return shift
            shift = shift_with_pivoting(self.matrix, energies)
            if np.linalg.norm(self._deflated(shift.solve(noise))) > AT_THE_SHIFT:
                self._shifts_at_levels.add(shift.energy)
        return shift

    def _move_shift(self, side: int) -> None:
        """Take a side's shift to the end of the interval in which all is known."""
        self._stalled.remove(side)
        edge = self.center + side * self.complete_to[side]
        if side * (edge - self.shifts[side].energy) > 4 * self.offset:
            self.shifts[side] = self._factorize(edge, -side)
            return
        # It is there already.
        if len(self.values) == self._known_when_stuck:
            self._relax_tolerance()
        self._known_when_stuck = len(self.values)

    def _relax_tolerance(self) -> None:
        """Triple the residual tolerance, after a round in which nothing converged."""
        self.tolerance *= 3
        if self.tolerance > _WORST_RESIDUAL:
            raise RuntimeError(
                "The sparse solver could not resolve the levels near the energy "
                f"{self.center * self.unit:.6g}. Leave near= out, and raise "
                "max_orbitals, to diagonalize the system fully."
            )

    def _sides_of(self, shift: Shift) -> list[int]:
        return [side for side, each in self.shifts.items() if each is shift]

    def _window(self, shift: Shift) -> Distances:
        """Return how far a shift has to look on each of the sides that it serves."""
        return {
            side: self._radius + side * (self.center - shift.energy)
            for side in self._sides_of(shift)
        }

    def _extend_interval(self, shift: Shift, empty: Distances) -> None:
        """Add an ``empty`` interval around a shift to the known one, if they meet."""
        for side, distance in self.complete_to.items():
            position = side * (shift.energy - self.center)
            if position - empty[-side] <= distance + 2 * self.offset:
                self.complete_to[side] = max(distance, position + empty[side])

    def _remaining(self, radius: float) -> float:
        """Estimate from below how many levels within ``radius`` are still unknown.

        The weight of a random vector in a subspace is about its dimension. Inverse
        iteration extracts that part of each of eight random vectors.
        """
        noise = block = self._noise(min(8, self.size - len(self.values)))
        for _ in range(3):
            block = self._deflated(self.shifts[1].solve(block))
            block = linalg.qr(block, mode="economic", check_finite=False)[0]
        distances = np.linalg.norm(self.matrix @ block - self.center * block, axis=0)
        overlaps = block[:, distances <= radius].conj().T @ noise
        return float(np.sum(np.abs(overlaps) ** 2) / 8)

    def _show_progress(self, converging: int) -> None:
        if self.report and self._count:
            self.report(min(1, (len(self.values) + converging) / (self._count + 1)))

    def _noise(self, columns: int) -> np.ndarray:
        """Return random vectors that are orthogonal to all known eigenvectors."""
        noise = self.random.standard_normal((self.size, columns))
        return self._deflated(noise.astype(self.matrix.dtype))

    def _deflated(self, block: np.ndarray) -> np.ndarray:
        """Project out the known eigenvectors."""
        if not len(self.values):
            return block
        return block - self.vectors @ (block.conj().T @ self.vectors).conj().T

    def _sorted(self, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return some known eigenpairs in the order of energy, in the user's units."""
        chosen = chosen[np.argsort(self.values[chosen])]
        return self.values[chosen] * self.unit, self.vectors[:, chosen]
