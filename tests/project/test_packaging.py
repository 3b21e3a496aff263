"""The version, the checks of a release, and what importing the package may do."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import kwant_boundaries as kb

ROOT = Path(__file__).parents[2]

IMPORT = """
import sys, warnings
import kwant, matplotlib

def backend():  # Looking it up through rcParams would choose one.
    return dict.__getitem__(matplotlib.rcParams, "backend")

before = backend()
warnings.simplefilter("error")
import kwant_boundaries

assert backend() == before, f"The backend was set to {backend()}."
assert "distributed" not in sys.modules, "Dask is optional."
"""


def test_import_adds_no_warning_and_chooses_no_backend(tmp_path):
    env = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    result = subprocess.run(
        [sys.executable, "-c", IMPORT],
        cwd=tmp_path,
        env=env,
        text=True,
        capture_output=True,
    )
    assert result.returncode == 0, result.stderr


def text(name):
    return (ROOT / name).read_text(encoding="utf-8")


def test_the_version_has_one_source():
    assert "version = attr: kwant_boundaries.__version__\n" in text("setup.cfg")
    assert f"\nversion: {kb.__version__}\n" in text("CITATION.cff")
    assert re.search(r"^## (.*)", text("CHANGELOG.md"), re.M)[1] == kb.__version__


@pytest.mark.skipif(not (ROOT / ".ci").exists(), reason="An sdist has no CI")
def test_the_workflow_calls_the_targets_of_the_script():
    script = re.findall(r"^(make [^#\n]*?) *(?:#.*)?$", text(".ci/run"), re.M)
    workflow = re.findall(r"- run: (.*)", text(".github/workflows/ci.yml"))
    assert sorted(workflow) == sorted(script)
