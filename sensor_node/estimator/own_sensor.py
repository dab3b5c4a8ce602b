"""A node's own sensor: runs the observer on whatever readings come, and tells how good its estimate is."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from functools import lru_cache
from itertools import compress
from operator import mul
from typing import NamedTuple

import numpy as np

from byzobs.arrays import Bools, Floats
from byzobs.bundle.specs import NodeSpec, SharedModel
from byzobs.limits import MAX_VALUE
from byzobs.numerics.error_growth import LARGEST_START, SHARES
from byzobs.numerics.gain import ObserverDesign
from byzobs.numerics.observability import observability
from byzobs.wire.freshness import MAX_AGE, UNSETTLED
from sensor_node.estimator.covariance import STEADY, ErrorState, Recursion
from sensor_node.estimator.gaps import Gaps
from sensor_node.estimator.healing import staleness
from sensor_node.estimator.luenberger import Luenberger
from sensor_node.estimator.model_fit import SURPRISE_DEVIATIONS, ModelFit
from sensor_node.estimator.settling import Settling

_HELD_UNTIL = 0.8  # a variance that falls is passed on only once it is this share of the last one
_SLOW_START_STEPS = 64
_MISSING_AFTER_STEPS = 3
_SURPRISE_STEPS = 4  # for how long an estimate is in doubt after a reading that does not fit


class OwnFreshness(NamedTuple):
    """One entry per mode. Only those that the observer covers mean anything."""

    ages: tuple[int, ...]
    widenings: tuple[int, ...]
    staleness: int  # of the stalest mode that it covers


class OwnSensor:
    """`freshness` and `root` describe the estimate that is held. Each is replaced only when it changes."""

    def __init__(self, spec: NodeSpec, design: ObserverDesign, initial: Floats, step: int) -> None:
        self._spec, self._design, self._growth = spec, design, spec.model.error_growth
        self._recursion = _shared_recursion(design, spec.model, None if spec.R is None else spec.R.tobytes())
        self._observer = Luenberger(design, initial)
        self._K = design.observability.coordinates
        self.modes: Bools = self._growth.per_mode(np.add, np.abs(self._K).sum(axis=1)) > 0  # all that it sees
        self.source: list[bool] = design.observability.source.tolist()
        self.fit = ModelFit(design.optimal)
        self.surprised_until = -1  # the step up to which a reading that did not fit leaves the estimate in doubt
        self.gaps = [Gaps(step) for _ in design.H]
        self.missing = False  # some channel is overdue
        self.root: Floats | None = None  # of the covariance of the error in z; None before the first reading
        self.steady = False  # it has just read in full, and uses its steady gain
        self._first_step, self._used_at = step, step - 1
        self._state: ErrorState | None = None if self._growth.noisy else self._recursion.start(None)
        self._unfaded_steps = 0
        self._settled = [False] * len(self.modes)
        self._widened_for: list[int] = []  # the ages for which the widenings were last worked out
        self._settling = Settling(
            self._K @ self._recursion.steady @ self._K.T, spec.model.basis.T, self._recursion.noise_size
        )
        self._variances = np.full(len(self._K), np.inf)
        self._nothing = np.zeros(len(design.H), dtype=bool)
        self._output_sizes = np.abs(design.H).sum(axis=1)
        self._reading_variances = np.diag(self._recursion.R) + 1e-300
        self._size = self._least_size = 1.0
        self._share = self._first_error = 1.0
        self._early_readings = 2 * len(design.F) + 4  # those still to come that tell the start-up error's size
        self._scales: list[float] | None = None
        self._revealed = lru_cache(16)(self._find_revealed)
        self._covered = design.observability.covered.tolist()
        self.freshness = self._freshness_of([UNSETTLED] * len(self.modes), [0] * len(self.modes))

    @property
    def settled(self) -> bool:
        return all(compress(self._settled, self.source))

    def unused_steps(self, step: int) -> int:
        return step - self._used_at - 1

    def set_size(self, size: float, least_size: float) -> None:
        """The size of z, which rounding and the start-up error scale with: with room to grow, and without."""
        self._size, self._least_size, self._scales = size, least_size, None

    def expects(self, reading: Floats) -> list[float] | None:
        """The innovation in deviations, if the reading is whole and no surprise. Otherwise None."""
        if self._scales is None:
            self._scales = self._find_scales()
        scaled = list(map(mul, self._observer.innovation(reading), self._scales))
        return scaled if math.hypot(*scaled) <= self._surprise else None

    def update_steadily(self, step: int, reading: Floats, scaled: list[float], drive: Floats | None) -> Floats:
        """The usual case in few instructions: `steady` holds, and `expects` has returned `scaled`."""
        self._used_at = step
        if self._state is not STEADY:
            self._unfaded_steps += 1
            if self._unfaded_steps == self._recursion.stride_steps:
                self._fade()
                self._publish(step)
        if self._growth.noisy:
            self._note_fit(step, scaled)
        return self._observer.advance_steadily(reading, drive)

    def update(self, step: int, reading: Floats | None, used: bool, drive: Floats | None) -> Floats:
        """Returns ẑ[step + 1]. NaN is a missing channel. A reading that is not `used` only counts as received."""
        self._fade()
        present = self._nothing if reading is None else np.abs(reading) < MAX_VALUE
        self._note_arrivals(step, present)
        if reading is None or not used or not np.count_nonzero(present):
            if self._state is not None:
                self._state = self._recursion.update(self._state, self._nothing).following
            estimate = self._observer.advance(None, drive)
        else:
            estimate = self._correct(step, reading, present, drive)
        self._publish(step)
        self.steady = (
            self._used_at == step > self.surprised_until
            and self._state is not None
            and self._state.riccati is None
            and (self._growth.noisy or not self._early_readings)
        )
        return estimate

    def take_over(self, z: Floats, variances: Floats) -> None:
        """Start again from the neighbours' estimate, if that is better than the observer's own."""
        self._fade()
        seen = self._K.any(axis=1)
        # A liar can claim any uncertainty. One beyond that of a fresh start would cost the gain all its digits.
        if not variances[seen].max() <= self._recursion.prior_variance:
            return
        if (
            self._state is not None
            and all(compress(self._settled, self.modes))
            and (variances > self._variances)[seen].any()
        ):
            return
        self._observer = Luenberger(self._design, z)
        self._state = self._recursion.from_covariance(self._K.T * np.where(seen, variances, 0.0) @ self._K)
        self._settled, self._scales, self._first_error = [True] * len(self.modes), None, self._size

    def _correct(self, step: int, reading: Floats, present: Bools, drive: Floats | None) -> Floats:
        innovation, there = np.array(self._observer.innovation(reading)), present.tolist()
        if not all(there):
            innovation[~present] = np.nan
        first = self._state is None
        if self._state is None:
            self._state = self._recursion.start(innovation)
            self._settling.start(self._K @ self._recursion.full_root(self._state))
        if self._early_readings and not self._growth.noisy:
            self._early_readings -= 1
            sizes = np.abs(innovation) / np.maximum(self._output_sizes, 1e-300)
            self._first_error = float(np.fmax.reduce(sizes, initial=self._first_error))
        scales = self._find_scales() if first or self._scales is None else self._scales
        products = zip(map(mul, innovation.tolist(), scales), there, strict=True)
        scaled = [product if read and not first else 0.0 for product, read in products]
        if not math.hypot(*scaled) <= self._surprise:
            self.surprised_until = step + _SURPRISE_STEPS
        if self._growth.noisy:
            self._note_fit(step, scaled)
        update = self._recursion.update(self._state, present)
        self._state, self._used_at = update.following, step
        if update.gain is None:
            return self._observer.advance_steadily(reading, drive)
        return self._observer.advance(update.gain @ innovation[present], drive)

    def _note_fit(self, step: int, scaled: list[float]) -> None:
        fit = self.fit
        fit.innovations.append(scaled)
        # After a surprise, the bound must have caught up by the time that the doubt ends.
        if len(fit.innovations) >= fit.due or step == self.surprised_until:
            ratio = fit.noise_ratio
            if fit.review(self._state_shares):
                self._variances = np.full(len(self._K), np.inf)
                self._publish(step)
            if fit.noise_ratio != ratio:
                self._scales = None

    def _note_arrivals(self, step: int, present: Bools) -> None:
        for gaps, arrived in zip(self.gaps, present.tolist(), strict=True):
            if self.steady:
                gaps.news_at = step - 1
            if arrived:
                gaps.note_news(step)
        self._overdue = tuple(gaps.overdue(step, _MISSING_AFTER_STEPS) for gaps in self.gaps)
        self.missing = any(self._overdue)

    def _fade(self) -> None:
        if self._state is not None:
            self._state, self._unfaded_steps = self._recursion.fade(self._state, self._unfaded_steps), 0

    def _find_scales(self) -> list[float]:
        """One over the deviation of each channel's innovation."""
        growth, channels = self._growth, len(self._nothing)
        self._surprise = math.sqrt((SURPRISE_DEVIATIONS**2 + 2 * (channels - 1)) * self.fit.noise_ratio)
        slack = (growth.resolution + (0.0 if growth.noisy else 10 * self._share)) * self._size
        variances = np.square(slack / SURPRISE_DEVIATIONS * self._output_sizes)
        if growth.noisy and self._state is not None:
            outputs = self._design.H @ self._recursion.full_root(self._state)
            from_state = np.einsum("ij,ij->i", outputs, outputs)
            variances = variances + from_state + self._reading_variances
            self._state_shares = from_state / variances
        return [max(1 / math.sqrt(variance + 1e-300), 1e-280) for variance in variances.tolist()]

    def _publish(self, step: int) -> None:
        """Bring `freshness` and `root` up to date."""
        growth, self._scales = self._growth, None
        if self._state is None:
            return None
        root = self._K @ self._recursion.full_root(self._state)
        variances = np.einsum("ij,ij->i", root, root)
        ages = self._ages(step)
        if growth.noisy:
            if self._used_at == step and not all(self._settled):
                excess = growth.per_mode(np.maximum, self._settling.excess(variances)).tolist()
                self._settled = [was or over <= 0 for was, over in zip(self._settled, excess, strict=True)]
            pairs = zip(variances.tolist(), self._variances.tolist(), strict=True)
            if self._state is STEADY or not all(_HELD_UNTIL * held <= now <= held for now, held in pairs):
                self._variances, self.root = variances, root * math.sqrt(self.fit.inflation)
            elif ages == self._widened_for:
                return self._announce(step, ages, self.freshness.widenings)
            self._widened_for = ages
            widenings = growth.widenings(self._variances * self.fit.inflation, np.array(ages)).tolist()
        else:
            self._variances = variances
            shares = list(map(math.sqrt, growth.per_mode(np.add, variances * growth.share_weights).tolist()))
            # Errors count relative to the state, so an unstable plant can outgrow a slow observer's error.
            if step > self._first_step + _SLOW_START_STEPS:
                outgrown = max(1.0, self._least_size / (LARGEST_START * self._first_error))
                shares = [share / outgrown for share in shares]
            self._share = max(shares)
            widenings = [bisect_left(SHARES, share) if share <= SHARES[-1] else len(SHARES) for share in shares]
            self._settled = [widening < len(SHARES) for widening in widenings]
        return self._announce(step, ages, widenings)

    def _announce(self, step: int, ages: list[int], widenings: Sequence[int]) -> None:
        calm = step >= self.surprised_until
        ages = [age if settled and calm else UNSETTLED for age, settled in zip(ages, self._settled, strict=True)]
        if (tuple(ages), tuple(widenings)) != self.freshness[:2]:
            self.freshness = self._freshness_of(ages, widenings)

    def _freshness_of(self, ages: Sequence[int], widenings: Sequence[int]) -> OwnFreshness:
        stalest = max(compress(map(staleness, ages, widenings), self._covered), default=0)
        return OwnFreshness(tuple(ages), tuple(widenings), stalest)

    def _ages(self, step: int) -> list[int]:
        """A mode is as fresh as the last reading, unless only a channel that has stopped reveals it."""
        age = min(step - self._used_at, MAX_AGE)
        if not self.missing or all(self._overdue):
            return [age] * len(self.modes)
        stopped = step - max(gaps.news_at for gaps in compress(self.gaps, self._overdue))
        return [age if seen else min(max(age, stopped), MAX_AGE) for seen in self._revealed(self._overdue)]

    def _find_revealed(self, overdue: tuple[bool, ...]) -> Bools:
        model, C = self._spec.model, self._spec.C
        assert C is not None
        source = observability(model.basis, C[~np.array(overdue)], model.settings.rank_tolerance).source
        return source | ~self._design.observability.source


@lru_cache(maxsize=16)
def _shared_recursion(design: ObserverDesign, model: SharedModel, packed_R: bytes | None) -> Recursion:
    R = None if packed_R is None else np.frombuffer(packed_R).reshape(len(design.H), -1)
    return Recursion(design, model.basis, model.error_growth, model.Q, R)
