"""What the released code pickled still opens, and works."""

import importlib.machinery
import lzma
import pickle
import sys
from pathlib import Path

import kwant
import numpy as np
import pytest
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose
from write_pickles import STRENGTHS, numbers

import kwant_boundaries as kb
from kwant_boundaries._pickles import MOVED
from kwant_boundaries.geometry._cells import frame_of

DATA = Path(__file__).parents[1] / "data"
# The first two releases recorded no parameters, and had no boundary states.
EARLY = "023df51", "2ab0f5d"
RELEASES = *EARLY, "2094e1b"

try:
    SAMPLES = {
        (release, name): sample
        for release in RELEASES
        for name, sample in pickle.loads(
            lzma.decompress((DATA / f"pickles-{release}.xz").read_bytes())
        ).items()
    }
except ModuleNotFoundError as error:
    if not error.name.startswith("numpy"):
        raise
    pytest.skip("This NumPy cannot read the arrays of NumPy 2", allow_module_level=True)


def opened(release, name):
    return pickle.loads(SAMPLES[release, name][0])


def assert_numbers(thing, params, expected):
    found = numbers(thing, params)
    for name in expected:
        assert_allclose(found[name], expected[name], atol=1e-13, err_msg=name)


@pytest.mark.parametrize(("release", "name"), SAMPLES)
def test_an_old_pickle_has_its_numbers_and_works(release, name, tmp_path):
    _, params, expected = SAMPLES[release, name]
    thing = opened(release, name)
    assert_numbers(thing, params, expected)
    assert_numbers(pickle.loads(pickle.dumps(thing)), params, expected)
    assert str(thing)
    assert repr(thing)
    if not name.startswith(("Linear", "Model", "Builder")):
        kb.save(thing, tmp_path / "result.npz")
        if "wave" not in expected:  # That needs the model, which no file holds.
            assert_numbers(kb.load(tmp_path / "result.npz"), params, expected)
        if release in EARLY and name != "KPath":
            assert not (thing[0] if isinstance(thing, list) else thing).params
    # Drawing is slow, and of late releases test_files.py has the same classes.
    is_drawn = release in EARLY or name.startswith("Boundary")
    if is_drawn and name not in ("Linear", "KPath", "Number"):
        assert kb.plot(thing) is not None
        plt.close("all")


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.parametrize("name", ["Builder", "Builder, with contacts"])
def test_an_old_device_can_be_edited_and_measured(release, name):
    device, params = opened(release, name), STRENGTHS | SAMPLES[release, name][1]
    kb.devices.add_gate(device, strength="V")
    params["V"] = 0.1
    plain = kwant.smatrix(device.finalized(), 0.15, params=params).transmission(1, 0)
    assert_allclose(kb.conductance(device, 0.15, params=params), plain, atol=1e-9)


@pytest.mark.parametrize("release", EARLY)
def test_what_a_release_did_not_record_is_not_made_up(release):
    assert np.isnan(opened(release, "HingeChannel")[0].wavenumber)
    assert opened(release, "ScatteringState").lead is None
    modes = opened(release, "BoundaryModes")
    assert modes.closed_form.tolist() == [True] * modes.expected
    if release == "2ab0f5d":
        assert np.isnan(opened(release, "Channel")[0].wavenumber)
        with pytest.raises(ValueError, match="Compute it again"):
            modes.ok  # noqa: B018


def test_an_old_sample_still_knows_the_cells_of_its_model():
    frame = frame_of(opened("023df51", "Builder, lossy").leads[0].builder.symmetry)
    assert frame.codim == 1


def test_no_old_name_hides_a_module():
    for old in MOVED:
        name = f"kwant_boundaries.{old}".rpartition(".")[0]
        folder = sys.modules[name.rpartition(".")[0]].__path__
        exists = importlib.machinery.PathFinder.find_spec(name, folder) is not None
        assert exists == hasattr(sys.modules[name], "__file__"), name
