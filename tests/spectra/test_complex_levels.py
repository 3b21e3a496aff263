import kwant
import numpy as np
import plain
import pytest
from scipy.optimize import linear_sum_assignment

import kwant_boundaries as kb

LOSSY = {"check_hermiticity": False}
HOP = np.array([[0, 0], [1, 0]])


def ssh(cells, t1, g=1.5, basis=None, loss=0):
    """The non-reciprocal chain, with each cell on one site."""
    u = np.eye(2) if basis is None else basis
    lat, syst = kwant.lattice.chain(norbs=2), kwant.Builder()
    cell = np.array([[0, t1 + g], [t1 - g, -1j * loss]])
    syst[map(lat, range(cells))] = u @ cell @ u.conj().T
    syst[((lat(m), lat(m + 1)) for m in range(cells - 1))] = u @ HOP @ u.conj().T
    return syst


def reciprocal(cells, t1, g=1.5):
    return np.linalg.eigvalsh(plain.matrix(ssh(cells, np.sqrt(t1**2 - g**2), 0)))


def kagome(size=6, loss=0.2):
    model = kb.models.breathing_kagome()
    sample = model.build((size, size))
    kb.devices.add_loss(sample, on=model.B)
    return sample, {**model.params, "t1": 0.3, "loss": loss}


def distances(first, second):
    table = np.abs(first[:, None] - second)
    return table[linear_sum_assignment(table)]


def assert_biorthonormal(levels, h, atol=1e-9):
    right, left, energies = levels.vectors, levels.left_vectors, levels.energies
    np.testing.assert_allclose(np.linalg.norm(right, axis=0), 1)
    np.testing.assert_allclose(left.conj().T @ right, np.eye(len(energies)), atol=atol)
    np.testing.assert_allclose(levels.biorthogonal.sum(axis=0), 1, atol=atol)
    left = left / np.abs(left).max(axis=0)
    assert np.abs(h @ right - right * energies).max() < atol
    assert np.abs(h.conj().T @ left - left * energies.conj()).max() < atol


def test_loss_on_B_spares_the_corner_level_alone():
    sample, params = kagome()
    levels = kb.spectrum(sample, params=params, vectors=True, locate=True, **LOSSY)
    h = plain.matrix(sample, params=params)
    assert distances(levels.energies, np.linalg.eigvals(h)).max() < 1e-12
    assert_biorthonormal(levels, h)
    dark, second = np.argsort(-levels.energies.imag)[:2]
    assert abs(levels.energies[dark]) < 1e-14
    assert levels.energies[second] == pytest.approx(1.277678 - 0.070741j, abs=1e-6)
    assert np.flatnonzero(levels.location == "corner").tolist() == [dark]
    assert levels.side[dark].tolist() == ["first", "first"]
    assert np.diff(levels.energies.real).min() > -1e-10


def test_loss_is_an_error_without_the_keyword():
    sample, params = kagome(2)
    for call in kb.spectrum, kb.overlay, kb.exact_states, kb.diagnose:
        with pytest.raises(ValueError, match=r"value of B.*check_hermiticity=False"):
            call(sample, params=params)
    with pytest.raises(ValueError, match="not Hermitian"):
        kb.bands(sample, ("loss", [0, 0.1]), params=params)
    with pytest.raises(ValueError, match="near must consist of real"):
        kb.spectrum(sample, params=params | {"loss": 0}, near=1j)


def test_the_keyword_alone_fixes_the_types():
    sample, params = kagome(3, loss=0)
    levels = kb.spectrum(sample, params=params, vectors=True, near=0.1j, **LOSSY)
    real = kb.spectrum(sample, params=params, near=0)
    np.testing.assert_allclose(levels.energies, real.energies, atol=1e-14)
    assert levels.energies.dtype == complex
    assert real.errors is None
    assert_biorthonormal(levels, plain.matrix(sample, params=params))
    assert type(kb.exact_states(sample, params=params, **LOSSY)[0].energy) is complex
    assert kb.overlay(sample, params=params, **LOSSY).energies.dtype == complex


def test_the_skin_effect_is_balanced_away_at_200_cells():
    syst = ssh(200, 1.6)
    levels = kb.spectrum(syst, vectors=True, **LOSSY)
    errors = np.abs(levels.energies - reciprocal(200, 1.6))
    assert errors.max() < 1e-12
    assert errors.max() / 10 < levels.errors.max() < 1e-11
    assert_biorthonormal(levels, plain.matrix(syst))


def test_a_rotated_cell_is_balanced_too():
    basis = plain.random_unitary(np.random.default_rng(1), 2)
    levels = kb.spectrum(ssh(60, 1.7, basis=basis), vectors=True, **LOSSY)
    np.testing.assert_allclose(levels.energies, reciprocal(60, 1.7), atol=1e-12)
    assert_biorthonormal(levels, plain.matrix(ssh(60, 1.7, basis=basis)))


def test_a_skin_effect_from_loss_and_gain_on_separate_sites():
    lat = kwant.lattice.general([[1, 0]], [[0, 0], [0, 1]], norbs=1)
    u = np.array([[1, 1], [1j, -1j]]) / np.sqrt(2)
    cell, hop = (u.conj().T @ m @ u for m in ([[0, 3.2], [0.2, 0]], HOP))
    syst = kwant.Builder()
    sites = [[family(m) for family in lat.sublattices] for m in range(50)]
    for m, pair in enumerate(sites):
        syst[pair[0]], syst[pair[1]] = np.diag(cell)
        syst[pair[0], pair[1]] = cell[0, 1]
        for i, j in np.ndindex(2, 2) if m else ():
            syst[sites[m - 1][i], pair[j]] = hop[i, j]
    energies = kb.spectrum(syst, **LOSSY).energies
    np.testing.assert_allclose(energies, reciprocal(50, 1.7), atol=1e-12)


def test_localized_states_keep_their_tails_under_a_skin_effect():
    syst, t1 = ssh(40, 0), np.random.default_rng(0).uniform(1.6, 4, 40)
    for site, t in zip(sorted(syst.sites()), t1, strict=True):
        syst[site] = np.array([[0, t + 1.5], [t - 1.5, 0]])
    levels = kb.spectrum(syst, vectors=True, **LOSSY)
    bonds = np.c_[np.sqrt(t1**2 - 1.5**2), np.ones(40)].ravel()[:-1]
    np.testing.assert_allclose(levels.energies, np.linalg.eigvalsh(np.diag(bonds, -1)))
    image = plain.matrix(syst) @ levels.vectors
    np.testing.assert_allclose(image, levels.vectors * levels.energies, atol=1e-10)


def test_a_ring_keeps_its_loop_of_levels():
    syst, lat = ssh(40, 1.7), kwant.lattice.chain(norbs=2)
    syst[lat(39), lat(0)] = HOP
    phases = np.exp(2j * np.pi * np.arange(40) / 40)
    upper = np.sqrt((3.2 + phases) * (0.2 + phases.conj()))
    energies = kb.spectrum(syst, **LOSSY).energies
    assert distances(energies, np.r_[upper, -upper]).max() < 1e-12


@pytest.mark.parametrize(("t1", "ends"), [(1.0, 0), (1.3, 2), (1.7, 2), (2.0, 0)])
def test_states_are_located_by_their_biorthogonal_weight(t1, ends):
    levels = kb.spectrum(ssh(60, t1), locate=True, vectors=True, **LOSSY)
    found = levels.location == "end"
    assert sorted(levels.side[found, 0]) == ["first", "last"][:ends]
    assert np.abs(levels.energies[found]).max(initial=0) < 1e-4


def test_a_chain_beyond_the_range_of_floats_keeps_its_energies():
    syst = ssh(300, 1.501)
    expected = reciprocal(300, 1.501)
    levels = kb.spectrum(syst, near=0, count=2, **LOSSY)
    np.testing.assert_allclose(levels.energies, expected[299:301], atol=1e-12)
    with pytest.warns(RuntimeWarning, match="range of double precision"):
        levels = kb.spectrum(syst, near=1, count=2, vectors=True, **LOSSY)
    assert np.isfinite(levels.left_vectors).all()
    np.testing.assert_allclose(levels.biorthogonal.sum(axis=0), 1)


def test_a_skin_effect_that_depends_on_energy_cannot_be_cured():
    lat, syst = kwant.lattice.chain(norbs=4), kwant.Builder()
    syst[map(lat, range(40))] = np.kron([[0, 3.2], [0.2, 0]], np.eye(2))
    syst[lat.neighbors()] = np.kron(HOP.T, np.eye(2))
    for m in range(38):  # No one rate of decay suits all energies now.
        syst[lat(m), lat(m + 2)] = 0.4 * np.kron(HOP, np.diag([1, -1]))
    with pytest.warns(RuntimeWarning, match="ill-conditioned"):
        levels = kb.spectrum(syst, **LOSSY)
    assert levels.errors.max() > 1e-9


@pytest.mark.parametrize("rotated", [False, True])
@pytest.mark.parametrize("cells", [1, 20])
def test_exceptional_points_warn(cells, rotated):
    basis = plain.random_unitary(np.random.default_rng(2), 2) if rotated else None
    with pytest.warns(RuntimeWarning, match="exceptional point"):
        levels = kb.spectrum(ssh(cells, 1.5, basis=basis), vectors=True, **LOSSY)
    off = np.abs(levels.energies[:, None] - [-1, 0, 1]).min(axis=1)
    assert (off <= 3 * levels.errors).all()


@pytest.mark.parametrize("near", [0, 1.2 - 0.1j, -2 - 0.2j])
def test_the_sparse_search_agrees_with_numpy(near):
    sample, params = kagome(9)
    h = plain.matrix(sample, params=params)
    levels = kb.spectrum(
        sample,
        params=params,
        near=near,
        count=7,
        vectors=True,
        max_orbitals=150,
        **LOSSY,
    )
    expected = np.sort(np.abs(np.linalg.eigvals(h) - near))[:7]
    np.testing.assert_allclose(
        np.sort(np.abs(levels.energies - near)), expected, atol=1e-11
    )
    assert_biorthonormal(levels, h)


def test_a_lossy_flat_band_is_no_exceptional_point():
    model = kb.models.lieb()
    sample = model.build((9, 9))
    kb.devices.add_loss(sample, on=model.B)
    params = {**model.params, "loss": 0.3}
    h = plain.matrix(sample, params=params)
    assert_biorthonormal(kb.spectrum(sample, params=params, vectors=True, **LOSSY), h)
    some = kb.spectrum(
        sample, params=params, near=-0.3j, count=9, vectors=True, **LOSSY
    )
    np.testing.assert_allclose(some.energies, -0.3j, atol=1e-13)
    assert_biorthonormal(some, h)


def test_a_hard_wall_costs_no_digits():
    sample, params = kagome(4)
    site = list(sample.sites())[20]
    sample[site] = 1e12
    walled = kb.spectrum(sample, params=params, **LOSSY).energies[:-1]
    del sample[site]
    cut = kb.spectrum(sample, params=params, **LOSSY).energies
    assert distances(walled, cut).max() < 1e-10


@pytest.mark.parametrize("heights", [[1e12], [-1e12j], [1e13, 1e7], [3e4]])
def test_walls_of_adjacent_sites_cost_no_digits(heights):
    lat, syst = kwant.lattice.square(norbs=1), kwant.Builder()
    for x, y in np.ndindex(5, 4):
        syst[lat(x, y)] = heights[x] if x < len(heights) else -0.3j * (x == y)
    syst[lat.neighbors()] = -1
    levels, h = kb.spectrum(syst, vectors=True, **LOSSY), plain.matrix(syst)
    n, is_low = 4 * len(heights), abs(levels.energies) < 10
    assert is_low.sum() == 20 - n
    for energy in levels.energies[is_low]:
        sigma = h[n:, :n] @ np.linalg.solve(energy * np.eye(n) - h[:n, :n], h[:n, n:])
        assert np.abs(np.linalg.eigvals(h[n:, n:] + sigma) - energy).min() < 1e-13
    left, right = levels.left_vectors[:, is_low], levels.vectors[:, is_low]
    projected = left.conj().T @ h @ right
    np.testing.assert_allclose(projected, np.diag(levels.energies[is_low]), atol=1e-12)


def test_complex_bands_resume_from_a_checkpoint(tmp_path):
    sample, params = kagome(3)
    over, path = ("loss", [0, 0.2, -0.1]), tmp_path / "bands"
    options = {"params": params, "vectors": True, "locate": True, "checkpoint": path}
    kb.bands(sample, ("loss", [0]), **options, **LOSSY)
    first, again = (kb.bands(sample, over, **options, **LOSSY) for _ in range(2))
    for name in "energies", "errors", "vectors", "left_vectors", "side", "exact":
        np.testing.assert_array_equal(getattr(first, name), getattr(again, name))
    for loss, energies, right in zip(
        over[1], again.energies, again.vectors, strict=True
    ):
        h = plain.matrix(sample, params=params | {"loss": loss})
        np.testing.assert_allclose(h @ right, right * energies, atol=1e-12)
    assert again.exact.tolist() == [[0j]] * 3
    with pytest.raises(ValueError, match="check_hermiticity"):
        kb.bands(sample, ("loss", [0]), **options)


def test_wide_lossy_bands_avoid_the_banded_solver():
    model = kb.models.honeycomb_stack()
    wire = model.build((7, 7))
    kb.devices.add_loss(wire, on=model.B)
    params = {**model.params, "loss": 0.1}
    bands = kb.bands(wire, ("k", [0.4]), params=params, **LOSSY)
    expected = np.linalg.eigvals(plain.matrix(wire, 0.4, params))
    assert distances(bands.energies[0], expected).max() < 1e-11
    assert distances(bands.exact[0], expected).max() < 1e-11


def test_bands_follow_a_lossy_model_and_warn_once():
    lat = kwant.lattice.chain(norbs=2)
    template = kwant.Builder(kwant.TranslationalSymmetry([1]))
    template[lat(0)] = lambda site, t1: np.array([[0, t1 + 1.5], [t1 - 1.5, 0]])
    template[lat(0), lat(1)] = HOP
    model = kb.Model(template, codim=1, params={"t1": 1.3}, **LOSSY)
    bands = kb.bands(model.build(12), ("t1", [1.11, 1.13, 1.8, 1.81]), model=model)
    ends = [["", ""], ["first", "last"], ["first", "last"], ["", ""]]
    assert np.sort(bands.boundary[..., 0]).tolist() == ends
    with pytest.warns(RuntimeWarning, match="t1 = 1.5") as caught:
        kb.bands(model.build(5), ("t1", [1.4, 1.5, -1.5]), model=model)
    assert len(caught) == 1
    with pytest.raises(ValueError, match="needs a Hermitian"):
        kb.boundary_modes(model, 10)


@pytest.mark.parametrize("size", [5, 13])
def test_the_overlay_confirms_the_dark_state(size):
    sample, params = kagome(size)
    dark = kb.overlay(sample, params=params, **LOSSY)
    assert dark.ok.all()
    assert dark.degeneracy.tolist() == [1]
    kb.devices.add_loss(sample, strength="all")
    moved = kb.overlay(
        sample, params=params | {"all": 0.1}, states=dark.states, **LOSSY
    )
    assert not moved.ok.any()
    np.testing.assert_allclose([*moved.fidelity, *moved.energies], [1, -0.1j])


def test_a_warning_if_rounding_spoils_the_products_of_localized_states():
    syst, rng = ssh(40, 1.7), np.random.default_rng(0)
    for site in sorted(syst.sites()):
        syst[site] = syst[site] + np.diag(rng.uniform(-1.5, 1.5, 2))
    with pytest.warns(RuntimeWarning, match="biorthonormal only to"):
        levels = kb.spectrum(syst, vectors=True, **LOSSY)
    products = levels.left_vectors.conj().T @ levels.vectors
    assert np.abs(products - np.eye(80)).max() > 1e-3
    np.testing.assert_allclose(levels.biorthogonal.sum(axis=0), 1)


def test_the_cost_of_complex_levels_is_estimated_higher():
    with pytest.raises(ValueError, match=r"0\.00128 GB"):
        kb.spectrum(ssh(100, 1, 0), max_orbitals=10)
    with pytest.raises(ValueError, match=r"0\.0048 GB"):
        kb.spectrum(ssh(100, 1), max_orbitals=10, **LOSSY)
