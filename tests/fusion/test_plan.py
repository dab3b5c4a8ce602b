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
from tests.fusion.cases import clique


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
    for _ in zip(range(10), simulation.rows(), strict=False):
        pass
    nodes = [actor.node for actor in simulation.actors]
    assert (len(summary["sensors"]), summary["hops"], summary["lag"]) == (12, 2, 3)
    assert summary["filters"] == max(len(node.bank.filters) for node in nodes) == 12
    assert {len(node.message().body()) for node in nodes} == {summary["message_bytes"]}
    assert summary["guard_bound"] == pytest.approx(max(node.guard.bound for node in nodes))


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


@pytest.mark.parametrize(("f", "states", "words"), [(5, 1, "needs 11 sensors"), (1, 201, "at most 200 states")])
def test_what_cannot_fit_is_refused_with_a_cure(f, states, words):
    with pytest.raises(InputError, match=f"{words}.*fusion = false"):
        simulate(crowd(12, f, states))


def test_too_few_sensors_leave_fusion_off_and_say_so():
    scenario = crowd(2, f=1)
    assert fusion_summary(scenario)["relay_bytes"] == 0
    assert any("fusion needs 3 sensors" in warning for warning in simulate(scenario).summary.warnings)
