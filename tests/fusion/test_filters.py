import networkx as nx
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from byzobs.roles import shared_model
from byzobs.scenario.build import make_scenario
from sensor_node.fusion.bank import Bank
from sensor_node.fusion.catch_up import CatchUp
from sensor_node.fusion.design import Designer
from sensor_node.fusion.scores import Scores


def textbook(scenario, fusion, chosen, x, rows):
    """A time-varying Kalman predictor in the plant's coordinates, from the chosen filter's covariance."""
    plant, T = scenario.plant, scenario.basis.T
    P = T @ chosen.P @ T.T
    for y in rows:
        there = chosen.used & ~np.isnan(y)
        C = fusion.C[there]
        K = P @ C.T @ np.linalg.inv(C @ P @ C.T + fusion.R[np.ix_(there, there)])
        x = plant.A @ (x + K @ (y[there] - C @ x)) + plant.B @ plant.inputs.row(0)
        P = plant.A @ (P - K @ C @ P) @ plant.A.T + plant.Q
    return x


@settings(max_examples=20)
@given(st.integers(0, 10**6))
def test_bank_and_catch_up_equal_a_textbook_kalman_filter_with_gaps(seed):
    rng = np.random.default_rng(seed)
    A, B, Q = 0.6 * rng.normal(size=(3, 3)), rng.normal(size=(3, 1)), rng.uniform(0.1, 1, 3)
    sensors = [{"nodes": [node], "C": rng.normal(size=(2, 3)), "R": [[1, 0.2], [0.2, 0.1]]} for node in range(4)]
    scenario = make_scenario(A, nx.complete_graph(4), sensors, f=1, Q=Q, B=B, input=[2], fusion=True)
    model = shared_model(scenario)
    designer, T, fusion = Designer(model), model.basis.T, model.fusion
    path = [z := rng.normal(size=3)]
    for step in range(2):
        path.append(model.predict(path[-1], step))
    rows = np.array(path) @ (fusion.C @ T).T + np.where(rng.random((3, 8)) < 0.4, np.nan, rng.random((3, 8)))

    bank = Bank(model, designer, "0")
    bank.restart(z)
    bank.advance(0, rows[0] / designer.deviations, z)
    assert [np.flatnonzero(~each.used).tolist() for each in bank.filters] == [[2, 3], [4, 5], [6, 7]]
    for chosen, state in zip(bank.filters, bank.states, strict=True):
        np.testing.assert_allclose(T @ state, textbook(scenario, fusion, chosen, T @ z, rows[:1]), atol=1e-6)
        caught_up = CatchUp(model, designer, 3)(0, z, chosen, rows / designer.deviations)
        np.testing.assert_allclose(T @ caught_up, textbook(scenario, fusion, chosen, T @ z, rows), atol=1e-6)


def test_a_liar_with_small_residuals_does_not_win_as_it_would_by_the_lowest_residual():
    rng = np.random.default_rng(0)
    used = ~np.eye(4, dtype=bool)
    scores, own_squares = Scores(4, [1] * 4, f=1), np.zeros(4)
    for index in range(4):
        scores.enter(index, np.ones(4))
    # Sensor 0 says 0.9 with no noise, which pulls each filter that uses it to 0.3. The truth is 0.
    predictions = np.array([0, 0.3, 0.3, 0.3])[:, None]
    for _ in range(1000):
        residuals = np.r_[0.9, rng.normal(size=3)] - predictions
        own_squares += np.sum(residuals**2 * used, axis=1)
        best = scores.choose(residuals, used)
    assert best == 0
    assert own_squares.argmin() != 0
