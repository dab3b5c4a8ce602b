"""Dead boards and dead probes do not count against f."""

from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.healing import honest_setup
from byzobs import Lie, load_scenario, make_scenario, run, simulate
from byzobs.wire.freshness import UNSETTLED
from sensor_node.estimator.healing import choose_by_age
from tests.plants import grown_network, ring
from tests.support import CASES

seeds = st.integers(0, 2**32)


def rms(result, start):
    return np.sqrt(((result.estimates - result.truth[:, None])[start:] ** 2).sum(axis=2).mean(axis=0))


@pytest.mark.slow
def test_the_wear_case_heals_and_the_papers_method_does_not():
    scenario = load_scenario(CASES / "wear.toml")
    result = simulate(scenario)
    assert rms(result, 500)[3:].max() < 0.2
    assert (result.status[500:, 3:] == "tracking").all()
    assert {(each.node, each.kind) for each in result.summary.incidents} == {
        ("1", "down"),
        ("2", "down"),
        ("3", "liar"),
    }
    unhealed = simulate(replace(scenario, healing=False))
    assert 3 < rms(unhealed, 500)[8:11].min() < rms(unhealed, 500)[8:11].max() < 23
    assert (unhealed.status[-1, 8:11] == "degraded").all()


@pytest.mark.slow
def test_the_wear_case_over_sockets_equals_its_simulation():
    over_sockets, in_process = run(CASES / "wear.toml"), simulate(CASES / "wear.toml")
    for part in ("estimates", "status", "bounds"):
        np.testing.assert_array_equal(getattr(over_sockets, part)[:, 3:], getattr(in_process, part)[:, 3:])


def free_choice(view):
    """Any value, level and age, chosen anew for each neighbour and step."""
    rng = view.rng
    return {
        neighbour: Lie(
            view.estimate + rng.uniform(1, 50) * (1 + np.abs(view.estimate)),
            levels=int(rng.integers(3)),
            ages=int(rng.choice([0, 1, 2, 5, 70, 60_000])),
            widenings=int(rng.choice([0, 0, 1, 200])),
        )
        for neighbour in view.neighbours
    }


@settings(max_examples=12)
@given(seeds, st.integers(1, 2))
def test_any_wear_and_f_liars_leave_every_regular_node_converging_while_the_live_part_is_robust(seed, f):
    rng, sound = np.random.default_rng(seed), 3 * f + 1
    graph = grown_network(rng, sound, int(rng.integers(2, 6)), sound)
    live, worn = list(graph), [f"worn{number}" for number in range(rng.integers(f + 1, 2 * f + 3))]
    liars = rng.choice(len(live) - 1, f, replace=False).tolist()
    graph.add_edges_from((sender, live[-1]) for sender in (*worn, *liars))
    graph.add_edges_from((node, hearer) for node in worn for hearer in live if rng.random() < 0.5)
    # A node whose probe is dead belongs to the live part, as a listener.
    graph.add_edges_from((int(sender), node) for node in worn for sender in rng.choice(live, sound, replace=False))
    faults = [
        {"nodes": [node], "kind": str(rng.choice(["kill", "dead"])), "start": int(rng.integers(2, 5))}
        for node in worn
    ]
    faults.append({"nodes": liars, "attack": free_choice})
    sensors = [{"nodes": [*range(sound), *worn], "C": 1, "gain": 0.4}]
    scenario = make_scenario([[rng.uniform(1, 1.1)]], graph, sensors, f=f, faults=faults, steps=70)
    honest = np.array([node not in map(str, liars) for node in scenario.network.names])
    healed = simulate(scenario)
    assert np.nanmax(healed.errors[-1, honest]) < 1e-6
    assert set(healed.status[-1, honest]) <= {"tracking", "down"}
    assert simulate(replace(scenario, healing=False)).errors[-1, scenario.network.index[str(live[-1])]] > 1e-3


@settings(max_examples=6)
@given(seeds)
def test_an_honest_setup_network_converges_when_its_liar_speaks_only_now_and_then(seed):
    assert simulate(honest_setup(seed, False, 120), history=False).verdict == "tracking"


@pytest.mark.parametrize("noise", [0, 0.01])
def test_a_healthy_network_uses_exactly_the_papers_parents(noise):
    sensors = [{"nodes": [1, 2, 3, 4], "measures": 1, "R": noise}]
    scenario = make_scenario([[1, 0.1], [0, 1]], ring(22, 4), sensors, f=1, Q=noise, steps=60, vote=False)
    np.testing.assert_array_equal(
        simulate(scenario).estimates, simulate(replace(scenario, healing=False)).estimates
    )


@given(seeds, st.integers(0, 3), st.integers(0, 6))
def test_the_choice_is_never_fewer_than_2f_plus_1_and_f_liars_cannot_make_it_older(seed, f, spare):
    rng = np.random.default_rng(seed)
    honest = rng.integers(0, 20, 2 * f + 1 + spare).tolist()
    ages = honest + rng.choice([0, 5, 21, 22, 23, 60, UNSETTLED], f).tolist()
    parents = tuple(n for n in range(len(ages)) if rng.random() < 0.5)
    choice = choose_by_age(ages, [0] * len(ages), parents, 64, f)
    assert len(set(choice.used)) >= 2 * f + 1
    assert max(ages[n] for n in choice.used) == choice.age <= sorted(honest)[2 * f]


def test_past_the_horizon_the_choice_is_algorithm_1s_parents():
    ages, narrow, parents = [0, 0, 90, 17, 17], [0] * 5, (0, 1, 2)
    assert choose_by_age(ages, narrow, parents, 17, 1).used == (0, 1, 3)
    assert choose_by_age(ages, narrow, parents, 16, 1).used == parents


def probes(faults, healing=True, steps=200):
    """Seven sensors and a display, all linked."""
    sensors = [{"nodes": range(7), "measures": 1, "R": 0.01}]
    plant, graph = [[1, 0.1], [0, 1]], nx.complete_graph(8)
    return make_scenario(
        plant, graph, sensors, f=1, Q=1e-3, x0=[500, 1], faults=faults, healing=healing, steps=steps
    )


def test_nodes_with_dead_probes_listen_and_the_margin_tells_how_many_spares_remain():
    faults = [{"nodes": [0, 1], "kind": "dead", "start": 30}, {"nodes": [2], "kind": "constant"}]
    assert simulate(probes([], steps=30)).summary.nodes["7"].margin == 4
    result = simulate(probes(faults))
    nodes = result.summary.nodes
    assert rms(result, 100)[[0, 1, 7]].max() < 0.25
    assert [(nodes[name].status, nodes[name].sensor, nodes[name].margin) for name in "037"] == [
        ("tracking", "missing", 2),
        ("tracking", "ok", 1),
        ("tracking", "none", 2),
    ]
    assert {(each.node, each.first) for each in result.summary.incidents if each.kind == "dead"} == {
        ("0", 30),
        ("1", 30),
    }
    unhealed = simulate(probes(faults, healing=False))
    assert rms(unhealed, 100)[[0, 1]].max() > 2 * rms(result, 100)[[0, 1]].max()
    assert (unhealed.status[-1, :2] == "degraded").all()


def test_a_sensor_that_restarts_is_no_second_liar():
    faults = [
        {"nodes": [0], "kind": "kill", "start": 40, "stop": 60},
        {"nodes": [1], "kind": "constant", "value": -1e3},
    ]
    result, unhealed = (simulate(probes(faults, healing, 80)) for healing in (True, False))
    assert (result.status[20:, 2:] == "tracking").all()
    assert (np.abs(result.estimates - result.truth[:, None]) < 1.5 * result.bounds)[20:, 2:].all()
    assert (result.status[62:, [0, 7]] == "tracking").all()
    assert np.abs(unhealed.estimate(7) - unhealed.truth)[60:].max() > 50
