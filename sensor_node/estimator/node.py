"""A regular node, as a pure state machine: step, reading and messages in; message, estimate and status out."""

from collections.abc import Sequence

import numpy as np

from byzobs.arrays import Floats, Ints
from byzobs.bundle.specs import NodeSpec
from byzobs.numerics.gain import ObserverDesign, design_observer
from byzobs.wire.frames import tag
from byzobs.wire.messages import NO_LEVEL, Detail, Message, Status
from sensor_node.estimator.algorithm1 import Algorithm1
from sensor_node.estimator.lfre import TrimmedMean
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
        unseen = np.zeros(len(basis.modes), dtype=bool)
        self._covered = design.sight.covered if design else unseen
        self._observer = Luenberger(design, self.z) if design and len(design.F) else None
        self.medag = Algorithm1(design.sight.source if design else unseen, in_degree, settings.f, remembered)
        self.slots = Slots(model, in_degree, step)
        self.filtered = self.z  # z̄ of the last step, for the components that have parents
        self.malformed: set[int] = set()  # in-neighbours whose frames were rejected; the caller adds to it
        self._suspicions = Suspicions(model, in_degree)
        self._unstable = np.array([mode.unstable for mode in basis.modes])
        self._rewire()
        self.status = Status.WAITING if self._waiting else Status.TRACKING

    def message(self) -> Message:
        return Message(self.step, self.medag.announcement, self.z.tobytes())

    def estimate(self) -> Floats:
        """x̂ at the present step, in the plant's coordinates."""
        estimate: Floats = self._model.basis.T.dot(self.z)
        return estimate

    def advance(self, reading: Floats | None, inbox: Sequence[Message | None]) -> None:
        """`inbox` has an entry for each in-neighbour: its newest message, or None."""
        step, model = self.step, self._model
        if self.medag.hear(inbox):
            self._rewire()
        self.slots.fill(step, inbox, self._withdrawn)
        if step >= self._suspicions.next_step and inbox:
            self._sample_suspicion()

        # LFRE where there are parents; elsewhere the node's own prediction.
        z = self.z
        if self._filter:
            self.filtered = self._filter(self.slots.values)
            z = np.where(self._shared, self.filtered, z) if self._predicts_alone else self.filtered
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
        names, medag = self.spec.in_neighbours, self.medag
        return Detail(
            levels=[None if level == NO_LEVEL else level for level in medag.level.tolist()],
            parents=[
                [name for name, chosen in zip(names, column, strict=True) if chosen]
                for column in medag.parents.T.tolist()
            ],
            announced=(medag.remembered != NO_LEVEL).sum(axis=0).tolist(),
            suspicion=dict(zip(names, self._suspicions.scores(), strict=True)),
            pid=pid,
        )

    def _rewire(self) -> None:
        """Derive all that changes only when an announced level does."""
        medag, settings = self.medag, self._model.settings
        mode = self._model.basis.mode_of_component
        has_parents = medag.parents.sum(axis=0) > 0
        self._shared = has_parents[mode]
        self._local = np.flatnonzero((self._covered & ~has_parents)[mode])
        self._all_local = len(self._local) == len(mode)
        self._predicts_alone = not (has_parents | self._covered).all()
        trimmed = settings.f if settings.filter == "lfre" else 0
        self._filter = TrimmedMean(medag.parents[:, mode], trimmed) if has_parents.any() else None
        self._withdrawn = medag.withdrawn[:, mode] if medag.withdrawn.any() else None
        self._waiting = bool((self._unstable & (medag.level == NO_LEVEL)).any())
        self._claimed = (np.vstack([medag.latest, medag.level]) != NO_LEVEL)[:, mode]

    def _health(self) -> Status:
        if self.slots.all_fresh or not self._filter:
            return Status.TRACKING
        stale, f = self.slots.stale(self.step), self._model.settings.f
        if self._withdrawn is None and sum(stale) <= f:
            return Status.TRACKING
        lost = self.medag.parents & (np.array(stale)[:, None] | self.medag.withdrawn)
        return Status.DEGRADED if (lost.sum(axis=0) > f).any() else Status.TRACKING

    def _sample_suspicion(self) -> None:
        slots = self.slots
        silent = slots.stale(self.step)
        claimed = self._claimed & ~np.array([*silent, False])[:, None] if any(silent) else self._claimed
        values = np.concatenate([slots.values, self.z[None]])
        self._suspicions.sample(self.step, values, claimed, self.malformed | slots.non_finite, silent)
        self.malformed.clear()
        slots.non_finite.clear()
