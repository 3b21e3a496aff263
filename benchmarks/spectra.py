"""Band structures, against loops over Kwant's matrices."""

import kwant
import numpy as np
from _by_hand import honeycomb_wire, kagome_flake
from _harness import Race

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


def plain_honeycomb(quick):
    wire = honeycomb_wire(11 if quick else 21).finalized()

    def work():
        bands = kwant.physics.Bands(wire)
        return [bands(k) for k in values(quick, -np.pi, np.pi)]

    return work


def our_honeycomb(quick):
    size, model = 11 if quick else 21, kb.models.honeycomb_stack()
    wire = model.build((size, size)).finalized()
    over = "k", values(quick, -np.pi, np.pi)
    return lambda: kb.bands(wire, over, params=model.params).energies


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
]
