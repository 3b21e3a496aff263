import itertools

import kwant
import numpy as np
import pytest

import kwant_boundaries as kb

LAT = kwant.lattice.square(norbs=1)


def bar():
    syst = kwant.Builder()
    syst[(LAT(x, y) for x in range(4) for y in range(3))] = 0.1
    syst[LAT.neighbors()] = -1
    return syst


def with_leads(syst):
    lead = kwant.Builder(kwant.TranslationalSymmetry((-1, 0)))
    lead[(LAT(0, y) for y in range(3))] = 0.1
    lead[LAT.neighbors()] = -1
    syst.attach_lead(lead)
    syst.attach_lead(lead.reversed())


def lower(site):
    return site.tag[1] == 0


def matrix(syst, **params):
    return syst.finalized().hamiltonian_submatrix(params=params)


def test_plain_kwant_solves_a_lossy_device_made_in_any_order():
    plain = bar()
    plain[filter(lower, list(plain.sites()))] = 0.1 - 0.3j
    plain[LAT(1, 0)] += 0.2
    with_leads(plain)
    expected = kwant.smatrix(plain.finalized(), 0.4, check_hermiticity=False).data
    steps = [
        with_leads,
        lambda syst: kb.devices.add_loss(syst, on=lower),
        lambda syst: kb.devices.add_gate(syst, on=lambda site: site == LAT(1, 0)),
    ]
    for order in itertools.permutations(steps):
        syst = bar()
        for step in order:
            step(syst)
        params = {"loss": 0.3, "V_gate": 0.2}
        s = kwant.smatrix(syst.finalized(), 0.4, params=params, check_hermiticity=False)
        np.testing.assert_allclose(s.data, expected, atol=1e-12)


def test_names_add_up_and_a_repeated_one_replaces():
    syst = bar()
    for _ in range(2):
        kb.devices.add_loss(syst)
    kb.devices.add_loss(syst, profile=lambda site: site.tag[0], strength="pump")
    x = np.array([site.tag[0] for site in syst.finalized().sites])
    change = matrix(syst.substituted(loss="g"), g=0.2, pump=-0.5) - matrix(bar())
    np.testing.assert_allclose(change, np.diag(-0.2j + 0.5j * x), atol=1e-15)
    with pytest.raises(ValueError, match="'loss' is taken"):
        kb.devices.add_gate(syst, strength="loss")


def test_a_matrix_chooses_the_orbitals():
    syst = kwant.Builder()
    syst[kwant.lattice.chain(norbs=2)(0)] = np.ones((2, 2))
    kb.devices.add_loss(syst, matrix=np.diag([0, 1]))
    np.testing.assert_array_equal(matrix(syst, loss=2), [[1, 1], [1, 1 - 2j]])


def test_leads_made_from_a_lossy_template_are_lossless():
    wire = kwant.Builder(kwant.TranslationalSymmetry((1, 0), (0, 1)))
    wire[LAT(0, 0)] = 0
    wire[LAT.neighbors()] = -1
    kb.devices.add_loss(wire)
    model = kb.Model(wire, codim=1, params={"loss": 0.1}, check_hermiticity=False)
    device = model.device(3, length=2).finalized()
    region = device.hamiltonian_submatrix(params=model.params)
    np.testing.assert_array_equal(np.diag(region), -0.1j)
    for lead in device.leads:
        assert not np.diag(lead.cell_hamiltonian(params=model.params)).any()


def test_loss_keeps_a_declared_particle_hole_symmetry():
    syst = kwant.Builder(particle_hole=np.array([[0, 1], [1, 0]]))
    syst[kwant.lattice.chain(norbs=2)(0)] = np.diag([1, -1])
    kb.devices.add_loss(syst)
    kb.devices.add_loss(syst, strength="more", matrix=np.eye(2))
    params = {"loss": 0.1, "more": 0.2}
    levels = kb.spectrum(syst, params=params, check_hermiticity=False)
    np.testing.assert_allclose(levels.energies, [-1 - 0.3j, 1 - 0.3j])


def test_loss_on_listed_sites():
    syst, plain = bar(), bar()
    kb.devices.add_loss(syst, on=(LAT(x, 1) for x in (0, 2)))
    kb.devices.add_loss(syst, on=LAT(3, 0))
    plain[[LAT(0, 1), LAT(2, 1), LAT(3, 0)]] = 0.1 - 0.3j
    np.testing.assert_allclose(matrix(syst, loss=0.3), matrix(plain))
    with pytest.raises(ValueError, match=r"\(9, 9\), which is not in the system"):
        kb.devices.add_loss(syst, on=[LAT(0, 0), LAT(9, 9)])


def test_a_shape_is_not_taken_for_a_predicate():
    disc = LAT.shape(lambda pos: np.hypot(*pos) < 1.2, (0, 0))
    with pytest.raises(TypeError, match=r"shape.*Give a predicate"):
        kb.devices.add_loss(bar(), on=disc)
