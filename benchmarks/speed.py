"""Lock-step against the bare loop and DISROPT, start-up, scale, and the cost of `simulate`."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median

from benchmarks import disropt_peer
from benchmarks.networks import in_neighbours, ring_scenario
from byzobs import Scenario
from byzobs.runlog.summary import Summary
from coordinator import Result, run, simulate

REPEATS = 5
ROUNDS = {7: 2000, 50: 250, 200: 200}


def bare_loop(nodes: int, rounds: int, how: str = "fork") -> tuple[float, float]:
    """Seconds of start-up, and rounds a second."""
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


def lock_step(nodes: int) -> float:
    """Runs take turns with the baselines, and each figure is the median of its repeats."""
    rounds = ROUNDS[nodes]
    pairs, peers = [], []
    for _ in range(REPEATS):
        pairs.append((bare_loop(nodes, rounds), logged(run, ring_scenario(nodes, rounds))))
        if peer := disropt_peer.rounds_per_second(in_neighbours(nodes), rounds):
            peers.append((pairs[-1][1].steps_per_second / peer, peer))
    assert all(ours.verdict == "tracking" for _, ours in pairs)
    rate = median(ours.steps_per_second for _, ours in pairs)
    ratios = sorted(ours.steps_per_second / bare[1] for bare, ours in pairs)
    print(
        f"{nodes} nodes: {rate:.0f} steps/s = {median(ratios):.2f} × the bare loop "
        f"({median(bare[1] for bare, _ in pairs):.0f}/s; the ratios span {ratios[0]:.2f} to {ratios[-1]:.2f})"
    )
    if peers:
        ratio, peer_rate = map(median, zip(*peers, strict=True))
        print(f"  {ratio:.2f} × DISROPT ({peer_rate:.0f}/s)")
    else:
        print("  DISROPT is not installed")
    if nodes == 50:
        startup_s = median(ours.startup_seconds for _, ours in pairs)
        baselines = {"forked": median(bare[0] for bare, _ in pairs), "spawned": bare_loop(nodes, 1, "exec")[0]}
        for how, bare_s in baselines.items():
            print(
                f"  start-up {startup_s:.2f} s = {startup_s / bare_s:.2f} × the {how} bare loop ({bare_s:.2f} s)"
            )
    return rate


def under_attack(nodes: int) -> Summary:
    scenario, before_s = ring_scenario(nodes, ROUNDS[nodes], liar=True), time.process_time()
    summary = logged(run, scenario)
    coordinator_us = 1e6 * (time.process_time() - before_s) / nodes / summary.steps
    print(
        f"{nodes} nodes under attack: {summary.verdict}, {summary.steps_per_second:.1f} steps/s, "
        f"started in {summary.startup_seconds:.1f} s; the coordinator took {coordinator_us:.0f} µs a node-step"
    )
    return summary


def simulated_cost_s(nodes: int, steps: int, states: int = 8) -> float:
    """Seconds a node-step."""
    return 1 / nodes / logged(simulate, ring_scenario(nodes, steps, states)).steps_per_second


def cost_ratio(large: tuple[int, ...], small: tuple[int, ...]) -> float:
    """The two take turns, since a shared machine's speed drifts."""
    return median(simulated_cost_s(*large) / simulated_cost_s(*small) for _ in range(REPEATS))


def main() -> None:
    lock_step(7)
    rate_50 = lock_step(50)
    growth = 50 * under_attack(50).steps_per_second / (200 * under_attack(200).steps_per_second)
    print(f"  a node-step costs {growth:.2f} × as much at 200 as at 50")
    small_s = median(simulated_cost_s(50, 600) for _ in range(REPEATS))
    print(
        f"simulate, 50 nodes: {1e6 * small_s:.0f} µs a node-step; {1 / (50 * small_s * rate_50):.1f} × run's speed"
    )
    print(f"  a node-step at 5,000 nodes: {cost_ratio((5000, 40), (500, 40)):.2f} × at 500")
    print(f"  a step with 200 states in 100 modes: {cost_ratio((50, 600, 200), (50, 600, 8)):.2f} × with 8")


if __name__ == "__main__":
    main()
