"""Berry curvature, polarization, nested Wilson loops and the quadrupole moment."""

import pickle

import kwant
import numpy as np
import plain
import pytest
from disguises import basis, supercell
from plain import S0, SX, SY, SZ, kron, template
from scipy import linalg

import kwant_boundaries as kb
from kwant_boundaries import models
from kwant_boundaries.topology import (
    ClosedGapError,
    ConvergenceError,
    SymmetryError,
    WannierGapError,
    berry_curvature,
    nested_wilson_loop,
    polarization,
    quadrupole_moment,
    wilson_loop,
)

PI = np.pi


def bbh(along_1=0.5, along_2=0.5, mass=0):
    onsite = along_1 * kron(SX, S0) + along_2 * kron(SZ, SX) + mass * kron(SZ, SZ)
    return plain.bbh() | {(0, 0): onsite}


def breathing(dim, t1):
    """Return the breathing kagome or pyrochlore lattice, with its cell as one site."""
    corners = np.eye(dim + 1, dim, -1, dtype=int)
    blocks = {(0,) * dim: -t1 * (1 - np.eye(dim + 1))}
    for i, j in zip(*np.triu_indices(dim + 1, 1), strict=True):
        block = blocks[tuple(corners[i] - corners[j])] = np.zeros((dim + 1, dim + 1))
        block[i, j] = -1
    return template(blocks, basis(dim + 1))


# The Berry curvature


def test_curvature_of_two_bands_is_a_solid_angle():
    result = berry_curvature(template(plain.qwz(), basis(2)), points=(40, 30))
    x, y = np.meshgrid(result.k1, result.k2, indexing="ij")
    mass = -1.2 + np.cos(x) + np.cos(y)
    volume = np.cos(x) + np.cos(y) - 1.2 * np.cos(x) * np.cos(y)
    length = np.sqrt(np.sin(x) ** 2 + np.sin(y) ** 2 + mass**2)
    assert result.values == pytest.approx(volume / (2 * length**3), abs=1e-12)
    assert 2 * PI * result.values.mean() == pytest.approx(result.chern) == 1


def test_curvature_with_positions_has_the_symmetry_of_the_lattice():
    result = berry_curvature(models.haldane(), points=30, positions=True)
    values = np.fft.ifftshift(result.values)
    i, j = np.indices(values.shape)
    assert values[(j - i) % 30, -i] == pytest.approx(values)  # A third of a turn.
    plain_values = berry_curvature(models.haldane(), points=30).values
    assert plain_values.mean() == pytest.approx(values.mean(), rel=1e-5)


def test_curvature_of_sectors_and_of_cycles(tmp_path):
    blocks = {d: linalg.block_diag(h, h.conj()) for d, h in plain.qwz().items()}
    u = basis(4)
    sector = u[:, :2] @ u[:, :2].conj().T
    half = berry_curvature(template(blocks, u), sector=sector, points=8)
    whole = berry_curvature(template(plain.qwz()), points=8)
    assert half.values == pytest.approx(whole.values)

    syst = template({(0,): SZ, (1,): plain.qwz()[1, 0]})
    [site] = syst.sites()
    syst[site] = lambda site, t: np.sin(PI * t) * SY + (np.cos(PI * t) - 1.2) * SZ
    pump = berry_curvature(syst, cycle=("t", 2), points=8)
    assert pump.k2 == pytest.approx(np.arange(8) / 4)
    assert pump.values == pytest.approx(PI * np.roll(whole.values, 4, axis=1))
    assert kb.plot(pump, file=tmp_path / "pump.png").axes[0].get_ylabel() == "$t$"


def test_curvature_notices_a_node_between_its_points():
    with pytest.raises(ClosedGapError):
        berry_curvature(models.haldane(t2=0, mass=0), points=4)


# The polarization


@pytest.mark.parametrize(
    "dim, t1, size", [(2, 0.3, 1 / 3), (2, 2, 0), (3, 0.2, 1 / 4), (3, 3, 0)]
)
def test_breathing_lattices(dim, t1, size):
    result = polarization(breathing(dim, t1), bands=1)
    assert result == pytest.approx([-size] * dim, abs=1e-7)


def test_polarization_is_the_mean_of_the_wilson_loops():
    model = models.haldane(mass=1.5)
    for positions in False, True:
        result = polarization(model, positions=positions)
        for axis in range(2):
            loop = wilson_loop(model, axis=axis, values=25, positions=positions)
            mean = np.unwrap(loop.phases[1:, 0]).mean() / (2 * PI)
            assert result[axis] == pytest.approx(mean, abs=1e-6)


def test_polarization_of_a_supercell_with_positions():
    small = breathing(2, 0.3)
    # Three centres, at -1/3, 2/3 and 5/3 along the first vector.
    result = polarization(supercell(small, (3, 1)), bands=3, positions=True)
    assert result == pytest.approx([2 / 3 - 1, 0], abs=1e-7)


def test_polarization_needs_a_gap_and_no_chern_number():
    with pytest.raises(ValueError, match="Chern number 1"):
        polarization(models.qwz())
    assert polarization(models.qwz(), k=(None, 0)).tolist() == [0.5]
    with pytest.raises(ClosedGapError):
        polarization(breathing(2, 1), bands=1)
    with pytest.raises(ConvergenceError, match="too coarse"):
        polarization(breathing(2, 0.3), bands=1, max_points=200)


# Nested loops and the quadrupole moment


@pytest.mark.parametrize(
    "gammas, sectors",
    [
        ((0.5, 0.5), [0.5, 0.5]),
        ((1.5, 1.5), [0, 0]),
        ((0.999, 0.3), [0.5, 0.5]),
        ((1.001, 0.3), [0, 0.5]),
    ],
)
def test_bbh(gammas, sectors):
    syst = template(bbh(*gammas), basis(4))
    assert nested_wilson_loop(syst).tolist() == sectors
    assert quadrupole_moment(syst) == 2 * np.prod(sectors)


def test_nested_loop_without_mirrors_is_that_of_a_plain_grid():
    blocks, size = bbh(0.5, 0.3, mass=0.3), 48
    k = np.moveaxis(np.indices((size, size)), 0, -1) * 2 * PI / size
    half = sum(np.exp(1j * k @ d)[..., None, None] * h for d, h in blocks.items())
    h = half + half.conj().swapaxes(2, 3) - blocks[0, 0]
    u = np.linalg.eigh(h)[1][..., :2]
    links = u.conj().swapaxes(2, 3) @ np.roll(u, -1, axis=0)
    loops = np.eye(2)
    for step in range(size):
        loops = loops @ np.roll(links, -step, axis=0)
    values, vectors = np.linalg.eig(loops)
    upper = (-np.angle(values)).argmax(axis=-1)[..., None, None]
    w = (u @ np.take_along_axis(vectors, upper, -1))[..., 0]
    phases = -np.angle((w.conj() * np.roll(w, -1, axis=1)).sum(axis=-1).prod(axis=1))
    syst = template(blocks, basis(4))
    result = nested_wilson_loop(syst)
    assert result[1] == pytest.approx(phases.mean() / (2 * PI), abs=1e-3)
    assert nested_wilson_loop(syst, window=(-0.5, 0)) == pytest.approx(
        -result, abs=1e-6
    )


@pytest.mark.parametrize("gamma, moment", [(0.5, 0.5), (1.5, 0)])
def test_quadrupole_moment_of_a_disordered_supercell(gamma, moment):
    syst, rng = supercell(template(bbh(gamma)), (2, 1)), np.random.default_rng(0)
    for site in list(syst.sites()):
        syst[site] = syst[site] + 0.2 * rng.normal() * kron(SY, S0)
    assert quadrupole_moment(syst) == moment


def test_chiral_symmetry_alone_quantizes_the_moment():
    blocks = bbh()
    blocks[1, 0] = blocks[1, 0] + 0.1 * kron(SZ, SX) + 0.1j * kron(SZ, SY)
    blocks[1, 1] = 0.1 * kron(SY, S0) + 0.1j * kron(S0, SX)
    assert np.abs(nested_wilson_loop(template(blocks))).min() < 0.499
    assert quadrupole_moment(template(blocks)) == 0.5


def test_mirrors_alone_quantize_the_moment_of_a_doubled_cell():
    blocks = bbh() | {(1, 1): 0.2 * kron(SZ, SZ), (1, -1): -0.2 * kron(SZ, SZ)}
    assert quadrupole_moment(supercell(template(blocks, basis(4)), (2, 1))) == 0.5


def test_two_weak_phases_make_no_quadrupole():
    first, second = bbh(0.3, 2), bbh(2, 0.3)
    both = template({d: linalg.block_diag(first[d], second[d]) for d in first})
    assert nested_wilson_loop(both).tolist() == [0.5, 0.5]
    assert quadrupole_moment(both) == 0


def test_quadrupole_moment_needs_its_symmetry_to_six_digits():
    u = basis(4)
    printed = {d: (u @ h @ u.conj().T).round(6) for d, h in bbh().items()}
    assert quadrupole_moment(template(printed)) == 0.5
    for gamma in 0.5, 1.5:
        with pytest.raises(SymmetryError, match="No symmetry quantizes"):
            quadrupole_moment(template(bbh(gamma, gamma, mass=1e-3)))
    with pytest.raises(SymmetryError, match=r"polarization of -0\.333"):
        quadrupole_moment(breathing(2, 0.1), bands=1)


@pytest.mark.parametrize("invariant", [nested_wilson_loop, quadrupole_moment])
def test_closed_wannier_gap_between_the_points_of_a_grid(invariant):
    blocks = {d: h * np.exp(0.3j * d[0]) for d, h in bbh(1, 0.5).items()}
    with pytest.raises(WannierGapError, match="Wannier gap closes") as error:
        invariant(template(blocks))
    assert error.value.k[0] == pytest.approx(PI - 0.3, abs=1e-3)
    with pytest.raises(WannierGapError):
        invariant(models.qwz())
    with pytest.raises(ClosedGapError, match="gap between bands"):
        invariant(models.bbh(gamma=1))


# All results


def test_results_are_numbers_that_plot_can_draw(tmp_path):
    model = models.bbh()
    dipole, nested, moment = (
        pickle.loads(pickle.dumps(invariant(model)))
        for invariant in (polarization, nested_wilson_loop, quadrupole_moment)
    )
    assert type(2 * nested) is type(nested[:1]) is np.ndarray
    assert f"{moment} {nested.max()} {dipole!r}" == "0.5 0.5 Polarization([0.0, 0.0])"
    [ax] = kb.plot(dipole, file=tmp_path / "dipole.png").axes
    assert [bar.get_height() for bar in ax.patches] == [0, 0]
    centers = wilson_loop(model, axis=1, values=nested.loops[1].values[:3]).centers
    for result in nested, moment:
        _, ax = kb.plot(result, file=tmp_path / "bands.png").axes
        assert ax.lines[0].get_ydata()[:3] == pytest.approx(centers[:, 0], abs=1e-6)


def test_picture_of_the_curvature_has_the_true_metric(tmp_path):
    result = berry_curvature(models.haldane(), points=30)
    [mesh] = kb.plot(result, file=tmp_path / "curvature.png").axes[0].collections
    corners = np.asarray(mesh.get_coordinates())
    sides = [corners[0, 1] - corners[0, 0], corners[1, 0] - corners[0, 0]]
    assert np.linalg.norm(sides, axis=1) == pytest.approx(4 * PI / 3**0.5 / 30)
    flux = mesh.get_array().sum() * abs(np.linalg.det(sides))
    assert flux == pytest.approx(2 * PI * result.chern, rel=1e-5)


@pytest.mark.parametrize(
    "invariant, options, message",
    [
        (berry_curvature, {"points": 1}, "at least 2"),
        (berry_curvature, {"points": (3, 4, 5)}, "two of them"),
        (berry_curvature, {"points": 10**5}, "points asks"),
        (nested_wilson_loop, {"window": (0.5, 0)}, "lower and an upper"),
        (nested_wilson_loop, {"window": (0, 0.01)}, "No Wannier band"),
        (quadrupole_moment, {"k": (None, 0)}, "needs 2 running"),
    ],
)
def test_bad_input(invariant, options, message):
    with pytest.raises(ValueError, match=message):
        invariant(models.bbh(), **options)


def test_the_default_grid_of_the_curvature_resolves_its_peaks_or_warns():
    curvature = berry_curvature(template(plain.qwz(-1.9)))
    assert 2 * PI * np.mean(curvature) == pytest.approx(1, abs=1e-4)
    assert np.shape(curvature) == (len(curvature.k1), len(curvature.k2)) == (120, 120)
    with pytest.warns(RuntimeWarning, match="120 × 120 points") as caught:
        berry_curvature(template(plain.qwz(-1.99)), max_points=20_000)
    assert caught[0].filename == __file__


def test_a_flat_wannier_band_near_the_window_needs_no_fine_grid():
    doubled = supercell(template(bbh()), (2, 1))
    assert nested_wilson_loop(doubled, max_points=200_000).tolist() == [0.5, 0]


# Disordered tori


def disordered_torus(cells, strength, seed, matrix=None):
    """Return the Anderson quadrupole insulator, which is trivial when clean."""
    syst = supercell(template(bbh(1.05, 0.5)), cells)
    rng, matrix = (
        np.random.default_rng(seed),
        kron(SX, S0) if matrix is None else matrix,
    )
    for site in sorted(syst.sites()):
        syst[site] = syst[site] + strength * rng.uniform(-0.5, 0.5) * matrix
    return syst


def test_a_disordered_torus_has_the_moment_of_its_ground_state():
    moments = []
    for seed in range(6):
        syst = disordered_torus((8, 6), 2, seed)
        wrapped = kwant.wraparound.wraparound(syst).finalized()
        h = wrapped.hamiltonian_submatrix(params={"k_x": 0, "k_y": 0})
        filled = np.linalg.eigh(h)[1][:, : len(h) // 2]
        xy = np.repeat([np.prod(site.tag + 1) / 48 for site in wrapped.sites], 4)
        phase = np.linalg.det(filled.conj().T * np.exp(2j * PI * xy) @ filled)
        expected = abs(np.angle(phase * np.exp(-1j * PI * xy.sum()))) / (2 * PI)
        moments.append(quadrupole_moment(syst))
        assert moments[-1] == pytest.approx(expected, abs=1e-9)
    assert set(moments) == {0, 0.5}


@pytest.mark.parametrize("gamma, corners", [(0.4, 4), (1.6, 0)])
def test_the_moment_of_a_torus_counts_the_corner_states_of_its_flake(gamma, corners):
    syst, rng = supercell(template(bbh(gamma, gamma)), (7, 7)), np.random.default_rng(0)
    for site in list(syst.sites()):
        syst[site] = syst[site] + 0.4 * rng.uniform(-0.5, 0.5) * kron(SX, S0)
    flake = kwant.Builder()
    flake.fill(syst, lambda site: 0 <= min(site.tag) <= max(site.tag) < 7, (0, 0))
    assert (np.abs(np.linalg.eigvalsh(plain.matrix(flake))) < 0.05).sum() == corners
    assert quadrupole_moment(syst) == corners / 8


@pytest.mark.parametrize("cells", [(3, 1), (5, 5), (5, 6), (9, 7)])
@pytest.mark.parametrize("gamma, moment", [(0.9, 0.5), (1.1, 0)])
def test_a_clean_supercell_has_the_moment_of_its_crystal(cells, gamma, moment):
    syst = supercell(template(bbh(gamma, gamma), basis(4)), cells)
    assert quadrupole_moment(syst) == moment


def test_a_clean_supercell_of_cells_that_span_several_tags():
    syst = torus_on_plain_lattice(0.9, strength=0, start=-7)
    assert quadrupole_moment(syst, cell=lambda site: (site.tag + 7) // 2) == 0.5


def test_a_torus_that_is_too_small_for_its_weak_disorder_says_so():
    syst = supercell(template(bbh(0.9, 0.9)), (5, 5))
    site = next(iter(syst.sites()))
    syst[site] = syst[site] + 0.01 * kron(SX, S0)
    with pytest.warns(kb.ValidityWarning, match="crystal has 0.5.*too small"):
        assert quadrupole_moment(syst) == 0


def test_a_torus_needs_a_symmetry_and_a_gap():
    with pytest.raises(SymmetryError, match=r"this torus has the moment.*on-site"):
        quadrupole_moment(disordered_torus((5, 5), 1, 0, np.diag([1, 0, 0, 0])))
    with pytest.raises(ClosedGapError):
        quadrupole_moment(supercell(template(bbh(1, 1)), (6, 6)))
    with pytest.raises(ClosedGapError):  # It closes between the momenta of the torus.
        quadrupole_moment(supercell(template(bbh(1, 1)), (5, 5)))
    # Seven weakly coupled SSH chains, each with half a dipole.
    chains = {(0, 0): 0.2 * SX, (1, 0): (SX - 1j * SY) / 2, (0, 1): 0.01 * SX}
    with (
        pytest.warns(kb.ValidityWarning, match="one torus.*Wannier gap"),
        pytest.warns(UserWarning, match="dipole moment") as caught,
    ):
        quadrupole_moment(supercell(template(chains), (8, 7)))
    assert caught[0].filename == __file__


def torus_on_plain_lattice(gamma, strength=0.3, start=0):
    """Return 5 × 6 cells of the BBH model with a tag for each site, from ``start``."""
    lat, rng = kwant.lattice.square(norbs=1), np.random.default_rng(0)
    syst = kwant.Builder(kwant.TranslationalSymmetry((10, 0), (0, 12)))
    syst[(lat(*tag) for tag in np.ndindex(10, 12))] = 0
    for x, y in np.ndindex(10, 12):
        along_x, along_y = gamma + strength * rng.uniform(-0.5, 0.5, 2)
        i, j = x + start, y + start
        syst[lat(i, j), lat(i + 1, j)] = 1 if x % 2 else along_x
        syst[lat(i, j), lat(i, j + 1)] = (-1) ** x * (1 if y % 2 else along_y)
    return syst


@pytest.mark.parametrize("gamma, expected", [(0.5, 0.5), (1.5, 0)])
def test_a_torus_whose_cell_spans_several_tags_needs_that_cell(gamma, expected):
    for start in 0, -7:
        syst = torus_on_plain_lattice(gamma, start=start)
        moment = quadrupole_moment(syst, cell=lambda site, s=start: (site.tag - s) // 2)
        assert moment == expected
        with pytest.warns(UserWarning, match=r"start at tag 0.*Pass cell") as caught:
            assert quadrupole_moment(syst) == (0.5 - expected if start else expected)
        assert caught[0].filename == __file__


@pytest.mark.filterwarnings("ignore:This torus has a dipole")
@pytest.mark.parametrize("strength", [2, 3, 4])
def test_a_torus_counts_cells_even_if_disorder_hides_them(strength):
    syst = torus_on_plain_lattice(0.8, strength)
    wrapped = kwant.wraparound.wraparound(syst).finalized()
    h = wrapped.hamiltonian_submatrix(params={"k_x": 0, "k_y": 0})
    filled = np.linalg.eigh(h)[1][:, :60]
    xy = np.array([np.prod(site.tag // 2 + 1) / 30 for site in wrapped.sites])
    phase = np.linalg.det(filled.conj().T * np.exp(2j * PI * xy) @ filled)
    expected = abs(np.angle(phase * np.exp(-1j * PI * xy.sum()))) / (2 * PI)
    moment = quadrupole_moment(syst, cell=lambda site: site.tag // 2)
    assert moment == pytest.approx(expected, abs=1e-9)
    with pytest.warns(UserWarning, match="Single tags were used"):
        quadrupole_moment(syst)


def test_bad_cells_of_a_torus():
    for cell, message in [
        (lambda site: site.tag[0] // 2, "two indices"),
        (lambda site: site.tag % 2, "keep growing"),
        (lambda site: site.tag / 2, "integers"),
        (lambda site: (site.tag[0] // 2, site.tag[1] // 4), "5 × 3"),
    ]:
        with pytest.raises(ValueError, match=message):
            quadrupole_moment(torus_on_plain_lattice(0.5), cell=cell)
