"""Which columns of a table are the readings, or the inputs, that a scenario asks for."""

import re
from collections.abc import Sequence
from dataclasses import replace

from byzobs.errors import InputError
from byzobs.files.cures import key_cure
from byzobs.files.tables import dialect
from byzobs.files.tables.cells import (
    as_name,
    counts_up,
    folded,
    is_number,
    is_time,
    is_whole,
    is_word,
)
from byzobs.files.tables.layout import Layout, counts_as_labels, find_layout, is_index_name, rises
from byzobs.files.tables.rows import Row
from byzobs.files.tables.table import TextTable
from byzobs.files.text import legacy_spellings, nearest, shown

_TIME_NAME = re.compile(r"(?:t|k|n|time|timestamp|date|datetime|step|sample|zeit|temps|seconds)(?:[ _(\[/].*)?")
_SWITCH_STATE = re.compile(r"on|off|true|false|yes|no|closed|err|error", re.IGNORECASE)
_ONE_NUMBER = re.compile(r"\s*+(?:[+-]?\d+(?:,\d+)?(?:e[+-]?\d+)?|nan|n/?a)?\s*", re.IGNORECASE)


def may_be_one_column(table: TextTable) -> bool:
    """Whether lines such as `21,5` could each be one number with a decimal comma."""
    if table.delimiter != ",":
        return False
    lines = [table.sample[row.line - 1] for row in table.head if not any(map(is_word, row.cells))]
    headed = any(len(row.cells) == 2 and any(map(is_word, row.cells)) for row in table.head)
    return not headed and any("," in line for line in lines) and all(map(_ONE_NUMBER.fullmatch, lines))


def readings_layout(table: TextTable, wanted: Sequence[str | int]) -> Layout:
    """The layout of a recording, whose header is the line that the scenario states or that holds the names."""
    if table.header_line == 0:
        return Layout([], table.head[0].line, table.width, table.head)
    if table.header_line and table.head[0].line != table.header_line:
        cure = key_cure("Set header to the line of the names", example=True, header=table.head[0].line)
        raise InputError(f"line {table.header_line} is blank or a comment. {cure}.")
    names = [entry for entry in wanted if isinstance(entry, str)]
    header = table.head[0] if table.header_line else _row_with_names(table, names)
    layout = find_layout(table, header.line if header else None)
    if header:
        return replace(layout, headers=[row for row in layout.headers if row.line == header.line])
    return layout if layout.headers else _with_unmarked_header(table, layout, wanted)


def find_column(table: TextTable, layout: Layout, entry: str | int) -> int | None:
    """The index of a column, or None if the table has no column of that name."""
    if isinstance(entry, str) and not any(_matches(table, header.cells, entry) for header in layout.headers):
        return None
    return find_columns(table, layout, [entry])[0]


def find_columns(table: TextTable, layout: Layout, wanted: Sequence[str | int]) -> list[int]:
    """The index of each wanted column."""
    by_name = [_named_column(table, layout, entry) for entry in wanted]
    found = [_position(layout, entry) if at is None else at for entry, at in zip(wanted, by_name, strict=True)]
    numbered = [(entry, at) for entry, at in zip(wanted, by_name, strict=True) if isinstance(entry, int)]
    moved = [(entry, at) for entry, at in numbered if at not in (None, entry - 1)]
    if moved and (any(at is None for _, at in numbered) or "0" in layout.headers[0].cells):
        table.warn(
            f"column {moved[0][0]} is ambiguous: it is taken as the header's name '{moved[0][0]}', not as a "
            "position. Write names in quotes, or give the columns names that are not numbers."
        )
    return found


def find_inputs(table: TextTable, width: int) -> tuple[Layout, list[int]]:
    """The layout, and the `width` columns that follow any index and time columns."""
    layout = find_layout(table)
    if not layout.headers:
        layout = _with_default_header(table, layout)
    _refuse_switch_states(table, layout)
    columns = [at for at in range(layout.width) if layout.name(at) or any(layout.column(at))]
    labels = [at for at in columns if _is_label_column(layout, at)]
    # A name such as `n` or `k` is an input's after all, if the inputs would not be complete without it.
    certain = [at for at in labels if len(layout.name(at) or "") != 1 or layout.name(at) == "t"]
    columns = [at for at in columns if at not in (labels if len(columns) - len(labels) >= width else certain)]
    if len(columns) == width + 1 and len(layout.body) > 1 and rises(first := layout.column(columns[0])):
        if not counts_up(first, 0):
            table.warn(f"column {columns[0] + 1} only rises, so it is left out as the time. Head it 'time'.")
        del columns[0]
    if len(columns) != width:
        raise InputError(
            f"{len(columns)} columns of inputs, but B has {width}. Give one row per step and one column per "
            "input, after any column headed 'time'."
        )
    return layout, columns


def _refuse_switch_states(table: TextTable, layout: Layout) -> None:
    """Rows of words at the top pass for a header. Left out, they would make every later input come early."""
    for row in table.head:
        words = [cell for cell in row.cells if cell]
        if row.line < layout.first_line and len(words) == layout.width and _SWITCH_STATE.fullmatch(words[-1]):
            raise InputError(
                f"line {row.line}: {shown(words[-1])} is not a number. Write the inputs as numbers, such as 0 "
                "and 1. If the line is a header, give the column another name."
            )


def _is_label_column(layout: Layout, at: int) -> bool:
    cells, name = [cell for cell in layout.column(at) if cell], layout.name(at)
    if cells and all(is_time(cell) or is_word(cell) for cell in cells):
        return True
    return (at == 0 and is_index_name(name)) or bool(name and _TIME_NAME.fullmatch(name) and rises(cells))


def _row_with_names(table: TextTable, names: list[str]) -> Row | None:
    """The row with the most of the names. Names that are numbers prove nothing: data holds them too."""
    words = {folded(name) for name in names if not is_number(name)} - {""}
    rows = [row for row in table.head[:100] if words.intersection(map(folded, row.cells))] if words else []
    if not rows:
        return None
    first_line = find_layout(table).body[0].line

    def rank(row: Row) -> tuple[int, int, int]:
        # A title or a note may hold a name too, so the row nearest above the data wins a tie.
        nearness = row.line if row.line < first_line else -row.line
        return len(words.intersection(map(folded, row.cells))), min(row.filled, table.width - 1), nearness

    best = max(rows, key=rank)
    return best if best.filled > 1 or table.width == 1 or best.cells[0] == "" else None


def _with_unmarked_header(table: TextTable, layout: Layout, wanted: Sequence[str | int]) -> Layout:
    """Look for a header that is all numbers, or that numpy.savetxt wrote as a comment."""
    for number in range(layout.first_line - 1, 0, -1):
        line = table.sample[number - 1]
        if mark := dialect.COMMENT.match(line):
            for text in (line[mark.end() :], line):
                cells = [cell.strip() for cell in dialect.split(text, table.delimiter)]
                if len(cells) == layout.width and any(isinstance(entry, str) for entry in wanted):
                    return replace(layout, headers=[Row(number, cells)])
    first = layout.body[0]
    names = [cell for cell in first.cells if cell]
    distinct = len(set(names)) == len(names) and not any(is_time(cell) for cell in names)
    if distinct and len(layout.body) > 1 and all(str(entry) in names for entry in wanted):
        if any(isinstance(entry, str) or entry > layout.width for entry in wanted):
            return layout.below_first_row()
        if len(names) > 1 and all(map(is_whole, names)) and not counts_up(names, 0):
            table.warn(
                f"line {first.line} may be a header, but is read as step 0. "
                "If it is a header, write the column names in quotes in the scenario."
            )
    return _with_default_header(table, layout)


def _with_default_header(table: TextTable, layout: Layout) -> Layout:
    first, *rest = layout.body
    others = [cell for row in rest for cell in row.cells]
    verdict = counts_as_labels(first.cells, others)
    if verdict is False and first.cells == ["0"] and others and all("." in cell for cell in others):
        verdict = None
    doubt = f"line {first.line} counts up from 0, so it may be step 0 or pandas' default header."
    if verdict is None:
        table.warn(f"{doubt} It is read as step 0. Write its 0 as 0.0 to confirm that, or name the columns.")
    elif verdict and layout.width < 3:
        table.warn(f"{doubt} It is left out as a header. If it is step 0, write its 0 as 0.0.")
    return layout.below_first_row() if verdict else layout


def _named_column(table: TextTable, layout: Layout, entry: str | int) -> int | None:
    name = str(entry)
    for header in layout.headers:
        matches = _matches(table, header.cells, name)
        if len(matches) > 1:
            raise InputError(
                f"line {header.line}: columns {matches[0] + 1} and {matches[1] + 1} are both called "
                f"{shown(name)}. Rename one, or choose it by its position."
            )
        if matches:
            return matches[0]
    if isinstance(entry, int):
        return None
    if not layout.headers:
        raise InputError(
            f"there is no column {shown(name)}, because no header names the {layout.width} columns of line "
            f"{layout.body[0].line}. Add one, or give positions from 1, without quotes."
        )
    cure = nearest(name, (cell for header in layout.headers for cell in header.cells))
    if table.source.guessed:
        cure += " The file is not UTF-8, so its names may be misread. Save it as UTF-8."
    raise InputError(f"line {layout.headers[0].line}: there is no column {shown(name)}. {cure}")


def _matches(table: TextTable, cells: list[str], name: str) -> list[int]:
    if name in cells:
        return [at for at, cell in enumerate(cells) if cell == name]
    # A name that spells the header's bytes in some code page settles which one it is.
    spellings = {folded(name), *(map(folded, legacy_spellings(name)) if table.source.guessed else ())}
    matches = [at for at, cell in enumerate(cells) if folded(cell) in spellings]
    if not matches and is_whole(name):
        return [at for at, cell in enumerate(cells) if as_name(cell) == name]
    return matches


def _position(layout: Layout, entry: str | int) -> int:
    if not 1 <= int(entry) <= layout.width:
        raise InputError(f"there is no column {entry}. Give a name, or a position from 1 to {layout.width}.")
    return int(entry) - 1
