"""model.boundary_states, against dense slabs, the closed forms and known values."""

import copy
import itertools
import warnings

import kwant
import numpy as np
import pytest

import kwant_boundaries as kb

s0, sx, sz = np.eye(2), np.array([[0, 1], [1, 0]]), np.diag([1, -1])
sy = 1j * sx @ sz


def periodic(blocks):
    """A builder with one site and the blocks <0|H|d>, whose conjugates are implied."""
    dim, norbs = len(next(iter(blocks))), len(next(iter(blocks.values())))
    lat = kwant.lattice.Monatomic(np.eye(dim), norbs=norbs)
    syst = kwant.Builder(kwant.TranslationalSymmetry(*lat.prim_vecs))
    origin = lat(*[0] * dim)
    for d, block in blocks.items():
        syst[(origin, lat(*d)) if any(d) else origin] = block
    return syst


def nanowire(B):
    onsite = 1.7 * np.kron(sz, s0) + B * np.kron(s0, sx) + 0.4 * np.kron(sx, s0)
    return periodic({(0,): onsite, (1,): np.kron(sz, -s0 - 0.4j * sy)})


def zigzag(layers=1, bias=0.0):
    """Graphene with zigzag edges, as one site with the orbitals of all its atoms."""
    inside = np.kron(np.eye(layers), -sx) + 0.0
    if layers == 2:
        inside += bias / 2 * np.kron(sz, s0)
        inside[1, 2] = inside[2, 1] = -0.2
    out = np.kron(np.eye(layers), [[0, 0], [-1, 0]])
    return periodic({(0, 0): inside, (1, 0): out, (0, 1): out})


def random_chain(seed):
    """Hoppings over one to three cells, of any rank, and every third model doubled."""
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 5)

    def matrix(rank):
        a, b = rng.normal(size=(2, n, rank)) + 1j * rng.normal(size=(2, n, rank))
        return a @ b.T / np.sqrt(4 * n * rank)

    onsite = 2 * matrix(n)
    blocks = {(0,): onsite + onsite.conj().T}
    for d in range(1, rng.integers(2, 5)):
        blocks[(d,)] = matrix(rng.integers(1, n + 1)) / d
    if seed % 3 == 0:
        blocks = {d: np.kron(block, s0) for d, block in blocks.items()}
    return blocks


def dense(model, shape, k=None, **options):
    """The matrix of a sample from plain Kwant, in the order of its finalized system."""
    fsyst = model.build(shape, **options).finalized()
    if k is None:
        return fsyst.hamiltonian_submatrix(params=model.params)
    hop = fsyst.inter_cell_hopping(params=model.params)
    hop = np.pad(hop, [(0, 0), (0, len(hop) - hop.shape[1])]) * np.exp(-1j * k)
    return fsyst.cell_hamiltonian(params=model.params) + hop + hop.conj().T


def within(energies, gaps, margin):
    """Mark the energies that keep a fraction of its width from the edges of a gap."""
    low, high = gaps.T
    keep = margin * (high - low)
    energies = np.asarray(energies)[:, None]
    return ((low + keep < energies) & (energies < high - keep)).any(axis=1)


def found(states):
    return [(round(state.energy, 8) + 0, *state.boundary) for state in states]


# One open direction


@pytest.mark.parametrize("seed", range(24))
def test_random_chains_have_the_states_of_a_long_slab(seed):
    blocks, cells = random_chain(seed), 90
    h = sum(np.kron(np.eye(cells, k=d), block) for (d,), block in blocks.items() if d)
    h = h + h.conj().T + np.kron(np.eye(cells), blocks[(0,)])
    states = kb.Model(periodic(blocks), codim=1).boundary_states()

    # A state that is wider than the slab may be missing there, but no other.
    levels = np.linalg.eigvalsh(h)
    levels = list(levels[within(levels, states.gaps, 0)])
    for state in states:
        assert state.residual < 1e-11
        if state.localization_length[0] < cells / 14:
            nearest = min(levels, key=lambda level: abs(level - state.energy))
            assert abs(nearest - state.energy) < 1e-10
            levels.remove(nearest)
            wave = state.wave(cells)
            assert np.linalg.norm(h @ wave - state.energy * wave) < 1e-5
            outer = (
                wave[: len(h) // 2]
                if state.boundary == ("first",)
                else wave[len(h) // 2 :]
            )
            assert np.linalg.norm(outer) > 0.99
    wide = [s for s in states if s.localization_length[0] >= cells / 14]
    assert len(levels) <= len(wide)


def test_majorana_nanowire():
    states = kb.Model(nanowire(B=1), codim=1).boundary_states()
    assert found(states) == [(0, "first"), (0, "last")]
    assert all(state.solution is None for state in states)
    trivial = kb.Model(nanowire(B=0.3), codim=1).boundary_states()
    energies = [state.energy for state in trivial]
    assert np.allclose(energies, np.repeat([-0.19938654, 0.19938654], 2), 0, 1e-8)


def test_a_level_with_a_closed_form_for_half_of_its_states():
    model = kb.Model(zigzag(2), codim=1)
    states = model.boundary_states(2.8)
    assert found(states) == [(0, "first")] * 2 + [(0, "last")] * 2
    assert [state.solution is not None for state in states] == [True, False] * 2
    waves = np.transpose([state.wave(40) for state in states])
    assert np.allclose(waves.conj().T @ waves, np.eye(4), 0, 1e-12)
    assert np.abs(dense(model, 40, 2.8) @ waves).max() < 1e-12


@pytest.mark.parametrize("dim", [1, 2])
def test_closed_forms_of_one_level_are_orthogonal(dim, tmp_path):
    # A ladder with one diagonal bond, whose two zero modes overlap by 0.94.
    inside = np.kron([[0, 1], [0, 0]], [[0.5, 0.3], [0, 0.4]])
    blocks = {(0,): inside + inside.T, (1,): np.kron([[0, 0], [1, 0]], s0)}
    if dim == 2:  # Its sum with an SSH chain.
        blocks = {(*d, 0): np.kron(block, s0) for d, block in blocks.items()}
        blocks[0, 0] += np.kron(np.kron(sz, s0), 0.1 * sx)
        blocks[0, 1] = np.kron(np.kron(sz, s0), [[0, 0], [1, 0]])
    model, shape = kb.Model(periodic(blocks), codim=dim), (40, 9)[:dim]
    states = model.boundary_states(window=(-0.01, 0.01))
    waves = np.transpose([state.wave(shape) for state in states])
    assert np.allclose(waves.conj().T @ waves, np.eye(4 * dim), 0, 1e-8)
    assert np.abs(dense(model, shape) @ waves).max() < 1e-8
    kb.save(states, tmp_path / "states.npz")
    for state, loaded in zip(states, kb.load(tmp_path / "states.npz"), strict=True):
        assert np.array_equal(loaded.amplitudes(shape), state.amplitudes(shape))


@pytest.mark.parametrize("n", [12, 26])
def test_a_steep_edge_of_graphene(n):
    model = kb.Model(zigzag(), codim=1, periods=[(1, 0), (n, 1)])
    states, h = (
        model.boundary_states(0.3),
        dense(model, 30 * n, 0.3) if n < 20 else None,
    )
    # On one sublattice, each root of 1 + z + exp(ik) z^-n inside the circle beyond the
    # n that the boundary conditions take, or each that is lacking, is a zero mode.
    zeros = [state for state in states if abs(state.energy) < 1e-9]
    roots = np.roots([1, 1, *[0] * (n - 1), np.exp(0.3j)])
    assert len(zeros) == 2 * abs(np.sum(abs(roots) < 1) - n) > 0
    for state in zeros if h is not None else []:
        if state.localization_length[0] < 2 * n:
            assert np.linalg.norm(h @ state.wave(30 * n)) < 1e-5


@pytest.mark.parametrize("n", [1000, 10**6])
def test_very_long_hoppings_are_refused(n):
    with pytest.raises(ValueError, match="the limit is 500"):
        kb.Model(zigzag(), codim=1, periods=[(1, 0), (n, 1)]).boundary_states(0.3)


def test_biased_bilayer_graphene():
    states = kb.Model(zigzag(2, bias=0.1), codim=1).boundary_states(2.8)
    assert found(states) == [
        (-0.05, "last"), (-0.0450748, "first"), (0.0450748, "last"), (0.05, "first")
    ]  # fmt: skip


@pytest.mark.parametrize("beyond", [1e-2, 1e-4, 1e-6])
def test_decay_over_thousands_of_cells(beyond):
    k, model = 2 * np.pi / 3 + beyond, kb.Model(zigzag(), codim=1)
    states = model.boundary_states(k)
    assert found(states) == [(0, "first"), (0, "last")]
    assert all(state.solution is not None for state in states)
    assert model.boundary_states(2 * np.pi / 3 - beyond) == []


def test_slow_decay_without_a_closed_form():
    # The zero mode is a sum of z^m over the roots of t1 + z + t3 z², on one sublattice.
    z, t3 = -0.9995, 0.2
    t1, out = -z - t3 * z**2, np.array([[0, 0], [1, 0]])
    blocks = {(0,): t1 * sx + 0.01 * sz, (1,): out, (2,): t3 * out}
    # Mixing with a second, distant orbital pair takes the product form away.
    blocks = {d: np.kron(np.diag([1, 0]), block) for d, block in blocks.items()}
    blocks[(0,)] = blocks[(0,)] + np.kron(np.diag([0, 9]), s0)
    [last, first] = kb.Model(periodic(blocks), codim=1).boundary_states()
    assert np.allclose([last.energy, first.energy], [-0.01, 0.01], 0, 1e-12)
    assert np.isclose(first.localization_length[0], -1 / np.log(-z), rtol=1e-6)


def test_a_band_edge_between_the_points_of_the_grid():
    # A wire on a fine grid, with two minima of unequal depth very near to k = 0.
    onsite = (2 - 1e-4) * np.kron(sz, s0) + 1e-4 * np.kron(sx, s0)
    onsite = onsite + np.kron(s0, 2e-4 * sx + 4e-5 * sy)
    blocks = {(0,): onsite, (1,): np.kron(sz, -s0 - 0.01j * sy)}
    states = kb.Model(periodic(blocks), codim=1).boundary_states(window=(-1e-3, 1e-3))
    k = np.linspace(-0.05, 0.05, 20001)[:, None, None]
    hop = blocks[(1,)] * np.exp(1j * k)
    gap = np.abs(np.linalg.eigvalsh(onsite + hop + hop.conj().transpose(0, 2, 1))).min()
    assert np.allclose(states.gaps, [[-gap, gap]], rtol=1e-5, atol=0)
    assert found(states) == [(0, "first"), (0, "last")]


def test_a_supercell_with_many_gaps_and_fast_decay():
    # A state of a chain vanishes on one site of each cell, and is a level between two.
    onsite = np.random.default_rng(0).normal(size=16)
    h = np.diag(onsite) - np.eye(16, k=1) - np.eye(16, k=-1)
    chain = periodic({(0,): h, (1,): -np.eye(16, k=-15)})
    expected = []
    for side, inner, outer in ("first", slice(15), 0), ("last", slice(1, 16), -1):
        levels, vectors = np.linalg.eigh(h[inner, inner])
        decays = abs(vectors[outer]) > abs(vectors[-1 - outer])
        expected += [(round(level, 8), side) for level in levels[decays]]
    assert sorted(found(kb.Model(chain, codim=1).boundary_states())) == sorted(expected)


@pytest.mark.parametrize("unit", [1.6e-19, 1e6])
def test_any_unit_of_energy(unit):
    blocks = random_chain(3)
    plain = kb.Model(periodic(blocks), codim=1).boundary_states()
    scaled = {d: unit * block for d, block in blocks.items()}
    states = kb.Model(periodic(scaled), codim=1).boundary_states()
    assert len(plain) > 0
    assert np.allclose([s.energy / unit for s in states], [s.energy for s in plain])


def test_a_sample_that_ends_on_A_has_other_states_than_whole_cells():
    model = kb.models.ssh(t1=0.5)
    assert found(model.boundary_states()) == [(0, "first")]
    cells = model.boundary_states(termination="cell")
    assert found(cells) == [(0, "first"), (0, "last")]
    assert [state.solution is not None for state in cells] == [True, False]
    wave = cells[1].wave(50)
    assert np.linalg.norm(dense(model, 50, termination="cell") @ wave) < 1e-12
    assert found(kb.models.ssh(t1=2).boundary_states()) == [(0, "last")]


def test_the_window_includes_its_ends():
    model = kb.Model(zigzag(2, bias=0.1), codim=1)
    assert found(model.boundary_states(2.8, window=(0, 0.05))) == [
        (0.0450748, "last"), (0.05, "first")
    ]  # fmt: skip
    assert model.boundary_states(2.8, window=(1, np.inf)) == []


# The catalogue

MOMENTA = {0: None, 1: 2.8, 2: (0.3, 0.9)}
CATALOGUE = [name for name in kb.models.__all__ if name != "pyrochlore_kane_mele"]


@pytest.mark.filterwarnings("ignore:The .* are gapless", "ignore:More states may")
@pytest.mark.parametrize("name", CATALOGUE)
def test_each_closed_form_is_listed_once(name):
    model = getattr(kb.models, name)()
    k = {"qwz": 0.3, "bhz": 0.01}.get(name, MOMENTA[model.periodic])
    solutions = model.solve(k)
    window = solutions[0].energy - 0.01, solutions[-1].energy + 0.01
    states = model.boundary_states(k, window=window, max_orbitals=1500)
    closed = [state for state in states if state.solution is not None]
    assert sorted(found(closed)) == sorted(found(solutions))
    assert max(state.residual for state in closed) < 1e-12
    for state, other in itertools.product(closed, states):
        if other.solution is None and other.boundary == state.boundary:
            assert abs(other.energy - state.energy) > 1e-4


@pytest.mark.parametrize("name", ["kagome_chern", "kagome_kane_mele", "haldane"])
@pytest.mark.parametrize("k", [0.4, 2.8])
def test_edges_of_the_catalogue_against_a_ribbon(name, k):
    model = getattr(kb.models, name)()
    states, h = model.boundary_states(k), dense(model, 120, k)
    levels = np.linalg.eigvalsh(h)
    energies = np.array([state.energy for state in states])
    expected = levels[within(levels, states.gaps, 0.02)]
    assert np.allclose(energies[within(energies, states.gaps, 0.02)], expected, 0, 1e-8)
    for state in states:
        if state.localization_length[0] < 6:
            wave = state.wave(120)
            assert np.linalg.norm(h @ wave - state.energy * wave) < 1e-7


def test_terms_that_only_a_sample_has_leave_the_closed_forms():
    model = kb.models.pyrochlore_kane_mele()
    with pytest.warns(UserWarning, match="Only states in closed form"):
        states = model.boundary_states(1.3)
    assert found(states) == found(model.solve(1.3))


# Hinges and corners


def test_hinges_away_from_the_solvable_point():
    model, k = kb.models.chiral_hinge(delta2=0.5), 2.9
    states = model.boundary_states(k)
    assert [state.boundary for state in states] == [
        ("first", "first"), ("last", "last"), ("first", "last"), ("last", "first")
    ]  # fmt: skip
    h = dense(model, (16, 16), k)
    for state, sign in zip(states, [-1, -1, 1, 1], strict=True):
        assert state.solution is None
        assert abs(state.energy - sign * np.sin(k)) <= state.error < 1e-6
        wave = state.wave((16, 16))
        assert np.linalg.norm(h @ wave - state.energy * wave) < 1e-3


@pytest.mark.filterwarnings("ignore:More states may", "ignore:.* not converged")
@pytest.mark.parametrize(
    "seed, outline",
    [(0, "box"), (1, "box"), (0, "hexagon"), (0, "simplex"), (0, "diamond")],
)
def test_random_corners_have_the_states_of_a_flake(outline, seed):
    rng = np.random.default_rng(seed)
    lat = kwant.lattice.triangular(norbs=4)
    syst = kwant.Builder(kwant.TranslationalSymmetry(*lat.prim_vecs))
    noise = 0.04 * (rng.normal(size=(4, 4, 4)) + 1j * rng.normal(size=(4, 4, 4)))
    # Each orbital is bound to one in another cell, and is left over at a boundary.
    syst[lat(0, 0)] = noise[0] + noise[0].conj().T + np.diag([0.2, -0.1, 0.3, 0])
    syst[lat(0, 0), lat(1, 0)] = np.kron([[0, 0], [1, 0]], s0) + noise[1]
    syst[lat(0, 0), lat(0, 1)] = np.kron(sz, [[0, 0], [1, 0]]) + noise[2]
    model = kb.Model(syst, codim=2, outline=outline)
    states = model.boundary_states(window=(-0.6, 0.6), max_orbitals=1800)
    assert len(states) >= 3
    shape = (11, 11) if outline == "box" else (17, 17)
    h = dense(model, shape)
    levels = np.linalg.eigvalsh(h)
    levels = levels[within(levels, states.gaps, 0.1) & (abs(levels) < 0.6)]
    energies = np.array([state.energy for state in states])
    assert np.allclose(energies[within(energies, states.gaps, 0.1)], levels, 0, 1e-4)
    for state in itertools.compress(states, within(energies, states.gaps, 0.1)):
        wave = state.wave(shape)
        assert np.linalg.norm(h @ wave - state.energy * wave) < 1e-2


@pytest.mark.parametrize("t1", [0.3, 0.7])
def test_each_corner_of_a_triangle_has_its_closed_form(t1):
    model = kb.models.breathing_kagome(t1=t1)  # At 0.7 they lie among the bulk bands.
    states = model.boundary_states(outline="simplex", window=(-0.01, 0.01))
    assert found(states) == [
        (0, "first", "first"),
        (0, "first", "last"),
        (0, "last", "first"),
    ]
    h = dense(model, 20, outline="simplex")
    for state in states:
        assert np.allclose(state.localization_length, -1 / np.log(t1))
        assert np.linalg.norm(h @ state.wave(20)) < 10 * t1**20


def test_a_closed_form_on_a_polygon_is_named_for_where_it_is():
    options = {"window": (-1e-3, 1e-3), "outline": "diamond", "max_orbitals": 3000}
    with warnings.catch_warnings(action="ignore"):  # Only the closed forms matter here.
        tip = kb.models.breathing_kagome(t1=0.3, t3=0.2).boundary_states(**options)
        side = kb.models.breathing_kagome(t1=0.3).boundary_states(**options)
    assert found(s for s in tip if s.solution) == [(0, "first", "middle")]
    assert not any(state.solution for state in side)  # It is spread along a side.


def test_a_corner_state_right_next_to_an_unrelated_band():
    hinge, k = kb.models.chiral_hinge(delta2=0.5), 2.9
    bloch = [
        [hinge.bloch([p, q, k]) for q in np.arange(3) * 2 * np.pi / 3]
        for p in np.arange(3) * 2 * np.pi / 3
    ]
    blocks = np.fft.fft2(bloch, axes=(0, 1)) / 9
    padded = {d: np.pad(blocks[d], (0, 1)) for d in [(0, 0), (1, 0), (0, 1)]}
    padded[0, 0][4, 4] = np.sin(k) + 1e-3  # A flat band on an orbital of its own.
    states = kb.Model(periodic(padded), codim=2).boundary_states(window=(0, 0.24))
    assert np.allclose([state.energy for state in states], [np.sin(k)] * 2, 0, 1e-6)


def test_corners_in_three_dimensions():
    model = kb.models.bbh(dim=3, gamma=0.1)
    syst = copy.copy(model.template)
    [site] = syst.sites()
    # A potential on one orbital shifts the corner that it belongs to, and no other.
    shift = np.diag([0.05] + [0] * 7)
    syst[site] = model.bloch([0, 0, 0]) / 2 + model.bloch([np.pi] * 3) / 2 + shift
    model = kb.Model(syst, codim=3, params=model.params)
    states = model.boundary_states(window=(-0.1, 0.1))
    corners = list(itertools.product(["first", "last"], repeat=3))
    assert sorted(state.boundary for state in states) == corners
    assert np.allclose([state.energy for state in states], [0] * 7 + [0.05], 0, 1e-6)


def test_gapless_faces_are_reported():
    qwz = kb.models.qwz()
    with pytest.warns(UserWarning, match="edges are gapless"):
        states = kb.Model(qwz.template, codim=2, params=qwz.params).boundary_states()
    assert states == [] and not len(states.gaps)


def test_a_limit_says_what_was_reached():
    model = kb.models.chiral_hinge(delta2=0.5)
    with pytest.warns(UserWarning, match="have not converged.*larger max_orbitals"):
        states = model.boundary_states(2.9, max_orbitals=300)
    assert len(states) == 4
    assert all(abs(abs(s.energy) - np.sin(2.9)) <= s.error for s in states)


# Results and input


def test_states_print_and_can_be_saved(tmp_path):
    states = kb.Model(nanowire(B=1), codim=1).boundary_states()
    assert str(states).splitlines()[1].split() == ["0", "0", "first", "7.161", "no"]
    kb.save(states, tmp_path / "states.npz")
    loaded = kb.load(tmp_path / "states.npz")
    assert str(loaded) == str(states) and np.array_equal(loaded.gaps, states.gaps)
    assert np.array_equal(loaded[1].amplitudes(30), states[1].amplitudes(30))


def test_loss_is_refused():
    lossy = periodic({(0,): sx - 0.1j * s0, (1,): sz})
    with pytest.raises(ValueError, match="loss or gain"):
        kb.Model(lossy, codim=1, check_hermiticity=False).boundary_states()


@pytest.mark.parametrize("window", [0.5, (1, 0), (0, np.nan), "ab", (0, 1, 2)])
def test_a_bad_window(window):
    with pytest.raises(ValueError, match="window must be two energies"):
        kb.models.ssh().boundary_states(window=window)
