"""Exact states against shift-invert diagonalization, and how they scale."""

import math

import numpy as np
from _by_hand import kagome_flake
from _harness import Deadline, Race, Scaling
from scipy.sparse.linalg import eigsh

import kwant_boundaries as kb

T1 = 0.25


def size_of(quick):
    return 30 if quick else 300


def corner_state(syst):
    """Return the size of the corner state on each site. The A sites come first."""
    matrix = syst.hamiltonian_submatrix(params={"t1": T1}, sparse=True).tocsc()
    # The shift cannot be zero, which is an eigenvalue.
    _, vectors = eigsh(matrix, k=1, sigma=1e-3)
    return np.abs(vectors[:, 0])


def plain_states(quick):
    syst = kagome_flake(size_of(quick)).finalized()
    return lambda: corner_state(syst)[: size_of(quick) ** 2]


def our_states(quick):
    size, model = size_of(quick), kb.models.breathing_kagome(t1=T1)
    syst = model.build((size, size)).finalized()
    return lambda: abs(kb.exact_states(syst, params=model.params)[0].vector[: size**2])


def plain_from_scratch(quick):
    size = size_of(quick)
    return lambda: corner_state(kagome_flake(size).finalized())[: size**2]


def our_closed_form(quick):
    def work():
        [solution] = kb.models.breathing_kagome(t1=T1).solve()
        return np.abs(solution.amplitudes((size_of(quick),) * 2)).ravel()

    return work


def shape_with(sites):
    return (round(math.sqrt(sites / 3)),) * 2


def building(sites):
    model = kb.models.breathing_kagome()
    kept = []  # Freeing the builder is not part of building it.
    return lambda: kept.append(model.build(shape_with(sites))) or 0


def finding(sites):
    model = kb.models.breathing_kagome()
    syst = model.build(shape_with(sites)).finalized()
    return lambda: kb.exact_states(syst, params=model.params)[0].residual


def levels(quick):
    model = kb.models.lieb()
    return lambda: model.levels((58, 58) if quick else (578, 578))


SIZES = {"sizes": (100_000, 1_000_000), "quick_sizes": (3_000, 30_000)}
JOBS = [
    Race(
        "exact-states",
        "`exact_states`, finalized kagome 300 × 300",
        plain_states,
        our_states,
        target=4,
    ),
    Race(
        "solve",
        "`solve` and `amplitudes`, kagome 300 × 300",
        plain_from_scratch,
        our_closed_form,
        target=1000,
    ),
    Scaling("scaling-build", "`build`, kagome, by sites", building, **SIZES),
    Scaling("scaling-states", "`exact_states`, kagome, by sites", finding, **SIZES),
    Deadline("levels", "`levels`, a million of the Lieb lattice", levels, seconds=1),
]
