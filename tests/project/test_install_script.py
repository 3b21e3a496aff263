"""install.sh and the Makefile's set-up, with a mock Python and mock compilers."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]

# Answers the script's questions from the files in $STATE, and logs what it is asked to
# install. Building Kwant makes the file `kwant`, which holds what the probe prints.
MOCK_PYTHON = r"""#!/bin/sh
log() { echo "$0 $*" >>"$STATE/calls"; }
case $* in
*python_version*) cat "$STATE/version" ;;
*conda-meta*) [ -e "${0%/*}/../pyvenv.cfg" ] ;;
*ensurepip*) [ -e "$STATE/venv-module" ] ;;
*smatrix*) cat "$STATE/kwant" ;;
*importlib.metadata*) shift 3; for name; do echo "$name==1.0"; done ;;
*INCLUDEPY*) echo "$STATE" ;;
*'import tinyarray'*) [ -e "$STATE/tinyarray" ] ;;
'-m venv '*) log "$@"; mkdir -p "$3/bin"; cp "$0" "$3/bin/python" ;;
'-m pip'*--version) ;;
'-m pip wheel'*)
    log "$@"
    [ ! -e "$STATE/build-error" ] || { cat "$STATE/build-error"; exit 1; }
    echo '1.5.0 without MUMPS' >"$STATE/kwant" ;;
'-m pip'*)
    log "$@"
    [ "$5" != -c ] || cp "$6" "$STATE/constraints" ;;
'-m kwant_boundaries' | '-m pytest'*) ;;
*) echo "Unexpected call: $*" >&2; exit 2 ;;
esac
"""

MOCK_MUMPS = """
from types import SimpleNamespace
from scipy.sparse.linalg import spsolve

mumps = SimpleNamespace(orderings={"auto": 7, "amf": 2})
possible_orderings = lambda: list(mumps.orderings)

class Context:
    def factor(self, a, **options):
        self.a = a.tocsc()

    def solve(self, b, **options):
        b = b.toarray() if hasattr(b, "toarray") else b
        return spsolve(self.a, b).reshape(b.shape)
"""


class Machine:
    """A copy of the set-up files, with a Python and compilers but no Kwant."""

    def __init__(self, root):
        self.root = root
        self.checkout = root / "a checkout"
        self.checkout.mkdir()
        for name in ["install.sh", "Makefile", "setup.cfg", "pyproject.toml"]:
            shutil.copy(ROOT / name, self.checkout)
        (root / "version").write_text("3.11.7")
        for name in ["venv-module", "Python.h", "calls"]:
            (root / name).touch()
        self.python = self.add_python("system")
        path = f"{self.python.parent}{os.pathsep}{os.environ['PATH']}"
        self.env = {"PATH": path, "STATE": str(root), "CC": "true", "CXX": "true"}

    def add_python(self, prefix):
        python = self.root / prefix / "bin" / "python3"
        python.parent.mkdir(parents=True)
        python.write_text(MOCK_PYTHON)
        python.chmod(0o755)
        return python

    def run(self, *command, **env):
        (self.root / "calls").write_text("")
        return subprocess.run(
            command,
            cwd=self.checkout,
            env=self.env | env,
            text=True,
            capture_output=True,
        )

    def install(self, *arguments, **env):
        return self.run("./install.sh", *arguments, **env)

    @property
    def calls(self):
        """The installations made by the last command."""
        return (self.root / "calls").read_text()


@pytest.fixture
def machine(tmp_path):
    return Machine(tmp_path)


def assert_refused(machine, result, cause):
    assert result.returncode == 1
    [line] = result.stderr.splitlines()
    assert cause in line
    assert "pip" not in machine.calls.split()


def test_missing_kwant_is_built_before_the_package_is_installed(machine):
    result = machine.install(machine.python, "--extras", "dask")
    assert result.returncode == 0, result.stderr
    assert "about two minutes" in result.stdout
    *_, build, _, package = machine.calls.splitlines()
    assert "--global-option=--cython" in build
    assert "--no-cache-dir" in build
    assert package.endswith(f"{machine.checkout}[dask]")


def test_working_kwant_and_its_numpy_are_kept_without_a_compiler(machine):
    (machine.root / "kwant").write_text("1.5.0 with MUMPS")
    result = machine.install(machine.python, CC="false")
    assert result.returncode == 0, result.stderr
    [call] = machine.calls.splitlines()
    assert call.endswith(str(machine.checkout))
    pins = (machine.root / "constraints").read_text().split()
    assert {"kwant==1.0", "numpy==1.0", "scipy==1.0"} <= set(pins)


def test_python_mumps_is_reported(tmp_path):
    (tmp_path / "mumps.py").write_text(MOCK_MUMPS)
    command = [ROOT / "install.sh", "--kwant-only", sys.executable]
    # Should the probe fail, the missing compiler keeps the script from building.
    env = os.environ | {"PYTHONPATH": str(tmp_path), "CC": "false"}
    result = subprocess.run(command, env=env, text=True, capture_output=True)
    assert "with MUMPS (python-mumps)" in result.stdout, result.stderr


def test_old_kwant_is_replaced_only_on_request(machine):
    (machine.root / "kwant").write_text("1.4.3 with MUMPS")
    assert_refused(machine, machine.install(machine.python), "Kwant 1.4.3 is too old")
    assert machine.install(machine.python, "--rebuild", "--kwant-only").returncode == 0
    assert "pip wheel" in machine.calls
    assert str(machine.checkout) not in machine.calls


@pytest.mark.parametrize("variable", ["VIRTUAL_ENV", "CONDA_PREFIX"])
def test_active_environment_is_used(machine, variable):
    python = machine.add_python("mine")
    (machine.root / "mine" / "pyvenv.cfg").touch()
    assert machine.install(**{variable: str(machine.root / "mine")}).returncode == 0
    assert {call.split()[0] for call in machine.calls.splitlines()} == {str(python)}


def test_system_python_gets_a_venv(machine):
    assert machine.install().returncode == 0
    creation, *installations = machine.calls.splitlines()
    assert creation == f"{machine.python} -m venv {machine.checkout}/.venv"
    assert installations
    assert all(call.startswith(f"{machine.checkout}/.venv/") for call in installations)


@pytest.mark.parametrize(
    ("variable", "cause"), [("CC", "C compiler"), ("CXX", "C++ compiler")]
)
def test_missing_compiler_is_named(machine, variable, cause):
    assert_refused(machine, machine.install(**{variable: "no-such-compiler"}), cause)


@pytest.mark.parametrize(
    ("file", "cause"), [("Python.h", "No Python headers"), ("venv-module", "no venv")]
)
def test_missing_part_of_python_is_named(machine, file, cause):
    (machine.root / file).unlink()
    assert_refused(machine, machine.install(), cause)


@pytest.mark.parametrize("version", ["2.7.18", "3.9.18", "3.10.13"])
def test_old_python_is_named(machine, version):
    (machine.root / "version").write_text(version)
    assert_refused(machine, machine.install(), f"Python {version} (python3) is too old")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--rebiuld"], "Unknown option --rebiuld"),
        (["--venv"], "--venv needs a value"),
        (["python3", "dask"], "Unexpected argument dask"),
        (["no-such-python"], "Cannot run Python as 'no-such-python'"),
    ],
)
def test_bad_arguments_are_named(machine, arguments, cause):
    assert_refused(machine, machine.install(*arguments), cause)


needs_make = pytest.mark.skipif(not shutil.which("make"), reason="make is missing")


@needs_make
def test_make_sets_up_once_and_only_what_is_needed(machine):
    assert machine.run("make", "demo").returncode == 0
    assert "pip wheel" in machine.calls
    assert machine.calls.endswith(f"--editable {machine.checkout}\n")

    assert machine.run("make", "setup").returncode == 0
    [call] = machine.calls.splitlines()
    assert call.endswith("[test]")

    assert machine.run("make", "setup", "demo", "test").returncode == 0
    assert machine.calls == ""


@needs_make
def test_make_resumes_after_a_failed_build(machine):
    (machine.root / "build-error").write_text("No space left on device\n")
    result = machine.run("make", "setup")
    assert result.returncode != 0
    assert "No space left on device" in result.stderr
    assert "Kwant did not build" in result.stderr

    (machine.root / "build-error").unlink()
    assert machine.run("make", "setup").returncode == 0
    assert "pip wheel" in machine.calls
    assert "-m venv" not in machine.calls


def test_a_later_series_of_kwant_is_refused(machine):
    (machine.root / "kwant").write_text("1.6.0 with MUMPS")
    assert_refused(machine, machine.install(machine.python), "1.6.0 is too new")


@needs_make
@pytest.mark.parametrize(
    ("installed", "chosen"),
    [(["3.12", "3.13"], "3.13"), (["3.12"], "3.12"), ([], None)],
)
def test_the_newest_python_is_tested_without_mumps(machine, installed, chosen):
    def add_script(path, text):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"#!/bin/sh\n{text}\n")
        path.chmod(0o755)

    shutil.copytree(ROOT / "tools", machine.checkout / "tools")
    add_script(machine.checkout / "install.sh", 'echo "$@" >>"$STATE/calls"; exit 1')
    for version in "3.11", "3.12", "3.13":  # Like the shims of inactive versions.
        add_script(machine.python.with_name(f"python{version}"), "exit 127")
    versions = machine.root / "pyenv" / "versions"
    for version in *installed, "3.10", "3.99":
        add_script(versions / f"{version}.1" / "bin" / "python", f"echo {version}")

    result = machine.run("make", "test-newest", PYENV_ROOT=str(versions.parent))
    assert ("no Python 3.13" in result.stderr) == (chosen != "3.13")
    if chosen:
        assert f"--venv .venv-{chosen} --without-mumps" in machine.calls
        assert machine.calls.endswith(f"{chosen}.1/bin/python\n")
        assert result.returncode != 0  # The failure of the inner make is passed on.
    else:
        assert "did not run" in result.stdout
        assert (result.returncode, machine.calls) == (0, "")
