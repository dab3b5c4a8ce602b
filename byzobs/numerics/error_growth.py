"""How large the error of an estimate can be, given the age and the widening that came with it.

With noise, an estimate of age a is at worst the noisiest source's, predicted a steps ahead. Each unit of
widening multiplies its variance by √2. With no noise, the only error is what remains of the start-up error,
and the widening picks that share from `SHARES`.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import cycle

import numpy as np

from byzobs.arrays import Bools, Floats, Ints
from byzobs.numerics.modes import ModalBasis

SHARES = (1e-12, 1e-8, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1)
SETTLED_SHARE = 1e-3
LARGEST_START = 2e3  # once the state is this many times its start-up error, errors count relative to the state
# Trimming treats each component alone, so errors that cancel at a source need not cancel at a listener.
SCATTER = 0.15
LARGEST_VARIANCE = 1e200
_FOR_EVER_STEPS = 2**20
_CACHE_BYTES = 2**23
_UNKNOWN_NOISE = 0.25  # of the state's size: how far real readings with no stated R may differ


class ErrorGrowth:
    """Ages and widenings have one entry per mode in their last axis."""

    def __init__(self, basis: ModalBasis, Q: Floats | None, worst_source: Floats | None, exact: bool) -> None:
        self.noisy = worst_source is not None
        self._basis = basis
        self._worst_source = np.zeros_like(basis.M) if worst_source is None else worst_source
        self._doublings = [(basis.M, np.zeros_like(basis.M) if Q is None else basis.T_inv @ Q @ basis.T_inv.T)]
        self._starts = np.array([mode.start for mode in basis.modes])
        self._covariance_at = lru_cache(max(4, min(128, _CACHE_BYTES // basis.M.nbytes)))(self._propagate)
        self._variances_at = lru_cache(None)(self._find_variances)
        self._gain_at = lru_cache(None)(self._find_gain)
        radii = np.array([abs(complex(mode.real, mode.imag)) for mode in basis.modes])
        self.radius = float(radii.max())
        # The steps in which each mode grows tenfold.
        self.tenfold_steps: Floats = math.log(10) / np.log(np.maximum(radii, 1 + 1e-9))
        balanced = np.linalg.norm(basis.T / basis.balance[:, None]) * np.linalg.norm(basis.T_inv * basis.balance)
        self.rounding = max(1e-13, 1e-15 * float(balanced))  # relative to the size of z
        # How far two right estimates may differ for other reasons than noise and start-up, likewise.
        self.resolution = self.rounding if self.noisy else 1e-8 + 1e3 * self.rounding if exact else _UNKNOWN_NOISE
        # With these, the start-up errors of the modes add up to no more than the whole, in the plant's units.
        self.share_weights: Floats = len(basis.modes) * (basis.T**2).sum(axis=0)

    def per_mode(self, combine: np.ufunc, components: Floats) -> Floats:
        combined: Floats = combine.reduceat(components, self._starts, axis=-1)
        return combined

    def variances(self, ages: Ints, widenings: Ints | int = 0) -> Floats:
        """Of each component of z."""
        mode = self._basis.mode_of_component
        by_component = zip(ages.take(mode, -1).ravel().tolist(), cycle(range(len(mode))))
        variances = np.array([self._variances_at(_coarse(age))[component] for age, component in by_component])
        variances = variances.reshape(*ages.shape[:-1], len(mode))
        return variances if isinstance(widenings, int) else variances * (2 ** (widenings / 2)).take(mode, -1)

    def covariance(self, ages: Ints, widenings: Ints, modes: Bools) -> Floats:
        """Of a trimmed estimate of these modes, and zero elsewhere."""
        oldest = _coarse(int(ages.max(initial=0, where=modes)))
        variances = self.variances(np.where(modes, ages, oldest), widenings) * modes[self._basis.mode_of_component]
        scale = np.sqrt(variances / np.maximum(self._variances_at(oldest), 1e-300))
        covariance: Floats = self._covariance_at(oldest) * scale * scale[:, None] + np.diag(SCATTER * variances)
        return covariance

    def widenings(self, variances: Floats, ages: Ints) -> Ints:
        """The least, to the nearest unit, that cover these variances of the components."""
        expected = self.variances(ages)
        ratios = self.per_mode(np.maximum, variances / (expected + 1e-12 * expected.max() + 1e-300))
        widenings: Ints = np.rint(2 * np.log2(np.minimum(np.maximum(ratios, 1.0), 1e38))).astype(np.int64)
        return widenings

    def share(self, mode: int, age: int, widening: int) -> float:
        """With no noise: how much of its start-up error a mode may still have."""
        return SHARES[min(widening, len(SHARES) - 1)] * max(self._gain_at(_coarse(age))[mode], 1.0)

    def start_up_size(self, size: float, steps: int) -> float:
        """With no noise: what a share is a share of, if the state has this size so many steps after the start."""
        return size / min(max(1.0, *self._gain_at(_coarse(steps))), LARGEST_START)

    def shares(self, ages: Ints, widenings: Ints) -> Floats:
        """`share` for every mode."""
        modes = cycle(range(len(self._starts)))
        shares = list(map(self.share, modes, ages.ravel().tolist(), widenings.ravel().tolist()))
        return np.array(shares).reshape(ages.shape)

    def rounding_deviation(self, size: float) -> float:
        return self.resolution / 6 * size

    def slack(self, ages: Ints, widenings: Ints, size: float) -> Floats:
        """Per component, what stands in for a deviation of rounding and start-up. `size` is the scale of z."""
        shares = np.zeros(ages.shape) if self.noisy else self.shares(ages, widenings)
        slack: Floats = (self.resolution / 6 + shares.take(self._basis.mode_of_component, -1)) * size
        return slack

    def deviations(self, ages: Ints, widenings: Ints, size: float) -> Floats:
        """The scale of each component's error, from all causes."""
        if not self.noisy:
            return self.slack(ages, widenings, size)
        return self.rounding_deviation(size) + np.sqrt(self.variances(ages, widenings))

    def handed_over(self, ages: Ints, widenings: Ints) -> Floats:
        """The variances with which an observer may start from a trimmed estimate."""
        if self.noisy:
            return 2 * (1 + SCATTER) * self.variances(ages, widenings)  # doubled, as the correlations are unknown
        per_mode = 0.99 * self.shares(ages, widenings) ** 2 / self.per_mode(np.add, self.share_weights)
        variances: Floats = per_mode[self._basis.mode_of_component]
        return variances

    def unaided_shares(self, steps: int) -> Floats:
        """The share of its start-up error that each mode keeps, if nothing corrects it for this many steps."""
        sizes = self.per_mode(np.add, self.share_weights) * self.per_mode(
            np.add, (self._basis.T_inv**2).sum(axis=1)
        )
        shares: Floats = np.sqrt(sizes / len(sizes)) * self._gain_at(_coarse(steps * 7 // 8))
        return shares

    def unaided_covariance(self, modes: Bools) -> Floats:
        """What noise gathers in stable modes that nothing corrects, and zero elsewhere."""
        own = modes[self._basis.mode_of_component]
        M, Q = (matrix * np.outer(own, own) for matrix in self._doublings[0])
        for _ in range(_FOR_EVER_STEPS.bit_length()):
            if np.abs(M).max() < 1e-8:
                break
            Q, M = Q + M @ Q @ M.T, M @ M
        gathered: Floats = Q
        return gathered

    def _steps(self, age: int) -> Iterator[tuple[Floats, Floats]]:
        """M^k and the noise that k steps add, for powers of two k that add up to `age`."""
        doublings = self._doublings
        for bit in range(age.bit_length()):
            if bit == len(doublings):
                M, Q = doublings[-1]
                doublings.append((_limited(M @ M, 1e50), _limited(Q + M @ Q @ M.T, LARGEST_VARIANCE)))
            if age >> bit & 1:
                yield doublings[bit]

    def _propagate(self, age: int) -> Floats:
        # P[k+1] = M P[k] Mᵀ + Q
        covariance = self._worst_source
        for M, Q in self._steps(age):
            covariance = _limited(M @ covariance @ M.T + Q, LARGEST_VARIANCE)
        return covariance

    def _find_variances(self, age: int) -> list[float]:
        variances: list[float] = self._covariance_at(age).diagonal().tolist()
        return variances

    def _find_gain(self, age: int) -> list[float]:
        """For each mode, the root mean square of the rows of M^age."""
        power = np.eye(self._basis.states)
        for M, _ in self._steps(age):
            power = _limited(M @ power, 1e50)
        squares = self.per_mode(np.add, (power**2).sum(axis=1)) / [mode.size for mode in self._basis.modes]
        return list(map(math.sqrt, squares.tolist()))


def _coarse(age: int) -> int:
    """Rounded up to five bits, so that the tables stay small however long an estimate coasts."""
    if age < 32:
        return age
    unit = 1 << (age.bit_length() - 5)
    return -(-age // unit) * unit


def _limited(matrix: Floats, largest: float) -> Floats:
    return np.minimum(np.maximum(matrix, -largest), largest)
