"""Where a table of numbers starts, and which rows above it name its columns."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import dropwhile

from byzobs.errors import InputError
from byzobs.files.tables.cells import (
    MISSING,
    as_name,
    counts_up,
    folded,
    is_number,
    is_time,
    is_whole,
    is_word,
)
from byzobs.files.tables.dialect import SPACES
from byzobs.files.tables.rows import Row
from byzobs.files.tables.table import TextTable

_JUDGED_COLUMNS = 64
_CORNER_NAME = re.compile(r"(?:time|timestamp|date|step|index|id|node|state|name|from|sender)\b.*")
_UNIT = re.compile(
    r"|-+|[(\[].*[)\]]|.*[°%/^²³·].*|[yYdD]{2,4}-.*|[hH]{2}:.*|(?i:units?|deg ?[cf]?|sec|min|rpm|ppm|psi|lux|utc)"
    r"|[pnuµμmchkMG]?(?:s|m|g|A|K|V|W|Wh|J|N|Nm|Pa|Hz|Ω|[oO]hm|bar|rad|l|L|lx|T|C|F|h|dBm?)"
)
_INDEX_NAME = re.compile(r"|unnamed: \d+|index|idx|row|#|no\.?|nr\.?")


@dataclass(frozen=True)
class Layout:
    headers: list[Row]  # each `width` wide; there are several with a row of units or of groups
    first_line: int
    width: int
    body: list[Row]  # the first rows of data

    def column(self, index: int) -> list[str]:
        return [row.cells[index] for row in self.body if index < len(row.cells) and row.filled]

    def name(self, index: int) -> str | None:
        """The folded name of a column, or None with no header."""
        if not self.headers:
            return None
        return next((folded(row.cells[index]) for row in self.headers if row.cells[index]), "")

    def below_first_row(self) -> "Layout":
        """This layout, with its first row of data taken as the header."""
        first = self.body[0]
        return Layout([_padded(first, self.width)], first.line + 1, self.width, self.body[1:])


def is_index_name(name: str | None) -> bool:
    return name is not None and _INDEX_NAME.fullmatch(name) is not None


def find_layout(table: TextTable, header_line: int | None = None) -> Layout:
    """Split the first rows into titles, headers and data. `header_line` is a row known to be a header."""
    rows = table.head
    text_columns = _text_columns(rows, table.width)
    floor = next((at + 1 for at, row in enumerate(rows) if row.line == header_line), 0)
    floor = floor or _below_header(rows, table.width, text_columns)
    start = floor
    for at in range(floor, len(rows)):
        if not rows[at].filled:
            continue  # a step with no readings, unless a title or a header follows
        if not _is_heading(rows[at], rows[at + 1 :], table.width, text_columns, below_header=floor > 0):
            break
        start = at + 1
    body = rows[start:]
    if not body:
        raise InputError(
            f"no row of numbers follows line {rows[-1].line}. "
            "Separate cells by commas, semicolons, tabs or spaces."
        )
    above = [_with_index_cell(table, row, body) for row in rows[:start]]
    width = max([table.width] + [len(row.cells) for row in above if _heads(row, table, body, header_line)])
    _check_covers([row for row in above if row.line == header_line], body, width)
    headers = [
        _padded(row, width) for row in above if row.line == header_line or _is_full(row, width, table, body)
    ]
    if start and not headers:  # a spreadsheet pads the gap under a title with delimiters
        body = list(dropwhile(lambda row: not row.filled, body)) or body
    # With one column, a blank line under the header is already a step.
    first_line = rows[start - 1].line + 1 if start and width == 1 else body[0].line
    return Layout(headers, first_line, width, body)


def rows_under_header(table: TextTable, layout: Layout) -> list[Row]:
    """The rows of text between the first header and the data."""
    above = layout.headers[0].line if layout.headers else layout.first_line
    return [
        _padded(row, layout.width) for row in table.head if above < row.line < layout.first_line and row.filled
    ]


def is_row_of_units(row: Row) -> bool:
    return all(len(cell) < 30 and _UNIT.fullmatch(cell) for cell in row.cells[:_JUDGED_COLUMNS])


def warn_of_split_numbers(table: TextTable, layout: Layout) -> None:
    """Decimal commas between commas show as bare digits, under a header with half the cells."""
    if table.delimiter != "," or layout.headers or any("." in "".join(row.cells) for row in layout.body):
        return
    above = [row for row in table.head if row.filled and row.line < layout.first_line]
    halved = bool(above) and 2 * len(above[-1].cells) in (layout.width, layout.width + 1)
    padded = any(cell[:1] == "0" != cell and is_whole(cell) for row in layout.body for cell in row.cells[1:])
    if halved or padded:
        table.warn(
            f"line {layout.body[0].line}: the commas are ambiguous. They are read as delimiters. "
            "If they are decimal marks, save with decimal points."
        )


def counts_as_labels(labels: Sequence[str], others: Sequence[str]) -> bool | None:
    """Whether a first row or column is pandas' default 0, 1, 2…; None when the file cannot tell.

    pandas writes every float with a point, so bare integers among such cells are its labels.
    """
    if not others or not counts_up(labels, 0):
        return False
    cells = [cell.strip() for cell in others if cell.strip()]
    floats = not any(cell.lstrip("-").isdigit() for cell in cells)
    one_short_of_square = len(others) == len(labels) ** 2
    if len(labels) == 1:
        unsure = floats and "0.0" not in cells and any(cell.endswith(".0") for cell in cells)
        return None if unsure else floats and "0.0" in cells
    if floats and (len(labels) > 3 or one_short_of_square or "0.0" in cells or "1.0" in cells):
        return True
    if one_short_of_square and len(labels) > 2:
        return True
    return None if floats or one_short_of_square or len(labels) > 2 else False


def _text_columns(rows: list[Row], width: int) -> set[int]:
    """Columns that hold words in the data too, so a word there does not make a row a heading."""
    full = [row.cells for row in rows if len(row.cells) >= width and _has_value(row)]
    later = full[len(full) // 2 :][-20:]
    return {
        column
        for column in range(min(width, _JUDGED_COLUMNS))
        if any(is_word(cells[column]) for cells in later)
        and sum(is_word(cells[column]) for cells in later)
        >= sum(is_number(cells[column]) or is_time(cells[column]) for cells in later)
    }


def _has_value(row: Row) -> bool:
    return any(is_number(cell) or is_time(cell) for cell in row.cells[:_JUDGED_COLUMNS])


def _below_header(rows: list[Row], width: int, text_columns: set[int]) -> int:
    """The index after the last header of words that only notes, such as a date or `rate,10`, stand above."""
    below = 0
    for at, row in enumerate(rows[:-1]):
        cells = row.cells[:_JUDGED_COLUMNS]
        words = [column for column, cell in enumerate(cells) if is_word(cell)]
        usual = text_columns.issuperset(words)
        if _has_value(row):
            lone_date = row.filled == 1 and at < 3 and not below
            if len(row.cells) >= width and not lone_date and (usual or row.filled > 2):
                break
            if not words and not lone_date:
                break
        elif len(row.cells) >= width - 1 and len(words) >= max(2, len(cells) - 1) and not usual:
            below = at + 1
    return below


def _is_heading(row: Row, below: list[Row], width: int, text_columns: set[int], below_header: bool) -> bool:
    cells = row.cells[:_JUDGED_COLUMNS]
    words = [column for column, cell in enumerate(cells) if is_word(cell)]
    values = [cell for cell in cells if not is_word(cell) and folded(cell) not in MISSING]
    unusual = not text_columns.issuperset(words)
    if not values:
        return unusual or (bool(words) and not below_header and len(words) == row.filled)
    if below_header:
        return False
    first_column = [other.cells[0] for other in below if other.filled]
    if words[:1] == [0]:
        name = folded(cells[0])
        if _CORNER_NAME.fullmatch(name) and cells[0] not in first_column and len(name) > 1:
            return True
        if len(row.cells) != width and (len(row.cells) < width or len(words) > 1):
            return unusual or row.filled < width - 1
        padded_note = row.filled <= 2 < width - 1
        over_times = bool(first_column) and is_time(first_column[-1])
        return unusual and (padded_note or over_times or len(words) > len(values) or _are_ids(values))
    if len(row.cells) == width - 1 > 1 and counts_up(row.cells, 0):
        return len(first_column) > 1 and counts_up(first_column, 0)  # a printed DataFrame
    if cells[0] or not _are_ids(values):
        return False
    # pandas' `,0,1,2`: a blank corner, with labels along both sides.
    if len(values) + len(words) < len(cells) - 1 - (not cells[-1]):
        return False
    return unusual or _are_labels(first_column, values)


def _are_ids(cells: list[str]) -> bool:
    return all(is_whole(as_name(cell)) for cell in cells) and len(set(cells)) == len(cells)


def _are_labels(side: list[str], top: list[str]) -> bool:
    if not side or "" in side or len(set(side)) < len(side):
        return False
    side, top = list(map(as_name, side)), list(map(as_name, top))
    if all(is_time(cell) or is_word(cell) for cell in side) or counts_up(side, 0):
        return True
    same_ids = set(side[: len(top)]) == set(top) or side[:8] == top[:8] or set(side[:8]) <= set(top)
    return same_ids or counts_up(top, 0) or (counts_up(side, 1) and len(side) > 1)


def rises(cells: list[str]) -> bool:
    """Whether the cells are numbers that rise strictly, as time does."""
    try:
        values = [float(cell.replace(",", ".")) for cell in cells]
    except ValueError:
        return False
    return all(values[at] < values[at + 1] for at in range(len(values) - 1))


def _with_index_cell(table: TextTable, row: Row, body: list[Row]) -> Row:
    """R, and a printed DataFrame, give the column of row names no header cell."""
    if len(row.cells) != table.width - 1 or row.filled < len(row.cells):
        return row
    first = [other.cells[0] for other in body if other.filled]
    marked = table.sample[row.line - 1][:1] in ' "'
    named = all(is_word(cell) or is_time(cell) for cell in first)
    counted = len(first) > 1 and (counts_up(first, 0) or counts_up(first, 1))
    if (named and (marked or table.width > 2)) or (counted and marked):
        return Row(row.line, ["", *row.cells])
    return row


def _check_covers(headers: list[Row], body: list[Row], width: int) -> None:
    for row in headers:
        if len(row.cells) < width and any(any(other.cells[len(row.cells) :]) for other in body):
            raise InputError(
                f"line {row.line} names {len(row.cells)} columns, but the rows below have {width}, so the names "
                "are ambiguous. Name every column. Decimal commas need semicolons between the cells."
            )


def _heads(row: Row, table: TextTable, body: list[Row], header_line: int | None) -> bool:
    """Whether a row may be wider than the usual one, because rows leave off their empty last cells."""
    if table.delimiter == SPACES and row.line != header_line:
        return False
    return row.line == header_line or any(len(other.cells) == len(row.cells) for other in body)


def _is_full(row: Row, width: int, table: TextTable, body: list[Row]) -> bool:
    """Whether a row names every column that holds data, but perhaps the first. A title does not."""
    if any(row.cells[width:]) or not row.filled:
        return False
    cells = _padded(row, width).cells
    used = {at for other in body[:20] for at, cell in enumerate(other.cells[:width]) if cell}
    return all(cells[at] for at in used if at) and (width == 1 or any(cells[1:]) or table.width == 1)


def _padded(row: Row, width: int) -> Row:
    return Row(row.line, (row.cells + [""] * width)[:width])
