"""`tracking` is a promise, and with noise the bound is its measure."""

from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
import scipy.linalg

from benchmarks.bounds import measure, planar_target, random_plant, trials
from byzobs import Lie, check, load_scenario, make_scenario, simulate
from byzobs_lab.chaos.judge import judge
from tests.support import CASES

DISPLAYS = [(source, hearer) for source in range(4) for hearer in (4, 5)]


def thermometers(readings, graph=DISPLAYS, R=0.01, **settings):
    sensors = {node: {"C": 1, "R": R, "columns": [node + 1]} for node in range(readings.shape[1])}
    return simulate(make_scenario([[1]], graph, sensors, f=1, recording=readings, **{"Q": 1e-3} | settings))


def wandering(steps, probes, q=1e-3, r=0.01):
    rng = np.random.default_rng(1)
    truth = 20 + np.cumsum(np.sqrt(q) * rng.normal(size=steps))
    return truth, truth[:, None] + np.sqrt(r) * rng.normal(size=(steps, probes))


def keeps_its_promise(scenario, attacks):
    for name, trial in trials(scenario, attacks):
        figures = measure(simulate(trial), 50)
        assert (figures.covered >= 0.99, figures.worst < 3, figures.width <= 2.5) == (True,) * 3, (name, figures)
        assert figures.tracking >= (0.99 if name == "healthy" else 0.9), name
        if name == "healthy":
            expected = np.array(list(check(trial).to_json()["expected_error"].values()))
            ratios = expected / measure(simulate(replace(trial, vote=False)), 50).rms
            assert 1 / 1.5 < ratios.min() <= ratios.max() < 1.5
            assert (figures.rms < 1.5 * expected).all()  # the vote may only do better


def test_the_bound_holds_and_is_tight_under_liars_loss_and_restarts():
    keeps_its_promise(planar_target(300), ["stealth", "ages"])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_bound_holds_and_is_tight_on_random_plants(seed):
    keeps_its_promise(random_plant(seed, 400), ["stealth", "ages", "constant"][seed : seed + 1])


def test_a_node_is_not_tracking_while_a_wide_prior_still_makes_its_estimate_wild():
    A = np.eye(4) + 0.1 * np.eye(4, k=1)
    sensors = [{"nodes": range(4), "measures": 1, "R": 1.0}]
    result = simulate(make_scenario(A, DISPLAYS, sensors, f=1, Q=1e-2, steps=100))
    errors, tracking = np.abs(result.estimates - result.truth[:, None]), result.status == "tracking"
    assert errors.max() > 100 * result.bounds[-1].max()
    assert errors[tracking].max() < 3 * result.bounds[-1].max()
    assert tracking[50:].all()


def test_with_no_noise_there_is_no_bound_and_tracking_means_a_thousandfold():
    result = simulate(load_scenario(CASES / "seven-nodes.toml"))
    errors = np.abs(result.estimates - result.truth[:, None])[:, result.regular, 0]
    tracking = result.status[:, result.regular] == "tracking"
    assert errors[tracking].max() <= errors[0].max() / 1000
    assert tracking[20:].all()
    assert np.isnan(result.bounds).all()
    assert result.summary.nodes["7"].bound is None


def test_an_unstable_plant_may_outgrow_a_slow_observers_start_up_error():
    result = simulate(load_scenario(CASES / "mixed-spectrum.toml"))
    tracking = result.status[:, result.regular] == "tracking"
    assert tracking[-1].all()
    assert result.errors[:, result.regular][tracking].max() < 1e-6


@pytest.mark.parametrize("graph", [DISPLAYS, nx.complete_graph(9)], ids=["displays", "all linked"])
def test_when_the_readings_stop_every_node_is_degraded_and_its_bound_widens(graph):
    _, readings = wandering(200, 4)
    readings[100:150] = np.nan
    result = thermometers(readings, graph)
    assert (result.status[20:100] == "tracking").all()
    assert (result.status[115:150] == "degraded").all()
    assert (result.status[160:] == "tracking").all()
    assert (result.bounds[149] > 1.3 * result.bounds[120]).all()
    assert (result.bounds[120] > 1.3 * result.bounds[99]).all()
    nodes = thermometers(readings[:130], graph).summary.nodes
    assert (nodes["0"].sensor, nodes["0"].reason) == ("missing", "no readings from its sensor")
    assert (nodes["5"].sensor, nodes["5"].reason) == ("none", "its neighbours' information is stale")


def test_sensors_that_are_only_slow_keep_tracking_and_have_no_incident():
    _, readings = wandering(400, 4)
    readings[(np.arange(400)[:, None] + 7 * np.arange(4)) % 30 > 0] = np.nan
    result = thermometers(readings)
    assert (result.status[100:] == "tracking").all()
    assert result.summary.incidents == []


def test_a_mode_that_only_a_dead_channel_reveals_is_stale():
    readings = np.ones((60, 2))
    readings[30:, 1] = np.nan
    sensors = {0: {"C": np.eye(2), "R": 0.01, "columns": [1, 2]}}
    result = simulate(make_scenario(np.eye(2), [(0, 1)], sensors, f=0, Q=1e-3, recording=readings))
    assert result.status[[30, -1]].tolist() == [["tracking"] * 2, ["degraded"] * 2]
    assert result.bounds[-1, 0, 1] > 2 * result.bounds[-1, 0, 0]


def test_a_stable_mode_that_nobody_informs_shows_in_the_bound():
    sensors = [{"nodes": range(4), "measures": 1, "R": 0.01}]
    scenario = make_scenario(np.diag([1, 0.9]), DISPLAYS, sensors, f=1, Q=[1e-3, 0.19], x0=[0, 50], steps=300)
    result = simulate(scenario)
    assert result.bounds[-1, :, 1] == pytest.approx(3.3, rel=0.01)
    assert (result.status[30] == "tracking").all()
    assert np.isnan(result.bounds[30]).tolist() == [[False, True]] * 6
    assert (np.abs(result.estimates - result.truth[:, None]) > result.bounds)[5:].mean() < 0.01


@pytest.mark.parametrize("real", [{"r": 1.0}, {"q": 0.1}], ids=["R", "Q"])
def test_the_bound_widens_when_the_noise_is_a_hundred_times_what_was_stated(real):
    truth, readings = wandering(500, 4, **real)
    result = thermometers(readings)
    errors, bounds = np.abs(result.estimates[100:-1, :, 0] - truth[100:, None]), result.bounds[100:-1, :, 0]
    assert (result.status[100:] == "tracking").mean() > 0.8
    assert (errors <= bounds).mean() > 0.98
    stated = thermometers(wandering(50, 4)[1]).bounds[-1, :, 0]
    assert (errors <= stated).mean() < 0.7


def test_the_bound_allows_for_rounding_once_the_state_dwarfs_the_noise():
    sensors = [{"nodes": range(4), "measures": 1, "R": 0.01}]
    result = simulate(make_scenario([[1.3, 0.2], [-0.1, 1.4]], DISPLAYS, sensors, f=1, Q=1e-3, steps=200))
    assert np.abs(result.estimates[-1] - result.truth[-1]).max() > 1e3
    assert measure(result, 20).worst < 1.5
    assert (result.status[20:] == "tracking").all()


def test_more_than_f_liars_that_pull_a_node_off_do_not_leave_it_tracking_unawares():
    faults = [{"nodes": [0, 1], "kind": "bias", "start": 50}]
    for noise in (0, 0.01):
        sensors = [{"nodes": range(4), "C": 1, "R": noise}]
        result = simulate(make_scenario([[1]], DISPLAYS, sensors, f=1, Q=noise, faults=faults, steps=120))
        error = abs(result.estimate(4)[-1, 0] - result.truth[-1, 0])
        assert error > 4
        assert error < result.bounds[-1, 4, 0] if noise else result.status[-1, 4] == "degraded"


@pytest.mark.parametrize("claimed", [[255, 0], [200, 8]])
def test_a_liar_cannot_spoil_a_restarted_observer_by_claiming_to_be_very_uncertain(claimed):
    def uncertain(view):
        return Lie(ages=0, widenings=np.roll(claimed, view.step).tolist())

    def broken_rules():
        T = np.random.default_rng(0).normal(size=(4, 4))
        A = T @ scipy.linalg.block_diag([[1.05, 0.2], [0, 1.05]], [[0.7, 0.75], [-0.75, 0.7]]) @ np.linalg.inv(T)
        sensors = [{"nodes": range(4), "C": np.linalg.inv(T)[::2], "R": 0.01}]
        # With only 2f+1 in-neighbours, node 3 has to use the liar.
        faults = [{"nodes": [0], "attack": uncertain}, {"nodes": [3], "kind": "kill", "start": 7, "stop": 20}]
        settings = {"Q": 1e-3, "faults": faults, "steps": 50, "tolerance": 1}
        judgement = judge(make_scenario(A, nx.complete_graph(4), sensors, f=1, **settings))
        return [violation.rule for violation in judgement.violations]

    assert broken_rules() == []


def test_more_than_f_liars_with_the_largest_values_leave_a_node_running_and_degraded():
    sensors = [{"nodes": range(5), "C": 1, "R": 0.01}]
    faults = [{"nodes": [n], "kind": "constant", "value": (-1) ** n * 1e280, "start": 20} for n in range(4)]
    graph = [(source, 5) for source in range(5)]
    result = simulate(make_scenario([[1]], graph, sensors, f=1, Q=1e-3, faults=faults, steps=400))
    display = result.summary.nodes["5"]
    assert (display.status, display.reason) == ("degraded", "its sensor or its neighbours disagree")


@pytest.mark.parametrize("pause_step", [15, 30])
def test_a_growing_state_does_not_excuse_the_error_of_a_stale_estimate(pause_step, monkeypatch):
    def wrong_while_tracking():
        sensors = [{"nodes": range(4), "C": [[1, 0]], "gain": [[0.72], [0.648]]}]
        # Two of the display's four parents stop before they have settled, so its trimmed mean keeps one of them.
        faults = [
            {"nodes": [0], "kind": "silent", "start": 3},
            {"nodes": [3], "kind": "pause", "start": pause_step, "stop": 90},
        ]
        settings = {"x0": [20, 260], "healing": False, "faults": faults, "steps": 120}
        scenario = make_scenario([[1.06, 0.2], [0, 1.06]], [(n, 4) for n in range(4)], sensors, f=1, **settings)
        return any(violation.rule == "bound" for violation in judge(scenario).violations)

    assert not wrong_while_tracking()
    monkeypatch.setattr("byzobs.numerics.error_growth.LARGEST_START", 1.0)
    monkeypatch.setattr("sensor_node.estimator.settling.LARGEST_START", 1.0)
    assert wrong_while_tracking()
