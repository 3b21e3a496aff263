"""Find a symmetry of a Bloch Hamiltonian, measure how well it holds, and enforce it.

Mirrors, inversion, time reversal, and the chiral and particle-hole symmetries all are
unitary matrices ``U(k)`` with

    U(k) H(k) U(k)† = ± H(A k),

where ``A`` is the action on the momentum, and an antiunitary symmetry has ``H(k)*`` on
the left. The left side, taken at ``A k``, is the *image* of ``H``. The mean of ``H``
and its image has the symmetry exactly, and the norm of what that drops is the
*asymmetry*.

Written as ``U H = ± H U``, the condition is linear in the elements of ``U``. So the
symmetries are the null space of a sparse matrix, and those that hold only nearly, as in
a model with fitted hoppings, are its singular vectors with small singular values.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from ..._checks import check_limit
from ..._tolerances import CANCELLED
from .._series import FourierSeries, dagger, generic_points

#: The relative amount by which numbers that were printed with six digits may disagree.
SIX_DIGITS = 1e-5
#: The most matrix elements that an operator, or the search for one, may take.
MAX_OPERATOR_ELEMENTS = 100_000_000

# Relative to the bandwidth: an asymmetry that only the arithmetic makes, and the
# singular value of a symmetry of numbers with six digits, which adds up several errors.
_EXACT, _PRINTED = 1e-10, 3 * SIX_DIGITS
# Singular values belong to symmetries of different quality if they differ this much.
_SEPARATED = 10
# The condition is imposed at this many generic momenta.
_SAMPLED = 8
# The number of singular vectors that are sought at first. A model with a conserved spin
# has four symmetries of each kind, and few have more.
_BLOCK, _SIZES = 12, (1, 2, 3, 4)


class Symmetry(NamedTuple):
    """A unitary ``operator`` that meets a ``condition``, up to terms of ``asymmetry``.

    It ``is_unique`` unless the search that found it has found others as good.
    """

    condition: SymmetryCondition
    operator: FourierSeries
    asymmetry: float
    is_unique: bool = True

    @property
    def is_exact(self) -> bool:
        """Whether it holds as well as numbers with six digits allow."""
        return self.asymmetry <= self.condition.tolerance(SIX_DIGITS)

    def symmetrized(self) -> FourierSeries:
        """Return the Hamiltonian less the terms that break the symmetry."""
        return self.condition.symmetrized(self)


@dataclass(frozen=True, eq=False)
class Ansatz:
    """The operators that have elements only at ``U[rows, cols]``.

    Each of these is a free coefficient times ``exp(i k·shifts)``.
    """

    size: int
    rows: np.ndarray
    cols: np.ndarray
    shifts: np.ndarray

    @property
    def is_complete(self) -> bool:
        """Whether each row and each column has an element, as in a unitary matrix."""
        return len(set(self.rows.tolist())) == len(set(self.cols.tolist())) == self.size

    def matrix(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the operator at ``k = 0``."""
        matrix = np.zeros((self.size, self.size), complex)
        matrix[self.rows, self.cols] = coefficients
        return matrix

    def operator(self, matrix: np.ndarray) -> FourierSeries:
        """Return the operator that is ``matrix`` at ``k = 0``."""
        shifts, which = np.unique(self.shifts, axis=0, return_inverse=True)
        matrices = np.zeros((len(shifts), self.size, self.size), complex)
        matrices[which.ravel(), self.rows, self.cols] = matrix[self.rows, self.cols]
        return FourierSeries(shifts, matrices)


@dataclass(frozen=True, eq=False)
class SymmetryCondition:
    """The condition ``U(k) H(k) U(k)† = sign H(action @ k)`` on an operator ``U``.

    If it is ``antiunitary``, the left side has the complex conjugate of ``H(k)``. The
    ``action`` is its own inverse.
    """

    hamiltonian: FourierSeries
    action: np.ndarray
    sign: int = 1
    antiunitary: bool = False

    def measure(self, operator: FourierSeries, is_unique: bool = True) -> Symmetry:
        """Return a unitary operator with its asymmetry.

        That is the largest norm of the terms that break it, at some generic momenta.
        """
        k, left, right = self._samples
        u = operator.at(k)
        breaking = (u @ left @ dagger(u) - right) / 2
        asymmetry = np.abs(breaking).sum(axis=-1).max()  # A cheap bound on the norm.
        if asymmetry > self.tolerance(_EXACT):
            asymmetry = np.abs(np.linalg.eigvalsh(breaking)).max()
        return Symmetry(self, operator, float(asymmetry), is_unique)

    def breaking(self, operator: FourierSeries, k: np.ndarray) -> np.ndarray:
        """Return the terms of ``H`` that break a symmetry, at each row of ``k``."""
        source = k @ self.action.T
        u, (left, right) = operator.at(source), self._sides(source)
        return (right - u @ left @ dagger(u)) / 2

    def least_asymmetry(self) -> float:
        """Return a lower bound for all operators: a symmetry keeps the spectrum."""
        _, left, right = self._samples
        difference = np.linalg.eigvalsh(left) - np.linalg.eigvalsh(right)
        return float(np.abs(difference).max() / 2)

    def tolerance(self, relative: float) -> float:
        """Return a fraction of the bandwidth, or the rounding error if that is more."""
        return relative * self.hamiltonian.scale + CANCELLED * self.hamiltonian.norm

    def symmetrized(self, symmetry: Symmetry) -> FourierSeries:
        """Return the mean of the Hamiltonian and its image under a symmetry."""
        if symmetry.asymmetry <= self.tolerance(_EXACT):
            return self.hamiltonian
        h, u = self._centered, symmetry.operator
        image = u @ (h.conjugate() if self.antiunitary else h) @ u.adjoint()
        mean = (h + image.composed(self.action).scaled(self.sign)).scaled(0.5)
        return mean.plus_identity(self._offset)

    # The search

    def unitaries(
        self, ansatz: Ansatz, square: int | None = None
    ) -> Iterator[Symmetry]:
        """Yield the unitary operators of an ansatz that best meet the condition.

        For an antiunitary symmetry, ``square`` is the wanted value of ``U U*``. That is
        1 for a symmetric matrix, and -1 for an antisymmetric one. The transpose of a
        solution is a solution, and so is the unitary factor of an invertible one.
        """
        # Terms that break the symmetry by much leave no clear jump to stop at.
        for solutions in self._solutions(ansatz, also=() if square is None else _SIZES):
            matrix = ansatz.matrix(_generic_combination(solutions))
            if square is not None:
                matrix = matrix + square * matrix.T
            left, values, right = np.linalg.svd(matrix)
            operator = ansatz.operator(left @ right)
            if values[-1] > SIX_DIGITS and is_unitary(operator):
                yield self.measure(operator, len(solutions) == 1)

    def involutions(
        self, ansatz: Ansatz, time_reversal: np.ndarray | None = None
    ) -> Iterator[Symmetry]:
        """Yield the operators with the eigenvalues ±1 that best meet the condition.

        ``time_reversal`` is a matrix ``T`` at ``k = 0``. If it is given, operators that
        commute with ``T K`` are preferred. That tells inversion from its product with a
        conserved spin.
        """
        for solutions in self._solutions(ansatz):
            matrices = np.array([ansatz.matrix(each) for each in solutions])
            if time_reversal is not None and len(matrices) > 1:
                even = _even_part(matrices, time_reversal)
                matrices = even if len(even) else matrices
            generic = _generic_combination(matrices)
            yield from self.nearest_involution(ansatz, generic, len(matrices) == 1)

    def nearest_involution(
        self, ansatz: Ansatz, matrix: np.ndarray, is_unique: bool = True
    ) -> Iterator[Symmetry]:
        """Yield the Hermitian unitary nearest to a multiple of ``matrix``, if any.

        Of the two signs, it has the one with which its first nonzero diagonal element
        is positive. Without any, its first nonzero element is nearer to ``1 - i`` than
        to ``i - 1``.
        """
        # Remove the arbitrary phase, so that a multiple of a Hermitian matrix is one.
        matrix = matrix * np.exp(-0.5j * np.angle(np.sum(matrix * matrix.T)))
        values, vectors = np.linalg.eigh(matrix + dagger(matrix))
        if np.abs(values).min() <= SIX_DIGITS * np.abs(values).max():
            return
        nearest = vectors * np.sign(values) @ dagger(vectors)
        if not is_unitary(operator := ansatz.operator(nearest)):
            return
        symmetry = self.measure(operator, is_unique)
        # Terms that break the symmetry leave noise in the elements that should be zero.
        noise = 10 * SIX_DIGITS
        if not symmetry.is_exact:
            noise = min(
                np.sqrt(symmetry.asymmetry / self._unit), 0.5 / ansatz.size**0.5
            )
        elements = np.r_[nearest.diagonal(), nearest.ravel()]
        signs = np.c_[elements.real - elements.imag, elements.real].ravel()
        sign = np.sign(signs[np.abs(signs) > noise][0])
        yield symmetry._replace(operator=operator.scaled(sign))

    def _solutions(
        self, ansatz: Ansatz, also: Iterable[int] = ()
    ) -> Iterator[np.ndarray]:
        """Yield bases of the coefficients that meet the condition, as rows.

        Each basis holds the one before it. The first meets the condition exactly, the
        next to six digits, and the others end where the singular values jump. Keeping
        them apart lets a weak spin-orbit coupling decide between symmetries. If none
        meets it, bases of the sizes ``also`` are added.
        """
        if not ansatz.is_complete:
            return
        exact, printed = (self.tolerance(x) / self._unit for x in (_EXACT, _PRINTED))
        values, vectors = _lowest_singular(self._equations(ansatz), exact, printed)
        counts = {(values <= exact).sum(), (values <= printed).sum()}
        # After the last of all singular values comes, as it were, the bandwidth.
        following = np.r_[values[1:], 1.0 if len(values) == len(ansatz.rows) else 0.0]
        jumps = following / np.maximum(values, printed) * (values > printed)
        if jumps.any():
            counts |= {jumps.argmax() + 1, *(np.flatnonzero(jumps > _SEPARATED) + 1)}
        if values[0] > printed:
            counts |= set(also)
        for count in sorted(counts - {0}):
            yield vectors[:count]

    def _equations(self, ansatz: Ansatz) -> sparse.csr_array:
        """Return the matrix that takes coefficients to the elements of ``U L - R U``.

        ``L`` and ``R`` are the Hamiltonians of the two sides, at each generic momentum.
        The coefficient of ``U[r, c]`` adds row ``c`` of ``L`` to row ``r``, and takes
        column ``r`` of ``R`` from column ``c``.
        """
        size, r, c = ansatz.size, ansatz.rows, ansatz.cols
        is_element = self.hamiltonian.matrices.any(axis=0) | np.eye(size, dtype=bool)
        # A coefficient shares an equation with at most this many others.
        sharing = min(len(r), 4 * int(is_element.sum(axis=1).max()) ** 2)
        check_limit(
            f"The search for a symmetry among {size} orbitals",
            len(r) * sharing,
            MAX_OPERATOR_ELEMENTS,
            "matrix elements",
            "Pass the operator, as chiral=, mirror=, time_reversal= or the like.",
            bytes_each=48,
        )
        in_left, j = np.nonzero(is_element[c])
        in_right, i = np.nonzero(is_element.T[r])
        unknowns = np.r_[in_left, in_right]
        targets = np.r_[r[in_left] * size + j, i * size + c[in_right]]
        distinct, equation = np.unique(targets, return_inverse=True)
        data = []
        for k in generic_points(_SAMPLED, self.hamiltonian.dim):
            left, right = self._sides(k)
            elements = np.r_[left[c[in_left], j], -right[i, r[in_right]]]
            data.append(elements * np.exp(1j * (ansatz.shifts @ k))[unknowns])
        rows = equation + len(distinct) * np.arange(_SAMPLED)[:, None]
        # In this unit, a singular value is about the asymmetry over the bandwidth.
        unit = self._unit * np.sqrt(_SAMPLED)
        entries = np.ravel(data) / unit, (rows.ravel(), np.tile(unknowns, _SAMPLED))
        return sparse.csr_array(entries, shape=(_SAMPLED * len(distinct), len(r)))

    @property
    def _unit(self) -> float:
        return self.hamiltonian.scale or self.hamiltonian.norm or 1.0

    @property
    def _offset(self) -> float:
        """An energy that the condition ignores, but that would cost it digits."""
        return self.hamiltonian.offset if self.sign == 1 else 0.0

    @cached_property
    def _centered(self) -> FourierSeries:
        return self.hamiltonian.plus_identity(-self._offset)

    @cached_property
    def _samples(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Momenta that the search does not use, and both sides there."""
        # A large cell has a small zone, over which its matrix varies little.
        count = int(np.clip(1000 // self.hamiltonian.size, 2, 32))
        k = generic_points(count, self.hamiltonian.dim, seed=1)
        return k, *self._sides(k)

    def _sides(self, k: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        left = self._centered.at(k)
        right = self.sign * self._centered.at(k @ self.action.T)
        return left.conj() if self.antiunitary else left, right


def agree(first: np.ndarray, second: np.ndarray | float) -> bool:
    """Whether two arrays of order one are equal to six digits."""
    return bool(np.abs(first - second).max() <= SIX_DIGITS)


def is_unitary(operator: FourierSeries) -> bool:
    """Whether an operator is unitary at every ``k``."""
    count = _SAMPLED if len(operator.shifts) > 1 else 1
    u = operator.at(generic_points(count, operator.dim))
    return agree(u @ dagger(u), np.eye(operator.size))


def _generic_combination(basis: np.ndarray) -> np.ndarray:
    """Return a combination along the first axis, which is invertible if any is."""
    return np.tensordot(np.exp(1j * generic_points(1, len(basis))[0]), basis, 1)


def _even_part(matrices: np.ndarray, reversal: np.ndarray) -> np.ndarray:
    """Return a basis of the combinations of orthonormal matrices with ``M = T Mᵀ T†``.

    For a Hermitian ``M``, that is to commute with time reversal.
    """
    even = (matrices + reversal @ matrices.swapaxes(1, 2) @ dagger(reversal)) / 2
    _, values, basis = np.linalg.svd(even.reshape(len(even), -1), full_matrices=False)
    return basis[values > 0.5].reshape(-1, *reversal.shape)


def _lowest_singular(
    matrix: sparse.csr_array, exact: float, printed: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the lowest singular values, ascending, and their vectors as rows.

    Inverse iteration with ``A†A`` finds the space of a few of them. Squaring loses half
    of the digits, which an SVD of ``A`` within that space restores. The space grows
    until it holds all values up to ``printed``, or nothing but those below ``exact``.
    """
    count, width = matrix.shape[1], _BLOCK
    solve = _inverse_of_square(matrix) if count > 4 * width else None
    while True:
        if solve and count > 4 * width:
            space = np.random.default_rng(0).normal(size=(count, width)).astype(complex)
            for _ in range(4):
                space = np.linalg.qr(solve(space))[0]
        else:
            space = np.eye(count)
        _, values, vectors = np.linalg.svd(np.linalg.qr(matrix @ space, mode="r"))
        if len(values) == count or not exact < values[0] <= printed:
            return values[::-1], vectors[::-1].conj() @ space.T
        width *= 4


def _inverse_of_square(matrix: sparse.csr_array) -> Callable[[np.ndarray], np.ndarray]:
    """Factorize ``A†A``, shifted by just enough to make it invertible."""
    count = matrix.shape[1]
    square = matrix.conj().T @ matrix
    shift = 10 * CANCELLED * np.maximum(square.diagonal().real, 1)
    square = square + sparse.diags(shift)
    if square.nnz > count**2 / 10:  # Many orbitals on few sites.
        return partial(linalg.lu_solve, linalg.lu_factor(square.toarray()))
    return splu(sparse.csc_matrix(square)).solve
