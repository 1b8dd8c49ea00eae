#!/usr/bin/env python3
"""A custom processor that keeps only the writes which take a balance below zero."""

import json
import sys
from typing import Any


def judge(event: dict[str, Any]) -> dict[str, Any]:
    if event["type"] != "write":
        return {"action": "keep"}
    for delta in event["deltas"]:
        field, value = delta.get("field", ""), delta.get("new_value")
        if field.endswith(".balance") and isinstance(value, int) and value < 0:
            return {
                "action": "annotate",
                "annotations": {"overdrawn": field, "by": -value},
            }
    return {"action": "drop"}


def main() -> None:
    for line in sys.stdin:
        # Without the flush, memwatch would wait for answers that sit in Python's buffer.
        print(json.dumps(judge(json.loads(line))), flush=True)


if __name__ == "__main__":
    main()
