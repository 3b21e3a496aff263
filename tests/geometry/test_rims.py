"""States on the true boundary of samples that are not convex."""

from collections import Counter

import kwant
import numpy as np
import pytest

import kwant_boundaries as kb

QWZ, BBH = kb.models.qwz(), kb.models.bbh(gamma=0.3)
DENTS = np.random.default_rng(0).integers(0, 3, 14)
# Which of 14 × 14 cells are kept, and how many right angles that leaves.
SHAPES = {
    "L": (lambda m: min(m) < 7, 6),
    "corner notch": (lambda m: min(m) < 11, 6),
    "frame": (lambda m: np.abs(np.subtract(m, 6.5)).max() > 2, 8),
    "two pieces": (lambda m: m[0] not in (6, 7), 8),
    "ring": (lambda m: 2.5 < np.hypot(*np.subtract(m, 6.5)) < 7.2, None),
    "antidot": (lambda m: np.hypot(*np.subtract(m, 6.5)) > 1, None),
    "slit": (lambda m: m[0] != 7 or m[1] < 5, None),
    "slanted slit": (lambda m: m[0] != m[1] + 3 or m[1] > 6, None),
    "rough": (lambda m: DENTS[m[1]] <= m[0] and DENTS[m[0]] <= m[1], None),
}


def block(shape, is_kept):
    """Return a part of a box of plain sites, with another hopping along each axis."""
    lattice, syst = kwant.lattice.general(np.eye(len(shape)), norbs=1), kwant.Builder()
    syst[(lattice(*tag) for tag in np.ndindex(shape) if is_kept(tag))] = 0
    for axis, step in enumerate(np.eye(len(shape), dtype=int)):
        syst[kwant.HoppingKind(step, lattice)] = np.sqrt(1 + axis)
    return syst, lattice


@pytest.mark.parametrize("shape", SHAPES)
def test_the_gap_of_a_chern_insulator_holds_edge_states(shape):
    flake = kb.Model(QWZ.template, codim=2).build((14, 14), outline=SHAPES[shape][0])
    levels = kb.spectrum(flake, params=QWZ.params, locate=True)
    assert set(levels.location[np.abs(levels.energies) < 0.5]) == {"edge"}
    assert set(levels.location[np.abs(levels.energies) > 1.1]) == {"bulk"}


@pytest.mark.parametrize("shape", ["L", "corner notch", "frame", "two pieces"])
def test_every_right_angle_of_the_bbh_model_has_a_corner_state(shape):
    outline, corners = SHAPES[shape]
    flake = BBH.build((14, 14), outline=outline)
    levels = kb.spectrum(flake, params=BBH.params, near=0, count=16, locate=True)
    assert Counter(levels.location) == {"corner": corners, "edge": 16 - corners}
    assert np.abs(levels.energies[levels.location == "corner"]).max() < 0.1


@pytest.mark.parametrize("shape", ["L", "frame", "ring"])
def test_standing_waves_stay_bulk(shape):
    syst, _ = block((14, 14), SHAPES[shape][0])
    assert set(kb.spectrum(syst, locate=True).location) == {"bulk"}


def test_impurities_on_a_bent_bar_and_beside_a_cavity():
    bar = {
        (2, 2, 4): "bulk",
        (4, 8, 4): "surface",
        (4, 5, 4): "hinge",
        (4, 8, 0): "hinge",
        (4, 11, 0): "corner",
        (4, 5, 0): "corner",
    }
    cavity = {(2, 5, 4): "surface", (0, 0, 0): "corner"}
    for expected, is_kept in [
        (bar, lambda m: min(m[:2]) < 5),
        (cavity, lambda m: np.abs(np.subtract(m, (5.5, 5.5, 4))).max() > 2.5),
    ]:
        syst, lattice = block((12, 12, 9), is_kept)
        for i, tag in enumerate(expected):
            syst[lattice(*tag)] = 30 + 5 * i
        levels = kb.spectrum(syst, near=70, count=len(expected), locate=True)
        assert levels.location.tolist() == list(expected.values())


@pytest.mark.parametrize("shape", ["corner notch", "frame"])
def test_corner_charges_that_include_those_of_a_void_say_so(shape):
    flake = BBH.build((14, 14), outline=SHAPES[shape][0])
    with pytest.warns(kb.AssumptionWarning, match="holes or notches"):
        charge = kb.topology.corner_charge(flake, 0.2, filling=2, params=BBH.params)
    assert charge.charges.sum() == pytest.approx(SHAPES[shape][1] / 2)


def test_a_vacancy_is_no_boundary():
    syst, lattice = block((11, 11), lambda m: m != (5, 5))
    syst[lattice(5, 6)] = 30
    assert kb.spectrum(syst, near=30, count=1, locate=True).location == ["bulk"]


def test_the_hinges_inside_a_tube_have_no_side():
    model = kb.models.chiral_hinge()
    tube = model.build((16, 16), outline=lambda m: min(m) < 5 or max(m) > 10)
    levels = kb.spectrum(tube, k=3.0, params=model.params, near=0, count=8, locate=True)
    assert set(levels.location) == {"hinge"}
    sides = Counter(map(tuple, levels.side.tolist()))
    assert sides["", ""] == 4 and len(sides) == 5


def test_a_ribbon_with_an_antidot_across_the_border_of_its_period():
    ribbon = kwant.Builder(kwant.TranslationalSymmetry((10, 0)))

    def inside(site):
        x, y = site.tag
        return 0 <= y < 16 and np.hypot((x + 4) % 10 - 5, y - 7) > 2.3

    ribbon.fill(QWZ.template, inside, (0, 0))
    levels = kb.spectrum(ribbon, k=0.3, params=QWZ.params, locate=True)
    in_gap = np.abs(levels.energies) < 0.5
    assert set(levels.location[in_gap]) == {"edge"}
    assert set(levels.side[in_gap, 0]) == {"first", "last", ""}


def test_an_L_of_cells_that_span_several_tags():
    syst, lattice = block((20, 20), lambda m: min(m) < 10)
    syst[kwant.HoppingKind((1, 0), lattice)] = lambda a, b: [0.2, 1][b.tag[0] % 2]
    syst[kwant.HoppingKind((0, 1), lattice)] = lambda a, b: (
        [0.2, 1][b.tag[1] % 2] * (-1) ** b.tag[0]
    )
    levels = kb.spectrum(syst, near=0, count=6, locate=True)
    assert levels.location.tolist() == ["corner"] * 6
