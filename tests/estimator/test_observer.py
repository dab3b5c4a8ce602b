"""The local observer on real timing: gaps, slow sensors, a wide prior, and exact sensors or plants."""

import control
import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from byzobs import load_scenario, make_scenario, run, simulate

MOVING = {"plant": [[1, 0.1], [0, 1]], "Q": [1e-4, 0.1]}


def alone(plant, C, R, readings, gain=None, **settings):
    """The result of one sensor that has no neighbours."""
    readings = np.array(readings, dtype=float).reshape(len(readings), -1)
    sensor = {"C": C, "R": R, "gain": gain, "columns": list(range(1, readings.shape[1] + 1))}
    return simulate(make_scenario(plant, nx.empty_graph(1), {0: sensor}, f=0, recording=readings, **settings))


def one_in_ten(steps):
    return np.where(np.arange(steps) % 10 == 0, 0.2 * np.arange(steps), np.nan)


def textbook_kalman(A, C, Q, R, readings):
    x, P, estimates = np.zeros(len(A)), 1e6 * np.eye(len(A)), []
    for y in readings:
        estimates.append(x)
        if (read := ~np.isnan(y)).any():
            K = P @ C[read].T @ np.linalg.inv(C[read] @ P @ C[read].T + R[np.ix_(read, read)])
            kept = np.eye(len(A)) - K @ C[read]
            x, P = x + K @ (y[read] - C[read] @ x), kept @ P @ kept.T + K @ R[np.ix_(read, read)] @ K.T
        x, P = A @ x, A @ P @ A.T + Q
    return np.array(estimates)


@settings(max_examples=25)
@given(st.integers(0, 2**32), st.sampled_from(["random", "bursts", "rates"]))
def test_the_error_is_that_of_a_time_varying_kalman_filter_for_any_gaps(seed, pattern):
    rng, steps = np.random.default_rng(seed), 160
    states, channels = rng.integers(1, 5), rng.integers(1, 4)
    A, C = rng.normal(size=(states, states)), rng.normal(size=(channels, states))
    A *= rng.uniform(0.8, 1.05) / np.abs(np.linalg.eigvals(A)).max()
    Q, R = np.diag(10 ** rng.uniform(-4, -1, states)), np.diag(10 ** rng.uniform(-3, 0, channels))
    truth = [10 * rng.normal(size=states)]
    for _ in range(steps - 1):
        truth.append(A @ truth[-1] + np.sqrt(Q) @ rng.normal(size=states))
    readings = truth @ C.T + rng.normal(size=(steps, channels)) @ np.sqrt(R)
    missing = {
        "random": rng.random(readings.shape) < rng.uniform(0.1, 0.8),
        "bursts": np.repeat(rng.random((steps // 20, channels)) < 0.5, 20, axis=0),
        "rates": np.arange(steps)[:, None] % rng.integers(1, 11, channels) > 0,
    }[pattern]
    missing[:states] = False
    readings[missing] = np.nan
    ours, theirs = alone(A, C, R, readings, Q=Q).estimates[:-1, 0], textbook_kalman(A, C, Q, R, readings)
    assert np.linalg.norm((ours - truth)[10:]) <= 1.05 * np.linalg.norm((theirs - truth)[10:])


@pytest.mark.parametrize(
    "noise", [{"R": 1e-4, "Q": [1e-4, 0.1]}, {"R": None}, {"R": None, "gain": [1.5, 5.0]}, {"R": 1e-4}]
)
def test_one_reading_per_ten_steps_converges_where_the_steady_gain_would_diverge(noise):
    result = alone(MOVING["plant"], [1, 0], readings=one_in_ten(300), **noise)
    assert result.estimates[-1, 0] == pytest.approx([60, 2], rel=1e-6)
    assert result.summary.nodes["0"].status == "tracking"
    A, L = np.array(MOVING["plant"]), np.array([[1.5], [5.0]])
    assert np.abs(np.linalg.eigvals(np.linalg.matrix_power(A, 9) @ (A - L @ [[1, 0]]))).max() > 1


@pytest.mark.slow
def test_a_driver_that_is_slower_than_the_loop_converges(tmp_path):
    (tmp_path / "gps.py").write_text(
        "import time\ndef read():\n    while True:\n        time.sleep(0.5)\n        yield 5.0\n"
    )
    (tmp_path / "slow.toml").write_text(
        'f = 0\n[plant]\nA = [[1, 0.1], [0, 1]]\nQ = [1e-4, 0.1]\n[network]\nedges = [["gps", "display"]]\n'
        '[[sensor]]\nnodes = ["gps"]\nmeasures = [1]\nR = 1e-4\n'
        'driver = { kind = "python", entry = "gps.py:read" }\n'
        "[run]\nperiod = 0.05\nsteps = 100\n"
    )
    assert run(load_scenario(tmp_path / "slow.toml")).estimate("display")[-1] == pytest.approx([5, 0], abs=1e-6)


def test_a_channel_that_stays_missing_does_not_destabilise_the_observer():
    truth = 1.3 ** np.arange(31)
    readings = np.c_[np.full(30, np.nan), truth[:-1]]
    result = alone([[1.3]], [[1], [1]], [1e-4, 1], readings, Q=1)
    assert result.estimates[-1, 0] == pytest.approx(truth[-1], rel=1e-9)


@pytest.mark.parametrize(("a", "level"), [(1, 20.0), (1, 6.4e6), (0.9999, 1013.0)])
def test_the_first_reading_is_enough_however_far_it_is_from_zero(a, level):
    result = alone([[a]], 1, 0.25, level * a ** np.arange(5), Q=1e-5)
    assert result.estimates[1, 0] == pytest.approx(level * a, abs=1e-3)
    assert result.status[:2, 0].tolist() == ["degraded", "tracking"]


def test_an_r_of_zero_follows_the_reading_and_keeps_q():
    result = alone([[1]], 1, 0, [0, 0, 0, 0, 0, 10], Q=0.01)
    assert result.estimates[-1, 0] == pytest.approx(10)
    assert result.bounds[3, 0] == pytest.approx(0.33)


def test_a_q_of_zero_averages_all_the_readings_and_keeps_r():
    readings = np.random.default_rng(0).normal(7, 2, 400)
    result = alone([[1]], 1, 4, readings, Q=0)
    assert result.estimates[-1, 0] == pytest.approx(readings.mean(), abs=1e-6)
    assert result.bounds[-1, 0] == pytest.approx(3.3 * 2 / 20, rel=0.15)


def test_a_marginal_mode_that_no_noise_drives_still_converges():
    sensors = {0: {"C": [1, 1], "R": 1}}
    scenario = make_scenario(np.diag([1, 0.5]), nx.empty_graph(1), sensors, f=0, Q=[0, 1], x0=[50, 0], steps=400)
    result = simulate(scenario)
    assert abs(result.estimates[-1, 0, 0] - 50) < result.bounds[-1, 0, 0] < 0.5


def test_a_rank_one_q_that_was_rounded_is_used():
    Q = [[2.965e-7, 1.797e-5], [1.797e-5, 1.089e-3]]
    result = alone([[1, 0.033], [0, 1]], [1, 0], 1, np.full(100, 3.0), Q=Q)
    assert result.estimates[-1, 0] == pytest.approx([3, 0], abs=1e-6)


def test_the_feedthrough_of_a_state_space_object_is_taken_off_the_reading():
    battery, current = control.ss(1, -0.001, 1, -0.05, 1), np.full(100, 10.0)
    response = control.forced_response(battery, U=current, X0=[4], return_x=True)
    result = alone(battery, 1, 0.01, response.outputs, input=current[:, None])
    assert result.estimates[99, 0] == pytest.approx(3.01)
