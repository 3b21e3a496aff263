"""Peierls phases, against fluxes, symmetries and hand-written Kwant scripts."""

import itertools

import kwant
import numpy as np
import pytest

import kwant_boundaries as kb
from kwant_boundaries.devices import add_magnetic_field
from kwant_boundaries.systems import System

SQUARE = kwant.lattice.square(norbs=1)
OBLIQUE = kwant.lattice.Monatomic(
    [(1, 0.2, 0), (0.3, 1.1, 0.1), (-0.2, 0.4, 0.9)], (0.3, -2, 5), norbs=1
)
STACK = kb.models.honeycomb_stack()


def conductances(builder, energy, params):
    result = kwant.smatrix(builder.finalized(), energy, params=params)
    assert np.allclose(result.data @ result.data.conj().T, np.eye(len(result.data)))
    return result.conductance_matrix()


def box(lattice, sizes, *periods, hopping=-1):
    symmetry = kwant.TranslationalSymmetry(*periods) if periods else None
    syst = kwant.Builder(symmetry)
    syst[itertools.starmap(lattice, itertools.product(*map(range, sizes)))] = 0
    for step in np.eye(len(sizes), dtype=int):
        syst[kwant.HoppingKind(step, lattice)] = hopping
    return syst


@pytest.mark.parametrize("direction", [(0, 0, 1), (1, -2, 0.5), OBLIQUE.prim_vecs[0]])
def test_flux_through_every_plaquette_of_a_device_and_its_leads(direction):
    device = kb.attach_leads(box(OBLIQUE, (1, 3, 3), OBLIQUE.prim_vecs[0]), 3)
    # Its interface is the middle of a face, which the other leads do not touch.
    device.attach_lead(box(OBLIQUE, (3, 3, 1), OBLIQUE.prim_vecs[2]), add_cells=1)
    add_magnetic_field(device, direction)
    field = 0.13 * np.array(direction) / np.linalg.norm(direction)

    # Glue two cells of each lead onto the device, as the solver does.
    fsyst = device.finalized()
    hoppings = {}
    for part in [fsyst, *fsyst.leads]:
        copies = [(0,), (1,)] if part is not fsyst else [None]
        for i, j in part.graph:
            value = part.hamiltonian(i, j, params={"B": 0.13})
            for n in copies:
                pair = part.sites[i], part.sites[j]
                if n is not None:
                    interface = device.leads[fsyst.leads.index(part)].interface[0]
                    shift = part.symmetry.which(interface) + 1 + n
                    pair = part.symmetry.act(shift, *pair)
                hoppings[tuple(pair[0].tag), tuple(pair[1].tag)] = value

    count = 0
    for corner in {tag for tag, _ in hoppings}:
        for u, v in itertools.combinations(np.eye(3, dtype=int), 2):
            loop = [tuple(corner + step) for step in (0 * u, u, u + v, v, 0 * u)]
            values = [hoppings.get((b, a)) for a, b in itertools.pairwise(loop)]
            if None not in values:
                flux = field @ np.cross(OBLIQUE.vec(u), OBLIQUE.vec(v))
                assert abs(np.prod(values) - np.exp(-2j * np.pi * flux)) < 1e-12
                count += 1
    assert count > 100


def test_a_hall_bar_agrees_with_a_hand_written_gauge():
    """By hand, A turns from (-By, 0) to (0, Bx) on the way to the side lead."""

    def along_x(a, b, B):
        (xa, ya), (xb, yb) = a.pos, b.pos
        return -np.exp(1j * np.pi * B * (xa - xb) * (ya + yb))

    def along_y(a, b, B):
        (xa, ya), (xb, yb) = a.pos, b.pos
        return -np.exp(-1j * np.pi * B * (ya - yb) * (xa + xb))

    def inside(a, b, B):
        chi = [s.pos[0] * s.pos[1] * (s.pos[1] > 6) for s in (a, b)]
        return along_x(a, b, B) * np.exp(-2j * np.pi * B * (chi[0] - chi[1]))

    def hall_bar(inside, along_x, along_y):
        syst = box(SQUARE, (9, 6), hopping=inside)
        syst[(SQUARE(x, y) for x in range(2, 7) for y in range(6, 9))] = 0
        syst[SQUARE.neighbors()] = inside
        lead = box(SQUARE, (1, 6), (1, 0), hopping=along_x)
        side = kwant.Builder(kwant.TranslationalSymmetry((0, 1)))
        side[(SQUARE(x, 0) for x in range(2, 7))] = 0
        side[SQUARE.neighbors()] = along_y
        for each in (lead.reversed(), lead, side):
            syst.attach_lead(each)
        return syst

    ours = hall_bar(-1, -1, -1)
    add_magnetic_field(ours)
    expected = conductances(hall_bar(inside, along_x, along_y), -2.4, {"B": 0.11})
    assert np.abs(expected - expected.T).max() > 0.5
    assert np.allclose(conductances(ours, -2.4, {"B": 0.11}), expected, atol=1e-10)


def test_onsager_with_disorder_and_a_probe():
    device = kb.attach_leads(box(OBLIQUE, (1, 3, 2), OBLIQUE.prim_vecs[0]), 5)
    add_magnetic_field(device, (1, 2, 3))
    kb.add_disorder(device)
    kb.devices.add_hopping_disorder(device)
    kb.devices.add_probe(
        device, on=lambda site: site.tag[1] == 0, coupling=0.6, metal_hopping=2
    )
    params = {"W": 1, "W_hop": 0.3, "seed": 2}
    plus, minus = (conductances(device, -1.3, params | {"B": B}) for B in (0.1, -0.1))
    assert np.abs(plus - plus.T).max() > 1e-2
    assert np.allclose(plus, minus.T, atol=1e-10)


def test_a_clean_wire_in_a_field_does_not_scatter():
    wire = STACK.build((3, 3))
    device = kb.attach_leads(wire, 3)
    add_magnetic_field(device, (1, 2, 3))
    assert "B" not in wire.finalized().parameters
    add_magnetic_field(wire, (1, 2, 3))
    params = STACK.params | {"B": 0.07}
    for syst in (device, kb.attach_leads(wire, 3)):
        result = kwant.smatrix(syst.finalized(), 1.3, params=params)
        assert result.num_propagating(0) > 1
        assert result.transmission(1, 0) == pytest.approx(result.num_propagating(0))


def test_edits_commute():
    metal = {"coupling": 0.7, "metal_hopping": 2}
    edits = [
        lambda d: add_magnetic_field(d, (1, 2, 0)),
        lambda d: kb.devices.add_contacts(d, **metal),
        lambda d: kb.devices.add_hopping_disorder(d),
        lambda d: kb.devices.add_probe(d, ("last", None), span=(2, 5), **metal),
        lambda d: kb.add_disorder(d, on=lambda site: site.tag[2] > 1),
        lambda d: kb.devices.cut_notch(d, ("first", None), span=(3, 4)),
        lambda d: kb.devices.add_gate(d),
        lambda d: kb.devices.add_vacancies(
            d, 0.3, on=lambda site: site.family in STACK.B and 1 < site.tag[2] < 5
        ),
    ]
    params = STACK.params | {"B": 0.1, "W": 1, "W_hop": 0.3, "V_gate": 0.1, "seed": 1}
    rng = np.random.default_rng(0)
    results = []
    for order in [range(8), range(8)[::-1], rng.permutation(8), rng.permutation(8)]:
        device = STACK.device((5, 3), 7, leads=False)
        for i in order:
            edits[i](device)
        results.append(conductances(device, 0.4, params))
    assert np.allclose(results, results[0], atol=1e-10)


def test_a_second_call_covers_later_hoppings_and_leads():
    def complete(syst):
        syst[SQUARE(1, 1), SQUARE(2, 2)] = 0.5
        syst.attach_lead(box(SQUARE, (1, 4), (-1, 0)))
        syst.attach_lead(box(SQUARE, (1, 4), (1, 0)))
        add_magnetic_field(syst)
        return conductances(syst, -1.1, {"B": 0.08})

    early = box(SQUARE, (4, 4))
    add_magnetic_field(early)
    assert np.allclose(complete(early), complete(box(SQUARE, (4, 4))), atol=1e-12)


def test_bulk_evaluation_agrees_with_kwant():
    model = kb.models.pyrochlore_kane_mele()
    wire = model.build((2, 2))
    add_magnetic_field(wire, (1, 0, 1))
    params = model.params | {"B": 0.2}
    expected = kwant.physics.Bands(wire.finalized(), params=params)(0.7)
    h = System(wire, params).hamiltonian().dense(np.array([0.7]))
    assert np.allclose(np.linalg.eigvalsh(h), expected, atol=1e-12)


def test_a_slab_takes_a_field_in_its_plane_only():
    slab = box(OBLIQUE, (1, 1, 2), *np.array(OBLIQUE.prim_vecs)[:2])
    with pytest.raises(ValueError, match="threads a plane"):
        add_magnetic_field(slab, (0, 0, 1))
    a, b, c = np.array(OBLIQUE.prim_vecs)
    add_magnetic_field(slab, b)
    levels = np.linalg.eigvalsh(
        System(slab, {"B": 0.2}).hamiltonian().dense(np.zeros(2))
    )
    # The field shifts the momenta of the two layers against each other.
    shift = 2 * np.pi * 0.2 * b @ np.cross(c, a) / np.linalg.norm(b)
    value = slab[OBLIQUE(1, 0, 0), OBLIQUE(0, 0, 0)]
    k = np.angle(-value(OBLIQUE(1, 0, 0), OBLIQUE(0, 0, 0), 0.2))
    layers = -2 * np.cos([k, k - shift]) - 2
    assert np.allclose(levels, np.linalg.eigvalsh(np.diag(layers) - 1 + np.eye(2)))


def test_time_reversal_is_no_longer_declared():
    wire = box(SQUARE, (1, 3), (1, 0))
    wire.time_reversal = 1
    device = kb.attach_leads(wire, 2)
    add_magnetic_field(device)
    assert conductances(device, -1, {"B": 0.05})[0, 0] == pytest.approx(2)
    assert wire.time_reversal == 1


def test_what_has_no_gauge_is_refused():
    corner = box(SQUARE, (3, 3))
    corner.attach_lead(box(SQUARE, (1, 3), (1, 0)))
    corner.attach_lead(box(SQUARE, (3, 1), (0, 1)))
    with pytest.raises(ValueError, match="add_cells=1"):
        add_magnetic_field(corner)
    assert not corner.finalized().parameters

    corner.leads[1] = kwant.builder.SelfEnergyLead(
        lambda energy: -1j, [SQUARE(0, 0)], ()
    )
    with pytest.raises(ValueError, match="gauge is unknown"):
        add_magnetic_field(corner)

    flake = box(SQUARE, (2, 2))
    for direction, message in [((1, 0, 0), "no loop"), ((0, 1), "three numbers")]:
        with pytest.raises(ValueError, match=message):
            add_magnetic_field(flake, direction)
    flake.particle_hole = 1
    with pytest.raises(ValueError, match="same charge"):
        add_magnetic_field(flake)
    with pytest.raises(ValueError, match="needs a direction"):
        add_magnetic_field(STACK.build((3, 3)))
    with pytest.raises(ValueError, match="2 or 3 dimensions"):
        add_magnetic_field(kb.models.ssh().build(3))


def test_a_wrapped_system_is_refused():
    bulk = box(SQUARE, (1, 1), (1, 0), (0, 1))
    device = kb.attach_leads(kwant.wraparound.wraparound(bulk, keep=0), 3)
    kb.add_disorder(device)
    with pytest.raises(ValueError, match="before wrapping"):
        add_magnetic_field(device)
