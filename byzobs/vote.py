"""One value and its bound from several, of which f may be lies. Nodes use it, and so do the readers of a run."""

import numpy as np

from byzobs.arrays import Floats


def vote(values: Floats, bounds: Floats, f: int) -> tuple[Floats, Floats]:
    """The second-last axis follows the voters. NaN abstains, and fewer than 2f+1 voters give NaN.

    The value is the mean without the f highest and the f lowest. Every honest interval holds the truth, so the
    truth is above the (f+1)-th highest lower end, and below the (f+1)-th lowest upper end. The bound reaches
    both. It adds the RMS distance to the values that are kept, since the voters' bounds may be only guesses.
    """
    ranked = np.sort(values, axis=-2)  # NaN goes last
    if ranked.shape[-2] <= 2 * f:
        return np.full((2, *ranked.shape[:-2], ranked.shape[-1]), np.nan)  # type: ignore[return-value]
    count = ranked.shape[-2] - np.isnan(ranked).sum(axis=-2, keepdims=True)
    rank = np.arange(ranked.shape[-2])[:, None]
    kept = (rank >= f) & (rank < count - f)
    with np.errstate(all="ignore"):
        value = np.where(kept, ranked / (count - 2 * f), 0.0).sum(axis=-2, keepdims=True)
        value = np.where(count > 2 * f, value, np.nan)
        spread = np.hypot.reduce(np.where(kept, (ranked - value) / np.sqrt(count - 2 * f), 0.0), axis=-2)
        below, above = (np.sort(bounds + side * (values - value), axis=-2)[..., f, :] for side in (-1, 1))
    return value[..., 0, :], np.maximum(np.abs(below), np.abs(above)) + spread
