"""What importing the package may do to a user's session."""

import os
import subprocess
import sys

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
