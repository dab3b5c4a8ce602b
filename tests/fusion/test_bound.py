"""A fused node's bound, and its expected error."""

from dataclasses import replace

import networkx as nx
import numpy as np
import pytest

from benchmarks.fusion import planar_target
from byzobs.attack_api import Lie
from byzobs.faults import Fault
from byzobs.fusion.expected import expected_errors
from byzobs.scenario.build import make_scenario
from sensor_node.fusion import node as fused_node
from sensor_node.fusion.separation import Separation
from tests.fusion.cases import Trace, joint_plant, ranging

HARDSHIPS = {
    "none": [],
    "constant and loss": [{"nodes": [1], "kind": "constant"}, {"kind": "loss", "rate": 0.2}],
    "stealth": [{"nodes": [1], "kind": "stealth"}],
    "equivocate and a restart": [
        {"nodes": [1], "kind": "equivocate", "value": 0.3},
        {"nodes": [2], "kind": "kill", "start": 100, "stop": 120, "wipe": True},
    ],
}


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "label"), list(enumerate(HARDSHIPS)))
def test_the_bound_holds_and_is_useful_on_a_random_plant_with_no_source(seed, label):
    A, C = joint_plant(np.random.default_rng(seed), 7)
    sensors = {node: {"C": row, "R": 0.01} for node, row in enumerate(C)}
    faults = HARDSHIPS[label]
    scenario = make_scenario(A, nx.complete_graph(7), sensors, f=1, Q=1e-3, faults=faults, fusion=True, steps=400)
    trace = Trace(scenario)
    trace.assert_honest_bound()
    assert trace.tracking[20:].mean() > 0.98


@pytest.mark.parametrize("faults", [(), pytest.param((Fault("stealth", ("1",)),), marks=pytest.mark.slow)])
def test_the_bound_and_the_expected_error_hold_where_lfre_guards(faults):
    scenario = planar_target()
    scenario = scenario.varied(faults=faults, run=replace(scenario.run, steps=300))
    names = ["2", "7", "14"]
    trace, expected = Trace(scenario, names), expected_errors(scenario)
    trace.assert_honest_bound()
    assert trace.tracking[50:].mean() >= 0.99
    assert (np.abs(np.log(trace.rms(50) / [expected[name] for name in names])) < np.log(1.5)).all()


def test_the_bound_covers_a_lie_that_no_test_of_fit_can_see(monkeypatch):
    """Sensor 1 is far more precise than the rest, so it can wander within their noise."""

    def wander(view):
        steps = np.arange(view.step - len(view.readings["1"]), view.step)[:, None]
        return Lie(readings={**view.readings, "1": view.readings["1"] + 0.2 * np.sin(steps / 20)})

    sensors = {node: {"C": [[1, node - 1]], "R": 1e-6 if node == 1 else 1} for node in range(1, 6)}
    faults = [{"nodes": [1], "attack": wander}]
    settings = {"f": 1, "Q": 1e-4, "faults": faults, "fusion": True, "steps": 80}
    scenario = make_scenario(np.eye(2), nx.complete_graph(6), sensors, **settings)
    assert Trace(scenario).worst_excess() < 1.5

    monkeypatch.setattr(
        fused_node,
        "separation",
        lambda _, present, __: Separation(present.z, 3.3 * present.deviations, False, np.zeros(2, dtype=bool)),
    )
    assert Trace(scenario).worst_excess() > 3


def test_with_no_noise_there_is_no_bound_and_no_expected_error():
    scenario = ranging(noise=False, steps=10)
    assert np.isnan(Trace(scenario).bounds).all()
    assert expected_errors(scenario) == {}
