"""Judges the estimate that a node has just made: its freshness, bound, margin and status."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from byzobs.arrays import Floats
from byzobs.bundle.specs import NodeSpec
from byzobs.health import Condition, Reason, SensorState
from byzobs.limits import MAX_STEPS
from byzobs.wire.freshness import UNSETTLED
from byzobs.wire.messages import Status
from sensor_node.estimator.assurance import Assurance, Information, Origin, information
from sensor_node.estimator.findings import Findings
from sensor_node.estimator.healing import NOBODY, Choice
from sensor_node.estimator.neighbourhood import Neighbourhood, Route, one_step_older
from sensor_node.estimator.supervised_sensor import SupervisedSensor
from sensor_node.estimator.watch import Watch

_REVIEW_STEPS, _SOON_STEPS = 16, 4
_MARGIN_STEPS, _MARGIN_SETTLES_STEPS = 8, 48
_VOUCHING_DEVIATIONS = 5.0
_BEYOND_ANY_NOISE = 1e12  # a factor on the variance that no wrong guess of Q or R explains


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
        self._first_step, self._first_doubt_step = step, MAX_STEPS
        self._size, self._margin = 1.0, 0
        self._nearness = lru_cache(16)(self._find_nearness)

    def review_at_once(self, step: int) -> None:
        self.review_step = self._margin_step = step

    def review(self, step: int, z: Floats, neighbours: Neighbourhood) -> bool:
        """The checks that need not run at every step. True if they leave the last assessment as it is."""
        assurance, watch, sensor = self.assurance, self.watch, self._sensor
        held, disagreement, shares = assurance.information, watch.disagreement, assurance.unaided_shares
        self._follow_size(z, held)
        if self._spec.in_neighbours:
            agreed = watch.look(step, neighbours, z, held, self._size)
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
        held = self._information(route, self._vouched(step, vouchers, z_bar, neighbours) if vouchers else None)
        assurance.hold(held, self._sensor.root if self._sensor else None)
        if step >= self._margin_step and self._margin_may_change():
            self._margin = neighbours.margin(step, route)
            self._margin_step = step + (_MARGIN_STEPS if self._margin else _SOON_STEPS)
        reason = assurance.reason(step, pattern.passes_over_parents if pattern else None)
        self.calm = assurance.had_news(step) and vouchers is None
        return self.verdict(step, reason, neighbours.waiting)

    def verdict(self, step: int, reason: Reason, waiting: bool) -> tuple[Status, Condition]:
        """`reason` is what the ages alone say. The sensor and the neighbours may know the cause."""
        sensor, settling = self._sensor, reason == Reason.SETTLING
        if waiting:
            reason = Reason.NO_QUORUM
        elif sensor and (sensor.doubted or (settling and self.assurance.information.oldest_is_local)):
            reason = sensor.trouble(step) or reason
        elif (factors := self.watch.disagreement) is not None:
            unexplained = factors.max() > _BEYOND_ANY_NOISE if self._growth.noisy else settling
            reason = Reason.DISAGREEMENT if unexplained else reason
        state = sensor.state if sensor else SensorState.NONE if self._spec.C is None else SensorState.OK
        status = Status.WAITING if waiting else Status.DEGRADED if reason else Status.TRACKING
        return status, Condition(reason, state, self._margin)

    def _margin_may_change(self) -> bool:
        return bool(self._spec.in_neighbours) and self._margin_step <= self.changed_step + _MARGIN_SETTLES_STEPS

    def _follow_size(self, z: Floats, held: Information) -> None:
        """A start-up error is a share of the largest size so far. The size moves in steps, to spare the caches."""
        size = self._growth_between_reviews * min(max(map(abs, z.tolist())), 1e280)
        if size > self._size or (4 * size < self._size > 1 and held.all_settled and not held.widened):
            self._size = max(1.0, 1.5 * size)
            if self._sensor:
                self._sensor.set_size(self._size, size / self._growth_between_reviews)

    def _vouched(
        self, step: int, vouchers: Sequence[Choice], z_bar: Floats, neighbours: Neighbourhood
    ) -> list[Choice]:
        """The vouchers of each mode whose trimmed mean lies near f+1 of them, and NOBODY for the other modes."""
        # At the start, near parents settle before far ones, and that is no fault.
        self._first_doubt_step = min(self._first_doubt_step, step)
        vouchers = [
            each if step > self._first_doubt_step + place.level + 1 else NOBODY
            for each, place in zip(vouchers, neighbours.places, strict=True)
        ]
        if vouchers.count(NOBODY) == len(vouchers):
            return vouchers
        freshness = tuple([(each.age, each.widening - 1) if each.used else (0, 0) for each in vouchers])
        # A stale estimate's error grows with an unstable state, so the state's present size must not excuse it.
        size = self._size / self._growth_between_reviews
        start_up = 0.0 if self._growth.noisy else self._growth.start_up_size(size, step - self._first_step)
        near = (np.abs(neighbours.heard() - z_bar) <= self._nearness(freshness, self._size, start_up)).T.tolist()
        f, vouched = self._model.settings.f, []
        for each, mode in zip(vouchers, self._model.basis.modes, strict=True):
            components = near[mode.start : mode.start + mode.size]
            vouched.append(each if all(sum([row[n] for n in each.used]) > f for row in components) else NOBODY)
        return vouched

    def _find_nearness(self, freshness: tuple[tuple[int, int], ...], size: float, start_up: float) -> Floats:
        ages, widenings = np.array(freshness).T
        rounding = self._growth.rounding_deviation(size)
        return _VOUCHING_DEVIATIONS * (rounding + self._growth.deviations(ages, widenings, start_up))

    def _information(self, route: Route, vouched: Sequence[Choice] | None = None) -> Information:
        plain, factors = route.information, self.watch.disagreement
        doubted = self._sensor if self._sensor and self._sensor.doubted else None
        if vouched is None and factors is None and doubted is None:
            return plain
        ages, widenings = plain.ages.tolist(), plain.widenings.tolist()
        for mode, origin in enumerate(plain.origins):
            if origin == Origin.LISTENED:
                if vouched and vouched[mode].used:
                    ages[mode], widenings[mode] = one_step_older(vouched[mode].age), vouched[mode].widening
                if factors is not None and self._growth.noisy:
                    widenings[mode] += round(2 * math.log2(factors[mode]))
                elif factors is not None and factors[mode] > 1:
                    ages[mode] = UNSETTLED  # with no noise to blame, more than f of the neighbours are wrong
            if doubted and doubted.modes[mode] and (origin == Origin.LOCAL or doubted.source[mode]):
                ages[mode] = UNSETTLED
        return information(self._model, plain.origins, tuple(ages), tuple(widenings))
