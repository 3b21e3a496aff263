"""Lines that cross between two points, and lines in the colour of an operator."""

import numpy as np
import plain
import pytest
from matplotlib.figure import Figure

import kwant_boundaries as kb

QWZ = kb.models.qwz()
# Two Chern insulators of opposite sign: each edge has branches that cross at k = 0.
HELICAL = kb.Model(
    plain.template(
        {
            step: np.kron(np.diag([1, 0]), x) + np.kron(np.diag([0, 1]), x.conj())
            for step, x in plain.qwz().items()
        }
    ),
    codim=1,
)
SPIN = np.diag([1, 1, -1, -1])


def drawn(bands):
    ax = Figure().add_subplot()
    kb.plot(bands, ax)
    return ax


def half_gap(bands):
    """Return how near to zero energy any vertex of the picture is."""
    ax = drawn(bands)
    lines = [line.get_xydata() for line in ax.lines]
    lines += [path.vertices for each in ax.collections for path in each.get_paths()]
    return np.nanmin(np.abs(np.concatenate(lines)[:, 1]))


@pytest.mark.parametrize(
    "k", [[-0.1, 0.2], np.linspace(-1, 1, 20), np.linspace(-3, 3.3, 12)]
)
@pytest.mark.parametrize("more", [{}, {"near": 0, "count": 4}])
def test_branches_on_opposite_edges_cross(k, more):
    ribbon = QWZ.build(20)
    bands = kb.bands(ribbon, ("k", k), params=QWZ.params, locate=True, **more)
    assert half_gap(bands) < 1e-9


def test_branches_on_one_edge_cross():
    over = "k", np.linspace(-0.7, 0.9, 8)
    for operator in None, SPIN:
        assert half_gap(kb.bands(HELICAL, over, operator=operator)) < 1e-9
        ribbon = kb.bands(HELICAL.build(20), over, operator=operator, locate=True)
        assert half_gap(ribbon) < 1e-9


@pytest.mark.parametrize("points", [20, 21])
def test_a_true_gap_stays_open_even_if_it_is_narrower_than_a_step(points):
    ribbon, params = QWZ.build(9), {"u": -1.6}
    gap = np.abs(kb.spectrum(ribbon, k=0, params=params).energies).min()
    over = "k", np.linspace(-0.5, 0.5, points)
    bands = kb.bands(ribbon, over, params=params, locate=True)
    assert gap < 0.01 and half_gap(bands) > 0.99 * gap


def test_each_level_has_the_colour_of_its_value():
    k = np.linspace(0.1, 0.5, 3)
    bands = kb.bands(QWZ.build(8), ("k", k), params=QWZ.params, operator=plain.SY)
    lines = drawn(bands).collections[0]
    assert lines.norm.vmin == -lines.norm.vmax
    for segment, value in zip(lines.get_segments(), lines.get_array(), strict=True):
        for x, energy in segment[np.isin(segment[:, 0], k)]:
            [own] = bands.expectation[k == x][bands.energies[k == x] == energy]
            assert own == value


def test_neither_of_two_degenerate_spins_hides_the_other():
    bands = kb.bands(HELICAL.build(4), ("k", [0.3, 0.4]), operator=SPIN)
    lines = drawn(bands).collections[0]
    pairs = zip(lines.get_segments(), lines.get_array(), strict=True)
    on_top = {segment.round(9).tobytes(): round(value) for segment, value in pairs}
    assert sum(on_top.values()) == 0 and set(on_top.values()) == {-1, 1}


def test_a_single_point_and_a_model_without_states():
    for k, count in (0.3, 3), (3.0, 1):
        assert len(drawn(kb.bands(QWZ, ("k", [k]), operator=1)).collections) == count
