"""Invariants of plain periodic builders: any cell, any basis, and six digits."""

import kwant
import numpy as np
import plain
import pytest
from disguises import basis, supercell
from plain import S0, SX, SY, SZ, kron, template
from scipy import linalg

import kwant_boundaries as kb
from kwant_boundaries.topology import (
    ClosedGapError,
    SymmetryError,
    chern_number,
    mirror_chern_number,
    polarization,
    wilson_loop,
    winding_number,
    z2_index,
)


def dirac(mass, dim):
    blocks = plain.hinge_insulator(M=mass, delta2=0)
    return {step[:dim]: block for step, block in blocks.items() if not any(step[dim:])}


def printed(blocks, seed):
    """Return the lattice in a random basis, with its numbers cut to six decimals."""
    u = basis(len(next(iter(blocks.values()))), seed)
    return template({d: (u @ h @ u.conj().T).round(6) for d, h in blocks.items()}), u


def with_disorder(syst, cells, matrix, strength):
    rng, big = np.random.default_rng(1), supercell(syst, cells)
    for site in list(big.sites()):
        big[site] = big[site] + strength * rng.uniform(-0.5, 0.5) * matrix
    return big


@pytest.mark.parametrize("mu, winding", [(0.6, 1), (3, 0)])
def test_kitaev_chain_in_every_form(mu, winding):
    syst = template(plain.kitaev(mu), basis(2))
    forms = [syst, syst.finalized(), kb.Model(syst, codim=1)]
    numbers = {winding_number(form) for form in forms}
    assert numbers in ({winding}, {-winding})
    assert [polarization(form)[0] for form in forms] == [winding / 2] * 3


def test_finalized_chain_keeps_the_order_and_the_cell_of_its_builder():
    a, b = kwant.lattice.general([[1]], [[0], [0.4]], norbs=1).sublattices
    syst = kwant.Builder(kwant.TranslationalSymmetry([1]), chiral={a: -1, b: 1})
    syst[a(0)] = syst[b(0)] = 0
    syst[a(0), b(0)], syst[b(0), a(1)] = lambda i, j, inner: inner, 1
    for form in syst, syst.finalized():
        assert winding_number(form, params={"inner": 0.5}) == -1
        assert winding_number(form, params={"inner": 0.5}, chiral=SZ) == 1
        center = polarization(form, params={"inner": 0.5}, positions=True)
        assert center == pytest.approx([-0.3], abs=1e-7)
        with pytest.raises(TypeError, match="Missing parameter"):
            winding_number(form)


def test_declared_symmetries_settle_what_a_search_cannot():
    twice = {d: kron(h, S0) for d, h in plain.kitaev().items()}
    with pytest.raises(SymmetryError, match="Several operators"):
        winding_number(template(twice))
    one = winding_number(template(plain.kitaev()), chiral=SX)
    for spin, expected in (S0, 2 * one), (SZ, 0):
        for declared in (
            {"chiral": kron(SX, spin)},
            {"particle_hole": kron(SX, spin), "time_reversal": np.eye(4)},
        ):
            syst = template(twice, **declared)
            assert winding_number(syst) == winding_number(syst.finalized()) == expected
    syst = template(twice, chiral=lambda site, sign: sign * kron(SX, S0))
    assert winding_number(syst, params={"sign": -1}) == -2 * one
    with pytest.raises(SymmetryError, match="declared operator is not"):
        winding_number(template(plain.kitaev(), chiral=SZ))


def test_blocks_of_a_conservation_law_are_sectors():
    blocks = {d: linalg.block_diag(h, h.conj()) for d, h in plain.qwz().items()}
    syst = template(blocks, conservation_law=kron(SZ, S0))
    assert [chern_number(syst, sector=block) for block in (0, 1)] == [-1, 1]
    with pytest.raises(ValueError, match="blocks 0 to 1"):
        chern_number(syst, sector=2)
    with pytest.raises(ValueError, match="declares none"):
        chern_number(template(blocks), sector=0)


@pytest.mark.parametrize("u, chern", [(-1.2, 1), (1.9, -1), (-2.1, 0)])
@pytest.mark.parametrize("cells", [(1, 1), (3, 1), (5, 5)])
def test_chern_number_is_that_of_any_cell(u, chern, cells):
    syst = template(plain.qwz(u), basis(2))
    assert chern_number(with_disorder(syst, cells, S0, 0.05)) == chern


@pytest.mark.parametrize("seed", range(3))
def test_strong_disorder_agrees_with_link_variables(seed):
    syst = template(plain.qwz(-2.05), basis(2, seed))
    big = with_disorder(syst, (3, 2), S0, 3 + seed)
    bloch = kb.Model(big, codim=1).bloch
    shifts = np.indices((3, 3)).reshape(2, -1).T * 2 * np.pi / 3
    k = np.indices((48, 48)).T * 2 * np.pi / 48
    # Nine momenta fix a matrix with hoppings to the neighbouring cells.
    weights = (1 + 2 * np.cos(k[..., None, :] - shifts)).prod(axis=-1) / 9
    u = np.linalg.eigh(np.tensordot(weights, list(map(bloch, shifts)), 1))[1][..., :6]
    y, x = (np.linalg.det(u.conj().swapaxes(2, 3) @ np.roll(u, -1, a)) for a in (0, 1))
    fluxes = -np.angle(x * np.roll(y, -1, 1) / (np.roll(x, -1, 0) * y))
    assert np.abs(fluxes).max() < 1.5
    assert chern_number(big, bands=6) == round(fluxes.sum() / (2 * np.pi))


def test_many_bands_that_turn_together():
    # A box then holds a flux of more than π, which a determinant cannot tell.
    copies = {d: kron(h, np.eye(24)) for d, h in plain.qwz().items()}
    assert chern_number(template(copies)) == 24


def test_closed_gap_of_a_supercell():
    with pytest.raises(ClosedGapError):
        chern_number(supercell(template(plain.qwz(-2)), (3, 3)))


@pytest.mark.parametrize("mass, index", [(1, 1), (3, 0)])
def test_symmetries_of_disordered_supercells_are_found(mass, index):
    layer = template(dirac(mass, 2), basis(4))
    assert z2_index(with_disorder(layer, (3, 2), np.eye(4), 1)) == index
    chain = template(plain.kitaev(mass))
    assert abs(winding_number(with_disorder(chain, [30], SZ, 1))) == index


def pyrochlore():
    """Return kagome layers with imaginary hoppings, joined by triangular ones."""
    vectors = np.array(
        [(0.5, 12**-0.5, (2 / 3) ** 0.5), (1, 0, 0), (0.5, 0.75**0.5, 0)]
    )
    places = [(0, 0, 0), *vectors[::-1] / 2]
    lattice = kwant.lattice.general(vectors, places, norbs=1)
    *kagome, between = lattice.sublattices
    syst = plain.uniform(lattice, vectors, 1.1)
    for tail, head in list(syst.hoppings()):
        if between not in (tail.family, head.family):
            turn = (kagome.index(head.family) - kagome.index(tail.family)) % 3
            syst[tail, head] = -1 + (0.9j if turn == 1 else -0.9j)
    return kb.Model(syst, A=kagome, codim=1)


@pytest.mark.parametrize("layers", [1, 2, 3, 4])
def test_pyrochlore_slab_has_a_band_with_the_number_of_its_layers(layers):
    slab = pyrochlore().build(layers)
    assert abs(chern_number(slab, bands=[layers - 1])) == layers


@pytest.mark.parametrize("mass, index", [(-0.01, 1), (0.01, 0)])
def test_discretized_quantum_well(mass, index):
    # HgTe in eV and Å, with the finite differences of a grid of 20 Å.
    a, b, d = 3.65 / 20, -68.6 / 400, -51.1 / 400
    curvature = b * kron(S0, SZ) + d * np.eye(4)
    syst = template(
        {
            (0, 0): mass * kron(S0, SZ) - 4 * curvature,
            (1, 0): curvature + a * kron(SZ, SX) / 2j,
            (0, 1): curvature - a * kron(S0, SY) / 2j,
        }
    )
    assert z2_index(syst) == index
    assert abs(chern_number(syst, sector=np.diag([1, 1, 0, 0]))) == index


def test_pump_of_a_builder_needs_no_value_for_its_parameter():
    syst = template({(0,): SZ, (1,): plain.qwz()[1, 0]})
    [site] = syst.sites()
    syst[site] = lambda site, phase: np.sin(phase) * SY + (np.cos(phase) - 1.2) * SZ
    assert chern_number(syst, cycle="phase") == 1
    pumped = wilson_loop(syst.finalized(), cycle="phase", values=[0.4]).phases
    still = wilson_loop(template(plain.qwz()), values=[0.4]).phases
    assert pumped == pytest.approx(still, abs=1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_six_digits_of_a_symmetry_are_enough(seed):
    chain, u = printed(plain.kitaev(), seed)
    assert abs(winding_number(chain)) == 1
    assert winding_number(chain, chiral=(u @ SX @ u.conj().T).round(6)) == (
        winding_number(template(plain.kitaev()), chiral=SX)
    )
    layer, u = printed(dirac(1, 2), seed)
    assert z2_index(layer) == 1
    assert z2_index(layer, time_reversal=(u @ kron(S0, SY) @ u.T).round(6)) == 1
    sector = (u @ np.diag([1, 0, 0, 1]) @ u.conj().T).round(6)
    assert abs(chern_number(layer, sector=sector)) == 1
    solid, _ = printed(dirac(2, 3), seed)
    assert np.abs(mirror_chern_number(solid, axis=2).values).tolist() == [0, 1]
    assert z2_index(solid, k=(None, None, 3.141593)) == 1


@pytest.mark.parametrize(
    "invariant, blocks",
    [(winding_number, plain.kitaev(2 - 1e-5)), (z2_index, dirac(2 - 1e-5, 2))],
)
def test_six_digits_are_too_few_for_a_gap_of_their_size(invariant, blocks):
    assert abs(invariant(template(blocks))) == 1
    origin, size = next(iter(blocks)), len(next(iter(blocks.values())))
    broken = blocks | {origin: blocks[origin] + 1e-6 * kron(np.eye(size // 2), SX)}
    for kind in SymmetryError, ClosedGapError:
        with pytest.raises(kind, match="accuracy of the symmetry"):
            invariant(template(broken))
