"""The fit recovers known noise, whatever up to f sensors do."""

from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
import scipy.linalg

from byzobs.errors import InputError
from byzobs.scenario.build import make_scenario
from byzobs_lab.fit import fitting, screening
from byzobs_lab.fit.fitting import fit_noise
from byzobs_lab.fit.habits import with_habits
from byzobs_lab.fit.kalman import Noise, smooth
from byzobs_lab.fit.sample import sample_of
from byzobs_lab.fit.wording import fit_warnings
from tests.fit.recordings import OSCILLATOR, TARGET, WALK, replaying, simulated, spoilt

R = np.array([0.04, 0.25, 0.1, 0.5, 0.05, 0.1])
SHORT = 1100  # three stretches, the last of which is padded


def variances(fit):
    return np.concatenate([sensor.R for sensor in fit.sensors])


def offsets(fit):
    return np.concatenate([sensor.offset for sensor in fit.sensors])


def doubts(fit):
    return {sensor.nodes[0]: sensor.doubt.kind for sensor in fit.sensors if sensor.doubt}


def near(found, true, factor=1.5):
    return bool((np.abs(np.log(np.divide(found, true))) < np.log(factor)).all())


def test_the_smoother_agrees_with_one_dense_gaussian():
    rng = np.random.default_rng(0)
    rows, A, Q = 40, np.array(TARGET["A"]), np.array(TARGET["Q"])
    _, y = simulated(TARGET, R[:3], rng, rows)
    y[rng.random(y.shape) < 0.2] = np.nan
    sample = sample_of(replaying(TARGET, y))
    used = np.isfinite(sample.y)
    evidence = smooth(sample, Noise(Q, R[:3], np.zeros(3), np.full((1, 2), 20.0)), used)
    powers = [np.linalg.matrix_power(A, k) for k in range(rows)]
    blocks = [[sample.C @ powers[k - j] * (j <= k) for j in range(rows)] for k in range(rows)]
    start, pushes = np.split(np.block(blocks)[used.ravel()], [2], axis=1)
    channel = np.nonzero(used[0])[1]
    driven = pushes @ np.kron(np.eye(rows - 1), Q) @ pushes.T
    # Knowing nothing of the start is the same as using only the contrasts that are blind to it.
    blind = scipy.linalg.null_space(start.T)
    precision = blind @ np.linalg.inv(blind.T @ (driven + np.diag(R[channel])) @ blind) @ blind.T
    u = precision @ sample.y[used]
    assert evidence.R_seen == pytest.approx(np.bincount(channel, u**2) * R[:3], rel=1e-3)
    assert evidence.R_expected == pytest.approx(np.bincount(channel, np.diag(precision)) * R[:3], rel=1e-3)
    assert (Q * evidence.Q_seen).sum() == pytest.approx(u @ driven @ u, rel=1e-3)
    assert (Q * evidence.Q_expected).sum() == pytest.approx((precision * driven).sum(), rel=1e-3)
    assert evidence.offset_gradient == pytest.approx(np.bincount(channel, u), rel=1e-3, abs=1e-3)


@pytest.mark.parametrize(
    ("model", "kind", "start", "named"),
    [
        (WALK, "bias", 0.3, "biased"),
        (TARGET, "stuck", 0.4, "stuck"),
        pytest.param(OSCILLATOR, "drift", 0.4, "biased", marks=pytest.mark.slow),
        pytest.param(TARGET, "spikes", 0.0, "spiking", marks=pytest.mark.slow),
        pytest.param(WALK, "noise", 0.5, "noisy", marks=pytest.mark.slow),
        pytest.param(TARGET, "wild", 0.4, "noisy", marks=pytest.mark.slow),
    ],
)
def test_each_noise_is_recovered_despite_a_bad_sensor_and_missing_readings(model, kind, start, named):
    rng = np.random.default_rng(1)
    _, y = simulated(model, R, rng)
    y[:, 1] += 0.3
    y[:, 2] = spoilt(y[:, 2], kind, rng, start)
    y[rng.random(y.shape) < 0.2] = np.nan
    fit = fit_noise(replaying(model, y, Q=100 * np.array(model["Q"])))
    assert near(variances(fit), R) and near(fit.Q_scale, 0.01) and doubts(fit) == {"2": named}
    assert offsets(fit) == pytest.approx([0, 0.3, 0, 0, 0, 0], abs=0.04)


def test_without_screening_the_bad_sensor_spoils_its_own_figures(monkeypatch):
    rng = np.random.default_rng(1)
    _, y = simulated(WALK, R, rng, SHORT)
    y[:, 2] = spoilt(y[:, 2], "bias", rng)
    monkeypatch.setattr(fitting, "_sound_readings", lambda sample, _: np.isfinite(sample.y))
    fit = fit_noise(replaying(WALK, y))
    assert variances(fit)[2] > 10 * R[2] and offsets(fit)[2] > 1


def test_sensors_that_never_worked_borrow_their_noise_and_spoil_nothing():
    _, y = simulated(WALK, R, np.random.default_rng(2), SHORT)
    y[:, 0], y[:, 1] = 85.0, np.nan
    scenario = replaying(WALK, y)
    fit = fit_noise(scenario)
    assert near(variances(fit)[2:], R[2:]) and near(fit.Q, 0.01) and doubts(fit) == {"0": "stuck"}
    assert near(variances(fit)[:2], 0.1, 2) and not offsets(fit).any()
    assert "too few sound readings come from nodes 0, 1" in fit_warnings(scenario, fit)[0]


def test_a_large_steady_offset_is_named_but_not_corrected_and_more_bad_sensors_than_f_get_a_warning():
    rng = np.random.default_rng(3)
    _, y = simulated(WALK, R, rng, SHORT)
    y[:, 0] += 10
    y[:, 1], y[:, 2] = spoilt(y[:, 1], "spikes", rng), y[:, 2] + 20 * (np.arange(SHORT) > 800)
    scenario = replaying(WALK, y)
    fit = fit_noise(scenario)
    assert doubts(fit) == {"0": "offset", "1": "spiking", "2": "biased"}
    assert offsets(fit) == pytest.approx([0] * 6, abs=0.05)
    assert fit.sensors[0].doubt.size == pytest.approx(10, abs=0.05)
    assert "2 sensors looked faulty, and f is 1" in fit_warnings(scenario, fit)[0]


def test_sensors_that_take_turns_and_one_that_is_always_noisy():
    rng = np.random.default_rng(7)
    _, y = simulated(WALK, R * [1, 1, 1, 1, 1, 1000], rng, 2000)
    y[:, 2] = spoilt(y[:, 2], "bias", rng)
    y[np.arange(2000)[:, None] % 4 != [0, 1, 0, 2, 3, 3]] = np.nan
    y[1000, 0] = np.nan  # nobody can check the bad reading that opens this stretch
    fit = fit_noise(replaying(WALK, y, f=2))
    assert doubts(fit) == {"2": "biased", "5": "scatter"} and near(variances(fit)[:5], R[:5])


def test_coarse_sensors_on_a_calm_signal_are_sound():
    _, y = simulated(WALK | {"Q": [[1e-5]]}, R * 0.002, np.random.default_rng(8), SHORT)
    fit = fit_noise(with_habits(replaying(WALK, np.round(y * 16) / 16)))
    assert not doubts(fit) and variances(fit).min() >= 1 / 16**2 / 12


@pytest.mark.slow
def test_accuracy_covers_the_wander_of_sound_sensors(monkeypatch):
    rng = np.random.default_rng(4)
    _, y = simulated(WALK, np.full(5, 1e-3), rng, SHORT)
    wander = np.sin(np.arange(SHORT)[:, None] / rng.uniform(30, 60, 5) + np.arange(5))
    fit = fit_noise(replaying(WALK, y + wander))
    assert not doubts(fit) and variances(fit).max() < np.var(wander) / 20
    assert near(np.hstack([sensor.accuracy for sensor in fit.sensors]), 2 * np.std(wander), 3)
    # The likelihood alone knows nothing of slow errors.
    monkeypatch.setattr(screening, "_pooled", lambda wander, *_: 0 * wander)
    assert not any(sensor.accuracy.any() for sensor in fit_noise(replaying(WALK, y + wander)).sensors)


def test_a_known_input_an_offset_a_range_and_shared_columns_are_allowed_for():
    rng = np.random.default_rng(5)
    u = np.repeat(rng.normal(size=SHORT // 10), 10)[:, None]
    _, y = simulated(WALK, R[:4], rng, SHORT, drive=u)
    y[:, 0] += 5 + 2 * u[:, 0]
    y[::3, 1] = -9999
    sensors = [
        {"nodes": [0], "C": 1, "columns": [1], "offset": [5], "D": [[2]]},
        {"nodes": [1], "C": 1, "columns": [2], "range": [-5000, 5000]},
        {"nodes": [2, 3], "C": [[1], [1]], "columns": [3, 4]},
    ]
    fit = fit_noise(make_scenario(1, nx.complete_graph(4), sensors, f=1, recording=y, B=1, input=u))
    assert [sensor.nodes for sensor in fit.sensors] == [("0",), ("1",), ("2", "3")] and not doubts(fit)
    assert near(variances(fit), R[:4]) and near(fit.Q, 0.01) and offsets(fit).tolist() == [5, 0, 0, 0]


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_unit_does_not_matter(unit):
    _, y = simulated(WALK, R, np.random.default_rng(6), SHORT)
    fit = fit_noise(replaying(WALK, (y + 1e6) * unit))
    assert near(variances(fit), R * unit**2) and near(fit.Q, 0.01 * unit**2) and not doubts(fit)


def test_a_long_recording_is_sampled_from_end_to_end():
    sample = sample_of(replaying(WALK, np.arange(300_000.0).reshape(-1, 3)))
    assert sample.rows_used == 20_000 and (sample.steps[0, 0], sample.steps[-1, -1]) == (0, 99_999)
    assert np.array_equal(sample.y[..., 0], 3 * sample.steps)


@pytest.mark.parametrize(
    ("readings", "words"),
    [
        (np.ones((20, 3)), "at least 30"),
        (np.ones((99, 3)), "no noise to measure"),
        (np.ones((40, 250)), "at most 250"),
    ],
)
def test_what_cannot_be_fitted_is_refused(readings, words):
    with pytest.raises(InputError, match=words):
        fit_noise(replaying(WALK, readings))


def test_a_scenario_without_a_recording_is_refused():
    scenario = replaying(WALK, np.ones((40, 3)))
    with pytest.raises(InputError, match="no recording to fit"):
        fit_noise(replace(scenario, plant=replace(scenario.plant, recording=None)))
