"""Random plants, sensors and graphs that have a guarantee, for the campaigns. The seed decides each one."""

from typing import Any

import networkx as nx
import numpy as np
import scipy.linalg

from byzobs import Scenario, check, make_scenario
from byzobs.arrays import Floats

# Each family's share. A campaign with fusion costs three times as much as one without.
FAMILIES = {
    "no noise": 0.3,
    "noise": 0.66,
    "fusion with sources": 0.02,
    "fusion without sources": 0.02,
}
MOST_DRAWS = 100
SLOWEST_RADIUS = 0.9  # with no noise, a slower observer makes each campaign many hundred steps long


def random_scenario(seed: int, number: int) -> Scenario:
    """Its name is its family."""
    rng = np.random.default_rng([seed, number])
    family = str(rng.choice(list(FAMILIES), p=list(FAMILIES.values())))
    for _ in range(MOST_DRAWS):
        scenario = (_without_sources if family == "fusion without sources" else _with_sources)(rng, family)
        in_time = scenario.noisy or all(design.radius <= SLOWEST_RADIUS for design in scenario.designs)
        if in_time and check(scenario).verdict in ("guaranteed", "honest-setup"):
            return scenario
    raise RuntimeError(f"None of {MOST_DRAWS} networks of the family '{family}' had a guarantee.")


def _with_sources(rng: np.random.Generator, family: str) -> Scenario:
    fusion, noisy = family.startswith("fusion"), family != "no noise"
    f = 2 if not fusion and rng.random() < 0.08 else 1
    blocks = [_block(rng, stable=bool(number) and rng.random() < 0.4) for number in range(rng.integers(1, 4))]
    M = scipy.linalg.block_diag(*blocks)
    T = _basis(rng, len(M))
    heads = np.linalg.inv(T)[np.cumsum([0, *map(len, blocks[:-1])])]  # each row reveals one mode
    # One group of sensors sees every mode, or two groups share the modes between them.
    groups = np.array_split(heads, 2 if len(blocks) > 1 and f == 1 and rng.random() < 0.2 else 1)
    r = 2 * f + 1 if rng.random() < 0.12 else 3 * f + 1 + int(rng.choice([0, 0, 0, 1, 1, 2]) // len(groups))
    sensors: list[dict[str, Any]] = []
    for rows in groups:
        for _ in range(r):
            C = rows * rng.uniform(0.5, 2, (len(rows), 1))
            C = C.sum(axis=0, keepdims=True) if len(rows) == 2 and rng.random() < 0.2 else C
            sensors.append({"nodes": [len(sensors)], "C": C, "R": 10 ** rng.uniform(-3, -1) if noisy else None})
    # Most networks have little to spare. Those are the hardest for the rules, and the quickest to run.
    graph = _graph(rng, len(groups), r, others=int(rng.choice([1, 1, 1, 2, 2, 2 if fusion else 4])))
    return make_scenario(T @ M @ np.linalg.inv(T), graph, sensors, f=f, **_settings(rng, family, len(M)))


def _without_sources(rng: np.random.Generator, family: str) -> Scenario:
    """A point in a plane. Each sensor sees it along one direction only, and so is a source for nothing."""
    count = int(rng.integers(5, 8))
    motion = np.array([[1, 0.1], [0, 1]]) if rng.random() < 0.5 else np.array([[rng.choice([1, 1.01])]])
    angles = np.pi * (np.arange(count) + rng.uniform(-0.3, 0.3, count)) / count
    sensors = [
        {"nodes": [node], "C": np.kron([np.cos(angle), np.sin(angle)], np.eye(1, len(motion))), "R": variance}
        for node, (angle, variance) in enumerate(zip(angles, 10 ** rng.uniform(-3, -1, count), strict=True))
    ]
    graph = nx.gnp_random_graph(count + rng.integers(3), rng.choice([0.85, 1]), int(rng.integers(2**31)))
    return make_scenario(
        np.kron(np.eye(2), motion), graph, sensors, f=1, **_settings(rng, family, 2 * len(motion))
    )


def _block(rng: np.random.Generator, stable: bool) -> Floats:
    size = rng.uniform(0.2, 0.8) if stable else 1.0 if rng.random() < 0.4 else rng.uniform(1, 1.08)
    angle = rng.uniform(0.2, 2.9)
    shapes = ([[1]], [[-1]], [[1, 0.2], [0, 1]], [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    return size * np.array(shapes[rng.choice(4, p=[0.3, 0.1, 0.25, 0.35])], dtype=float)


def _basis(rng: np.random.Generator, states: int) -> Floats:
    left, right = (np.linalg.qr(rng.normal(size=(states, states)))[0] for _ in range(2))
    return left @ np.diag(rng.uniform(0.4, 2.5, states)) @ right


def _graph(rng: np.random.Generator, groups: int, r: int, others: int) -> nx.DiGraph:
    """The first nodes are the groups of r sensors."""
    nodes = groups * r + others
    if rng.random() < 0.35:
        return nx.gnp_random_graph(nodes, rng.uniform(0.7, 1.1), int(rng.integers(2**31)), rng.random() < 0.5)
    # The paper's growth rule: the groups hear each other, and each further node hears r earlier ones.
    graph = nx.DiGraph(nx.complete_multipartite_graph(*[r] * groups).edges).to_undirected().to_directed()
    for node in range(groups * r, nodes):
        graph.add_edges_from((int(parent), node) for parent in rng.choice(node, r, replace=False))
    extra = rng.integers(nodes, size=(rng.integers(4 * nodes), 2)).tolist()
    graph.add_edges_from((sender, hearer) for sender, hearer in extra if sender != hearer)
    return graph


def _settings(rng: np.random.Generator, family: str, states: int) -> dict[str, Any]:
    settings = {
        "name": family,
        "fusion": family.startswith("fusion"),
        "healing": bool(rng.random() < 0.85),
        "adversaries": "total" if rng.random() < 0.25 else "local",
        "Q": None if family == "no noise" else 10 ** rng.uniform(-4, -2),
        "x0": rng.normal(size=states) * 10 ** rng.uniform(-1, 3),
        "initial_estimate": "random" if rng.random() < 0.3 else "zero",
        "steps": 120,
    }
    if rng.random() < 0.25:
        settings |= {"B": rng.normal(size=(states, 1)), "input": rng.normal(size=(120, 1))}
    return settings
