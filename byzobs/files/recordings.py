"""Files with one row per step: recorded measurements, and known inputs."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from byzobs.arrays import Floats
from byzobs.errors import InputError, located
from byzobs.files.binary.stored import as_floats, is_stored, read_stored, split_variable
from byzobs.files.sizes import MAX_RECORDING_BYTES
from byzobs.files.sources import array_text, data_frame_text, is_data_frame, open_text
from byzobs.files.tables.cells import folded, is_whole, is_word
from byzobs.files.tables.columns import find_inputs, may_be_one_column
from byzobs.files.tables.long_format import refuse_long_format, table_to_write
from byzobs.files.tables.readings import INFINITE, Column, ReadingsTable, TableFormat, too_many_rows
from byzobs.files.tables.rows import Block
from byzobs.files.tables.table import TextTable
from byzobs.files.text import shown, warn
from byzobs.files.times.spacing import SpacingCheck
from byzobs.files.times.time_column import find_time_columns
from byzobs.limits import MAX_ROWS
from byzobs.series import Series

_BLOCK_CELLS = 1 << 18
_AS_FOUND = TableFormat()


def source_name(source: Any) -> object:
    """How messages name a file, a DataFrame or an array."""
    return source if isinstance(source, Path) else "the DataFrame" if is_data_frame(source) else "the array"


def open_table(source: Any, form: TableFormat) -> TextTable:
    """A file of any format, a DataFrame or an array, as a table."""
    if is_data_frame(source):
        return TextTable(data_frame_text(source), header_line=1)
    if (array := _as_array(source)) is not None:
        rows = _array_blocks(array, list(range(array.shape[1])), missing=True)
        return TextTable(array_text(Path(str(source_name(source))), rows, array.shape[1]), header_line=1)
    text = open_text(source, MAX_RECORDING_BYTES, after_crash=True)
    return TextTable(text, form.delimiter, header_line=form.header)


def read_recording(
    source: Any,
    columns: Sequence[Column],
    form: TableFormat = _AS_FOUND,
    *,
    dt: float | None = None,
    spec: str | None = None,
    check_times: bool = True,
) -> Series:
    """One row per row of a file, a DataFrame or an array, and one column for each of `columns`.

    A string is a header name. An integer is a header name too if there is such a one, and otherwise
    a position from 1. NaN is a missing reading. `check_times` warns if a column of times shows that the
    rows are not steps of `dt`. `spec` is the file's name as the scenario gives it.
    """
    with located(source_name(source)):
        if not columns:
            raise InputError("no sensor reads from this recording. Give each sensor its `columns`.")
        if not is_data_frame(source) and (array := _as_array(source)) is not None:
            return _from_array(array, columns, form, source_name(source))
        text = open_table(source, form)
        spec = spec or text.path.name
        if len(set(columns)) == 1 and columns[0] != 2 and not form.delimiter:
            text = _as_one_column(text, columns[0])
        refuse_long_format(text, columns, spec)
        table = ReadingsTable(text, columns, form)
        used = table.indexes(columns)
        times = find_time_columns(table, used) if check_times else []
        check = SpacingCheck(times[0]) if times else None
        series = _spool_table(table, used, check, missing=True)
    if check and (disagreement := check.disagreement(dt)):
        names = times[0].names
        cure = table_to_write({"files": spec, "time": names[0] if len(names) == 1 else names})
        if is_data_frame(source):
            cure = "Pass recording={'files': frame} to place the rows by their times."
        table.warn(f"each row is replayed as one step, but {disagreement}. {cure}")
    if not table.layout.headers:
        _warn_if_transposed(table.path, series.rows, table.layout.width, used)
    return series


def read_inputs(spec: str, base: Path, width: int, dt: float | None = None) -> Series:
    """The known input u, `width` values per step, from a table, a .npy file or "file.mat:u" under `base`."""
    with located(base / spec):
        if (array := _as_array(base / spec)) is not None:
            array = array.T if 1 in array.shape and len(array) == width != array.shape[1] else array
            if array.shape[1] != width:
                raise InputError(
                    f"the array is {len(array):,}×{array.shape[1]:,}, but B has {width} columns. "
                    "Save one row per step and one column per input."
                )
            return Series.from_blocks(_array_blocks(array, list(range(width)), missing=False), width)
        text = TextTable(open_text(base / spec, MAX_RECORDING_BYTES))
        if width == 1:
            text = _as_one_column(text, None)
        layout, used = find_inputs(text, width)
        table = ReadingsTable(text, [], _AS_FOUND, layout)
        times = find_time_columns(table, used)
        check = SpacingCheck(times[0]) if times else None
        series = _spool_table(table, used, check, missing=False)
    if check and (disagreement := check.disagreement(dt)):
        table.warn(f"each row is the input of one step, but {disagreement}. Give one row per step, oldest first.")
    return series


def _as_array(source: Any) -> NDArray[Any] | None:
    """The two-dimensional array that a file or an object holds. None for a file that holds a table."""

    def check_shape(shape: tuple[int, ...]) -> None:
        if max(shape, default=1) > MAX_ROWS:
            raise too_many_rows()

    if isinstance(source, Path):
        file, name = split_variable(str(source), Path())
        array = read_stored(file, name, check_shape) if is_stored(file) else None
    else:
        array = _from_python(source)
    return None if array is None else array.reshape(len(array), -1)


def _from_python(given: Any) -> NDArray[Any]:
    array: NDArray[Any] = np.empty(0)
    with suppress(ValueError, TypeError, OverflowError):
        array = np.ma.asarray(given)  # a plain array would drop the mask
        if array.dtype.kind == "O" or (array.dtype.kind in "biuf" and np.ma.is_masked(array)):
            array = np.ma.filled(array.astype(float), np.nan)  # None becomes NaN too
    if array.dtype.kind not in "biuf" or array.ndim not in (1, 2) or not array.size:
        raise InputError(
            "this is no table of real numbers. Give rows of equal length, with NaN where a reading is missing."
        )
    return np.asarray(array)


def _from_array(array: NDArray[Any], columns: Sequence[Column], form: TableFormat, name: object) -> Series:
    array = array.T if len(array) == 1 and set(columns) == {1} else array
    used = [_array_position(entry, array.shape[1]) for entry in columns]
    _warn_if_transposed(name, len(array), array.shape[1], used)
    marks = [entry for entry in form.missing if not isinstance(entry, str)]
    for at in dict.fromkeys(used):
        if (infinite := np.isinf(array[:, at])).any():
            warn(name, f"row {infinite.argmax() + 1}, column {at + 1} {INFINITE}")
            break
    marks += [np.inf, -np.inf]
    blocks = _array_blocks(array, used, missing=True)
    return Series.from_blocks((np.where(np.isin(block, marks), np.nan, block) for block in blocks), len(used))


def _warn_if_transposed(name: object, rows: int, width: int, used: list[int]) -> None:
    if max(used) < rows < width and width > 2 * (max(used) + 1) + 2:
        warn(
            name,
            f"there are only {rows:,} rows, which are read as the steps, and {width:,} columns. "
            "If time runs along the columns, save the transpose.",
        )


def _array_position(entry: Column, width: int) -> int:
    if isinstance(entry, str) or not 1 <= entry <= width:
        raise InputError(
            f"there is no column {shown(str(entry))}: an array has no header. "
            f"Give a position from 1 to {width}, without quotes."
        )
    return entry - 1


def _array_blocks(array: NDArray[Any], columns: list[int], *, missing: bool) -> Iterator[Floats]:
    rows = max(1, _BLOCK_CELLS // max(array.shape[1], len(columns)))
    used = np.isin(np.arange(array.shape[1]), columns)
    for start in range(0, len(array), rows):
        yield as_floats(np.where(used, array[start : start + rows], 0), start, missing=missing)[:, columns]


def _as_one_column(table: TextTable, wanted: Column | None) -> TextTable:
    """Settle whether `21,5` is one reading or two, when only one is wanted."""
    if not may_be_one_column(table):
        return table
    titles = [row.cells[0] for row in table.head if is_word(row.cells[0])]
    rows = [row for row in table.head if not is_word(row.cells[0])]
    named = isinstance(wanted, str) and not is_whole(wanted) and folded(wanted) in map(folded, titles)
    if named or any(len(row.cells) == 1 and is_whole(row.cells[0].lstrip("-")) for row in rows):
        return TextTable(table.source, ";", header_line=table.header_line)
    if isinstance(wanted, str):
        return table
    line = next(row.line for row in rows if len(row.cells) == 2)
    raise InputError(
        f"line {line}: {shown(table.sample[line - 1])} is ambiguous: one number with a decimal comma, or two "
        "columns. Use decimal points, or add a header that names both columns."
    )


def _spool_table(table: ReadingsTable, columns: list[int], check: SpacingCheck | None, *, missing: bool) -> Series:
    series = Series.from_blocks(_convert(table, columns, check, missing), len(columns))
    if not series.rows:
        raise InputError("the file holds no rows of numbers. Give it one row per step.")
    return series


def _convert(
    table: ReadingsTable, columns: list[int], check: SpacingCheck | None, missing: bool
) -> Iterator[Floats]:
    distinct, order = np.unique(columns, return_inverse=True)
    for block in table.blocks(set(columns)):
        values = np.column_stack([table.values(block, at) for at in distinct])
        if not missing and np.isnan(values).any():
            values = _without_empty_rows(table, block, distinct.tolist(), values)
        if check:
            check.take(block)
        # Many sensors may share a column, so widen a few rows at a time.
        for part in np.array_split(values, 1 + len(values) * len(columns) // _BLOCK_CELLS):
            yield part[:, order]
    table.numbers.finish()


def _without_empty_rows(table: ReadingsTable, block: Block, columns: list[int], values: Floats) -> Floats:
    """An input cannot be missing, but a row with nothing in it is no step."""
    blank = np.array([not "".join(block.row(at, block.stride)).strip("\0 \t") for at in range(len(values))])
    gaps = np.argwhere(np.isnan(values) & ~(blank & (block.stride > 1))[:, None])
    if len(gaps):
        raise InputError(
            f"{block.place(columns[gaps[0, 1]])(gaps[0, 0])}: the input is missing. "
            "Every node needs it at every step, so fill it in."
        )
    table.warn(f"line {block.lines[int(blank.argmax())]}: a row of empty cells is left out.")
    kept: Floats = values[~blank]
    return kept
