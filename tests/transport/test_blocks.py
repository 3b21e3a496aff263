"""Blocks of a conservation law, against Kwant's scattering matrix."""

import itertools

import kwant
import numpy as np
import pytest
from numpy.testing import assert_allclose

import kwant_boundaries as kb
from kwant_boundaries import transport

S0, SX, SZ = np.eye(2), np.array([[0, 1], [1, 0]]), np.diag([1, -1])
SY = np.array([[0, -1j], [1j, 0]])
LATTICE = kwant.lattice.square(norbs=2)
BLOCKS = [(0, 0), (0, 1), (1, 0), (1, 1)]


def spin_along(site, angle):
    return np.cos(angle) * SZ + np.sin(angle) * SY


def junction(left, right, field=0 * SZ, unit=1.0):
    """Return a strip that flips spins, between leads with these laws."""
    rng = np.random.default_rng(1)
    device = kwant.Builder()
    for x, y in np.ndindex(3, 3):
        device[LATTICE(x, y)] = unit * np.tensordot(rng.random(3), [SX, SY, SZ], 1)
    device[LATTICE.neighbors()] = -unit * S0
    for law, step in (left, -1), (right, 1):
        lead = kwant.Builder(
            kwant.TranslationalSymmetry((step, 0)), conservation_law=law
        )
        lead[(LATTICE(0, y) for y in range(3))] = unit * field
        lead[LATTICE.neighbors()] = -unit * S0
        device.attach_lead(lead)
    return device.finalized()


@pytest.mark.parametrize(
    "laws",
    [
        (-SZ, -SZ, 0.4 * SZ),
        (SY, -SY, 0.4 * SY),
        (SX, SZ),
        ({LATTICE: SX}, spin_along),
    ],
)
def test_blocks_are_numbered_as_in_kwant(laws):
    device, params = junction(*laws), {"angle": 0.7}
    s = kwant.smatrix(device, 0.7, params=params)
    for pair in [((1, 0), (0, 1)), ((0, 1), (0, 0)), (1, (0, 0)), ((0, 1), 1)]:
        found = kb.conductance(device, 0.7, params=params, leads=pair)
        assert_allclose(found, s.transmission(*pair), atol=1e-10)
    matrix = transport.conductance_matrix(device, 0.7, params=params, leads=BLOCKS)
    between = np.array([[s.transmission(i, j) for j in BLOCKS] for i in BLOCKS])
    assert_allclose(matrix, np.diag(between.sum(axis=0)) - between, atol=1e-10)


def test_the_parameter_of_a_law_is_an_axis():
    device, angles, pair = junction(SZ, spin_along), [0, 1.0, 2.5], ((1, 0), (0, 0))
    right = [
        kwant.smatrix(device, 0.7, params={"angle": a}).transmission(*pair)
        for a in angles
    ]
    assert_allclose(
        kb.conductance(device, 0.7, leads=pair, over=("angle", angles)), right
    )
    with pytest.raises(TypeError, match="law of lead 1 lacks the parameter"):
        kb.conductance(device, 0.7, leads=pair)


def test_blocks_of_leads_that_show_only_modes():
    device = junction(SX, SY)
    frozen, s = device.precalculate(0.7), kwant.smatrix(device, 0.7)
    for pair in itertools.product(BLOCKS[2:], BLOCKS[:2]):
        assert_allclose(kb.conductance(frozen, 0.7, leads=pair), s.transmission(*pair))
    state = transport.scattering_state(frozen, 0.7, lead=(0, 1))
    plain = transport.scattering_state(device, 0.7, lead=(0, 1))
    assert_allclose(state.density, plain.density)
    with pytest.raises(ValueError, match="has the blocks 0 to 1"):
        kb.conductance(frozen, 0.7, leads=((1, 2), 0))
    with pytest.raises(ValueError, match="no conservation law"):
        kb.conductance(
            device.precalculate(0.7, what="selfenergy"), 0.7, leads=((1, 0), 0)
        )


def test_channels_and_states_of_each_block():
    device = junction(SX, SX)
    s, found = kwant.smatrix(device, 0.7), kb.channels(device, 0.7)
    waves = np.split(kwant.wave_function(device, 0.7)(0), 2)
    for block, sign in enumerate([-1, 1]):
        own = [channel for channel in found if channel.block == block]
        alone = kb.channels(device, 0.7, lead=(0, block))
        assert_allclose([c.transmission for c in alone], [c.transmission for c in own])
        assert_allclose(sum(c.transmission for c in own), s.transmission(1, (0, block)))
        for channel in own:
            spins = channel.vector.reshape(-1, 2)
            assert_allclose(spins @ SX, sign * spins, atol=1e-12)
        state = transport.scattering_state(device, 0.7, lead=(0, block))
        assert_allclose(
            state.density, sum(map(kwant.operator.Density(device), waves[block]))
        )
        one = transport.scattering_state(device, 0.7, channel=own[0])
        same = transport.scattering_state(device, 0.7, lead=(0, block), channel=0)
        assert_allclose(one.density, same.density)
    assert {c.block for c in kb.channels(junction(None, None), 0.7)} == {None}


def test_helical_hinges_are_told_apart_by_spin():
    model = kb.models.helical_hinge()
    device = model.device((4, 4), length=2).finalized()
    found = kb.channels(device, 0.3, params=model.params)
    hinges = [{c.hinge for c in found if c.block == block} for block in (0, 1)]
    assert len(hinges[0]) == len(hinges[1]) == 2 and not hinges[0] & hinges[1]
    paths = transport.hinge_transmission(
        device, 0.3, params=model.params, leads=((1, 0), (0, 0))
    )
    assert_allclose(paths.matrix.sum(), 2)
    assert_allclose([paths[hinge, hinge] for hinge in hinges[0]], 1)


def test_resistance_between_blocks():
    device, ends = junction(SX, SZ), [0, (1, 0), (1, 1)]
    s = kwant.smatrix(device, 0.7)
    between = np.array([[s.transmission(i, j) for j in ends] for i in ends])
    voltages = np.linalg.pinv(np.diag(between.sum(axis=0)) - between, 1e-9) @ [1, -1, 0]
    found = transport.resistance(device, 0.7, current=ends[:2], voltage=ends[1:])
    assert_allclose(found, voltages[1] - voltages[2])
    with pytest.raises(ValueError, match="both as a whole and by a block"):
        transport.resistance(device, 0.7, current=(0, 1), voltage=ends[1:])


@pytest.mark.parametrize("unit", [1, 1e-20])
def test_a_broken_law_has_no_blocks(unit):
    device = junction(SZ, SZ, 0.1 * SX, unit)
    with pytest.raises(ValueError, match="lead 1 breaks the conservation law"):
        kb.conductance(device, 0.7 * unit, leads=((1, 0), 0))
    with pytest.warns(RuntimeWarning, match="without blocks"):
        found = kb.channels(device, 0.7 * unit)
    assert_allclose(
        sum(c.transmission for c in found), kb.conductance(device, 0.7 * unit)
    )


@pytest.mark.parametrize(
    ("terminal", "message"),
    [
        ((0, 2), "has the blocks 0 to 1"),
        ((0, -1), "numbered from 0"),
        ((1, 1), "declares no conservation law"),
        ((2, 0), "leads 0 to 1"),
        ((0, 0, 0), "nor a pair"),
    ],
)
def test_a_block_that_does_not_exist(terminal, message):
    with pytest.raises(ValueError, match=message):
        kb.conductance(junction(SZ, None), 0.7, leads=(terminal, 0))


@pytest.mark.parametrize("frozen", [False, True])
def test_a_lead_without_a_law_is_one_block(frozen):
    device, pair = junction(SZ, None), ((1, 0), (0, 1))
    device = device.precalculate(0.7) if frozen else device
    right = kwant.smatrix(device, 0.7).transmission(*pair)
    assert_allclose(kb.conductance(device, 0.7, leads=pair), right)
    assert_allclose(transport.conductance_matrix(device, 0.7, leads=pair)[0, 1], -right)
    with pytest.raises(ValueError, match="declares no conservation law"):
        kb.conductance(device, 0.7, leads=((1, 1), 0))


def test_a_block_of_a_device_without_any_law_gets_a_warning():
    device = junction(None, None)
    with pytest.warns(UserWarning, match="all orbitals of lead 1"):
        found = kb.conductance(device, 0.7, leads=((1, 0), 0))
    assert_allclose(found, kwant.smatrix(device, 0.7).transmission(1, 0))


@pytest.mark.parametrize("frozen", [False, True])
def test_a_checkpoint_knows_the_law(tmp_path, frozen):
    def run(law):
        device = junction(law, SZ)
        device = device.precalculate(0.7) if frozen else device
        return kb.conductance(device, 0.7, leads=(1, (0, 0)), checkpoint=tmp_path / "g")

    assert run(SZ) == run(2 * SZ)
    with pytest.raises(kb.sweeps.CheckpointError):
        run(-SZ)
