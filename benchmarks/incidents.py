"""How often the true liar is the top suspect, and how often a fault-free noisy run has any incident."""

import networkx as nx
import numpy as np

from byzobs import make_scenario
from coordinator import simulate

TRIALS, FAULT_FREE_TRIALS = 50, 1000
NODES, SOURCES = 14, 5


def suspects(seed: int, noisy: bool, kind: str | None) -> tuple[str, list[str], int]:
    """A random plant on a ring, with sensors whose variances differ up to a hundredfold, and a random liar."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(3, 3))
    A *= rng.uniform(0.95, 1.02) / np.abs(np.linalg.eigvals(A)).max()
    sensors = [
        {"nodes": [node], "C": rng.normal(size=(2, 3)), "R": noisy * 10 ** rng.uniform(-4, -2)}
        for node in range(SOURCES)
    ]
    liar = str(rng.integers(NODES))
    faults = [{"nodes": [liar], "kind": kind}] if kind else []
    graph = nx.circulant_graph(NODES, range(1, 5))
    scenario = make_scenario(A, graph, sensors, f=1, faults=faults, Q=1e-4 * noisy, seed=seed, steps=150)
    summary = simulate(scenario, history=False).summary
    return liar, [suspect.node for suspect in summary.suspects], len(summary.incidents)


def main() -> None:
    for kind in ("constant", "bias", "equivocate"):
        trials = [suspects(seed, seed % 2 == 0, kind) for seed in range(TRIALS)]
        top = sum(named[:1] == [liar] for liar, named, _ in trials)
        alone = sum(named == [liar] for liar, named, _ in trials)
        print(f"{kind}: the liar is the top suspect in {top} of {TRIALS} runs, and the only one in {alone}")
    accusing = sum(bool(suspects(seed, True, None)[2]) for seed in range(FAULT_FREE_TRIALS))
    print(f"no fault, with noise: {accusing} of {FAULT_FREE_TRIALS} runs have an incident")


if __name__ == "__main__":
    main()
