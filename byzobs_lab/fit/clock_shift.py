"""By how many steps one series lags behind another that shows the same signal."""

import numpy as np

from byzobs.arrays import Floats

_CLEARLY_BETTER_SHARE = 0.7  # of the variance that is left unexplained with no shift
_LEAST_OVERLAP_SHARE = 0.5


def clock_shift(signal: Floats, reference: Floats, most_steps: int) -> int:
    """The steps by which to delay `reference` so that it fits `signal` best, or 0. NaN is missing."""
    length = 2 * len(signal)

    def spectra(series: Floats) -> list[Floats]:
        centred = np.nan_to_num(series - np.nanmean(series))
        return [np.fft.rfft(each, length) for each in (np.isfinite(series), centred, centred**2)]  # type: ignore[misc]

    if not np.isfinite(signal).any():
        return 0
    ours, theirs, reach = spectra(signal), spectra(reference), min(most_steps, len(signal) // 3)
    shifts = np.arange(-reach, reach + 1)
    # Each is a sum over the steps that both have, for every shift at once.
    count, x, y, xx, yy, xy = (
        np.fft.irfft(ours[a] * theirs[b].conj(), length)[shifts]
        for a, b in ((0, 0), (1, 0), (0, 1), (2, 0), (0, 2), (1, 1))
    )
    with np.errstate(all="ignore"):
        unexplained = 1 - (count * xy - x * y) ** 2 / ((count * xx - x * x) * (count * yy - y * y))
    unexplained = np.where((count >= _LEAST_OVERLAP_SHARE * count.max()) & (unexplained <= 1), unexplained, 1.0)
    # A daily cycle fits almost as well half a day or a day away, so the smaller shift wins a near tie.
    best = int(
        (unexplained + 1e-9 * np.abs(shifts) + 0.02 * unexplained * np.abs(shifts) / max(reach, 1)).argmin()
    )
    clear = unexplained[best] + 1e-9 < _CLEARLY_BETTER_SHARE * unexplained[reach]
    return int(shifts[best]) if clear else 0
