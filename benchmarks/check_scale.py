"""How `check` scales: 100,000 nodes and a million links, with noise, against networkx and a tenth of the size.

Run as `python -m benchmarks.check_scale`. Exits with 1 if a ratio misses its target.
"""

import gc
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from time import process_time

import networkx as nx
import numpy as np

from byzobs.arrays import Ints
from byzobs.feasibility.check import check
from byzobs.scenario.load import load_scenario
from byzobs.terminal import print_table, progress

NODES, DEGREE, SOURCES = 100_000, 10, 10
MOST_OF_NETWORKX, MOST_OF_A_TENTH = 3, 13
REPEATS = 3
SCENARIO = f"""
f = 1
[plant]
A = [[1.01]]
Q = 0.01
[network]
edges = "links.txt"
[[sensor]]
nodes = {list(range(SOURCES))}
C = [[1.0]]
R = 0.1
"""


def links_of(shape: str, nodes: int) -> Ints:
    """Each node hears about DEGREE others."""
    rng = np.random.default_rng(0)
    receivers = np.repeat(np.arange(SOURCES, nodes), DEGREE)
    slots = np.tile(np.arange(DEGREE), nodes - SOURCES)
    if shape == "corridor":  # the deepest MEDAG there is
        senders = receivers - 1 - slots
    elif shape == "random":  # too few sources to spread
        senders = rng.integers(0, nodes, len(receivers))
    else:  # one older node from each tenth of them
        low, high = receivers * slots // DEGREE, receivers * (slots + 1) // DEGREE
        senders = rng.integers(low, high)
    if shape == "bottleneck":  # the newer half hears the older through two nodes
        half = nodes // 2
        crossing = (receivers >= half) & (senders < half)
        senders[crossing] = rng.integers(half, nodes, crossing.sum())
        senders[(receivers >= half) & (receivers < half + 50) & (slots == 0)] = 20
        senders[(receivers >= half) & (receivers < half + 50) & (slots == 1)] = 21
    return np.column_stack([senders, receivers])


def build_in_networkx(links: list[tuple[int, int]]) -> object:
    graph: nx.DiGraph[int] = nx.DiGraph()
    graph.add_edges_from(links)
    return graph


def least_time_s(job: Callable[[], object]) -> float:
    times = []
    for _ in range(REPEATS):
        gc.collect()
        start = process_time()
        result = job()
        times.append(process_time() - start)
        del result
    return min(times)


def load_and_check(links: Ints) -> tuple[float, str]:
    """From the files on disk to the JSON."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "scenario.toml")
        path.write_text(SCENARIO)
        path.with_name("links.txt").write_text("".join(f"{a} {b}\n" for a, b in links.tolist()))
        verdicts = []
        time_s = least_time_s(lambda: verdicts.append(check(load_scenario(path)).to_json()["verdict"]))
    return time_s, verdicts[0]


def main() -> int:
    rows, missed = [], False
    shapes = ("grown", "corridor", "random", "bottleneck")
    with progress("Shapes", len(shapes)) as advance:
        for done, shape in enumerate(shapes, 1):
            links = links_of(shape, NODES)
            networkx_s = least_time_s(partial(build_in_networkx, [(a, b) for a, b in links.tolist()]))
            tenth_s, _ = load_and_check(links_of(shape, NODES // 10))
            full_s, verdict = load_and_check(links)
            ratios = full_s / networkx_s, full_s / tenth_s
            missed |= ratios[0] > MOST_OF_NETWORKX or ratios[1] > MOST_OF_A_TENTH
            rows.append([shape, verdict, f"{len(links):,}", f"{full_s:.2f}", *(f"{x:.2f}" for x in ratios)])
            advance(done)
    targets = f"× networkx (≤ {MOST_OF_NETWORKX})", f"× a tenth (≤ {MOST_OF_A_TENTH})"
    print_table(("Network", "Verdict", "Links", "CPU seconds", *targets), rows)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
