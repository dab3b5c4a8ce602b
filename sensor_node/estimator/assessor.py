"""Judges the estimate that a node has just made: its freshness, bound, margin and status."""

import numpy as np

from byzobs.arrays import Bools, Floats
from byzobs.bundle.specs import NodeSpec
from byzobs.health import Condition, Reason, SensorState
from byzobs.limits import MAX_STEPS
from byzobs.wire.freshness import UNSETTLED
from byzobs.wire.messages import Status
from sensor_node.estimator.assurance import Assurance, Information, information
from sensor_node.estimator.findings import Findings
from sensor_node.estimator.healing import Choice
from sensor_node.estimator.neighbourhood import Neighbourhood, Route, one_step_older
from sensor_node.estimator.supervised_sensor import SupervisedSensor
from sensor_node.estimator.watch import Watch

_REVIEW_STEPS, _SOON_STEPS = 16, 4
_MARGIN_STEPS, _MARGIN_SETTLES_STEPS = 8, 48
_VOUCHING_DEVIATIONS = 5.0


class Assessor:
    def __init__(
        self, spec: NodeSpec, step: int, sensor: SupervisedSensor | None, route: Route, findings: Findings
    ) -> None:
        self._spec, self._model, self._sensor = spec, spec.model, sensor
        self._growth = growth = spec.model.error_growth
        self.watch = Watch(spec.model, spec.in_neighbours, findings)
        self.assurance = Assurance(spec.model, step, self._information(route))
        self.calm = False  # the last assessment holds for as long as the ages and the sensor stay as they are
        self.changed_step = step  # the caller sets this whenever the neighbours' ages change
        self.review_step = self._margin_step = step
        # Reviews come sooner on a plant that grows fast, since rounding grows with it.
        self._review_steps = int(np.clip(growth.tenfold_steps.min(), 1, _REVIEW_STEPS))
        self._growth_between_reviews = 2 * max(1.0, growth.radius) ** self._review_steps
        self._first_doubt_step = MAX_STEPS
        self._size, self._margin = 1.0, 0

    def review_at_once(self, step: int) -> None:
        self.review_step = self._margin_step = step

    def review(self, step: int, z: Floats, neighbours: Neighbourhood) -> bool:
        """The checks that need not run at every step. True if they leave the last assessment as it is."""
        assurance, watch, sensor = self.assurance, self.watch, self._sensor
        held, disagreement, shares = assurance.information, watch.disagreement, assurance.unaided_shares
        self._follow_size(z, held)
        if self._spec.in_neighbours:
            agreed = watch.look(step, neighbours.slots, neighbours.pattern(), z, held, self._size)
            # A probe that drifts never surprises its observer, but takes it away from the neighbours.
            if sensor and not (agreed and sensor.fit.inflation == 1):
                sensor.judge_next_reading()
        own_excess = None
        if watch.disagreement is not None and self._growth.noisy:
            factors = ((watch.disagreement - 1) * held.local)[self._model.basis.mode_of_component]
            own_excess = factors * self._growth.variances(np.zeros_like(held.ages))
        assurance.review(step, self._size, own_excess)
        soon = watch.uneasy or assurance.unaided_shares is not None
        self.review_step = step + min(self._review_steps, _SOON_STEPS if soon else _REVIEW_STEPS)
        return not self._margin_may_change() and disagreement is watch.disagreement and shares is None

    def assess(
        self, step: int, route: Route, z_bar: Floats, neighbours: Neighbourhood
    ) -> tuple[Status, Condition]:
        """Of the estimate that `route` has just given for step + 1."""
        assurance = self.assurance
        if self.calm:
            assurance.skip_news_to(step - 1)
        pattern = neighbours.pattern() if route.mean else None
        vouchers = pattern.vouchers if pattern else None
        if vouchers:
            held = self._information(route, vouchers, self._vouched(step, vouchers, z_bar, neighbours))
        else:
            held = self._information(route)
        assurance.hold(held, self._sensor.root if self._sensor else None)
        if step >= self._margin_step and self._margin_may_change():
            self._margin = neighbours.margin(step, route)
            self._margin_step = step + (_MARGIN_STEPS if self._margin else _SOON_STEPS)
        reason = assurance.reason(step, lambda: pattern is not None and pattern.passes_over_parents)
        self.calm = assurance.had_news(step) and vouchers is None
        return self.verdict(step, reason, neighbours.waiting)

    def verdict(self, step: int, reason: Reason, waiting: bool) -> tuple[Status, Condition]:
        """`reason` is what the ages alone say. The sensor and the neighbours may know the cause."""
        sensor, settling = self._sensor, reason == Reason.SETTLING
        if waiting:
            reason = Reason.NO_QUORUM
        elif sensor and (sensor.doubted or (settling and self.assurance.information.oldest_is_local)):
            reason = sensor.trouble(step) or reason
        elif settling and self.watch.disagreement is not None and not self._growth.noisy:
            reason = Reason.DISAGREEMENT
        state = sensor.state if sensor else SensorState.NONE if self._spec.C is None else SensorState.OK
        status = Status.WAITING if waiting else Status.DEGRADED if reason else Status.TRACKING
        return status, Condition(reason, state, self._margin)

    def _margin_may_change(self) -> bool:
        return bool(self._spec.in_neighbours) and self._margin_step <= self.changed_step + _MARGIN_SETTLES_STEPS

    def _follow_size(self, z: Floats, held: Information) -> None:
        """A start-up error is a share of the largest size so far. The size moves in steps, to spare the caches."""
        size = self._growth_between_reviews * min(max(map(abs, z.tolist())), 1e280)
        if size > self._size or (4 * size < self._size > 1 and held.all_settled and not held.widenings.any()):
            self._size = max(1.0, 1.5 * size)
            if self._sensor:
                self._sensor.set_size(self._size)

    def _vouched(self, step: int, vouchers: Choice, z_bar: Floats, neighbours: Neighbourhood) -> Bools:
        """The modes whose trimmed mean lies near f+1 fresh estimates."""
        growth, model = self._growth, self._model
        deviations = growth.deviations(vouchers.ages * vouchers.by_age, vouchers.widenings - 1, self._size)
        near = np.abs(neighbours.heard() - z_bar) <= _VOUCHING_DEVIATIONS * deviations
        count = (near & vouchers.used[:, model.basis.mode_of_component]).sum(axis=0)
        # At the start, near parents settle before far ones, and that is no fault.
        self._first_doubt_step = min(self._first_doubt_step, step)
        late = step > self._first_doubt_step + neighbours.medag.level + 1
        return late & vouchers.by_age & (growth.per_mode(np.minimum, count) > model.settings.f)

    def _information(
        self, route: Route, vouchers: Choice | None = None, vouched: Bools | None = None
    ) -> Information:
        plain, factors, sensor = route.information, self.watch.disagreement, self._sensor
        if vouchers is None and factors is None and not (sensor and sensor.doubted):
            return plain
        ages, widenings = plain.ages, plain.widenings
        if vouchers and vouched is not None:
            ages = np.where(vouched & plain.listened, one_step_older(vouchers.ages), ages)
            widenings = np.where(vouched & plain.listened, vouchers.widenings, widenings)
        if factors is not None and self._growth.noisy:
            widenings = widenings + np.rint(2 * np.log2(factors)).astype(np.int64) * plain.listened
        elif factors is not None:  # with no noise to blame, more than f of the neighbours are wrong
            ages = np.where(plain.listened & (factors > 1), UNSETTLED, ages)
        if sensor and sensor.doubted:
            ages = np.where(sensor.modes & (plain.local | sensor.source), UNSETTLED, ages)
        return information(self._model, ages, widenings, plain.listened, plain.local)
