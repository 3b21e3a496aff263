"""The eigenpairs of each motif, for systems whose motifs share no one basis."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from .._interference import ROUNDING, ZERO, lossy_motif_states
from .._numerics import WALL, complex_clusters, graded_eigh
from .._types import Energy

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
        self.alive = np.arange(slots) < present.sum(axis=1)[:, None]
        if couplings.is_hermitian:
            energies, self.vectors = np.linalg.eigh(blocks)
            for i in np.flatnonzero(sizes > 100 * slots).tolist() if slots > 1 else []:
                energies[i], self.vectors[i] = graded_eigh(blocks[i], 1)
            order = np.argsort(energies, axis=None)
            steps = np.diff(energies.flat[order], prepend=-np.inf) > ROUNDING
            labels = np.cumsum(steps)
        else:
            energies, self.vectors = _right_eigenpairs(blocks)
            self.alive &= self.vectors.any(axis=1)
            levels = complex_clusters(energies.ravel(), ROUNDING)
            order = np.concatenate(levels)
            labels = np.repeat(np.arange(len(levels)), list(map(len, levels)))
        self.energies = energies * self.scale
        # A wall holds its state so tightly that no B site would be seen to feel it.
        self.alive &= np.abs(energies) < WALL * slots

        self.level = np.empty((count, slots), int)
        self.level.flat[order] = labels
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

    def at(self, energies: list[Energy]) -> np.ndarray:
        """Mark the eigenvectors that have one of the given energies."""
        marked = np.zeros_like(self.alive)
        for energy in energies:
            marked |= np.abs(self.energies - energy) <= 2 * ROUNDING * self.scale
        return marked


def _right_eigenpairs(blocks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Diagonalize any matrices, in the order of the real parts of their levels.

    Each level has an orthonormal basis. What an exceptional point lacks comes last,
    as vectors of zeros.
    """
    blocks, which = np.unique(blocks, axis=0, return_inverse=True)
    energies, vectors = np.linalg.eig(blocks)
    order = np.argsort(energies.real)
    energies = np.take_along_axis(energies, order, 1)
    vectors = np.take_along_axis(vectors, order[:, None], 2)
    gaps = np.abs(energies[:, :, None] - energies[:, None]) + np.eye(blocks.shape[1])
    for i in np.flatnonzero(gaps.min(axis=(1, 2)) < 1e-6):
        pairs = [pair for each in lossy_motif_states(blocks[i], [], 1) for pair in each]
        energies[i], vectors[i] = pairs[-1][0], 0
        for j, (energy, phi) in enumerate(pairs):
            energies[i, j], vectors[i, :, j] = energy, phi
    return energies[which.ravel()], vectors[which.ravel()]
