"""What a probe's readings tell of how it reports: in what steps, only on a change, or around a circle."""

import math

import numpy as np

from byzobs.arrays import Floats

_MOST_DIGITS = 6
_LEAST_REPORTS = 12
_TURNS = (360.0, 2 * math.pi)


def resolutions(readings: Floats) -> Floats:
    """For each column, the spacing of the values that it can give, or 0 if they keep to none.

    A column that shows no neighbouring levels takes the spacing of the other columns if its values fit that,
    and otherwise its last digit.
    """
    levels = [np.unique(column[np.isfinite(column)]) for column in readings.T]
    spacings = np.array([_spacing(each) for each in levels])
    shared = float(np.median(spacings[spacings > 0])) if spacings.any() else _spacing(np.unique(np.hstack(levels)))
    for column, each in enumerate(levels):
        if not spacings[column] and len(each):
            spacings[column] = shared if shared and _are_multiples(each, shared) else _last_digit(each)
    return spacings


def _spacing(levels: Floats) -> float:
    if len(levels) < 2:
        return 0.0
    gaps = np.diff(levels)
    least = float(gaps.min())
    # A logger that prints 0.0625 as 0.06 makes the gaps uneven.
    near = gaps[gaps < 1.25 * least]
    spacing = float(f"{near.mean():.4g}")
    return spacing if len(near) > len(gaps) / 2 and (len(near) > 1 or _are_multiples(levels, spacing)) else 0.0


def _are_multiples(values: Floats, step: float) -> bool:
    return bool(np.allclose(values / step, np.round(values / step), rtol=0, atol=1e-3))


def _last_digit(levels: Floats) -> float:
    sizes = (10.0**-digits for digits in range(_MOST_DIGITS + 1))
    return next((size for size in sizes if _are_multiples(levels, size) and np.abs(levels).max() >= size), 0.0)


def holding(column: Floats) -> tuple[float, float] | None:
    """If it reports only on a change: that change, and the longest silence in steps, which may be infinite."""
    at = np.flatnonzero(np.isfinite(column))
    if not _LEAST_REPORTS <= len(at) <= 0.7 * len(column):
        return None
    gaps, changes = np.diff(at), np.abs(np.diff(column[at]))
    moved, beats = changes[changes > 0], gaps[changes == 0]
    # A probe that just misses readings repeats itself after gaps of any length, and a slow one keeps its rhythm.
    if len(moved) < 2 or np.quantile(gaps, 0.9) < 2 * np.quantile(gaps, 0.1):
        return None
    change = float(f"{np.quantile(moved, 0.1):.4g}")
    if np.median(moved) > 2.5 * change or (len(beats) and np.quantile(beats, 0.2) < 0.8 * np.quantile(gaps, 0.99)):
        return None
    return change, float(gaps.max()) if len(beats) else math.inf


def turn(column: Floats) -> float | None:
    """If it jumps from one end of a circle to the other, the size of that circle."""
    values = column[np.isfinite(column)]
    moves = np.abs(np.diff(values))
    for size in _TURNS if len(values) >= _LEAST_REPORTS else ():
        spans = 0.9 * size < np.ptp(values) <= 1.001 * size
        if spans and moves.max() > 0.9 * size and not ((moves > 0.3 * size) & (moves < 0.7 * size)).any():
            return size
    return None
