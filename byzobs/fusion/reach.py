"""How many hops a reading takes, when a node accepts it from its origin or from enough neighbours."""

from collections.abc import Iterator, Sequence
from itertools import combinations, islice
from math import comb
from typing import Any

import numpy as np

from byzobs.arrays import Bools, Ints
from byzobs.scenario.network import Network

NEVER = 127
_MOST_LIAR_SETS = 2000  # that are tried one by one
_MOST_WORK = 50_000_000  # liar sets × links × sensors
_MOST_NODES_FOR_ALL_SUBSETS = 14
_CHUNK_ENTRIES = 2_000_000


class Reach:
    """Every table of hops is [node, origin], and holds NEVER where a reading needs more than `most` hops."""

    def __init__(self, network: Network, origins: Sequence[str], f: int, most: int) -> None:
        import scipy.sparse  # here, so that a run without fusion starts no slower

        self._size, self._f, self._most = len(network), f, most
        self.origins = [network.index[origin] for origin in origins]
        links = np.ones(len(network.senders), dtype=np.int32)
        self._hears: Any = scipy.sparse.csr_array(
            (links, network.senders, network.in_starts), shape=(self._size, self._size)
        )

    def despite(self, liars: Sequence[int] = ()) -> Ints:
        """With these nodes passing nothing on, which is the most that a liar can do to a reading."""
        return self._spread(self._f + 1, liars)

    def assured(self) -> Ints:
        """Whoever lies: among 2f+1 neighbours that have a reading, f+1 pass it on."""
        return self._spread(2 * self._f + 1, ())

    def planned(self) -> Ints:
        """The most hops with f nodes silent. It is NEVER only where a reading fails with nobody silent."""
        unhindered, assured = self.despite(), self.assured()
        if ((assured == NEVER) == (unhindered == NEVER)).all():
            return assured
        # A large network has too many sets of liars to try, so allow a detour round each liar.
        slowest = np.minimum(unhindered + min(self._f, self._most), self._most)
        if (sets := self.liar_sets("total")) is not None:
            slowest = unhindered
            for liars in sets:
                hops = self.despite(liars)
                slowest = np.where(hops == NEVER, slowest, np.maximum(slowest, hops))
        return np.where(assured != NEVER, assured, np.where(unhindered == NEVER, NEVER, slowest))

    def liar_sets(self, adversaries: str) -> list[tuple[int, ...]] | None:
        """Every set of liars that the model allows and that has at least f members. None if they are too many."""
        size, f = self._size, min(self._f, self._size - 1)
        most = min(_MOST_LIAR_SETS, _MOST_WORK // max(self._hears.nnz * len(self.origins), 1))
        if comb(size, f) > most:
            return None
        sets = list(combinations(range(size), f))
        if adversaries == "total":
            return sets
        if size > _MOST_NODES_FOR_ALL_SUBSETS:
            few = comb(size, f + 1) <= _MOST_LIAR_SETS * size
            return sets if few and self.more_than_f_liars(range(size)) is None else None
        lying = (np.arange(2**size - 1) >> np.arange(size)[:, None]) % 2 == 1
        allowed = (lying.sum(axis=0) > f) & (lying | (self._hears @ lying <= f)).all(axis=0)
        sets += [tuple(np.flatnonzero(column).tolist()) for column in lying.T[allowed]]
        return sets if len(sets) <= most else None

    def more_than_f_liars(self, nodes: Sequence[int]) -> tuple[int, ...] | None:
        """f+1 of `nodes` that can lie together in the f-local model while some node stays regular, if any can."""
        for sets, lying in self._subsets(nodes, self._f + 1):
            # A node that hears more than f liars is allowed only if it is a liar too.
            while (crowded := (self._hears @ lying > self._f) & ~lying).any():
                lying |= crowded
            if not (everyone := lying.all(axis=0)).all():
                return sets[int(everyone.argmin())]
        return None

    def _subsets(self, nodes: Sequence[int], size: int) -> Iterator[tuple[list[tuple[int, ...]], Bools]]:
        """In batches, each also as a table [node, subset]."""
        subsets = combinations(nodes, size)
        while sets := list(islice(subsets, max(1, _CHUNK_ENTRIES // self._size))):
            members = np.zeros((self._size, len(sets)), dtype=bool)
            members[np.array(sets).T, np.arange(len(sets))] = True
            yield sets, members

    def _spread(self, votes: int, silent: Sequence[int]) -> Ints:
        hops = np.full((self._size, len(self.origins)), NEVER, dtype=np.int8)
        hops[self.origins, np.arange(len(self.origins))] = 0
        for hop in range(1, self._most + 1):
            speaking = hops < hop
            speaking[list(silent)] = False
            accepting = (self._hears @ speaking >= (1 if hop == 1 else votes)) & (hops == NEVER)
            if not accepting.any():
                break
            hops[accepting] = hop
        return hops
