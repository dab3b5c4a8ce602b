"""The sensors' offsets, from how they differ from each other and from the model."""

import numpy as np

from byzobs.arrays import Floats
from byzobs_lab.fit.kalman import Evidence, Noise

# A pattern of offsets counts as unknown if the recording says less of it than this share of its readings would.
_UNKNOWN_SHARE = 1e-3
_SIGNIFICANT = 4.0  # standard errors
_REWEIGHTINGS = 100


def best_offsets(noise: Noise, evidence: Evidence, counts: Floats, wander: Floats) -> Floats:
    """The likeliest offsets, given `counts` readings per channel.

    No recording shows an offset that all the sensors share, because a different state explains it as well.
    Of the offsets that fit equally, this takes those with the least sum of magnitudes. For probes of one
    quantity, the median offset is then zero. Differences within the variance `wander` are averaged instead.
    """
    live = counts > 0
    unit = np.sqrt(noise.R / np.maximum(counts, 1))[live]
    shares, patterns = np.linalg.eigh(evidence.offset_information[np.ix_(live, live)] * np.outer(unit, unit))
    known = shares > _UNKNOWN_SHARE
    change = patterns[:, known] @ (patterns[:, known].T @ (evidence.offset_gradient[live] * unit) / shares[known])
    scale = np.maximum(evidence.uncertainty[live], unit * 1e-6)
    free = patterns[:, ~known] * (unit / scale)[:, None]
    resolution = np.sqrt(unit**2 + 9 * wander[live]) / scale
    offsets = np.zeros(len(counts))
    offsets[live] = _smallest((noise.offset[live] + change * unit) / scale, free, resolution) * scale
    return offsets


def _smallest(values: Floats, free: Floats, resolution: Floats) -> Floats:
    """values + free t, with the least sum of magnitudes, by reweighted least squares."""
    weights = np.ones(len(values))
    for _ in range(_REWEIGHTINGS if free.size else 0):
        values = values - free @ np.linalg.lstsq(free * weights[:, None], values * weights)[0]
        weights = 1 / np.sqrt(np.hypot(values, np.median(resolution)))
    return values


def significant(offsets: Floats, R: Floats, counts: Floats) -> Floats:
    """Zero in place of each offset that chance alone explains."""
    return np.where(np.abs(offsets) > _SIGNIFICANT * np.sqrt(R / np.maximum(counts, 1)), offsets, 0.0)
