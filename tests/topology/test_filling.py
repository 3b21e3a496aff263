"""Every invariant fills the bands below a Fermi energy, and doubts its default."""

import functools

import numpy as np
import plain
import pytest
from disguises import supercell
from plain import SZ, template
from scipy import linalg

import kwant_boundaries as kb
from kwant_boundaries import topology
from kwant_boundaries.topology import ClosedGapError, chern_number

DIRAC = plain.hinge_insulator(M=2, delta2=0)
CALLS = {
    "chern_number": (plain.qwz(), {}),
    "berry_curvature": (plain.qwz(), {"points": 4}),
    "wilson_loop": (plain.qwz(), {"values": 3}),
    "polarization": (plain.qwz(3), {}),
    "z2_index": (DIRAC, {}),
    "parity_index": (DIRAC, {"inversion": np.kron(SZ, np.eye(2))}),
    "mirror_chern_number": (DIRAC, {"axis": 2, "mirror": np.kron(SZ, SZ)}),
    "nested_wilson_loop": (plain.bbh(2, 0.5), {}),
    "quadrupole_moment": (plain.bbh(2, 0.5), {}),
}


def shifted(blocks, energy, hopping=0.0):
    """Add ``energy + 2 hopping cos(k₁ - 1)`` to all levels, which changes no state."""
    origin, step = list(blocks)[:2]
    one = np.eye(len(blocks[origin]))
    terms = {origin: energy * one, step: hopping * np.exp(-1j) * one}
    return {d: h + terms.get(d, 0) for d, h in blocks.items()}


def numbers(result):
    for name in "phases", "odd", "values":
        result = getattr(result, name, result)
    return np.asarray(result)


@pytest.mark.parametrize("name", CALLS)
def test_fermi_and_the_default(name):
    blocks, options = CALLS[name]
    invariant = functools.partial(getattr(topology, name), **options)
    expected = pytest.approx(numbers(invariant(template(blocks))), abs=1e-6)
    syst = template(shifted(blocks, 5))
    assert numbers(invariant(syst, fermi=5.1)) == expected
    with pytest.warns(kb.AssumptionWarning, match="not contain zero") as caught:
        assert numbers(invariant(syst)) == expected
    assert caught[0].filename == __file__
    with pytest.raises(ClosedGapError, match="Fermi energy"):
        invariant(template(shifted(blocks, 5, hopping=1.5)), fermi=5.1)
    with pytest.raises(ValueError, match="Leave one of them out"):
        invariant(syst, fermi=5.1, bands=1)


def test_the_lower_half_may_end_in_the_wrong_gap():
    far = np.diag([-9, -8])
    blocks = {
        d: linalg.block_diag(h, far * (not any(d))) for d, h in plain.qwz().items()
    }
    syst = template(blocks)
    with pytest.warns(kb.AssumptionWarning, match="bands=2 to confirm"):
        assert chern_number(syst) == 0
    assert chern_number(syst, fermi=0) == chern_number(template(plain.qwz())) == 1
    assert [chern_number(syst, fermi=x) for x in (-8.5, -6, 9)] == [0, 0, 0]
    for fermi in -20, -8:
        with pytest.raises(ClosedGapError, match=f"Fermi energy {fermi}"):
            chern_number(syst, fermi=fermi)
    for fermi in np.nan, [0, 1], "0", 1j:
        with pytest.raises((TypeError, ValueError), match="fermi"):
            chern_number(syst, fermi=fermi)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_pocket_between_all_grid_points(dim):
    steps = map(tuple, np.eye(dim, dtype=int))
    blocks = {(0,) * dim: (dim + 1) * SZ} | {d: np.exp(-1j) * SZ / 2 for d in steps}
    syst = template(blocks)
    assert not topology.polarization(syst, fermi=1 - 1e-5).any()
    with pytest.raises(ClosedGapError) as error:
        topology.polarization(syst, fermi=1 + 1e-5)
    assert error.value.k == pytest.approx([1 - np.pi] * dim, abs=0.01)


def test_a_torus_is_filled_too():
    torus = supercell(template(shifted(plain.bbh(2, 0.5), 3)), [5, 5])
    for seed in None, 1:
        if seed:
            kb.devices.add_hopping_disorder(torus)
        params = {"W_hop": 0.2, "seed": seed} if seed else None
        assert topology.quadrupole_moment(torus, fermi=3, params=params) == 0.5
        with pytest.warns(kb.AssumptionWarning, match="not contain zero"):
            assert topology.quadrupole_moment(torus, params=params) == 0.5
