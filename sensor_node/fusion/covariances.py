"""The Riccati recursion of every filter in the bank, for whichever readings arrive.

It depends only on which readings are there, and not on their values. While that pattern stays the same and the
covariances change slowly, the gains are held for many steps, and in the end for good. Nodes in one process that
see the same patterns share the work.
"""

from collections import deque
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from hashlib import blake2b
from itertools import combinations
from weakref import WeakValueDictionary

import numpy as np

from byzobs.arrays import Bools, Floats, Ints, any_of
from byzobs.bundle.specs import SharedModel
from byzobs.fusion.model import FilterModel
from sensor_node.estimator import thresholds as limit

RELATIVE_FLOOR = 1e-12  # added to R, relative to H P Hᵀ, so that a wide P cannot swallow R by rounding
_FOREVER = 2**62
_BATCH_ENTRIES = 200_000  # filters are stepped in batches, to bound the memory for intermediate results
_RECENT_ENTRIES = 400_000


@dataclass(frozen=True, eq=False)
class Covariances:
    """The bank's covariances at one step, and the update that led to them. Arrays have one row per filter."""

    model: FilterModel
    key: bytes  # a digest of all the patterns so far
    P: Floats  # of the error in the predicted z
    present: bytes = b""  # the channels that had a reading in that update
    K: Floats = field(default_factory=lambda: np.zeros(0))  # z ← z + K r, where r = y − H z
    whitening: Floats = field(default_factory=lambda: np.zeros(0))  # takes r to each channel's unexplained part
    hold: int = 0  # for this many more steps with the same pattern, the same update will do
    lost: Bools | None = None  # [filter, component]: where the variance has grown to the ceiling, if anywhere
    _deviations: dict[bytes, tuple[Floats, Floats]] = field(default_factory=dict)

    @property
    def at_rest(self) -> bool:
        return self.hold == _FOREVER

    @cached_property
    def spread(self) -> Floats:
        """P Hᵀ."""
        return self.P @ self.model.H.T

    @cached_property
    def residual_deviations(self) -> Floats:
        """Of y − H z, for every channel."""
        deviations: Floats = np.sqrt(np.abs(np.vecdot(self.spread.mT, self.model.H)) + np.diag(self.model.R))
        return deviations

    @cached_property
    def least_residual_deviations(self) -> Floats:
        least: Floats = self.residual_deviations.min(axis=0)
        return least

    @cached_property
    def lone_channels(self) -> Bools | None:
        """Those that a filter without them can only guess at. None if there is none."""
        lone = self.residual_deviations.max(axis=0) > limit.LONE_FACTOR * self.least_residual_deviations
        return lone if any_of(lone) else None

    @cached_property
    def variances(self) -> Floats:
        """[filter, mode]: the largest among the mode's components."""
        return self.model.per_mode(np.diagonal(self.P, axis1=1, axis2=2))

    @cached_property
    def unresolved(self) -> Bools:
        """[filter, mode]: much of the prior's width is left."""
        return self.variances > limit.UNRESOLVED_SHARE * self.model.per_mode(self.model.wide)

    @cached_property
    def unknown(self) -> Bools:
        """[filter, mode]: the filter knows next to nothing."""
        return self.variances > limit.UNKNOWN_SHARE * self.model.per_mode(self.model.wide)

    @cached_property
    def unknown_counts(self) -> Ints | None:
        """How many modes are `unknown` to each filter, or None if none is to any."""
        return self.unknown.sum(axis=1) if self.unknown.any() else None

    def deviations(self, components: Bools) -> tuple[Floats, Floats]:
        """[filter, state]: of the error that these components of z cause in x. And each state's least."""
        key = components.tobytes()
        if key not in self._deviations:
            T = self.model.basis.T * components
            variances = np.vstack([np.vecdot(T @ self.P[batch], T) for batch in _batches(self.P)])
            self._deviations.clear()
            deviations = np.sqrt(np.abs(variances)) + 1e-300
            self._deviations[key] = deviations, deviations.min(axis=0)
        return self._deviations[key]


class Recursion:
    """There is one filter for each way to leave out f sensors."""

    def __init__(self, shared: SharedModel) -> None:
        assert shared.fusion is not None
        fusion, basis = shared.fusion, shared.basis
        self.model = FilterModel(basis, shared.Q, fusion)
        sensors = np.arange(len(fusion.layout.origins))
        self.keeps: Bools = np.array([~np.isin(sensors, out) for out in combinations(sensors, shared.settings.f)])
        self.uses: Bools = self.keeps[:, fusion.sensor_of_channel]  # [filter, channel]
        self.weights: Floats = self.uses.astype(float)
        self._group = np.array([mode.group for mode in basis.modes])[basis.mode_of_component]
        self._known: WeakValueDictionary[bytes, Covariances] = WeakValueDictionary()
        entries = len(self.keeps) * (basis.states + len(fusion.C)) ** 2
        self._recent: deque[Covariances] = deque(maxlen=min(_RECENT_ENTRIES // entries, fusion.layout.lag))

    def start(self, narrowed: bool) -> Covariances:
        prior = self.model.prior(narrowed)
        return Covariances(self.model, bytes([narrowed]), np.broadcast_to(prior, (len(self.keeps), *prior.shape)))

    def after(self, now: Covariances, present: Bools, held: int = 0) -> Covariances:
        """One step later, given a reading on each `present` channel. `now` has been reused for `held` steps."""
        pattern = present.tobytes()
        if held < now.hold and pattern == now.present:
            return now
        held = 0 if now.at_rest else held
        key = blake2b(now.key + pattern + held.to_bytes(2), digest_size=16).digest()
        if (following := self._known.get(key)) is None:
            self._known[key] = following = self._step(self._after_hold(now, held) if held else now, present, key)
            self._recent.append(following)
        return following

    def widened(self, now: Covariances, held: int, root: Floats) -> Covariances:
        """With the covariance of this root added to every filter's."""
        P = (self._after_hold(now, held) if held and not now.at_rest else now).P + root @ root.T
        key = blake2b(now.key + root.tobytes() + (0 if now.at_rest else held).to_bytes(2), digest_size=16).digest()
        return Covariances(self.model, key, P, b"", now.K, lost=now.lost)

    def _after_hold(self, now: Covariances, steps: int) -> Covariances:
        """P' = F P Fᵀ + W so many times, by doubling, where F = M (I − K H) and W = M K R Kᵀ Mᵀ + Q."""
        model, P = self.model, now.P.copy()
        for batch in _batches(P):
            L = model.M @ now.K[batch]
            F, W = model.M - L @ model.H, L @ model.R @ L.mT + model.Q
            for bit in range(steps.bit_length()):
                if bit:
                    F, W = F @ F, F @ W @ F.mT + W
                if steps >> bit & 1:
                    P[batch] = F @ P[batch] @ F.mT + W
        return Covariances(model, b"", P, now.present)

    def _step(self, now: Covariances, present: Bools, key: bytes) -> Covariances:
        filters, channels = self.uses.shape
        P, K = np.empty(now.P.shape), np.zeros(now.spread.shape)
        whitening = np.zeros((filters, channels, channels))
        there = np.flatnonzero(present)
        for batch in _batches(P):
            used = self.uses[batch][:, there]
            spread = now.spread[batch][:, :, there] * used[:, None, :]
            updated, K[batch, :, there], whitening[batch, there[:, None], there] = self._update(
                now.P[batch], spread, there, used
            )
            # P' = M P Mᵀ + Q
            predicted = self.model.M @ updated @ self.model.M.T + self.model.Q
            P[batch] = (predicted + predicted.mT) / 2
        lost = self._limit(P)
        change = np.diagonal(P, axis1=1, axis2=2) / np.diagonal(now.P, axis1=1, axis2=2) - 1
        pattern = present.tobytes()
        hold = _hold(-float(change.min()), float(change.max()), lost is None) if pattern == now.present else 0
        return Covariances(self.model, key, P, pattern, K, whitening, hold, lost)

    def _update(self, P: Floats, spread: Floats, there: Ints, used: Bools) -> tuple[Floats, Floats, Floats]:
        """The covariance after the readings, the gain, and the whitening."""
        H, diagonal = self.model.H[there], np.eye(len(there))
        both = used[:, :, None] & used[:, None, :]
        seen = H @ spread * both
        R = np.where(both, self.model.R[np.ix_(there, there)], diagonal) + RELATIVE_FLOOR * np.abs(seen) * diagonal
        # K = P Hᵀ (H P Hᵀ + R)⁻¹. To multiply by the inverse would lose too many digits while P is wide.
        solved = np.linalg.solve(seen + R, np.concatenate([spread.mT, diagonal * both], axis=2))
        K, precision = solved[:, :, : P.shape[1]].mT, solved[:, :, P.shape[1] :]
        # Joseph's form: (I − K H) P (I − K H)ᵀ + K R Kᵀ
        shrunk = P - K @ spread.mT
        updated = shrunk - (shrunk @ H.T - K @ R) @ K.mT
        scale = np.sqrt(np.abs(np.diagonal(precision, axis1=1, axis2=2)) + ~used)
        return updated, K, precision / scale[:, :, None]

    def _limit(self, P: Floats) -> Bools | None:
        """Scale down the modes of an eigenvalue together, which keeps the direction of what is unseen.

        Returns the components of the eigenvalues of which a filter knows nothing at all.
        """
        excess = np.diagonal(P, axis1=1, axis2=2) / (limit.CEILING_FACTOR * self.model.wide)
        lost = np.zeros(excess.shape, dtype=bool)
        for index in np.flatnonzero(excess.max(axis=1) > 1):
            largest = np.ones(self._group.max() + 1)
            np.maximum.at(largest, self._group, excess[index])
            scale = largest[self._group] ** -0.5
            P[index] *= np.outer(scale, scale)
            for group in np.flatnonzero(largest > 1):
                inside = self._group == group
                least = np.linalg.eigvalsh(P[index][np.ix_(inside, inside)])[0]
                lost[index, inside] = least > limit.UNKNOWN_SHARE * self.model.wide[inside].max()
        return lost if lost.any() else None


def _hold(fall: float, rise: float, bounded: bool) -> int:
    """For how many steps the gains may be held, given the fastest relative changes of a variance per step."""
    if fall < limit.RESTING_FALL_SHARE and rise < limit.RESTING_RISE_SHARE:
        return _FOREVER
    steps = min(
        limit.HELD_FALL_SHARE / max(fall, 1e-300), limit.HELD_RISE_SHARE / max(rise, 1e-300), limit.HELD_STEPS[1]
    )
    return int(steps) if bounded and steps >= limit.HELD_STEPS[0] else 0


def _batches(P: Floats) -> list[slice]:
    size = max(1, _BATCH_ENTRIES // P[0].size)
    return [slice(first, first + size) for first in range(0, len(P), size)]


@lru_cache(maxsize=1)
def recursion_for(shared: SharedModel) -> Recursion:
    """It depends on the model alone, so the nodes of a simulation, and a node that reboots, share it."""
    return Recursion(shared)
