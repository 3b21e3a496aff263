"""What the axes of a picture measure."""

import kwant
import numpy as np
import pytest
from matplotlib.figure import Figure

import kwant_boundaries as kb


def drawn(thing, *args, **options):
    ax = Figure().add_subplot()
    kb.plot(thing, ax, *args, **options)
    return ax


def over_momenta(dim, k):
    """Return each result that runs over momenta, for a lattice constant of 2."""
    lat = kwant.lattice.general(2 * np.eye(dim), norbs=1)
    crystal = kwant.Builder(kwant.TranslationalSymmetry(*lat.prim_vecs))
    crystal[lat(*[0] * dim)] = 0
    crystal[lat.neighbors()] = -1
    model = kb.Model(crystal, codim=1)
    return [
        kb.bands(model, ("k", k)),
        kb.bands(model.build(3), ("k", k)),
        kb.ldos(model.build(3), [0, 1], over=("k", k), broadening=0.1),
        kb.spectroscopy.spectral_function(model, [0, 1], k=k, broadening=0.1),
    ]


@pytest.mark.parametrize(
    ("k", "label", "limits"),
    [
        ([(-1, 0), (0, 0), (2, 0)], "wave number $k_y$", (-0.5, 1)),
        ([(1, 2), (1, 0), (1, -1)], "wave number $k_z$", (-0.5, 1)),
        (
            [(-3, 4), (0, 0), (3, -4)],
            "wave number $k$ along (0, 0.75, −1)",
            (-2.5, 2.5),
        ),
        ([(1, 0), (0, 0), (0, 1)], "distance along the path (wave number)", (0, 1)),
    ],
)
def test_a_straight_cut_shows_the_signed_wave_number(k, label, limits):
    for ax in map(drawn, over_momenta(3, k)):
        assert ax.get_xlabel() == label and ax.get_xlim() == pytest.approx(limits)


def test_one_momentum_is_a_phase_or_on_request_a_wave_number():
    for result in over_momenta(2, [-0.2, 0, 0.2]):
        ax = drawn(result)
        assert "phase" in ax.get_xlabel() and ax.get_xlim() == (-0.2, 0.2)
        ax = drawn(result, wave_number=True)
        assert "wave number" in ax.get_xlabel() and ax.get_xlim() == (-0.1, 0.1)
    with pytest.raises(ValueError, match="t1 is swept"):
        drawn(kb.bands(kb.models.ssh(), ("t1", [0.5])), wave_number=True)


def strip(length, width, vectors=((2, 0), (0, 2))):
    lat, syst = kwant.lattice.general(vectors, norbs=1), kwant.Builder()
    syst[(lat(x, y) for x in range(length) for y in range(width))] = 0
    syst[lat.neighbors()] = -1
    return syst


def stems(ax):
    lines = [line.get_xydata() for line in ax.lines if line.get_marker() == "o"]
    return np.concatenate(lines)


def test_a_state_of_a_thin_wire_is_drawn_against_position():
    levels = kb.spectrum(strip(50, 3), vectors=True)
    ax, cells = drawn(levels, state=0), np.arange(50)
    profile = 2 / 51 * np.sin(np.pi * (cells + 1) / 51) ** 2
    assert stems(ax) == pytest.approx(np.c_[2 * cells, profile])
    assert ax.get_xlabel() == "$x$" and "summed" in ax.get_ylabel()
    assert drawn(levels, state=0, section=False).get_ylabel() == "$y$"
    slanted = kb.spectrum(strip(5, 1, [(3, 4), (-4, 3)]), vectors=True)
    assert stems(drawn(slanted, state=0))[:, 0] == pytest.approx(5 * np.arange(5))


def test_the_density_along_a_wire_is_an_image_against_position():
    density = kb.ldos(strip(30, 2), [0, 0.5, 1], broadening=0.1)
    ax = drawn(density)
    assert ax.get_ylabel() == "$x$" and ax.get_ylim() == (0, 58)
    sums = density.values.reshape(3, 30, 2).sum(axis=2)
    assert np.allclose(ax.collections[0].get_array(), sums.T)
    assert drawn(kb.ldos(strip(4, 4), [0, 1], broadening=0.1)).get_ylabel() == "site"


def test_a_scattering_state_is_drawn_against_position():
    device = strip(30, 2)
    lat = next(iter(device.sites())).family
    lead = kwant.Builder(kwant.TranslationalSymmetry((-2, 0)))
    lead[[lat(0, 0), lat(0, 1)]] = 0
    lead[lat.neighbors()] = -1
    for each in lead, lead.reversed():
        device.attach_lead(each)
    state = kb.transport.scattering_state(device, -2)
    assert stems(drawn(state))[:, 1].sum() == pytest.approx(state.density.sum())
    cuts = drawn(state, show="hinges").lines[0].get_xdata()
    assert cuts == pytest.approx(range(1, 58, 2))


def test_a_state_of_a_ribbon_is_a_profile_across_it():
    model = kb.models.kagome_chern()
    state = kb.exact_states(model.build(4), k=2.5, params=model.params)[0]
    ax, layout = drawn(state), state.layout
    expected = np.c_[layout.positions[:, 1], layout.weights(state.vector)]
    assert ax.get_xlabel() == "$y$"
    assert sorted(stems(ax).round(9).tolist()) == sorted(expected.round(9).tolist())
    assert drawn(state, cells=3).get_ylabel() == "$y$"
