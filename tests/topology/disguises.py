"""The same lattice in another orbital basis or gauge, or with a larger cell."""

import itertools

import kwant
import numpy as np
from plain import random_unitary


def basis(size, seed=0):
    return random_unitary(np.random.default_rng(seed), size)


def bloch(blocks, k):
    """Return the Bloch matrices at momenta along the last axis of ``k``."""
    half = sum(
        h * np.exp(1j * k @ d)[..., None, None] / (1 if any(d) else 2)
        for d, h in blocks.items()
    )
    return half + half.conj().swapaxes(-1, -2)


def gauged(blocks, unitary):
    """Return the blocks of ``U(k) H(k) U(k)†`` in 2D, which may reach over 4 cells."""
    k = np.moveaxis(np.indices((9, 9)), 0, -1) * 2 * np.pi / 9
    u = np.array([[unitary(point) for point in row] for row in k])
    terms = (
        np.fft.fft2(u @ bloch(blocks, k) @ u.conj().swapaxes(2, 3), axes=(0, 1)) / 81
    )
    steps = [d for d in itertools.product(range(-4, 5), repeat=2) if d >= (0, 0)]
    return {d: terms[d] for d in steps if not any(d) or abs(terms[d]).max() > 1e-12}


def supercell(syst, cells):
    big = kwant.Builder(syst.symmetry.subgroup(*np.diag(cells)))
    big.fill(syst, lambda site: True, next(iter(syst.sites())))
    return big
