"""Directions, terminations and outlines, against samples made by hand in Kwant."""

import itertools
import pickle

import kwant
import numpy as np
import plain
import pytest
from plain import SX, SZ

import kwant_boundaries as kb

HONEYCOMB = kwant.lattice.honeycomb(norbs=1)
ARMCHAIR = (1, 0), (-1, 2)


def graphene(periods=((1, 0), (0, 1))):
    bulk = kwant.Builder(kwant.TranslationalSymmetry(*map(HONEYCOMB.vec, periods)))
    bulk[HONEYCOMB.shape(lambda position: True, (0, 0))] = 0
    bulk[HONEYCOMB.neighbors()] = -1
    return bulk


def random_crystal(rng, dim, size=1):
    """Three sites at random places, in a cell of ``size`` tags along the first axis."""
    lat = kwant.lattice.general(
        np.eye(dim) + 0.3 * rng.normal(size=(dim, dim)), rng.random((3, dim)), norbs=1
    )
    periods = lat.prim_vecs * np.r_[size, np.ones(dim - 1)][:, None]
    bulk = kwant.Builder(kwant.TranslationalSymmetry(*periods))
    cell = [f(x, *[0] * (dim - 1)) for f in lat.sublattices for x in range(size)]
    for site in cell:
        bulk[site] = rng.normal()
    for tail, family in itertools.product(cell, lat.sublattices):
        for step in rng.integers(-1, 2, (2, dim)):
            if (head := family(*step + tail.tag)) != tail:
                bulk[tail, head] = complex(*rng.normal(size=2))
    return bulk


def levels(syst, k=None, params=None):
    return np.linalg.eigvalsh(plain.matrix(syst, k, params))


def zero_modes(model, k):
    return len(model.boundary_states(k, window=(-1e-6, 1e-6)))


def places(syst):
    return {tuple(np.round(site.pos, 6) + 0) for site in syst.sites()}


@pytest.mark.parametrize(
    ("periods", "counts"),
    [
        (((1, 0), (0, 1)), [0, 0, 2]),
        (((0, 1), (1, 0)), [2, 2, 0]),
        (ARMCHAIR, [0, 0, 0]),
        (((1, 0), (2, 1)), [4, 4, 2]),
    ],
    ids=["zigzag", "bearded", "armchair", "chiral"],
)
def test_edges_of_graphene(periods, counts):
    model = kb.Model(graphene(), codim=1, periods=periods)
    assert [zero_modes(model, k) for k in (0.1, 1, 2.8)] == counts
    by_hand = kb.Model(graphene(periods), codim=1)
    assert places(model.build(3)) == places(by_hand.build(3))
    np.testing.assert_allclose(model.bloch((1, 2)), by_hand.bloch((1, 2)), atol=1e-14)


def test_the_offset_turns_a_bearded_edge_into_a_zigzag_one():
    model = kb.Model(graphene(), codim=1, periods=[(0, 1), (1, 0)], offset=0.5)
    assert [zero_modes(model, k) for k in (1, 2.8)] == [0, 2]
    assert [abs(state.r[0]) for state in model.solve(k=2.8)] == pytest.approx(
        [2 * np.cos(1.4), 1 / (2 * np.cos(1.4))]
    )
    assert set(model.families.values()) == set(HONEYCOMB.sublattices)


@pytest.mark.parametrize("seed", range(8))
def test_any_cell_has_the_folded_bands_and_the_sites_asked_for(seed):
    rng = np.random.default_rng(seed)
    dim, codim = 2 + seed % 2, 1 + seed % 3 // 2
    bulk = random_crystal(rng, dim, size=1 + seed // 4)
    periods = np.zeros((dim, dim))
    while not 0.5 < abs(np.linalg.det(periods)) < 3.5:
        periods = rng.integers(-2, 3, (dim, dim))
    offset = rng.normal(size=codim)
    model = kb.Model(bulk, codim=codim, periods=periods, offset=offset)
    original, k = kb.Model(bulk, codim=1), rng.normal(size=dim)

    turns = np.array(list(np.ndindex(*[3] * dim))) @ np.linalg.inv(periods).T
    folded = k + 2 * np.pi * np.unique(np.round(turns % 1, 12) % 1, axis=0)
    expected = np.sort(np.linalg.eigvalsh([original.bloch(q) for q in folded]), None)
    found = np.linalg.eigvalsh(model.bloch(periods @ k))
    np.testing.assert_allclose(found, expected, atol=1e-9)

    # The sample has all sites in its range, with all bonds between them.
    sample, vectors = model.build((2,) * codim), periods @ bulk.symmetry.periods

    def is_inside(site):
        fractions = (site.pos @ np.linalg.inv(vectors))[:codim] - offset
        return bool(((fractions >= 0) & (fractions < 2)).all())

    assert len(sample.sites()) == 2**codim * len(expected)
    for site in sample.sites():
        assert is_inside(site)
        heads = set(filter(is_inside, bulk.neighbors(site)))
        assert set(sample.neighbors(site)) == heads
        assert all(sample[site, head] == bulk[site, head] for head in heads)


def test_periods_keep_the_cells_of_a_supercell_whole():
    chain = kwant.lattice.chain(norbs=1)
    ssh = kwant.Builder(kwant.TranslationalSymmetry([2]))
    ssh[[chain(0), chain(1)]] = 0
    ssh[chain(0), chain(1)], ssh[chain(1), chain(2)] = 0.5, 1
    for periods in [[-1]], [[3]], [[-2]]:
        sample = kb.Model(ssh, codim=1, periods=periods).build(20)
        assert np.count_nonzero(np.abs(levels(sample)) < 1e-4) == 2
    assert np.abs(levels(kb.Model(ssh, codim=1, offset=0.5).build(20))).min() > 0.5


def test_a_site_on_the_cut_is_inside():
    model = kb.Model(graphene(), codim=1, periods=[(0, 1), (1, 0)], offset=0.666667)
    assert set(model.template.sites()) == {HONEYCOMB.b(0, 0), HONEYCOMB.a(0, 1)}


def test_a_chosen_cell_survives_pickling_reversal_and_leads():
    model = kb.Model(graphene(), codim=1, periods=[(0, 1), (1, 0)], offset=0.5)
    again = pickle.loads(pickle.dumps(model))
    assert places(again.build(3)) == places(model.build(3))
    reverse, site = model.template.symmetry.reversed(), HONEYCOMB.a(2, 5)
    assert reverse.which(site) == -model.template.symmetry.which(site)
    assert reverse.to_fd(site) == model.template.symmetry.to_fd(site)
    smatrix = kwant.smatrix(model.device(6, 3).finalized(), 0.1)
    assert smatrix.transmission(1, 0) == pytest.approx(1)


def test_periods_with_A_sites_and_declared_symmetries():
    bulk = graphene()
    bulk.chiral = {HONEYCOMB.a: 1, HONEYCOMB.b: -1}
    bulk[HONEYCOMB.neighbors()] = lambda a, b, t: t
    model = kb.Model(
        bulk, A=HONEYCOMB.a, codim=1, periods=[(0, 1), (2, 0)], params={"t": -1}
    )
    ratios = sorted(abs(state.r[0]) for state in model.solve(k=1))
    assert ratios == pytest.approx(1 / (2 * np.array([np.cos(0.25), np.sin(0.25)])))
    assert len(model.build(3).chiral) == 4


def test_functions_define_the_bulk_on_the_template_s_own_cell():
    square = kwant.lattice.square(norbs=1)
    bulk = plain.uniform(square, [(2, 0), (0, 1)])
    bulk[[square(0, 0), square(1, 0)]] = lambda site: 1 if site.tag[0] == 0 else -1
    model = kb.Model(bulk, codim=1, periods=[(0, 1), (2, 0)])
    assert np.trace(model.bloch((np.pi / 2, 0))) == pytest.approx(0)
    # A sample gives the function the actual sites, where it is not periodic.
    with pytest.raises(ValueError, match="changes from cell to cell"):
        model.solve(k=0)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"periods": [(1, 0)]}, "must list 2"),
        ({"periods": [(1, 0), (0.5, 0.87)]}, "whole numbers"),
        ({"periods": [(1, 1), (2, 2)]}, "not linearly independent"),
        ({"periods": [(10**6, 0), (0, 10**6)]}, "sites in a cell"),
        ({"periods": [(1, 0), (1,)]}, "real numbers"),
        ({"offset": (0, 0)}, "one for each"),
        ({"offset": np.nan}, "finite"),
        ({"outline": "hexagon"}, "two open directions"),
    ],
)
def test_bad_cuts(options, words):
    with pytest.raises(ValueError, match=words):
        kb.Model(graphene(), codim=1, **options)


# Outlines


@pytest.mark.parametrize("periods", [((1, 0), (0, 1)), ((1, 0), (-1, 1))])
def test_a_hexagon_is_regular(periods):
    lat = kwant.lattice.triangular(norbs=1)
    model = kb.Model(plain.uniform(lat, lat.prim_vecs), codim=2, periods=periods)
    positions = np.array(
        [site.pos for site in model.build(7, outline="hexagon").sites()]
    )
    z = (positions - positions.mean(axis=0)) @ [1, 1j]
    assert len(z) == 37
    assert np.abs(z[:, None] - np.exp(1j * np.pi / 3) * z).min(axis=0).max() < 1e-12


def test_a_hexagonal_wire_has_a_hexagon_in_each_layer():
    lat = kwant.lattice.Monatomic([(1, 0, 0), (-0.5, 0.75**0.5, 0), (0, 0, 1)], norbs=1)
    model = kb.Model(plain.uniform(lat, lat.prim_vecs), codim=2, outline="hexagon")
    device = model.device(3, length=2)
    assert len(device.sites()) == 14
    smatrix = kwant.smatrix(device.finalized(), 0.1)
    assert smatrix.transmission(1, 0) == pytest.approx(smatrix.num_propagating(0))


@pytest.mark.parametrize("periods", [((1, 0), (0, 1)), ((1, 0), (0, -1))])
def test_the_closed_form_holds_on_a_hexagon(periods):
    lat = kwant.lattice.kagome(norbs=1)
    bulk = plain.uniform(lat, lat.prim_vecs)
    bulk[lat.a(0, 0), lat.b(0, 0)] = 0.3
    model = kb.Model(bulk, A=lat.a, codim=2, periods=periods, outline="hexagon")
    syst, [state] = model.build(5).finalized(), model.solve()
    amplitudes = state.amplitudes(5)
    vector = np.array([s.family.is_A and amplitudes[tuple(s.tag)] for s in syst.sites])
    assert np.linalg.norm(vector) == pytest.approx(1)
    assert np.abs(syst.hamiltonian_submatrix() @ vector).max() < 1e-14


def test_a_function_chooses_the_cells():
    model = kb.models.breathing_kagome()
    triangle = model.build((4, 4), outline=lambda m: sum(m) < 4, termination="cell")
    assert set(triangle.sites()) == set(model.build(4, outline="simplex").sites())
    holed = model.build((5, 5), outline=lambda m: m != (2, 2) and any(m - (0, 4)))
    assert len(holed.sites()) == len(model.build((5, 5)).sites()) - 5 - 3
    assert len(kb.exact_states(holed, params=model.params)) == 1


@pytest.mark.parametrize(
    ("model", "shape", "outline", "error", "words"),
    [
        ("bbh", 5, "hexagon", ValueError, "90° apart"),
        ("breathing_kagome", 4, "hexagon", ValueError, "odd sizes"),
        ("breathing_kagome", (3, 5), "hexagon", ValueError, "equal sides"),
        ("bbh", (2, 2), lambda m: False, ValueError, "holds for no cell"),
        ("bbh", (2, 2), lambda site: site.pos[0] > 0, TypeError, "the cell's index"),
    ],
)
def test_bad_outlines(model, shape, outline, error, words):
    with pytest.raises(error, match=words):
        getattr(kb.models, model)().build(shape, outline=outline)


def test_build_and_fill_agree_with_long_hoppings():
    rng = np.random.default_rng(0)
    steps = [
        step for step in itertools.product(range(-3, 4), repeat=2) if step > (0, 0)
    ]
    blocks = {step: plain.random_matrix(rng, 2, 2) for step in steps}
    bulk = plain.template(blocks | {(0, 0): SZ})
    ours = kb.Model(bulk, codim=1).build(3)
    filled = kwant.Builder(ours.symmetry)
    filled.fill(bulk, lambda site: 0 <= site.tag[0] < 3, next(iter(bulk.sites())))
    assert len(list(ours.hoppings())) == len(list(filled.hoppings()))
    for tail, head in filled.hoppings():
        assert np.array_equal(ours[tail, head], filled[tail, head])
        assert np.array_equal(ours[head, tail], filled[head, tail])


# Printing and units


def test_printing_tells_the_terminations_apart():
    zigzag = str(kb.Model(graphene(), codim=1))
    bearded = str(kb.Model(graphene(), codim=1, periods=[(0, 1), (1, 0)]))
    assert zigzag.count("keeps 2 of 3 bonds") == bearded.count("keeps 1 of 3") == 2
    assert "edges along (1, 0)" in bearded and "kb.plot(model)" in bearded
    # A ribbon that ends on A has one edge of each kind.
    on_A = str(kb.Model(graphene(), A=HONEYCOMB.a, codim=1))
    assert on_A.count("keeps 2 of 3") == on_A.count("keeps 1 of 3") == 1


@pytest.mark.filterwarnings("ignore:Not specfying norbs")
@pytest.mark.parametrize("norbs", [2, None])
def test_printing_lists_parameters_and_orbitals(norbs):
    lat = kwant.lattice.chain(norbs=norbs, name="s")
    bulk = kwant.Builder(kwant.TranslationalSymmetry([1]))
    bulk[lat(0)] = lambda site, mass, mu: mass * SZ - mu * np.eye(2)
    bulk[lat(0), lat(1)] = SX
    model = kb.Model(bulk, codim=1, params={"mu": 0.5})
    assert "mu=0.5, mass (no default)" in str(model)
    assert "mu=0.5, mass (no default)" in repr(model)
    model.params["mass"] = 1
    assert "0-1: s(0)" in str(model)


def test_a_list_of_solutions_prints_as_a_table():
    states = kb.models.bbh().solve()
    heading, *rows = str(states).splitlines()
    assert heading.split() == ["energy", "r", "boundary", "localization_length"]
    assert len(rows) == 4 and all("1.443, 1.443" in row for row in rows)
    assert "localization_length=(1.443, 1.443)" in repr(states[0])
    assert str(kb.models.chiral_hinge().solve(k=1)) == "[]"


def test_the_penetration_depth_is_normal_to_the_edge():
    model = kb.Model(graphene(), codim=1)
    state = model.solve(k=2.8)[0]
    assert state.penetration_depth[0] == pytest.approx(
        -np.sqrt(3) / 2 / np.log(2 * np.cos(1.4))
    )
    # Another open period, and a larger cell, describe the same edge.
    slanted = kb.Model(graphene(), codim=1, periods=[(2, 5), (0, 1)])
    assert slanted.solve(k=2.8)[0].penetration_depth == pytest.approx(
        state.penetration_depth
    )


def test_wave_vectors():
    ribbon = kb.Model(graphene(), codim=1, periods=ARMCHAIR)
    assert ribbon.wave_vector([0, np.pi]) == pytest.approx([0, np.pi / np.sqrt(3)])
    assert ribbon.k_from_wave_vector(1) == pytest.approx(np.sqrt(3))
    slab = kb.Model(random_crystal(np.random.default_rng(0), 3), codim=1)
    k, periods = np.array([[0.3, -1], [2, 1]]), np.array(slab.template.symmetry.periods)
    q = slab.wave_vector(k)
    np.testing.assert_allclose(q @ periods[1:].T, k)
    np.testing.assert_allclose(q @ np.cross(*periods[1:]), 0, atol=1e-12)
    np.testing.assert_allclose(slab.k_from_wave_vector(q), k)
    with pytest.raises(ValueError, match="3 components"):
        slab.k_from_wave_vector((1, 2))


# The bulk is kept only while it is true


def test_a_model_follows_edits_of_its_template_and_parameters():
    model, site = kb.Model(graphene(), codim=1), HONEYCOMB.a(0, 0)
    block, scale = np.array([[2.0]]), [1]

    def onsite(**params):
        return model.bloch((0, 0), params)[0, 0]

    assert onsite() == 0
    model.template[site] = 1
    assert onsite() == 1
    model.template[site] = block
    assert onsite() == 2
    block[0, 0] = 3
    assert onsite() == 3
    model.template[site] = kb.Linear(1, V=1)
    assert [onsite(V=4), onsite(V=5)] == [4, 5]
    model.template[site] = lambda site: 6 * scale[0]
    assert onsite() == 6
    scale[0] = 2
    assert onsite() == 12
    del model.template[site, HONEYCOMB.b(0, 0)]
    assert model.bloch((0, 0))[0, 1] == -2


@pytest.mark.parametrize(("dim", "codim"), [(2, 1), (3, 1), (3, 2)])
@pytest.mark.parametrize("option", [None, "A", "offset", "model"])
def test_a_reversed_template_is_the_lattice_with_opposite_periods(dim, codim, option):
    bulk = random_crystal(np.random.default_rng(0), dim)
    a = min(bulk.sites()).family
    if option == "model":
        bulk = kb.Model(bulk, codim=codim, offset=0.5).template
    opposite = kwant.Builder(kwant.TranslationalSymmetry(*-bulk.symmetry.periods))
    opposite.update(bulk)
    options = {"A": {"A": a}, "offset": {"offset": 0.5}}.get(option, {})
    if option == "model":
        opposite = kb.Model(opposite, codim=codim, offset=-1.5).template
    found, expected = (
        kb.Model(each, codim=codim, **options) for each in (bulk.reversed(), opposite)
    )
    sample, k = found.build((3,) * codim), 0.4 if dim - codim == 1 else (0.4, 1.1)
    assert option == "A" or all(hopping in bulk for hopping in sample.hoppings())
    np.testing.assert_allclose(
        np.linalg.eigvalsh(plain.matrix(sample, k)),
        np.linalg.eigvalsh(plain.matrix(expected.build((3,) * codim), k)),
        atol=1e-12,
    )
    if dim - codim == 1:
        devices = (m.device((3,) * codim, 2).finalized() for m in (found, expected))
        bands = [kwant.physics.Bands(device.leads[1])(0.4) for device in devices]
        np.testing.assert_allclose(*bands, atol=1e-12)


@pytest.mark.parametrize(
    "miller", [(1, 1, 2), (0, -1, 0), (2, 2, 0), (6, -10, 15), (3, -2), (0, 1)]
)
def test_a_face_by_its_miller_indices(miller):
    bulk = random_crystal(np.random.default_rng(1), len(miller))
    model, vectors = kb.Model(bulk, codim=1, miller=miller), bulk.symmetry.periods
    periods = np.array(model.template.symmetry.periods)
    multiples = periods @ np.linalg.inv(vectors)
    assert np.linalg.det(multiples) == pytest.approx(1)
    crossed = np.gcd.reduce(miller) * np.eye(len(miller))[0]
    np.testing.assert_allclose(multiples @ miller, crossed, atol=1e-9)

    # No pair of vectors in the face is shorter.
    points = np.indices([21] * len(miller)).reshape(len(miller), -1).T - 10
    in_face = points[(points @ miller == 0) & (np.gcd.reduce(points, axis=1) == 1)]
    shortest = np.sort(np.linalg.norm(in_face @ np.array(vectors), axis=1))[::2]
    lengths = np.sort(np.linalg.norm(periods[1:], axis=1))
    np.testing.assert_allclose(lengths, shortest[: len(lengths)])

    normal = np.linalg.solve(vectors, miller)
    printed = str(model).partition("Normal:")[2].partition(")")[0].strip(" (")
    found = np.array(printed.split(","), float)
    np.testing.assert_allclose(found, normal / np.linalg.norm(normal), atol=1e-3)


def test_miller_indices_keep_periods_that_are_the_shortest():
    vectors = [(-2.069, -3.583614, 0), (2.069, -3.583614, 0), (0, 2.389075, 9.546667)]
    bulk = plain.uniform(kwant.lattice.general(vectors, norbs=1), vectors)
    periods = kb.Model(bulk, codim=1, miller=(0, 0, 1)).template.symmetry.periods
    np.testing.assert_allclose(periods, np.roll(vectors, 1, axis=0))


@pytest.mark.parametrize(
    "options",
    [
        {"miller": (0, 0)},
        {"miller": (1, 0.5)},
        {"miller": (1, 0, 0)},
        {"miller": "10"},
        {"miller": (1, 0), "codim": 2},
        {"miller": (1, 0), "periods": np.eye(2)},
    ],
)
def test_bad_miller_indices(options):
    with pytest.raises(ValueError, match="miller"):
        kb.Model(graphene(), **{"codim": 1} | options)


def test_a_mask_as_outline_is_refused_by_name():
    model, mask = kb.models.breathing_kagome(), np.tri(3, dtype=bool)
    for call in (
        lambda: model.build((3, 3), outline=mask),
        lambda: model.boundary_states(outline=mask),
        lambda: kb.boundary_modes(model, (3, 3), outline=mask),
        lambda: kb.Model(graphene(), codim=2, outline=mask),
        lambda: kb.plot(model, outline=mask),
    ):
        with pytest.raises(ValueError, match="outline must"):
            call()
