"""The size of a report, and how its size and memory grow with the run.

Run as `python -m benchmarks.report_size`. Exits with 1 if a figure misses its target.
"""

import subprocess
import sys
import tempfile
from dataclasses import replace
from itertools import chain, islice, repeat
from pathlib import Path

import msgspec
import numpy as np

from byzobs.feasibility.design.generate import generate_scenario
from byzobs.runlog.reader import RunLog
from byzobs.runlog.records import Timing
from byzobs.runlog.writer import LogWriter
from byzobs.terminal import print_table
from byzobs_lab.simulation import simulate_scenario

NODES, STEPS, LONG_STEPS = 50, 10_000, 1_000_000
MOST_BYTES, MOST_MEMORY_RATIO = 10e6, 1.25
# VmHWM, because ru_maxrss would carry over this process's own peak.
MEASURED = """
import time
from byzobs.cli import main
main(standalone_mode=False)
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0], time.process_time())
"""


def simulate_noisy(log: Path) -> None:
    """Noise makes every point of a line count, which is the costly case."""
    scenario = generate_scenario(NODES)
    plant = replace(scenario.plant, Q=1e-3 * np.eye(len(scenario.plant.A)))
    simulate_scenario(
        replace(scenario, plant=plant, run=replace(scenario.run, steps=STEPS)), log, show_progress=True
    )


def repeat_log(short: Path, long: Path) -> None:
    with RunLog(short) as log:
        writer = LogWriter.create(long, msgspec.structs.replace(log.info, steps=LONG_STEPS))
        rows = chain.from_iterable(each.rows() for each in repeat(log))
        for step, row in enumerate(islice(rows, LONG_STEPS + 1)):
            writer.add(msgspec.structs.replace(row, step=step))
        for node, detail in log.details().items():
            writer.set_detail(node, detail)
        writer.set_review(log.review())
        writer.close("finished", Timing())


def report(log: Path) -> tuple[int, int, float]:
    """The page's bytes, the peak memory in KiB, and the seconds of CPU."""
    done = subprocess.run([sys.executable, "-c", MEASURED, "report", log], stdout=subprocess.PIPE, check=True)
    memory_kib, cpu_s = done.stdout.split()[-2:]
    return log.with_suffix(".html").stat().st_size, int(memory_kib), float(cpu_s)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        short, long = Path(folder, "short.db"), Path(folder, "long.db")
        simulate_noisy(short)
        repeat_log(short, long)
        results = {STEPS: report(short), LONG_STEPS: report(long)}
    print_table(
        (f"steps of {NODES} nodes", "page, MB", "peak memory, MiB", "CPU, s"),
        [
            (f"{steps:,}", f"{size / 1e6:.2f}", f"{memory_kib / 1024:.0f}", f"{cpu_s:.1f}")
            for steps, (size, memory_kib, cpu_s) in results.items()
        ],
    )
    ratio = results[LONG_STEPS][1] / results[STEPS][1]
    print(f"Memory, long over short: {ratio:.2f} (target: at most {MOST_MEMORY_RATIO}).")
    sys.exit(ratio > MOST_MEMORY_RATIO or any(size >= MOST_BYTES for size, _, _ in results.values()))


if __name__ == "__main__":
    main()
