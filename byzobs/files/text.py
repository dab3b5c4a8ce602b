"""Text in whatever encoding it was saved, with every line end turned into \\n."""

import codecs
import logging
import re
import stat
from collections.abc import Generator, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import BinaryIO

from byzobs.errors import InputError, located, suggestion

_CHUNK_BYTES = 1 << 18
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive. A workbook needs the ending .xlsx; else save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an old Excel workbook, or one with a password. Save it as .xlsx or CSV",
    b"\x1f\x8b": "compressed with gzip. Unpack it first",
    b"PAR1": "a Parquet file, which is not read. Save it as CSV",
    b"SQLite format 3": "an SQLite database, which is not read. Export the table as CSV",
    b"\x89HDF": "an HDF5 file, which is read only as a MAT-file. Save it as CSV or .npy",
    b"TDSm": "a TDMS file, which is not read. Export it as CSV",
    b"\x93NUMPY": "a NumPy array, not text. A table of numbers needs the ending .npy",
    b"MATLAB 5.0 MAT": "a MAT-file, not text. A table of numbers needs the ending .mat",
    b"\x80\x04\x95": "a pickle, which could run code and is never loaded. Save it as CSV or .npy",
    b"\x80\x05\x95": "a pickle, which could run code and is never loaded. Save it as CSV or .npy",
}
_SILENT = ContextVar("silent", default=False)
_NUL_RUN = re.compile("\0+")
_DECLARED = re.compile(rb"""<\?xml[^>]*encoding=["']([\w-]+)""")
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}
_CODE_PAGES = ("cp1250", "cp1251", "cp1253", "cp1254", "cp850", "mac_roman", "cp932", "gbk", "cp949", "cp950")


def read_text(path: Path, max_bytes: int) -> str:
    """The whole file. Warns when text outside a # comment rests on a guess at the code page."""
    with located(path):
        source = TextFile(path, max_bytes)
        text = "".join(source.chunks())
    if source.guessed:
        source.warn_of_guess(_without_comment(line) for line in text.split("\n") if not line.isascii())
    return text


def warn(path: object, message: str) -> None:
    if not _SILENT.get():
        logging.getLogger("byzobs").warning("%s: %s", path, message)


def note(path: object, message: str) -> None:
    """Say what was found, where that is no cause for doubt."""
    if not _SILENT.get():
        logging.getLogger("byzobs").info("%s: %s", path, message)


@contextmanager
def each_said_once() -> Iterator[None]:
    """For a file that is read twice, each time for other columns."""
    logger, said = logging.getLogger("byzobs"), set()

    def is_new(record: logging.LogRecord) -> bool:
        new = record.getMessage() not in said
        said.add(record.getMessage())
        return new

    logger.addFilter(is_new)
    try:
        yield
    finally:
        logger.removeFilter(is_new)


@contextmanager
def silenced() -> Iterator[None]:
    """Give no warnings about files, for a first look at one that is read again."""
    token = _SILENT.set(True)
    try:
        yield
    finally:
        _SILENT.reset(token)


def shown(text: str) -> str:
    """A user's text, quoted, short and safe for a terminal."""
    return repr(text if len(text) <= 40 else text[:40] + "…")


def nearest(word: str, choices: Iterable[str]) -> str:
    """`errors.suggestion`, for choices that come from a file and may hold anything."""
    return suggestion(word, (shown(choice)[1:-1] for choice in choices if choice))


def legacy_spellings(name: str) -> Iterator[str]:
    """What `name` is read as, had it been saved in each of the other common code pages."""
    for code_page in _CODE_PAGES:
        with suppress(UnicodeError):
            yield name.encode(code_page).decode("utf-8", "surrogateescape").translate(_WESTERN)


@contextmanager
def open_regular(path: Path, max_bytes: int) -> Iterator[BinaryIO]:
    """Open an ordinary file. A pipe or a device could block, or never end."""
    try:
        status = path.stat()
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"there is no such file. {_cure_for_missing(path)}") from None
    except (OSError, ValueError) as error:
        raise InputError(f"cannot be opened ({getattr(error, 'strerror', error)}). Check the path.") from None
    if not stat.S_ISREG(status.st_mode):
        kind = "a folder" if stat.S_ISDIR(status.st_mode) else "a pipe, socket or device"
        raise InputError(f"this is {kind}. Give the path of an ordinary file.")
    if status.st_size > max_bytes:
        raise InputError(f"too large: {status.st_size:,} bytes, and the limit is {max_bytes:,}. Cut it down.")
    try:
        with path.open("rb") as file:
            yield file
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror}). Check its permissions.") from None


class TextFile:
    """A file to stream. Bytes that are not UTF-8 are read as Windows-1252, which sets `guessed`.

    With `after_crash`, a run of NUL bytes, as a power cut leaves in a log, comes through as one NUL.
    """

    delimiter: str | None = None  # where the source settles it

    def __init__(self, path: Path, max_bytes: int, *, after_crash: bool = False) -> None:
        self.path = path
        self.guessed = False
        self._max_bytes = max_bytes
        self._after_crash = after_crash

    def size(self) -> int:
        return self.path.stat().st_size

    def chunks(self) -> Generator[str, None, None]:
        """The text in pieces of bounded size, which may end inside a line."""
        held, line = "", 1
        for piece in self._decoded():
            text = held + piece
            # A CR at the end may be the start of a CRLF.
            cut = len(text) - 2 + len(text[-2:].rstrip("\r")) if len(text) > 1 else 0
            text, held = _with_newlines(text[:cut]), text[cut:]
            if "\0" in text and self._after_crash:
                text = _NUL_RUN.sub("\0", text)
            if "\0" in text and not (self._after_crash and text.count("\0") <= 3 + text.count("\n") // 4):
                line += text.count("\n", 0, text.index("\0"))
                raise InputError(f"line {line}: a NUL byte, so the file is binary or damaged. Save it as text.")
            line += text.count("\n")
            yield text
        if "\0" in held and not self._after_crash:
            raise InputError("a NUL byte, so the file is binary or damaged. Save it as text.")
        yield _with_newlines(held)

    def warn_of_guess(self, texts: Iterable[str]) -> None:
        """Warn if any of `texts`, which are to be matched or shown, may have been misread."""
        if self.guessed and (text := next((text for text in texts if not text.isascii()), None)):
            warn(
                self.path,
                f"the file is not UTF-8, so its code page is a guess: Windows-1252 gives {shown(text)}. "
                "Save it as UTF-8.",
            )

    def _decoded(self) -> Iterator[str]:
        with open_regular(self.path, self._max_bytes) as file:
            data = file.read(_CHUNK_BYTES)
            encoding = _encoding(data)
            errors = "surrogateescape" if encoding == "utf-8" else "strict"
            decoder = codecs.getincrementaldecoder(encoding)(errors)
            try:
                while data:
                    yield self._mended(decoder.decode(data))
                    data = file.read(_CHUNK_BYTES)
                yield self._mended(decoder.decode(b"", final=True))
            except UnicodeError:
                raise InputError(
                    f"starts as {encoding.upper()} text, but is binary or damaged. Save it as UTF-8."
                ) from None

    def _mended(self, text: str) -> str:
        if text.isascii():
            return text
        if _STRAY_BYTE.search(text):
            self.guessed = True
            text = text.translate(_WESTERN)
        return text.replace("\ufeff", "")  # also the marks inside files that were joined


def _encoding(start: bytes) -> str:
    for magic, what in _NOT_TEXT.items():
        if start.startswith(magic):
            raise InputError(f"this is {what}.")
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    sample = start[:4096]
    if b"\0" in sample:
        # Digits, separators and line ends are ASCII, so wide text shows where its zero bytes fall.
        zeros = [sample[at::4].count(0) / max(1, len(sample[at::4])) for at in range(4)]
        if min(zeros[1:3]) > 0.3 and abs(zeros[0] - zeros[3]) > 0.5:
            return "utf-32-le" if zeros[3] > zeros[0] else "utf-32-be"
        odd_excess = (zeros[1] + zeros[3] - zeros[0] - zeros[2]) / 2
        if abs(odd_excess) > 0.3:
            return "utf-16-le" if odd_excess > 0 else "utf-16-be"
    if declared := _DECLARED.match(sample):
        name = declared[1].decode()
        with suppress(LookupError, UnicodeError):
            # Editors re-save a file and leave its declaration as it was.
            if b"<?xml".decode(name) == "<?xml":
                return codecs.lookup(name).name
    return "utf-8"


def _with_newlines(text: str) -> str:
    if "\r" not in text:
        return text
    # CR CR LF is what Python's csv module writes to a text-mode file on Windows.
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _without_comment(line: str) -> str:
    before = line.partition("#")[0]
    return line if before.count('"') % 2 or before.count("'") % 2 else before


def _cure_for_missing(path: Path) -> str:
    with suppress(OSError):
        for sibling in path.parent.iterdir():
            if sibling.stem.casefold() == path.stem.casefold() and sibling != path:
                return f"Did you mean {shown(sibling.name)}?"
    return "Check the path; in a scenario, paths are relative to the scenario file."
