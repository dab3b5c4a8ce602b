"""Whether each filter's residuals are what the model predicts.

A filter that hears no liar has white residuals of a known size, so it fits. A filter's misfit is 1 at the edge
of what chance gives, and grows in proportion to the residuals.
"""

import numpy as np

from byzobs.arrays import Bools, Floats
from sensor_node.estimator import thresholds as limit

# Five running sums per filter and channel. Two of the residual find a bias; three of its square find the rest.
_FADING = 1 - 1 / np.array([16, 128, 2, 64, 64])[:, None, None]
_MEANS, _SQUARES, _QUICK = slice(0, 2), slice(2, 5), slice(0, 3)
_LARGEST_TERM = np.array([4, 4, 1e8, 100, 100])[:, None, None]  # so that a lie is forgotten in a bounded time
_SUM_VARIANCE = 1 / (1 - _FADING**2)
# A sum of squares has a long tail, and gets the room that is as rarely passed as that of a plain sum.
_MEAN_LIMITS = limit.LAG_DEVIATIONS * np.sqrt(_SUM_VARIANCE[_MEANS])
_SQUARE_LIMITS = (1 / (1 - _FADING) + 7 * np.sqrt(2 * _SUM_VARIANCE) + 16)[_SQUARES]
_LIMITS = np.concatenate([_MEAN_LIMITS, _SQUARE_LIMITS])


class Fit:
    """With noise. Residuals are in standard deviations, [filter, channel], and zero where none was used."""

    ROUNDING = (1.0, 1e-12)  # a residual counts relative to this: a constant, plus a share of the state's size
    GROSS, CONVINCING, WILD = limit.GROSS_MISFIT, limit.CONVINCING_MISFIT, limit.WILD_DEVIATIONS

    def __init__(self, filters: int, channels: int) -> None:
        self._sums = np.zeros((len(_FADING), filters, channels))
        self._terms = np.empty_like(self._sums)

    def add(self, plain: Floats, unexplained: Floats, present: Bools) -> None:
        """`unexplained` is the part of each residual that the other channels do not account for."""
        terms = self._terms
        terms[_MEANS] = np.fmax(unexplained, -_LARGEST_TERM[0])
        np.square(unexplained, out=terms[3])
        np.square(plain, out=terms[4])
        np.maximum(terms[3], terms[4], out=terms[2])
        self._sums *= np.where(present, _FADING, 1.0)
        self._sums += np.fmin(terms, _LARGEST_TERM, out=terms)

    def misfits(self, counted: Bools) -> Floats:
        """[test, filter], on the `counted` channels: of bias, of a sudden error, and of the noise's size."""
        largest = np.abs(self._sums * counted).max(axis=2) / _LIMITS[:, 0]
        return np.array(
            [np.maximum(largest[0], largest[1]), np.sqrt(largest[2]), np.sqrt(np.maximum(*largest[3:]))]
        )

    def forget(self, channels: slice | Bools) -> None:
        self._sums[:, :, channels] = 0.0

    def excuse(self) -> None:
        """The model was wrong, so every filter gets another chance. A lasting error soon shows again."""
        self._sums[_QUICK] = np.clip(self._sums[_QUICK], -_LIMITS[_QUICK] / 2, _LIMITS[_QUICK] / 2)


class ExactFit(Fit):
    """With no noise, the misfit is the largest recent residual, and a filter fits within one part in a million.

    The clean filter's misfit goes to zero, and so the least misfit does, whatever the liars send.
    """

    ROUNDING = (limit.EXACT_SHARE, limit.EXACT_SHARE)
    GROSS, CONVINCING, WILD = limit.EXACT_GROSS_MISFIT, limit.EXACT_GROSS_MISFIT, limit.EXACT_WILD_MISFIT
    _PEAK_FADING = 0.7

    def __init__(self, filters: int, channels: int) -> None:
        self._sums = np.zeros((1, filters, channels))

    def add(self, plain: Floats, unexplained: Floats, present: Bools) -> None:
        sizes = np.fmin(np.maximum(np.abs(plain), np.abs(unexplained)), 1e12)
        self._sums = np.maximum(self._sums * np.where(present, self._PEAK_FADING, 1.0), sizes)

    def misfits(self, counted: Bools) -> Floats:
        largest: Floats = (self._sums * counted).max(axis=2)
        return largest
