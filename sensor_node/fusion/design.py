"""Steady-state Kalman filters for any subset of the fused channels."""

from dataclasses import dataclass
from functools import lru_cache
from math import comb

import numpy as np

from byzobs.arrays import Bools, Floats
from byzobs.bundle.specs import SharedModel
from byzobs.numerics.gain import kalman_gain
from byzobs.numerics.observability import observability

_EXACT_SENSOR = 1e-6  # stands in for an R of zero, relative to the largest noise
_EXACT_PLANT = 1e-4  # stands in for a Q of zero, relative to the least noisy channel
_FLOORS = (0.0, 1e-9, 1e-6, 1e-3)  # a marginal mode that no noise drives has no gain until Q has a floor
_INVERTIBLE = 1e-9
_CACHED_BANKS = 4


@dataclass(frozen=True, eq=False)
class Filter:
    """z' = M (z + K (y − H z)). K has a column for every fused channel, and zeros for those not used."""

    used: Bools  # for each channel
    covered: Bools  # for each mode: do the used channels give an estimate of it?
    hidden: Floats | None  # projects onto the unstable part that they do not see
    P: Floats  # the covariance of the prediction
    K: Floats
    precision: Floats  # (H P Hᵀ + R)⁻¹ among the used channels, and the identity elsewhere


class Designer:
    """The model in modal coordinates, with each channel in units of its own noise."""

    def __init__(self, model: SharedModel) -> None:
        assert model.fusion is not None
        self._basis, self._tolerance = model.basis, model.settings.rank_tolerance
        basis, C = model.basis, model.fusion.C
        Q, R, size = _design_noise(C, model.Q, model.fusion.R, basis.balance)
        self.deviations: Floats = np.sqrt(np.diag(R))
        self.H: Floats = C @ basis.T / self.deviations[:, None]
        self.R: Floats = R / np.outer(self.deviations, self.deviations)
        self.Q: Floats = basis.T_inv @ Q @ basis.T_inv.T
        self._floor = size * np.eye(basis.states)
        kept = _CACHED_BANKS * comb(len(model.fusion.layout.origins), model.settings.f)
        self._designed = lru_cache(kept)(self._design)
        self._seen = lru_cache(kept)(self._see)
        self._distinct_rows, self._row_of_channel = np.unique(C, axis=0, return_inverse=True)

    def filter_for(self, shares: Floats) -> Filter | None:
        """`shares` gives each channel's share of the steps that have a reading. None if no filter is stable."""
        return self._designed(shares.tobytes())

    def residual_variances(self, found: Filter) -> Floats:
        """Of y − H z, for every channel."""
        variances: Floats = np.sum(self.H @ found.P * self.H, axis=1) + np.diag(self.R)
        return variances

    def _design(self, packed_shares: bytes) -> Filter | None:
        shares = np.frombuffer(packed_shares)
        used = shares > 0
        if not used.any():
            return None
        covered, kept = self._seen(frozenset(self._row_of_channel.ravel()[used].tolist()))
        H, R = self.H[used], self.R[np.ix_(used, used)]
        # A channel that is there one step in four tells about as much as one with four times the variance.
        thinned = R / np.sqrt(np.outer(shares[used], shares[used]))
        F = kept.T @ self._basis.M @ kept
        for floor in _FLOORS if len(F) else ():
            if solved := kalman_gain(F, H @ kept, kept.T @ (self.Q + floor * self._floor) @ kept, thinned):
                P = kept @ solved[1] @ kept.T
                precision, K = np.eye(len(used)), np.zeros_like(self.H.T)
                precision[np.ix_(used, used)] = inverse = np.linalg.pinv(H @ P @ H.T + R, hermitian=True)
                K[:, used] = P @ H.T @ inverse
                hidden = None if len(F) == len(P) else np.eye(len(P)) - kept @ kept.T
                return Filter(used, covered, hidden, P, K, precision)
        return None

    def _see(self, rows: frozenset[int]) -> tuple[Bools, Floats]:
        """The modes that these rows of C cover, and orthonormal coordinates for all that can be filtered."""
        basis = self._basis
        view = observability(basis, self._distinct_rows[sorted(rows)], self._tolerance)
        # A stable mode that nobody sees still gains from sharing its noise with those that are seen.
        stable = np.array([not mode.unstable for mode in basis.modes])[basis.mode_of_component]
        unseen = stable & ~view.coordinates.any(axis=1)
        return view.covered, np.hstack([view.coordinates, np.eye(basis.states)[:, unseen]])


def _design_noise(C: Floats, Q: Floats | None, R: Floats, balance: Floats) -> tuple[Floats, Floats, float]:
    """Q and R made fit for a design, and the largest variance in them, in the balanced states' units."""
    lengths = np.linalg.norm(C * balance, axis=1)
    channel_scale = np.where(lengths > 0, lengths, 1.0) ** 2
    Q = np.zeros((len(balance),) * 2) if Q is None else Q
    if not Q.any() and not R.any():
        R = np.diag(channel_scale)
    sensor_noise = np.diag(R) / channel_scale
    size = max(float((np.diag(Q) / balance**2).max()), float(sensor_noise.max()))
    if not Q.any():
        Q = _EXACT_PLANT * sensor_noise[sensor_noise > 0].min() * np.diag(balance**2)
    # Twin sensors make H P Hᵀ singular, so R must not be, nor vanish beside it.
    floor = _INVERTIBLE * (np.diag(R) + np.sum(C @ Q * C, axis=1))
    return Q, R + np.diag(np.where(sensor_noise > 0, floor, _EXACT_SENSOR * size * channel_scale)), size


@lru_cache(maxsize=1)
def designer_for(model: SharedModel) -> Designer:
    """Designs depend on the model alone, so the nodes of a simulation, and a node that reboots, share them."""
    return Designer(model)
