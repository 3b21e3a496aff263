"""Boundary states without a closed form, interfaces, and the spectral function."""

import itertools

import kwant
import numpy as np
from _harness import Deadline, Race, Scaling
from scipy.sparse.linalg import eigsh
from threadpoolctl import threadpool_limits

import kwant_boundaries as kb

BROADENING = 0.01
S0, SX, SZ = np.eye(2), np.array([[0, 1], [1, 0]]), np.diag([1, -1])
SY = 1j * SX @ SZ


def edge_of_a_small_cell(quick):
    """A Majorana nanowire, whose end states have no closed form."""
    lat = kwant.lattice.chain(norbs=4)
    wire = kwant.Builder(kwant.TranslationalSymmetry([1]))
    wire[lat(0)] = 1.7 * np.kron(SZ, S0) + np.kron(S0, SX) + 0.4 * np.kron(SX, S0)
    wire[lat(0), lat(1)] = np.kron(SZ, 0.4 * SX @ SZ - S0)
    model = kb.Model(wire, codim=1)
    return lambda: [state.energy for state in model.boundary_states()]


def hinges(quick):
    model = kb.models.chiral_hinge(delta2=0.5)
    return lambda: [state.energy for state in model.boundary_states(2.9)]


# The spectral function


def cone(quick):
    """Return a slab model, the reach of its hoppings, momenta, and energies."""
    ks = np.linspace(-1, 1, 5 if quick else 50)
    return kb.models.strong_ti(), 1, np.c_[ks, 0 * ks], np.linspace(-2, 2, 100)


def crystal(quick):
    """Return the same for random hoppings that fall tenfold from cell to cell."""
    size, reach, rng = 10 if quick else 30, 6, np.random.default_rng(0)
    lat = kwant.lattice.cubic(norbs=size)
    bulk = kwant.Builder(kwant.TranslationalSymmetry(*lat.prim_vecs))
    bulk[lat(0, 0, 0)] = np.diag(np.linspace(-6, 6, size))
    for step in itertools.product(range(reach + 1), range(-1, 2), range(-1, 2)):
        block = rng.normal(size=(size, size, 2)) @ [1, 1j] / np.sqrt(size)
        if step > (0, 0, 0):
            bulk[lat(0, 0, 0), lat(*step)] = block * 5.0 * 0.1 ** np.linalg.norm(step)
    ks = np.linspace(-1, 1, 5 if quick else 10)
    energies = np.linspace(-1, 1, 4 if quick else 20)
    return kb.Model(bulk, codim=1), reach, np.c_[ks, 0.3 * ks], energies


def decimated(h, t, energy):
    """Return the Green's function of the outer layer, by López Sancho's loop."""
    surface = bulk = energy * np.eye(len(h)) - h
    inward, outward = t, t.conj().T
    while np.abs(inward).max() * np.abs(outward).max() > 1e-8:
        green = np.linalg.inv(bulk)
        first, second = inward @ green, outward @ green
        from_inside = first @ outward
        surface, bulk = surface - from_inside, bulk - from_inside - second @ inward
        inward, outward = first @ inward, second @ outward
    return np.linalg.inv(surface)


def plain_spectrum(problem, quick, threads):
    model, reach, momenta, energies = problem(quick)
    threadpool_limits(threads)
    count, cells = 4 * reach, np.arange(reach)
    across = 2 * np.pi * np.arange(count) / count
    # The Fourier transform that gives the hoppings of a layer is not timed.
    layers = []
    for k in momenta[: len(momenta) // 5]:
        blocks = np.fft.fft([model.bloch([q, *k]) for q in across], axis=0) / count
        shifts = cells - cells[:, None]
        layers.append([np.hstack(np.hstack(blocks[shifts + d])) for d in (0, reach)])
    cell = slice(blocks.shape[1])
    return lambda: [
        -decimated(h, t, energy + 1j * BROADENING)[cell, cell].trace().imag / np.pi
        for h, t in layers
        for energy in energies
    ]


def our_spectrum(problem, quick):
    model, _, momenta, energies = problem(quick)
    options = {"k": momenta, "broadening": BROADENING, "termination": "cell"}
    compute = kb.spectroscopy.spectral_function
    return lambda: compute(model, energies, **options).values.ravel()


# Interfaces


def small_wall(quick):
    """Graphene whose mass changes its sign across a zigzag wall, at one momentum."""
    lat = kwant.lattice.honeycomb(norbs=1)
    ribbon = kwant.Builder(kwant.TranslationalSymmetry(lat.vec((1, 0))))
    for sign, family in zip((1, -1), lat.sublattices, strict=True):
        for row in range(-15, 15):
            ribbon[family(0, row)] = 0.3 * sign * np.tanh(family(0, row).pos[1])
    ribbon[lat.neighbors()] = -1
    wall = kb.Interface(ribbon)
    return lambda: [state.energy for state in wall.boundary_states(2.2)]


def long_wall(cells):
    """A dimerized chain with a soliton in the middle."""
    lat, chain = kwant.lattice.chain(norbs=2), kwant.Builder()
    for x in range(cells):
        chain[lat(x)] = SX + 0.3 * np.tanh((x - cells / 2) / 5) * SZ
    chain[lat.neighbors()] = (1j * SY - SX) / 2
    return lambda: [state.energy for state in kb.Interface(chain).boundary_states()]


def planar_junction(quick, extra=0):
    """Return a Rashba junction with so many ``extra`` cells on each side, or leads."""
    (width, length), lat = (4, 6) if quick else (20, 30), kwant.lattice.square(norbs=4)
    tx, ty, tz = (np.kron(tau, S0) for tau in (SX, SY, SZ))

    def filled(syst, columns):
        for x in columns:
            term = 0.1 * (np.cos(1) * tx + np.sign(x - 0.5) * np.sin(1) * ty)
            if 0 < x < length - 1:
                term = 0.02 * np.kron(S0, SY)
            syst[(lat(x, y) for y in range(width))] = 3.5 * tz + term
        syst[kwant.HoppingKind((1, 0), lat)] = -tz + 0.1j * np.kron(SZ, SY)
        syst[kwant.HoppingKind((0, 1), lat)] = -tz - 0.1j * np.kron(SZ, SX)
        return syst

    junction = filled(kwant.Builder(), range(-extra, length + extra))
    for step, x in [] if extra else [(-1, 0), (1, length)]:
        lead = kwant.Builder(kwant.TranslationalSymmetry((step, 0)))
        junction.attach_lead(filled(lead, [x]))
    return junction.finalized()


def plain_junction(quick):
    # It is told the number of levels, and the length that gives them to 1e-10.
    syst, count = planar_junction(quick, extra=230), 4 if quick else 50

    def work():
        matrix = syst.hamiltonian_submatrix(sparse=True).tocsc()
        return np.sort(eigsh(matrix, count, sigma=0)[0])

    return work


def our_junction(quick):
    device, window = planar_junction(quick), (-0.09, 0.09)
    return lambda: [
        state.energy for state in kb.Interface(device).boundary_states(window=window)
    ]


JOBS = [
    Race(
        "spectral-function",
        "`spectral_function`, Dirac cone of 50 momenta × 100 energies",
        # Threads would only slow these small matrices down.
        lambda quick: plain_spectrum(cone, quick, threads=1),
        lambda quick: our_spectrum(cone, quick),
        target=2,
        tolerance=1e-6,
        parts=5,
    ),
    Race(
        "spectral-function-crystal",
        "`spectral_function`, 30 orbitals with hoppings over 6 cells, 10 × 20 points",
        lambda quick: plain_spectrum(crystal, quick, threads=None),
        lambda quick: our_spectrum(crystal, quick),
        target=2,
        tolerance=1e-6,
        parts=5,
    ),
    Race(
        "junction",
        "`Interface`, 50 Andreev levels of a planar junction of 20 × 30 sites",
        plain_junction,
        our_junction,
        target=0.5,
        tolerance=2e-9,
    ),
    Scaling(
        "long-wall",
        "`Interface`, a soliton in a long chain, by its cells",
        long_wall,
        sizes=(2_000, 20_000),
        quick_sizes=(200, 400),
    ),
    Deadline(
        "small-wall",
        "`Interface`, a wall in graphene at one momentum",
        small_wall,
        seconds=0.1,
    ),
    Deadline(
        "end-states",
        "`boundary_states`, the ends of a Majorana nanowire",
        edge_of_a_small_cell,
        seconds=0.1,
    ),
    Deadline(
        "hinge-states",
        "`boundary_states`, chiral hinges without a closed form",
        hinges,
        seconds=5,
        memory=1e9,
    ),
]
