"""The ways in which people and programs write one date or one time of day."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo

_MONTH_NAMES = (
    "january januar janvier janv enero ene",
    "february februar février févr febrero",
    "march märz mär mrz mars marzo",
    "april avril avr abril abr",
    "may mai mayo",
    "june juni juin junio",
    "july juli juillet juil julio",
    "august août agosto ago",
    "september sept septembre septiembre",
    "october oktober okt octobre octubre",
    "november novembre noviembre",
    "december dezember dez décembre déc diciembre dic",
)
_MONTHS = {name: number for number, names in enumerate(_MONTH_NAMES, 1) for name in (names[:3], *names.split())}
_CLOCK = (
    r"(?P<hour>\d{1,4}):(?P<minute>\d\d?)(?::(?P<second>\d\d?(?:[.,]\d{1,9})?))? ?(?:(?P<half>[ap])\.? ?m\.?)?"
)
_ZONE = (
    r" ?\(?(?P<utc>z|utc|gmt)? ?(?:(?P<sign>[-+])(?P<zone_hours>\d\d?)(?::?(?P<zone_minutes>\d\d))?)?"
    r"(?: ?\(?(?<![a-z])(?P<zone_name>[a-z]{2,5}))?\)?"
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6},? )?"
_MONTH = r"(?P<month>[^\W\d]{3,10})\.?"
_DATES = (
    r"(?P<year>\d{4})[-/.] ?(?P<month>\d\d?)[-/.] ?(?P<day>\d\d?)\.?",
    r"(?P<first>\d\d?)(?P<mark>[-/.]) ?(?P<other>\d\d?)[-/.] ?(?P<year>\d{4}|\d\d)",
    rf"(?P<day>\d\d?)\.?[-/ ]{_MONTH}[-/ ](?P<year>\d{{4}}|\d\d)",
    rf"{_MONTH}[-/ ](?P<day>\d\d?),?[-/ ](?P<year>\d{{4}})",
)
_MOMENTS = [
    *(re.compile(rf"{_WEEKDAY}{date}(?:(?:,? |t|_| at | - ){_CLOCK}{_ZONE})?") for date in _DATES),
    re.compile(rf"{_WEEKDAY}{_MONTH} (?P<day>\d\d?) {_CLOCK}{_ZONE} ?(?P<year>\d{{4}})"),  # Unix's `date`
    re.compile(r"(?P<year>(?:19|20)\d\d)(?P<month>\d\d)(?P<day>\d\d)(?:[t_ ]?(?P<hour>\d\d)(?P<minute>\d\d)"
               r"(?P<second>\d\d)?(?P<utc>z)?)?"),
]  # fmt: skip
_DURATION = re.compile(rf"(?:(?P<days>\d{{1,5}}) days?,? )?{_CLOCK}")
_MINUTES_AND_SECONDS = re.compile(r"(\d{1,4}):([0-5]\d[.,]\d{1,9})")

Parts = dict[str, str | None]


def date_parts(cell: str) -> Parts | None:
    """The named parts of a date, or None. `first` and `other` are a day and a month in an unknown order."""
    text = _plain(cell)
    return next((match.groupdict() for pattern in _MOMENTS if (match := pattern.fullmatch(text))), None)


def parse_date(cell: str, day_first: bool) -> tuple[datetime, str]:
    """A date, perhaps with a time, and any zone's name such as CEST. Raises ValueError for anything else."""
    parts = date_parts(cell)
    if parts is None:
        return datetime.fromisoformat(cell.strip()), ""
    day, month = parts.get("day") or "", parts.get("month") or ""
    if not day:
        day, month = parts["first"] or "", parts["other"] or ""
        day, month = (day, month) if day_first else (month, day)
    year = int(parts["year"] or "")
    if len(parts["year"] or "") == 2:
        year += 2000 if year < 69 else 1900
    midnight = datetime(year, _MONTHS.get(month) or int(month), int(day), tzinfo=_zone(parts))
    seconds = _seconds_of_day(parts)
    if seconds > 86_400:
        raise ValueError("past the end of the day")
    try:
        return midnight + timedelta(seconds=seconds), (parts.get("zone_name") or "").upper()
    except OverflowError:
        raise ValueError("past the last year") from None


def parse_clock(cell: str) -> float:
    """The seconds in "10:05", "10:05:30.5", "2 days 10:05:30" or "05:30.5". Raises ValueError for the rest."""
    text = _plain(cell)
    if match := _MINUTES_AND_SECONDS.fullmatch(text):
        return 60 * int(match[1]) + float(match[2].replace(",", "."))
    if match := _DURATION.fullmatch(text):
        return 86_400 * int(match["days"] or 0) + _seconds_of_day(match.groupdict())
    raise ValueError("not a time of day")


def lacks_hours(cell: str) -> bool:
    return _MINUTES_AND_SECONDS.fullmatch(_plain(cell)) is not None


def is_date(cell: str) -> bool:
    for day_first in (True, False):
        try:
            parse_date(cell, day_first)
        except ValueError:
            continue
        return True
    return False


def is_clock(cell: str) -> bool:
    try:
        parse_clock(cell)
    except ValueError:
        return False
    return True


def _plain(cell: str) -> str:
    return " ".join(cell[:100].lower().split())


def _seconds_of_day(parts: Parts) -> float:
    hour, minute = int(parts["hour"] or 0), int(parts["minute"] or 0)
    second = float((parts["second"] or "0").replace(",", "."))
    half = parts.get("half")
    if minute > 59 or second >= 61 or (half and hour > 12):
        raise ValueError("not a time of day")
    if half:
        hour = hour % 12 + (12 if half == "p" else 0)
    return 3600 * hour + 60 * minute + second


def _zone(parts: Parts) -> tzinfo | None:
    if not parts.get("sign"):
        return UTC if parts["utc"] else None
    offset = timedelta(hours=int(parts["zone_hours"] or 0), minutes=int(parts["zone_minutes"] or 0))
    return timezone(offset if parts["sign"] == "+" else -offset)
