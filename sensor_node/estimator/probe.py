"""The standing of one probe, and the account of its fault.

Whoever compares the probe with the other sensors reports here: witnesses.py for LFRE, and diagnosis.py for fusion.
"""

from collections import deque
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from byzobs.arrays import Floats
from byzobs.health import ProbeFault
from sensor_node.estimator import thresholds as limit
from sensor_node.estimator.findings import Findings


class Standing(Enum):
    TRUSTED = auto()
    DISPUTED = auto()  # it differs from the others, who may not have seen a real change yet
    OVERRULED = auto()  # they would have seen it by now, so the probe is at fault
    UNCHECKED = auto()  # it was overruled, and now nobody is left to judge it


class Event(Enum):
    DIFFERS = auto()  # a reading is far from what the others expect
    REFUTED = auto()  # their readings since then show no such change
    EXCUSED = auto()  # they show that the model is wrong, and not the probe
    AGREES = auto()  # enough readings have been right again
    UNWITNESSED = auto()  # too few others are fresh


# Any other event leaves the standing as it is. So a surprise never takes an overruled probe back.
TRANSITIONS = {
    (Standing.TRUSTED, Event.DIFFERS): Standing.DISPUTED,
    (Standing.DISPUTED, Event.REFUTED): Standing.OVERRULED,
    (Standing.DISPUTED, Event.EXCUSED): Standing.TRUSTED,
    (Standing.DISPUTED, Event.AGREES): Standing.TRUSTED,
    (Standing.DISPUTED, Event.UNWITNESSED): Standing.TRUSTED,
    (Standing.OVERRULED, Event.AGREES): Standing.TRUSTED,
    (Standing.OVERRULED, Event.UNWITNESSED): Standing.UNCHECKED,
    (Standing.UNCHECKED, Event.DIFFERS): Standing.OVERRULED,
    (Standing.UNCHECKED, Event.AGREES): Standing.TRUSTED,
}


class Comparison(NamedTuple):
    """One reading against what the other sensors expect, with one entry per channel."""

    reading: Floats
    residuals: Floats
    deviations: Floats  # of a sound probe's residuals
    wrong: bool  # it counts against the probe by itself


class Probe:
    def __init__(self, name: str, findings: Findings | None, least_clear_readings: int = 1) -> None:
        self._name, self._findings, self._least_clear_readings = name, findings, least_clear_readings
        self.standing = Standing.TRUSTED
        self.fault: Fault | None = None  # it outlasts the dispute for a while, in case it comes back

    @property
    def in_good_standing(self) -> bool:
        return self.fault is None or not self.fault.proved

    def note(self, event: Event) -> None:
        self.standing = TRANSITIONS.get((self.standing, event), self.standing)
        if self.in_good_standing and event in (Event.EXCUSED, Event.UNWITNESSED):
            self.fault = None

    def judge(self, step: int, comparison: Comparison, refuted: bool, first: int, overdue: bool = False) -> None:
        """A new fault is dated from the step `first`. An `overdue` dispute is reported, though undecided."""
        if comparison.wrong:
            self.fault = self.fault or Fault(first)
            self.note(Event.DIFFERS)
        if (fault := self.fault) is None:
            return
        if self.standing is Standing.TRUSTED:
            fault.readings += 1
            if step - fault.last > limit.SAME_FAULT_STEPS:
                self.close()
            return
        fault.add(step, comparison)
        if refuted:
            self.note(Event.REFUTED)
        if self.standing is not Standing.DISPUTED or overdue:
            fault.proved = True
            if self._findings:
                channel = fault.channel + 1 if len(comparison.reading) > 1 else None
                self._findings.note(self._name, fault.kind, fault.first, fault.last, fault.size, channel)
        if fault.clear_readings >= max(self._least_clear_readings, min(fault.count, limit.CLEAR_READINGS)):
            self.note(Event.AGREES)

    def close(self) -> None:
        if self._findings and not self.in_good_standing:
            self._findings.close(self._name, "offset")
        self.standing, self.fault = Standing.TRUSTED, None


class Fault:
    """One stretch of wrong readings, on the channel that was the most wrong at first."""

    def __init__(self, first: int) -> None:
        self.first = self.last = first
        self.proved = False
        self.kind: ProbeFault = "spikes"
        self.size = 0.0
        self.readings = self.count = self.clear_readings = 0  # all since it began, the wrong, and the latest right
        self.channel = -1
        self._runs = self._last_reading = self._repeats = 0
        self._total = 0.0
        self._earliest: list[float] = []
        self._latest: deque[tuple[float, float]] = deque(maxlen=limit.SAMPLE_READINGS)

    def add(self, step: int, comparison: Comparison) -> None:
        readings, residuals, deviations, wrong = comparison
        self.readings += 1
        if self.channel < 0 or (wrong and np.isnan(residuals[self.channel])):
            self.channel = int(np.nanargmax(np.abs(residuals) / (deviations + 1e-300)))
        reading, residual = float(readings[self.channel]), float(residuals[self.channel])
        same = bool(self._latest) and self._latest[-1][0] == reading
        plausible = abs(residual) <= limit.CLEAR_DEVIATIONS * deviations[self.channel]
        # A reading counts for the probe if it is nearer to the truth than to the fault. But a stuck probe is right
        # whenever the state passes its value, and that is no reason to believe it.
        if wrong or (same and self.kind == "stuck"):
            self.clear_readings = 0
        elif not residual * self.size > self.size * self.size / 2 or (plausible and not self.proved):
            self.clear_readings += 1
            return
        elif self.clear_readings:
            self.clear_readings -= 1
            return
        self._runs += not self.count or self.readings > self._last_reading + 1
        self._last_reading, self._repeats = self.readings, self._repeats + 1 if same else 0
        self.count, self._total, self.last = self.count + 1, self._total + residual, step
        if len(self._earliest) < limit.SAMPLE_READINGS:
            self._earliest.append(residual)
        self._latest.append((reading, residual))
        self._describe(float(deviations[self.channel]))

    def _describe(self, deviation: float) -> None:
        latest = [residual for _, residual in self._latest]
        at_first, now = sum(self._earliest) / len(self._earliest), sum(latest) / len(latest)
        # A coarse sensor repeats itself too, but only briefly.
        frozen = self._repeats >= max(limit.SUSPECT_READINGS - 1, min(self.count / 2, limit.SAME_FAULT_STEPS))
        if self.count < limit.SPIKE_READINGS * self._runs and abs(now) > limit.NOISE_CLIP_DEVIATIONS * deviation:
            self.kind = "spikes"
        elif frozen and min(latest) != max(latest):
            self.kind = "stuck"
        else:
            self.kind = "drift" if abs(now) > limit.DRIFT_FACTOR * abs(at_first) + deviation else "offset"
        self.size = now if self.kind in ("drift", "stuck") else self._total / self.count
