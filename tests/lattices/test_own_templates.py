"""A model of a user's template has the Hamiltonian that Kwant reads from it."""

import copy
import pickle
from decimal import Decimal
from fractions import Fraction

import kwant
import numpy as np
import plain
import pytest
import tinyarray as ta

import kwant_boundaries as kb
from kwant_boundaries import topology

CHAIN = kwant.lattice.chain(norbs=1)
HONEYCOMB = kwant.lattice.honeycomb(norbs=1)


def noise(site, W):
    return W * kwant.digest.uniform(repr((site.family.name, site.tag)))


def noisy_hopping(tail, head, W):
    return 1 + 1j * noise(tail, W) + noise(head, W)


def supercell(n, periods=((1, 0), (0, 1))):
    vectors = [HONEYCOMB.vec(n * np.array(period)) for period in periods]
    template = kwant.Builder(kwant.TranslationalSymmetry(*vectors))
    for cell in np.ndindex(3 * n, 3 * n):
        template[(family(*cell) for family in HONEYCOMB.sublattices)] = noise
    template[HONEYCOMB.neighbors()] = noisy_hopping
    return template


def cut_dimers():
    """A chain whose A motif, a dimer, lies across the border of the cell."""
    lat = kwant.lattice.general([(1,)], [(0,), (0.3,), (0.5,), (0.8,)], norbs=1)
    right, b, c, left = lat.sublattices
    template = kwant.Builder(kwant.TranslationalSymmetry((1,)))
    template[(family(0) for family in lat.sublattices)] = 0
    template[left(0), right(1)], template[right(0), b(0)] = 2, 0.5
    template[b(0), c(0)], template[c(0), left(0)] = 1, 0.7
    return template, [left, right]


def far_neighbours():
    """A ribbon's lattice, with B given three periods along it from its neighbours."""
    a, b = kwant.lattice.general(np.eye(2), [(0, 0), (0.5, 3)], norbs=1).sublattices
    template = kwant.Builder(kwant.TranslationalSymmetry((1, 0), (0, 1)))
    template[a(0, 0)] = template[b(0, 0)] = noise
    template[b(0, 0), a(0, 3)] = template[a(1, 3), b(0, 0)] = noisy_hopping
    template[a(0, 0), a(0, 1)] = 1
    return template, a


def levels(syst, k=None, params=None):
    return np.linalg.eigvalsh(plain.matrix(syst, k, params))


def filled_like(sample, template):
    """Let Kwant fill the places of a sample's sites from the template."""
    places = {tuple(np.round(site.pos, 6)) for site in sample.sites()}
    start = [
        template.symmetry.act(site.tag, site.family.origin) for site in sample.sites()
    ]
    syst = kwant.Builder()
    syst.fill(template, lambda site: tuple(np.round(site.pos, 6)) in places, start)
    return syst


@pytest.mark.parametrize("mu", [0.6, 3])
def test_a_chain_of_majoranas_keeps_its_cell_and_its_phases(mu):
    a, b = kwant.lattice.general([(1,)], [(0,), (0.3,)], norbs=1).sublattices
    template = kwant.Builder(kwant.TranslationalSymmetry((1,)))
    template[a(0)] = template[b(0)] = 0
    for n, hopping in (0, -mu), (1, -1.5), (-1, -0.5):
        template[a(n), b(0)] = hopping
    model = kb.Model(template, A=a, codim=1)
    assert np.allclose(model.bloch(0.7), plain.matrix(template, 0.7))
    zero_modes = (np.abs(levels(model.build(40, termination="cell"))) < 1e-6).sum()
    assert 2 * abs(topology.winding_number(model)) == zero_modes == 2 * (mu < 2)
    [[phase]] = topology.wilson_loop(model).phases
    assert phase == pytest.approx(np.pi * (mu < 2), abs=1e-6)


@pytest.mark.parametrize("first", [-3, -1, 0, 2])
def test_samples_end_on_A_wherever_the_cell_has_B(first):
    basis = [(0,), (first + 0.5,)]
    a, b = kwant.lattice.general([(1,)], basis, norbs=1).sublattices
    template = kwant.Builder(kwant.TranslationalSymmetry((1,)))
    template[a(0)] = template[b(0)] = 0
    template[a(first), b(0)], template[a(first + 1), b(0)] = 0.5, 1
    model = kb.Model(template, A=a, codim=1)
    assert [family.origin for family in model.families.values()] == [a(0), b(0)]
    assert list(model.families) == ["A", "B"]
    sample = model.build(4)
    assert sorted(2 * site.pos[0] for site in sample.sites()) == list(range(7))
    assert np.allclose(model.levels(4), levels(sample))
    assert kb.exact_states(sample)[0].r == pytest.approx((-0.5,))


def test_invariants_of_the_cell_warn_if_a_motif_had_to_be_joined():
    template, A = cut_dimers()
    model = kb.Model(template, A=A, codim=1)
    with pytest.warns(UserWarning, match="winding number depends on the unit cell"):
        topology.winding_number(model)
    with pytest.warns(UserWarning, match="cell.*positions=True"):
        topology.wilson_loop(model)
    unmoved = kb.Model(template, A=A[0], codim=1)
    loops = [topology.wilson_loop(m, positions=True).phases for m in (model, unmoved)]
    assert np.allclose(*loops, atol=1e-6)


def test_A_sites_that_form_no_motif_stay_in_their_cell():
    template, A = cut_dimers()
    template[A[0](0), A[1](0)] = 0.1
    model = kb.Model(template, A=A, codim=1)
    assert {f.origin for f in model.families.values()} == set(template.sites())


@pytest.mark.parametrize(
    ("n", "on_b", "chern"),
    [
        (1, lambda site: 2.0 * (site.tag == (0, 0)), 0),
        (2, lambda site: 4 * kwant.digest.uniform(repr(site.tag), "0"), -1),
    ],
)
def test_chern_number_with_functions_that_are_not_periodic(n, on_b, chern):
    a, b = HONEYCOMB.sublattices
    template = supercell(n)
    for site in template.sites():
        template[site] = on_b if site.family == b else 0
    template[HONEYCOMB.neighbors()] = -1
    for step in (1, 0), (-1, 1), (0, -1):
        template[kwant.HoppingKind(step, a, a)] = 0.15j
        template[kwant.HoppingKind(step, b, b)] = -0.15j
    model = kb.Model(template, A=a, codim=1)
    assert topology.chern_number(model, bands=len(model.bloch((0, 0))) // 2) == chern


def noisy_dimers():
    template, A = cut_dimers()
    template[iter(list(template.sites()))] = noise
    template[iter(list(template.hoppings()))] = noisy_hopping
    return template, A


@pytest.mark.parametrize(
    ("template", "A"),
    [
        (supercell(1), HONEYCOMB.a),
        (supercell(1, [(1, 1), (-1, 2)]), HONEYCOMB.b),
        (supercell(2), lambda site: site.tag[0] == 0),
        noisy_dimers(),
        far_neighbours(),
    ],
)
def test_the_bulk_is_kwants_and_samples_are_what_fill_gives(template, A):
    params = {"W": 0.8}
    model = kb.Model(template, A=A, codim=1, params=params)
    k = [0.4, 1.1] if model.periodic else 0.4
    expected = levels(template, k, params)
    assert np.allclose(np.linalg.eigvalsh(model.bloch(k)), expected)
    assert np.allclose(levels(model.template, k, params), expected)
    sample = model.device(3, 4, leads=False) if model.periodic else model.build(3)
    expected = levels(filled_like(sample, template), None, params)
    assert np.allclose(levels(sample, None, params), expected)


def test_a_wire_reads_the_users_cell_though_a_site_has_moved_along_it():
    template, a = far_neighbours()
    model = kb.Model(template, A=a, codim=1)
    ribbon = kwant.Builder(kwant.TranslationalSymmetry((0, 1)))
    ribbon.fill(template, lambda site: 0 <= site.pos[0] <= 2, a(0, 0))
    expected = levels(kwant.wraparound.wraparound(ribbon), None, {"W": 1, "k_x": 0.3})
    lead = model.device(3, 2).finalized().leads[1]
    for wire in model.build(3).finalized(), lead:
        assert np.allclose(kwant.physics.Bands(wire, params={"W": 1})(0.3), expected)


def test_a_table_for_one_cell_is_enough_for_the_closed_form():
    template = plain.uniform(HONEYCOMB, HONEYCOMB.prim_vecs)
    template[HONEYCOMB.a(0, 0)] = lambda site: {HONEYCOMB.a(0, 0): 0.3}[site]
    [state] = kb.Model(template, A=HONEYCOMB.a, codim=1).solve(1)
    assert state.energy == pytest.approx(0.3)


def test_no_attribute_of_a_function_hides_that_it_varies():
    def slope(site):
        return site.pos[0]

    slope.uniform, slope.func = True, None
    template = plain.uniform(HONEYCOMB, HONEYCOMB.prim_vecs)
    template[HONEYCOMB.a(0, 0)] = slope
    model = kb.Model(template, A=HONEYCOMB.a, codim=1)
    with pytest.raises(ValueError, match="changes from cell to cell"):
        model.solve(1)
    model.template[model.A[0](0, 0)] = slope
    with pytest.raises(ValueError, match="changes from cell to cell"):
        model.solve(1)


def updated(syst):
    result = kwant.Builder(syst.symmetry)
    result.update(syst)
    return result


def refilled(syst):
    result = kwant.Builder(syst.symmetry)
    result.fill(syst, lambda site: True, list(syst.sites()))
    return result


@pytest.mark.parametrize("seed", range(4))
def test_kwants_operations_in_any_order_keep_the_hamiltonian(seed):
    template, A = far_neighbours() if seed % 2 else (supercell(1), HONEYCOMB.b)
    wire = kb.Model(template, A=A, codim=1).build(3)
    expected = levels(wire, 0.5, {"W": 1})
    steps = [
        lambda syst: syst.substituted(W="V"),
        lambda syst: syst.reversed().reversed(),
        lambda syst: pickle.loads(pickle.dumps(syst)),
        copy.deepcopy,
        updated,
        refilled,
    ]
    for i in np.random.default_rng(seed).permutation(len(steps)):
        wire = steps[i](wire)
    assert np.allclose(levels(wire.substituted(V="U"), 0.5, {"U": 1}), expected)
    lead = kb.attach_leads(wire, 2).finalized().leads[1]
    assert np.allclose(kwant.physics.Bands(lead, params={"V": 1})(0.5), expected)


def test_disorder_in_a_template_stays_out_of_the_leads():
    template = plain.uniform(HONEYCOMB, HONEYCOMB.prim_vecs)
    kb.add_disorder(template)
    model = kb.Model(template.substituted(W="U"), A=HONEYCOMB.a, codim=1)
    syst = model.device(3, 2).finalized()
    assert "U" in syst.parameters
    assert not any(lead.parameters for lead in syst.leads)


def test_values_find_their_own_sites_on_an_equal_family_of_another_model():
    samples = []
    for name in "xy":
        lat = kwant.lattice.honeycomb(name=name, norbs=1)
        template = plain.uniform(lat, lat.prim_vecs)
        template[lat.a(0, 0)] = noise
        samples.append(kb.Model(template, A=lat.a, codim=2).build((2, 2)))
    samples[0].update(samples[1])
    assert np.allclose(*(levels(sample, None, {"W": 1}) for sample in samples))


@pytest.mark.parametrize("form", ["matrix", "dict", "function"])
def test_declared_symmetries_reach_samples_and_leads(form):
    lat = kwant.lattice.honeycomb(norbs=2)
    by_family = {lat.a: np.eye(2), lat.b: -np.eye(2)}
    law = np.diag([-1, 1])
    template = kwant.Builder(
        kwant.TranslationalSymmetry(*lat.prim_vecs),
        conservation_law={
            "matrix": law,
            "dict": dict.fromkeys(by_family, law),
            "function": lambda site: law * (site.family in by_family),
        }[form],
        chiral=by_family if form == "dict" else lambda site: by_family[site.family],
    )
    template[lat.a(0, 0)] = template[lat.b(0, 0)] = np.zeros((2, 2))
    template[lat.neighbors()] = np.diag([1, 0.01])
    device = kb.Model(template, A=lat.a, codim=1).device(3, 2)
    assert device.chiral is not None
    syst = device.finalized()
    assert syst.leads[0].validate_symmetries() == []
    assert syst.leads[0].discrete_symmetry().chiral is not None
    smatrix = kwant.smatrix(syst, 1.2)
    assert smatrix.transmission((1, 0), (0, 0)) == pytest.approx(
        smatrix.num_propagating(0)
    )
    assert smatrix.num_propagating(0) > 0


class Shift(kwant.builder.Symmetry):
    """No more than Kwant's abstract class asks for."""

    num_directions = 1

    def __init__(self, step):
        self.step = step

    def which(self, site):
        return ta.array([site.tag[0] // self.step])

    def act(self, element, a, b=None):
        moved = [s.family(*(s.tag + element * self.step)) for s in (a, b) if s]
        return moved[0] if b is None else tuple(moved)

    def subgroup(self, *generators):
        raise NotImplementedError

    def has_subgroup(self, other):
        return isinstance(other, kwant.builder.NoSymmetry)


@pytest.mark.parametrize("reach", [1, 2])
def test_leads_from_a_symmetry_class_of_the_users(reach):
    found = []
    for symmetry in Shift(1), kwant.TranslationalSymmetry((1,)):
        wire = kwant.Builder(symmetry)
        wire[CHAIN(0)] = lambda site: 0.7 * (site.tag[0] == 1)
        for n in range(1, reach + 1):
            wire[CHAIN(0), CHAIN(n)] = -(0.2 ** (n - 1))
        syst = kb.attach_leads(wire, 5).finalized()
        assert not np.diag(syst.leads[1].cell_hamiltonian()).any()
        found.append(kwant.smatrix(syst, 0.3).transmission(1, 0))
    assert found[0] == pytest.approx(found[1])
    assert 0.5 < found[0] < 0.99


@pytest.mark.parametrize("symmetry", [Shift(2), kwant.TranslationalSymmetry((2,))])
def test_a_model_takes_what_kwant_takes(symmetry):
    template = kwant.Builder(symmetry)
    template[CHAIN(0)], template[CHAIN(1)] = lambda site, V=0.25: V, Decimal(0)
    template[CHAIN(0), CHAIN(1)], template[CHAIN(1), CHAIN(2)] = Fraction(1, 2), 1
    model = kb.Model(template, A=lambda site: site.tag[0] == 0, codim=1)
    for [state] in model.solve(), kb.exact_states(model.build(3)):
        assert (state.energy, *state.r) == pytest.approx((0.25, -0.5))
    with pytest.raises(ValueError, match="default"):
        model.solve(params={"V": 1})


@pytest.mark.parametrize("half", [Fraction(1, 2), Decimal("0.5"), np.float32(0.5)])
def test_parameters_of_any_number_type(half):
    for make, name in (kb.models.strong_ti, "m"), (kb.models.rice_mele_stack, "phase"):
        k = [0.1, 0.2, 0.3][: make().codim + make().periodic]
        expected = make(**{name: 0.5}).bloch(k)
        for found in make(**{name: half}).bloch(k), make().bloch(k, {name: half}):
            assert np.abs(found - expected).max() < 1e-15


SSH, CHERN = kb.models.ssh(), kb.models.kagome_chern()
TOO_LARGE = {
    "length asks.*GB.*max_sites": lambda: kb.attach_leads(CHERN.build(2), 10**7),
    "length asks.*max_sites": lambda: CHERN.device(2, 10**400),
    "shape asks.*sites": lambda: SSH.build(1e9),
    "shape asks.*levels": lambda: SSH.levels(10**400),
    "shape asks.*cells": lambda: SSH.solve()[0].amplitudes(10**400),
    "dim asks": lambda: kb.models.lieb(dim=200),
    "h_plus asks": lambda: kb.Model.from_blocks(0, [1] * 999, [1] * 999),
    "values asks": lambda: topology.wilson_loop(CHERN, values=10**10),
    "values must": lambda: topology.wilson_loop(CHERN, values=1.0),
    "bands must": lambda: topology.chern_number(CHERN, bands=10**12),
    "bands must be": lambda: topology.chern_number(CHERN, bands=range(10**12)),
    "max_sites must": lambda: SSH.build(3, max_sites="1e7"),
    "max_sites must be": lambda: SSH.build(3, max_sites=np.nan),
}


@pytest.mark.parametrize("message", TOO_LARGE)
def test_sizes_are_refused_by_name(message):
    with pytest.raises(ValueError, match=message):
        TOO_LARGE[message]()


@pytest.mark.parametrize("limit", [None, np.inf, 1e7, 6.5, np.int64(6)])
def test_ways_to_write_max_sites(limit):
    assert len(SSH.build(3, max_sites=limit).sites()) == 5


@pytest.mark.parametrize(
    ("A", "lowest"), [(1, -3.551494384863502), (2, -3.3212957826424923)]
)
def test_a_seed_gives_the_sample_that_it_always_has(A, lowest):
    lat = kwant.lattice.kagome(norbs=1)
    template = plain.uniform(lat, lat.prim_vecs)
    sample = kb.Model(template, A=lat.sublattices[A], codim=2).build((3, 3))
    kb.add_disorder(sample)
    kb.devices.add_hopping_disorder(sample)
    h = plain.matrix(sample, params={"W": 1, "W_hop": 0.3, "seed": 3})
    assert np.linalg.eigvalsh(h)[0] == pytest.approx(lowest, abs=1e-12)
