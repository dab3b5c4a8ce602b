"""How far `repair` is from the fewest links, or the fewest sensors, on graphs small enough to search.

Run as `python -m benchmarks.repair_gap`.
"""

from collections import Counter
from collections.abc import Iterator
from itertools import combinations, count, product

import networkx as nx
import numpy as np

from byzobs.feasibility.design.repair import repair
from byzobs.scenario.build import make_scenario
from byzobs.terminal import print_table, progress

R = 4  # f = 1
CASES = 60
MOST_LINKS_SEARCHED = 4


def percolates(hears: list[int], active: int) -> bool:
    """Sets of nodes are bit masks."""
    while more := sum(1 << i for i, heard in enumerate(hears) if (heard & active).bit_count() >= R) & ~active:
        active |= more
    return active == (1 << len(hears)) - 1


def fewest_links_for_one_mode(hears: list[int], sources: int) -> int:
    """The best order in which to turn the nodes active, by dynamic programming over sets."""
    best = {sources: 0}
    for _ in range(len(hears) - sources.bit_count()):
        larger: dict[int, int] = {}
        for (active, cost), (node, heard) in product(best.items(), enumerate(hears)):
            if not active >> node & 1:
                total = cost + max(0, R - (heard & active).bit_count())
                larger[active | 1 << node] = min(total, larger.get(active | 1 << node, total))
        best = larger
    return min(best.values())


def fewest_links(hears: list[int], source_sets: list[int]) -> int | None:
    """None where more than MOST_LINKS_SEARCHED are needed for several modes."""
    least = max(fewest_links_for_one_mode(hears, sources) for sources in source_sets)
    if len(source_sets) == 1:
        return least
    absent = [(a, b) for a, b in product(range(len(hears)), repeat=2) if a != b and not hears[b] >> a & 1]
    for size in range(least, MOST_LINKS_SEARCHED + 1):
        for links in combinations(absent, size):
            mended = list(hears)
            for sender, receiver in links:
                mended[receiver] |= 1 << sender
            if all(percolates(mended, sources) for sources in source_sets):
                return size
    return None


def fewest_sensors(hears: list[int], sources: int) -> int:
    sizes = (
        size
        for size in count()
        for nodes in combinations(range(len(hears)), size)
        if percolates(hears, sources | sum(1 << node for node in nodes))
    )
    return next(sizes)


def gaps(nodes: int, density: float, modes: int, sensors_only: bool) -> Iterator[tuple[int, int]]:
    """The sizes of the proposal and of the best repair, for random digraphs that need one."""
    for seed in count():
        graph = nx.gnp_random_graph(nodes, density, seed=seed, directed=True)
        hears = [sum(1 << sender for sender in graph.pred[node]) for node in range(nodes)]
        source_sets = [((1 << R) - 1) << R * mode for mode in range(modes)]
        fewest = fewest_sensors(hears, source_sets[0]) if sensors_only else fewest_links(hears, source_sets)
        if fewest:
            sensors = {node: np.eye(modes)[[node // R]] for node in range(R * modes)}
            scenario = make_scenario(np.diag([1.1, 1.2][:modes]), graph, sensors, f=1)
            found = repair(scenario, sensors_only=sensors_only)
            yield len(found.links) + len(found.sensors), fewest


def main() -> None:
    kinds = {
        "links, 14 nodes, one mode": (14, 0.35, 1, False),
        "links, 9 nodes, two modes": (9, 0.72, 2, False),
        "sensors, 14 nodes, one mode": (14, 0.35, 1, True),
    }
    rows = []
    for kind, settings in kinds.items():
        sizes = []
        with progress(kind, CASES) as advance:
            for done, pair in zip(range(1, CASES + 1), gaps(*settings), strict=False):
                sizes.append(pair)
                advance(done)
        excess = Counter(proposed - fewest for proposed, fewest in sizes)
        proposed, fewest = np.mean(sizes, axis=0)
        rows.append([kind, f"{excess[0]} of {CASES}", f"{proposed:.2f}", f"{fewest:.2f}", f"+{max(excess)}"])
    print_table(("Repair by", "Fewest found", "Mean proposed", "Mean fewest", "Worst"), rows)


if __name__ == "__main__":
    main()
