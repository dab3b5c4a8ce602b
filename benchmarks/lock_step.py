"""Lock-step against the bare loop, and against DISROPT where that is installed."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median

from benchmarks import disropt_peer
from benchmarks.networks import in_neighbours, ring_scenario
from byzobs import Result, Scenario, run
from byzobs.runlog.summary import Summary

REPEATS = int(os.environ.get("REPEATS", 3))
ROUNDS = {7: 2000, 50: 250}


def bare_loop(nodes: int, rounds: int, how: str = "fork") -> tuple[float, float]:
    """Seconds of start-up, and rounds per second."""
    launched_s = time.monotonic()
    command = [sys.executable, "-m", "benchmarks.bare_loop", str(rounds), how]
    done = subprocess.run(
        command, input=json.dumps(in_neighbours(nodes)), capture_output=True, text=True, check=True
    )
    first_tick_s, rate = json.loads(done.stdout)
    return first_tick_s - launched_s, rate


def logged(carry_out: Callable[..., Result], scenario: Scenario) -> Summary:
    with tempfile.TemporaryDirectory() as folder:
        return carry_out(scenario, out=Path(folder) / "run.db", history=False).summary


def compare(nodes: int) -> None:
    """Runs take turns with the baselines, and each figure is the median of its repeats."""
    rounds = ROUNDS[nodes]
    bare, peer, ours = [], [], {False: [], True: []}
    for _ in range(REPEATS):
        bare.append(bare_loop(nodes, rounds)[1])
        for noisy, rates in ours.items():
            summary = logged(run, ring_scenario(nodes, rounds, noisy=noisy))
            assert {node.status for node in summary.nodes.values()} == {"tracking"}
            rates.append(summary.steps_per_second)
        peer.append(disropt_peer.rounds_per_second(in_neighbours(nodes), rounds))
    for noisy, rates in ours.items():
        ratios = sorted(rate / baseline for rate, baseline in zip(rates, bare, strict=True))
        print(
            f"{nodes} nodes, {'with' if noisy else 'no'} noise: {median(rates):.0f} steps/s = "
            f"{median(ratios):.2f} × the bare loop ({median(bare):.0f}/s; "
            f"the ratios span {ratios[0]:.2f} to {ratios[-1]:.2f})"
            + (f", {median(rates) / median(peer):.2f} × DISROPT" if all(peer) else ""),
            flush=True,
        )


if __name__ == "__main__":
    for size in ROUNDS:
        compare(size)
