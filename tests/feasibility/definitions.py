"""The paper's definitions, read literally and searched by brute force. Sets of nodes are bit masks."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import scipy.linalg

from byzobs.scenario.load import parse_scenario


@cache
def members(mask):
    return [node for node in range(mask.bit_length()) if mask >> node & 1]


def mask_of(ids):
    return sum(1 << int(node) for node in ids)


@dataclass
class Case:
    """Nodes are 0 to len(hears) - 1. `hears[i]` is the mask of node i's in-neighbours."""

    hears: list
    A: np.ndarray
    eigenvalues: list  # the unstable ones, exactly
    sensors: dict  # node -> C
    f: int
    adversaries: str = "local"

    @property
    def everyone(self):
        return (1 << len(self.hears)) - 1

    def scenario(self):
        edges = [[sender, node] for node, heard in enumerate(self.hears) for sender in members(heard)]
        document = {
            "f": self.f,
            "adversaries": self.adversaries,
            "plant": {"A": self.A},
            "network": {"edges": edges, "nodes": list(range(len(self.hears)))},
            "sensor": [{"nodes": [node], "C": C} for node, C in self.sensors.items()],
        }
        return parse_scenario(document, None, allow_undetectable=True)

    def detectable(self, nodes):
        rows = [self.sensors[node] for node in members(nodes) if node in self.sensors]
        size = len(self.A)
        return all(
            np.linalg.matrix_rank(np.vstack([self.A - value * np.eye(size), *rows]), tol=1e-8) == size
            for value in self.eigenvalues
        )

    @cached_property
    def minimal_critical_sets(self):
        measuring = mask_of(self.sensors)
        subsets = (nodes for nodes in range(self.everyone + 1) if nodes & ~measuring == 0)
        critical = {nodes for nodes in subsets if not self.detectable(self.everyone & ~nodes)}
        return {nodes for nodes in critical if not any(nodes ^ 1 << i in critical for i in members(nodes))}

    def largest_r(self, sources):
        """The least reach of any non-empty set of non-sources."""
        subsets = [nodes for nodes in range(1, self.everyone + 1) if not nodes & sources]
        reaches = (max((self.hears[i] & ~nodes).bit_count() for i in members(nodes)) for nodes in subsets)
        return min(reaches, default=None)

    def may_lie(self, nodes):
        if self.adversaries == "total":
            return nodes.bit_count() <= self.f
        return all((self.hears[i] & nodes).bit_count() <= self.f for i in members(self.everyone & ~nodes))

    def unreached(self, critical, cut):
        reached = critical & ~cut
        while more := sum(1 << i for i in members(self.everyone & ~cut & ~reached) if self.hears[i] & reached):
            reached |= more
        return self.everyone & ~cut & ~reached

    @cached_property
    def cuts(self):
        return {
            cut
            for cut in range(self.everyone + 1)
            if any(self.unreached(critical, cut) for critical in self.minimal_critical_sets)
        }

    def has_pair_cut(self):
        halves = [nodes for nodes in range(self.everyone + 1) if self.may_lie(nodes)]
        return any(one | other in self.cuts for one in halves for other in halves if not one & other)

    def is_pair_cut(self, cut):
        one, other = map(mask_of, cut.halves)
        cut_off = mask_of(cut.cut_off)
        sealed = all(self.hears[i] & ~(cut_off | one | other) == 0 for i in members(cut_off))
        disjoint = not (one & other or cut_off & (one | other))
        could_lie = self.may_lie(one) and self.may_lie(other)
        return cut_off and sealed and disjoint and could_lie and not self.detectable(cut_off)


def random_links(rng, nodes, density):
    return [mask_of(j for j in range(nodes) if j != i and rng.random() < density) for i in range(nodes)]


def simple_case(seed):
    """One or two simple unstable eigenvalues and a stable one, on a digraph of up to 9 nodes."""
    rng = np.random.default_rng(seed)
    nodes = int(rng.integers(2, 10) if seed % 4 == 0 else rng.integers(7, 10))
    values = [1.5, -1.0][: rng.integers(1, 3)]
    sees = rng.random((nodes, len(values) + 1)) < rng.uniform(0.3, 0.7)
    return Case(
        random_links(rng, nodes, rng.uniform(0.3, 0.95)),
        np.diag([*values, 0.5]),
        values,
        {node: sees[[node]] * 1.0 for node in range(nodes) if sees[node].any()},
        f=int(rng.choice([0, 1, 1, 1, 1, 2])),
        adversaries=str(rng.choice(["local", "local", "total"])),
    )


def layered_case(seed):
    """Sources, relays and listeners with 3 or 4 neighbours each: where f-local and f-total cuts differ."""
    rng = np.random.default_rng(seed)
    sources = int(rng.integers(3, 5))
    hears = [0] * sources
    for node in range(sources, 9):
        others = [other for other in range(9) if other != node]
        hears.append(mask_of(rng.choice(others, rng.integers(3, 5), replace=False)))
    return Case(hears, np.array([[1.1]]), [1.1], {node: np.ones((1, 1)) for node in range(sources)}, f=1)


_ROTATION = [[0, 1], [-1, 0]]
_JORDAN = [[1, 1], [0, 1]]
_REPEATED = [
    ([[[2]], [[2]]], [2]),
    ([[[1]], [[1]], [[1]]], [1]),
    ([_JORDAN, [[1]]], [1]),
    ([_JORDAN, _JORDAN], [1]),
    ([_ROTATION, _ROTATION], [1j]),
    ([[[2]], [[2]], [[-1]], [[0.5]]], [2, -1]),
]


def repeated_case(seed):
    """A repeated eigenvalue, in plain or mixed coordinates, and sensors that each see only some of it."""
    rng = np.random.default_rng(seed)
    blocks, values = _REPEATED[seed % len(_REPEATED)]
    A = scipy.linalg.block_diag(*blocks).astype(float)
    size = len(A)
    mixing = np.eye(size)
    if rng.random() < 0.5:
        upper, lower = rng.integers(-1, 2, (2, size, size))
        mixing = (mixing + np.triu(upper, 1)) @ (mixing + np.tril(lower, -1))
    unmixing = np.linalg.inv(mixing).round()
    nodes = int(rng.integers(4, 9))
    rows = (rng.choice([0, 0, 1, 1, -1], (rng.choice([1, 1, 2]), size)) for _ in range(nodes))
    return Case(
        random_links(rng, nodes, rng.uniform(0.5, 1)),
        mixing @ A @ unmixing,
        values,
        {node: C @ unmixing for node, C in enumerate(rows) if C.any()},
        f=int(rng.choice([0, 1, 1])),
        adversaries=str(rng.choice(["local", "total"])),
    )
