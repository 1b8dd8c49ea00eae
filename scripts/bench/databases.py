"""What tracking SQL costs."""

import os
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from measure import ROOT, SCRATCH, Command, Report, build, logged, medians, run

PROGRAMS = ROOT / "scripts/bench/programs"
RATE = r"tps = ([\d.]+)"


@contextmanager
def server(system: str) -> Iterator[list[str]]:
    """Gives the words that put a command in reach of a throwaway server."""
    command = [str(ROOT / "scripts/database.sh"), system]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as script:
        assert script.stdout
        found = dict(
            line.strip().split("=", 1) for line in iter(script.stdout.readline, "\n")
        )
        names = {
            "PGHOST": "HOST",
            "PGPORT": "PORT",
            "PGUSER": "USER",
            "PGPASSWORD": "PASSWORD",
            "PGDATABASE": "NAME",
        }
        found |= {name: found[f"DB_{ours}"] for name, ours in names.items()}
        yield [
            "env",
            "PGSSLMODE=disable",
            *(f"{name}={value}" for name, value in found.items()),
        ]


def pgbench(report: Report) -> None:
    count = 30_000
    with server("postgresql") as reach:
        run([*reach, "pgbench", "-iq"])
        command = [*reach, "pgbench", "-S", "-n", "-c2", "-j2", f"-t{count}"]

        def tracked(mode: str) -> float:
            # It asks two questions of its own at the start.
            return logged(
                f"--sql-tracking={mode}", command, "sql.execute", 2 * count + 2
            ).number(RATE)

        alone, basic, detailed = medians(
            9,
            lambda: run(command).number(RATE),
            partial(tracked, "basic"),
            partial(tracked, "detailed"),
        )
    for name, value in [("alone", alone), ("basic", basic), ("detailed", detailed)]:
        report.figure(f"pgbench -S, {name}", value, "per second")
    report.at_least("pgbench -S throughput, basic / alone", basic / alone, 0.95)
    report.at_least("pgbench -S throughput, detailed / alone", detailed / alone, 0.7)


def client(
    report: Report, name: str, program: Command, executions: int, target: float
) -> None:
    with server("postgresql") as reach:
        run([*reach, "pgbench", "-iq"])
        for transport, mode in [("plain", "disable"), ("TLS", "require")]:
            command = [*reach, f"PGSSLMODE={mode}", *program]
            alone, basic = medians(
                7,
                partial(lambda words: run(words).number(RATE), command),
                partial(
                    lambda words: logged("", words, "sql.execute", executions).number(
                        RATE
                    ),
                    command,
                ),
            )
            report.figure(f"{name}, {transport}, alone", alone, "per second")
            report.figure(f"{name}, {transport}, basic", basic, "per second")
            work = f"{name} throughput, {transport}, basic / alone"
            report.at_least(work, basic / alone, target)


def go(report: Report) -> None:
    count = 10_000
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
        client(report, name, [program, str(count)], count, 0.6)


def jdbc(report: Report) -> None:
    count = 20_000
    subprocess.run(["javac", "-d", SCRATCH, PROGRAMS / "Selects.java"], check=True)
    classes = f"{SCRATCH}:/usr/share/java/postgresql.jar"
    program = ["java", "-cp", classes, "Selects", str(count)]
    client(report, "JDBC", program, 2 * count, 0.9)


def sqlite(report: Report) -> None:
    count = 1_000_000
    command = [str(build("selects.c", "-lsqlite3")), str(count)]
    alone, basic = medians(
        5,
        lambda: run(command).seconds,
        lambda: logged("", command, "sql.execute", count + 2).seconds,
    )
    report.figure("1,000,000 SQLite point selects alone", alone * 1e3, "ms")
    report.figure("basic, to JSONL", basic * 1e3, "ms")
    report.at_most("SQLite point selects, basic / alone", basic / alone, 1.5)
