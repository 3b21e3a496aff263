"""Conductances and disorder averages, against loops over kwant.smatrix."""

import kwant
import numpy as np
from _by_hand import honeycomb_wire
from _harness import Race, Scaling

import kwant_boundaries as kb

# This energy has bulk channels beside the hinge one, so the samples differ.
ENERGY = 0.15
MODEL = kb.models.honeycomb_stack()
PARAMS = MODEL.params | {"W": 1.0, "seed": 0}
NAMES = {"B": "b", "B'I": "c", "B'II": "d"}


def our_device(size, length):
    device = MODEL.device((size, size), length)
    kb.add_disorder(device, on=MODEL.B)
    return device.finalized()


def plain_device(size, length, samples):
    """Return the same samples in plain Kwant, which looks the disorder up."""
    ours = our_device(size, length)
    seeds = [PARAMS | {"seed": seed} for seed in range(samples)]
    table = {
        (NAMES[site.family.name], site.tag): [
            ours.hamiltonian(i, i, params=params) for params in seeds
        ]
        for i, site in enumerate(ours.sites)
        if site.family in MODEL.B
    }

    def disorder(site, seed):
        return table[site.family.name, site.tag][seed]

    wire, syst = honeycomb_wire(size), kwant.Builder()
    syst.fill(wire, lambda site: 0 <= site.tag[2] < length, next(iter(wire.sites())))
    syst[[site for site in syst.sites() if site.family.name != "a"]] = disorder
    syst.attach_lead(wire.reversed())
    syst.attach_lead(wire)
    return syst.finalized()


def transmission(syst, seed):
    return kwant.smatrix(syst, ENERGY, params={"seed": seed}).transmission(1, 0)


def wide(quick):
    return (7, 8) if quick else (21, 30)


def many(quick):
    return (5, 8, 4) if quick else (11, 30, 100)


def plain_conductance(quick):
    syst = plain_device(*wide(quick), samples=1)
    return lambda: [transmission(syst, 0)]


def our_conductance(quick):
    syst = our_device(*wide(quick))
    return lambda: kb.conductance(syst, [ENERGY], params=PARAMS)


def plain_samples(quick, precalculate=False):
    size, length, samples = many(quick)
    syst = plain_device(size, length, samples)

    def work():
        ready = syst.precalculate(ENERGY) if precalculate else syst
        return [transmission(ready, seed) for seed in range(samples)]

    return work


def our_samples(quick):
    size, length, samples = many(quick)
    syst = our_device(size, length)

    def work():
        average = kb.transport.disorder_average
        return average(syst, ENERGY, samples=samples, params=PARAMS).conductances

    return work


def long_wire(length):
    syst = our_device(11, length)
    return lambda: np.atleast_1d(kb.conductance(syst, ENERGY, params=PARAMS))


JOBS = [
    Race(
        "conductance",
        "`conductance`, honeycomb 21 × 21 × 30 with disorder, one energy",
        plain_conductance,
        our_conductance,
        target=3,
    ),
    Race(
        "samples",
        "100 disorder samples, honeycomb 11 × 11 × 30",
        plain_samples,
        our_samples,
        target=5,
    ),
    Race(
        "samples-precalculated",
        "the same, against the loop after `precalculate`",
        lambda quick: plain_samples(quick, precalculate=True),
        our_samples,
        target=1.5,
    ),
    Scaling(
        "long-wire",
        "`conductance`, honeycomb 11 × 11, by length",
        long_wire,
        sizes=(100, 1000),
        quick_sizes=(5, 50),
    ),
]
