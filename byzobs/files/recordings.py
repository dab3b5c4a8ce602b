"""Files with a row a step: recorded measurements, and known inputs."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from byzobs.arrays import Floats
from byzobs.errors import InputError, located
from byzobs.files.binary.stored import as_floats, is_stored, read_stored, split_variable
from byzobs.files.sizes import MAX_RECORDING_BYTES
from byzobs.files.tables.cells import Numbers, folded, is_time, is_whole, is_word
from byzobs.files.tables.columns import find_inputs, find_readings, may_be_one_column
from byzobs.files.tables.dialect import SPACES
from byzobs.files.tables.layout import Layout, warn_of_split_numbers
from byzobs.files.tables.table import Block, Row, TextTable, wrong_width
from byzobs.files.text import TextFile, shown
from byzobs.limits import MAX_ROWS
from byzobs.series import Series

_BLOCK_CELLS = 1 << 18


def read_recording(path: Path, columns: Sequence[str | int]) -> Series:
    """One column for each entry of `columns`. NaN is a missing reading.

    A string is a header name. An integer is a header name too if there is such a one, and otherwise
    a position from 1.
    """
    file, name = split_variable(str(path), Path())
    with located(path):
        if not columns:
            raise InputError("no sensor reads from this recording. Give each sensor its `columns`.")
        if is_stored(file):
            return recording_from_array(_read_array(file, name), columns)
        table = TextTable(TextFile(path, MAX_RECORDING_BYTES))
        if len(set(columns)) == 1 and columns[0] != 2:
            table = _as_one_column(table, columns[0])
        return _spool_table(table, *find_readings(table, columns), missing=True)


def recording_from_array(given: ArrayLike, columns: Sequence[str | int]) -> Series:
    """A row a step. `columns` are positions from 1."""
    array = np.asarray(given)
    if array.dtype.kind not in "biuf" or array.ndim not in (1, 2) or not array.size:
        raise InputError(
            "the array is no table of real numbers. Give it a row a step, and NaN where one is missing."
        )
    array = array.reshape(len(array), -1)
    array = array.T if len(array) == 1 and set(columns) == {1} else array
    return _spool_array(array, [_array_position(entry, array.shape[1]) for entry in columns], missing=True)


def read_inputs(spec: str, base: Path, width: int) -> Series:
    """The known input u, `width` values a step, from a table, a .npy file or "file.mat:u" under `base`."""
    path, name = split_variable(spec, base)
    with located(path if name is None else f"{path}:{name}"):
        if is_stored(path):
            array = _read_array(path, name)
            array = array.T if 1 in array.shape and len(array) == width != array.shape[1] else array
            if array.shape[1] != width:
                raise InputError(
                    f"the array is {len(array):,}×{array.shape[1]:,}, but B has {width} columns. "
                    "Save one row a step and one column an input."
                )
            return _spool_array(array, list(range(width)), missing=False)
        table = TextTable(TextFile(path, MAX_RECORDING_BYTES))
        if width == 1:
            table = _as_one_column(table, None)
        return _spool_table(table, *find_inputs(table, width), missing=False)


def _too_long() -> InputError:
    return InputError(f"the file is past the limit of {MAX_ROWS:,} rows. Split it, or thin it out.")


def _read_array(path: Path, name: str | None) -> NDArray[Any]:
    def check_shape(shape: tuple[int, ...]) -> None:
        if max(shape, default=1) > MAX_ROWS:
            raise _too_long()

    array = read_stored(path, name, check_shape)
    return array.reshape(len(array), -1)


def _array_position(entry: str | int, width: int) -> int:
    if isinstance(entry, str) or not 1 <= entry <= width:
        raise InputError(
            f"there is no column {shown(str(entry))}: an array has no header. "
            f"Give a position from 1 to {width}, without quotes."
        )
    return entry - 1


def _spool_array(array: NDArray[Any], columns: list[int], *, missing: bool) -> Series:
    rows = max(1, _BLOCK_CELLS // max(array.shape[1], len(columns)))
    used = np.isin(np.arange(array.shape[1]), columns)
    blocks = (
        as_floats(np.where(used, array[start : start + rows], 0), start, missing=missing)[:, columns]
        for start in range(0, len(array), rows)
    )
    return Series.from_blocks(blocks, len(columns))


def _as_one_column(table: TextTable, wanted: str | int | None) -> TextTable:
    """Settle whether `21,5` is one reading or two, when only one is wanted."""
    if not may_be_one_column(table):
        return table
    titles = [row.cells[0] for row in table.head if is_word(row.cells[0])]
    rows = [row for row in table.head if not is_word(row.cells[0])]
    named = isinstance(wanted, str) and not is_whole(wanted) and folded(wanted) in map(folded, titles)
    if named or any(len(row.cells) == 1 and is_whole(row.cells[0].lstrip("-")) for row in rows):
        return TextTable(table.source, delimiter=";")
    if isinstance(wanted, str):
        return table
    line = next(row.line for row in rows if len(row.cells) == 2)
    raise InputError(
        f"line {line}: {shown(table.sample[line - 1])} is ambiguous: one number with a decimal comma, or two "
        "columns. Use decimal points, or add a header that names both columns."
    )


def _spool_table(table: TextTable, layout: Layout, columns: list[int], *, missing: bool) -> Series:
    if table.exceeds(MAX_ROWS, layout.first_line):
        raise _too_long()
    warn_of_split_numbers(table, layout)
    short_rows = _ShortRows(table, layout, columns, missing)
    blocks = table.without_summary(table.blocks(layout.first_line, layout.width, short_rows.fit))
    series = Series.from_blocks(_convert(table, blocks, columns, missing), len(columns))
    if not series.rows:
        raise InputError("the file holds no rows of numbers. Give it one row a step.")
    return series


def _convert(table: TextTable, blocks: Iterator[Block], columns: list[int], missing: bool) -> Iterator[Floats]:
    numbers = Numbers(table.path, table.delimiter)
    distinct, order = np.unique(columns, return_inverse=True)
    for block in blocks:
        values = np.column_stack([numbers.convert(block.column(at), block.place(at)) for at in distinct])
        if not missing and np.isnan(values).any():
            blank = [not "".join(block.row(at, block.stride)).strip("\0 \t") for at in range(len(values))]
            gaps = np.argwhere(np.isnan(values) & ~(np.array(blank) & (block.stride > 1))[:, None])
            if len(gaps):
                raise InputError(
                    f"{block.place(distinct[gaps[0, 1]])(gaps[0, 0])}: the input is missing. "
                    "Every node needs it at every step, so fill it in."
                )
            table.warn(f"line {block.lines[blank.index(True)]}: a row of empty cells is left out.")
            values = values[~np.array(blank)]
        # Many sensors may share a column, so widen a few rows at a time.
        for part in np.array_split(values, 1 + len(values) * len(columns) // _BLOCK_CELLS):
            yield part[:, order]
    numbers.finish()


class _ShortRows:
    """What a blank line, or a row with too few cells, stands for."""

    def __init__(self, table: TextTable, layout: Layout, columns: list[int], missing: bool) -> None:
        self._table = table
        self._width = layout.width
        self._columns = columns
        self._missing = missing
        self._warned = False

    def fit(self, row: Row) -> list[str] | None:
        cells = [cell.strip() for cell in row.cells]
        if not cells:
            return self._blank_line(row.line)
        only_time = (len(cells) == 1 and not is_word(cells[0]) and 0 not in self._columns) or all(
            is_time(cell) or not cell for cell in cells
        )
        if not only_time:
            # Between spaces, any of the cells may be the one that is absent.
            if self._table.delimiter == SPACES or (len(cells) == 1 and is_word(cells[0])):
                raise wrong_width(row, self._width)
            if self._missing and len(cells) <= max(self._columns):
                self._warn_once(
                    f"line {row.line} has {len(cells)} of {self._width} cells. The last ones are read as "
                    "missing, here and on any such line below. Keep the delimiters of empty cells."
                )
        return cells + [""] * (self._width - len(cells))

    def _blank_line(self, line: int) -> list[str] | None:
        if self._width > 1:
            return None
        self._warn_once(
            f"line {line} is blank, which is ambiguous in a file of one column. Blank lines are "
            + ("read as missing readings. Write NaN for those." if self._missing else "left out.")
        )
        return [""] if self._missing else None

    def _warn_once(self, message: str) -> None:
        if not self._warned:
            self._table.warn(message)
        self._warned = True
