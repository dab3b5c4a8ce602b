"""The resident memory of `byzobs node` over a long run, and what it writes to disk.

Run as `python -m benchmarks.node_memory [STEPS]`. Exits with 1 if a node passes 75 MB or grows.
"""

import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import psutil

from byzobs.scenario.build import make_scenario
from byzobs.terminal import print_table, progress
from deploy.local.ports import standing_ports
from deploy.provision import provision
from sensor_node import estimates

LIMIT_MB = 75
MAX_GROWTH = 1.01
SAMPLES = 10
NODES = {"1": "hwmon driver", "2": "driver that always fails", "3": "command driver", "4": "no sensor, metrics"}


def provision_network(folder: Path) -> None:
    """Endless and in lock-step, so that the steps pass as fast as they can."""
    (folder / "temp1_input").write_text("21500\n")
    drivers = [
        {"kind": "hwmon", "device": str(folder), "channel": "temp1"},
        {"kind": "hwmon", "device": str(folder), "channel": "temp2"},
        {"kind": "command", "run": ["yes", "21.5"]},
    ]
    sensors = [{"nodes": [n], "C": [[1, 0]], "R": 0.01, "driver": driver} for n, driver in enumerate(drivers, 1)]
    edges = [(1, 4), (2, 4), (3, 4), (4, 1)]
    provision(make_scenario([[1, 0.1], [0, 1]], edges, sensors, f=1, Q=1e-4, endless=True), folder / "bundles")


def start(stack: ExitStack, *arguments: object) -> psutil.Process:
    command = [sys.executable, "-m", "byzobs", *map(str, arguments)]
    process = stack.enter_context(subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL))
    stack.callback(process.terminate)
    return psutil.Process(process.pid)


def measure(steps: int) -> dict[str, list[tuple[float, int]]]:
    """For each node, its resident MB and the bytes that it has written, after each tenth of the run."""
    samples: dict[str, list[tuple[float, int]]] = {name: [] for name in NODES}
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        provision_network(folder)
        bundles, metrics = folder / "bundles", ["--metrics", *standing_ports(1)]
        nodes = {name: start(stack, "node", bundles / name, *metrics * (name == "4")) for name in NODES}
        start(stack, "coordinate", bundles / "coordinator")
        stalled_reader = estimates(bundles / "1", timeout_s=120)
        next(stalled_reader)
        advance = stack.enter_context(progress("steps", steps))
        for sample in range(1, SAMPLES + 1):
            while (step := next(estimates(bundles / "4", timeout_s=120)).step) < sample * steps // SAMPLES:
                advance(step)
                time.sleep(0.2)
            for name, node in nodes.items():
                samples[name].append((node.memory_info().rss / 1e6, node.io_counters().write_bytes))
    return samples


def main(steps: int = 100_000) -> bool:
    rows, passed = [], True
    for name, samples in measure(steps).items():
        (early_mb, early_bytes), (last_mb, last_bytes) = samples[0], samples[-1]
        most_mb = max(megabytes for megabytes, _ in samples)
        passed &= most_mb < LIMIT_MB and most_mb / early_mb < MAX_GROWTH
        figures = f"{early_mb:.1f}", f"{last_mb:.1f}", f"{most_mb / early_mb:.4f}", f"{last_bytes - early_bytes}"
        rows.append((NODES[name], *figures))
    header = [
        "node",
        f"MB at step {steps // SAMPLES:,}",
        f"MB at {steps:,}",
        "highest / first",
        "bytes written between",
    ]
    print_table(header, rows)
    print(
        f"Every node is under {LIMIT_MB} MB, and flat." if passed else f"A node is over {LIMIT_MB} MB, or grows."
    )
    return passed


if __name__ == "__main__":
    sys.exit(0 if main(*map(int, sys.argv[1:2])) else 1)
