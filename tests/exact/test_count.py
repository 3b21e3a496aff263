"""No state that vanishes on B is missed in silence, and no other passes for one."""

from fractions import Fraction

import kwant
import numpy as np
import plain
import pytest
from plain import SX, SY, SZ
from scipy import linalg, stats

import kwant_boundaries as kb


def chain(energies, plus, minus, length, own_bases):
    """Return a chain of motifs with the given levels, and the family of A."""
    size = len(energies)
    a = kwant.lattice.chain(norbs=size, name="a")
    b = kwant.lattice.chain(norbs=minus.shape[1], name="b")
    bases = [
        stats.unitary_group.rvs(size, random_state=x * own_bases) for x in range(length)
    ]
    syst = kwant.Builder()
    for x, basis in enumerate(bases):
        h = (basis * energies) @ basis.conj().T
        syst[a(x)] = (h + h.conj().T) / 2
        if x:
            syst[b(x)] = np.eye(b.norbs)
            syst[a(x - 1), b(x)], syst[a(x), b(x)] = bases[x - 1] @ plus, basis @ minus
    return syst, a


@pytest.mark.parametrize("own_bases", [False, True])
@pytest.mark.parametrize("splitting", [0, 1e-8, 1e-4, 0.3])
@pytest.mark.parametrize("kind", ["diagonal", "jordan", "one orbital on B"])
def test_all_states_that_vanish_on_B_are_found(kind, splitting, own_bases):
    energies, ratios = [splitting, -splitting, 1], np.diag([0.5, 2, 0.3])
    minus = np.random.default_rng(1).normal(size=(3, 1 if "one" in kind else 3))
    if kind == "jordan":
        ratios[:2, :2] = [[0.6, 1], [0, 0.6]]
    syst, a = chain(energies, ratios @ minus, minus, 6, own_bases)
    matrix, states = plain.matrix(syst), kb.exact_states(syst, A=a)
    on_A = np.concatenate(
        [[site.family == a] * site.family.norbs for site in syst.finalized().sites]
    )
    shifted = (matrix - energy * np.eye(len(matrix)) for energy in set(energies))
    count = sum(np.sum(linalg.svdvals(each[:, on_A]) < 1e-13) for each in shifted)
    vectors = np.array([state.vector for state in states])
    assert len(states) == np.linalg.matrix_rank(vectors, 1e-6) == count
    assert not vectors[:, ~on_A].any()
    plain.assert_eigenstates(states, matrix)


@pytest.mark.parametrize("length", [80, 1100])
def test_a_count_that_cannot_be_settled_warns(length):
    syst, a = chain([0, 0], np.array([[0.6, 1], [0, 0.6]]), np.eye(2), length, False)
    with pytest.warns(RuntimeWarning, match="may be missing at the energy"):
        assert len(kb.exact_states(syst, A=a)) == 1
    assert [v.rule for v in kb.diagnose(syst, A=a).violations][-1] == "undecided"


def test_a_far_defect_leaves_no_state_in_a_degenerate_level():
    syst, a = chain([0, 0], np.array([[0.3, 0.1], [0, 0.2]]), np.eye(2), 60, True)
    syst[a(59)] = np.eye(2)
    diagnosis = kb.diagnose(syst, A=a)
    assert not diagnosis.solvable
    assert "undecided" not in {violation.rule for violation in diagnosis.violations}


def ribbon(*families):
    """Return decoupled ribbons of a Chern insulator, one on each family."""
    syst = kwant.Builder(kwant.TranslationalSymmetry((1, 0)))
    for lat in families:
        syst[(lat(0, y) for y in range(4))] = -SZ
        syst[kwant.HoppingKind((1, 0), lat)] = (SZ + 1j * SX) / 2
        syst[kwant.HoppingKind((0, 1), lat)] = (SZ + 1j * SY) / 2
    return syst


@pytest.mark.parametrize("names", [["up"], ["up", "down"]])
@pytest.mark.parametrize(
    "call",
    [
        lambda syst, A: kb.exact_states(syst, k=1, A=A),
        lambda syst, A: kb.diagnose(syst, k=1, A=A),
        lambda syst, A: kb.overlay(syst, k=1, A=A),
        lambda syst, A: kb.bands(syst, ("k", [0, 1]), A=A),
        lambda syst, A: kb.channels(kb.attach_leads(syst, 2), 1.5, A=A),
        lambda syst, A: kb.transport.hinge_windows(syst, A=A),
        lambda syst, A: kb.transport.scattering_state(
            kb.attach_leads(syst, 2), 1.5, A=A
        ),
    ],
)
def test_A_must_not_cover_the_sample(call, names):
    families = [kwant.lattice.square(norbs=2, name=name) for name in names]
    with pytest.raises(ValueError, match="no B site is left"):
        call(ribbon(*families), families[0])


def test_the_only_family_is_not_proposed_as_A():
    with pytest.raises(ValueError, match="predicate") as caught:
        kb.exact_states(ribbon(kwant.lattice.square(norbs=2)), k=1)
    assert "A=family" not in str(caught.value)


def test_equal_families_are_one_and_values_may_be_any_number():
    def family(name):
        return kwant.lattice.chain(name=name, norbs=1)

    syst = kwant.Builder()
    syst[family("a")(0)] = Fraction(1, 4)
    for x in range(1, 6):
        syst[family("a")(x)], syst[family("b")(x)] = Fraction(1, 4), 0
        syst[family("a")(x - 1), family("b")(x)] = lambda i, j, t=0.5: t
        syst[family("a")(x), family("b")(x)] = 1
    [state] = kb.exact_states(syst, A=family("a"))
    assert (state.energy, *state.r) == pytest.approx((0.25, -0.5))
