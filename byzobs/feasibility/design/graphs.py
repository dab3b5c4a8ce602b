"""The paper's four families of networks. Each returns the network and which nodes are sources."""

import math
from dataclasses import dataclass

import numpy as np

from byzobs.arrays import Bools, Ints
from byzobs.errors import InputError, suggestion
from byzobs.limits import MAX_LINKS, MAX_NODES
from byzobs.scenario.network import Network

GROWN = ("growth", "attachment")  # r-feasible by construction
RANDOM = ("erdos-renyi", "geometric")
MODELS = GROWN + RANDOM


@dataclass(frozen=True)
class Family:
    """Networks of one model and size. `degree` is the links a new node hears, or the mean for RANDOM."""

    model: str
    nodes: int
    degree: float

    def __post_init__(self) -> None:
        if self.model not in MODELS:
            raise InputError(f"unknown model '{self.model}'. {suggestion(self.model, MODELS)}")
        if not 2 <= self.nodes <= MAX_NODES:
            raise InputError(f"nodes is {self.nodes}. Give a number from 2 to {MAX_NODES:,}.")
        if not 0 < self.degree <= self.nodes - 1:
            raise InputError(f"degree is {self.degree:g}. Give more than 0 and at most {self.nodes - 1}.")
        if self.nodes * self.degree * (2 if self.model == "attachment" else 1) > MAX_LINKS:
            raise InputError(f"that makes over {MAX_LINKS:,} links. Ask for fewer nodes or a lower degree.")

    @property
    def link_probability(self) -> float:
        return self.degree / (self.nodes - 1)

    def draw(self, sources: int, rng: np.random.Generator) -> tuple[Network, Bools]:
        """Nodes 1 to `sources` are the sources. In the random models, that is a uniform choice."""
        names = [str(number) for number in range(1, self.nodes + 1)]
        positions = None
        if self.model in GROWN:
            links = _grown(self.nodes, sources, int(self.degree), self.model == "attachment", rng)
        elif self.model == "erdos-renyi":
            links = _erdos_renyi(self.nodes, self.link_probability, rng)
        else:
            from scipy.spatial import KDTree

            points = rng.random((self.nodes, 2)).round(6)
            radius = _radius(self.link_probability)
            links = KDTree(points).query_pairs(radius, output_type="ndarray").astype(np.int64)
            positions = {name: (x, y) for name, (x, y) in zip(names, points.tolist(), strict=True)}
        network = Network.from_indexes(names, links[:, 0], links[:, 1], self.model == "growth", positions)
        return network, np.arange(self.nodes) < sources


def critical_sources(nodes: int, p: float, r: int) -> float:
    """The paper's A_c = (1 − 1/r) ((r−1)! / (N pʳ))^(1/(r−1)), past which sources percolate in G(N, p)."""
    if r < 2:
        return 0.0
    exponent = (math.lgamma(r) - math.log(nodes) - r * math.log(p)) / (r - 1)
    return (1 - 1 / r) * math.exp(min(exponent, 700))


def critical_degree(nodes: int, r: int) -> float:
    """ln N + (r−1) ln ln N. Below this mean degree, G(N, p) has nodes with fewer than r neighbours."""
    return math.log(nodes) + (r - 1) * math.log(max(math.log(nodes), 1))


def _grown(nodes: int, sources: int, degree: int, preferential: bool, rng: np.random.Generator) -> Ints:
    """Each new node hears `degree` older ones: any of them alike, or in proportion to their links."""
    links = [(source, (source + 1) % sources) for source in range(sources)]
    urn = list(range(sources))
    for node in range(sources, nodes):
        heard: set[int] = set()
        while missing := min(degree, node) - len(heard):
            heard.update(urn[int(draw * len(urn))] for draw in rng.random(missing).tolist())
        links += [(older, node) for older in heard]
        urn += [*sorted(heard), *[node] * len(heard)] if preferential else [node]
    return np.array(links, dtype=np.int64)


def _radius(p: float) -> float:
    """The range within which two random points of the unit square lie with probability p."""
    from scipy.optimize import brentq

    def excess(d: float) -> float:
        return math.pi * d**2 - 8 * d**3 / 3 + d**4 / 2 - p

    # The formula holds up to a range of 1, which already links 97 % of the pairs.
    return float(brentq(excess, 0, 1)) if excess(1) > 0 else math.sqrt(2)


def _erdos_renyi(nodes: int, p: float, rng: np.random.Generator) -> Ints:
    pairs = nodes * (nodes - 1) // 2
    chosen = rng.choice(pairs, rng.binomial(pairs, p), replace=False, shuffle=False)
    # Pair number k is (i, j) with j < i and k = i(i−1)/2 + j.
    firsts = np.arange(nodes) * (np.arange(nodes) - 1) // 2
    larger = np.searchsorted(firsts, chosen, side="right") - 1
    return np.column_stack([larger, chosen - firsts[larger]])
