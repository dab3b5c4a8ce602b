"""Design of the local observer's gain."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from byzobs.arrays import Floats
from byzobs.errors import InputError
from byzobs.numerics.modes import UNIT_CIRCLE_TOLERANCE, ModalBasis
from byzobs.numerics.observability import Observability, observability, spectral_radius

_BRISK_RADIUS = 0.85  # an error that decays this fast needs no better design
_UNDRIVEN_SHARE = 0.01  # of the largest process noise
_STABLE_RADIUS = 1 - 1e-12


@dataclass(frozen=True, eq=False)
class Riccati:
    """The weights of a Riccati design, and its steady prediction covariance."""

    Q: Floats
    R: Floats
    P: Floats


@dataclass(frozen=True, eq=False)
class ObserverDesign:
    """ξ' = F ξ + L (y − H ξ), where ξ = Kᵀ z is all that the sensor sees."""

    observability: Observability
    F: Floats
    H: Floats
    L: Floats
    riccati: Riccati | None  # None for a gain that the user gave

    @cached_property
    def closed_loop(self) -> Floats:
        return self.F - self.L @ self.H

    @cached_property
    def radius(self) -> float:
        """The factor by which the error shrinks each step."""
        return spectral_radius(self.closed_loop)


def design_observer(
    basis: ModalBasis, C: Floats, Q: Floats | None, R: Floats | None, gain: Floats | None, tolerance: float
) -> ObserverDesign:
    """The user's gain, else steady-state Kalman from Q and R, else a Riccati design with unit weights.

    Q and `gain` are in the plant's coordinates.
    """
    view = observability(basis, C, tolerance)
    K = view.coordinates
    F, H, from_plant = K.T @ basis.M @ K, C @ basis.T @ K, K.T @ basis.T_inv
    if not len(F):
        return ObserverDesign(view, F, H, H.T, None)
    if gain is not None:
        design = ObserverDesign(view, F, H, from_plant @ gain, None)
        if design.radius >= _STABLE_RADIUS:
            raise InputError(
                f"gain does not stabilise the observer: A − L C keeps an eigenvalue of size "
                f"{design.radius:.6g} among those that the sensor sees. Change gain, or leave it out."
            )
        return design

    channel_lengths = np.linalg.norm(C * basis.balance, axis=1)
    channel_scale = np.diag(np.where(channel_lengths > 0, channel_lengths, 1.0) ** 2)
    if Q is not None and R is not None:
        for weights in _noise_weights(from_plant @ Q @ from_plant.T, R, channel_scale):
            kalman = _riccati_design(view, F, H, *weights)
            if kalman and kalman.radius < 1 - UNIT_CIRCLE_TOLERANCE:
                return kalman
    best: ObserverDesign | None = None
    for weights in _unit_weights(from_plant, H, channel_scale):
        found = _riccati_design(view, F, H, *weights)
        if found and (best is None or 1 - found.radius > 1.2 * (1 - best.radius)):
            best = found
        if best and best.radius < _BRISK_RADIUS:
            break
    if best is None:
        raise InputError(
            "no stable observer was found, because the sensor sees some mode very weakly. "
            "Raise rank_tolerance under [estimator] so that it counts as unseen, or give a gain."
        )
    return best


def _noise_weights(Q: Floats, R: Floats, channel_scale: Floats) -> Iterator[tuple[Floats, Floats]]:
    """The true covariances, and then with floors.

    A channel with no noise makes the equation singular. A marginal mode that no noise drives gets no
    gain, and would keep its starting error for ever.
    """
    yield Q, R
    R = R + np.diag(
        1e-9 * np.diag(R) + 1e-12 * (np.diag(R) / np.diag(channel_scale)).max() * np.diag(channel_scale)
    )
    yield Q, R
    yield Q + _UNDRIVEN_SHARE * np.abs(Q).max() * np.eye(len(Q)), R


def _unit_weights(from_plant: Floats, H: Floats, channel_scale: Floats) -> Iterator[tuple[Floats, Floats]]:
    """Unit weights in the user's units, then in units that undo bad scaling."""
    yield from_plant @ from_plant.T, np.eye(len(H))
    yield np.eye(len(from_plant)), channel_scale
    visibility = ((H**2) / np.diag(channel_scale)[:, None]).sum(axis=0)
    yield np.diag(1 / np.where(visibility > 1e-20, visibility, 1.0)), channel_scale


def _riccati_design(view: Observability, F: Floats, H: Floats, Q: Floats, R: Floats) -> ObserverDesign | None:
    solved = kalman_gain(F, H, Q, R)
    return None if solved is None else ObserverDesign(view, F, H, solved[0], Riccati(Q, R, solved[1]))


def kalman_gain(F: Floats, H: Floats, Q: Floats, R: Floats) -> tuple[Floats, Floats] | None:
    """The steady predictor gain L = F P Hᵀ (H P Hᵀ + R)⁻¹ and P, or None if no stable one is found."""
    # Doubling goes first: at 500 states it takes a tenth of the time of the QZ method.
    for solve in (_solve_by_doubling, scipy.linalg.solve_discrete_are):
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
                P = np.asarray(solve(F.T, H.T, (Q + Q.T) / 2, R), dtype=float)
                L = np.asarray(np.linalg.solve(H @ P @ H.T + R, H @ P @ F.T).T, dtype=float)
                if spectral_radius(F - L @ H) < _STABLE_RADIUS:
                    return L, P
        except ValueError:  # which includes LinAlgError
            continue
    return None


def _solve_by_doubling(A: Floats, B: Floats, Q: Floats, R: Floats) -> Floats:
    """The structure-preserving doubling algorithm: round i gives 2^i steps of the Riccati recursion."""
    size = len(A)
    G, P = B @ np.linalg.solve(R, B.T), Q
    for _ in range(45):
        solved = np.linalg.solve(np.eye(size) + G @ P, np.hstack([A, G]))
        P = P + A.T @ P @ solved[:, :size]
        G = G + A @ solved[:, size:] @ A.T
        A = A @ solved[:, :size]
        P, G = (P + P.T) / 2, (G + G.T) / 2
        if not np.abs(A).max() > 1e-10:
            return P
    raise np.linalg.LinAlgError("the Riccati recursion does not settle")


def error_covariance(design: ObserverDesign, basis: ModalBasis, Q: Floats | None, R: Floats | None) -> Floats:
    """The steady covariance that noise leaves in the observer's estimate of z."""
    K = design.observability.coordinates
    from_plant = K.T @ basis.T_inv
    covariance = np.zeros_like(design.F)
    if Q is not None:
        covariance += from_plant @ Q @ from_plant.T
    if R is not None:
        covariance += design.L @ R @ design.L.T
    decay = design.closed_loop
    for _ in range(45):
        if np.abs(decay).max(initial=0.0) < 1e-8 or not covariance.any():
            break
        covariance, decay = covariance + decay @ covariance @ decay.T, decay @ decay
    return K @ covariance @ K.T
