"""Q, R and the offsets that make the readings likeliest."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from byzobs.arrays import Bools, Floats
from byzobs_lab.fit.kalman import Evidence, Noise, smooth
from byzobs_lab.fit.offsets import best_offsets
from byzobs_lab.fit.sample import MIN_READINGS, Sample

_MOST_PASSES = 25
_SETTLED = 0.03  # the relative change of any variance in one pass
_LONGEST_STRIDE = 8.0
_LEAST_R_PER_Q = 1e-8  # below this the filter would lose its precision


def first_guess(sample: Sample, shape: Floats) -> Noise:
    """About equal trust in every sensor. A stuck one looks free of noise, and must not be believed for it."""
    jitter = np.array([_jitter(column[np.isfinite(column)]) for column in sample.series.T])
    gains = np.maximum(np.square(sample.C).sum(axis=1), 1e-200)
    jitter = np.maximum(jitter, sample.sheet.dead_band**2 / 12)
    usual = float(np.median((jitter / gains)[jitter > 0]))
    R = np.maximum(jitter, usual * gains)
    Q = shape * 0.1 * usual / np.diag(shape).max()
    return Noise(Q, R, np.zeros(len(R)), np.zeros((len(sample.y), len(Q))))


def _jitter(values: Floats) -> float:
    """Roughly the variance of white noise, from second differences, which cancel a smooth signal."""
    bends = np.abs(np.diff(values, 2))
    return float(np.median(bends[bends > 0])) ** 2 / 2.7 if bends.any() else 0.0


def most_likely(
    sample: Sample,
    noise: Noise,
    used: Bools,
    least_R: Floats,
    wander: Floats,
    *,
    each_state: bool,
    most_R: Floats | None = None,
    on_pass: Callable[[], None],
) -> tuple[Noise, Evidence]:
    """Scale each variance by the ratio of what is seen to what is expected, until the two agree.

    Q keeps its shape, unless `each_state` gives each entry of its diagonal a scale of its own.
    """
    counts = used.sum(axis=(0, 1))
    noise = replace(noise, R=np.clip(noise.R, least_R, most_R))
    evidence = smooth(sample, noise, used)
    stride, last = np.ones(len(noise.Q)), np.zeros(len(noise.Q))
    for _ in range(_MOST_PASSES):
        noise = replace(noise, starts=evidence.starts, offset=best_offsets(noise, evidence, counts, wander))
        evidence = smooth(sample, noise, used)
        change = _log_ratio_for_Q(noise.Q, evidence, each_state)
        # The plain update creeps where Q is small, so it strides further for as long as it keeps its direction.
        stride = np.where(change * last > 0, np.minimum(2 * stride, _LONGEST_STRIDE), np.maximum(stride / 4, 1))
        last = change
        root = np.exp(np.where(np.abs(change) > 1, change, np.clip(change * stride, -1, 1)) / 2)
        Q = noise.Q * np.outer(root, root)
        ratio = np.where(counts >= MIN_READINGS, evidence.R_seen / np.maximum(evidence.R_expected, 1e-12), 1.0)
        precision = _LEAST_R_PER_Q * ((sample.C @ Q) * sample.C).sum(axis=1)
        R = np.maximum(np.clip(noise.R * np.maximum(ratio, 1e-6), least_R, most_R), precision)
        moved = max(np.abs(np.log(R / noise.R)).max(), 2 * np.abs(np.log(root)).max())
        noise = replace(noise, Q=Q, R=R)
        on_pass()
        if moved < _SETTLED:
            break
    return noise, evidence


def _log_ratio_for_Q(Q: Floats, evidence: Evidence, each_state: bool) -> Floats:
    seen, expected = ((Q * part).sum(axis=1) for part in (evidence.Q_seen, evidence.Q_expected))
    if not each_state:
        seen, expected = np.full(len(Q), seen.sum()), np.full(len(Q), expected.sum())
    # `expected` counts the degrees of freedom that this noise explains. With almost none, it cannot be told.
    change = np.log(np.maximum(seen, 1e-6 * expected + 1e-300) / np.maximum(expected, 1e-300))
    return np.where((expected < 0.1) & (change < 0), 0.0, change)
