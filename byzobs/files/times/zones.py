"""Time zones that a stamp or a heading names, such as CEST or GMT-07:00."""

import re
from datetime import datetime, timedelta, timezone, tzinfo

from byzobs.errors import InputError
from byzobs.files.cures import key_cure

_NAMES_BY_HOURS = {
    -10: "HST", -9: "AKST", -8: "PST AKDT", -7: "MST PDT", -6: "MDT", -5: "EST CDT", -4: "EDT", -3: "ADT BRT",
    0: "WET", 1: "CET MEZ WEST WAT", 2: "CEST MESZ EET SAST", 3: "EEST MSK", 8: "AWST HKT SGT", 9: "JST KST",
    9.5: "ACST", 10: "AEST", 10.5: "ACDT", 11: "AEDT", 12: "NZST", 13: "NZDT",
}  # fmt: skip
_HOURS = {name: hours for hours, names in _NAMES_BY_HOURS.items() for name in names.split()}
# Each of these stands for several zones. The place serves only as an example in a message.
_AMBIGUOUS = {"CST": "America/Chicago", "IST": "Asia/Kolkata", "BST": "Europe/London", "AST": "America/Halifax"}
_OFFSET = re.compile(r"(?:utc|gmt)(?![a-z])(?: ?([-+−]) ?([01]?\d)(?::?([0-5]\d)|(\.\d+))?)?", re.IGNORECASE)


def zone_cure(in_scenario: str, name: str = "") -> str:
    return key_cure(in_scenario, example=True, time_zone=_AMBIGUOUS.get(name, "Europe/Berlin"))


def in_named_zone(moment: datetime, name: str, stated: tzinfo | None) -> datetime:
    """`moment` in the zone that its stamp abbreviates. The `stated` time_zone settles a name such as IST."""
    local = [moment.replace(tzinfo=stated, fold=fold) for fold in (0, 1)]
    if fitting := [each for each in local if each.tzname() == name]:
        return fitting[0]
    if name in _HOURS:
        return moment.replace(tzinfo=timezone(timedelta(hours=_HOURS[name])))
    if stated and (len(name) == 2 or not (local[0].tzname() or "").isalpha()):
        return moment  # there are no names to compare, as with "ET" or "+05:30"
    raise InputError(_doubt(name) if not stated else f"time_zone has no {name} on this date. Give its offset.")


def offset_in(heading: str) -> int | None:
    """The seconds ahead of UTC in a heading such as "Date Time, GMT-07:00" or "DateTimeUTC"."""
    if not (found := _OFFSET.search(heading)):
        return None
    sign, hours, minutes, fraction = found.groups("0")
    return round((3600 * (int(hours) + float(fraction)) + 60 * int(minutes)) * (1 if sign == "+" else -1))


def named_offset_in(heading: str) -> int | None:
    """The same for "Time (PDT)". Raises InputError for "Time (IST)" or "Time (CET/CEST)"."""
    names = [word for word in re.findall("[A-Z]{3,}", heading) if word in _HOURS or word in _AMBIGUOUS]
    if names and "/".join(names) not in _HOURS:
        raise InputError(_doubt("/".join(names)))
    return round(3600 * _HOURS[names[0]]) if names else None


def _doubt(name: str) -> str:
    cure = f'Name it under [recording], as in time_zone = "{_AMBIGUOUS.get(name, "Europe/Berlin")}"'
    return f"the time zone {name} is ambiguous or not known. {zone_cure(cure, name)}."
