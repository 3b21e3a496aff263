import pickle
import warnings

import kwant
import numpy as np
import plain
import pytest
import tinyarray as ta

import kwant_boundaries as kb
from kwant_boundaries.systems import System


def mixed_system(periods, norbs=(2, 1)):
    """Every kind of value, with non-square hoppings set in both directions."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Kwant deprecates families without norbs.
        a = kwant.lattice.square(name="a", norbs=norbs[0])
        b = kwant.lattice.Monatomic(a.prim_vecs, (0.5, 0.5), "b", norbs[1])
    syst = kwant.Builder(kwant.TranslationalSymmetry(*periods) if periods else None)
    cells = [(x, y) for x in range(-2, 1) for y in range(-1, 2)]
    syst[(a(*cell) for cell in cells)] = lambda site, V: V * plain.SY
    syst[(b(*cell) for cell in cells)] = lambda site: site.pos[1]
    syst[a(-1, 0)] = [[1, 2j], [-2j, 3]]
    kind = kwant.HoppingKind
    syst[kind((0, 0), a, b)] = np.array([[1j], [2]])
    syst[kind((-1, 0), b, a)] = ta.array([[0.3, 1 - 1j]])
    syst[kind((1, 0), b, b)] = lambda one, two, t: t * 1j + one.tag[0] + 2 * two.tag[0]
    syst[kind((0, -1), b, a)] = ta.array([[0.7, 0.1j]])
    return syst


@pytest.mark.parametrize("norbs", [(2, 1), (None, None)])
@pytest.mark.parametrize(
    ("periods", "k"),
    [
        ([], ()),
        ([(1, 0)], (0.7,)),
        ([(-3, 0)], (0.7,)),
        ([(1, -1)], (2.0,)),
        ([(1, 0), (0, 2)], (0.7, -1.9)),
    ],
)
def test_the_matrix_is_kwants(periods, k, norbs):
    syst, params = mixed_system(periods, norbs), {"V": 0.4, "t": 1.3}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        expected = plain.matrix(syst, k[0] if len(k) == 1 else k, params)
    for each in [syst, syst.finalized()] if len(k) < 2 else [syst]:
        h = System(each, params).hamiltonian()
        assert np.allclose(h.at(np.array(k)).toarray(), expected, rtol=0, atol=1e-14)
        assert np.allclose(h.dense(np.array(k)), expected, rtol=0, atol=1e-14)


def test_only_terms_with_a_changed_parameter_are_evaluated_again():
    syst, lat = plain.chain([1, 1])
    calls = []
    syst[lat(0)] = lambda site, a: calls.append("a") or a
    syst[lat(1)] = lambda site, b: calls.append("b") or b
    system = System(syst, {"a": 1, "b": 2})
    system.hamiltonian()
    calls.clear()
    h = system.hamiltonian({"b": 3}).dense(np.zeros(0))
    assert calls == ["b"]
    assert np.diag(h).tolist() == [1, 3, 0]


def test_an_array_parameter_changed_in_place_is_seen():
    syst, lat = plain.chain([1])
    syst[lat(0)] = lambda site, V: V[0]
    V = np.array([1.0])
    system = System(syst, {"V": V})
    system.hamiltonian()
    V[0] = 5
    assert system.hamiltonian().dense(np.zeros(0))[0, 0] == 5


@pytest.mark.parametrize("name", kb.models.__all__)
def test_catalogue_systems_survive_plain_pickle(name):
    model = getattr(kb.models, name)()
    syst, k = model.build((3,) * model.codim), np.full(model.periodic, 0.4)
    before, after = (
        System(each, model.params).hamiltonian().dense(k)
        for each in (syst, pickle.loads(pickle.dumps(syst)))
    )
    assert np.array_equal(before, after)


@pytest.mark.parametrize("name", ["ssh", "kagome_chern"])
def test_substituted_parameters(name):
    model = getattr(kb.models, name)()
    first, second = model.params
    syst = model.build(4).substituted(**{first: second, second: first})
    params, k = {first: 0.3, second: 1.7}, np.full(model.periodic, 0.4)
    expected = plain.matrix(syst, k[0] if len(k) else None, params)
    for each in (syst, syst.finalized()):
        assert np.allclose(System(each, params).hamiltonian().dense(k), expected)


def test_a_function_that_reuses_its_output_array():
    syst, lat = plain.chain([1, 1])
    buffer = np.zeros((1, 1))

    def onsite(site):
        buffer[:] = site.tag[0]
        return buffer

    syst[(lat(i) for i in range(3))] = onsite
    assert np.diag(System(syst, {}).hamiltonian().dense(np.zeros(0))).tolist() == [
        0,
        1,
        2,
    ]


def test_families_do_what_kwants_lattices_do():
    family = kb.models.breathing_kagome().families["B"]
    lat = kwant.lattice.Monatomic(family.prim_vecs, family.offset, norbs=1)
    assert family.closest((3.2, -1.9)) == lat.closest((3.2, -1.9))
    assert [k.delta for k in family.neighbors()] == [k.delta for k in lat.neighbors()]
    assert family.name == "B"
    assert not hasattr(family, "other")
