"""The surface spectral function, against Kwant's self-energy and thick slabs."""

import kwant
import numpy as np
import pytest

import kwant_boundaries as kb
from kwant_boundaries._numerics import FourierSeries, HalfSpace

spectral_function = kb.spectroscopy.spectral_function
sy = np.array([[0, -1j], [1j, 0]])


def random_surface(seed, n=3):
    """A builder with singular hoppings over two cells, and its blocks <0|H|d>."""
    rng = np.random.default_rng(seed)
    blocks = {
        d: rng.normal(size=(n, n)) + 1j * rng.normal(size=(n, n))
        for d in [(0, 0), (0, 1), (1, 0), (1, -1), (2, 0)]
    }
    blocks[0, 0] = blocks[0, 0] + blocks[0, 0].conj().T
    blocks[2, 0] = np.outer(*blocks[2, 0][:2]) / 4
    lat = kwant.lattice.square(norbs=n)
    syst = kwant.Builder(kwant.TranslationalSymmetry(*lat.prim_vecs))
    for d, block in blocks.items():
        syst[(lat(0, 0), lat(*d)) if any(d) else lat(0, 0)] = block
    return kb.Model(syst, codim=1), blocks


def chain():
    lat = kwant.lattice.chain(norbs=1)
    syst = kwant.Builder(kwant.TranslationalSymmetry([1]))
    syst[lat(0)] = 0
    syst[lat(0), lat(1)] = -1
    return kb.Model(syst, codim=1)


def test_the_edges_of_a_chern_insulator():
    options = {"k": 0.3, "broadening": 0.05}
    values = [
        spectral_function(
            kb.models.qwz(), 0.3, side=side, operator=op, **options
        ).values
        for op in (None, sy)
        for side in ("first", "last")
    ]
    assert np.allclose(values, [5.954821, 0.064856, 5.922928, -0.020966], 0, 1e-6)


@pytest.mark.parametrize("side", ["first", "last"])
@pytest.mark.parametrize("depth", [1, 2, 5])
def test_against_a_thick_slab(side, depth):
    (model, blocks), cells, k = random_surface(depth), 150, 0.7
    h = sum(
        np.kron(np.eye(cells, k=m), block * np.exp(1j * k * n) / (1 if m or n else 2))
        for (m, n), block in blocks.items()
    )
    levels, vectors = np.linalg.eigh(h + h.conj().T)
    operator, energies = np.diag([1, -2, 0.5]), np.linspace(-6, 6, 7)
    outer = vectors.reshape(cells, 3, -1)[:: 1 if side == "first" else -1][:depth]
    weights = np.einsum("man,aa->n", abs(outer) ** 2, operator)
    expected = -(weights / (energies[:, None] + 0.8j - levels)).sum(1).imag / np.pi
    options = {"side": side, "depth": depth, "operator": operator}
    result = spectral_function(model, energies, k=k, broadening=0.8, **options)
    assert np.allclose(result.values, expected, 0, 1e-9)


def test_against_the_self_energy_of_a_kwant_lead():
    model, k, energies = kb.models.qwz(), 2.0, np.linspace(-3, 3, 9)
    bloch = np.array([model.bloch([q, k]) for q in np.arange(4) * np.pi / 2])
    h, t = np.fft.fft(bloch, axis=0)[:2] / 4  # <0|H|0> and <0|H|1>
    expected = []
    for energy in energies:
        sigma = kwant.physics.selfenergy(h - energy * np.eye(2), t.conj().T)
        green = np.linalg.inv(energy * np.eye(2) - h - sigma)
        expected.append(-np.trace(green).imag / np.pi)
    result = spectral_function(model, energies, k=k, broadening=1e-10)
    assert max(expected) > 0.1 and np.allclose(result.values, expected, 0, 1e-7)


@pytest.mark.parametrize("broadening", [1e-3, 1e-9, 1e-12])
def test_a_metal_at_the_levels_of_short_chains(broadening):
    # Decimation breaks down at these energies.
    energies = np.array([0, 1, -np.sqrt(2), 1.3])
    z = energies + 1j * broadening
    expected = -(z - 1j * np.sqrt(4 - z**2)).imag / (2 * np.pi)
    result = spectral_function(chain(), energies, broadening=broadening)
    assert np.allclose(result.values, expected, 1e-8, 0)


@pytest.mark.parametrize("depth", [1, 4])
def test_a_sharp_line_has_the_weight_of_its_state(depth):
    model, width = kb.models.ssh(t1=0.5), 1e-9
    result = spectral_function(model, 0, broadening=width, depth=depth)
    assert np.isclose(result.values * np.pi * width, 1 - 0.25**depth, rtol=1e-6)
    # The last end is an A site too, but that side has no state unless it ends on B.
    options = {"broadening": width, "side": "last", "depth": depth}
    assert abs(spectral_function(model, 0, **options).values) < 1e-3
    cells = spectral_function(model, 0, termination="cell", **options)
    assert np.isclose(cells.values, result.values, rtol=1e-6)


@pytest.mark.parametrize("side", ["first", "last"])
def test_an_operator_that_weights_the_layers(side):
    options = {"broadening": 0.1, "side": side}
    sums = [
        spectral_function(chain(), 0.4, depth=n, **options).values for n in (1, 2, 3)
    ]
    layers = np.diff(sums, prepend=0)
    options["operator"] = lambda site: np.exp(-abs(site.pos[0]))
    result = spectral_function(chain(), 0.4, depth=3, **options)
    assert np.isclose(result.values, layers @ np.exp(-np.arange(3)), rtol=1e-10)


def test_decimation_gives_what_doubling_does():
    rng = np.random.default_rng(0)
    h, t = rng.normal(size=(2, 6, 6)) + 1j * rng.normal(size=(2, 6, 6))
    blocks = np.array([[t.conj().T, h + h.conj().T, t]]) / 3
    half = HalfSpace(
        FourierSeries(np.array([[-1], [0], [1]]), blocks), np.zeros(6, int)
    )
    which, energies = np.zeros(30, int), np.linspace(-4, 4, 30) + 1e-3j
    plain = half.green_by_reflection(which, energies, 1)
    assert np.allclose(half.green(which, energies, 1), plain, 1e-8, 1e-8)


def test_axes_of_paths_and_grids():
    model, options = kb.models.strong_ti(), {"broadening": 0.1}
    path = kb.k_path({"Γ": (0, 0), "X": (np.pi, 0)}, points=5)
    along = spectral_function(model, [0, 0.2, 0.4], k=path, **options)
    assert along.values.shape == (5, 3) and along.ticks[-1] == (along.axis[-1], "X")
    grid = np.stack(np.meshgrid(path.k[:, 0], [0, 1], indexing="ij"), -1)
    zone = spectral_function(model, 0.2, k=grid, **options)
    assert zone.values.shape == (5, 2)
    assert np.allclose(zone.values[:, 0], along.values[:, 1])
    assert along.to_xarray().dims == ("k", "energy")


def test_a_checkpoint_resumes_and_notices_another_model(tmp_path):
    options = {"k": [0, 1], "broadening": 0.1, "checkpoint": tmp_path / "map.jsonl"}
    first = spectral_function(kb.models.qwz(), [0, 1], **options)
    again = spectral_function(kb.models.qwz(), [0, 1], **options)
    assert np.array_equal(first.values, again.values)
    with pytest.raises(kb.sweeps.CheckpointError):
        spectral_function(kb.models.qwz(u=0.123), [0, 1], **options)


@pytest.mark.parametrize(
    "model, options, message",
    [
        (kb.models.chiral_hinge, {}, "one open direction"),
        (kb.models.qwz, {"k": None}, "k is missing"),
        (kb.models.qwz, {"k": []}, "one or more momenta"),
        (kb.models.strong_ti, {"k": [0, 1, 2]}, "2 component"),
        (kb.models.qwz, {"broadening": 1e-15}, "at least"),
        (kb.models.qwz, {"side": "top"}, "side must be one of"),
        (kb.models.qwz, {"operator": [[0, 1], [0, 0]]}, "Hermitian"),
    ],
)
def test_bad_input(model, options, message):
    with pytest.raises(ValueError, match=message):
        spectral_function(model(), 0, **({"k": 0, "broadening": 0.1} | options))


@pytest.mark.parametrize("depth", [1, 3])
def test_the_bulk_is_an_integral_over_the_zone(depth):
    model, k, energies = random_surface(3)[0], 0.7, np.array([-4, 0.2, 3])
    operator = np.diag([1, -2, 0.5])
    bloch = [model.bloch([q, k]) for q in np.arange(400) * np.pi / 200]
    green = np.linalg.inv((energies + 0.5j)[:, None, None, None] * np.eye(3) - bloch)
    expected = -np.einsum("ij,eqji->e", operator, green).imag / (400 * np.pi)
    found = spectral_function(
        model,
        energies,
        k=k,
        broadening=0.5,
        side="bulk",
        depth=depth,
        operator=operator,
    )
    assert np.allclose(found.values, depth * expected, 0, 1e-11)
    assert kb.plot(found).axes[0].get_title().startswith("bulk,")


def test_a_parameter_adds_a_first_axis(tmp_path):
    model, values, energies = kb.models.qwz(), [-1.5, 0.5], [0.1, 0.2, 0.3]
    options = {"k": [0.3, 1], "broadening": 0.1, "operator": lambda site, u: u * sy}
    alone = [
        spectral_function(model, energies, params={"u": u}, **options) for u in values
    ]
    for count in 1, 2:
        over, path = ("u", values[:count]), tmp_path / "run"
        swept = spectral_function(
            model, energies, over=over, checkpoint=path, **options
        )
    assert np.allclose(swept.values, [each.values for each in alone], 0, 1e-14)
    assert swept.to_xarray().dims == ("u", "k", "energy")
    assert "u" not in swept.params
    assert "u = 0.5" in kb.plot(swept, point=1).axes[0].get_title()
    with pytest.raises(ValueError, match="point=0"):
        kb.plot(swept)
    with pytest.raises(kb.ParameterError, match="no parameter 'U'"):
        spectral_function(model, energies, over=("U", values), **options)
    over = "k", options.pop("k")
    same = spectral_function(model, energies, over=over, params={"u": 0.5}, **options)
    assert np.array_equal(same.values, alone[1].values)


@pytest.mark.parametrize("decay", [0.3, 3])
def test_decimation_among_slow_modes_is_that_of_the_whole_layer(decay, monkeypatch):
    rng, shifts = np.random.default_rng(0), np.arange(-6, 7)
    blocks = rng.normal(size=(13, 8, 8, 2)) @ [0.2, 0.2j]
    blocks *= np.exp(-decay * (abs(shifts) - 1).clip(0))[:, None, None]
    blocks += blocks[::-1].conj().swapaxes(1, 2)
    half = HalfSpace(FourierSeries(shifts[:, None], blocks[None]), np.zeros(8, int))
    problems = np.zeros(3, int), np.array([-2, 0.3, 9]) + 0.01j, 2
    expected = half.green_by_reflection(*problems)
    monkeypatch.delattr(HalfSpace, "green_by_reflection")  # It would mend a mistake.
    assert np.allclose(half.green(*problems), expected, 0, 1e-9)
