"""Right and left states in closed form, for models that are not Hermitian."""

import kwant
import numpy as np
import plain
import pytest
from plain import SX, SZ

import kwant_boundaries as kb


def model_of(blocks, codim, seed):
    """Return a model in a random basis, with the cell's block as it is given."""
    cell = blocks[(0,) * len(next(iter(blocks)))]
    basis = plain.random_unitary(np.random.default_rng(seed), len(cell))
    template = plain.template(blocks, basis)
    template[next(iter(template.sites()))] = basis @ cell @ basis.conj().T
    return kb.Model(template, codim=codim, check_hermiticity=False)


def skewed_ssh(t1):
    return {(0,): np.array([[0, t1 + 1.5], [t1 - 1.5, 0]]), (1,): np.eye(2, k=-1)}


def assert_solved(model, solutions, k=None, size=7, reach=1):
    """Check the right and the left equations, except at the far boundaries."""
    shape = (size,) * model.codim
    sample = model.build(shape)
    if model.periodic:
        sample = kwant.wraparound.wraparound(sample)
    h = sample.finalized().hamiltonian_submatrix(params={"k_x": k})
    near = {"first": slice(-reach), "last": slice(reach, None)}
    for solution in solutions:
        assert solution.left.energy == pytest.approx(np.conj(solution.energy))
        for each, matrix in (solution, h), (solution.left, h.conj().T):
            vector = np.kron(each.amplitudes(shape).ravel(), each.phi)
            assert np.linalg.norm(vector) == pytest.approx(1)
            miss = (matrix @ vector - each.energy * vector).reshape(*shape, -1)
            assert np.abs(miss[tuple(map(near.get, solution.boundary))]).max() < 1e-11


@pytest.mark.parametrize("t1", [1.119, 1.3, 1.5, 1.802])
def test_end_modes_exist_where_the_biorthogonal_weight_decays(t1):
    model = model_of(skewed_ssh(t1), 1, 0)
    first, last = solutions = model.solve()
    assert (first.boundary, last.boundary) == (("first",), ("last",))
    assert first.r + first.r_left == pytest.approx((1.5 - t1, -1.5 - t1))
    assert last.roots[0] + last.left.roots[0] == pytest.approx(first.r_left + first.r)
    decay = np.exp(-2 / first.localization_length[0]) if t1 != 1.5 else 0
    assert decay == pytest.approx(abs(t1**2 - 1.5**2))
    assert_solved(model, solutions)
    assert np.isfinite(first.left.amplitudes(10**4)).all()


@pytest.mark.parametrize("t1", [0.6, 1.118, 1.803, 2.4])
def test_a_decaying_right_state_is_not_enough(t1):
    assert model_of(skewed_ssh(t1), 1, 0).solve() == []


LONG = {(0,): 0.2 * SX + [[0, 0.1], [0, 0.3j]], (2,): np.eye(2, k=-1)}
LOSSY = {
    "kitaev": (plain.kitaev() | {(0,): -0.6 * SZ + 0.2j * SX}, 1, None, 2),
    "qwz": (plain.qwz() | {(0, 0): (-1.2 + 0.1j) * SZ - 0.3j * np.eye(2)}, 1, 0.3, 2),
    "bbh": (plain.bbh() | {(0, 0): plain.bbh(gamma=0.5 + 0.2j)[0, 0]}, 2, None, 4),
    "helical": (plain.hinge_insulator(2 + 0.1j, helical=True), 2, np.pi, 8),
    "long hoppings": (LONG, 1, None, 4),
}


@pytest.mark.parametrize("case", LOSSY)
def test_right_and_left_states_are_dual(case):
    blocks, codim, k, count = LOSSY[case]
    model = model_of(blocks, codim, 1)
    solutions = model.solve(k)
    assert len(solutions) == count
    assert_solved(model, solutions, k, reach=max(map(max, blocks)))
    shape = (70,) * codim
    rights, lefts = (
        np.array([np.kron(s.amplitudes(shape).ravel(), s.phi) for s in states])
        for states in (solutions, [s.left for s in solutions])
    )
    overlaps = lefts.conj() @ rights.T
    assert np.abs(np.diag(overlaps)).min() > 0.1
    assert np.abs(overlaps - np.diag(np.diag(overlaps))).max() < 1e-9


def with_A(h_A, loss):
    lat = kwant.lattice.Monatomic
    a, b = lat([[1]], name="a", norbs=2), lat([[1]], [0.5], name="b", norbs=1)
    template = kwant.Builder(kwant.TranslationalSymmetry([1]))
    template[a(0)], template[b(0)] = h_A, -1j * loss
    template[b(0), a(0)], template[b(0), a(1)] = [[0.3, 0.1]], [[1, 0.7]]
    return kb.Model(template, A=a, codim=1, check_hermiticity=False)


@pytest.mark.parametrize(
    ("h_A", "count"),
    [
        (SX, 2),
        (SX + 0.3j * SZ - 0.5j * np.eye(2), 2),
        (np.eye(2, k=1), 1),
        (-1j * np.eye(2), 2),
    ],
)
def test_models_with_A_sites(h_A, count):
    model = with_A(h_A, 0.4)
    h, solutions = plain.matrix(model.build(5)), model.solve()
    assert len(solutions) == count
    for solution in solutions:
        assert solution.left.energy == pytest.approx(np.conj(solution.energy))
        for each, matrix in (solution, h), (solution.left, h.conj().T):
            vector = np.r_[np.kron(each.amplitudes(5), each.phi), np.zeros(4)]
            np.testing.assert_allclose(
                matrix @ vector, each.energy * vector, atol=1e-13
            )


@pytest.mark.parametrize("model", [kb.models.ssh(), kb.models.kitaev()])
def test_without_loss_the_two_states_are_one(model):
    for solution in model.solve():
        assert solution.r_left == solution.r and isinstance(solution.energy, float)


def test_the_keyword_is_needed_and_named():
    template = model_of(skewed_ssh(1.3), 1, 0).template
    with pytest.raises(ValueError, match="check_hermiticity=False"):
        kb.Model(template, codim=1)
    with pytest.raises(ValueError, match="needs a Hermitian"):
        with_A(SX, 0.4).levels(3)
