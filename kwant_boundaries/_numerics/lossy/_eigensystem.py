"""Biorthonormal eigenvectors of any matrix, and the errors of its eigenvalues."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse

from .._graphs import complex_clusters
from .._scales import EPSILON, real_if_possible, row_sums, typical
from .._threads import blas_threads
from ._balance import Balanced, by_blocks, by_orbitals
from ._dense import Triples, all_triples
from ._inverse import ASIDE, Level, ShiftedInverse, nearest

# All are relative to the typical element. An error beyond the first is large, and
# one below the second is not worth another balancing.
LARGE_ERROR, _SMALL_ERROR = 1e-9, 1e-11
_DEGENERATE = 1e-11
# Left and right vectors of levels this far apart are orthogonal as they come.
_APART = 1e-4
_LARGEST_EXPONENT = 690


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
    unit = 2.0 ** round(math.log2(typical(matrix)))
    matrix = real_if_possible(matrix / unit)
    matrix.eliminate_zeros()

    def solver(balanced: sparse.csr_array) -> Triples:
        if window is None:
            return all_triples(balanced)
        return nearest(balanced, window[0] / unit, window[1], whole, most)

    def balancings() -> Iterator[Balanced]:
        yield by_orbitals(matrix)
        for labels in groupings:
            if (balanced := by_blocks(matrix, labels)).obliqueness > 1:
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
        return complex_clusters(self.energies, _DEGENERATE * self.unit)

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
        for level in self.levels if np.ptp(logs) > 5 else ():
            if len(level) == 1 or (labels is not None and len(set(labels[level])) > 1):
                continue
            faint = []
            for vectors, sign in (right, 1), (left, -1):
                sizes = np.log(np.abs(vectors[:, level]) + 1e-300)
                peaks = np.argmax(sizes + sign * logs[:, None], axis=0)
                faint.append(sizes[peaks, np.arange(len(level))].min() < -12)
            if any(faint):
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
            right, left, lost = self._with_tails()
            right, shrunk = self._unbalanced(right, False)
            left, grown = self._unbalanced(left, True)
            lost |= shrunk + grown > _LARGEST_EXPONENT
            return right, left * np.exp(np.where(lost, 0, shrunk + grown)), lost

    def _with_tails(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Get right the tiny amplitudes that undoing the balance would magnify.

        Each step of inverse iteration lowers the floor of noise by some digits. It is
        driven only by the rows that fail beyond their own rounding, since the others
        would bring the noise back.
        """
        right, left = self.right.copy(), self.left.copy()
        lost = np.zeros(len(self.energies), bool)
        for level in self.levels if np.ptp(self.balanced.logs) > 5 else ():
            if self.relative_errors[level].max() > LARGE_ERROR:
                continue
            inverse, energies = None, self.energies[level] / self.unit
            offset = ASIDE * 10 * _DEGENERATE * max(1, abs(energies[0]))
            limit = _DEGENERATE * max(len(level), abs(energies[0]))
            limit = max(limit, 10 * self.errors[level].max() / self.unit)
            for vectors, is_left in (right, False), (left, True):
                for _ in range(40):
                    if self._residual(vectors[:, level], energies, is_left) <= limit:
                        break
                    inverse = inverse or ShiftedInverse(
                        self.balanced.matrix, energies[0] + offset
                    )
                    failing = self._failing(vectors[:, level], energies, is_left)
                    vectors[:, level] -= inverse(failing, is_left)
                else:
                    lost[level] = True
            if inverse:
                left[:, level] = _paired(right[:, level], left[:, level])
        return right, left, lost

    def _failing(
        self, vectors: np.ndarray, values: np.ndarray, left: bool
    ) -> np.ndarray:
        matrix = self.balanced.matrix
        if left:
            matrix, values = matrix.conj().T, values.conj()
        residuals, sizes = matrix @ vectors - vectors * values, np.abs(vectors)
        return residuals * (np.abs(residuals) > 1e-13 * (abs(matrix) @ sizes + sizes))

    def _residual(self, vectors: np.ndarray, values: np.ndarray, left: bool) -> float:
        vectors = self._unbalanced(vectors, left)[0]
        return float(_residuals(self.matrix, values, vectors, left).max())

    def _unmixed(self, vectors: np.ndarray, left: bool) -> np.ndarray:
        basis = self.balanced.inverse.conj().T if left else self.balanced.basis
        return basis @ vectors

    def _unbalanced(self, vectors: np.ndarray, left: bool) -> tuple[np.ndarray, ...]:
        """Return normalized vectors of the original, and the logs of their norms."""
        vectors = self._unmixed(vectors, left)
        logs = self.balanced.logs[:, None] * (-1 if left else 1)
        with np.errstate(divide="ignore"):
            top = (np.log(np.abs(vectors)) + logs).max(axis=0)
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
    solver: Callable[[sparse.csr_array], Triples],
    unit: float,
) -> Eigensystem:
    matrix = balanced.matrix
    values, right, left = solver(matrix)
    levels = complex_clusters(values, _DEGENERATE)
    for level in (level for level in levels if len(level) > 1):
        right[:, level], left[:, level] = _independent(
            matrix, values[level], right[:, level], left[:, level]
        )
    for group in complex_clusters(values, _APART):
        left[:, group] = _paired(right[:, group], left[:, group])

    # To first order, an eigenvalue is off by its left vector times the residual.
    rounding = np.linalg.norm(balanced.sizes(original) @ np.abs(right), axis=0) + 1
    residuals = _residuals(matrix, values, right, False)
    residuals += EPSILON * rounding
    overlaps = np.abs(np.sum(left.conj() * right, axis=0))
    errors = residuals * np.linalg.norm(left, axis=0) / np.maximum(overlaps, 1e-100)
    errors = np.minimum(errors, 2 * row_sums(matrix).max())
    found = Eigensystem(
        values * unit, errors * unit, right, left, original, balanced, unit
    )
    return found.take(np.concatenate(levels))


def _independent(
    matrix: sparse.csr_array, values: np.ndarray, right: np.ndarray, left: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return orthonormal bases of a degenerate level, unless it is exceptional."""
    limit = 2 * np.abs(values - values[0]).max() + 1e-13 * max(1, abs(values[0]))

    def fit(right: np.ndarray, left: np.ndarray) -> bool:
        sides = (right, False), (left, True)
        return all(_residuals(matrix, values, *side).max() <= limit for side in sides)

    bases = np.linalg.qr(right)[0], np.linalg.qr(left)[0]
    if fit(*bases):
        return bases
    # The vectors that LAPACK finds in a large level can be all but dependent.
    with suppress(RuntimeError):
        level = Level(matrix, values)
        bases = level.refined(bases[0]), level.refined(bases[1], adjoint=True)
        if fit(*bases):
            return bases
    return right, left


def _paired(right: np.ndarray, left: np.ndarray) -> np.ndarray:
    """Combine left vectors into the duals of the right ones, if those exist."""
    overlaps = right.conj().T @ left
    with suppress(np.linalg.LinAlgError):
        if np.abs(inverse := np.linalg.inv(overlaps)).max() < 1e100:
            return left @ inverse
    diagonal = overlaps.diagonal()
    return left / np.where(np.abs(diagonal) > 1e-100, diagonal, 1)


def _residuals(
    matrix: sparse.csr_array, values: np.ndarray, vectors: np.ndarray, left: bool
) -> np.ndarray:
    if left:
        matrix, values = matrix.conj().T, values.conj()
    return np.linalg.norm(matrix @ vectors - vectors * values, axis=0)
