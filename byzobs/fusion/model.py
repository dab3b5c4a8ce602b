"""The plant as the bank's filters see it: in modal coordinates, with each channel in units of its own noise."""

from functools import cached_property

import numpy as np

from byzobs.arrays import Bools, Floats
from byzobs.fusion.spec import FusionSpec
from byzobs.numerics.disturbance import Disturbance
from byzobs.numerics.modes import ModalBasis

WIDE = 1e10  # the variance of the prior, relative to the variances that noise causes
SETTLING_STEPS = 256  # a power of two
_NARROW = 1e4  # the same, for the `slow` modes
_WEAKEST = 1e6  # limits how much wider the prior is for a mode that the sensors hardly see
_EXACT_SENSOR = 1e-6  # stands in for an R of zero, relative to the largest noise
_EXACT_PLANT = 1e-12  # a floor under Q, without which the covariance would never come to rest
_NOMINAL_Q = 0.1  # with no noise at all, relative to a nominal R of 1


class FilterModel:
    """z' = M z + w and y = H z + v, where w has covariance Q and v has covariance R.

    `exact` says that there is no noise, and that Q and R are only weights.
    """

    def __init__(self, basis: ModalBasis, Q: Floats | None, fusion: FusionSpec) -> None:
        self.basis, self.M = basis, basis.M
        C, R = fusion.C, fusion.R
        Q = np.zeros_like(basis.M) if Q is None else Q
        lengths = np.linalg.norm(C * basis.balance, axis=1)
        channel_scale = np.where(lengths > 0, lengths, 1.0) ** 2
        self.exact = not Q.any() and not R.any()
        if self.exact:
            Q, R = _NOMINAL_Q * np.diag(basis.balance**2), np.diag(channel_scale)
        # The largest variance, in the units of the balanced states.
        self._size = size = float(max((np.diag(Q) / basis.balance**2).max(), (np.diag(R) / channel_scale).max()))
        # Twin sensors make H P Hᵀ singular, so R must not be.
        R = R + np.diag(np.where(np.diag(R) > 0, 1e-9 * np.diag(R), _EXACT_SENSOR * size * channel_scale))
        self.deviations: Floats = np.sqrt(np.diag(R))
        self.H: Floats = C @ basis.T / self.deviations[:, None]
        self.R: Floats = R / np.outer(self.deviations, self.deviations)
        self.Q: Floats = basis.T_inv @ Q @ basis.T_inv.T + _EXACT_PLANT * size * np.eye(basis.states)
        self.metric: Floats = basis.T.T @ basis.T  # ‖x‖² = zᵀ metric z
        self._first_components = [mode.start for mode in basis.modes]
        self.unstable: Bools = np.array([mode.unstable for mode in basis.modes])

    def per_mode(self, values: Floats) -> Floats:
        """The largest value of each mode, along a last axis that has one value per component."""
        largest: Floats = np.maximum.reduceat(values, self._first_components, axis=-1)
        return largest

    @cached_property
    def wide(self) -> Floats:
        """The variance of each component of z when nothing is known."""
        scale = np.clip(self.per_mode(np.diag(self._noise_only)), self._size, _WEAKEST * self._size)
        wide: Floats = WIDE * np.where(self.exact, scale.max(), scale)[self.basis.mode_of_component]
        return wide

    @cached_property
    def slow(self) -> Bools:
        """The stable modes that start from a narrower prior.

        From a wide prior, a slow mode that the sensors hardly see soaks up noise for thousands of steps, and so
        do the other slow modes that are mistaken for it. On a plant with no such mode, there are none.
        """
        decay, information, noise_only = self._riccati_map
        with np.errstate(all="ignore"):
            start = np.linalg.pinv(np.diag(1 / self.wide) + information, rtol=1e-30)
            left = self.per_mode(np.vecdot(decay @ start, decay))
        weak = left > np.maximum(100 * self.per_mode(np.diag(noise_only)), self._size)
        sizes = np.array([abs(complex(mode.real, mode.imag)) for mode in self.basis.modes])
        lasting: Bools = ~self.unstable & (sizes > WIDE ** (-0.5 / SETTLING_STEPS))
        return lasting & bool((weak & lasting).any() and not self.exact)

    @cached_property
    def disturbance(self) -> Disturbance:
        return Disturbance(self.basis, self.H @ self.basis.T_inv, self.Q, self._noise_only)

    def prior(self, narrowed: bool) -> Floats:
        """The covariance to start from. If `narrowed`, it is less wide in the `slow` modes."""
        slow = self.slow[self.basis.mode_of_component] & narrowed
        prior: Floats = np.diag(np.where(slow, self._size, self.wide))
        prior += _NARROW * self._noise_only * np.outer(slow, slow)
        return prior

    @property
    def _noise_only(self) -> Floats:
        """The covariance of a filter with every channel, SETTLING_STEPS after a start with no error."""
        return self._riccati_map[2]

    @cached_property
    def _riccati_map(self) -> tuple[Floats, Floats, Floats]:
        """F, G and P such that SETTLING_STEPS of readings take a covariance P₀ to P + F (P₀⁻¹ + G)⁻¹ Fᵀ.

        Each round composes the map with itself. It stops early if a mode that nobody sees would overflow.
        """
        F, G, P = self.M, self.H.T @ np.linalg.solve(self.R, self.H), self.Q
        for _ in range(SETTLING_STEPS.bit_length() - 1):
            if max(np.abs(F).max() ** 2, np.abs(P).max() / self._size) > WIDE * _WEAKEST:
                break
            solved = np.linalg.pinv(np.eye(len(F)) + P @ G, rtol=1e-30)
            F, G, P = F @ solved @ F, G + F.T @ G @ solved @ F, P + F @ solved @ P @ F.T
            G, P = (G + G.T) / 2, (P + P.T) / 2
        return F, G, P
