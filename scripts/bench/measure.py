"""Runs and times commands, counts their events, and prints the results."""

import json
import re
import shutil
import statistics
import subprocess
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
RELEASE = ROOT / "target/release"
SCRATCH = ROOT / "target/bench"
EVENTS = SCRATCH / "events"
Command = Sequence[str | Path]


class WrongCount(Exception):
    """A tool did not see what it should have, so its time means nothing."""


@dataclass(frozen=True)
class Timed:
    seconds: float
    output: str

    def number(self, pattern: str = r"([\d.]+) ns") -> float:
        found = re.search(pattern, self.output)
        if not found:
            raise WrongCount(f"no {pattern!r} in:\n{self.output}")
        return float(found[1])


def build(source: str, *flags: str) -> Path:
    program = SCRATCH / "-".join([Path(source).stem, *(f.strip("-") for f in flags)])
    path = Path(__file__).parent / "programs" / source
    options = ["-O2", "-g", "-Wall", "-Werror"]
    subprocess.run(["gcc", *options, path, "-o", program, *flags], check=True)
    return program


def run(command: Command) -> Timed:
    shutil.rmtree(EVENTS, ignore_errors=True)
    start = time.perf_counter()
    done = subprocess.run(
        command, cwd=SCRATCH, capture_output=True, text=True, check=False
    )
    seconds = time.perf_counter() - start
    if done.returncode:
        raise WrongCount(f"{command} failed:\n{done.stdout}{done.stderr}")
    return Timed(seconds, done.stdout + done.stderr)


def watched(flags: str, command: Command) -> Command:
    launcher = RELEASE / "memwatch-run"
    return [
        launcher,
        "--quiet",
        f"--output={EVENTS}",
        "--max-output=64GiB",
        *flags.split(),
        "--",
        *command,
    ]


def count_events(kind: str) -> int:
    """Fails if the last run has skipped, dropped or missed anything."""
    folder = EVENTS / "latest"
    totals = json.loads((folder / "run.json").read_text())["outcome"]
    found = dict.fromkeys(
        [f'{{"type":"{kind}"', '{"type":"diagnostic"', '"via":"diff"'], 0
    )
    for log in folder.glob("*.jsonl"):
        with log.open("rb") as file:
            while block := file.read(1 << 24) + file.readline():
                for text in found:
                    found[text] += block.count(text.encode())
    count, *troubles = found.values()
    if totals["skipped"] or totals["dropped"] or any(troubles):
        raise WrongCount(f"the run in {folder} is incomplete: {totals}, {found}")
    return count


def expect(what: str, found: int, wanted: int) -> None:
    if found != wanted:
        raise WrongCount(f"{what}: {found} instead of {wanted}")


def logged(flags: str, command: Command, kind: str, wanted: int) -> Timed:
    timed = run(watched(flags, command))
    expect(f"{kind} events under {flags}", count_events(kind), wanted)
    return timed


def medians(rounds: int, *ways: Callable[[], float]) -> list[float]:
    """The ways take turns, so that a slow minute of the machine hits them all."""
    results = [[way() for way in ways] for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*results, strict=True)]


@dataclass
class Report:
    rows: list[str] = field(default_factory=list)

    def figure(self, name: str, value: float, unit: str) -> None:
        print(f"  {name:<64}{value:>12,.1f} {unit}", flush=True)

    def at_least(self, work: str, ratio: float, target: float) -> None:
        self.add(work, ratio, f"at least {target:g}", ratio >= target)

    def at_most(self, work: str, ratio: float, target: float) -> None:
        self.add(work, ratio, f"at most {target:g}", ratio <= target)

    def add(self, work: str, ratio: float, target: str, is_met: bool) -> None:
        self.rows.append(
            f"| {work} | {ratio:,.2f} | {target} | {'met' if is_met else 'MISSED'} |"
        )

    def print(self) -> None:
        print(
            "\n| Ratio | Measured | Target | |\n|---|---|---|---|", *self.rows, sep="\n"
        )
