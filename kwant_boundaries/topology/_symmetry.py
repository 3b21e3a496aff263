"""Read, find and check symmetry operators."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._checks import check_limit
from .._numerics import SERIES_ROUNDING, Series, dagger, generic_points
from .._types import Operator
from ..systems import as_matrix
from ._errors import SymmetryError
from ._zone import Zone

# The relative amount by which a symmetry may be broken. It is far below the smallest
# gap that counts as open.
TOLERANCE = 1e-10
# Positions agree if they do to this fraction of a period.
_SAME_PLACE = 1e-6
# The samples per direction of an operator that depends on k.
_SAMPLES = 9
_MAX_ELEMENTS = 100_000_000


@dataclass(frozen=True, eq=False)
class Relation:
    """The condition ``U(k) H(k) = sign H(action @ k) U(k)`` on an operator ``U``.

    If it is ``antiunitary``, the left side has the complex conjugate of ``H(k)``.
    """

    hamiltonian: Series
    action: np.ndarray
    sign: int = 1
    antiunitary: bool = False

    def violation(self, operator: Series) -> float:
        """Return how much ``operator`` breaks the condition, or 0 if it holds."""
        k = generic_points(32, operator.dim, seed=1)
        (left, right), u = self._sides(k), operator.at(k)
        size = float(np.abs(u @ left - right @ u).max())
        return size if size > self._tolerance else 0.0

    def solutions(self, ansatz: Ansatz) -> np.ndarray:
        """Return, as rows, a basis of the coefficients that meet the condition."""
        size, count = self.hamiltonian.size, len(ansatz.rows)
        check_limit(
            f"The search for a symmetry among {size} orbitals",
            count * size**2,
            _MAX_ELEMENTS,
            "matrix elements",
            "Pass the operator as chiral=, mirror= or time_reversal=.",
            bytes_each=48,
        )
        unknown = np.arange(count)
        triangle: Any = np.zeros((0, count))
        for k in generic_points(8, self.hamiltonian.dim):
            left, right = self._sides(k)
            effect = np.zeros((count, size, size), complex)
            effect[unknown, ansatz.rows, :] = left[ansatz.cols]
            effect[unknown, :, ansatz.cols] -= right.T[ansatz.rows]
            equations = effect.reshape(count, -1).T * np.exp(1j * (ansatz.shifts @ k))
            triangle = np.linalg.qr(np.r_[triangle, equations], mode="r")
        _, values, vectors = np.linalg.svd(triangle)
        return vectors[values <= self._tolerance].conj()

    @property
    def _tolerance(self) -> float:
        return (
            TOLERANCE * self.hamiltonian.scale + SERIES_ROUNDING * self.hamiltonian.norm
        )

    def _sides(self, k: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        left = self.hamiltonian.at(k)
        right = self.sign * self.hamiltonian.at(k @ self.action.T)
        return left.conj() if self.antiunitary else left, right


@dataclass(frozen=True, eq=False)
class Ansatz:
    """Operators with the elements ``U[rows, cols] = coefficients exp(i k·shifts)``."""

    size: int
    rows: np.ndarray
    cols: np.ndarray
    shifts: np.ndarray

    def matrix(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the operator at ``k = 0``."""
        matrix = np.zeros((self.size, self.size), complex)
        matrix[self.rows, self.cols] = coefficients
        return matrix

    def operator(self, matrix: np.ndarray) -> Series:
        """Return the operator that is ``matrix`` at ``k = 0``."""
        shifts, which = np.unique(self.shifts, axis=0, return_inverse=True)
        matrices = np.zeros((len(shifts), self.size, self.size), complex)
        matrices[which.ravel(), self.rows, self.cols] = matrix[self.rows, self.cols]
        return Series(shifts, matrices)


def moving_to(zone: Zone, images: np.ndarray) -> Ansatz:
    """Return the operators that take each orbital to those at its image position."""
    offsets = images[:, None] - zone.positions
    steps = np.rint(offsets @ np.linalg.pinv(zone.periods))
    misses = np.linalg.norm(offsets - steps @ zone.periods, axis=-1)
    rows, cols = np.nonzero(misses < _SAME_PLACE * np.abs(zone.periods).max())
    shifts = np.zeros((len(rows), zone.bulk.dim), int)
    shifts[:, : len(zone.periods)] = steps[rows, cols]
    return Ansatz(zone.bulk.size, rows, cols, shifts)


def as_operator(name: str, value: Operator, zone: Zone) -> Series:
    """Read a matrix on the cell or on each site, or a function of ``k`` giving one."""
    if not callable(value):
        return Series.constant(as_cell_matrix(name, value, zone), zone.bulk.dim)
    dim, size = len(zone.periods), zone.bulk.size

    check_limit(
        f"{name}, as a function of {dim} momenta,",
        _SAMPLES**dim * size**2,
        _MAX_ELEMENTS,
        "matrix elements",
        "Pass a constant matrix.",
        bytes_each=48,
    )

    def sample(points: Iterable[ArrayLike]) -> np.ndarray:
        matrices = [as_cell_matrix(name, value(np.array(k)), zone) for k in points]
        return np.array(matrices)

    grid = itertools.product(np.arange(_SAMPLES) * 2 * np.pi / _SAMPLES, repeat=dim)
    fit = Series.from_samples(sample(grid).reshape(*[_SAMPLES] * dim, size, size))
    probes = generic_points(8, dim)
    if not agree(fit.at(probes), sample(probes)):
        raise ValueError(
            f"{name}(k) must be a sum of terms exp(i k·d) with integer d up to "
            f"{_SAMPLES // 2}. As in model.bloch, phases count whole cells, not the "
            "positions of the sites."
        )
    return Series(np.pad(fit.shifts, [(0, 0), (0, zone.bulk.dim - dim)]), fit.matrices)


def as_cell_matrix(name: str, value: object, zone: Zone) -> np.ndarray:
    """Read a matrix on the orbitals of the cell, or one to repeat on each site."""
    matrix, size = as_matrix(value), zone.bulk.size
    norbs = set(zone.crystal.norbs.tolist())
    sizes = {size, *norbs} if len(norbs) == 1 else {size}
    if matrix is None or matrix.shape not in [(n, n) for n in sizes]:
        on_site = f", or {min(sizes)} × {min(sizes)} to act on each site alike"
        raise ValueError(
            f"{name} must be a matrix of the size of model.bloch(k), {size} × {size}"
            f"{on_site if min(sizes) not in (1, size) else ''}."
        )
    if not np.isfinite(matrix).all():
        raise ValueError(f"{name} contains NaN or infinity; it must be finite.")
    return np.kron(np.eye(size // len(matrix)), matrix)


def as_sector(sector: Operator | None, zone: Zone) -> Series | None:
    """Read a projector, and check that the Hamiltonian conserves it on the slice."""
    if sector is None:
        return None
    projector = as_operator("sector", sector, zone).sliced(zone.k)
    p = projector.at(generic_points(8, projector.dim))
    if not agree(p @ dagger(p), p):
        raise ValueError(
            "sector must be a projector, such as np.diag([1, 0]) for spin up. For an "
            "operator S with the eigenvalues ±1, pass (1 + S) / 2 or (1 - S) / 2."
        )
    if size := Relation(zone.hamiltonian, np.eye(projector.dim)).violation(projector):
        raise SymmetryError(
            "The sector is not conserved: its commutator with the Bloch matrix has "
            f"elements of {size:.3g}. Its orbitals are ordered as in model.bloch."
        )
    return projector


def agree(first: np.ndarray, second: np.ndarray | float) -> bool:
    """Whether two arrays of order one are equal."""
    return bool(np.abs(first - second).max() <= TOLERANCE)


def is_unitary(operator: Series) -> bool:
    """Whether an operator is unitary at every ``k``."""
    u = operator.at(generic_points(8, operator.dim))
    return agree(u @ dagger(u), np.eye(operator.size))


def involution(matrix: np.ndarray) -> np.ndarray | None:
    """Return the multiple of ``matrix`` that is Hermitian and unitary, if any.

    Of the two, it is the one whose first nonzero diagonal element is positive.
    Without any, its first nonzero element is nearer to ``1 - i`` than to ``i - 1``.
    """
    square = np.trace(matrix @ matrix) / len(matrix)
    if abs(square) <= TOLERANCE * np.abs(matrix).max() ** 2:
        return None
    matrix = matrix / np.sqrt(square)
    if not (
        agree(matrix, dagger(matrix)) and agree(matrix @ matrix, np.eye(len(matrix)))
    ):
        return None
    elements = np.r_[matrix.diagonal(), matrix.ravel()]
    signs = np.c_[elements.real - elements.imag, elements.real].ravel()
    return matrix * np.sign(signs[np.abs(signs) > 1e-6][0])
