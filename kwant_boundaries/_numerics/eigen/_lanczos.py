"""The Lanczos method, and its shift-invert form for the levels near an energy.

From a start vector ``v``, Lanczos builds an orthonormal basis of the Krylov space
``v, Av, A²v, ...``, in which ``A`` is tridiagonal. The eigenpairs of that small matrix,
the Ritz pairs, converge first to the extreme eigenpairs of ``A``.

With ``A = (H - σ)⁻¹``, a level ``E`` has the eigenvalue ``1 / (E - σ)``, so the extreme
ones belong to the levels nearest to the shift ``σ``. Each step costs one solve with the
sparse LU factors of ``H - σ``.

A run from a random vector also shows where there is *no* level (`Lanczos.bound`). That
is how `Neighbourhood` knows that it has missed none.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from ..._tolerances import CANCELLED

Operator = Callable[[np.ndarray], np.ndarray]
# A distance below the shift (key -1) and one above it (key 1).
Distances = dict[int, float]

# A vector of standard normal numbers has a smaller overlap than this with a given
# state in one case out of ten million.
_LEAST_OVERLAP = 1e-7
# The trial bounds, as relative distances beyond the extreme Ritz value.
_TRIAL_MARGINS = np.geomspace(1e-9, 1e3, 200)

# Options of SuperLU. Pivots on the diagonal keep the pattern symmetric, which halves
# the size of the factors.
DIAGONAL_PIVOTS = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 0,
    "panel_size": 4,
    "options": {"SymmetricMode": True},
}
# A level lies at the shift if the inverse amplifies it this much.
AT_THE_SHIFT = 1e7
# Beside the level nearest to the shift, those this much farther away lose digits.
_DYNAMIC_RANGE = 1e4
# The residual that a Ritz vector aims at, in units of the hopping.
_RITZ_RESIDUAL = 2e-14


class Lanczos:
    """The Krylov space of a Hermitian operator, with full reorthogonalization.

    Parameters
    ----------
    apply
        The operator.
    start
        The first vector.
    steps
        The largest dimension that the space may reach.
    deflate
        A projector on the states to which the operator is confined.

    Attributes
    ----------
    values, errors
        The Ritz values in ascending order, and the norms of their residuals.
    rotation
        The Ritz vectors as columns, in the basis of the Krylov space.
    """

    def __init__(
        self,
        apply: Operator,
        start: np.ndarray,
        steps: int,
        deflate: Operator = lambda vector: vector,
    ) -> None:
        self._apply, self._deflate = apply, deflate
        self._start_norm = float(np.linalg.norm(start))
        self._basis = np.empty((steps + 1, len(start)), start.dtype)
        self._basis[0] = start / self._start_norm
        # The tridiagonal matrix. The last coupling leads out of the space.
        self._diagonal: list[float] = []
        self._couplings: list[float] = []
        self.values = self.errors = self.rotation = np.zeros(0)

    def grow(self) -> Iterator[int]:
        """Take the steps, and every few of them yield with new Ritz values."""
        pause, largest, steps = 2, 0.0, len(self._basis) - 1
        for size in range(1, steps + 1):
            self._step(self._basis[:size], self._basis[size])
            largest = max(largest, abs(self._diagonal[-1]), self._couplings[-1])
            is_invariant = self._couplings[-1] <= CANCELLED * largest
            if is_invariant or size in (pause, steps):
                self.values, self.rotation = _eigh_tridiagonal(
                    self._diagonal, self._couplings[:-1]
                )
                self.errors = self._couplings[-1] * np.abs(self.rotation[-1])
                yield size
                pause += 2 + size // 16
            if is_invariant:
                return

    def vectors(self, chosen: np.ndarray) -> np.ndarray:
        """Return the Ritz vectors with these indices, as columns."""
        return (self.rotation[:, chosen].T @ self._basis[: len(self.values)]).T

    def bound(self, sign: int) -> float:
        """Bound the eigenvalues of ``sign`` times the operator, given a random start.

        The next basis vector is ``p(A)`` times the start, where ``p(x)`` is the product
        of ``x - θ`` over the Ritz values θ, divided by that of the couplings. Its norm
        is 1, so the start overlaps a level ``x`` by at most ``1 / |p(x)|``. Where that
        is less than any random vector does, there is no level.
        """
        values = sign * self.values
        trials = values.max() + np.abs(values).max() * _TRIAL_MARGINS
        with np.errstate(divide="ignore"):
            growth = np.log(trials[:, None] - values).sum(axis=1)
            needed = np.log([*self._couplings, self._start_norm / _LEAST_OVERLAP]).sum()
        return float(trials[growth > needed].min(initial=np.inf))

    def _step(self, basis: np.ndarray, following: np.ndarray) -> None:
        """Write the next basis vector into ``following``."""
        rest = self._apply(basis[-1])
        if self._couplings:
            rest -= self._couplings[-1] * basis[-2]
        self._diagonal.append(np.vdot(basis[-1], rest).real)
        rest -= self._diagonal[-1] * basis[-1]
        # Rounding brings back the earlier vectors. Gram-Schmidt removes them, and is
        # repeated if that was most of the vector.
        for _ in range(3):
            before = np.linalg.norm(rest)
            rest = self._deflate(rest - (basis @ rest.conj()).conj() @ basis)
            if (norm := float(np.linalg.norm(rest))) >= before / 2:
                break
        self._couplings.append(norm)
        np.divide(rest, norm or 1, out=following)


def _eigh_tridiagonal(
    diagonal: list[float], couplings: list[float]
) -> tuple[np.ndarray, np.ndarray]:
    if len(diagonal) > 1:
        try:
            return linalg.eigh_tridiagonal(diagonal, couplings)
        except np.linalg.LinAlgError:  # Some of LAPACK's drivers fail on clusters.
            pass
    return np.linalg.eigh(np.diag(diagonal) + np.diag(couplings, -1))


def peak_energy(matrix: sparse.csr_array, vector: np.ndarray) -> float:
    """Estimate the energy at which a vector has most weight.

    The squared first components of the Ritz vectors approximate its spectral density.
    """
    start = vector.astype(np.result_type(matrix.dtype, vector.dtype))
    space = Lanczos(lambda x: matrix @ x, start, min(40, len(start)))
    for _ in space.grow():
        if space.errors.max() <= 1e-8 * np.abs(space.values).max():
            break
    return float(space.values[np.abs(space.rotation[0]).argmax()])


class Shift:
    """The LU factors of ``matrix - energy``, for a matrix whose hoppings are about 1.

    Attributes
    ----------
    energy
        The shift σ.
    error
        How far rounding in the factors may move a level. It counts as 0 with pivoting.
    fill
        The number of elements in the factors, per row.
    """

    def __init__(self, matrix: sparse.csr_array, energy: float, pivot: bool) -> None:
        size = matrix.shape[0]
        shifted = sparse.csc_matrix(matrix) - energy * sparse.identity(size)
        # SuperLU takes 32-bit indices only.
        shifted.indices = shifted.indices.astype(np.int32)
        shifted.indptr = shifted.indptr.astype(np.int32)
        self.energy, self.error, self._shifted = energy, 0.0, shifted
        self._factors = splu(shifted, **({} if pivot else DIAGONAL_PIVOTS))
        self.fill = self._factors.nnz / size

    def solve(self, block: np.ndarray) -> np.ndarray:
        """Apply the inverse to a vector, or to the columns of a block."""
        # The adjoint is the same matrix, and for one vector SuperLU is faster with it.
        return self._factors.solve(block, "H" if block.ndim == 1 else "N")

    def iterate(self, block: np.ndarray) -> np.ndarray:
        """Take one step of inverse iteration on normalized columns.

        Inexact factors would add their error to the result. But with ``A = H - σ`` and
        ``θ = ψ†Aψ``, the vector ``θ A⁻¹ψ`` equals ``ψ - A⁻¹(Aψ - θψ)``. In that form
        they act only on the small residual.
        """
        if not self.error:
            return self.solve(block)
        applied = self._shifted @ block
        levels = np.einsum("ij,ij->j", block.conj(), applied).real
        return block - self.solve(applied - block * levels)


def shift_without_pivoting(
    matrix: sparse.csr_array, energy: float, row_scale: np.ndarray, noise: np.ndarray
) -> Shift | None:
    """Factorize quickly, or return None if that loses too many digits.

    The loss is measured by solving for the random vector ``noise``. The residual of
    each row counts relative to its ``row_scale``.
    """
    # With many zeros on the diagonal, the pivots are bound to be bad.
    if np.mean(np.abs(matrix.diagonal() - energy) < 1e-6) > 0.01:
        return None
    try:
        shift = Shift(matrix, energy, pivot=False)
    except RuntimeError:  # A pivot is exactly zero.
        return None
    with np.errstate(all="ignore"):
        solution = shift.solve(noise)
        residual = (matrix @ solution - energy * solution - noise) / row_scale
        error, size = np.linalg.norm(residual), np.linalg.norm(solution)
    if size < AT_THE_SHIFT and error < min(1e-9 * size, 1e-7 * np.linalg.norm(noise)):
        # This is a mean, but the error may sit on a few orbitals, and so may a level.
        shift.error = max(float(error / size), 1e-16) * len(noise) ** 0.5
        return shift
    return None


def shift_with_pivoting(matrix: sparse.csr_array, energies: Sequence[float]) -> Shift:
    """Factorize stably, at the first of the energies that is no exact eigenvalue."""
    try:
        return Shift(matrix, energies[0], pivot=True)
    except RuntimeError:
        if len(energies) == 1:
            raise
        return shift_with_pivoting(matrix, energies[1:])


class Run:
    """One run of shift-invert Lanczos, among the states that ``deflate`` leaves.

    A Ritz value is one over the signed distance of a level from the shift. A *window*
    is the interval in which levels are sought, given by its `Distances`.

    Attributes
    ----------
    space
        The Krylov space, which starts from the random vector ``noise``.
    converged
        The indices of the Ritz vectors that are levels in the window.
    """

    def __init__(
        self, shift: Shift, deflate: Operator, noise: np.ndarray, steps: int
    ) -> None:
        self.shift, self.deflate, self.steps = shift, deflate, steps
        self.space = Lanczos(shift.solve, noise, steps, deflate)
        self.converged = np.zeros(0, int)

    def converge(self, window: Distances, wanted: int) -> Iterator[int]:
        """Go on until the ``wanted`` levels in a window have converged, or it is empty.

        This yields now and then how many have converged.
        """
        for _ in self.space.grow():
            inside = self._inside(window)[:wanted]
            self.converged = inside[self._is_converged()[inside]]
            yield len(self.converged)
            if len(inside) and len(self.converged) == len(inside):
                return
            if not len(inside) and _covers(self.empty_interval(), window):
                return

    def empty_interval(self, slack: float = 0) -> Distances:
        """Return the interval around the shift that is shown to hold no eigenvalue.

        Levels that were deflated before the run do not count. Those that the run has
        found do, so the interval ends at the first of them. ``slack`` is how far the
        deflation may have moved the eigenvalues of the inverse.
        """
        values, is_converged = self.space.values, self._is_converged()
        # Anything below this is lost in the rounding of the largest Ritz value.
        floor = max(np.abs(values).max() / _DYNAMIC_RANGE**2, 1e-300)
        distances = {}
        for side, end in (-1, 0), (1, -1):
            bound = side * values[end] if is_converged[end] else self.space.bound(side)
            distances[side] = max(1 / (max(bound, floor) + slack) - self.shift.error, 0)
        return distances

    def verify(self, window: Distances, noise: np.ndarray) -> Distances:
        """Return the interval that holds no further eigenvalue, from a second run.

        The caller has deflated the converged levels by now. But they may be degenerate,
        and a Krylov space holds only one state of each level. So the second run starts
        from a fresh random vector.

        It takes few steps if the levels just outside the window are deflated too. The
        first run has those nearly converged. Projecting out a vector with the residual
        ``r`` at the distance ``gap`` moves an eigenvalue by about ``r² / gap``.
        """
        distance = self._widened(max(window.values()))
        gaps, errors = 1 / distance - np.abs(self.space.values), self.space.errors
        outside = np.flatnonzero(errors < 0.03 * gaps)
        most = min(10 + len(self.converged), 100)
        outside = outside[np.argsort(gaps[outside])][:most]
        slack = 2 * np.sum(errors[outside] ** 2 / gaps[outside])
        others = self.space.vectors(outside)

        def deflate(vector: np.ndarray) -> np.ndarray:
            return self.deflate(vector - others @ (vector.conj() @ others).conj())

        if (steps := min(self.steps // 2, self.steps - len(outside) - 2)) < 2:
            return {-1: 0, 1: 0}
        second = Run(self.shift, deflate, deflate(noise), steps)
        for _ in second.converge(window, 1):
            empty = second.empty_interval(slack)
            if second.has_level_in(window) or _covers(empty, window):
                break
        # The deflated vectors are levels too, so nothing is shown beyond the window.
        limit = distance - self.shift.error
        return {side: min(far, limit) for side, far in empty.items()}

    def has_level_in(self, window: Distances) -> bool:
        """Tell whether a Ritz value, and hence a level, lies in a window."""
        return bool(len(self._inside(window)))

    def _inside(self, window: Distances) -> np.ndarray:
        """Return the indices of the Ritz values in a window, the nearest first."""
        values = self.space.values
        inside = np.zeros(len(values), bool)
        for side, distance in window.items():
            inside |= side * values > 1 / self._widened(distance)
        if len(window) == 1:  # A level right at the shift may show up on either side.
            inside |= np.abs(values) > 1 / self._widened(0)
        inside &= _DYNAMIC_RANGE * np.abs(values) >= np.abs(values).max()
        return np.flatnonzero(inside)[np.argsort(-np.abs(values[inside]))]

    def _widened(self, distance: float) -> float:
        """Take in the levels that rounding may put on either side of a distance."""
        return max(distance, 0) * (1 + 1e-9) + 2 * self.shift.error + 1e-11

    def _is_converged(self) -> np.ndarray:
        """Tell which Ritz vectors, after one more solve, have the residual aimed at.

        For a Ritz value θ, that is the residual of the inverse divided by θ².
        """
        sizes = np.abs(self.space.values)
        return self.space.errors <= _RITZ_RESIDUAL * np.clip(sizes, 1, 1e5) * sizes


def _covers(interval: Distances, window: Distances) -> bool:
    return all(interval[side] >= distance for side, distance in window.items())
