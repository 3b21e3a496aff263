"""The gaps of the continuum, against lattices whose answer is known exactly."""

import itertools
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from test_boundary_states import periodic, s0, sx, sy, sz, zigzag

import kwant_boundaries as kb
from kwant_boundaries._numerics.boundary import _continuum

kron = np.kron


def dimerized_chain(rng):
    """A chain of no symmetry, with its bands and its end states from plain NumPy."""
    noise = 0.12 * (rng.normal(size=(2, 2, 2)) + 1j * rng.normal(size=(2, 2, 2)))
    h = rng.uniform(0.1, 0.5) * sz + noise[0] + noise[0].conj().T
    t = rng.uniform(0.5, 1.5) * np.array([[0, 0], [1, 0]]) + noise[1] / 2
    hop = t * np.exp(1j * np.linspace(0, 2 * np.pi, 4001))[:, None, None]
    levels = np.linalg.eigvalsh(h + hop + hop.conj().swapaxes(1, 2))
    bands = np.c_[levels.min(axis=0), levels.max(axis=0)]
    long = kron(np.eye(100, k=1), t)
    levels = np.linalg.eigvalsh(kron(np.eye(100), h) + long + long.conj().T)
    return h, t, bands, levels[(levels > bands[0, 1]) & (levels < bands[1, 0])]


def separable(seed, dim=2):
    """The sum of some chains: the model, its gaps, and its corner states in those."""
    rng = np.random.default_rng(seed)
    chains = [dimerized_chain(rng) for _ in range(dim)]
    blocks = {(0,) * dim: 0}
    for axis, (h, t, *_) in enumerate(chains):
        before, after = np.eye(2**axis), np.eye(2 ** (dim - 1 - axis))
        blocks[(0,) * dim] += kron(kron(before, h), after)
        blocks[tuple(np.eye(dim, dtype=int)[axis])] = kron(kron(before, t), after)
    # Each level of the lattice is a sum, with an end state or a band of each chain.
    parts = [np.r_[bands, np.c_[ends, ends]] for *_, bands, ends in chains]
    sums = np.array([sum(choice) for choice in itertools.product(*parts)])
    low, high = np.sort(sums[sums[:, 0] < sums[:, 1]], axis=0).T
    gaps = np.c_[high[:-1], low[1:]][high[:-1] < low[1:]]
    corners = np.sort(sums[sums[:, 0] == sums[:, 1], 0])
    depths = np.minimum(corners[:, None] - gaps[:, 0], gaps[:, 1] - corners[:, None])
    depths = depths.max(axis=1, initial=0)
    model = kb.Model(periodic(blocks), codim=dim)
    return model, gaps, corners[depths > 0], depths[depths > 0]


def quietly(model, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        states = model.boundary_states(**options)
    return states, " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize("seed", [0, 1, 6, 16, 27, 28, 34])
def test_gaps_and_corners_of_a_sum_of_two_chains(seed):
    model, gaps, corners, depths = separable(seed)
    states, said = quietly(model, max_orbitals=2500)
    assert_allclose(states.gaps, gaps, atol=1e-4)
    assert "prove" not in said
    energies = np.array([state.energy for state in states])
    for state in states:
        if state.solution is None:
            assert abs(corners - state.energy).min() <= state.error + 1e-12
    if "More states" not in said:
        for energy in corners[depths > states.margin]:
            assert abs(energies - energy).min() < 1e-3


def test_a_window_only_selects_among_the_gaps():
    model, gaps, *_ = separable(0)
    whole, _ = quietly(model, max_orbitals=100)
    middle = gaps[-1].mean()
    part, _ = quietly(model, window=(middle, middle + 1e-3), max_orbitals=100)
    assert len(gaps) > 1 and np.array_equal(part.gaps, whole.gaps[-1:])


def hgte(a, M, gap_on_edges=0.0):
    """The model of Bernevig, Hughes and Zhang, in eV, on a grid of ``a`` Å."""
    A, B, D = 3.65 / a, -68.6 / a**2, -51.1 / a**2
    mass = B * kron(s0, sz) + D * np.eye(4)
    onsite = M * kron(s0, sz) - 4 * mass + gap_on_edges * kron(sx, s0)
    x, y = mass - 0.5j * A * kron(sz, sx), mass + 0.5j * A * kron(s0, sy)
    return periodic({(0, 0): onsite, (1, 0): x, (0, 1): y})


@pytest.mark.parametrize("a", [50, 20, 1.5])
def test_helical_edges_leave_no_gap_on_any_grid(a):
    with pytest.warns(kb.IncompleteWarning, match="edges are gapless"):
        states = kb.Model(hgte(a, -0.01), codim=2).boundary_states()
    assert not len(states.gaps)


def test_a_gap_that_is_too_narrow_for_samples_is_reported():
    with pytest.warns(kb.IncompleteWarning, match="too narrow"):
        states = kb.Model(hgte(1.5, 0.01), codim=2).boundary_states()
    assert_allclose(states.gaps, [[-0.01, 0.01]], rtol=1e-3)


def test_a_gap_that_is_too_narrow_for_a_count_is_reported():
    with pytest.warns(kb.IncompleteWarning, match="too narrow"):
        states = kb.Model(zigzag(), codim=1).boundary_states(2 * np.pi / 3 + 2e-9)
    assert_allclose(states.gaps, np.sqrt(3) / 2 * np.array([[-2e-9, 2e-9]]), rtol=0.05)


def test_a_list_of_corner_states_says_how_far_it_has_looked():
    states = kb.models.bbh().boundary_states(window=(-0.1, 0.1))
    assert len(states) == 4 and 0 < states.margin < 0.1 * np.ptp(states.gaps)
    assert f"within {states.margin:.1g} of the continuum" in str(states)
    assert "within" not in str(kb.models.ssh().boundary_states())


def test_a_proof_that_runs_out_of_momenta_says_so(monkeypatch):
    monkeypatch.setitem(_continuum._MAX_FACE_POINTS, 1, 24)
    _, said = quietly(kb.models.bbh(gamma=0.9), max_orbitals=100)
    assert "too many momenta to prove" in said


def rashba_wire(rng, a):
    """A superconducting nanowire in meV and nm, and its gap from plain SciPy."""
    mu, alpha, delta, zeeman = rng.uniform([-0.5, 10, 0.1, 0], [2, 60, 0.4, 2])
    t = 2540 / a**2
    h = kron((2 * t - mu) * sz + delta * sx, s0) + zeeman * kron(s0, sx)
    hop = kron(sz, -t * s0 - 0.5j * alpha / a * sy)

    def upper(wavenumber):
        term = hop * np.exp(1j * a * np.reshape(wavenumber, (-1, 1, 1)))
        return np.linalg.eigvalsh(h + term + term.conj().swapaxes(1, 2))[:, 2]

    k = np.linspace(-1e-4, 0.1, 1001)
    table = upper(k)
    minima = np.flatnonzero((table[1:-1] <= table[:-2]) & (table[1:-1] <= table[2:]))
    options = {"method": "bounded", "options": {"xatol": 1e-10}}
    found = [
        optimize.minimize_scalar(lambda x: upper(x)[0], bounds=k[[i, i + 2]], **options)
        for i in minima
    ]
    return (
        kb.Model(periodic({(0,): h, (1,): hop}), codim=1),
        t,
        min(x.fun for x in found),
    )


@pytest.mark.parametrize("a", [10, 1, 0.1])
def test_the_gap_of_a_nanowire_with_and_without_a_window(a):
    rng = np.random.default_rng(0)
    for _ in range(6):
        model, t, edge = rashba_wire(rng, a)
        whole = model.boundary_states().gaps
        narrow = model.boundary_states(window=(-0.01, 0.01)).gaps
        assert_allclose(narrow, [[-edge, edge]], rtol=0, atol=2e-10 * t)
        assert narrow[0].tolist() in whole.tolist()
