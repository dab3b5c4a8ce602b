"""How many nodes a guaranteed network can lose, and which ones matter most.

A breaking set is a set of nodes without which the live part is not strongly (3f+1)-robust. Losing k nodes
lowers the robustness by at most k, which bounds its size from below. Starving one node, or removing
sources, bounds it from above. The two bounds usually meet. A search within the budget closes any gap.
"""

from dataclasses import dataclass

import numpy as np

from byzobs.arrays import Bools
from byzobs.feasibility.impossible.budget import Budget
from byzobs.feasibility.robustness import named, shared_modes
from byzobs.scenario.model import Scenario
from byzobs.scenario.network import Network
from byzobs.scenario.percolation import Percolation

_TRIAL_OVERHEAD_LINKS = 1_000
_DEEPEST_SEARCH = 200  # keeps the recursion within Python's limit


@dataclass(frozen=True)
class SpareNodes:
    """Any `count` nodes can be lost, and the guarantee against f liars still holds."""

    count: int
    breaking_set: tuple[str, ...]  # the fewest nodes found whose loss ends the guarantee
    cut_off: tuple[str, ...]  # the nodes that then lose it
    matter_most: tuple[str, ...]  # each is in a breaking set of that size; the most heard come first
    complete: bool  # False: the search stopped at its budget, so `matter_most` may lack some

    @property
    def exact(self) -> bool:
        """If False, `count` is a lower bound, and the true number is below the size of `breaking_set`."""
        return len(self.breaking_set) == self.count + 1


class _OutOfBudgetError(Exception):
    pass


def spare_nodes(scenario: Scenario, robustness: int, budget: Budget) -> SpareNodes:
    """For a network with healing whose `robustness` is at least 3f+1."""
    network, r = scenario.network, 3 * scenario.f + 1
    source_sets = [scenario.sources[mode] for mode in shared_modes(scenario)]
    search = _Search(network, source_sets, r, budget)
    breaking, members = _obvious_breaking_sets(network, source_sets, r)
    count, complete = robustness - r, True
    try:
        while count + 1 < breaking.sum():
            if (smaller := search.breaking_set(np.zeros_like(breaking), count + 1)) is None:
                count += 1
            else:
                breaking, members = smaller, smaller.copy()
        for node in _most_heard_first(network, ~members):
            if not members[node] and (other := search.breaking_set(_only(network, node), count)) is not None:
                members |= other
    except _OutOfBudgetError:
        complete = False
    cut_off = np.any([Percolation(network, sources, r, breaking).blocked for sources in source_sets], axis=0)
    matter_most = tuple(map(network.names.__getitem__, _most_heard_first(network, members)))
    return SpareNodes(count, named(network, breaking), named(network, cut_off), matter_most, complete)


def _obvious_breaking_sets(network: Network, source_sets: list[Bools], r: int) -> tuple[Bools, Bools]:
    """The smallest set that leaves r − 1 sources or r − 1 neighbours, and the members of all such sets."""
    listens = np.asarray(~np.all(source_sets, axis=0))
    degrees = np.diff(network.in_starts)
    fewest = min(int(degrees[listens].min()), *(int(sources.sum()) for sources in source_sets))
    groups = [sources for sources in source_sets if sources.sum() == fewest]
    starved = listens & (degrees == fewest)
    members = np.zeros(len(network), dtype=bool)
    members[network.senders[starved[network.receivers]]] = True
    for sources in groups:
        members |= sources
    group = np.flatnonzero(groups[0]) if groups else network.senders[network.receivers == starved.argmax()]
    return _only(network, *group[: fewest - r + 1]), members


class _Search:
    """Branch and bound. A node stays uninformed only if one of any r informed neighbours of it is dead."""

    def __init__(self, network: Network, source_sets: list[Bools], r: int, budget: Budget) -> None:
        self._network = network
        self._source_sets = source_sets
        self._r = r
        self._budget = budget

    def breaking_set(self, dead: Bools, more: int) -> Bools | None:
        """A breaking set made of `dead` and at most `more` other nodes, if there is one."""
        found = (self._extend(sources, dead, more) for sources in self._source_sets)
        return next((each for each in found if each is not None), None)

    def _extend(self, informed: Bools, dead: Bools, more: int) -> Bools | None:
        network, r = self._network, self._r
        self._budget.link_visits -= len(network.senders) + _TRIAL_OVERHEAD_LINKS
        if self._budget.link_visits < 0 or more > _DEEPEST_SEARCH:
            raise _OutOfBudgetError
        # Whoever is reached with `more` neighbours to spare is reached whichever `more` nodes die.
        spread = Percolation(network, informed, r + more, dead)
        while (blocked := spread.blocked).any():
            node = int(np.where(blocked, spread.heard, -1).argmax())
            if spread.heard[node] < r:
                return dead
            senders = network.senders[network.in_starts[node] : network.in_starts[node + 1]]
            for sender in senders[~blocked[senders] & ~dead[senders]][:r]:
                if (found := self._extend(~blocked, dead | _only(network, sender), more - 1)) is not None:
                    return found
            spread.activate([node])
        return None


def _only(network: Network, *nodes: int) -> Bools:
    chosen = np.zeros(len(network), dtype=bool)
    chosen[list(nodes)] = True
    return chosen


def _most_heard_first(network: Network, chosen: Bools) -> list[int]:
    nodes = np.flatnonzero(chosen)
    order: list[int] = nodes[np.argsort(-np.diff(network.out_starts)[nodes], kind="stable")].tolist()
    return order
