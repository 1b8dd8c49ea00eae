"""What tracking SQL costs a Go client and a JDBC client.

Both copies of a client stay alive and take short turns, since a machine's speed can change
by more within seconds than memwatch costs.
"""

import os
import shutil
import statistics
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from databases import server
from measure import (
    EVENTS,
    ROOT,
    SCRATCH,
    Command,
    Report,
    WrongCount,
    count_events,
    expect,
    run,
    watched,
)

PROGRAMS = ROOT / "scripts/bench/programs"
TURNS, SELECTS_PER_TURN = 60, 1_000

# In seconds. The collector finishes one turn's events before the other copy starts.
PAUSE = 0.06


@contextmanager
def started(command: Command) -> Iterator[Callable[[int], float]]:
    """Gives a function that has the client run so many selects, and returns their rate."""
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True) as client:

        def turn(count: int) -> float:
            assert client.stdin and client.stdout
            time.sleep(PAUSE)
            print(count, file=client.stdin, flush=True)
            if not (answer := client.stdout.readline()):
                raise WrongCount(f"{command} ended early")
            return float(answer)

        yield turn


def compare(
    report: Report, name: str, program: Command, warm_up: int, target: float
) -> None:
    with server("postgresql") as reach:
        run([*reach, "pgbench", "-iq"])
        for transport, mode in [("plain", "disable"), ("TLS", "require")]:
            command = [*reach, f"PGSSLMODE={mode}", *program]
            shutil.rmtree(EVENTS, ignore_errors=True)
            with started(command) as alone, started(watched("", command)) as basic:
                alone(warm_up)
                basic(warm_up)
                pairs = [
                    (alone(SELECTS_PER_TURN), basic(SELECTS_PER_TURN))
                    for _ in range(TURNS)
                ]
            executions = warm_up + TURNS * SELECTS_PER_TURN
            expect("executions", count_events("sql.execute"), executions)
            for way, rates in zip(["alone", "basic"], zip(*pairs), strict=True):
                rate = statistics.median(rates)
                report.figure(f"{name}, {transport}, {way}", rate, "per second")
            ratio = statistics.median(second / first for first, second in pairs)
            work = f"{name} throughput, {transport}, basic / alone"
            report.at_least(work, ratio, target)


def go(report: Report) -> None:
    settings = {
        "GO111MODULE": "off",
        "GOPATH": "/usr/share/gocode",
        "GOCACHE": str(ROOT / "target/go"),
    }
    for name, has_cgo in [("static Go", "0"), ("Go with cgo", "1")]:
        program = SCRATCH / f"selects-go-{has_cgo}"
        subprocess.run(
            ["go", "build", "-o", program, PROGRAMS / "selects.go"],
            env=os.environ | settings | {"CGO_ENABLED": has_cgo},
            check=True,
        )
        compare(report, name, [program], 1_000, 0.6)


def jdbc(report: Report) -> None:
    subprocess.run(["javac", "-d", SCRATCH, PROGRAMS / "Selects.java"], check=True)
    classes = f"{SCRATCH}:/usr/share/java/postgresql.jar"
    # The JVM needs that many to compile the driver and its TLS.
    compare(report, "JDBC", ["java", "-cp", classes, "Selects"], 60_000, 0.9)
