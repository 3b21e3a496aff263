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
