"""The CPU time of `simulate` per node and step on a healthy network, against that of release 0.1.

Each version runs in an interpreter of its own. They take turns, since a shared machine's speed drifts.
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median

from tests.released import unpack_release
from tests.support import ROOT

REPEATS, NODES, SETTLING_STEPS, STEPS = 5, 50, 200, 800
# It reads one line per trial. The first steps, in which nodes settle, are timed apart.
TRIALS = f"""
import sys, time
from benchmarks.networks import ring_scenario
from coordinator import simulate

def cpu_s(steps, noisy):
    scenario = ring_scenario({NODES}, steps, noisy=noisy)
    started_s = time.process_time()
    simulate(scenario, history=False)
    return time.process_time() - started_s

cpu_s(1, False)
for line in sys.stdin:
    noisy = line.strip() == "True"
    settling_s = cpu_s({SETTLING_STEPS}, noisy)
    print(settling_s, cpu_s({SETTLING_STEPS + STEPS}, noisy) - settling_s, flush=True)
"""


def start(folder: Path) -> subprocess.Popen[str]:
    command = [sys.executable, "-c", TRIALS]
    return subprocess.Popen(command, cwd=folder, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def trial(version: subprocess.Popen[str], noisy: bool) -> list[float]:
    print(noisy, file=version.stdin, flush=True)
    return [float(word) for word in version.stdout.readline().split()]


def main(release: Path) -> None:
    if not unpack_release(release):
        sys.exit("This checkout has no history, and so no source of release 0.1.")
    shutil.copytree(ROOT / "benchmarks", release / "benchmarks")
    with start(release) as old, start(ROOT) as new:
        for noisy in (False, True):
            pairs = [(trial(old, noisy), trial(new, noisy)) for _ in range(REPEATS)]
            starting, settled = (median(now[part] / then[part] for then, now in pairs) for part in (0, 1))
            whole = median(sum(now) / sum(then) for then, now in pairs)
            settled_us = 1e6 * median(now[1] for _, now in pairs) / NODES / STEPS
            print(
                f"{NODES} nodes, {'with' if noisy else 'no'} noise: {settled_us:.1f} µs per node and step = "
                f"{settled:.2f} × release 0.1; set-up and the first {SETTLING_STEPS} steps: {starting:.2f} ×; "
                f"a whole run of {SETTLING_STEPS + STEPS:,} steps: {whole:.2f} ×",
                flush=True,
            )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
