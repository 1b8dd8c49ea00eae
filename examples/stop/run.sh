#!/bin/sh
# Stops at the write that zeroes a port, and has gdb show the setting that did it. Needs memwatch-run on the PATH.
set -eu
here=$(cd "$(dirname "$0")" && pwd)
work=$(mktemp -d)
trap 'rm -r "$work"' EXIT
cd "$work"
cc -g -Wall -Werror -o settings "$here/settings.c"
memwatch-run --quiet --stop-when 'config.port==0' -- ./settings 2>stopped &
launcher=$!
until grep -q resume stopped; do kill -0 $launcher && sleep 0.1; done
cat stopped
gdb -nx -batch -p "$(sed -n 's/.*memwatch ctl \([0-9]*\).*/\1/p' stopped)" -ex backtrace | grep settings.c
memwatch ctl $launcher resume
wait $launcher
