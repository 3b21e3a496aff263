"""What a lead adds to the linear system of a scattering region."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._parallel import side_by_side
from ._factors import lightest
from ._modes import Modes
from ._subspaces import factorize

# Below this, eliminating the amplitudes in a lead would cost too many digits.
_WELL_POSED = 1e-5


class Contact(NamedTuple):
    """A lead's terms, on its interface orbitals followed by unknowns of its own.

    With ``matrix`` added to ``H - E``, each column of ``source`` is the right-hand
    side for one incoming mode. A solution ``x`` has the outgoing amplitudes
    ``readout @ x``, plus ``direct`` in the lead that it came from. These refer to
    the modes in ``sectors``, if the lead has any. Terms that were not ``checked``
    may be those of an unnoticed band edge.
    """

    matrix: np.ndarray
    source: np.ndarray
    readout: np.ndarray
    direct: np.ndarray
    sectors: Sequence[Modes] = ()
    checked: bool = True

    @property
    def blocks(self) -> np.ndarray:
        """The block of a conservation law that each channel is in."""
        labels = [modes.blocks for modes in self.sectors]
        return np.concatenate(labels or [np.zeros(len(self.direct), int)])


def from_modes(sectors: list[Modes], size: int) -> Contact:
    """Attach a lead to ``size`` interface orbitals.

    The amplitudes in the lead are eliminated in favour of a self-energy, except in
    sectors where that diverges because the bare half-wire has an end state.
    """
    touched = [np.flatnonzero(modes.v[:size].any(axis=1)) for modes in sectors]
    with side_by_side(size, len(sectors)) as each:
        parts = each(
            lambda i: _attach(sectors[i], sectors[i].v[touched[i]]), range(len(sectors))
        )
    extra = sum(len(part.matrix) for part in parts) - sum(map(len, touched))
    count = sum(modes.count for modes in sectors)
    matrix = np.zeros((size + extra, size + extra), complex)
    source = np.zeros((size + extra, count), complex)
    readout = np.zeros((count, size + extra), complex)
    unknown, mode = size, 0
    for part, rows in zip(parts, touched, strict=True):
        own = np.r_[rows, unknown : unknown + len(part.matrix) - len(rows)]
        channels = slice(mode, mode + len(part.direct))
        matrix[np.ix_(own, own)] += part.matrix
        source[own, channels], readout[channels, own] = part.source, part.readout
        unknown, mode = unknown + len(own) - len(rows), channels.stop
    direct = linalg.block_diag(*(part.direct for part in parts))
    return Contact(matrix, source, readout, direct.reshape(count, count), sectors)


def _attach(modes: Modes, v: np.ndarray) -> Contact:
    n, size = modes.count, len(v)
    if not v.size:
        empty = np.zeros((size, 0))
        return Contact(empty @ empty.T, empty, empty.T, empty.T @ empty)
    behind_in, behind = np.hsplit(modes.behind, [n])
    ahead_in, ahead = np.hsplit(modes.ahead, [n])
    smallest, solve = factorize(behind.T)
    if smallest > _WELL_POSED * np.abs(modes.ahead).max():
        green, out = np.vsplit(
            solve(np.c_[ahead.T, np.eye(len(behind), n)]).T, [len(ahead)]
        )
        hop = lightest(v)
        source, back = hop @ (green @ behind_in - ahead_in), hop.conj().T
        return Contact(hop @ (green @ back), source, out @ back, -out @ behind_in)

    pull_in, pull = v @ ahead_in, v @ ahead
    # This factor gives all entries the unit of energy.
    root = np.linalg.norm(v, axis=0).max()
    matrix = np.block(
        [[np.zeros((size, size)), pull * root], [v.conj().T * root, -behind * root**2]]
    )
    source = np.vstack([-pull_in, behind_in * root])
    return Contact(
        matrix, source, root * np.eye(n, len(matrix), size), np.zeros((n, n))
    )


def from_selfenergy(sigma: np.ndarray, number: int) -> Contact:
    """Attach a lead that has no modes. Factors of Γ serve as channels."""
    gamma, sizes = 1j * (sigma - sigma.conj().T), np.abs(sigma)
    if np.linalg.eigvalsh(gamma).min(initial=0) < -1e-8 * sizes.max(initial=0):
        raise ValueError(
            f"The self-energy of lead {number} amplifies waves. A retarded "
            "self-energy has a negative imaginary part."
        )
    # A hard wall on one orbital says nothing of the rounding on the others.
    shared = max(np.abs(gamma).max(initial=0), np.triu(sizes, 1).max(initial=0))
    roots = np.sqrt(np.maximum(sizes.diagonal(), shared or 1))
    rates, vectors = np.linalg.eigh(gamma / roots / roots[:, None])
    is_open = rates > 1e-12
    coupling = roots[:, None] * vectors[:, is_open] * np.sqrt(rates[is_open])
    return Contact(sigma, -coupling, -1j * coupling.conj().T, np.eye(coupling.shape[1]))
