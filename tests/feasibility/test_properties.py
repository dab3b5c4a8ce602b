"""The paper's four properties of r-feasible networks."""

import networkx as nx
from hypothesis import given, settings
from hypothesis import strategies as st

from byzobs.feasibility.robustness import robustness
from byzobs.scenario.build import make_scenario

ROWS = [[1.0, 0.0], [0.0, 1.0]]


def feasibility(graph, sources):
    sensors = {node: [ROWS[j] for j in (0, 1) if node in sources[j]] for node in graph}
    scenario = make_scenario([[1.2, 0], [0, 1.1]], graph, {node: C for node, C in sensors.items() if C}, f=0)
    r = robustness(scenario)
    return float("inf") if r is None else r


@st.composite
def networks(draw):
    """A dense digraph and the sources of two modes. The last node is a source for neither."""
    nodes = draw(st.integers(6, 12))
    graph = nx.gnp_random_graph(nodes, draw(st.floats(0.6, 1)), seed=draw(st.integers(0, 999)), directed=True)
    sources = [draw(st.sets(st.integers(0, nodes - 2), min_size=3)) for _ in ROWS]
    return graph, sources, feasibility(graph, sources)


@settings(max_examples=50)
@given(networks(), st.data())
def test_a_new_node_that_hears_r_others_keeps_it_feasible(network, data):
    graph, sources, r = network
    heard = data.draw(st.sets(st.sampled_from(list(graph)), min_size=r))
    hearers = data.draw(st.sets(st.sampled_from(list(graph))))
    graph.add_node(99)
    graph.add_edges_from([(node, 99) for node in heard] + [(99, node) for node in hearers])
    assert feasibility(graph, sources) >= r


@settings(max_examples=50)
@given(networks())
def test_r_is_at_most_the_fewest_sources(network):
    _, sources, r = network
    assert r <= min(map(len, sources))


@settings(max_examples=50)
@given(networks())
def test_a_node_that_needs_help_hears_at_least_r(network):
    graph, sources, r = network
    assert all(graph.in_degree(node) >= r for node in set(graph) - (sources[0] & sources[1]))


@settings(max_examples=80)
@given(networks().filter(lambda network: network[2] >= 2), st.data())
def test_removing_a_k_local_set_costs_at_most_k(network, data):
    graph, sources, r = network
    k = data.draw(st.integers(1, r - 1))
    removed = set()
    for node in data.draw(st.permutations(list(graph))):
        trial = removed | {node}
        rest = set(graph) - trial
        if rest and all(len(trial & set(graph.pred[other])) <= k for other in rest):
            removed = trial
    assert removed
    graph.remove_nodes_from(removed)
    assert feasibility(graph, sources) >= r - k
