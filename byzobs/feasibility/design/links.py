"""Choosing few, short links that let every set of sources percolate.

Finding the fewest is as hard as target set selection, so this is greedy: wherever the percolation
stalls, complete the node that is cheapest to complete. Then drop or shorten each link in turn.
Where delivery ratios were measured, a link costs the tries that it needs per delivery, in place of its length.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from byzobs.arrays import Bools, Floats, Ints
from byzobs.feasibility.design.radio import RadioLinks
from byzobs.scenario.network import Network
from byzobs.scenario.percolation import Percolation

Link = tuple[int, int]  # sender, receiver


@dataclass(eq=False)
class RepairProblem:
    """The network to mend, the robustness r that it must reach, and the effort that is left for the search."""

    network: Network
    r: int
    faulty: Bools
    trials_left: float  # percolations that may still be spent on improving a proposal
    tick: Callable[[], None]  # called for each link or sensor tried

    @cached_property
    def two_way(self) -> bool:
        """Where every link runs both ways, so will the new ones."""
        senders, receivers = self.network.senders, self.network.receivers
        return (
            len(senders) > 0
            and np.array_equal(self.network.out_receivers, senders)
            and (np.array_equal(np.sort(senders), receivers))
        )

    @cached_property
    def points(self) -> Floats | None:
        """Positions, with NaN for a node that has none."""
        positions = self.network.positions
        nowhere = (math.nan, math.nan)
        return np.array([positions.get(name, nowhere) for name in self.network.names]) if positions else None

    @cached_property
    def radio(self) -> RadioLinks | None:
        """The only links that may be added, where delivery ratios were measured."""
        delivery = self.network.delivery
        return None if delivery is None else RadioLinks.on_offer(self.network, delivery, self.two_way)

    @property
    def costs_differ(self) -> bool:
        return self.radio is not None or self.points is not None

    def distances(self, node: int, others: Ints) -> Floats:
        """Infinite where a position is missing, and zero if all are."""
        if self.points is None:
            return np.zeros(len(others))
        lengths: Floats = np.hypot(*(self.points[others] - self.points[node]).T)
        return np.where(np.isnan(lengths), math.inf, lengths)

    def costs(self, node: int, senders: Ints) -> Floats:
        """Of a link from each sender to `node`."""
        if self.radio is None:
            return self.distances(node, senders)
        with np.errstate(divide="ignore"):
            return 1 / self.radio.ratios_into(node)[senders]

    def length(self, links: Iterable[Link]) -> float:
        return sum(float(self.distances(receiver, np.array([sender]))[0]) for sender, receiver in links)

    def cost(self, links: Iterable[Link]) -> float:
        return sum(float(self.costs(receiver, np.array([sender]))[0]) for sender, receiver in links)

    def with_links(self, links: Sequence[Link] | Ints) -> Network:
        old, count = self.network, len(self.network)
        senders, receivers = np.array(links, dtype=np.int64).reshape(-1, 2).T
        parts = [old.receivers * count + old.senders, receivers * count + senders]
        keys = np.sort(np.concatenate(parts + [senders * count + receivers] * self.two_way), kind="stable")
        keys = keys[np.diff(keys, prepend=-1) != 0]
        return replace(old, senders=keys % count, receivers=keys // count)

    def blocked(self, network: Network, source_sets: Iterable[Bools]) -> Bools:
        """For each set of sources and each node: is it out of reach?"""
        rows = [Percolation(network, sources, self.r).blocked for sources in source_sets]
        self.trials_left -= len(rows)
        return np.array(rows, dtype=bool).reshape(-1, len(network))


def distinct(source_sets: Bools) -> list[Bools]:
    return list({sources.tobytes(): sources for sources in source_sets}.values())


def choose_links(problem: RepairProblem, source_sets: Bools, rng: np.random.Generator | None) -> list[Link]:
    """Each set must hold r nodes, or all. With `rng`, the choices are randomised, to explore others."""
    sets = distinct(source_sets)
    if rng:
        sets = [sets[index] for index in rng.permutation(len(sets))]
    links: list[Link] = []
    for index, sources in enumerate(sets):
        network = problem.with_links(links)
        links += _complete(problem, network, sources, problem.blocked(network, sets[index + 1 : index + 9]), rng)
    return _trimmed(problem, links, sets)


def fewest_possible(problem: RepairProblem, source_sets: Bools) -> int:
    """A lower bound on the links: a node that is not a source for everything must hear r others."""
    lacking = np.maximum(problem.r - np.diff(problem.network.in_starts), 0)[~source_sets.all(axis=0)]
    return math.ceil(int(lacking.sum()) / (2 if problem.two_way else 1))


def blocked_hearers(network: Network, blocked: Bools) -> Ints:
    return np.bincount(network.senders[blocked[network.receivers]], minlength=len(network))


def _complete(
    problem: RepairProblem, network: Network, sources: Bools, later: Bools, rng: np.random.Generator | None
) -> list[Link]:
    """`later` says who is blocked for the sets of sources that come next."""
    spread = Percolation(network, sources, problem.r)
    degrees = np.diff(network.in_starts)
    useful = blocked_hearers(network, spread.blocked)
    # A node that unblocks nobody waits until last, when it has the nearest senders to choose from.
    rank = np.where(useful > 0, 0.5 / (1 + useful), problem.r + 1.0)
    if rng:
        rank += rng.random(len(network)) * rng.choice([0.5, 1.5, 2.0 * problem.r])
    # The links that a node lacks to hear r at all must be bought anyway, and do not count against it.
    rank += np.minimum(degrees, problem.r)
    load = np.diff(network.out_starts) + (rng.random(len(network)) * len(network) if rng else 0.0)
    links: list[Link] = []
    while len(waiting := np.flatnonzero(spread.blocked)):
        price = rank - 1.01 * spread.heard + _radio_price(problem, network, spread)
        node = int(waiting[price[waiting].argmin()])
        # Best is a sender that also serves the later sets, or that itself lacks links which run both ways.
        merit = (later[:, [node]] & ~later).sum(axis=0) + problem.two_way * (degrees < problem.r) * later.any(
            axis=0
        )
        senders = _senders(
            problem, network, node, ~spread.blocked, problem.r - int(spread.heard[node]), merit, load
        )
        links += [(sender, node) for sender in senders]
        load[senders] += 1
        degrees[node] += len(senders)
        degrees[senders] += problem.two_way
        spread.activate([node])
        problem.tick()
    return links


def _radio_price(problem: RepairProblem, network: Network, spread: Percolation) -> Floats | float:
    """For each node, what the best measured links would cost to complete it."""
    if (radio := problem.radio) is None:
        return 0.0
    count = len(network)
    unused = ~np.isin(radio.receivers * count + radio.senders, network.receivers * count + network.senders)
    return radio.cost_to_complete(unused & ~spread.blocked[radio.senders], problem.r - spread.heard)


def _senders(
    problem: RepairProblem, network: Network, node: int, informed: Bools, count: int, merit: Ints, load: Floats
) -> list[int]:
    """The best informed nodes that `node` does not hear yet: by merit, then cost, then least load."""
    unheard = informed.copy()
    unheard[network.senders[network.in_starts[node] : network.in_starts[node + 1]]] = False
    if problem.radio is not None:
        unheard &= problem.radio.ratios_into(node) > 0
        merit = np.zeros_like(merit)  # nothing makes up for a poor link
    others = np.flatnonzero(unheard)
    closeness = problem.costs(node, others) if problem.costs_differ else load[others]
    # A link to or from a scheduled liar is the last resort, since it could put the faults past f.
    demerit = problem.faulty[others] * len(network) - merit[others]
    if len(others) > 64 * count:
        best = np.flatnonzero(demerit <= np.partition(demerit, count - 1)[count - 1])
        cutoff = np.partition(closeness[best], count - 1)[count - 1]
        kept = best[(closeness[best] <= cutoff) | (demerit[best] < demerit[best].max())]
        others, closeness, demerit = others[kept], closeness[kept], demerit[kept]
    return [int(sender) for sender in others[np.lexsort((closeness, demerit))[:count]]]


def _trimmed(problem: RepairProblem, links: list[Link], sets: list[Bools]) -> list[Link]:
    """Drop each link that the others make needless, or else take it from a cheaper sender."""
    kept = list(links)
    for link in sorted(links, key=lambda link: -problem.cost([link])):
        if problem.trials_left <= 0:
            break
        kept.remove(link)
        network = problem.with_links(kept)
        blocked = problem.blocked(network, sets)
        problem.tick()
        if not blocked.any():
            continue
        sender, node = link
        stalled = blocked[blocked.any(axis=1)]
        if problem.costs_differ and stalled[:, node].all():
            nothing = np.zeros(len(network), dtype=np.int64)
            informed = np.asarray(~stalled.any(axis=0))
            [sender] = _senders(problem, network, node, informed, 1, nothing, np.zeros(len(network))) or [sender]
            # A two-way link may also have been needed in the other direction.
            if problem.two_way and problem.blocked(problem.with_links([*kept, (sender, node)]), sets).any():
                sender = link[0]
        kept.append((sender, node))
    return kept
