"""A node's own sensor under its neighbours' eyes: each reading is judged, and then used or withheld."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from byzobs.arrays import Floats, Ints
from byzobs.bundle.specs import NodeSpec
from byzobs.health import Reason, SensorState
from byzobs.limits import MAX_VALUE
from byzobs.numerics.gain import ObserverDesign
from sensor_node.estimator.findings import Findings
from sensor_node.estimator.healing import Choice
from sensor_node.estimator.lfre import TrimmedMean, trimmed_per_side
from sensor_node.estimator.neighbourhood import Neighbourhood
from sensor_node.estimator.own_sensor import OwnSensor
from sensor_node.estimator.pattern import Pattern, marks
from sensor_node.estimator.probe import Prediction, Probe

_DEAD_AFTER_STEPS = (64, 256, 20)  # with no reading yet, with one, and once the sensor's rhythm is known
_DEAD_AFTER_GAPS = 8  # of the usual length, which a sensor that reports at random times hardly ever passes
_TAKE_OVER_AFTER_STEPS = 16  # after a shorter gap, the observer's own estimate is good enough to go on from


class SupervisedSensor(OwnSensor):
    def __init__(
        self, spec: NodeSpec, design: ObserverDesign, initial: Floats, step: int, findings: Findings
    ) -> None:
        super().__init__(spec, design, initial, step)
        assert spec.C is not None
        self._model, self._findings = spec.model, findings
        self._outputs = spec.C @ spec.model.basis.T
        self._seen: list[int] = np.flatnonzero(self.modes).tolist()
        self._probe = Probe(spec.name, np.zeros(len(spec.C)) if spec.R is None else np.diag(spec.R), findings)
        self._trimmed = trimmed_per_side("lfre", spec.model.settings.f)
        self._may_be_judged = len(spec.in_neighbours) > 2 * self._trimmed
        self._prediction_variance = lru_cache(64)(self._find_prediction_variance)
        self._dead = self._unverified = False
        self.withholding = False  # its readings are not used, and the node listens
        self.doubted = False  # nothing that rests on this sensor can be promised
        self.state = SensorState.OK
        self.calm = False  # the last step changed nothing but the estimate

    def judge_next_reading(self) -> None:
        self._probe.busy |= self._may_be_judged

    def advance_steadily(self, step: int, reading: Floats | None) -> Floats | None:
        """The usual case in few instructions. After None, `advance` does the rest."""
        if reading is None or not self.steady or self._probe.busy or (scaled := self.expects(reading)) is None:
            return None
        freshness, root = self.freshness, self.root
        estimate = self.update_steadily(step, reading, scaled, self._model.drive(step))
        self.calm = freshness is self.freshness and root is self.root
        return estimate

    def advance(self, step: int, reading: Floats | None, neighbours: Neighbourhood, asleep: bool) -> Floats:
        """Returns the observer's ẑ[step + 1]."""
        probe = self._probe
        if reading is not None and not all(abs(value) < MAX_VALUE for value in reading.tolist()):
            reading = np.where(np.abs(reading) < MAX_VALUE, reading, np.nan)
            reading = None if np.isnan(reading).all() else reading
        if reading is not None and self._may_be_judged:
            self._judge(step, reading, neighbours)
        estimate = None if self.withholding else self.advance_steadily(step, reading)
        if estimate is not None and not self.doubted and self.state == SensorState.OK:
            return estimate
        if estimate is None:
            estimate = self.update(step, reading, not self.withholding, self._model.drive(step))
        self._unverified = probe.disputed and not (probe.confirmed and self.withholding)
        self.doubted = self._unverified or step < self.surprised_until
        if (self.missing and not asleep) or self._dead:
            self._note_death(step)
        self.state = (
            SensorState.MISSING if self.missing else SensorState.OVERRULED if self.withholding else SensorState.OK
        )
        self.calm = False
        return estimate

    def trouble(self, step: int) -> Reason:
        """Why what rests on this sensor is in doubt, if it is for more than settling."""
        if self._unverified:
            return Reason.DISAGREEMENT
        if self.missing:
            return Reason.NO_READINGS
        return Reason.UNEXPECTED_READINGS if step < self.surprised_until else Reason.NONE

    def _judge(self, step: int, reading: Floats, neighbours: Neighbourhood) -> None:
        """The neighbours are asked unless the observer itself is fit to vouch for the reading, and does."""
        probe, healing = self._probe, self._model.settings.healing
        out_of_touch = not self.settled or self.unused_steps(step) > _TAKE_OVER_AFTER_STEPS
        if not (out_of_touch or probe.busy or self.expects(reading) is None):
            return
        pattern, heard = neighbours.pattern(), neighbours.slots.values
        probe.judge(step, reading, self._predict(step, pattern, heard), self.fit.noise_ratio)
        self.withholding = healing and probe.disputed and probe.judged
        if healing and out_of_touch and not self.withholding:
            self._take_over_from(pattern.choices, heard)

    def _predict(self, step: int, pattern: Pattern, heard: Floats) -> Prediction | None:
        witnesses, cutoff = pattern.witnesses(self._seen)
        if not witnesses:
            return None
        f = self._trimmed
        # Trimmed as readings, not as components of z, so that errors that cancel in C x still do.
        predicted = heard.take(witnesses[0].used, 0).dot(self._outputs.T)
        predicted.sort(0)
        kept = predicted[f : len(predicted) - f]
        variance = self._prediction_variance(tuple([choice[2:] for choice in witnesses]), self._size)
        return Prediction(kept[0], np.add.reduce(kept) / len(kept), kept[-1], variance, step - 1 - cutoff)

    def _spread_out(self, freshness: Sequence[tuple[int, int]]) -> Ints:
        """From the age and the widening of each mode that it sees, to a row of each with 0 for the others."""
        table = np.zeros((len(self.modes), 2), dtype=np.int64)
        table[self._seen] = freshness
        return table.T

    def _find_prediction_variance(self, freshness: tuple[tuple[int, int], ...], size: float) -> Floats:
        growth, outputs = self._model.error_growth, self._outputs
        ages, widenings = self._spread_out(freshness)
        variance: Floats = (
            np.abs(outputs)
            @ (growth.slack(ages, widenings, size) * self.modes[self._model.basis.mode_of_component])
        ) ** 2
        if growth.noisy:
            variance += np.abs(
                np.einsum("ij,ij->i", outputs @ growth.covariance(ages, widenings, self.modes), outputs)
            )
        return variance

    def _take_over_from(self, choices: Sequence[Choice], heard: Floats) -> None:
        """A sensor that restarts, or comes back after long, need not settle by itself."""
        if all(choices[mode].by_age for mode in self._seen):
            used = [choice.used if seen else () for choice, seen in zip(choices, self.modes, strict=True)]
            mean = TrimmedMean(marks(self._model, used, len(heard)), self._trimmed)
            ages, widenings = self._spread_out([choices[mode][2:] for mode in self._seen])
            self.take_over(mean(heard), self._model.error_growth.handed_over(ages, widenings))

    def _note_death(self, step: int) -> None:
        stopped = [
            gaps.news_at
            for gaps in self.gaps
            if gaps.overdue(step, _DEAD_AFTER_STEPS[min(gaps.count, 2)], _DEAD_AFTER_GAPS)
        ]
        if stopped:
            self._findings.note(self._spec.name, "dead", min(stopped) + 1, step)
        elif self._dead:
            self._findings.close(self._spec.name, "dead")
        self._dead = bool(stopped)
