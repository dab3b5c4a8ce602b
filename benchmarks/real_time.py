"""The highest rate at which under 1% of reports miss their period, and the latency at that rate."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.networks import ring_scenario
from byzobs.runlog.reader import RunLog
from coordinator import run

SECONDS, LEAST_STEPS = 10, 1000
RATES_HZ = {7: [50, 100, 150, 200, 250, 300, 400, 500, 700], 50: [10, 15, 20, 25, 30, 40, 50, 70]}


def trial(nodes: int, rate_hz: int) -> tuple[float, float, float]:
    """The share of reports missed, and the median and 99th percentile from a tick to its last report, in ms."""
    steps = max(SECONDS * rate_hz, LEAST_STEPS)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "run.db"
        summary = run(ring_scenario(nodes, steps, period=1 / rate_hz), out=path, history=False).summary
        with RunLog(path) as log:
            latencies_ms = [1000 * row.latency_s for row in log.rows()]
    missed = sum(node.missed_ticks for node in summary.nodes.values()) / nodes + steps + 1 - len(latencies_ms)
    return missed / steps, *np.percentile(latencies_ms, [50, 99])


def main() -> None:
    for nodes, rates in RATES_HZ.items():
        best = "no rate tried"
        for rate_hz in rates:
            missed, median_ms, worst_ms = trial(nodes, rate_hz)
            line = (
                f"{rate_hz} Hz: {missed:.2%} missed, latency {median_ms:.1f} ms (median), {worst_ms:.1f} ms (99%)"
            )
            print(f"  {nodes} nodes at {line}", flush=True)
            if missed >= 0.01:
                break
            best = line
        print(f"{nodes} nodes in real time: {best}")


if __name__ == "__main__":
    main()
