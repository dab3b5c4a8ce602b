"""The coordinator's CPU time per node and step, with full reports and with `report_every = 20`.

It counts all of the coordinator's threads. While the nodes settle they report each change at once, so the
first steps are shown apart.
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
BURST_S = 0.02
SETTLING_STEPS, STEPS = 40, {"lock-step": 240, "real time": 120}


def coordinator_cpu_us(clock: str, report_every: int) -> tuple[float, float]:
    """Once the nodes have settled, and over all the steps."""
    period_s = PERIOD_S if clock == "real time" else 0.0
    scenario = ring_scenario(NODES, STEPS[clock], period=period_s, report_every=report_every)
    marks: list[tuple[int, float]] = []
    logged_s = 0.0

    def mark(row: Row) -> None:
        # Rows are logged a window at a time, and only the last of each tells what the window has cost.
        nonlocal logged_s
        if time.monotonic() - logged_s < BURST_S and marks:
            marks.pop()
        marks.append((row.step, time.process_time()))
        logged_s = time.monotonic()

    def cost_us(first_step: int) -> float:
        (first, began_s), *_, (last, ended_s) = (each for each in marks if each[0] >= first_step)
        return 1e6 * (ended_s - began_s) / (last - first) / NODES

    with tempfile.TemporaryDirectory() as folder:
        run_scenario(scenario, Path(folder) / "run.db", watchers=[mark])
    return cost_us(SETTLING_STEPS), cost_us(0)


if __name__ == "__main__":
    for name in STEPS:
        (full_us, all_full_us), (thinned_us, all_thinned_us) = (
            coordinator_cpu_us(name, every) for every in (1, 20)
        )
        print(
            f"{NODES} nodes, {name}: {thinned_us:.1f} µs per node and step with report_every = 20, "
            f"which is {thinned_us / full_us:.2f} × the {full_us:.1f} µs with full reports; "
            f"with the first {SETTLING_STEPS} steps, {all_thinned_us / all_full_us:.2f} ×",
            flush=True,
        )
