"""A regular node, as a pure state machine: step, reading and messages in; message, estimate and status out."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from byzobs.arrays import Bools, Floats, Ints
from byzobs.bundle.specs import NodeSpec
from byzobs.health import Condition, SensorState
from byzobs.numerics.gain import ObserverDesign, design_observer
from byzobs.wire.frames import tag
from byzobs.wire.messages import NO_LEVEL, Detail, Message, Status
from sensor_node.estimator.algorithm1 import Algorithm1
from sensor_node.estimator.findings import Findings
from sensor_node.estimator.lfre import TrimmedMean, trimmed_per_side
from sensor_node.estimator.luenberger import Luenberger
from sensor_node.estimator.slots import Slots, saturated
from sensor_node.estimator.suspicion import Suspicions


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
    """At step k it holds ẑ[k]. `message` says it; `advance` takes y[k] and the messages of step k to ẑ[k+1]."""

    def __init__(
        self, spec: NodeSpec, design: ObserverDesign | None, step: int = 0, remembered: Ints | None = None
    ) -> None:
        self.spec = spec
        self.step = step
        self._model = model = spec.model
        basis, settings, in_degree = model.basis, model.settings, len(spec.in_neighbours)
        self.z: Floats = np.zeros(basis.states)
        if settings.initial_estimate == "random":
            self.z = basis.T_inv @ seeded(settings.seed, f"start {spec.name}").random(basis.states)
        elif not isinstance(settings.initial_estimate, str):
            self.z = basis.T_inv @ np.array(settings.initial_estimate)
        unseen = np.zeros(len(basis.modes), dtype=bool)
        self._covered = design.observability.covered if design else unseen
        self._observer = Luenberger(design, self.z) if design and len(design.F) else None
        self._medag = Algorithm1(
            design.observability.source if design else unseen, in_degree, settings.f, remembered
        )
        self._slots = Slots(model, in_degree, step)
        self._z_bar = self.z  # z̄ of the last step, for the components that have parents
        self._malformed: set[int] = set()  # in-neighbours whose frames were rejected
        self._suspicions = Suspicions(model, in_degree)
        self._unstable = np.array([mode.unstable for mode in basis.modes])
        self.findings = Findings()
        self.condition = Condition(sensor=SensorState.OK if design else SensorState.NONE)
        self._rewire()
        self.status = Status.WAITING if self._waiting else Status.TRACKING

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

    def heard(self) -> Floats:
        """The in-neighbours' ẑ of the last step worked, with one row per in-neighbour."""
        return self._slots.values

    def last_trim(self) -> Trim:
        return Trim(self._medag.parents[:, self._model.basis.mode_of_component], self._z_bar)

    def note_malformed(self, neighbours: Iterable[int]) -> None:
        """These in-neighbours, by index, have broken the protocol."""
        self._malformed.update(neighbours)

    def message(self) -> Message:
        return Message(self.step, self._medag.announcement, self.z.tobytes())

    def estimate(self) -> Floats:
        """x̂ at the present step, in the plant's coordinates."""
        estimate: Floats = self._model.basis.T.dot(self.z)
        return estimate

    def bound(self) -> Floats | None:
        """A half-width per state around `estimate`, or None with no noise. It is infinite where nothing is known.

        While the bound stays the same, so does the array, so a caller may cache by identity.
        """
        return None

    def advance(self, reading: Floats | None, inbox: Sequence[Message | None]) -> None:
        """`inbox` has an entry for each in-neighbour: its newest message, or None."""
        step, model = self.step, self._model
        if self._medag.hear(inbox):
            self._rewire()
        self._slots.fill(step, inbox, self._withdrawn)
        if step >= self._suspicions.next_step and inbox:
            self._sample_suspicion()

        # LFRE where there are parents; elsewhere the node's own prediction.
        z = self.z
        if self._filter:
            self._z_bar = self._filter(self._slots.values)
            z = np.where(self._shared, self._z_bar, z) if self._predicts_alone else self._z_bar
        if not self._all_local:
            z = model.predict(saturated(z) if self._waiting else z, step)
        if self._observer:
            local = self._observer.advance(reading, model.drive(step))
            if self._all_local:
                z = local
            else:
                z[self._local] = local[self._local]
        self.z = z
        self.status = Status.WAITING if self._waiting else self._health()
        self.step = step + 1

    def skip_to(self, step: int) -> None:
        """Coast through steps that the node slept through."""
        silence = [None] * len(self.spec.in_neighbours)
        while self.step < step:
            self.advance(None, silence)

    def detail(self, pid: int = 0) -> Detail:
        names, medag = self.spec.in_neighbours, self._medag
        return Detail(
            levels=[None if level == NO_LEVEL else level for level in medag.level.tolist()],
            parents=[
                [name for name, chosen in zip(names, column, strict=True) if chosen]
                for column in medag.parents.T.tolist()
            ],
            announced=(medag.remembered != NO_LEVEL).sum(axis=0).tolist(),
            suspicion=dict(zip(names, self._suspicions.scores(), strict=True)),
            pid=pid,
            findings=self.findings.latest(),
        )

    def _rewire(self) -> None:
        """Derive all that changes only when an announced level does."""
        medag, settings = self._medag, self._model.settings
        mode = self._model.basis.mode_of_component
        has_parents = medag.parents.sum(axis=0) > 0
        self._shared = has_parents[mode]
        self._local = np.flatnonzero((self._covered & ~has_parents)[mode])
        self._all_local = len(self._local) == len(mode)
        self._predicts_alone = not (has_parents | self._covered).all()
        trimmed = trimmed_per_side(settings.filter, settings.f)
        self._filter = TrimmedMean(medag.parents[:, mode], trimmed) if has_parents.any() else None
        self._withdrawn = medag.withdrawn[:, mode] if medag.withdrawn.any() else None
        self._waiting = bool((self._unstable & (medag.level == NO_LEVEL)).any())
        self._claimed = (np.vstack([medag.latest, medag.level]) != NO_LEVEL)[:, mode]

    def _health(self) -> Status:
        if self._slots.all_fresh or not self._filter:
            return Status.TRACKING
        stale, f = self._slots.stale(self.step), self._model.settings.f
        if self._withdrawn is None and sum(stale) <= f:
            return Status.TRACKING
        lost = self._medag.parents & (np.array(stale)[:, None] | self._medag.withdrawn)
        return Status.DEGRADED if (lost.sum(axis=0) > f).any() else Status.TRACKING

    def _sample_suspicion(self) -> None:
        slots = self._slots
        silent = slots.stale(self.step)
        claimed = self._claimed & ~np.array([*silent, False])[:, None] if any(silent) else self._claimed
        values = np.concatenate([slots.values, self.z[None]])
        self._suspicions.sample(self.step, values, claimed, self._malformed | slots.non_finite, silent)
        self._malformed.clear()
        slots.non_finite.clear()
