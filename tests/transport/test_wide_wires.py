"""The fast paths for wide wires, each against the plain one."""

import itertools
import threading
from concurrent.futures import ThreadPoolExecutor

import kwant
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from plain import random_matrix
from scipy import sparse
from threadpoolctl import threadpool_limits

import kwant_boundaries as kb
from kwant_boundaries._numerics import _threads, from_modes, sectors
from kwant_boundaries._numerics.scattering import (
    _linear,
    _matrices,
    _modes,
    _red_black,
    _slices,
)


def bar(norbs=2, width=4, length=9, notch=False, disorder=0.5, mass=1.0):
    """A cubic wire with random complex hoppings and two leads."""
    rng = np.random.default_rng(4)
    lat = kwant.lattice.cubic(norbs=norbs)
    onsite = mass * np.diag(np.linspace(1, -1, norbs))
    lead, syst = kwant.Builder(kwant.TranslationalSymmetry((0, 0, 1))), kwant.Builder()
    for x, y, z in itertools.product(range(width), range(width), range(length)):
        lead[lat(x, y, 0)] = onsite
        if not (notch and z == 2 and x < 3):
            syst[lat(x, y, z)] = onsite + disorder * rng.normal() * np.eye(norbs)
    for step in np.eye(3, dtype=int):
        hop = np.eye(norbs) + 0.3 * random_matrix(rng, norbs, norbs)
        lead[kwant.HoppingKind(step, lat)] = syst[kwant.HoppingKind(step, lat)] = hop
    syst.attach_lead(lead.reversed())
    syst.attach_lead(lead)
    return syst


@pytest.fixture
def sliced(monkeypatch):
    """Slice even thin wires, and list the widths of the slices of each solution."""
    widths, eliminate = [], _slices.Slices._eliminate

    def spy(self, *args):
        widths.append([len(own) for own in self.members])
        eliminate(self, *args)

    monkeypatch.setattr(_slices, "_MIN_WIDTH", 0)
    monkeypatch.setattr(_slices.Slices, "_eliminate", spy)
    return widths


@pytest.fixture
def only_sliced(monkeypatch, sliced):
    monkeypatch.delattr(_linear.LinearSystem, "_factorize")
    return sliced


def assert_like_kwant(syst, energy):
    syst = syst.finalized()
    expected = kwant.smatrix(syst, energy, check_hermiticity=False)
    waves = kwant.wave_function(syst, energy, check_hermiticity=False)(0)
    density = sum(map(kwant.operator.Density(syst), waves))
    leads = len(syst.leads) - 1, 0
    found = kb.conductance(syst, energy, leads=leads)
    assert found == pytest.approx(expected.transmission(*leads), abs=1e-10)
    state = kb.transport.scattering_state(syst, energy)
    assert_allclose(state.density, density, atol=1e-10 * density.max())


@pytest.mark.parametrize("norbs", [1, 2])
def test_a_checkerboard_halves_the_slices(only_sliced, norbs):
    assert_like_kwant(bar(norbs, length=10, disorder=0.1), 0.3)
    assert only_sliced == [[16 * norbs] * 6] * 2


def test_sites_with_a_level_at_the_energy_are_not_eliminated(only_sliced):
    assert_like_kwant(bar(1, disorder=0), 1.0)
    assert only_sliced[0] == [16] * 9


def test_slices_stay_narrow_behind_a_notch(monkeypatch, only_sliced):
    assert_like_kwant(bar(notch=True), 0.3)
    monkeypatch.setattr(_red_black, "_MAX_NODE", 0)
    assert_like_kwant(bar(notch=True), 0.3)
    assert max(only_sliced[-1]) == 32


def test_wire_with_one_lead_and_a_loose_site(only_sliced):
    syst = bar()
    del syst.leads[1]
    syst[next(iter(syst.sites())).family(9, 9, 2)] = 0.3 * np.eye(2)
    state = kb.transport.scattering_state(syst, 0.3)
    del syst[next(iter(syst.sites())).family(9, 9, 2)]
    assert_like_kwant(syst, 0.3)
    rest = kb.transport.scattering_state(syst, 0.3)
    assert_allclose(state.density, np.r_[rest.density, 0], atol=1e-10)


def test_slices_of_a_region_that_is_not_hermitian(only_sliced):
    syst = bar()
    for site in list(syst.sites())[::3]:
        syst[site] = syst[site] + np.array([[-0.2j, 0.1], [0, -0.1j]])
    expected = kwant.smatrix(syst.finalized(), 0.3, check_hermiticity=False)
    found = kb.conductance(syst, 0.3, check_hermiticity=False)
    assert found == pytest.approx(expected.transmission(1, 0), abs=1e-10)


@pytest.mark.parametrize("error", [0.3, np.nan])
def test_slices_that_lose_digits_are_replaced(monkeypatch, sliced, error):
    monkeypatch.setattr(_slices, "invert", lambda m: np.linalg.inv(m) * (1 + error))
    assert_like_kwant(bar(length=5), 0.3)
    assert sliced


@pytest.mark.parametrize(
    "function", [kb.conductance, kb.channels, kb.transport.scattering_state]
)
def test_one_energy_shows_its_progress(capsys, sliced, function):
    syst = bar(1, length=4)
    function(syst, 0.3, progress=False)
    assert not capsys.readouterr().err
    function(syst, 0.3, progress=True)
    assert "100%" in capsys.readouterr().err


def wire(name):
    """Return the largest sector of a lead, and an energy with few channels."""
    model, energy = getattr(kb.models, name)(), 0.15
    lead = model.device((7, 7), 1).finalized().leads[1]
    cell = lead.cell_hamiltonian(params=model.params)
    hop = lead.inter_cell_hopping(params=model.params)
    found = sectors(sparse.csr_array(cell), sparse.csr_array(hop), [])
    return max(found, key=lambda sector: len(sector.cell)), energy


def contacts(monkeypatch, sector, energy, doubled_from):
    """Return what is independent of the basis, and whether Schur's method ran."""
    ran, schur = [], _modes.complex_schur
    monkeypatch.setattr(_modes, "_DOUBLED_FROM", doubled_from)
    monkeypatch.setattr(_modes, "complex_schur", lambda m: ran.append(m) or schur(m))
    halves = sector.modes(energy)
    found = [from_modes([half], len(half.v)).matrix.ravel() for half in halves]
    found += [np.sort(halves[0].momenta), np.sort(halves[0].velocities)]
    return np.concatenate(found), bool(ran)


@pytest.mark.parametrize("name", ["honeycomb_stack", "chiral_hinge"])
@pytest.mark.parametrize("shift", [0, 0.37])
def test_doubling_gives_the_modes_of_one_decomposition(monkeypatch, name, shift):
    sector, energy = wire(name)
    found, fell_back = contacts(monkeypatch, sector, energy + shift, 0)
    assert not fell_back
    expected = contacts(monkeypatch, sector, energy + shift, np.inf)[0]
    assert_allclose(found, expected, atol=1e-11)


@pytest.mark.parametrize("space", range(3))
def test_doubling_that_loses_digits_is_replaced(monkeypatch, space):
    (sector, energy), double = wire("honeycomb_stack"), _modes.subspaces_by_doubling

    def spoiled(*args):
        spaces = double(*args)
        spaces[space][3, 0] += 1e-9
        return spaces

    monkeypatch.setattr(_modes, "subspaces_by_doubling", spoiled)
    assert contacts(monkeypatch, sector, energy, 0)[1]


@pytest.mark.parametrize("energy", [-9, -3 - 1e-9, -3 + 1e-9, -2.9, 0.1])
def test_doubling_in_a_gap_beside_an_edge_and_in_a_metal(monkeypatch, energy):
    # Uncoupled chains in a random basis. The lowest band starts at -3.
    basis = np.linalg.qr(random_matrix(np.random.default_rng(1), 50, 50))[0]
    cell = basis * np.linspace(-1, 4, 50) @ basis.conj().T
    [sector] = sectors(sparse.csr_array(cell), sparse.csr_array(np.eye(50)), [])
    found, expected = (contacts(monkeypatch, sector, energy, n)[0] for n in (0, np.inf))
    assert_allclose(found, expected, atol=1e-11)


def test_threads_change_no_digit(monkeypatch, only_sliced):
    syst, found = bar().finalized(), []
    monkeypatch.setattr(_threads, "_THREADED_FROM", 0)
    for threads in 1, 2:
        with threadpool_limits(threads):
            state = kb.transport.scattering_state(syst, 0.3)
            found.append(np.r_[kb.conductance(syst, 0.3), state.density])
    assert_array_equal(*found)


def test_workers_and_limits_on_blas_leave_no_threads():
    def is_threaded():
        with _threads.side_by_side(500, 2) as each:
            return threading.get_ident() not in each(
                lambda _: threading.get_ident(), "ab"
            )

    with threadpool_limits(1):
        assert not is_threaded()
    with threadpool_limits(2), ThreadPoolExecutor(1) as pool:
        assert is_threaded()
        assert not pool.submit(is_threaded).result()


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("size", [7, 130])
def test_inverse(order, size):
    matrix = random_matrix(np.random.default_rng(0), size, size)
    assert_allclose(_matrices.invert(matrix.copy(order)), np.linalg.inv(matrix))
    assert np.isnan(_matrices.invert(np.ones((size, size), complex, order))).all()
