"""A product state on a corner of the half-infinite lattice."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from .._types import Energy
from ._combinations import Blocks, Step
from ._profiles import Profile


@dataclass(frozen=True, eq=False)
class ProductState:
    """The state ``Π_s f_s(m_s) phi``, with ``m_s`` counted from its own boundary.

    ``sides`` is 1 for each first boundary and -1 for each last one. ``dual`` is the
    left state, which belongs to ``H†``, or None if ``H`` is Hermitian.
    """

    energy: Energy
    phi: np.ndarray
    sides: tuple[int, ...]
    profiles: tuple[Profile, ...]
    isolated: bool
    dual: ProductState | None = None

    def project(self, blocks: Blocks) -> np.ndarray:
        """Return the matrix between orbitals of an operator, in this envelope."""
        total = np.zeros((len(self.phi),) * 2, complex)
        for step, block in blocks.items():
            axes = zip(self.profiles, self.sides, step, strict=True)
            total += block * np.prod([f.overlap(f, side * d) for f, side, d in axes])
        return total

    def residual(self, blocks: Blocks) -> float:
        """Return the norm of ``(H - energy) ψ`` near the corner, per norm of ``ψ``.

        Further in, the recurrences of the profiles carry it on.
        """
        reach = int(np.abs(list(blocks)).max())
        sizes = [len(f.roots) + reach for f in self.profiles]
        padded = [
            np.pad(f.values(size + reach), (reach, 0))
            for f, size in zip(self.profiles, sizes, strict=True)
        ]

        def shifted(step: Step) -> np.ndarray:
            axes = zip(padded, self.sides, step, sizes, strict=True)
            factors = [f[reach + side * d :][:size] for f, side, d, size in axes]
            return functools.reduce(np.kron, factors)

        here = shifted((0,) * len(sizes))
        images = np.array([block @ self.phi for block in blocks.values()])
        total = np.array([shifted(step) for step in blocks]).T @ images
        total -= self.energy * np.outer(here, self.phi)
        return float(np.linalg.norm(total) / np.linalg.norm(here))
