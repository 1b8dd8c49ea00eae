#!/bin/sh
# Runs the shop alone, where one customer's name comes out wrong, and then finds the line that broke it.
set -eu
cd "$(dirname "$0")/../.."
memwatch_run=${MEMWATCH_RUN_PROGRAM:-target/release/memwatch-run}
work=${DEMO_FOLDER:-target/demo}
mkdir -p "$work"
cc -g -Wall -Werror examples/demo/shop.c -o "$work/shop" -lsqlite3

echo "Alone, the shop stores Maple Dental under another name:"
"$work/shop"

echo
echo "\$ memwatch-run --sql-tracking=detailed -- shop"
{ "$memwatch_run" --output "$work/events" --sql-tracking=detailed -- "$work/shop" >/dev/null; } 2>&1

echo
echo "This line wrote into the name after it was bound:"
line=$(sed -n '/^{"type":"write".*"param":1/s/.*"file":"[^"]*shop.c","line":\([0-9]*\).*/\1/p' "$work"/events/latest/*.jsonl | head -n 1)
printf '  examples/demo/shop.c:%s:%s\n' "${line:?no write was logged}" "$(sed -n "${line}s/^ */ /p" examples/demo/shop.c)"
