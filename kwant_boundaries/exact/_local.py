"""The eigenpairs of each motif, for systems whose motifs share no one basis."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from .._interference import ROUNDING, ZERO
from .._numerics import WALL, graded_eigh

if TYPE_CHECKING:
    from ._couplings import Couplings


class LocalStates:
    """Arrays by motif and eigenvector, unless stated otherwise.

    Attributes
    ----------
    energies, vectors
        The eigenpairs; ``vectors`` is by motif, slot and eigenvector.
    alive
        False for slots that the motif lacks, and for the level of a hard wall.
    level
        The same number for equal energies, ascending with them.
    noise
        How much rounding has mixed the vector with those of other levels.
    values
        By entry of the couplings and eigenvector: what the row asks of it.
    """

    def __init__(self, couplings: Couplings) -> None:
        present, self.scale = couplings.motifs.orbitals >= 0, couplings.scale
        count, slots = present.shape
        blocks = couplings.blocks / self.scale
        sizes = np.abs(blocks).sum(axis=(1, 2))
        # Slots that a motif lacks go above its spectrum.
        motif, slot = np.nonzero(~present)
        blocks[motif, slot, slot] = 1 + 2 * sizes[motif]
        energies, self.vectors = np.linalg.eigh(blocks)
        for i in np.flatnonzero(sizes > 100 * slots).tolist() if slots > 1 else []:
            energies[i], self.vectors[i] = graded_eigh(blocks[i], 1)
        self.energies = energies * self.scale
        self.alive = np.arange(slots) < present.sum(axis=1)[:, None]
        # A wall holds its state so tightly that no B site would be seen to feel it.
        self.alive &= np.abs(energies) < WALL * slots

        order = np.argsort(energies, axis=None)
        self.level = np.empty((count, slots), int)
        steps = np.diff(energies.flat[order], prepend=-np.inf) > ROUNDING
        self.level.flat[order] = np.cumsum(steps)
        gaps = np.abs(energies[:, :, None] - energies[:, None])
        gaps[self.level[:, :, None] == self.level[:, None]] = 1
        self.noise = ZERO / 10 / gaps.min(axis=2, initial=1)

        entry, slot = np.nonzero(couplings.entries * ~couplings.own[:, None])
        where = entry, couplings.motif[entry] * slots + slot
        by_orbital = sparse.csr_array(
            (couplings.entries[entry, slot], where), (len(couplings.row), count * slots)
        )
        self.values = by_orbital @ self.vectors.reshape(-1, slots)
        self.values /= couplings.unit[:, None]

    def at(self, energies: list[float]) -> np.ndarray:
        """Mark the eigenvectors that have one of the given energies."""
        marked = np.zeros_like(self.alive)
        for energy in energies:
            marked |= np.abs(self.energies - energy) <= 2 * ROUNDING * self.scale
        return marked
