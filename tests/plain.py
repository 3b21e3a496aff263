"""Systems and matrices made with Kwant alone, to test the package against."""

import functools
import itertools

import kwant
import numpy as np
import pytest

S0 = np.eye(2)
SX = np.array([[0, 1], [1, 0]])
SY = np.array([[0, -1j], [1j, 0]])
SZ = np.diag([1, -1])


def matrix(syst, k=None, params=None):
    """Return H(k) of a builder, in the order of the finalized system."""
    periodic = syst.symmetry.num_directions
    if periodic > 1:
        syst = kwant.wraparound.wraparound(syst)
        params = {**(params or {}), **dict(zip(["k_x", "k_y", "k_z"], k, strict=False))}
    fsyst = syst.finalized()
    if periodic != 1:
        return fsyst.hamiltonian_submatrix(params=params)
    cell = fsyst.cell_hamiltonian(params=params)
    hopping = np.zeros_like(cell)
    part = fsyst.inter_cell_hopping(params=params)
    hopping[:, : part.shape[1]] = part * np.exp(-1j * k)
    return cell + hopping + hopping.conj().T


def assert_eigenstates(states, h):
    """Check that the states are independent, normalized eigenvectors of h."""
    scale = np.abs(h).max() or 1
    for state in states:
        assert np.linalg.norm(state.vector) == pytest.approx(1, abs=1e-13)
        assert (
            np.linalg.norm((h @ state.vector - state.energy * state.vector) / scale)
            < 1e-12
        )
    vectors = np.array([state.vector for state in states])
    assert np.linalg.matrix_rank(vectors, tol=1e-6) == len(states)
    energies = [state.energy for state in states]
    assert energies == sorted(energies)


def lieb(cells, h_A=0.0, plus=(0.5, 0.3), minus=(1.0, 1.0)):
    """Return a Lieb flake on the given cells, and its three families."""
    norbs = np.atleast_2d(plus[0]).shape
    vectors = [(1, 0), (0, 1)]
    a, *b = (
        kwant.lattice.Monatomic(vectors, offset, name, n)
        for offset, name, n in [
            ((0, 0), "a", norbs[0]),
            ((0.5, 0), "x", norbs[1]),
            ((0, 0.5), "y", norbs[1]),
        ]
    )
    syst = kwant.Builder()
    syst[(a(*cell) for cell in cells)] = h_A
    for cell, (s, step) in itertools.product(cells, enumerate(vectors)):
        after = a(*np.add(cell, step))
        if after in syst:
            syst[b[s](*cell)] = np.zeros((norbs[1], norbs[1]))
            syst[a(*cell), b[s](*cell)] = plus[s]
            syst[after, b[s](*cell)] = minus[s]
    return syst, a, *b


def box(*shape):
    return list(np.ndindex(*shape))


def chain(hoppings, start=0, norbs=1):
    """Return a chain of one family with the given hoppings, and the family."""
    lat = kwant.lattice.chain(norbs=norbs)
    syst = kwant.Builder()
    zero = np.zeros((norbs, norbs)) if norbs and norbs > 1 else 0
    syst[(lat(start + i) for i in range(len(hoppings) + 1))] = zero
    for i, hopping in enumerate(hoppings, start):
        syst[lat(i), lat(i + 1)] = hopping
    return syst, lat


def uniform(lat, periods, hopping=-1):
    """Return a periodic builder with equal nearest-neighbour hoppings."""
    syst = kwant.Builder(kwant.TranslationalSymmetry(*periods))
    syst[(family(*[0] * len(lat.prim_vecs)) for family in lat.sublattices)] = 0
    syst[lat.neighbors()] = hopping
    return syst


def random_matrix(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def random_unitary(rng, size):
    return np.linalg.qr(random_matrix(rng, size, size))[0]


def template(blocks, basis=None, **declared):
    """Return the lattice with ``<R|H|R + d> = blocks[d]``, in any orbital basis."""
    dim, size = len(next(iter(blocks))), len(next(iter(blocks.values())))
    basis = np.eye(size) if basis is None else basis
    lat = kwant.lattice.general(np.eye(dim), norbs=size)
    syst = kwant.Builder(kwant.TranslationalSymmetry(*np.eye(dim)), **declared)
    origin = lat(*[0] * dim)
    syst[origin] = np.zeros((size, size))
    for step, block in blocks.items():
        block = basis @ block @ basis.conj().T
        if any(step):
            syst[origin, lat(*step)] = block
        else:
            syst[origin] = (block + block.conj().T) / 2
    return syst


def kron(*matrices):
    return functools.reduce(np.kron, matrices)


def kitaev(mu=0.6, t=1, delta=0.5):
    return {(0,): -mu * SZ, (1,): -t * SZ - 1j * delta * SY}


def qwz(u=-1.2):
    return {(0, 0): u * SZ, (1, 0): (SZ - 1j * SX) / 2, (0, 1): (SZ - 1j * SY) / 2}


def bbh(dim=2, gamma=0.5, lam=1):
    def along(s, matrix):
        return kron(*[SZ] * s, matrix, *[S0] * (dim - s - 1))

    blocks = {(0,) * dim: sum(gamma * along(s, SX) for s in range(dim))}
    for s, step in enumerate(np.eye(dim, dtype=int).tolist()):
        blocks[tuple(step)] = lam * along(s, (SX - 1j * SY) / 2)
    return blocks


def hinge_insulator(M=2, t=1, delta1=1, delta2=1, helical=False):
    one, rho = ([S0], [SY]) if helical else ([], [])
    mass, wall = kron(SZ, S0, *one), kron(SY, S0, *rho)
    terms = {(1, 0, 0): (SX, 1), (0, 1, 0): (SY, -1), (0, 0, 1): (SZ, 0)}
    return {(0, 0, 0): M * mass} | {
        step: (t * mass - 1j * delta1 * kron(SX, sigma, *one) + sign * delta2 * wall)
        / 2
        for step, (sigma, sign) in terms.items()
    }
