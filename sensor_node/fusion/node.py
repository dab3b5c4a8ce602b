"""Fusion, as a wrapper around a node. LFRE runs in that node untouched; only what is reported differs.

Where LFRE carries a mode, it guards the bank, and the node falls back on it. Where it does not, the bank
estimates the mode alone, and answers for the bound and the status.
"""

import math
from collections.abc import Sequence

import msgspec
import numpy as np

from byzobs.arrays import Bools, Floats, all_of, any_of, norms
from byzobs.health import BOUND_DEVIATIONS, MAX_MARGIN, Condition, Reason, SensorState
from byzobs.wire.messages import NO_LEVEL, Detail, Message, Status
from sensor_node.estimator import thresholds as limit
from sensor_node.estimator.node import Node
from sensor_node.estimator.probe import Standing
from sensor_node.estimator.status import Facts, verdict
from sensor_node.fusion.catch_up import CatchUp, Present
from sensor_node.fusion.feeder import Feeder
from sensor_node.fusion.guard import Guard
from sensor_node.fusion.handover import Handover
from sensor_node.fusion.relay import Relay
from sensor_node.fusion.separation import Separation, separation
from sensor_node.fusion.spares import spares_for

_ONLY_SETTLING = Facts(settling=True)


class FusedNode:
    """An `Estimator`. Each step: relay the readings, step the bank at its lag, catch up, and ask the guard."""

    def __init__(self, lfre: Node) -> None:
        self.lfre, self.spec, self._model = lfre, lfre.spec, lfre.spec.model
        self._spares, self._catch_up = spares_for(self._model), CatchUp(self._model)
        self._counters = {"fused_steps": 0, "fallback_steps": 0, "fallbacks": 0}
        self._start()

    def message(self) -> Message:
        relay = self.relay.table().astype("<f8", copy=False).tobytes()
        return msgspec.structs.replace(self.lfre.message(), relay=relay)

    def estimate(self) -> Floats:
        return self._estimate

    def bound(self) -> Floats | None:
        return None if self._model.worst_source is None else self._bound

    def filtered(self) -> tuple[Floats, Floats | None]:
        """It has the node's own reading of that step, and the others' up to the step before."""
        if self._filtered is None:
            return self.lfre.filtered()
        return self._filtered[0], None if self._model.worst_source is None else self._filtered[1]

    def slow_error(self, x: Floats) -> Floats:
        fusion, error = self._model.fusion, self.lfre.slow_error(x)
        assert fusion is not None
        return (
            error
            if fusion.sheet is None
            else np.maximum(error, self._spread @ fusion.sheet.tolerance(fusion.C @ x))
        )

    def advance(self, reading: Floats | None, inbox: Sequence[Message | None]) -> None:
        self.lfre.note_malformed(self.relay.advance(self.step, reading, inbox))
        before = self.lfre.z
        self.lfre.advance(reading, inbox)
        self._fuse(before)

    def skip_to(self, step: int) -> None:
        if step - self.step > limit.LONGEST_COAST_STEPS:
            self.lfre.skip_to(step)
            self.feeder.diagnosis.forget()
            self._start()
        while self.step < step:
            self.relay.advance(self.step, None, [None] * len(self.spec.in_neighbours))
            before = self.lfre.z
            self.lfre.skip_to(self.step + 1)
            self._fuse(before)

    def detail(self, pid: int = 0) -> Detail:
        detail = self.lfre.detail(pid)
        detail.counters.update(self._counters, falling_back=int(self.falling_back))
        return detail

    def _start(self) -> None:
        spec, model, lfre = self.spec, self._model, self.lfre
        assert model.fusion is not None
        self.relay = Relay(model.fusion, spec.name, spec.in_neighbours, model.settings.f)
        self.feeder = Feeder(spec, lfre.step, lfre.z, lfre.findings)
        self.guard = Guard(
            self.feeder.bank.model, np.zeros(len(model.basis.modes), dtype=bool), lfre.error.covariance
        )
        self._handover, self._ever_served, self.falling_back = Handover(model), False, True
        self._borrowed, self._spread = self.guard.modes, np.abs(np.linalg.pinv(model.fusion.C))
        self._filtered: tuple[Floats, Floats] | None = None  # None before the first step
        self.step, self.status, self.condition = lfre.step, lfre.status, lfre.condition
        self._estimate, self._bound = lfre.estimate(), lfre.error.bound

    def _fuse(self, lfre_before: Floats) -> None:
        """From the relay's readings of this step to the report for the next."""
        fell_back, before = self.falling_back, (self._estimate, self._bound)
        with np.errstate(all="ignore"):  # a lie may overflow, and then fails every test
            self.feeder.advance(self.step, self.relay.accepted, lfre_before, self.guard)
            self._report(self._renew_guard())
        # Where the bank's estimate is not reported as it is, the last report stands for its step.
        T, present = self._model.basis.T, self._present
        plain = (self._estimate == T.dot(present.z)) & np.isfinite(before[1])
        self._filtered = T.dot(present.filtered), self._bound
        if not all_of(plain):
            self._filtered = np.where(plain, self._filtered[0], before[0]), np.where(plain, self._bound, before[1])
        self.step += 1
        self._counters["fallback_steps" if self.falling_back else "fused_steps"] += 1
        self._counters["fallbacks"] += self.falling_back and not fell_back

    def _renew_guard(self) -> Bools:
        """Returns the modes that LFRE carries. A source's estimate is void while the bank rejects its sensor."""
        lfre, feeder, bank = self.lfre, self.feeder, self.feeder.bank
        by_lfre: Bools = lfre.levels != NO_LEVEL
        if feeder.own is not None and not bank.gross and lfre.error.information.any_local:
            overruled = feeder.diagnosis.probes[feeder.own].standing is Standing.OVERRULED
            if overruled or not any_of(bank.keeps[:, feeder.own] & bank.candidates):
                by_lfre &= ~lfre.error.information.local
        modes, guard = by_lfre & lfre.trusted_modes, self.guard
        if modes.tobytes() != guard.modes.tobytes() or (
            any_of(modes) and lfre.error.covariance is not guard.covariance
        ):
            self.guard = Guard(bank.model, modes, lfre.error.covariance)
        return by_lfre

    def _report(self, by_lfre: Bools) -> None:
        lfre, feeder, guard, bank, basis = self.lfre, self.feeder, self.guard, self.feeder.bank, self._model.basis
        # LFRE can bring a mode from sensors that are not fused, or that the relay does not bring this far.
        better = guard.knows_better(bank.covariances, bank.candidates)
        # After the plant has done what Q does not allow, LFRE may be further off than it knows.
        shaken = bank.followed_at is not None or bool(feeder.diagnosis.open_shifts())
        self._borrowed = borrowed = better & self._borrowed if shaken else better
        alone = self._spares.visible & ~by_lfre
        needed = (alone | by_lfre) & ~borrowed
        # A stable mode may go unseen, and then shows in the bound. But one that has gone stale in LFRE may not.
        spare = self._set_aside(needed & (bank.model.unstable | (by_lfre & ~guard.modes)))
        z, bound, apart, blind = self._mixed(borrowed)
        # A filter that does not see a stable mode only assumes that its start-up error is within the prior.
        unbounded = lfre.error.fading & lfre.error.information.unaided & ~bank.model.unstable
        if any_of(unbounded):
            unbounded = self._spares.fragile(unbounded)
            bound = np.where(np.isinf(lfre.error.half_widths(unbounded)), np.inf, bound)
        lacking = spare < -self._model.settings.f
        facts = Facts(
            too_few_sensors=lacking and any_of(feeder.alive),
            stale=lacking,
            unexpected=bank.gross,
            settling=feeder.unsettled(needed & ~unbounded),
        )
        admitted = guard.admits(z, lfre.z)
        refused = not (any(facts) or admitted or (shaken and bank.sound))
        if not any(facts):
            facts = Facts(disagreement=refused or (apart and (spare < 0 or bank.model.exact)))
        self.status, reason = verdict(facts)
        # While both are settling, all the sensors together are a far better guess than one node's own.
        starting = facts == _ONLY_SETTLING and lfre.condition.reason == Reason.SETTLING and bank.sound
        self.falling_back = (
            any(facts) and not starting and (not any_of(alone) or (lacking and not self._ever_served))
        )
        if self.falling_back:
            self.status, reason = lfre.status, Reason(lfre.condition.reason)
            if (shaken or (refused and bank.sound)) and lfre.status == Status.TRACKING:
                self.status, reason = verdict(facts)  # nothing says that LFRE is the one that is right
            self._estimate, self._bound = self._handover.towards(
                self.step, lfre.estimate(), lfre.error.bound, None
            )
        elif any(facts):
            z, bound, _, blind = self._mixed(borrowed if starting else ~alone)
            self._estimate, self._bound = self._handover.towards(
                self.step, basis.T @ z, bound, blind | facts.settling
            )
        else:
            self._estimate, self._bound, self._ever_served = basis.T.dot(z), bound, True
            if not (admitted and bank.sound):
                # More than f sensors may be wrong, and then LFRE's bound is the one that holds.
                guarded = lfre.error.half_widths(guard.modes) + np.abs(basis.T @ (z - lfre.z))
                if shaken or (guard.modes.all() and lfre.status == Status.TRACKING):
                    self._bound = (np.maximum if shaken else np.minimum)(bound, guarded)
            if not bank.model.exact:
                self._estimate, self._bound = self._handover.fused(self.step, self._estimate, self._bound, blind)
        self.condition = self._condition(reason, max(spare, 0) if any_of(alone) else MAX_MARGIN, any_of(by_lfre))
        calm = bank.followed_at is not None and bank.step > bank.followed_at + limit.SURPRISE_MEMORY_STEPS
        if calm and admitted and all_of(better == borrowed):
            bank.followed_at = None
        feeder.review(refused, guard)

    def _mixed(self, borrowed: Bools) -> Separation:
        """ẑ and its bound, with these modes from LFRE and the rest from the bank."""
        feeder, own = self.feeder, ~borrowed[self._model.basis.mode_of_component]
        present = self._present = self._catch_up(feeder.bank, feeder.unjudged, own)
        z, bound, apart, blind = separation(feeder.bank, present, own)
        if (undecided := self._undecided(present, own)) is not None:
            bound = bound + undecided
        if any_of(borrowed):
            z, bound = np.where(own, z, self.lfre.z), bound + self.lfre.error.half_widths(borrowed)
        if not math.isfinite(z.dot(bound)):
            z, bound = np.where(np.isfinite(z), z, self.lfre.z), np.where(np.isnan(bound), np.inf, bound)
        return Separation(z, bound, apart, blind)

    def _undecided(self, present: Present, components: Bools) -> Floats | None:
        """What the bound must add for readings that the bank has passed over, and that may yet prove right."""
        feeder, diagnosis = self.feeder, self.feeder.diagnosis
        shifts = diagnosis.open_shifts()
        if (not shifts and present.surprises is None) or feeder.bank.model.exact:
            return None
        T, passed_over = self._model.basis.T * components, 0.0 if present.surprises is None else present.surprises
        surprises = np.fmin(passed_over * ~diagnosis.followed, 1e100)
        widths: Floats = np.abs(np.reshape(shifts, (-1, len(T))) @ T.T).sum(axis=0)
        # A liar may send a surprise at every step, so only the node's own counts, or that of more than f.
        sensors = feeder.per_sensor(surprises)
        honest = max(
            np.sort(sensors)[-1 - self._model.settings.f], 0.0 if feeder.own is None else sensors[feeder.own]
        )
        root = feeder.bank.model.disturbance.root(np.minimum(surprises, honest))
        return widths + BOUND_DEVIATIONS * norms(T @ root)

    def _set_aside(self, vital: Bools) -> int:
        """An overruled probe counts as dead, and no longer against f, unless it is needed to outvote a liar.

        Returns how many more sensors may die.
        """
        feeder, overruled = self.feeder, self.feeder.diagnosis.overruled & self._model.settings.healing
        for aside in (
            (overruled, overruled & feeder.set_aside, overruled & False) if any_of(overruled) else [overruled]
        ):
            feeder.set_aside, spare = aside, self._spares.count(feeder.alive & ~(feeder.screened | aside), vital)
            if spare >= 0:
                break
        return spare

    def _condition(self, reason: int, spare: int, any_by_lfre: bool) -> Condition:
        feeder, (_, sensor, margin) = self.feeder, self.lfre.condition
        if feeder.own is not None and sensor != SensorState.MISSING:
            overruled = feeder.diagnosis.probes[feeder.own].standing is Standing.OVERRULED
            sensor = SensorState.OVERRULED if overruled else SensorState.OK
        return Condition(reason, sensor, min(spare, margin if any_by_lfre or spare == MAX_MARGIN else MAX_MARGIN))
