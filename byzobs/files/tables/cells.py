"""What a cell holds, and the conversion of many cells to numbers."""

import math
import re
import unicodedata
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from byzobs.arrays import Floats
from byzobs.errors import InputError
from byzobs.files.text import shown, warn

MISSING = frozenset(
    {"", "nan", "-nan", "+nan", "na", "n/a", "#n/a", "<na>", "nat", "null", "none", "nil", "undefined"}
    | {"nan(ind)", "-nan(ind)", "1.#qnan", "-1.#ind"}  # as C programs write NaN on Windows
    | {"unavailable", "unknown", "offline"}  # Home Assistant's and MQTT's words for a sensor that does not answer
)
SWITCH_WORDS = {"on": 1.0, "true": 1.0, "open": 1.0, "off": 0.0, "false": 0.0, "closed": 0.0}
_AS_NAN = {spelling: "nan" for word in MISSING for spelling in (word, word.upper(), word.title())}
_NUMBER = re.compile(r"[+-]?(?:(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[ed][+-]?\d+)?|inf|infinity)")
_TIME = re.compile(
    r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}(?:[T _].*)?|\d+:\d\d.*|\d{1,2}[- ][^\W\d]{3,9}[- ]\d{2,4}.*"
    r"|[^\W\d]{3,9} \d{1,2},? \d{4}.*|\d{8}T\d+.*|\d+ days?,? .*"
    r"|[^\W\d]{3,9},? (?:\d{1,2} [^\W\d]{3,9} \d{4}|[^\W\d]{3,9} +\d{1,2},? \d).*"
)
_BARE_TIME = re.compile(r"[^\s,;|]+(?: \d+:[^\s,;|]+)?")
# A number with a flaw is data to refuse. It must not pass for a title or a header.
_FLAWED = re.compile(r"[^\w#]{0,2}\d[-+\d.,'_/ eE]*\W{0,2}[^\W\d]{0,2}\W?|#[A-Z/0]+[!?]")
_WHOLE_FLOAT = re.compile(r"-?\d{1,18}[.,]0+|-?\d(?:[.,]\d{1,30})?[eE]\+\d{1,2}")
_MAYBE_THOUSANDS = re.compile(r"\s*[+-]?[1-9]\d{0,2}[.,]\d{3}\s*")


def folded(cell: str) -> str:
    """A cell with case, padding and typographic variants taken out."""
    return " ".join(unicodedata.normalize("NFKC", cell).casefold().split()).replace("−", "-")


def as_name(cell: str) -> str:
    """The name of a node or a column: without padding or a comment, and "1.0" or "1.000e+00" as "1"."""
    name = cell.partition(" # ")[0].strip()
    if not name.isascii():
        plain = unicodedata.normalize("NFKC", name)
        name = plain if plain.isdecimal() else unicodedata.normalize("NFC", name).replace("\u00a0", " ")
    if _WHOLE_FLOAT.fullmatch(name):
        if "e" not in name.lower():
            return re.split("[.,]", name)[0]
        if (value := float(name.replace(",", "."))).is_integer():
            return str(int(value))
    return name


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell if cell.isdigit() and cell.isascii() else folded(cell)) is not None


def is_time(cell: str) -> bool:
    return _TIME.fullmatch(cell) is not None


def is_bare_time(line: str) -> bool:
    """Whether a line is a time stamp alone, which says nothing about the table's columns."""
    return is_time(line) and _BARE_TIME.fullmatch(line) is not None


def is_word(cell: str) -> bool:
    """Text that could be a name, a title or a unit."""
    if to_number(cell) is not None or is_time(cell):
        return False
    return len(cell) > 60 or not _FLAWED.fullmatch(cell)


def is_whole(cell: str) -> bool:
    return cell.isascii() and cell.isdigit()


def counts_up(cells: Sequence[str], start: int) -> bool:
    return bool(cells) and all(cell.strip() == str(count) for count, cell in enumerate(cells, start))


def to_number(cell: str) -> float | None:
    """The cell's value, NaN if it is missing, and None if it is not a number."""
    text = folded(cell)
    if text in MISSING:
        return math.nan
    text = text.partition(" #")[0].partition(" % ")[0]
    return float(text.replace(",", ".").replace("d", "e")) if _NUMBER.fullmatch(text) else None


def switch_as_number(cell: str) -> str:
    value = SWITCH_WORDS.get(cell.strip().lower())
    return cell if value is None else f"{value:g}"


def cure_for(cell: str) -> str:
    if re.search(r"\d[ij]\)?$", cell.strip()):
        return "Complex values are not supported. Use a real form of the model."
    if re.search(r"\d[.,' \u00a0\u202f]\d{3}[.,]\d", cell):
        return "Save the numbers without thousands separators."
    return "Write a plain number, such as -1.5 or 2e-3."


class Numbers:
    """Converts the cells of one file, and holds the file to one decimal mark."""

    def __init__(self, path: Path, delimiter: str, further_cure: Callable[[str], str] = lambda _: "") -> None:
        self._further_cure = further_cure
        self._path = path
        self._delimiter = delimiter
        self._first: dict[str, tuple[str, str]] = {}  # by mark: its first place and cell
        self._surely_decimal = False

    def convert(self, cells: list[str], place: Callable[[int], str], *, finite: bool = True) -> Floats:
        """The values, with NaN for a missing one. `place` names where cell i is in the file."""
        joined = "\0".join(cells)
        plain = joined.replace(",", ".").split("\0") if "," in joined else cells
        values = None if "_" in joined else _convert_plain(plain)  # float() would take 1_000
        if values is None:
            values = _convert_each(cells, place, self._further_cure)
        if finite and np.isinf(values).any():
            at = int(np.isinf(values).argmax())
            raise InputError(f"{place(at)}: {shown(cells[at])} is not finite. Give a finite number.")
        for mark in ".,":
            if mark in joined:
                self._note_mark(mark, cells, place)
        return values

    def finish(self) -> None:
        """Speak up if every mark in the file could as well have been a thousands separator."""
        for mark, (place, cell) in self._first.items():
            if self._surely_decimal or (mark == ",") == (self._delimiter == ";"):
                continue
            doubt = f"{place}: {shown(cell)} is ambiguous: '{mark}' may mark decimals or thousands."
            if self._delimiter == ",":
                raise InputError(f"{doubt} Save with decimal points and no thousands separators.")
            warn(self._path, f"{doubt} It is read as a decimal mark. If that is wrong, save without it.")

    def _note_mark(self, mark: str, cells: list[str], place: Callable[[int], str]) -> None:
        if not self._surely_decimal:
            self._surely_decimal = any(mark in c and not _MAYBE_THOUSANDS.fullmatch(c) for c in cells)
        if mark in self._first:
            return
        at = next((at for at, cell in enumerate(cells) if mark in cell.partition("#")[0]), None)
        if at is not None:
            self._first[mark] = place(at), cells[at].strip()
        if len(self._first) == 2:
            (comma_place, comma), (point_place, point) = self._first[","], self._first["."]
            raise InputError(
                f"{comma_place}: {shown(comma)} has a comma, but {shown(point)} ({point_place}) has a point, "
                "so the decimal mark is ambiguous. Use one mark, and no thousands separators."
            )


def _convert_plain(cells: list[str]) -> Floats | None:
    for spelled in (cells, map(_AS_NAN.get, map(str.strip, cells), cells)):
        try:
            return np.fromiter(map(float, spelled), np.float64, len(cells))
        except ValueError:
            continue
    return None


def _convert_each(cells: list[str], place: Callable[[int], str], further_cure: Callable[[str], str]) -> Floats:
    values = np.empty(len(cells))
    for at, cell in enumerate(cells):
        value = to_number(cell)
        if value is None:
            cure = cure_for(cell) + further_cure(cell.strip())
            raise InputError(f"{place(at)}: {shown(cell.strip())} is not a number. {cure}")
        values[at] = value
    return values
