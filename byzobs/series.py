"""A table with one row per step that stays on disk, so memory does not grow with a run's length."""

import mmap
import os
import tempfile
import weakref
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import IO, Any, Self

import numpy as np

from byzobs.arrays import Floats, filled_forward
from byzobs.errors import InputError
from byzobs.limits import MAX_AGE_STEPS
from byzobs.output import writing

_BLOCK_BYTES = 1 << 16


@contextmanager
def using_temporary_folder() -> Iterator[None]:
    """Turn a failure to write a temporary file into one line."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"the temporary folder {tempfile.tempdir or ''} cannot be written ({error.strerror}). "
            "Make room there, or set TMPDIR to another folder."
        ) from None


def append_to(file: IO[bytes], values: Floats) -> None:
    """Write all the values to an unbuffered file. A disk that fills up may take only a part of one write."""
    data = memoryview(np.ascontiguousarray(values, dtype="<f8").tobytes())
    while data:
        data = data[file.write(data) :]


class Series:
    """Read-only rows of float64. NaN is a missing reading."""

    def __init__(self, file: IO[bytes], offset: int, rows: int, width: int) -> None:
        self.rows = rows
        self.width = width
        self._file = file
        self._offset = offset
        self._block_rows = max(1, _BLOCK_BYTES // (8 * width))
        self._block_start = -1
        self._block: Floats = np.empty((0, width))
        weakref.finalize(self, file.close)

    @classmethod
    def from_blocks(cls, blocks: Iterable[Floats], width: int, after: Self | None = None) -> Self:
        """Spool blocks of rows, each `width` wide, to a nameless temporary file.

        With `after`, the rows go behind those of that series, so that many series need only one open file.
        The file is closed when any of them is dropped.
        """
        with using_temporary_folder():
            file = after._file if after else tempfile.TemporaryFile(buffering=0)  # noqa: SIM115 (the Series owns it)
            series = cls(file, file.seek(0, os.SEEK_END), 0, width)
            for block in blocks:
                append_to(file, block)
                series.rows += len(block)
        return series

    def __reduce__(self) -> tuple[Callable[..., Self], tuple[Any, ...]]:
        """A pickle holds the rows, and the process that loads it spools them to a file of its own."""
        return type(self).from_blocks, (list(self.blocks()), self.width)

    @classmethod
    def open(cls, path: Path) -> Self:
        """Open a file that `save` wrote."""
        try:
            file = path.open("rb")
            np.lib.format.read_magic(file)
            (rows, width), _, _ = np.lib.format.read_array_header_1_0(file)
            if path.stat().st_size != file.tell() + 8 * rows * width:
                raise ValueError("it is cut short")
        except (OSError, ValueError) as error:
            raise InputError(f"{path}: cannot be read ({error}). Copy the bundle again.") from None
        return cls(file, file.tell(), rows, width)

    def save(self, path: Path) -> None:
        """Write the rows as a .npy file."""
        header = {"descr": "<f8", "fortran_order": False, "shape": (self.rows, self.width)}
        with writing(path) as file:
            np.lib.format.write_array_header_1_0(file, header)
            for block in self.blocks():
                file.write(block.tobytes())

    def held_until(self, rows: int) -> Self:
        """A longer copy, in which the last row is repeated."""
        tail = np.broadcast_to(self.row(self.rows - 1), (rows - self.rows, self.width))
        return self.from_blocks(chain(self.blocks(), [tail]), self.width)

    def delayed(self, steps: int) -> Self:
        """A copy in which each row comes so many steps later. Rows that nothing moves into are missing."""
        rows, steps = np.full((self.rows, self.width), np.nan), min(max(steps, -self.rows), self.rows)
        rows[max(steps, 0) : self.rows + min(steps, 0)] = self.array()[max(-steps, 0) : self.rows - max(steps, 0)]
        return self.from_blocks([rows], self.width)

    def columns(self, chosen: Sequence[int], held: bool = False) -> Self:
        """A copy of these columns. If `held`, each missing value is the last one before it."""

        def blocks() -> Iterator[Floats]:
            last = np.full(len(chosen), np.nan)
            for block in self.blocks(8):
                block = filled_forward(block[:, chosen], last) if held else block[:, chosen]
                last = block[-1]
                yield block

        return self.from_blocks(blocks(), len(chosen))

    def row(self, index: int) -> Floats:
        start = index - index % self._block_rows
        if start != self._block_start:
            self._block, self._block_start = self._read_block(start), start
        row: Floats = self._block[index - start]
        return row

    def held_row(self, index: int) -> Floats:
        """Past its end, a series holds its last row. That also serves a constant input."""
        return self.row(min(index, self.rows - 1))

    def array(self) -> Floats:
        """All the rows, in memory."""
        return np.concatenate([np.empty((0, self.width)), *self.blocks()])

    def first_rows(self, most: int) -> Floats:
        return np.array(self._read_block(0, -(-most // self._block_rows))[:most])

    def blocks(self, size: int = 1) -> Iterator[Floats]:
        """The rows in order, about `size` times 64 KiB at a time."""
        for start in range(0, self.rows, size * self._block_rows):
            yield self._read_block(start, size)

    def _read_block(self, start: int, size: int = 1) -> Floats:
        row_bytes = 8 * self.width
        count = min(size * self._block_rows, self.rows - start)
        first = self._offset + start * row_bytes
        skip = first % mmap.ALLOCATIONGRANULARITY
        # A mapping has no file position, so threads and forked workers can share the file.
        with mmap.mmap(
            self._file.fileno(), skip + count * row_bytes, access=mmap.ACCESS_READ, offset=first - skip
        ) as window:
            data = window[skip:]
        return np.frombuffer(data, dtype="<f8").reshape(count, self.width)


class LiveSeries(Series):
    """A known input that the caller can replace from some step on. It remembers enough for late messages."""

    def __init__(self, planned: Series) -> None:
        self.rows, self.width, self._planned = planned.rows, planned.width, planned
        self._given: deque[tuple[int, Floats]] = deque(maxlen=2 * MAX_AGE_STEPS)

    def set(self, step: int, row: Floats) -> None:
        self._given.append((step, row))

    def held_row(self, step: int) -> Floats:
        given = (row for since, row in reversed(self._given) if since <= step)
        return next(given, self._planned.held_row(step))
