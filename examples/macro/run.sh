#!/bin/sh
# Finds what changes one field of a heap block, with a line in the source. Needs memwatch-run on the PATH.
set -eu
here=$(cd "$(dirname "$0")" && pwd)
work=$(mktemp -d)
trap 'rm -r "$work"' EXIT
cd "$work"
cc -g -Wall -Werror -I"$here/../../preload/include" -o queue "$here/queue.c"
memwatch-run -- ./queue
