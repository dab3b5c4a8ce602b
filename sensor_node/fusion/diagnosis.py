"""A sensor that the bank keeps leaving out becomes a finding."""

from collections import deque

import numpy as np

from byzobs.arrays import Bools, Floats
from byzobs.fusion.spec import FusionSpec
from byzobs.health import ProbeFault
from sensor_node.estimator.findings import Findings
from sensor_node.estimator.probe import kind_of_lasting_fault

_REVIEW_READINGS = 8  # a sensor that is left out for this many in a row is reported, and then reviewed as often
_CLOSING_READINGS = 32  # that agree again
_PATIENT_CLOSING_READINGS = 128  # after an error so small that it takes this many to see, or after spikes
LARGE_DEVIATIONS = 3.0
_OUTLIER_DEVIATIONS = 4.5
_LONGEST_DOUBT_STEPS = 16
_WANDER_STEPS, _WANDER_BLOCKS = 32, 16
_UNUSUAL_WANDERS = 8.0


class _Case:
    """One sensor's residuals against the best filter, since the bank began to leave it out."""

    def __init__(self, first: int) -> None:
        self.first = self.last = first
        self.kind: ProbeFault | None = None  # None until it is reported
        self.size = 0.0
        self.readings = 0
        self._peak = 0.0  # the largest mean residual so far, in deviations
        self._earliest: list[Floats] = []
        self._recent: deque[tuple[int, Floats]] = deque(maxlen=_PATIENT_CLOSING_READINGS)

    def add(self, step: int, evidence: Floats) -> None:
        self._recent.append((step, evidence))
        self.readings += 1
        if self.readings <= _CLOSING_READINGS:
            self._earliest.append(evidence[1])

    def fell_silent(self, step: int) -> bool:
        """Whether the readings have stopped, allowing for a sensor that is slow."""
        oldest, newest = self._recent[0][0], self._recent[-1][0]
        interval = (newest - oldest) / (len(self._recent) - 1) if newest > oldest else _LONGEST_DOUBT_STEPS
        return step - newest > _LONGEST_DOUBT_STEPS * interval

    def review(self, usual_bias: float) -> bool:
        """Bring the account up to date, from the channel that is most wrong. False if the sensor agrees again.

        `usual_bias` is the most, in deviations, by which a sound sensor of this network may be off for a while.
        """
        evidence = np.stack([each for _, each in self._recent], axis=2)
        all_sizes = np.clip(evidence[1] / evidence[2], -1e100, 1e100)
        channel = int(np.nansum(all_sizes**2, axis=1).argmax())
        there = ~np.isnan(all_sizes[channel])
        if not there.any():
            return True
        steps, sizes = np.array([step for step, _ in self._recent])[there], all_sizes[channel, there]
        readings, residuals, deviations = evidence[:, channel, there]

        outliers = np.abs(sizes) > _OUTLIER_DEVIATIONS
        lasting = self.kind != "spikes" and self._peak > LARGE_DEVIATIONS
        window = _CLOSING_READINGS if lasting else _PATIENT_CLOSING_READINGS
        bias = abs(float(sizes[-window:].mean()))
        if self.kind is None and bias < usual_bias and np.abs(sizes).max() < _OUTLIER_DEVIATIONS + usual_bias:
            return False
        self._peak = max(self._peak, bias)
        quiet = not outliers[-window:].any() and np.mean(sizes[-window:] ** 2) < 4
        if self.readings > window and quiet and bias < min(1.0, max(self._peak / 2, 0.2)):
            return False

        # The fault lasted up to where the residuals, summed against half their usual size, are at their highest.
        level = min(self._peak / 2, LARGE_DEVIATIONS)
        excess = np.abs(sizes) - LARGE_DEVIATIONS if outliers.any() else np.sign(sizes.sum()) * sizes - level
        end = int(np.cumsum(np.minimum(excess, LARGE_DEVIATIONS)).argmax()) + 1
        # Between spikes a probe reads well. So it does after a lasting fault, which must not become spikes.
        during = sizes if self.kind in (None, "spikes") else sizes[: len(sizes) - int(outliers[::-1].argmax())]
        if outliers.any() and np.median(np.abs(during)) < 1.5:
            self.kind, self.size, self.last = "spikes", float(residuals[outliers].mean()), int(steps[outliers][-1])
        elif steps[end - 1] > self.last or self.kind is None:
            latest = slice(max(end - _CLOSING_READINGS, 0), end)
            earliest = [size for each in self._earliest if not np.isnan(size := float(each[channel]))]
            self.kind = kind_of_lasting_fault(
                readings[latest].tolist()[-_REVIEW_READINGS:],
                earliest or [0.0],
                residuals[latest].tolist(),
                float(deviations[-1]),
            )
            measured = residuals[:end] if self.kind == "offset" else residuals[:end][-_REVIEW_READINGS:]
            self.size, self.last = float(measured.mean()), int(steps[end - 1])
        return True


class Diagnosis:
    """Readings and residuals are in the FilterModel's units, and `scales` takes them to the sensors' own."""

    def __init__(self, fusion: FusionSpec, scales: Floats, findings: Findings) -> None:
        self._names, self._spans = fusion.layout.origins, list(fusion.spans.values())
        self._scales, self._findings = scales, findings
        self._cases: dict[int, _Case] = {}
        self._last_agreed = np.full(len(scales), -1)  # per channel, the latest step with no large residual
        self._block: list[Floats] = []
        self._biases: deque[Floats] = deque(maxlen=_WANDER_BLOCKS)  # each channel's mean residual in a block

    @property
    def busy(self) -> bool:
        """Whether any sensor is being followed."""
        return bool(self._cases)

    def note_residuals(self, step: int, residuals: Floats) -> None:
        """Call this at every step, with the residuals in deviations."""
        self._last_agreed[np.abs(residuals) < LARGE_DEVIATIONS] = step
        self._block.append(residuals)
        if len(self._block) == _WANDER_STEPS:
            block = np.clip(self._block, -LARGE_DEVIATIONS, LARGE_DEVIATIONS)
            self._biases.append(np.nansum(block, axis=0) / _WANDER_STEPS)
            self._block.clear()

    def is_faulty(self, sensor: int) -> bool:
        return sensor in self._cases and self._cases[sensor].kind is not None

    def add(self, step: int, left_out: Bools | None, evidence: Floats) -> list[int]:
        """`evidence` has three rows: readings, residuals and deviations. Returns the sensors that are cleared."""
        accused = set() if left_out is None else set(np.flatnonzero(left_out).tolist())
        cleared = []
        for sensor in sorted(accused | self._cases.keys()):
            span = self._spans[sensor]
            if np.isnan(evidence[0, span]).all():
                goes_on = sensor in self._cases and not self._cases[sensor].fell_silent(step)
            else:
                # It takes a few readings to be sure, but the fault began with the first large residual.
                first = min(max(int(self._last_agreed[span].min()) + 1, step - _LONGEST_DOUBT_STEPS), step)
                case = self._cases.get(sensor) or self._cases.setdefault(sensor, _Case(first))
                case.add(step, evidence[:, span] * self._scales[span])
                goes_on = case.kind is not None or sensor in accused
                if (
                    goes_on
                    and case.readings % _REVIEW_READINGS == 0
                    and (goes_on := case.review(self._usual_bias()))
                    and case.kind
                ):
                    self._findings.note(self._names[sensor], case.kind, case.first, case.last, case.size)
            if not goes_on and self._close(sensor):
                cleared.append(sensor)
        return cleared

    def close_all(self) -> None:
        for sensor in list(self._cases):
            self._close(sensor)

    def _usual_bias(self) -> float:
        """Real sensors all wander a little. The median one sets the measure, so that f bad ones cannot."""
        if not self._biases:
            return 0.0
        return _UNUSUAL_WANDERS * float(np.sqrt(np.median(np.mean(np.square(self._biases), axis=0))))

    def _close(self, sensor: int) -> bool:
        """True if the sensor had been reported."""
        if (case := self._cases.pop(sensor, None)) is None or case.kind is None:
            return False
        self._findings.close(self._names[sensor], case.kind)
        return True
