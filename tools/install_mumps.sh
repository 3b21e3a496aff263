#!/bin/sh
# Install the Debian packages in which Kwant's build finds MUMPS.
set -eu

set -- libmumps-scotch-dev gfortran

if ! command -v apt-get >/dev/null; then
    echo "This needs Debian or Ubuntu. For other systems see docs/installing.md." >&2
    exit 1
fi
if [ "$(dpkg-query -W -f '${Status}\n' "$@" 2>/dev/null | grep -c ' installed$')" = $# ]
then
    exit
fi
sudo=
if [ "$(id -u)" != 0 ]; then
    sudo=$(command -v sudo) || {
        echo "Installing MUMPS needs root. Have this run: apt-get install $*" >&2
        exit 1
    }
fi
$sudo apt-get update -qq
$sudo env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq "$@"
