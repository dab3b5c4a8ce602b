"""From the bank's lagged estimate to the present, with the newer readings that have already arrived.

Near sensors arrive sooner than far ones, so the last rows of readings have gaps. The result is what a Kalman
filter would reach by stepping through them, found as one linear estimate.
"""

from collections import OrderedDict
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple, TypeVar

import numpy as np

from byzobs.arrays import Bools, Floats, Ints
from byzobs.bundle.specs import SharedModel
from sensor_node.estimator import thresholds as limit
from sensor_node.fusion.bank import Bank
from sensor_node.fusion.covariances import RELATIVE_FLOOR, recursion_for

_CACHED_GAINS = 8
T = TypeVar("T")


class Present(NamedTuple):
    """The best filter at the present step. Its deviations and shifts are in the plant's coordinates."""

    z: Floats
    filtered: Floats  # one step earlier, with the same readings
    deviations: Floats
    shifts: Floats  # [filter, state]: how far the estimate moves without the new readings that a filter omits
    deviations_without: Floats  # [filter, state]: its deviations then
    surprises: Floats  # per channel, the largest residual that was passed over as too large


class _Stacked(NamedTuple):
    """Over some steps, with readings Y stacked: Y = outputs z + noise, and z after = transition z + noise."""

    outputs: Floats
    transition: Floats
    noise_yy: Floats
    noise_zz: Floats
    last_transition: Floats  # to the z of the last step that has readings
    last_noise_zy: Floats


class _Gain(NamedTuple):
    z: Floats  # from residuals to the correction of z
    filtered: Floats  # the same for the z of the last step
    x: Floats  # the same for x, counting only the chosen components
    own_part: Floats  # from residuals to the part of each that the other sensors do not explain
    omitted: Floats  # [filter, reading]: 1 where the filter leaves out the reading's sensor
    deviations: Floats
    deviations_without: Floats


class CatchUp:
    def __init__(self, shared: SharedModel) -> None:
        assert shared.fusion is not None
        self._shared, self._sensor_of_channel = shared, shared.fusion.sensor_of_channel
        self._cache: OrderedDict[tuple[object, ...], object] = OrderedDict()

    def __call__(self, bank: Bank, readings: Floats, components: Bools) -> Present:
        """`readings` has one row per step from the bank's on. The deviations cover only these components of z."""
        z, rows = bank.states[bank.best], len(readings)
        path = np.empty((rows, len(z)))
        for row in range(rows):
            path[row] = z
            z = self._shared.predict(z, bank.step + row)
        residuals = (readings - path @ bank.model.H.T).ravel()
        key = bank.covariances.key, bank.best, rows
        # The bank has not judged these readings yet, so a surprising one is passed over.
        sizes, (gate, used) = np.abs(residuals), self._cached(key, lambda: self._gate(bank, rows))
        taken, surprises = (sizes <= gate) & used, np.where(sizes > gate, sizes, 0.0).reshape(rows, -1).max(axis=0)
        gain = self._cached(
            (*key, taken.tobytes(), components.tobytes()),
            lambda: self._gain(bank, rows, np.flatnonzero(taken), components),
        )
        residuals = residuals[taken]
        shifts = (gain.omitted * (gain.own_part @ residuals)) @ gain.x.T
        return Present(
            z + gain.z @ residuals,
            path[-1] + gain.filtered @ residuals,
            gain.deviations,
            shifts,
            gain.deviations_without,
            surprises,
        )

    def _cached(self, key: tuple[object, ...], find: Callable[[], T]) -> T:
        found: T = self._cache.pop(key) if key in self._cache else find()  # type: ignore[assignment]
        self._cache[key] = found
        if len(self._cache) > _CACHED_GAINS:
            self._cache.popitem(last=False)
        return found

    def _gate(self, bank: Bank, rows: int) -> tuple[Floats, Bools]:
        """The largest residuals to take, and which. With no noise none, since they could only add a lie."""
        stacked, P = _stacked(self._shared, rows), bank.covariances.P[bank.best]
        variances = np.abs(np.vecdot(stacked.outputs @ P, stacked.outputs)) + np.diag(stacked.noise_yy)
        used = np.tile(bank.uses[bank.best], rows) & (not bank.model.exact)
        return limit.GATE_DEVIATIONS * np.sqrt(variances), used

    def _gain(self, bank: Bank, rows: int, taken: Ints, components: Bools) -> _Gain:
        stacked, P = _stacked(self._shared, rows), bank.covariances.P[bank.best]
        to_plant = self._shared.basis.T * components
        outputs, sensor = stacked.outputs[taken], self._sensor_of_channel[taken % len(self._sensor_of_channel)]
        spread = P @ outputs.T
        among = outputs @ spread + stacked.noise_yy[taken][:, taken]
        among[np.diag_indices_from(among)] *= 1 + 100 * RELATIVE_FLOOR
        with_last = stacked.last_transition @ spread + stacked.last_noise_zy[:, taken]
        with_state = bank.model.M @ with_last
        # gain = Cov(z after, Y) Cov(Y)⁻¹
        solved = np.linalg.solve(among, np.hstack([with_last.T, np.eye(len(taken))]))
        filtered, precision = solved[:, : len(P)].T, solved[:, len(P) :]
        gain = bank.model.M @ filtered
        gain_x, carried = to_plant @ gain, to_plant @ stacked.transition
        before = np.vecdot(carried @ P, carried) + np.vecdot(to_plant @ stacked.noise_zz, to_plant)
        variances = np.maximum(before - np.vecdot(gain_x, to_plant @ with_state), RELATIVE_FLOOR * np.abs(before))
        # To drop sensor s moves the estimate by gain_s Λ_ss⁻¹ (Λ r)_s, and adds gain_s Λ_ss⁻¹ gain_sᵀ to P.
        alone = np.linalg.inv(precision * (sensor[:, None] == sensor))
        omitted = (~bank.keeps[:, sensor]).astype(float)
        added = np.abs(omitted @ (gain_x @ alone * gain_x).T)
        return _Gain(
            gain, filtered, gain_x, alone @ precision, omitted, np.sqrt(variances), np.sqrt(variances + added)
        )


@lru_cache(maxsize=8)
def _stacked(shared: SharedModel, rows: int) -> _Stacked:
    model = recursion_for(shared).model
    M, H = model.M, model.H
    channels, states = H.shape
    outputs, power, gathered = np.zeros((rows * channels, states)), np.eye(states), np.zeros_like(M)
    noise_yy, noise_zy = np.zeros((rows * channels,) * 2), np.zeros((states, rows * channels))
    for row in range(rows):
        now = slice(row * channels, (row + 1) * channels)
        outputs[now], noise_zy[:, now] = H @ power, gathered @ H.T
        noise_yy[now] = H @ noise_zy
        noise_yy[:, now] = noise_yy[now].T.copy()
        noise_yy[now, now] += model.R
        last = power, noise_zy
        power, gathered, noise_zy = M @ power, M @ gathered @ M.T + model.Q, M @ noise_zy
    return _Stacked(outputs, power, noise_yy, gathered, *last)
