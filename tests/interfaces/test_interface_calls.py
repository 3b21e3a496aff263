"""How an interface is read, and the calls that take one in place of a model."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import kwant
import kwant.continuum
import numpy as np
import pytest
from numpy.testing import assert_allclose

import kwant_boundaries as kb

spectral_function = kb.spectroscopy.spectral_function
SX, SZ = np.array([[0, 1], [1, 0]]), np.diag([1, -1])
SY = 1j * SX @ SZ
CHAIN, PAIRS = kwant.lattice.chain(norbs=1), kwant.lattice.chain(norbs=2)
QWZ = kb.models.qwz()


def impurity(half=2, onsite=lambda site, V: V * (site.tag[0] == 0)):
    chain = kwant.Builder()
    chain[map(CHAIN, range(-half, half + 1))] = onsite
    chain[CHAIN.neighbors()] = -1
    return chain


def with_leads(syst, onsite=0):
    lead = kwant.Builder(kwant.TranslationalSymmetry([1]))
    lead[CHAIN(0)], lead[CHAIN(0), CHAIN(1)] = onsite, -1
    syst.attach_lead(lead)
    syst.attach_lead(lead.reversed())
    return syst


def energies_of(states):
    return np.array([state.energy for state in states])


def random_crystal(seed, size=2):
    """Return a model with two sites far apart, and hoppings over two cells."""
    rng = np.random.default_rng(seed)
    lat = kwant.lattice.general([(1, 0.2), (0.3, 1)], [(0, 0), (1.4, 0.5)], norbs=size)
    bulk = kwant.Builder(kwant.TranslationalSymmetry(*lat.prim_vecs))
    a, b = lat.sublattices
    for family, energy in (a, -2), (b, 2):
        bulk[family(0, 0)] = np.diag(energy + rng.normal(size=size))
    for ends in (a, b, 0, 0), (a, b, 1, 0), (b, a, 1, -1), (a, a, 0, 1), (b, b, 2, 1):
        block = rng.normal(size=(size, size, 2)) @ [0.4, 0.4j]
        bulk[ends[0](0, 0), ends[1](*ends[2:])] = block
    return kb.Model(bulk, codim=1)


# Reading the sides


@pytest.mark.parametrize(
    ("model", "k"),
    [
        (random_crystal(0), 0.7),
        (kb.models.ssh(t1=0.4), None),
        (kb.models.kagome_chern(), 1.1),
        (kb.models.strong_ti(), (0.2, -0.1)),
        (kb.models.bhz(a=10), 0.04),
    ],
)
@pytest.mark.parametrize(("side", "infinite"), [("first", "last"), ("last", "first")])
def test_a_clean_slab_is_the_models_boundary(model, k, side, infinite):
    surface = kb.Interface(model.build(6), infinite=infinite, params=model.params)
    states, expected = surface.boundary_states(k), model.boundary_states(k)
    low, high = states.gaps.T
    expected = [
        state
        for state in expected
        if state.boundary == (side,)
        and ((low < state.energy) & (state.energy < high)).any()
    ]
    assert_allclose(energies_of(states), energies_of(expected), 0, 1e-11)
    for state, other in zip(states, expected, strict=True):
        assert_allclose(state.localization_length, other.localization_length, 1e-5)
    options = {"k": k, "broadening": 0.03, "depth": 2}
    for where in side, "bulk":
        assert_allclose(
            spectral_function(surface, [-1, 0.01, 2], side=where, **options).values,
            spectral_function(model, [-1, 0.01, 2], side=where, **options).values,
            1e-8,
        )


def test_two_crystals_with_different_periods():
    other = kwant.lattice.chain(0.7, name="other", norbs=1)
    syst = kwant.Builder()
    sites = [*map(CHAIN, range(-4, 0)), *map(other, range(6))]
    syst[sites] = lambda site: 0 if site.family == CHAIN else 3 * (-1) ** site.tag[0]
    syst[itertools.pairwise(sites)] = -1
    syst[CHAIN(-1), other(0)] = -3
    with pytest.raises(ValueError, match=r"no copy one period further in.*period="):
        kb.Interface(syst)
    states = kb.Interface(syst, period=[(1,), (1.4,)]).boundary_states()
    h = np.diag([0] * 100 + [3, -3] * 50) - np.eye(200, k=-1)
    h[100, 99] = -3
    levels, vectors = np.linalg.eigh(h)
    is_bound = np.linalg.norm(vectors[90:110], axis=0) > 0.9
    assert_allclose(energies_of(states), levels[is_bound], 0, 1e-11)


def test_a_strip_with_a_slanted_end_is_the_same_as_one_with_leads():
    lat = kwant.lattice.square(norbs=1)
    strip, lead = kwant.Builder(), kwant.Builder(kwant.TranslationalSymmetry((1, 0)))
    strip[(lat(x + y, y) for x in range(-5, 6) for y in range(3))] = 0
    lead[(lat(0, y) for y in range(3))] = 0
    strip[lat(1, 1)], strip[lat(1, 3)] = -2, 5
    strip[lat.neighbors()] = lead[lat.neighbors()] = -1
    with pytest.raises(ValueError, match=r"several directions.*period="):
        kb.Interface(strip)
    states = kb.Interface(strip, period=(1, 0)).boundary_states()
    strip.attach_lead(lead)
    strip.attach_lead(lead.reversed())
    assert len(states) == 2
    assert_allclose(
        energies_of(states), energies_of(kb.Interface(strip).boundary_states())
    )


def test_a_quantum_well_from_the_continuum():
    template = kwant.continuum.discretize("k_x * A * k_x + V(x)", grid=0.5)
    wire = kwant.Builder()
    wire.fill(template, lambda site: abs(site.pos[0]) < 100, (0,))
    # In meV and nm. The Pöschl-Teller well has the levels -n² A / width².
    params = {"A": 570, "V": lambda x: -6 * 5.7 / np.cosh(x / 10) ** 2}
    states = kb.Interface(wire, params=params).boundary_states(window=(-99, -0.1))
    assert_allclose(energies_of(states), [-4 * 5.7, -5.7], 2e-3)


def test_later_edits_do_not_count():
    interface = kb.Interface(chain := impurity())
    chain[CHAIN(0)] = 7
    assert_allclose(interface.boundary_states(params={"V": 1.5})[0].energy, 2.5)


def test_layers_that_differ_say_by_how_much():
    slope = impurity(onsite=lambda site, V: V * site.tag[0] + 1.5 * (site.tag[0] == 0))
    remedies = "differ by 0.0002.* wider slab.*period=.*tolerance="
    with pytest.raises(ValueError, match=remedies):
        kb.Interface(slope, params={"V": 2e-4})
    with pytest.raises(ValueError, match=f"At V = 0.0002: .*{remedies}"):
        kb.bands(kb.Interface(slope), ("V", [0, 2e-4]))
    assert kb.Interface(slope, tolerance=1e-3, params={"V": 2e-4}).boundary_states()
    dimerized = impurity(onsite=0)
    dimerized[CHAIN(1), CHAIN(2)] = -0.5
    with pytest.raises(ValueError, match=r"last side differ by 0\.5"):
        kb.Interface(dimerized)


def opaque():
    device = impurity(onsite=0)
    device.leads.append(
        kwant.builder.SelfEnergyLead(lambda *_: [[-1j]], [CHAIN(2)], ())
    )
    return device


@pytest.mark.parametrize(
    ("syst", "options", "message"),
    [
        (impurity(), {"params": {"V": -1j}}, "not Hermitian. With loss or gain"),
        (with_leads(impurity(onsite=0), -1j), {}, "of lead 0 is not Hermitian"),
        (opaque(), {}, "Lead 0 is a SelfEnergyLead"),
        (with_leads(impurity(onsite=0)).finalized().precalculate(), {}, "self-energy"),
        (with_leads(impurity()), {"infinite": "last"}, "without leads"),
        (impurity(), {"infinite": "left"}, "one of 'first', 'last', 'both'"),
        (impurity(), {"period": 0}, "point across"),
        (impurity(), {"period": [-1, 1]}, "from the same end"),
        (impurity(), {"period": 1.5}, "no copy"),
        (impurity(), {"period": [1, 1, 1]}, "1 component"),
        (impurity(), {"tolerance": -1}, "not negative"),
        (impurity(0, 0), {}, "wider slab"),
        (QWZ.template, {"params": QWZ.params}, "no open direction"),
        (QWZ, {}, r"build\(shape\)"),
    ],
)
def test_bad_input(syst, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        kb.Interface(syst, **options)


def test_bad_calls():
    interface = kb.Interface(with_leads(impurity()))
    with pytest.raises(kb.ParameterError, match=r"Missing parameter\(s\): V"):
        interface.boundary_states()
    with pytest.raises(ValueError, match=r"no gap in the window.*lead 0 and lead 1"):
        interface.boundary_states(window=(-1, 1), params={"V": 1})
    with pytest.raises(ValueError, match="no gap in the window"):
        kb.bands(interface, ("V", [1, 2]), window=(-1, 1))
    with pytest.raises(TypeError, match="near= is for the bands of a sample"):
        kb.bands(interface, ("V", [1, 2]), near=0)
    with pytest.raises(ValueError, match="no side ends"):
        spectral_function(interface, 0, broadening=0.1, depth=2, params={"V": 1})


# Bands


@pytest.mark.parametrize("syst", [impurity(), with_leads(impurity())])
def test_an_operator_counts_the_tails(syst):
    V = np.array([-0.05, 1.5])
    decay = np.exp(-2 * np.arcsinh(abs(V) / 2))
    for operator, expected in [
        (np.eye(5), 1),
        (3, 3),
        (lambda site: site.pos[0] > 7, decay**8 / (1 + decay)),
        (lambda site, V: V * site.pos[0] ** 2, V * 2 * decay / (1 - decay) ** 2),
    ]:
        bands = kb.bands(kb.Interface(syst), ("V", V), operator=operator)
        assert_allclose(bands.energies[:, 0], np.sign(V) * np.hypot(V, 2))
        assert_allclose(bands.expectation[:, 0], expected, 1e-7)
    for continuum in bands.continua.values():
        assert_allclose(continuum, [[[-2, 2]]] * 2)


def test_an_operator_is_diagonalized_within_a_level():
    chain = kwant.Builder()
    chain[map(PAIRS, range(-2, 3))] = lambda site, V: V * (site.tag[0] == 0) * np.eye(2)
    chain[PAIRS.neighbors()] = -np.eye(2)
    bands = kb.bands(kb.Interface(chain), ("V", [0, 0.1]), operator=0.6 * SX + 0.8 * SY)
    assert_allclose(bands.expectation, [[np.nan] * 2, [-1, 1]])
    assert bands.to_xarray().localization_length.dims == ("V", "state", "side")


def test_workers_checkpoints_and_files(tmp_path):
    interface, path = kb.Interface(with_leads(impurity())), tmp_path / "run"
    first = kb.bands(interface, ("V", [1.5]), checkpoint=path)
    with ThreadPoolExecutor(1) as pool:
        both = kb.bands(interface, ("V", [0, 1.5]), checkpoint=path, executor=pool)
    assert_allclose(both.energies, [[np.nan], first.energies[0]])
    other = kb.Interface(with_leads(impurity(), 0.1))
    with pytest.raises(kb.sweeps.CheckpointError):
        kb.bands(other, ("V", [1.5]), checkpoint=path)
    states = interface.boundary_states(params={"V": 1.5})
    kb.save(states, tmp_path / "states.npz")
    assert_allclose(kb.load(tmp_path / "states.npz")[0].wave(), states[0].wave())


def test_pictures_show_each_side_and_the_position():
    step = impurity(3, lambda site, V: V * (site.tag[0] == 0) + (site.tag[0] > 0))
    [ax] = kb.plot(kb.bands(kb.Interface(step), ("V", [-3, -2]))).axes
    assert [patch.get_path().vertices[:, 1].max().round(6) for patch in ax.patches] == [
        2,
        3,
    ]
    [state] = kb.Interface(step, params={"V": -3}).boundary_states()
    x, y = kb.plot(state).axes[0].lines[-1].get_data()
    assert_allclose([x, y], [range(-3, 4), abs(state.wave()) ** 2])


# The spectral function


@pytest.mark.parametrize("broadening", [0.1, 1e-9])
def test_the_spectral_function_of_an_impurity(broadening):
    energies, V = np.array([-2.5, 0, 0.7, 2.5001]), np.array([-1, 1.5])
    z = energies + 1j * broadening
    root = np.sqrt(z - 2) * np.sqrt(z + 2)
    bare = ((root - z) / 2) ** abs(np.arange(-9, 10))[:, None] / root
    green = 1 / root + bare**2 * (V[:, None] / (1 - V[:, None] / root))[:, None]
    options = {"broadening": broadening, "over": ("V", V)}
    for syst in impurity(9), with_leads(impurity(9)):
        interface = kb.Interface(syst)
        found = spectral_function(interface, energies, **options)
        assert_allclose(found.values, -green.sum(axis=1).imag / np.pi, 1e-5)
        found = spectral_function(
            interface, energies, sites=CHAIN(4), operator=2, **options
        )
        assert_allclose(found.values, -2 * green[:, 13].imag / np.pi, 1e-5)
    assert kb.plot(found).axes[0].get_xlabel().strip("$") == "V"


def test_the_spectral_function_of_a_rough_wall_is_that_of_a_wide_ribbon():
    model, rng = random_crystal(1), np.random.default_rng(2)
    changes = rng.normal(size=3)
    spin = lambda site: SY * site.pos[0]  # noqa: E731

    def ribbon(extra):
        syst = kwant.Builder(kwant.TranslationalSymmetry((0.3, 1)))
        start = next(iter(model.template.sites()))
        syst.fill(model.template, lambda site: abs(site.tag[0]) < 7 + extra, start)
        for x, change in enumerate(changes, -1):
            syst[start.family(x, 0)] = change * SX
        return syst

    options = {"broadening": 0.3, "operator": spin}
    ks, energies, sites = [0.4, 2], [-2, 0.1], lambda site: abs(site.tag[0]) < 4
    found = spectral_function(
        kb.Interface(ribbon(0)), energies, k=ks, sites=sites, **options
    )
    wide = kb.ldos(ribbon(60), energies, over=("k", ks), sites=sites, **options)
    assert_allclose(found.values, wide.values.sum(axis=-1), 0, 1e-8)
