"""What a user might do with a recording in place of byzobs. It is only scored: no node ever sees it."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from byzobs.arrays import Floats, filled_forward
from byzobs.runlog.batch import medians
from byzobs.runlog.records import Probe
from byzobs.scenario.model import Scenario, Sensor

_PRIOR_WIDTH = 1e8  # the prior's variance, over the largest variance of the noise
_CHANNELS_PER_UPDATE = 32


class Channels(NamedTuple):
    node: str
    sensor: Sensor
    columns: range  # of the recording


def recorded_channels(scenario: Scenario) -> Iterator[Channels]:
    column = 0
    for sensor in scenario.sensors if scenario.plant.recording else ():
        for node in () if sensor.drivers else sensor.nodes:
            yield Channels(node, sensor, range(column, column + len(sensor.C)))
            column += len(sensor.C)


class Readings:
    """The recording's rows, with NaN for what lies outside a sensor's `range`."""

    def __init__(self, scenario: Scenario, probes: Sequence[Probe]) -> None:
        assert scenario.plant.recording is not None
        self._recording = scenario.plant.recording
        self._low, self._high = np.repeat([[-np.inf], [np.inf]], self._recording.width, axis=1)
        for _, sensor, columns in recorded_channels(scenario):
            if sensor.range is not None:
                self._low[columns], self._high[columns] = sensor.range.T
        self._columns = np.array([probe.column for probe in probes], dtype=int)
        self._offsets = np.array([probe.offset for probe in probes])
        self._scales = np.array([probe.scale for probe in probes])

    def at(self, step: int) -> Floats:
        if step >= self._recording.rows:
            return np.full(self._recording.width, np.nan)
        row = self._recording.row(step)
        return np.where((self._low <= row) & (row <= self._high), row, np.nan)

    def as_states(self, step: int) -> Floats:
        """The value that each probe gives its state."""
        values: Floats = (self.at(step)[self._columns] - self._offsets) / self._scales
        return values


class MedianOfReadings:
    """For each state, the median of the step's readings. A step with none keeps the median before it."""

    def __init__(self, probes: Sequence[Probe], states: Sequence[int]) -> None:
        self._offsets = np.zeros(len(probes))
        self._probes = [[number for number, probe in enumerate(probes) if probe.state == s] for s in states]
        self._held = np.full(len(states), np.nan)
        self.applies = all(len(numbers) > 1 for numbers in self._probes)

    def calibrate(self, readings: Floats) -> None:
        """From now on, take out each probe's median distance from the median of these rows."""
        for each in self._probes:
            distances = readings[:, each] - medians(readings[:, each])[:, None]
            self._offsets[each] = np.nan_to_num(medians(distances.T))

    def of(self, readings: Floats) -> Floats:
        """[step, probe] to [step, state]."""
        readings = readings - self._offsets
        held = filled_forward(np.column_stack([medians(readings[:, each]) for each in self._probes]), self._held)
        self._held = held[-1]
        return held


class CentralKalmanFilter:
    """One time-varying filter on every sensor. It skips a reading that is beyond `gate` deviations."""

    def __init__(self, scenario: Scenario, readings: Readings, gate: float = np.inf) -> None:
        self._plant, self._readings, self._gate = scenario.plant, readings, gate
        channels, states = list(recorded_channels(scenario)), len(scenario.plant.A)
        self._Q = np.zeros((states, states)) if self._plant.Q is None else self._plant.Q
        per_update = max(1, _CHANNELS_PER_UPDATE // max(len(each.columns) for each in channels))
        inputs = self._plant.inputs.width if self._plant.inputs else 0
        self._groups = [
            _Stacked(channels[start : start + per_update], inputs) for start in range(0, len(channels), per_update)
        ]
        start = scenario.run.initial_estimate
        self._step, self._x = 0, np.zeros(states) if isinstance(start, str) else np.array(start)
        self._P = _PRIOR_WIDTH * max(self._Q.max(), *(group.R.max() for group in self._groups)) * np.eye(states)

    @staticmethod
    def applies(scenario: Scenario) -> bool:
        """It needs Q and every R."""
        sensors = [each.sensor for each in recorded_channels(scenario)]
        given = scenario.plant.Q is not None and all(sensor.noise is not None for sensor in sensors)
        return bool(sensors) and given and scenario.noisy

    def at(self, step: int) -> Floats:
        """x̂[step], from the readings up to step − 1, as a node's `estimate`. The steps must not fall."""
        with np.errstate(all="ignore"):
            while self._step < step:
                self._advance()
        return self._x

    def filtered(self, step: int) -> Floats:
        """x̂[step], with that step's readings too."""
        self.at(step + 1)
        return self._filtered

    def _advance(self) -> None:
        plant, x, P, y = self._plant, self._x, self._P, self._readings.at(self._step)
        u = plant.inputs.held_row(self._step) if plant.inputs else np.zeros(0)
        for group in self._groups:
            residual = y[group.columns] - group.offset - group.D @ u - group.C @ x
            seen = np.abs(residual) < self._gate * np.sqrt(np.vecdot(group.C @ P, group.C) + group.R.diagonal())
            if seen.any() and np.isfinite(P).all():
                C, R = group.C[seen], group.R[seen][:, seen]
                # K = P Cᵀ (C P Cᵀ + R)⁻¹, and Joseph's form of the update, which keeps P positive.
                K = _solve(C @ P @ C.T + R, C @ P).T
                kept = np.eye(len(x)) - K @ C
                x, P = x + K @ residual[seen], kept @ P @ kept.T + K @ R @ K.T
        self._filtered = x
        self._x = plant.A @ x + (plant.B @ u if plant.B is not None and len(u) else 0.0)
        self._P = plant.A @ P @ plant.A.T + self._Q
        self._step += 1


class _Stacked:
    """Several nodes' sensors as one."""

    def __init__(self, channels: Sequence[Channels], inputs: int) -> None:
        first = channels[0].columns.start
        self.columns = slice(first, channels[-1].columns.stop)
        self.C = np.vstack([each.sensor.C for each in channels])
        count = len(self.C)
        self.R, self.D, self.offset = np.zeros((count, count)), np.zeros((count, inputs)), np.zeros(count)
        for _, sensor, columns in channels:
            rows = slice(columns.start - first, columns.stop - first)
            self.R[rows, rows] = sensor.noise
            if sensor.sheet:  # such a filter knows only noise, so the accuracy counts as two deviations of that
                self.R[rows, rows] += np.diag(sensor.sheet.accuracy / 2) ** 2
            if sensor.D is not None and inputs:
                self.D[rows] = sensor.D
            if sensor.offset is not None:
                self.offset[rows] = sensor.offset


def _solve(S: Floats, right: Floats) -> Floats:
    """Exact sensors that repeat each other make S singular."""
    try:
        return np.linalg.solve(S, right).astype(float)
    except np.linalg.LinAlgError:
        return np.linalg.lstsq(S, right)[0].astype(float)
