"""The same lattice in another orbital basis, or with a larger cell."""

import kwant
import numpy as np
from plain import random_unitary


def basis(size, seed=0):
    return random_unitary(np.random.default_rng(seed), size)


def supercell(syst, cells):
    big = kwant.Builder(syst.symmetry.subgroup(*np.diag(cells)))
    big.fill(syst, lambda site: True, next(iter(syst.sites())))
    return big
