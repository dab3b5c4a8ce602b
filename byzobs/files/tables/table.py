"""A delimited file as a stream of rows, with a sample of its first rows to judge its layout by."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import chain

from byzobs.errors import InputError
from byzobs.files.sizes import MAX_COLUMNS, MAX_LINE_CHARS
from byzobs.files.tables import dialect
from byzobs.files.tables.cells import is_bare_time
from byzobs.files.tables.dialect import COMMENT, SPACES
from byzobs.files.tables.rows import Block, Row, gather
from byzobs.files.text import TextFile, warn

_SAMPLE_LINES = 400
_SAMPLE_CHARS = 1 << 15
_MAX_PREAMBLE_LINES = 10_000
_END = "\0"  # no NUL comes through `text`, so it can mark an end
_BEFORE_NUL = re.compile(r"^.*\0", re.MULTILINE)
_SUMMARY = re.compile(r"\s*(?:grand )?(?:totals?|sum|summe|mean|average):?\s*", re.IGNORECASE)


class TextTable:
    """`head` holds the first rows, trimmed, without blank lines and comments. `width` is their usual size.

    `header_line` is a line known to be the header, or 0 if there is known to be none.
    """

    def __init__(
        self,
        source: TextFile,
        delimiter: str | None = None,
        *,
        links: bool = False,
        header_line: int | None = None,
    ) -> None:
        self.header_line = header_line
        self._warned_of_nuls = False
        self._links = links
        self._warned_of_quotes = False
        self.source = source
        self.path = source.path
        self.sample, self.complete = self._sample()
        self.delimiter = source.delimiter or delimiter or dialect.find_delimiter(self.sample)
        records, _ = self._records("\n".join(self.sample) + "\n", 1)
        self.head = [Row(line, [cell.strip() for cell in cells]) for line, cells in records if cells]
        if self.head and dialect.DECLARATION.fullmatch(self.sample[0]):
            del self.head[0]
        rows = [row for row in self.head if row.filled] or self.head
        if not rows:
            raise InputError("the file holds no rows, or only comments. Give it a table.")
        rows = [row for row in rows if not is_bare_time(self.sample[row.line - 1])] or rows
        sizes = Counter(len(row.cells) for row in rows)
        self.width = max(sizes, key=lambda size: (sizes[size], size == len(rows[-1].cells), size))
        if self.width > MAX_COLUMNS:
            raise InputError(f"{self.width:,} columns, and the limit is {MAX_COLUMNS:,}. Is it transposed?")

    def warn(self, message: str) -> None:
        warn(self.path, message)

    def exceeds(self, rows: int, first_line: int) -> bool:
        """Whether text stands more than `rows` lines from `first_line` on. Far quicker than parsing."""
        if self.source.size() <= rows:
            return False
        room = rows + first_line - 1
        for chunk in self.source.chunks():
            count = chunk.count("\n")
            if count >= room and (text := chunk.rstrip()) and text.count("\n") >= room:
                return True
            room -= count
        return False

    def blocks(self, first_line: int, width: int, fit: Callable[[Row], list[str] | None]) -> Iterator[Block]:
        """The rows from `first_line` on. `fit` mends a short or blank row, drops it (None), or raises."""
        held, line, warned = "", first_line, False
        for chunk in self.text(first_line):
            text = held + chunk
            block = self._split_clean(text, line, width)
            held = ""
            if block is None:
                records, held = self._records(text, line)
                warned = warned or self._warn_of_commented_row(text, line, width)
                yield from gather(records, width, fit)
            else:
                yield block
            line += text.count("\n") - held.count("\n")
            if len(held) > MAX_LINE_CHARS:
                break
        if held:
            raise InputError(f"line {line}: a quotation mark is never closed. Close it or remove it.")

    def without_summary(self, blocks: Iterator[Block]) -> Iterator[Block]:
        """Leave out a spreadsheet's last row of totals."""
        last = next(blocks, None)
        if last is None:
            return
        for block in blocks:
            yield last
            last = block
        label = next((cell for cell in last.cells[-last.stride :] if cell), "")
        if _SUMMARY.fullmatch(label):
            self.warn(f"line {last.lines[-1]}: the row '{label.strip()}' is taken for a summary and left out.")
            last = Block(last.lines[:-1], last.cells[: -last.stride], last.stride)
        if last.lines:
            yield last

    def _sample(self) -> tuple[list[str], bool]:
        first = self.header_line or 1
        lines = [""] * (first - 1)
        rows = chars = 0
        for line in chain.from_iterable(chunk[:-1].split("\n") for chunk in self.text(first)):
            if (
                len(lines) + 1 == self.header_line
                and (mark := COMMENT.match(line))
                and line[mark.end() :][:1] == " "
            ):
                line = line[mark.end() :]
            if rows >= _SAMPLE_LINES or (chars > _SAMPLE_CHARS and rows >= 8):
                return lines, False
            if len(lines) > _MAX_PREAMBLE_LINES or chars > 16 * MAX_LINE_CHARS:
                return lines, False
            lines.append(line)
            chars += len(line)
            rows += bool(line.strip()) and not COMMENT.match(line)
        return lines, True

    def text(self, first_line: int) -> Iterator[str]:
        """The file from `first_line` on, in pieces of whole lines. Blank lines at its end are dropped."""
        held, line, blanks = "", 1, 0
        for chunk in chain(self.source.chunks(), ["\n"]):
            text, newline, held = (held + chunk).rpartition("\n")
            text += newline
            if len(held) > MAX_LINE_CHARS:
                raise InputError(
                    f"line {line} is longer than the limit of {MAX_LINE_CHARS:,} characters. "
                    "Write one row per line."
                )
            if "\0" in text:
                text = self._without_damage(text, line)
            count = text.count("\n")
            if line < first_line:
                text = text.split("\n", min(count, first_line - line))[-1]
            line += count
            content = text.rstrip(" \n\x1a")  # DOS tools end a file with Ctrl-Z
            if content:
                yield from ("\n" * min(blanks - done, 1 << 16) for done in range(0, blanks, 1 << 16))
                yield dialect.without_edge_attributes(content + "\n") if self._links else content + "\n"
                blanks = -1
            blanks += text.count("\n", len(content))

    def _without_damage(self, text: str, line: int) -> str:
        """What stands before NUL bytes on their line was cut off, perhaps inside a number."""
        if not self._warned_of_nuls:
            self._warned_of_nuls = True
            line += text.count("\n", 0, text.index("\0"))
            self.warn(
                f"line {line} holds NUL bytes, as a power cut leaves them, so rows may be lost here. "
                "They are left out, with the start of their line, here and below."
            )
        return _BEFORE_NUL.sub("", text)

    def _split_clean(self, text: str, line: int, width: int) -> Block | None:
        """The quick way, for lines that all have `width` cells, with no comments among them."""
        if _may_have_comment(text) and self._has_comment(text):
            return None
        if width == 1 and not all(map(str.strip, text[:-1].split("\n"))):
            return None
        count, delimiter = text.count("\n"), self.delimiter
        if '"' not in text:
            marked = text.replace("\n", delimiter + _END + delimiter)[:-1]
            cells = marked.split(None if delimiter == SPACES else delimiter)
        elif delimiter == SPACES:
            return None
        else:
            marked_lines = text.replace("\n", delimiter + _END + "\n")[:-1].split("\n")
            reader = csv.reader(marked_lines, delimiter=delimiter, skipinitialspace=True)
            try:
                cells = list(chain.from_iterable(reader))
            except csv.Error:
                return None
        if len(cells) != count * (width + 1) or cells[width :: width + 1].count(_END) != count:
            return None
        return Block(range(line, line + count), cells, width + 1)

    def _has_comment(self, text: str) -> bool:
        return self.delimiter == SPACES or any(map(COMMENT.match, text.split("\n")))

    def _records(self, text: str, line: int) -> tuple[list[tuple[int, list[str]]], str]:
        """Numbered rows (a blank line has no cells), and the text of a last row that is still in quotes."""
        if '"' in text and self.delimiter != SPACES:
            return self._quoted_records(text, line)
        comments = _may_have_comment(text)
        return [
            (number, dialect.split(row, self.delimiter) if self._has_cells(row) else [])
            for number, row in enumerate(text[:-1].split("\n"), line)
            if not (comments and COMMENT.match(row))
        ], ""

    def _has_cells(self, row: str) -> bool:
        return bool(row.strip()) or (self.delimiter == "\t" and "\t" in row)

    def _quoted_records(self, text: str, line: int) -> tuple[list[tuple[int, list[str]]], str]:
        lines = io.StringIO(text + _END, newline="\n").readlines()
        records: list[tuple[int, list[str]]] = []
        start = 0

        def uncommented() -> Iterator[str]:
            for at, row in enumerate(lines):
                yield "\n" if at == start and COMMENT.match(row) else row

        reader = csv.reader(uncommented(), delimiter=self.delimiter, skipinitialspace=True)
        try:
            for cells in reader:
                if reader.line_num == len(lines):
                    break
                if reader.line_num > start + 1:
                    self._warn_of_swallowed_rows(lines[start : reader.line_num], len(cells), line + start)
                if cells and self._has_cells(lines[start]):
                    records.append((line + start, cells))
                elif not COMMENT.match(lines[start]):
                    records.append((line + start, []))
                start = reader.line_num
        except csv.Error:
            raise InputError(
                f"line {line + start}: a cell is over {csv.field_size_limit():,} characters long. "
                "Look for a quotation mark that is never closed."
            ) from None
        return records, "".join(lines[start:-1])

    def _warn_of_swallowed_rows(self, lines: list[str], width: int, line: int) -> None:
        if not self._warned_of_quotes and all(row.count(self.delimiter) == width - 1 for row in lines):
            self._warned_of_quotes = True
            self.warn(
                f"line {line}: a quotation mark runs on, so {len(lines)} lines are read as one row. "
                "If they are rows of their own, close it or remove it."
            )

    def _warn_of_commented_row(self, text: str, line: int, width: int) -> bool:
        if width == 1 or self.delimiter == SPACES or not _may_have_comment(text):
            return False
        for number, row in enumerate(text.split("\n"), line):
            if COMMENT.match(row) and row.count(self.delimiter) == width - 1 and row[-1].isdigit():
                self.warn(f"line {number} is left out as a comment. If it is a row, quote its first cell.")
                return True
        return False


def _may_have_comment(text: str) -> bool:
    return "#" in text or "%" in text or "//" in text
