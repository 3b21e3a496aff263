#!/bin/sh
# Install kwant_boundaries, and build Kwant first if the environment lacks it.
set -eu

KWANT_VERSION=1.5.0

usage() {
    cat <<END
Usage: install.sh [OPTIONS] [PYTHON]

Install kwant_boundaries for PYTHON. The default is the active venv or conda
environment or, if there is none, a new one in .venv beside this script.
A working Kwant is left alone, with its NumPy and SciPy. Otherwise Kwant is
built from source, which takes about two minutes and needs a compiler.

  --venv DIR       install into the venv DIR, made with PYTHON if it is missing
  --extras NAMES   add optional dependencies, such as dask,tutorials
  --editable       link to this checkout instead of copying it
  --kwant-only     stop once Kwant works
  --rebuild        build Kwant even if it works, say after installing MUMPS
  --without-mumps  when building Kwant, ignore an installed MUMPS
END
}

say() { printf '%s\n' "install.sh: $*"; }
fail() { say "$@" >&2; exit 1; }

# Run a command quietly; if it fails, show the end of its output and the message.
attempt() {
    message=$1
    shift
    "$@" >"$work/log" 2>&1 && return
    tail -n 30 "$work/log" >&2
    fail "$message"
}

pip() { "$python" -m pip --disable-pip-version-check "$@"; }

check_python() {
    found=$("$python" -c 'import platform; print(platform.python_version())' \
        2>/dev/null) ||
        fail "Cannot run Python as '$python'. Install Python 3.11 or later."
    case $found in
    2.* | 3.[0-9].* | 3.10.*)
        fail "Python $found ($python) is too old. Give the path of Python 3.11" \
            "or later: './install.sh PYTHON' or 'make PYTHON=...'." ;;
    esac
}

in_environment() {
    "$python" -c 'import os, sys
sys.exit(sys.prefix == sys.base_prefix and not os.path.isdir(sys.prefix + "/conda-meta"))'
}

# A venv without a working pip, as after an interruption, is completed in place.
enter_venv() {
    if ! "$venv/bin/python" -m pip --version >/dev/null 2>&1; then
        [ ! -x "$venv/bin/python" ] || python=$venv/bin/python
        check_python
        "$python" -c 'import ensurepip, venv' 2>/dev/null ||
            fail "This Python has no venv module." \
                "On Debian or Ubuntu: apt-get install python3-venv"
        say "Creating a virtual environment in $venv."
        rm -rf "$venv"/lib/python*/site-packages/pip-*.dist-info
        attempt "Could not create $venv." "$python" -m venv "$venv"
    fi
    python=$venv/bin/python
}

# Print Kwant's version and solver, or fail if it cannot compute a transmission.
probe_kwant() {
    "$python" -P -W ignore -c 'import sys, kwant
chain = kwant.lattice.chain(norbs=1)
syst, lead = kwant.Builder(), kwant.Builder(kwant.TranslationalSymmetry([1]))
syst[chain(0)] = lead[chain(0)] = 0
lead[chain.neighbors()] = 1
syst.attach_lead(lead)
syst.attach_lead(lead.reversed())
assert abs(kwant.smatrix(syst.finalized(), 0.1).transmission(1, 0) - 1) < 1e-8
# Kwant prefers python-mumps to the wrapper that it was built with.
mumps = getattr(kwant.solvers.default.smodule, "mumps", None)
source = " (python-mumps)" if mumps and mumps.__name__ == "mumps" else ""
print(kwant.__version__, f"with MUMPS{source}" if mumps else "without MUMPS")'
}

# Write constraints that keep pip from replacing the named packages.
pin() {
    "$python" -P -c 'import importlib.metadata, sys
for name in sys.argv[1:]:
    try:
        print(f"{name}=={importlib.metadata.version(name)}")
    except importlib.metadata.PackageNotFoundError:
        pass' "$@" >"$work/pins"
}

config_var() {
    "$python" -c "import sysconfig; print(sysconfig.get_config_var('$1') or '$2')"
}

# The compilers are left unquoted because they may carry flags.
check_toolchain() {
    cc=${CC:-$(config_var CC cc)}
    cxx=${CXX:-$(config_var CXX c++)}
    remedy="On Debian or Ubuntu: apt-get install build-essential"
    printf '#include <stdio.h>\nint main(void) { return 0; }\n' >"$work/probe.c"
    cp "$work/probe.c" "$work/probe.cc"
    $cc -c "$work/probe.c" -o "$work/probe.o" >/dev/null 2>&1 ||
        fail "No working C compiler ('$cc'), which Kwant's build needs. $remedy"
    "$python" -P -c 'import tinyarray' 2>/dev/null ||
        $cxx -c "$work/probe.cc" -o "$work/probe.o" >/dev/null 2>&1 ||
        fail "No working C++ compiler ('$cxx'), which tinyarray's build needs. $remedy"
    headers=$(config_var INCLUDEPY .)
    [ -f "$headers/Python.h" ] ||
        fail "No Python headers ($headers/Python.h), which Kwant's build needs." \
            "On Debian or Ubuntu: apt-get install python3-dev"
}

# Kwant's source declares no build requirements, and its generated C files do not
# compile against NumPy 2, so Cython has to make them again. The build tools stay in
# a temporary directory, to leave the environment's own versions as they are.
build_kwant() {
    check_toolchain
    say "Building Kwant $KWANT_VERSION from source. This takes about two minutes."
    pin numpy
    attempt "Could not install NumPy 1.26 or later, SciPy and tinyarray." \
        pip install -c "$work/pins" 'numpy>=1.26' 'scipy>=1.11' tinyarray
    attempt "Could not download the build tools." \
        pip install --target "$work/tools" \
        pip setuptools wheel packaging 'cython>=3.0.11,<3.1'
    # Kwant's build has no switch for MUMPS; it looks for it with find_library.
    if [ "$mumps" = no ]; then
        echo 'import ctypes.util; ctypes.util.find_library = lambda name: None' \
            >"$work/tools/sitecustomize.py"
    fi
    # A cached wheel may have been built for another NumPy, or without MUMPS.
    attempt "Kwant did not build; the end of the output is above." \
        env PYTHONPATH="$work/tools" CFLAGS="-O2 -g0 ${CFLAGS:-}" \
        "$python" -m pip wheel --no-cache-dir --no-deps --no-build-isolation \
        --config-settings=--global-option=--cython \
        --wheel-dir "$work/wheel" "kwant==$KWANT_VERSION"
    attempt "Could not install the Kwant that was built." \
        pip install --force-reinstall --no-deps "$work"/wheel/kwant-*.whl
    attempt "Kwant was built but does not run; the error is above." probe_kwant
    say "Built Kwant $(tail -n 1 "$work/log")."
}

install_package() {
    say "Installing kwant_boundaries${extras:+ with the extras $extras}."
    pin kwant numpy scipy tinyarray
    attempt "Could not install kwant_boundaries while keeping $(xargs <"$work/pins")." \
        pip install -c "$work/pins" $editable "$checkout${extras:+[$extras]}"
}

checkout=$(CDPATH='' cd -- "$(dirname -- "$0")" && pwd)
python='' venv='' extras='' editable='' kwant_only=no rebuild=no mumps=yes
while [ $# -gt 0 ]; do
    case $1 in
    --venv | --extras)
        [ $# -gt 1 ] || fail "$1 needs a value. See 'install.sh --help'."
        if [ "$1" = --venv ]; then venv=$2; else extras=$2; fi
        shift ;;
    --editable) editable=--editable ;;
    --kwant-only) kwant_only=yes ;;
    --rebuild) rebuild=yes ;;
    --without-mumps) mumps=no ;;
    -h | --help) usage; exit ;;
    -*) fail "Unknown option $1. See 'install.sh --help'." ;;
    *)
        [ -z "$python" ] || fail "Unexpected argument $1. See 'install.sh --help'."
        python=$1 ;;
    esac
    shift
done

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
trap 'exit 130' HUP INT TERM

if [ -z "$python" ]; then
    active=${VIRTUAL_ENV:-${CONDA_PREFIX:-}}
    python=${active:+$active/bin/}python3
    if [ -z "$venv" ] && ! in_environment 2>/dev/null; then
        [ -z "$active" ] || check_python
        venv=$checkout/.venv
    fi
fi
[ -z "$venv" ] || enter_venv
check_python
pip --version >/dev/null 2>&1 ||
    fail "$python has no pip. Run '$python -m ensurepip', or use --venv DIR."

if [ "$rebuild" = no ] && kwant=$(probe_kwant 2>/dev/null); then
    case $kwant in
    1.5.*) ;;
    0.* | 1.[0-4].*)
        fail "Kwant ${kwant%% *} is too old: 1.5 is needed." \
            "Upgrade it, or let --rebuild replace it." ;;
    *)
        fail "Kwant ${kwant%% *} is too new: the package relies on details of 1.5." \
            "Use another environment, or let --rebuild replace it." ;;
    esac
    say "Keeping the installed Kwant $kwant."
else
    build_kwant
fi
[ "$kwant_only" = yes ] && exit
install_package
say "Done. Try: $python -m kwant_boundaries"
