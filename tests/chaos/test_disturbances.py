"""The fault that strikes the plant."""

from dataclasses import replace

import networkx as nx
import numpy as np
import pytest

from byzobs import InputError, load_scenario, make_scenario, run, simulate
from byzobs.faults import Fault
from byzobs.limits import MAX_STEPS
from byzobs.roles import node_specs
from byzobs.scenario.write import write_scenario
from byzobs.wire.injection import require_injectable
from byzobs_lab.chaos.baseline import survey
from byzobs_lab.chaos.campaigns import CampaignSeries

JUMP = {"kind": "disturbance", "value": [0, 5], "start": 3, "stop": 4}
LOAD = {"kind": "disturbance", "value": 1, "start": 6}


def plant(*faults, sensor=(), steps=9, **settings):
    sensors = [{"nodes": range(4), "C": np.eye(2), "R": 0.01, **dict(sensor)}]
    return make_scenario(np.eye(2), nx.complete_graph(5), sensors, f=1, faults=faults, steps=steps, **settings)


@pytest.mark.parametrize(
    "settings",
    [{}, {"Q": 0.1}, {"B": [[1], [2]], "input": [1, -2, 4] * 3, "sensor": {"D": [[1], [3]]}}],
    ids=["plain", "noise", "inputs"],
)
def test_its_value_is_added_to_the_state_at_each_of_its_steps(settings):
    at_once = {"kind": "disturbance", "value": [2, 0], "stop": 2}
    calm, moved = (simulate(plant(*faults, **settings)) for faults in ((), (JUMP, LOAD, at_once)))
    expected = [[2, 4, 4, 4, 4, 4, 5, 6, 7, 8], [0, 0, 0, 5, 5, 5, 6, 7, 8, 9]]
    assert np.allclose((moved.truth - calm.truth).T, expected)
    assert moved.regular.all()


def test_no_node_is_told_and_the_readings_show_it_one_step_later():
    assert not any(spec.faults or spec.model.inputs for spec in node_specs(plant(JUMP)).values())
    calm, moved = simulate(plant()), simulate(plant(JUMP))
    assert np.array_equal(calm.estimates[:4], moved.estimates[:4])


def test_a_saved_scenario_gives_the_same_numbers_over_sockets(tmp_path):
    write_scenario(plant(JUMP, LOAD, Q=0.1), tmp_path / "moved.toml")
    heard, simulated = run(load_scenario(tmp_path / "moved.toml")), simulate(plant(JUMP, LOAD, Q=0.1))
    assert np.array_equal(heard.truth, simulated.truth)
    assert np.array_equal(heard.estimates, simulated.estimates)


@pytest.mark.parametrize(
    ("fault", "facts"),
    [
        (JUMP | {"value": [1, 2, 3]}, "value.*3.*per state"),
        (JUMP | {"nodes": [1]}, "Remove nodes"),
        (JUMP | {"stop": MAX_STEPS + 1}, "stop"),
        ({"kind": "disturbance"}, "value"),
    ],
)
def test_a_bad_table_is_refused(fault, facts):
    with pytest.raises(InputError, match=f"fault 1.*{facts}"):
        plant(fault)


def test_it_is_refused_where_no_state_is_simulated():
    sensors = [{"nodes": [node], "C": 1, "columns": [node + 1]} for node in range(3)]
    with pytest.raises(InputError, match=r"fault 1.*recording"):
        make_scenario(1, "complete", sensors, f=1, recording=np.ones((20, 3)), faults=[LOAD])
    with pytest.raises(InputError, match=r"fault 1.*driver"):
        plant(LOAD, sensor={"C": [[1, 0]], "driver": {"kind": "command", "run": ["true"]}}, period=1)


def test_it_cannot_be_injected():
    with pytest.raises(InputError, match=r"\[\[fault\]\]"):
        require_injectable(Fault("disturbance", value=(1.0,)), 2, None)


def drawn(scenario):
    series = CampaignSeries(survey(scenario), 100)
    return [fault for n in range(100) for fault in series.scenario(n).faults if fault.kind == "disturbance"]


def test_campaigns_with_noise_and_healing_draw_jumps_and_loads_of_several_sizes():
    scenario = plant(Q=1e-3, steps=60)
    faults = drawn(scenario)
    assert 15 < len(faults) < 50
    for jump in (True, False):
        sizes = [np.abs(fault.value).max() for fault in faults if (fault.stop == fault.start + 1) == jump]
        assert max(sizes) > 9 * min(sizes)
    assert drawn(replace(scenario, healing=False)) == []


def test_campaigns_leave_alone_a_mode_that_no_sensor_sees():
    sensors = [{"nodes": range(4), "C": [[1, 0]], "R": 0.01}]
    faults = drawn(make_scenario(np.diag([1, 0.5]), nx.complete_graph(5), sensors, f=1, Q=1e-3, steps=60))
    assert {tuple(np.abs(fault.value) > 0) for fault in faults} == {(True, False)}
