#!/bin/sh
# Finds which ctypes call overwrites a NumPy array. Needs memwatch-run on the PATH.
set -eu
here=$(cd "$(dirname "$0")" && pwd)
work=$(mktemp -d)
trap 'rm -r "$work"' EXIT
cd "$work"
cp -r "$here/../../adapters/python" adapter
python3 -m pip install --quiet --no-index --no-build-isolation --target packages ./adapter
cc -g -shared -fPIC -o filters.so "$here/filters.c"
PYTHONPATH=packages memwatch-run -- python3 "$here/train.py"
