from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from byzobs.roles import shared_model
from byzobs.scenario.build import make_scenario
from sensor_node.fusion.bank import Bank
from sensor_node.fusion.catch_up import CatchUp
from sensor_node.fusion.scores import Scores
from tests.fusion.cases import clique


def textbook(scenario, fusion, used, x, P, rows):
    """A time-varying Kalman predictor in the plant's coordinates. Yields x̂ and P after each row."""
    plant = scenario.plant
    for y in rows:
        there = used & ~np.isnan(y)
        C, R = fusion.C[there], fusion.R[np.ix_(there, there)]
        K = P @ C.T @ np.linalg.inv(C @ P @ C.T + R)
        J = np.eye(len(x)) - K @ C
        x = plant.A @ (x + K @ (y[there] - C @ x)) + plant.B @ plant.inputs.row(0)
        P = plant.A @ (J @ P @ J.T + K @ R @ K.T) @ plant.A.T + plant.Q
        yield x, P


def random_case(rng, steps):
    """A scenario with four sensors of two channels, its true states, and its readings."""
    A, B, Q = rng.normal(size=(3, 3)), rng.normal(size=(3, 1)), rng.uniform(0.01, 1, 3)
    A *= rng.uniform(0.8, 1.05) / np.abs(np.linalg.eigvals(A)).max()
    sensors = [{"nodes": [node], "C": rng.normal(size=(2, 3)), "R": [[1, 0.2], [0.2, 0.1]]} for node in range(4)]
    scenario = make_scenario(A, nx.complete_graph(4), sensors, f=1, Q=Q, B=B, input=[2], fusion=True)
    model = shared_model(scenario)
    states = [1000 * rng.normal(size=3)]
    for _ in range(steps):
        states.append(A @ states[-1] + 2 * B[:, 0] + np.sqrt(Q) * rng.normal(size=3))
    noise = rng.multivariate_normal(np.zeros(8), model.fusion.R, steps)
    return scenario, model, np.array(states), states[:-1] @ model.fusion.C.T + noise


GAPS = {
    "slow": lambda rng, steps: steps % 10 != 0,
    "bursty": lambda rng, steps: steps % 40 >= 15,
    "mixed rates": lambda rng, steps: steps % rng.integers(1, 12, 8) != 0,
    "random": lambda rng, steps: rng.random((len(steps), 8)) < 0.7,
    "two sensors die": lambda rng, steps: (steps > 50) & (np.arange(8) < 4),
}


@pytest.mark.parametrize("gaps", GAPS)
@pytest.mark.parametrize("seed", range(2))
def test_each_filter_is_as_good_as_a_textbook_kalman_filter_from_a_wide_prior(seed, gaps):
    rng = np.random.default_rng(seed)
    scenario, model, truth, rows = random_case(rng, 120)
    rows = np.where(GAPS[gaps](rng, np.arange(120)[:, None]), np.nan, rows)
    bank, estimates = Bank(model, 0, np.zeros(3)), []
    for row in rows:
        bank.advance(row / bank.model.deviations, np.ones(8, dtype=bool), np.zeros(3))
        estimates.append(bank.states @ model.basis.T.T)
        assert bank.sound
    for index, used in enumerate(bank.uses):
        best = np.array([x for x, _ in textbook(scenario, model.fusion, used, np.zeros(3), 1e9 * np.eye(3), rows)])
        errors = [np.linalg.norm((each - truth[1:])[12:]) for each in (np.array(estimates)[:, index], best)]
        assert errors[0] == pytest.approx(errors[1], rel=0.01)


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_catching_up_equals_stepping_through_with_and_without_each_sensor(seed):
    rng = np.random.default_rng(seed)
    scenario, model, _, rows = random_case(rng, 8)
    rows[5:] = np.where(rng.random((3, 8)) < 0.4, np.nan, rows[5:])
    bank, T = Bank(model, 0, np.zeros(3)), model.basis.T
    for row in rows[:5]:
        bank.advance(row / bank.model.deviations, np.ones(8, dtype=bool), np.zeros(3))
    present = CatchUp(model)(bank, rows[5:] / bank.model.deviations, np.ones(3, dtype=bool))

    start = T @ bank.states[bank.best], T @ bank.covariances.P[bank.best] @ T.T
    for index, used in enumerate(bank.uses):
        *_, (x, P) = textbook(scenario, model.fusion, used & bank.uses[bank.best], *start, rows[5:])
        np.testing.assert_allclose(T @ present.z - present.shifts[index], x, atol=1e-5)
        np.testing.assert_allclose(present.deviations_without[index], np.sqrt(np.diag(P)), rtol=1e-5)


def updates(bank, present, steps):
    """How many of these steps needed new covariances."""
    count = 0
    for _ in range(steps):
        before = bank.covariances
        bank.advance(np.where(present, 0.0, np.nan), present, bank.states[0])
        count += bank.covariances is not before
    return count


def test_the_recursion_rests_in_steady_state_also_with_dead_sensors():
    bank, variances = Bank(shared_model(clique()), 0, np.zeros(2)), []
    for present in (np.arange(6) >= 0, np.arange(6) >= 2):
        assert 0 < updates(bank, present, 600) < 80
        assert updates(bank, present, 100) <= 1
        variances.append(bank.covariances.variances)
    assert (variances[1] > 1.05 * variances[0]).all()


def test_a_covariance_that_grows_slowly_is_followed_at_little_cost():
    scenario = make_scenario([[1]], nx.complete_graph(3), {n: {"C": [[1]], "R": 1} for n in range(3)}, f=1, Q=1e-3)
    bank = Bank(shared_model(replace(scenario, fusion=True)), 0, np.zeros(1))
    updates(bank, np.ones(3, dtype=bool), 1)
    assert updates(bank, np.zeros(3, dtype=bool), 1000) < 40
    assert bank.covariances.variances == pytest.approx(0.5 + 1001e-3, rel=0.04)


def test_a_liar_with_small_residuals_does_not_win_as_it_would_by_the_lowest_residual():
    rng = np.random.default_rng(0)
    used = ~np.eye(4, dtype=bool)
    scores, own_squares = Scores(4, [1] * 4, f=1), np.zeros(4)
    # Sensor 0 says 0.9 with no noise, which pulls each filter that uses it to 0.3. The truth is 0.
    predictions = np.array([0, 0.3, 0.3, 0.3])[:, None]
    for _ in range(1000):
        residuals = np.r_[0.9, rng.normal(size=3)] - predictions
        own_squares += np.sum(residuals**2 * used, axis=1)
        best = scores.add(residuals).argmin()
    assert best == 0
    assert own_squares.argmin() != 0
