"""The links that a measured radio network could add, and what each would deliver."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from byzobs.arrays import Bools, Floats, Ints
from byzobs.scenario.network import Delivery, Network

# Over a weaker link a node's information is several steps old, and a sensor serves it better.
LEAST_DELIVERY = 0.25


@dataclass(frozen=True, eq=False)
class RadioLinks:
    """Measured pairs that are not links yet. They are sorted by receiver, and then with the best first."""

    nodes: int
    senders: Ints
    receivers: Ints
    ratios: Floats

    @classmethod
    def on_offer(cls, network: Network, delivery: Delivery, two_way: bool) -> Self:
        """A link that must run both ways is as good as its worse direction."""
        count, senders, receivers, ratios = len(network), delivery.senders, delivery.receivers, delivery.ratios
        keys = receivers * count + senders
        if two_way:
            _, here, back = np.intersect1d(keys, senders * count + receivers, return_indices=True)
            ratios = np.zeros(len(keys))
            ratios[here] = np.minimum(delivery.ratios[here], delivery.ratios[back])
        new = ~np.isin(keys, network.receivers * count + network.senders) & (senders != receivers)
        usable = np.flatnonzero(new & (ratios > 0) & (ratios >= min(LEAST_DELIVERY, delivery.minimum)))
        order = usable[np.lexsort((-ratios[usable], receivers[usable]))]
        return cls(count, senders[order], receivers[order], ratios[order])

    @cached_property
    def _starts(self) -> Ints:
        return np.searchsorted(self.receivers, np.arange(self.nodes + 1))

    def ratios_into(self, node: int) -> Floats:
        """What each node would deliver to this one. Zero where it is not on offer."""
        own = slice(self._starts[node], self._starts[node + 1])
        ratios = np.zeros(self.nodes)
        ratios[self.senders[own]] = self.ratios[own]
        return ratios

    def cost_to_complete(self, available: Bools, lacking: Ints) -> Floats:
        """For each node, the tries per delivery of its `lacking` best links among those `available`.

        It is infinite where too few are available.
        """
        before = np.r_[0, np.cumsum(available)]
        place = before[1:] - before[self._starts[self.receivers]]
        taken = available & (place <= lacking[self.receivers])
        tries = np.bincount(self.receivers[taken], 1 / self.ratios[taken], self.nodes)
        return np.where(np.bincount(self.receivers[taken], minlength=self.nodes) < lacking, np.inf, tries)
