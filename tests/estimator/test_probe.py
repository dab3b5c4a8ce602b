"""A probe that reads wrongly is overruled by its neighbours, and a plant that jumps is not."""

from dataclasses import replace

import networkx as nx
import numpy as np
import pytest

from byzobs import make_scenario, simulate
from tests.support import shared


def linked(readings, Q, R, displays=0):
    """One node per column, all linked."""
    sensors = {node: {"C": 1, "R": R, "columns": [node + 1]} for node in range(readings.shape[1])}
    return make_scenario([[1]], nx.complete_graph(len(sensors) + displays), sensors, f=1, Q=Q, recording=readings)


def faulty(faults, noise=1.0, steps=160):
    sensors = [{"nodes": range(5), "C": 1, "R": 0.01 * noise}]
    return make_scenario(
        [[1]], nx.complete_graph(6), sensors, f=1, Q=1e-3 * noise, x0=20, faults=faults, steps=steps
    )


@pytest.mark.parametrize(
    ("kind", "value", "size"), [("offset", 3, 3), ("stuck", 85, 65), ("drift", 0.1, 6), ("spikes", 9, 9)]
)
def test_a_bad_probe_is_overruled_named_and_taken_back(kind, value, size):
    scenario = faulty([{"nodes": [0], "kind": kind, "value": value, "start": 40, "stop": 100}])
    result = simulate(scenario)
    [incident] = result.summary.incidents
    assert (incident.node, incident.kind, incident.size) == ("0", kind, pytest.approx(size, rel=0.15))
    assert 40 <= incident.first < 60 < incident.last < 103
    assert np.abs(result.estimate(0) - result.truth)[1:].max() < 0.7
    assert (result.summary.nodes["0"].sensor, result.summary.nodes["0"].status) == ("ok", "tracking")
    trusting = simulate(replace(scenario, healing=False))
    assert np.abs(trusting.estimate(0) - trusting.truth)[1:].max() > 2


@pytest.mark.parametrize("noise", [0, 1])
def test_overruled_probes_do_not_count_against_f(noise):
    faults = [{"nodes": [node], "kind": "offset", "start": 40 + 20 * node} for node in (0, 1)]
    scenario = faulty(faults, noise)
    result = simulate(scenario)
    assert [node.sensor for node in result.summary.nodes.values()] == ["overruled"] * 2 + ["ok"] * 3 + ["none"]
    assert [node.margin for node in result.summary.nodes.values()] == [0] * 6
    assert (result.status[-1] == "tracking").all()
    assert np.abs(result.estimates[-1] - result.truth[-1]).max() < (0.3 if noise else 1e-6)
    trusting = simulate(replace(scenario, healing=False))
    assert abs(trusting.estimate(5)[-1] - trusting.truth[-1]) > 3
    assert trusting.status[-1, 0] == "degraded"


@pytest.mark.parametrize("displays", [0, 5])
def test_when_the_plant_jumps_the_sources_do_not_all_withdraw_and_nobody_claims_to_be_right(displays):
    truth = np.where(np.arange(150) < 50, 20.0, 40.0)
    readings = truth[:, None] + np.random.default_rng(0).normal(0, 0.1, (150, 5))
    result = simulate(linked(readings, 1e-3, 0.01, displays))
    errors, tracking = np.abs(result.estimates[:-1, :, 0] - truth[:, None]), result.status[:-1] == "tracking"
    assert tracking[-1].all()
    assert errors[90:].max() < 0.3
    # The readings of step 50 reach the sources' estimates at step 51, and the displays' at step 52.
    assert (errors < 3 * result.bounds[:-1, :, 0])[52:][tracking[52:]].all()
    assert result.summary.incidents == []


def test_a_probe_known_to_be_bad_does_not_say_tracking_once_nobody_can_check_it():
    faults = [
        {"nodes": [0], "kind": "offset", "start": 20},
        {"nodes": [1, 2, 3, 4, 5], "kind": "kill", "start": 40},
    ]
    result = simulate(faulty(faults))
    assert abs(result.estimate(0)[-1] - result.truth[-1] - 10) < 0.5  # it has taken its readings back
    assert (result.status[55:, 0] == "degraded").all()


def test_a_stuck_probe_is_not_believed_again_just_because_the_state_passes_its_value():
    truth = 20 + 3 * np.sin(np.arange(300) / 30) ** 3
    readings = truth[:, None] + np.random.default_rng(0).normal(0, 0.1, (300, 5))
    readings[10:, 0] = 20
    result = simulate(linked(readings, 0.01, 0.01))
    assert (result.sensor[50:, 0] == "overruled").all()


def test_a_liar_cannot_get_a_sound_probe_overruled():
    result = simulate(faulty([{"nodes": [0], "kind": "early"}]))
    assert [(each.node, each.kind) for each in result.summary.incidents] == [("0", "liar")]


@pytest.mark.slow
@pytest.mark.parametrize(("node", "column"), [(2, 7), (3, 9), (6, 11)], ids=["bias", "drift", "random"])
def test_each_labelled_fault_of_the_intel_lab_is_covered_and_no_sound_mote_is_accused(node, column):
    table = np.genfromtxt(shared("data/intel-lab/faults.csv"), delimiter=",", skip_header=1)
    readings, labelled = table[:, :7].copy(), table[:, column + 1] > 0
    readings[:, node] = table[:, column]
    result = simulate(linked(readings, 0.02, 2.25))
    in_incident = np.zeros((len(readings), 7), dtype=bool)
    for incident in result.summary.incidents:
        in_incident[incident.first : incident.last + 1, int(incident.node)] = True
    assert in_incident[labelled, node].mean() > 0.9
    assert np.delete(in_incident, node, axis=1).mean(axis=0).max() <= 0.02
    off = result.estimates[1:, node, 0] - np.median(np.delete(readings, node, axis=1), axis=1)
    assert max(np.sqrt(np.mean(off**2)), np.sqrt(np.mean(off[labelled] ** 2))) < 2.5


@pytest.mark.slow
def test_the_intel_labs_motes_outlast_a_median_as_their_batteries_die():
    table = np.genfromtxt(shared("data/intel-lab/temperature.csv"), delimiter=",", skip_header=1)
    readings = table[14_000:17_000, 1:]  # the first mote fails after row 14,000
    assert simulate(linked(readings, 0.05, 2.25)).estimates.max() < 38
    assert np.nanmedian(readings[-100:]) > 38
