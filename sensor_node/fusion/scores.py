"""Which filter to believe.

A filter's own residual would do against a crude liar, but one that withholds its readings or sends them
free of noise makes the filters that use it look best. So every filter predicts every sensor, also those
that it leaves out. Its regret at a sensor is its running squared residual there, less the best filter's.
Its score drops the f largest regrets and adds the rest: no f sensors can make a sound filter look bad,
and a misled one shows at the honest sensors.
"""

from collections.abc import Sequence

import numpy as np

from byzobs.arrays import Bools, Floats

MEMORY_STEPS = 256
_MEMORY_A_STEP = 0.25  # the memory grows this fast after a start, so that luck in the transient is forgotten
_SURPRISE_FADING = 0.5
_SURPRISE = 4.5**2  # a squared residual that noise hardly ever gives
_LARGEST_SQUARE = 1e12


class Scores:
    def __init__(self, filters: int, channels: Sequence[int], f: int) -> None:
        self._kept = len(channels) - f
        self._first_channels = np.cumsum([0, *channels[:-1]])
        self._variances = np.full((filters, sum(channels)), np.inf)
        self._weights = np.zeros(sum(channels))
        self._squares = np.zeros((filters, len(channels)))
        self._surprises = np.zeros(filters)
        self._barred = np.zeros(filters)
        self._memory_steps = 1.0

    def enter(self, index: int, variances: Floats | None) -> None:
        """The residual variances of a filter's new design, or None if it has none."""
        self._barred[index] = np.inf if variances is None else 0.0
        self._variances[index] = np.inf if variances is None else variances
        # One scale for all the filters, or a vague one would win.
        self._weights = 1 / self._variances.min(axis=0)

    def forget(self) -> None:
        self._squares[:] = self._surprises[:] = 0.0
        self._memory_steps = 1.0

    def choose(self, residuals: Floats, used: Bools) -> int:
        """`residuals` has a row a filter and a column a channel, with zeros for a missing reading."""
        squares = np.fmin(residuals * residuals, _LARGEST_SQUARE)
        self._memory_steps = min(self._memory_steps + _MEMORY_A_STEP, MEMORY_STEPS)
        self._squares *= 1 - 1 / self._memory_steps
        self._squares += np.add.reduceat(squares * self._weights, self._first_channels, axis=1)
        # Regret shows a step after the harm. A sudden lie counts at once against the filters that use it.
        self._surprises *= _SURPRISE_FADING
        self._surprises += (np.maximum(squares / self._variances - _SURPRISE, 0.0) * used).sum(axis=1)
        regrets = np.sort(self._squares - self._squares.min(axis=0), axis=1)
        return int((regrets[:, : self._kept].sum(axis=1) + self._surprises + self._barred).argmin())
