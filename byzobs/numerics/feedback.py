"""State feedback for x[k+1] = A x[k] + B u[k]."""

import numpy as np
import scipy.linalg

from byzobs.arrays import Floats

_ROUNDING_SHARE = 1e-6


def lqr_gain(A: Floats, B: Floats, Q: Floats, R: Floats) -> Floats | None:
    """The K of u = −K x with the least sum of xᵀ Q x + uᵀ R u. None if no such K makes the loop stable."""
    try:
        with np.errstate(all="ignore"):
            P = scipy.linalg.solve_discrete_are(A, B, Q, R)
            # K = (R + Bᵀ P B)⁻¹ Bᵀ P A
            K = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A).astype(float)
            return K if spectral_radius(A - B @ K) < 1 - 1e-12 else None
    except (np.linalg.LinAlgError, ValueError):
        return None


def spectral_radius(A: Floats) -> float:
    return float(np.abs(np.linalg.eigvals(A)).max())


def holding_input(A: Floats, B: Floats, x: Floats) -> Floats | None:
    """The least u with x = A x + B u, or None if there is none."""
    needed = x - A @ x
    u = np.linalg.lstsq(B, needed)[0].astype(float) + 0.0
    slack = _ROUNDING_SHARE * np.abs(needed).max() + 1e-12 * np.abs(x).max()
    return u if np.abs(B @ u - needed).max() <= slack else None
