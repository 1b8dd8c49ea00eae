#!/bin/sh
# Finds a read after free. Needs memwatch-run on the PATH.
set -eu
here=$(cd "$(dirname "$0")" && pwd)
work=$(mktemp -d)
trap 'rm -r "$work"' EXIT
cd "$work"
cc -g -Wall -Werror -o list "$here/list.c"
memwatch-run --access=rw --watch heap:make_node -- ./list
