"""The pictures of densities and responses show the numbers of the results."""

import numpy as np
import plain
import pytest
from numpy.testing import assert_allclose

import kwant_boundaries as kb
from kwant_boundaries.spectroscopy import density_of_states, response


@pytest.fixture
def draw():
    from matplotlib.figure import Figure

    def draw(result, **options):
        kb.plot(result, ax := Figure().add_subplot(), **options)
        return ax

    return draw


def test_spectra_are_lines_or_an_image(draw):
    syst, lat = plain.chain([-1] * 11)
    few = kb.ldos(syst, [1, 0, 2], broadening=0.1, sites=[lat(3), lat(0)])
    assert_allclose(draw(few).lines[1].get_ydata(), few[lat(0)][[1, 0, 2]])
    many = response(syst, [0, 1, 2], lat(0), broadening=0.1)
    assert_allclose(draw(many, log=True).collections[0].get_array(), many.values.T)
    dos = density_of_states(syst, resolution=0.3, samples=3)
    assert_allclose(draw(dos).lines[0].get_ydata(), dos.values)


def test_maps(draw):
    syst = plain.lieb(plain.box(3, 3))[0]
    density = kb.ldos(syst, [0, 0.5], broadening=0.1)
    ax = draw(density, energy=0.4)
    assert "0.5" in ax.get_title()
    assert_allclose(ax.collections[-1].get_array().max(), density.values[1].max())
    with pytest.raises(ValueError, match=r"from 0 to 0.5"):
        draw(density, energy=2)
    driven = response(syst, 0.5, density.sites[0], broadening=0.1)
    phases = draw(driven, show="amplitude").collections[-1].get_array()
    assert_allclose(np.sort(phases), np.sort(np.angle(driven.amplitudes)))
