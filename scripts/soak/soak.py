"""Runs real programs with busy variables watched, and compares each with a run alone.

Usage: soak.py [NAME...]
"""

import json
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

HERE = Path(__file__).resolve().parent
LAUNCHER = HERE.parent.parent / "target/release/memwatch-run"
MODES = (["--engine=uffd"], ["--engine=mprotect", "--patch-after=1"])
FAULTS = {"internal_error", "unmatched_watch", "hook_failed", "syscall_unreachable"}


@dataclass(frozen=True)
class Workload:
    name: str
    flags: str
    script: str
    # What the output holds if the work was really done.
    proof: str
    build: str = "true"
    # Only what matches is compared, where the output also has times or ids.
    compared: str = r".+"


def python_suite(name: str) -> Workload:
    # Debian 12 leaves test_sqlite3 out of its package, so the Python that runs this script may serve.
    has_it = any(Path("/usr/lib").glob(f"python3*/test/{name}*"))
    return Workload(
        name,
        "--watch=_Py_NoneStruct,_PyRuntime",
        f"{'/usr/bin/python3' if has_it else sys.executable} -m test -v {name}",
        r"Ran \d{3,} tests|Ran [5-9]\d tests",
        compared=r"(?m)^(?:(?:FAIL|ERROR): .*|Ran \d+ tests|OK.*|FAILED.*)",
    )


WORKLOADS = [
    Workload(
        "bash",
        "--watch=line_number,last_command_exit_value",
        "bash shell.sh",
        "trapped",
    ),
    Workload("git", "--track-all", "sh git.sh", "Step 5"),
    Workload(
        "make", "--watch=input_location,__curbrk", "make -s -B -j2 -f build.mk", "^21"
    ),
    *map(
        python_suite,
        ["test_sqlite3", "test_os", "test_signal", "test_threading", "test_subprocess"],
    ),
    Workload(
        "node",
        "--watch=__curbrk,heap:uv_*,heap:node::*",
        "node workers.js",
        "RuntimeError child",
    ),
    Workload(
        "java",
        "--watch=libjvm.so:SafepointSynchronize::*,libjvm.so:Threads::*",
        "java -Xmx64m Workers",
        "overflow",
        build="javac Workers.java",
    ),
    Workload(
        "cgo",
        "--watch=counter,runtime::sched",
        "./workers",
        "32000 child",
        build="GOCACHE=$PWD/cache go build -o workers workers.go",
    ),
    Workload(
        "rust",
        "--watch=COUNTER,heap:workers::*",
        "./workers",
        "20000 Ok",
        build="rustc -g -O --edition=2024 workers.rs",
    ),
    Workload("redis", "--watch=server", "sh redis.sh", "jemalloc"),
]


def run(workload: Workload, folder: Path, prefix: list[str]) -> tuple[int, list[str]]:
    done = subprocess.run(
        [*prefix, "sh", "-c", workload.script],
        cwd=folder,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        timeout=1800,
        check=False,
    )
    output = done.stdout.decode(errors="replace")
    return done.returncode, re.findall(workload.compared, output)


def tally(events: Path) -> Counter[str]:
    """Counts the writes by how they were seen, and the diagnostics by their code."""
    counts: Counter[str] = Counter()
    for log in (events / "latest").glob("*.jsonl"):
        with log.open() as lines:
            for event in map(json.loads, lines):
                if event["type"] in ("write", "diagnostic"):
                    counts[event.get("via") or event["code"]] += 1
    return counts


def soak(workload: Workload, folder: Path) -> bool:
    shutil.copytree(HERE / "programs", folder)
    subprocess.run(workload.build, shell=True, cwd=folder, check=True)
    alone = run(workload, folder, [])
    if not re.search(workload.proof, "\n".join(alone[1])):
        print(f"{workload.name:16} FAILED alone: {alone}")
        return False
    is_sound = True
    for mode in MODES:
        events = folder.with_suffix(".events")
        flags = [
            "--quiet",
            "--sql-tracking=detailed",
            "--max-events=2000",
            f"--output={events}",
        ]
        began = time.monotonic()
        watched = run(
            workload, folder, [str(LAUNCHER), *flags, workload.flags, *mode, "--"]
        )
        seconds, counts = time.monotonic() - began, tally(events)
        shutil.rmtree(events)
        is_same = watched == alone
        is_good = is_same and counts["instruction"] > 0 and not FAULTS & counts.keys()
        verdict = "ok" if is_good else "FAILED"
        print(
            f"{workload.name:16} {mode[0]:18} {verdict:6} {seconds:4.0f} s  {dict(counts)}",
            flush=True,
        )
        if not is_same:
            print(f"  alone:   {alone}\n  watched: {watched}")
        is_sound &= is_good
    return is_sound


def main(names: list[str]) -> int:
    known = [workload.name for workload in WORKLOADS]
    if unknown := set(names) - set(known):
        sys.exit(
            f"soak: no workload {', '.join(sorted(unknown))}; there are {', '.join(known)}"
        )
    with tempfile.TemporaryDirectory() as scratch:
        chosen = [
            workload for workload in WORKLOADS if workload.name in (names or known)
        ]
        results = [soak(workload, Path(scratch) / workload.name) for workload in chosen]
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
