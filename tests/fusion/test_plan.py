import json
import subprocess
import sys

import networkx as nx
import numpy as np
import pytest

from benchmarks.fusion import planar_target
from byzobs import simulate
from byzobs.errors import InputError
from byzobs.fusion.plan import fusion_summary
from byzobs.scenario.build import make_scenario
from byzobs_lab.simulation import Simulation
from tests.fusion.cases import Trace, clique


def crowd(sensors, f, states=1):
    """Half of the sensors see the first state, and half the last."""
    tables = [
        {"nodes": [node], "measures": [1 if node < sensors / 2 else states], "R": 1} for node in range(sensors)
    ]
    A = np.diag(np.linspace(0.9, 0.5, states))
    return make_scenario(A, nx.complete_graph(sensors), tables, f=f, Q=1, fusion=True, steps=10)


def test_the_summary_states_what_the_nodes_do():
    scenario = planar_target()
    summary = json.loads(json.dumps(fusion_summary(scenario), allow_nan=False))
    simulation = Simulation(scenario)
    for _ in zip(range(2), simulation.rows(), strict=False):
        pass
    nodes = [actor.node for actor in simulation.actors]
    assert (len(summary["sensors"]), summary["hops"], summary["lag"]) == (12, 2, 5)
    assert summary["filters"] == len(nodes[0].feeder.bank.states) == 12
    assert {len(node.message().body()) for node in nodes} == {summary["message_bytes"]}


def test_the_summary_states_the_widest_guard():
    scenario = clique(Q=[1e-2, 1e-2], steps=50)
    widest = max(node.guard.radius for node in Trace(scenario).nodes.values())
    assert fusion_summary(scenario)["guard_bound"] == pytest.approx(widest, rel=0.25)


def test_with_fusion_off_a_message_has_no_relay_and_the_two_do_not_mix():
    on, off = (Simulation(clique(fusion=fusion)).actors[0] for fusion in (True, False))
    assert len(off.node.message().body()) == off.spec.model.message_shape.max_body_bytes == 2 + 16 + 3
    assert off.node.detail().counters == {}
    assert on.spec.model.fingerprint != off.spec.model.fingerprint


def test_a_node_without_fusion_does_not_load_the_bank():
    code = "import sys, sensor_node.runtime.start; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()
    assert "sensor_node.actor" in loaded
    assert not {"sensor_node.fusion.node", "sensor_node.fusion.bank", "byzobs.fusion.plan"} & set(loaded)


def test_past_the_limit_a_subset_covers_the_modes_evenly():
    summary = fusion_summary(crowd(40, f=3, states=2))
    assert summary["filters"] == 220
    assert [sum(int(node) // 20 == half for node in summary["sensors"]) for half in (0, 1)] == [6, 6]
    assert "only the sensors of" in summary["text"]


@pytest.mark.parametrize(("f", "states", "words"), [(5, 1, "needs 11 sensors"), (1, 401, "at most 400 states")])
def test_what_cannot_fit_is_refused_with_a_cure(f, states, words):
    with pytest.raises(InputError, match=f"{words}.*fusion = false"):
        fusion_summary(crowd(12, f, states))


def test_too_few_sensors_leave_fusion_off_and_say_so():
    scenario = crowd(2, f=1)
    assert fusion_summary(scenario)["relay_bytes"] == 0
    assert any("fusion needs 3 sensors" in warning for warning in simulate(scenario).summary.warnings)


@pytest.mark.slow
def test_a_plant_of_350_states_is_fused():
    A = np.diag(np.r_[1, 1, np.linspace(0.3, 0.01, 348)])
    sensors = {node: {"C": [np.r_[1, node, np.full(348, 0.01)]], "R": 0.01} for node in range(4)}
    trace = Trace(make_scenario(A, nx.complete_graph(4), sensors, f=1, Q=1e-4, fusion=True, steps=16), ["0"])
    assert trace.tracking[-1].all()
    assert (trace.errors[-1] < 1.5 * trace.bounds[-1]).all()
    assert trace.errors[-1].max() < 0.2
