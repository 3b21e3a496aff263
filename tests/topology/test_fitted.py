"""Crystals as a fit leaves them: symmetries that hold only in part, and small gaps."""

import itertools

import kwant
import numpy as np
import plain
import pytest
from disguises import basis, bloch, gauged
from plain import S0, SX, SY, SZ, kron, template
from scipy import linalg

import kwant_boundaries as kb
from kwant_boundaries._numerics import Bundle
from kwant_boundaries._numerics.bundles import _bundle
from kwant_boundaries.topology import (
    SymmetryError,
    chern_number,
    mirror_chern_number,
    parity_index,
    z2_index,
)
from kwant_boundaries.topology._zone import read_zone


def bhz(mass, extra=None):
    """Return the blocks in the basis orbital ⊗ spin, with some terms added."""
    blocks = {
        (0, 0): mass * kron(SZ, S0),
        (1, 0): (kron(SZ, S0) - 1j * kron(SX, SZ)) / 2,
        (0, 1): (kron(SZ, S0) - 1j * kron(SY, S0)) / 2,
    }
    return plus(blocks, extra or {})


def plus(blocks, terms):
    return {d: blocks.get(d, 0) + terms.get(d, 0) for d in blocks | terms}


def random_insulator(seed):
    """Return a model that has time reversal, and no other symmetry."""
    rng, reversal = np.random.default_rng(seed), kron(S0, 1j * SY)
    terms = {d: 0.04 * plain.random_matrix(rng, 4, 4) for d in np.ndindex(2, 2)}
    terms = {d: h + reversal @ h.conj() @ reversal.T for d, h in terms.items()}
    return bhz([-3, -1, 1, 3][seed % 4], terms)


def mixing(angle):
    """Return a gauge that mixes two pairs of orbitals between neighbouring cells."""

    def unitary(k):
        turns = np.zeros((2, 4, 4), complex)
        turns[0, 0, 2], turns[1, 2, 1] = angle * np.exp(1j * k)
        return np.matmul(*(linalg.expm(each - each.conj().T) for each in turns))

    return unitary


def grid_index(blocks):
    """Return Fukui and Hatsugai's index on a fixed grid, with the known operator."""
    k = np.moveaxis(np.indices((40, 21)), 0, -1) * np.pi / 20
    u = np.linalg.eigh(bloch(blocks, k))[1][..., :2]
    for x, y in itertools.product((0, 20), repeat=2):
        u[x, y, :, 1] = kron(S0, 1j * SY) @ u[x, y, :, 0].conj()
    x, y = (np.linalg.det(u.conj().swapaxes(2, 3) @ np.roll(u, -1, a)) for a in (0, 1))
    flux = np.angle(x * np.roll(y, -1, 0) / (np.roll(x, -1, 1) * y))[:, :-1].sum()
    edges = 2 * np.angle(x[:20, 0] / x[:20, -1]).sum()
    return round((edges - flux) / (2 * np.pi)) % 2


# Time reversal


@pytest.mark.parametrize("seed", range(4))
def test_the_z2_index_needs_no_operator(seed):
    blocks = random_insulator(seed)
    syst = template(gauged(blocks, mixing(0.15)), basis(4, seed))
    with pytest.warns(kb.AssumptionWarning, match="Kramers pairs"):
        assert z2_index(syst, fermi=0) == grid_index(blocks) == (seed in (1, 2))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("angle", [0.3, 1.2])
def test_a_given_time_reversal_may_mix_cells(seed, angle):
    blocks, rotation = random_insulator(seed), basis(4, seed)

    def gauge(k):
        return rotation.conj().T @ mixing(angle)(k) @ rotation

    def reversal(k):
        return gauge(-k) @ kron(S0, 1j * SY) @ gauge(k).T

    syst = template(gauged(blocks, gauge))
    assert z2_index(syst, fermi=0, time_reversal=reversal) == grid_index(blocks)


def test_time_reversal_may_change_faster_than_the_states():
    def reversal(k):  # It takes the two spins of the filled orbital 4 cells apart.
        turn = np.array([[0, np.exp(4j * k[0])], [-np.exp(-4j * k[0]), 0]])
        return linalg.block_diag(turn, 1j * SY)

    rotation = basis(4, 1)
    flat = template({(0, 0): rotation @ kron(-SZ, S0) @ rotation.conj().T})
    given = lambda k: rotation @ reversal(k) @ rotation.T  # noqa: E731
    assert z2_index(flat, time_reversal=given) == 0


def test_a_strong_index_without_an_operator():
    layer = gauged(bhz(2), mixing(0.15))
    between = gauged({(0, 0): kron(SZ, S0)}, mixing(0.15))
    flipping = gauged({(0, 0): kron(SX, SX)}, mixing(0.15))
    blocks = {(*d, 0): h for d, h in layer.items()}
    for terms, factor in (between, 0.5), (flipping, -0.5j):
        for (x, y), h in terms.items():
            blocks = plus(blocks, {(x, y, 1): factor * h})
            if x or y:
                blocks = plus(blocks, {(x, y, -1): np.conj(factor) * h})
    with pytest.warns(kb.AssumptionWarning, match="Kramers pairs"):
        assert z2_index(template(blocks)) == 1


def test_the_two_spins_may_be_in_different_cells():
    def moved(k):
        return np.diag([1, np.exp(1j * k[0])] * 2)

    assert z2_index(template(gauged(random_insulator(1), moved))) == 1
    blocks = gauged(gauged(bhz(1), mixing(0.1)), moved)
    with pytest.warns(kb.AssumptionWarning, match="Kramers pairs"):
        assert z2_index(template(blocks)) == 1


UP = kron(np.array([[0, 1], [0, 0]]), S0)
MAGNETS = {
    "ferromagnet": bhz(1, {(0, 0): 0.2 * kron(S0, SX)}),
    "weak field, small gap": bhz(1.95, {(0, 0): 0.01 * kron(S0, SX)}),
    "field in the empty band": bhz(3, {(0, 0): 0.3 * kron(S0 + SZ, SZ)}),
    "antiferromagnet": bhz(1, {(0, 0): 0.15 * kron(SX, SX)}),
    "Néel": {(0, 0): kron(SX, S0) + kron(SZ, SZ), (1, 0): UP, (0, 1): UP},
    "altermagnet": bhz(1, {(1, 1): 0.1 * kron(S0, SZ), (1, -1): -0.1 * kron(S0, SZ)}),
    "two Chern insulators": {d: kron(h, S0) for d, h in plain.qwz().items()},
}


@pytest.mark.parametrize("name", MAGNETS)
def test_magnets_are_refused(name):
    for blocks in MAGNETS[name], gauged(MAGNETS[name], mixing(0.1)):
        with pytest.raises(SymmetryError, match="Without an operator"):
            z2_index(template(blocks, basis(4)))


@pytest.mark.parametrize("exchange", [1, 20, 100])
def test_a_neel_state_is_refused_however_deep(exchange):
    lattice = kwant.lattice.honeycomb(norbs=2)
    syst = kwant.Builder(kwant.TranslationalSymmetry(*lattice.prim_vecs))
    syst[lattice.a(0, 0)], syst[lattice.b(0, 0)] = exchange * SZ, -exchange * SZ
    syst[lattice.neighbors()] = S0
    with pytest.raises(SymmetryError, match="Without an operator"):
        z2_index(syst)


def test_a_missing_symmetry_is_named_even_with_no_other_band():
    chain = template({(0,): np.eye(1), (1,): np.eye(1)})
    with pytest.raises(SymmetryError):
        kb.topology.winding_number(chain, chiral=np.eye(1))
    with pytest.raises(SymmetryError):
        z2_index(template(bhz(1, {(0, 0): 2 * kron(S0, SZ)})), bands=4)


def test_a_fit_may_be_poor_far_from_the_gap():
    far = np.diag([8, 8]) + 0.5 * SX
    blocks = {d: linalg.block_diag(h, far * (not any(d))) for d, h in bhz(1.97).items()}
    syst, inversion = template(blocks), np.diag([1, 1, -1, -1, 1, 1])
    assert (
        z2_index(syst, fermi=0)
        == z2_index(syst, fermi=0, time_reversal=kron(np.eye(3), SY))
        == 1
    )
    parities = parity_index(syst, fermi=0, inversion=inversion)
    assert parities.kramers and parities.z4 % 2 == 1
    assert abs(chern_number(syst, fermi=0, sector=np.diag([1, 0] * 3))) == 1


# Mirrors


@pytest.mark.parametrize("mirror", [None, kron(SZ, SZ)])
def test_only_its_plane_judges_a_mirror(mirror):
    clean = plain.hinge_insulator(M=2.8, delta2=0)
    options = {"axis": 2, "mirror": mirror}
    expected = mirror_chern_number(template(clean), **options).values
    assert np.abs(expected).tolist() == [0, 1]
    noise = plain.random_matrix(np.random.default_rng(0), 4, 4)
    noise = 0.03 * (noise + noise.conj().T)
    syst = template(plus(clean, {(0, 0, 2): 1j * (noise + 0.2 * np.eye(4))}))
    assert (mirror_chern_number(syst, fermi=0, **options).values == expected).all()
    # This term vanishes at 0, and breaks the mirror at π.
    term = 0.03 * kron(S0, SX)
    syst = template(plus(clean, {(0, 0, 0): 2 * term, (0, 0, 1): -term}))
    assert mirror_chern_number(syst, planes=0, **options).values == expected[0]
    with pytest.raises(SymmetryError):
        mirror_chern_number(syst, planes=np.pi, **options)


def test_the_identity_is_no_mirror():
    with pytest.raises(SymmetryError, match="not a symmetry"):
        syst = template(plain.hinge_insulator(delta2=0))
        mirror_chern_number(syst, axis=2, mirror=np.eye(4))


# The proof of a small gap


def ring(coupling, seed):
    """Return a Chern insulator with a small gap on a ring, between steep bands."""
    rng, far = np.random.default_rng(seed), np.diag([-9, 9])
    blocks = {(0, 0): linalg.block_diag(-1.2 * SZ, far)}
    for step, sigma in ((1, 0), SX), ((0, 1), SY):
        steep = 0.7 * plain.random_matrix(rng, 2, 2)
        blocks[step] = linalg.block_diag((SZ - 1j * coupling * sigma) / 2, steep)
        blocks[step] += 0.05 * coupling * plain.random_matrix(rng, 4, 4)
    return template(blocks, basis(4, seed))


@pytest.mark.parametrize("bands", [range(2), range(1, 2)])
def test_the_states_keep_within_their_angle_in_each_box(bands, monkeypatch):
    syst = ring(0.1, len(bands))
    h = read_zone(syst, None, None, None).hamiltonian
    bundle, rng = Bundle(h, bands, 10**6, 1e-8), np.random.default_rng(0)
    positions = rng.uniform(-0.3, 0.3, (4, 2))
    lower, upper = bundle.prove_gap(positions, angle=0.6)
    assert (upper - lower).prod(axis=1).sum() == 1
    centers = (lower + upper) / 2
    steps = (upper - lower) * rng.choice([-0.5, -0.2, 0.5], lower.shape)
    moved = _bundle.with_position_phases(
        bundle.frames(centers + steps), steps, positions
    )
    overlaps = bundle.frames(centers).conj().swapaxes(1, 2) @ moved
    assert np.linalg.svd(overlaps, compute_uv=False).min() > np.cos(0.6)

    assert chern_number(syst, bands=bands) == 1
    monkeypatch.setattr(_bundle, "_SEVERAL_BOXES", np.inf)
    assert len(bundle.prove_gap(positions, angle=0.6)[0]) > 3 * len(lower)
    assert chern_number(syst, bands=bands) == 1


def test_a_small_gap_on_a_ring_needs_few_points():
    assert chern_number(ring(0.01, 0), fermi=0, max_points=40_000) == 1
