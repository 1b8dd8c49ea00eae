"""What memwatch costs a program in which nothing is watched."""

from measure import EVENTS, RELEASE, Report, build, expect, logged, medians, run


def allocations(report: Report) -> None:
    command = [build("allocations.c")]
    alone, launched = medians(
        7,
        lambda: run(command).seconds,
        lambda: logged("", command, "process.exit", 1).seconds,
    )
    report.figure("50,000,000 allocations alone", alone * 1e3, "ms")
    report.figure("under the launcher", launched * 1e3, "ms")
    report.at_most("malloc-heavy program / alone", launched / alone, 1.05)


def start_up(report: Report) -> None:
    loop = ["sh", "-c", "for i in $(seq 1000); do /bin/true; done"]

    def preloaded() -> float:
        variables = [
            f"LD_PRELOAD={RELEASE}/libmemwatch.so",
            f"MEMWATCH_OUTPUT={EVENTS}",
        ]
        timed = run(["env", *variables, *loop])
        expect("logs", len(list(EVENTS.glob("latest/*.jsonl"))), 1002)
        return timed.seconds

    alone, ours = medians(7, lambda: run(loop).seconds, preloaded)
    report.figure("1,000 starts of true alone", alone * 1e3, "ms")
    report.figure("under bare LD_PRELOAD", ours * 1e3, "ms")
    report.at_most("1,000 starts, bare preload / alone", ours / alone, 3)
