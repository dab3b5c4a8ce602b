"""What choosing by age costs where it cannot help: `honest-setup` networks whose liars speak only now and then."""

import logging
from dataclasses import replace

import networkx as nx
import numpy as np

from byzobs import AttackView, Scenario, make_scenario, simulate

TRIALS = 40


def now_and_then(view: AttackView) -> np.ndarray | None:
    """Honest during the set-up. After that it is silent, but for a lie at one step in ten."""
    if view.step < 12:
        return view.estimate
    return view.estimate + view.rng.normal(size=len(view.estimate)) if view.rng.random() < 0.1 else None


def honest_setup(seed: int, noisy: bool, steps: int) -> Scenario:
    """Each listener has just three parents, and links that run both ways, so that cycles can form."""
    rng = np.random.default_rng(seed)
    graph = nx.empty_graph(3)
    for node in range(3, 9):
        graph.add_edges_from((int(parent), node) for parent in rng.choice(node, 3, replace=False))
    sensors = [{"nodes": range(3), "C": 1, "R": 0.01 * noisy}]
    faults = [{"nodes": [int(rng.integers(5))], "attack": now_and_then}]
    growth = rng.uniform(1, 1 + 25 / steps)  # the state must stay small enough for the noise to show
    return make_scenario([[growth]], graph, sensors, f=1, faults=faults, Q=1e-3 * noisy, steps=steps, seed=seed)


def worst_rms(scenario: Scenario) -> float:
    result = simulate(scenario)
    errors = (result.estimates - result.truth[:, None])[20:, result.regular]
    return float(np.sqrt((errors**2).mean(axis=0)).max())


def main() -> None:
    logging.getLogger("byzobs").setLevel(logging.ERROR)
    scenarios = [honest_setup(seed, True, 100 if seed % 2 else 300) for seed in range(TRIALS)]
    ratios = np.array([worst_rms(each) / worst_rms(replace(each, healing=False)) for each in scenarios])
    print(
        f"The worst node's RMS error with healing, over that without, in {TRIALS} noisy runs: "
        f"{ratios.min():.2f} at best, {np.median(ratios):.2f} at the median, {ratios.max():.2f} at worst."
    )
    converged = sum(simulate(honest_setup(seed, False, 150)).verdict == "tracking" for seed in range(TRIALS))
    print(f"With no noise, {converged} of {TRIALS} converge.")


if __name__ == "__main__":
    main()
