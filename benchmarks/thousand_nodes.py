"""1,000 node processes in real time, with `report_every = 20` and liars. NODES and RATE_HZ change the trial."""

import os
import sys
import tempfile
import time
from pathlib import Path

import networkx as nx
import numpy as np
import psutil

from byzobs import Scenario, make_scenario
from byzobs.runlog.records import Row
from coordinator.runs import run_scenario

NODES = int(os.environ.get("NODES", 1000))
RATE_HZ = float(os.environ.get("RATE_HZ", 0.4))
STEPS, GROUP = 60, 10


def scenario() -> Scenario:
    """A directed ring in which each node hears the four before it. Of each ten nodes, four have a sensor.

    In every other group of ten, one sensor tells each of its listeners another lie.
    """
    graph = nx.DiGraph(((node - back) % NODES, node) for node in range(NODES) for back in range(1, 5))
    sensors = [{"nodes": [node for node in range(NODES) if node % GROUP < 4], "measures": [1]}]
    faults = [{"nodes": range(3, NODES, 2 * GROUP), "kind": "equivocate"}]
    run = {"steps": STEPS, "period": 1 / RATE_HZ, "report_every": 20}
    return make_scenario([[0.8, 0.6], [-0.6, 0.8]], graph, sensors, f=1, faults=faults, **run)


def main() -> None:
    samples: list[tuple[float, float, int]] = []
    free_before = psutil.virtual_memory().available

    def sample(_: Row) -> None:
        samples.append((time.process_time(), psutil.cpu_percent(), psutil.virtual_memory().available))

    with tempfile.TemporaryDirectory() as folder:
        summary = run_scenario(scenario(), Path(folder) / "run.db", watchers=[sample])
    cpu_s, busy, free = np.array(samples).T
    nodes = summary.nodes.values()
    regular = [node for node in nodes if node.role == "regular"]
    print(
        f"{NODES} nodes, {NODES - len(regular)} of them liars, at {summary.steps_per_second:.2f} Hz: "
        f"{summary.verdict}\n"
        f"  {sum(node.status == 'tracking' for node in regular)} of {len(regular)} regular nodes track, "
        f"with a worst error of {summary.worst_error:.1e}\n"
        f"  {sum(node.missed_ticks for node in nodes)} late reports, {len(summary.gaps)} gaps in the log\n"
        f"  start-up {summary.startup_seconds:.0f} s, memory {(free_before - free.min()) / 2**30:.1f} GB, "
        f"cores {np.median(busy):.0f}% busy, "
        f"coordinator {1e6 * (cpu_s[-1] - cpu_s[0]) / len(cpu_s) / NODES:.1f} µs per node and step"
    )
    sys.exit(summary.verdict != "tracking")


if __name__ == "__main__":
    main()
