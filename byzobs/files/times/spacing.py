"""The usual time between rows, and the check of a recording that is replayed with one row per step."""

import math

import numpy as np

from byzobs.arrays import Floats
from byzobs.errors import InputError
from byzobs.files.tables.cells import Numbers
from byzobs.files.tables.rows import Block
from byzobs.files.times.stamps import Spelling
from byzobs.files.times.time_column import TimeColumn, with_day_order

_SAMPLE_GAPS = 20_000
_CLOCK_ERROR = 0.02  # rows may be this much further apart than dt, or closer


def gaps_between(times: Floats) -> Floats:
    """The gaps between the distinct times, in time order."""
    return np.diff(np.unique(times.round(6)))


def usual_gaps(gaps: Floats) -> Floats:
    """The gaps that are one step long, give or take jitter."""
    median = np.sort(gaps)[(len(gaps) - 1) // 2]
    usual: Floats = gaps[np.abs(gaps - median) < median / 2]
    return usual


def usual_spacing(gaps: Floats) -> float:
    """The roundest number that the usual gaps agree with: 60 for 59.8, 60.3, 60.1, and 30.9 for 30.9, 30.9."""
    usual = usual_gaps(gaps)
    mean = float(usual.mean())
    tolerance = min(3 * float(usual.std()) / math.sqrt(len(usual)) + 1e-7, mean / 10)
    for grain in (86_400, 3600, 600, 60, *(10.0**power for power in range(1, -8, -1))):
        rounded = round(round(mean / grain) * grain, 7)
        if abs(rounded - mean) <= tolerance:
            return float(rounded)
    return mean


class SpacingCheck:
    """Follows the time column of a recording whose rows are taken as steps, to tell where the two disagree."""

    def __init__(self, column: TimeColumn) -> None:
        self._column = column
        self._unreadable = ""
        self._previous = math.nan
        self._sample: Floats = np.empty(0)
        self._forwards = self._backwards = 0
        self._shortest, self._longest = (math.inf, 0), (-math.inf, 0)  # a gap, and the line after it
        try:
            spelling = with_day_order(Spelling(), [column], may_guess=True)
            self._stamps = column.reader(spelling, Numbers(column.table.path, "\t"), lambda _: None)
        except InputError as error:
            self._unreadable = str(error)

    def take(self, block: Block) -> None:
        if self._unreadable:
            return
        try:
            times = self._stamps.convert(self._column.cells(block), block.place(self._column.indexes[0]))
        except InputError as error:
            self._unreadable = str(error)
            return
        gaps = np.diff(times, prepend=self._previous).round(6)
        self._previous = times[-1]
        known = np.flatnonzero(~np.isnan(gaps))
        if len(known):
            low, high = known[gaps[known].argmin()], known[gaps[known].argmax()]
            self._shortest = min(self._shortest, (gaps[low], block.lines[low]))
            self._longest = max(self._longest, (gaps[high], block.lines[high]), key=lambda pair: pair[0])
            self._forwards += int((gaps > 0).sum())
            self._backwards += int((gaps < 0).sum())
            self._sample = np.r_[self._sample, gaps[gaps > 0]][:_SAMPLE_GAPS]

    def disagreement(self, dt: float | None) -> str | None:
        """The first way in which the times say that a row is not a step."""
        (shortest, short_line), (longest, long_line) = self._shortest, self._longest
        if self._unreadable:
            return f"the times could not be checked ({self._unreadable.rstrip('.')})"
        if self._backwards and not self._forwards:
            return "the newest row comes first"
        if self._backwards:
            return f"line {short_line} goes back in time by {-shortest:g} s"
        if shortest == 0:
            return f"line {short_line} has the same time as the row above it"
        if not self._forwards:
            return None
        usual = usual_spacing(self._sample)
        if dt is not None and abs(usual - dt) > _CLOCK_ERROR * dt:
            return f"the rows are {usual:g} s apart and dt is {dt:g}"
        for gap, line in ((longest, long_line), (shortest, short_line)):
            if abs(gap - usual) > usual / 2:
                return f"line {line} comes {gap:g} s after the row above it, where the usual gap is {usual:g} s"
        return None
