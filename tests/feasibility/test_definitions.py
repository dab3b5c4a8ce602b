"""`check` against a brute-force reading of the definitions."""

from collections import Counter

import networkx as nx
import numpy as np
import pytest

from byzobs.feasibility.check import check
from byzobs.feasibility.impossible import local_cut
from byzobs.feasibility.impossible.budget import Budget
from byzobs.feasibility.impossible.cuts import beyond, witness
from byzobs.feasibility.impossible.vertex_cut import cut_under
from byzobs.scenario.load import load_scenario
from byzobs.scenario.network import Network
from byzobs.scenario.percolation import largest_r, medag_levels
from tests.feasibility.definitions import layered_case, mask_of, repeated_case, simple_case
from tests.support import CASES


def compare(case):
    """Assert that every answer is the definition's, and return the result."""
    result = check(case.scenario())
    assert not result.cut_short
    assert {mask_of(each.nodes) for each in result.critical_sets} == case.minimal_critical_sets

    reaches = [case.largest_r(mask_of(mode.sources)) for mode in result.modes]
    assert [mode.robustness for mode in result.modes] == reaches
    deciding = [r for r, mode in zip(reaches, result.modes, strict=True) if mode.unstable and r is not None]
    r = min(deciding, default=None)
    assert result.robustness == r

    smallest = min((cut.bit_count() for cut in case.cuts), default=None)
    assert (result.smallest_cut and len(result.smallest_cut.nodes)) == smallest
    assert smallest is None or mask_of(result.smallest_cut.nodes) in case.cuts

    assert (result.cut is not None) == case.has_pair_cut()
    if result.cut:
        assert case.is_pair_cut(result.cut)
        assert result.verdict == "impossible"
    elif r is None or r >= 3 * case.f + 1:
        assert result.verdict == "guaranteed"
    else:
        assert result.verdict == ("honest-setup" if r >= 2 * case.f + 1 else "unknown")
    assert all(result.sentences())
    return result


@pytest.mark.slow
def test_random_digraphs():
    verdicts = Counter()
    for seed in range(240):
        case = simple_case(seed)
        result = compare(case)
        verdicts[result.verdict] += 1
        for mode in result.modes:
            state = list(np.diag(case.A)).index(mode.eigenvalue.real)
            assert mask_of(mode.sources) == mask_of(node for node, C in case.sensors.items() if C[0, state])
    assert len(verdicts) == 4 and min(verdicts.values()) >= 5, verdicts


@pytest.mark.parametrize("small_network", [24, 0], ids=["one program", "staged as for large networks"])
def test_local_cuts_that_are_not_total_cuts(small_network, monkeypatch):
    monkeypatch.setattr(local_cut, "_SMALL_NETWORK", small_network)
    monkeypatch.setattr(local_cut, "_NEAR_NODES", (0, 3))
    results = [compare(layered_case(seed)) for seed in range(50)]
    verdicts = Counter(result.verdict for result in results if len(result.smallest_cut.nodes) > 2)
    assert verdicts["impossible"] >= 5 and verdicts["unknown"] >= 5, verdicts


def test_repeated_eigenvalues():
    results = [compare(repeated_case(seed)) for seed in range(84)]
    sourceless = Counter(result.verdict for result in results if not all(m.sources for m in result.modes))
    assert sourceless["impossible"] >= 5 and sourceless["unknown"] >= 5, sourceless
    assert max(len(result.critical_sets) for result in results) >= 6


def network_of(graph):
    return Network.from_edges([(str(a), str(b)) for a, b in graph.edges], map(str, graph.nodes))


@pytest.mark.parametrize("seed", range(0, 30, 2))
def test_smallest_cut_equals_the_connectivity_from_networkx(seed):
    graph = nx.random_geometric_graph(36, 0.3 + seed / 150, seed=seed).to_directed()
    network, critical = network_of(graph), np.arange(36) < 8
    graph.add_edges_from(("virtual", node) for node in range(8))
    flows = nx.algorithms.connectivity
    auxiliary = flows.build_auxiliary_node_connectivity(graph)
    residual = nx.algorithms.flow.build_residual_network(auxiliary, "capacity")
    expected = min(
        flows.local_node_connectivity(graph, "virtual", node, auxiliary=auxiliary, residual=residual)
        for node in range(8, 36)
    )
    cut, finished = cut_under(network, critical, 36, Budget(10))
    assert finished and cut.sum() == expected and beyond(network, critical, cut).any()


@pytest.mark.parametrize("seed", range(12))
def test_levels_are_those_of_a_plain_sweep_in_wide_and_narrow_rounds(seed):
    graph = nx.gnm_random_graph(200, 1400, seed=seed, directed=True)
    network, sources = network_of(graph), np.arange(200) < 3 + 3 * seed
    for r in range(1, 5):
        expected = dict.fromkeys(np.flatnonzero(sources).tolist(), 0)
        while ready := [n for n in graph if n not in expected and len(expected.keys() & graph.pred[n]) >= r]:
            expected |= dict.fromkeys(ready, max(expected.values()) + 1)
        assert medag_levels(network, sources, r).tolist() == [expected.get(node, -1) for node in range(200)]
        assert (largest_r(network, sources) >= r) == (len(expected) == 200)


@pytest.mark.parametrize(
    ("critical", "one", "other", "holds"),
    [
        ((1, 2, 3), (4, 5), (6, 7), True),
        ((1, 2, 3), (4, 6), (5, 7), False),  # node 8 hears both 4 and 6
        ((1, 2, 3), (4, 5), (6,), False),  # node 7 leads round it
        ((1, 2, 3), (4, 5, 6, 7), (), False),
        ((), (4, 5), (6, 7), False),  # those left over see every mode
    ],
)
def test_a_false_witness_is_refused(critical, one, other, holds):
    ids = np.arange(1, 11)
    halves = np.isin(ids, one), np.isin(ids, other)
    assert bool(witness(load_scenario(CASES / "pair-cut.toml"), np.isin(ids, critical), halves)) == holds
