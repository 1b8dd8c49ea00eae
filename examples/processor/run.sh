#!/bin/sh
# Finds the few writes among thousands that overdraw an account. Needs memwatch-run on the PATH.
set -eu
here=$(dirname "$0")
work=$(mktemp -d)
trap 'rm -r "$work"' EXIT
cc -g -o "$work/bank" "$here/bank.c"
memwatch-run --quiet --output "$work" --watch accounts --custom-processor "$here/check_balance.py" -- "$work/bank"
python3 - "$work"/latest/events-*.jsonl <<'PYTHON'
import json, sys
for event in map(json.loads, open(sys.argv[1])):
    if found := event.get("annotations"):
        print(f"{found['overdrawn']} is overdrawn by {found['by']} at {event['file']}:{event['line']}")
PYTHON
