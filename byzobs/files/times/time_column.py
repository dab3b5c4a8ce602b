"""Which column of a recording holds the times, and whether its dates start with the day."""

import re
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import islice

from byzobs.errors import InputError, located
from byzobs.files.cures import key_cure
from byzobs.files.tables.cells import Numbers, is_time, to_number
from byzobs.files.tables.readings import ReadingsTable
from byzobs.files.tables.rows import Block
from byzobs.files.text import shown, warn
from byzobs.files.times.spellings import date_parts, is_clock, is_date
from byzobs.files.times.stamps import Spelling, StampReader, epoch_unit, heading_words

_SAMPLE_CELLS = 50
_TIME_HEADING = re.compile(
    r"(?:.*[ _.-])?(?:(?:unix|up|run|date)?time|(?:time)?stamp|epoch|elapsed|zeit|zeitstempel|temps|tiempo)"
    r"(?:[ _(\[/].*)?|(?:t|ts|date|datum|unix)(?:[ _]?[(\[/].*|[ _](?:[mun]?s|[mun]?sec|min|h))?"
    r"|ms|millis|micros|secs?|(?:milli|micro)?seconds|minutes|hours"
)
_NOT_SECONDS = re.compile(r".*[(\[/] ?(?:°|deg|[ckf]\b).*")  # "T (°C)" is a temperature


@dataclass(frozen=True)
class TimeColumn:
    """One column, or a column of dates and a column of times of day."""

    table: ReadingsTable
    indexes: tuple[int, ...]

    @property
    def names(self) -> list[str | int]:
        return [self.table.name_of(at) for at in self.indexes]

    def cells(self, block: Block) -> list[str]:
        if len(self.indexes) == 1:
            return block.column(self.indexes[0])
        return [_joined(date, clock) for date, clock in zip(*map(block.column, self.indexes), strict=True)]

    def sample(self) -> list[str]:
        columns = map(self.table.layout.column, self.indexes)
        rows = zip(*columns, strict=False)
        return _with_digits(row[0] if len(row) == 1 else _joined(*row) for row in rows)

    def reader(self, spelling: Spelling, numbers: Numbers, warn: Callable[[str], None]) -> StampReader:
        heading = " ".join(row.cells[at] for row in self.table.headings for at in self.indexes)
        return StampReader(self.sample(), heading, spelling, numbers, warn)


def _with_digits(cells: Iterable[str]) -> list[str]:
    """The first cells that are neither empty nor labels."""
    return list(islice(filter(re.compile(r"\d").search, cells), _SAMPLE_CELLS))


def _joined(date: str, clock: str) -> str:
    # A workbook gives a date as its midnight.
    return f"{date.strip().removesuffix(' 00:00:00')} {clock.strip()}" if date.strip() and clock.strip() else ""


def find_time_columns(table: ReadingsTable, taken: Collection[int | None]) -> list[TimeColumn]:
    """Every column, other than those `taken`, that may hold the rows' times."""
    samples = {
        at: cells
        for at in range(min(table.layout.width, 200))
        if at not in taken
        and (cells := _with_digits(table.layout.column(at)))
        and _holds_times(cells, str(table.name_of(at)))
    }
    clocks = [at for at, cells in samples.items() if is_clock(cells[0])]
    days = [at for at, cells in samples.items() if all(map(_is_whole_day, cells[:3]))]
    found: list[tuple[int, ...]] = [(at,) for at in samples]
    if len(clocks) == len(days) == 1:
        found = [(days[0], clocks[0]), *((at,) for at in samples if at not in days + clocks)]
    # InfluxDB repeats the start and the stop of its query on every row.
    varying = [each for each in found if any(len(set(samples[at])) > 1 for at in each)]
    return [TimeColumn(table, indexes) for indexes in varying or found]


def _is_whole_day(cell: str) -> bool:
    return is_date(cell) and ":" not in cell.removesuffix(" 00:00:00")


def _holds_times(cells: list[str], heading: str) -> bool:
    words = heading_words(heading[:100])
    named = bool(_TIME_HEADING.fullmatch(words) and not _NOT_SECONDS.fullmatch(words))
    if 2 * sum(map(is_time, cells)) >= len(cells):
        return named or any(is_date(cell) or is_clock(cell) for cell in cells[:3])  # the first may be damaged
    counts = [count for cell in cells if (count := to_number(cell)) is not None]
    if 2 * len(counts) < len(cells):
        return named
    ordered = sorted(counts) in (counts, counts[::-1]) and len(set(counts)) > 1
    if heading == "T":  # more often a temperature
        return ordered
    close_together = 0 < max(counts) - min(counts) < min(counts) / 100
    return named or ((ordered or close_together) and all(map(epoch_unit, counts)))


def with_day_order(spelling: Spelling, columns: Iterable[TimeColumn], *, may_guess: bool = False) -> Spelling:
    """Settle whether 01/03/2026 is in March. Any date in any of the files with a number above 12 tells."""
    if spelling.day_first is not None or spelling.format:
        return spelling
    firsts, others, doubtful = set(), set(), None
    for column in columns:
        for cell, first, other in _unordered_dates(column):
            if max(first, other) > 12:
                return replace(spelling, day_first=first > 12)
            firsts.add(first)
            others.add(other)
            if first != other:
                doubtful = doubtful or (column.table.path, cell)
    if doubtful is None or may_guess:
        return replace(spelling, day_first=len(firsts) >= len(others))
    path, cell = doubtful
    if re.match(r"\s*\d+\.", cell) and len(firsts) >= len(others):
        cure = key_cure("Write day_first = true under [recording]", day_first=True)
        warn(path, f"{shown(cell)} is read as day.month.year. {cure} to confirm.")
        return replace(spelling, day_first=True)
    raise InputError(
        f"{path}: {shown(cell)} is ambiguous: does the day or the month come first? "
        f"{key_cure('Under [recording], write day_first = true', day_first=True)} for day/month/year, "
        f"or {key_cure('day_first = false', day_first=False)} for month/day/year."
    )


def _unordered_dates(column: TimeColumn) -> Iterator[tuple[str, int, int]]:
    if not any((date_parts(cell) or {}).get("first") for cell in column.sample()):
        return
    with located(column.table.path):
        for block in column.table.scan():
            for cell in {cell.partition(":")[0]: cell for cell in column.cells(block)}.values():
                if (parts := date_parts(cell)) and parts.get("first") and is_date(cell):
                    yield cell.strip(), int(parts["first"] or 0), int(parts["other"] or 0)
