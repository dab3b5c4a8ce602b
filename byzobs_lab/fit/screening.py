"""Which readings are faults, judged against what the other sensors predict.

Sound sensors never agree exactly: two thermometers in one room drift apart as the sun moves. At most f
sensors are bad, so whatever the (f+1)-th worst does is normal. A fault is what goes well beyond that.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import label, median_filter

from byzobs.arrays import Bools, Floats, Ints
from byzobs_lab.fit.calibration import MAD
from byzobs_lab.fit.kalman import Noise, predict
from byzobs_lab.fit.sample import MIN_READINGS, Sample
from sensor_node.estimator.thresholds import NAMING_TOLERANCES

_FOLDS = 8  # sensors are left out in at most this many groups
_WINDOW = 21  # readings in a running median
_LEAP_STEPS = 2.5  # a probe that repeats itself because it is coarse moves by less than this many steps
_PEAK = 0.995  # the quantile that stands for a sensor's worst
_BEYOND_NORMAL = 1.5
_GROSS = 12.0  # this many usual deviations are a fault, however many sensors show them
_UNCHECKED = 10.0  # times the usual variance
_NOTABLE_WANDER = 0.25  # of the white noise's variance
_WANDER_DEVIATIONS = 3.0  # while fitting, a sound sensor's worst wander counts as this many deviations of noise
_ACCURACY_DEVIATIONS = 2.0  # of the slow error. Its worst hours would make the bound twice as wide, for no gain


@dataclass(frozen=True, eq=False)
class Screening:
    """Each mask has one row per step of the sample, and one column per channel."""

    symptoms: dict[str, Bools]  # "stuck", "biased", "noisy" and "spiking"; a reading has at most one
    errors: Floats  # each reading less the others' prediction, and less its sensor's steady offset
    unchecked: Bools  # the others knew too little to judge it, as at the start of a stretch
    white: Floats  # for each channel, the variance of its fast error
    wander: Floats  # the variance that covers its slow error; zero where that is too small to matter
    rounding: Floats  # the variance that its resolution leaves
    centres: Floats  # its steady offset
    accuracy: Floats  # the usual size of its slow error

    @property
    def least_R(self) -> Floats:
        return np.maximum(self.wander, self.rounding)

    @property
    def faulty(self) -> Bools:
        return np.asarray(np.any(list(self.symptoms.values()), axis=0))


class _Channel:
    """One channel's residuals, split into a slow and a fast part. Missing readings are left out."""

    def __init__(
        self, readings: Floats, predicted: Floats, variance: Floats, step: float, relative: float
    ) -> None:
        self.at = np.flatnonzero(np.isfinite(readings))
        values, self.variance = readings[self.at], variance[self.at]
        self.residual = values - predicted[self.at]
        self.peak_allowance = NAMING_TOLERANCES * relative * np.abs(predicted[self.at])
        self.slow = median_filter(self.residual, _WINDOW, mode="mirror")
        self.rounding = step**2 / 12
        moves = np.diff(values, prepend=np.nan)
        run = np.cumsum(moves != 0)
        lengths = np.bincount(run)
        self.repeats = lengths[run]
        # A logger may write each reading several times. Its noise then shows only from one reading to the next.
        leaps = len(lengths) > MIN_READINGS and np.nanmedian(np.abs(moves[moves != 0])) > _LEAP_STEPS * step
        copies = min(int(np.median(lengths[1:])), _WINDOW) if leaps else 1
        jumps = np.abs(self.residual - np.r_[self.residual[copies : 2 * copies], self.residual[:-copies]])
        self.scatter = MAD / 2**0.5 * median_filter(jumps, _WINDOW * copies, mode="mirror")
        aged = float(np.median(np.abs(moves[moves != 0])[1:])) ** 2 if copies > 1 else 0.0  # a copy is out of date
        moving = self.repeats < _WINDOW
        scatter = self.scatter[moving] if moving.sum() >= MIN_READINGS else self.scatter
        self.quiet = max(1.25 * float(np.quantile(scatter, 0.25)), self.rounding**0.5)  # its white noise
        self.white = self.quiet**2 * copies  # the copies together tell no more than one reading
        self.deviation = np.sqrt(self.quiet**2 + self.variance + aged)
        self.slow_deviation = np.sqrt(np.pi / 2 * self.white / _WINDOW + self.rounding + self.variance)
        self.off_centre = np.abs(self.residual - np.median(self.slow))

    @property
    def excess(self) -> float:
        """How far its worst goes beyond white noise."""
        return max(0.0, float(np.quantile(self.off_centre - 3.5 * self.deviation, _PEAK)))

    def centre(self, limit: float) -> float:
        """Its steady offset. Of the levels at which it rests for long, the sound one is that nearest zero."""
        levels = np.quantile(self.slow, np.linspace(0.02, 0.98, 25))
        if np.abs(levels - levels[12]).max() <= limit:
            return float(levels[12])
        near = np.abs(self.slow - levels[:, None]) <= limit / 2
        lasting = near.sum(axis=1) >= 0.1 * near.sum(axis=1).max()
        centre = levels[np.where(lasting, np.abs(levels), np.inf).argmin()]
        for _ in range(3):
            centre = np.quantile(self.slow[np.abs(self.slow - centre) <= limit / 2], 0.5, method="nearest")
        return float(centre)

    def symptoms(self, centre: float, usual: float, longest_run: float) -> dict[str, Bools]:
        allowance = (
            usual + (12 * self.rounding) ** 0.5 + self.peak_allowance
        )  # a flicker of the last digit is no fault
        tests = {
            "stuck": self.repeats > longest_run,
            "biased": _with_its_flanks(np.abs(self.slow - centre) / (5 * self.slow_deviation + allowance)),
            "noisy": _with_its_flanks(self.scatter / (4 * self.deviation + allowance / 2), 0.5),
            "spiking": np.abs(self.residual - centre) > 5 * self.deviation + allowance,
        }
        # Noise also moves a running median, so it is named first where it is the larger.
        tests["biased"] &= ~tests["noisy"] | (np.abs(self.slow - centre) > self.scatter)
        earlier = np.zeros(len(self.at), dtype=bool)
        for kind, found in tests.items():
            tests[kind], earlier = found & ~earlier, earlier | found
        return tests

    def wander(self, sound: Bools) -> float:
        """The variance that covers its slow error. A node takes R for the whole error of a reading."""
        if sound.sum() < MIN_READINGS:
            return 0.0
        drift = np.abs(self.slow[sound] - self.slow[sound].mean())
        chance = self.slow_deviation[sound]
        mean_square = float(np.mean(np.maximum(drift**2 - 9 * chance**2, 0)))
        peak = max(0.0, float(np.quantile(drift - 2 * chance, _PEAK)))
        return max(mean_square, (peak / _WANDER_DEVIATIONS) ** 2)

    def accuracy(self, sound: Bools) -> float:
        if sound.sum() < MIN_READINGS:
            return 0.0
        slow = np.abs(self.slow[sound] - np.median(self.slow[sound]))
        relative = self.peak_allowance[sound] / NAMING_TOLERANCES
        return max(float(np.median(_ACCURACY_DEVIATIONS * MAD * slow - relative)), 0.0)


def screen(sample: Sample, noise: Noise, used: Bools, units: Floats, relative: Floats, f: int) -> Screening:
    """Judge every reading, including those not `used`. Dividing by `units` makes channels comparable."""
    readings, probe_of_channel = sample.series, sample.probe_of_channel
    predicted, variance = _predicted_by_the_others(sample, noise, used)
    judged = np.flatnonzero(np.isfinite(readings).sum(axis=0) >= MIN_READINGS)
    steps = sample.sheet.dead_band
    channels = [_Channel(readings[:, i], predicted[:, i], variance[:, i], steps[i], relative[i]) for i in judged]

    def normal(values: list[float]) -> float:
        return worst_sound(np.array(values), probe_of_channel[judged], f)

    pairs = list(zip(channels, units[judged], strict=True))
    usual = MAD * float(np.median([np.median(channel.off_centre) / unit for channel, unit in pairs]))
    allowance = _BEYOND_NORMAL * min(normal([channel.excess / unit for channel, unit in pairs]), _GROSS * usual)
    longest_run = max(MIN_READINGS, 5 * normal([float(channel.repeats.max()) for channel in channels]))
    symptoms = {kind: np.zeros(readings.shape, dtype=bool) for kind in ("stuck", "biased", "noisy", "spiking")}
    errors = np.full(readings.shape, np.nan)
    white, wander, centres, accuracy = np.zeros((4, len(sample.C)))
    for i, (channel, unit) in zip(judged, pairs, strict=True):
        centre = channel.centre(5 * float(np.median(channel.slow_deviation)) + allowance * unit)
        # A coarse sensor repeats itself for long, and is sound: it is stuck only if its noise should show.
        coarse = channel.rounding > 0.1 * float(np.quantile(channel.off_centre, _PEAK)) ** 2
        found = channel.symptoms(centre, allowance * unit, np.inf if coarse else longest_run)
        for kind, marks in found.items():
            symptoms[kind][channel.at, i] = marks
        errors[channel.at, i] = channel.residual - centre
        white[i], centres[i] = channel.white, centre
        sound = np.asarray(~np.any(list(found.values()), axis=0))
        wander[i], accuracy[i] = channel.wander(sound), channel.accuracy(sound)
    unchecked = variance > _UNCHECKED * (white + np.median(variance, axis=0))
    wander = _pooled(wander, white, units)
    accuracy = np.maximum(accuracy, np.median((accuracy / units)[judged]) * units) * (wander > 0)
    return Screening(symptoms, errors, unchecked, white, wander, steps**2 / 12, centres, accuracy)


def _pooled(wander: Floats, white: Floats, units: Floats) -> Floats:
    """One recording holds few slow swings, so a probe that happened to swing little is no better for it."""
    judged = white > 0
    ratios = wander / np.where(judged, white, np.inf)
    notable = np.where(ratios > _NOTABLE_WANDER, wander, 0.0)
    shared = np.quantile((notable / units**2)[judged], 0.5, method="lower") * units**2
    # A channel that is far quieter than the rest may be of another kind, so it takes less of their wander.
    pooled: Floats = np.maximum(notable, np.minimum(shared, 4 * ratios.max() * white))
    return pooled


def _predicted_by_the_others(sample: Sample, noise: Noise, used: Bools) -> tuple[Floats, Floats]:
    fold_of_channel = sample.probe_of_channel % _FOLDS
    left_out = fold_of_channel == np.arange(fold_of_channel.max() + 1)[:, None]
    means, variances = predict(sample, noise, used & ~left_out[:, None, None, :])
    own = fold_of_channel, slice(None), slice(None), np.arange(len(sample.C))
    return means[own].reshape(len(sample.C), -1).T, variances[own].reshape(len(sample.C), -1).T


def worst_sound(values: Floats, probes: Ints, f: int) -> float:
    """The (f+1)-th largest, taking each probe's worst channel."""
    worst = sorted((float(values[probes == probe].max()) for probe in np.unique(probes)), reverse=True)
    return worst[min(f, len(worst) - 1)]


def _with_its_flanks(severity: Floats, lower: float = 0.4) -> Bools:
    """Where severity passes 1, extended both ways for as long as it stays above `lower`."""
    stretch, _ = label(severity > lower)
    return np.isin(stretch, stretch[severity > 1])
