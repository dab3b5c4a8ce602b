"""A matrix from a MATLAB literal, a table, or a NumPy or MATLAB file."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from byzobs.arrays import Floats
from byzobs.errors import InputError, located
from byzobs.files.binary.stored import as_floats, is_stored, read_stored, split_variable
from byzobs.files.sizes import MAX_MATRIX_BYTES
from byzobs.files.sources import open_text
from byzobs.files.tables.cells import Numbers, counts_up, folded, is_number, is_whole, is_word
from byzobs.files.tables.layout import Layout, counts_as_labels, find_layout, is_index_name, warn_of_split_numbers
from byzobs.files.tables.rows import Row, wrong_width
from byzobs.files.tables.table import TextTable
from byzobs.files.text import shown
from byzobs.limits import MAX_STATES

_OPENING = re.compile(r"(?:\s*+[%#].*\n)*+\s*+(?:\w+\s*=\s*)?\[(?=\s*[-+−.\d\[\]%]|\s*$)")
_MAX_LINES = 20 * MAX_STATES


class LabelledMatrix(NamedTuple):
    values: Floats
    rows: tuple[str, ...] = ()  # the labels, where a table has them
    columns: tuple[str, ...] = ()

    def in_order(self, names: Sequence[str]) -> "LabelledMatrix":
        """With its rows, and its columns, in the order of `names` if those are their labels."""
        values, rows, columns = self
        if (order := _order(rows, names)) is not None:
            values, rows = values[order], tuple(rows[at] for at in order)
        if (order := _order(columns, names)) is not None:
            values, columns = values[:, order], tuple(columns[at] for at in order)
        return LabelledMatrix(np.ascontiguousarray(values), rows, columns)


def _order(labels: Sequence[str], names: Sequence[str]) -> list[int] | None:
    index = {folded(label): at for at, label in enumerate(labels)}
    if len(index) != len(labels) or not labels or sorted(index) != sorted(map(folded, names)):
        return None
    return [index[folded(name)] for name in names]


def read_matrix(spec: str, base: Path) -> Floats:
    """The finite matrix that `spec` gives: "[1 0.1; 0 1]", or "A.csv", "A.npy", "model.mat:A" under `base`.

    A one-dimensional array becomes one row.
    """
    return read_labelled_matrix(spec, base).values


def read_labelled_matrix(spec: str, base: Path) -> LabelledMatrix:
    """`read_matrix` with a table's labels. Columns with the same labels as the rows are put in their order."""
    if spec.lstrip().startswith("[") and not re.search(r"\.[A-Za-z]{3,4}(:[\w. ]+)?$", spec[-80:]):
        return LabelledMatrix(_parse_literal(spec))
    path, name = split_variable(spec, base)
    with located(base / spec):
        if is_stored(path):
            return LabelledMatrix(as_floats(np.atleast_2d(read_stored(path, name, _check_shape))))
        source = open_text(base / spec, MAX_MATRIX_BYTES)
        if opening := _OPENING.match(next(source.chunks())):
            return LabelledMatrix(_parse_literal("".join(source.chunks())[opening.end() - 1 :]))
        table = TextTable(source)
        if _has_matlab_rows(table):
            return LabelledMatrix(_parse_literal(f"[{''.join(source.chunks())}\n]"))
        matrix = _read_table(table)
        return matrix.in_order(matrix.rows)


def _has_matlab_rows(table: TextTable) -> bool:
    """Whether the lines are a literal's rows without its brackets, each ending in its only semicolon."""
    lines = [table.sample[row.line - 1].strip() for row in table.head]
    if not all(line.endswith(";") and line.count(";") == 1 for line in lines[:-1] or lines):
        return False
    if all(re.fullmatch(r"-?\d+,\d+;?", line) for line in lines):
        raise InputError(
            f"{shown(lines[0])} is ambiguous: one number with a decimal comma, or a row of two. "
            "Use decimal points, and remove the semicolons."
        )
    return all(is_number(cell) for cell in re.findall(r"[^\s,;]+", lines[0])[:20]) and any(
        len(line.split()) > 1 or line.count(",") > 1 or ("," in line and "." in line) for line in lines
    )


def _check_shape(shape: tuple[int, ...]) -> None:
    if max(shape, default=1) > MAX_STATES:
        raise _too_large()


def _too_large() -> InputError:
    return InputError(f"the matrix is past the limit of {MAX_STATES:,} rows and columns. Reduce the model.")


def _parse_literal(text: str) -> Floats:
    if text.count("\n") + text.count(";") > _MAX_LINES:
        raise _too_large()
    text = re.sub(r"\.\.\..*\n?", " ", re.sub(r"[%#].*", "", text)).strip().rstrip("; \t")
    body, closed, tail = text[1:].partition("]")
    if not closed or "[" in body or tail not in ("", "'", ".'"):
        raise InputError(f"{shown(text)} is not a matrix. Write one pair of brackets, as in [1 0.1; 0 1].")
    lines = [line.strip().removesuffix(",") for line in re.split(r"[;\n]", body) if line.strip()]
    _check_shape((len(lines),))
    rows: list[Floats] = []
    for number, line in enumerate(lines, 1):
        rows.append(_parse_literal_row(line, number))
        if len(rows[-1]) != len(rows[0]):
            raise InputError(
                f"row {number} has {len(rows[-1])} values, but row 1 has {len(rows[0])}. Make them equal."
            )
    if not rows:
        raise InputError("the matrix is empty. Write its values, as in [1 0.1; 0 1].")
    return as_floats(np.array(rows).T if tail else np.array(rows))


def _parse_literal_row(line: str, number: int) -> Floats:
    cells = line.replace(",", " ").split(maxsplit=MAX_STATES)
    _check_shape((len(cells),))
    if not cells or re.search(r"^,|,\s*,", line):
        raise InputError(f"row {number}: a value is missing beside a comma. Write 0 for a zero.")
    if "." not in line and re.search(r"\d,\d", line) and re.search(r"\d\s+[-+]?\d", line):
        raise InputError(
            f"row {number}: {shown(line)} is ambiguous: its commas may be decimal marks. "
            "Use decimal points, and separate all values alike."
        )
    return Numbers(Path(), ",").convert(cells, lambda at: f"row {number}, column {at + 1}")


def _read_table(table: TextTable) -> LabelledMatrix:
    layout = find_layout(table)
    if layout.width > MAX_STATES + 3 or table.exceeds(_MAX_LINES, layout.first_line):
        raise _too_large()
    warn_of_split_numbers(table, layout)
    rows = _read_rows(table, layout)
    columns = [at for at in range(layout.width) if layout.name(at) or any(row.cells[at].strip() for row in rows)]
    labels: tuple[str, ...] = ()
    if len(columns) > 1 and _has_row_labels(table, layout, rows, columns):
        labels = tuple(row.cells[columns[0]].strip() for row in rows)
        del columns[0]
    _check_header(layout, rows, columns)
    if not layout.headers and _has_default_header(table, rows, columns):
        del rows[0]
    _check_shape((len(rows), len(columns)))
    numbers = Numbers(table.path, table.delimiter)
    matrix = np.array([_convert_row(numbers, row, columns) for row in rows])
    numbers.finish()
    names = tuple(layout.headers[0].cells[at] for at in columns) if layout.headers else ()
    return LabelledMatrix(matrix, labels[-len(rows) :], names)


def _read_rows(table: TextTable, layout: Layout) -> list[Row]:
    def fit(row: Row) -> list[str] | None:
        if not any(cell.strip() for cell in row.cells):
            return None
        if any(any(other.cells[len(row.cells) :]) for other in layout.body):
            raise wrong_width(row, layout.width)
        return row.cells + [""] * layout.width

    rows: list[Row] = []
    for block in table.without_summary(table.blocks(layout.first_line, layout.width, fit)):
        found = (Row(line, block.row(at, layout.width)) for at, line in enumerate(block.lines))
        rows += (row for row in found if any(map(str.strip, row.cells)))
        _check_shape((len(rows) - 1,))
    if not rows:
        raise InputError("the file holds no numbers. Give it one row of the matrix on each line.")
    return rows


def _has_row_labels(table: TextTable, layout: Layout, rows: list[Row], columns: list[int]) -> bool:
    labels = [row.cells[columns[0]].strip() for row in rows]
    if all(map(is_word, labels)) or is_index_name(layout.name(columns[0])):
        return True
    if layout.headers:
        names = [layout.headers[-1].cells[at] for at in columns[1:]]
        counted = len(rows) == len(names) > 1 and (counts_up(labels, 0) or counts_up(labels, 1))
        return counted or sorted(labels) == sorted(names)
    if not counts_up(labels, 0):
        return False
    others = [row.cells[at] for row in rows for at in columns[1:]]
    return _judge_count(table, "column", labels, others)


def _has_default_header(table: TextTable, rows: list[Row], columns: list[int]) -> bool:
    labels = [rows[0].cells[at] for at in columns]
    if not counts_up(labels, 0):
        return False
    return _judge_count(table, "row", labels, [row.cells[at] for row in rows[1:] for at in columns])


def _judge_count(table: TextTable, part: str, labels: list[str], others: list[str]) -> bool:
    """Whether a first row or column of 0, 1, 2… is labels. Warns where either reading is likely."""
    verdict = counts_as_labels(labels, others)
    integers = any(is_whole(cell.strip()) for cell in others)
    if verdict and integers and part == "column":
        verdict = None
    square_with_it = len(others) == len(labels) * (len(labels) - 1)
    doubt = f"the first {part} counts up from 0, so it may be values or pandas' labels."
    if verdict is None:
        table.warn(f"{doubt} It is read as values. Write its 0 as 0.0 to confirm that, or else remove it.")
    elif verdict and (square_with_it or integers or part == "column" or len(labels) == 1):
        table.warn(f"{doubt} It is left out as labels. If it is values, write its 0 as 0.0.")
    return bool(verdict)


def _check_header(layout: Layout, rows: list[Row], columns: list[int]) -> None:
    """A header with numbers in it may as well be a first row with a typing mistake."""
    for header in layout.headers[-1:]:
        names = [header.cells[at] for at in columns]
        if not any(map(is_number, names)) or (all(map(is_number, names)) and columns[0] > 0):
            continue
        at = next((at for at in columns if not is_number(header.cells[at])), columns[0])
        raise InputError(
            f"line {header.line}, column {at + 1}: {shown(header.cells[at])} is not a number, so "
            f"this line may be a header, or a row like line {rows[0].line}. Correct it or remove it."
        )


def _convert_row(numbers: Numbers, row: Row, columns: list[int]) -> Floats:
    def place(at: int) -> str:
        return f"line {row.line}, column {columns[at] + 1}"

    values = numbers.convert([row.cells[at] for at in columns], place)
    if np.isnan(values).any():
        raise InputError(f"{place(int(np.isnan(values).argmax()))}: the value is missing. Write 0 for a zero.")
    return values
