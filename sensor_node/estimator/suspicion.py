"""Scores for the in-neighbours. They are advice only, and never change an estimate."""

import numpy as np

from byzobs.arrays import Bools, Floats
from byzobs.bundle.specs import SharedModel
from byzobs.wire.messages import Suspicion

_SAMPLE_EVERY_STEPS, _SETTLED_EVERY_STEPS = 5, 20
_MEMORY_SAMPLES = 12
_MIN_SAMPLES = 4  # a score is a share of at least this many, so one odd sample accuses nobody
_SPREADS, _DEVIATIONS, _ROUNDING = 3.0, 6.0, 1e-12  # how far beyond the kept range an honest value may lie
# An honest node's start-up error fades, and a lie does not. So a distance counts only above a share of its
# peak. That share falls as 1/step, which a slow observer's exponential still overtakes.
_FADED_AT_FIRST, _FADED_AT_LAST, _FADING_STEPS = 0.7, 0.02, 40
_BLATANT = 10.0
_NEGLIGIBLE, _SETTLED = 0.05, 0.3


class Suspicions:
    def __init__(self, model: SharedModel, in_degree: int) -> None:
        self._f = model.settings.f
        self._noise_allowance = _DEVIATIONS * model.noise_floor + 1e-300
        self.next_step = _SAMPLE_EVERY_STEPS - 1  # at which a sample is due
        self._samples = 0
        self._doubtful = False  # whether any score is above zero
        self._scores = np.zeros((3, in_degree))  # outside, malformed, silent
        self._peak_distance = np.zeros(in_degree)
        self._blatant_gap = np.zeros(in_degree)  # from the node's own values, if the last sample was blatant
        self._past_lies = np.zeros(in_degree)

    def sample(self, step: int, values: Floats, claimed: Bools, malformed: set[int], silent: list[bool]) -> None:
        """`values` has a row an in-neighbour and then the node's own; `claimed` marks those sent with a level."""
        self._samples += 1
        settled = True
        if self._doubtful or malformed or any(silent) or not self._all_agree(values, claimed):
            settled = self._score(step, values, claimed, malformed, silent)
        young = self._samples < _MEMORY_SAMPLES
        self.next_step = step + (_SETTLED_EVERY_STEPS if settled and not young else _SAMPLE_EVERY_STEPS)

    def _score(self, step: int, values: Floats, claimed: Bools, malformed: set[int], silent: list[bool]) -> bool:
        """True if the sample only confirms the scores."""
        excess, distance = self._outside(values, claimed)
        np.maximum(self._peak_distance, distance, out=self._peak_distance)
        strikes = np.zeros_like(self._scores)
        faded = min(_FADED_AT_FIRST, max(_FADED_AT_LAST, _FADING_STEPS / (step + 1)))
        strikes[0] = (excess > 1) & (distance >= faded * self._peak_distance)
        strikes[2] = silent
        if malformed:
            strikes[1, list(malformed)] = 1
        # A lie that stops at once is remembered. An error that fades, or that the range widens to take in, is not.
        gap = np.where(claimed, np.abs(values - values[-1]), 0.0)[:-1].max(axis=1)
        stopped = (excess <= 1) & (_BLATANT * gap < self._blatant_gap)
        if stopped.any():
            self._past_lies[stopped] = np.maximum(self._past_lies, self._scores[0])[stopped]
        self._blatant_gap = np.where((excess > _BLATANT) & (strikes[0] > 0), gap, 0.0)
        surprise = strikes - self._scores
        self._scores += surprise / min(self._samples + _MIN_SAMPLES, _MEMORY_SAMPLES)
        self._doubtful = bool(self._scores.max() > _NEGLIGIBLE)
        if not self._doubtful:
            self._scores[:] = 0
        return bool(np.abs(surprise).max() < _SETTLED)

    def _all_agree(self, values: Floats, claimed: Bools) -> bool:
        """The usual case, told without a sort: every value is within half an allowance of the node's own."""
        own = values[-1]
        room = self._noise_allowance + _ROUNDING * max(1.0, max(map(abs, own.tolist())))
        return not np.count_nonzero(claimed & (2 * np.abs(values - own) > room))

    def _outside(self, values: Floats, claimed: Bools) -> tuple[Floats, Floats]:
        """How far each neighbour lies outside the range that trimming keeps: in allowances, and plainly."""
        f, count = self._f, claimed.sum(axis=0)
        if len(values) <= 2 * f:
            return np.zeros(len(values) - 1), np.zeros(len(values) - 1)
        ranked = np.sort(np.where(claimed, values, np.inf), axis=0)
        judged = count > 2 * f
        low = np.where(judged, ranked[f], 0.0)
        high = np.where(judged, ranked[count - f - 1, np.arange(len(count))], 0.0)
        beyond = np.where(claimed & judged, np.maximum(values - high, low - values), 0.0)[:-1]
        allowance = _SPREADS * (high - low) + self._noise_allowance + _ROUNDING * max(1.0, np.abs(high).max())
        return (beyond / allowance).max(axis=1), beyond.max(axis=1)

    def scores(self) -> list[Suspicion]:
        outside = np.maximum(self._scores[0], self._past_lies)
        return [Suspicion(*row) for row in np.round([outside, *self._scores[1:]], 3).T.tolist()]
