"""A certified Chern number and a quadrupole moment, against the usual scripts."""

import kwant
import numpy as np
from _harness import Deadline, Race

import kwant_boundaries as kb

GRID = 20


def haldane_supercell(size, disorder=0.0):
    """Return Haldane's model with ``size`` × ``size`` hexagons in its cell."""
    lattice = kwant.lattice.honeycomb(norbs=1)
    syst = kwant.Builder(kwant.TranslationalSymmetry(*size * lattice.prim_vecs))
    rng = np.random.default_rng(0)
    for family, sign in zip(lattice.sublattices, (1, -1), strict=True):
        for cell in np.ndindex(size, size):
            syst[family(*cell)] = 0.2 * sign + disorder * rng.uniform(-0.5, 0.5)
        for step in (1, 0), (-1, 1), (0, -1):
            syst[kwant.HoppingKind(step, family)] = 0.15j * sign
    syst[lattice.neighbors()] = -1
    return syst


def link_variables(syst):
    wrapped = kwant.wraparound.wraparound(syst).finalized()
    momenta = 2 * np.pi * np.arange(GRID) / GRID

    def filled(k_x, k_y):
        h = wrapped.hamiltonian_submatrix(params={"k_x": k_x, "k_y": k_y})
        return np.linalg.eigh(h)[1][:, : len(h) // 2]

    u = np.array([[filled(k_x, k_y) for k_y in momenta] for k_x in momenta])
    x, y = (np.linalg.det(u.conj().swapaxes(2, 3) @ np.roll(u, -1, a)) for a in (0, 1))
    plaquettes = x * np.roll(y, -1, 0) / (np.roll(x, -1, 1) * y)
    return round(-np.angle(plaquettes).sum() / (2 * np.pi))


def side(method, size, disorder):
    def prepare(quick):
        syst = haldane_supercell(2 if quick else size, disorder)
        return lambda: method(syst)

    return prepare


def disordered_torus(size):
    """Return the Anderson quadrupole insulator on ``size`` × ``size`` cells."""
    s0, sx, sz = np.eye(2), np.array([[0, 1], [1, 0]]), np.diag([1, -1])
    lower, rng = np.array([[0, 0], [1, 0]]), np.random.default_rng(2)
    lattice = kwant.lattice.square(norbs=4)
    syst = kwant.Builder(kwant.TranslationalSymmetry((size, 0), (0, size)))
    for cell in np.ndindex(size, size):
        gamma = 0.9 + 2 * rng.uniform(-0.5, 0.5)
        syst[lattice(*cell)] = gamma * np.kron(sx, s0) + 0.5 * np.kron(sz, sx)
    syst[kwant.HoppingKind((-1, 0), lattice)] = np.kron(lower, s0)
    syst[kwant.HoppingKind((0, -1), lattice)] = np.kron(sz, lower)
    return syst


def one_determinant(syst):
    wrapped = kwant.wraparound.wraparound(syst).finalized()
    h = wrapped.hamiltonian_submatrix(params={"k_x": 0, "k_y": 0})
    filled = np.linalg.eigh(h)[1][:, : len(h) // 2]
    products = [np.prod(site.tag + 1) for site in wrapped.sites]
    xy = np.repeat(products, 4) / len(products)
    phase = np.linalg.slogdet(filled.conj().T * np.exp(2j * np.pi * xy) @ filled)[0]
    return abs(np.angle(phase * np.exp(-1j * np.pi * xy.sum()))) / (2 * np.pi)


def on_torus(method):
    def prepare(quick):
        syst = disordered_torus(6 if quick else 14)
        return lambda: method(syst)

    return prepare


def clean_quadrupole(quick):
    model = kb.models.bbh()
    return lambda: float(kb.topology.quadrupole_moment(model))


def fitted_layer(quick):
    """Return a job like a real crystal: steep bands, and a small gap on a ring."""
    sx, sy, sz = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
    rng, size, coupling = np.random.default_rng(0), 24, 0.2 if quick else 0.01
    blocks = {step: np.zeros((size, size), complex) for step in np.ndindex(4, 4)}
    for step, block in blocks.items():
        block[2:, 2:] = (
            rng.normal(size=(size - 2, size - 2)) * 0.2 / 4 ** (sum(step) - 1)
        )
    blocks[0, 0] = np.diag([-1, 1, *np.linspace(8, 15, size - 2)])
    blocks[1, 0][:2, :2] = (sz - 1j * coupling * sx) / 2
    blocks[0, 1][:2, :2] = (sz - 1j * coupling * sy) / 2
    lattice = kwant.lattice.square(norbs=size)
    syst = kwant.Builder(kwant.TranslationalSymmetry((1, 0), (0, 1)))
    syst[lattice(0, 0)] = blocks.pop((0, 0))
    for step, block in blocks.items():
        syst[lattice(0, 0), lattice(*step)] = block
    return lambda: kb.topology.chern_number(syst, bands=1)


JOBS = [
    Race(
        name,
        title,
        side(link_variables, size, disorder),
        side(kb.topology.chern_number, size, disorder),
        target=1,
    )
    for name, title, size, disorder in [
        ("chern", "`chern_number`, Haldane supercell of 50 orbitals", 5, 0),
        ("chern-disorder", "the same with 128 orbitals and disorder", 8, 2),
    ]
] + [
    Race(
        "quadrupole-torus",
        "`quadrupole_moment`, disordered torus of 14 × 14 cells",
        on_torus(one_determinant),
        on_torus(lambda syst: float(kb.topology.quadrupole_moment(syst))),
        target=1,
    ),
    Deadline("quadrupole", "`quadrupole_moment` of BBH", clean_quadrupole, 0.2),
    Deadline(
        "chern-ring",
        "`chern_number`, 24 orbitals with a gap of 0.02 on a ring",
        fitted_layer,
        10,
    ),
]
