"""The pictures of boundary states, spectral functions and phase diagrams."""

import warnings

import kwant
import numpy as np
import plain
import pytest
from matplotlib import pyplot
from matplotlib.colors import LogNorm
from numpy.testing import assert_allclose

import kwant_boundaries as kb
from kwant_boundaries.plotting._boundaries import _branches
from kwant_boundaries.spectroscopy import spectral_function

QWZ = kb.models.qwz()
ENERGIES, MOMENTA = np.linspace(-1, 1, 5), np.linspace(-1, 1, 4)


@pytest.fixture(autouse=True)
def headless():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


def curves(ax):
    lines = {line.get_label(): line.get_xydata() for line in ax.lines}
    return {name: xy[~np.isnan(xy[:, 0])] for name, xy in lines.items()}


def test_a_state_is_drawn_on_the_cells_that_it_needs():
    states = QWZ.boundary_states(k=0.3)
    last, first = (ax.lines[-1].get_ydata() for ax in kb.plot(states, shape=4).axes)
    assert_allclose(first[1:] / first[:-1], (1.2 - np.cos(0.3)) ** 2)
    assert_allclose(last, first[::-1])
    [ax] = kb.plot(kb.models.bhz().boundary_states(k=0)[0]).axes
    weights = ax.lines[-1].get_ydata()
    assert min(weights[0], weights[-1]) < 0.01 * weights.max()
    with pytest.raises(ValueError, match="no boundary states"):
        kb.plot(QWZ.boundary_states(k=3))


def test_branches_lie_by_side_over_the_continuum():
    k = np.linspace(-3, 3, 13)
    [ax] = kb.plot(kb.bands(QWZ, ("k", k))).axes
    exists = k[np.abs(1.2 - np.cos(k)) < 1]
    assert_allclose(curves(ax)["first"], np.c_[exists, np.sin(exists)], atol=1e-10)
    assert_allclose(curves(ax)["last"], np.c_[exists, -np.sin(exists)], atol=1e-10)
    shaded = ax.collections[0].get_paths()
    inside = [any(p.contains_point((0.1, e)) for p in shaded) for e in (-1, 0, 0.7, 1)]
    assert inside == [True, False, False, True]


def test_a_gap_that_closes_between_two_points_does_not_set_the_view():
    bands = kb.bands(kb.models.kitaev(), ("mu", [0, 1, 1.98, 3]))
    low, high = kb.plot(bands).axes[0].get_ylim()
    assert low < -1 and high > 1


def test_no_line_joins_states_of_different_gaps_or_jumps():
    x, nan = np.arange(6.0), np.nan
    bulk = np.tile([[-9, -8], [1, 1.1], [8, 9]], (6, 1, 1)).astype(float)
    for energies in [0.7, 0.8, 0.9, 1.2, 1.3, 1.4], [0.7, 0.8, 0.9, -7.9, -7.8, -7.7]:
        rows = np.c_[energies, [nan] * 6]
        branches = _branches(x, rows, np.zeros(rows.shape, bool), bulk)
        assert list(map(len, branches)) == [3, 3]


def test_spectral_function_along_a_path_and_at_one_momentum():
    result = spectral_function(QWZ, ENERGIES, k=MOMENTA, broadening=0.1)
    [image] = kb.plot(result).axes[0].collections
    assert_allclose(image.get_array(), result.values.T)
    assert isinstance(image.norm, LogNorm)
    [cut] = kb.plot(result, energy=0.4).axes[0].lines
    assert_allclose(cut.get_xydata(), np.c_[MOMENTA, result.values[:, 3]])
    single = spectral_function(QWZ, ENERGIES, k=MOMENTA[1], broadening=0.1)
    assert_allclose(kb.plot(single).axes[0].lines[0].get_ydata(), result.values[1])


@pytest.mark.parametrize("log", [False, True])
def test_with_an_operator_zero_is_in_the_middle_of_the_colours(log):
    spin = spectral_function(
        QWZ, ENERGIES, k=MOMENTA, broadening=0.1, operator=plain.SY
    )
    [image] = kb.plot(spin, log=log).axes[0].collections
    assert image.norm(0) == pytest.approx(0.5)


def test_spectral_function_over_the_zone():
    k = np.stack(np.meshgrid(MOMENTA, [0, 1, 2], indexing="ij"), axis=-1)
    model = kb.models.weyl_semimetal()
    result = spectral_function(model, [0, 0.5], k=k, broadening=0.1)
    [ax] = kb.plot(result, energy=0.5).axes
    assert_allclose(ax.collections[0].get_array(), result.values[..., 1].T)
    corners = ax.collections[0].get_coordinates()
    assert_allclose(
        (corners[1:, 1:] + corners[:-1, :-1]) / 2, k.swapaxes(0, 1), atol=1e-12
    )


def test_local_density_over_momenta():
    density = kb.ldos(
        QWZ.build(4), ENERGIES, params=QWZ.params, broadening=0.1, over=("k", MOMENTA)
    )
    [image] = kb.plot(density).axes[0].collections
    assert_allclose(image.get_array(), density.values.sum(axis=-1).T)
    assert_allclose(
        kb.plot(density, point=2).axes[0].lines[1].get_ydata(), density.values[2, :, 1]
    )


def test_quantized_phases_have_a_colour_each():
    def index(a, b):
        return np.nan if a == b else [-2, 0, 0.5][a] + 1e-9 * b

    diagram = kb.phase_diagram(index, ("a", [2, 0, 1]), ("b", [0, 1]))
    [ax] = kb.plot(diagram).axes
    [mesh] = ax.collections
    assert mesh.get_array().tolist() == [[None, 1, 2], [0, None, 2]]
    assert len(set(mesh.get_cmap().colors)) == 3
    ticks = mesh.colorbar.ax.get_yticklabels()
    assert [tick.get_text() for tick in ticks] == ["−2", "0", "1/2"]
    assert ax.get_legend().get_texts()[0].get_text() == "no finite value"


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("second", [None, ("b", [0])])
def test_each_point_is_marked_for_what_happened_there(second):
    def index(a, b=0):
        if a in (1, 2):
            errors = kb.topology.ClosedGapError, kb.topology.ConvergenceError
            raise errors[a - 1]("No luck.")
        if a == 4:
            warnings.warn("A doubt.", stacklevel=1)
        return np.nan if a == 3 else 1

    diagram = kb.phase_diagram(index, ("a", [4, 3, 2, 1, 0]), second)
    [ax] = kb.plot(diagram).axes
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    assert labels == [
        "gap closed",
        "not converged",
        "no finite value",
        "with a warning",
    ]
    places = {line.get_label(): line.get_xdata()[0] for line in ax.lines}
    assert places["with a warning"] == 4
    if second:
        masks = [mesh.get_array().mask.ravel() for mesh in ax.collections[1:]]
        assert [mask.argmin() for mask in masks] == [2, 3]
    else:
        assert [places[label] for label in labels] == [1, 2, 3, 4]


def test_words_on_an_axis_are_no_formulas():
    words = ["$a_b_c$", r"\$x$", "$1 and $2"]
    diagram = kb.phase_diagram(lambda a, b: 1, ("a", words), ("b", words))
    kb.plot(diagram).canvas.draw()

    lat = kwant.lattice.chain(norbs=1)
    wire = kwant.Builder(kwant.TranslationalSymmetry([1]))
    wire[lat(0)], wire[lat(0), lat(1)] = 0, -1
    device = kwant.Builder()
    device[lat(0)] = lambda site, kind: len(kind) / 10
    device.attach_lead(wire)
    device.attach_lead(wire.reversed())
    # The words come on the ticks, in the legend and in the title.
    for energies, kinds in (
        (0, words),
        (np.linspace(0, 1, 7), words),
        ([0, 1], words[:1]),
    ):
        kb.plot(kb.conductance(device, energies, over=("kind", kinds))).canvas.draw()


def test_other_values_have_a_scale_however_small_they_are():
    diagram = kb.phase_diagram(
        lambda a, b: 1e-6 * (a + b), ("a", [1, 2]), ("b", [0, 3])
    )
    [mesh] = kb.plot(diagram).axes[0].collections
    assert_allclose(mesh.get_array(), diagram.values.T)
    pairs = kb.phase_diagram(lambda a: (a, a / 7), ("a", [1, 2]))
    assert_allclose(kb.plot(pairs).axes[1].lines[0].get_ydata(), [1 / 7, 2 / 7])
