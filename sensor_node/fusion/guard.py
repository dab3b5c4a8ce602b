"""LFRE as the guard: it holds under any number of f-local liars, and fusion may not stray far from it."""

import math
from functools import cached_property

import numpy as np

from byzobs.arrays import Bools, Floats
from byzobs.fusion.model import FilterModel
from byzobs.fusion.spec import GUARD_DEVIATIONS
from byzobs.health import BOUND_DEVIATIONS
from sensor_node.fusion.covariances import Covariances

SCREEN_DEVIATIONS = 8.0
_MUCH_BETTER = 4.0  # in variance
_ROUNDING = 1e-10  # relative to the size of the estimate


class Guard:
    """It covers the `modes` that LFRE vouches for. `covariance` is that of LFRE's error in z."""

    def __init__(self, model: FilterModel, modes: Bools, covariance: Floats | None) -> None:
        self._model, self.modes, self.covariance = model, modes, covariance
        self._components = components = modes[model.basis.mode_of_component]
        self._T = model.basis.T * components
        self._P = np.where(np.outer(components, components), 0.0 if covariance is None else covariance, 0.0)
        self._mean_square = abs(float(np.vdot(self._P, model.metric)))
        self.radius = GUARD_DEVIATIONS * math.sqrt(self._mean_square)
        self._compared, self._split = b"", (modes, ~components)

    def implausible(self, readings: Floats, lfre: Floats) -> Bools:
        """The screen: which readings lie far from what LFRE expected of them."""
        H, lfre = self._model.H, np.where(self._components, lfre, 0.0)
        far: Bools = np.abs(readings - H @ lfre) > self._reading_limits + _ROUNDING * (np.abs(H) @ np.abs(lfre))
        return far

    def admits(self, fused: Floats, lfre: Floats) -> bool:
        """False also if anything is not finite."""
        distance = math.hypot(*self._T.dot(fused - lfre).tolist())
        if distance <= self.radius:
            return True
        return distance <= self.radius + _ROUNDING * math.hypot(*self._T.dot(lfre).tolist()) < math.inf

    def knows_better(self, bank: Covariances, candidates: Bools) -> tuple[Bools, Bools]:
        """The modes to take from LFRE, and the components of z that are then left to the bank.

        Errors in different modes often cancel, and would not in a mixture. So a small gain is not worth it.
        """
        if (key := bank.key + candidates.tobytes()) != self._compared:
            worse = (bank.unresolved | (bank.variances > self._variance_limits))[candidates].any(axis=0)
            better = self.modes & (worse | self._model.exact)
            self._compared, self._split = key, (better, ~better[self._model.basis.mode_of_component])
        return self._split

    def bound(self, components: Bools) -> Floats:
        """LFRE's half-widths for the part of x that these components of z make."""
        T = self._T * components
        bound: Floats = BOUND_DEVIATIONS * np.sqrt(np.abs(np.vecdot(T @ self._P, T)))
        return bound

    @cached_property
    def _variance_limits(self) -> Floats:
        model = self._model
        spoiling = self._mean_square / model.per_mode(np.diag(model.metric))
        return np.maximum(_MUCH_BETTER * model.per_mode(np.diag(self._P)), spoiling)

    @cached_property
    def _reading_limits(self) -> Floats:
        """Infinite for a channel that sees a mode outside the guard."""
        H = self._model.H
        variances = np.abs(np.vecdot(H @ self._P, H)) + np.diag(self._model.R)
        outside = H**2 @ (self._model.wide * ~self._components) > variances
        return np.where(outside, np.inf, SCREEN_DEVIATIONS * np.sqrt(variances))
