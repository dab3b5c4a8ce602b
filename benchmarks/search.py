"""The search of `byzobs chaos --search`, on the networks and plants that are hardest for the bound.

    make bench ONLY=search SECONDS=60 SEED=1

SECONDS is the time for all the families together. The best attacks are saved in `runs/`.
"""

import os
import sys
from collections.abc import Callable
from functools import partial
from itertools import pairwise

import networkx as nx
import numpy as np

from byzobs import Scenario, make_scenario
from byzobs.arrays import Floats
from byzobs.scenario.options import new_run_path
from byzobs.terminal import print_table
from byzobs_lab.chaos.search.climb import Search
from byzobs_lab.chaos.search.outcome import conclude_search

HUB = 999  # a source that every layer hears, so that one liar reaches them all


def turn(degrees: float) -> Floats:
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return np.array([[cos, -sin], [sin, cos]])


def corner_layers(hops: int, hub: int) -> nx.DiGraph:
    """Each layer is a ring of four around a centre. A node of the ring hears two of the ring before it."""
    graph = nx.DiGraph()
    for here in range(5, 5 * hops + 1, 5):
        above = here - 5
        for j in range(4):
            graph.add_edges_from((sender, here + j) for sender in (above + (j - 1) % 4, above + j, here + 4, hub))
        graph.add_edges_from((sender, here + 4) for sender in (above + 4, above, above + 2, hub))
    return graph


def turning_layers(degrees: float, hops: int = 14, steps: int = 90) -> Scenario:
    graph = corner_layers(hops, HUB)
    sensors = [{"nodes": [*range(5), HUB], "C": np.eye(2), "R": 1.0}]
    return make_scenario(turn(degrees), graph, sensors, f=1, Q=1e-2, steps=steps)


def scalar_layers(hops: int = 14, steps: int = 90, noisy: bool = True) -> Scenario:
    """Layers of four, each of which hears the whole layer before it."""
    edges = [(a, b) for b in range(4, 4 * hops + 4) for a in (*range(b // 4 * 4 - 4, b // 4 * 4), HUB)]
    sensors = [{"nodes": [*range(4), HUB], "C": 1, "R": 0.04 if noisy else None}]
    return make_scenario([[1.0]], edges, sensors, f=1, Q=1e-3 if noisy else None, steps=steps)


def many_modes(states: int = 128, steps: int = 150) -> Scenario:
    """Every mode moves every state. Three layers gather the estimates of twelve sources."""
    U = np.linalg.qr(np.random.default_rng(1).normal(size=(states, states)))[0]
    layers = [list(range(12)), *([*range(100 + 4 * hop, 104 + 4 * hop)] for hop in range(3))]
    edges = [
        (sender, node)
        for above, here in pairwise(layers)
        for j, node in enumerate(here)
        for sender in (*(above[(3 * j + i) % len(above)] for i in range(3)), HUB)
    ]
    sensors = [{"nodes": [*layers[0], HUB], "C": np.eye(states), "R": 1.0}]
    return make_scenario(U @ np.diag(np.linspace(0.9, 1, states)) @ U.T, edges, sensors, f=1, Q=1e-2, steps=steps)


def lossy_ring(nodes: int = 24, steps: int = 150) -> Scenario:
    sensors = [{"nodes": range(5), "C": np.eye(2), "R": 0.04}]
    graph, loss = nx.circulant_graph(nodes, range(1, 5)), {"kind": "loss", "rate": 0.2}
    return make_scenario(turn(30), graph, sensors, f=1, Q=1e-3, steps=steps, faults=[loss])


FAMILIES: dict[str, Callable[[], Scenario]] = {
    **{f"layers turning {degrees}": partial(turning_layers, degrees) for degrees in (10, 45, 60, 135)},
    "scalar layers": scalar_layers,
    "many modes": many_modes,
    "ring with loss": lossy_ring,
}


def main() -> None:
    def setting(name: str, default: int) -> int:
        if not (text := os.environ.get(name, str(default))).isdecimal():
            sys.exit(f"{name} is {text!r}. Give a whole number.")
        return int(text)

    seconds, seed, out = setting("SECONDS", 600), setting("SEED", 0), new_run_path("search")
    rows, violated = [], []
    for family, make in FAMILIES.items():
        search = Search(make(), seed)
        search.run(seconds / len(FAMILIES), None)
        result = conclude_search(search, seed, out / family.replace(" ", "-"))
        print(f"{family}: {result.message}", flush=True)
        worst = {goal: best.peak.ratio for goal, best in search.best.items()}
        figures = search.honest_error, worst.get("error", 0), worst.get("width", 0)
        rows.append(
            (family, f"{search.trials:,}", *(f"{x:.3g}" for x in figures), f"{worst.get('degraded', 0):.1%}")
        )
        violated += [family] * (result.verdict == "violated")
    print_table(("family", "trials", "error ÷ bound, no liar", "error ÷ bound", "width", "not tracking"), rows)
    print(f"Seed {seed}. The best attacks are in {out}")
    sys.exit(f"Violated: {', '.join(violated)}" if violated else 0)


if __name__ == "__main__":
    main()
