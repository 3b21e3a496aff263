"""Corner charges, against known values and dense NumPy."""

import kwant
import numpy as np
import plain
import pytest
from plain import SZ, kron

import kwant_boundaries as kb
from kwant_boundaries.topology import ClosedGapError, corner_charge


def bbh(dim=2, gamma=0.5, mass=0.0, seed=None):
    """Return the BBH model with a staggered mass, in a random basis if seeded."""
    blocks = plain.bbh(dim, gamma)
    blocks[(0,) * dim] = blocks[(0,) * dim] + mass * kron(*[SZ] * dim)
    rng = np.random.default_rng(seed)
    basis = None if seed is None else plain.random_unitary(rng, 2**dim)
    return kb.Model(plain.template(blocks, basis), codim=dim)


def by_hand(syst, share, fermi=0, params=None):
    """Sum the particles beyond the mean, each site with the weight ``share(tag)``."""
    energies, vectors = np.linalg.eigh(plain.matrix(syst, params=params))
    density = np.sum(np.abs(vectors[:, energies < fermi]) ** 2, axis=1)
    sites = syst.finalized().sites
    shares = [share(site.tag) for site in sites for _ in range(site.family.norbs)]
    return (density - density.mean()) @ shares


@pytest.mark.parametrize(
    ("gamma", "seed", "expected", "digits"),
    [(0.5, 1, 0.499056, 5e-7), (1.5, None, 1.6e-5, 5e-7)],
)
def test_quadrupole_insulator(gamma, seed, expected, digits):
    charge = corner_charge(bbh(2, gamma, 1e-3, seed).build((16, 16)))
    assert dict(charge) == pytest.approx(
        {
            ("first", "first"): -expected,
            ("first", "last"): expected,
            ("last", "first"): expected,
            ("last", "last"): -expected,
        },
        abs=digits,
    )
    assert charge.particles == 512


def test_octupole_insulator():
    charge = corner_charge(bbh(3, 0.3, 0.02).build((6, 6, 6)))
    assert len(charge) == 8
    for corner, value in charge.items():
        sign = (-1) ** corner.count("first")
        assert value == pytest.approx(0.481022 * sign, abs=5e-7)


@pytest.mark.parametrize(("gamma", "size"), [(0.05, 0.5), (2, 0)])
def test_odd_box_in_a_random_basis_shares_its_middle_cells(gamma, size):
    sample = bbh(3, gamma, 0.02, seed=3).build((3, 4, 3))
    charge = corner_charge(sample.finalized())["first", "last", "last"]
    expected = by_hand(
        sample, lambda m: [1, 0.5, 0][m[0]] * (m[1] > 1) * [0, 0.5, 1][m[2]]
    )
    assert charge == pytest.approx(expected, abs=1e-10)
    assert abs(charge) == pytest.approx(size, abs=0.02)


def test_four_sites_in_a_cell_on_an_oblique_lattice():
    offsets = [(0, 0), (0, 0.4), (0.4, 0), (0.4, 0.4)]
    lat = kwant.lattice.general([(2, 0), (0.7, 1.5)], offsets, norbs=1)
    blocks, families = plain.bbh(), lat.sublattices
    blocks[0, 0] = blocks[0, 0] + 0.05 * kron(SZ, SZ)
    syst = kwant.Builder()
    for i, family in enumerate(families):
        syst[(family(x - 3, y + 5) for x, y in plain.box(7, 6))] = blocks[0, 0][i, i]
    for step, block in blocks.items():
        for i, j in np.argwhere(block - np.diag(block.diagonal())):
            syst[kwant.HoppingKind(step, families[j], families[i])] = block[i, j]
    expected = corner_charge(bbh(mass=0.05).build((7, 6)))
    assert dict(corner_charge(syst)) == pytest.approx(dict(expected), abs=1e-10)


@pytest.mark.parametrize(
    ("model", "shape"),
    [
        (kb.models.breathing_kagome(t1=0.2), (7, 7)),
        (kb.models.breathing_pyrochlore(t1=0.2), (4, 4, 4)),
    ],
)
def test_simplex_with_one_corner_state_filled(model, shape):
    dim, sample = len(shape), model.build(shape, outline="simplex")
    for site in list(sample.sites()):
        sample[site] = 0.1 if any(site.tag) else -0.1

    def share(tag):
        barycentric = np.array([shape[0] - 1 - sum(tag), *tag])
        nearest = barycentric == barycentric.max()
        return nearest[0] / nearest.sum()

    charge = corner_charge(sample, params=model.params)
    first = charge[("first",) * dim]
    assert len(charge) == dim + 1
    assert first == pytest.approx(by_hand(sample, share, params=model.params))
    assert first == pytest.approx(dim / (dim + 1), abs=1e-3)


@pytest.mark.parametrize(("gamma", "expected"), [(0.4, 0.5), (2.5, 0)])
def test_ends_of_a_chain(gamma, expected):
    charge = corner_charge(bbh(1, gamma, 1e-4, seed=4).build(31))
    assert charge["last"] == pytest.approx(expected, abs=1e-3)
    assert charge["first"] == pytest.approx(-charge["last"], abs=1e-12)


def test_a_mirror_symmetric_sample_that_ends_on_A_has_equal_corners():
    model = kb.models.lieb()
    params = model.params | {name: 1 for name in model.params if name[0] == "t"}
    charge = corner_charge(model.build((5, 4)), -0.05, params=params)
    assert np.ptp(charge.excess) > 0.1
    assert charge.charges == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(("fermi", "expected"), [(0.1, 0.5), (-0.1, -0.5)])
def test_filling_anomaly(fermi, expected):
    charge = corner_charge(bbh().build((6, 7)), fermi, filling=2)
    assert charge.charges == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("size", [3, 8])
@pytest.mark.parametrize("filling", [0, 1, 1.999, 2.02, 2.5, 3])
def test_a_filling_that_disagrees_with_the_filled_states_is_refused(size, filling):
    with pytest.raises(ValueError, match=r"disagrees.* holds 2\."):
        corner_charge(bbh(mass=0.1).build((size, size)), filling=filling)


def test_a_filling_that_would_hide_the_anomaly_is_refused():
    with pytest.raises(ValueError, match="disagrees"):
        corner_charge(bbh().build((10, 10)), 0.1, filling=2.02)


def test_charged_edges_are_no_corner_charge():
    model = kb.models.breathing_kagome(t1=0.2)
    triangle = model.build(12, outline="simplex")
    with pytest.warns(kb.ValidityWarning, match="surplus of 10 particles"):
        corner_charge(triangle, -0.5, params=model.params, filling=1)


def test_levels_at_the_fermi_energy_are_refused():
    for model, shape in (bbh(seed=5), (8, 9)), (bbh(3, 0.2), (3, 3, 3)), (bbh(1), 12):
        with pytest.raises(ClosedGapError, match=r"Fermi energy.*which corners"):
            corner_charge(model.build(shape))
    with pytest.raises(ClosedGapError, match=r"2 level\(s\) at the Fermi energy 0.1"):
        corner_charge(bbh(gamma=0, mass=0.1).build((3, 3)), fermi=0.1)


def test_a_mass_as_small_as_the_tunnelling_gives_the_samples_own_charge():
    sample = bbh(mass=3e-3).build((8, 8))
    expected = by_hand(sample, lambda m: m[0] < 4 <= m[1])
    assert 0.2 < expected < 0.4
    assert corner_charge(sample)["first", "last"] == pytest.approx(expected)


def kekule_hexagon(inner, outer, faces, radius):
    """Cut whole rings of six sites, up to ``radius`` along each normal of ``faces``."""
    ring = [(np.cos(a) / 3, np.sin(a) / 3) for a in np.arange(6) * np.pi / 3]
    lat = kwant.lattice.general([(1, 0), (0.5, 3**0.5 / 2)], ring, norbs=1)
    tags = np.subtract(list(plain.box(*[2 * radius + 1] * 2)), radius)
    syst = kwant.Builder()
    for tag in tags[np.abs(tags @ np.transpose(faces)).max(axis=1) <= radius]:
        syst[(family(*tag) for family in lat.sublattices)] = 0
    syst[lat.neighbors()] = lambda a, b: inner if a.tag == b.tag else outer
    return syst


@pytest.mark.parametrize(
    ("faces", "radius"), [([(1, 0), (0, 1), (1, 1)], 3), ([(1, -1), (2, 1), (1, 2)], 6)]
)
def test_a_hexagon_has_six_corners(faces, radius):
    sample = kekule_hexagon(0.2, 1, faces, radius)
    charge = corner_charge(sample, fermi=0.09, filling=3)
    assert len(charge) == 6
    assert np.asarray(charge) % 1 == pytest.approx([0.5] * 6)
    for corner, share in zip(charge.corners, charge.shares.T, strict=True):
        center = share @ [site.tag for site in charge.layout.sites]
        signs = [("first", "middle", "last").index(word) - 1 for word in corner]
        assert center @ signs > 0.85 * np.linalg.norm(center) * np.linalg.norm(signs)
    trivial = corner_charge(kekule_hexagon(1, 0.2, faces, radius), filling=3)
    assert trivial.charges == pytest.approx([0] * 6, abs=1e-10)


def test_a_corner_of_a_hexagon_keeps_the_particle_of_its_own_state():
    sample = kekule_hexagon(0.2, 1, [(1, 0), (0, 1), (1, 1)], 3)
    for site in sample.sites():
        sample[site] = -0.03 if site.tag == (3, 0) else 0.03
    charge = corner_charge(sample, filling=3)
    expected = [0.5 if corner == ("last", "middle") else -0.5 for corner in charge]
    assert charge.charges == pytest.approx(expected, abs=0.08)


def test_rounding_is_not_drawn_as_charge():
    [ax] = kb.plot(corner_charge(bbh(gamma=1.5, seed=1).build((3, 3)))).axes
    drawn = [each.get_array() for each in ax.collections]
    assert not np.concatenate([each for each in drawn if each is not None]).any()


def test_bad_input():
    model = bbh(mass=0.1)
    sample, cross, bent = model.build((4, 4)), model.build((9, 9)), model.build((9, 9))
    del cross[[s for s in cross.sites() if np.abs(np.subtract(s.tag, 4)).min() > 1]]
    del bent[[s for s in bent.sites() if min(s.tag) > 4 or max(s.tag) < 4]]
    for args, options, message in [
        ([model.template], {}, "finite sample"),
        ([model.build((1, 1))], {}, "no corners"),
        ([cross], {}, "8 sides"),
        ([bent], {}, "6 sides"),
        ([sample], {"filling": 5}, "from 0 to 4"),
        ([sample], {"max_orbitals": 50}, "raise max_orbitals"),
        ([sample, np.nan], {}, "finite"),
        ([sample], {"filling": [1, 2]}, "one number"),
    ]:
        with pytest.raises(ValueError, match=message):
            corner_charge(*args, **options)
    with pytest.raises(TypeError, match="build"):
        corner_charge(model)
    with pytest.raises(KeyError, match="There are"):
        corner_charge(sample)["first"]


def test_a_filling_anomaly_that_the_mean_hides_gets_a_warning():
    model = kb.models.breathing_kagome(t1=0.2)
    triangle = model.build(6, outline="simplex")
    with pytest.warns(UserWarning, match="Pass filling=1"):
        hidden = corner_charge(triangle, -0.5, params=model.params)
    assert hidden.charges == pytest.approx([0] * 3, abs=1e-10)
    charge = corner_charge(triangle, -0.5, params=model.params, filling=1)
    assert charge.charges == pytest.approx([(charge.particles - 21) / 3] * 3)
    assert charge.params == model.params


def disc(radius, center=(0, 0)):
    lat, syst = kwant.lattice.triangular(norbs=1), kwant.Builder()
    syst[lat.shape(lambda pos: np.hypot(*pos - center) < radius, (0, 0))] = -1
    return syst


@pytest.mark.parametrize("radius", [5.25, 6.1, 6.95, 8.7, 11.3])
def test_a_disc_is_not_divided_against_its_symmetry(radius):
    with pytest.raises(ValueError, match="round"):
        corner_charge(disc(radius), filling=0)


@pytest.mark.parametrize("args", [[5.4], [7.3], [2.1, (0.5, 12**-0.5)]])
def test_a_disc_that_is_nearly_a_hexagon_has_six_equal_corners(args):
    charge = corner_charge(disc(*args), filling=1)
    assert charge.shares.sum(axis=0) == pytest.approx([charge.particles / 6] * 6)


def test_corners_are_selected_by_name_in_xarray():
    pytest.importorskip("xarray")
    charge = corner_charge(bbh(mass=0.1).build((4, 4)))
    assert (
        charge.to_xarray().charges.sel(corner="first, last") == charge["first", "last"]
    )


@pytest.mark.parametrize("function", [corner_charge, kb.topology.chern_marker])
def test_params_in_the_place_of_fermi(function):
    model = kb.models.bbh()
    with pytest.raises(TypeError, match=r"fermi .* got a dict"):
        function(model.build((3, 3)), model.params)
