"""Edits and Kwant's own operations, in any order: the right result or an error."""

import copy
import pickle
from fractions import Fraction

import kwant
import numpy as np
import pytest
from kwant.wraparound import wraparound
from plain import SX, SY, SZ

import kwant_boundaries as kb
from kwant_boundaries.devices import add_gate, add_hopping_disorder, add_magnetic_field
from kwant_boundaries.systems import System

SQUARE = kwant.lattice.square(norbs=1)
NAMBU = kwant.lattice.chain(norbs=2)
FIELD = {"B": 0.05}
WRONG_FLUX = "does not give every loop its flux"


def strip(width, length=1, period=None, hopping=-1):
    syst = kwant.Builder(period and kwant.TranslationalSymmetry(period))
    syst[(SQUARE(x, y) for x in range(length) for y in range(width))] = 4
    syst[SQUARE.neighbors()] = hopping
    return syst


def matrix(syst, params):
    """Return the Hamiltonian, on which Kwant and System must agree."""
    expected = syst.finalized().hamiltonian_submatrix(params=params)
    for each in (syst, syst.finalized()):
        found = System(each, params, with_leads=True).hamiltonian().dense(np.zeros(0))
        assert np.allclose(found, expected, rtol=0, atol=1e-13)
    return expected


def refused(syst, params, message):
    for each in (syst, syst.finalized()):
        with pytest.raises(ValueError, match=message):
            System(each, params, with_leads=True).hamiltonian()


def edited(syst):
    kb.add_disorder(syst)
    add_gate(syst)
    add_hopping_disorder(syst)
    return {"W": 1.0, "V_gate": 0.3, "W_hop": 0.2, "seed": 5}


def test_renaming_copying_and_pickling_keep_the_hamiltonian():
    syst = strip(3, 3)
    add_magnetic_field(syst)
    params = edited(syst) | FIELD
    expected = matrix(syst, params)
    new = {"W": "V_gate", "V_gate": "W", "seed": "salt", "B": "flux"}
    renamed = syst.substituted(**new)
    params = {new.get(name, name): value for name, value in params.items()}
    for each in (renamed, copy.deepcopy(renamed), pickle.loads(pickle.dumps(renamed))):
        assert np.allclose(matrix(each, params), expected, rtol=0, atol=1e-14)
        add_magnetic_field(each, strength="flux")
        add_gate(each, strength="W")
        assert np.allclose(matrix(each, params), expected, rtol=0, atol=1e-14)


def test_a_renamed_disorder_is_kept_and_a_new_one_is_independent():
    syst = strip(10, 10)
    kb.add_disorder(syst)
    first = np.diag(matrix(syst, {"W": 1, "seed": 0})).real
    syst = syst.substituted(W="U")
    kb.add_disorder(syst, strength="U")
    kb.add_disorder(syst)
    assert np.array_equal(np.diag(matrix(syst, {"U": 1, "W": 0, "seed": 0})), first)
    second = np.diag(matrix(syst, {"U": 0, "W": 1, "seed": 0})).real
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.3


@pytest.mark.parametrize("renamed", [False, True])
def test_the_leads_of_a_wrapped_wire_stay_clean(renamed):
    def lead(dirty):
        bulk = kwant.Builder(kwant.TranslationalSymmetry((1, 0), (0, 2)))
        bulk[SQUARE(0, 0)], bulk[SQUARE(0, 1)] = 0.2, lambda site, m: m
        bulk[SQUARE.neighbors()] = -1
        if dirty:
            edited(bulk)
            bulk = bulk.substituted(W="U") if renamed else bulk
        wire = wraparound(bulk, keep=0)
        wire = wire.substituted(m="mass") if renamed else wire
        return kb.attach_leads(wire, 2).finalized().leads[0]

    dirty, clean = lead(True), lead(False)
    assert dirty.parameters == clean.parameters
    params = dict.fromkeys(clean.parameters, 0.7)
    assert np.allclose(
        *(a.hamiltonian_submatrix(params=params) for a in (dirty, clean))
    )


def hall_bar(steps):
    """Build a bar by the given steps, among which is "attach"."""
    syst, lead = strip(8, 6), strip(8, period=(-1, 0))
    actions = {
        "region": lambda: add_magnetic_field(syst),
        "lead": lambda: add_magnetic_field(lead),
        "attach": lambda: [syst.attach_lead(each) for each in (lead, lead.reversed())],
        "hoppings": lambda: syst.__setitem__(SQUARE.neighbors(), -1),
        "bond": lambda: syst.__setitem__((SQUARE(2, 3), SQUARE(3, 3)), -1),
        "fill": lambda: syst.fill(lead, lambda s: 0 <= s.pos[0] < 8, SQUARE(6, 0)),
        "clear": lambda: syst.__delitem__(list(syst.sites())),
    }
    for step in steps.split():
        actions[step]()
    return syst


@pytest.mark.parametrize(
    "steps",
    [
        "attach region",
        "lead clear fill attach",
        "region lead attach region",
        "attach region hoppings region",
    ],
)
def test_orders_that_give_the_plateaus(steps):
    found = kb.conductance(hall_bar(steps), [0.5, 0.9, 1.2], params=FIELD)
    assert np.allclose(found, [1, 1, 2])


@pytest.mark.parametrize(
    "steps",
    [
        "region attach",
        "lead attach",
        "region lead attach",
        "region lead fill attach",
        "attach region hoppings",
        "attach region bond",
    ],
)
def test_orders_that_leave_a_wrong_flux(steps):
    syst = hall_bar(steps)
    for each in (syst, syst.finalized()):
        with pytest.raises(ValueError, match=WRONG_FLUX):
            kb.conductance(each, 0.5, params=FIELD)
    expected = kb.conductance(hall_bar("attach"), 0.5)
    assert kb.conductance(syst, 0.5, params={"B": 0}) == pytest.approx(expected)


def test_a_closed_system_needs_all_its_phases():
    refused(hall_bar("region bond"), {"B": 1e-12}, "1 hopping.* no phase")
    refused(hall_bar("region hoppings"), FIELD, "No hopping has the phase")
    wire = strip(3, period=(1, 0))
    add_magnetic_field(wire)
    wire[SQUARE(0, 1), SQUARE(1, 2)] = 0.3
    refused(wire, FIELD, WRONG_FLUX)
    refused(wraparound(wire), FIELD | {"k_x": 0.3}, WRONG_FLUX)
    add_magnetic_field(wire)
    expected = np.linalg.eigvalsh(matrix(wraparound(wire), FIELD | {"k_x": 0.3}))
    assert np.allclose(kb.spectrum(wire, k=0.3, params=FIELD).energies, expected)


def test_pieces_in_different_gauges_are_refused():
    syst, wire = strip(3, 3), strip(3, period=(1, 0))
    add_magnetic_field(syst)
    add_magnetic_field(wire)
    piece = kwant.Builder()
    piece.fill(wire, lambda site: 2 <= site.pos[0] < 5, SQUARE(2, 0))
    syst.update(piece)
    refused(syst, FIELD, "different gauges")


@pytest.mark.parametrize("sign", [1, -1])
def test_phases_written_by_hand_are_measured(sign):
    def landau(a, b, B):
        (xa, ya), (xb, yb) = a.pos, b.pos
        return -np.exp(sign * 1j * np.pi * B * (xa - xb) * (ya + yb))

    syst = hall_bar("attach region")
    expected = kb.conductance(syst, 1.2, params=FIELD)
    syst.leads.pop()
    syst.attach_lead(strip(8, period=(1, 0), hopping=landau))
    if sign == 1:
        assert kb.conductance(syst, 1.2, params=FIELD) == pytest.approx(expected)
    else:
        refused(syst, FIELD, r"leads \(1\)")


def test_what_encloses_no_flux_needs_no_phase():
    syst = hall_bar("region")
    syst[SQUARE(0, 0), SQUARE(2, 2)] = 0
    syst.attach_lead(strip(1, period=(-1, 0)), add_cells=2)
    touched = [SQUARE(5, 3), SQUARE(5, 4)]
    sigma = -1j * np.eye(2)
    syst.leads.append(kwant.builder.SelfEnergyLead(lambda *_: sigma, touched, ()))
    expected = kwant.greens_function(syst.finalized(), 3.0, params=FIELD)
    found = kb.conductance(syst, 3.0, params=FIELD)
    assert found == pytest.approx(expected.transmission(1, 0))
    sigma[0, 1] = sigma[1, 0] = -0.5j
    refused(syst, FIELD, "unknown gauge")


def kitaev(length=None, **declared):
    syst = kwant.Builder(
        None if length else kwant.TranslationalSymmetry([1]), **declared
    )
    syst[map(NAMBU, range(length or 1))] = -0.3 * SZ
    syst[NAMBU.neighbors()] = -SZ - 0.5j * SY
    return syst


def probe(syst, energy=0):
    metal = {"coupling": Fraction(1, 2), "metal_hopping": 2, "metal_energy": energy}
    kb.devices.add_probe(syst, on=lambda site: site.tag[0] == 0, **metal)


@pytest.mark.parametrize("edit", [kb.add_disorder, add_gate, lambda s: probe(s, 0.1)])
@pytest.mark.parametrize("on_lead", [False, True])
def test_an_edit_that_breaks_particle_hole_is_refused_in_either_order(edit, on_lead):
    def declare(syst):
        if on_lead:
            syst.attach_lead(kitaev(particle_hole=SX))
        else:
            syst.particle_hole = SX

    early, late = kitaev(4), kitaev(4)
    declare(early)
    with pytest.raises(ValueError, match="particle-hole"):
        edit(early)
    edit(late)
    declare(late)
    refused(late, {"W": 1, "seed": 0, "V_gate": 1}, "particle-hole")


@pytest.mark.parametrize("declared", [SX, {NAMBU: SX}, lambda site: SX])
@pytest.mark.parametrize("on_lead", [False, True])
def test_a_matrix_is_checked_against_a_later_particle_hole(declared, on_lead):
    syst = kitaev(4)
    kb.add_disorder(syst, matrix=SZ)
    add_gate(syst, on=lambda site: site.tag[0] == 2, matrix=SX)
    if on_lead:
        syst.attach_lead(kitaev(particle_hole=declared))
    else:
        syst.particle_hole = declared
    params = {"W": 1, "seed": 0, "V_gate": 0}
    energies = np.linalg.eigvalsh(matrix(syst, params))
    assert np.allclose(energies, -energies[::-1])
    refused(syst, params | {"V_gate": 1}, r"V_gate breaks it on .*\(2")


def test_disorder_that_kwant_takes_into_a_lead_is_reported():
    syst, wire = strip(3, 4), strip(3, period=(1, 0))
    kb.add_disorder(wire)
    syst.attach_lead(wire.reversed())
    syst.attach_lead(wire)
    assert kb.conductance(syst, 3, params={"W": 0, "seed": 0}) == pytest.approx(2)
    params = {"W": 1, "seed": 0}
    expected = kwant.smatrix(syst.finalized(), 3, params=params).transmission(1, 0)
    for each in (syst, syst.finalized()):
        with pytest.warns(RuntimeWarning, match="disorder W is in a lead"):
            assert kb.conductance(each, 3, params=params) == pytest.approx(expected)


@pytest.mark.parametrize("what", ["modes", "selfenergy"])
def test_a_precalculated_lead_passes_only_in_a_known_gauge(what):
    def conductance(syst):
        frozen = syst.finalized().precalculate(1.2, what=what, params=FIELD)
        return kb.conductance(frozen, 1.2, params=FIELD)

    wire, late = strip(8, period=(1, 0)), strip(8, 6)
    add_magnetic_field(late)
    late.attach_lead(wire.reversed())
    late.attach_lead(wire)
    with pytest.warns(RuntimeWarning, match="gauge cannot be checked"):
        assert conductance(late) < 1.99
    add_magnetic_field(late)
    add_magnetic_field(wire)
    assert conductance(late) == pytest.approx(2)
    assert conductance(kb.attach_leads(wire, 3)) == pytest.approx(2)


@pytest.mark.parametrize("period", [(1, 0), (-1, 0), (2, 1), (-1, 3)])
@pytest.mark.parametrize("turned", [False, True])
def test_leads_touch_the_sites_that_kwant_finds(period, turned):
    lattice = kwant.lattice.honeycomb(norbs=1)
    along = lattice.vec(period)
    wire = kwant.Builder(kwant.TranslationalSymmetry(along))
    across = np.array([along[1], -along[0]]) / np.linalg.norm(along)
    wire[lattice.shape(lambda r: abs(across @ r) < 2, (0, 0))] = 0
    wire[lattice.neighbors()] = -1
    wire = wire.reversed() if turned else wire
    device = kb.attach_leads(wire, 3)
    for lead in device.leads[:2]:
        assert not device.attach_lead(lead.builder)
        assert device.leads[-1].interface == lead.interface


def test_the_two_leads_of_a_wire_are_edited_apart():
    left, right = (lead.builder for lead in kb.attach_leads(kitaev(), 2).leads)
    left[NAMBU(0)] = SZ
    assert np.array_equal(right[NAMBU(0)], -0.3 * SZ)


def test_a_field_is_refused_when_particle_hole_is_declared_later():
    syst = hall_bar("region")
    syst.particle_hole = lambda site: (-1) ** sum(site.tag)
    refused(syst, FIELD, "same charge")


@pytest.mark.parametrize("declared", [SX, {NAMBU: SX}, lambda site: SX])
def test_edits_with_the_charge_keep_particle_hole(declared):
    syst = kitaev(6, particle_hole=declared)
    clean = matrix(syst, {})
    for wrong, message in [
        (SX @ SX, "would break"),
        (1, "2 orbital"),
        (1j * SZ, "Herm"),
    ]:
        with pytest.raises(ValueError, match=message):
            add_gate(syst, matrix=wrong)
    kb.add_disorder(syst, matrix=SZ)
    add_gate(syst, matrix=SZ)
    add_hopping_disorder(syst)
    gated = matrix(syst, {"W": 0, "V_gate": 0.4, "W_hop": 0, "seed": 1})
    assert np.allclose(gated - clean, 0.4 * np.kron(np.eye(6), SZ))
    probe(syst)
    h = matrix(syst, {"W": 1, "V_gate": 0.4, "W_hop": 0.3, "seed": 1})
    p = np.kron(np.eye(7), SX)
    assert np.allclose(p @ h.conj() @ p, -h, rtol=0, atol=1e-14)


def test_a_region_of_any_depth_or_span_is_answered_at_once():
    device = kb.models.honeycomb_stack().device((3, 3), 2)
    deep = kb.devices.region(device, ("first", None), depth=10**9)
    assert all(map(deep, device.sites()))
    with pytest.raises(ValueError, match="non-empty part"):
        kb.devices.region(device, ("first", None), span=(0, 1e12))
