"""The states of a half-infinite lattice at many momenta at once, where that is safe."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from ._combinations import HOLDS, Conditions
from ._products import _unit

# In units of the hopping, what is too near to a special case to be decided here.
_DELICATE = 1e-4
# Levels and roots this near to each other are equal.
_EQUAL = 1e-12


def surface_states(
    shifts: np.ndarray, hoppings: np.ndarray, momenta: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the energies and ``r`` of `half_infinite_states`, and where they hold.

    Rows are momenta, padded with NaN. They hold if one direction is open and its
    hopping goes straight to the next cell, where no root is special, and where the
    vectors of a degenerate level all have the same roots, as Kramers partners do.
    """
    codim, unit = shifts.shape[1] - momenta.shape[1], _unit(shifts, hoppings)
    across = shifts[:, :codim].any(axis=1) & hoppings.any(axis=(1, 2))
    is_plain = np.full(len(momenta), codim == 1 and across.any())
    is_plain &= (np.abs(shifts[across]).sum(axis=1) == 1).all()
    none = np.zeros((len(momenta), 0))
    if not is_plain.any():
        return none, np.zeros((*none.shape, codim), complex), is_plain
    hop = hoppings[across & (shifts[:, 0] == 1)][0] / unit
    phases = np.exp(1j * momenta @ shifts[~across, 1:].T)
    cell = np.tensordot(phases, hoppings[~across] / unit, 1)

    energies, ratios = [none], [none.astype(complex)]
    for motif in Conditions({(0,): cell[0], (1,): hop, (-1,): hop.conj().T}).motifs():
        levels, vectors = np.linalg.eigh(motif.conj().T @ cell @ motif)
        phi = motif @ vectors
        images = hop @ phi, cell @ phi - phi * levels[:, None], hop.conj().T @ phi
        z, on_first, is_clear = _slowest_root(np.array(images))
        # Any basis of such a level will do, unless some combination does not hop.
        moving = linalg.svdvals(np.vstack([hop, hop.conj().T]) @ motif)[-1] > _DELICATE
        alike = moving & (np.diff(levels) < _EQUAL) & (np.abs(np.diff(z)) < _EQUAL)
        is_plain &= is_clear.all(axis=1)
        is_plain &= (alike | (np.diff(levels) > _DELICATE)).all(axis=1)
        r = np.where(np.abs(z) < 1, z, np.nan)
        r = np.divide(1, r, out=r, where=~on_first & ~np.isnan(r))
        energies.append(np.where(np.isnan(r), np.nan, levels))
        ratios.append(r)
    energy, r = np.hstack(energies), np.hstack(ratios)
    order = np.lexsort([np.abs(r) > 1, np.round(energy, 9)])
    energy, r = (np.take_along_axis(each, order, 1) for each in (energy, r))
    return unit * energy, r[..., None], is_plain


def _slowest_root(images: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each vector's root or NaN, if it is a first one, and if that is certain.

    ``images`` are what the next cell, its own and the previous one make of them.
    """
    sizes = np.linalg.norm(images, axis=2)
    on_first = sizes[0] > sizes[2]
    images = np.where(on_first[:, None], images, images[::-1])
    size = np.maximum(sizes[::2].max(axis=0), _DELICATE)
    onto_B = images[0] / size[:, None]
    amplitudes = (onto_B.conj() * images).sum(axis=2)
    mismatch = np.linalg.norm(images - amplitudes[:, :, None] * onto_B, axis=2).max(0)

    _, c, b = amplitudes / size
    spread = np.sqrt(c**2 - 4 * b)
    z, other = (-c + spread) / 2, (-c - spread) / 2
    lead = np.abs(z) - np.abs(other)
    is_tied = np.abs(lead) < 1e-13
    z = np.where(np.where(is_tied, spread.imag, lead) > 0, z, other)
    margins = np.abs([spread, z, np.abs(z) - 1, np.where(is_tied, spread.imag, lead)])
    holds = (mismatch < HOLDS / 10) & (margins > _DELICATE).all(axis=0)
    is_clear = (size > _DELICATE) & (holds | (mismatch > _DELICATE))
    return np.where(holds, z, np.nan), on_first, is_clear
