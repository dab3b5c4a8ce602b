"""When has a noisy observer left its start behind?"""

import numpy as np

from byzobs.arrays import Floats, norms
from byzobs.numerics.error_growth import SETTLED_SHARE

_NEARLY_STEADY = 16.0  # a variance within this factor of its steady value
_NEARLY_ONE_READING = 4.0  # or of that of one reading, which a slow filter reaches long before its steady value
_LEVELLING_OFF = 0.8  # a variance that keeps this share from one reading to the next


class Settling:
    """Variances have one entry per component of z."""

    def __init__(self, steady: Floats, T: Floats, noise_size: float) -> None:
        # A component also counts as steady once it adds less than the steady error of the whole estimate.
        whole = np.sum(T @ steady * T) / (T**2).sum(axis=0)
        self._small = np.maximum(
            np.maximum(_NEARLY_STEADY * np.diag(steady), whole), _NEARLY_ONE_READING * noise_size**2
        )
        self._shrunk = self._small
        self._before: Floats = np.full(len(T), np.inf)

    def start(self, prior_root: Floats) -> None:
        self._shrunk = np.maximum(self._small, (SETTLED_SHARE * norms(prior_root)) ** 2)

    def excess(self, variances: Floats) -> Floats:
        """Zero or less for a component that has settled. Call this after each reading.

        With many gaps a variance never gets small. It is then enough that the prior has shrunk a thousandfold,
        and that the variance has stopped falling fast.
        """
        limits = np.where(variances >= _LEVELLING_OFF * self._before, self._shrunk, self._small)
        self._before = variances
        excess: Floats = variances - limits
        return excess
