"""Momenta and velocities of wires whose leads hold several periods in a cell."""

import pickle

import kwant
import numpy as np
import pytest
from numpy.testing import assert_allclose
from plain import random_matrix

import kwant_boundaries as kb
from kwant_boundaries import transport

CHAIN = kwant.lattice.chain(norbs=1)


def chain(hoppings, period=1):
    wire = kwant.Builder(kwant.TranslationalSymmetry((period,)))
    wire[(CHAIN(x) for x in range(period))] = 0
    for reach, value in hoppings.items():
        wire[kwant.HoppingKind((reach,), CHAIN)] = value
    return wire


def by_kwant(wire, length=6):
    device, which = kwant.Builder(), wire.symmetry.which
    device.fill(wire, lambda site: 0 <= which(site)[0] < length, list(wire.sites()))
    device.attach_lead(wire.reversed())
    device.attach_lead(wire)
    return device


def bloch(wire, k):
    """Return H(k) and its derivative, summed over the hoppings."""
    sites, symmetry = sorted(wire.sites()), wire.symmetry
    n = sites[0].family.norbs
    h = np.zeros((2, len(sites), n, len(sites), n), complex)
    for i, site in enumerate(sites):
        h[0, i, :, i] += wire[site]
        for other in wire.neighbors(site):
            (step,), j = symmetry.which(other), sites.index(symmetry.to_fd(other))
            term = np.array(wire[site, other]) * np.exp(1j * k * step)
            h[0, i, :, j] += term
            h[1, i, :, j] += 1j * step * term
    return h.reshape(2, len(sites) * n, -1)


def assert_on_the_bands(wire, device, energy):
    smatrix = kwant.smatrix(device.finalized(), energy)
    for lead in 0, 1:
        channels = kb.channels(device, energy, lead=lead)
        assert len(channels) == smatrix.num_propagating(lead) > 0
        assert [c.k for c in channels] == sorted(c.k for c in channels)
        total = sum(channel.transmission for channel in channels)
        assert total == pytest.approx(smatrix.transmission(1 - lead, lead))
        for channel in channels:
            h, slope = bloch(wire, channel.k)
            levels, vectors = np.linalg.eigh(h)
            vector = vectors[:, abs(levels - energy).argmin()]
            assert vector.conj() @ h @ vector == pytest.approx(energy, abs=1e-9)
            assert channel.velocity == pytest.approx(vector.conj() @ slope @ vector)
            assert_allclose(channel.axis, np.ravel(wire.symmetry.periods))


@pytest.mark.parametrize("attach", [kb.attach_leads, by_kwant])
@pytest.mark.parametrize(
    ("hoppings", "energy"),
    [
        ({1: -1, 2: -0.1}, -1),
        ({1: -1, 2: 0.3j, 3: 0.7}, 0.4),
        ({1: 0.2, 4: 1}, 0.1),
    ],
)
def test_chains(attach, hoppings, energy):
    wire = chain(hoppings)
    device = attach(wire, 8)
    device[CHAIN(3)] = 0.7
    assert_on_the_bands(wire, device, energy)


@pytest.mark.parametrize("attach", [kb.attach_leads, by_kwant])
@pytest.mark.parametrize("period", [(1, 0), (1, 1)])
def test_ribbons_with_two_families(attach, period):
    lat, rng = kwant.lattice.honeycomb(norbs=2), np.random.default_rng(1)
    wire = kwant.Builder(kwant.TranslationalSymmetry(lat.vec(period)))
    wire[(f(0, y) for f in lat.sublattices for y in range(3))] = np.diag([0.2, -0.1])
    for kind in lat.neighbors():
        wire[kind] = random_matrix(rng, 2, 2)
    wire[kwant.HoppingKind(2 * np.array(period), lat.a)] = random_matrix(rng, 2, 2)
    assert_on_the_bands(wire, attach(wire, 4), 0.9)


def test_folded_channels_are_scattered_each_by_itself():
    # Here k and k + π have one energy and one velocity.
    wire = chain({2: -1})
    device = pickle.loads(pickle.dumps(kb.attach_leads(wire, 6)))
    assert_on_the_bands(wire, device, 0.3)
    for channel in kb.channels(device.finalized(), 0.3):
        state = transport.scattering_state(device, 0.3, channel=channel)
        wave = state.vectors[:, 0]
        assert_allclose(wave[1:] / wave[:-1], np.exp(1j * channel.k))
        assert state.period.tolist() == list(range(6))
        assert_allclose(state.axis, [1])
        assert_allclose(state.hinge_currents, 1)


@pytest.mark.parametrize("attach", [kb.attach_leads, by_kwant])
def test_a_supercell_keeps_its_period(attach):
    staggered, doubled = chain({1: -1, 2: -0.1}, 2), chain({1: -1, 3: 0.2}, 2)
    staggered[CHAIN(0)] = doubled[CHAIN(0)] = 0.1
    for wire in chain({1: -1}, 2), chain({1: -1, 2: -0.1}, 3), staggered, doubled:
        assert_on_the_bands(wire, attach(wire, 4), -0.7)


def test_a_supercell_that_looks_enlarged():
    wire = chain({1: -1, 2: -0.1}, 2)
    assert_on_the_bands(wire, kb.attach_leads(wire, 4), -0.7)

    wire[CHAIN(0)], wire[CHAIN(1)] = lambda site, u: u, lambda site, v: v
    [channel] = kb.channels(by_kwant(wire), -0.7, params={"u": 0, "v": 0})
    assert_allclose(channel.axis, [2])


def test_model_with_long_hoppings():
    model = kb.Model.from_blocks({1: 0.2, 2: 1.0}, 0.5, 1.0)
    device = model.device(4, 4)
    closed = [c for c in transport.hinge_channels(model, 0.1) if c.velocity > 0]
    found = [c for c in kb.channels(device, 0.1, params=model.params) if c.exact]
    assert_allclose(
        [(c.k, c.velocity) for c in found], [(c.k, c.velocity) for c in closed]
    )
    for lead in 0, 1:
        assert transport.channel_overlay(device, 0.1, model=model, lead=lead).ok

    model = kb.Model.from_blocks({1: 0.2, 2: 0.1}, 0.5, 1.0, h_B=5.0)
    windows = transport.hinge_windows(model.build(4), params=model.params)
    assert len(windows)
    found = transport.hinge_windows(model.device(4, 4), params=model.params)
    assert_allclose(found, windows, atol=1e-8)
