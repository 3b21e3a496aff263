#!/bin/sh
# Install the wheel in dist/, and then the last commit, each in a fresh environment
# with the manual's commands, and run the demo and the README's examples there.
# Usage: sh tools/check_dist.sh [PYTHON]
set -eu

base_python=${1:-python3}
cd "$(dirname "$0")/.."
checkout=$PWD
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
trap 'exit 130' HUP INT TERM
unset PYTHONPATH

kwant='./install.sh --kwant-only'
wheel='python -m pip install dist/kwant_boundaries-*.whl'
git='python -m pip install "git+file://$PWD"'

fail() { echo "check-dist: $*" >&2; exit 1; }

check() (
    echo "check-dist: $2"
    "$base_python" -m venv "$work/$1"
    set +u # The script of Python 3.12.1 reads OSTYPE, which only some shells set.
    . "$work/$1/bin/activate"
    set -u
    eval "$kwant"
    eval "$2" >/dev/null

    mkdir "$work/$1-output"
    cd "$work/$1-output"
    python -c 'import importlib.resources as r; print(r.files("kwant_boundaries"))' \
        2>/dev/null >location || fail "The package cannot be imported."
    grep -qF "$work/$1/" location || fail "The package comes from $(cat location)."
    [ -f "$(cat location)/py.typed" ] || fail "py.typed was not installed."
    MPLBACKEND=agg python -m kwant_boundaries
    python "$checkout/tools/check_docs.py" "$checkout/README.md"
)

for command in "$kwant" "$wheel" "$git"; do
    grep -qF "$command" docs/installing.md ||
        fail "docs/installing.md does not show: $command"
done
for file in kwant_boundaries/py.typed install.sh LICENSE CHANGELOG.md; do
    tar -tzf dist/*.tar.gz | grep -q "/$file\$" || fail "The sdist lacks $file."
done
check wheel "$wheel"
check git "$git"
echo "check-dist: Both installations work."
