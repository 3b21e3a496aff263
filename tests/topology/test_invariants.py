"""Invariants of the catalogue, and of textbook models written in plain Kwant."""

import pickle

import kwant
import numpy as np
import pytest
from scipy import integrate, linalg, stats

import kwant_boundaries as kb
from kwant_boundaries import models
from kwant_boundaries.topology import (
    ClosedGapError,
    ConvergenceError,
    SymmetryError,
    chern_number,
    mirror_chern_number,
    wilson_loop,
    winding_number,
    z2_index,
)

PI = np.pi
S0, SX, SZ = np.eye(2), np.array([[0, 1], [1, 0]]), np.diag([1, -1])
SY = np.array([[0, -1j], [1j, 0]])
UP, DOWN = np.diag([1, 0]), np.diag([0, 1])


def from_hoppings(hoppings, vectors=None):
    """Make H(k) = h[0] + Σ (h[d] exp(i k·d) + h.c.), with two sites at one place."""
    (zero, onsite), *others = hoppings.items()
    vectors = np.eye(len(zero)) if vectors is None else vectors
    n = len(onsite) // 2
    a, b = (kwant.lattice.Monatomic(vectors, name=name, norbs=n) for name in "ab")
    parts = {a: slice(n), b: slice(n, None)}
    syst = kwant.Builder(kwant.TranslationalSymmetry(*vectors))
    for family, part in parts.items():
        syst[family(*zero)] = onsite[part, part]
    syst[a(*zero), b(*zero)] = onsite[:n, n:]
    for step, matrix in others:
        for tail in parts:
            for head in parts:
                syst[tail(*zero), head(*step)] = matrix[parts[tail], parts[head]]
    return kb.Model(syst, A=a, codim=1)


def qwz(u, shift=(0, 0)):
    """The terms of sin kx σx + sin ky σy + (u + cos kx + cos ky) σz, at k - shift."""
    x, y = np.exp(-1j * np.array(shift))
    return {
        (0, 0): u * SZ,
        (1, 0): x * (SZ - 1j * SX) / 2,
        (0, 1): y * (SZ - 1j * SY) / 2,
    }


def dirac(m, dim=3):
    """The terms of Σ sin k_i τx σ_i + (m - Σ cos k_i) τz."""
    mass = np.kron(SZ, S0)
    steps = map(tuple, np.eye(dim, dtype=int))
    return {(0,) * dim: m * mass} | {
        step: (-mass - 1j * np.kron(SX, sigma)) / 2
        for step, sigma in zip(steps, (SX, SY, SZ), strict=False)
    }


def honeycomb(mass, second, rashba=0.0, swap=False):
    """Haldane's model if ``second`` is a number, and Kane and Mele's if a matrix."""
    one = np.eye(len(np.atleast_2d(second)))
    lattice = kwant.lattice.honeycomb(norbs=len(one))
    a, b = lattice.sublattices
    syst = kwant.Builder(
        kwant.TranslationalSymmetry(*lattice.prim_vecs[:: 1 - 2 * swap])
    )
    syst[a(0, 0)], syst[b(0, 0)] = mass * one, -mass * one
    for head in b(0, 0), b(0, -1), b(1, -1):
        x, y = (head.pos - a(0, 0).pos) * 3**0.5
        syst[a(0, 0), head] = one + (1j * rashba * (SX * y - SY * x) if rashba else 0)
    for step in (1, 0), (-1, 1), (0, -1):
        syst[a(0, 0), a(*step)] = 1j * second * one if len(one) == 1 else 1j * second
        syst[b(*step), b(0, 0)] = syst[a(0, 0), a(*step)]
    return kb.Model(syst, A=a, codim=1)


def kubo(terms, filled, points=60):
    """Integrate the Berry curvature -2 Im <∂1 u|∂2 u> by perturbation theory."""
    k = np.indices((points, points)).reshape(2, -1).T * 2 * PI / points

    def total(weight):
        half = sum(
            weight(d) * np.exp(1j * k @ d)[:, None, None] * h / (1 if any(d) else 2)
            for d, h in terms.items()
        )
        return half + half.conj().swapaxes(1, 2)

    energies, u = np.linalg.eigh(total(lambda d: 1))
    v1, v2 = (
        (u.conj().swapaxes(1, 2) @ total(lambda d, i=i: 1j * d[i]) @ u) for i in (0, 1)
    )
    gaps = energies[:, :filled, None] - energies[:, None, filled:]
    products = v1[:, :filled, filled:] * v2[:, :filled, filled:].conj() / gaps**2
    return -2 * products.imag.sum() * 2 * PI / points**2


def rice_mele(angle=lambda phase: phase):
    """A chain whose charge sits on A, the inner bond, B and the outer bond in turn."""
    return kb.Model.from_blocks(
        h_A=lambda phase: -np.cos(angle(phase)),
        h_B=lambda phase: np.cos(angle(phase)),
        h_plus=lambda phase: 1 + np.sin(angle(phase)),
        h_minus=lambda phase: 1 - np.sin(angle(phase)),
        params={"phase": 0.0},
    )


def turns(phases):
    return np.angle(np.exp(1j * np.diff(phases))).sum() / (2 * PI)


# The winding number


@pytest.mark.parametrize("t1", [0, 0.5, -0.5, 1 - 1e-6, 1 + 1e-6, -2])
def test_ssh_winds_when_its_state_is_on_the_first_end(t1):
    assert winding_number(models.ssh(), params={"t1": t1}) == (abs(t1) < 1)


@pytest.mark.parametrize("seed", range(5))
def test_winding_counts_the_roots_inside_the_unit_circle(seed):
    c = np.random.default_rng(seed).normal(size=(5, 2)) @ [1, 1j]
    a, b = kwant.lattice.general([[1]], [[0], [0.5]], norbs=1).sublattices
    syst = kwant.Builder(kwant.TranslationalSymmetry([1]))
    syst[a(0)] = syst[b(0)] = 0
    for d, hopping in enumerate(c):
        syst[b(0), a(d)] = hopping
    model = kb.Model(syst, A=a, codim=1)
    expected = (np.abs(np.roots(c[::-1])) < 1).sum()
    assert winding_number(model) == expected
    assert winding_number(model, chiral=-SZ) == -expected


def test_chiral_symmetry_is_found_if_it_is_not_that_of_A_and_B():
    # The SSH chain with a dimer on each site, in a rotated basis.
    u = linalg.expm(0.3j * SY + 0.2j * SX)
    inner, up = (u @ h @ u.conj().T for h in (0.5 * SX, (SX + 1j * SY) / 2))
    assert winding_number(kb.Model.from_blocks(inner, up.conj().T, up, h_B=inner)) == 1
    inner, up = np.kron(inner, S0), np.kron(up, S0)
    with pytest.raises(SymmetryError, match="Several operators"):
        winding_number(kb.Model.from_blocks(inner, up.conj().T, up, h_B=inner))


def test_winding_needs_chiral_symmetry_and_a_gap():
    with pytest.raises(SymmetryError, match="no chiral symmetry"):
        winding_number(kb.Model.from_blocks(0.3, 0.5, 1))
    with pytest.raises(SymmetryError, match="not a chiral symmetry"):
        winding_number(models.ssh(), chiral=SX)
    with pytest.raises(ClosedGapError, match="flat band"):
        winding_number(models.lieb(), k=(None, 1))
    with pytest.raises(ClosedGapError) as error:
        winding_number(kb.Model.from_blocks(0, np.exp(1j), 1))
    assert error.value.k == pytest.approx([PI - 1], abs=1e-6)
    assert pickle.loads(pickle.dumps(error.value)).k == error.value.k


# The Chern number


def test_kagome_chern():
    model = models.kagome_chern()
    assert chern_number(model) == -1
    assert [chern_number(model, bands=[n]) for n in range(3)] == [-1, 0, 1]
    assert chern_number(model, bands=3) == 0


def test_chern_number_counts_the_forward_movers_on_the_first_edge():
    model, energy = models.kagome_chern(), -1.0
    wire = model.build(25).finalized()
    modes, _ = wire.modes(energy, params=model.params)
    first = np.array([site.tag[0] < 12 for site in wire.sites[: wire.cell_size]])
    on_first = (np.abs(modes.wave_functions) ** 2).T @ (2 * first - 1) > 0
    assert len(modes.velocities) == 2
    assert np.sign(modes.velocities[on_first]).sum() == chern_number(model)


@pytest.mark.parametrize("u", [-3, -1, 0.7, 3])
def test_qwz_model_has_the_sign_of_its_berry_curvature(u):
    number = chern_number(from_hoppings(qwz(u)))
    assert abs(number) == (abs(u) < 2)
    assert number == pytest.approx(kubo(qwz(u), 1), abs=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_several_bands_with_random_terms(seed):
    rng = np.random.default_rng(seed)
    pair = zip(qwz(1).items(), qwz(rng.choice([-1, 1, 3])).values(), strict=True)
    terms = {d: linalg.block_diag(a, b) for (d, a), b in pair}
    for step in (1, 0), (1, 1), (0, 2):
        noise = 0.04 * rng.normal(size=(4, 4, 2)) @ [1, 1j]
        terms[step] = terms.get(step, 0) + noise
    assert chern_number(from_hoppings(terms)) == pytest.approx(kubo(terms, 2), abs=1e-4)


def test_haldane_transition_and_orientation():
    critical = 3 * 3**0.5 * 0.1
    number = chern_number(honeycomb(critical - 1e-5, 0.1))
    assert abs(number) == 1
    assert chern_number(honeycomb(0, -0.1)) == -number
    assert chern_number(honeycomb(0, 0.1, swap=True)) == -number
    assert chern_number(honeycomb(critical + 1e-5, 0.1)) == 0
    with pytest.raises(ClosedGapError):
        chern_number(honeycomb(critical, 0.1))


def test_dirac_point_between_grid_points():
    shift = (2**0.5, -1.0)
    with pytest.raises(ClosedGapError, match="closes at k") as error:
        chern_number(from_hoppings(qwz(-2, shift)))
    assert error.value.k == pytest.approx(shift, abs=1e-6)
    inside = chern_number(from_hoppings(qwz(-2 + 1e-6, shift)))
    assert inside == round(kubo(qwz(-1), 1))
    assert chern_number(from_hoppings(qwz(-2 - 1e-6, shift))) == 0


def test_nodal_line_and_quadratic_touching():
    ring = {(0, 0): 0.7 * SZ, (1, 0): SZ / 2, (0, 1): SZ / 2}
    with pytest.raises(ClosedGapError):
        chern_number(from_hoppings(ring))
    with pytest.raises(ClosedGapError):
        chern_number(models.breathing_kagome(), bands=2)


def test_weyl_nodes_and_fermi_arc():
    model = models.weyl_semimetal()
    for ky in (-3, -PI / 2 - 1e-5, -PI / 2 + 1e-5, 0, PI / 2 - 1e-5, PI / 2 + 1e-5):
        between = abs(ky) < PI / 2
        [arc] = model.solve((0, ky))
        assert arc.energy == pytest.approx(0, abs=1e-14)
        assert arc.boundary == ("first" if between else "last",)
        # The arc moves along +x, since its energy is v sin kx.
        assert chern_number(model, k=(None, None, ky)) == between
        assert winding_number(model, k=(None, 0, ky)) == between
    for ky in (-PI / 2, PI / 2):
        with pytest.raises(ClosedGapError) as error:
            chern_number(model, k=(None, None, ky))
        assert np.abs(error.value.k) == pytest.approx([PI, 0, PI / 2], abs=1e-6)
    assert chern_number(model, k=(None, None, 0), params={"v": -1}) == -1
    assert chern_number(model, k=(None, None, 0), params={"m": 4}) == 0


def test_spin_sectors():
    model = models.kagome_kane_mele()
    assert chern_number(model, fermi=-0.7) == 0
    assert chern_number(model, sector=UP, fermi=-0.7) == -1
    assert chern_number(model, sector=np.kron(np.eye(3), DOWN), bands=2) == 1
    assert chern_number(model, sector=UP, bands=2, params={"V": 3}) == 0
    with pytest.raises(SymmetryError, match="not conserved"):
        chern_number(model, sector=(S0 + SX) / 2)
    with pytest.raises(ValueError, match="must be a projector"):
        chern_number(model, sector=SZ)


def test_pump_moves_the_charge_by_minus_the_chern_number():
    assert chern_number(rice_mele(), cycle="phase") == -1
    assert chern_number(rice_mele(np.negative), cycle="phase") == 1
    slow = rice_mele(lambda time: 2 * PI * time / 7)
    assert chern_number(slow, cycle=("phase", 14)) == -2
    with pytest.raises(ValueError, match="no cycle"):
        chern_number(slow, cycle="phase")
    loop = wilson_loop(slow, cycle=("phase", 7), values=17)
    assert loop.values == pytest.approx(np.linspace(0, 7, 17))
    assert turns(loop.phases[:, 0]) == pytest.approx(1)


def test_cycle_may_have_kinks_but_no_jumps():
    kinked = rice_mele(lambda x: np.interp(x, [0, 2, 2 * PI], [0, 4, 2 * PI]))
    assert chern_number(kinked, cycle="phase") == -1
    on_kink = wilson_loop(kinked, cycle="phase", values=[2.0]).phases
    smooth = wilson_loop(rice_mele(), params={"phase": 4.0}).phases
    assert on_kink == pytest.approx(smooth, abs=1e-7)
    with pytest.raises(ConvergenceError, match="jumps"):
        chern_number(rice_mele(lambda x: PI * (1 < x < 3)), cycle="phase")


# The mirror Chern number


def test_honeycomb_stack():
    model = models.honeycomb_stack()
    result = mirror_chern_number(model)
    assert (result.axis, result.planes.tolist()) == (1, [0, PI])
    assert (result.even.tolist(), result.odd.tolist()) == ([0, 1], [0, -1])
    assert "values=[0.0, 1.0]" in repr(result)
    assert chern_number(model, k=(None, 0, None)) == 0
    # At π the layers decouple, and the mirror passes through that of A and B.
    assert chern_number(model, k=(None, PI, None), sector=np.diag([1, 1, 0, 0])) == 1
    reverse = mirror_chern_number(model, planes=PI, params={"delta": -0.1})
    assert reverse.values.tolist() == [-1]


def test_rice_mele_stack():
    result = mirror_chern_number(models.rice_mele_stack(), cycle="phase")
    assert (result.even.tolist(), result.odd.tolist()) == ([0, -1], [0, 1])


def test_trivial_stack():
    terms = {"h_A": 2, "h_B": -2, "h_I": 2, "h_II": -2, "s_A": 0.1, "s_B": 0.1}
    links = {"h_plus": {0: 1, 1: 1}, "h_minus": 1, "g_plus": 1, "g_minus": 1}
    result = mirror_chern_number(kb.Model.from_layers(**terms, **links), axis=1)
    assert not result.even.any() and not result.odd.any()


def test_given_mirror_with_its_dependence_on_k():
    model = models.honeycomb_stack()

    def mirror(k):
        return np.diag(np.exp(1j * k[1] * np.array([0, 0, -1, -1])))

    k = np.array([0.3, 0.7, 1.1])
    reflected = mirror(k) @ model.bloch(k) @ mirror(k).conj().T
    assert reflected == pytest.approx(model.bloch(k * [1, -1, 1]))
    for factor, expected in [(1, 1), (-1, -1), (1j, 1)]:
        result = mirror_chern_number(model, mirror=lambda k, f=factor: f * mirror(k))
        assert result.values.tolist() == [0, expected]
    with pytest.raises(SymmetryError, match="not a symmetry"):
        mirror_chern_number(model, mirror=mirror(np.array([0, PI, 0])))
    with pytest.raises(ValueError, match="whole cells"):
        mirror_chern_number(model, mirror=lambda k: mirror(k / 2))


def test_mirror_that_acts_on_spin():
    model = from_hoppings(dirac(2))
    with pytest.raises(SymmetryError, match="Choose one with axis"):
        mirror_chern_number(model)
    result = mirror_chern_number(model, axis=2)
    assert result.mirror == pytest.approx(np.kron(SZ, SZ))
    even = {d: h[np.ix_([0, 3], [0, 3])] for d, h in dirac(1, dim=2).items()}
    assert result.even == pytest.approx([kubo(even, 1), 0], abs=1e-6)
    assert abs(result.even[0]) == 1 and (result.odd == -result.even).all()
    layer = mirror_chern_number(from_hoppings(dirac(1, 2)), mirror=1j * np.kron(SZ, SZ))
    assert layer.values.tolist() == [result.values[0]]


def test_mirror_with_oblique_lattice_vectors():
    vectors = np.array([[1, 0, 2], [0, 1, 0], [0, 0, 1]])
    inverse = np.rint(np.linalg.inv(vectors)).astype(int)
    terms = {tuple(d @ inverse): h for d, h in dirac(2).items()}
    oblique = mirror_chern_number(from_hoppings(terms, vectors), axis=2)
    square = mirror_chern_number(from_hoppings(dirac(2)), axis=2)
    assert oblique.values.tolist() == square.values.tolist()


def test_centred_lattice_has_one_plane():
    terms = {(*d, 0): h for d, h in qwz(1).items() if d != (1, 0)}
    terms |= {(1, 0, 0): qwz(1)[1, 0] / 2, (1, 0, -1): qwz(1)[1, 0] / 2}
    model = from_hoppings(terms, [(1, 0, 0.5), (0, 1, 0), (0, 0, 1)])
    result = mirror_chern_number(model, axis=2)
    assert result.planes.tolist() == [0]
    assert result.values == pytest.approx([kubo(qwz(1), 1) / 2])
    with pytest.raises(SymmetryError, match="only the plane"):
        mirror_chern_number(model, axis=2, planes=PI)


def test_missing_or_ambiguous_mirror():
    with pytest.raises(SymmetryError, match="no mirror symmetry"):
        mirror_chern_number(models.pyrochlore_all_in_all_out())
    broken = models.honeycomb_stack()
    A, layer = broken.families["A"], broken.families["B'I"]
    broken.template[A(0, 0, 0), layer(0, 0, 0)] = -1
    with pytest.raises(SymmetryError, match="no mirror symmetry"):
        mirror_chern_number(broken)
    stacked = {(*d, 0): h for d, h in dirac(1, 2).items()}
    with pytest.raises(SymmetryError, match="not unique"):
        mirror_chern_number(from_hoppings(stacked), axis=2)


# The Z2 index


def test_kagome_kane_mele():
    model = models.kagome_kane_mele()
    assert (
        z2_index(model, bands=2) == z2_index(model, bands=2, time_reversal=1j * SY) == 1
    )
    assert z2_index(model, bands=2, params={"V": 3}) == 0


@pytest.mark.parametrize("mass, expected", [(0.1, 1), (0.4, 0)])
def test_kane_and_mele_with_rashba_coupling(mass, expected):
    assert z2_index(honeycomb(mass, 0.06 * SZ, rashba=0.05)) == expected


def test_spins_as_families_in_different_cells():
    # Spin down is the conjugate of spin up. The model moves it by two cells, to its
    # first A neighbour, so that time reversal depends on k.
    syst = kwant.Builder(kwant.TranslationalSymmetry((1, 0), (0, 1)))
    up, down = (kwant.lattice.square(name=name, norbs=2) for name in ("up", "down"))
    for (x, y), h in qwz(1).items():
        for family, value in (up, h), (down, h.conj()):
            syst[(family(0, 0), family(x, y)) if x or y else family(0, 0)] = value
    syst[up(0, 0), down(2, 0)] = 0.1 * S0
    syst[up(2, 0), down(0, 0)] = -0.1 * S0
    assert z2_index(kb.Model(syst, A=up, codim=1)) == 1


def test_strong_ti():
    model = models.strong_ti()
    assert z2_index(model) == 1
    assert z2_index(model, params={"m": 4}) == 0
    for k in (0, 0), (0, PI), (PI, 0), (PI, PI):
        moduli = [abs(solution.r[0]) for solution in model.solve(k)]
        assert [modulus < 1 for modulus in moduli] == [k == (0, 0)] * 2
    with pytest.raises(ClosedGapError):
        z2_index(model, params={"m": 3})


@pytest.mark.parametrize("m", [-4, -2, 0.5, 2, 2.9999])
def test_z2_agrees_with_parities_in_a_scrambled_basis(m):
    rotation = linalg.block_diag(*stats.unitary_group.rvs(2, size=2, random_state=1))
    terms = {d: rotation @ h @ rotation.conj().T for d, h in dirac(m).items()}
    model = from_hoppings(terms)
    inverted = m - np.cos(PI * np.indices((2, 2, 2))).sum(axis=0) < 0
    assert z2_index(model) == inverted.sum() % 2
    assert z2_index(model, k=(None, PI, None)) == inverted[:, 1].sum() % 2


def test_strong_index_needs_a_gap_away_from_the_invariant_planes():
    # Two time-reversed copies of a Weyl semimetal with its nodes at generic momenta.
    weyl = {(0, *d): h for d, h in qwz(-2.3, (1, 0.7)).items()} | {(1, 0, 0): SZ / 2}
    model = from_hoppings(
        {d: np.kron(h, UP) + np.kron(h.conj(), DOWN) for d, h in weyl.items()}
    )
    assert [z2_index(model, k=(k, None, None)) for k in (0, PI)] == [1, 0]
    with pytest.raises(ClosedGapError) as error:
        z2_index(model)
    assert np.abs(error.value.k) == pytest.approx([np.arccos(0.3), 1, 0.7], abs=1e-6)


def test_z2_needs_time_reversal_that_squares_to_minus_one():
    with pytest.raises(SymmetryError, match=r"only one that squares to \+1"):
        z2_index(honeycomb(0.5, 0))
    zeeman = dirac(2)
    zeeman[0, 0, 0] = zeeman[0, 0, 0] + 0.3 * np.kron(S0, SZ)
    with pytest.raises(SymmetryError, match="no on-site time-reversal"):
        z2_index(from_hoppings(zeeman))
    with pytest.raises(SymmetryError, match="not a symmetry"):
        z2_index(from_hoppings(zeeman), time_reversal=SY)
    with pytest.raises(SymmetryError, match="does not square to -1"):
        z2_index(models.kagome_kane_mele(), time_reversal=SX)
    with pytest.raises(SymmetryError, match="does not map the slice"):
        z2_index(models.strong_ti(), k=(None, None, 0.3))
    with pytest.raises(ClosedGapError):
        z2_index(models.kagome_kane_mele(), bands=1)


# Wilson loops


def test_zak_phase_of_ssh():
    assert wilson_loop(models.ssh()).phases == pytest.approx(PI, abs=1e-7)
    assert wilson_loop(models.ssh(t1=2)).phases == pytest.approx(0, abs=1e-7)
    assert "3.141593" in repr(wilson_loop(models.ssh()))


@pytest.mark.parametrize("t1, center", [(0, -0.25), (0.5, -0.25), (2, 0.25)])
def test_wannier_centre_of_ssh_is_on_the_strong_bond(t1, center):
    loop = wilson_loop(models.ssh(t1=t1), positions=True)
    assert loop.centers == pytest.approx(center, abs=1e-7)


def test_wannier_centre_is_the_solid_angle():
    def connection(k):
        h = 0.5 + np.exp(1j * k)
        return -(np.exp(1j * k) / h).real * (1 + 0.4 / np.hypot(0.4, abs(h))) / 2

    expected = integrate.quad(connection, -PI, PI)[0] % (2 * PI)
    [[phase]] = wilson_loop(kb.Model.from_blocks(0.4, 0.5, 1, h_B=-0.4)).phases
    assert phase == pytest.approx(expected, abs=1e-7)


def test_wilson_loops_wind_with_the_chern_number():
    model = models.kagome_chern()
    for axis, sign in (0, -1), (1, 1):
        loop = wilson_loop(model, axis=axis, values=15)
        assert turns(loop.phases[:, 0]) == pytest.approx(sign * chern_number(model))


def test_non_abelian_loop_is_the_union_of_its_sectors():
    model, values = models.kagome_kane_mele(), [0, 0.4, 2, PI]
    both = wilson_loop(model, bands=2, values=values)
    spins = [
        wilson_loop(model, values=values, bands=2, sector=s).phases for s in (UP, DOWN)
    ]
    assert both.phases == pytest.approx(np.sort(np.hstack(spins)), abs=1e-7)
    assert np.diff(both.centers[[0, -1]]) == pytest.approx(0, abs=1e-7)


def test_wilson_loop_minds_only_a_node_that_it_touches():
    model = from_hoppings(qwz(-2, (0.5, 0.5)))
    alone = [wilson_loop(model, k=(None, k)).phases[0] for k in (-PI, 0, PI)]
    assert wilson_loop(model, values=3).phases == pytest.approx(np.array(alone))
    with pytest.raises(ClosedGapError) as error:
        wilson_loop(model, values=[0, 0.5])
    assert error.value.k == pytest.approx([0.5, 0.5], abs=1e-6)


@pytest.mark.parametrize("model", [models.ssh(), models.kagome_chern()])
def test_picture_of_wilson_loops(model, tmp_path):
    loop = wilson_loop(model, values=5)
    [ax] = kb.plot(loop, file=tmp_path / "loop.png").axes
    assert ax.lines[0].get_ydata() == pytest.approx(loop.phases.ravel())
    assert ax.get_xlabel() and ax.get_ylabel()


# All invariants


@pytest.mark.parametrize("unit", [1.6e-22, 1e9])
def test_units_do_not_matter(unit):
    def scaled(model):
        return {"params": {name: unit * x for name, x in model.params.items()}}

    ssh, stack, spins = (
        models.ssh(),
        models.honeycomb_stack(),
        models.kagome_kane_mele(),
    )
    assert winding_number(ssh, **scaled(ssh)) == 1
    assert wilson_loop(ssh, **scaled(ssh)).phases == pytest.approx(PI)
    assert chern_number(spins, sector=UP, fermi=-0.7 * unit, **scaled(spins)) == -1
    assert z2_index(spins, fermi=-0.7 * unit, **scaled(spins)) == 1
    assert mirror_chern_number(stack, **scaled(stack)).values.tolist() == [0, 1]
    with pytest.raises(ClosedGapError):
        winding_number(ssh, params={"t1": unit, "t2": unit})
    with pytest.raises(SymmetryError):
        chern_number(spins, sector=(S0 + SX) / 2, **scaled(spins))


def test_zero_of_energy_does_not_matter():
    terms = dirac(2)
    terms[0, 0, 0] = terms[0, 0, 0] + 1e6 * np.eye(4)
    assert z2_index(from_hoppings(terms), fermi=1e6) == 1


@pytest.mark.parametrize(
    "invariant, model",
    [
        (winding_number, models.ssh(t1=0.99)),
        (wilson_loop, models.ssh()),
        (chern_number, models.kagome_chern()),
        (mirror_chern_number, models.honeycomb_stack()),
        (z2_index, models.strong_ti()),
    ],
)
def test_coarse_grid_is_an_error(invariant, model):
    with pytest.raises(ConvergenceError, match="too coarse"):
        invariant(model, max_points=20)


@pytest.mark.parametrize(
    "options, message",
    [
        ({}, r"such as k=\(None, None, 0.0\)"),
        ({"k": 0.3}, "one entry for each of the 3"),
        ({"k": (None, 0, 0)}, "Put None in k"),
        ({"k": (None, None, np.nan)}, "NaN"),
        ({"k": (None, None, 0), "bands": 3}, "at most 2"),
        ({"k": (None, None, 0), "bands": [1, 0]}, "consecutive"),
        ({"k": (None, None, 0), "bands": [[0], [0, 1]]}, "consecutive"),
        ({"k": (None, None, 0), "bands": [False, True]}, "consecutive"),
        ({"k": (None, None, [0, 1])}, "one entry for each of the 3"),
        ({"k": (None, None, 0), "sector": np.eye(3)}, "2 × 2"),
        ({"k": (None, None, 0), "params": {"mm": 1}}, "Did you mean 'm'"),
        ({"cycle": "phase"}, "no parameter 'phase'"),
        ({"band": 1}, "Did you mean 'bands'"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        chern_number(models.weyl_semimetal(), **options)


def test_only_periodic_systems_have_a_bulk():
    model = models.kagome_chern()
    assert chern_number(model.template, params=model.params) == -1
    assert chern_number(model=model) == chern_number(syst=model) == -1
    with pytest.raises(TypeError, match=r"periodic kwant\.Builder"):
        chern_number(model.bloch)
    with pytest.raises(ValueError, match="is finite"):
        winding_number(models.ssh().build(4))
