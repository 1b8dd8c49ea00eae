#!/bin/sh
# Adds a watch to a server that is running, and compares the counts of its writers. Needs memwatch-run on the PATH.
set -eu
here=$(cd "$(dirname "$0")" && pwd)
work=$(mktemp -d)
trap 'rm -r "$work"' EXIT
cd "$work"
cc -g -Wall -Werror -o server "$here/server.c"
memwatch-run -- ./server &
launcher=$!
until memwatch ctl $launcher list >/dev/null 2>&1; do kill -0 $launcher; done
memwatch ctl $launcher add open_connections
sleep 0.5
memwatch ctl $launcher read open_connections
memwatch ctl $launcher remove open_connections
touch stop
wait $launcher
