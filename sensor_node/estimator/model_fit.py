"""Do a sensor's readings fit the model? Real plants jump, and real Q and R are guesses."""

import math
from typing import NamedTuple

import numpy as np

from byzobs.arrays import Floats
from sensor_node.estimator import thresholds as limit
from sensor_node.estimator.covariance import Recursion
from sensor_node.estimator.observer import Innovation

_FADINGS = [1 - 1 / memory for memory in limit.LAG_MEMORIES_STEPS]
_WEIGHT = 1 / limit.NOISE_MEMORY_STEPS
_CLIP = limit.NOISE_CLIP_DEVIATIONS**2


class Surprise(NamedTuple):
    sizes: Floats  # by how much the plant seems to have moved each channel
    sudden: bool  # one reading showed it, so states that the sensor sees less directly may be further off


class ModelFit:
    def __init__(self, recursion: Recursion, noisy: bool, optimal: bool) -> None:
        predicted, channels = recursion.steady_outputs, len(recursion.R)
        self._noisy, self._deviations = noisy, np.sqrt(predicted + np.diag(recursion.R)) + 1e-150
        self.noise_ratios = [1.0] * channels  # how much more variance the innovations have than the model says
        self.inflation = 1.0  # the factor for the estimate's variance. It moves in steps, so the bound holds still
        # A model that has failed may fail again, by too little to be found at once. This much, on each channel.
        self.unseen: Floats | None = None
        self._least_unseen, self._calm_readings = np.sqrt(predicted) / 4, 0
        # Running means of the innovations' ratios: half their squared change, and the product of two in a row.
        self._changes, self._products, self._last_ratios = [1.0] * channels, [0.0] * channels, [0.0] * channels
        self._sums = [[0.0] * len(_FADINGS) for _ in range(channels)]
        # A Kalman filter's innovations are white. Under another gain, the part from the state's error may last.
        lasting = 0.0 if optimal else float((predicted / self._deviations**2).max())
        self._limits = [
            limit.LAG_DEVIATIONS**2 * (1 / (1 - fading**2) + lasting / (1 - fading) ** 2) for fading in _FADINGS
        ]

    def test(self, innovation: Innovation, least_deviations: float) -> Surprise | None:
        """Is one innovation beyond `least_deviations`, or have they kept one sign for too long?"""
        sudden, lags = False, {}
        for channel, ratio in enumerate(innovation.ratios):
            noise, sums = self.noise_ratios[channel], self._sums[channel]
            if not ratio * ratio <= least_deviations * least_deviations * noise:
                sudden, lags[channel] = True, abs(ratio)
            elif ratio and self._noisy:
                for test, fading in enumerate(_FADINGS):
                    sums[test] = total = fading * sums[test] + ratio
                    if total * total > self._limits[test] * noise:
                        # The sum is about half way to its end value when it is found.
                        lags.setdefault(channel, 2 * abs(total) * (1 - fading))
        if not lags:
            return None
        sizes = np.zeros(len(self._sums))
        for channel, lag in lags.items():
            sizes[channel] = min(lag * innovation.deviations[channel], 1e100)
        self._sums = [[0.0] * len(_FADINGS) for _ in self._sums]
        return Surprise(sizes, sudden)

    def learn(self, innovation: Innovation, surprise: Surprise | None) -> None:
        """From a reading that is used. Noise is what changes from one innovation to the next; a lag does not."""
        changes, products, noises, lagging = self._changes, self._products, self.noise_ratios, False
        for channel, ratio in enumerate(innovation.ratios):
            if ratio:
                last, self._last_ratios[channel] = self._last_ratios[channel], ratio
                most = min(_CLIP * (noises[channel] + abs(products[channel])), 1e30)
                change, product = (ratio - last) * (ratio - last) / 2, ratio * last
                changes[channel] += ((change if change < most else most) - changes[channel]) * _WEIGHT
                products[channel] += ((product if -most < product < most else 0.0) - products[channel]) * _WEIGHT
                noises[channel] = changes[channel] if changes[channel] > 1 else 1.0
                lagging |= products[channel] > limit.LAGGING_SHARE * noises[channel]
        if (noise := max(noises)) > limit.NOISIER_RATIO or self.inflation > 1:
            self.inflation = 2 ** (round(2 * math.log2(noise)) / 2) if noise > limit.NOISIER_RATIO else 1.0
        if surprise or lagging:
            # Innovations that follow one another show that Q is too small, and then they are error, not noise.
            unseen = self._deviations * np.sqrt(np.add(noises, np.abs(products)))
            unseen = unseen if lagging or not surprise else np.minimum(unseen, surprise.sizes)
            self.unseen = unseen if self.unseen is None else np.maximum(unseen, self.unseen / 2)
            self._calm_readings = 0
        elif self.unseen is not None:
            self._calm_readings += 1
            if self._calm_readings % limit.WARY_HALVING_STEPS == 0:
                self.unseen = self.unseen / 2 if (self.unseen > self._least_unseen).any() else None
