"""A table with a row a step that stays on disk, so memory does not grow with a run's length."""

import os
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import IO, Self

import numpy as np

from byzobs.arrays import Floats
from byzobs.errors import InputError

_BLOCK_BYTES = 1 << 16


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
    def from_blocks(cls, blocks: Iterable[Floats], width: int) -> Self:
        """Spool blocks of rows, each `width` wide, to a nameless temporary file."""
        file = tempfile.TemporaryFile()  # noqa: SIM115 (the Series owns it)
        series = cls(file, 0, 0, width)
        for block in blocks:
            file.write(np.ascontiguousarray(block, dtype="<f8").tobytes())
            series.rows += len(block)
        file.flush()
        return series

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
        with path.open("wb") as file:
            np.lib.format.write_array_header_1_0(file, header)
            for block in self.blocks():
                file.write(block.tobytes())

    def held_until(self, rows: int) -> Self:
        """A longer copy, in which the last row is repeated."""
        tail = np.broadcast_to(self.row(self.rows - 1), (rows - self.rows, self.width))
        return self.from_blocks(chain(self.blocks(), [tail]), self.width)

    def row(self, index: int) -> Floats:
        start = index - index % self._block_rows
        if start != self._block_start:
            self._block, self._block_start = self._read_block(start), start
        row: Floats = self._block[index - start]
        return row

    def blocks(self) -> Iterator[Floats]:
        for start in range(0, self.rows, self._block_rows):
            yield self._read_block(start)

    def _read_block(self, start: int) -> Floats:
        row_bytes = 8 * self.width
        count = min(self._block_rows, self.rows - start)
        # pread keeps no position, so forked workers can share the file.
        data = os.pread(self._file.fileno(), count * row_bytes, self._offset + start * row_bytes)
        return np.frombuffer(data, dtype="<f8").reshape(count, self.width)
