#!/bin/sh
# Finds what clears a variable on the stack. Needs memwatch-run on the PATH.
set -eu
here=$(cd "$(dirname "$0")" && pwd)
work=$(mktemp -d)
trap 'rm -r "$work"' EXIT
cd "$work"
cc -g -Wall -Werror -o parse "$here/parse.c"
memwatch-run --watch local:parse:date.year -- ./parse
