"""Maps of the local density of states, against solving for every column."""

import numpy as np
from _by_hand import kagome_flake
from _harness import Deadline, Race, Scaling
from scipy import sparse
from scipy.sparse.linalg import splu

import kwant_boundaries as kb

PARAMS, BROADENING = {"t1": 0.3}, 0.05


def plain_map(quick):
    syst = kagome_flake(15 if quick else 60).finalized()

    def work():
        h = syst.hamiltonian_submatrix(params=PARAMS, sparse=True)
        identity = sparse.identity(h.shape[0], complex, "csc")
        lu, parts = splu((1j * BROADENING * identity - h).tocsc()), []
        for start in range(0, h.shape[0], 100):
            columns = lu.solve(identity[:, start : start + 100].toarray())
            parts.append(-columns.diagonal(-start).imag / np.pi)
        return np.concatenate(parts)

    return work


def our_map(sites):
    syst = kagome_flake(round(np.sqrt(sites / 3))).finalized()
    return lambda: kb.ldos(syst, 0, broadening=BROADENING, params=PARAMS).values


JOBS = [
    Race(
        "ldos",
        "`ldos`, map of kagome 60 × 60",
        plain_map,
        lambda quick: our_map(3 * (15 if quick else 60) ** 2),
        target=30,
    ),
    Scaling(
        "ldos-size",
        "`ldos`, map of kagome, by sites",
        our_map,
        sizes=(10_800, 108_000),
        quick_sizes=(300, 3000),
    ),
    Deadline(
        "ldos-large",
        "`ldos`, map of 100,000 sites of kagome",
        lambda quick: our_map(1000 if quick else 100_500),
        seconds=60,
    ),
]
