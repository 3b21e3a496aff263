"""Every path of the scattering solver against plain Kwant, and its sweeps."""

from concurrent.futures import ThreadPoolExecutor

import kwant
import kwant.solvers.sparse
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from plain import random_matrix, random_unitary

import kwant_boundaries as kb
from kwant_boundaries import transport
from kwant_boundaries._numerics.scattering import _linear, _modes, _sectors, _slices
from kwant_boundaries.transport._scatterer import Scatterer

STACK = kb.models.honeycomb_stack()
PARAMS = STACK.params | {"W": 1.0, "seed": 3}
SQUARE = kwant.lattice.square(norbs=1)


def stack(size=5, length=4, model=STACK):
    device = model.device((size, size), length)
    kb.add_disorder(device, on=model.B)
    return device


def strip(width=3, length=4, onsite=0.0):
    wire = kwant.Builder(kwant.TranslationalSymmetry((1, 0)))
    wire[(SQUARE(0, y) for y in range(width))] = onsite
    wire[SQUARE.neighbors()] = -1
    device = kb.attach_leads(wire, length)
    device[SQUARE(1, 0)] = 0.8
    return device


def plain(device, energies, params=None, leads=(1, 0)):
    syst = device.finalized()
    return [
        kwant.smatrix(syst, e, params=params).transmission(*leads) for e in energies
    ]


def assert_like_kwant(device, energies, params=None):
    for leads in (1, 0), (0, 1), (0, 0):
        found = kb.conductance(device, energies, params=params, leads=leads)
        assert_allclose(found, plain(device, energies, params, leads), atol=1e-9)


@pytest.fixture(autouse=True)
def symmetries_of_narrow_leads(monkeypatch):
    """Search even these small leads, as wide ones are. Other files test without."""
    monkeypatch.setattr(_sectors, "_NARROW_WIRE", 0)


def calls(monkeypatch, owner, name):
    """Record the arguments of each call of a method."""
    record, method = [], getattr(owner, name)

    def spy(*args):
        record.append(args)
        return method(*args)

    monkeypatch.setattr(owner, name, spy)
    return record


@pytest.mark.parametrize("seed", range(12))
def test_random_leads(seed):
    rng = np.random.default_rng(seed)
    size, part = rng.integers(2, 7), np.real if seed % 2 else np.asarray
    rank = rng.integers(1, size + 1)
    lat = kwant.lattice.chain(norbs=int(size))
    wire = kwant.Builder(kwant.TranslationalSymmetry((1,)))
    cell, defect = part(random_matrix(rng, 2, size, size))
    left, right = part(random_matrix(rng, 2, size, rank))
    wire[lat(0)], wire[lat(0), lat(1)] = cell + cell.conj().T, left @ right.T
    device = kb.attach_leads(wire, 3)
    device[lat(1)] = defect + defect.conj().T
    assert_like_kwant(device, rng.uniform(-4, 4, 4))


@pytest.mark.parametrize("splitting", [0, 1e-10, 2e-8, 1e-6])
def test_nearly_degenerate_modes(splitting):
    lat, u = kwant.lattice.chain(norbs=3), random_unitary(np.random.default_rng(0), 3)
    wire = kwant.Builder(kwant.TranslationalSymmetry((1,)))
    cell = u @ np.diag([0, splitting, 0.7]) @ u.conj().T
    wire[lat(0)], wire[lat(0), lat(1)] = (cell + cell.conj().T) / 2, np.eye(3)
    device = kb.attach_leads(wire, 3)
    device[lat(1)] = np.diag([1.0, 0, 2])
    # A self-energy does not need such modes told apart, as a scattering matrix does.
    expected = kwant.greens_function(device.finalized(), 0.3).transmission(1, 0)
    assert kb.conductance(device, 0.3) == pytest.approx(expected, abs=1e-9)


def test_leads_that_declare_a_conservation_law():
    model = kb.models.kagome_kane_mele()
    wire = model.build(4)
    wire.conservation_law = np.diag([1, -1])
    device = kb.attach_leads(wire, 3)
    device[model.B[0](1, 1)] = [[0, 1], [1, 0]]
    assert_like_kwant(device, [-0.8, 0.15], model.params)


def test_one_decomposition_per_mirror_block_serves_both_leads(monkeypatch):
    solved = calls(monkeypatch, _modes.Sector, "modes")
    kb.conductance(stack(), 0.15, params=PARAMS)
    assert sorted(len(sector.cell) for sector, _ in solved) == [12, 21]
    assert_like_kwant(stack(), [0, 0.15, -0.8], PARAMS)


@pytest.mark.parametrize("lead", [0, 1])
@pytest.mark.parametrize("change", [0.3, 1e-9])
def test_editing_one_site_of_a_lead_switches_sharing_off(monkeypatch, lead, change):
    device = stack()
    device.leads[lead].builder[STACK.A[0](1, 1, 0)] = change
    solved = calls(monkeypatch, _modes.Sector, "modes")
    kb.conductance(device, 0.15, params=PARAMS)
    assert sorted(len(sector.cell) for sector, _ in solved) == [12, 21, 33]
    assert_like_kwant(device, [0.15, -0.8], PARAMS)


def test_real_leads_stay_real_in_any_gauge(monkeypatch):
    device = strip()
    for lead in device.leads:
        lead.builder[SQUARE(0, 0), SQUARE(0, 1)] = -np.exp(0.4j)
    solved = calls(monkeypatch, _modes.Sector, "modes")
    assert_like_kwant(device, [0.3, -1.9])
    assert all(sector.cell.dtype == float for sector, _ in solved)


def test_lead_with_an_end_state():
    # One half of this wire has a bound state at zero, where its self-energy diverges.
    lat = kwant.lattice.chain(norbs=3)
    wire = kwant.Builder(kwant.TranslationalSymmetry((1,)))
    wire[lat(0)] = [[0, 0.4, 0], [0.4, 0, 0], [0, 0, 0.2]]
    wire[lat(0), lat(1)] = [[0, 0, 0], [1, 0, 0], [0, 0, 1]]
    device = kb.attach_leads(wire, 2)
    device[lat(0)] = device[lat(1)] = np.ones((3, 3))
    assert_like_kwant(device, [0, 1e-9, 1e-4])


@pytest.mark.parametrize("name", ["honeycomb_stack", "pyrochlore_kane_mele"])
@pytest.mark.parametrize("solver", ["slices", "mumps", "scipy"])
def test_solvers_agree(monkeypatch, name, solver):
    if solver == "mumps" and _linear.mumps is None:
        pytest.skip("Kwant was built without MUMPS.")
    if solver == "scipy":
        monkeypatch.setattr(_linear, "mumps", None)
    monkeypatch.setattr(_slices, "_MIN_WIDTH", 0 if solver == "slices" else np.inf)
    factorized = calls(monkeypatch, _linear.LinearSystem, "_factorize")
    model = getattr(kb.models, name)()
    device, params = stack(3, 6, model), model.params | {"W": 1.0, "seed": 3}
    kb.devices.add_probe(
        device, ("first", None), coupling=0.4, metal_hopping=1, span=(2, 4)
    )
    found = transport.conductance_matrix(device, [0.15, -0.77], params=params)
    assert bool(factorized) == (solver != "slices")
    for energy, matrix in zip([0.15, -0.77], found, strict=True):
        for smatrix in kwant.smatrix, kwant.solvers.sparse.smatrix:
            expected = smatrix(device.finalized(), energy, params=params)
            assert_allclose(matrix, expected.conductance_matrix(), atol=1e-9)


@pytest.mark.parametrize("solver", ["slices", "default", "scipy"])
def test_bound_states_at_the_energy_do_no_harm(monkeypatch, solver):
    if solver == "scipy":
        monkeypatch.setattr(_linear, "mumps", None)
    monkeypatch.setattr(_slices, "_MIN_WIDTH", 0 if solver == "slices" else np.inf)
    # The odd state of two equal side sites is bound. One site stands for the even.
    device, reference = strip(1), strip(1)
    for y in 1, -1:
        device[SQUARE(2, y)], device[SQUARE(2, y), SQUARE(3, 0)] = 0.25, 1
        device[SQUARE(2, y), SQUARE(0, 0)] = 0.5
    reference[SQUARE(2, 1)], reference[SQUARE(2, 1), SQUARE(3, 0)] = 0.25, 2**0.5
    reference[SQUARE(2, 1), SQUARE(0, 0)] = 0.5 * 2**0.5
    device[SQUARE(9, 9)] = 0.25
    [expected] = plain(reference, [0.25])
    assert expected > 0.01
    assert kb.conductance(device, 0.25) == pytest.approx(expected, abs=1e-10)
    [wave] = kwant.wave_function(reference.finalized(), 0.25)(0)
    total = transport.scattering_state(device, 0.25).density.sum()
    assert total == pytest.approx(np.vdot(wave, wave).real)


def test_tiny_conductances_keep_their_digits():
    device, params = stack(7, 12), PARAMS | {"W": 0.0}
    device[[site for site in device.sites() if 0 < site.tag[2] < 11]] = 6.0
    [expected] = plain(device, [0.15], params)
    assert expected < 1e-15
    found = kb.conductance(device, 0.15, params=params)
    assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize("unit", [1.6e-19, 1e3])
def test_any_unit_of_energy(unit):
    scaled = {name: value * unit for name, value in PARAMS.items()} | {"seed": 3}
    device = stack().finalized()
    found = kb.conductance(device, np.array([0, 0.15]) * unit, params=scaled)
    assert_allclose(found, plain(stack(), [0, 0.15], PARAMS))
    channels = kb.channels(device, 0.15 * unit, params=scaled)
    [exact] = [channel for channel in channels if channel.exact]
    assert exact.velocity / unit == pytest.approx(0.13229, abs=1e-5)
    assert transport.channel_overlay(device, 0.15 * unit, model=STACK, params=scaled).ok
    windows = transport.hinge_windows(device, params=scaled)
    assert_allclose(windows / unit, transport.hinge_windows(device, params=PARAMS))
    state = transport.scattering_state(device, 0.15 * unit, params=scaled)
    assert_allclose(state.hinge_currents.sum(axis=1), found[1])


def test_leads_that_are_not_builders():
    device, reference = strip(), strip()
    lead = device.leads[1].finalized()
    interface = device.leads[1].interface
    device.leads[1] = kwant.builder.ModesLead(lead.modes, interface, ())
    assert_like_kwant(device, [0.3, -1.9])
    with pytest.raises(ValueError, match="ModesLead, which has no sites"):
        kb.channels(device, 0.3, lead=1)

    device.leads[1] = kwant.builder.SelfEnergyLead(lead.selfenergy, interface, ())
    for leads in (1, 0), (0, 1):
        found = kb.conductance(device, [0.3, -1.9], leads=leads)
        assert_allclose(found, plain(reference, [0.3, -1.9], leads=leads))

    frozen = reference.finalized().precalculate(0.3)
    assert kb.conductance(frozen, 0.3) == pytest.approx(plain(reference, [0.3])[0])
    with pytest.raises(ValueError, match="precalculated at one energy"):
        kb.conductance(frozen, [0.3, 0.4])


def test_parameter_of_the_leads_alone():
    device = strip(onsite=lambda site, voltage_1: voltage_1)
    device.leads[1].builder[SQUARE(0, 0)] = lambda site, voltage_2: voltage_2
    assert_like_kwant(device, [0.3], {"voltage_1": 0.1, "voltage_2": -0.4})


def test_single_site_between_two_leads():
    wire = kwant.Builder(kwant.TranslationalSymmetry((1, 0)))
    wire[SQUARE(0, 0)], wire[SQUARE(0, 0), SQUARE(1, 0)] = 0, 1
    device = kb.attach_leads(wire, 1)
    device[SQUARE(0, 0)] = 1.5
    assert kb.conductance(device, 0) == pytest.approx(4 / (4 + 1.5**2))


def test_shapes():
    device = strip().finalized()
    assert np.ndim(kb.conductance(device, 0.3)) == 0
    assert kb.conductance(device, []).shape == (0,)
    assert kb.conductance(device, [[0.1, 0.2, 0.3]] * 2).shape == (2, 3)
    assert transport.conductance_matrix(device, 0.3).shape == (2, 2)


def test_flat_band_is_named_and_the_sweep_goes_on():
    model = kb.models.kagome_chern()
    device = model.device(5, 3)
    with pytest.raises(transport.SingularEnergyError, match=r"0\.0: lead 0 has a flat"):
        kb.channels(device, 0, params=model.params)
    with pytest.raises(RuntimeError, match="flat band"):
        kb.conductance(device, 0, params=model.params)
    with pytest.warns(RuntimeWarning, match=r"0\.0: lead 0 has a flat") as caught:
        found = kb.conductance(device, [-0.5, 0, 0.5], params=model.params)
    assert_allclose(found, [1, np.nan, 1])
    assert [warning.filename for warning in caught] == [__file__]


def lieb_ribbon():
    """Return a device whose leads have a flat band at 0 and another at 5."""
    lat = kwant.lattice.chain(norbs=4)
    wire = kwant.Builder(kwant.TranslationalSymmetry((1,)))
    wire[lat(0)] = [[0, 1, 1, 0], [1, 0, 0, 0], [1, 0, 0, 0], [0, 0, 0, 5]]
    wire[lat(0), lat(1)] = np.diag([1, 0, 0], -1)
    return kb.attach_leads(wire, 2)


def test_flat_bands_give_one_warning():
    with pytest.warns(RuntimeWarning, match=r"0\.0: .*flat.*too at 5\.0\.") as caught:
        found = kb.conductance(lieb_ribbon(), [0, 1.5, 5])
    assert len(caught) == 1
    assert_allclose(found, [np.nan, 1, np.nan])


def test_a_checkpoint_keeps_a_singular_point(tmp_path):
    for _ in range(2):
        with pytest.warns(RuntimeWarning, match="flat band"):
            found = kb.conductance(lieb_ribbon(), [1.5, 0], checkpoint=tmp_path / "g")
        assert np.isnan(found).tolist() == [False, True]


def test_a_wrong_solution_is_not_returned(monkeypatch):
    scatterer = Scatterer(strip(), {})
    attach = type(scatterer.leads[0]).contact

    def lossy(lead, energy):
        contact = attach(lead, energy)
        return contact._replace(matrix=contact.matrix * (1 + 1e-5))

    monkeypatch.setattr(type(scatterer.leads[0]), "contact", lossy)
    with pytest.raises(transport.SingularEnergyError, match="not unitary"):
        scatterer.solve(0.3, [0])


def test_resistances():
    device = strip(3, 6)
    for x in 2, 4:
        probe = kwant.Builder(kwant.TranslationalSymmetry((0, 1)))
        probe[SQUARE(x, 0)] = 0
        probe[SQUARE.neighbors()] = -1
        device.attach_lead(probe)
    matrix = kwant.smatrix(device.finalized(), 0.3).conductance_matrix()
    voltages = np.r_[np.linalg.solve(matrix[:3, :3], [1, -1, 0]), 0]
    for i, j in (2, 3), (0, 1), (3, 0):
        found = transport.resistance(device, 0.3, current=(0, 1), voltage=(i, j))
        assert found == pytest.approx(voltages[i] - voltages[j])

    # At this energy the wire conducts, but the probes have no channel.
    found = transport.resistance(device, 2.5, current=(0, 1), voltage=(0, 1))
    assert found == pytest.approx(1 / plain(device, [2.5])[0])
    with pytest.warns(RuntimeWarning, match=r"\(2\.5, 9\.0\), where no channel"):
        found = transport.resistance(
            device, [0.3, 2.5, 9], current=(0, 1), voltage=(2, 3)
        )
    assert np.isnan(found).tolist() == [False, True, True]


def test_average_reuses_the_modes_of_clean_leads(monkeypatch):
    device, energies = stack(), [0.02, 0.15]
    solved = calls(monkeypatch, _modes.Sector, "modes")
    average = transport.disorder_average(device, energies, samples=5, params=PARAMS)
    assert len(solved) == 2 * len(energies)
    expected = np.transpose(
        [plain(device, energies, PARAMS | {"seed": seed}) for seed in range(5)]
    )
    assert_allclose(average.conductances, expected)
    assert_allclose(average.mean, expected.mean(axis=1))
    assert_allclose(average.error, expected.std(axis=1) / 2, atol=1e-12)


def test_average_with_leads_that_change_with_the_sample():
    def potential(site, salt):
        return kwant.digest.uniform(repr(site.tag[1]), salt)

    device, salts = strip(onsite=potential), ["a", "b", "c"]
    average = transport.disorder_average(device, 0.3, samples=salts, seed_name="salt")
    expected = [plain(device, [0.3], {"salt": salt})[0] for salt in salts]
    assert np.ptp(expected) > 1e-3
    assert_allclose(average.conductances, expected)


def test_results_do_not_depend_on_the_executor():
    def run(**options):
        return transport.disorder_average(
            stack(), [0.15, 0.3], samples=4, params=PARAMS, **options
        ).conductances

    serial = run()
    assert_allclose(run(workers=2), serial, rtol=1e-12)
    with ThreadPoolExecutor(3) as executor:
        assert_array_equal(run(executor=executor), serial)


def test_checkpoint_resumes_and_knows_its_device(tmp_path, monkeypatch):
    def run(device, params=PARAMS, **options):
        options["checkpoint"] = tmp_path / "g.jsonl"
        return kb.conductance(device, [0.15, 0.2], params=params, **options)

    first = run(stack())
    solved = calls(monkeypatch, Scatterer, "solve")
    assert_array_equal(run(stack().finalized()), first)
    assert not solved

    edited = stack()
    edited.leads[1].builder[STACK.A[0](1, 1, 0)] = 0.1
    for device, options in [
        (edited, {"params": PARAMS}),
        (stack(), {"params": PARAMS | {"seed": 4}}),
        (stack(), {"params": PARAMS, "leads": (0, 1)}),
    ]:
        with pytest.raises(kb.sweeps.CheckpointError):
            kb.conductance(
                device, [0.15, 0.2], checkpoint=tmp_path / "g.jsonl", **options
            )
