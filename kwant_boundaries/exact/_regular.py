"""The exact states of a regular sample, at many momenta together.

A sample is *regular* if its motifs are all alike, and links along the axes join them
into one piece. Away from special momenta, the levels of its motif are well apart and no
link is cut. Each eigenvector ``φ`` of the motif then gives at most one state,

    ψ(m) = r_1^m_1 r_2^m_2 ... φ,

and one link on each axis tells ``r``. So there is nothing to search for, and what is
left, a check of all other equations, takes a few operations on arrays. Any momentum
that leaves a doubt is passed over, and is left to the search in `_search`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._numerics import components
from .._tolerances import CANCELLED, SATISFIED
from ..systems import Hamiltonian
from ._couplings import Couplings
from ._motifs import Motifs

# A coefficient or a gap above this is clearly not zero: it leaves the ratio or the
# eigenvector twelve digits.
CLEAR = 1e-4
# A level beyond this many times the motif's scale blurs the others, as a wall does.
HIGHEST_LEVEL = 100
# The momenta are taken in stacks of about this many coefficients, to bound the memory.
_STACK = 100_000


class RegularStates(NamedTuple):
    """The exact states at one momentum, sorted by energy, with a row for each."""

    energies: np.ndarray
    r: np.ndarray
    center: np.ndarray


def regular_states(
    motifs: Motifs, h: Hamiltonian, momenta: np.ndarray
) -> list[RegularStates | None]:
    """Return all exact states at each row of ``momenta``, or None where in doubt."""
    in_doubt: list[RegularStates | None] = [None] * len(momenta)
    if not h.is_hermitian or (motifs.orbitals < 0).any():
        return in_doubt
    with np.errstate(under="ignore"):
        couplings = Couplings(motifs, h, momenta[0])
        first, second = (couplings.motif[couplings.link_entries + i] for i in (0, 1))
        steps = motifs.cells[second] - motifs.cells[first]
        is_regular = (
            steps.size
            and not couplings.differs.any()
            and (np.abs(steps).sum(axis=1) == 1).all()
            and steps.any(axis=0).all()
            and components(first, second, len(motifs.cells))[0] == 1
        )
        if not is_regular:
            return in_doubt
        stacks = in_stacks(couplings, momenta)
        # Motifs are sorted by their cells, so each step is forward along its axis.
        axis = steps.argmax(axis=1)
        return [each for k in stacks for each in _in_stack(couplings, axis, k)]


def in_stacks(couplings: Couplings, momenta: np.ndarray) -> list[np.ndarray]:
    """Split the momenta into parts whose `Couplings.entries_at` take little memory."""
    size = max(1, _STACK // couplings.entries.size)
    return np.split(momenta, range(size, len(momenta), size))


def _in_stack(
    couplings: Couplings, axis: np.ndarray, momenta: np.ndarray
) -> list[RegularStates | None]:
    """Solve some momenta. ``axis`` holds the direction of each of the `link_entries`.

    The arrays are by momentum and by level of the motif, and then by entry.
    """
    entries, scale = couplings.entries_at(momenta), couplings.scale
    own, cells = couplings.own, couplings.motifs.cells
    blocks = couplings.blocks_of(entries)
    energies, vectors = np.linalg.eigh(blocks[:, 0] / scale)
    is_plain = (
        (np.abs(blocks - blocks[:, :1]).max(axis=(1, 2, 3)) <= CANCELLED * scale)
        & (np.diff(energies) > CLEAR).all(axis=1)
        & (np.abs(energies) < HIGHEST_LEVEL).all(axis=1)
    )

    values = (entries @ vectors).swapaxes(1, 2) / couplings.row_size
    sizes, first = np.abs(values), couplings.link_entries
    a, b = values[..., first], values[..., first + 1]
    strength = np.minimum(sizes[..., first], sizes[..., first + 1])
    # Every link needs a row that ties the amplitudes of its two motifs together.
    link = couplings.links[1]
    order = np.argsort(link)
    starts = np.flatnonzero(np.diff(link[order], prepend=-1))
    is_tied = np.logical_or.reduceat(strength[..., order] > CLEAR, starts, axis=2)
    is_plain &= is_tied.all(axis=(1, 2))

    # The strongest row on each axis gives r, and all the others must agree.
    along = [np.where(axis == i, strength, -1) for i in range(cells.shape[1])]
    pivots = np.stack([each.argmax(axis=2) for each in along], axis=2)
    top, bottom = (np.take_along_axis(x, pivots, 2)[is_plain] for x in (a, b))
    r = np.ones(pivots.shape, complex)
    r[is_plain] = -top / bottom + 0.0
    errors = np.abs(a + b * r[..., axis]) / np.maximum(1, np.abs(r))[..., axis]
    # No ratio cancels a hopping that leaves a motif by another way than a link.
    leaks = ~own & ~(couplings.on_B & (couplings.touched == 2))
    exists = (errors <= SATISFIED / 10).all(axis=2)
    exists &= (sizes[..., leaks] <= CANCELLED).all(axis=2)
    # A dangling B site empties its motif, and through the links all others.
    dangling = couplings.on_B & (couplings.touched == 1)
    is_lost = (sizes[..., dangling] > CLEAR).any(axis=2)
    is_plain &= (exists | is_lost).all(axis=1)

    # The weights |r|^2m would overflow, unless they are counted from the largest.
    logs = 2 * np.log(np.abs(r)) @ cells.T
    weights = np.exp(logs - logs.max(axis=2, keepdims=True))
    centers = weights @ cells / weights.sum(axis=2, keepdims=True)
    energies *= scale
    return [
        RegularStates(energies[i, kept], r[i, kept], centers[i, kept])
        if is_plain[i]
        else None
        for i, kept in enumerate(exists)
    ]
