"""What `kb.plot` draws of lattices, states and spectra."""

import os
from fractions import Fraction
from pathlib import Path

import kwant
import matplotlib
import numpy as np
import pytest
import tinyarray
from matplotlib import pyplot
from matplotlib.colors import to_hex

import kwant_boundaries as kb

KAGOME = kb.models.breathing_kagome(t1=0.3)


@pytest.fixture(autouse=True)
def headless():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


def rows(points):
    """Return the distinct points, to compare them in any order."""
    return {tuple(row) for row in np.round(np.asarray(points, float), 9).tolist()}


def dots(ax):
    if ax.name == "3d":
        return np.concatenate([np.transpose(c._offsets3d) for c in ax.collections])
    return np.concatenate([c.get_offsets() for c in ax.collections])


def bonds(ax):
    return {frozenset(rows(x[:2])) for x in ax.lines[0].get_xydata().reshape(-1, 3, 2)}


def hoppings(syst):
    return {frozenset(rows([a.pos, b.pos])) for a, b in syst.hoppings()}


def line(ax, label):
    [found] = [each.get_xydata() for each in ax.lines if each.get_label() == label]
    return found[~np.isnan(found).any(axis=1)]


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def verticals(ax):
    return [x.get_xdata()[0] for x in ax.lines if x.get_linestyle() == "--"]


def bands(model, shape, over, **options):
    return kb.bands(model.build(shape), over, params=model.params, **options)


def states(model, shape, k=None):
    return kb.exact_states(model.build(shape), k=k, params=model.params)


@pytest.mark.parametrize("finalize", [False, True])
def test_lattice_needs_no_params_and_is_coloured_by_family(finalize):
    syst = KAGOME.build((3, 4))
    [ax] = kb.plot(syst.finalized() if finalize else syst).axes
    assert legend(ax) == ["A", "B", "B'"]
    assert bonds(ax) == hoppings(syst)
    entries = ax.get_legend().legend_handles
    assert len({to_hex(entry.get_color()) for entry in entries}) == 3
    for entry, drawn in zip(entries, ax.collections, strict=True):
        own = [s.pos for s in syst.sites() if s.family.name == entry.get_label()]
        assert rows(drawn.get_offsets()) == rows(own)
        assert to_hex(drawn.get_facecolor()[0]) == to_hex(entry.get_color())


def test_chain_and_solid():
    [ax] = kb.plot(kb.models.ssh(), shape=3).axes
    assert rows(dots(ax)) == {(x / 2, 0) for x in range(5)}
    syst = kb.models.breathing_pyrochlore().build((2, 2, 2))
    [ax] = kb.plot(syst).axes
    assert rows(dots(ax)) == rows([site.pos for site in syst.sites()])
    assert [ax.get_xlabel(), ax.get_ylabel(), ax.get_zlabel()] == ["$x$", "$y$", "$z$"]


@pytest.mark.parametrize("dim", [3, 4, 5])
@pytest.mark.parametrize("projection", [None, "3d"])
def test_projections_keep_sites_apart(dim, projection):
    syst = kb.models.lieb(dim).build((2,) * dim)
    ax = pyplot.figure().add_subplot(projection=projection)
    assert kb.plot(syst, ax) is ax.figure
    assert len(rows(dots(ax))) == len(syst.sites())


@pytest.mark.parametrize("finalize", [False, True])
def test_periods_and_leads_continue_the_lattice(finalize):
    model = kb.models.kagome_chern()
    wire, device = model.build(3), model.device(3, 2)
    if finalize:
        wire, device = wire.finalized(), device.finalized()
    longer = model.device(3, 6, leads=False)
    assert bonds(kb.plot(wire, cells=6).axes[0]) == hoppings(longer)
    [ax] = kb.plot(device).axes
    moved = {frozenset(rows(np.add(list(bond), (2, 0)))) for bond in bonds(ax)}
    assert moved == hoppings(longer)
    labels = sorted(ax.texts, key=lambda text: text.get_position()[0])
    assert [text.get_text() for text in labels] == ["lead 0", "lead 1"]


def test_large_lattice_is_rasterized_without_bonds():
    lattice, syst = kwant.lattice.square(norbs=1), kwant.Builder()
    syst[(lattice(x, y) for x in range(145) for y in range(145))] = 0
    syst[lattice.neighbors()] = 1
    [ax] = kb.plot(syst).axes
    assert len(dots(ax)) == 145**2
    assert ax.collections[0].get_rasterized()
    assert not ax.lines


@pytest.mark.parametrize("log", [False, True])
def test_state_shows_the_density_of_kwant(log):
    syst = KAGOME.build((3, 3)).finalized()
    [state] = kb.exact_states(syst, params=KAGOME.params)
    density = kwant.operator.Density(syst)(state.vector)
    expected = np.c_[[site.pos for site in syst.sites], density][density > 0]
    drawn = kb.plot(state, log=log).axes[0].collections[-1]
    assert rows(np.c_[drawn.get_offsets(), drawn.get_array()]) == rows(expected)
    assert isinstance(drawn.norm, matplotlib.colors.LogNorm) == log


def test_cross_sections_keep_the_whole_weight():
    found = states(kb.models.pyrochlore_kane_mele(), (4, 4), 1.3)
    peaks = []
    for ax in kb.plot(found).axes:
        drawn = ax.collections[-1]
        assert drawn.get_array().sum() == pytest.approx(1)
        peaks.append(drawn.get_offsets()[drawn.get_array().argmax()])
    assert len(rows(peaks)) == 4
    ax = pyplot.figure().add_subplot()
    kb.plot(found, ax)
    assert ax.collections[-1].get_array().sum() == pytest.approx(4)


def test_chain_state_and_envelopes():
    weights = np.array([16, 4, 1]) / 21
    [ax] = kb.plot(states(kb.models.ssh(), 3)).axes
    assert rows(ax.lines[1].get_xydata()) == rows(np.c_[range(3), weights])
    [ax] = kb.plot(kb.models.lieb(t3=0.5).solve(), shape=(3, 2)).axes
    assert ax.images[0].get_array().data == pytest.approx(np.array([weights] * 2) / 2)
    ax, _ = kb.plot(kb.models.lieb(3).solve()[0], shape=(3, 3, 3)).axes
    assert ax.collections[-1].get_array().max() == pytest.approx(weights[0] ** 3)


def test_diagnosis_marks_the_sites_of_each_rule():
    syst, A = KAGOME.build((4, 4)), KAGOME.families["A"]
    syst[A(1, 1)] = 1
    syst[A(3, 2), A(3, 3)] = 1
    [ax] = kb.plot(kb.diagnose(syst, params=KAGOME.params)).axes
    marked = {drawn.get_label(): rows(drawn.get_offsets()) for drawn in ax.collections}
    assert marked["odd motif"] == rows([A(1, 1).pos])
    assert marked["direct hopping"] == rows([A(3, 2).pos, A(3, 3).pos])
    assert ax.get_title() == "No exact state; 2 violations"


@pytest.mark.parametrize("t1", [np.linspace(-2, 2, 9), np.linspace(2, -2, 8)])
def test_bands_change_colour_at_unit_r(t1):
    result = bands(kb.models.ssh(), 4, ("t1", t1))
    [ax] = kb.plot(result).axes
    assert verticals(ax) == pytest.approx([-1, 1])
    assert np.abs(line(ax, "exact: first")[:, 0]).max() == pytest.approx(1)
    assert np.abs(line(ax, "exact: last")[:, 0]).min() == pytest.approx(1)
    drawn = np.concatenate(ax.collections[0].get_segments())
    assert rows(drawn) == rows(np.c_[np.repeat(t1, 7), result.energies.ravel()])


def test_a_direction_that_is_always_extended_is_not_marked():
    k = np.linspace(-np.pi, np.pi, 40)
    [ax] = kb.plot(bands(kb.models.honeycomb_stack(), (3, 3), ("k", k))).axes
    assert verticals(ax) == pytest.approx([-2 * np.pi / 3, 2 * np.pi / 3], abs=1e-2)
    x, energy = line(ax, "exact: last, extended")[1:-1].T
    assert energy == pytest.approx(-0.2 * np.sin(x))


def test_crossing_bands_keep_their_hinges():
    # The two spins cross at k = 0, where sorting by energy swaps them.
    model, k = kb.models.pyrochlore_kane_mele(), np.linspace(-2, 2, 12)
    [ax] = kb.plot(bands(model, (3, 3), ("k", k))).axes
    assert np.abs(verticals(ax)).max() < 0.05
    assert legend(ax) == ["numerical", "exact", "$|r| = 1$"]
    for momentum in k:
        for solution in model.solve(momentum):
            drawn = rows(line(ax, f"exact: {', '.join(solution.boundary)}"))
            assert rows([(momentum, solution.energy)]) <= drawn


def test_bands_without_exact_states_or_with_one_point():
    model = kb.models.ssh()
    sample = model.build(4, termination="cell")
    [ax] = kb.plot(kb.bands(sample, ("t1", [0.5, 2]), params=model.params)).axes
    assert legend(ax) == ["numerical"]
    [ax] = kb.plot(bands(model, 4, ("t1", [0.5]))).axes
    assert len(line(ax, "numerical")) == 7
    assert rows(line(ax, "exact: first")) == {(0.5, 0)}


def test_located_levels_are_coloured_by_place():
    result = bands(KAGOME, (5, 5), ("t1", [0.1, 0.3, 0.9]), locate=True)
    [ax] = kb.plot(result).axes
    assert {drawn.get_label() for drawn in ax.collections} == {"bulk", "edge", "corner"}
    for drawn in ax.collections:
        points = np.concatenate([path.vertices for path in drawn.get_paths()])
        points = points[(points[:, 0] == 0.3) & ~np.isnan(points[:, 1])]
        own = result.energies[1, result.location[1] == drawn.get_label()]
        assert np.sort(points[:, 1]) == pytest.approx(own)


def test_path_has_its_labels():
    path = kb.k_path({"Γ": (0, 0), "X": (np.pi, 0), "M": (np.pi, np.pi)}, points=9)
    [ax] = kb.plot(bands(kb.models.strong_ti(), 3, ("k", path)), ylim=(-1, 2)).axes
    assert [text.get_text() for text in ax.get_xticklabels()] == ["Γ", "X", "M"]
    assert ax.get_xticks() == pytest.approx([0, np.pi, 2 * np.pi])
    assert verticals(ax) == pytest.approx([np.pi / 2])
    assert ax.get_ylim() == (-1, 2)


def test_spectrum_and_its_states():
    syst, params = KAGOME.build((5, 5)), KAGOME.params
    result = kb.spectrum(syst, params=params, locate=True, vectors=True)
    [ax] = kb.plot(result).axes
    for place in "bulk", "edge", "corner":
        levels = np.flatnonzero(result.location == place)
        assert line(ax, place) == pytest.approx(np.c_[levels, result.energies[levels]])
    index = np.abs(result.energies).argmin()
    drawn = kb.plot(result, state=index).axes[0].collections[-1]
    assert drawn.get_array().max() == pytest.approx((1 - 0.3**2) ** 2, rel=1e-4)
    with pytest.raises(ValueError, match="vectors=True"):
        kb.plot(kb.spectrum(syst, params=params), state=0)


def test_boundary_modes_are_ringed():
    [ax] = kb.plot(kb.boundary_modes(kb.models.ssh(), 20)).axes
    assert line(ax, "found") == pytest.approx(np.array([(19, 0), (20, 0)]), abs=1e-5)
    [ax] = kb.plot(kb.boundary_modes(kb.models.ssh(t1=2), 20)).axes
    assert ax.get_title() == "Boundary modes: 0 expected, 0 found"


def test_overlay_agrees_and_fails_visibly():
    syst = KAGOME.build((4, 4))
    good = kb.overlay(syst, params=KAGOME.params)
    _, ax = kb.plot(good).axes
    assert ax.get_yscale() == "log"
    assert ax.get_title() == "fidelity = 1.0000000000"
    assert line(ax, "numerical") == pytest.approx(line(ax, "exact"))
    assert np.ptp(np.log(line(ax, "exact")[:, 1])) == pytest.approx(-6 * np.log(0.3))

    syst[KAGOME.families["A"](0, 0)] = 0.5
    bad = kb.overlay(syst, params=KAGOME.params, states=good.states)
    _, ax = kb.plot(bad).axes
    assert "FAILED" in ax.get_title()
    assert f"{bad.fidelity[0]:.4f}" in ax.get_title()
    matrix = syst.finalized().hamiltonian_submatrix(params=KAGOME.params)
    vectors = np.linalg.eigh(matrix)[1]
    best = vectors[:, np.abs(good.states[0].vector @ vectors).argmax()]
    assert line(ax, "numerical")[:, 1] == pytest.approx(np.abs(best[:16]))


def test_a_failing_state_is_never_the_one_left_out():
    model = kb.models.kagome_kane_mele()
    clean = states(model, 4, 1)
    other = states(model, 4, 2)
    result = kb.overlay(
        model.build(4), k=1, params=model.params, states=clean + other[:1]
    )
    ax = pyplot.figure().add_subplot()
    kb.plot(result, ax)
    assert ax.get_title().startswith("State 4 of 5: FAILED")


def test_fermi_arc_changes_surface_at_the_nodes():
    kx, ky = np.linspace(-1, 1, 6), np.linspace(-np.pi, np.pi, 9)
    result = kb.surface_map(kb.models.weyl_semimetal(), kx=kx, ky=ky)
    left, right = kb.plot(result).axes
    energies = np.tile(np.sin(kx), (9, 1))
    assert left.collections[0].get_array().data == pytest.approx(energies)
    r = np.abs(np.cos(kx) + np.cos(ky)[:, None] - 2).clip(1 / 8, 8)
    assert right.collections[0].get_array().data == pytest.approx(r)
    arc = line(left, r"$\varepsilon$ = 0: first")
    assert arc[:, 0] == pytest.approx(0, abs=1e-12)
    ends = arc[:, 1].min(), arc[:, 1].max()
    assert ends == pytest.approx((-np.pi / 2, np.pi / 2), abs=0.03)


@pytest.mark.parametrize(
    "vectors, names",
    [
        ([(0, 0, 1), (2, 0, 0), (1, 3**0.5, 0)], "xy"),
        ([(1, 0, 0), (0, 0, 2), (0, 3**0.5, 1)], "zy"),
        (
            2**0.5 * np.array([(1, 1, 1), (1, -1, 0), (1, 0, -1)]),
            [r"\parallel", r"\perp"],
        ),
    ],
)
def test_a_hexagonal_surface_has_a_round_band_bottom(vectors, names):
    h_A = {(1, 0): -1, (0, 1): -1, (1, -1): -1}
    model = kb.Model.from_blocks(h_A, [0.5], [1], vectors=vectors)
    k = np.linspace(-0.5, 0.5, 41)
    surface = kb.surface_map(model, kx=k, ky=k)
    [ax] = kb.plot(surface, show="energy", energy=-6 + 6 * 0.15**2).axes
    assert [ax.get_xlabel(), ax.get_ylabel()] == [
        f"wave number $k_{name}$" for name in names
    ]
    radii = np.linalg.norm(line(ax, legend(ax)[0]), axis=1)
    assert radii == pytest.approx(0.15, rel=0.01)
    corners = ax.collections[0].get_coordinates()[[0, -1], [-1, 0]]
    assert np.linalg.norm(corners, axis=1) == pytest.approx(0.5125)


@pytest.mark.parametrize("kind", [str, Path, os.fsencode])
def test_a_file_in_the_home_directory(tmp_path, monkeypatch, kind):
    monkeypatch.setenv("HOME", str(tmp_path))
    kb.plot(kb.models.ssh(), file=kind("~/a b.PNG"), figsize=(Fraction(5, 2), 2))
    assert (tmp_path / "a b.PNG").read_bytes().startswith(b"\x89PNG")


def test_options_of_any_number_type():
    levels = kb.spectrum(KAGOME.build((2, 2)), params=KAGOME.params, vectors=True)
    assert kb.plot(levels, ylim=(Fraction(-1, 2), None)).axes[0].get_ylim()[0] == -0.5
    assert kb.plot(levels, state=2.0).axes[0].get_title().startswith("Level 2:")


class Shift(kwant.builder.Symmetry):
    """A translation along x, with no more than Kwant asks of a symmetry."""

    num_directions = 1
    subgroup = has_subgroup = None

    def which(self, site):
        return tinyarray.array([site.tag[0]])

    def act(self, element, *sites):
        moved = [s.family(s.tag[0] + element[0], s.tag[1]) for s in sites if s]
        return tuple(moved) if moved[1:] else moved[0]


def test_a_symmetry_of_the_users_and_equal_families():
    first, second = (kwant.lattice.square(2, norbs=1) for _ in range(2))
    wire = kwant.Builder(Shift())
    wire[first(0, 0)] = wire[second(0, 1)] = 0
    wire[first.neighbors()] = 1
    [ax] = kb.plot(wire, cells=2).axes
    assert rows(dots(ax)) == {(0, 0), (0, 2), (2, 0), (2, 2)}
    assert (len(bonds(ax)), len(legend(ax))) == (4, 1)


def test_dirac_cone_is_drawn_where_it_is_on_the_first_surface():
    k = np.linspace(-np.pi, np.pi, 9)
    [ax] = kb.plot(kb.surface_map(kb.models.strong_ti(), kx=k, ky=k), show="3d").axes
    lower, upper = (sheet.get_array() for sheet in ax.collections)
    assert np.nanmax(lower) < 0 < np.nanmin(upper)
    assert np.pi / 2 <= ax.get_xlim()[1] < np.pi


def test_legends_cover_no_data():
    overlay = kb.overlay(KAGOME.build((3, 3)), params=KAGOME.params)
    for thing in KAGOME, overlay, bands(KAGOME, (2, 2), ("t1", [0, 2])):
        figure = kb.plot(thing)
        figure.draw_without_rendering()
        ax = figure.axes[-1]
        box = ax.get_legend().get_window_extent()
        assert ax.get_xlabel() and ax.get_ylabel()
        assert not box.overlaps(ax.bbox)
        assert figure.bbox.contains(*box.p0) and figure.bbox.contains(*box.p1)


def test_file_is_saved_without_a_window(tmp_path):
    figure = kb.plot(KAGOME, file=tmp_path / "a.svg", title="Mine", figsize=(3, 2))
    assert "Mine" in (tmp_path / "a.svg").read_text(encoding="utf-8")
    assert tuple(figure.get_size_inches()) == (3, 2)
    assert not pyplot.get_fignums()


def test_a_notebook_does_not_show_the_value_of_a_cell_again(monkeypatch):
    figure = kb.plot(KAGOME)
    figure._repr_mimebundle_()
    assert pyplot.get_fignums() == [figure.number]
    monkeypatch.setattr(matplotlib, "get_backend", lambda: "inline")
    figure._repr_mimebundle_()
    assert not pyplot.get_fignums()


def test_solutions_share_the_one_axes_that_is_given():
    solutions, ax = kb.models.pyrochlore_kane_mele().solve(1.3), pyplot.gca()
    kb.plot(solutions, ax, shape=(4, 5))
    total = sum(np.abs(each.amplitudes((4, 5))) ** 2 for each in solutions)
    assert np.allclose(ax.images[0].get_array(), total.T)


def test_mirror_chern_numbers():
    result = kb.topology.mirror_chern_number(kb.models.honeycomb_stack())
    [ax] = kb.plot(result).axes
    assert [bar.get_height() for bar in ax.patches] == [0, 1, 0, -1]


@pytest.mark.parametrize(
    ("thing", "options", "error", "cause"),
    [
        (np.ones(3), {}, TypeError, "cannot draw a bare array"),
        ("ssh", {}, TypeError, "cannot draw an object of type str"),
        ([1, 2], {}, TypeError, "a list of int"),
        ([], {}, ValueError, "empty"),
        (kwant.Builder(), {}, ValueError, "no sites"),
        (KAGOME, {"shap": 3}, TypeError, "Did you mean 'shape'"),
        (KAGOME, {"cells": 0}, ValueError, "cells must be"),
        (KAGOME, {"ax": "a.png"}, TypeError, "file="),
        (KAGOME, {"file": "a.xyz"}, ValueError, "format"),
        (KAGOME.solve(), {"shape": 3}, ValueError, "2 open direction"),
    ],
)
def test_errors_name_the_cause_and_leave_no_figure(thing, options, error, cause):
    with pytest.raises(error, match=cause):
        kb.plot(thing, **options)
    assert not pyplot.get_fignums()
