import kwant
import numpy as np
import plain
import pytest

import kwant_boundaries as kb

LOSSY = {"check_hermiticity": False}


def chain(h_A, h_B=0, **options):
    one = np.eye(len(h_A))
    return kb.Model.from_blocks(
        np.array(h_A), 0.4 * one, one, h_B=h_B * one, **options, **LOSSY
    )


def checked(sample, k=None, params=None):
    states = kb.exact_states(sample, k=k, params=params, **LOSSY)
    h = plain.matrix(sample, k, params)
    for state in states:
        assert np.linalg.norm(h @ state.vector - state.energy * state.vector) < 1e-12
    return states


@pytest.mark.parametrize("on_A", [0, 0.1])
def test_only_loss_on_A_damps_the_hinge_states(on_A):
    model = kb.models.honeycomb_stack()
    wire = model.build((3, 5))
    clean = kb.exact_states(wire, k=0.7, params=model.params)
    kb.devices.add_loss(wire, on=model.B)
    kb.devices.add_loss(wire, on=model.A, strength="on_A")
    lossy = checked(wire, 0.7, {**model.params, "loss": 0.5, "on_A": on_A})
    for before, after in zip(clean, lossy, strict=True):
        assert after.energy == pytest.approx(before.energy - 1j * on_A, abs=1e-14)
        np.testing.assert_allclose(after.vector, before.vector, atol=1e-13)


@pytest.mark.parametrize("size", [1, 2, 3])
def test_each_right_vector_of_any_motif_gives_a_state(size):
    h_A = plain.random_matrix(np.random.default_rng(size), size, size)
    model = chain(h_A, -0.3j)
    expected = np.sort(np.linalg.eigvals(h_A))
    for states in checked(model.build(6)), model.solve():
        np.testing.assert_allclose([s.energy for s in states], expected, atol=1e-13)
        np.testing.assert_allclose([s.r for s in states], -0.4)
    assert kb.overlay(model.build(6), **LOSSY).ok.all()


def test_an_exceptional_motif_has_one_state():
    [state] = checked(chain([[0.2, 1], [0, 0.2]]).build(5))
    assert state.energy == pytest.approx(0.2)


def test_a_lossy_defect_is_named_and_spares_the_other_orbital():
    model = chain(np.diag([0.1 - 0.2j, 0.5]))
    sample, site = model.build(6), model.A[0](2)
    sample[site] = np.diag([0.1 - 0.3j, 0.5])
    assert [state.energy for state in checked(sample)] == [0.5]
    [violation] = kb.diagnose(sample, **LOSSY).violations
    assert (violation.rule, violation.sites) == ("odd motif", (site,))


def test_motifs_in_bases_of_their_own_share_complex_levels():
    rng = np.random.default_rng(0)
    h_A = plain.random_matrix(rng, 2, 2)
    a, b = kwant.lattice.general([[1]], [[0], [0.5]], norbs=2).sublattices
    bases, syst = [plain.random_unitary(rng, 2) for _ in range(5)], kwant.Builder()
    for m, u in enumerate(bases):
        syst[a(m)] = u @ h_A @ u.conj().T
        if m:
            syst[b(m - 1)] = -0.1j * np.eye(2)
            syst[a(m - 1), b(m - 1)], syst[a(m), b(m - 1)] = 0.5 * bases[m - 1], u
    energies = [state.energy for state in kb.exact_states(syst, A=a, **LOSSY)]
    np.testing.assert_allclose(energies, np.sort(np.linalg.eigvals(h_A)))


def test_blocks_are_refused_where_kwant_cannot_hold_them():
    one_way = np.array([[0, 1], [0, 0]])
    with pytest.raises(ValueError, match=r"h_A.*check_hermiticity=False"):
        kb.Model.from_blocks(-1j, 1, 1)
    with pytest.raises(ValueError, match="Kwant hopping cannot hold"):
        chain(one_way, A_orbitals=[1, 1])
    blocks = np.eye(2), np.eye(2)
    options = {"params": {"g": 0}, "A_orbitals": [1, 1], **LOSSY}
    with pytest.raises(ValueError, match="Kwant hopping cannot hold"):
        kb.Model.from_blocks(kb.Linear(g=one_way), *blocks, **options)
    model = kb.Model.from_blocks(lambda g: g * one_way, *blocks, **options)
    with pytest.raises(ValueError, match="Kwant hopping cannot hold"):
        model.solve(params={"g": 1})
    h_A = [[-1j, 2], [2, 0]]
    np.testing.assert_array_equal(chain(h_A, A_orbitals=[1, 1]).bloch(0)[:2, :2], h_A)


def test_a_lossy_stack_of_layers():
    hoppings = {"g_plus": 0.3, "g_minus": 0.8, "s_A": 0.5, "s_B": 0.5}
    model = kb.Model.from_layers(-0.1j, 0.4, 1, h_B=-1j, **hoppings, **LOSSY)
    assert [state.energy for state in checked(model.build((3, 3)))] == [-0.1j]


def test_suggest_passes_the_keyword_on():
    template = chain([[0.0]], -0.2j).template
    with pytest.raises(ValueError, match="not Hermitian"):
        kb.suggest(template)
    models = kb.suggest(template, **LOSSY)
    assert {model.solve()[0].energy for model in models} == {0, -0.2j}
