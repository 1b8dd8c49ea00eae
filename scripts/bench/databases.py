"""What tracking SQL costs."""

import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from measure import ROOT, Report, build, logged, medians, run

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
