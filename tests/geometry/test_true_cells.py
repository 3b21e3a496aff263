"""Cells that span several tags, and samples that have no lattice at all."""

import kwant
import numpy as np
import pytest
from plain import SZ, bbh, kron, template

import kwant_boundaries as kb
from kwant_boundaries.geometry import Sample, true_cells
from kwant_boundaries.systems import System
from kwant_boundaries.topology import corner_charge

CHAIN, SQUARE = kwant.lattice.chain(norbs=1), kwant.lattice.square(norbs=1)


def chain(onsites, hoppings, length, site=CHAIN):
    syst = kwant.Builder()
    for x in range(length):
        syst[site(x)] = onsites[x % len(onsites)]
    for x in range(length - 1):
        syst[site(x), site(x + 1)] = hoppings[x % len(hoppings)]
    return syst


def by_hand(syst, fermi, is_counted):
    fsyst = syst.finalized()
    energies, vectors = np.linalg.eigh(fsyst.hamiltonian_submatrix())
    density = np.sum(np.abs(vectors[:, energies < fermi]) ** 2, axis=1)
    return (density - density.mean()) @ [is_counted(site) for site in fsyst.sites]


def tags_in_a_cell(syst):
    system = System(syst, None)
    sample = Sample(system.layout, system.symmetry)
    found = true_cells(system, system.hamiltonian(), sample)
    return found.tags if found else 1


@pytest.mark.parametrize("cells", [10, 11])
@pytest.mark.parametrize("start", [0, -7])
@pytest.mark.parametrize(
    ("onsites", "hoppings"), [([1, -1], [1, 0.3]), ([1, -1, 2], [1, 0.8, 0.2])]
)
def test_no_border_runs_through_a_cell_of_a_chain(cells, start, onsites, hoppings):
    size = len(onsites)
    syst = chain(onsites, hoppings, size * cells, lambda x: CHAIN(x + start))
    expected = by_hand(syst, -0.5, lambda site: site.tag[0] - start < 5 * size)
    charge = corner_charge(syst, -0.5)
    assert charge["first"] == pytest.approx(expected, abs=1e-6)
    assert charge.cells.tolist() == np.repeat(range(cells), size).tolist()
    for filling in 1, 1 / size:  # For a cell, or for a tag.
        again = corner_charge(syst, -0.5, filling=filling)
        assert again.charges == pytest.approx(charge.charges)


def test_a_cell_whose_sites_differ_in_their_tags():
    a, b = kwant.lattice.general([[1]], [[0], [0.5]], norbs=1).sublattices
    syst = chain([1, -1], [1, 0.3], 40, lambda x: (a if x % 2 else b)((x + 1) // 2))
    expected = corner_charge(chain([1, -1], [1, 0.3], 40)).charges
    assert corner_charge(syst).charges == pytest.approx(expected)


def test_a_gate_and_weak_disorder_do_not_hide_the_cell():
    noise = np.random.default_rng(0).uniform(-0.1, 0.1, 42)
    onsites = (-1) ** np.arange(42) + np.linspace(0, 0.3, 42) + noise
    assert tags_in_a_cell(chain(onsites, [1], 42)) == 2


@pytest.mark.parametrize(
    "potential",
    [
        lambda x, y, noise: noise,
        lambda x, y, noise: 0.6 * x + y,
        lambda x, y, noise: x == y == 0,
        lambda x, y, noise: x in (0, 6) or y in (0, 6),
        lambda x, y, noise: (x - 3) ** 2 + (y - 3) ** 2,
    ],
    ids=["disorder", "ramp", "corner", "edges", "trap"],
)
def test_other_potentials_make_no_cell(potential):
    syst, rng = kwant.Builder(), np.random.default_rng(0)
    for x, y in np.ndindex(7, 7):
        syst[SQUARE(x, y)] = float(potential(x, y, rng.normal()))
    syst[SQUARE.neighbors()] = 1
    assert tags_in_a_cell(syst) == 1


@pytest.mark.parametrize("shape", [(200,), (16, 16)])
def test_disorder_as_strong_as_a_pattern_gives_it_no_period_by_chance(shape):
    lattice, found = kwant.lattice.general(np.eye(len(shape)), norbs=1), set()
    for seed in range(20):
        syst, rng = kwant.Builder(), np.random.default_rng(seed)
        for tag in np.ndindex(shape):
            syst[lattice(*tag)] = 0.05 * (-1) ** sum(tag) + 0.08 * rng.uniform(-1, 1)
        found.add(tags_in_a_cell(syst))
    assert found <= {1, 2 ** len(shape)}


def test_a_cell_that_disorder_hides_shows_in_its_particles():
    noise = np.random.default_rng(0).uniform(-1, 1, 42)
    with pytest.warns(kb.ValidityWarning, match=r"holds 0\.[45]\d particles"):
        corner_charge(chain(0.3 * (-1) ** np.arange(42) + noise, [1], 42))


def test_a_broken_cell_gets_a_warning_unless_the_cell_is_given():
    syst = chain([1, -1], [1, 0.3], 41)
    with pytest.warns(UserWarning, match="whole cells"):
        corner_charge(syst)
    for shift in 0, 1:
        charge = corner_charge(syst, cell=lambda s, n=shift: (s.tag[0] + n) // 2)
        # The middle one of the 21 cells is shared.
        share = np.clip(10.5 - (np.arange(41) + shift) // 2, 0, 1)
        expected = by_hand(syst, 0, lambda site, share=share: share[site.tag[0]])
        assert charge["first"] == pytest.approx(expected)
    for cell in (lambda site: site.pos[0] / 2), (lambda site: None):
        with pytest.raises(ValueError, match="must return integers"):
            corner_charge(syst, cell=cell)
    with pytest.raises(TypeError, match="function"):
        corner_charge(syst, cell=2)


@pytest.mark.parametrize("shape", [(6, 6), (7, 5)])
def test_bbh_on_a_plain_square_lattice_equals_the_model(shape):
    blocks = bbh(gamma=0.3)
    blocks[0, 0] = blocks[0, 0] + 0.2 * kron(SZ, SZ)
    model = kb.Model(template(blocks), codim=2).build(shape)
    plain = kwant.Builder()
    for x, y in np.ndindex(2 * shape[0], 2 * shape[1]):
        plain[SQUARE(x, y)] = -0.2 * (-1) ** (x + y)
    plain[kwant.HoppingKind((1, 0), SQUARE)] = lambda a, b: [0.3, 1][b.tag[0] % 2]
    plain[kwant.HoppingKind((0, 1), SQUARE)] = lambda a, b: (
        [0.3, 1][b.tag[1] % 2] * (-1) ** b.tag[0]
    )
    found, expected = corner_charge(plain), corner_charge(model)
    assert found.corners == expected.corners
    assert np.abs(found.charges) == pytest.approx(np.abs(expected.charges))
    found, expected = (
        kb.spectrum(s, near=0, count=4, locate=True) for s in (plain, model)
    )
    assert found.location.tolist() == ["corner"] * 4
    assert sorted(found.side.tolist()) == sorted(expected.side.tolist())


def test_a_kekule_hexagon_on_the_honeycomb_lattice():
    carbon = kwant.lattice.honeycomb(norbs=1)
    vectors = np.array([carbon.vec((1, 1)), carbon.vec((-1, 2))])
    angles = np.pi / 6 + np.pi / 3 * np.arange(6)
    ring = np.c_[np.cos(angles), np.sin(angles)] / 3**0.5 + [0.5, 0.5 / 3**0.5]
    ring_of = {}
    for m, n in np.subtract(list(np.ndindex(7, 7)), 3).tolist():
        for position in ring + (m, n) @ vectors if abs(m + n) <= 3 else []:
            nearest = (
                family(*family.closest(position)) for family in carbon.sublattices
            )
            ring_of[min(nearest, key=lambda s: np.linalg.norm(s.pos - position))] = m, n
    flake = kwant.Builder()
    flake[list(ring_of)] = 0
    flake[carbon.neighbors()] = lambda a, b: -0.2 if ring_of[a] == ring_of[b] else -1

    levels = kb.spectrum(flake, near=0, count=6, locate=True)
    assert set(levels.location) == {"corner"}
    charge = corner_charge(flake, fermi=0.09, filling=3)
    assert sorted(charge) == sorted(map(tuple, levels.side.tolist()))
    assert charge.charges == pytest.approx([0.5] * 6)
    given = corner_charge(flake, fermi=0.09, filling=3, cell=ring_of.get)
    assert dict(given) == pytest.approx(dict(charge))


class Cloud(kwant.builder.SiteFamily):
    points = np.random.default_rng(0).uniform(0, 15, (300, 2))

    def normalize_tag(self, tag):
        return int(tag[0])

    def pos(self, tag):
        return self.points[tag]


def own_lattice(i):
    return kwant.lattice.Monatomic(np.eye(2), Cloud.points[i], norbs=2)(0, 0)


@pytest.mark.parametrize("site", [Cloud("cloud", "cloud", 2), own_lattice])
def test_an_amorphous_chern_insulator_has_edge_states(site):
    syst, sites = kwant.Builder(), list(map(site, range(300)))
    syst[sites] = 1.5 * SZ
    steps = Cloud.points[:, None] - Cloud.points
    for i, j in np.argwhere(np.triu(np.linalg.norm(steps, axis=2) < 2.5, 1)).tolist():
        z = steps[i, j] @ [1, 1j]
        turn = 1j * np.array([[0, z.conjugate()], [z, 0]]) / abs(z)
        syst[sites[i], sites[j]] = -np.exp(1 - abs(z)) * (SZ + turn) / 2
    levels = kb.spectrum(syst, locate=True, vectors=True)
    from_edge = (7.5 - np.abs(levels.layout.positions - 7.5)).min(axis=1)
    weights = levels.layout.weights(levels.vectors)
    outer, inner = (from_edge < 2) @ weights, (from_edge > 4.5) @ weights
    assert set(levels.location[np.argsort(np.abs(levels.energies))[:4]]) == {"edge"}
    assert set(levels.location[inner > 0.5]) == {"bulk"}
    assert np.mean(levels.location[outer > 0.95] != "bulk") > 0.9

    left = list(filter(kb.devices.region(syst, ("first", None)), sites))
    assert len(left) > 15 and max(each.pos[0] for each in left) < 1.6


def test_a_hamiltonian_of_zeros_has_no_pattern():
    assert tags_in_a_cell(chain([0], [0], 6)) == 1
