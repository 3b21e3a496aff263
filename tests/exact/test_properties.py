"""The closed form, the search in a sample and dense diagonalization must agree."""

import numpy as np
import plain
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import kwant_boundaries as kb

RATIOS = st.sampled_from([0, np.inf, 1, -1, 1j, 0.3, -2.5, 0.5 + 0.5j, 7, 1e-3])
ENERGIES = st.sampled_from([0, 0, 1e-12, 1, 1 + 1e-9, -0.4])
shapes = st.lists(st.integers(1, 3), min_size=1, max_size=3)
seeded = settings(max_examples=60, derandomize=True, deadline=None, database=None)


def check(model, shape, k):
    """Return the closed form, after comparing it with the other two routes."""
    syst = model.build(shape)
    h = plain.matrix(syst, k)
    solutions, states = model.solve(k), kb.exact_states(syst, k=k)
    plain.assert_eigenstates(states, h)
    assert [s.energy for s in states] == pytest.approx(
        [s.energy for s in solutions], abs=1e-12
    )
    energies, vectors = np.linalg.eigh(h)
    is_A = [
        s.family in model.A
        for s in states[0].layout.sites
        for _ in range(s.family.norbs)
    ]
    span = np.linalg.qr(np.transpose([state.vector for state in states]))[0]
    for solution in solutions:
        vector = np.zeros(len(h), complex)
        vector[is_A] = np.kron(solution.amplitudes(shape).ravel(), solution.phi)
        level = vectors[:, np.abs(energies - solution.energy) < 1e-7]
        for space in (level, span):
            assert np.linalg.norm(space.conj().T @ vector) == pytest.approx(1, abs=1e-9)
    return solutions


@seeded
@given(shapes, st.integers(1, 3), st.booleans(), st.integers(0, 2**32))
def test_any_blocks_with_one_orbital_on_B(shape, size, periodic, seed):
    rng = np.random.default_rng(seed)

    def block(*dims):
        steps = (0, 1) if periodic else ((),)
        terms = {d: plain.random_matrix(rng, *dims) for d in steps}
        return terms if periodic else terms[()]

    h_A = plain.random_matrix(rng, size, size)
    h_A = h_A + h_A.conj().T
    model = kb.Model.from_blocks(
        {0: h_A, 1: plain.random_matrix(rng, size, size)} if periodic else h_A,
        [block(size, 1) for _ in shape],
        [block(size, 1) for _ in shape],
        h_B=list(rng.normal(size=len(shape))),
        bonds={("B", "B" + "'" * (len(shape) - 1), (1,) * len(shape)): block(1, 1)},
    )
    assert len(check(model, shape, rng.uniform(-4, 4) if periodic else None)) == size


@seeded
@given(shapes, st.lists(ENERGIES, min_size=1, max_size=3), st.data())
def test_planted_solutions_are_recovered(shape, energies, data):
    rng = np.random.default_rng(data.draw(st.integers(0, 2**32)))
    size = len(energies)
    r = np.array([[data.draw(RATIOS) for _ in shape] for _ in energies], complex)
    turn = plain.random_unitary(rng, size)
    h_plus, h_minus = [], []
    for ratios in r.T:
        mix = plain.random_matrix(rng, size, size + data.draw(st.integers(0, 1)))
        infinite = np.isinf(ratios)
        h_plus.append(turn @ np.diag(-np.where(infinite, 1, ratios).conj()) @ mix)
        h_minus.append(turn @ np.diag(1.0 * ~infinite) @ mix)
    h_A = turn @ np.diag(energies) @ turn.conj().T
    solutions = check(kb.Model.from_blocks(h_A, h_plus, h_minus), shape, None)
    assert len(solutions) == size
    for planted in r:
        assert pytest.approx(tuple(planted), rel=1e-8, abs=0) in [
            s.r for s in solutions
        ]
