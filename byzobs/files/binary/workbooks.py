"""One sheet of an .xlsx workbook, through openpyxl. Formulas are never run: their saved values are read."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from datetime import datetime, time, timedelta
from itertools import islice
from pathlib import Path
from typing import Any, BinaryIO

import openpyxl

from byzobs.errors import InputError, listed
from byzobs.files.sizes import MAX_SHEET_BYTES, MAX_WORKBOOK_PART_BYTES
from byzobs.files.text import nearest, open_regular, shown, warn

_SHEET_ROWS = 1 << 20  # all that a spreadsheet program can hold
_BOOK = "xl/workbook.xml"
# Libraries such as XlsxWriter compute nothing. They save 0 for each formula, and set this flag.
_NOT_COMPUTED = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)""")


def sheet_rows(path: Path, name: str | None, max_bytes: int) -> Iterator[list[str]]:
    """Each row's cells as text, without the empty ones at its end."""
    with open_regular(path, max_bytes) as file, warnings.catch_warnings(action="ignore"):
        try:
            _check_parts(file, min(8 * max_bytes, MAX_SHEET_BYTES))
            with zipfile.ZipFile(file) as archive:
                book = archive.read(_BOOK) if _BOOK in archive.namelist() else b""
            if b"purl.oclc.org/ooxml/spreadsheetml" in book:
                raise InputError("is a Strict Open XML workbook, which is not read. Save it as Excel Workbook.")
            yield from _rows(file, path, name, computed=not _NOT_COMPUTED.search(book))
        except InputError:
            raise
        except Exception as error:  # on a damaged file, the library raises nearly any type
            raise InputError(
                f"is damaged, has a password, or is not a workbook ({str(error)[:80]!r}). Save it again."
            ) from None


def _check_parts(file: BinaryIO, max_sheet_bytes: int) -> None:
    """Sheets are streamed, but openpyxl holds the other parts in memory."""
    with zipfile.ZipFile(file) as archive:
        for part in archive.infolist():
            most = max_sheet_bytes if part.filename.startswith("xl/worksheets/") else MAX_WORKBOOK_PART_BYTES
            if part.file_size > most or part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise InputError(
                    f"{shown(part.filename)} may unpack to more than the limit of {most:,} bytes. "
                    "Save the sheet as CSV."
                )


def _rows(file: BinaryIO, path: Path, name: str | None, *, computed: bool) -> Iterator[list[str]]:
    sheet = _choose(openpyxl.load_workbook(file, read_only=True, keep_links=False), path, name)
    saved, saved_row = None, 0
    first_zero, only_zeros = "", True
    for number, row in enumerate(_all_rows(sheet), 1):
        if number > _SHEET_ROWS:
            raise ValueError("a row lies below the end of the sheet")
        values = [_value(cell) for cell in row]
        if formulas := [at for at, cell in enumerate(row) if cell.data_type == "f"]:
            # One reading of a workbook gives either formulas or their values, and no formula passes for empty.
            if saved is None:
                book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
                saved = _all_rows(book[sheet.title])
            results, saved_row = next(islice(saved, number - saved_row - 1, None)), number
            for at in formulas:
                values[at] = _saved_value(results[at], f"row {number}, column {at + 1}")
                if values[at] in (0, time()):
                    first_zero = first_zero or f"cell {row[at].coordinate} (row {number}, column {at + 1})"
                else:
                    only_zeros = False
        while values and values[-1] is None:
            values.pop()
        yield [_as_text(value) for value in values]
    if first_zero and not computed:
        doubt = (
            f"{first_zero}: the formula's saved value is 0, but no spreadsheet program has computed it. "
            "Open the workbook, recalculate it, and save it again."
        )
        if only_zeros:
            raise InputError(doubt)
        warn(path, doubt)


def _value(cell: Any) -> object:
    """In the format h:mm:ss, openpyxl gives a duration past 24 hours as a date near 1900."""
    if isinstance(cell.value, datetime) and cell.value.year < 1905 and not re.search("[dyDY]", cell.number_format):
        # Spreadsheets count a 29 February 1900, so the days before it start one later.
        span: timedelta = cell.value - cell.parent.parent.epoch
        return span - timedelta(days=cell.value < datetime(1900, 3, 1))
    return cell.value


def _all_rows(sheet: Any) -> Iterator[Any]:
    sheet.reset_dimensions()  # some programs state a wrong size, which would cut rows off
    yield from sheet.iter_rows()


def _choose(book: Any, path: Path, name: str | None) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if name is not None:
        if name not in sheets:
            raise InputError(f"there is no sheet {shown(name)}. {nearest(name, sheets)}")
        return sheets[name]
    kinds = {title: _kinds_of_cell(sheet) for title, sheet in sheets.items()}
    filled = [title for title in sheets if kinds[title]] or list(sheets)[:1]
    if len(filled) == 1:
        return sheets[filled[0]]
    with_numbers = [title for title in filled if kinds[title] - {str}]
    cure = f"Name one after a colon, as in {path.name}:{shown((with_numbers or filled)[0])[1:-1]}."
    if len(with_numbers) != 1:
        raise InputError(f"the workbook has the sheets {listed(map(shown, filled))}. {cure}")
    warn(path, f"of several sheets, {shown(with_numbers[0])} is read, as the only one with numbers. {cure}")
    return sheets[with_numbers[0]]


def _kinds_of_cell(sheet: Any) -> set[type]:
    return {type(cell.value) for row in islice(_all_rows(sheet), 1000) for cell in row if cell.value is not None}


def _saved_value(cell: Any, place: str) -> object:
    if cell.value is None and cell.data_type == "n":
        raise InputError(f"{place}: the formula has no saved value. Open the workbook, and save it again.")
    return _value(cell)


def _as_text(value: object) -> str:
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return "" if value is None else str(value)
