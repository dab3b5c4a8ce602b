import numpy as np
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

from byzobs.numerics.decompose import modal_basis
from byzobs.numerics.gain import design_observer, error_covariance
from byzobs.scenario.tables.plant import zero_order_hold


def design(A, C, Q=None, R=None):
    basis = modal_basis(A)
    return basis, design_observer(basis, C, Q, R, None, 1e-10)


@given(st.integers(0, 2**32), st.integers(1, 6), st.integers(1, 3))
def test_the_gain_from_q_and_r_is_the_kalman_predictor(seed, states, channels):
    rng = np.random.default_rng(seed)
    A, C = rng.normal(size=(states, states)) / np.sqrt(states), rng.normal(size=(channels, states))
    Q, R = np.diag(rng.uniform(0.1, 1, states)), np.diag(rng.uniform(0.1, 1, channels))
    basis, observer = design(A, C, Q, R)
    P = scipy.linalg.solve_discrete_are(A.T, C.T, Q, R)
    expected = A @ P @ C.T @ np.linalg.inv(C @ P @ C.T + R)
    np.testing.assert_allclose(
        basis.T @ observer.observability.coordinates @ observer.L, expected, rtol=1e-6, atol=1e-8
    )
    covariance = basis.T @ error_covariance(observer, basis, Q, R) @ basis.T.T
    np.testing.assert_allclose(covariance, P, rtol=1e-5, atol=1e-7)


def test_a_sensor_in_tiny_units_converges_as_fast_as_any():
    assert design(np.eye(1), np.array([[1e-7]]))[1].radius < 0.5


def test_zero_order_hold_of_a_double_integrator():
    A, B = zero_order_hold(np.array([[0.0, 1], [0, 0]]), np.array([[0.0], [1]]), 0.2)
    np.testing.assert_allclose(A, [[1, 0.2], [0, 1]])
    np.testing.assert_allclose(B, [[0.02], [0.2]])
