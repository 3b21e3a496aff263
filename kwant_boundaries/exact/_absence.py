"""Prove at many momenta together that a disordered sample has no exact state.

A state that vanishes on B is an eigenvector of each motif that it touches. Where it
reaches a link, the motif at the other end must cancel it, and so must have a level of
the same energy. Disorder on A leaves few such pairs. A level without a partner is ruled
out, which may leave its neighbours without one in turn.

A momentum at which any level is left in the end needs the search in `_search`.
"""

from __future__ import annotations

import numpy as np

from .._numerics import unique_rows
from ..systems import Hamiltonian
from ._couplings import Couplings
from ._motifs import Motifs
from ._regular import CLEAR, HIGHEST_LEVEL, in_stacks

# Levels closer than this count as one. Rounding then mixes the vectors of different
# levels by far less than `CLEAR`.
_DISTINCT_LEVELS = 1e-8


def has_no_state(motifs: Motifs, h: Hamiltonian, momenta: np.ndarray) -> np.ndarray:
    """Mark the rows of ``momenta`` at which there is surely no exact state."""
    with np.errstate(under="ignore"):
        couplings = Couplings(motifs, h, momenta[0])
        # A hopping from motif to motif would let states mix different levels.
        only_links = (couplings.own | couplings.on_B).all() and len(couplings.links[0])
        if not (h.is_hermitian and only_links):
            return np.zeros(len(momenta), bool)
        stacks = in_stacks(couplings, momenta)
        return np.concatenate([_all_ruled_out(couplings, k) for k in stacks])


def _all_ruled_out(couplings: Couplings, momenta: np.ndarray) -> np.ndarray:
    """Mark the momenta at which no level of any motif is left.

    The arrays are by momentum, then by motif or by end of a link, then by eigenvector.
    """
    entries = couplings.entries_at(momenta)
    blocks = couplings.blocks_of(entries) / couplings.scale
    # A wall would blur the other levels. Slots that a motif lacks go above them all.
    is_sharp = np.abs(blocks).max(axis=(1, 2, 3)) * blocks.shape[2] < HIGHEST_LEVEL
    motif, slot = np.nonzero(couplings.motifs.orbitals < 0)
    blocks[:, motif, slot, slot] = 2 * HIGHEST_LEVEL
    energies, vectors = np.linalg.eigh(blocks)
    # Number the distinct energies. It does no harm if two momenta share a number.
    order, level = np.argsort(energies, axis=None), np.empty(energies.shape, int)
    steps = np.diff(energies.ravel()[order], prepend=0) > _DISTINCT_LEVELS
    level.ravel()[order] = np.cumsum(steps)

    # A level reaches a link if no mixture of its vectors vanishes on the link's rows.
    # That is so if their normalized Gram matrix is diagonally dominant (Gershgorin).
    pairs = couplings.link_entries[:, None] + [0, 1]
    rows = np.r_[pairs, pairs[:, ::-1]]
    ends, end = unique_rows(couplings.motif[rows])
    (here, there), rows = ends.T, rows[:, 0]
    terms = entries[:, rows] / couplings.row_size[rows, None]
    values = np.einsum("kri,krij->krj", terms, vectors[:, here[end]])[:, :, None]
    gram = np.zeros((len(momenta), len(ends), *blocks.shape[2:]), complex)
    products = values.conj().swapaxes(2, 3) * values
    np.add.at(gram.swapaxes(0, 1), end, products.swapaxes(0, 1))
    mates = level[:, here, :, None] == level[:, here, None]
    norms = np.maximum(np.sqrt(np.einsum("keii->kei", gram).real), CLEAR)
    cosines = np.einsum("keij,keij,kej->kei", np.abs(gram), mates, 1 / norms) / norms
    is_weak = (norms == CLEAR) | (cosines > 2 - CLEAR)
    point, end, vector = np.nonzero(~np.einsum("keij,kej->kei", mates, is_weak))

    # Each vector that reaches a link needs one of its partners at the other end.
    index = np.arange(level.size).reshape(level.shape)
    needy, opposite = index[point, here[end], vector], index[point, there[end]]
    need, partner = np.nonzero(level.ravel()[opposite] == level.ravel()[needy, None])
    partners, is_left = opposite[need, partner], energies.ravel() < HIGHEST_LEVEL
    while True:
        is_alone = np.bincount(need, is_left[partners], len(needy)) == 0
        if not is_left[needy[is_alone]].any():
            return is_sharp & ~is_left.reshape(len(momenta), -1).any(axis=1)
        is_left[needy[is_alone]] = False
