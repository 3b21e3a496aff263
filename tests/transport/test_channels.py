"""Hinge channels, windows and currents, against known values and plain Kwant."""

import functools

import kwant
import numpy as np
import pytest
from numpy.testing import assert_allclose

import kwant_boundaries as kb
from kwant_boundaries import transport

STACK = kb.models.honeycomb_stack()
KANE_MELE = kb.models.pyrochlore_kane_mele()
WIRES = {
    "honeycomb_stack": (5, 5),
    "pyrochlore_all_in_all_out": (3, 3),
    "pyrochlore_kane_mele": (3, 3),
    "kagome_chern": 6,
    "kagome_kane_mele": 6,
}
TIP = ("first", "middle")


@functools.cache
def stack(size=5, length=6, on="B"):
    device = STACK.device((size, size), length)
    kb.add_disorder(device, on=getattr(STACK, on))
    return device.finalized()


def dirty(W=1.0, seed=3):
    return STACK.params | {"W": W, "seed": seed}


@functools.cache
def kane_mele():
    return KANE_MELE.device((6, 6), 4).finalized()


@pytest.mark.parametrize("W", [0, 1, 10])
def test_hinge_channel_in_the_gap_ignores_disorder_on_B(W):
    [channel] = kb.channels(stack(11, 30), 0, params=dirty(W))
    assert channel.exact
    assert channel.k == pytest.approx(np.pi)
    assert channel.transmission == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize("W", [0, 1, 10])
def test_exact_channel_gets_through_among_21(W):
    channels = kb.channels(stack(11, 30), 0.15, params=dirty(W))
    [exact] = [channel for channel in channels if channel.exact]
    assert len(channels) == 21
    assert (exact.k, exact.velocity) == pytest.approx((-2.2935, 0.13229), abs=5e-5)
    assert exact.transmission == pytest.approx(1, abs=1e-9)
    assert exact.hinge == TIP
    total = sum(channel.transmission for channel in channels)
    assert 3 < total < 8 if W else total == pytest.approx(21)


def test_disorder_on_A_scatters_the_exact_channel():
    channels = kb.channels(stack(11, 30, "A"), 0.15, params=dirty())
    [exact] = [channel for channel in channels if channel.exact]
    assert exact.transmission < 0.5


@pytest.mark.parametrize(("lead", "sign"), [(0, -1), (1, 1)])
def test_channels_are_kwants_modes_along_the_hinge(lead, sign):
    smatrix = kwant.smatrix(stack(), 0.15, params=dirty())
    modes, block = smatrix.lead_info[lead], smatrix.submatrix(1 - lead, lead)
    count = block.shape[1]
    expected = np.c_[
        sign * modes.momenta[:count],
        sign * modes.velocities[:count],
        (abs(block) ** 2).sum(axis=0),
    ]
    channels = kb.channels(stack(), 0.15, params=dirty(), lead=lead)
    found = [(c.k, c.velocity, c.transmission) for c in channels]
    assert_allclose(found, sorted(expected.tolist()), atol=1e-9)

    [exact] = [channel for channel in channels if channel.exact]
    wire = STACK.build((5, 5))
    [state] = kb.exact_states(wire, k=exact.k, params=STACK.params)
    assert state.energy == pytest.approx(0.15)
    assert exact.center == pytest.approx(state.center)


@pytest.mark.parametrize(
    ("lead", "expected"),
    [
        (0, {("first", "last"): 1.30, ("last", "first"): 1.64}),
        (1, {("first", "first"): -1.30, ("last", "last"): -1.64}),
    ],
)
def test_kane_mele_runs_on_two_opposite_hinges(lead, expected):
    args, params = (kane_mele(), -0.8), KANE_MELE.params
    leads = (1 - lead, lead)
    assert kb.conductance(*args, params=params, leads=leads) == pytest.approx(2)
    channels = kb.channels(*args, params=params, lead=lead)
    assert all(channel.exact for channel in channels)
    assert {c.hinge: c.k for c in channels} == pytest.approx(expected, abs=5e-3)
    paths = transport.hinge_transmission(*args, params=params, leads=leads)
    assert [paths[hinge, hinge] for hinge in expected] == pytest.approx([1, 1])
    assert paths.matrix.sum() == pytest.approx(2)

    state = transport.scattering_state(*args, params=params, lead=lead)
    flows = [(1 - 2 * lead) * (hinge in expected) for hinge in state.hinges]
    assert_allclose(state.hinge_currents, [flows] * 3, atol=0.02)


@pytest.mark.parametrize("name", WIRES)
@pytest.mark.parametrize("energy", [-0.77, 0.15, 1.9])
def test_clean_wire_transmits_every_channel(name, energy):
    model = getattr(kb.models, name)()
    device = model.device(WIRES[name], 3)
    smatrix = kwant.smatrix(device.finalized(), energy, params=model.params)
    count = smatrix.num_propagating(0)
    assert_allclose(smatrix.data @ smatrix.data.conj().T, np.eye(2 * count), atol=1e-9)
    assert kb.conductance(device, energy, params=model.params) == pytest.approx(count)
    channels = kb.channels(device, energy, params=model.params)
    assert [c.transmission for c in channels] == pytest.approx([1] * count)


def ladder(mixing):
    """Return two chains with equal bands, which only the region couples."""
    lat = kwant.lattice.square(norbs=1)
    wire = kwant.Builder(kwant.TranslationalSymmetry((1, 0)))
    wire[lat(0, 0)] = wire[lat(0, 4)] = 0
    wire[kwant.HoppingKind((1, 0), lat)] = -1
    device = kb.attach_leads(wire, 3)
    device[lat(1, 0), lat(1, 4)] = mixing
    device[lat(1, 4)] = 1.5
    return device


def test_degenerate_modes_come_apart_by_hinge():
    # The mirror of the leads makes the solver's modes even and odd mixtures.
    first, last = kb.channels(ladder(0), 0.0)
    assert first.center + last.center == pytest.approx((0, 4))
    assert (first.hinge, last.hinge) == (("first",), ("last",))
    assert (first.transmission, last.transmission) == pytest.approx((1, 4 / 6.25))
    assert first.exact is None

    device = ladder(0.7)
    device.leads[0].builder.conservation_law = lambda site: site.tag[1]
    device.leads[1].builder.conservation_law = lambda site: site.tag[1]
    smatrix = kwant.smatrix(device.finalized(), 0.3)
    expected = [[smatrix.transmission((1, i), (0, j)) for j in (0, 1)] for i in (0, 1)]
    assert_allclose(transport.hinge_transmission(device, 0.3).matrix[:2, :2], expected)


def test_exact_mode_comes_apart_from_a_degenerate_one():
    # The odd state of two A chains avoids B. A third chain has the same band.
    a, b = (kwant.lattice.square(name=name, norbs=1) for name in "ab")
    wire = kwant.Builder(kwant.TranslationalSymmetry((1, 0)))
    wire[[a(0, 0), a(0, 1), b(0, 0), b(0, 1), b(0, 2)]] = 0
    wire[[kwant.HoppingKind((1, 0), family) for family in (a, b)]] = -1
    wire[[(site, b(0, 0)) for site in (a(0, 0), a(0, 1), b(0, 1), b(0, 2))]] = 0.4
    device = kb.attach_leads(wire, 3)
    device[b(1, 1)] = 2
    channels = kb.channels(device, 0.3, A=a)
    [exact] = [channel for channel in channels if channel.exact]
    assert sum(abs(channel.k - exact.k) < 1e-9 for channel in channels) == 3
    assert exact.transmission == pytest.approx(1, abs=1e-12)
    assert exact.center == pytest.approx((0.5,))
    total = kwant.smatrix(device.finalized(), 0.3).transmission(1, 0)
    assert sum(channel.transmission for channel in channels) == pytest.approx(total)


def test_direction_does_not_depend_on_the_order_of_the_leads():
    device = STACK.device((3, 3), 2)
    expected = kb.channels(device, 0.02, params=STACK.params, lead=1)
    device.leads.reverse()
    [found] = kb.channels(device, 0.02, params=STACK.params, lead=0)
    assert found.velocity < 0
    assert found.k == pytest.approx(expected[0].k)


def test_hinges_of_ones_own():
    hinges = {"tip": lambda s: s.tag[0] < 2, "rest": lambda s: s.tag[0] >= 2}
    [channel] = kb.channels(stack(), 0.02, params=dirty(), hinges=hinges)
    assert channel.hinge == "tip"
    state = transport.scattering_state(stack(), 0.02, params=dirty(), hinges=hinges)
    assert state.hinges == ("tip", "rest")
    assert_allclose(state.hinge_currents, [[1, 0]] * 5, atol=1e-3)


def test_closed_form_channels():
    forward, backward = transport.hinge_channels(STACK, 0.15, closed_form=True)
    assert backward.k == pytest.approx(-np.arcsin(0.75))
    assert forward.k == pytest.approx(np.arcsin(0.75) - np.pi)
    assert forward.velocity == pytest.approx(-0.2 * np.cos(forward.k))
    assert forward.r == pytest.approx((-1 - np.exp(-1j * forward.k), -1))
    assert transport.hinge_channels(STACK, 0.21, closed_form=True) == []
    assert (
        len(
            transport.hinge_channels(
                STACK, 0.21, params={"delta": 0.2}, closed_form=True
            )
        )
        == 2
    )
    with pytest.raises(transport.SingularEnergyError, match=r"0\.2: .* band edge"):
        transport.hinge_channels(STACK, 0.2, closed_form=True)
    with pytest.raises(transport.SingularEnergyError, match="flat band"):
        transport.hinge_channels(STACK, 0, params={"delta": 0}, closed_form=True)

    channels = transport.hinge_channels(KANE_MELE, -0.8, closed_form=True)
    found = [(c.k, np.sign(c.velocity), abs(c.r[0])) for c in channels]
    table = [(-1.64, -1, 2.08), (-1.30, -1, 0.498), (1.30, 1, 0.498), (1.64, 1, 2.08)]
    assert_allclose(found, table, atol=5e-3)


def test_closed_form_with_long_hoppings():
    model = kb.Model.from_blocks({1: 0.2, 2: 1.0}, 0.5, 1.0)
    channels = transport.hinge_channels(model, 0.1)
    k = np.array([channel.k for channel in channels])
    assert len(k) == 4
    assert_allclose(0.4 * np.cos(k) + 2 * np.cos(2 * k), 0.1)
    slopes = -0.4 * np.sin(k) - 4 * np.sin(2 * k)
    assert_allclose([channel.velocity for channel in channels], slopes)


@pytest.mark.parametrize("name", WIRES)
@pytest.mark.parametrize("lead", [0, 1])
def test_closed_form_lies_on_kwants_modes(name, lead):
    model = getattr(kb.models, name)()
    device, energy = model.device(WIRES[name], 2), 0.15 if "honey" in name else -0.8
    overlay = transport.channel_overlay(device, energy, model=model, lead=lead)
    assert overlay.ok
    assert len(overlay.channels) == (4 if "kane" in name else 2)
    assert_allclose(overlay.fidelity, 1, atol=1e-9)


def test_channel_overlay_can_fail():
    wire = STACK.build((5, 5))
    wire[STACK.A[0](0, 2, 0)] = 0.03
    overlay = transport.channel_overlay(kb.attach_leads(wire, 2), 0.02, model=STACK)
    assert not overlay.ok
    assert overlay.k_error.max() > 0.1


def test_known_windows():
    windows = transport.hinge_windows(STACK.build((11, 11)), params=STACK.params)
    assert_allclose(windows, [[-0.060, 0.060]], atol=5e-4)
    windows = transport.hinge_windows(kane_mele(), params=KANE_MELE.params)
    assert_allclose(windows, [[-1.01, -0.59], [0.61, 1.01]], atol=1e-2)


@pytest.mark.parametrize("name", ["honeycomb_stack", "pyrochlore_all_in_all_out"])
def test_windows_end_where_other_channels_open(name):
    model = getattr(kb.models, name)()
    device = model.device(WIRES[name], 1).finalized()

    def only_exact(energy):
        channels = kb.channels(device, energy, params=model.params)
        return bool(channels) and all(channel.exact for channel in channels)

    windows = transport.hinge_windows(device, params=model.params)
    assert len(windows)
    for low, high in windows:
        energies = low - 1e-5, low + 1e-5, high - 1e-5, high + 1e-5
        assert list(map(only_exact, energies)) == [False, True, True, False]


@pytest.mark.parametrize("lead", [0, 1])
def test_scattering_state_is_kwants(lead):
    device, params = stack(), dirty()
    state = transport.scattering_state(device, 0.15, params=params, lead=lead)
    waves = kwant.wave_function(device, 0.15, params=params)(lead)
    current = kwant.operator.Current(device).bind(params=params)
    assert_allclose(state.density, (abs(waves) ** 2).sum(axis=0), rtol=1e-8)
    assert_allclose(state.current, sum(map(current, waves)), atol=1e-9)
    total = kwant.smatrix(device, 0.15, params=params).transmission(1 - lead, lead)
    assert_allclose(state.hinge_currents.sum(axis=1), [(1 - 2 * lead) * total] * 5)


def test_one_channel_carries_its_transmission():
    channels = kb.channels(stack(), 0.15, params=dirty())
    on_B = np.array([site.family in STACK.B for site in stack().sites])
    for i, channel in enumerate(channels):
        state = transport.scattering_state(stack(), 0.15, params=dirty(), channel=i)
        assert_allclose(state.hinge_currents.sum(axis=1), channel.transmission)
        assert (state.density[on_B].sum() < 1e-18) == channel.exact


def test_a_channel_selects_its_own_scattering_state():
    follow = functools.partial(transport.scattering_state, stack(), params=dirty())
    channels = kb.channels(stack(), 0.15, params=dirty())
    for channel in channels:
        currents = follow(0.15, channel=channel).hinge_currents
        assert_allclose(currents.sum(axis=1), channel.transmission)
    for energy, lead in (0.151, 0), (0.15, 1):
        with pytest.raises(ValueError, match="does not come in through lead"):
            follow(energy, lead=lead, channel=channels[0])


def test_current_is_conserved_past_foreign_sites():
    device = ladder(0.3)
    lat, extra = (kwant.lattice.square(name=name, norbs=1) for name in ("", "extra"))
    device[extra(0, 0)] = 0.2
    device[extra(0, 0), lat(0, 0)] = device[extra(0, 0), lat(2, 4)] = 0.5
    state = transport.scattering_state(device, 0.3)
    total = kwant.smatrix(device.finalized(), 0.3).transmission(1, 0)
    assert_allclose(state.hinge_currents.sum(axis=1), [total] * 2)


def test_metallic_leads_have_no_hinges():
    device = STACK.device((3, 3), 4, leads=False)
    kb.devices.add_contacts(device, coupling=0.3, metal_hopping=1)
    channels = kb.channels(device, 0.02, params=STACK.params)
    assert {(c.exact, c.hinge, c.center) for c in channels} == {(False, None, ())}
    total = kwant.smatrix(device.finalized(), 0.02, params=STACK.params)
    curve = transport.conductance_curve(device, [0.02], params=STACK.params)
    assert curve.conductances == pytest.approx([total.transmission(1, 0)])
    assert sum(c.transmission for c in channels) == pytest.approx(curve.conductances[0])
    assert curve.windows.shape == (0, 2)


def test_no_channels_outside_the_bands():
    assert kb.channels(stack(), 9, params=dirty()) == []
    assert kb.conductance(stack(), 9, params=dirty()) == 0
    assert not transport.hinge_transmission(stack(), 9, params=dirty()).matrix.any()
    assert not transport.scattering_state(stack(), 9, params=dirty()).density.any()


@pytest.mark.parametrize(
    ("func", "options", "message"),
    [
        (kb.channels, {"lead": 2}, "leads 0 to 1"),
        (kb.channels, {"leed": 1}, "Did you mean 'lead'"),
        (kb.channels, {"A": "Q"}, "names the family 'Q'"),
        (kb.channels, {"hinges": ["tip"]}, "dict from names"),
        (kb.channels, {"params": STACK.params}, "Missing parameter.*W"),
        (kb.conductance, {"leads": 1}, "pair of lead numbers"),
        (kb.conductance, {"worker": 2}, "Did you mean 'workers'"),
        (transport.scattering_state, {"channel": 1}, "has 1 channel"),
        (transport.disorder_average, {"samples": 1}, "at least two"),
        (transport.disorder_average, {"samples": [1, 1]}, "twice"),
        (
            transport.disorder_average,
            {"samples": 2, "seed_name": "salt"},
            "no parameter",
        ),
        (transport.resistance, {"current": (0, 0), "voltage": (0, 1)}, "different"),
        (transport.channel_overlay, {"model": KANE_MELE}, "A sites of this model"),
    ],
)
def test_bad_input(func, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        func(stack(), 0.02, **{"params": dirty()} | options)


def test_bad_systems_and_energies():
    with pytest.raises(ValueError, match="has no leads"):
        kb.conductance(STACK.build((3, 3)), 0.02, params=STACK.params)
    with pytest.raises(TypeError, match=r"device\(shape, length\)"):
        kb.conductance(STACK, 0.02)
    with pytest.raises(ValueError, match="NaN"):
        kb.conductance(stack(), [0.02, np.nan], params=dirty())
    with pytest.raises(ValueError, match="single number"):
        kb.channels(stack(), [0.02, 0.03], params=dirty())
    with pytest.raises(ValueError, match="one periodic direction"):
        transport.hinge_channels(kb.models.ssh(), 0)


@pytest.mark.parametrize("lead", [0, 1])
def test_current_on_long_hoppings_into_the_leads_is_counted(lead):
    chain = kwant.lattice.chain(norbs=1)
    wire = kwant.Builder(kwant.TranslationalSymmetry((1,)))
    wire[chain(0)], wire[chain.neighbors()], wire[chain.neighbors(2)] = 0, -1, 0.7
    own = kwant.Builder()
    own.fill(wire, lambda site: 0 <= site.tag[0] < 7, (0,))
    own.attach_lead(wire.reversed())
    own.attach_lead(wire)

    model = kb.models.kagome_chern()
    ribbon, B = model.build(3), model.families["B"]
    ribbon[kwant.HoppingKind((0, 3), B)] = 0.4
    for device in own, kb.attach_leads(ribbon, 7):
        kb.add_disorder(device)
        params = model.params | {"W": 1, "seed": 1}
        state = transport.scattering_state(device, 0.3, params=params, lead=lead)
        smatrix = kwant.smatrix(device.finalized(), 0.3, params=params)
        expected = (-1) ** lead * smatrix.transmission(1 - lead, lead)
        assert_allclose(state.hinge_currents.sum(axis=1), expected)


def test_center_counts_motifs_where_families_have_interleaved_tags():
    a, b = (kwant.lattice.square(name=name, norbs=1) for name in "ab")
    wire = kwant.Builder(kwant.TranslationalSymmetry((1, 0)))
    sites = [(b if y % 2 else a)(0, y) for y in range(7)]
    wire[iter(sites)] = 0
    for y in range(6):
        wire[sites[y], sites[y + 1]] = 1 if y % 2 else 0.5
    wire[kwant.HoppingKind((1, 0), a)] = -1
    [exact] = [c for c in kb.channels(kb.attach_leads(wire, 3), 0.3, A=a) if c.exact]
    expected = np.average(range(4), weights=0.25 ** np.arange(4))
    assert exact.center == pytest.approx((expected,))
    assert kb.exact_states(wire, k=exact.k, A=a)[0].center == pytest.approx((expected,))
