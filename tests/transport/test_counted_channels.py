"""hinge_channels against the modes of wide wires, on lattices with no closed form."""

import contextlib

import kwant
import numpy as np
import plain
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import kwant_boundaries as kb
from kwant_boundaries._numerics.boundary._channels import _Edges
from kwant_boundaries.lattices import boundaries_of
from kwant_boundaries.transport import hinge_channels

s0, sx, sz = np.eye(2), np.array([[0, 1], [1, 0]]), np.diag([1, -1])
sy = 1j * sx @ sz


def random_layers(seed):
    """Two coupled Chern layers of either sign, and an energy in or near their gap."""
    rng = np.random.default_rng(seed)
    masses, signs = rng.uniform(-1.4, 1.4, 2), np.diag(rng.choice([-1, 1], 2))
    noise = 0.06 * plain.random_matrix(rng, 5, 4, 4)
    blocks = {
        (0, 0): np.kron(np.diag(masses), sz) + noise[0] + noise[0].conj().T,
        (1, 0): np.kron(s0, sz - 1j * sx) / 2 + noise[1],
        (0, 1): (np.kron(s0, sz) - 1j * np.kron(signs, sy)) / 2 + noise[2],
        (1, 1): noise[3],
        (0, 2): noise[4],
    }
    return blocks, rng.uniform(-0.8, 0.8)


@pytest.mark.parametrize("seed", range(4))
def test_the_channels_of_random_layers_are_the_edge_modes_of_a_ribbon(seed):
    blocks, energy = random_layers(seed)
    found = hinge_channels(kb.Model(plain.template(blocks), codim=1), energy)
    cells = 40

    def ribbon(k):
        terms = [
            np.kron(np.eye(cells, k=x), block)
            * np.exp(1j * k * y)
            / (1 if x or y else 2)
            for (x, y), block in blocks.items()
        ]
        return sum(terms) + sum(terms).conj().T

    # The ribbon as a chain, whose modes are the roots of a polynomial.
    terms = (
        np.fft.fftshift(
            np.fft.fft([ribbon(k) for k in np.arange(5) * 0.4 * np.pi], axis=0), 0
        )
        / 5
    )
    terms[2] -= energy * np.eye(4 * cells)
    zero = np.zeros_like(terms[0])
    cell = np.block([[terms[2], terms[3]], [terms[1], terms[2]]])
    hop = np.block([[terms[0], terms[1]], [zero, terms[0]]])
    modes = kwant.physics.modes(cell, hop)[0]
    half = len(cell) // 2
    ratios = (modes.wave_functions[:half].conj() * modes.wave_functions[half:]).sum(0)
    weights = (abs(modes.wave_functions[:half]) ** 2).reshape(4, cells, -1).sum(axis=1)
    weights /= weights.sum(axis=0)
    expected = [
        (k, side)
        for k, weight in zip(np.angle(ratios), weights.T, strict=True)
        for side, outer in [("first", weight[0]), ("last", weight[-1])]
        if outer > 0.99
    ]
    for k, side in expected:
        assert any(abs(c.k - k) < 1e-5 and c.boundary == (side,) for c in found)
    for channel in found:
        if channel.localization_length[0] < cells / 12:
            assert min(abs(channel.k - k) for k, _ in expected) < 1e-5
            near = [np.linalg.eigvalsh(ribbon(channel.k + d)) for d in (-1e-5, 1e-5)]
            before, after = (x[abs(x - energy).argmin()] for x in near)
            assert channel.velocity == pytest.approx((after - before) / 2e-5, abs=1e-4)
    assert len(expected) >= 1


@pytest.mark.parametrize("zeeman", [0, 1e-9, 1e-7, 6e-5])
def test_channels_that_are_split_by_a_weak_field(zeeman):
    def graphene(onsite):
        lat = kwant.lattice.honeycomb(norbs=len(onsite))
        bulk = kwant.Builder(kwant.TranslationalSymmetry(*lat.prim_vecs))
        bulk[[lat.a(0, 0), lat.b(0, 0)]] = np.diag(onsite)
        for n, t in enumerate([-2.9, 0.22, -0.26], 1):
            bulk[lat.neighbors(n)] = t * np.eye(len(onsite))
        return kb.Model(bulk, codim=1)

    found = hinge_channels(graphene([zeeman, -zeeman]), -0.55)
    single = hinge_channels(graphene([0]), -0.55)
    assert len(single) == 4
    expected = [c.k + s * zeeman / c.velocity for c in single for s in (-1, 1)]
    assert_allclose(
        [c.k for c in found], sorted(expected), rtol=0, atol=1e-11 + 1e3 * zeeman**2
    )


def test_by_default_there_are_the_closed_forms_and_the_others():
    blocks = {
        (0, 0): block_diag(-sz, -1.2 * sz),
        (1, 0): np.kron(s0, sz - 1j * sx) / 2,
        (0, 1): np.kron(s0, sz - 1j * sy) / 2,
        (2, 0): np.diag([0, 0, 0.1, 0.1]),
    }
    model = kb.Model(plain.template(blocks), codim=1)
    found = hinge_channels(model, 0.1)
    assert sorted(c.solution is None for c in found) == [False, False, True, True]
    assert len(hinge_channels(model, 0.1, closed_form=True)) == 2
    momenta = np.sort(model.build(30).finalized().modes(0.1)[0].momenta)
    assert_allclose([c.k for c in found], momenta, atol=1e-8)


def test_closed_forms_alone_are_said_to_be_so():
    with pytest.warns(kb.IncompleteWarning, match="Only channels in closed form"):
        assert len(hinge_channels(kb.models.pyrochlore_kane_mele(), -0.8)) == 4


def test_a_slow_band_that_crosses_a_fast_one_keeps_the_window():
    blocks = {
        (0, 0): block_diag(sz, 0.2 * sx + 0.15 * s0),
        (1, 0): block_diag((sz - 1j * sx) / 2, [[0, 0], [1.3, 0]]),
        (0, 1): block_diag((sz - 1j * sy) / 2, 0.02j * s0),
    }
    model = kb.Model(plain.template(blocks), codim=1)
    assert_allclose(
        kb.transport.hinge_windows(model.build(12)), [[-0.91, 1]], atol=0.03
    )
    # On each edge, the slow band has this energy twice and the chiral one once.
    velocities = sorted(
        abs(c.velocity) for c in hinge_channels(model, 0.15, closed_form=False)
    )
    assert_allclose(velocities, [0.04] * 4 + [np.sqrt(1 - 0.15**2)] * 2, rtol=1e-5)


@pytest.mark.parametrize("a", [50, 1.5])
def test_the_search_on_a_coarse_and_an_atomic_grid(a):
    A, mass = 3.65 / a, (-68.6 * np.kron(s0, sz) - 51.1 * np.eye(4)) / a**2
    blocks = {
        (0, 0): -0.01 * np.kron(s0, sz) - 4 * mass,
        (1, 0): mass - 0.5j * A * np.kron(sz, sx),
        (0, 1): mass + 0.5j * A * np.kron(s0, sy),
    }
    model = kb.Model(plain.template(blocks), codim=1)
    found, exact = (hinge_channels(model, 0.002, closed_form=x) for x in (False, True))
    assert len(found) == len(exact) == 4
    for name in "k", "velocity":
        values = [[getattr(c, name) for c in each] for each in (found, exact)]
        assert_allclose(*np.sort(values), rtol=1e-4)


def test_hinges_of_no_symmetry_have_the_modes_of_a_thick_wire():
    rng = np.random.default_rng(0)
    noise = 0.02 * plain.random_matrix(rng, 4, 4, 4)
    blocks = {(0, 0, 0): 2 * np.kron(sz, s0) + noise[3] + noise[3].conj().T}
    for i, (s, sign) in enumerate([(sx, 1), (sy, -1), (sz, 0)]):
        hop = (np.kron(sz + sign * sy, s0) - 1j * np.kron(sx, s)) / 2
        blocks[tuple(np.eye(3, dtype=int)[i])] = hop + noise[i]
    model = kb.Model(plain.template(blocks), codim=2)
    found = hinge_channels(model, 0.2)
    modes = model.build((9, 9)).finalized().modes(0.2)[0]
    order = np.argsort(modes.momenta)
    assert len({channel.boundary for channel in found}) == 4
    assert_allclose([c.k for c in found], modes.momenta[order], atol=1e-4)
    assert_allclose([c.velocity for c in found], modes.velocities[order], atol=1e-3)


def gapped_edge(mass):
    """A lattice whose two edges have the bands ε² = mass² + (0.2 sin k)²."""
    blocks = {
        (0, 0): 0.1 * np.kron(sx, s0) + mass * np.kron(s0, sx),
        (1, 0): np.kron([[0, 0], [1, 0]], s0),
        (0, 1): np.kron(s0, -0.1j * sz),
    }
    return kb.Model(plain.template(blocks), codim=1)


@pytest.mark.parametrize("mass", [2e-9, 1e-7])
def test_channels_at_a_crossing_that_is_just_avoided(mass):
    assert not hinge_channels(gapped_edge(mass), 0.3 * mass, closed_form=False)
    found = hinge_channels(gapped_edge(mass), 1.2 * mass, closed_form=False)
    velocities = np.repeat([-1, 1], 4) * 0.2 * np.sqrt(1 - 1 / 1.2**2)
    assert_allclose(sorted(c.velocity for c in found), velocities, rtol=1e-4)


@pytest.mark.parametrize("mass", [1e-5, 1e-4, 1e-3])
def test_the_bottom_of_a_light_band_is_no_channel(mass):
    # Rounding decides whether the band just has this energy or just misses it.
    with contextlib.suppress(kb.transport.SingularEnergyError):
        assert not hinge_channels(gapped_edge(mass), mass, closed_form=False)


def test_rough_levels_of_an_edge_bound_the_true_ones():
    rng = np.random.default_rng(0)
    blocks, _ = random_layers(0)
    blocks[0, 0] = np.kron(np.diag([1.0, -0.9]), sz)  # This keeps the bulk gap wide.
    blocks[3, 0] = 1e-3 * plain.random_matrix(rng, 4, 4)  # A far tail, as in a crystal.
    model, energy = kb.Model(plain.template(blocks), codim=1), 0.0
    boundaries = boundaries_of(model, None)
    edges = _Edges(boundaries.hoppings, boundaries.polytope(), energy / boundaries.unit)
    for k in np.linspace(-2.5, 2.5, 6):
        states = model.boundary_states(k)
        for side, name in enumerate(["first", "last"]):
            own = [x.energy for x in states if x.boundary == (name,)]
            offsets = np.r_[own, states.gaps.ravel()] - energy
            true = np.array([-offsets[offsets < 0].max(), offsets[offsets > 0].min()])
            *bounds, clearance = edges.surroundings(side, np.array([k]))
            ratios = boundaries.unit * np.ravel(bounds) / true
            assert clearance > 0 and (ratios <= 1).all() and (ratios > 0.1).all()


def test_hinges_between_flat_bands():
    up = np.array([[0, 0], [1, 0]])
    blocks = {(0, 0, 0): np.zeros((4, 4)), (0, 0, 1): 0.2j * np.kron(sz, sz)}
    blocks |= {(1, 0, 0): np.kron(up, s0), (0, 1, 0): np.kron(sz, up)}
    found = hinge_channels(
        kb.Model(plain.template(blocks), codim=2), 0.1, closed_form=False
    )
    assert len(found) == 8  # Each corner orbital has the band ±0.4 sin k.
    assert_allclose([abs(np.sin(channel.k)) for channel in found], 0.25, rtol=1e-6)
