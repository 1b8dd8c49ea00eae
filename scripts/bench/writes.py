"""What a watched write costs, against perf, gdb and an inline check."""

import re
import subprocess
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

from measure import (
    SCRATCH,
    Report,
    build,
    count_events,
    expect,
    logged,
    medians,
    run,
    watched,
)

MILLION = 1_000_000
# It fits the ring.
BURST = 100_000
FLAT = "--watch=counter --stack-depth=0"


@cache
def program(*flags: str) -> Path:
    # perf needs the variable's address beforehand.
    return build("writes.c", "-no-pie", *flags)


def memwatch_seconds(flags: str) -> float:
    return logged(flags, [program(), "counter", str(MILLION)], "write", MILLION).seconds


def perf_seconds(*flags: str) -> float:
    symbols = subprocess.check_output(["nm", program()], text=True)
    address = re.findall(r"(\w+) . counter$", symbols, re.MULTILINE)[0]
    event = ["-e", f"mem:0x{address}/8:wu", "-c", "1"]
    stores = [str(program()), "counter", str(MILLION)]
    recorded = run(["perf", "record", "-qNB", "-operf.data", *event, *flags, *stores])
    printed = run(["sh", "-c", "perf script -i perf.data > perf.txt"])
    samples = (SCRATCH / "perf.txt").read_bytes().count(b" mem:")
    # The loader may clear the variable once more.
    expect("perf's samples", min(samples, MILLION), MILLION)
    return recorded.seconds + printed.seconds


def gdb_nanoseconds() -> float:
    count = 5000
    script = "break main\nrun\nwatch counter\ncommands\ncontinue\nend\ncontinue\n"
    (SCRATCH / "watch.gdb").write_text(script)
    timed = run(
        [
            "gdb",
            "-nx",
            "-batch",
            "-x",
            "watch.gdb",
            "--args",
            program(),
            "counter",
            str(count),
        ]
    )
    expect("gdb's stops", timed.output.count("New value"), count)
    return timed.number()


def per_store(flags: str, where: str, count: int, before: int = 0) -> float:
    wanted = 0 if where == "neighbour" else count + before
    return logged(
        flags, [program(), where, str(count), str(before)], "write", wanted
    ).number()


def whole_runs(report: Report) -> None:
    ways: list[Callable[[], float]] = [
        partial(memwatch_seconds, FLAT),
        perf_seconds,
        partial(memwatch_seconds, "--watch=counter"),
        partial(perf_seconds, "-g"),
    ]
    flat, perf, stacks, perf_stacks = medians(3, *ways)
    gdb = gdb_nanoseconds()
    report.figure("1,000,000 writes to JSONL, no stacks", flat * 1e3, "ms")
    report.figure("perf record and perf script", perf * 1e3, "ms")
    report.figure("1,000,000 writes to JSONL, default stacks", stacks * 1e3, "ms")
    report.figure("perf record -g and perf script", perf_stacks * 1e3, "ms")
    report.figure("gdb's watch, per write", gdb, "ns")
    report.at_least("perf / memwatch, 1,000,000 writes, no stacks", perf / flat, 10)
    report.at_least("gdb / memwatch, per write", gdb / (flat * 1e9 / MILLION), 500)
    report.at_least("perf -g / memwatch, default stacks", perf_stacks / stacks, 5)


def engines(report: Report) -> None:
    report.figure(
        "a store alone", run([program(), "counter", str(100 * MILLION)]).number(), "ns"
    )
    for engine in ["uffd", "uffd-sigbus", "mprotect"]:
        for patches, count in [("false", 20_000), ("true", BURST)]:
            flags = f"{FLAT} --engine={engine} --patch-sites={patches}"
            [cost] = medians(3, partial(per_store, flags, "counter", count))
            report.figure(
                f"{engine}, --patch-sites={patches}, from the first write", cost, "ns"
            )


def burst(report: Report) -> None:
    def floor(flag: str) -> float:
        return run([program(flag), "counter", str(BURST), str(MILLION)]).number()

    floors = [partial(floor, flag) for flag in ["-DFLOOR=0", "-DFLOOR=1"]]
    ways: list[Callable[[], float]] = [
        partial(per_store, flags, "counter", BURST, MILLION)
        for flags in [FLAT, "--watch=counter"]
    ]
    untimed, least, flat, stacks = medians(11, *floors, *ways)
    report.figure("the inline floor", least, "ns")
    report.figure("the same, without the time of each write", untimed, "ns")
    report.figure("in the writing thread, no stacks", flat, "ns")
    report.figure("in the writing thread, default stacks", stacks, "ns")
    report.at_most("writing thread / inline floor", flat / least, 4)


def neighbours(report: Report) -> None:
    faulting = partial(
        per_store, f"{FLAT} --engine=mprotect --patch-sites=false", "neighbour", BURST
    )
    fault, patched = medians(
        3, faulting, partial(per_store, FLAT, "neighbour", 10 * MILLION)
    )
    report.figure("a neighbour's store, by mprotect fault", fault, "ns")
    report.figure("a neighbour's store, patched", patched, "ns")
    report.at_least("mprotect fault / patched neighbour", fault / patched, 100)


def many_variables(report: Report) -> None:
    cases = [("many_0000", "1"), ("many_*", "10000")]
    one, many = medians(
        5,
        *(
            partial(per_store, f"--watch={spec}", width, 2 * MILLION, 20_000)
            for spec, width in cases
        ),
    )
    report.figure("per write, 1 variable", one, "ns")
    report.figure("per write, 10,000 variables in turn", many, "ns")
    report.at_most("10,000 variables / 1", many / one, 1.5)


def memory(report: Report) -> None:
    def peak(count: int) -> float:
        command = watched("--watch=counter", [program(), "counter", str(count)])
        timed = run(["/usr/bin/time", "-f", "%M KiB", *command])
        expect("write events", count_events("write"), count)
        return timed.number(r"(\d+) KiB") / 1024

    small, large = peak(MILLION), peak(10 * MILLION)
    report.figure("peak memory, 1,000,000 events", small, "MiB")
    report.figure("peak memory, 10,000,000 events", large, "MiB")
    report.at_most("peak memory, 10,000,000 events / 1,000,000", large / small, 1.1)
