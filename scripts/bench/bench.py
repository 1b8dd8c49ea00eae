"""Measures memwatch against the program alone and against other tools, and prints the ratios.

Usage: bench.py [NAME...]
"""

import shutil
import sys

import clients
import databases
import overheads
import readers
import writes
from measure import SCRATCH, Report, WrongCount

BENCHMARKS = [
    writes.whole_runs,
    writes.engines,
    writes.burst,
    writes.neighbours,
    writes.many_variables,
    writes.memory,
    databases.pgbench,
    clients.go,
    clients.jdbc,
    databases.sqlite,
    overheads.allocations,
    overheads.start_up,
    readers.summing_up,
    readers.page,
]


def main(names: list[str]) -> None:
    known = {benchmark.__name__: benchmark for benchmark in BENCHMARKS}
    if unknown := set(names) - set(known):
        sys.exit(
            f"bench: there is no {', '.join(unknown)}; there are {', '.join(known)}"
        )
    SCRATCH.mkdir(parents=True, exist_ok=True)
    report, failures = Report(), []
    for name in names or known:
        print(name, flush=True)
        try:
            known[name](report)
        except WrongCount as failure:
            failures.append(f"bench: {name}: {failure}")
    report.print()
    if failures:
        sys.exit("\n".join(failures))
    shutil.rmtree(SCRATCH)


if __name__ == "__main__":
    main(sys.argv[1:])
