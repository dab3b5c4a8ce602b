"""Time-stamped files joined by time, with their readings placed on steps."""

import math
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone

import numpy as np

from byzobs.arrays import Floats
from byzobs.errors import InputError, listed, located
from byzobs.files.cures import key_cure
from byzobs.files.sizes import MAX_GRID_CELLS, MAX_GRID_STEPS
from byzobs.files.tables.readings import Channel
from byzobs.files.text import nearest, note, shown, warn
from byzobs.files.times.grid import StepGrid
from byzobs.files.times.spacing import usual_spacing
from byzobs.files.times.stamped_file import StampedFile
from byzobs.files.times.stamps import DAY_S, Spelling
from byzobs.files.times.time_column import with_day_order
from byzobs.files.times.zones import zone_cure
from byzobs.series import Series, using_temporary_folder

_BINS = 1000
_STRAY_STEPS = 100_000
_STRAY_S = 300 * DAY_S
_SPARSE_SHARE = 0.05


@dataclass(frozen=True)
class Recording:
    """One row per step. The times are None for a file whose rows are its steps."""

    readings: Series
    step_s: float | None = None
    start_time: float | None = None  # seconds since 1970; None where the stamps hold no dates
    utc_offset_s: int | None = None


def format_time(seconds: float, utc_offset_s: int | None) -> str:
    """A time in ISO 8601, with no zone if the offset is None."""
    moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=seconds)
    if utc_offset_s is None:
        return moment.replace(tzinfo=None).isoformat(" ")
    return moment.astimezone(timezone(timedelta(seconds=utc_offset_s))).isoformat(" ")


def place_on_steps(
    opened: Sequence[StampedFile], channels: Sequence[Channel], spelling: Spelling, step_s: float | None
) -> Recording:
    """One column per channel. The files were opened for the channels' distinct columns, in their order."""
    files = _load(opened, spelling, channels)
    first = min(files, key=lambda file: file.earliest)
    spacing_s = _spacing(files)
    if step_s is None and spacing_s is None:
        cure = key_cure("set time = false", time=False)
        raise InputError(f"{first.path}: all the rows have one time. Name another column, or {cure}.")
    timeline = _Timeline(files, step_s or spacing_s or 1.0, spacing_s)
    distinct = list(dict.fromkeys(channels))
    timeline.check(len(distinct))
    if step_s is None:
        note(first.path, f"one step is {timeline.step_s:g} s, the usual time between readings.")
    with (
        using_temporary_folder(),
        closing(StepGrid(timeline.earliest.time, timeline.step_s, timeline.steps, len(distinct))) as grid,
    ):
        _fill(grid, files, distinct)
        timeline.warn_of_losses(grid, distinct)
        readings = Series.from_blocks(_widened(grid, distinct, channels), len(channels))
    start = float(timeline.earliest.time) if first.stamps.dated else None
    return Recording(readings, timeline.step_s, start, first.stamps.utc_offset_s)


def _load(files: Sequence[StampedFile], spelling: Spelling, channels: Sequence[Channel]) -> list[StampedFile]:
    """The files that hold rows of the channels, once they are read."""
    columns = list(dict.fromkeys(channel.column for channel in channels))
    useful = [file for file in files if file.may_hold_readings]
    time_columns = []
    for file in useful:
        with located(file.path):
            time_columns.append(file.time_column())
    spelling = with_day_order(spelling, time_columns)
    for file in useful:
        with located(file.path):
            file.load(spelling, None if file is useful[0] else useful[0])
    for index, column in enumerate(columns):
        if not any(index in file.found for file in files):
            where = files[0].path if len(files) == 1 else f"{files[0].path} and the other files"
            names = dict.fromkeys(name for file in files for name in file.names)
            cure = nearest(str(column), names)
            if files[0].noun != "column" and cure.endswith("?"):  # no header shows these names
                cure += f" The rows are named {listed(map(shown, names))}."
            raise InputError(f"{where}: there is no {files[0].noun} {shown(str(column))}. {cure}")
    loaded = [file for file in useful if file.rows]
    if not loaded:
        cure = key_cure("Name the right column under [recording]", example=True, time="timestamp")
        raise InputError(f"{files[0].path}: no row has a time. {cure}.")
    for file in files:
        if file not in loaded:
            warn(file.path, "the file has no readings that a sensor uses, and is left out.")
    _require_one_clock(loaded)
    _warn_of_absent_columns(loaded, [str(column) for column in columns])
    return loaded


def _require_one_clock(files: Sequence[StampedFile]) -> None:
    def kind(file: StampedFile) -> str:
        if not file.stamps.dated:
            return "no dates"
        return "dates with no time zone" if file.stamps.utc_offset_s is None else "dates in a known time zone"

    for file in files:
        if kind(file) != kind(files[0]):
            cure = "Give every file dates."
            if file.stamps.dated and files[0].stamps.dated:
                cure = (
                    zone_cure('Name the missing zone under [recording], as in time_zone = "Europe/Berlin"') + "."
                )
            raise InputError(f"{file.path} has {kind(file)}, but {files[0].path} has {kind(files[0])}. {cure}")


def _warn_of_absent_columns(files: Sequence[StampedFile], columns: list[str]) -> None:
    """A column that was renamed in a later file would otherwise end without a word."""
    found = [file.found for file in files]
    for file, own in zip(files, found, strict=True):
        if len(own) == len(columns):
            continue
        covered = own.union(
            *(
                theirs
                for other, theirs in zip(files, found, strict=True)
                if other.earliest.time <= file.latest.time and file.earliest.time <= other.latest.time
            )
        )
        if absent := [name for index, name in enumerate(columns) if index not in covered]:
            warn(file.path, f"no file has {shown(absent[0])} for this file's times, so it is missing there.")
            return


def _spacing(files: Sequence[StampedFile]) -> float | None:
    """Where files differ, the finest spacing among those that are not much shorter than the longest."""
    gaps = [own for file in files if len(own := file.gaps())]
    most = max(map(len, gaps), default=0)
    spacings = [usual_spacing(own) for own in gaps if 4 * len(own) >= most]
    if not spacings:  # no file has two times
        starts = np.unique([file.earliest.time for file in files])
        return usual_spacing(np.diff(starts)) if len(starts) > 1 else None
    return min(spacings)


def _fill(grid: StepGrid, files: Sequence[StampedFile], channels: list[Channel]) -> None:
    """A column feeds several channels only where its sensors have different ranges, and then in turns."""
    index_of = {column: at for at, column in enumerate(dict.fromkeys(channel.column for channel in channels))}
    turns: list[dict[int, int]] = []
    for at, channel in enumerate(channels):
        turn = next((turn for turn in turns if index_of[channel.column] not in turn), None)
        if turn is None:
            turns.append(turn := {})
        turn[index_of[channel.column]] = at
    lows, highs = np.array([(channel.low, channel.high) for channel in channels]).T
    for turn in turns:
        channel_of = np.array([turn.get(column, -1) for column in range(len(index_of))])
        for file in files:
            for times, columns, values in file.readings():
                fed = channel_of[columns]
                usable = (fed >= 0) & (lows[fed] <= values) & (values <= highs[fed])
                grid.place(times[usable], fed[usable], values[usable])


def _widened(grid: StepGrid, distinct: list[Channel], channels: Sequence[Channel]) -> Iterator[Floats]:
    index = {channel: at for at, channel in enumerate(distinct)}
    order = [index[channel] for channel in channels]
    for block in grid.blocks():
        for part in np.array_split(block, min(len(block), len(channels) // len(distinct))):
            yield part[:, order]


class _Timeline:
    """The steps that the stamps span, and what is said about them."""

    def __init__(self, files: Sequence[StampedFile], step_s: float, spacing_s: float | None) -> None:
        self._files, self.step_s, self._spacing_s = files, step_s, spacing_s
        self.earliest = min(file.earliest for file in files)
        self.latest = max(file.latest for file in files)
        self._span_s = self.latest.time - self.earliest.time
        self._rows = sum(file.rows for file in files)
        # The last step needs a reading about as near to its time as the other steps have.
        reach_s = min(step_s, spacing_s or step_s) / 2
        self.steps = math.ceil((self._span_s + reach_s) / step_s - 1e-5) or 1

    def check(self, channels: int) -> None:
        if self.steps > 100:
            self._refuse_strays()
        span = (
            f"from {self._shown(self.earliest.time)} to {self._shown(self.latest.time)} ({self.latest.place}) "
            f"there are {self.steps:,} steps of {self.step_s:g} s"
        )
        keys = key_cure("step and time_unit under [recording]", example=True, step=60, time_unit="ms")
        cure = f"Check those two stamps, and {keys}."
        most = min(MAX_GRID_STEPS, MAX_GRID_CELLS // channels)
        if self.steps > most:
            raise InputError(f"{self.earliest.place}: {span}, and the limit is {most:,}. {cure}")
        if self._rows < _SPARSE_SHARE * self.steps:
            warn(self.earliest.place, f"{span}, but only {self._rows:,} rows. {cure}")

    def warn_of_losses(self, grid: StepGrid, channels: list[Channel]) -> None:
        path = self._files[0].path
        if grid.conflict:
            time, channel = grid.conflict
            warn(
                path,
                f"{shown(str(channels[channel].column))} has different readings with the same time, "
                f"{self._shown(time)}, and only the first is used. Check that the stamps are precise enough, "
                "and that one name does not stand for several sensors.",
            )
        if grid.unused:
            finer = self._spacing_s and self._spacing_s < 0.9 * self.step_s
            warn(
                path,
                f"some steps of {self.step_s:g} s hold several readings of one sensor. The one nearest to the "
                f"step's time is used, and {grid.unused:,} in all are left out."
                + (f" Readings usually come every {self._spacing_s:g} s." if finer else ""),
            )

    def _refuse_strays(self) -> None:
        """A few stamps beyond a gap that takes up much of the span come from a clock that was not set."""
        counts = np.zeros(_BINS + 1, np.int64)
        for file in self._files:
            for times in file.times():
                bins = ((times - self.earliest.time) / self._span_s * _BINS).astype(np.int64)
                counts += np.bincount(bins, minlength=_BINS + 1)
        used = np.flatnonzero(counts)
        widest = int(np.diff(used).argmax())
        share = (used[widest + 1] - used[widest]) / _BINS
        before = int(counts[: used[widest] + 1].sum())
        strays = min(before, self._rows - before)
        gap_s = share * self._span_s
        far = gap_s > min(_STRAY_S, _STRAY_STEPS * max(self.step_s, self._spacing_s or 0))
        if far and share > 1 / 3 and 4 * strays <= self._rows:
            stamp = self.earliest if strays == before else self.latest
            others = f", and the other {strays - 1:,} near it" if strays > 1 else ""
            raise InputError(
                f"{stamp.place}: the time {self._shown(stamp.time)} is far from the rest, which would leave "
                f"about {gap_s / self.step_s:,.0f} empty steps. Correct or remove this row{others}."
            )

    def _shown(self, time: float) -> str:
        stamps = self._files[0].stamps
        with suppress(OverflowError):
            if stamps.dated:
                return format_time(time, stamps.utc_offset_s)
        return f"{time:.10g} s"
