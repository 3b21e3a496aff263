"""Transport on the band edges of a lead, against limits of plain Kwant."""

import kwant
import numpy as np
import pytest
from numpy.testing import assert_allclose

import kwant_boundaries as kb
from kwant_boundaries import transport
from kwant_boundaries._numerics.scattering import _modes


def strip(width, onsite=0.0, disorder=0.5, unit=1.0):
    onsite = np.atleast_2d(onsite)
    lat, one = kwant.lattice.square(norbs=len(onsite)), np.eye(len(onsite))
    wire = kwant.Builder(kwant.TranslationalSymmetry((1, 0)))
    wire[(lat(0, y) for y in range(width))] = onsite * unit
    wire[lat.neighbors()] = -one * unit
    device, rng = kb.attach_leads(wire, 3), np.random.default_rng(width)
    for site in sorted(device.sites()):
        device[site] = (onsite + disorder * rng.normal() * one) * unit
    return device


def limits(device, energy):
    syst = device.finalized()
    return [kwant.smatrix(syst, energy + d).transmission(1, 0) for d in (-1e-11, 1e-11)]


@pytest.mark.parametrize(
    ("width", "onsite", "energy"),
    [
        (1, 0, 2),
        (3, 0, -2),
        (8, 0, -1),
        (14, 0, 1),
        (20, 0, -1),
        (7, np.diag([1, -1]), -1),
        (2, np.zeros((2, 2)), 1),  # Two bands end here,
        (2, np.diag([0, 2]), 1),  # and here one begins where another ends.
    ],
)
def test_a_continuous_conductance_has_its_value(width, onsite, energy):
    device = strip(width, onsite)
    assert_allclose(limits(device, energy), kb.conductance(device, energy), atol=1e-4)


@pytest.mark.parametrize(("unit", "offset"), [(1e-20, 0), (1e5, 0), (1, 1e3)])
def test_units_and_offsets_of_the_energy(unit, offset):
    found = kb.conductance(strip(8, offset, unit=unit), (offset - 1) * unit)
    assert_allclose(limits(strip(8), -1), found, atol=1e-4)


def test_a_step_belongs_to_its_lower_side():
    energies = [-3, -3 + 1e-12, -1 - 1e-12, -1, -1 + 1e-12, 1, 3]
    found = kb.conductance(strip(2, disorder=0), energies)
    assert_allclose(found, [0, 1, 1, 1, 2, 1, 0], atol=1e-8)
    assert kb.conductance(strip(1, disorder=0), [-2, 2]).tolist() == [0, 0]


def test_a_jump_with_no_closed_side_is_reported():
    device, lat = strip(1, np.diag([-2, 2]), 0), kwant.lattice.square(norbs=2)
    device[lat(1, 0)] = np.diag([-2, 3])
    assert_allclose(limits(device, 0), [1, 0], atol=1e-4)
    with pytest.raises(transport.SingularEnergyError, match="conductance jumps"):
        kb.conductance(device, 0)


def test_channels_waves_and_resistances_have_their_limits():
    device = strip(8)
    syst, beside = device.finalized(), -1 - 1e-11
    smatrix = kwant.smatrix(syst, beside)
    each = (abs(smatrix.submatrix(1, 0)) ** 2).sum(axis=0)
    found = [channel.transmission for channel in kb.channels(device, -1)]
    assert_allclose(sorted(found), sorted(each), atol=1e-4)
    paths = transport.hinge_transmission(device, -1)
    assert paths.matrix.sum() == pytest.approx(each.sum(), abs=1e-4)
    R = transport.resistance(device, -1, current=(0, 1), voltage=(0, 1))
    assert R * each.sum() == pytest.approx(1, abs=1e-4)
    state = transport.scattering_state(device, -1)
    density = (abs(kwant.wave_function(syst, beside)(0)) ** 2).sum(axis=0)
    assert state.energy == -1
    assert_allclose(state.density, density, rtol=1e-3)


@pytest.mark.parametrize(("width", "energy"), [(1, 2), (8, -1), (14, -1)])
def test_leads_that_give_their_own_modes(width, energy):
    device = strip(width)
    expected = limits(device, energy)
    device.leads = [
        kwant.builder.ModesLead(lead.finalized().modes, lead.interface, ())
        for lead in device.leads
    ]
    assert_allclose(expected, kb.conductance(device, energy), atol=1e-4)


def test_edges_of_a_model(monkeypatch):
    model = kb.models.honeycomb_stack()
    device, params = model.device((5, 5), 4), model.params | {"W": 1.0, "seed": 3}
    kb.add_disorder(device, on=model.B)
    edges, closed = np.array([-0.1, 0.1, 0.2, 1]), np.array([1, -1, 1, 1])
    beside = kb.conductance(device, edges + 1e-11 * closed, params=params)
    assert_allclose(kb.conductance(device, edges, params=params), beside, atol=1e-3)
    assert transport.channel_overlay(device, 0.1, model=model, params=params).ok

    # The modes beside an edge serve all samples.
    solved, modes = [], _modes.Sector.modes
    monkeypatch.setattr(
        _modes.Sector, "modes", lambda *args: solved.append(args) or modes(*args)
    )
    transport.disorder_average(device, 0.1, samples=3, params=params)
    assert len(solved) == len(set(solved))


@pytest.mark.parametrize(
    ("cell", "hop", "message"),
    [([[0.0]], [[-1.0], [0.0]], "Incompatible"), ([[np.nan]], [[-1.0]], "NaN")],
)
@pytest.mark.parametrize("kind", ["modes", "selfenergy"])
def test_a_lead_with_wrong_matrices_has_no_band_edge(cell, hop, message, kind):
    def solve(energy, args=(), *, params=None):
        return getattr(kwant.physics, kind)(np.subtract(cell, energy), np.array(hop))

    device = strip(1)
    lead = kwant.builder.ModesLead if kind == "modes" else kwant.builder.SelfEnergyLead
    device.leads[1] = lead(solve, device.leads[1].interface, ())
    for call in kb.conductance, kb.ldos:
        with pytest.raises(ValueError, match=message) as caught:
            call(device, [0.1, 0.2])
        assert "band edge" not in str(caught.value)
