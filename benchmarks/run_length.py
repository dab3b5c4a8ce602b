"""A run ten times as long takes ten times the time, and no more memory."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

SCENARIO = """
f = 1
[plant]
A = [[1.0]]
Q = 0.01
recording = "readings.csv"
[network]
edges = [[1, 4], [2, 4], [3, 4]]
[[sensor]]
nodes = [1, 2, 3]
C = [[1.0]]
R = 0.1
"""


def measure(command: str, rows: int) -> tuple[float, float]:
    """Seconds of stepping, and the peak memory in MB of the largest process."""
    with tempfile.TemporaryDirectory() as folder:
        readings = np.random.default_rng(0).normal(size=(rows, 3))
        np.savetxt(Path(folder, "readings.csv"), readings, "%.4f", ",", header="1,2,3", comments="")
        Path(folder, "s.toml").write_text(SCENARIO)
        arguments = [sys.executable, "-m", "byzobs", command, "s.toml", "--out", "run.db", "--json"]
        with subprocess.Popen(arguments, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
            assert process.stdout
            summary = json.load(process.stdout)
            usage = os.wait4(process.pid, 0)[2]
    return summary["steps"] / summary["steps_per_second"], usage.ru_maxrss / 1024


def main() -> None:
    for command, rows in ("simulate", 30_000), ("run", 5000):
        (short_s, short_mb), (long_s, long_mb) = measure(command, rows), measure(command, 10 * rows)
        print(
            f"{command}, {10 * rows:,} recorded steps against {rows:,}: {long_s / short_s:.1f} × the time, "
            f"{long_mb / short_mb:.2f} × the memory ({long_mb:.0f} MB)"
        )


if __name__ == "__main__":
    main()
