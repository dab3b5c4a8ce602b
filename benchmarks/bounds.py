"""Does the bound hold whenever a node says `tracking`, is it tight, and is `check`'s expected error right?

The cases are a noisy target in a plane and random plants, and the 52-state grid where its data is present.
`FUSION=0` leaves out the runs with fusion, which take the longest.
"""

import logging
import os
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import networkx as nx
import numpy as np

from byzobs import Result, Scenario, check, load_scenario, make_scenario, simulate
from byzobs.faults import LIES, Fault

GRID = Path(__file__).resolve().parents[2] / "shared" / "cases" / "two-area-grid.toml"
RANDOM_PLANTS = 6
ATTACKS = [kind for kind in LIES if kind not in ("custom", "flood", "garbage")]  # those two act as `silent` here


class Figures(NamedTuple):
    covered: float  # the share of the states and steps that say `tracking` which lie within the bound
    worst: float  # the largest error among them, in bounds
    width: float  # the median bound over the 99th percentile of the error, at the median node and state
    tracking: float  # the share of steps, once settled
    unbounded: float  # the share of the states and steps that say `tracking` whose bound is null
    rms: np.ndarray  # of ‖x̂ − x‖ at each regular node, once settled


def measure(result: Result, settled_step: int) -> Figures:
    errors = np.abs(result.estimates - result.truth[:, None])[:, result.regular]
    bounds, tracking = result.bounds[:, result.regular], result.status[:, result.regular] == "tracking"
    in_bounds = (errors / bounds)[tracking[..., None] & ~np.isnan(bounds)]  # a null bound promises nothing
    late = [np.where(tracking[..., None], each, np.nan)[settled_step:] for each in (bounds, errors)]
    with warnings.catch_warnings(action="ignore"):
        width = np.nanmedian(np.nanmedian(late[0], axis=0) / np.nanpercentile(late[1], 99, axis=0))
    rms = np.sqrt(np.nanmean((errors[settled_step:] ** 2).sum(axis=2), axis=0))
    shares = tracking[settled_step:].mean(), np.isnan(bounds[tracking]).mean()
    return Figures((in_bounds <= 1).mean(), in_bounds.max(), width, *shares, rms)


def planar_target(steps: int = 600, **settings) -> Scenario:
    """Four sensors see east and four see north, on a ring of twelve."""
    sensors = [{"nodes": range(4), "measures": 1, "R": 0.01}, {"nodes": range(6, 10), "measures": 2, "R": 0.01}]
    A, graph = np.eye(4) + 0.1 * np.eye(4, k=2), nx.circulant_graph(12, range(1, 5))
    return make_scenario(A, graph, sensors, f=1, x0=[10, -5, 1, 2], Q=1e-3, steps=steps, **settings)


def random_plant(seed: int, steps: int = 600, **settings) -> Scenario:
    """Five sensors, each with a C and an R of its own, on a ring of ten."""
    rng = np.random.default_rng(seed)
    states = int(rng.integers(2, 6))
    A = rng.normal(size=(states, states))
    A *= rng.uniform(0.95, 1.01) / np.abs(np.linalg.eigvals(A)).max()
    sensors = {node: {"C": rng.normal(size=(2, states)), "R": 10 ** rng.uniform(-2.5, -1.5)} for node in range(5)}
    graph, Q = nx.circulant_graph(10, range(1, 5)), 10 ** rng.uniform(-4, -2)
    return make_scenario(A, graph, sensors, f=1, Q=Q, steps=steps, seed=seed, **settings)


def trials(scenario: Scenario, attacks: list[str]) -> Iterator[tuple[str, Scenario]]:
    liar, restarted, listener = (scenario.network.names[index] for index in (1, 2, -1))
    middle = scenario.run.steps // 2
    yield "healthy", scenario.varied(faults=())
    for kind in attacks:
        yield kind, scenario.varied(faults=(Fault(kind, (liar,)),))
    lie = Fault("equivocate", (liar,))
    yield "loss", scenario.varied(faults=(lie, Fault("loss", rate=0.3)))
    kills = Fault("kill", (restarted,), middle, middle + 40), Fault("kill", (listener,), middle + 20, middle + 60)
    yield "restarts", scenario.varied(faults=(lie, *kills))


def cases(fusion: bool) -> Iterator[tuple[str, Scenario, list[str], int]]:
    yield "planar target", planar_target(fusion=fusion), ATTACKS, 100
    for seed in range(RANDOM_PLANTS):  # each with some of the attacks
        yield "random plants", random_plant(seed, fusion=fusion), ATTACKS[seed::RANDOM_PLANTS], 100
    if GRID.exists():
        grid = load_scenario(GRID)
        yield "two-area grid", replace(grid, fusion=fusion, run=replace(grid.run, steps=1600)), ["stealth"], 600
    else:
        print("The grid's data is not beside the checkout, so that case is left out.")


def main() -> None:
    logging.getLogger("byzobs").setLevel(logging.ERROR)
    for fusion in [choice == "1" for choice in os.environ.get("FUSION", "01")]:
        found: dict[str, list[Figures]] = {}
        healthy: dict[str, list[tuple[float, np.ndarray]]] = {}
        for name, scenario, attacks, settled_step in cases(fusion):
            for trial, varied in trials(scenario, attacks):
                found.setdefault(name, []).append(figures := measure(simulate(varied), settled_step))
                if trial == "healthy":
                    expected = np.array(list(check(varied).to_json()["expected_error"].values()))
                    alone = measure(simulate(replace(varied, vote=False)), settled_step)
                    healthy.setdefault(name, []).append((figures.tracking, expected / alone.rms))
        for name, runs in found.items():
            ratios = np.concatenate([ratio for _, ratio in healthy[name]])
            print(
                f"{name}, {'fusion' if fusion else 'LFRE'}, the worst of {len(runs)} runs: "
                f"{min(run.covered for run in runs):.2%} within the bound, "
                f"largest error {max(run.worst for run in runs):.2f} bounds, "
                f"median bound {max(run.width for run in runs):.2f} times the 99th percentile, "
                f"{max(run.unbounded for run in runs):.1%} null. "
                f"Healthy: tracking at {min(share for share, _ in healthy[name]):.2%} of steps, "
                f"expected error {ratios.min():.2f} to {ratios.max():.2f} times the measured.",
                flush=True,
            )


if __name__ == "__main__":
    main()
