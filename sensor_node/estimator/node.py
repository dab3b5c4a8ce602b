"""A regular node, as a pure state machine: step, reading and messages in; message, estimate and status out."""

import operator
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from byzobs.arrays import Bools, Floats, Ints
from byzobs.bundle.specs import NodeSpec
from byzobs.health import Condition, Reason, SensorState
from byzobs.limits import MAX_STEPS
from byzobs.numerics.gain import ObserverDesign, design_observer
from byzobs.wire.frames import tag
from byzobs.wire.freshness import UNSETTLED
from byzobs.wire.messages import NO_LEVEL, Detail, Message, Status
from sensor_node.estimator.algorithm1 import Algorithm1
from sensor_node.estimator.assurance import Assurance, Information, information
from sensor_node.estimator.findings import Findings
from sensor_node.estimator.healing import Choice
from sensor_node.estimator.lfre import lfre_update
from sensor_node.estimator.neighbourhood import Neighbourhood, Pattern, Route, one_step_older
from sensor_node.estimator.slots import Slots, saturated
from sensor_node.estimator.supervised_sensor import SupervisedSensor
from sensor_node.estimator.watch import Watch

_REVIEW_STEPS, _SOON_STEPS = 16, 4
_MARGIN_STEPS, _MARGIN_SETTLES_STEPS = 8, 48
_VOUCHING_DEVIATIONS = 5.0


def own_design(spec: NodeSpec) -> ObserverDesign | None:
    """A node finds its own detectable modes and designs its own observer."""
    if spec.C is None:
        return None
    model = spec.model
    return design_observer(model.basis, spec.C, model.Q, spec.R, spec.gain, model.settings.rank_tolerance)


def seeded(seed: int, purpose: str, step: int = 0) -> np.random.Generator:
    """A generator that depends on nothing else, so that a restart or another process draws the same."""
    return np.random.default_rng([seed, int.from_bytes(tag(purpose)), step])


class Trim(NamedTuple):
    """The last use of the LFRE rule, for a judge to check against what the neighbours really sent."""

    used: Bools  # [in-neighbour, component]: whose estimates were sorted
    z_bar: Floats  # what was kept of them; it means nothing for a component that used nobody


class Node:
    """At step k it holds ẑ[k]. `message` says it; `advance` takes y[k] and the messages of step k to ẑ[k+1].

    `status`, `condition` and `bound` describe the estimate that is held.
    """

    def __init__(
        self, spec: NodeSpec, design: ObserverDesign | None, step: int = 0, remembered: Ints | None = None
    ) -> None:
        self.spec = spec
        self.step = step
        self._model = model = spec.model
        basis, in_degree = model.basis, len(spec.in_neighbours)
        self.z = self._z_bar = _initial_estimate(spec)
        self.findings = Findings()
        self.accepted_reading: Floats | None = None  # of the last step worked; None if it was overruled
        unseen = np.zeros(len(basis.modes), dtype=bool)
        self._covered = design.observability.covered if design else unseen
        self._unstable = np.array([mode.unstable for mode in basis.modes])
        self._sensor = (
            SupervisedSensor(spec, design, self.z, step, self.findings) if design and len(design.F) else None
        )
        self._medag = Algorithm1(
            design.observability.source if design else unseen, in_degree, model.settings.f, remembered
        )
        self._slots = Slots(model, in_degree, step)
        self._watch = Watch(model, spec.in_neighbours, self.findings)
        self._pattern: Pattern | None = None
        self._announcement = b""
        self._rewire(np.full(self._medag.remembered.shape, NO_LEVEL))
        self._route = self._find_route()
        self._assurance = Assurance(model, step, self._information(self._route, None))
        # Reviews come sooner on a plant that grows fast, since rounding grows with it.
        self._review_steps = int(np.clip(model.error_growth.tenfold_steps.min(), 1, _REVIEW_STEPS))
        self._growth_between_reviews = 2 * max(1.0, model.error_growth.radius) ** self._review_steps
        self._review_step = self._margin_step = self._changed_step = step
        self._first_doubt_step = MAX_STEPS
        self._size, self._margin = 1.0, 0
        self._calm = self._asleep = False  # calm: the last step changed nothing but the estimate
        self._informed_by: tuple[object, ...] = ()
        self._set_status(Reason.SETTLING)

    @property
    def levels(self) -> Ints:
        """Its level in each mode's MEDAG, or NO_LEVEL."""
        return self._medag.level

    @property
    def remembered_levels(self) -> Ints:
        """What must outlive a restart. Pass it back as `remembered`."""
        return self._medag.remembered

    @property
    def revision(self) -> int:
        """Changes when `detail` has news that should not wait."""
        return self._medag.revision + self.findings.revision

    @property
    def trusted_modes(self) -> Bools:
        """Those whose estimate has settled and is fresh."""
        held = self._assurance.information
        return held.settled & (held.ages <= self._neighbourhood.horizon)

    def message(self) -> Message:
        return Message(self.step, self._announcement, self.z.tobytes(), b"", self._assurance.information.freshness)

    def estimate(self) -> Floats:
        """x̂ at the present step, in the plant's coordinates."""
        estimate: Floats = self._model.basis.T.dot(self.z)
        return estimate

    def bound(self) -> Floats | None:
        """A half-width per state around `estimate`, or None with no noise. It is infinite where nothing is known.

        While the bound stays the same, so does the array, so a caller may cache by identity.
        """
        return None if self._model.worst_source is None else self._assurance.bound()

    def covariance(self) -> Floats:
        """Of the error in z. It is huge where nothing is known, and stays the same array while it is unchanged."""
        return self._assurance.covariance()

    def heard(self) -> Floats:
        """The in-neighbours' ẑ of the last step worked, with one row per in-neighbour."""
        return self._slots.values

    def last_trim(self) -> Trim:
        return Trim(self._route.used, self._z_bar)

    def note_malformed(self, neighbours: Iterable[int]) -> None:
        """These in-neighbours, by index, have broken the protocol."""
        self._watch.malformed.update(neighbours)

    def advance(self, reading: Floats | None, inbox: Sequence[Message | None]) -> None:
        """`inbox` has an entry for each in-neighbour: its newest message, or None."""
        step, slots, sensor = self.step, self._slots, self._sensor
        calm = self._calm

        # Algorithm 1, and the neighbours' estimates of this step.
        if inbox and not slots.fill_as_before(step, inbox):
            if (levels := slots.new_levels(inbox)) is not None:
                self._medag.hear(levels)
                self._rewire(levels)
            slots.fill(step, inbox, self._neighbourhood.withdrawn)
            self._pattern, self._changed_step, calm = None, step, False
        if step >= self._review_step and not self._asleep:
            calm &= self._review(step)

        # The local observer.
        local = self.z
        if sensor:
            quick = sensor.advance_steadily(step, reading)
            local = sensor.advance(step, reading, self._witnesses, self._asleep) if quick is None else quick
            calm &= sensor.calm
            reading = None if sensor.withholding else reading
        self.accepted_reading = reading

        # LFRE for the modes that are listened to, and the node's own prediction for the rest.
        route = self._route = self._route if calm else self._find_route()
        z, own = saturated(self.z) if self._waiting else self.z, route.local_components
        if len(own) == len(z):
            z = local
        else:
            if route.mean:
                heard = (
                    slots.values
                    if slots.acyclic is slots.values
                    else self._neighbourhood.heard(slots, self._ages())
                )
                self._z_bar, z = lfre_update(self._model, step, z, heard, route.mean, route.unaided_components)
            else:
                z = self._model.predict(z, step)
            if len(own):
                z[own] = local[own]
        self.z = z

        if not calm:
            self._assess(step, route)
        self.step = step + 1

    def skip_to(self, step: int) -> None:
        """Coast through steps that the node slept through. Nobody is blamed for that silence."""
        silence = [None] * len(self.spec.in_neighbours)
        self._asleep = True
        while self.step < step:
            self.advance(None, silence)
            self._slots.heard_at = [self.step - 1] * len(silence)
        self._asleep = False

    def detail(self, pid: int = 0) -> Detail:
        names, medag = self.spec.in_neighbours, self._medag
        return Detail(
            levels=[None if level == NO_LEVEL else level for level in medag.level.tolist()],
            parents=[
                [name for name, chosen in zip(names, column, strict=True) if chosen]
                for column in medag.parents.T.tolist()
            ],
            announced=(medag.remembered != NO_LEVEL).sum(axis=0).tolist(),
            pid=pid,
            findings=self.findings.latest(),
        )

    def _rewire(self, latest_levels: Ints) -> None:
        """Derive all that changes only when an announced level does."""
        self._neighbourhood = Neighbourhood(self._model, self._medag, latest_levels, self._covered)
        if (announcement := self._medag.level.astype("<u2").tobytes()) != self._announcement:
            self._announcement, self._margin_step, self._review_step = announcement, self.step, self.step
        self._waiting = bool((self._unstable & (self._medag.level == NO_LEVEL)).any())
        self._pattern = None

    def _ages(self) -> Pattern:
        if self._pattern is None:
            self._pattern = self._neighbourhood.pattern(self._slots)
        return self._pattern

    def _witnesses(self) -> tuple[Pattern, Floats]:
        return self._ages(), self._slots.values

    def _find_route(self) -> Route:
        if (sensor := self._sensor) is None:
            return self._ages().route(None, False)
        alone = None if sensor.withholding else self._neighbourhood.route_alone(sensor.freshness)
        return alone or self._ages().route(sensor.freshness, sensor.withholding)

    def _review(self, step: int) -> bool:
        """The checks that need not run at every step. True if they change nothing."""
        disagreement, shares = self._watch.disagreement, self._assurance.unaided_shares
        held, growth = self._assurance.information, self._model.error_growth
        size = self._growth_between_reviews * min(max(map(abs, self.z.tolist())), 1e280)
        # A start-up error is a share of the largest size so far. The size moves in steps, to spare the caches.
        if size > self._size or (4 * size < self._size > 1 and held.all_settled and not held.widenings.any()):
            self._size = max(1.0, 1.5 * size)
            if self._sensor:
                self._sensor.set_size(self._size)
        if self.spec.in_neighbours:
            agreed = self._watch.look(step, self._slots, self._ages(), self.z, held, self._size)
            # A probe that drifts never surprises its observer, but takes it away from the neighbours.
            if self._sensor and not (agreed and self._sensor.fit.inflation == 1):
                self._sensor.judge_next_reading()
        excess, factors = None, self._watch.disagreement
        if factors is not None and growth.noisy:
            excess = (
                growth.variances(np.zeros_like(held.ages))
                * ((factors - 1) * held.local)[self._model.basis.mode_of_component]
            )
        self._assurance.review(step, self._size, excess)
        soon = self._watch.uneasy or self._assurance.unaided_shares is not None
        self._review_step = step + min(self._review_steps, _SOON_STEPS if soon else _REVIEW_STEPS)
        margin_settled = (
            self._margin_step > self._changed_step + _MARGIN_SETTLES_STEPS or not self.spec.in_neighbours
        )
        return margin_settled and disagreement is self._watch.disagreement and shares is None

    def _assess(self, step: int, route: Route) -> None:
        """Bring the freshness, the bound and the status up to date."""
        assurance, sensor = self._assurance, self._sensor
        if self._calm:
            assurance.skip_news_to(step - 1)
        pattern = self._ages() if route.mean else None
        vouchers = pattern.vouchers if pattern else None
        vouched = None
        if pattern and vouchers:
            # At the start, near parents settle before far ones, and that is no fault.
            self._first_doubt_step = min(self._first_doubt_step, step)
            late = step > self._first_doubt_step + self._medag.level + 1
            vouched = late & self._vouched(pattern, vouchers)
        informed_by = route, self._watch.disagreement, sensor and sensor.doubted, vouched is None
        held, root = assurance.information, sensor.root if sensor else None
        if vouched is not None or not all(map(operator.is_, informed_by, self._informed_by or (None,))):
            held, self._informed_by = self._information(route, vouched), informed_by
        if held is not assurance.information or root is not assurance.own_root:
            assurance.information, assurance.own_root = held, root
            assurance.forget()
        if step >= self._margin_step <= self._changed_step + _MARGIN_SETTLES_STEPS and self.spec.in_neighbours:
            self._margin = self._neighbourhood.margin(step, self._slots, self._ages(), route)
            self._margin_step = step + (_MARGIN_STEPS if self._margin else _SOON_STEPS)
        reason = assurance.reason(step, pattern is not None and pattern.passes_over_parents)
        self._set_status(reason)
        self._calm = assurance.had_news(step) and vouched is None

    def _vouched(self, pattern: Pattern, vouchers: Choice) -> Bools:
        """The modes whose trimmed mean lies near f+1 fresh estimates."""
        model, growth = self._model, self._model.error_growth
        allowed = _VOUCHING_DEVIATIONS * growth.deviations(
            vouchers.ages * vouchers.by_age, vouchers.widenings - 1, self._size
        )
        near = np.abs(self._neighbourhood.heard(self._slots, pattern) - self._z_bar) <= allowed
        count = (near & vouchers.used[:, model.basis.mode_of_component]).sum(axis=0)
        return vouchers.by_age & (growth.per_mode(np.minimum, count) > model.settings.f)

    def _information(self, route: Route, vouched: Bools | None) -> Information:
        ages, widenings, factors = route.ages, route.widenings, self._watch.disagreement
        if vouched is not None and (vouchers := self._ages().vouchers):
            vouched = vouched & route.listened
            ages = np.where(vouched, one_step_older(vouchers.ages), ages)
            widenings = np.where(vouched, vouchers.widenings, widenings)
        if factors is not None and self._model.error_growth.noisy:
            widenings = widenings + np.rint(2 * np.log2(factors)).astype(np.int64) * route.listened
        elif factors is not None:  # with no noise to blame, more than f of them are wrong
            ages = np.where(route.listened & (factors > 1), UNSETTLED, ages)
        if self._sensor and self._sensor.doubted:
            ages = np.where(self._sensor.modes & (route.local | (self._medag.level == 0)), UNSETTLED, ages)
        return information(self._model, ages, widenings, route.listened, route.local)

    def _set_status(self, reason: Reason) -> None:
        sensor = self._sensor
        if self._waiting:
            reason = Reason.NO_QUORUM
        elif sensor and (
            sensor.doubted or (reason == Reason.SETTLING and self._assurance.information.oldest_is_local)
        ):
            reason = sensor.trouble(self.step) or reason
        elif (
            reason == Reason.SETTLING and self._watch.disagreement is not None and self._model.worst_source is None
        ):
            reason = Reason.DISAGREEMENT
        self.status = Status.WAITING if self._waiting else Status.DEGRADED if reason else Status.TRACKING
        self.condition = Condition(
            reason, sensor.state if sensor else SensorState(self.spec.C is not None), self._margin
        )


def _initial_estimate(spec: NodeSpec) -> Floats:
    basis, settings = spec.model.basis, spec.model.settings
    if settings.initial_estimate == "zero":
        return np.zeros(basis.states)
    if settings.initial_estimate == "random":
        return basis.T_inv @ seeded(settings.seed, f"start {spec.name}").random(basis.states)
    given: Floats = basis.T_inv @ np.array(settings.initial_estimate)
    return given
