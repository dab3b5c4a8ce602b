"""A controller on the estimate keeps the plant safe under attack, where one on a plain mean does not."""

import asyncio

import numpy as np
import pytest
import scipy.linalg

from byzobs import Observer, check, make_scenario, simulate
from byzobs.faults import LIES
from tests.inputs.plants import excess, pendulum, rms, room


def test_the_same_lie_fells_the_pendulum_only_under_plain_averaging():
    guarded, plain = simulate(pendulum()), simulate(pendulum(filter="mean"))
    assert guarded.summary.safety.steps_outside == 0 and guarded.verdict != "failed"
    outside = (np.abs(plain.truth[:, [0, 2]]) > [1, 0.3]).any(axis=1)
    assert (plain.summary.safety.steps_outside, plain.summary.safety.first) == (outside.sum(), outside.argmax())
    assert plain.verdict == "failed" and plain.summary.safety.state in plain.summary.message


@pytest.mark.slow
@pytest.mark.parametrize("kind", [*(kind for kind in LIES if kind != "custom"), "loss"])
def test_the_pendulum_stays_up(kind):
    faults = [{"kind": "bias" if kind == "loss" else kind, "nodes": [1], "start": 100}]
    result = simulate(pendulum(faults + [{"kind": "loss", "rate": 0.2}] * (kind == "loss"), steps=800))
    assert result.summary.safety.steps_outside == 0 and rms(result.truth[200:]) < 0.12
    assert excess(result).max() < 1.5


def central_lqg(scenario, steps):
    """The states under one Kalman filter on the honest sensors, with the same gain and the same noise."""
    plant, sensor, K = scenario.plant, scenario.sensors[0], np.array(scenario.inputs[0].law.K)
    A, B, C, R = plant.A, plant.B, sensor.C, sensor.R / (len(sensor.nodes) - 1)
    P = scipy.linalg.solve_discrete_are(A.T, C.T, plant.Q, R)
    L = A @ P @ C.T @ np.linalg.inv(C @ P @ C.T + R)
    (process, noise), x = np.random.default_rng(scenario.run.seed).spawn(2), plant.x0
    estimate, states = x, []
    for _ in range(steps):
        states.append(x)
        u, y = -K @ estimate, C @ x + np.sqrt(R.diagonal()) * noise.standard_normal(len(C))
        x = A @ x + B @ u + np.sqrt(plant.Q.diagonal()) * process.standard_normal(len(x))
        estimate = A @ estimate + B @ u + L @ (y - C @ estimate)
    return np.array(states)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("A", "B", "C"),
    [
        ([[1.05]], [[1]], [[1]]),
        ([[1, 0.1], [0, 1]], [[0.005], [0.1]], [[1, 0]]),
        ([[0.99, 0.2], [-0.2, 0.99]], [[0], [0.2]], [[1, 0]]),
        ([[0.9, 0.1, 0], [0.05, 0.9, 0.05], [0, 0.1, 0.92]], [[0.2, 0], [0, 0], [0, 0.2]], [[1, 0, 0], [0, 0, 1]]),
    ],
)
def test_other_plants_come_near_one_central_controller(A, B, C):
    sensors, lie = [{"nodes": range(5), "C": C, "R": 1e-3}], {"kind": "bias", "nodes": [0]}
    settings = {"B": B, "Q": 1e-4, "x0": [0] * len(A), "steps": 1500, "inputs": [{"node": "c", "lqr": {}}]}
    scenario = make_scenario(A, "complete", sensors, f=1, faults=[lie], **settings)
    assert rms(simulate(scenario).truth[200:]) <= 1.5 * rms(central_lqg(scenario, 1500)[200:])


def two_owners(**settings):
    inputs = [{"node": node, "drives": [n], "lqr": {}, "setpoint": [1, 2]} for n, node in enumerate("ab", 1)]
    sensors = [{"nodes": range(4), "C": np.eye(2), "R": 1e-4, "D": [[0.5, 0], [0, 0]]}]
    settings = {"B": np.eye(2), "Q": 1e-6, "steps": 60, "inputs": inputs} | settings
    return make_scenario(np.diag([1.1, 1.2]), "complete", sensors, f=1, **settings)


@pytest.mark.parametrize("fusion", [False, True])
def test_two_owners_hold_a_setpoint_that_neither_could_alone(fusion):
    result = simulate(two_owners(fusion=fusion))
    np.testing.assert_allclose(result.truth[-1], [1, 2], atol=0.05)
    np.testing.assert_allclose(result.inputs[30:].mean(axis=0), [-0.1, -0.4], atol=0.01)
    assert excess(result).max() < 1.5 and not result.summary.incidents


def test_check_names_the_owners_and_judges_the_loop():
    assert check(two_owners()).to_json()["closed_loop"]["trusted"] == ["a", "b"]
    assert check(room()).to_json()["closed_loop"] == {
        "trusted": ["heater"],
        "radius": pytest.approx(0.49),
        "stable": True,
    }
    wrong = room(owner={"K": -1}, steps=2)
    assert "unstable" in " ".join(check(wrong).sentences())
    assert "unstable" in " ".join(simulate(wrong).summary.warnings)


def test_the_observer_closes_the_same_loop():
    scenario = room(sensor={"R": 0}, owner={"range": [0, 50]})
    result, observer = simulate(scenario), Observer(scenario)
    for x, u, value in zip(result.truth, result.inputs, result.value, strict=True):
        now = observer.step([x] * 4)
        np.testing.assert_array_equal([now.input, now.value], [u, value])
    assert observer.step([20] * 4, input=3).input == [3]


def cancelled():
    raise asyncio.CancelledError


def test_the_users_function_is_called_once_per_step():
    calls = []

    def thermostat(step, estimate, bound, status):
        calls.append((step, status))
        return 99 if estimate[0] + bound[0] < 20 else 0

    result = simulate(room(owner={"K": None, "setpoint": None, "controller": thermostat}))
    assert [step for step, _ in calls] == list(range(82)) and calls[-1][1] == "tracking"
    assert set(result.inputs.ravel()) == {0, 10} and abs(result.truth[-1, 0] - 20) < 1.1


@pytest.mark.parametrize(
    "failing", [lambda: 1 / 0, lambda: np.nan, lambda: [1, 2], lambda: None, lambda: "on", exit, cancelled]
)
def test_a_controller_that_fails_gives_the_fallback(failing, caplog):
    def controller(step, *_):
        return failing() if 20 <= step < 25 else 3

    result = simulate(room(owner={"K": None, "setpoint": None, "controller": controller, "fallback": 1}, steps=30))
    assert result.inputs[19:26, 0].tolist() == [3, 1, 1, 1, 1, 1, 3] and result.inputs[0] == 1
    assert caplog.text.count("controller of node heater") == 1 and "5 steps" in result.summary.warnings[-1]


def test_an_actuator_fault_is_a_wrong_model_and_blames_no_probe():
    result = simulate(room([{"kind": "actuator", "nodes": ["heater"], "value": 4, "start": 40}], Q=1e-12))
    applied = (result.truth[1:] - 0.99 * result.truth[:-1]) / 0.1
    np.testing.assert_allclose((applied - result.inputs[:-1])[38:42, 0], [0, 0, 4, 4], atol=1e-3)
    assert result.regular.all() and not result.summary.incidents


def test_a_simulator_is_the_whole_truth():
    def advance(x, u, step):
        return x - 0.045 * np.sqrt(x) + 0.1 * u

    result = simulate(room(simulator=advance, Q=4e-4))
    np.testing.assert_array_equal(result.truth[1:], advance(result.truth, result.inputs, 0)[:-1])
    assert excess(result).max() < 1.5


def test_a_recorded_input_holds_between_its_rows(tmp_path):
    x, lines = 18.0, ["time (s),a,b,c,d,heater"]
    for step in range(60):
        u = 8 * (20 <= step < 40)
        lines.append(f"{step},{x},{x},{x},{x},{u if step % 20 == 0 else ''}")
        x = 0.99 * x + 0.1 * u
    (tmp_path / "log.csv").write_text("\n".join(lines))
    owner, recording = {"K": None, "setpoint": None, "columns": ["heater"]}, {"files": tmp_path / "log.csv"}
    result = simulate(room(owner=owner, sensor={"nodes": list("abcd")}, recording=recording, x0=None, steps=60))
    assert result.inputs[[0, 19, 20, 39, 40], 0].tolist() == [0, 0, 8, 8, 0]
    assert result.estimates[60, :, 0] == pytest.approx(x, abs=1e-3)
