"""A template whose functions change from cell to cell has samples, but no bulk."""

import pickle
from types import SimpleNamespace

import kwant
import numpy as np
import plain
import pytest

import kwant_boundaries as kb

CHAIN, SQUARE = kwant.lattice.chain(norbs=1), kwant.lattice.square(norbs=1)
HONEYCOMB = kwant.lattice.honeycomb(2.46, norbs=1)
REFUSED = r"changes from cell to cell.*kb\.Interface"
TABLE = np.arange(80) > 50


def ssh(onsite=0, weak=0.5):
    template = kwant.Builder(kwant.TranslationalSymmetry([2]))
    template[[CHAIN(0), CHAIN(1)]] = onsite
    template[CHAIN(0), CHAIN(1)], template[CHAIN(1), CHAIN(2)] = weak, 1
    return template


def forgiving(site):
    try:
        return float(site.pos[0] > 100)
    except TypeError:
        return 0.5


def looked_up(table, key):
    try:
        return table[key]
    except Exception:
        return 0


VARYING = {
    "step": lambda site: 0.3 * (site.pos[0] > 20),
    "step before the first cell": lambda site: 0.3 * (site.tag[0] < -20),
    "far and low step": lambda site: 1e-4 * (site.pos[0] > 1e6),
    "wall": lambda site: np.tanh(site.pos[0] + 5000),
    "one site": lambda site: float(site == CHAIN(777)),
    "one of a set": lambda site: float(site in {CHAIN(-300)}),
    "by its name": lambda site: float("41" in repr(site.tag)),
    "far dot": lambda site: np.exp(-(((site.pos[0] - 40_000) / 30) ** 2)),
    "table": lambda site: 0.3 * TABLE[site.tag[0]],
    "no value on one side": lambda site: np.floor(np.sqrt(site.pos[0]) / 10),
    "catches errors": forgiving,
    "equal arrays": lambda site: float(np.array_equal(site.tag, [40])),
    "dict with a default": lambda site: looked_up({CHAIN(40): 1}, site),
    "table with a default": lambda site: 0.3 * looked_up(TABLE, site.tag[0]),
}


@pytest.mark.parametrize("kind", VARYING)
def test_a_change_at_any_distance_is_refused_but_has_samples(kind):
    model = kb.Model(ssh(VARYING[kind]), codim=1)
    with pytest.raises(ValueError, match=REFUSED):
        model.boundary_states()
    expected = [VARYING[kind](CHAIN(x)) for x in range(60)]
    np.testing.assert_allclose(plain.matrix(model.build(30)).diagonal(), expected)


def test_an_invariant_says_that_it_is_for_the_first_cell():
    model = kb.Model(ssh(VARYING["step"]), codim=1)
    with pytest.warns(kb.AssumptionWarning, match=REFUSED):
        assert abs(kb.topology.winding_number(model)) == 1


@pytest.mark.parametrize(
    "where",
    [
        lambda x, y: x == 500,
        lambda x, y: y < -3000,
        lambda x, y: (x > 50) & (y < -50),
        lambda x, y: (x, y) == (31, 12),
        lambda x, y: np.hypot(x - 150, y - 80) < 4,
    ],
)
def test_changes_along_two_open_directions(where):
    template = plain.uniform(SQUARE, SQUARE.prim_vecs)
    template[SQUARE(0, 0), SQUARE(1, 0)] = lambda a, b: 1 + where(*a.pos)
    with pytest.raises(ValueError, match=REFUSED):
        kb.Model(template, codim=2).solve()


def test_a_dot_that_is_switched_on_later():
    def dot(site, p):
        return (p.depth + depth) * (site.tag[0] == 246)

    depth, p = 0, SimpleNamespace(depth=0)
    model = kb.Model(ssh(dot), codim=1, params={"p": p})
    for depth, p.depth in (1, 0), (0, 1):
        with pytest.raises(ValueError, match=r"in cell \(123\)"):
            model.solve()
        depth = p.depth = 0
        assert len(model.solve()) == 2


def test_a_finite_sample_needs_only_its_own_cells():
    template = ssh(weak=lambda a, b: 0.5 + (a.pos[0] > 60))
    model = kb.Model(template, A=lambda site: site.tag[0] == 0, codim=1)
    expected = np.linalg.eigvalsh(plain.matrix(model.build(20)))
    np.testing.assert_allclose(model.levels(20), expected, atol=1e-12)
    with pytest.raises(ValueError, match=REFUSED):
        model.levels(40)


def test_the_overlay_of_a_sample_needs_only_its_own_cells():
    template = plain.uniform(HONEYCOMB, HONEYCOMB.prim_vecs)
    template[HONEYCOMB.a(0, 0)] = lambda site: float(site.tag[0] > 10)
    model = kb.Model(template, A=HONEYCOMB.a, codim=1)
    kb.bands(model.build(8), ("k", [2.8]), model=model)
    with pytest.raises(ValueError, match=REFUSED):
        kb.bands(model.build(12), ("k", [2.8]), model=model)


@pytest.mark.parametrize("A", [None, HONEYCOMB.a])
def test_a_function_of_the_bond_needs_no_search(A):
    def hopping(a, b):
        calls.append(None)
        is_upright = abs(a.pos[0] - b.pos[0]) < 1e-12
        return (2 - is_upright) * np.linalg.norm(a.pos - b.pos) * (a.family != b.family)

    calls, template = [], plain.uniform(HONEYCOMB, HONEYCOMB.prim_vecs, hopping)
    assert kb.Model(template, A=A, codim=1).boundary_states(3)
    assert len(calls) < 500


def hofstadter(axis):
    """The phase is on the hoppings across ``axis``, and grows along it."""

    def peierls(a, b, flux):
        return -np.exp(2j * np.pi * flux * a.pos[axis] * (b.pos - a.pos)[1 - axis])

    return plain.uniform(SQUARE, SQUARE.prim_vecs, peierls)


@pytest.mark.parametrize(
    ("axis", "periods"),
    [(0, [(5, 0), (0, 1)]), (1, [(1, 0), (0, 5)]), (0, [(0, 1), (5, 2)])],
)
def test_peierls_phases_that_repeat_with_the_periods(axis, periods):
    template, params = hofstadter(axis), {"flux": 2 / 5}
    magnetic = kwant.Builder(kwant.TranslationalSymmetry(*periods))
    magnetic.fill(template, lambda site: True, SQUARE(0, 0))
    expected = kb.Model(magnetic, codim=1, params=params)
    model = kb.Model(template, codim=1, periods=periods, params=params)
    np.testing.assert_allclose(
        *(np.linalg.eigvalsh(m.bloch((0.3, 0.4))) for m in (model, expected))
    )
    ribbon = np.linalg.eigvalsh(plain.matrix(model.build(60), 0.4, params))
    states = model.boundary_states(0.4)
    assert states and all(np.abs(ribbon - s.energy).min() < 1e-3 for s in states)
    assert abs(kb.topology.chern_number(model, bands=1)) == 2
    with pytest.raises(ValueError, match=REFUSED):
        model.boundary_states(0.4, params={"flux": 1 / 7})


def test_the_rounding_of_far_peierls_phases_is_no_change():
    def peierls(a, b):
        area = (a.pos[1] + b.pos[1]) / 2 * (a.pos[0] - b.pos[0])
        return np.exp(2j * np.pi / 6 * area / np.linalg.det(HONEYCOMB.prim_vecs))

    template = plain.uniform(HONEYCOMB, HONEYCOMB.prim_vecs, peierls)
    assert kb.Model(template, codim=1, periods=[(0, 12), (1, 0)]).boundary_states(2.5)


def test_a_far_step_in_a_phase():
    model = kb.Model(ssh(weak=lambda a, b: np.exp(0.1j * (a.pos[0] > 1e5))), codim=1)
    with pytest.raises(ValueError, match=REFUSED):
        model.solve()


def staggered(site):
    return (-1) ** site.tag[0]


def test_a_supercell_with_A_sites_and_its_pickle():
    template = plain.uniform(CHAIN, [(1,)])
    template[CHAIN(0)] = staggered
    model = kb.Model(template, A=lambda s: s.tag[0] == 0, codim=1, periods=[(2,)])
    [state] = pickle.loads(pickle.dumps(model)).solve()
    assert state.energy == pytest.approx(1)
    np.testing.assert_allclose(model.bloch(0).diagonal(), [1, -1])
