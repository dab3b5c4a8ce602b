"""A node with `fusion = true`. LFRE runs in it untouched; only the reported estimate differs."""

from collections.abc import Sequence

import msgspec
import numpy as np

from byzobs.arrays import Bools, Floats, Ints
from byzobs.bundle.specs import NodeSpec
from byzobs.numerics.gain import ObserverDesign
from byzobs.wire.messages import NO_LEVEL, Detail, Message, Status
from sensor_node.estimator.node import Node
from sensor_node.fusion.bank import Bank
from sensor_node.fusion.catch_up import CatchUp
from sensor_node.fusion.design import designer_for
from sensor_node.fusion.guard import Guard
from sensor_node.fusion.relay import Relay

_QUIET_STEPS = 32  # a sensor with no plausible reading for this long is gone
_RESTART_AFTER_STEPS = 256  # of falling back


class FusedNode(Node):
    """Each step: relay, screen the readings, step the bank at its lag, catch up, and ask the guard."""

    def __init__(
        self, spec: NodeSpec, design: ObserverDesign | None, step: int = 0, remembered: Ints | None = None
    ) -> None:
        super().__init__(spec, design, step, remembered)
        model, fusion = spec.model, spec.model.fusion
        assert fusion is not None
        self._design, self._fusion, self._f = design, fusion, model.settings.f
        self._designer = designer_for(model)
        self.relay = Relay(fusion, spec.name, spec.in_neighbours, self._f)
        self.bank = Bank(model, self._designer, spec.name)
        self._catch_up = CatchUp(model, self._designer, fusion.layout.lag)
        self._set_guard()
        self.fused: Floats | None = None  # the fused ẑ of the present step; None while the node falls back
        self._lfre_history = np.full((fusion.layout.lag + 1, len(self.z)), np.nan)  # rows as in `relay.accepted`
        self._ever_heard = np.zeros(len(fusion.layout.origins), dtype=bool)
        self._plausible_until = np.zeros(len(fusion.layout.origins), dtype=np.int64)
        self._bank_runs = False
        self._steps_refused = 0
        self._counters = {"fused_steps": 0, "fallback_steps": 0, "fallbacks": 0}

    def message(self) -> Message:
        relay = self.relay.table().astype("<f8", copy=False).tobytes()
        return msgspec.structs.replace(super().message(), relay=relay)

    def estimate(self) -> Floats:
        estimate: Floats = self._model.basis.T.dot(self.z if self.fused is None else self.fused)
        return estimate

    def advance(self, reading: Floats | None, inbox: Sequence[Message | None]) -> None:
        self.note_malformed(self.relay.advance(self.step, reading, inbox))
        history = self._lfre_history
        history[:-1], history[-1] = history[1:], self.z
        super().advance(reading, inbox)
        if self._guarded_levels is not self.levels:
            self._set_guard()
        fused = self._fuse()
        if fused is not None and not self.guard.admits(fused, self.z):
            fused = None
        self._steps_refused = self._steps_refused + 1 if fused is None else 0
        self._counters["fallback_steps" if fused is None else "fused_steps"] += 1
        self._counters["fallbacks"] += fused is None and self.fused is not None
        self.fused = fused

    def detail(self, pid: int = 0) -> Detail:
        detail = super().detail(pid)
        detail.counters.update(self._counters, falling_back=int(self.fused is None))
        return detail

    def _set_guard(self) -> None:
        self.guard = Guard(self.spec, self._design, self.levels)
        self._guarded_levels = self.levels
        self._informed = self.levels != NO_LEVEL

    def _fuse(self) -> Floats | None:
        """The fused ẑ of the step just reached, or None if there is too little to go on."""
        accepted, lfre, bank = self.relay.accepted, self._lfre_history, self.bank
        plausible = self.guard.plausible(accepted, lfre)
        if not self._enough_sensors(plausible[0]) or self.status == Status.WAITING:
            self._bank_runs = False
            return None
        if not self._bank_runs or self._steps_refused >= _RESTART_AFTER_STEPS:
            bank.restart(lfre[0])
            self._bank_runs, self._steps_refused = True, 0
        readings = np.where(plausible, accepted / self._designer.deviations, np.nan)
        oldest = self.step - len(accepted)
        bank.advance(oldest, readings[0], lfre[0])
        chosen = bank.filters[bank.best]
        if chosen is None:
            return None
        fused = self._catch_up(oldest + 1, bank.states[bank.best], chosen, readings[1:])
        # LFRE can bring a mode from sensors that are not fused, or that the relay does not bring this far.
        borrowed = self._informed & ~chosen.covered
        return np.where(borrowed[self._model.basis.mode_of_component], self.z, fused) if borrowed.any() else fused

    def _enough_sensors(self, plausible: Bools) -> bool:
        """2f+1 must reach the node at all, and more than f must be plausible now."""
        sensor = self._fusion.sensor_of_channel
        if np.count_nonzero(self._ever_heard) <= 2 * self._f:
            self._ever_heard[sensor[~np.isnan(self.relay.accepted[0])]] = True
        self._plausible_until[sensor[plausible]] = self.step + _QUIET_STEPS
        live = np.count_nonzero(self._plausible_until > self.step)
        return bool(live > self._f and np.count_nonzero(self._ever_heard) > 2 * self._f)
