"""Pair cuts, and the test that a witness passes before anything is called impossible."""

from dataclasses import dataclass

import numpy as np

from byzobs.arrays import Bools
from byzobs.feasibility.impossible.critical import undetected_modes
from byzobs.feasibility.robustness import named
from byzobs.scenario.model import Scenario
from byzobs.scenario.network import Network
from byzobs.scenario.percolation import Percolation

Halves = tuple[Bools, Bools]


@dataclass(frozen=True)
class PairCut:
    """Two sets that could each be the liars, and that stand between `cut_off` and all who see `modes`."""

    halves: tuple[tuple[str, ...], tuple[str, ...]]
    cut_off: tuple[str, ...]
    modes: tuple[int, ...]  # indexes into the scenario's modes


def beyond(network: Network, critical: Bools, cut: Bools) -> Bools:
    """The nodes outside `cut` that no path from the critical set reaches without passing through it."""
    kept = ~cut[network.senders] & ~cut[network.receivers]
    rest = Network(network.names, network.senders[kept], network.receivers[kept])
    return Percolation(rest, critical & ~cut, 1).blocked & ~cut


def heard_by(network: Network, nodes: Bools) -> Bools:
    """The other nodes that at least one of `nodes` hears."""
    heard = np.zeros(len(network), dtype=bool)
    heard[network.senders[nodes[network.receivers]]] = True
    return heard & ~nodes


def halved(cut: Bools) -> Halves:
    members = np.flatnonzero(cut)
    first = np.zeros_like(cut)
    first[members[: (len(members) + 1) // 2]] = True
    return first, cut & ~first


def witness(scenario: Scenario, critical: Bools, halves: Halves) -> PairCut | None:
    """The pair cut that these halves make, or None if they fail any part of its definition."""
    network = scenario.network
    cut = halves[0] | halves[1]
    cut_off = beyond(network, critical, cut)
    first, second = (named(network, half) for half in sorted(halves, key=lambda half: (~half).tobytes()))
    separates = cut_off.any() and not (heard_by(network, cut_off) & ~cut).any()
    could_lie = scenario.tolerates(first) and scenario.tolerates(second) and set(first).isdisjoint(second)
    if separates and could_lie and (modes := undetected_modes(scenario, cut_off)):
        return PairCut((first, second), named(network, cut_off), modes)
    return None
