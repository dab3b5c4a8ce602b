"""Feeds the bank: screens the relayed readings, steps it as far as they are complete, and restarts it."""

import numpy as np

from byzobs.arrays import Bools, Floats, any_of
from byzobs.bundle.specs import NodeSpec
from byzobs.fusion.model import SETTLING_STEPS
from sensor_node.estimator import thresholds as limit
from sensor_node.estimator.findings import Findings
from sensor_node.estimator.rhythm import Rhythm
from sensor_node.fusion.bank import Bank
from sensor_node.fusion.diagnosis import Diagnosis
from sensor_node.fusion.guard import Guard

_NEVER = 2**62


class Feeder:
    """Its tables have one row per step, as in the relay, with readings in the FilterModel's units."""

    def __init__(self, spec: NodeSpec, step: int, z: Floats, findings: Findings) -> None:
        self._shared = shared = spec.model
        assert shared.fusion is not None
        fusion, self._f = shared.fusion, shared.settings.f
        origins, self._lag, channels = fusion.layout.origins, fusion.layout.lag, len(fusion.C)
        self._first_channels = [span.start for span in fusion.spans.values()]
        self.own = origins.index(spec.name) if spec.name in origins else None
        self._start(step, z, narrowed=True)
        self.diagnosis = Diagnosis(fusion, self.bank.model, findings)
        self._rhythm = Rhythm(channels, step)
        self._patience = limit.DEAD_RELAYED_SENSOR._replace(least_steps=limit.DEAD_RELAYED_SENSOR[0] + self._lag)
        self._arrivals = b"", step, 0  # the relay's gaps at that step, if all had news, and the bank's lag then
        self.alive = np.zeros(channels, dtype=bool)
        self.screened = self.alive.copy()  # the channels whose latest reading was implausible
        self.set_aside = self.alive.copy()  # the caller names overruled channels that are to count as missing
        self.unjudged: Floats = np.zeros((0, channels))  # the rows from the bank's step on
        self._lfre = np.zeros((self._lag + 1, len(z)))
        self._troubled_steps, self._restart_steps, self._restarts = 0, limit.RESTART_STEPS[0], 0

    def advance(self, step: int, accepted: Floats, lfre: Floats, guard: Guard) -> None:
        """`accepted` is the relay's table up to `step`, and `lfre` is LFRE's ẑ[step]."""
        self._lfre[:-1], self._lfre[-1] = self._lfre[1:], lfre
        table, complete_until = accepted / self.bank.model.deviations, self._note_arrivals(step, accepted)
        while self.bank.step <= complete_until:
            self._take(table[self.bank.step - step - 1], self._lfre[self.bank.step - step - 1], guard)
        self.unjudged = table[self.bank.step - step - 1 :]
        if any_of(passed_over := self._passed_over()):
            self.unjudged = np.where(passed_over, np.nan, self.unjudged)

    def per_sensor(self, values: Floats) -> Floats:
        """The largest of each sensor's channels, with 0 for NaN."""
        largest: Floats = np.maximum.reduceat(np.fmax(values, 0.0), self._first_channels)
        return largest

    def unsettled(self, modes: Bools) -> bool:
        """Whether some candidate is still near its start in one of these modes, or has lost one."""
        bank, covariances = self.bank, self.bank.covariances
        if bank.readings_taken < self._all_settled_at and (self._settled_at[modes] > bank.readings_taken).any():
            return True
        return covariances.unknown_counts is not None and bool(
            covariances.unknown[bank.candidates][:, modes].any()
        )

    def review(self, refused: bool, guard: Guard) -> None:
        """Start again after lasting trouble: no filter fits, or the guard has `refused` the result."""
        bank, (first_wait, last_wait) = self.bank, limit.RESTART_STEPS
        too_narrow = bank.narrowed and not bank.sound and bank.readings_taken < 2 * SETTLING_STEPS
        if not (refused or bank.gross or too_narrow):
            self._troubled_steps = 0
            if bank.readings_taken > last_wait:
                self._restart_steps = first_wait
            return
        self._troubled_steps += 1
        if self._troubled_steps >= self._restart_steps or (too_narrow and bank.gross):
            # The bank's own estimate is the better start if the state is huge, and the worse one after huge lies.
            z, lfre = bank.states[bank.best], self._lfre[-len(self.unjudged)]
            usable = self._restarts % 2 == 0 and np.isfinite(z).all()
            z = np.where(guard.modes[bank.model.basis.mode_of_component] | (not usable), lfre, z)
            self._start(bank.step, z, narrowed=False)
            self._restarts += 1
            self._troubled_steps, self._restart_steps = 0, min(2 * self._restart_steps, last_wait)

    def _passed_over(self) -> Bools:
        """The channels that count as missing."""
        return self.screened | self.set_aside | self.diagnosis.withheld

    def _start(self, step: int, z: Floats, narrowed: bool) -> None:
        trusted = None if self._shared.settings.healing else self.own
        self.bank = Bank(self._shared, step, z, narrowed, trusted)
        self._settled_at = np.full(len(self._shared.basis.modes), _NEVER)  # in the bank's `readings_taken`
        self._all_settled_at = _NEVER

    def _note_arrivals(self, step: int, accepted: Floats) -> int:
        """Returns the last step for which no more readings are expected."""
        rhythm, missing, (pattern, at, behind) = self._rhythm, np.isnan(accepted[::-1]), self._arrivals
        if at == step - 1 and missing.tobytes() == pattern and limit.SHORTCUTS and rhythm.note_next():
            self._arrivals = pattern, step, behind
            return step - behind
        complete_until, alive, news_at, patience, all_new = step - 1, [], rhythm.news_at, self._patience, True
        for channel, age in enumerate(missing.argmin(0).tolist()):
            if step - age > news_at[channel] and not missing.item(age, channel):
                rhythm.note(channel, step - age)
            else:
                all_new = False
            # A message repeats the earlier readings, so a gap before a channel's latest reading seldom fills.
            awaited = not rhythm.late(channel, step, patience)
            if awaited and news_at[channel] < complete_until:
                complete_until = news_at[channel]
            alive.append(awaited and rhythm.counts[channel] > 0)
        self.alive, complete_until = np.array(alive), max(complete_until, step - self._lag)
        self._arrivals = missing.tobytes() * all_new, step, step - complete_until
        return complete_until

    def _take(self, readings: Floats, lfre: Floats, guard: Guard) -> None:
        bank, diagnosis = self.bank, self.diagnosis
        residuals, deviations = bank.surprise(readings)
        sizes = np.where(diagnosis.overruled | diagnosis.withheld, 0.0, np.abs(residuals) / deviations)
        surprising = sizes > limit.GATE_DEVIATIONS
        if np.count_nonzero(surprising) > self._f or not bank.sound or any_of(self.screened):
            self._screen(readings, surprising, lfre, guard)
            # If more than f sensors in good standing are surprised, an honest one is, and so the model is wrong.
            honest = float(np.sort(self.per_sensor(sizes * ~self.screened))[-1 - self._f])
            if not bank.model.exact and (honest > limit.GATE_DEVIATIONS or bank.lagging):
                # The filter that knows a channel best sets the limit, or one widening would feed the next.
                most = 2 * honest * bank.covariances.least_residual_deviations
                moved = np.fmin(np.abs(residuals), most) * (sizes > 0) * ~self.screened
                bank.follow(np.nan_to_num(moved), everywhere=True)
                deviations = bank.surprise(readings)[1]
        if self._shared.settings.healing and (leaps := bank.leaps(readings)) is not None:
            diagnosis.withhold(leaps, self._f)
        counted, used, bank.withheld = self.alive, readings, diagnosis.withheld
        if any_of(passed_over := self._passed_over()):
            counted, used = counted & ~passed_over, np.where(passed_over, np.nan, readings)
        bank.advance(used, counted, lfre)
        diagnosis.judge(bank, (readings, residuals, deviations), used, self.screened, self.alive)

        if self._all_settled_at == _NEVER:
            resolved = (self._settled_at == _NEVER) & ~bank.covariances.unresolved[bank.candidates].any(axis=0)
            # A narrow prior may be too narrow, and that takes a while to show.
            patience = np.where(bank.model.slow & bank.narrowed, SETTLING_STEPS // 2, limit.CONFIRMING_READINGS)
            self._settled_at[resolved] = bank.readings_taken + patience[resolved]
            self._all_settled_at = int(self._settled_at.max())

    def _screen(self, readings: Floats, surprising: Bools, lfre: Floats, guard: Guard) -> None:
        """The bank copes with f liars alone. Past that, a reading far from LFRE's estimate counts as missing."""
        bank = self.bank
        if (
            np.count_nonzero(self.per_sensor(surprising.astype(float))) > self._f
            or not bank.sound
            or self.screened.any()
        ):
            suspect = surprising | self.screened | (not bank.sound)
            screened = np.where(np.isnan(readings), self.screened, guard.implausible(readings, lfre) & suspect)
            bank.fit.forget(screened)
            self.screened = screened
