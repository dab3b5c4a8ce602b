"""The coordinator's CPU time per node and step, with full reports and with `report_every = 20`.

It counts all of the coordinator's threads, from the first logged step to the last, and so leaves out start-up.
"""

import os
import tempfile
import time
from pathlib import Path

from benchmarks.networks import ring_scenario
from byzobs.runlog.records import Row
from coordinator.runs import run_scenario

NODES = int(os.environ.get("NODES", 200))
PERIOD_S = NODES / 400
STEPS = {"lock-step": 200, "real time": 120}


def coordinator_cpu_us(clock: str, report_every: int) -> float:
    period_s = PERIOD_S if clock == "real time" else 0.0
    scenario = ring_scenario(NODES, STEPS[clock], period=period_s, report_every=report_every)
    cpu_s: dict[int, float] = {}

    def mark(row: Row) -> None:
        cpu_s[row.step] = time.process_time()

    with tempfile.TemporaryDirectory() as folder:
        run_scenario(scenario, Path(folder) / "run.db", watchers=[mark])
    return 1e6 * (cpu_s[max(cpu_s)] - cpu_s[min(cpu_s)]) / (max(cpu_s) - min(cpu_s)) / NODES


if __name__ == "__main__":
    for name in STEPS:
        full_us, thinned_us = coordinator_cpu_us(name, 1), coordinator_cpu_us(name, 20)
        print(
            f"{NODES} nodes, {name}: {thinned_us:.1f} µs per node and step with report_every = 20, "
            f"which is {thinned_us / full_us:.2f} × the {full_us:.1f} µs with full reports",
            flush=True,
        )
