"""The bound states of an interface, against formulas and against long samples."""

import kwant
import numpy as np
import pytest
from scipy import linalg
from threadpoolctl import threadpool_limits

import kwant_boundaries as kb

S0, SX, SZ = np.eye(2), np.array([[0, 1], [1, 0]]), np.diag([1, -1])
SY = 1j * SX @ SZ
CHAIN = kwant.lattice.chain(norbs=1)


def chain(onsites, hoppings=None):
    """Return a chain with these energies and bonds, which are -1 by default."""
    lat = kwant.lattice.chain(norbs=len(np.atleast_1d(onsites[0])))
    syst = kwant.Builder()
    for i, value in enumerate(onsites):
        syst[lat(i)] = value
        if i:
            syst[lat(i - 1), lat(i)] = -1 if hoppings is None else hoppings[i - 1]
    return syst


def assert_levels(states, expected):
    assert len(states) == len(expected)
    for state, energy in zip(states, sorted(expected), strict=True):
        assert abs(state.energy - energy) <= max(state.error, 1e-15)
        assert state.error < 1e-10 * max(1, abs(energy))


# Known results


@pytest.mark.parametrize("V", [3, -0.5, -0.01, 0.002, 1e-4, 1e12])
def test_an_impurity_binds_one_state_however_weak(V):
    [state] = states = kb.Interface(chain([0, 0, V, 0, 0])).boundary_states()
    assert_levels(states, [np.sign(V) * np.hypot(V, 2)])
    if abs(V) < 10:
        kappa, digits = np.arcsinh(abs(V) / 2), 1e-12 / V**2 + 1e-8
        wave = np.tanh(kappa) ** 0.5 * np.exp(-kappa * abs(np.arange(-2, 3)))
        assert np.allclose(abs(state.wave()), wave, digits, 0)
        assert np.isclose(state.weight, wave @ wave, digits, 0)
        assert np.allclose(state.localization_length, [1 / kappa] * 2, digits)


def test_wide_sides_in_threads():
    """Uncoupled chains in a random basis, so that all channels have one phase."""
    size, impurities = 64, np.array([-3, -1, 1.5, 1.5, 2])
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(size, 5, 2)) @ [1, 1j]).Q
    middle, plain = basis * impurities @ basis.conj().T, np.zeros((size, size))
    syst = chain([plain, plain, middle, plain, plain], [-np.eye(size)] * 4)
    with threadpool_limits(2):
        states = kb.Interface(syst).boundary_states()
    assert_levels(states, np.sign(impurities) * np.hypot(impurities, 2))


@pytest.mark.parametrize("z", [1, 2, 3, 5])
def test_a_star_of_leads(z):
    star = kwant.Builder()
    star[CHAIN(0)] = 0
    lead = kwant.Builder(kwant.TranslationalSymmetry([1]))
    lead[CHAIN(0)], lead[CHAIN(0), CHAIN(1)] = 0, -1
    for _ in range(z):
        star.attach_lead(lead)
    for device in star, star.finalized():
        expected = [-z / (z - 1) ** 0.5, z / (z - 1) ** 0.5] if z > 2 else []
        assert_levels(kb.Interface(device).boundary_states(), expected)


@pytest.mark.parametrize("V", [0.9, 1, 1.001, -2.5])
def test_tamm_states(V):
    expected = [V + 1 / V] if abs(V) > 1 else []
    for onsites, side in ([V, 0, 0], "last"), ([0, 0, V], "first"):
        surface = kb.Interface(chain(onsites), infinite=side)
        assert_levels(surface.boundary_states(), expected)


@pytest.mark.parametrize("w", [1.4, 1.42, 3])
def test_a_strong_first_bond(w):
    surface = kb.Interface(chain([0] * 4, [-w, -1, -1]), infinite="last")
    level = w**2 / (w**2 - 1) ** 0.5
    assert_levels(surface.boundary_states(), [-level, level] if w**2 > 2 else [])


@pytest.mark.parametrize(
    ("v", "w"),
    [
        (0.5, 1),
        (1, 0.5),
        (1, 0.999),
        (1 - 1e-9, 1),
        (1e-9, 1),
        (1, 1e-4),
        (0, 1),
        (1, 0),
    ],
)
def test_the_soliton_of_a_dimerized_chain(v, w):
    bonds = [w, v] * 3 + [v, w] * 3
    states = kb.Interface(chain([0] * 13, bonds), period=2).boundary_states()
    outer = np.sqrt(2 * (v**2 + w**2))
    assert_levels(states, [0, -outer, outer] if v > w else [0])


def zigzag(onsite, rows):
    lat = kwant.lattice.honeycomb(norbs=1)
    ribbon = kwant.Builder(kwant.TranslationalSymmetry(lat.vec((1, 0))))
    for family in lat.sublattices:
        for row in rows:
            ribbon[family(0, row)] = onsite(family is lat.a, row)
    ribbon[lat.neighbors()] = -1
    return ribbon


@pytest.mark.parametrize("k", [0.7, 2 * np.pi / 3, 2.9, np.pi])
def test_a_wall_between_two_masses(k, m=0.3):
    # The bonds across the wall are those within the row 0.
    ribbon = zigzag(lambda a, y: m if (y <= 0 if a else y >= 0) else -m, range(-3, 4))
    band = np.hypot(m, 2 * np.cos(k / 2))
    assert_levels(kb.Interface(ribbon).boundary_states(k), [band - 1, band + 1])


@pytest.mark.parametrize(("U", "k"), [(0.4, 2.8), (0.4, 1), (-1.5, 1), (3, 2.5)])
def test_graphene_with_a_potential_on_its_edge(U, k):
    ribbon = zigzag(lambda a, y: U * (y == 0), range(5))
    del ribbon[min(site for site in ribbon.sites() if not site.pos[1])]  # The beard.
    a = 2 * np.cos(k / 2)
    roots = np.roots([U**2 * a, U**2 - 1, -a])
    states = kb.Interface(ribbon, infinite="last").boundary_states(k)
    assert_levels(states, U * (1 + a * roots[abs(roots) < 1]))


def josephson_contact(delta, w, phi):
    pairing = [
        delta * (np.cos(phi / 2) * SX + s * np.sin(phi / 2) * SY) for s in (1, -1)
    ]
    onsites = [pairing[0]] * 3 + [pairing[1]] * 3
    return kb.Interface(chain(onsites, [-SZ, -SZ, -w * SZ, -SZ, -SZ]))


def test_andreev_levels():
    states = josephson_contact(0.1, 0.5, 2).boundary_states(window=(-1, 1))
    levels = [state.energy for state in states]
    assert np.allclose(levels, [-0.075147687295, 0.075147687295], 0, 1e-12)
    state = josephson_contact(1e-4, 0.5, 2).boundary_states(window=(0, 1))[0]
    assert np.isclose(state.energy, 1e-4 * np.sqrt(1 - 0.64 * np.sin(1) ** 2), 1e-3, 0)


@pytest.mark.parametrize("mu", [0, 0.6])
@pytest.mark.parametrize("delta", [0.5, 1])
@pytest.mark.parametrize("w", [0, 0.3, 1])
def test_majorana_modes_at_the_energy_at_which_the_bare_leads_have_one(mu, delta, w):
    # At the phase π, the pairing changes its sign.
    left, right = -SZ + 1j * delta * SY, -SZ - 1j * delta * SY
    syst = chain([-mu * SZ] * 6, [left, left, -w * SZ, right, right])
    states = kb.Interface(syst).boundary_states(window=(-0.1, 0.1))
    assert_levels(states, [0, 0])
    assert max(abs(state.energy) for state in states) < 1e-14

    long = chain([-mu * SZ] * 200, [left] * 99 + [-w * SZ] + [right] * 99)
    h = long.finalized().hamiltonian_submatrix()
    modes = linalg.eigh(h, subset_by_value=(-1e-9, 1e-9))[1][194:206]
    waves = np.transpose([state.wave() for state in states])
    assert np.allclose(waves @ waves.conj().T, modes @ modes.conj().T, 0, 1e-10)


def test_loose_parts_and_their_degenerate_levels():
    syst = chain([0, 0, 1.5, 0, 0])
    loose = kwant.lattice.chain(name="loose", norbs=1)
    lead = kwant.Builder(kwant.TranslationalSymmetry([1]))
    lead[CHAIN(0)], lead[CHAIN(0), CHAIN(1)] = 0, -1
    syst.attach_lead(lead)
    syst.attach_lead(lead.reversed())
    for i, energy in enumerate([2.5] * 40 + [2.5 + 1e-9, 0, -7]):
        syst[loose(i)] = energy
    states = kb.Interface(syst).boundary_states()
    assert_levels(states, [-7, 2.5 + 1e-9] + [2.5] * 41)
    waves = np.array([state.wave() for state in states])
    weights = [state.weight for state in states]
    assert np.allclose(waves.conj() @ waves.T, np.diag(weights), 0, 1e-10)
    assert sum(state.localization_length == (0, 0) for state in states) == 42


# Random systems without any symmetry


def random_matrix(rng, rows, columns, rank=None):
    rank = rank or min(rows, columns)
    a, b = (rng.normal(size=(n, rank, 2)) @ [1, 1j] for n in (rows, columns))
    return a @ b.T / (2 * np.sqrt(rank * max(rows, columns)))


def random_onsite(rng, size, spread):
    matrix = random_matrix(rng, size, size)
    return matrix + matrix.conj().T + spread * np.diag(np.linspace(-1, 1, size))


def assert_same_as_long_sample(states, h, inside, is_near):
    """Compare with the states of ``h`` on ``is_near``, away from false ends."""
    energies, vectors = np.linalg.eigh(h)
    # A state near a band would need a longer sample.
    gaps = states.gaps + np.array([0.05, -0.05])

    def is_clear(energy):
        return ((gaps[:, 0] < energy) & (energy < gaps[:, 1])).any()

    is_bound = np.linalg.norm(vectors[is_near], axis=0) > 0.7
    expected = [i for i in np.flatnonzero(is_bound) if is_clear(energies[i])]
    states = [state for state in states if is_clear(state.energy)]
    assert len(states) == len(expected)
    for state, i in zip(states, expected, strict=True):
        leak = np.linalg.norm(vectors[~is_near, i])
        assert abs(state.energy - energies[i]) < 1e-11 + leak**2
        wave, vector = state.wave(), vectors[inside, i]
        overlap = np.vdot(vector, wave)
        assert np.allclose(wave, vector * overlap / abs(overlap), 0, 1e-8 + leak)
    return len(states)


def check_random_junction(seed, cells=50):
    rng = np.random.default_rng(seed)
    size = rng.integers(2, 4)
    lat, device = kwant.lattice.chain(norbs=size), kwant.Builder()
    for i in range(count := rng.integers(3, 30)):
        device[lat(i)] = random_onsite(rng, size, 2)
    for i, j in rng.integers(count, size=(count + 3, 2)):
        if i != j:
            device[lat(i), lat(j)] = random_matrix(rng, size, size)
    blocks, couplings = [device.finalized().hamiltonian_submatrix()], []
    for site in rng.integers(count, size=rng.integers(1, 4)):
        h = random_onsite(rng, size, 4)
        t = random_matrix(rng, size, size, rng.integers(1, size + 1))
        lead = kwant.Builder(kwant.TranslationalSymmetry([1]))
        lead[lat(0)], lead[lat(0), lat(1)] = h, t
        device.leads.append(kwant.builder.BuilderLead(lead, [lat(site)]))
        hops = np.kron(np.eye(cells, k=1), t)
        couplings.append((site * size, sum(map(len, blocks)), t))
        blocks.append(np.kron(np.eye(cells), h) + hops + hops.conj().T)
    h = linalg.block_diag(*blocks)
    for row, column, t in couplings:
        h[row : row + size, column : column + size] = t
        h[column : column + size, row : row + size] = t.conj().T
    near = np.arange(cells * size) < cells * size // 2
    is_near = np.r_[np.ones(count * size, bool), np.tile(near, len(couplings))]
    states = kb.Interface(device).boundary_states()
    return assert_same_as_long_sample(states, h, slice(count * size), is_near)


def check_random_wall(seed, cells=50):
    """Two crystals with long, singular hoppings, an oblique period and a rough wall."""
    rng = np.random.default_rng(seed)
    size, along = rng.integers(2, 4), [(1, 0), (1, 1), (1, -2)][seed % 3]
    lat = kwant.lattice.general([(1, 0), (0.3, 1.1)], norbs=size)
    across = np.array((0, 1))
    steps = [along, across, across + along, 2 * across + along]
    onsites = [random_onsite(rng, size, 4) for _ in range(5)]
    hoppings = [
        [random_matrix(rng, size, size, rng.integers(1, size + 1)) / 2 for _ in steps]
        for _ in range(5)
    ]

    def ribbon(rows):
        symmetry = kwant.TranslationalSymmetry(lat.vec(along))
        symmetry.add_site_family(lat, [across + along])  # A slanted unit cell.
        syst = kwant.Builder(symmetry)
        for row in rows:
            syst[lat(*row * across)] = onsites[np.clip(row, -2, 2)]
        for row in rows:
            for step, value in zip(steps, hoppings[np.clip(row, -2, 2)], strict=True):
                if (head := lat(*row * across + step)) in syst:
                    syst[lat(*row * across), head] = value
        return syst.finalized()

    def row_of(site):
        return round(np.linalg.solve(np.transpose([across, along]), site.tag)[0])

    k, short, long = (
        rng.uniform(-3, 3),
        ribbon(range(-5, 6)),
        ribbon(range(-cells, cells)),
    )
    hop = np.zeros((long.cell_size * size,) * 2, complex)
    hop[:, : long.inter_cell_hopping().shape[1]] = long.inter_cell_hopping()
    hop *= np.exp(-1j * k)
    h = long.cell_hamiltonian() + hop + hop.conj().T
    sites = list(long.sites[: long.cell_size])
    own = [sites.index(site) for site in short.sites[: short.cell_size]]
    inside = np.add.outer(size * np.array(own), np.arange(size)).ravel()
    is_near = np.repeat([abs(row_of(site)) < cells / 2 for site in sites], size)
    states = kb.Interface(short).boundary_states(k)
    return assert_same_as_long_sample(states, h, inside, is_near)


def test_random_junctions_agree_with_long_samples():
    assert sum(map(check_random_junction, range(4))) > 20


def test_random_walls_agree_with_long_samples():
    assert sum(map(check_random_wall, range(6))) > 10
