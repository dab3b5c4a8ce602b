"""Which fused channels are alive, and how far the bank can go without missing a reading that is on its way."""

import numpy as np

from byzobs.arrays import Bools, Floats

_GRACE_STEPS = 8
_GRACE_INTERVALS = 6  # a slow sensor is alive for this many of its usual intervals
_INTERVAL_WEIGHT = 0.25


class Arrivals:
    def __init__(self, channels: int, lag: int, step: int) -> None:
        self._lag = lag
        self._ages = np.arange(lag, -1, -1)[:, None]  # of the relay's rows
        self._newest = np.full(channels, step - 1)  # the step of each channel's latest reading
        self._intervals = np.ones(channels)
        self._heard = np.zeros(channels, dtype=bool)
        self._steady_pattern = b""  # of the gaps, while every live channel reads at every step
        self.alive: Bools = self._heard.copy()
        self.complete_until = step - 1  # no more readings are expected for this step or earlier ones

    def update(self, step: int, accepted: Floats) -> None:
        """`accepted` is the relay's table, whose last row is of `step`."""
        missing = np.isnan(accepted)
        if missing.tobytes() == self._steady_pattern:
            self._newest += self.alive
            self.complete_until += 1
            return
        newest = step - np.where(missing, 2**61, self._ages).min(axis=0)
        if (new := newest > self._newest).any():
            gaps = newest - self._newest - self._intervals
            self._intervals += np.where(new & self._heard, _INTERVAL_WEIGHT * gaps, 0.0)
            self._newest = np.maximum(newest, self._newest)
            self._heard |= new
        awaited = self._newest + _GRACE_INTERVALS * self._intervals >= step - self._lag - _GRACE_STEPS
        self.alive = awaited & self._heard
        # A message repeats the earlier readings, so a gap before a channel's latest reading seldom fills.
        self.complete_until = max(int(self._newest.min(where=awaited, initial=step - 1)), step - self._lag)
        steady = (awaited == new).all() and self._intervals.max(where=new, initial=1) < 1.01
        self._steady_pattern = missing.tobytes() if steady else b""
