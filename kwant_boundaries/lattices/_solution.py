"""A boundary state in closed form, and its wave function on a grid of cells.

The state is a product ``ψ(m) = f_1(m_1) f_2(m_2) ... φ`` of one envelope for each open
direction and a vector ``φ`` on the orbitals. On A sites each envelope is a power,
``f(m) = r^m``. Without them it is a sum of powers that vanishes outside the lattice.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._checks import check_limit
from .._interference import INFINITE, Envelope, ProductState
from .._tolerances import SATISFIED
from .._types import Energy
from ..results import Result, stored
from ._printing import format_r, format_tuple
from ._sample import Shape, as_shape, motif_mask

_MAX_CELLS = 200_000_000

stored("Envelope")(Envelope)


@dataclass(frozen=True, eq=False)
class Solution(Result):
    """A boundary state in closed form.

    It is ``f_1(m_1) f_2(m_2) ... phi`` on the cell ``m``.
    In a model with A sites, ``f_s(m) = r_s^m``, and the state is exact in any sample
    that ends on them. In a model without, it is exact on the half-infinite lattice.
    ``np.kron(amplitudes(shape).ravel(), phi)`` is the state, cell by cell.

    Attributes
    ----------
    energy : float
        The eigenvalue of ``h_A``. It is complex with ``check_hermiticity=False``.
    phi : numpy.ndarray
        Its normalized eigenvector, over the orbitals of ``model.A`` in turn. Without
        A sites it covers those of a whole cell, in the order that ``print(model)``
        shows.
    r : tuple of complex
        The ratio between neighbouring motifs, for each open direction. It may be 0 or
        infinite. Where every ratio is exact (0/0), it is given as 1. Of several
        `roots` it is the slowest, inverted on a last boundary.
    boundary : tuple of str
        ``"first"``, ``"last"`` or ``"extended"``, for each open direction.
    localization_length : tuple of float
        ``1 / |ln |r||`` for each open direction: the number of cells over which the
        amplitude falls by a factor e.
    penetration_depth : tuple of float
        The same lengths in the unit of the positions, at right angles to each boundary.
    outline : str
        The outline on which `amplitudes` are normalized.
    isolated : bool
        False if this is one of a continuum of states with the same energy, such as a
        flat band on an edge. It is then not bound to its corner.
    params : dict
        The parameters of the model.

    Notes
    -----
    With loss or gain this is the right eigenvector, and `left` the other one. In a
    model without A sites, the boundary and the lengths then describe the geometric
    mean of the two, and either one alone may grow.

    Examples
    --------
    >>> [state] = kb.models.ssh(t1=0.5).solve()
    >>> state
    Solution(energy=0, r=(-0.5,), boundary=('first',), localization_length=(1.443,))
    """

    energy: Energy
    phi: np.ndarray
    r: tuple[complex, ...]
    boundary: tuple[str, ...]
    localization_length: tuple[float, ...]
    outline: str = field(default="box", repr=False)
    isolated: bool = True
    _envelopes: tuple[Envelope, ...] = field(default=(), repr=False)
    _left: Solution | None = field(default=None, repr=False)
    penetration_depth: tuple[float, ...] = field(default=(), kw_only=True)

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
        """The factors of decay away from the boundary, for each open direction.

        The slowest comes first. Two roots give ``f(m) ∝ z1^(m+1) - z2^(m+1)``, with
        ``m`` counted from the boundary.
        """
        if self._envelopes:
            return tuple(tuple(f.roots.tolist()) for f in self._envelopes)
        return tuple((z if abs(z) <= 1 else _inverse(z),) for z in self.r)

    def amplitudes(self, shape: Shape) -> np.ndarray:
        """Return the envelope of the state in a sample, without building one.

        Parameters
        ----------
        shape : int or sequence of int
            The number of A motifs, or of cells, along each open direction.

        Returns
        -------
        amplitudes : numpy.ndarray
            The factor of `phi` on each cell, with the norm 1. Cells outside the
            outline of the sample hold zero.

        Examples
        --------
        >>> [state] = kb.models.ssh(t1=0.5).solve()
        >>> state.amplitudes(3).real.round(3).tolist()
        [0.873, -0.436, 0.218]
        """
        shape = as_shape(shape, len(self.r), self.outline)
        remedy = "Use a smaller shape, or r and localization_length."
        cells = math.prod(shape)
        check_limit("shape", cells, _MAX_CELLS, "cells", remedy, bytes_each=16)
        with np.errstate(under="ignore"):
            if self.outline != "box":
                return _powers(self.r, motif_mask(shape, self.outline))
            factors = map(self._along, range(len(shape)), shape)
            return functools.reduce(np.multiply.outer, factors)

    def _along(self, axis: int, size: int) -> np.ndarray:
        """Return the normalized envelope along one direction of a box."""
        if not self._envelopes:
            return _powers([self.r[axis]], np.ones(size, bool))
        values = self._envelopes[axis].values(size)
        values = values / (np.linalg.norm(values) or 1)
        return values if self.boundary[axis] == "first" else values[::-1]

    def table_row(self) -> dict[str, str]:
        """Return the texts that a printed list shows for this state, by heading."""
        row = {"energy": f"{self.energy + 0:.6g}", "r": format_r(self.r)}
        if self._left:
            row["r_left"] = format_r(self.r_left)
        row["boundary"] = ", ".join(self.boundary)
        row["localization_length"] = ", ".join(self._lengths())
        if not self.isolated:
            row["isolated"] = "False"
        return row

    def _lengths(self) -> list[str]:
        return [f"{length:.4g}" for length in self.localization_length]

    def __setstate__(self, state: dict[str, Any]) -> None:
        old = {"_outline": "outline", "_profiles": "_envelopes"}  # In older pickles.
        super().__setstate__({old.get(name, name): v for name, v in state.items()})

    def __repr__(self) -> str:
        entries = self.table_row() | {
            "boundary": str(self.boundary),
            "localization_length": format_tuple(self._lengths()),
        }
        return f"Solution({', '.join(map('='.join, entries.items()))})"


def solution_of(state: ProductState) -> Solution:
    """Describe a state of the half-infinite lattice."""
    boundary = tuple("first" if side > 0 else "last" for side in state.sides)
    # With loss, what decays is the product of the right and the left state.
    pairs = zip(state.envelopes, (state.left or state).envelopes, strict=True)
    lengths = tuple(2 * decay_length(f.roots[0] * g.roots[0]) for f, g in pairs)

    def described(each: ProductState, left: Solution | None) -> Solution:
        slowest = (complex(f.roots[0]) for f in each.envelopes)
        axes = zip(slowest, each.sides, strict=True)
        return Solution(
            energy=each.energy,
            phi=each.phi,
            r=tuple(z if side > 0 else _inverse(z) for z, side in axes),
            boundary=boundary,
            localization_length=lengths,
            isolated=each.isolated,
            _envelopes=each.envelopes,
            _left=left,
        )

    return described(state, described(state.left, None) if state.left else None)


def weight_beyond(solution: Solution, shape: tuple[int, ...]) -> float:
    """Return the weight of a `solution_of` outside a box, per weight within it."""
    shares = map(Envelope.weight_beyond, solution._envelopes, shape)
    return math.expm1(sum(map(math.log1p, shares)))  # Π (1 + share) - 1


def boundary_of(r: complex) -> str:
    """Name the boundary that a ratio puts a state on."""
    if np.isnan(r):
        return "any"
    if abs(abs(r) - 1) <= SATISFIED:
        return "extended"
    return "first" if abs(r) < 1 else "last"


def decay_length(r: complex) -> float:
    """Return the number of cells over which a ratio changes the amplitude by e."""
    if boundary_of(r) == "extended":
        return math.inf
    return 1 / abs(math.log(abs(r))) if r else 0.0


def _inverse(z: complex) -> complex:
    if z == 0:
        return INFINITE
    return 0j if np.isinf(z) else 1 / z


def _powers(r: Sequence[complex], exists: np.ndarray) -> np.ndarray:
    """Return the normalized ``Π_s r_s^m_s`` on the cells that exist.

    The powers themselves would overflow in a long sample, so their sizes are computed
    as logarithms, apart from their phases.
    """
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
