"""What the recorder takes from a run's recording: the readings to plot, the reference, and the baselines."""

import numpy as np
from msgspec.structs import replace

from byzobs.arrays import Floats
from byzobs.runlog.baselines import CentralKalmanFilter, MedianOfReadings, Readings
from byzobs.runlog.batch import Batch
from byzobs.runlog.records import Row, RunInfo
from byzobs.scenario.model import Scenario

_GATE = 3.0  # deviations
_CALIBRATION_ROWS = 5000


class Replay:
    def __init__(self, scenario: Scenario, info: RunInfo) -> None:
        """The scenario has a recording."""
        self._readings = Readings(scenario, info.probes)
        self._has_probes = bool(info.probes)
        self._reference = scenario.plant.reference
        self._states = [info.states.index(state) for state in info.reference_states]
        self._medians = [MedianOfReadings(info.probes, self._states) for _ in range(2)]
        if self._reference and self._medians[1].applies:
            rows = self._reference.rows
            spread = range(0, rows, -(-rows // _CALIBRATION_ROWS))
            self._medians[1].calibrate(np.array([self._readings.as_states(step) for step in spread]))
        filters = self._reference and CentralKalmanFilter.applies(scenario)
        self._filters = [
            CentralKalmanFilter(scenario, self._readings, gate) for gate in (np.inf, _GATE) if filters
        ]

    def completed(self, row: Row) -> Row:
        reference = self._reference
        return replace(
            row,
            readings=self._readings.as_states(row.step).tobytes() if self._has_probes else b"",
            reference=reference.row(row.step).tobytes() if reference and row.step < reference.rows else b"",
        )

    def baselines(self, batch: Batch) -> list[Floats | None]:
        """The estimates of `BASELINES`, each as [step, reference state] where it applies."""
        median = calibrated = kalman = gated = None
        if self._medians[0].applies:
            median, calibrated = (each.of(batch.readings) for each in self._medians)
        if self._filters:
            kalman = np.array([self._filters[0].at(row.step)[self._states] for row in batch.rows])
            gated = np.array([self._filters[1].filtered(row.step)[self._states] for row in batch.rows])
        return [median, kalman, calibrated, gated]
