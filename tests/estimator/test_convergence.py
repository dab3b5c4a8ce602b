import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from byzobs import check, make_scenario
from coordinator import simulate
from tests.plants import grown_network, hidden_jordan_plant, ring

LOUD = ["constant", "bias", "equivocate", "early", "impersonate"]
QUIET = ["silent", "stealth", "replay", "nan"]
seeds = st.integers(0, 2**32)


@settings(max_examples=25)
@given(seeds, st.integers(1, 3))
def test_regular_nodes_converge_under_f_local_liars_on_a_robust_graph(seed, f):
    rng = np.random.default_rng(seed)
    sources = 3 * f + 1
    graph = grown_network(rng, sources, int(rng.integers(2, 9)), 3 * f + 1)
    liars = {0}  # a source, which the last node must hear, so that averaging has something to break on
    graph.add_edge(0, len(graph) - 1)
    for node in rng.permutation(len(graph) - 1).tolist():
        grown = liars | {node}
        if node != sources and all(
            len(grown & set(graph.pred[other])) <= f for other in graph if other not in grown
        ):
            liars = grown
    faults = [{"nodes": [node], "kind": str(rng.choice(LOUD + QUIET * bool(node)))} for node in liars]
    A = [[0.9, 0.5], [-0.5, 0.9]]
    scenario = make_scenario(A, graph, [{"nodes": range(sources), "measures": 1}], f=f, faults=faults, steps=70)
    assert scenario.tolerates(scenario.faulty)
    assert simulate(scenario, history=False).summary.worst_error < 1e-6
    assert simulate(scenario.varied(filter="mean"), history=False).summary.worst_error > 1e-3


@pytest.mark.slow
@settings(max_examples=15)
@given(
    seeds, st.lists(st.sampled_from([1.0, -1.01, 1.1, 0.6 + 0.82j, 1.02j]), min_size=2, max_size=3, unique=True)
)
def test_defective_and_repeated_modes_in_a_random_basis_converge_when_no_node_sees_two(seed, eigenvalues):
    A, outputs = hidden_jordan_plant(np.random.default_rng(seed), eigenvalues)
    sensors = [{"nodes": range(4 * mode + 1, 4 * mode + 5), "C": C} for mode, C in enumerate(outputs)]
    faults = [{"nodes": [2], "kind": "equivocate"}]
    scenario = make_scenario(A, ring(4 * len(outputs) + 2, 4), sensors, f=1, faults=faults, steps=90)
    assert scenario.sources.sum(axis=0).max() == 1
    assert check(scenario).verdict == "guaranteed"
    assert simulate(scenario, history=False).summary.worst_error < 1e-6


def test_the_visible_part_of_a_mode_without_a_source_does_not_corrupt_the_observer():
    A = np.diag([1.05, 1.02, 1.02]) + np.eye(3, k=1) * [0, 0, 0.1]
    sensors = [{"nodes": [0, 1, 2, 3], "C": [[1, 0, 1]]}, {"nodes": [4, 5, 6, 7], "C": [[0, 1, 0]]}]
    scenario = make_scenario(A, nx.complete_graph(8), sensors, f=1, steps=900)
    assert scenario.sources[:, 0].tolist() == [True, False]
    assert simulate(scenario, history=False).verdict == "tracking"


@pytest.mark.parametrize("links", [[], [{"kind": "loss"}], [{"kind": "delay", "steps": 5}]])
def test_nodes_with_no_sensor_track_a_plant_with_a_varying_input(links):
    steps = 150
    force = np.sin(np.arange(steps) / 7)[:, None] * 5
    scenario = make_scenario(
        [[0, 1], [0, 0]],
        ring(10, 4),
        [{"nodes": [1, 2, 3, 4], "measures": 1}],
        f=1,
        faults=[{"nodes": [1], "kind": "constant"}, *links],
        continuous=True,
        dt=0.2,
        B=[[0], [1]],
        input=force,
        steps=steps,
    )
    result = simulate(scenario)
    assert result.truth[-1, 1] == pytest.approx(1 + 0.2 * force.sum())
    assert result.errors[-1, 4:].max() < 1e-6
    assert simulate(scenario.varied(filter="mean")).errors[-1, 4:].max() > 1


def test_noise_has_the_covariance_asked_for_and_the_error_is_kalmans():
    q, r = 0.04, 0.25
    scenario = make_scenario([[1]], nx.empty_graph(2), [{"nodes": [0, 1], "C": 1, "R": r}], f=0, Q=q, steps=6000)
    result = simulate(scenario)
    assert result.verdict == "unjudged"
    assert np.diff(result.truth[:, 0]).var() == pytest.approx(q, rel=0.08)
    errors = result.estimates[100:, :, 0] - result.truth[100:]
    assert errors.var() == pytest.approx((q + np.sqrt(q * q + 4 * q * r)) / 2, rel=0.1)
    assert np.corrcoef(errors.T)[0, 1] < 0.8  # each node has noise of its own


def test_an_unstable_run_ends_before_the_state_overflows():
    scenario = make_scenario([[10]], nx.complete_graph(5), {node: [[1]] for node in range(4)}, f=1, steps=10**6)
    summary = simulate(scenario, history=False).summary
    assert (summary.verdict, summary.ended) == ("tracking", "overflow")
    assert 250 < summary.steps < 308
    assert "overflow" in summary.message
