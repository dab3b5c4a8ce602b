"""Feeds the bank: screens the relayed readings, steps it as far as they are complete, and restarts it."""

import numpy as np

from byzobs.arrays import Bools, Floats
from byzobs.bundle.specs import NodeSpec
from byzobs.fusion.model import SETTLING_STEPS
from sensor_node.estimator.findings import Findings
from sensor_node.fusion.arrivals import Arrivals
from sensor_node.fusion.bank import Bank
from sensor_node.fusion.diagnosis import Diagnosis
from sensor_node.fusion.guard import Guard

_SURPRISE_DEVIATIONS = 5.0
_CONFIRMING_READINGS = 2  # after a mode is resolved, so that the tests of fit have seen it
_FIRST_RESTART_STEPS = 16  # of trouble. The wait doubles with each restart that does not help
_LAST_RESTART_STEPS = 256
_NEVER = 2**62


class Feeder:
    """Its tables have one row per step, as in the relay, with readings in the FilterModel's units."""

    def __init__(self, spec: NodeSpec, step: int, z: Floats, findings: Findings) -> None:
        self._shared = shared = spec.model
        assert shared.fusion is not None
        self._fusion = fusion = shared.fusion
        origins, lag = fusion.layout.origins, fusion.layout.lag
        self.own = origins.index(spec.name) if spec.name in origins else None
        self._own_span = fusion.spans.get(spec.name, slice(0))
        self._start(step, z, narrowed=True)
        self.arrivals = Arrivals(len(fusion.C), lag, step)
        self.diagnosis = Diagnosis(fusion, self.bank.model.deviations, findings)
        self.screened = np.zeros(len(fusion.C), dtype=bool)  # the channels whose latest reading was implausible
        self.unjudged: Floats = np.zeros((0, len(fusion.C)))  # the rows from the bank's step on
        self._lfre = np.zeros((lag + 1, len(z)))
        self._own_readings = np.full((lag + 1, len(fusion.C)), np.nan)[:, self._own_span]
        self._troubled_steps, self._restart_steps, self._restarts = 0, _FIRST_RESTART_STEPS, 0

    def advance(self, step: int, accepted: Floats, own: Floats | None, lfre: Floats, guard: Guard) -> None:
        """`accepted` is the relay's table up to `step`, and `lfre` is LFRE's ẑ[step].

        `own` is the node's reading, which is judged also while it is not relayed.
        """
        for table, row in ((self._lfre, lfre), (self._own_readings, np.nan if own is None else own)):
            table[:-1], table[-1] = table[1:], row
        self.arrivals.update(step, accepted)
        table = accepted / self.bank.model.deviations
        while self.bank.step <= self.arrivals.complete_until:
            self._take(table, self.bank.step - step - 1, guard)
        self.unjudged = table[self.bank.step - step - 1 :]
        if self.screened.any():
            self.unjudged[:, self.screened] = np.nan

    def unsettled(self, modes: Bools) -> bool:
        """Whether some candidate is still near its start in one of these modes, or has lost one."""
        bank = self.bank
        if bank.readings_taken < self._all_settled_at and (self._settled_at[modes] > bank.readings_taken).any():
            return True
        covariances = bank.covariances
        return covariances.unknown_counts is not None and bool(
            covariances.unknown[bank.candidates][:, modes].any()
        )

    def suspects_own_sensor(self) -> bool:
        bank = self.bank
        if self.own is None or bank.gross:
            return False
        return self.diagnosis.is_faulty(self.own) or not bank.keeps[bank.candidates, self.own].any()

    def review(self, refused: bool, guard: Guard) -> None:
        """Start again after lasting trouble: no filter fits, or the guard has `refused` the result."""
        bank = self.bank
        too_narrow = bank.narrowed and not bank.sound and bank.readings_taken < 2 * SETTLING_STEPS
        if not (refused or bank.gross or too_narrow):
            self._troubled_steps = 0
            if bank.readings_taken > _LAST_RESTART_STEPS:
                self._restart_steps = _FIRST_RESTART_STEPS
            return
        self._troubled_steps += 1
        if self._troubled_steps >= self._restart_steps or (too_narrow and bank.gross):
            # The bank's own estimate is the better start if the state is huge, and the worse one after huge lies.
            z, lfre = bank.states[bank.best], self._lfre[-len(self.unjudged)]
            usable = self._restarts % 2 == 0 and np.isfinite(z).all()
            z = np.where(guard.modes[bank.model.basis.mode_of_component] | (not usable), lfre, z)
            self._start(bank.step, z, narrowed=False)
            self._restarts += 1
            self._troubled_steps, self._restart_steps = 0, min(2 * self._restart_steps, _LAST_RESTART_STEPS)

    def _start(self, step: int, z: Floats, narrowed: bool) -> None:
        trusted = None if self._shared.settings.healing else self.own
        self.bank = Bank(self._shared, step, z, narrowed, trusted)
        self._settled_at = np.full(len(self._shared.basis.modes), _NEVER)  # in the bank's `readings_taken`
        self._all_settled_at = _NEVER

    def _take(self, table: Floats, row: int, guard: Guard) -> None:
        bank, readings, lfre = self.bank, table[row], self._lfre[row]
        observed = readings.copy()
        observed[self._own_span] = self._own_readings[row] / bank.model.deviations[self._own_span]
        residuals, deviations = bank.surprise(observed)
        sizes = residuals / deviations
        self.diagnosis.note_residuals(bank.step, sizes)
        self._screen(readings, np.abs(sizes) > _SURPRISE_DEVIATIONS, lfre, guard)
        bank.advance(np.where(self.screened, np.nan, readings), self.arrivals.alive & ~self.screened, lfre)

        if self._all_settled_at == _NEVER:
            resolved = (self._settled_at == _NEVER) & ~bank.covariances.unresolved[bank.candidates].any(axis=0)
            # A narrow prior may be too narrow, and that takes a while to show.
            patience = np.where(bank.model.slow & bank.narrowed, SETTLING_STEPS // 2, _CONFIRMING_READINGS)
            self._settled_at[resolved] = bank.readings_taken + patience[resolved]
            self._all_settled_at = int(self._settled_at.max())
        left_out = self._left_out()
        if (left_out is not None or self.diagnosis.busy) and not bank.gross:
            for sensor in self.diagnosis.add(bank.step - 1, left_out, np.array([observed, residuals, deviations])):
                bank.fit.forget(self._fusion.sensor_of_channel == sensor)

    def _screen(self, readings: Floats, surprising: Bools, lfre: Floats, guard: Guard) -> None:
        """The bank copes with f liars alone. Past that, a reading far from LFRE's estimate counts as missing."""
        bank, sensor = self.bank, self._fusion.sensor_of_channel
        f = self._shared.settings.f
        outnumbered = np.count_nonzero(surprising) > f and len(set(sensor[surprising].tolist())) > f
        if outnumbered or not bank.sound or self.screened.any():
            suspect = surprising | self.screened | (not bank.sound)
            screened = np.where(np.isnan(readings), self.screened, guard.implausible(readings, lfre) & suspect)
            bank.fit.forget(screened)
            self.screened = screened

    def _left_out(self) -> Bools | None:
        left_out = self.bank.left_out()
        if self.screened.any():
            screened = np.bincount(self._fusion.sensor_of_channel, self.screened) > 0
            return screened if left_out is None else screened | left_out
        return left_out
