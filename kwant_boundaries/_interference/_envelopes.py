"""The envelope of a product state along an open direction, and the whole state.

An envelope ``f(m)`` counts cells from the boundary. It obeys a linear recurrence,
``Σ_j t_j f(m + j) = 0`` for ``m ≥ 0``, and vanishes outside the lattice. So it is a sum
of powers ``z^m`` of the roots of ``Σ_j t_j z^j``, and only the roots with ``|z| < 1``
may appear. Hoppings over ``reach`` cells make as many boundary conditions. Each
decaying root beyond that number gives one state.

The coefficients of those powers diverge when two roots meet. An `Envelope` therefore
holds the roots and its own first values instead, and sums over all cells are done in
closed form with the matrix that shifts those values by one cell.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from .._types import Energy
from ._combinations import Blocks, Step

# A root this close to the unit circle does not decay.
_MARGIN = 1e-11
# Rounding splits a double root by up to this.
_DOUBLE = 1e-7


@dataclass(frozen=True, eq=False)
class Envelope:
    """A sum of the powers of some roots, such as ``f(m) ∝ z1^(m+1) - z2^(m+1)``.

    Attributes
    ----------
    roots
        The roots, the slowest first.
    head
        The first values of ``f``, one for each root. They fix all others.
    """

    roots: np.ndarray
    head: np.ndarray

    def values(self, size: int) -> np.ndarray:
        """Return the first values, scaled to their end if they grow, as with loss."""
        growth = max(1.0, abs(self.roots[0]))
        count = len(self.roots)
        roots, head = self.roots / growth, self.head / growth ** np.arange(count)
        values = np.zeros(max(size, count), complex)
        # The generating function Σ f(m) w^m is this polynomial over Π (1 - root w).
        values[:count] = np.convolve(head, np.poly(roots))[:count]
        # Dividing by one factor is a bidiagonal solve, and needs no distinct roots.
        for root in roots:
            band = np.outer([1, -root], np.ones(len(values)))
            values = linalg.lapack.ztbtrs(band, values, uplo="L")[0]
        with np.errstate(under="ignore"):
            return values[:size] * growth ** np.arange(1.0 - size, 1)

    def weight_beyond(self, size: int) -> float:
        """Return ``Σ |f(m)|²`` from the cell ``size`` on, per the sum before it."""
        if abs(self.roots[0]) >= 1:
            return np.inf
        within, head = np.split(self.values(size + len(self.roots)), [size])
        rest = Envelope(self.roots, head)
        with np.errstate(all="ignore"):
            return float(abs(rest.overlap(rest, 0)) / np.linalg.norm(within) ** 2)

    def overlap(self, other: Envelope, step: int) -> complex:
        """Return ``Σ conj(f(m)) other(m + step)`` over all cells, if that converges."""
        if step < 0:
            return other.overlap(self, -step).conjugate()
        moved = np.linalg.matrix_power(_shift(other.roots), step) @ other.head
        return complex(self.head.conj() @ _gram(self.roots, other.roots) @ moved)


def decaying_envelopes(
    right: np.ndarray, left: np.ndarray
) -> list[tuple[Envelope, Envelope]]:
    """Return the pairs of a right and a left envelope whose product decays.

    The arguments are the coefficients ``t_j`` of the two recurrences, for ``j`` from
    ``-reach`` to ``reach``. The pairs are biorthonormal. In a Hermitian system the two
    recurrences are equal, and the envelopes are orthonormal.
    """
    reach, both = len(right) // 2, (_roots(right), _roots(left))
    # Pair the roots from the smallest on. A pair decays if its product is below 1.
    weights = [abs(a * b) for a, b in zip(*(z[::-1] for z in both), strict=False)]
    count = int(np.count_nonzero(np.less(weights, 1 - _MARGIN))) - reach
    if count < 1:
        return []
    (roots, heads), (left_roots, duals) = (_basis(z, reach, count) for z in both)
    if abs(roots[0]) < 1 - _MARGIN:  # It has a norm, so make the basis orthonormal.
        factor = np.linalg.cholesky(heads.conj().T @ _gram(roots, roots) @ heads)
        heads = heads @ np.linalg.inv(factor.conj().T)
    overlaps = duals.conj().T @ _gram(left_roots, roots) @ heads
    duals = duals @ np.linalg.pinv(overlaps).conj().T
    pairs = zip(heads.T, duals.T, strict=True)
    return [(Envelope(roots, head), Envelope(left_roots, dual)) for head, dual in pairs]


def _basis(roots: np.ndarray, reach: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the roots that matter, and the heads of ``count`` solutions."""
    roots = roots[-(reach + count) :]
    # A root at zero is a hopping that vanishes, and takes a boundary condition along.
    roots = roots[: max(count, np.count_nonzero(roots))]
    # The generating functions are w^j / Π (1 - root w), for j < count.
    denominator = np.tril(linalg.toeplitz(np.poly(roots)[:-1])).astype(complex)
    return roots, np.linalg.solve(denominator, np.eye(len(roots), count))


def _roots(coefficients: np.ndarray) -> np.ndarray:
    """Return the roots of ``Σ coefficients[j] z^j``, the largest first."""
    roots = np.roots(coefficients[::-1]).astype(complex)
    # The mean of a split double root is accurate, though neither half is.
    close = np.abs(roots[:, None] - roots) <= _DOUBLE * np.abs(roots)
    roots = close @ roots / close.sum(axis=1)
    return roots[np.lexsort([-roots.imag, -np.round(np.abs(roots), 12)])]


def _shift(roots: np.ndarray) -> np.ndarray:
    """Return the companion matrix, which moves a head on by one cell."""
    shift = np.eye(len(roots), k=1, dtype=complex)
    shift[-1] = -np.poly(roots)[:0:-1]
    return shift


def _gram(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return the matrix ``G`` between the heads that gives two envelopes' overlap."""
    # The sum over all cells is its first term plus the sum for the shifted envelopes.
    # That is the Stein equation G = |0><0| + shift† G shift.
    both = np.kron(_shift(left).conj().T, _shift(right).T)
    identity = np.eye(len(both))
    return np.linalg.solve(identity - both, identity[0]).reshape(len(left), len(right))


@dataclass(frozen=True, eq=False)
class ProductState:
    """The state ``Π_s f_s(m_s) phi``, with ``m_s`` counted from its own boundary.

    Attributes
    ----------
    sides
        For each open direction, 1 on the first boundary and -1 on the last.
    isolated
        False if the state is one of a continuum with the same energy.
    left
        The left state, which belongs to ``H†``, or None if ``H`` is Hermitian.
    """

    energy: Energy
    phi: np.ndarray
    sides: tuple[int, ...]
    envelopes: tuple[Envelope, ...]
    isolated: bool
    left: ProductState | None = None

    def project(self, blocks: Blocks) -> np.ndarray:
        """Return an operator as a matrix on ``phi``, averaged over the envelopes."""
        total = np.zeros((len(self.phi),) * 2, complex)
        for step, block in blocks.items():
            axes = zip(self.envelopes, self.sides, step, strict=True)
            total += block * np.prod([f.overlap(f, side * d) for f, side, d in axes])
        return total

    def residual(self, blocks: Blocks) -> float:
        """Return the norm of ``(H - energy) ψ`` near the corner, per norm of ``ψ``.

        Further in, the recurrences of the envelopes carry it on.
        """
        reach = int(np.abs(list(blocks)).max())
        sizes = [len(f.roots) + reach for f in self.envelopes]
        padded = [
            np.pad(f.values(size + reach), (reach, 0))
            for f, size in zip(self.envelopes, sizes, strict=True)
        ]

        def shifted(step: Step) -> np.ndarray:
            """Return the product of the envelopes at ``m + step``, for all ``m``."""
            axes = zip(padded, self.sides, step, sizes, strict=True)
            factors = [f[reach + side * d :][:size] for f, side, d, size in axes]
            return functools.reduce(np.kron, factors)

        here = shifted((0,) * len(sizes))
        images = np.array([block @ self.phi for block in blocks.values()])
        total = np.array([shifted(step) for step in blocks]).T @ images
        total -= self.energy * np.outer(here, self.phi)
        return float(np.linalg.norm(total) / np.linalg.norm(here))
