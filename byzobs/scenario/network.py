"""The communication graph, held in arrays so that a million links stay cheap."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from byzobs.arrays import Floats, Ints

Position = tuple[float, float]


def natural_order(name: str) -> tuple[bool, int, str]:
    """Sort key: numbers by value, then names by spelling."""
    number = name.isdecimal()
    return not number, len(name) if number else 0, name


class Delivery(NamedTuple):
    """Every measured ratio above 0, also those too low to be links. The ends are indexes into `Network.names`."""

    senders: Ints
    receivers: Ints
    ratios: Floats
    minimum: float  # the scenario's min_delivery


@dataclass(frozen=True, eq=False)
class Network:
    """Link i runs from names[senders[i]] to names[receivers[i]]. Links are sorted by receiver, then sender."""

    names: tuple[str, ...]
    senders: Ints
    receivers: Ints
    positions: Mapping[str, Position] = field(default_factory=dict)
    delivery: Delivery | None = None  # where the links come from measured ratios

    @classmethod
    def from_indexes(
        cls,
        names: Sequence[str],
        senders: Ints,
        receivers: Ints,
        directed: bool = True,
        positions: Mapping[str, Position] | None = None,
    ) -> Self:
        """Put the nodes in natural order, and drop self-loops and repeated links."""
        count = len(names)
        order = sorted(range(count), key=lambda index: natural_order(names[index]))
        rank = np.empty(count, dtype=np.int64)
        rank[order] = np.arange(count)
        senders, receivers = rank[senders], rank[receivers]
        if not directed:
            senders, receivers = np.r_[senders, receivers], np.r_[receivers, senders]
        keys = np.sort((receivers * count + senders)[senders != receivers])
        keys = keys[np.diff(keys, prepend=-1) != 0]
        return cls(tuple(names[index] for index in order), keys % count, keys // count, positions or {})

    @classmethod
    def from_edges(
        cls,
        edges: Iterable[tuple[str, str]],
        nodes: Iterable[str] = (),
        directed: bool = True,
        positions: Mapping[str, Position] | None = None,
    ) -> Self:
        index = {name: number for number, name in enumerate(dict.fromkeys(nodes))}
        ends = np.array([index.setdefault(name, len(index)) for edge in edges for name in edge], dtype=np.int64)
        return cls.from_indexes(list(index), ends[0::2], ends[1::2], directed, positions)

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def index(self) -> dict[str, int]:
        return {name: number for number, name in enumerate(self.names)}

    @cached_property
    def in_starts(self) -> Ints:
        """senders[in_starts[i] : in_starts[i + 1]] are the in-neighbours of node i."""
        return self._starts(self.receivers)

    @cached_property
    def out_starts(self) -> Ints:
        """out_receivers[out_starts[i] : out_starts[i + 1]] are the out-neighbours of node i."""
        return self._starts(self.senders)

    @cached_property
    def out_receivers(self) -> Ints:
        return np.sort(self.senders * len(self) + self.receivers) % len(self)

    def in_neighbours(self, name: str) -> list[str]:
        return self._named(self.senders, self.in_starts, name)

    def out_neighbours(self, name: str) -> list[str]:
        return self._named(self.out_receivers, self.out_starts, name)

    def edges(self) -> list[tuple[str, str]]:
        pairs = sorted(zip(self.senders.tolist(), self.receivers.tolist(), strict=True))
        return [(self.names[sender], self.names[receiver]) for sender, receiver in pairs]

    def crowded_by(self, liars: Collection[str], f: int) -> list[str]:
        """The other nodes that hear more than f of `liars`. None, if the set is f-local."""
        lying = np.zeros(len(self), dtype=bool)
        lying[[self.index[name] for name in liars]] = True
        heard = np.bincount(self.receivers[lying[self.senders]], minlength=len(self))
        return [self.names[node] for node in np.flatnonzero((heard > f) & ~lying)]

    def _starts(self, ends: Ints) -> Ints:
        return np.concatenate([[0], np.cumsum(np.bincount(ends, minlength=len(self)))])

    def _named(self, ends: Ints, starts: Ints, name: str) -> list[str]:
        node = self.index[name]
        return [self.names[other] for other in ends[starts[node] : starts[node + 1]].tolist()]
