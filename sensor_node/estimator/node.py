"""A regular node, as a pure state machine: step, reading and messages in; message, estimate and status out."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from byzobs.arrays import Bools, Floats, Ints
from byzobs.bundle.specs import NodeSpec
from byzobs.health import Reason
from byzobs.numerics.gain import ObserverDesign, design_observer
from byzobs.wire.messages import NO_LEVEL, Detail, Message
from sensor_node.draws import seeded
from sensor_node.estimator.algorithm1 import Algorithm1
from sensor_node.estimator.assessor import Assessor
from sensor_node.estimator.findings import Findings
from sensor_node.estimator.lfre import lfre_update
from sensor_node.estimator.neighbourhood import Neighbourhood, Route
from sensor_node.estimator.slots import Slots, saturated
from sensor_node.estimator.supervised_sensor import SupervisedSensor


def own_design(spec: NodeSpec) -> ObserverDesign | None:
    """A node finds its own detectable modes and designs its own observer."""
    if spec.C is None:
        return None
    model = spec.model
    return design_observer(model.basis, spec.C, model.Q, spec.R, spec.gain, model.settings.rank_tolerance)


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
        self._sensor = (
            SupervisedSensor(spec, design, self.z, step, self.findings) if design and len(design.F) else None
        )
        self._medag = Algorithm1(
            design.observability.source if design else unseen, in_degree, model.settings.f, remembered
        )
        self._slots = Slots(model, in_degree, step)
        self._neighbours = Neighbourhood(model, self._medag, self._slots, self._covered)
        self._route = self._find_route()
        self._assessor = Assessor(spec, step, self._sensor, self._route, self.findings)
        self._assurance = self._assessor.assurance
        self._asleep = False
        self.status, self.condition = self._assessor.verdict(step, Reason.SETTLING, self._neighbours.waiting)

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
        return held.settled & (held.ages <= self._neighbours.horizon)

    def message(self) -> Message:
        return Message(
            self.step, self._neighbours.announcement, self.z.tobytes(), b"", self._assurance.information.freshness
        )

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
        self._assessor.watch.malformed.update(neighbours)

    def advance(self, reading: Floats | None, inbox: Sequence[Message | None]) -> None:
        """`inbox` has an entry for each in-neighbour: its newest message, or None."""
        step, slots, sensor, assessor = self.step, self._slots, self._sensor, self._assessor
        calm = assessor.calm  # while this holds, nothing has changed but the numbers

        # Algorithm 1, and the neighbours' estimates of this step.
        if inbox and not slots.fill_as_before(step, inbox):
            self._hear(step, inbox)
            calm = False
        neighbours = self._neighbours
        if step >= assessor.review_step and not self._asleep:
            calm &= assessor.review(step, self.z, neighbours)

        # The local observer.
        local = self.z
        if sensor:
            quick = sensor.advance_steadily(step, reading)
            local = sensor.advance(step, reading, neighbours, self._asleep) if quick is None else quick
            calm &= sensor.calm
            reading = None if sensor.withholding else reading
        self.accepted_reading = reading

        # LFRE for the modes that are listened to, the observer for its own, and a prediction for the rest.
        route = self._route = self._route if calm else self._find_route()
        held = route.information
        if held.all_local:
            z = local
        else:
            z = saturated(self.z) if neighbours.waiting else self.z
            if route.mean:
                heard = neighbours.heard()
                self._z_bar, z = lfre_update(self._model, step, z, heard, route.mean, held.unaided_components)
            else:
                z = self._model.predict(z, step)
            if held.any_local:
                np.putmask(z, held.local_components, local)

        if not calm:
            self.status, self.condition = assessor.assess(step, route, self._z_bar, neighbours)
        self.z, self.step = z, step + 1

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

    def _hear(self, step: int, inbox: Sequence[Message | None]) -> None:
        if self._slots.hear_levels(inbox):
            announced = self._neighbours.announcement
            self._medag.hear(self._slots.levels())
            self._neighbours = Neighbourhood(self._model, self._medag, self._slots, self._covered)
            if self._neighbours.announcement != announced:
                self._assessor.review_at_once(step)
        self._neighbours.fill(step, inbox)
        self._assessor.changed_step = step

    def _find_route(self) -> Route:
        sensor = self._sensor
        return (
            self._neighbours.route(sensor.freshness, sensor.withholding)
            if sensor
            else self._neighbours.route(None, False)
        )


def _initial_estimate(spec: NodeSpec) -> Floats:
    basis, settings = spec.model.basis, spec.model.settings
    if settings.initial_estimate == "zero":
        return np.zeros(basis.states)
    if settings.initial_estimate == "random":
        return basis.T_inv @ seeded(settings.seed, f"start {spec.name}").random(basis.states)
    given: Floats = basis.T_inv @ np.array(settings.initial_estimate)
    return given
