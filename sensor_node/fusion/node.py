"""A node with `fusion = true`. LFRE runs in it untouched; only what the node reports differs.

Where LFRE carries a mode, it guards the bank, and the node falls back on it. Where it does not, the bank
estimates the mode alone, and answers for the bound and the status.
"""

from collections.abc import Sequence

import msgspec
import numpy as np

from byzobs.arrays import Bools, Floats, Ints
from byzobs.bundle.specs import NodeSpec
from byzobs.health import MAX_MARGIN, Reason, SensorState
from byzobs.numerics.gain import ObserverDesign
from byzobs.wire.messages import NO_LEVEL, Detail, Message, Status
from sensor_node.estimator.node import Node
from sensor_node.fusion.catch_up import CatchUp
from sensor_node.fusion.feeder import Feeder
from sensor_node.fusion.guard import Guard
from sensor_node.fusion.relay import Relay
from sensor_node.fusion.separation import separation
from sensor_node.fusion.spares import spares_for

_LONGEST_COAST_STEPS = 64  # after a longer sleep, the bank starts again
_GUARD_STEPS = 16  # LFRE's covariance is costly, so the guard keeps it this long, unless it would refuse


class FusedNode(Node):
    """Each step: relay, screen the readings, step the bank at its lag, catch up, and ask the guard."""

    fused: Floats | None  # the fused ẑ of the present step; None while the node falls back
    _fused_bound: Floats | None
    _withholding: bool  # its own readings, so that a bad probe stops counting against f
    _guard_expires: int

    def __init__(
        self, spec: NodeSpec, design: ObserverDesign | None, step: int = 0, remembered: Ints | None = None
    ) -> None:
        super().__init__(spec, design, step, remembered)
        self._spares = spares_for(spec.model)
        self._catch_up = CatchUp(spec.model)
        self._counters = {"fused_steps": 0, "fallback_steps": 0, "fallbacks": 0}
        self._lfre_health = self.status, self.condition
        self._fusing = True
        self._start_fusion()

    def message(self) -> Message:
        relay = self.relay.table().astype("<f8", copy=False).tobytes()
        return msgspec.structs.replace(super().message(), relay=relay)

    def estimate(self) -> Floats:
        estimate: Floats = self.spec.model.basis.T.dot(self.z if self.fused is None else self.fused)
        return estimate

    def bound(self) -> Floats | None:
        lfre = super().bound()
        return lfre if lfre is None or self._fused_bound is None else self._fused_bound

    def advance(self, reading: Floats | None, inbox: Sequence[Message | None]) -> None:
        step, lfre, fell_back = self.step, self.z.copy(), self.fused is None
        self.fused = self._fused_bound = None
        self.status, self.condition = self._lfre_health
        super().advance(reading, inbox)
        self._lfre_health = self.status, self.condition
        if not self._fusing:
            return
        relayed = None if self._withholding else self.accepted_reading
        self.note_malformed(self.relay.advance(step, relayed, inbox))
        with np.errstate(all="ignore"):  # a lie may overflow, and then fails every test
            self.feeder.advance(step, self.relay.accepted, self.accepted_reading, lfre, self.guard)
            self._renew_guard(self.step >= self._guard_expires)
            self._fuse()
        self._counters["fallback_steps" if self.fused is None else "fused_steps"] += 1
        self._counters["fallbacks"] += self.fused is None and not fell_back

    def skip_to(self, step: int) -> None:
        self._fusing = step - self.step <= _LONGEST_COAST_STEPS
        super().skip_to(step)
        if not self._fusing:
            self._fusing = True
            self.feeder.diagnosis.close_all()
            self._start_fusion()

    def detail(self, pid: int = 0) -> Detail:
        detail = super().detail(pid)
        detail.counters.update(self._counters, falling_back=int(self.fused is None))
        return detail

    def _start_fusion(self) -> None:
        spec, model = self.spec, self.spec.model
        assert model.fusion is not None
        self.relay = Relay(model.fusion, spec.name, spec.in_neighbours, model.settings.f)
        self.feeder = Feeder(spec, self.step, self.z, self.findings)
        self.guard = Guard(self.feeder.bank.model, np.zeros(len(model.basis.modes), dtype=bool), None)
        self.fused = self._fused_bound = None
        self._withholding = self._ever_served = False
        self._guard_expires = self.step

    def _renew_guard(self, up_to_date: bool) -> None:
        """A source's LFRE estimate rests on its own sensor, so it is void while the bank rejects that sensor."""
        levels = self.levels
        self._by_lfre: Bools = levels != NO_LEVEL
        if self.condition.sensor != SensorState.OVERRULED and self.feeder.suspects_own_sensor():
            self._by_lfre &= levels > 0
        modes = self._by_lfre & self.trusted_modes
        changed = modes.tobytes() != self.guard.modes.tobytes()
        if changed or up_to_date:
            covariance = self.covariance() if modes.any() else None
            self._guard_expires = self.step + _GUARD_STEPS
            if changed or covariance is not self.guard.covariance:
                self.guard = Guard(self.feeder.bank.model, modes, covariance)

    def _fresh_guard(self) -> Guard:
        self._renew_guard(True)
        return self.guard

    def _fuse(self) -> None:
        """Set `fused`, its bound, the status and the condition."""
        feeder, guard, bank = self.feeder, self.guard, self.feeder.bank
        # LFRE can bring a mode from sensors that are not fused, or that the relay does not bring this far.
        borrowed, own = guard.knows_better(bank.covariances, bank.candidates)
        alone = self._spares.visible & ~self._by_lfre
        needed = (alone | self._by_lfre) & ~borrowed
        # A stable mode may go unseen, and then shows in the bound. But one that has gone stale in LFRE may not.
        vital = needed & (bank.model.unstable | (self._by_lfre & ~guard.modes))
        spare = self._spares.count(feeder.arrivals.alive & ~feeder.screened, vital)

        present = self._catch_up(bank, feeder.unjudged, own)
        bound, apart = separation(bank, present, own)
        fused = present.z
        if borrowed.any():
            fused, bound = np.where(own, fused, self.z), bound + self._fresh_guard().bound(~own)
        trouble = self._trouble(needed, spare, apart)
        refused = not (trouble or guard.admits(fused, self.z) or self._fresh_guard().admits(fused, self.z))
        if not trouble and not refused:
            self._ever_served = True
            self._report(fused, self._checked(bound, fused, alone), Reason.NONE)
        elif alone.any():
            self._report_in_trouble(present.z, alone, trouble or Reason.DISAGREEMENT)
        elif refused and bank.sound and self.status == Status.TRACKING:
            # Two estimates that each look sound contradict each other.
            self.status, self.condition = Status.DEGRADED, self.condition._replace(reason=Reason.DISAGREEMENT)
        self._report_sensors(alone, spare)
        feeder.review(refused, guard)

    def _trouble(self, needed: Bools, spare: int, apart: bool) -> Reason:
        """Why the bank cannot answer for the `needed` modes, if it cannot."""
        feeder, f = self.feeder, self.spec.model.settings.f
        if spare < -f:
            return Reason.TOO_FEW_SENSORS if feeder.arrivals.alive.any() else Reason.STALE
        if feeder.bank.gross:
            return Reason.UNEXPECTED_READINGS
        if feeder.unsettled(needed):
            return Reason.SETTLING
        return Reason.DISAGREEMENT if apart and (spare < 0 or feeder.bank.model.exact) else Reason.NONE

    def _checked(self, bound: Floats, fused: Floats, alone: Bools) -> Floats:
        """Where no filter fits, more than f sensors may be wrong, and LFRE's bound is the one that holds."""
        lfre = super().bound()
        if self.feeder.bank.sound or lfre is None or alone.any() or self.status != Status.TRACKING:
            return bound
        return np.minimum(bound, lfre + np.abs(self.spec.model.basis.T @ (fused - self.z)))

    def _report(self, fused: Floats, bound: Floats, reason: Reason) -> None:
        self.fused, self._fused_bound = fused, bound
        self.status = Status.DEGRADED if reason else Status.TRACKING
        self.condition = self.condition._replace(reason=reason)

    def _report_in_trouble(self, z: Floats, alone: Bools, reason: Reason) -> None:
        """There is nothing to fall back on for the modes that the bank estimates `alone`."""
        feeder, basis = self.feeder, self.spec.model.basis
        if reason in (Reason.TOO_FEW_SENSORS, Reason.STALE) and not self._ever_served:
            return
        components = alone[basis.mode_of_component]
        fused = np.where(components & np.isfinite(z), z, self.z)
        bound = separation(feeder.bank, self._catch_up(feeder.bank, feeder.unjudged, components), components).bound
        if not components.all():
            bound = bound + Guard(feeder.bank.model, ~alone, self.covariance()).bound(~components)
        self._report(fused, np.where(np.isnan(bound), np.inf, bound), reason)

    def _report_sensors(self, alone: Bools, spare: int) -> None:
        feeder, condition = self.feeder, self.condition
        faulty = feeder.own is not None and feeder.diagnosis.is_faulty(feeder.own)
        # It keeps sending while its readings are needed to outvote a liar, so that sensors never all withdraw.
        self._withholding = faulty and (self._withholding or spare > 0) and spare >= 0
        if faulty and condition.sensor == SensorState.OK:
            condition = condition._replace(sensor=SensorState.OVERRULED)
        if alone.any():
            most = condition.margin if self._by_lfre.any() else MAX_MARGIN
            condition = condition._replace(margin=min(max(spare, 0), most))
        self.condition = condition
