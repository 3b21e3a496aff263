"""A certified Chern number, against link variables on a fixed grid."""

import kwant
import numpy as np
from _harness import Race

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
]
