"""Sides of samples that have no A sites, against the positions of their sites."""

import copy
import itertools

import kwant
import numpy as np
import pytest
from plain import uniform

import kwant_boundaries as kb
from kwant_boundaries import devices

SQUARE, CUBIC = kwant.lattice.square(norbs=1), kwant.lattice.cubic(norbs=1)
HONEYCOMB, KAGOME = kwant.lattice.honeycomb(norbs=1), kwant.lattice.kagome(norbs=1)
METAL = {"coupling": 0.8, "metal_hopping": 2.0}


class Named(kwant.builder.SiteFamily):
    def normalize_tag(self, tag):
        return tag


def cut(lat, inside, *periods):
    syst = kwant.Builder(kwant.TranslationalSymmetry(*periods) if periods else None)
    start = [0] * len(lat.prim_vecs)
    syst.fill(uniform(lat, lat.prim_vecs), inside, lat.sublattices[0](*start))
    return syst


def block(lat, *shape):
    return cut(
        lat, lambda s: all(0 <= m < n for m, n in zip(s.tag, shape, strict=True))
    )


def chosen(syst, side, **options):
    return set(filter(devices.region(syst, side, **options), syst.sites()))


def where(syst, condition):
    """Return the sites whose tags meet a condition, of which there must be some."""
    sites = {s for s in syst.sites() if len(s.tag) > 1 and condition(*s.tag)}
    assert sites
    return sites


def touched(syst, lead):
    return {site for end in syst.leads[lead].interface for site in syst.neighbors(end)}


def with_leads(syst, wire):
    syst.attach_lead(wire.reversed())
    syst.attach_lead(wire)
    return syst


@pytest.mark.parametrize("axis", range(3))
@pytest.mark.parametrize("kind", ["kwant", "backward", "attach_leads", "bare"])
def test_a_bar_along_any_axis(axis, kind):
    shape = np.insert([3, 4], axis, 6)
    bar = block(CUBIC, *shape)
    wire = cut(
        CUBIC,
        lambda s: all(0 <= m < n for m, n in zip(np.delete(s.tag, axis), (3, 4))),  # noqa: B905
        np.eye(3)[axis],
    )
    if kind == "attach_leads":
        bar = kb.attach_leads(wire, 6)
    elif kind != "bare":
        with_leads(bar, wire.reversed() if kind == "backward" else wire)

    def sites(across, periods):
        rows = [5 - n if kind == "backward" else n for n in periods]
        return {CUBIC(*np.insert(m, axis, n)) for m in across for n in rows}

    wedge, hinge = [(0, 3), (1, 3), (0, 2)], ["first", "last"]
    assert chosen(wire, hinge, depth=2) == {
        CUBIC(*np.insert(m, axis, 0)) for m in wedge
    }
    assert chosen(bar, hinge, span=(1, 3), depth=2) == sites(wedge, [1, 2])
    whole = [*hinge[:axis], None, *hinge[axis:]]
    assert chosen(bar, whole, span=(1, 3), depth=2) == sites(wedge, [1, 2])
    face = sites([(2, m) for m in range(4)], range(6))
    assert chosen(bar, ("last", None)) == face
    end = [None] * axis + ["first"] + [None] * (2 - axis)
    assert chosen(bar, end) == where(bar, lambda *tag: tag[axis] == 0)
    notch = devices.cut_notch(bar, hinge, span=(2, 3), depth=(2, 3))
    assert set(notch) == sites(itertools.product([0, 1], [1, 2, 3]), [2])
    devices.add_probe(bar, ("last", "last"), span=(3, 5), **METAL)
    assert touched(bar, -1) == sites([(2, 3)], [3, 4])


@pytest.mark.parametrize("lat", [SQUARE, HONEYCOMB, KAGOME])
def test_a_flake_has_corners_edges_and_ends(lat):
    flake = block(lat, 7, 4)
    assert chosen(flake, ("last", "first")) == where(flake, lambda *m: m == (6, 0))
    edge = where(flake, lambda x, y: x == 0 and y in (1, 2))
    assert chosen(flake, ("first", None), span=(1, 3)) == edge
    for along, low, high in [(None, 0, 6), (1, 0, 3)]:
        bar, axis = copy.copy(flake), along or 0
        devices.add_contacts(bar, along=along, **METAL)
        assert touched(bar, 0) == where(bar, lambda *m: m[axis] == low)  # noqa: B023
        assert touched(bar, 1) == where(bar, lambda *m: m[axis] == high)  # noqa: B023
    # The contacts now tell the direction of the bar.
    devices.add_probe(bar, "first", span=(1, 3), **METAL)
    assert touched(bar, 2) == edge
    state = kb.transport.scattering_state(bar, 0.3)
    assert state.hinges == (("first",), ("last",))
    assert state.hinge_currents[0].sum() == pytest.approx(
        kb.conductance(bar, 0.3) + kb.conductance(bar, 0.3, leads=(2, 0))
    )


def test_a_rectangle_of_graphene_has_its_sides_along_x_and_y():
    flake = cut(HONEYCOMB, lambda s: 0 <= s.pos[0] < 7.9 and 0 <= s.tag[1] < 6)

    def at(condition):
        return {site for site in flake.sites() if condition(*site.pos, site.tag[1])}

    assert chosen(flake, ("first", None)) == at(lambda x, y, row: x == 0)
    top = at(lambda x, y, row: row == 5 and 2 <= x < 4)
    assert chosen(flake, "last", span=(2, 4)) == top
    right = at(lambda x, y, row: x >= 7)
    devices.add_contacts(flake, **METAL)
    assert touched(flake, 1) == right


def test_a_rectangular_wire_on_a_slanted_lattice():
    lat = kwant.lattice.general([(1, 0, 0), (0.5, 0.75**0.5, 0), (0, 0, 1)], norbs=1)
    wire = cut(lat, lambda s: 0 <= s.pos[0] < 2.9 and 0 <= s.tag[1] < 9, (0, 0, 1))
    corner = lat(-4, 8, 0)
    assert corner in chosen(wire, ("first", "last")) - chosen(wire, ("last", None))
    wire[lat(0, 0, 0)] = -20
    [channel] = kb.channels(kb.attach_leads(wire, 1), -20)
    assert channel.hinge == ("first", "first")


@pytest.mark.parametrize(
    ("lat", "period", "across"),
    [
        (HONEYCOMB, (1, 0), (0, 1)),
        (HONEYCOMB, (-1, 2), (2, 1)),
        (KAGOME, (0, 1), (1, 0)),
        (SQUARE, (1, 1), (-1, 1)),
    ],
)
def test_ribbons_in_any_direction(lat, period, across):
    ribbon = cut(lat, lambda s: 0 <= np.dot(s.tag, across) < 5, lat.vec(period))
    device = kb.attach_leads(ribbon, 6)
    for syst in ribbon, device:
        last = where(syst, lambda *m: np.dot(m, across) >= 3)
        assert chosen(syst, "last", depth=2) == last
    expected = {s for s in last if ribbon.symmetry.which(s)[0] in (2, 3)}
    assert set(devices.cut_notch(device, "last", span=(2, 4), depth=2)) == expected


@pytest.mark.parametrize("by_kwant", [False, True])
def test_span_counts_periods_where_leads_have_larger_cells(by_kwant):
    wire = cut(SQUARE, lambda s: 0 <= s.tag[1] < 3, (1, 0))
    wire[kwant.HoppingKind((2, 0), SQUARE)] = 0.3
    device = with_leads(block(SQUARE, 8, 3), wire) if by_kwant else None
    device = device or kb.attach_leads(wire, 8)
    start = min(site.tag[0] for site in device.sites())
    assert chosen(device, "last", span=(3, 4)) == {SQUARE(start + 3, 2)}


def test_a_hall_bar_has_its_edge_between_its_arms():
    bar = cut(
        SQUARE, lambda s: 0 <= s.tag[0] < 9 and 0 <= s.tag[1] < 4 + 2 * (s.tag[0] < 2)
    )
    with_leads(bar, cut(SQUARE, lambda s: 0 <= s.tag[1] < 4, (1, 0)))
    bar.attach_lead(cut(SQUARE, lambda s: 0 <= s.tag[0] < 2, (0, 1)))
    assert devices.cut_notch(bar, "last", span=(4, 6)) == [SQUARE(4, 3), SQUARE(5, 3)]
    with pytest.raises(ValueError, match="whole sample"):
        devices.cut_notch(bar, "first", span=(6, 7), depth=4)


def test_the_sides_of_a_triangle():
    flake = cut(KAGOME, lambda s: min(s.tag) >= 0 and sum(s.tag) < 5)
    for side, condition in [
        (("first", "first"), lambda *m: m == (0, 0)),
        (("last", "first"), lambda *m: m == (4, 0)),
        (("first", None), lambda x, y: x == 0),
        (("last", "last"), lambda x, y: x + y == 4),
    ]:
        assert chosen(flake, side) == where(flake, condition)


def test_the_ends_of_a_chain_and_the_faces_of_a_slab():
    chain = block(kwant.lattice.chain(norbs=1), 5)
    assert [site.tag[0] for site in chosen(chain, "last")] == [4]
    devices.add_contacts(chain, coupling=1, metal_hopping=1)
    assert kb.conductance(chain, 0.4) == pytest.approx(1)
    slab = cut(CUBIC, lambda s: 0 <= s.tag[1] < 4, (1, 0, 0), (0, 0, 1))
    assert (
        chosen(slab, "last") == chosen(slab, (None, "last", None)) == {CUBIC(0, 3, 0)}
    )


def test_the_channels_of_a_contact_are_those_of_one_chain():
    bar = block(SQUARE, 5, 3)
    devices.add_contacts(bar, coupling=1, metal_hopping=1)
    found = [(c.k, c.velocity) for c in kb.channels(bar, -2 * np.cos(1))]
    assert np.allclose(found, [(1, 2 * np.sin(1))] * 3)


def test_all_spellings_of_a_side_mean_the_same():
    stack = kb.models.honeycomb_stack()
    device = stack.device((5, 5), 2)
    paths = kb.transport.hinge_transmission(device, 0.02, params=stack.params)
    tip = chosen(device, ("first", None))
    for word, form in itertools.product(
        [None, "middle", "extended"], [tuple, list, np.array]
    ):
        side = form(["first", word])
        assert chosen(device, side) == tip
        assert paths[side, side] == pytest.approx(1)
        assert kb.design(0, side, 2).solve()[0].boundary == ("first", "extended")
    assert paths[None, None] == 0
    with pytest.raises(KeyError, match="two of the hinges"):
        paths["first", "first"]


def test_places_that_a_sample_does_not_have():
    bar, dots = block(CUBIC, 3, 3, 5), kwant.Builder()
    dots[Named("dots", "", 1)("dot")] = 0
    face = (None, None, "first")
    for message, call in [
        ("3 open direction", lambda: devices.region(bar, "first")),
        ("for just one direction", lambda: devices.region(bar, face, span=(0, 1))),
        ("for each word", lambda: devices.region(bar, face, depth=(1, 2))),
        ("Each depth", lambda: devices.region(bar, face, depth=(1, 1, 0))),
        ("can run: 0, 1, 2", lambda: devices.add_contacts(bar, along=3, **METAL)),
        ("named sides", lambda: devices.region(dots, "first")),
        ("known ends", lambda: devices.add_contacts(dots, **METAL)),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
