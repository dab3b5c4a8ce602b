"""Do a sensor's readings fit the model? Real Q and R are guesses, and a bound that rests on them must say so."""

import math

import numpy as np

from byzobs.arrays import Floats

SURPRISE_DEVIATIONS = 6.0
_BLOCK_READINGS = 16
_MEMORY_BLOCKS = 8
_FOLLOWING = 0.2  # a correlation between one innovation and the next
_LAG_DEVIATIONS = 5.0


class ModelFit:
    """Watches the innovations, each in units of the deviation that the model gives it."""

    def __init__(self, white: bool) -> None:
        """`white`: the filter is optimal, so innovations that keep one sign show that it lags."""
        self.innovations: list[list[float]] = []  # the caller adds to these, and calls `review` when `due`
        self.due = _BLOCK_READINGS
        self.noise_ratio = 1.0  # how much more variance they have than the model says; 1 unless that is clear
        self.inflation = 1.0  # the factor for the variance of the estimate
        self._white = white
        self._blocks = 0
        self._mean_square = self._correlation = 0.0

    def review(self, state_shares: Floats) -> bool:
        """True if the inflation changed. `state_shares` is H P Hᵀ / (H P Hᵀ + R) for each channel."""
        block = np.array(self.innovations)
        self.innovations.clear()
        self._blocks += 1
        mean_square = min(float(np.vdot(block, block)) / block.size, 1e30)
        memory = min(self._blocks, _MEMORY_BLOCKS)
        fading = 2 if 4 * mean_square < self._mean_square > 4 else memory
        self._mean_square += (mean_square - self._mean_square) / fading
        by_chance = 1.5 + 6 * math.sqrt(2 / (memory * block.size))
        self.noise_ratio = inflation = self._mean_square if self._mean_square > by_chance else 1.0
        correlation = float(np.vdot(block[1:], block[:-1])) / (block.size * mean_square + 1e-300)
        self._correlation += (min(correlation, 1.0) - self._correlation) / memory
        if self._white:
            # Innovations that follow one another show that Q is too small, and then all the excess is error.
            if inflation > 1 and self._correlation > _FOLLOWING:
                inflation /= max(float(state_shares.min()), 1e-12)
            lags = [total * total / len(block) for total in np.add.reduce(block).tolist()]
            # A lag shows in full in the estimate, however small the model makes the estimate's own error.
            for lag, share in zip(lags, state_shares.tolist(), strict=True):
                if lag > _LAG_DEVIATIONS**2 * min(self.noise_ratio, max(mean_square - lag / len(block), 1.0)):
                    inflation = max(inflation, min(lag / len(block) / (2 * max(share, 1e-12)), 1e30))
        # It falls slowly and moves in steps, so that the bound holds still.
        inflation = max(1.0, 2 ** (round(2 * math.log2(max(inflation, self.inflation / 2))) / 2))
        changed, self.inflation = inflation != self.inflation, inflation
        return changed
