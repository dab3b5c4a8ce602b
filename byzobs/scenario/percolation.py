"""Strong r-robustness, decided by bootstrap percolation in time linear in the links.

A graph is strongly r-robust with respect to its sources exactly when this process reaches every node:
the sources start active, and a node turns active once it hears r active nodes. With r = 2f+1 it is
Algorithm 1 among honest nodes, and a node's round is its level in the MEDAG.
"""

import numpy as np

from byzobs.arrays import Bools, Ints
from byzobs.scenario.network import Network

BLOCKED = -1
# Below this many nodes in a round, numpy's overhead outweighs a plain loop. Corridors have such rounds.
_NARROW_ROUND = 12


class Percolation:
    """The process run until it stalls. It can be pushed on, and visits each link once in all.

    `dead` nodes are left out: they inform nobody, and do not count as blocked.
    """

    def __init__(self, network: Network, sources: Bools, r: int, dead: Bools | None = None) -> None:
        self.r = r
        self.levels = np.full(len(network), BLOCKED, dtype=np.int32)
        self.heard = np.zeros(len(network), dtype=np.int32)  # active in-neighbours, kept for blocked nodes
        self._starts, self._hearers = network.out_starts, network.out_receivers
        self._round = 0
        if dead is not None:
            self.levels[dead] = 0
            sources = sources & ~dead
        self.activate(np.flatnonzero(sources))

    @property
    def blocked(self) -> Bools:
        return self.levels < 0

    def activate(self, nodes: Ints | list[int]) -> None:
        """Turn these blocked nodes active, and follow the consequences."""
        while len(nodes):
            if len(nodes) < _NARROW_ROUND:
                nodes = self._narrow_rounds([int(node) for node in nodes])
            else:
                nodes = self._wide_round(np.asarray(nodes))

    def lower(self, r: int) -> None:
        self.r = r
        self.activate(np.flatnonzero(self.blocked & (self.heard >= r)))

    def _wide_round(self, nodes: Ints) -> Ints:
        self.levels[nodes] = self._round
        self._round += 1
        starts = self._starts[nodes]
        counts = self._starts[nodes + 1] - starts
        ends = np.cumsum(counts)
        hearers = self._hearers[np.repeat(starts - ends + counts, counts) + np.arange(ends[-1])]
        hearers = hearers[self.levels[hearers] < 0]
        np.add.at(self.heard, hearers, np.int32(1))
        ready: Ints = np.sort(hearers[self.heard[hearers] >= self.r])
        first: Bools = np.diff(ready, prepend=-1) != 0
        return ready[first]

    def _narrow_rounds(self, nodes: list[int]) -> list[int]:
        levels, heard, r = self.levels.data, self.heard.data, self.r
        starts, hearers = self._starts.data, self._hearers.data
        while 0 < len(nodes) < _NARROW_ROUND:
            for node in nodes:
                levels[node] = self._round
            self._round += 1
            ready = []
            for node in nodes:
                for hearer in hearers[starts[node] : starts[node + 1]]:
                    heard[hearer] = count = heard[hearer] + 1
                    if count == r and levels[hearer] < 0:
                        ready.append(hearer)
            nodes = ready
        return nodes


def medag_levels(network: Network, sources: Bools, r: int) -> Ints:
    """For each node, the round in which it first hears r active nodes: 0 for a source, -1 if never."""
    return Percolation(network, sources, r).levels


def largest_r(network: Network, sources: Bools) -> int | None:
    """The largest r for which the graph is strongly r-robust. None where every node is a source."""
    if sources.all():
        return None
    # What is active at r is active at any lower r, so one pass serves: lower r only when it stalls.
    spread = Percolation(network, sources, len(network))
    while spread.r and (blocked := spread.blocked).any():
        spread.lower(int(spread.heard[blocked].max()))
    return spread.r
