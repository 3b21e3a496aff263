"""Whatever Kwant evaluates is read, and read as Kwant does."""

import itertools
import warnings
from decimal import Decimal
from fractions import Fraction

import kwant
import numpy as np
import plain
import pytest
import tinyarray as ta

import kwant_boundaries as kb
from kwant_boundaries.systems import System


def dense(syst, params=None, k=()):
    return System(syst, params).hamiltonian().dense(np.array(k))


class Potential:
    """A callable with the attributes that the package's own values have."""

    uniform, names, arity, edits, base, is_foreign = True, ("x",), 2, (), 0, False

    def __call__(self, site):
        return site.tag[0] ** 2

    def in_lead(self):
        return 0

    in_bulk = in_lead


@pytest.mark.parametrize(
    "value",
    [
        Fraction(2, 5),
        Decimal("0.4"),
        True,
        np.True_,
        np.float32(0.4),
        np.array(0.4),
        10**20,
        [[Fraction(1, 3)]],
        ta.array([[2]]),
        lambda site: Fraction(site.tag[0], 3),
        lambda site, V=0.4: V,
        lambda *sites: sites[0].tag[0],
        lambda site, *, V=0.3: V,
        Potential(),
    ],
)
def test_any_onsite_value(value):
    syst, lat = plain.chain([1, 1])
    syst[map(lat, range(3))] = value
    expected = syst.finalized().hamiltonian_submatrix()
    assert np.array_equal(dense(syst), expected)
    assert np.array_equal(dense(syst.finalized()), expected)
    kb.devices.add_gate(syst)
    params = {"V_gate": Fraction(1, 2)}
    for h in dense(syst, params), syst.finalized().hamiltonian_submatrix(params=params):
        assert np.allclose(h, expected + np.eye(3) / 2, rtol=1e-15, atol=0)


def test_a_parameter_that_a_default_would_hide_is_refused():
    syst, lat = plain.chain([1])
    syst[lat(0)] = lambda site, V=0.4: V
    assert dense(syst, {"V": 0.4})[0, 0] == 0.4
    with pytest.raises(ValueError, match="Remove the default"):
        dense(syst, {"V": 1})


def test_nested_lists_are_conjugated():
    lat = kwant.lattice.chain(norbs=2)
    syst = kwant.Builder()
    syst[lat(0)] = syst[lat(1)] = [[0, 1j], [-1j, 1]]
    syst[lat(0), lat(1)] = [[1j, 2], [3, 4j]]
    assert np.array_equal(dense(syst), syst.finalized().hamiltonian_submatrix())


def test_equal_families_are_one():
    def pair():
        return kwant.lattice.general([[1.0]], [[0.0], [0.5]], norbs=1).sublattices

    syst, (a, b) = kwant.Builder(), pair()
    for x in range(6):
        syst[(family(x) for family in pair()[: 1 + (x < 5)])] = 0
    syst[kwant.HoppingKind((0,), a, b)], syst[kwant.HoppingKind((1,), a, b)] = 0.5, 1
    assert System(syst, {}).families == [a, b]
    [state] = kb.exact_states(syst, A=a)
    assert np.allclose(state.r, -0.5)


class Shift(kwant.builder.Symmetry):
    """Kwant's abstract interface, which has no periods."""

    num_directions = 1

    def which(self, site):
        return ta.array([site.tag[0]])

    def act(self, element, a, b=None):
        moved = [
            s.family(*(s.tag + element[0] * ta.array([1, 0]))) for s in (a, b or a)
        ]
        return tuple(moved) if b else moved[0]

    def subgroup(self, *generators):
        raise NotImplementedError

    def has_subgroup(self, other):
        return isinstance(other, kwant.builder.NoSymmetry)


def test_a_symmetry_without_periods():
    lat, matrices = kwant.lattice.square(2, norbs=1), []
    for symmetry in Shift(), kwant.TranslationalSymmetry((2, 0)):
        wire = kwant.Builder(symmetry)
        wire[(lat(0, y) for y in range(3))] = 0
        wire[lat.neighbors()] = -1
        kb.devices.add_magnetic_field(wire)
        assert System(wire, {"B": 0.1}).layout.periods.tolist() == [[2, 0]]
        matrices.append(dense(wire, {"B": 0.1}, [0.4]))
    assert np.allclose(*matrices)


def test_one_site_without_norbs_takes_a_probe():
    syst = kwant.Builder()
    with warnings.catch_warnings(action="ignore"):
        syst[kwant.lattice.chain()(0)] = lambda site, m: m * plain.SZ
    assert np.array_equal(dense(syst, {"m": 2}), 2 * plain.SZ)
    kb.devices.add_probe(syst, on=lambda site: True, coupling=1, metal_hopping=2)
    assert dense(syst, {"m": 2}).shape == (4, 4)


@pytest.mark.parametrize("kind", ["normal", "coin", "profile", "late"])
def test_a_random_function_is_noticed_and_drawn_again(kind):
    syst, lat = plain.chain([1] * 40)
    rng, coin = np.random.default_rng(0), itertools.cycle([1, 1, 1, -1, -1])
    draw = (lambda: next(coin)) if kind == "coin" else rng.normal
    if kind == "profile":
        kb.devices.add_gate(syst, profile=lambda site: draw(), strength="V")
    else:
        syst[syst.sites()] = lambda site, V: V * draw() if site == lat(17) else 0
    system = System(syst, {"V": 1})
    if kind == "late":
        system.hamiltonian({"V": 0})
    with pytest.warns(RuntimeWarning, match="another number at each call"):
        system.hamiltonian()
    assert len({system.hamiltonian().data.sum() for _ in range(5)}) > 1


def test_a_hard_wall_hides_no_value_that_is_not_hermitian():
    lat = kwant.lattice.chain(norbs=2)
    syst = kwant.Builder()
    turn = np.linalg.qr([[1, 2j], [0.3, 1 + 1j]])[0]
    syst[lat(0)] = turn @ np.diag([1e15, 0]) @ turn.conj().T
    syst[lat(1)] = np.diag([1e-17j, 0])
    syst[lat(0), lat(1)] = np.eye(2)
    assert dense(syst).shape == (4, 4)
    for value in np.diag([0.1j, 0]), np.diag([0.1j, 1e15]), [[0, 0.1], [0, 0]]:
        syst[lat(1)] = value
        with pytest.raises(ValueError, match=r"site\(1\) is not Hermitian"):
            dense(syst)


def test_periods_are_in_the_space_of_the_positions():
    class Levels(kwant.lattice.Monatomic):
        """As in a basis of Landau levels, the second tag is no coordinate."""

        def pos(self, tag):
            return np.array([0.5 * tag[0]])

    lat = Levels([[0.5, 0], [0, 1]], norbs=1)
    wire = kwant.Builder(kwant.TranslationalSymmetry((-1, 0)))
    wire[lat(0, 0)] = wire[lat(1, 0)] = 0
    for syst in wire, wire.reversed():
        layout = System(syst, None).layout
        assert layout.periods.tolist() == [[syst.symmetry.periods[0, 0]]]


@pytest.mark.parametrize("norbs, reach", [(1, 1), (3, 2)])
def test_the_sum_over_many_shifts_is_that_of_kwant(norbs, reach):
    lat, rng = kwant.lattice.square(norbs=norbs), np.random.default_rng(0)
    syst = kwant.Builder(kwant.TranslationalSymmetry((1, 0), (0, 1)))
    syst[lat(0, 0)] = lambda site, V: V * np.eye(norbs)
    for step in itertools.product(range(1, reach + 1), range(-reach, reach + 1)):
        syst[lat(0, 0), lat(*step)] = plain.random_matrix(rng, norbs, norbs)
    system, k = System(syst, {"V": 0}), np.array([0.3, -1.1])
    wrapped = kwant.wraparound.wraparound(syst).finalized()
    for V in 1, 1, 2:
        right = wrapped.hamiltonian_submatrix(params={"V": V, "k_x": 0.3, "k_y": -1.1})
        h = system.hamiltonian({"V": V})
        assert np.allclose(h.at(k).toarray(), right)
        assert np.allclose(h.dense(k), right)
        assert not h.series.matrices.flags.writeable  # No caller can spoil the next.
