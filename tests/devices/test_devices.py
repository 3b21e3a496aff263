"""Leads, contacts, probes and notches, against plain Kwant."""

import kwant
import numpy as np
import pytest

import kwant_boundaries as kb
from kwant_boundaries import devices

SQUARE = kwant.lattice.square(norbs=1)
STACK = kb.models.honeycomb_stack()
PYROCHLORE = kb.models.pyrochlore_kane_mele()
METAL = {"coupling": 0.8, "metal_hopping": 2.0}


def smatrix(device, energy, params=None):
    result = kwant.smatrix(device.finalized(), energy, params=params)
    assert np.allclose(result.data @ result.data.conj().T, np.eye(len(result.data)))
    return result


def ribbon(period, reach, lattice=SQUARE, other_vectors=None):
    symmetry = kwant.TranslationalSymmetry(lattice.vec(period))
    if other_vectors:
        symmetry.add_site_family(lattice, other_vectors)
    wire = kwant.Builder(symmetry)
    wire[(lattice(0, y) for y in range(3))] = lambda site: 0.2 * site.pos[1]
    wire[lattice.neighbors()] = -1
    wire[kwant.HoppingKind((reach, 0), lattice)] = -0.3 + 0.2j
    return wire


@pytest.mark.parametrize("reach", [1, 2, 3])
@pytest.mark.parametrize("period", [(1, 0), (-1, 0)])
@pytest.mark.parametrize("stagger", [None, [(1, 1)]])
@pytest.mark.parametrize("reverse", [False, True])
def test_attach_leads_agrees_with_kwant(reach, period, stagger, reverse):
    wire = ribbon(period, reach, other_vectors=stagger)
    wire = wire.reversed() if reverse else wire
    device = kb.attach_leads(wire, 6)
    assert len(device.sites()) == 18
    assert device.leads[1].builder.symmetry.periods == reach * wire.symmetry.periods
    clean = smatrix(device, 0.1)
    assert clean.transmission(1, 0) == pytest.approx(clean.num_propagating(0))

    plain = kwant.Builder()
    plain.fill(wire, lambda site: abs(site.tag[0]) < 15, (0, 0))
    plain.attach_lead(wire.reversed())
    plain.attach_lead(wire)
    for syst in (device, plain):
        for site in sorted(device.sites())[7:10]:
            syst[site] = 1.5
    expected = smatrix(plain, 0.1).transmission(1, 0)
    assert smatrix(device, 0.1).transmission(1, 0) == pytest.approx(expected)


def test_renamed_disorder_stays_out_of_the_leads():
    wire = ribbon((1, 0), 1)
    wire[SQUARE(0, 0)] = 0.1
    kb.add_disorder(wire)
    devices.add_magnetic_field(wire)
    renamed = kb.attach_leads(wire.substituted(W="U", B="flux"), 4)
    assert renamed.finalized().leads[0].parameters == {"flux"}
    result = smatrix(renamed, 0.3, {"U": 1, "flux": 0.1, "seed": 2})
    plain = smatrix(kb.attach_leads(wire, 4), 0.3, {"W": 1, "B": 0.1, "seed": 2})
    assert result.transmission(1, 0) == pytest.approx(plain.transmission(1, 0))


def test_a_wire_of_two_interleaved_chains_is_padded():
    chain = kwant.lattice.chain(norbs=1)
    wire = kwant.Builder(kwant.TranslationalSymmetry((1,)))
    wire[chain(0)] = 0
    wire[chain(0), chain(2)] = -1
    device = kb.attach_leads(wire, 5)
    assert len(device.sites()) == 6
    assert smatrix(device, 0.3).transmission(1, 0) == pytest.approx(2)


def test_a_value_that_varies_along_the_wire_scatters():
    chain = kwant.lattice.chain(norbs=1)
    wire = kwant.Builder(kwant.TranslationalSymmetry((1,)))
    wire[chain(0)] = lambda site, V: V * (site.tag[0] == 2)
    wire[chain.neighbors()] = -1
    result = smatrix(kb.attach_leads(wire, 5), 0, {"V": 3})
    assert result.transmission(1, 0) == pytest.approx(4 / (4 + 3**2))


@pytest.mark.parametrize("reach", [1, 2])
def test_leads_keep_the_conservation_law(reach):
    chain = kwant.lattice.chain(norbs=2)
    wire = kwant.Builder(
        kwant.TranslationalSymmetry((1,)), conservation_law=np.diag([0, 1])
    )
    wire[chain(0)] = np.diag([0, 9])
    wire[chain(0), chain(reach)] = -np.eye(2)
    result = smatrix(kb.attach_leads(wire, 4), 0.3)
    assert result.transmission((1, 0), (0, 0)) == pytest.approx(reach)
    assert result.transmission((1, 1), (0, 1)) == 0


def test_attach_leads_refuses_what_is_no_wire():
    with pytest.raises(TypeError, match="before it is finalized"):
        kb.attach_leads(ribbon((1, 0), 1).finalized(), 3)
    with pytest.raises(ValueError, match="at least 3"):
        kb.attach_leads(ribbon((1, 0), 3), 2)
    with pytest.raises(ValueError, match="exactly one periodic"):
        kb.attach_leads(STACK.template, 3)


def motifs(builder, side, **options):
    sites = filter(devices.region(builder, side, **options), builder.sites())
    return {tuple(site.tag)[:2] for site in sites if site.family.name.startswith("A")}


def test_regions_of_boxes_and_diamonds():
    box, diamond = PYROCHLORE.device((3, 4), 3), STACK.build((5, 5))
    assert motifs(box, ("first", "last")) == {(0, 3)}
    assert motifs(box, ("first", "last"), depth=2) == {(0, 3), (1, 3), (0, 2)}
    assert motifs(box, ("last", None)) == {(2, m) for m in range(4)}
    assert motifs(diamond, (None, "last")) == {(2, 4)}
    assert motifs(diamond, ("first", None), depth=2) == {(0, 2), (1, 1), (1, 2), (1, 3)}
    assert motifs(diamond, ("last", "first")) == {(2, 0), (3, 1), (4, 2)}
    [solution] = STACK.solve(k=np.pi - 0.1)
    assert motifs(diamond, solution.boundary) == {(0, 2)}
    [channel] = kb.channels(STACK.device((5, 5), 2), 0.02, params=STACK.params)
    assert motifs(diamond, channel.hinge) == {(0, 2)}

    face = list(filter(devices.region(box, ("last", None), span=(1, 2)), box.sites()))
    assert sorted(site.family.name for site in face) == (
        ["A1"] * 4 + ["A2"] * 4 + ["B'"] * 3
    )
    assert {site.tag[2] for site in face} == {1}


def test_a_hinge_channel_goes_round_a_notch():
    device = STACK.device((7, 7), 14)
    removed = devices.cut_notch(device, ("first", None), span=(6, 8))
    assert {STACK.families["A"](0, 3, n) for n in (6, 7)} < set(removed)
    result = smatrix(device, 0.02, STACK.params)
    assert result.num_propagating(0) == 1
    assert result.transmission(1, 0) > 0.99


@pytest.mark.parametrize("model", [STACK, PYROCHLORE])
@pytest.mark.parametrize("side", [("first", None), ("last", "first")])
def test_a_notch_keeps_the_A_termination(model, side):
    def A_neighbours(syst):
        return {
            site: {head for head in syst.neighbors(site) if head.family in model.A}
            for site in syst.sites()
            if site.family in model.B
        }

    device = model.device((7, 7), 5)
    before = A_neighbours(device)
    removed = set(devices.cut_notch(device, side, span=(2, 3), depth=2))
    assert A_neighbours(device).items() <= before.items()
    assert all(not before[s] or before[s] & removed for s in removed & before.keys())

    wire = model.build((7, 7))
    devices.cut_notch(wire, side, depth=2)
    assert kb.diagnose(wire, k=2.5, params=model.params).solvable


def test_trimming_all_faces_leaves_a_smaller_diamond():
    wire = STACK.build((9, 9))
    faces = [(a, b) for a in ("first", "last") for b in ("first", "last")]
    removed = {s for f in faces for s in devices.cut_notch(STACK.build((9, 9)), f)}
    left = {(s.family, s.tag - (1, 1, 0)) for s in set(wire.sites()) - removed}
    assert left == {(s.family, s.tag) for s in STACK.build((7, 7)).sites()}


def test_removal_never_breaks_a_lead():
    device = STACK.device((5, 5), 8)
    devices.add_probe(device, ("last", None), span=(3, 5), **METAL)
    size = len(device.sites())
    with pytest.raises(ValueError, match="lead 0 is attached"):
        devices.cut_notch(device, ("first", None), span=(0, 2))
    with pytest.raises(ValueError, match="lead 2 is attached"):
        devices.cut_notch(device, ("last", None), span=(4, 6))
    with pytest.raises(ValueError, match="is attached"):
        devices.remove_sites(device, "B")
    assert len(device.sites()) == size
    inner = devices.remove_sites(
        device, lambda s: s.family in STACK.B and s.tag[2] == 2
    )
    assert len(device.sites()) == size - len(inner) < size
    devices.add_vacancies(device, 1)
    assert {s.tag[2] for s in device.sites() if len(s.tag) == 3} == {0, 3, 4, 7}
    assert len(device.finalized().leads) == 3


def test_vacancies_are_fixed_by_site_and_seed():
    model = kb.models.lieb()

    def removed(size, fraction, seed):
        syst = model.build((size, size))
        return set(devices.add_vacancies(syst, fraction, on=model.B, seed=seed))

    many = removed(26, 0.3, 1)
    assert {site.family for site in many} == set(model.B)
    assert abs(len(many) - 0.3 * 1300) < 4 * np.sqrt(0.3 * 0.7 * 1300)
    assert set() < removed(10, 0.1, 1) < removed(10, 0.3, 1) < many
    assert not removed(10, 0.3, 2) <= many


def test_contacts_and_probes_are_the_documented_self_energy():
    device = PYROCHLORE.device((2, 2), 5, leads=False)
    bare = device.finalized()
    devices.add_probe(
        device, ("first", "last"), span=(1, 3), coupling="g", metal_hopping="t"
    )
    devices.add_contacts(device, metal_energy=-0.2, **METAL)
    params, energy = PYROCHLORE.params | {"g": 0.4}, -0.8

    def self_energy(touches, coupling, hopping, center):
        x = energy - center
        surface = (x - 1j * np.sqrt(4 * hopping**2 - x**2)) / (2 * hopping**2)
        mask = [touches(s) for s in bare.sites for _ in range(s.family.norbs)]
        return coupling**2 * surface * np.array(mask)

    def on_hinge(site):
        return site.family in PYROCHLORE.A and site.tag in [(0, 1, 1), (0, 1, 2)]

    sigmas = np.array(
        [
            self_energy(lambda site: site.tag[2] == 0, 0.8, 2, -0.2),
            self_energy(lambda site: site.tag[2] == 4, 0.8, 2, -0.2),
            self_energy(on_hinge, 0.4, 1, 0),
        ]
    )
    h = bare.hamiltonian_submatrix(params=params)
    green = np.linalg.inv(np.diag(energy - sigmas.sum(axis=0)) - h)
    expected = 4 * sigmas.imag @ np.abs(green) ** 2 @ sigmas.imag.T
    found = -smatrix(device, energy, params).conductance_matrix()
    apart = ~np.eye(3, dtype=bool)
    assert np.allclose(found[apart], expected[apart], atol=1e-10)

    fsyst = device.finalized()
    states = kwant.wave_function(fsyst, energy, params=params)
    total = sum((np.abs(states(n)) ** 2).sum(axis=0) for n in range(3)) / (2 * np.pi)
    assert np.allclose(kwant.ldos(fsyst, energy, params=params), total)


def test_a_probe_on_a_chiral_hinge_sees_one_contact():
    device = STACK.device((7, 7), 14)
    devices.add_probe(
        device, ("first", None), span=(5, 9), coupling=0.4, metal_hopping=1
    )
    result = smatrix(device, 0.02, STACK.params)
    assert result.transmission(2, 0) > 0.8
    assert result.transmission(2, 1) < 1e-3


@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_contacts_follow_the_unit_of_energy(unit):
    def conductances(unit):
        model = kb.models.kagome_chern(t=unit, t_perp=unit)
        device = model.device(4, 6, leads=False)
        devices.add_contacts(
            device, coupling=unit, metal_hopping="t", on=model.A, depth=2
        )
        devices.add_probe(device, "last", coupling=unit / 2, metal_hopping=unit)
        return smatrix(device, -0.9 * unit, model.params).conductance_matrix()

    assert np.allclose(conductances(unit), conductances(1), atol=1e-10)


@pytest.mark.filterwarnings("ignore:Not specfying norbs")
def test_matched_probes_on_a_users_chain_are_transparent():
    chain = kwant.lattice.chain()
    syst = kwant.Builder()
    syst[map(chain, range(4))] = np.zeros((2, 2))
    syst[chain.neighbors()] = -np.eye(2)
    for end in map(chain, (0, 3)):
        devices.add_probe(syst, on=end.__eq__, coupling=1, metal_hopping=1)
    assert smatrix(syst, 0.7).transmission(1, 0) == pytest.approx(2)
    assert [lead.interface[0].pos[0] for lead in syst.leads] == [-1, 4]


def test_bad_places():
    device, bare = STACK.device((3, 3), 4), STACK.device((3, 3), 1, leads=False)
    hinge = ("first", None)
    cases = [
        ("has leads already", lambda: devices.add_contacts(device, **METAL)),
        ("would overlap", lambda: devices.add_contacts(bare, **METAL)),
        ("is periodic", lambda: devices.add_contacts(STACK.build((3, 3)), **METAL)),
        ("either with side", lambda: devices.add_probe(device, **METAL)),
        ("touch no site", lambda: devices.add_probe(device, hinge, on="B", **METAL)),
        (
            "not be zero",
            lambda: devices.add_contacts(bare, coupling=1, metal_hopping=0),
        ),
        ("2 open direction", lambda: devices.region(device, "first")),
        ("not None for all", lambda: devices.region(device, (None, None))),
        (r"spans \(0, 4\)", lambda: devices.region(device, hinge, span=(2, 5))),
        ("two integers", lambda: devices.region(device, hinge, span=2)),
        ("finite piece", lambda: devices.region(STACK.template, hinge, span=(0, 1))),
        ("no open direction", lambda: devices.region(STACK.template, hinge)),
        ("whole sample", lambda: devices.cut_notch(device, hinge, depth=3)),
        ("between 0 and 1", lambda: devices.add_vacancies(device, 5)),
    ]
    for message, call in cases:
        with pytest.raises(ValueError, match=message):
            call()
