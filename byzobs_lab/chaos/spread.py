"""How far, and how safely, the news of each mode spreads from its sources."""

import numpy as np

from byzobs.arrays import Bools, Ints
from byzobs.feasibility.robustness import marked
from byzobs.feasibility.wear import Wear
from byzobs.scenario.model import Scenario
from byzobs.scenario.percolation import Percolation


def mode_levels(scenario: Scenario, r: int, wear: Wear) -> Ints:
    """levels[mode, node], where a node must hear r others. It is negative if the node never does."""
    network = scenario.network
    dead, working = marked(network, wear.dead_nodes), scenario.sources & ~marked(network, wear.nodes)
    distinct = {sources.tobytes(): sources for sources in working}
    levels = {key: Percolation(network, sources, r, dead).levels for key, sources in distinct.items()}
    return np.array([levels[sources.tobytes()] for sources in working])


def robust_modes(scenario: Scenario, wear: Wear) -> Bools:
    """The modes that reach every live node, whatever f liars do."""
    robust: Bools = np.all(mode_levels(scenario, 3 * scenario.f + 1, wear) >= 0, axis=1)
    return robust
