"""What is wrong with an [[input]] table is named, and what is right is written back the same."""

import numpy as np
import pytest

from byzobs import InputError, load_scenario, make_scenario, simulate
from byzobs.scenario.write import write_scenario
from tests.inputs.plants import pendulum, room

LQR = {"node": "c", "lqr": {}}


def cart(inputs=(LQR,), **settings):
    settings = {"B": [[0], [0.1]], "Q": 1e-6, "steps": 5, "states": ["x", "v"]} | settings
    sensors = [{"nodes": range(4), "C": np.eye(2), "R": 1e-4}]
    return make_scenario([[1, 0.1], [0, 1]], "complete", sensors, f=1, inputs=inputs, **settings)


@pytest.mark.parametrize(
    ("settings", "facts"),
    [
        ({"inputs": [{"node": "c", "K": [[1, 2, 3]]}]}, "input 1: K is 1×3.*1×2"),
        ({"B": [[1], [0]]}, "input 1: lqr.*cannot be stabilised"),
        ({"inputs": [LQR | {"lqr": {"Q": [0, 1]}}]}, "input 1: lqr: Q"),
        ({"inputs": [LQR | {"lqr": {"R": 0}}]}, "lqr: R"),
        ({"inputs": [LQR | {"lqr": True}]}, "lqr: must be a table"),
        ({"inputs": [LQR, LQR | {"node": "d"}]}, "input 2: column 1 of B has two owners"),
        ({"inputs": [LQR | {"drives": [1]}], "B": np.eye(2)}, "no node owns column 2"),
        ({"inputs": [LQR | {"drives": [0]}]}, "drives.*from 1"),
        ({"inputs": [LQR | {"setpoint": [0, 1]}]}, "setpoint.*no steady input"),
        ({"inputs": [LQR | {"K": [1, 1]}]}, "exactly one of"),
        ({"inputs": [LQR | {"range": [1, -1]}]}, "range.*lower end first"),
        ({"inputs": [LQR | {"range": [0, 1], "fallback": 2}]}, "fallback.*outside range"),
        ({"inputs": [{"lqr": {}}]}, "node is missing"),
        ({"inputs": [{"node": "c", "columns": ["u"]}]}, "columns needs a recording"),
        ({"inputs": [{"node": "c", "controller": "no.py:act"}]}, "controller.*no.py does not exist"),
        ({"input": [1]}, r"input.*\[\[input\]\]"),
        ({"B": None}, "needs B"),
        ({"safe": {"y": [0, 1]}}, "safe: unknown key 'y'"),
        ({"safe": {"x": 1}}, "safe: x.*lowest and the highest"),
        ({"faults": [{"kind": "actuator", "nodes": [1], "value": 1}]}, "node 1 owns no input"),
    ],
)
def test_a_mistake_is_named(settings, facts):
    with pytest.raises(InputError, match=facts):
        cart(**settings)


def test_a_setpoint_that_needs_more_than_the_range():
    with pytest.raises(InputError, match=r"setpoint.*\[20.0\].*outside range"):
        room(owner={"setpoint": [200]})


@pytest.mark.parametrize(
    "advance", [lambda x, u, step: 1 / 0, lambda x, u, step: [1], lambda x, u, step: x * np.nan]
)
def test_a_simulator_that_fails_is_named(advance):
    with pytest.raises(InputError, match="at step 0 the simulator"):
        simulate(cart(simulator=advance))


def test_a_controllers_file_that_exits_is_named(tmp_path):
    (tmp_path / "script.py").write_text("raise SystemExit(0)")
    with pytest.raises(InputError, match=r"script\.py: the controller does not load"):
        simulate(cart([{"node": "c", "controller": f"{tmp_path}/script.py:act"}]))


def test_a_limit_may_be_open_at_one_end():
    assert simulate(cart(safe={"x": [-np.inf, 0.5]})).summary.safety.first == 0


def test_a_written_scenario_gives_the_same_run(tmp_path):
    write_scenario(scenario := pendulum(steps=20), tmp_path / "copy.toml")
    copy = load_scenario(tmp_path / "copy.toml")
    np.testing.assert_array_equal(simulate(copy).inputs, simulate(scenario).inputs)
    assert copy.plant.safe == scenario.plant.safe


def test_a_recorded_input_is_copied_with_its_recording(tmp_path):
    (tmp_path / "log.csv").write_text("time (s),a,heater\n0,20,\n1,20,3\n2,20,\n")
    owner, recording = {"K": None, "setpoint": None, "columns": ["heater"]}, {"files": tmp_path / "log.csv"}
    scenario = room(owner=owner, sensor={"columns": ["a"]}, recording=recording, steps=2, x0=None)
    write_scenario(scenario, tmp_path / "copy.toml")
    np.testing.assert_array_equal(simulate(tmp_path / "copy.toml").inputs[:, 0], [np.nan, 3, 3])
