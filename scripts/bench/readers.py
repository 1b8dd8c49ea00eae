"""What reading a large run costs."""

import json
import re
import shutil
import subprocess
from pathlib import Path

from measure import EVENTS, RELEASE, ROOT, SCRATCH, Report, expect, logged, run
from writes import MILLION, program

KEPT = SCRATCH / "kept"


def keep_run(count: int) -> None:
    logged("--watch=counter", [program(), "counter", str(count)], "write", count)
    shutil.rmtree(KEPT, ignore_errors=True)
    EVENTS.rename(KEPT)


def summing_up(report: Report) -> None:
    keep_run(10 * MILLION)
    timed = ["/usr/bin/time", "-f", "%M KiB"]
    ours = run([*timed, RELEASE / "memwatch", "report", "--json", KEPT])
    counts = json.loads(ours.output.splitlines()[0])["by_type"]
    expect("report's writes", counts["write"], 10 * MILLION)
    by_type = "reduce inputs.type as $type ({}; .[$type] += 1)"
    jq = run(["jq", "-n", by_type, *KEPT.glob("latest/*.jsonl")])
    expect("jq's writes", json.loads(jq.output)["write"], 10 * MILLION)
    report.figure("report", ours.seconds, "s")
    report.figure("jq", jq.seconds, "s")
    report.at_least("jq against report", jq.seconds / ours.seconds, 5)
    report.at_most("report's peak, MB", ours.number(r"(\d+) KiB") * 1.024e-3, 200)


def page(report: Report) -> None:
    keep_run(MILLION)
    serve = [RELEASE / "memwatch", "ui", str(KEPT)]
    with subprocess.Popen([*map(str, serve)], stdout=subprocess.PIPE, text=True) as ui:
        try:
            assert ui.stdout
            url = re.findall(r"http://\S+", ui.stdout.readline())[0]
            modules = f"NODE_PATH={ROOT}/target/node/node_modules"
            script = Path(__file__).with_name("open_page.js")
            shown = run(["env", modules, "node", script, url])
        finally:
            ui.terminate()
    expect("millions of events listed", int(shown.number(r"of (\d+),\d+,\d+")), 1)
    report.at_most("Opening 1,000,000 events, s", shown.number(r"([\d.]+) s"), 2)
