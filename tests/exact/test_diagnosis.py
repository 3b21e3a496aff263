import pickle

import numpy as np
import plain
import pytest

import kwant_boundaries as kb


def unsolvable(syst, A):
    diagnosis = kb.diagnose(syst, A=A)
    assert not diagnosis.solvable
    with pytest.raises(kb.NotSolvableError) as caught:
        kb.exact_states(syst.finalized(), A=A)
    assert isinstance(caught.value, ValueError)
    assert str(caught.value) == str(diagnosis)
    assert caught.value.diagnosis.violations == diagnosis.violations
    return [(v.rule, set(v.sites)) for v in diagnosis.violations]


WITH_A = [name for name in kb.models.__all__ if getattr(kb.models, name)().A]


@pytest.mark.parametrize("name", WITH_A)
def test_clean_samples_break_no_rule(name):
    model = getattr(kb.models, name)()
    syst = model.build((5,) * model.codim)
    for k in (0, 1.0, np.pi):
        diagnosis = kb.diagnose(
            syst, k=[k] * model.periodic or None, params=model.params
        )
        assert diagnosis.solvable
        assert not diagnosis.violations


def test_direct_hopping():
    syst, a, *_ = plain.lieb(plain.box(4, 4))
    syst[a(1, 1), a(1, 2)] = 0.1
    assert unsolvable(syst, a) == [("direct hopping", {a(1, 1), a(1, 2)})]
    assert "a(1, 1), a(1, 2)" in str(kb.diagnose(syst, A=a))
    syst[a(1, 1), a(1, 2)] = 0
    assert not kb.diagnose(syst, A=a).violations


def test_direct_hoppings_everywhere_are_not_taken_for_larger_motifs():
    syst, a, *_ = plain.lieb(plain.box(4, 4))
    syst[((a(x, y), a(x + 1, y)) for x, y in plain.box(3, 4))] = 0.1
    assert [rule for rule, _ in unsolvable(syst, a)] == ["direct hopping"] * 12


@pytest.mark.parametrize("cell", [(0, 0), (2, 1), (3, 3)])
def test_the_odd_motif_is_the_rare_one(cell):
    syst, a, *_ = plain.lieb(plain.box(4, 4))
    syst[a(*cell)] = 1e-8
    assert unsolvable(syst, a) == [("odd motif", {a(*cell)})]


def test_a_motif_that_lacks_a_site():
    model = kb.models.kagome_chern()
    syst = model.build(4)
    del syst[model.families["A2"](1, 0)]
    diagnosis = kb.diagnose(syst, k=1, params=model.params)
    assert not diagnosis.solvable
    assert diagnosis.violations[0].sites == (model.families["A1"](1, 0),)


def test_single_neighbour():
    syst, a, x, y = plain.lieb(plain.box(4, 4))
    syst[a(1, 1), x(1, 1)] = 0
    assert unsolvable(syst, a) == [("single neighbour", {x(1, 1)})]
    syst[a(1, 1), x(1, 1)] = 0.5
    del syst[a(3, 3)]
    assert unsolvable(syst, a) == [
        ("single neighbour", {site}) for site in sorted([x(2, 3), y(3, 2)])
    ]


def test_zero_and_infinite_ratios_that_leave_no_room():
    syst, a, x, _ = plain.lieb(plain.box(2, 1), plus=(0, 0))
    syst[x(1, 0)] = 0
    syst[a(1, 0), x(1, 0)], syst[a(0, 0), x(1, 0)] = 0, 1
    assert {rule for rule, _ in unsolvable(syst, a)} == {"single neighbour"}


def test_orbitals_that_ask_for_different_r():
    syst, a, x, _ = plain.lieb(plain.box(3, 3), 0, [[[1, 2]]] * 2, [[[2, 4]]] * 2)
    syst[a(1, 1), x(1, 1)] = [[1, 3]]
    assert unsolvable(syst, a) == [("different r", {x(1, 1)})]


@pytest.mark.parametrize("cell", [(0, 0), (2, 0), (0, 3), (3, 2)])
def test_a_bad_bond_spoils_the_plaquettes_beside_it(cell):
    syst, a, x, y = plain.lieb(plain.box(6, 6))
    syst[a(*cell), x(*cell)] = 0.5j
    m, n = cell
    expected = [
        ("loop", {x(m, j), x(m, j + 1), y(m, j), y(m + 1, j)})
        for j in (n - 1, n)
        if j >= 0
    ]
    assert unsolvable(syst, a) == expected


def test_flux_through_a_hole():
    ring = [cell for cell in plain.box(4, 4) if {0, 3} & set(cell)]
    syst, a, x, _ = plain.lieb(ring)
    syst[a(1, 0), x(1, 0)] = 0.5j
    [(rule, sites)] = unsolvable(syst, a)
    assert rule == "loop"
    assert sites == {site for site in syst.sites() if site.family != a}


def test_many_violations_are_counted():
    model = kb.models.breathing_kagome()
    syst = model.build((9, 9), termination="cell")
    syst[model.A[0](4, 4)] = 1
    diagnosis = kb.diagnose(syst, params=model.params)
    lines = str(diagnosis).splitlines()
    assert len(diagnosis.violations) == 19
    assert len(lines) == 7
    assert "14 more" in lines[-1]
    assert "A(4, 4)" in str(diagnosis)


def test_the_error_crosses_process_boundaries():
    model = kb.models.ssh()
    with pytest.raises(kb.NotSolvableError) as caught:
        kb.exact_states(model.build(3, termination="cell"), params=model.params)
    copy = pickle.loads(pickle.dumps(caught.value))
    assert copy.diagnosis.violations == caught.value.diagnosis.violations


def test_a_model_says_why_it_has_no_solution():
    with pytest.raises(kb.NotSolvableError, match="ask for different r"):
        kb.Model.from_blocks(0, [[1, 2]], [[1, 3]]).solve()
    model = kb.models.ssh()
    model.template[model.A[0](0), model.A[0](1)] = 0.1
    with pytest.raises(kb.NotSolvableError, match="direct hopping"):
        model.solve()
