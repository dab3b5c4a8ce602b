"""The fewest nodes that separate a critical set from some other node. 2f or fewer is an f-total pair cut.

A flow from the critical set to every node in turn would be quadratic. But when looking for a cut of under
k nodes, a node that hears k *safe* nodes (critical, or shown to have no such cut) is safe too. So safety
percolates, a flow is needed only where it stalls, and that flow may end at any safe node nearby.
"""

from collections import deque

import numpy as np

from byzobs.arrays import Bools
from byzobs.feasibility.impossible.budget import Budget
from byzobs.scenario.network import Network
from byzobs.scenario.percolation import Percolation

_NUMPY_ITEMS_PER_VISIT = 100  # a numpy pass over this many items costs about one link visit


def obvious_cut(network: Network, critical: Bools) -> Bools:
    """The critical set itself, or all that the worst-connected other node hears, whichever is smaller."""
    degrees = np.where(critical, len(network), np.diff(network.in_starts))
    node = int(degrees.argmin())
    if critical.sum() <= degrees[node]:
        return critical
    cut = np.zeros_like(critical)
    cut[network.senders[network.in_starts[node] : network.in_starts[node + 1]]] = True
    return cut


def cut_under(network: Network, critical: Bools, size: int, budget: Budget) -> tuple[Bools | None, bool]:
    """The smallest cut of fewer than `size` nodes, if any, and whether the search ran to its end."""
    best = None
    if budget.link_visits < 0:
        return best, False
    safe = Percolation(network, critical, size)
    budget.link_visits -= len(network.senders) / _NUMPY_ITEMS_PER_VISIT
    turn = 0
    while safe.r and (blocked := safe.blocked).any():
        budget.link_visits -= len(network) / _NUMPY_ITEMS_PER_VISIT
        if budget.link_visits < 0:
            return best, False
        # The best-placed node restarts the percolation soonest. Now and then try one that is far away.
        turn += 1
        if turn % 8 == 2:
            node = int(np.random.default_rng(turn).choice(np.flatnonzero(blocked)))
        else:
            node = int(np.where(blocked, safe.heard, -1).argmax())
        cut = _Paths(network, safe, node, budget).cut()
        safe.activate([node])
        if cut is not None:
            best = np.zeros_like(critical)
            best[cut] = True
            safe.lower(len(cut))
    return best, True


class _Paths:
    """Node-disjoint paths from safe nodes to one target, found by searching backwards from it.

    Each node v has two ends: 2v, where the search arrives, and 2v + 1, from which it goes on to the nodes
    that v hears. One path at most may cross between them.
    """

    def __init__(self, network: Network, safe: Percolation, target: int, budget: Budget) -> None:
        self._starts, self._senders = network.in_starts.data, network.senders.data
        self._levels, self._wanted = safe.levels.data, safe.r
        self._origin = 2 * target + 1
        self._budget = budget
        self._hands_to: dict[int, int] = {}  # for each node on a path, the next one towards the target

    def cut(self) -> list[int] | None:
        """A smallest separating set, or None if there are as many paths as safety asks."""
        for _ in range(self._wanted):
            came_from, end = self._search()
            if end is None:
                return [at // 2 for at in came_from if at % 2 == 0 and at + 1 not in came_from]
            self._add_path(came_from, end)
        return None

    def _search(self) -> tuple[dict[int, int], int | None]:
        came_from = {self._origin: self._origin, self._origin - 1: self._origin}
        queue = deque([self._origin])
        while queue:
            at = queue.popleft()
            node = at // 2
            if at % 2 == 0:
                onward = [2 * self._hands_to.get(node, node) + 1]
            else:
                heard = self._senders[self._starts[node] : self._starts[node + 1]]
                onward = [2 * sender for sender in heard] + [at - 1] * (node in self._hands_to)
            self._budget.link_visits -= len(onward)
            for end in onward:
                if end not in came_from:
                    came_from[end] = at
                    if end % 2 == 0 and self._levels[end // 2] >= 0 and end // 2 not in self._hands_to:
                        return came_from, end
                    queue.append(end)
        return came_from, None

    def _add_path(self, came_from: dict[int, int], end: int) -> None:
        while end != self._origin:
            before = came_from[end]
            if end % 2 == 0 and before == end + 1:
                del self._hands_to[end // 2]
            elif end % 2 == 0:
                self._hands_to[end // 2] = before // 2
            end = before
