"""Every fault over real sockets, on a strongly 4-robust network."""

from dataclasses import replace

import numpy as np
import pytest

from byzobs import InputError, check, make_scenario
from coordinator import run, simulate
from tests.plants import ring

LIAR = {"nodes": [1], "kind": "constant"}
FALSE_MESSAGES = ["constant", "bias", "equivocate", "replay", "early", "levels", "ages", "nan", "impersonate"]
WRONG_VALUES = [*FALSE_MESSAGES, "stuck", "drift", "offset", "spikes"]
MIXES = {
    **{
        kind: [{"nodes": [1], "kind": kind}]
        for kind in [*WRONG_VALUES, "dead", "stealth", "silent", "garbage", "flood"]
    },
    "kill": [{"nodes": [1], "kind": "kill"}],
    "pause": [{"nodes": [2], "kind": "pause", "start": 5, "stop": 20}],
    "wipe": [{"nodes": [6], "kind": "kill", "start": 5, "stop": 20, "wipe": True}],
    "loss": [{"kind": "loss"}],
    "delay": [{"kind": "delay", "steps": 3}],
    "partition": [{"kind": "partition", "nodes": [6, 7], "start": 4, "stop": 30}],
    "liar and loss": [LIAR, {"kind": "loss", "rate": 0.3}],
    "liar and restart": [LIAR, {"nodes": [3, 7], "kind": "kill", "start": 10, "stop": 25}],
    "wire faults that end": [
        {"nodes": [1], "kind": "flood", "start": 3, "stop": 16},
        {"nodes": [1], "kind": "garbage", "start": 18, "stop": 24},
        {"nodes": [1], "kind": "silent", "start": 26, "stop": 30},
    ],
}


def scenario_with(faults, steps=90):
    sensors = [{"nodes": [1, 2, 3, 4], "measures": 1}]
    return make_scenario([[0.9, 0.5], [-0.5, 0.9]], ring(10, 4), sensors, f=1, faults=faults, steps=steps)


def test_the_network_is_strongly_4_robust():
    assert check(scenario_with([])).robustness == 4


@pytest.mark.parametrize("mix", MIXES)
def test_regular_nodes_track_and_equal_the_simulation(mix):
    scenario = scenario_with(MIXES[mix])
    over_sockets, in_process = run(scenario), simulate(scenario)
    assert over_sockets.verdict == "tracking"
    assert over_sockets.summary.worst_error < 1e-6
    assert over_sockets.regular.sum() >= 9
    np.testing.assert_allclose(over_sockets.estimates, in_process.estimates, rtol=1e-12, atol=0)
    np.testing.assert_array_equal(over_sockets.status, in_process.status)
    if mix in WRONG_VALUES or "liar" in mix:
        assert simulate(replace(scenario, filter="mean", healing=False)).summary.worst_error > 1e-3


def test_a_partition_degrades_those_cut_off_until_it_heals():
    status = simulate(scenario_with(MIXES["partition"])).status[:, 5]
    # The messages of step 30 arrive again, and make the estimate of step 31.
    assert (status[30], status[31]) == ("degraded", "tracking")


@pytest.mark.parametrize(("wipe", "status"), [(False, "tracking"), (True, "waiting")])
def test_saved_levels_let_a_node_rejoin_after_a_helpful_liar_goes_quiet(wipe, status):
    edges = [(source, 4) for source in (1, 2, 3)]
    faults = [
        {"nodes": [1], "kind": "silent", "start": 3},
        {"nodes": [4], "kind": "kill", "start": 5, "stop": 8, "wipe": wipe},
    ]
    result = run(make_scenario([[1.1]], edges, dict.fromkeys((1, 2, 3), 1), f=1, faults=faults, steps=40))
    # At step 4 it has its quorum, but is still settling.
    assert result.status[[4, 5, 7, 40], 3].tolist() == ["degraded", "down", "down", status]
    assert (result.errors[-1, 3] < 1e-6) == (not wipe)


def test_restarts_quicker_than_a_redial_lose_no_step():
    faults = [{"nodes": [3, 6], "kind": "kill", "start": start, "stop": start + 1} for start in (5, 30, 55)]
    scenario = scenario_with(faults)
    np.testing.assert_array_equal(run(scenario).estimates, simulate(scenario).estimates)


def mirror(view):
    """Tells half of its neighbours the negative of the truth, and the others nothing."""
    return dict.fromkeys(view.neighbours[::2], -view.truth)


def test_a_users_attack_runs_in_simulation_and_in_its_own_process():
    scenario = scenario_with([{"nodes": [1], "attack": mirror}])
    over_sockets = run(scenario)
    assert over_sockets.verdict == "tracking"
    np.testing.assert_array_equal(over_sockets.estimate(1), simulate(scenario).estimate(1))
    np.testing.assert_allclose(over_sockets.estimate(1), -over_sockets.truth, atol=1e-12)
    assert simulate(scenario.varied(filter="mean")).verdict == "failed"


def test_an_attack_that_cannot_work_is_refused_by_name():
    with pytest.raises(InputError, match="must return 2 numbers"):
        simulate(scenario_with([{"nodes": [1], "attack": lambda view: [1, 2, 3]}]))
    with pytest.raises(InputError, match="top-level function"):
        run(scenario_with([{"nodes": [1], "attack": lambda view: view.truth}]))
