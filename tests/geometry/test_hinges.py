"""The names of hinges and corners, on lattices without A sites."""

import pickle

import kwant
import numpy as np
import pytest
from plain import bbh, hinge_insulator, qwz, template, uniform

import kwant_boundaries as kb
from kwant_boundaries import devices, transport
from kwant_boundaries.geometry import Sample, Section
from kwant_boundaries.systems import read_graph

CHIRAL = template(hinge_insulator())
FORWARD = [("first", "first"), ("last", "last")]


def recut(bulk, periods):
    """Return the same lattice with other periods."""
    result = kwant.Builder(kwant.TranslationalSymmetry(*periods))
    result.fill(bulk, lambda site: True, next(iter(bulk.sites())))
    return result


def section(syst):
    graph = read_graph(syst)
    return graph.sites, Section(Sample(graph, graph.symmetry))


def test_the_chiral_hinge_current_goes_round_a_notch():
    device = kb.Model(CHIRAL, codim=2).device((8, 8), 10)
    removed = devices.cut_notch(device, FORWARD[0], span=(4, 7), depth=(3, 3))
    assert {tuple(s.tag) for s in removed} == {
        (x, y, 4 + z) for x, y, z in np.ndindex(3, 3, 3)
    }
    paths = transport.hinge_transmission(device, 0.2)
    assert paths.matrix.sum() == pytest.approx(1.995510, abs=1e-6)
    assert [paths[h, h] for h in FORWARD] == pytest.approx([0.9955, 1], abs=1e-3)


@pytest.mark.parametrize(
    "periods",
    [
        [(0, 1, 0), (1, 0, 0), (0, 0, 1)],
        [(0, -1, 0), (1, 0, 0), (0, 0, -1)],
        [(-1, 0, 0), (0, 1, 0), (0, 0, 2)],
    ],
)
def test_hinges_are_named_by_the_periods_of_the_template(periods):
    model = kb.Model(recut(CHIRAL, periods), codim=2)
    device = model.device((4, 4), 4)
    devices.add_probe(device, ("last", None), span=(1, 2), coupling=0, metal_hopping=1)
    device = pickle.loads(pickle.dumps(device))
    state = transport.scattering_state(device.finalized(), 0.3)
    assert np.allclose(state.axis, periods[2]) and state.period.max() == 3
    channels = kb.channels(device, 0.3)
    assert len(channels) == 2
    for channel in channels:
        solutions = [s for s in model.solve(channel.k) if abs(s.energy - 0.3) < 0.05]
        assert channel.hinge in [s.boundary for s in solutions]
        flow = state.hinge_currents[:, state.hinges.index(channel.hinge)]
        assert flow == pytest.approx([1] * 3, abs=0.1)
        peak = channel.layout.sites[channel.layout.weights(channel.vector).argmax()]
        on_hinge = devices.region(device, channel.hinge, span=(2, 3))
        sites = list(filter(on_hinge, device.sites()))
        assert {tuple(site.tag)[:2] for site in sites} == {tuple(peak.tag)[:2]}
        assert {model.template.symmetry.which(site)[2] for site in sites} == {2}


@pytest.mark.parametrize("periods", [[(0, -2), (1, 0)], [(-1, 1), (0, 1)]])
def test_edges_and_depths_count_the_cells_of_the_template(periods):
    model = kb.Model(recut(template(qwz()), periods), codim=1)
    which = model.template.symmetry.which
    wire, bare = model.build(5), model.device(5, 3, leads=False)
    for syst in wire, wire.reversed(), bare, model.device(5, 3):
        edge = set(filter(devices.region(syst, "last", depth=2), syst.sites()))
        assert edge == {site for site in syst.sites() if which(site)[0] >= 3}
    [channel] = kb.channels(syst, 0.1)
    solution = min(model.solve(channel.k), key=lambda s: abs(s.energy - 0.1))
    assert channel.hinge == solution.boundary
    assert transport.hinge_transmission(syst, 0.1)[
        channel.hinge[0], channel.hinge[0]
    ] == pytest.approx(1)


def test_a_hand_written_device_with_a_probe_keeps_its_hinges():
    wire = kwant.Builder(kwant.TranslationalSymmetry((0, 0, 1)))
    wire.fill(CHIRAL, lambda s: max(abs(s.tag[0]), abs(s.tag[1])) < 3, (0, 0, 0))
    device = kb.attach_leads(wire, 6)
    devices.add_probe(device, FORWARD[1], span=(2, 4), coupling=1, metal_hopping=1)
    state = transport.scattering_state(device, 0.2)
    currents = dict(zip(state.hinges, state.hinge_currents.T, strict=True))
    assert currents[FORWARD[0]] == pytest.approx([1] * 5, abs=0.05)
    assert currents[FORWARD[1]][0] > 0.95 and currents[FORWARD[1]][-1] < 0.2


def test_a_triangular_prism_has_three_hinges():
    lat = kwant.lattice.cubic(norbs=1)
    bulk = uniform(lat, np.eye(3))
    wire = kb.Model(bulk, codim=2).build((6, 6), outline="simplex")
    corners = {("first", "first"): (0, 0), ("first", "last"): (0, 5)}
    corners["last", "first"] = (5, 0)
    for depth, corner in enumerate(corners.values()):
        wire[lat(*corner, 0)] = -20 - 10 * depth
    device = kb.attach_leads(wire, 2)
    for depth, name in enumerate(corners):
        energy = -20 - 10 * depth
        assert [c.hinge for c in kb.channels(device, energy)] == [name]
    state = transport.scattering_state(device, energy)
    assert state.hinges == tuple(corners)
    assert state.hinge_currents[0] == pytest.approx([0, 0, 1], abs=1e-3)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("outline", ["box", "simplex"])
def test_the_corners_share_a_sample_equally(dim, outline):
    lat = kwant.lattice.general(np.eye(dim), norbs=1)
    model = kb.Model(uniform(lat, np.eye(dim)), codim=dim)
    sites, view = section(model.build((5,) * dim, outline=outline).finalized())
    count = 2**dim if outline == "box" else dim + 1
    assert view.shares.sum(axis=0) == pytest.approx([len(sites) / count] * count)
    tip = np.array([site == lat(4, *[0] * (dim - 1)) for site in sites], float)
    assert view.hinge_of(tip) == ("last", *["first"] * (dim - 1))


def test_notches_leave_the_corners_their_names():
    model = kb.Model(uniform(kwant.lattice.square(norbs=1), np.eye(2)), codim=2)
    for outline in "box", "simplex":
        flake = model.build((9, 9), outline=outline)
        names = section(flake)[1].hinges
        for name in names:
            devices.cut_notch(flake, name)
            assert section(flake)[1].hinges == names


@pytest.mark.parametrize(("gamma", "count"), [(0.6, 4), (0.7, 4), (1.5, 0)])
def test_corner_states_that_tunnelling_has_split_are_on_corners(gamma, count):
    flake = kb.Model(template(bbh(gamma=gamma)), codim=2).build((8, 8))
    levels = kb.spectrum(flake, locate=True)
    assert np.sum(np.abs(levels.energies) < 0.1) == count
    assert np.array_equal(levels.location == "corner", np.abs(levels.energies) < 0.1)
