"""The whole open spectrum of Lieb lattices, in closed form."""

from __future__ import annotations

import functools
import math

import numpy as np

from .._checks import check_limit
from .._interference import ROUNDING
from ._bulk import Bulk

_MAX_LEVELS = 500_000_000


def lieb_levels(bulk: Bulk, shape: tuple[int, ...], k: np.ndarray) -> np.ndarray:
    """Return all levels of a box, from ``H_AB H_BA`` as a Kronecker sum of chains."""
    energy_A, energy_B, hoppings = _read_lieb(bulk, k)
    num_A = math.prod(shape)
    num_B = sum(num_A // size * (size - 1) for size in shape)
    remedy = "Use a smaller shape."
    check_limit("shape", num_A + num_B, _MAX_LEVELS, "levels", remedy, bytes_each=8)
    # A chain of M motifs has one zero mode and M - 1 standing waves.
    chains = []
    for (plus, minus), size in zip(hoppings, shape, strict=True):
        cosines = np.cos(np.pi * np.arange(1, size) / (2 * size))
        chains.append(np.r_[0, (plus - minus) ** 2 + 4 * plus * minus * cosines**2])
    # The product of the zero modes is the exact state; the others pair up with B.
    squares = functools.reduce(np.add.outer, chains).ravel()[1:]
    split = np.sort(np.sqrt(squares + ((energy_A - energy_B) / 2) ** 2))
    mean = (energy_A + energy_B) / 2
    flat = np.full(num_B - len(split), energy_B)
    levels = np.concatenate([mean - split[::-1], [energy_A], flat, mean + split])
    return np.sort(levels, kind="stable")


def _read_lieb(bulk: Bulk, k: np.ndarray) -> tuple[float, float, np.ndarray]:
    """Return the on-site energies, and ``|h_+|`` and ``|h_-|`` per open direction."""
    refusal = ValueError(
        "The closed form of the whole spectrum needs a Lieb lattice: one orbital on "
        "A, one B orbital per open direction, all at one energy, and no B-B "
        "hopping. Use kb.spectrum(model.build(shape), ...) for this model."
    )
    if bulk.size_A != 1 or bulk.hamiltonian.size != bulk.codim + 1:
        raise refusal
    blocks = bulk.blocks(k)
    here = blocks[(0,) * bulk.codim]
    energy_A, energy_B = here[0, 0].real, here[1, 1].real
    here -= np.diag([energy_A] + [energy_B] * bulk.codim)

    # Take out each term of a Lieb lattice. Nothing may be left.
    hoppings = np.zeros((bulk.codim, 2))
    for axis, unit in enumerate(np.eye(bulk.codim, dtype=int)):
        h = bulk.hamiltonian
        links = h.shifts[(h.rows == axis + 1) & (h.cols == 0), : bulk.codim]
        steps = np.unique(links, axis=0)
        if len(steps) != 2 or (steps[1] - steps[0] != unit).any():
            raise refusal
        for side, step in enumerate(steps):
            block = blocks[tuple(step)]
            hoppings[axis, side] = abs(block[axis + 1, 0])
            block[axis + 1, 0] = blocks[tuple(-step)][0, axis + 1] = 0
    if np.abs(list(blocks.values())).max() > ROUNDING * bulk.hamiltonian.scale:
        raise refusal
    return energy_A, energy_B, hoppings
