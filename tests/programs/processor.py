#!/usr/bin/python3
"""A custom processor that misbehaves as $BEHAVIOUR says. Its good answer names the event that it is about."""

import json
import os
import signal
import sys
import time

behaviour = os.environ["BEHAVIOUR"]


def answer(event):
    print(
        json.dumps({"action": "annotate", "annotations": {"about": event["event_id"]}}),
        flush=True,
    )


def surroundings():
    with open("/proc/self/maps") as maps:
        is_preloaded = "libmemwatch" in maps.read()
    return {
        "preloaded": is_preloaded,
        "variables": [
            name for name in os.environ if name.startswith(("LD_", "MEMWATCH_"))
        ],
        # The listing has a descriptor of its own.
        "descriptors": len(os.listdir("/proc/self/fd")) - 1,
        "blocked": len(signal.pthread_sigmask(signal.SIG_BLOCK, [])),
    }


if behaviour == "deaf":
    time.sleep(600)
held = []
for line in sys.stdin:
    event = json.loads(line)
    number = event["deltas"][0]["new_value"] if event["type"] == "write" else None
    if behaviour == "silent" or (behaviour == "skips" and number == 3):
        continue
    if behaviour == "actions":
        extra = {"action": "enrich", "extra": {"text": 'é\n"'}}
        reply = {1: {"action": "keep"}, 2: extra}.get(number, {"action": "drop"})
        print(json.dumps(reply), flush=True)
        continue
    if behaviour == "surroundings":
        print(json.dumps({"action": "enrich", "extra": surroundings()}), flush=True)
        continue
    if behaviour == "garbles" and number in (2, 4):
        print(
            "oops" if number == 2 else '{"action":"annotate","annotations":[]}',
            flush=True,
        )
        continue
    if behaviour == "reads ahead" and event["type"] == "watch.end":
        # Two watches end at once, and neither is answered before both have been read.
        held.append(event)
        if len(held) == 2:
            answer(held[0])
            answer(held[1])
        continue
    if behaviour == "dies" and number == 3:
        sys.exit("my last words")
    if behaviour == "late" and number == 3:
        time.sleep(1.5)
    if behaviour == "always late":
        time.sleep(0.2)
    if behaviour == "noisy":
        print("looking at", line, flush=True)
        print("x" * 100_000, file=sys.stderr)
    if behaviour == "doubles":
        answer(event)
    answer(event)
with open("finished", "a") as finished:
    finished.write("once\n")
