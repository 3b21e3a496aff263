"""Where states live, in cases where that is known."""

from collections import Counter

import kwant
import numpy as np
import plain
import pytest

import kwant_boundaries as kb

models = kb.models


def located(model, shape, k=None, termination="A", **options):
    syst = model.build(shape, termination=termination)
    return kb.spectrum(syst, k=k, params=model.params, locate=True, **options)


@pytest.mark.parametrize(
    "t1, termination, ends",
    [
        (0, "A", 1),
        (0.5, "A", 1),
        (1, "A", 0),
        (2, "A", 1),
        (0.3, "cell", 2),
        (2, "cell", 0),
    ],
)
def test_ends_of_a_chain(t1, termination, ends):
    result = located(models.ssh(t1=t1), 40, termination=termination)
    assert set(result.location) <= {"end", "bulk"}
    assert np.sum(result.location == "end") == ends
    assert np.abs(result.energies[result.location == "end"]).max(initial=0) < 1e-9


@pytest.mark.parametrize(
    "model, shape, k, name",
    [
        (models.breathing_kagome(t1=0.7), (7, 7), None, "corner"),
        (models.breathing_pyrochlore(), (5, 5, 5), None, "corner"),
        (models.rice_mele_stack(phase=0.3), (11, 11), None, "corner"),
        (models.honeycomb_stack(), (11, 11), 2.5, "hinge"),
        (models.honeycomb_stack(), (11, 7), 3.0, "hinge"),
        (models.pyrochlore_kane_mele(), (6, 6), 1.3, "hinge"),
        (models.kagome_chern(), 20, 2.0, "edge"),
        (models.strong_ti(), 20, (0.2, 0.1), "surface"),
    ],
)
def test_exact_states_are_on_their_boundary(model, shape, k, name):
    result = located(model, shape, k)
    for solution in model.solve(k):
        assert (
            result.location[np.abs(result.energies - solution.energy).argmin()] == name
        )


def test_pyrochlore_in_the_limit_of_separate_clusters():
    # Monomers on the corner, dimers on hinges, trimers on faces, tetramers inside.
    result = located(models.breathing_pyrochlore(t1=0.02), (6, 6, 6))
    for energy, name in enumerate(["corner", "hinge", "surface", "bulk"]):
        names = Counter(result.location[np.abs(result.energies + energy) < 0.3])
        assert names[name] > 0.7 * names.total()


@pytest.mark.parametrize("shape", [(40,), (13, 17), (7, 8, 9)])
def test_standing_waves_are_bulk(shape):
    lattice = kwant.lattice.general(np.eye(len(shape)), norbs=1)
    syst = kwant.Builder()
    syst[(lattice(*tag) for tag in np.ndindex(shape))] = 0
    for axis, step in enumerate(np.eye(len(shape), dtype=int)):
        syst[kwant.HoppingKind(step, lattice)] = np.sqrt(1 + axis)
    assert set(kb.spectrum(syst, locate=True).location) == {"bulk"}


@pytest.mark.parametrize(
    "inside, corner, edge",
    [
        (lambda m, n: min(m, n) >= -9 and m + n <= 9, (-9, -9), (0, -9)),
        (lambda m, n: max(abs(m), abs(n), abs(m + n)) <= 11, (11, 0), (5, 6)),
    ],
)
def test_impurities_on_a_triangle_and_a_hexagon(inside, corner, edge):
    lattice, syst = kwant.lattice.triangular(norbs=1), kwant.Builder()
    syst[lattice.shape(lambda x: inside(*lattice.closest(x)), (0, 0))] = 0
    syst[lattice.neighbors()] = 1
    for tag, energy in ((0, 0), 20), (edge, 30), (corner, 40):
        syst[lattice(*tag)] = energy
    result = kb.spectrum(syst, near=50, count=3, locate=True)
    assert result.location.tolist() == ["bulk", "edge", "corner"]


def test_degenerate_states_are_rotated_apart():
    # A mirror mixes the two end modes, which are degenerate to rounding.
    result = located(models.ssh(t1=0.2), 100, termination="cell", vectors=True)
    weights = result.layout.weights(result.vectors[:, result.location == "end"])
    left = result.layout.positions[:, 0] < 50
    assert np.allclose(np.sort(weights[left].sum(axis=0)), [0, 1], atol=1e-6)


@pytest.mark.parametrize(
    "options", [{}, {"near": 0, "count": 170, "max_orbitals": 500}]
)
def test_a_flat_band_is_bulk_but_for_its_corner_state(options):
    model = models.lieb()
    result = located(model, (14, 14), vectors=True, **options)
    flat = np.abs(result.energies) < 1e-9
    assert Counter(result.location[flat]) == {"bulk": 13**2, "corner": 1}
    [exact] = kb.exact_states(model.build((14, 14)), params=model.params)
    [vector] = result.vectors[:, flat & (result.location == "corner")].T
    assert abs(np.vdot(vector, exact.vector)) == pytest.approx(1)


@pytest.mark.parametrize("t1", [-1.25, -1.08, 0.4, 0.55, 1.5, 1.8])
def test_standing_waves_that_peak_on_a_corner_are_not_bound_to_it(t1):
    result = located(models.breathing_kagome(t1=t1), (7, 7))
    assert np.abs(result.energies[result.location == "corner"]).max(initial=0) < 1e-9


def test_corner_states_are_the_levels_that_do_not_depend_on_the_size():
    model = models.breathing_pyrochlore(t1=0.4)
    small, large = (located(model, (size,) * 3) for size in (5, 6))
    corners = small.energies[small.location == "corner"]
    assert len(corners) == 2  # The exact state, and one that is not.
    assert np.abs(large.energies[:, None] - corners).min(axis=0).max() < 1e-3


def test_a_quadrupole_insulator_has_four_corner_states():
    lattice, syst = kwant.lattice.square(norbs=4), kwant.Builder()
    one, z, up = np.eye(2), np.diag([1, -1]), np.eye(2, k=1)
    steps = np.kron(up, one), np.kron(z, up)
    syst[(lattice(*tag) for tag in np.ndindex(7, 7))] = sum(s + s.T for s in steps) / 2
    for step, hopping in zip([(1, 0), (0, 1)], steps, strict=True):
        syst[kwant.HoppingKind(step, lattice)] = hopping
    result = kb.spectrum(syst, locate=True)
    assert np.flatnonzero(result.location == "corner").tolist() == [96, 97, 98, 99]


def test_a_flat_band_that_is_too_large():
    with pytest.raises(ValueError, match="whole degenerate levels"):
        located(models.lieb(), (14, 14), near=0, count=4, max_orbitals=200)


def simplex(model, size):
    syst = model.build((size,) * model.codim, termination="cell")
    del syst[[site for site in syst.sites() if sum(site.tag) >= size]]
    return syst


@pytest.mark.parametrize(
    "model", [models.breathing_kagome(t1=0.5), models.breathing_pyrochlore(t1=0.3)]
)
def test_states_spread_over_the_tips_of_a_simplex(model):
    count = model.codim + 1
    result = kb.spectrum(
        simplex(model, 7), params=model.params, near=0, count=count, locate=True
    )
    assert result.location.tolist() == ["corner"] * count


def test_impurities_on_all_tips_of_a_tetrahedron():
    lattice, syst = kwant.lattice.cubic(norbs=1), kwant.Builder()
    for tag in np.ndindex(7, 7, 7):
        if sum(tag) < 7:
            syst[lattice(*tag)] = -3 * (max(tag) == 6 or not any(tag))
    syst[lattice.neighbors()] = 1
    for step in (1, -1, 0), (1, 0, -1), (0, 1, -1):
        syst[kwant.HoppingKind(step, lattice)] = 1
    result = kb.spectrum(syst, near=-9, count=4, locate=True)
    assert result.location.tolist() == ["corner"] * 4


@pytest.mark.parametrize(
    "inside",
    [
        lambda m, n: True,
        lambda m, n: m + n <= 12,
        lambda m, n: abs(m - n) <= 6,
        lambda m, n: min(m, n) <= 4,
    ],
    ids=["box", "triangle", "hexagon", "L"],
)
@pytest.mark.parametrize(
    "r, name", [((0.97, 0.9), "corner"), ((0.9, 1), "edge"), ((1, 1), "bulk")]
)
def test_slow_exact_states_of_one_family_in_a_flat_band(inside, r, name):
    lattice, syst = kwant.lattice.square(norbs=1), kwant.Builder()
    motifs = {(m, n) for m, n in 2 * np.array(list(np.ndindex(7, 7))) if inside(m, n)}
    syst[(lattice(*tag) for tag in motifs)] = 0
    for tag in map(np.array, motifs):
        for step, ratio in zip(np.eye(2, dtype=int), r, strict=True):
            if tuple(tag + 2 * step) in motifs:
                syst[link := lattice(*tag + step)] = 0
                syst[link, lattice(*tag)] = ratio
                syst[link, lattice(*tag + 2 * step)] = 1
    [exact] = kb.exact_states(syst, A=lambda site: tuple(site.tag) in motifs)
    result = kb.spectrum(syst, locate=True, vectors=True)
    overlaps = np.abs(exact.vector.conj() @ result.vectors)
    assert overlaps.max() == pytest.approx(1)
    assert result.location[overlaps.argmax()] == name


def test_a_slow_end_state_on_dimers():
    syst, _ = plain.chain([2, 0.95, 1] * 9 + [2])
    result = kb.spectrum(syst, locate=True)
    on_dimers = np.abs(np.abs(result.energies) - 2) < 1e-9
    assert result.location[on_dimers].tolist() == ["end", "end"]


@pytest.mark.parametrize("t1", [0.5, 0.8])
def test_levels_that_carry_a_boundary_mode(t1):
    modes = kb.boundary_modes(models.breathing_kagome(t1=t1), (7, 7))
    assert modes.found == 1
    assert set(modes.spectrum.location[modes.levels]) == {"corner"}
