"""Devices of every kind that Kwant solves, and elements of very different sizes."""

from fractions import Fraction

import kwant
import numpy as np
import pytest
import tinyarray as ta
from numpy.testing import assert_allclose, assert_array_equal
from plain import SX, SY, SZ, random_matrix, random_unitary
from scipy.sparse.linalg import splu

import kwant_boundaries as kb
from kwant_boundaries import transport
from kwant_boundaries._numerics.scattering import _linear
from kwant_boundaries.transport import _leads
from kwant_boundaries.transport._terminals import four_terminal

SQUARE = kwant.lattice.square(norbs=1)


def wire(width=1, lat=SQUARE, symmetry=None, onsite=0):
    syst = kwant.Builder(symmetry or kwant.TranslationalSymmetry((1, 0)))
    syst[(lat(0, y) for y in range(width))] = onsite
    syst[lat.neighbors()] = -1
    return syst


def device(length=3, onsite=0.4, lat=SQUARE, symmetry=None):
    syst = kwant.Builder()
    syst[(lat(x, 0) for x in range(length))] = onsite
    syst[lat.neighbors()] = -1
    for step in -1, 1:
        own = symmetry(step) if symmetry else kwant.TranslationalSymmetry((step, 0))
        syst.attach_lead(wire(1, lat, own))
    return syst


def density(syst, energy):
    return (abs(kwant.wave_function(syst.finalized(), energy)(0)) ** 2).sum(axis=0)


def assert_like_kwant(syst, energy=0.3):
    G = kwant.smatrix(syst.finalized(), energy).transmission(1, 0)
    for each in syst, syst.finalized():
        assert kb.conductance(each, energy) == pytest.approx(G)
        channels = kb.channels(each, energy)
        assert sum(channel.transmission for channel in channels) == pytest.approx(G)
        assert transport.hinge_transmission(each, energy).matrix.sum() == pytest.approx(
            G
        )
        state = transport.scattering_state(each, energy)
        assert_allclose(state.density, density(syst, energy))
        assert_allclose(state.hinge_currents.sum(axis=1), G)


class Shift(kwant.builder.Symmetry):
    """No more than Kwant's abstract class asks for."""

    num_directions = 1

    def __init__(self, step):
        self.step = step

    def which(self, site):
        return ta.array([site.tag[0] * self.step])

    def act(self, element, *sites):
        moved = [
            site.family(site.tag[0] + self.step * element[0], site.tag[1])
            for site in sites
            if site is not None
        ]
        return moved[0] if len(moved) == 1 else tuple(moved)

    def subgroup(self, *generators):
        raise NotImplementedError

    def has_subgroup(self, other):
        return isinstance(other, kwant.builder.NoSymmetry)


class Nowhere(kwant.builder.SiteFamily):
    """Sites without positions."""

    def __init__(self):
        super().__init__("Nowhere", "nowhere", 1)

    def normalize_tag(self, tag):
        return tuple(tag)

    def neighbors(self):
        return lambda syst: [
            (site, self(site.tag[0] + 1, 0))
            for site in syst.sites()
            if self(site.tag[0] + 1, 0) in syst
        ]


@pytest.mark.parametrize(
    "options",
    [
        {"length": 1},
        {"onsite": Fraction(2, 5)},
        {"onsite": lambda site, V=0.4: V},
        {"symmetry": Shift},
        {"symmetry": Shift, "lat": Nowhere()},
    ],
)
def test_unusual_regions_and_symmetries(options):
    syst = device(**options)
    assert_like_kwant(syst)
    [channel] = kb.channels(syst, 0.3)
    assert channel.k == pytest.approx(np.arccos(-0.15))


@pytest.mark.filterwarnings("ignore:Not specfying norbs")
def test_families_without_norbs():
    assert_like_kwant(device(lat=kwant.lattice.square()))


def test_default_arguments_in_a_lead():
    syst = device(onsite=lambda site, V: V)
    syst.leads[1].builder[SQUARE(0, 0)] = lambda site, V, factor=2: factor * V
    reference = device(onsite=0.2)
    reference.leads[1].builder[SQUARE(0, 0)] = 0.4
    expected = kwant.smatrix(reference.finalized(), 0.3).transmission(1, 0)
    for each in syst, syst.finalized():
        assert kb.conductance(each, 0.3, params={"V": 0.2}) == pytest.approx(expected)


def test_currents_are_those_of_kwants_operator():
    lat, rng = kwant.lattice.square(norbs=2), np.random.default_rng(0)
    lead = kwant.Builder(kwant.TranslationalSymmetry((1, 0)))
    lead[(lat(0, y) for y in range(3))] = 0.3 * SZ
    lead[lat.neighbors()] = -np.eye(2) + 0.2j * SY
    syst = kb.attach_leads(lead, 3)
    syst[SQUARE(1, 5)], syst[SQUARE(1, 5), lat(1, 2)] = 0, random_matrix(rng, 1, 2)
    syst[lat(0, 0), SQUARE(1, 5)] = random_matrix(rng, 2, 1)
    operator = kwant.operator.Current(syst.finalized())
    expected = sum(map(operator, kwant.wave_function(syst.finalized(), 0.4)(0)))
    for each in syst, syst.finalized():
        state = transport.scattering_state(each, 0.4)
        assert_array_equal(state.bonds, operator.where)
        assert_allclose(state.current, expected, atol=1e-12)


class SelfEnergyOnly:
    parameters = frozenset()

    def __init__(self, lead):
        self.lead = lead

    def selfenergy(self, energy, args=(), *, params=None):
        assert params is None
        return self.lead.selfenergy(energy)


@pytest.mark.parametrize("what", ["modes", "selfenergy", "all", "own class"])
def test_leads_without_sites(what):
    syst = device().finalized()
    G = kwant.smatrix(syst, 0.3).transmission(1, 0)
    if what == "own class":
        syst.leads = [SelfEnergyOnly(lead) for lead in syst.leads]
    else:
        syst = syst.precalculate(0.3, what=what)
    assert_allclose(transport.conductance_matrix(syst, 0.3), [[G, -G], [-G, G]])
    state = transport.scattering_state(syst, 0.3)
    assert_allclose(state.density, density(device(), 0.3))


@pytest.mark.filterwarnings("ignore:.*Infinite system with disconnected cells")
@pytest.mark.parametrize("precalculated", [False, True])
def test_a_lead_without_hoppings_is_a_wall(precalculated):
    syst, lead = device(), kwant.Builder(kwant.TranslationalSymmetry((0, 1)))
    G = kwant.smatrix(syst.finalized(), 0.3).transmission(1, 0)
    lead[SQUARE(1, 0)] = 0
    syst.leads.append(kwant.builder.BuilderLead(lead, []))
    syst = syst.finalized().precalculate(0.3) if precalculated else syst
    assert kb.conductance(syst, 0.3) == pytest.approx(G)
    assert transport.scattering_state(syst, 0.3).density.any()


def test_the_mumps_is_the_one_that_kwant_chose(monkeypatch):
    chosen = pytest.importorskip("kwant.solvers.mumps", exc_type=ImportError)
    factorized = []

    class Context:
        def analyze(self, matrix, **options):
            pass

        def factor(self, matrix, **options):
            factorized.append(matrix)
            self.solve = splu(matrix.tocsc()).solve

    expected = density(device(), 0.3)
    monkeypatch.setattr(chosen, "MUMPSContext", Context)
    assert_allclose(transport.scattering_state(device(), 0.3).density, expected)
    assert len(factorized) == 1


def walled(length, barrier, wall):
    syst = kb.attach_leads(wire(), length)
    syst[(SQUARE(x, 0) for x in barrier)] = 5
    syst[SQUARE(0, 1)], syst[SQUARE(0, 1), SQUARE(0, 0)] = wall, -1
    return syst


@pytest.mark.parametrize("wall", [1e6, 1e12, 1e100])
def test_waves_behind_a_barrier_next_to_a_hard_wall(wall):
    syst = walled(100, range(1, 11), wall)
    found = transport.scattering_state(syst, 0.3).density
    assert_allclose(found, density(syst, 0.3), rtol=1e-8)


@pytest.mark.parametrize("detuning", [1e-6, 2e-9, 1e-10, 1e-12])
@pytest.mark.parametrize("bound_state", [False, True])
def test_waves_at_a_narrow_resonance(detuning, bound_state):
    syst = walled(23, set(range(1, 22)) - {11}, 1e6)
    # This level's width is 1e-14, whatever the ends of the region look like.
    inner = np.diag([5.0] * 10 + [0] + [5] * 10) - np.eye(21, k=1) - np.eye(21, k=-1)
    energy = np.linalg.eigvalsh(inner)[0] + detuning
    expected = density(syst, energy)
    if bound_state:
        syst[SQUARE(30, 30)], expected = energy, np.r_[expected, 0]
    found = transport.scattering_state(syst, energy).density
    assert_allclose(found, expected, rtol=1e-14 / detuning, atol=1e-30)


def test_a_bound_state_stays_out_where_the_waves_have_a_node():
    # In a hidden basis, the second orbital is a closed chain with a level at 1.
    lat, u = kwant.lattice.square(norbs=2), random_unitary(np.random.default_rng(0), 2)
    syst, reference = device(), device()
    for y, each in enumerate([[0.7, 0], [0.7, 0]], 1):
        onsite = u @ np.diag(each) @ u.conj().T
        syst[lat(1, y)] = (onsite + onsite.conj().T) / 2
        reference[SQUARE(1, y)] = each[0]
    syst[lat(1, 1), SQUARE(1, 0)], syst[lat(1, 1), lat(1, 2)] = u[:, :1], np.eye(2)
    reference[SQUARE(1, 1), SQUARE(1, 0)] = reference[SQUARE(1, 1), SQUARE(1, 2)] = 1
    found = transport.scattering_state(syst, 1).density
    assert_allclose(np.sort(found), np.sort(density(reference, 1)), rtol=1e-10)


@pytest.mark.parametrize("wall", [1e8, 1e12, 1e20])
def test_a_hard_wall_in_the_leads(wall):
    soft, hard = wire(3), wire(4)
    hard[SQUARE(0, 3)] = wall
    soft, hard = (kb.attach_leads(each, 3) for each in (soft, hard))
    soft[SQUARE(1, 0)] = hard[SQUARE(1, 0)] = 0.8
    for energy in 0.3, 2:
        expected, found = (
            [(c.k, c.velocity, c.transmission) for c in kb.channels(each, energy)]
            for each in (soft, hard)
        )
        assert_allclose(found, expected, atol=1e-3 if energy == 2 else 1e-7)


def test_a_hard_wall_in_a_self_energy():
    syst = device()
    G = kwant.smatrix(syst.finalized(), 0.3).transmission(1, 0)
    syst[SQUARE(2, 1)], syst[SQUARE(2, 1), SQUARE(2, 0)] = 0, -1
    sigma = np.diag([syst.leads[1].finalized().selfenergy(0.3)[0, 0], 1e14])
    interface = [SQUARE(2, 0), SQUARE(2, 1)]
    syst.leads[1] = kwant.builder.SelfEnergyLead(lambda *_: sigma, interface, ())
    assert kb.conductance(syst, 0.3) == pytest.approx(G)


def test_a_hard_wall_in_a_motif():
    blocks = {0: np.diag([0, 1e9]), 1: np.eye(2)}
    model = kb.Model.from_blocks(blocks, 0.5 * np.eye(2), np.eye(2))
    found = [
        (c.k, c.velocity) for c in transport.hinge_channels(model, 1, closed_form=True)
    ]
    assert_allclose(found, [(-np.pi / 3, 3**0.5), (np.pi / 3, -(3**0.5))], rtol=1e-6)


def test_columns_in_batches(monkeypatch):
    syst = kb.attach_leads(wire(5), 4)
    syst[SQUARE(1, 1)] = 1
    monkeypatch.setattr(_linear, "_AMPLITUDES_AT_ONCE", 40)
    assert_like_kwant(syst)


@pytest.mark.parametrize("thickness", [10, 100])
def test_large_resistances(thickness):
    syst = walled(thickness + 12, range(6, thickness + 6), 0)
    G = kwant.smatrix(syst.finalized(), 0.3).transmission(1, 0)
    R = transport.resistance(syst, 0.3, current=(0, 1), voltage=(0, 1))
    assert G < 1e-12
    assert pytest.approx(1) == R * G


@pytest.mark.parametrize("voltage", [(0, 1), (0, 2), (2, 3), (4, 5), (3, 4)])
def test_small_resistances_in_series_with_large_ones(voltage):
    order, steps = [0, 2, 3, 4, 5, 1], [2, 3, 1e30, 5, 1e25]
    links = np.zeros((6, 6))
    links[order[:-1], order[1:]] = links[order[1:], order[:-1]] = 1 / np.array(steps)
    start, stop = map(order.index, voltage)
    found = four_terminal(np.diag(links.sum(axis=0)) - links, (0, 1), voltage)
    assert found == pytest.approx(sum(steps[start:stop]))


def test_rounding_noise_is_no_connection():
    # Each lead is open to one spin along an oblique axis, and nothing flips it.
    lat, spin = kwant.lattice.square(norbs=2), 0.6 * SX + 0.48 * SY + 0.64 * SZ
    syst = kwant.Builder()
    syst[(lat(x, 0) for x in range(3))] = 0.3 * spin
    syst[lat.neighbors()] = -np.eye(2)
    for step in -1, 1:
        lead = kwant.Builder(kwant.TranslationalSymmetry((step, 0)))
        lead[lat(0, 0)] = 3 * (np.eye(2) + step * spin)
        lead[lat.neighbors()] = -np.eye(2)
        syst.attach_lead(lead)
    with pytest.warns(RuntimeWarning, match="no channel joins"):
        assert np.isnan(transport.resistance(syst, 0.3, current=(0, 1), voltage=(0, 1)))


@pytest.mark.parametrize("in_lead", [False, True])
def test_a_random_value_function_is_drawn_again(in_lead):
    syst, rng = device(), np.random.default_rng(0)
    kb.add_disorder(syst)
    target = syst.leads[0].builder if in_lead else syst
    target[SQUARE(0, 0)] = lambda site: rng.uniform(-1, 1)
    with pytest.warns(Warning, match="call"):
        average = transport.disorder_average(syst, 0.3, samples=6, params={"W": 0})
    assert len(set(average.conductances)) == 6


@pytest.mark.parametrize(
    "func",
    [
        kb.channels,
        transport.hinge_transmission,
        transport.scattering_state,
        transport.conductance_curve,
        lambda syst, energy, A: transport.hinge_windows(syst, A=A),
    ],
)
def test_A_must_leave_B_sites(func):
    syst, other = kb.attach_leads(wire(3), 3), kwant.lattice.square(name="B", norbs=1)
    with pytest.raises(ValueError, match="no B site"):
        func(syst, 0.3, A=SQUARE)
    syst[other(1, 5)], syst[other(1, 5), SQUARE(1, 2)] = 0, 1
    with pytest.raises(ValueError, match="no B site"):
        func(syst, 0.3, A=SQUARE)


def test_sizes_are_refused_with_an_estimate(monkeypatch):
    syst = kb.attach_leads(wire(5), 3)
    with pytest.raises(ValueError, match=r"points asks for .* about \d+ days"):
        transport.hinge_windows(syst, points=1e9)
    monkeypatch.setattr(_linear, "_MAX_SOLVED_AMPLITUDES", 20)
    with pytest.raises(ValueError, match=r"75 amplitudes .* MB"):
        transport.scattering_state(syst, 0.1)
    monkeypatch.setattr(_leads, "_MAX_LEAD_ORBITALS", 4)
    with pytest.raises(ValueError, match=r"Lead 0 asks for 5 orbitals .* MB"):
        kb.conductance(syst, 0.3)


def test_a_device_in_the_basis_of_landau_levels():
    continuum = pytest.importorskip("kwant.continuum")
    template = continuum.discretize_landau("k_x**2 + k_y**2 + k_z**2 + V(z)", N=3)
    syst, lead = kwant.Builder(), kwant.Builder(kwant.TranslationalSymmetry((-1, 0)))
    syst.fill(template, lambda site: 0 <= site.pos[0] < 4, (0,))
    lead.fill(template, lambda site: True, (0,))
    syst.attach_lead(lead)
    syst.attach_lead(lead.reversed())
    params = {"B": 0.2, "V": lambda z: 0.3 * (z == 2)}
    expected = kwant.smatrix(syst.finalized(), 1.1, params=params).transmission(1, 0)
    assert_allclose(kb.conductance(syst, 1.1, params=params), expected)
    found = kb.channels(syst, 1.1, params=params)
    assert_allclose(sum(channel.transmission for channel in found), expected)
    state = transport.scattering_state(syst, 1.1, params=params)
    assert_allclose(state.hinge_currents.sum(axis=1), expected)
