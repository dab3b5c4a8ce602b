"""Decides between a bad probe and a real change, for each sensor that the bank leaves out.

An oven in a room and a thermometer that reads too high look the same at first. So the sensor gets a *rival*: the
estimate that follows if its readings are right. The other sensors then fit either the rival or the bank. Until
they have decided, the bound covers both.

A sensor that alone sees its place, and leaps, is also *withheld* from the bank. The filters then go on from what
it read before. The other sensors can only guess at that place, and would soon take the leap for the truth.
"""

from dataclasses import dataclass

import numpy as np

from byzobs.arrays import Bools, Floats, all_of, any_of
from byzobs.fusion.model import FilterModel
from byzobs.fusion.spec import FusionSpec
from sensor_node.estimator import thresholds as limit
from sensor_node.estimator.findings import Findings
from sensor_node.estimator.probe import Comparison, Event, Probe, Standing
from sensor_node.fusion.bank import Bank


@dataclass
class _Rival:
    follow: Floats  # from the sensor's residuals to the least change of z that explains them
    shift: Floats  # its z, less the best filter's
    log_odds: float = 0.0  # in its favour
    left_out_readings: int = 0  # in a row
    leapt: bool | None = None  # whether the first reading that was judged was already far off
    leap: Floats | None = None  # while its readings are withheld: the residuals with which that began

    @property
    def refuted(self) -> bool:
        return not self.log_odds > -limit.DECISIVE_LOG_ODDS

    def share_of_leap(self, residuals: Floats) -> float:
        return 0.0 if self.leap is None else float(np.nan_to_num(residuals) @ self.leap / (self.leap @ self.leap))


class Diagnosis:
    """Readings and residuals are in the FilterModel's units."""

    def __init__(self, fusion: FusionSpec, model: FilterModel, findings: Findings) -> None:
        self._model, self._spans, self._sensor = model, list(fusion.spans.values()), fusion.sensor_of_channel
        self.probes = [Probe(name, findings, limit.FUSED_CLEAR_READINGS) for name in fusion.layout.origins]
        self._rivals: dict[int, _Rival] = {}
        self.followed = np.zeros(len(fusion.C), dtype=bool)  # the channels of the sensors that have a rival
        self.overruled, self.withheld = self.followed.copy(), self.followed.copy()
        self._eligible_from = np.zeros(len(fusion.C))  # spikes that were all withheld would never be named
        # Each channel's recent mean residual in deviations, and the mean square of that.
        self._biases, self._wanders, self._steps = np.zeros(len(fusion.C)), np.zeros(len(fusion.C)), 0

    def open_shifts(self) -> list[Floats]:
        """How far each rival that may still be right lies from the best filter."""
        return [rival.shift for rival in self._rivals.values() if not rival.refuted]

    def withhold(self, leaps: Floats, f: int) -> None:
        """Before the bank takes the readings. If that would make more than f sensors, the model is wrong."""
        sensors = set(self._sensor[(leaps != 0) & ~self.followed & (self._steps >= self._eligible_from)].tolist())
        if len(sensors | set(self._sensor[self.withheld].tolist())) > f:
            return
        for sensor in sensors:
            rival = self._rival(sensor)
            rival.leapt, rival.leap = True, leaps[self._spans[sensor]]
            rival.shift = rival.follow @ rival.leap
        self._mark_channels()

    def judge(
        self, bank: Bank, found: tuple[Floats, Floats, Floats], taken: Floats, screened: Bools, alive: Bools
    ) -> None:
        """After the bank has `taken` readings. `found` is all the readings, their residuals and deviations."""
        sizes, self._steps = found[1] / found[2], self._steps + 1
        changes = (
            np.minimum(np.maximum(sizes, -limit.NOISE_CLIP_DEVIATIONS), limit.NOISE_CLIP_DEVIATIONS) - self._biases
        )
        changes[np.isnan(sizes)] = 0.0
        self._biases += changes / limit.NOISE_MEMORY_STEPS
        self._wanders += (self._biases * self._biases - self._wanders) / min(
            self._steps, limit.WANDER_MEMORY_STEPS
        )
        if bank.gross or not (self._rivals or any_of(screened) or not all_of(bank.candidates)):
            return
        evidence, used = np.array(found), ~np.isnan(taken) & bank.uses[bank.best]
        gross = np.bincount(self._sensor, screened | self.withheld) > 0
        left_out = bank.left_out() | gross
        accused = left_out if self._model.exact else gross | ~bank.keeps[bank.candidates].any(axis=0)
        for sensor in sorted({*np.flatnonzero(accused).tolist(), *self._rivals}):
            probe, span = self.probes[sensor], self._spans[sensor]
            rival = self._rival(sensor)
            moved = rival.share_of_leap(found[1][span] - self._model.H[span] @ rival.shift)
            early = probe.fault is not None and probe.fault.readings < limit.SUSPECT_READINGS
            if abs(moved + 1) < limit.UNDONE_LEAP_SHARE or (early and moved > limit.FURTHER_LEAP_SHARE):
                rival.leap, rival.leapt = None, False  # it is back, or it builds up as under a load
                self._eligible_from[span] = self._steps + limit.SAME_FAULT_STEPS
            if not rival.refuted:
                self._weigh(rival, span, bank, evidence, used & (self._sensor != sensor))
            if rival.log_odds > limit.DECISIVE_LOG_ODDS and probe.standing is not Standing.OVERRULED:
                bank.follow(np.abs(self._model.H @ rival.shift) * (self._sensor == sensor), everywhere=False)
                bank.fit.forget(span)
                accused[sensor], rival.leap = False, None
            elif not np.isnan(sizes[span]).all():
                rival.left_out_readings = (rival.left_out_readings + 1) * bool(left_out[sensor])
                self._judge_reading(bank, sensor, rival, evidence[:, span], bool(accused[sensor]))
            if probe.standing is not Standing.DISPUTED:
                rival.leap = None
            if not accused[sensor]:
                probe.note(Event.EXCUSED)
            if not alive[span].any():
                probe.close()
            if probe.fault is None and not accused[sensor]:
                del self._rivals[sensor]
        self._mark_channels()

    def forget(self) -> None:
        for probe in self.probes:
            probe.close()

    def _mark_channels(self) -> None:
        self.followed = np.array([sensor in self._rivals for sensor in range(len(self.probes))])[self._sensor]
        withheld = [sensor for sensor, rival in self._rivals.items() if rival.leap is not None]
        self.withheld = np.isin(self._sensor, withheld)
        self.overruled = np.array([probe.standing is Standing.OVERRULED for probe in self.probes])[self._sensor]

    def _rival(self, sensor: int) -> _Rival:
        """With no noise the model is taken to be right, so there is nothing to decide."""
        if sensor not in self._rivals:
            span = self._spans[sensor]
            directions = self._model.disturbance.directions[:, span]
            follow = directions @ np.linalg.pinv(self._model.H[span] @ directions)
            self._rivals[sensor] = _Rival(follow, np.zeros(len(follow)), -np.inf if self._model.exact else 0.0)
        return self._rivals[sensor]

    def _weigh(self, rival: _Rival, span: slice, bank: Bank, evidence: Floats, others: Bools) -> None:
        H, (_, residuals, deviations) = self._model.H, evidence
        shift = rival.shift + rival.follow @ np.nan_to_num(residuals[span] - H[span] @ rival.shift).clip(
            -1e100, 1e100
        )
        # The others' residuals have the mean H · shift if the rival is right, and 0 if the bank is.
        expected = H @ shift * others
        rival.log_odds += float(np.sum((expected * (residuals - expected / 2) / deviations**2)[others]))
        rival.shift = self._model.M @ (shift - bank.covariances.K[bank.best] @ expected)

    def _judge_reading(self, bank: Bank, sensor: int, rival: _Rival, evidence: Floats, accused: bool) -> None:
        probe, span, step = self.probes[sensor], self._spans[sensor], bank.step - 1
        # The median sensor sets the measure, so that f bad ones cannot.
        usual = limit.UNUSUAL_WANDER_FACTOR * float(np.sqrt(np.median(self._wanders))) * (not self._model.exact)
        large = bool((np.abs(evidence[1]) > (limit.GATE_DEVIATIONS + usual) * evidence[2]).any())
        lasting = accused and probe.standing is Standing.TRUSTED and np.abs(self._biases[span]).max() > usual
        if rival.leap is not None:
            large = large or abs(rival.share_of_leap(evidence[1])) > 0.5 or probe.standing is Standing.TRUSTED
            rival.left_out_readings *= large
        refuted = rival.refuted and rival.left_out_readings >= limit.LEFT_OUT_READINGS
        was_overruled = probe.standing is Standing.OVERRULED
        readings, residuals, deviations = evidence * self._model.deviations[span]
        # A load builds up, so only an error that came in one leap is named without a verdict.
        rival.leapt = large if rival.leapt is None else rival.leapt
        overdue = rival.leapt and rival.left_out_readings >= limit.UNDECIDED_READINGS
        probe.judge(step, Comparison(readings, residuals, deviations, large or lasting), refuted, step, overdue)
        if probe.standing is Standing.OVERRULED:
            rival.log_odds = -np.inf
        elif was_overruled:
            bank.fit.forget(span)
            probe.close()
