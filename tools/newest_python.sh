#!/bin/sh
# Print the version and the path of the newest supported Python on PATH or among pyenv's
# versions. The supported ones are the classifiers of setup.cfg.
set -eu

versions=$(sed -n 's/.*Python :: \(3\.[0-9]*\)$/\1/p' "$(dirname "$0")/../setup.cfg" |
    sort -t . -k 2 -n -r)
pyenv=${PYENV_ROOT:-${HOME:-}/.pyenv}

for version in $versions; do
    for python in "python$version" python3 "$pyenv/versions/$version".*/bin/python; do
        # Each is run, since pyenv's shims are on PATH also for inactive versions.
        found=$("$python" -c 'import ensurepip, sys
print("%d.%d" % sys.version_info[:2])' 2>/dev/null) || continue
        if [ "$found" = "$version" ]; then
            echo "$version $python"
            exit
        fi
    done
    echo "This machine has no Python $version with venv, so that is not tested." >&2
done
