"""A column of time stamps as seconds: since 1970 where they hold dates, and else from any origin."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from itertools import pairwise, repeat
from operator import sub

import numpy as np

from byzobs.arrays import Floats
from byzobs.errors import InputError
from byzobs.files.cures import key_cure
from byzobs.files.tables.cells import MISSING, Numbers, folded, to_number
from byzobs.files.text import shown
from byzobs.files.times.spellings import date_parts, is_clock, is_date, lacks_hours, parse_clock, parse_date
from byzobs.files.times.zones import in_named_zone, named_offset_in, offset_in, zone_cure

DAY_S = 86_400.0
_HOUR_S = 3600.0
# For each unit: the seconds in one, and the count on 1 January 1970.
UNITS = {
    "s": (1.0, 0),
    "ms": (1e-3, 0),
    "us": (1e-6, 0),
    "ns": (1e-9, 0),
    "min": (60.0, 0),
    "h": (3600.0, 0),
    "d": (DAY_S, 0),
    "excel": (DAY_S, 25_569),
    "datenum": (DAY_S, 719_529),
}
_UNIT_WORDS = {
    "s": "s sec secs second seconds",
    "ms": "ms msec msecs millisec millis millisecond milliseconds",
    "us": "us μs usec usecs μsec microsec micros microsecond microseconds",
    "ns": "ns nsec nsecs nanosec nanos nanosecond nanoseconds",
    "min": "min mins minute minutes",
    "h": "h hr hrs hour hours",
    "d": "d day days",
}
_UNIT_OF_WORD = {word: unit for unit, words in _UNIT_WORDS.items() for word in words.split()}
_YEAR_1990_S, _YEAR_2100_S = 631_152_000, 4_102_444_800
_LARGEST_S = 2.5e11  # near the year 9999, past which no date can be shown
_EPOCH = datetime(1970, 1, 1)

Place = Callable[[int], str]


@dataclass(frozen=True)
class Spelling:
    """What the scenario says about the stamps."""

    day_first: bool | None = None
    unit: str | None = None
    format: str | None = None  # for strptime
    zone: tzinfo | None = None  # of stamps that name none


def epoch_unit(count: float) -> str | None:
    """The unit in which `count` is a date from 1990 to 2100. The ranges of the four units do not overlap."""
    return next((u for u in ("s", "ms", "us", "ns") if _YEAR_1990_S <= count * UNITS[u][0] < _YEAR_2100_S), None)


def heading_words(heading: str) -> str:
    """A folded heading, with spaces between words that were joined. The unit "mS" stays one word."""
    spaced = folded(re.sub(r"(?<=[a-z])(?<![\W_][mun])(?=[A-Z])", " ", heading))
    return re.sub(r"(time|stamp)(?=[munμ]s|milli|micro|nano|sec)", r"\1 ", spaced)


def unit_in(heading: str) -> str | None:
    """The unit of time in a heading such as "time (ms)", "t_min", "timeMillis" or "TimeUS"."""
    words = re.findall(r"[^\W\d_]+", heading_words(heading))
    return None if "of" in words else next((_UNIT_OF_WORD[w] for w in words[::-1] if w in _UNIT_OF_WORD), None)


def _are_dates(cells: list[str], numeric: bool) -> bool:
    if numeric:  # such as 20260301100000
        return all(date_parts(cell) and is_date(cell) for cell in cells)
    return 2 * sum(map(is_date, cells)) > len(cells)


class StampReader:
    """Reads one column, block after block. `sample` holds some of its cells, and settles what kind they are."""

    def __init__(
        self,
        sample: Sequence[str],
        heading: str,
        spelling: Spelling,
        numbers: Numbers,
        warn: Callable[[str], None],
    ) -> None:
        self.dated = True
        self.utc_offset_s: int | None = None  # of the first stamp; None if it names no zone
        self._spelling, self._numbers, self._warn = spelling, numbers, warn
        self._epoch: datetime | None = None  # with a zone if the stamps have one
        self._previous = math.nan
        self._warned_of_jump = False
        self._unit = "s"
        self._heading_offset_s: int | None = None
        cells = [cell for cell in sample if folded(cell) not in MISSING]
        counts = sorted(count for cell in cells if (count := to_number(cell)) is not None)
        self._convert = self._dates
        if spelling.format and re.fullmatch(r"(?:%[HIMSfp]|[^%])+", spelling.format):
            self._choose_clock(cells, DAY_S if re.search("%[HI]", spelling.format) else _HOUR_S)
        elif spelling.format or (not spelling.unit and _are_dates(cells, numeric=2 * len(counts) > len(cells))):
            self._warn_of_short_year(cells)
            self._choose_zone(heading)
        elif 2 * sum(map(is_clock, cells)) > len(cells):
            self._choose_clock(cells, _HOUR_S if lacks_hours(cells[0]) else DAY_S)
        elif 2 * len(counts) > len(cells):
            self._convert = self._counts
            self._choose_unit(counts, heading)

    def convert(self, cells: list[str], place: Place) -> Floats:
        """Seconds, with NaN for an empty cell."""
        return self._convert(cells, place)

    def _choose_zone(self, heading: str) -> None:
        """An offset in the heading comes before time_zone. A name comes after it, as "CET" may mean CEST too."""
        self._heading_offset_s = offset_s = offset_in(heading)
        if offset_s is not None and self._spelling.zone:
            self._spelling = replace(self._spelling, zone=timezone(timedelta(seconds=offset_s)))
        elif offset_s is None and not self._spelling.zone:
            try:
                self._heading_offset_s = named_offset_in(heading)
            except InputError as doubt:
                self._warn(f"the stamps under {shown(heading)} are read as they stand, because {doubt}")

    def _choose_clock(self, cells: list[str], period_s: float) -> None:
        self._convert, self.dated, self._period_s = self._clocks, False, period_s
        forwards = [later > earlier for earlier, later in pairwise(cells) if later != earlier]
        self._direction = 1 if 2 * sum(forwards) >= len(forwards) else -1
        # Whether the times never start again. Minutes in no order cannot show where they would.
        self._elapsed = period_s == _HOUR_S and min(sum(forwards), forwards.count(False)) > 2 + len(forwards) / 3
        if not self._spelling.format:
            self._elapsed |= any(is_clock(cell) and parse_clock(cell) >= DAY_S + _HOUR_S for cell in cells)

    def _choose_unit(self, counts: list[float], heading: str) -> None:
        usual = counts[len(counts) // 2]
        stated = self._spelling.unit or unit_in(heading)
        self._unit = stated or epoch_unit(usual) or "s"
        scale, origin = UNITS[self._unit]
        self.dated = bool(origin) or _YEAR_1990_S <= usual * scale < _YEAR_2100_S
        if not self._spelling.unit and usual * scale >= _YEAR_2100_S and (unit := epoch_unit(usual)):
            self._warn(f"the times are too large for the unit in {shown(heading)}, and are read as {unit}.")
            self._unit, self.dated = unit, True
        self.utc_offset_s = 0 if self.dated and not origin else None
        for unit, program in (("excel", "a spreadsheet"), ("datenum", "MATLAB")):
            if not stated and 30 * 365 < usual - UNITS[unit][1] < 80 * 365:
                question = (
                    f"is the time {usual:.10g} a number of seconds, or a date as {program} counts days? "
                    + key_cure('Under [recording], write time_unit = "s"', time_unit="s")
                    + " or "
                    + key_cure(f'time_unit = "{unit}"', time_unit=unit)
                    + "."
                )
                if "dat" in heading.lower() or any(count != round(count, 3) for count in counts):
                    raise InputError(question)
                self._warn(f"{question} It is read as seconds.")

    def _counts(self, cells: list[str], place: Place) -> Floats:
        scale, origin = UNITS[self._unit]
        with np.errstate(over="ignore"):
            seconds = (self._numbers.convert(cells, place) - origin) * scale
        if (far := np.abs(seconds) > _LARGEST_S).any():
            at = int(far.argmax())
            raise InputError(
                f"{place(at)}: {shown(cells[at])} is thousands of years away, if its unit is {self._unit}. "
                f"Correct it, or {key_cure('set time_unit under [recording]', example=True, time_unit='us')}."
            )
        return seconds.round(3) if origin else seconds  # a count of days holds no finer time

    def _clocks(self, cells: list[str], place: Place) -> Floats:
        seconds = self._each(self._clock, cells, place)
        known, period_s = np.flatnonzero(~np.isnan(seconds)), self._period_s
        if not len(known):
            return seconds
        gaps = np.diff(seconds[known], prepend=seconds[known[0]] if math.isnan(self._previous) else self._previous)
        self._elapsed |= bool(seconds[known].max() >= period_s * 25 / 24)  # some clocks write 24:30 for 00:30
        if not self._elapsed:
            # A pause of over half an hour is common, so minutes are taken to go on in the file's direction.
            usual = 0.45 * self._direction if period_s == _HOUR_S else 0
            turns = np.cumsum(np.rint(usual - gaps / period_s))
            if turns.any():
                unit, turn = ("hour", "a full hour") if period_s == _HOUR_S else ("date", "midnight")
                self._warn_of_jump(
                    f"{place(known[(turns != 0).argmax()])}: the times have no {unit}, and are taken to pass "
                    f"{turn} here. If that is wrong, add the {unit}s."
                )
            seconds[known] += turns * period_s
        elif (back := gaps * self._direction < -DAY_S).any() and cells[at := known[back.argmax()]].count(":") == 1:
            cure = key_cure('write time_format = "%M:%S" under [recording]', time_format="%M:%S")
            raise InputError(
                f"{place(at)}: as hours and minutes, {shown(cells[at])} is over a day out of order. "
                f"If the times are minutes and seconds, {cure}."
            )
        self._previous = seconds[known[-1]]
        return seconds

    def _clock(self, cell: str) -> float:
        if not self._spelling.format:
            return parse_clock(cell)
        return (datetime.strptime(cell.strip(), self._spelling.format) - datetime(1900, 1, 1)).total_seconds()

    def _dates(self, cells: list[str], place: Place) -> Floats:
        if self._epoch is None:
            self._each(self._date, cells[:1], place)
        seconds = self._iso_dates(cells)
        if seconds is None:
            seconds = self._each(self._date, cells, place)
        if self._epoch is _EPOCH:  # the stamps name no zone
            if len(seconds) > 2 and self._heading_offset_s != 0:
                self._warn_of_clock_change(seconds, place)
            self.utc_offset_s = self._heading_offset_s
            seconds -= self._heading_offset_s or 0
        return seconds

    def _iso_dates(self, cells: list[str]) -> Floats | None:
        """The quick way, once the first stamp has shown whether they have a zone."""
        if self._epoch is None or self._spelling.format or self._spelling.zone:
            return None
        spans = map(sub, map(datetime.fromisoformat, cells), repeat(self._epoch))
        try:
            return np.fromiter(map(timedelta.total_seconds, spans), np.float64, len(cells))
        except (ValueError, TypeError):
            return None

    def _date(self, cell: str) -> float:
        spelling = self._spelling
        if spelling.format:
            moment = datetime.strptime(cell.strip(), spelling.format)
        else:
            moment, name = parse_date(cell, spelling.day_first is not False)
            if name and moment.tzinfo is None:
                moment = in_named_zone(moment, name, spelling.zone)
        if moment.tzinfo is None and spelling.zone:
            # When the clocks go back, an hour comes twice. The row above tells which one this is.
            early, late = (moment.replace(tzinfo=spelling.zone, fold=fold) for fold in (0, 1))
            nearer = abs(late.timestamp() - self._previous) < abs(early.timestamp() - self._previous)
            moment = late if nearer else early
        offset = moment.utcoffset()
        if self._epoch is None:
            self._epoch = _EPOCH if offset is None else _EPOCH.replace(tzinfo=UTC)
            self.utc_offset_s = None if offset is None else int(offset.total_seconds())
        if (offset is None) != (self._epoch.tzinfo is None):
            raise InputError(
                f"{shown(cell)} {'lacks' if offset is None else 'has'} a time zone, unlike the stamps above it. "
                + zone_cure('Say where the others were taken, as in time_zone = "Europe/Berlin" under [recording]')
                + "."
            )
        self._previous = (moment - self._epoch).total_seconds()
        return self._previous

    def _each(self, parse: Callable[[str], float], cells: list[str], place: Place) -> Floats:
        seconds = np.full(len(cells), np.nan)
        for at, cell in enumerate(cells):
            try:
                seconds[at] = parse(cell)
            except InputError as error:
                raise InputError(f"{place(at)}: {error}") from None
            except (ValueError, OverflowError):
                if folded(cell) not in MISSING:
                    style = "%d/%m/%Y %H:%M:%S"
                    cure = f'describe the stamps under [recording], as in time_format = "{style}"'
                    raise InputError(
                        f"{place(at)}: {shown(cell.strip())} cannot be read as a time. "
                        f"Correct it, or {key_cure(cure, example=True, time_format=style)}."
                    ) from None
        return seconds

    def _warn_of_short_year(self, cells: list[str]) -> None:
        parts = date_parts(cells[0]) if cells and not self._spelling.format else None
        if parts and parts.get("first") and len(parts["year"] or "") == 2:
            cure = key_cure("set time_format under [recording]", example=True, time_format="%y/%m/%d %H:%M:%S")
            self._warn(f"in {shown(cells[0])}, the year is taken to come last. If that is wrong, {cure}.")

    def _warn_of_clock_change(self, seconds: Floats, place: Place) -> None:
        """Summer time starts and ends early on a Sunday, and shows as a jump of one hour."""
        gaps = np.diff(seconds)
        usual = np.sort(gaps)[len(gaps) // 2]
        sunday_night = (seconds[1:] - 3 * DAY_S) % (7 * DAY_S) <= 4 * 3600  # 4 January 1970 was a Sunday
        jumps = sunday_night & (np.abs(np.abs(gaps - usual) - 3600) < min(abs(usual) / 2, 60))
        if jumps.any():
            cure = zone_cure('name the zone under [recording], as in time_zone = "Europe/Berlin"')
            self._warn_of_jump(
                f"{place(int(jumps.argmax()) + 1)}: the time jumps by one hour. If summer time began or ended "
                f"here, {cure}."
            )

    def _warn_of_jump(self, message: str) -> None:
        if not self._warned_of_jump:
            self._warn(message)
        self._warned_of_jump = True
