#!/bin/sh
# Checks two callers of zlib with a scoped trace. Needs memwatch-run on the PATH.
set -eu
here=$(cd "$(dirname "$0")" && pwd)
work=$(mktemp -d)
trap 'rm -r "$work"' EXIT
cd "$work"
cc -g -Wall -Werror -I"$here/../../preload/include" -o check "$here/check.c" -lz
memwatch-run --quiet -- ./check
