"""Bands and levels, against NumPy and SciPy on Kwant's matrices."""

import kwant
import numpy as np
from _by_hand import (
    chern_ribbon,
    graphene_disk,
    hinge_wire,
    honeycomb_wire,
    kagome_flake,
    square_in_field,
)
from _harness import Race, Scaling
from scipy.sparse.linalg import eigsh

import kwant_boundaries as kb


def values(quick, start, stop):
    return np.linspace(start, stop, 5 if quick else 50)


def disorder(size):
    """Return the on-site energies of B and B' by cell."""
    return np.random.default_rng(0).uniform(-0.5, 0.5, (2, size, size))


def plain_kagome(quick, disordered=False):
    size = 8 if quick else 20
    syst = kagome_flake(size, disorder(size) if disordered else None).finalized()
    return lambda: [
        np.linalg.eigvalsh(syst.hamiltonian_submatrix(params={"t1": t1}))
        for t1 in values(quick, 0.04, 2)
    ]


def our_kagome(quick, disordered=False):
    size, model = 8 if quick else 20, kb.models.breathing_kagome()
    syst = model.build((size, size))
    if disordered:
        energies = disorder(size)
        for site in list(syst.sites()):
            if site.family in model.B:
                syst[site] = energies[model.B.index(site.family), *site.tag]
    syst, over = syst.finalized(), ("t1", values(quick, 0.04, 2))
    return lambda: kb.bands(syst, over, params=model.params).energies


def plain_bands(wire, quick):
    def work():
        bands = kwant.physics.Bands(wire)
        return [bands(k) for k in values(quick, -np.pi, np.pi)]

    return work


def plain_honeycomb(quick):
    return plain_bands(honeycomb_wire(11 if quick else 21).finalized(), quick)


def our_honeycomb(quick):
    size, model = 11 if quick else 21, kb.models.honeycomb_stack()
    wire = model.build((size, size)).finalized()
    over = "k", values(quick, -np.pi, np.pi)
    return lambda: kb.bands(wire, over, params=model.params).energies


def hinge(quick):
    return hinge_wire((7, 7) if quick else (12, 12)).finalized()


def our_hinge(quick):
    wire, over = hinge(quick), ("k", values(quick, -np.pi, np.pi))
    return lambda: kb.bands(wire, over).energies


def ribbon_race(orbitals, target):
    """Race over 401 momenta, as many as a smooth picture of a ribbon's bands takes."""

    def prepared(quick):
        momenta = np.linspace(-np.pi, np.pi, 5 if quick else 401)
        return chern_ribbon(orbitals // 2).finalized(), momenta

    def plain(quick):
        ribbon, momenta = prepared(quick)
        return lambda: list(map(kwant.physics.Bands(ribbon), momenta))

    def ours(quick):
        ribbon, momenta = prepared(quick)
        return lambda: kb.bands(ribbon, ("k", momenta)).energies

    title = f"`bands`, Chern ribbon of {orbitals} orbitals, 401 values of k"
    return Race(f"bands-ribbon-{orbitals}", title, plain, ours, target)


def exact_ribbon_race(width, target, disordered=False):
    """Race on a ribbon with A sites, where we seek the exact bands as well."""
    model = kb.models.kagome_chern()

    def prepared(quick):
        momenta = np.linspace(-np.pi, np.pi, 5 if quick else 401)
        ribbon, rng = model.build(width), np.random.default_rng(0)
        for site in sorted(ribbon.sites()):
            if disordered and site.family in model.A:
                ribbon[site] = rng.uniform(-0.5, 0.5)
        return ribbon.finalized(), momenta

    def plain(quick):
        ribbon, momenta = prepared(quick)
        bands = kwant.physics.Bands
        return lambda: list(map(bands(ribbon, params=model.params), momenta))

    def ours(quick):
        ribbon, momenta = prepared(quick)
        return lambda: kb.bands(ribbon, ("k", momenta), params=model.params).energies

    orbitals = 3 * width - 1
    title = f"`bands` with exact states, kagome ribbon of {orbitals} orbitals"
    name = f"bands-exact-{orbitals}"
    if disordered:
        name = f"bands-disorder-A-{orbitals}"
        title = f"`bands`, kagome ribbon of {orbitals} orbitals with disorder on A"
    return Race(name, title, plain, ours, target)


def plain_nearest(syst, params, shift, count):
    def work():
        matrix = syst.hamiltonian_submatrix(params=params, sparse=True).tocsc()
        return np.sort(eigsh(matrix, count, sigma=shift, return_eigenvectors=False))

    return work


def our_nearest(syst, params, near, count):
    return lambda: kb.spectrum(syst, params=params, near=near, count=count).energies


def disk(sites):
    return graphene_disk(sites).finalized(), {"W": 1.0}


def in_field(quick):
    return square_in_field(30 if quick else 170).finalized(), None


def flake(quick):
    return kagome_flake(20 if quick else 120).finalized(), {"t1": 0.25}


JOBS = [
    Race(
        "bands-kagome",
        "`bands`, kagome 20 × 20, 50 values of t1",
        plain_kagome,
        our_kagome,
        target=8,
    ),
    Race(
        "bands-disorder",
        "the same with disorder on B, so no mirror",
        lambda quick: plain_kagome(quick, disordered=True),
        lambda quick: our_kagome(quick, disordered=True),
        target=3.5,
    ),
    Race(
        "bands-honeycomb",
        "`bands`, honeycomb 21 × 21, 50 values of k",
        plain_honeycomb,
        our_honeycomb,
        target=6,
    ),
    Race(
        "bands-hinge",
        "`bands`, chiral hinge 12 × 12, 50 values of k",
        lambda quick: plain_bands(hinge(quick), quick),
        our_hinge,
        target=3,
    ),
    *(ribbon_race(orbitals, target=2) for orbitals in (50, 120, 200)),
    *(exact_ribbon_race(width, target=2) for width in (17, 40)),
    exact_ribbon_race(17, target=0.8, disordered=True),
    Race(
        "near-graphene",
        "`spectrum(near=0.2, count=10)`, disordered graphene disk, 20,000 sites",
        lambda quick: plain_nearest(*disk(1_000 if quick else 20_000), 0.2, 10),
        lambda quick: our_nearest(*disk(1_000 if quick else 20_000), 0.2, 10),
        target=2.5,
    ),
    Race(
        "near-field",
        "`spectrum(near=0.3, count=10)`, square in a field, 28,900 complex orbitals",
        lambda quick: plain_nearest(*in_field(quick), 0.3, 10),
        lambda quick: our_nearest(*in_field(quick), 0.3, 10),
        target=2.5,
    ),
    Race(
        "near-kagome",
        "`spectrum(near=0, count=6)`, kagome 120 × 120",
        # The shift cannot be zero, which is an eigenvalue.
        lambda quick: plain_nearest(*flake(quick), 0.001, 6),
        lambda quick: our_nearest(*flake(quick), 0, 6),
        target=15,
    ),
    Scaling(
        "scaling-near",
        "`spectrum(near=)`, graphene disk, by sites",
        lambda sites: our_nearest(*disk(sites), 0.2, 10),
        sizes=(20_000, 200_000),
        quick_sizes=(1_000, 10_000),
        # The factors of a plane hold N log N numbers, and take N^1.5 steps to make.
        slack=2,
    ),
]
