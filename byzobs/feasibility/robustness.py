"""How robust a scenario's network is, for the modes that must be shared."""

from collections.abc import Iterable

import numpy as np

from byzobs.arrays import Bools
from byzobs.limits import MAX_RUN_NODES
from byzobs.scenario.model import Scenario
from byzobs.scenario.network import Network
from byzobs.scenario.percolation import largest_r


def shared_modes(scenario: Scenario) -> list[int]:
    """The unstable modes that some node must learn from others, one for each distinct set of sources."""
    first: dict[bytes, int] = {}
    for index, mode in enumerate(scenario.basis.modes):
        if mode.unstable and not scenario.sources[index].all():
            first.setdefault(scenario.sources[index].tobytes(), index)
    return list(first.values())


def robustness(scenario: Scenario) -> int | None:
    """The largest r for which the network is r-feasible. None where no unstable mode must be shared."""
    each = (largest_r(scenario.network, scenario.sources[mode]) for mode in shared_modes(scenario))
    return min((r for r in each if r is not None), default=None)


def fusion_fits(scenario: Scenario) -> bool:
    """Whether fusion is worth considering. It is not suggested for a network that is too large to run."""
    return scenario.fusion or len(scenario.network) <= MAX_RUN_NODES


def marked(network: Network, names: Iterable[str]) -> Bools:
    """For each node: is it among `names`?"""
    chosen = np.zeros(len(network), dtype=bool)
    chosen[[network.index[name] for name in names]] = True
    return chosen


def named(network: Network, chosen: Bools) -> tuple[str, ...]:
    """The ids of the chosen nodes, in natural order."""
    return tuple(map(network.names.__getitem__, np.flatnonzero(chosen).tolist()))
