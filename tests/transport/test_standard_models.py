"""Hinge channels and windows of lattices that have no A sites, against plain Kwant."""

import kwant
import kwant.continuum
import numpy as np
import plain
import pytest
from numpy.testing import assert_allclose
from plain import S0, SX, SZ

import kwant_boundaries as kb
from kwant_boundaries import transport
from kwant_boundaries._numerics import zero_crossings

METAL = {(0, 0, 0): np.zeros((1, 1))} | dict.fromkeys(
    [(1, 0, 0), (0, 1, 0), (0, 0, 1)], -np.eye(1)
)


def model_of(blocks, seed=None):
    """Return a wire's model, in a random basis if there is a seed."""
    size, basis = len(next(iter(blocks.values()))), None
    if seed is not None:
        basis = plain.random_unitary(np.random.default_rng(seed), size)
    return kb.Model(plain.template(blocks, basis), codim=len(next(iter(blocks))) - 1)


def wire_of(template, *shape):
    """Cut a wire along the last period with Kwant alone."""
    period = np.array(template.symmetry.periods)[-1]
    wire = kwant.Builder(kwant.TranslationalSymmetry(period))
    wire.fill(
        template,
        lambda site: all(0 <= m < n for m, n in zip(site.tag, shape, strict=False)),
        next(iter(template.sites())),
    )
    return wire


def bhz(grid):
    """Return one spin of HgTe, in eV and Å."""
    hamiltonian = """
        (M - B * (k_x**2 + k_y**2)) * sigma_z - D * (k_x**2 + k_y**2) * sigma_0
        + A * (k_x * sigma_x + k_y * sigma_y)
    """
    template = kwant.continuum.discretize(hamiltonian, grid=grid)
    params = {"A": 3.65, "B": -68.6, "D": -51.1, "M": -0.01}
    return kb.Model(template, codim=1, params=params)


def kwant_modes(wire, energy, params=None):
    return wire.finalized().modes(energy, params=params)[0]


@pytest.mark.parametrize(
    ("make", "shape", "energy", "count", "error"),
    [
        (lambda: model_of(plain.qwz(), 0), (20,), 0.5, 2, 1e-9),
        (kb.models.haldane, (30,), 0.3, 2, 1e-9),
        (lambda: bhz(50), (60,), -0.002, 2, 1e-7),
        (lambda: model_of(plain.hinge_insulator(), 1), (6, 6), 0.3, 4, 2e-3),
        (
            lambda: model_of(plain.hinge_insulator(1.2, helical=True), 2),
            (4, 4),
            -0.3,
            8,
            2e-3,
        ),
    ],
)
def test_channels_are_the_modes_in_the_gap(make, shape, energy, count, error):
    model = make()
    channels = transport.hinge_channels(model, energy, closed_form=True)
    modes = kwant_modes(wire_of(model.template, *shape), energy, model.params)
    assert len(channels) == len(modes.momenta) == count
    order = np.argsort(modes.momenta)
    assert_allclose([c.k for c in channels], modes.momenta[order], atol=error)
    assert_allclose([c.velocity for c in channels], modes.velocities[order], 5 * error)


@pytest.mark.parametrize("energy", [0, 3e-7])
def test_crossing_branches(energy):
    model = model_of(plain.hinge_insulator(), 3)
    # Right at the crossing, the search must find the same ones, and add none.
    channels = transport.hinge_channels(model, energy, closed_form=bool(energy) or None)
    velocities = {channel.boundary: channel.velocity for channel in channels}
    assert len(channels) == 4
    for (first, second), velocity in velocities.items():
        assert velocity == pytest.approx(1 if first == second else -1)
    for channel in channels:
        assert channel.velocity * np.sin(channel.k - np.pi) == pytest.approx(energy)


def test_roots_that_nearly_merge_at_a_band_edge():
    model = model_of(plain.qwz(-0.5), 4)
    channels = transport.hinge_channels(model, 1 - 1e-9)
    turn = np.arccos(1 - 1e-9)
    momenta = np.add.outer([-np.pi / 2, np.pi / 2], [-turn, turn]).ravel()
    assert_allclose([c.k for c in channels], momenta, atol=1e-9)
    assert_allclose([c.velocity for c in channels], [turn, -turn] * 2, 1e-5)
    assert transport.hinge_channels(model, 1 + 1e-9) == []
    with pytest.raises(transport.SingularEnergyError, match="edge"):
        transport.hinge_channels(model, 1)


def test_a_fine_grid_gives_the_continuum():
    model = bhz(0.5)
    A, B, D, M = (model.params[name] for name in "ABDM")
    speed = A * np.sqrt(1 - D**2 / B**2)
    k = (0.002 + M * D / B) / speed
    channels = transport.hinge_channels(model, 0.002)
    assert_allclose([c.k / 0.5 for c in channels], [k, -k], 1e-4)
    assert_allclose([c.velocity * 0.5 for c in channels], [speed, -speed], 1e-4)


def test_what_has_no_channels_in_closed_form():
    assert transport.hinge_channels(kb.models.qwz(u=-2.5), 0.1) == []
    with pytest.raises(kb.NotSolvableError, match="product form"):
        transport.hinge_channels(
            kb.models.chiral_hinge(delta2=0.5), 0.1, closed_form=True
        )
    with pytest.raises(transport.SingularEnergyError, match="flat"):
        transport.hinge_channels(model_of(plain.qwz() | {(0, 1): SZ / 2}), 0)


def test_all_crossings_of_random_levels():
    rng = np.random.default_rng(5)
    for _ in range(10):
        terms = plain.random_matrix(rng, 3, 3, 3)
        # The determinant is a polynomial in exp(ik), which its samples fix.
        circle = 2 * np.pi * np.arange(13) / 13

        def levels(k, terms=terms):
            half = np.tensordot(np.exp(1j * k * np.arange(3)), terms, 1)
            return np.linalg.eigvalsh(half + half.conj().T)

        values = [levels(k).prod() * np.exp(6j * k) for k in circle]
        roots = np.roots(np.fft.fft(values)[::-1])
        expected = np.sort(np.angle(roots[np.abs(np.abs(roots) - 1) < 1e-7]))
        found = zero_crossings(levels, np.linspace(-np.pi, np.pi, 7), 1e-14)
        assert_allclose(found, expected, atol=1e-8)


@pytest.mark.parametrize(
    ("make", "shape", "energy"),
    [
        (kb.models.haldane, 14, 0.8),
        (lambda: bhz(50), 40, 0.003),
        (lambda: model_of(plain.hinge_insulator(), 6), (6, 5), 0.3),
    ],
)
def test_overlay_holds_within_the_tails(make, shape, energy):
    model = make()
    overlay = transport.channel_overlay(model.device(shape, 1), energy, model=model)
    assert overlay.ok
    assert 0 < overlay.tolerance.max() < 0.15


@pytest.mark.parametrize("lead", [0, 1])
def test_overlay_on_a_device_made_by_hand(lead):
    template = plain.template(plain.qwz())
    wire, device = wire_of(template, 12), kwant.Builder()
    device.fill(wire, lambda site: site.tag[1] == 0, next(iter(wire.sites())))
    device.attach_lead(wire)
    device.attach_lead(wire.reversed())
    model = kb.Model(template, codim=1)
    overlay = transport.channel_overlay(device, 0.6, model=model, lead=lead)
    assert overlay.ok
    assert_allclose(overlay.fidelity, [1, 1], atol=1e-9)


@pytest.mark.parametrize("change", [0.003 * S0, 0.02 * SZ])
def test_overlay_fails_on_a_changed_edge(change):
    model = model_of(plain.qwz())
    wire = model.build(12)
    edge = min(wire.sites())
    wire[edge] = wire[edge] + change
    assert not transport.channel_overlay(kb.attach_leads(wire, 1), 0.5, model=model).ok


def test_overlay_where_kwant_finds_no_modes(monkeypatch):
    def fail(*args):
        raise RuntimeError("Numbers of left- and right-propagating modes differ")

    monkeypatch.setattr(kwant.physics, "modes", fail)
    model = model_of(plain.qwz())
    overlay = transport.channel_overlay(model.device(12, 1), 0.6, model=model)
    assert overlay.ok
    assert_allclose(np.sort(overlay.velocities), [-0.8, 0.8], 1e-7)


def test_overlay_needs_the_sites_of_its_model():
    device = model_of(METAL).device((2, 2), 1)
    with pytest.raises(ValueError, match="does not have the sites"):
        transport.channel_overlay(device, 0.1, model=kb.models.qwz())


def test_known_window_of_the_chiral_hinges():
    model = kb.models.chiral_hinge()
    wire = model.build((8, 8))
    windows = transport.hinge_windows(wire, params=model.params, points=8)
    assert_allclose(windows, [[-0.7223, 0.7223]], atol=5e-5)


@pytest.mark.parametrize(
    ("make", "shape", "count"),
    [
        (lambda: model_of(plain.hinge_insulator(delta2=0.8), 7), (5, 6), 4),
        (lambda: model_of(plain.qwz(), 8), (12,), 2),
    ],
)
def test_window_ends_where_other_modes_begin(make, shape, count):
    model = make()
    wire = wire_of(model.template, *shape)
    [(low, high)] = transport.hinge_windows(wire, params=model.params, points=12)
    for edge, inward in (low, 1e-6), (high, -1e-6):
        assert len(kwant_modes(wire, edge + inward, model.params).momenta) == count
        assert len(kwant_modes(wire, edge - inward, model.params).momenta) > count


@pytest.mark.parametrize(
    ("make", "width", "gap"),
    [(kb.models.haldane, 20, 0.45 * 3**0.5 - 0.2), (lambda: bhz(50), 40, 0.01)],
)
def test_window_ends_where_an_edge_mode_joins_the_bulk(make, width, gap):
    model = make()
    wire = wire_of(model.template, width)
    [window] = transport.hinge_windows(wire, params=model.params, points=12)
    assert (np.abs(window) > gap).all()
    assert_allclose(window, [-gap, gap], 0.25)
    for edge in window:
        assert len(kwant_modes(wire, 0.999 * edge, model.params).momenta) == 2


def test_a_gap_within_one_edge_is_no_part_of_a_window():
    blocks = {
        step: np.kron(np.diag([1, 0]), h) + np.kron(np.diag([0, 1]), h.conj())
        for step, h in plain.qwz().items()
    }
    blocks[0, 0] = blocks[0, 0] + 0.01 * np.kron(SX, SZ)
    wire = wire_of(plain.template(blocks), 12)
    (_, below), (above, _) = transport.hinge_windows(wire, points=12)
    assert [below, above] == pytest.approx([-0.01, 0.01], abs=1e-6)


@pytest.mark.parametrize(
    ("blocks", "shape"),
    [
        (METAL, (6, 7)),
        (METAL, (1, 1)),
        (METAL, (9, 1)),
        (plain.qwz(-2.5), (12,)),
        (plain.hinge_insulator(M=4), (4, 4)),
    ],
)
def test_no_window_without_hinge_modes(blocks, shape):
    wire = wire_of(plain.template(blocks), *shape)
    assert transport.hinge_windows(wire, points=12).shape == (0, 2)


def test_curve_has_the_window_of_its_lead():
    model = model_of(plain.qwz())
    curve = transport.conductance_curve(model.device(12, 2), [-0.5, 0.7])
    assert_allclose(curve.windows, transport.hinge_windows(model.build(12)))
    assert curve.windows[0, 1] > 0.8
    assert_allclose(curve.conductances, 1)


def test_known_conductances():
    model = kb.models.chiral_hinge()
    device = model.device((8, 8), 10)
    assert kb.conductance(device, 0.2, params=model.params) == pytest.approx(2)
    kb.devices.cut_notch(device, ("first", "first"), span=(4, 7), depth=(3, 3))
    assert len(device.sites()) == 640 - 27
    notched = kb.conductance(device, 0.2, params=model.params)
    assert notched == pytest.approx(1.995510, abs=1e-6)
    model = kb.models.helical_hinge()
    device = model.device((5, 5), 2)
    assert kb.conductance(device, 0.2, params=model.params) == pytest.approx(4)


def perturbed_chern_insulator(seed):
    """Return QWZ with random further terms, which leave no closed form."""
    rng, lat = np.random.default_rng(seed), kwant.lattice.square(norbs=2)
    x, y, z = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
    bulk = kwant.Builder(kwant.TranslationalSymmetry(*lat.prim_vecs))
    bulk[lat(0, 0)] = -z
    terms = {(1, 0): z + 1j * x, (0, 1): z + 1j * y, (1, 1): 0, (2, 0): 0}
    for step, hop in terms.items():
        bulk[lat(*step), lat(0, 0)] = (
            hop / 2 + rng.normal(size=(2, 2, 2)) @ [1, 1j] / 30
        )
    return kb.Model(bulk, codim=1)


@pytest.mark.parametrize("seed", range(2))
def test_channels_without_a_closed_form_are_those_of_a_wide_ribbon(seed):
    model = perturbed_chern_insulator(seed)
    with pytest.raises(kb.NotSolvableError):
        transport.hinge_channels(model, 0.2, closed_form=True)
    found = transport.hinge_channels(model, 0.2)
    device = model.device(40, length=1)
    modes = [each for lead in (0, 1) for each in kb.channels(device, 0.2, lead=lead)]
    modes.sort(key=lambda each: each.k)
    assert [each.boundary for each in found] == [each.hinge for each in modes]
    assert_allclose([x.k for x in found], [x.k for x in modes], atol=1e-9)
    assert_allclose([x.velocity for x in found], [x.velocity for x in modes], atol=1e-5)
    assert len(found) == 2 and found[0].r is None
    assert found[0].state.energy == pytest.approx(0.2, abs=1e-5)


def test_the_search_finds_the_closed_form_and_refuses_a_flat_band():
    model = kb.models.qwz()
    found, exact = (
        transport.hinge_channels(model, 0, closed_form=x) for x in (False, True)
    )
    assert_allclose([(x.k, x.velocity) for x in found], [(0, -1), (0, 1)], atol=1e-5)
    assert [x.boundary for x in found] == [x.boundary for x in exact]
    flat = kb.Model(
        kb.models.bbh(gamma=0.2).template, codim=1, params={"gamma": 0, "lam": 1}
    )
    with pytest.raises(transport.SingularEnergyError, match="flat"):
        transport.hinge_channels(flat, 1, closed_form=False)


def test_channels_print_as_a_table_and_know_their_wavenumber():
    model = kb.models.bhz()
    [_, *_, exact] = found = transport.hinge_channels(model, 0.007)
    assert exact.wavenumber == pytest.approx(model.wave_vector(exact.k))
    assert len(repr(found).splitlines()) == 1 + len(found)
    modes = kb.channels(model.device(10, length=1), 0.5, params=model.params)
    assert modes[0].wavenumber == pytest.approx(model.wave_vector(modes[0].k))
    assert repr(modes).split()[:3] == ["k", "velocity", "transmission"]


def test_windows_show_their_progress(capsys):
    model = kb.models.qwz()
    transport.hinge_windows(model.build(4), params=model.params, progress=True)
    assert "100%" in capsys.readouterr().err
