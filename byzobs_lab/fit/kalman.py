"""A central Kalman filter and smoother, run on all the stretches of a sample at once.

The smoother is the disturbance smoother of Durbin and Koopman. It inverts neither Q nor A, so it takes
a singular Q. Channels are scaled to unit noise, and a missing reading is a row of zeros in C.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from byzobs.arrays import Bools, Floats
from byzobs_lab.fit.sample import Sample

_WIDE = 1e6  # the prior's variance, in units of what one reading leaves


@dataclass(frozen=True, eq=False)
class Noise:
    """What is being fitted."""

    Q: Floats
    R: Floats  # one variance per channel
    offset: Floats  # one per channel, on top of the scenario's own
    starts: Floats  # the mean of the prior, for each stretch


@dataclass(frozen=True, eq=False)
class Evidence:
    """Each `seen` is a sum of squares, and each `expected` is its mean if the model's noise is right.

    The likelihood is at its peak where the two are equal.
    """

    R_seen: Floats
    R_expected: Floats
    Q_seen: Floats  # a matrix; weigh both with a part of Q to judge that part
    Q_expected: Floats
    offset_gradient: Floats
    offset_information: Floats
    starts: Floats
    uncertainty: Floats  # for each channel, the usual deviation of its prediction


@dataclass(frozen=True, eq=False)
class _Step:
    """One step of the filter. The last axis of `x` and `innovation` holds the cases that share a covariance."""

    C: Floats
    innovation: Floats
    F_inverse: Floats
    gain: Floats
    x: Floats  # x and P are those after the step's readings
    P: Floats


def smooth(sample: Sample, noise: Noise, used: Bools) -> Evidence:
    """Weigh the `used` readings against the model."""
    A, (channels, states) = sample.A, sample.C.shape
    # One more case per channel: a unit offset. The filter is linear, so these give the offsets' normal equations.
    normal = np.zeros((channels + 1, channels + 1))
    stored, variances = [], []
    for step in _filter(sample, noise, used, smoothing=True):
        weighted = step.F_inverse @ step.innovation
        normal += step.innovation.reshape(-1, channels + 1).T @ weighted.reshape(-1, channels + 1)
        stored.append((step.C, step.F_inverse, A @ step.gain, weighted[..., :1].copy()))
        variances.append(((sample.C @ step.P) * sample.C).sum(axis=-1))
    r, N = np.zeros((len(used), states, 1)), np.zeros((len(used), states, states))
    Q_seen, Q_expected = np.zeros((2, states, states))
    errors, spreads = [], []
    for C, F_inverse, K, weighted in reversed(stored):
        Q_seen += r[..., 0].T @ r[..., 0]
        Q_expected += N.sum(axis=0)
        # u = F⁻¹ v − Kᵀ r is the smoothed noise of the reading, and D = F⁻¹ + Kᵀ N K is its variance.
        u = weighted - K.mT @ r
        errors.append(u[..., 0])
        spreads.append(F_inverse.diagonal(axis1=1, axis2=2) + (K * (N @ K)).sum(axis=1))
        L = A - K @ C
        r = C.mT @ u + A.T @ r
        N = C.mT @ F_inverse @ C + L.mT @ N @ L
    backwards = used.swapaxes(0, 1)[::-1]
    return Evidence(
        R_seen=(np.square(errors) * backwards).sum(axis=(0, 1)),
        R_expected=(np.array(spreads) * backwards).sum(axis=(0, 1)),
        Q_seen=Q_seen,
        Q_expected=Q_expected,
        offset_gradient=normal[1:, 0],
        offset_information=normal[1:, 1:],
        starts=noise.starts + r[..., 0] * _prior_variances(sample, noise),
        uncertainty=np.sqrt(np.median(np.abs(variances).swapaxes(0, 1)[used.any(axis=2)], axis=0)),
    )


def predict(sample: Sample, noise: Noise, used: Bools) -> tuple[Floats, Floats]:
    """C x̂ for every channel and step from the `used` readings, and its variance. `used` may stack several."""
    means, variances = [], []
    for step in _filter(sample, noise, used, smoothing=False):
        means.append(step.x[..., 0] @ sample.C.T)
        variances.append(((sample.C @ step.P) * sample.C).sum(axis=-1))
    return np.stack(means, axis=-2), np.abs(np.stack(variances, axis=-2))


def _filter(sample: Sample, noise: Noise, used: Bools, *, smoothing: bool) -> Iterator[_Step]:
    A, (channels, states) = sample.A, sample.C.shape
    identity, batch = np.eye(channels), used.shape[:-2]
    weights = used / np.sqrt(noise.R)
    readings = np.where(used, sample.y - noise.offset, 0.0) * weights
    prior = _prior_variances(sample, noise)
    ceiling = 100 * prior
    P = np.broadcast_to(np.diag(prior), (*batch, states, states))
    x = np.zeros((*batch, states, 1 + channels * smoothing))
    x[..., 0] = noise.starts
    for k in range(used.shape[-2]):
        C = weights[..., k, :, None] * sample.C
        innovation = -(C @ x)
        innovation[..., 0] += readings[..., k, :]
        if smoothing:
            innovation[..., 1:] += weights[..., k, :, None] * identity
        CP = C @ P
        F_inverse = np.asarray(np.linalg.inv(CP @ C.mT + identity), dtype=float)
        gain = CP.mT @ F_inverse
        x = x + gain @ innovation
        # Joseph's form, which stays positive under the wide prior.
        kept = np.eye(states) - gain @ C
        P = kept @ P @ kept.mT + gain @ gain.mT
        yield _Step(C, innovation, F_inverse, gain, x, P)
        x = A @ x
        x[..., 0] += sample.drive[:, k]
        P = A @ P @ A.T + noise.Q
        if not smoothing:
            # With sensors left out, a state may be hidden. It then stays unknown, and never overflows.
            shrink = np.sqrt(ceiling / np.maximum(P.diagonal(axis1=-2, axis2=-1), ceiling))
            P = P * shrink[..., None] * shrink[..., None, :]


def _prior_variances(sample: Sample, noise: Noise) -> Floats:
    """Wide, and in the units of each state: from the first step at which the readings show that state."""
    rows = sample.C / np.sqrt(noise.R + ((sample.C @ noise.Q) * sample.C).sum(axis=1))[:, None]
    information = np.zeros(len(sample.A))
    for _ in range(min(len(sample.A), 8)):
        information += np.square(rows).sum(axis=0)
        rows = rows @ sample.A
    least = max(information.max() * 1e-12, 1e-280)
    variances: Floats = _WIDE * (1 / np.maximum(information, least) + np.diag(noise.Q))
    return variances
