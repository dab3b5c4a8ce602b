"""Tables that are not text files, turned into text so that one reader serves them all."""

import tempfile
import weakref
from collections.abc import Generator, Iterable, Iterator
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import IO, Any

from byzobs.arrays import Floats
from byzobs.files.binary.stored import split_variable
from byzobs.files.text import TextFile
from byzobs.series import using_temporary_folder

_CHUNK_CHARS = 1 << 18


class SpooledText(TextFile):
    """Rows of cells as tab-separated lines of equal width. Line n is row n."""

    delimiter = "\t"

    def __init__(self, path: Path, rows: Iterable[list[str]]) -> None:
        super().__init__(path, 0)
        self._tabs = 0
        with using_temporary_folder():
            self._file = tempfile.TemporaryFile()  # noqa: SIM115 (closed with this object)
            weakref.finalize(self, _close, self._file)
            for cells in rows:
                self._tabs = max(self._tabs, len(cells) - 1)
                self._file.write("\t".join(map(_as_text, cells)).encode(errors="replace") + b"\n")
            self._file.flush()
        self._size = self._file.tell()

    def size(self) -> int:
        return self._size

    def chunks(self) -> Generator[str, None, None]:
        position = 0
        while position < self._size:
            self._file.seek(position)
            lines = self._file.readlines(_CHUNK_CHARS // (1 + self._tabs // 100))
            position = self._file.tell()
            yield b"".join(self._padded(line[:-1]) + b"\n" for line in lines).decode()
        yield ""

    def _padded(self, line: bytes) -> bytes:
        return line and line + b"\t" * (self._tabs - line.count(b"\t"))


def _close(file: IO[bytes]) -> None:
    with suppress(OSError):  # a full disk was reported at the write
        file.close()


def _as_text(cell: str) -> str:
    if not cell.isprintable():
        cell = " ".join(cell.replace("\0", "").split())
    return '"' + cell.replace('"', '""') + '"' if '"' in cell else cell


def open_text(path: Path, max_bytes: int, *, after_crash: bool = False) -> TextFile:
    """A text file, or a workbook's sheet as in "log.xlsx" or "log.xlsx:Sheet2"."""
    file, sheet = split_variable(str(path), Path())
    if file.suffix.lower() not in (".xlsx", ".xlsm"):
        return TextFile(path, max_bytes, after_crash=after_crash)
    from byzobs.files.binary.workbooks import sheet_rows

    return SpooledText(path, sheet_rows(file, sheet, max_bytes))


def is_data_frame(given: object) -> bool:
    return hasattr(given, "columns") and hasattr(given, "iloc")


def data_frame_text(frame: Any) -> TextFile:
    """A pandas DataFrame under one line of header. An index that may hold times becomes the last column."""
    header = [" ".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in frame.columns]
    if list(frame.columns) == list(range(len(header))):  # no names were given, so positions count from 1
        header = [str(position + 1) for position in range(len(header))]
    indexed = frame.index.nlevels == 1 and (frame.index.name is not None or frame.index.dtype.kind in "mM")

    def rows() -> Iterator[list[str]]:
        yield header + [str(frame.index.name or "index")] * indexed
        for index, *values in frame.itertuples(name=None):
            yield [*map(_value_text, values), *[str(index)] * indexed]

    return SpooledText(Path("the DataFrame"), rows())


def array_text(path: Path, blocks: Iterable[Floats], width: int) -> TextFile:
    """An array under one line of header, which holds the positions from 1."""
    header = [str(position + 1) for position in range(width)]
    return SpooledText(path, chain([header], (list(map(repr, row)) for block in blocks for row in block.tolist())))


def _value_text(value: object) -> str:
    return str(int(value) if isinstance(value, bool) else value)
