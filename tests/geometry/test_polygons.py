"""Corners of hexagons and other polygons have one name each, in every result."""

import itertools

import kwant
import numpy as np
import pytest
from plain import uniform

import kwant_boundaries as kb
from kwant_boundaries import devices
from kwant_boundaries.geometry import Sample, Section
from kwant_boundaries.systems import read_graph

ROOT = 3**0.5 / 2
SIXTY, HUNDRED_TWENTY = [(1, 0), (0.5, ROOT)], [(1, 0), (-0.5, ROOT)]
STACK = kwant.lattice.general([(1, 0, 0), (-0.5, ROOT, 0), (0, 0, 1)], norbs=1)
HEXAGON = [(4, 0), (0, 4), (-4, 4), (-4, 0), (0, -4), (4, -4)]
POLYGONS = {
    "hexagon": (SIXTY, HEXAGON),
    "hexagon at 120": (HUNDRED_TWENTY, [(x + y, y) for x, y in HEXAGON]),
    "turned hexagon": (SIXTY, [(3, 3), (-3, 6), (-6, 3), (-3, -3), (3, -6), (6, -3)]),
    "long hexagon": (SIXTY, [(7, 0), (3, 4), (-4, 4), (-4, 0), (0, -4), (7, -4)]),
    "sheared box": (np.eye(2), [(0, 0), (8, 0), (16, 8), (8, 8)]),
    "slanted box": (np.eye(2), [(0, 0), (8, 0), (12, 8), (4, 8)]),
    "trapezoid": (SIXTY, [(0, 0), (12, 0), (6, 6), (0, 6)]),
    "pentagon": (np.eye(2), [(6, 0), (12, 0), (12, 12), (0, 12), (0, 6)]),
    "octagon": (
        np.eye(2),
        [(4, 0), (9, 0), (13, 4), (13, 9), (9, 13), (4, 13), (0, 9), (0, 4)],
    ),
}


def polygon(vectors, corners, wire=False):
    """Cut a convex polygon, whose corners run anticlockwise, or a wire on it."""
    if wire:
        vectors = [(*vector, 0) for vector in vectors] + [(0, 0, 1)]
    lat = kwant.lattice.general(vectors, norbs=1)
    sides = list(zip(corners, [*corners[1:], corners[0]], strict=True))

    def inside(site):
        x, y, *_ = site.tag
        return all((c - a) * (y - b) >= (d - b) * (x - a) for (a, b), (c, d) in sides)

    syst = kwant.Builder(kwant.TranslationalSymmetry((0, 0, 1)) if wire else None)
    tips = [lat(*corner, *[0] * wire) for corner in corners]
    syst.fill(uniform(lat, lat.prim_vecs), inside, tips[0])
    return syst, tips


def names_of(syst):
    graph = read_graph(syst)
    return Section(Sample(graph, graph.symmetry)).hinges


@pytest.mark.parametrize("shape", POLYGONS)
def test_spectrum_region_and_charge_agree_on_each_corner(shape):
    flake, tips = polygon(*POLYGONS[shape])
    # A deep well binds one state to each corner. All other sites stay empty.
    flake[list(flake.sites())] = 50
    for i, tip in enumerate(tips):
        flake[tip] = -10 * (i + 1)
    levels = kb.spectrum(flake, near=-200, count=len(tips), locate=True)
    sides = [tuple(side) for side in levels.side[::-1].tolist()]
    assert set(levels.location) == {"corner"} and len(set(sides)) == len(tips)
    for side, tip in zip(sides, tips, strict=True):
        assert list(filter(devices.region(flake, side), flake.sites())) == [tip]
    charge = kb.topology.corner_charge(flake, fermi=-15, filling=0)
    expected = {side: float(side != sides[0]) for side in sides}
    assert dict(charge) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("shape", ["hexagon", "hexagon at 120"])
def test_a_hexagonal_wire_has_six_hinges(shape):
    wire, tips = polygon(*POLYGONS[shape], wire=True)
    for i, tip in enumerate(tips):
        wire[tip] = -20 - 10 * i
    device = kb.attach_leads(wire, 5)
    hinges = [kb.channels(device, -20 - 10 * i)[0].hinge for i in range(6)]
    assert len(set(hinges)) == 6
    state = kb.transport.scattering_state(device, -20)
    assert state.hinge_currents[0, state.hinges.index(hinges[0])] == pytest.approx(
        1, abs=1e-3
    )
    for hinge, tip in zip(hinges, tips, strict=True):
        wedge = set(filter(devices.region(wire, hinge, depth=2), wire.sites()))
        assert len(wedge) == 3
        assert max(np.linalg.norm(s.pos - tip.pos) for s in wedge) < 1.001
        notch = devices.cut_notch(device, hinge, span=(2, 3))
        assert [tuple(site.tag) for site in notch] == [(*tuple(tip.tag)[:2], 2)]


def turned(tag, times=1):
    """Turn the tag of a site by 120 degrees, on the lattice `SIXTY`."""
    x, y = tag
    return turned((-x - y, x), times - 1) if times else (x, y)


@pytest.mark.parametrize("depth", [1, 2, 4, (3, 3)])
@pytest.mark.parametrize("shear", [0, 1, -2])
@pytest.mark.parametrize(
    "corners",
    [[(8, -4)], [(7, 0)], [(7, 2)], [(6, 0), (0, 6)], [(4, 4), (-4, 8)]],
    ids=["triangle", "turned triangle", "chiral triangle", "hexagon", "turned hexagon"],
)
def test_corners_that_are_alike_have_the_same_regions(corners, shear, depth):
    """That holds whichever lattice vectors describe the polygon."""
    corners = [turned(corner, times) for times in range(3) for corner in corners]
    vectors = np.array([(1, 0), (-shear, 1)]) @ SIXTY
    flake, tips = polygon(vectors, [(x + shear * y, y) for x, y in corners])
    regions = {
        frozenset(
            (x - shear * y, y)
            for x, y in (s.tag for s in filter(region, flake.sites()))
        )
        for region in (devices.region(flake, n, depth=depth) for n in names_of(flake))
    }
    assert len(regions) == len(tips) and len(set(map(len, regions))) == 1
    assert {frozenset(map(turned, region)) for region in regions} == regions


@pytest.mark.parametrize(
    "model, removed",
    [(kb.models.breathing_kagome(), 18), (kb.models.breathing_pyrochlore(), 40)],
)
def test_notches_at_the_tips_of_a_simplex(model, removed):
    sample = model.build(8, outline="simplex", termination="cell")
    for name in names_of(sample):
        inside = devices.region(sample, name, depth=3)
        assert (
            sum(inside(s) and s.family.is_A for s in sample.sites()) * (model.codim + 1)
            == removed
        )


def test_a_block_at_the_corner_of_a_triangle_has_a_depth_for_each_face():
    flake, _ = polygon(SIXTY, [(0, 0), (8, 0), (0, 8)])
    for side, holds in [
        (("first", "first"), lambda x, y: x < 2 and y < 3),
        (("last", "first"), lambda x, y: x + y > 6 and y < 3),
    ]:
        block = devices.region(flake, side, depth=(2, 3))
        assert all(block(site) == holds(*site.tag) for site in flake.sites())


def test_none_leaves_a_direction_free_on_a_hexagon():
    flake, _ = polygon(*POLYGONS["hexagon"])
    face = set(filter(devices.region(flake, (None, "last")), flake.sites()))
    assert face == {site for site in flake.sites() if site.tag[1] == 4}


def test_a_hexagonal_prism_has_the_corners_of_its_base_at_both_ends():
    flake, _ = polygon(*POLYGONS["hexagon"])
    prism = kb.attach_leads(polygon(*POLYGONS["hexagon"], wire=True)[0], 5)
    ends = itertools.product(names_of(flake), ["first", "last"])
    prism.leads.clear()
    assert set(names_of(prism)) == {(*base, end) for base, end in ends}


@pytest.mark.parametrize(("size", "depth"), [(6, 2), (8, 3), (8, (3, 3))])
@pytest.mark.parametrize("second", [("last", "last"), ("last", "first")])
def test_a_small_box_with_two_notches_stays_a_box(size, depth, second):
    far = size - 1
    flake, _ = polygon(np.eye(2), [(0, 0), (far, 0), (far, far), (0, far)])
    names = names_of(flake)
    for corner in ("first", "first"), second:
        devices.cut_notch(flake, corner, depth=depth)
    assert names_of(flake) == names


def test_the_position_of_each_corner():
    flake, tips = polygon(*POLYGONS["hexagon"])
    graph = read_graph(flake)
    positions = Section(Sample(graph, graph.symmetry)).positions
    assert np.allclose(positions["last", "middle"], tips[0].pos)
    assert np.allclose(positions["first", "last"], tips[2].pos)


def test_a_slanted_box_has_the_names_of_a_box():
    flake, _ = polygon(*POLYGONS["slanted box"])
    assert names_of(flake) == tuple(itertools.product(["first", "last"], repeat=2))


@pytest.mark.parametrize(
    "model",
    [
        kb.models.pyrochlore_kane_mele(),
        kb.Model(uniform(STACK, STACK.prim_vecs), codim=2),
    ],
)
def test_the_hexagonal_device_of_a_model(model):
    device = model.device(5, 3, outline="hexagon")
    names = names_of(device)
    tips = []
    for name in names:
        sites = filter(devices.region(device, name, span=(1, 2)), device.sites())
        tips.append(np.mean([site.pos for site in sites], axis=0))
    radii = np.linalg.norm(tips - np.mean(tips, axis=0), axis=1)
    assert len(names) == 6 and radii == pytest.approx([radii[0]] * 6)
    assert radii[0] > 1
