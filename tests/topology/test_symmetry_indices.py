"""Parities, Majorana numbers, diagonal mirrors, and approximate symmetries."""

import re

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
    ConvergenceError,
    SymmetryError,
    chern_number,
    mirror_chern_number,
    parity_index,
    winding_number,
    z2_index,
)

PI = np.pi
# For tests of the search for a particle-hole symmetry, whose result comes with a doubt.
undeclared = pytest.mark.filterwarnings("ignore:No particle-hole symmetry was given")


def dirac(mass, dim=3):
    """Σ sin k_i τx σ_i + (mass + Σ cos k_i) τz, which has the inversion τz."""
    blocks = plain.hinge_insulator(M=mass, delta2=0)
    return {step[:dim]: block for step, block in blocks.items() if not any(step[dim:])}


def with_onsite(blocks, term):
    origin = next(iter(blocks))
    return blocks | {origin: blocks[origin] + term}


def noisy(blocks, strength, seed=0):
    rng = np.random.default_rng(seed)
    return {
        d: h + strength * plain.random_matrix(rng, *h.shape) for d, h in blocks.items()
    }


def spread_out(blocks, positions):
    """Put each orbital on a site of its own, in the order of the finalized system."""
    dim = len(next(iter(blocks)))
    names = [f"{i:02}" for i in range(len(positions))]
    lattice = kwant.lattice.general(np.eye(dim), positions, name=names, norbs=1)
    syst = kwant.Builder(kwant.TranslationalSymmetry(*np.eye(dim)))
    families, origin = lattice.sublattices, (0,) * dim
    syst[(family(*origin) for family in families)] = 0
    for step, block in blocks.items():
        for (i, j), value in np.ndenumerate(block):
            tail, head = families[i](*origin), families[j](*step)
            if tail == head:
                syst[tail] = value.real
            else:
                syst[tail, head] = value
    return syst


def nanowire(field, mu=0.3, tilt=0.0):
    """A wire with spin-orbit coupling and pairing, topological for field > 0.5."""
    onsite = (2 - mu) * kron(SZ, S0) + field * kron(S0, SX) + 0.4 * kron(SX, S0)
    hopping = -kron(SZ, S0) - 0.4j * kron(SZ, SY) + 1j * tilt * np.eye(4)
    return {(0,): onsite, (1,): hopping}


def zero_modes(syst, k=None):
    """Count the states at zero energy on the first boundary."""
    states = kb.Model(syst, codim=1).boundary_states(k, window=(-1e-3, 1e-3))
    return sum(state.boundary == ("first",) for state in states)


# Symmetries against the gap


@pytest.mark.parametrize("strength", [1e-6, 1e-4, 3e-3])
@undeclared
def test_every_symmetry_is_found_under_noise(strength):
    def disguised(blocks):
        return template(
            noisy(blocks, strength), basis(len(next(iter(blocks.values()))))
        )

    assert [z2_index(disguised(dirac(mass, 2))) for mass in (1, 3)] == [1, 0]
    assert z2_index(disguised(nanowire(1))) == 1
    assert abs(winding_number(disguised(plain.kitaev()))) == 1
    solid, clean = disguised(dirac(2)), template(dirac(2), basis(4))
    odd = parity_index(solid, kramers=True).odd
    assert odd.tolist() == parity_index(clean).odd.tolist()
    mirrors = (mirror_chern_number(syst, axis=2).values for syst in (solid, clean))
    assert np.array_equal(*mirrors)
    layer = template(noisy(dirac(1, 2), strength))
    assert abs(chern_number(layer, sector=np.diag([1, 0, 0, 1]))) == 1


@pytest.mark.parametrize("given", [None, kron(S0, SY)])
@pytest.mark.parametrize("mass, field, gap", [(1, 0.4, 1.2), (1.9, 0.02, 0.2)])
def test_an_error_states_the_asymmetry_and_the_gap(mass, field, gap, given):
    syst = template(with_onsite(dirac(mass, 2), field * kron(S0, SZ)))
    with pytest.raises(SymmetryError) as error:
        z2_index(syst, time_reversal=given)
    numbers = np.array(re.findall(r"\d+\.\d+", str(error.value)), float)
    assert np.isclose(numbers, field).any() and np.isclose(numbers, gap, 0.1).any()
    # Only a gap that is small in one place is a phase boundary.
    assert isinstance(error.value, ClosedGapError) == (gap < 1)


def test_wannier_centres_need_not_coincide():
    centres = [(0.3, 0.3), (0.3001, 0.3), (1.3, 0.3), (1.3, 0.2995)]
    assert z2_index(spread_out(noisy(dirac(1, 2), 1e-4), centres)) == 1


def test_weak_spin_orbit_coupling_is_not_taken_for_noise():
    blocks = dirac(1, 2)
    weak = {d: h.real * (np.abs(kron(SZ, S0)) > 0) for d, h in blocks.items()}
    weak = {d: h + 0.03 * (blocks[d] - h) for d, h in weak.items()}
    assert z2_index(template(noisy(weak, 1e-5), basis(4))) == 1


@pytest.mark.parametrize("wall", [1e6, 1e15, 1e30])
def test_hard_walls_change_no_invariant(wall):
    walls = np.diag([wall] * 12)
    blocks = {d: linalg.block_diag(h, 0 * walls) for d, h in dirac(1, 2).items()}
    blocks = with_onsite(blocks, linalg.block_diag(np.zeros((4, 4)), walls))
    blocks[1, 0][:4, 4:8] = np.eye(4)
    syst = template(blocks)
    assert z2_index(syst, bands=2) == 1
    assert chern_number(syst, bands=2) == 0
    assert kb.topology.chern_marker(syst).total == 0


def test_an_atomic_limit_is_no_hard_wall():
    hopping = 1e-16 * np.ones((3, 3))
    syst = template({(0, 0): np.diag([0, 1, 2]), (1, 0): hopping, (0, 1): hopping})
    assert chern_number(syst, bands=2) == 0


def test_a_symmetry_among_many_orbitals_with_long_hoppings():
    rng, reversal = np.random.default_rng(1), kron(np.eye(4), 1j * SY)
    blocks = {d: linalg.block_diag(h, 0 * h) for d, h in dirac(1, 2).items()}
    blocks = with_onsite(blocks, np.diag([0, 0, 0, 0, 3, 3, -3, -3]))
    for step in (1, 1), (1, -1), (2, 0), (0, 2), (3, 1):
        term = 0.02 * plain.random_matrix(rng, 8, 8)
        blocks[step] = term + reversal @ term.conj() @ reversal.T
    assert z2_index(template(noisy(blocks, 1e-4), basis(8))) == 1


# Three dimensions


def padded(blocks, size):
    """Add decoupled bands far above, which change no invariant."""
    extra = np.diag(np.repeat(np.arange(20, 20 + size // 2 - 2), 2))
    blocks = {d: linalg.block_diag(h, 0 * extra) for d, h in blocks.items()}
    return with_onsite(blocks, linalg.block_diag(np.zeros((4, 4)), extra))


def test_the_search_finds_weyl_nodes_between_the_planes():
    phases = {(0, 0): 1, (1, 0): np.exp(-1j), (0, 1): np.exp(-0.7j)}
    weyl = {(*d, 0): phases[d] * h for d, h in plain.qwz(-2.3).items()}
    weyl[0, 0, 1] = SZ / 2
    doubled = {
        d: kron(h, np.diag([1, 0])) + kron(h.conj(), np.diag([0, 1]))
        for d, h in weyl.items()
    }
    with pytest.raises(ClosedGapError) as error:
        z2_index(template(padded(doubled, 12)), bands=2, max_points=900)
    assert np.abs(error.value.k) == pytest.approx([1, 0.7, np.arccos(0.3)], abs=1e-6)


def test_a_proof_in_the_whole_zone_can_be_demanded():
    syst = template(dirac(2))
    assert z2_index(syst, max_points=300) == z2_index(syst, prove_gap=True) == 1
    with pytest.raises(ConvergenceError, match="too coarse"):
        z2_index(syst, max_points=300, prove_gap=True)


@pytest.mark.parametrize("invariant", [z2_index, parity_index])
def test_a_layer_in_a_vacuum_gets_a_warning(invariant):
    layer = {(x, 0, y): h for (x, y), h in dirac(1, 2).items()}
    syst = template(layer | {(0, 1, 0): 3e-4 * kron(SZ, S0)})
    call = re.escape(f"{invariant.__name__}(syst, k=(None, 0, None))")
    with pytest.warns(UserWarning, match=call) as caught:
        invariant(syst)
    assert caught[0].filename == __file__
    assert z2_index(syst, k=(None, 0, None)) == 1
    assert z2_index(template(layer | {(0, 1, 0): 0.1 * kron(SZ, S0)})) == 0


# Parities


@pytest.mark.parametrize("mass", [-4, -2, 0.5, 2])
def test_parities_of_a_dirac_insulator(mass):
    result = parity_index(template(dirac(mass)))
    inverted = mass + np.cos(result.momenta).sum(axis=1) < 0
    assert result.odd.tolist() == (2 * ~inverted).tolist()
    assert result.kramers and (result.odd + result.even == 2).all()
    assert result.z4 == -inverted.sum() % 4
    assert result.z4 % 2 == z2_index(template(dirac(mass)))
    opposite = parity_index(template(dirac(mass)), inversion=-kron(SZ, S0))
    assert opposite.z4 == -result.z4 % 4
    # Fu and Kane: the surface has a Dirac cone where an odd number of inversions
    # project.
    for k, pair in zip(result.momenta[:4, 1:], inverted.reshape(2, 4).T, strict=True):
        assert zero_modes(template(dirac(mass)), k) == 2 * (pair.sum() % 2)


def hinge_levels(syst, k):
    """Return the levels of a wire that are nearest to zero, in ascending distance."""
    wire = kb.Model(syst, codim=2).build((9, 9))
    return np.sort(np.abs(np.linalg.eigvalsh(plain.matrix(wire, k))))


def test_axion_insulator_has_z4_two_and_chiral_hinge_modes():
    syst = template(with_onsite(dirac(2), 0.3 * kron(S0, SX + SY + SZ)))
    result = parity_index(syst)
    assert (result.z4, result.kramers) == (2, False)
    # Two modes, on opposite hinges, cross at π. All other levels stay away.
    levels = hinge_levels(syst, PI)
    assert levels[1] < 0.05 < 0.15 < levels[2]

    weak = template(with_onsite(dirac(2), 1e-4 * kron(S0, SZ)))
    assert (parity_index(weak).z4, parity_index(weak, kramers=False).z4) == (3, 2)


def test_two_strong_insulators_have_z4_two_and_gapped_faces():
    blocks = {d: kron(h, S0) for d, h in dirac(2).items()}
    with pytest.raises(SymmetryError, match="not unique"):
        parity_index(template(blocks))
    mixing = 0.3 * kron(S0, SX + SY + SZ, SY) + 0.1 * kron(SZ, S0, SZ)
    syst = template(with_onsite(blocks, mixing), basis(8))
    result = parity_index(syst)
    assert (result.z4, result.kramers) == (2, True)
    assert zero_modes(syst, (PI, PI)) == 0
    # Two helical pairs, on opposite hinges, cross at π. All other levels stay away.
    levels = hinge_levels(syst, PI)
    assert levels[3] < 0.05 < 0.15 < levels[4]


def test_time_reversal_tells_inversion_from_a_rotation():
    # With a conserved spin, τz σz takes k to -k too.
    result = parity_index(template(dirac(1, 2)))
    assert result.inversion == pytest.approx(kron(SZ, S0))
    assert result.odd.tolist() == [2, 2, 2, 0]


@pytest.mark.parametrize("inner, odd", [(0.5, [1, 0]), (2, [1, 1])])
def test_centre_of_inversion_between_sites(inner, odd):
    blocks = {(0,): inner * SX, (1,): np.array([[0, 0], [1, 0]])}
    result = parity_index(spread_out(blocks, [[0.1], [0.5]]))
    assert result.odd.tolist() == odd
    assert result.center == pytest.approx([0.3])


def test_inversion_that_moves_orbitals_to_other_cells():
    # The odd orbitals are halfway between the cells, along the first vector.
    blocks = {(0, 0): 0.5 * SZ, (1, 0): SZ / 2, (0, 1): SZ / 2}
    blocks[0, 0] = blocks[0, 0] + 0.4 * SX
    blocks[1, 0] = blocks[1, 0] - 0.4 * np.array([[0, 0], [1, 0]])
    blocks[0, 1] = blocks[0, 1] + 0.2 * np.array([[0, 1], [-1, 0]])
    blocks[1, 1], blocks[1, -1] = (np.array([[0, 0], [x, 0]]) for x in (-0.2, 0.2))
    given = parity_index(
        template(blocks), inversion=lambda k: np.diag([1, -np.exp(-1j * k[0])])
    )
    assert given.odd.tolist() == [1, 1, 0, 0]
    # The positions tell where the orbitals are, or without them the hoppings.
    for syst in spread_out(blocks, [(0, 0), (0.5, 0)]), template(blocks):
        assert parity_index(syst).odd.tolist() == given.odd.tolist()


def test_parities_need_inversion_and_a_gap():
    with pytest.raises(SymmetryError, match="no inversion symmetry"):
        parity_index(template(plain.hinge_insulator()))
    with pytest.raises(SymmetryError, match="not a symmetry"):
        parity_index(template(dirac(2)), inversion=np.eye(4))
    with pytest.raises(SymmetryError, match="does not map the slice"):
        parity_index(template(dirac(2)), k=(None, None, 1))
    with pytest.raises(SymmetryError, match="no Kramers pairs"):
        parity_index(template(plain.qwz()), kramers=True)
    with pytest.raises(ClosedGapError) as error:
        parity_index(template(dirac(3)))
    assert np.abs(error.value.k) == pytest.approx([PI] * 3)


# The Majorana number


@pytest.mark.parametrize("field, index", [(0.3, 0), (0.499, 0), (0.501, 1), (1, 1)])
@undeclared
def test_majorana_number_of_a_nanowire(field, index):
    syst = template(nanowire(field), basis(4))
    assert z2_index(syst) == z2_index(syst.finalized()) == index
    assert z2_index(template(nanowire(field)), particle_hole=kron(SY, SY)) == index
    assert z2_index(supercell(syst, [3])) == index


@undeclared
def test_majorana_number_is_the_parity_of_the_end_modes():
    outcomes, k = set(), np.linspace(0, PI, 200)[:, None, None]
    for seed in range(12):
        # In a basis of Majorana operators, each term is imaginary.
        onsite, hopping = 1j * np.random.default_rng(seed).normal(size=(2, 4, 4))
        hopping = 1.5 * np.triu(hopping, 1)
        syst = template({(0,): onsite, (1,): hopping}, basis(4, seed))
        half = onsite / 2 + hopping * np.exp(1j * k)
        levels = np.linalg.eigvalsh(half + half.conj().swapaxes(1, 2))
        if levels[:, 1].max() > 0 or levels[:, 2].min() < 0:
            with pytest.raises(ClosedGapError, match="zero energy"):
                z2_index(syst)
            outcomes.add(None)
        else:
            outcomes.add(index := z2_index(syst))
            assert index == zero_modes(syst) % 2
    assert outcomes == {0, 1, None}


def test_majorana_number_needs_its_symmetry_and_a_gap_at_zero():
    with pytest.raises(ClosedGapError, match="crosses zero"):
        z2_index(template(nanowire(1, tilt=0.5)))
    with pytest.raises(SymmetryError, match="no on-site particle-hole"):
        z2_index(template(with_onsite(nanowire(1), 0.2 * np.eye(4))))
    with pytest.raises(SymmetryError, match=r"U U\* = \+1"):
        z2_index(template(nanowire(1)), particle_hole=kron(SY, S0))
    with pytest.raises(ValueError, match="Leave bands out"):
        z2_index(template(nanowire(1)), bands=1)
    with pytest.raises(ValueError, match="takes particle_hole"):
        z2_index(template(nanowire(1)), time_reversal=kron(S0, SY))
    with pytest.raises(ValueError, match="needs 1 running"):
        z2_index(template(dirac(1, 2)), particle_hole=kron(SY, SY))


@undeclared
def test_lines_of_a_chiral_superconductor():
    syst = template(plain.qwz(-1.2))
    for k in 0, PI:
        assert z2_index(syst, k=(None, k)) == zero_modes(syst, k) == (k == 0)


# Diagonal mirrors


@pytest.mark.parametrize("mass, number", [(2, 2), (4, 0)])
def test_diagonal_mirror_protects_the_helical_hinges(mass, number):
    syst = template(plain.hinge_insulator(M=mass, helical=True))
    result = mirror_chern_number(syst, mirror=kron(SZ, 1j * (SX - SY) / 2**0.5, S0))
    assert (result.axis, result.planes.tolist()) == ((1, -1, 0), [0])
    assert np.abs(result.values).tolist() == [number]
    # The face that the mirror keeps has that many Dirac cones, each with two states.
    face = kb.Model(syst, codim=1, periods=[(1, 0, 0), (1, -1, 0), (0, 0, 1)])
    states = face.boundary_states((0, PI), window=(-1e-3, 1e-3))
    assert sum(state.boundary == ("first",) for state in states) == 2 * number


def test_diagonal_mirror_is_an_ordinary_one_of_another_cell():
    blocks = plain.hinge_insulator()
    with pytest.raises(SymmetryError, match=r"\(1, 1, 0\), \(1, -1, 0\)\. Choose"):
        mirror_chern_number(template(blocks))
    diagonal = mirror_chern_number(template(blocks), axis=(1, -1, 0))
    periods = [(1, -1, 0), (0, 1, 0), (0, 0, 1)]
    turned = kb.Model(template(blocks), codim=1, periods=periods)
    ordinary = mirror_chern_number(turned, axis=0)
    assert diagonal.values.tolist() == ordinary.values.tolist()
    assert abs(diagonal.values[0]) == 1


def test_a_node_on_a_diagonal_plane_is_named_by_the_usual_momenta():
    with pytest.raises(ClosedGapError) as error:
        mirror_chern_number(template(plain.hinge_insulator(M=3)), axis=(1, -1, 0))
    assert np.abs(error.value.k) == pytest.approx([PI] * 3, abs=1e-6)
    for axis in (2, 2, 0), (1, 1), (0.5, 1, 0), "x", [[1], [1, 0], 0]:
        with pytest.raises(ValueError, match="axis must be"):
            mirror_chern_number(template(dirac(2)), axis=axis)


# Operators by family and by site


def test_operators_may_be_dicts_or_functions_of_a_site():
    up, down = (kwant.lattice.square(name=name, norbs=2) for name in ("up", "down"))
    syst = kwant.Builder(kwant.TranslationalSymmetry((1, 0), (0, 1)))
    for step, h in plain.qwz().items():
        for family, value in (up, h), (down, h.conj()):
            syst[(family(0, 0), family(*step)) if any(step) else family(0, 0)] = value
    for sector in {up: 1, down: 0}, {"up": S0, "down": 0}, lambda s: s.family == up:
        assert chern_number(syst, sector=sector) == 1
    parities = parity_index(syst, inversion=lambda site: SZ)
    assert parities.odd.tolist() == [2, 0, 0, 0]
    chain = template(plain.kitaev())
    [site] = chain.sites()
    assert winding_number(chain, chiral={site.family: SX}) == -winding_number(
        chain, chiral=lambda site, sign: sign * SX, params={"sign": -1}
    )


def test_results_keep_their_parameters_and_can_be_saved(tmp_path):
    model = kb.models.strong_ti()
    result = parity_index(model, params={"m": 1.5})
    kb.save(result, tmp_path / "parities.npz")
    loaded = kb.load(tmp_path / "parities.npz")
    assert str(loaded) == str(result)
    assert loaded.params == {**model.params, "m": 1.5}


def dimerized_chain(mass=0.0, inner=0.5):
    lat = kwant.lattice.chain(norbs=1)
    syst = kwant.Builder(kwant.TranslationalSymmetry([2]))
    syst[lat(0)], syst[lat(1)] = mass, -mass
    syst[lat(0), lat(1)], syst[lat(1), lat(2)] = inner, 1
    return syst


def test_a_normal_chain_is_not_silently_given_majorana_modes():
    ssh = {(0,): 0.5 * SX, (1,): np.array([[0, 0], [1, 0]])}
    s_p = template(ssh, (SX + SZ) / 2**0.5)
    # A declared operator counts only if it is a symmetry.
    rotated = template(ssh, basis(2)), template(ssh, particle_hole=SX)
    for chain in dimerized_chain(), template(plain.bbh(1, 0.5)), s_p, *rotated:
        with pytest.warns(UserWarning, match="normal chain") as caught:
            assert z2_index(chain) == 1
        assert caught[0].filename == __file__
    assert z2_index(dimerized_chain(), particle_hole=np.diag([1, -1])) == 1
    assert z2_index(dimerized_chain(inner=2)) == 0
    declared = template(plain.kitaev(), particle_hole=SX)
    assert z2_index(declared) == z2_index(declared.finalized(), fermi=0) == 1
    assert z2_index(kb.models.kitaev()) == 1


def test_a_weak_field_tells_both_readings_of_the_parities():
    syst = template(with_onsite(dirac(2), 0.03 * kron(S0, SZ)))
    paired = parity_index(syst, kramers=True).z4
    assert paired % 2 == 1 and parity_index(syst, kramers=False).z4 == 2
    with pytest.warns(UserWarning, match=f"of 0.03 .*gives z4 = {paired}") as caught:
        assert parity_index(syst).z4 == 2
    assert caught[0].filename == __file__


def test_operators_as_functions_of_one_momentum():
    chain = dimerized_chain()
    assert winding_number(chain, chiral=lambda k: np.diag([1, -1])) == 1
    with pytest.raises(ValueError, match="must not depend on k"):
        winding_number(chain, chiral=lambda k: np.diag([1, -np.exp(1j * k)]))
    for inversion in (
        lambda k: np.diag([1, np.exp(-1j * k)]),
        lambda k: [[1, 0], [0, np.exp(-1j * k)]],
        lambda k: np.diag([1, np.exp(-1j * k[0])]),
    ):
        parities = parity_index(dimerized_chain(0.5, 1), inversion=inversion)
        assert parities.odd.tolist() == [0, 1]
