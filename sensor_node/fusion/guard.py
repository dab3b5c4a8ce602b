"""LFRE as the guard: it holds under any number of f-local liars, and fusion may not stray far from it."""

import math

import numpy as np

from byzobs.arrays import Bools, Floats, Ints
from byzobs.bundle.specs import NodeSpec
from byzobs.fusion.bound import guard_bound, lfre_covariance
from byzobs.numerics.gain import ObserverDesign

_PLAUSIBLE_DEVIATIONS = 8.0
_ROUNDING = 1e-10  # relative to the size of the estimate


class Guard:
    """Its bounds hold for one set of levels, since a mode that comes over more hops is noisier."""

    def __init__(self, spec: NodeSpec, design: ObserverDesign | None, levels: Ints) -> None:
        model, fusion = spec.model, spec.model.fusion
        assert fusion is not None
        self._T = model.basis.T
        self._H = fusion.C @ self._T
        self._rounding = _ROUNDING * np.abs(self._H.T)
        covariance = lfre_covariance(model.basis, model.Q, fusion.source_covariance, design, spec.R, levels)
        self.bound = guard_bound(model.basis, covariance)
        variances = np.abs(np.sum(self._H @ covariance * self._H, axis=1)) + np.diag(fusion.R)
        self._reading_bounds = _PLAUSIBLE_DEVIATIONS * np.sqrt(variances)

    def plausible(self, readings: Floats, lfre: Floats) -> Bools:
        """Which readings lie near what LFRE expected of them. Both have a row a step."""
        near: Bools = np.abs(readings - lfre @ self._H.T) <= self._reading_bounds + np.abs(lfre) @ self._rounding
        return near

    def admits(self, fused: Floats, lfre: Floats) -> bool:
        """False also if anything is not finite."""
        distance = math.hypot(*self._T.dot(fused - lfre).tolist())
        if distance <= self.bound:
            return True
        return distance <= self.bound + _ROUNDING * math.hypot(*self._T.dot(lfre).tolist()) < math.inf
