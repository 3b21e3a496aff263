"""The ``params`` of a result are a record: of the values used, wherever it goes."""

import collections
import copy
import dataclasses
import gc
import pickle
import threading
from functools import partial
from types import SimpleNamespace

import kwant
import numpy as np
import pytest
from scipy import sparse

import kwant_boundaries as kb
from kwant_boundaries import spectroscopy, topology, transport

CHAIN = kwant.lattice.chain(norbs=1)
SX, SY, SZ = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


class Plain:
    def __init__(self, **attributes):
        vars(self).update(attributes)


@dataclasses.dataclass(slots=True)
class Slotted:
    mu: float


def levels(**params):
    syst = kwant.Builder()
    syst[CHAIN(0)] = 0
    return kb.spectrum(syst, params=params)


@pytest.fixture
def saved(tmp_path):
    def there_and_back(result):
        kb.save(result, tmp_path / "result.npz")
        return kb.load(tmp_path / "result.npz")

    return there_and_back


def mass(site, p):
    return p.masses["bulk"][0] * SZ


def results_of(p):
    """Return results from each part of the package, for a Chern insulator."""
    lat = kwant.lattice.square(norbs=2)
    bulk = kwant.Builder(kwant.TranslationalSymmetry(*lat.prim_vecs))
    bulk[lat(0, 0)] = mass
    bulk[lat(1, 0), lat(0, 0)] = (SZ + 1j * SX) / 2
    bulk[lat(0, 1), lat(0, 0)] = (SZ + 1j * SY) / 2
    given = {"params": {"p": p}}
    model = kb.Model(bulk, codim=1, **given)
    flake, device = kb.Model(bulk, codim=2, **given).build((4, 4)), model.device(4, 2)
    return [
        model.solve(0.3)[0],
        model.boundary_states(0.3),
        model.boundary_states(0.3)[0],
        kb.bands(model, ("k", [0.3])),
        kb.bands(model.build(3), ("k", [0.3]), **given),
        kb.boundary_modes(model, 4, k=0.3),
        kb.spectrum(flake, **given),
        kb.evolve(flake, np.eye(32)[0], times=[0, 1], **given),
        kb.ldos(flake, 0.1, broadening=0.1, **given),
        spectroscopy.spectral_function(model, [0.1], k=[0.3], broadening=0.1),
        spectroscopy.density_of_states(flake, [0.1], resolution=0.5, **given),
        kb.conductance(device, [0.1], temperature=[0], **given),
        kb.channels(device, 0.3, **given)[0],
        transport.scattering_state(device, 0.3, **given),
        topology.wilson_loop(model, values=[0.3]),
        topology.berry_curvature(model, points=8),
        topology.chern_marker(flake, **given),
        kb.phase_diagram(partial(lambda x, p: x, p=p), ("x", [0, 1])),
    ]


def test_a_loop_changes_no_result(saved):
    p = SimpleNamespace(masses={"bulk": [-1.2]})
    results = results_of(p)
    p.masses["bulk"][0] = 3.0
    for result in *results, *saved(results), *pickle.loads(pickle.dumps(results)):
        assert result.params["p"].masses == {"bulk": [-1.2]}, type(result)


@pytest.mark.parametrize(
    "p",
    [
        Plain(mu=1.0),
        Slotted(1.0),
        Plain(mu=1.0, lock=threading.Lock()),
        SimpleNamespace(mu=1.0, library=np),
    ],
)
def test_any_object_is_copied(p):
    result = levels(p=p, nested=(1, [p]))
    duplicate = copy.deepcopy(result)
    p.mu = 2.0
    assert result.params["p"].mu == result.params["nested"][1][0].mu == 1
    result.params["p"].mu = 3.0
    assert duplicate.params["p"].mu == 1


def test_the_values_of_an_axis_are_copied(saved):
    wire = kwant.Builder(kwant.TranslationalSymmetry([1]))
    wire[CHAIN(0)], wire[CHAIN(0), CHAIN(1)] = 0, -1
    device, p = kb.attach_leads(wire, 3), SimpleNamespace(V=1.0)
    device[CHAIN(1)] = lambda site, p: p.V
    G = kb.conductance(device, [0.1], over=("p", [p]))
    diagram = kb.phase_diagram(lambda p: p.V, ("p", [p]))
    p.V = 2.0
    assert diagram.axes[0][0].V == 1
    assert G.over[1][0].V == saved(G).over[1][0].V == 1


def test_an_open_file_is_left_open(tmp_path):
    np.savez(tmp_path / "data.npz", t=1.5)
    with np.load(tmp_path / "data.npz") as data:
        levels(data=data)
        gc.collect()
        assert data["t"] == 1.5


def test_a_value_that_contains_itself(saved):
    (loop := [1]).append(loop)
    assert levels(loop=loop).params["loop"] is not loop
    with pytest.warns(kb.IncompleteWarning):
        assert saved(levels(loop=loop)).params["loop"].startswith("[1, [")


def test_a_function_takes_no_number_with_it(saved):
    profile, Pair = np.linspace(0, 1, 2000), collections.namedtuple("Pair", "a b")
    inner = SimpleNamespace(V=lambda x: x, profile=profile, mu=0.123456789012)
    result = levels(
        p=inner,
        table=collections.defaultdict(lambda: 0, {CHAIN(3): [inner]}),
        own=Plain(V=lambda x: x, pair=Pair(1, 2), slotted=Slotted(0.5)),
        region={CHAIN(1)},
    )
    for kept in saved(result).params, pickle.loads(pickle.dumps(result)).params:
        for p in kept["p"], kept["table"][CHAIN(3)][0]:
            assert p.mu == inner.mu and p.V.endswith("<lambda>>")
            assert np.array_equal(p.profile, profile)
        assert (kept["own"].pair.b, kept["own"].slotted.mu) == (2, 0.5)
        assert kept["region"] == {CHAIN(1)}


def test_numbers_that_a_file_cannot_keep_are_warned_of(saved):
    with pytest.warns(kb.IncompleteWarning, match="csr_array .* only the text"):
        kept = saved(levels(p={"h": sparse.csr_array(np.eye(2)), "t": 2})).params
    assert kept["p"]["t"] == 2
    assert saved(levels(cells=range(3))).params == {"cells": "range(0, 3)"}


def test_loaded_sites_are_those_of_the_system(saved):
    model = kb.models.breathing_kagome()
    flake = model.build((2, 2))
    for syst in flake, flake.finalized():
        result = kb.spectrum(syst, params=model.params)
        sites = flake.finalized().sites
        assert saved(result).layout.sites == result.layout.sites == sites


def through_netcdf(result, tmp_path):
    xarray = pytest.importorskip("xarray")
    result.to_xarray().to_netcdf(tmp_path / "result.nc", engine="scipy")
    return xarray.load_dataset(tmp_path / "result.nc", engine="scipy")


def test_netcdf_keeps_large_integers_and_greek_names(tmp_path):
    seeds = {"a": 3_000_000_000, "b": np.uint64(2**63 + 1), "c": 2**100, "d": -(2**40)}
    greek = {"μ": 1, "mu": 2, "Δ_so": 3, "λ₂": 4, "ϕ": 5, "label": "Γ"}
    result = levels(**seeds, **greek, pair=np.array([1, 2**40]))
    attrs = through_netcdf(result, tmp_path).attrs
    assert {name: int(attrs[name]) for name in seeds} == seeds
    assert attrs["pair"].tolist() == [1, 2**40]
    spelt = "mu_", "mu", "Delta_so", "lambda2", "phi", "label"
    assert [attrs[name] for name in spelt] == list(greek.values())


def test_netcdf_keeps_a_large_seed_alone(tmp_path):
    syst = kwant.Builder()
    syst[CHAIN(0)] = lambda site, seed: seed % 7
    result = kb.spectrum(syst, params={"seed": 2**40})
    assert through_netcdf(result, tmp_path).attrs["seed"] == 2**40


def test_netcdf_keeps_such_axes(tmp_path):
    syst = kwant.Builder()
    syst[CHAIN(0)] = lambda site, μ, seed: μ + seed % 7
    bands = kb.bands(syst, ("μ", [0.5, 1.5]), params={"seed": 0})
    assert through_netcdf(bands, tmp_path).energies.sel(mu=1.5) == 1.5
    # Only the file has the other name, also that of a part.
    assert bands.to_xarray().energies.sel(μ=1.5) == 1.5
    bands.to_xarray().isel(μ=[0]).to_netcdf(tmp_path / "part.nc", engine="scipy")
    bands = kb.bands(syst, ("seed", [1, 7 * 10**9 + 2]), params={"μ": 0})
    assert through_netcdf(bands, tmp_path).energies.sel(seed=7 * 10**9 + 2) == 2
