"""Biorthonormal eigenvectors of any matrix, and the errors of its eigenvalues.

A matrix that is not Hermitian has right vectors, ``H R = E R``, and left vectors,
``H† L = E* L``, which are paired so that ``L† R = 1``. To first order, a computed
eigenvalue is off by at most::

    |H R - E R| |L| / |L† R|

which is its residual times its condition number. Under a skin effect that number is
exponentially large. So the matrix is first balanced, in one way after another, until
the errors are small. The vectors stay in the balanced basis until they are asked for.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse

from ..._tolerances import DEGENERATE, EPSILON, SATISFIED
from .._graphs import complex_clusters
from .._scales import median_strongest_hopping, real_if_possible, row_sums
from .._threads import blas_threads
from ._balance import Balanced, balance_blocks, balance_orbitals
from ._solvers import (
    GENERIC_DIRECTION,
    Eigentriples,
    InverseIteration,
    ShiftedInverse,
    all_triples,
    nearest_triples,
)

# Errors and distances of levels are in units of the typical hopping.
# An eigenvalue with a larger error is ill-conditioned, and the user is warned.
LARGE_ERROR = 1e-9
# A smaller error is not worth another balancing.
_SMALL_ERROR = 1e-11
# Left and right vectors of levels this far apart are orthogonal as they come.
_ORTHOGONAL_FROM = 1e-4
# The exponential of this is about 1e300, near the largest floating-point number.
_LARGEST_EXPONENT = 690
# If the logarithms of a balance span less than this, undoing it magnifies rounding by
# at most 150, and there is no skin effect to speak of.
_WEAK_SKIN_EFFECT = 5
# Below the exponential of this, an amplitude of a unit vector has lost five digits.
_FAINT = -12


def eigensystem(
    matrix: sparse.csr_array,
    groupings: Iterable[np.ndarray] = (),
    window: tuple[complex, int] | None = None,
    whole: bool = False,
    most: float = np.inf,
) -> Eigensystem:
    """Diagonalize a matrix, balanced in the way that leaves the least error.

    Parameters
    ----------
    groupings
        Labels of the orbitals that may be mixed, if scaling each does not suffice.
    window
        An energy and a count. A sparse search then finds at least these levels.
    whole, most
        Whether it must find degenerate levels as a whole. It raises `TooManyLevels`
        beyond ``most`` vectors.
    """
    # Dividing by a power of two is exact.
    unit = 2.0 ** round(math.log2(median_strongest_hopping(matrix)))
    matrix = real_if_possible(matrix / unit)
    matrix.eliminate_zeros()

    def solver(balanced: sparse.csr_array) -> Eigentriples:
        if window is None:
            return all_triples(balanced)
        return nearest_triples(balanced, window[0] / unit, window[1], whole, most)

    def balancings() -> Iterator[Balanced]:
        yield balance_orbitals(matrix)
        for labels in groupings:
            if (balanced := balance_blocks(matrix, labels)).obliqueness > 1:
                yield balanced

    best, failure = None, None
    with np.errstate(under="ignore"), blas_threads(0 if window else matrix.shape[0]):
        for balanced in balancings():
            try:
                found = _solve(matrix, balanced, solver, unit)
            except RuntimeError as error:
                failure = error
                continue
            if best is None or found.quality > best.quality:
                best = found
            if best.relative_errors.max() <= _SMALL_ERROR:
                break
    if best is None:
        raise RuntimeError(f"The search for levels has failed: {failure}")
    return best


@dataclass(frozen=True, eq=False)
class Eigensystem:
    """Levels sorted by real and then imaginary part, with their estimated errors.

    ``right`` and ``left`` are biorthonormal columns, in the balanced basis. ``right``
    is normalized, and orthonormal within a level. ``matrix`` is in units of ``unit``.
    """

    energies: np.ndarray
    errors: np.ndarray
    right: np.ndarray
    left: np.ndarray
    matrix: sparse.csr_array
    balanced: Balanced
    unit: float

    @property
    def relative_errors(self) -> np.ndarray:
        """The errors per typical element, or per energy for the levels of a wall."""
        return relative_errors(self.energies, self.errors, self.unit)

    @property
    def quality(self) -> float:
        """The mean number of correct digits."""
        return -float(np.log10(self.relative_errors + EPSILON).mean())

    @property
    def levels(self) -> list[np.ndarray]:
        """The indices of each degenerate level."""
        return complex_clusters(self.energies, DEGENERATE * self.unit)

    def take(self, keep: np.ndarray | slice) -> Eigensystem:
        """Select some of the states."""
        names = "energies", "errors", "right", "left"
        return replace(self, **{name: getattr(self, name)[..., keep] for name in names})

    def evened(self, labels: np.ndarray | None = None) -> Eigensystem:
        """Mix each level in which the skin effect makes one state drown in another.

        Undoing the balance can magnify the rounding of one end mode beyond the whole
        of the other. Their even mixtures are safe, and are what tunnelling makes of
        them. States with different ``labels`` stay apart.
        """
        right, left, logs = self.right.copy(), self.left.copy(), self.balanced.logs
        for level in self._levels_under_skin_effect():
            if len(level) == 1 or (labels is not None and len(set(labels[level])) > 1):
                continue
            # Where a vector peaks in the original basis, how large is it in this one?
            faint = []
            for vectors, sign in (right, 1), (left, -1):
                sizes = np.log(np.abs(vectors[:, level]) + 1e-300)
                peaks = np.argmax(sizes + sign * logs[:, None], axis=0)
                faint.append(sizes[peaks, np.arange(len(level))].min() < _FAINT)
            if any(faint):
                # The Fourier matrix is unitary, and gives every state an equal share.
                mixer = linalg.dft(len(level), "sqrtn")
                right[:, level] = right[:, level] @ mixer
                left[:, level] = left[:, level] @ mixer
        return replace(self, right=right, left=left)

    def products(self) -> np.ndarray:
        """Return ``conj(left) * right`` on the original orbitals, without overflow."""
        right, left = self._unmixed(self.right, False), self._unmixed(self.left, True)
        with np.errstate(under="ignore"):
            return left.conj() * right

    def vectors(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the right and left vectors of the original matrix, and which are lost.

        The right ones are normalized, and the left ones biorthonormal to them. A pair
        is lost if double precision cannot hold that. Its left vector is normalized.
        """
        with np.errstate(under="ignore"):
            right, left, lost = self._with_accurate_tails()
            right, log_right = self._unbalanced(right, False)
            left, log_left = self._unbalanced(left, True)
            # Both are unit vectors now. L† R = 1 asks for both norms on the left one.
            lost |= log_right + log_left > _LARGEST_EXPONENT
            return right, left * np.exp(np.where(lost, 0, log_right + log_left)), lost

    def _levels_under_skin_effect(self) -> list[np.ndarray]:
        return self.levels if np.ptp(self.balanced.logs) > _WEAK_SKIN_EFFECT else []

    def _with_accurate_tails(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Get right the tiny amplitudes that undoing the balance would magnify.

        Each step of inverse iteration lowers the floor of noise by some digits. It is
        driven only by the rows that fail beyond their own rounding, since the others
        would bring the noise back. Returns the right and the left vectors, and the mask
        of those for which this has failed.
        """
        right, left = self.right.copy(), self.left.copy()
        lost = np.zeros(len(self.energies), bool)
        for level in self._levels_under_skin_effect():
            if self.relative_errors[level].max() > LARGE_ERROR:
                continue
            inverse, energies = None, self.energies[level] / self.unit
            offset = GENERIC_DIRECTION * 10 * DEGENERATE * max(1, abs(energies[0]))
            limit = DEGENERATE * max(len(level), abs(energies[0]))
            limit = max(limit, 10 * self.errors[level].max() / self.unit)
            for vectors, is_left in (right, False), (left, True):
                for _ in range(40):
                    if self._residual(vectors[:, level], energies, is_left) <= limit:
                        break
                    inverse = inverse or ShiftedInverse(
                        self.balanced.matrix, energies[0] + offset
                    )
                    failing = self._residuals_beyond_rounding(
                        vectors[:, level], energies, is_left
                    )
                    vectors[:, level] -= inverse(failing, is_left)
                else:
                    lost[level] = True
            if inverse:
                left[:, level] = _dual_basis(right[:, level], left[:, level])
        return right, left, lost

    def _residuals_beyond_rounding(
        self, vectors: np.ndarray, values: np.ndarray, left: bool
    ) -> np.ndarray:
        """Return ``H ψ - E ψ`` in the balanced basis, less rows that are rounding."""
        matrix = self.balanced.matrix
        if left:
            matrix, values = matrix.conj().T, values.conj()
        residuals, sizes = matrix @ vectors - vectors * values, np.abs(vectors)
        return residuals * (
            np.abs(residuals) > SATISFIED * (abs(matrix) @ sizes + sizes)
        )

    def _residual(self, vectors: np.ndarray, values: np.ndarray, left: bool) -> float:
        """Return the largest residual of the vectors in the original basis."""
        vectors = self._unbalanced(vectors, left)[0]
        return float(_residuals(self.matrix, values, vectors, left).max())

    def _unmixed(self, vectors: np.ndarray, left: bool) -> np.ndarray:
        """Undo the mixing of orbitals within blocks, but not yet the scales."""
        basis = self.balanced.inverse.conj().T if left else self.balanced.basis
        return basis @ vectors

    def _unbalanced(self, vectors: np.ndarray, left: bool) -> tuple[np.ndarray, ...]:
        """Return normalized vectors of the original, and the logs of their norms."""
        vectors = self._unmixed(vectors, left)
        logs = self.balanced.logs[:, None] * (-1 if left else 1)
        with np.errstate(divide="ignore"):
            top = (np.log(np.abs(vectors)) + logs).max(axis=0)
        # The factor is applied in two halves, since it may overflow as a whole.
        root = np.exp(np.minimum((logs - top) / 2, _LARGEST_EXPONENT))
        vectors = vectors * root * root
        norms = np.linalg.norm(vectors, axis=0)
        return vectors / norms, top + np.log(norms)


def relative_errors(
    energies: np.ndarray, errors: np.ndarray, unit: float
) -> np.ndarray:
    """Return errors per ``unit``, or per energy for the levels of a hard wall."""
    return errors / np.maximum(unit, np.abs(energies))


def _solve(
    original: sparse.csr_array,
    balanced: Balanced,
    solver: Callable[[sparse.csr_array], Eigentriples],
    unit: float,
) -> Eigensystem:
    """Diagonalize one balanced form, pair the vectors, and estimate the errors."""
    matrix = balanced.matrix
    values, right, left = solver(matrix)
    levels = complex_clusters(values, DEGENERATE)
    for level in (level for level in levels if len(level) > 1):
        right[:, level], left[:, level] = _orthonormal_bases(
            matrix, values[level], right[:, level], left[:, level]
        )
    for group in complex_clusters(values, _ORTHOGONAL_FROM):
        left[:, group] = _dual_basis(right[:, group], left[:, group])

    # The rounding of the balanced matrix counts as a further residual.
    rounding = np.linalg.norm(balanced.magnitudes(original) @ np.abs(right), axis=0) + 1
    residuals = _residuals(matrix, values, right, False)
    residuals += EPSILON * rounding
    overlaps = np.abs(np.sum(left.conj() * right, axis=0))
    errors = residuals * np.linalg.norm(left, axis=0) / np.maximum(overlaps, 1e-100)
    # No error exceeds the diameter of the spectrum.
    errors = np.minimum(errors, 2 * row_sums(matrix).max())
    found = Eigensystem(
        values * unit, errors * unit, right, left, original, balanced, unit
    )
    return found.take(np.concatenate(levels))


def _orthonormal_bases(
    matrix: sparse.csr_array, values: np.ndarray, right: np.ndarray, left: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return orthonormal bases of a degenerate level, unless it is exceptional.

    At an exceptional point the eigenvectors coincide. No orthonormal basis then
    consists of eigenvectors, and those that were given are returned.
    """
    limit = 2 * np.abs(values - values[0]).max() + SATISFIED * max(1, abs(values[0]))

    def fit(right: np.ndarray, left: np.ndarray) -> bool:
        sides = (right, False), (left, True)
        return all(_residuals(matrix, values, *side).max() <= limit for side in sides)

    bases = np.linalg.qr(right)[0], np.linalg.qr(left)[0]
    if fit(*bases):
        return bases
    # The vectors that LAPACK finds in a large level can be all but dependent.
    with suppress(RuntimeError):
        iteration = InverseIteration(matrix, values)
        bases = iteration.refined(bases[0]), iteration.refined(bases[1], adjoint=True)
        if fit(*bases):
            return bases
    return right, left


def _dual_basis(right: np.ndarray, left: np.ndarray) -> np.ndarray:
    """Combine left vectors into the duals of the right ones, if those exist."""
    overlaps = right.conj().T @ left
    with suppress(np.linalg.LinAlgError):
        if np.abs(inverse := np.linalg.inv(overlaps)).max() < 1e100:
            return left @ inverse
    # At an exceptional point there are none, and each vector is only scaled.
    diagonal = overlaps.diagonal()
    return left / np.where(np.abs(diagonal) > 1e-100, diagonal, 1)


def _residuals(
    matrix: sparse.csr_array, values: np.ndarray, vectors: np.ndarray, left: bool
) -> np.ndarray:
    if left:
        matrix, values = matrix.conj().T, values.conj()
    return np.linalg.norm(matrix @ vectors - vectors * values, axis=0)
