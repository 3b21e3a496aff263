"""The levels of a sparse matrix near one energy, with none left out.

SciPy's ``eigsh`` alone will not do. Here the energy is usually an exact eigenvalue,
often of a flat band, and a Krylov space holds just one vector of each level.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import linalg as sparse_linalg

from .._scales import real_if_possible, row_sums, typical

# In units of the typical hopping: how far the shift keeps from the energy asked
# for, and the residual that is aimed at and the one that is still acceptable.
_OFFSET = 1e-12
_RESIDUAL, _WORST_RESIDUAL = 1e-13, 1e-10
_BLOCK, _KRYLOV, _RESTARTS = 256, 40, 4


class TooManyLevels(ValueError):
    """The eigenvectors that are wanted do not fit the limit."""


@dataclass
class _Shift:
    """A factorization, and whether block iteration with it is worth another try."""

    energy: float
    solve: Callable[[np.ndarray], np.ndarray]
    fruitful: bool = True
    stalled: bool = False


class Neighbourhood:
    """Collects eigenpairs outward from ``energy``, at most ``limit`` of them.

    Each eigenvector is checked by its residual, and then projected out. The search
    goes on from fresh random vectors until nothing is left in the wanted interval.
    Block inverse iteration takes the levels at the shift, and Arnoldi those farther
    away. If these are too crowded for it, the shift moves up to them.
    """

    def __init__(self, matrix: sparse.csr_array, energy: float, limit: float) -> None:
        self.unit, self.limit, self.size = typical(matrix), limit, matrix.shape[0]
        self.matrix = real_if_possible(matrix) / self.unit
        sums = row_sums(self.matrix)
        self.row_scale = np.maximum(sums, 1)[:, None]
        # Beyond the spectrum, the order of the distances no longer changes.
        self.center = float(np.clip(energy / self.unit, -sums.max(), sums.max()))
        self.offset = _OFFSET * max(1, abs(self.center))
        self.tolerance, self.random = _RESIDUAL, np.random.default_rng(0)
        self.values = np.zeros(0)
        self.vectors = np.zeros((self.size, 0), self.matrix.dtype)
        # By side: the factorization, and up to where all levels have been found.
        self.shifts = dict.fromkeys((-1, 1), self._factorize(self.center, 1))
        self.reach = dict.fromkeys((-1, 1), 0.0)

    def nearest(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the ``count`` nearest eigenpairs, sorted by energy."""
        while True:
            distances = np.sort(np.abs(self.values - self.center))
            radius = distances[count - 1] if len(distances) >= count else np.inf
            known = np.sum(distances <= min(self.reach.values()) + 4 * self.offset)
            wanted = count - (len(distances) if len(distances) < count else known)
            if not self._advance(radius - 4 * self.offset, max(1, int(wanted))):
                return self._sorted(np.argsort(abs(self.values - self.center))[:count])

    def within(self, distance: float) -> tuple[np.ndarray, np.ndarray]:
        """Return all eigenpairs within a distance, sorted by energy."""
        radius = distance / self.unit
        while True:
            inside = np.flatnonzero(np.abs(self.values - self.center) <= radius)
            if len(inside) > 32 and len(inside) + self._remaining(radius) > self.limit:
                raise TooManyLevels
            if not self._advance(radius, max(1, 2 * len(inside))):
                return self._sorted(inside)

    def _advance(self, radius: float, wanted: int) -> bool:
        """Take one step of the search, or return False if ``radius`` is cleared."""
        side = min(self.reach, key=self.reach.__getitem__)
        free = self.size - len(self.values)
        if self.reach[side] >= radius or not free:
            return False
        if len(self.values) > self.limit:
            raise TooManyLevels
        if self.shifts[side].stalled:
            edge = self.center + side * self.reach[side]
            self.shifts[side] = self._factorize(edge, -side)
        shift, wanted = self.shifts[side], min(wanted, _BLOCK)
        distance = abs(self.center + side * radius - shift.energy) + 2 * self.offset

        if len(self.values) and np.isfinite(radius) and self._is_clear(shift, distance):
            self._cover(shift, distance)
        elif free <= max(_KRYLOV, 2 * wanted) + 2:
            # All that is left fits in one block, which needs no shift.
            plain = _Shift(shift.energy, lambda block: block)
            self._insist(self._iterate(plain, self._noise(free), free))
        elif shift.fruitful:
            found = self._iterate(shift, self._noise(wanted + 2), wanted)
            shift.fruitful = found >= min(wanted, 8)
        else:
            self._arnoldi(shift, min(wanted, _BLOCK // 2))
        return True

    def _arnoldi(self, shift: _Shift, wanted: int) -> None:
        operator = sparse_linalg.LinearOperator(
            self.matrix.shape,
            lambda x: self._deflated(shift.solve(self._deflated(x))),
            dtype=self.matrix.dtype,
        )

        def run(count: int, **options: float) -> tuple[np.ndarray, np.ndarray]:
            ncv, start = max(_KRYLOV, 2 * count + 1), self._noise(1)[:, 0]
            return sparse_linalg.eigsh(operator, count, ncv=ncv, v0=start, **options)

        try:
            inverses, vectors = run(wanted, tol=1e-14, maxiter=_RESTARTS)
        except sparse_linalg.ArpackError as error:
            vectors = getattr(error, "eigenvectors", self.vectors[:, :0])
            if not (vectors.size and self._iterate(shift, vectors, vectors.shape[1])):
                self._cover(shift, 0.98 / abs(run(1, tol=1e-3)[0][0]))
                self._move_on(shift)
            return
        self._cover(shift, 1 / np.abs(inverses).max())
        found = self._iterate(shift, vectors, wanted)
        if not found and wanted > 1:
            found = self._iterate(shift, vectors[:, [np.abs(inverses).argmax()]], 1)
        self._insist(found)

    def _move_on(self, shift: _Shift) -> None:
        """Give up a shift, unless it has no room to move."""
        shift.stalled = True
        if min(self.reach.values()) <= abs(shift.energy - self.center) + self.offset:
            self._insist(0)

    def _insist(self, found: int) -> None:
        """Answer a round that should have found something by asking for less."""
        self.tolerance *= 1 if found else 3
        if self.tolerance > _WORST_RESIDUAL:
            raise RuntimeError(
                "The sparse solver could not resolve the levels near the energy "
                f"{self.center * self.unit:.6g}. Diagonalize the system fully."
            )

    def _iterate(self, shift: _Shift, block: np.ndarray, wanted: int) -> int:
        """Do inverse iteration while it pays, and keep the converged vectors."""
        previous = np.full(block.shape[1], np.inf)
        for step in range(40):
            block = self._deflated(shift.solve(block))
            block = linalg.qr(block, mode="economic", check_finite=False)[0]
            block = self._deflated(block)
            applied = self.matrix @ block
            values, rotation = np.linalg.eigh(block.conj().T @ applied)
            block = block @ rotation
            residuals = applied @ rotation - block * values
            scale = np.maximum(self.row_scale, np.abs(values))
            errors = np.linalg.norm(residuals / scale, axis=0)
            if step >= 2 and errors.max() > self.tolerance:
                # What lies along the earlier vectors is their error, not this one's.
                rest = np.linalg.norm(self._deflated(residuals) / scale, axis=0)
                errors = np.minimum(errors, np.maximum(rest, errors / 30))
            good = errors <= self.tolerance
            good &= np.abs(np.linalg.norm(block, axis=0) - 1) < 1e-13
            ranked = np.sort(errors)
            improving = (ranked > self.tolerance) & (ranked < previous / 4)
            if step >= 2 and (good.sum() >= wanted or not improving.any()):
                break
            previous = ranked
        self.values = np.r_[self.values, values[good]]
        self.vectors = np.hstack([self.vectors, block[:, good]])
        return int(good.sum())

    def _is_clear(self, shift: _Shift, distance: float) -> bool:
        """Try to show that no level is left within a distance from the shift.

        Such a level would keep its share of a random vector, which is below 10⁻⁷
        in one case out of ten million.
        """
        vector = self._noise(1)
        norm = np.linalg.norm(vector)
        for step in range(100):
            vector = distance * self._deflated(shift.solve(vector))
            previous, norm = norm, np.linalg.norm(vector)
            if norm < 1e-7:
                return True
            if norm > previous * (1 if step < 5 else 0.85):
                break
        return False

    def _remaining(self, radius: float) -> float:
        """Estimate from below how many levels are left within ``radius``."""
        noise = block = self._noise(min(8, self.size - len(self.values)))
        for _ in range(3):
            block = self._deflated(self.shifts[1].solve(block))
            block = linalg.qr(block, mode="economic", check_finite=False)[0]
        off = np.linalg.norm(self.matrix @ block - self.center * block, axis=0)
        overlaps = block[:, off <= radius].conj().T @ noise
        return float(np.sum(np.abs(overlaps) ** 2) / 8)

    def _cover(self, shift: _Shift, distance: float) -> None:
        for side, reach in self.reach.items():
            position = side * (shift.energy - self.center)
            if position - distance <= reach + 2 * self.offset:
                self.reach[side] = max(reach, position + distance)

    def _factorize(self, energy: float, direction: int) -> _Shift:
        identity = sparse.identity(self.size, format="csc")
        for fraction in (1, 0.77, 0.53):
            shift = energy + direction * fraction * self.offset
            shifted = sparse.csc_matrix(self.matrix) - shift * identity
            shifted.indices = shifted.indices.astype(np.int32)
            shifted.indptr = shifted.indptr.astype(np.int32)
            try:
                return _Shift(shift, sparse_linalg.splu(shifted).solve)
            except RuntimeError as error:  # The shift is an eigenvalue after all.
                failure = error
        raise failure

    def _noise(self, columns: int) -> np.ndarray:
        noise = self.random.standard_normal((self.size, columns))
        return self._deflated(noise.astype(self.matrix.dtype))

    def _deflated(self, block: np.ndarray) -> np.ndarray:
        return block - self.vectors @ (block.conj().T @ self.vectors).conj().T

    def _sorted(self, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        chosen = chosen[np.argsort(self.values[chosen])]
        return self.values[chosen] * self.unit, self.vectors[:, chosen]
