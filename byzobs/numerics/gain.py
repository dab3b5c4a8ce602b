"""Design of the local observer's gain."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from byzobs.arrays import Floats
from byzobs.errors import InputError
from byzobs.numerics.modes import UNIT_CIRCLE_TOLERANCE, ModalBasis
from byzobs.numerics.observability import Observability, observability, spectral_radius

_BRISK_RADIUS = 0.85  # an error that decays this fast needs no better design
_EXACT_CHANNEL = 1e-12  # stands in for a variance of zero, as a share of the largest noise
_UNDRIVEN_SHARES = (1e-10, 1e-6, 1e-2)  # likewise for a marginal mode that no noise drives
_STABLE_RADIUS = 1 - 1e-12


@dataclass(frozen=True, eq=False)
class Riccati:
    """The weights of the Riccati recursion, and the prediction covariance of the steady gain."""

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
    riccati: Riccati | None  # None if the user's gain is the only stable one that was found
    optimal: bool = False  # the weights are the true Q and R, so the recursion is the Kalman filter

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
    channel_lengths = np.linalg.norm(C * basis.balance, axis=1)
    channel_scale = np.diag(np.where(channel_lengths > 0, channel_lengths, 1.0) ** 2)
    found = None
    if Q is not None and R is not None and (Q.any() or R.any()):
        found = _kalman_design(view, F, H, from_plant @ Q @ from_plant.T, R, channel_scale)
    found = found or _nominal_design(view, F, H, from_plant, channel_scale)
    if gain is not None:
        # The weights of the other design still serve while readings are missing.
        design = ObserverDesign(view, F, H, from_plant @ gain, found.riccati if found else None)
        if design.radius >= _STABLE_RADIUS:
            raise InputError(
                f"gain does not stabilise the observer: A − L C keeps an eigenvalue of size "
                f"{design.radius:.6g} among those that the sensor sees. Change gain, or leave it out."
            )
        return design
    if found is None:
        raise InputError(
            "no stable observer was found, because the sensor sees some mode very weakly. "
            "Raise rank_tolerance under [estimator] so that it counts as unseen, or give a gain."
        )
    return found


def _kalman_design(
    view: Observability, F: Floats, H: Floats, Q: Floats, R: Floats, channel_scale: Floats
) -> ObserverDesign | None:
    """A channel with no noise makes the equation singular, so R gets a floor.

    The gain of a marginal mode that no noise drives falls for ever. Q gets a floor too, to give it an end.
    """
    largest = max(float(np.abs(Q).max()), float((np.diag(R) / np.diag(channel_scale)).max()))
    floored = R + np.diag(1e-9 * np.diag(R)) + _EXACT_CHANNEL * largest * channel_scale
    regular = np.linalg.eigvalsh(R / np.sqrt(np.outer(*2 * [np.diag(floored)])))[0] > 1e-9
    R = R if regular else floored
    for share in (0.0, *_UNDRIVEN_SHARES):
        if solved := kalman_gain(F, H, Q + share * largest * np.eye(len(Q)), R):
            design = ObserverDesign(view, F, H, solved[0], Riccati(Q, R, solved[1]), optimal=True)
            if design.radius < 1 - UNIT_CIRCLE_TOLERANCE:
                return design
    return None


def _nominal_design(
    view: Observability, F: Floats, H: Floats, from_plant: Floats, channel_scale: Floats
) -> ObserverDesign | None:
    best: ObserverDesign | None = None
    for Q, R in _unit_weights(from_plant, H, channel_scale):
        if solved := kalman_gain(F, H, Q, R):
            found = ObserverDesign(view, F, H, solved[0], Riccati(Q, R, solved[1]))
            if best is None or 1 - found.radius > 1.2 * (1 - best.radius):
                best = found
        if best and best.radius < _BRISK_RADIUS:
            break
    return best


def _unit_weights(from_plant: Floats, H: Floats, channel_scale: Floats) -> Iterator[tuple[Floats, Floats]]:
    """Unit weights in the user's units, then in units that undo bad scaling."""
    yield from_plant @ from_plant.T, np.eye(len(H))
    yield np.eye(len(from_plant)), channel_scale
    visibility = ((H**2) / np.diag(channel_scale)[:, None]).sum(axis=0)
    yield np.diag(1 / np.where(visibility > 1e-20, visibility, 1.0)), channel_scale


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
    return K @ gathered_for_ever(design.closed_loop, covariance) @ K.T


def bias_gain(design: ObserverDesign) -> Floats:
    """[component of z, channel]: how far a lasting error of 1 in a reading moves the estimate, at most."""
    K = design.observability.coordinates
    predicted = np.linalg.solve(np.eye(len(design.F)) - design.closed_loop, design.L)
    # Just after a reading the estimate is nearer to it.
    filtered = predicted + filter_gain(design) @ (np.eye(len(design.H)) - design.H @ predicted)
    gain: Floats = np.where(np.abs(K @ filtered) > np.abs(K @ predicted), K @ filtered, K @ predicted)
    return gain


def filter_gain(design: ObserverDesign) -> Floats:
    """The steady P Hᵀ (H P Hᵀ + R)⁻¹, which takes a reading into the estimate of its own step."""
    if design.riccati is None:
        return np.zeros_like(design.L)
    spread = design.H @ design.riccati.P
    return np.asarray(np.linalg.solve(spread @ design.H.T + design.riccati.R, spread).T, dtype=float)


def gathered_for_ever(decay: Floats, covariance: Floats) -> Floats:
    """The sum of decay^k · covariance · (decay^k)ᵀ over all k."""
    with np.errstate(all="ignore"):
        total: Floats = _by_doubling(decay, covariance)
        if not np.isfinite(total).all():
            # Under a huge gain, rounding makes the squares unstable. A triangular matrix keeps its eigenvalues.
            triangle, U = scipy.linalg.schur(decay, output="complex")
            total = (U @ _by_doubling(triangle, U.conj().T @ covariance @ U) @ U.conj().T).real
    return total


def _by_doubling(decay: NDArray[Any], covariance: NDArray[Any]) -> NDArray[Any]:
    for _ in range(45):
        if np.abs(decay).max(initial=0.0) < 1e-8 or not covariance.any():
            break
        covariance, decay = covariance + decay @ covariance @ decay.conj().T, decay @ decay
    return covariance
