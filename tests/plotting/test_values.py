"""Arrays drawn over the sites or orbitals of a system."""

import kwant
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from plain import chain

import kwant_boundaries as kb


def flake(dim=2, norbs=2):
    lat = kwant.lattice.general(np.eye(dim), norbs=norbs)
    syst = kwant.Builder()
    # Not in the order of the finalized system.
    syst[(lat(*tag[::-1]) for tag in np.ndindex(*[3] * dim))] = np.eye(norbs or 2)
    syst[lat.neighbors()] = np.eye(norbs or 2)
    return syst


def drawn(thing, **options):
    """Return the colour value of the dot at each position, and its limits."""
    ax = Figure().add_subplot()
    kb.plot(thing, ax, **options)
    [dots] = [each for each in ax.collections if each.get_array() is not None]
    places = map(tuple, dots.get_offsets().tolist())
    return dict(zip(places, dots.get_array(), strict=True)), dots.get_clim()


def by_position(syst, values):
    sites = syst.finalized().sites
    return pytest.approx({tuple(s.pos): x for s, x in zip(sites, values, strict=True)})


def test_values_land_on_the_sites_of_the_finalized_system():
    syst, values = flake(), np.arange(1.0, 10)
    for thing in syst, syst.finalized(), kb.spectrum(syst).layout:
        assert drawn(thing, values=values) == (by_position(syst, values), (0, 9))
    by_function = drawn(syst, values=lambda site: 1 + site.tag[1] + 3 * site.tag[0])
    assert by_function[0] == by_position(syst, values)


@pytest.mark.filterwarnings("ignore:Not specfying norbs")
@pytest.mark.parametrize("norbs", [2, None])
def test_orbitals_add_up_as_in_kwant(norbs):
    syst, rng = flake(norbs=norbs), np.random.default_rng(0)
    wave = rng.normal(size=18) + 1j * rng.normal(size=18)
    density = by_position(syst, kwant.operator.Density(flake().finalized())(wave))
    for values in wave, np.abs(wave) ** 2, wave.reshape(9, 2):
        assert drawn(syst, values=values)[0] == density


def test_signs_and_phases_are_colours():
    syst, values = flake(), np.arange(9.0) - 2
    assert drawn(syst, values=values + 0j) == (by_position(syst, values), (-6, 6))
    phases = drawn(syst, values=3 * np.exp(0.4j * values))
    assert phases == (by_position(syst, 0.4 * values), (-np.pi, np.pi))
    values[0] = np.nan
    assert len(drawn(syst, values=values)[0]) == 8


def test_a_chain_shows_values_as_heights():
    dots, _ = drawn(chain([1, 1])[0], values=[1, -2, 3])
    assert set(dots) == {(0, 1), (1, -2), (2, 3)}


def test_a_wire_adds_up_its_cell_in_cross_section():
    lat = kwant.lattice.cubic(norbs=1)
    wire = kwant.Builder(kwant.TranslationalSymmetry((0, 0, 2)))
    wire[(lat(*tag) for tag in np.ndindex(2, 2, 2))] = 0
    wire[lat.neighbors()] = 1
    dots, _ = drawn(wire, values=lambda site: site.tag[0] - 0.25)
    assert dots == {(0, 0): -0.5, (0, 1): -0.5, (1, 0): 1.5, (1, 1): 1.5}


@pytest.mark.parametrize("factor", [1, -1, 1j, 0, np.nan])
def test_a_solid_gets_axes_of_three_dimensions(factor):
    figure = kb.plot(flake(3), values=factor * np.arange(27), label="marker")
    pyplot.close(figure)
    assert figure.axes[0].name == "3d"
    assert "marker" in figure.axes[1].get_ylabel()


def test_bad_values():
    for error, message, options in [
        (ValueError, "9 sites or 18 orbitals", {"values": np.ones(10)}),
        (ValueError, "pass one", {"values": np.ones((18, 2))}),
        (ValueError, "finite", {"values": [np.inf] * 9}),
        (ValueError, "not negative", {"values": -np.ones(9), "log": True}),
        (ValueError, "Pass values too", {"log": True}),
        (TypeError, "array of numbers", {"values": "density"}),
    ]:
        with pytest.raises(error, match=message):
            drawn(flake(), **options)
