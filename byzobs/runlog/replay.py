"""What the recorder takes from a run's recording: the readings to plot, the reference, and the baselines."""

import numpy as np
from msgspec.structs import replace

from byzobs.arrays import Floats
from byzobs.runlog.baselines import CentralKalmanFilter, MedianOfReadings, Readings
from byzobs.runlog.batch import Batch
from byzobs.runlog.records import Row, RunInfo
from byzobs.scenario.model import Scenario


class Replay:
    def __init__(self, scenario: Scenario, info: RunInfo) -> None:
        """The scenario has a recording."""
        self._readings = Readings(scenario, info.probes)
        self._has_probes = bool(info.probes)
        self._reference = scenario.plant.reference
        self._states = [info.states.index(state) for state in info.reference_states]
        self._median = MedianOfReadings(info.probes, self._states)
        filters = self._reference and CentralKalmanFilter.applies(scenario)
        self._kalman = CentralKalmanFilter(scenario, self._readings) if filters else None

    def completed(self, row: Row) -> Row:
        reference = self._reference
        return replace(
            row,
            readings=self._readings.as_states(row.step).tobytes() if self._has_probes else b"",
            reference=reference.row(row.step).tobytes() if reference and row.step < reference.rows else b"",
        )

    def baselines(self, batch: Batch) -> tuple[Floats | None, Floats | None]:
        """The median's and the Kalman filter's estimates, each as [step, reference state] where it applies."""
        kalman = self._kalman
        return (
            self._median.of(batch.readings) if self._median.applies else None,
            np.array([kalman.at(row.step)[self._states] for row in batch.rows]) if kalman else None,
        )
