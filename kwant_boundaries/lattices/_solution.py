"""The closed form of the exact states of a model."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from .._checks import check_limit, listing
from .._interference import INFINITE, ROUNDING, ProductState, Profile
from .._types import Energy
from ._sample import Shape, as_shape, motif_mask

_MAX_CELLS = 200_000_000


@dataclass(frozen=True, eq=False)
class Solution:
    """A state in closed form: ``f_1(m_1) f_2(m_2) ... phi`` on the cell ``m``.

    In a model with A sites, ``f_s(m) = r_s^m``, and the state is exact in any sample
    that ends on them. In a model without, it is exact on the half-infinite lattice.
    ``np.kron(amplitudes(shape).ravel(), phi)`` is the state, cell by cell.

    Attributes
    ----------
    energy
        The eigenvalue of ``h_A``. It is complex with ``check_hermiticity=False``.
    phi
        Its normalized eigenvector, over the orbitals of ``model.A`` in turn. Without
        A sites it covers those of a whole cell, in the order of ``model.bloch``.
    r
        The ratio between neighbouring motifs, per open direction. It may be 0 or
        infinite. Where every profile is exact (0/0), the uniform one is given. Of
        several ``roots`` it is the slowest, inverted on a last boundary.
    boundary
        ``"first"``, ``"last"`` or ``"extended"``, per open direction.
    localization_length
        ``1 / |ln |r||`` per open direction: the number of cells over which the
        amplitude falls by a factor e.
    outline
        The outline on which `amplitudes` are normalized.
    isolated
        False if this is one of a continuum of product states with the same energy.

    Notes
    -----
    With loss or gain this is the right eigenvector, and `left` the other one. In a
    model without A sites, ``boundary`` and ``localization_length`` then describe the
    geometric mean of the two, and either one alone may grow.
    """

    energy: Energy
    phi: np.ndarray
    r: tuple[complex, ...]
    boundary: tuple[str, ...]
    localization_length: tuple[float, ...]
    outline: str = field(default="box", repr=False)
    isolated: bool = True
    _profiles: tuple[Profile, ...] = field(default=(), repr=False)
    _left: Solution | None = field(default=None, repr=False)

    @property
    def left(self) -> Solution:
        """The left eigenvector, as a state of ``H†``. Without loss it is this one."""
        return self._left or self

    @property
    def r_left(self) -> tuple[complex, ...]:
        """The ratios of the left eigenvector. They are NaN if it is no such state."""
        return self.left.r

    @property
    def roots(self) -> tuple[tuple[complex, ...], ...]:
        """The factors of decay away from the boundary, per open direction.

        The slowest comes first. Two roots give ``f(m) ∝ z1^(m+1) - z2^(m+1)``, with
        ``m`` counted from the boundary.
        """
        if self._profiles:
            return tuple(tuple(f.roots.tolist()) for f in self._profiles)
        return tuple((z if abs(z) <= 1 else _inverse(z),) for z in self.r)

    def amplitudes(self, shape: Shape) -> np.ndarray:
        """Return the normalized envelope on the grid of A motifs, or of cells.

        Cells outside the outline of the sample hold zero.
        """
        shape = as_shape(shape, len(self.r), self.outline)
        remedy = "Use a smaller shape, or r and localization_length."
        cells = math.prod(shape)
        check_limit("shape", cells, _MAX_CELLS, "cells", remedy, bytes_each=16)
        with np.errstate(under="ignore"):
            if self.outline != "box":
                return _envelope(self.r, motif_mask(shape, self.outline))
            factors = map(self._along, range(len(shape)), shape)
            return functools.reduce(np.multiply.outer, factors)

    def _along(self, axis: int, size: int) -> np.ndarray:
        if not self._profiles:
            return _envelope([self.r[axis]], np.ones(size, bool))
        values = self._profiles[axis].values(size)
        values = values / (np.linalg.norm(values) or 1)
        return values if self.boundary[axis] == "first" else values[::-1]

    def __repr__(self) -> str:
        left = f"r_left={format_r(self.r_left)}, " if self._left else ""
        return (
            f"Solution(energy={self.energy:.6g}, r={format_r(self.r)}, {left}"
            f"boundary={self.boundary}{'' if self.isolated else ', isolated=False'})"
        )


def solution_of(state: ProductState) -> Solution:
    """Describe a state of the half-infinite lattice."""
    boundary = tuple("first" if side > 0 else "last" for side in state.sides)
    pairs = zip(state.profiles, (state.dual or state).profiles, strict=True)
    lengths = tuple(2 * decay_length(f.roots[0] * g.roots[0]) for f, g in pairs)

    def described(each: ProductState, left: Solution | None) -> Solution:
        axes = zip(
            (complex(f.roots[0]) for f in each.profiles), each.sides, strict=True
        )
        r = tuple(z if side > 0 else _inverse(z) for z, side in axes)
        return Solution(
            each.energy,
            each.phi,
            r,
            boundary,
            lengths,
            "box",
            each.isolated,
            each.profiles,
            left,
        )

    return described(state, described(state.dual, None) if state.dual else None)


def _inverse(z: complex) -> complex:
    return INFINITE if z == 0 else 0j if np.isinf(z) else 1 / z


def _envelope(r: Sequence[complex], exists: np.ndarray) -> np.ndarray:
    """Return the normalized ``Π_s r_s^m_s`` on the cells that exist."""
    shape = exists.shape
    grids = np.ix_(*map(np.arange, shape))
    # As r tends to 0 or infinity, only the outermost motifs keep any weight.
    signs = [int(z == 0) - int(np.isinf(z)) for z in r]
    if any(signs):
        depth = sum(sign * m for sign, m in zip(signs, grids, strict=True))
        depth = np.broadcast_to(depth, shape)
        exists = exists & (depth == depth[exists].min())
    ratios = [1 if sign else z for sign, z in zip(signs, r, strict=True)]

    def logarithms(origin: Sequence[int]) -> np.ndarray:
        terms = zip(ratios, grids, origin, strict=True)
        logs = sum((m - start) * math.log(abs(z)) for z, m, start in terms)
        return np.where(exists, logs, -np.inf)

    # Counting from the peak keeps the digits where the weight is.
    peak = np.unravel_index(logarithms([0] * len(shape)).argmax(), shape)
    sizes = np.exp(logarithms([int(m) for m in peak]))
    phases = [
        np.cumprod(np.r_[1, np.full(size - 1, complex(z / abs(z)))])
        for z, size in zip(ratios, shape, strict=True)
    ]
    envelope = sizes * functools.reduce(np.multiply.outer, phases)
    return envelope / np.linalg.norm(envelope)


def format_r(r: Sequence[complex] | None) -> str:
    """Write ratios briefly, leaving out imaginary parts that are rounding."""
    if r is None:
        return "None"
    parts = [z if abs(z.imag) > ROUNDING * abs(z.real) else z.real for z in r]
    return f"({listing(f'{z + 0:.6g}' for z in parts)}{',' * (len(r) == 1)})"


def boundary_of(r: complex) -> str:
    """Name the boundary that a ratio puts a state on."""
    if np.isnan(r):
        return "any"
    if abs(abs(r) - 1) <= ROUNDING:
        return "extended"
    return "first" if abs(r) < 1 else "last"


def decay_length(r: complex) -> float:
    """Return the number of cells over which a ratio changes the amplitude by e."""
    if boundary_of(r) == "extended":
        return math.inf
    return 1 / abs(math.log(abs(r))) if r else 0.0
