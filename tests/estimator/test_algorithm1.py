import networkx as nx
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from byzobs import make_scenario
from byzobs.wire.messages import NO_LEVEL
from coordinator import simulate
from sensor_node.estimator.algorithm1 import Algorithm1


def literal_algorithm_1(graph, sources, f):
    """The paper's rounds, counters and one-off messages."""
    level = dict.fromkeys(sources, 0)
    parents = {node: set() for node in graph}
    received = {node: set() for node in graph}
    senders, round_number = set(sources), 0
    while senders:
        round_number += 1
        for sender in senders:
            for hearer in graph.successors(sender):
                received[hearer].add(sender)
        senders = {node for node in graph if node not in level and len(received[node]) >= 2 * f + 1}
        for node in senders:
            level[node], parents[node] = round_number, set(received[node])
    return level, parents


@settings(max_examples=80)
@given(st.integers(0, 2**32), st.integers(2, 14), st.floats(0.2, 0.9), st.integers(0, 2), st.booleans())
def test_levels_and_parents_equal_the_literal_algorithm(seed, size, density, f, disturbed):
    rng = np.random.default_rng(seed)
    graph = nx.gnp_random_graph(size, density, seed=seed, directed=True)
    first, second = np.array_split(rng.permutation(size)[: rng.integers(2, size + 1)], 2)
    sensors = {int(node): [[1, 0]] for node in first} | {int(node): [[0, 1]] for node in second}
    # Neither loss nor a late start may change the outcome.
    faults = [{"kind": "loss", "stop": 15}, {"kind": "kill", "nodes": [0, size - 1], "stop": 8}] * disturbed
    scenario = make_scenario(np.diag([1.1, 0.5]), graph, sensors, f=f, faults=faults, steps=15 * disturbed + size)
    nodes = simulate(scenario, history=False).summary.nodes
    for mode, sources in enumerate((first, second)):
        level, parents = literal_algorithm_1(graph, sources.tolist(), f)
        for node in graph:
            found = nodes[str(node)].modes[mode]
            assert (found.level, set(map(int, found.parents))) == (level.get(node), parents[node])


def announce(medag, *levels):
    medag.hear(np.array(levels)[:, None])


def test_levels_only_fall_and_a_parent_that_comes_back_higher_is_not_used():
    medag = Algorithm1(np.array([False]), in_degree=4, f=1)
    announce(medag, 0, 1, NO_LEVEL, NO_LEVEL)
    assert medag.level == NO_LEVEL
    assert not medag.parents.any()
    announce(medag, 0, 1, 5, NO_LEVEL)
    assert medag.level == 6
    announce(medag, 0, 1, 5, 1)
    assert (medag.level, medag.parents[:, 0].tolist()) == (2, [True, True, False, True])
    announce(medag, 0, 7, 5, 1)
    assert (medag.level, medag.withdrawn[:, 0].tolist()) == (2, [False, True, False, False])


def test_a_remembered_level_never_rises_again():
    medag = Algorithm1(np.array([False]), in_degree=4, f=1)
    announce(medag, 0, 0, 0, NO_LEVEL)
    announce(medag, 0, NO_LEVEL, 9, 3)  # one level falls while two others rise
    assert medag.remembered[:, 0].tolist() == [0, 0, 0, 3]
    assert (medag.level, medag.parents[:, 0].tolist()) == (1, [True, True, True, False])
