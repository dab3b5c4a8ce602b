"""A square matrix of links or of delivery ratios: the row sends, and the column hears."""

from collections.abc import Callable, Iterable, Iterator
from copy import copy
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from byzobs.arrays import Floats, Ints
from byzobs.errors import InputError
from byzobs.files.binary.stored import read_stored
from byzobs.files.graphs.network_file import NetworkFile, check_size, from_ratios
from byzobs.files.sizes import MAX_ADJACENCY_NODES
from byzobs.files.tables.cells import (
    Numbers,
    as_name,
    counts_up,
    folded,
    is_number,
    is_whole,
    is_word,
    to_number,
)
from byzobs.files.tables.layout import Layout, find_layout
from byzobs.files.tables.rows import Row, wrong_width
from byzobs.files.tables.table import TextTable
from byzobs.files.text import shown, warn

_TRUTH = {"True": "1", "TRUE": "1", "true": "1", "False": "0", "FALSE": "0", "false": "0"}
_Line = tuple[int, Floats, Callable[[int], str]]  # a sender, its row, and the place of each cell


@dataclass(frozen=True)
class Grid:
    """Where a matrix stands in a table."""

    first_line: int
    width: int
    columns: range
    header: list[str] | None
    labelled_rows: bool


def find_grid(table: TextTable, delivery: bool) -> Grid | None:
    """The matrix in `table`, or None if the table is better read as an edge list."""
    table = copy(table)
    table.head = [Row(row.line, [_TRUTH.get(cell, cell) for cell in row.cells]) for row in table.head]
    try:
        layout = find_layout(table)
    except InputError:
        return None  # no numbers at all: links between names
    rows = [row for row in layout.body if row.filled]
    if not rows:
        return None
    end = layout.width
    while end > 1 and not layout.name(end - 1) and not any(layout.column(end - 1)) and end > len(rows):
        end -= 1
    if not layout.headers and _starts_with_ids(table, rows, end):
        layout, rows = layout.below_first_row(), rows[1:]
    labelled = _has_row_labels(table, layout, rows, end)
    columns = range(int(labelled), end)
    header = layout.headers[-1].cells[columns.start : end] if layout.headers else None
    grid = Grid(layout.first_line, layout.width, columns, header, labelled)
    cells = [cell for row in rows[:20] for cell in row.cells[columns.start : end][:20]]
    off_diagonal = [cell for at, cell in enumerate(cells) if at % (min(20, len(columns)) + 1)]
    if not columns or 4 * sum(map(is_word, off_diagonal)) > len(cells):
        return None
    if len(columns) > 3:
        return grid
    if not table.complete or len(rows) != len(columns) or (labelled and len(rows) == 1):
        return None
    return grid if _is_small_matrix(grid, rows, cells, delivery) else None


def _starts_with_ids(table: TextTable, rows: list[Row], width: int) -> bool:
    """Whether the first row is a header of numbers: ids, above a square of flags or ratios."""
    ids = rows[0].cells[:width]
    if width < 3 or not all(map(is_whole, ids)) or len(set(ids)) < width:
        return False
    if table.complete and len(rows) != width + 1:
        return False
    values = (to_number(cell) for row in rows[1:20] for cell in row.cells[:width])
    return (width > 3 and counts_up(ids, 0)) or not any(value is None or value > 1 for value in values)


def _has_row_labels(table: TextTable, layout: Layout, rows: list[Row], width: int) -> bool:
    labels = [as_name(row.cells[0]) for row in rows]
    if layout.name(0) == "" or all(map(is_word, labels)):
        return True
    if table.complete and len(rows) != width - 1:
        return False
    if layout.headers:
        names = {as_name(cell) for cell in layout.headers[-1].cells[1:]}
        return len(set(labels)) == len(labels) and names.issuperset(labels)
    return len(labels) > 2 and (counts_up(labels, 0) or counts_up(labels, 1))


def _is_small_matrix(grid: Grid, rows: list[Row], cells: list[str], delivery: bool) -> bool:
    """Two or three rows of as many numbers can also be an edge list."""
    size = len(rows)
    values = [to_number(cell) for cell in cells]
    flags = not any(value is None or value > 1 for value in values)
    if grid.labelled_rows:
        labels = {as_name(row.cells[0]) for row in rows}
        if grid.header and flags and all(map(is_word, labels)):
            return True
        if grid.header:
            return labels == set(map(as_name, grid.header)) and (flags or labels != {"0", "1"})
        return size == 3 and flags
    ends = [value for at, value in enumerate(values) if at % size < 2]
    if size == 1 or any(value is not None and value % 1 != 0 for value in ends):
        return True
    if flags and (size == 3 or delivery or not any(values)):
        return True
    if (flags or not any(values[:: size + 1])) and not (grid.header and any(map(is_number, grid.header))):
        raise InputError(
            f"these {size} rows are ambiguous: an adjacency matrix, or an edge list. Head an edge list "
            "'from,to', or label a matrix's rows and columns with the nodes' ids."
        )
    return False


def read_grid(table: TextTable, grid: Grid, min_delivery: float | None) -> NetworkFile:
    size = len(grid.columns)
    _check_shape((size, size))
    if table.exceeds(4 * size + 100, grid.first_line):
        raise _not_square(f"more than {size:,}", size)
    labels: list[str] = []
    pairs = _pairs(table.path, _lines(table, grid, labels), min_delivery)
    if len(labels) != size:
        raise _not_square(f"{len(labels):,}", size)
    names = list(map(as_name, grid.header)) if grid.header else labels if grid.labelled_rows else []
    if grid.labelled_rows and len(by_folded := {folded(label): label for label in labels}) == size:
        names = [by_folded.get(folded(name), name) for name in names]
    if len(set(names)) < len(names) or "" in names:
        raise InputError("two of the matrix's labels are the same, or one is empty. Name each node once.")
    if counts_up(names, 0):
        table.warn(
            f"the labels 0 to {size - 1} are taken for pandas' default ones, so the nodes are 1 to {size}. "
            "For ids from 0, give an edge list."
        )
        names = []
    return from_ratios(names or _ids_from_1(size), *pairs, min_delivery)


def read_stored_matrix(path: Path, name: str | None, min_delivery: float | None) -> NetworkFile:
    array = read_stored(path, name, _check_shape)

    def line(sender: int) -> _Line:
        return sender, np.array(array[sender], np.float64), lambda at: f"row {sender + 1}, column {at + 1}"

    pairs = _pairs(path, map(line, range(len(array))), min_delivery)
    return from_ratios(_ids_from_1(len(array)), *pairs, min_delivery)


def _ids_from_1(size: int) -> list[str]:
    return [str(node) for node in range(1, size + 1)]


def _check_shape(shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or shape[0] != shape[1]:
        raise InputError("the array is not square. Save an adjacency matrix, or give an edge list as CSV.")
    if shape[0] > MAX_ADJACENCY_NODES:
        raise InputError(f"a matrix is limited to {MAX_ADJACENCY_NODES:,} nodes. Give an edge list.")


def _not_square(rows: str, columns: int) -> InputError:
    return InputError(
        f"{rows} rows and {columns:,} columns do not make a square matrix. Give it one row and one column "
        "per node, or head an edge list's columns 'from' and 'to'."
    )


def _lines(table: TextTable, grid: Grid, labels: list[str]) -> Iterator[_Line]:
    """The matrix's rows. The first cell of each is added to `labels`."""

    def fit(row: Row) -> list[str] | None:
        if not any(cell.strip() for cell in row.cells):
            return None
        if len(row.cells) < grid.columns.stop:
            raise wrong_width(row, grid.width)
        return row.cells + [""] * grid.width

    numbers, start = Numbers(table.path, table.delimiter), grid.columns.start
    header = [as_name(cell) for cell in grid.header or ()]
    senders = {name: at for names in (map(folded, header), header) for at, name in enumerate(names)}
    seen: set[int] = set()
    for block in table.without_summary(table.blocks(grid.first_line, grid.width, fit)):
        for at, line in enumerate(block.lines):
            cells = block.row(at, grid.width)
            if not any(map(str.strip, cells)):
                continue
            if any(map(str.strip, cells[grid.columns.stop :])):
                raise wrong_width(Row(line, cells), grid.columns.stop)
            sender, label = len(labels), as_name(cells[0])
            if grid.labelled_rows and senders and not (label == str(sender) and "0" not in senders):
                sender = senders.get(label, senders.get(folded(label), -1))
            if sender < 0 or sender in seen:
                raise InputError(
                    f"line {line}: the row {shown(label)} is repeated, or has no column. "
                    "Label the rows and the columns with the same nodes."
                )
            seen.add(sender)
            labels.append(label)
            cells, place = cells[start : grid.columns.stop], block.place_in_row(at, start)
            if sender < len(cells):
                cells[sender] = "0"  # people put a dash or a cross on the diagonal
            yield sender, numbers.convert(list(map(_TRUTH.get, cells, cells)), place), place
    numbers.finish()


def _pairs(path: Path, lines: Iterable[_Line], min_delivery: float | None) -> tuple[Ints, Ints, Floats]:
    """The senders and receivers of the values above 0, and with `min_delivery` the values too."""
    ratios = [np.empty(0)]
    senders, receivers = [np.empty(0, np.int32)], [np.empty(0, np.int32)]
    links, largest, fractions = 0, 0.0, False
    for sender, values, place in lines:
        values[sender : sender + 1] = 0
        if (bad := (values < 0) | (values > (np.inf if min_delivery is None else 1))).any():
            at = int(bad.argmax())
            cure = "Write 0 for no link." if min_delivery is None else "Give delivery ratios from 0 to 1."
            raise InputError(f"{place(at)}: {values[at]:g} is out of range. {cure}")
        heard = np.flatnonzero(values > 0).astype(np.int32)
        largest = max(largest, values[heard].max(initial=0))
        fractions = fractions or bool((values[heard] < 1).any())
        links += int((values[heard] >= (min_delivery or 0)).sum())
        check_size(links=links)
        senders.append(np.full(len(heard), sender, np.int32))
        receivers.append(heard)
        if min_delivery is not None:
            ratios.append(values[heard])
    if min_delivery is None and fractions and largest <= 1:
        warn(path, "every value above 0 is read as a link. If these are delivery ratios, set min_delivery.")
    return np.concatenate(senders), np.concatenate(receivers), np.concatenate(ratios)
