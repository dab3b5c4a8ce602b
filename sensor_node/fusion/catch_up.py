"""From the bank's lagged estimate to the present, with the newer readings that have already arrived.

Near sensors arrive sooner than far ones, so the last `lag` rows of readings have gaps. The result is
what a Kalman filter would reach by stepping through them, found as one linear estimate.
"""

from functools import lru_cache

import numpy as np

from byzobs.arrays import Floats
from byzobs.bundle.specs import SharedModel
from sensor_node.fusion.design import Designer, Filter

_GATE_DEVIATIONS = 5.0  # the bank has not judged these readings yet, so a surprising one is passed over
_CACHED_GAINS = 32


class CatchUp:
    def __init__(self, model: SharedModel, designer: Designer, lag: int) -> None:
        self._model, self._H = model, designer.H
        self._outputs, self._transition, self._noise_yy, self._noise_zy = _stacked(model, designer, lag)
        self._gate = lru_cache(_CACHED_GAINS)(self._find_gate)
        self._gain = lru_cache(_CACHED_GAINS)(self._find_gain)

    def __call__(self, step: int, z: Floats, chosen: Filter, readings: Floats) -> Floats:
        """From the filter's ẑ[step], and a row of readings for each step from there on, to ẑ after the last."""
        path = np.empty((len(readings), len(z)))
        for row in range(len(readings)):
            path[row] = z
            z = self._model.predict(z, step + row)
        residuals = (readings - path @ self._H.T).ravel()
        taken = np.abs(residuals) <= self._gate(chosen)
        present: Floats = z + self._gain(chosen, taken.tobytes()) @ residuals[taken]
        return present

    def _find_gate(self, chosen: Filter) -> Floats:
        variances = np.sum(self._outputs @ chosen.P * self._outputs, axis=1) + np.diag(self._noise_yy)
        used = np.resize(chosen.used, len(variances))
        return np.where(used, _GATE_DEVIATIONS * np.sqrt(variances), -1.0)

    def _find_gain(self, chosen: Filter, packed_taken: bytes) -> Floats:
        taken = np.flatnonzero(np.frombuffer(packed_taken, dtype=bool))
        outputs = self._outputs[taken]
        spread = chosen.P @ outputs.T
        among = outputs @ spread + self._noise_yy[taken][:, taken]
        with_state = self._transition @ spread + self._noise_zy[:, taken]
        try:
            return np.asarray(np.linalg.solve(among, with_state.T).T, dtype=float)
        except np.linalg.LinAlgError:  # on a violently unstable plant, rounding can swallow R
            return np.zeros_like(with_state)


@lru_cache(maxsize=1)
def _stacked(model: SharedModel, designer: Designer, lag: int) -> tuple[Floats, Floats, Floats, Floats]:
    """Y = O z + noise over `lag` steps. Returns O, M^lag, and what noise adds to Cov(Y) and to Cov(z after, Y)."""
    M, H = model.basis.M, designer.H
    channels, states = H.shape
    outputs, power, gathered = np.zeros((lag * channels, states)), np.eye(states), np.zeros_like(M)
    noise_yy, noise_zy = np.zeros((lag * channels,) * 2), np.zeros((states, lag * channels))
    for row in range(lag):
        now = slice(row * channels, (row + 1) * channels)
        outputs[now], noise_zy[:, now] = H @ power, gathered @ H.T
        noise_yy[now] = H @ noise_zy
        noise_yy[:, now] = noise_yy[now].T.copy()
        noise_yy[now, now] += designer.R
        power, gathered, noise_zy = M @ power, M @ gathered @ M.T + designer.Q, M @ noise_zy
    return outputs, power, noise_yy, noise_zy
