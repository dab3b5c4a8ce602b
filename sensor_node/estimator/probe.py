"""Lets the neighbours overrule a probe that reads wrongly.

A reading far from what 2f+1 fresh neighbours predict is withheld. The plant itself may have jumped, so the
node is in doubt until those neighbours have read again and still disagree. Only then is it overruled. If they
withhold their readings too, it takes its own back, so that the sources never all withdraw together.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from byzobs.arrays import Floats
from byzobs.health import ProbeFault
from sensor_node.estimator.findings import Findings

# Limits on a squared residual, as multiples of the sensor's variance and of the prediction's. The prediction's
# error lasts for many steps, so it takes more of it to make several readings in a row unlikely.
_WRONG, _SUSPECT, _CLEAR = (36.0, 36.0), (9.0, 25.0), (4.0, 9.0)
_SUSPECT_READINGS = 4  # in a row, which together count as wrong
_MOST_CLEAR_READINGS = 8  # in a row, after which a probe is believed again
_CONFIRM_STEPS = 4
_SAME_FAULT_STEPS = 32
_SAMPLE_READINGS = 8


@dataclass(frozen=True, eq=False)
class Prediction:
    """Of a reading, by the neighbours, with f dropped at each end. One entry per channel."""

    low: Floats
    mean: Floats
    high: Floats
    variance: Floats
    read_at: int  # 2f+1 of them rest on readings of this step or later


class Probe:
    def __init__(self, name: str, variances: Floats, findings: Findings) -> None:
        self._name, self._variances, self._findings = name, variances, findings
        self.disputed = False  # its readings are implausible
        self.confirmed = False  # the neighbours have read since, and still disagree
        self.judged = False  # there were neighbours to judge the last reading
        self.busy = False  # every reading must be judged, not only those that surprise the observer
        self._since = self._deadline = self._judge_from = -1
        self._suspect_readings = self._wrong_readings = self._clear_readings = 0
        self._readings = 0  # that were compared
        self._fault: _Fault | None = None

    def judge(self, step: int, reading: Floats, prediction: Prediction | None, noise_ratio: float) -> None:
        """`noise_ratio` is how much noisier the sensor has proved than its R."""
        self.judged = prediction is not None and prediction.read_at >= self._judge_from
        if prediction is None or not self.judged:
            self._suspect_readings = 0
            if self.disputed and not self.confirmed:
                self._take_back(step)
        else:
            self._compare(step, reading, prediction, noise_ratio * self._variances)
        if self._fault and not self.disputed and step - self._fault.last > _SAME_FAULT_STEPS:
            self._findings.close(self._name, "offset")
            self._fault = None
        self.busy = self.disputed or self._suspect_readings > 0 or self._fault is not None

    def _compare(self, step: int, reading: Floats, prediction: Prediction, variances: Floats) -> None:
        def beyond(residuals: Floats, limit: tuple[float, float]) -> bool:
            return bool((residuals > np.sqrt(limit[0] * variances + limit[1] * prediction.variance)).any())

        self._readings += 1
        residuals = reading - prediction.mean
        # Real probes differ a little, so only what lies outside the kept range counts against one.
        outside = np.maximum(reading - prediction.high, prediction.low - reading)
        suspect = beyond(outside, _SUSPECT)
        if not self.disputed:
            self._suspect_readings = self._suspect_readings + 1 if suspect else 0
            if not self._suspect_readings or (
                self._suspect_readings < _SUSPECT_READINGS and not beyond(outside, _WRONG)
            ):
                return
            self.disputed, self._since, self._wrong_readings = True, step, self._suspect_readings - 1
            self._deadline = 2 * step - prediction.read_at + _CONFIRM_STEPS
            self._fault = self._fault or _Fault(step - self._wrong_readings)
            self._suspect_readings = 0
        assert self._fault is not None
        if suspect or self._fault.goes_on(reading, residuals, beyond(np.abs(residuals), _CLEAR)):
            self._wrong_readings, self._clear_readings = self._wrong_readings + 1, 0
            self._fault.add(step, self._readings, reading, residuals, np.sqrt(variances + prediction.variance))
        else:
            self._clear_readings += 1
        self.confirmed |= prediction.read_at >= self._since
        if self.confirmed:
            fault = self._fault
            fault.recorded = True
            self._findings.note(self._name, fault.kind, fault.first, fault.last, fault.size)
            if self._clear_readings >= min(self._wrong_readings, _MOST_CLEAR_READINGS):
                self.disputed = self.confirmed = False
        elif step >= self._deadline:
            self._take_back(step)

    def _take_back(self, step: int) -> None:
        self.disputed, self._judge_from = False, step
        if self._fault and not self._fault.recorded:
            self._fault = None


class _Fault:
    """One stretch of wrong readings, on the channel that was the most wrong at first."""

    def __init__(self, first: int) -> None:
        self.first = self.last = first
        self.recorded = False
        self.kind: ProbeFault = "spikes"
        self.size = 0.0
        self._channel = -1
        self._count = self._runs = self._number = self._repeats = 0
        self._total = 0.0
        self._earliest: list[float] = []
        self._latest: deque[tuple[float, float]] = deque(maxlen=_SAMPLE_READINGS)

    def goes_on(self, reading: Floats, residuals: Floats, unclear: bool) -> bool:
        """For a reading that would not count against a probe by itself. `unclear`: nor does it clear the probe."""
        last_reading, last_residual = self._latest[-1]
        # A stuck probe is right whenever the state passes its value, and that is no reason to believe it.
        if self.kind == "stuck" and reading[self._channel] == last_reading:
            return True
        # Between two spikes, the residual is only a small share of the last wrong one.
        return unclear and bool(abs(residuals[self._channel]) > abs(last_residual) / 4)

    def add(self, step: int, number: int, reading: Floats, residuals: Floats, deviations: Floats) -> None:
        """`number` counts the readings, so that those of a slow sensor are still in a row."""
        if self._channel < 0 or np.isnan(residuals[self._channel]):
            self._channel = int(np.nanargmax(np.abs(residuals) / (deviations + 1e-300)))
        residual = float(residuals[self._channel])
        self._runs += not self._count or number > self._number + 1
        self._number = number
        same = bool(self._latest) and self._latest[-1][0] == reading[self._channel]
        self._repeats = self._repeats + 1 if same else 0
        self._count, self._total, self.last = self._count + 1, self._total + residual, step
        if len(self._earliest) < _SAMPLE_READINGS:
            self._earliest.append(residual)
        self._latest.append((float(reading[self._channel]), residual))
        readings, latest = zip(*self._latest, strict=True)
        if 2 * self._repeats < min(self._count, 2 * _SAME_FAULT_STEPS):  # a coarse sensor repeats itself briefly
            readings = ()
        brief = self._count < 2.5 * self._runs
        self.kind = (
            "spikes"
            if brief
            else kind_of_lasting_fault(readings, self._earliest, latest, float(deviations[self._channel]))
        )
        self.size = sum(latest) / len(latest) if self.kind == "drift" else self._total / self._count


def kind_of_lasting_fault(
    readings: Sequence[float], earliest: Sequence[float], latest: Sequence[float], deviation: float
) -> ProbeFault:
    """From the latest readings, the first and the latest residuals, and the deviation of a sound residual."""
    if len(readings) >= _SUSPECT_READINGS and min(readings) == max(readings) and min(latest) != max(latest):
        return "stuck"
    at_first, now = abs(sum(earliest) / len(earliest)), abs(sum(latest) / len(latest))
    return "drift" if now > 1.5 * at_first + deviation else "offset"
