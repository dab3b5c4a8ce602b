"""A table of readings: its columns by name, and its rows without the ones that are not readings."""

import math
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from byzobs.arrays import Bools, Floats
from byzobs.errors import InputError
from byzobs.files.cures import either, key_cure
from byzobs.files.tables.cells import MISSING, Numbers, folded, is_number, is_time, is_word, switch_as_number
from byzobs.files.tables.columns import find_column, find_columns, readings_layout
from byzobs.files.tables.dialect import SPACES
from byzobs.files.tables.layout import Layout, is_row_of_units, rows_under_header, warn_of_split_numbers
from byzobs.files.tables.rows import Block, Row, wrong_width
from byzobs.files.tables.table import TextTable
from byzobs.files.text import shown
from byzobs.limits import MAX_ROWS
from byzobs.terminal import progress

INFINITE = "is not finite. It is read as a missing reading, as is any other such value."
_KEPT_ROWS = 30
_PATTERN = "give a pattern such as 'part*.csv'"
_PROGRESS_BYTES = 30 * 2**20
_STATISTIC = re.compile(
    r"(?:grand |sub)?(?:totals?|sum|summe|somme|gesamt|mean|average|avg|mittelwert|moyenne|median|min|minimum|max"
    r"|maximum|count|sd|std|st\.? ?dev|std\.? ?dev|standard deviation|var|variance|\d\d%)\.?:?(?: ?\(.*\))?"
)
# Letters without digits, or one of the labels that have digits.
_LABEL = re.compile(r"^(?:[^\d\n]*[^\W\d][^\d\n]*|\d\d%|[^\W\d]+ ?\(.*\))$", re.MULTILINE)

Column = str | int


class Channel(NamedTuple):
    """A column, and the range outside which its sensor takes a reading as missing."""

    column: Column
    low: float = -math.inf
    high: float = math.inf


@dataclass(frozen=True)
class TableFormat:
    """What the scenario says about a table. What it does not say is found from the file."""

    delimiter: str | None = None
    header: int | None = None  # its line, or 0 for none
    missing: tuple[float | str, ...] = ()
    time: tuple[Column, ...] = ()
    name: tuple[Column, ...] = ()  # `name` and `value` are for one reading per row
    value: tuple[Column, ...] = ()  # a row's reading is in the first of these that is filled
    switches: tuple[Column, ...] = ()  # columns, or names on the rows, in which on and off are 1 and 0


def _how_to_mark(cell: str) -> str:
    cure = key_cure('list it under [recording], as in missing = ["ERR"]', missing=cell[:100])
    return f" If it stands for no reading, {cure}."


def too_many_rows() -> InputError:
    return InputError(f"the file is past the limit of {MAX_ROWS:,} rows. Split it, or thin it out.")


class ReadingsTable:
    """`names` help to find the header. Give a `layout` to use that one."""

    def __init__(
        self, text: TextTable, names: Sequence[Column], form: TableFormat, layout: Layout | None = None
    ) -> None:
        self.text, self.path, self.warn = text, text.path, text.warn
        self.layout = layout or readings_layout(text, names)
        under_header = rows_under_header(text, self.layout)
        self.headings = self.layout.headers[:1] + under_header
        self._text_row = next((row for row in under_header if not is_row_of_units(row)), None)
        self.numbers = Numbers(text.path, text.delimiter, (lambda _: "") if layout else _how_to_mark)
        self._switches = set() if form.name else {self.find(entry) for entry in form.switches}
        self._gaps_allowed = layout is None
        self._missing_numbers = [entry for entry in form.missing if not isinstance(entry, str)]
        self._missing_words = {entry.strip(): "" for entry in form.missing if isinstance(entry, str)}
        self._warned: set[str] = set()
        first_cells = self.layout.column(0)
        self._starts_with_time = any(map(is_time, first_cells[:3]))
        self._starts_with_word = not self._starts_with_time and any(map(is_word, first_cells[:1]))

    def find(self, entry: Column) -> int | None:
        return find_column(self.text, self.layout, entry)

    def indexes(self, wanted: Sequence[Column]) -> list[int]:
        return find_columns(self.text, self.layout, wanted)

    def name_of(self, index: int) -> Column:
        """How a scenario would name a column: by its heading, or else by its position."""
        return next((row.cells[index] for row in self.layout.headers if row.cells[index]), index + 1)

    def shorten_sample(self) -> None:
        """Once the columns are found, keep only a few rows, since thousands of files may be open."""
        body = [row for row in self.layout.body if row.filled][:_KEPT_ROWS] or self.layout.body[:1]
        self.layout = replace(self.layout, body=body)
        self.text.head = [row for row in self.text.head if row.line <= body[0].line]
        self.text.sample = []

    def warn_once(self, topic: str, message: str) -> None:
        if topic not in self._warned:
            self.warn(message)
        self._warned.add(topic)

    def values(self, block: Block, column: int, cells: list[str] | None = None) -> Floats:
        """The numbers in a column, or in `cells` that stand in for it."""
        cells = cells or block.column(column)
        if column in self._switches:
            cells = list(map(switch_as_number, cells))
        if self._missing_words:
            cells = list(map(self._missing_words.get, map(str.strip, cells), cells))
        values = self.numbers.convert(cells, block.place(column), finite=not self._gaps_allowed)
        if self._missing_numbers:
            values[np.isin(values, self._missing_numbers)] = np.nan
        if (infinite := np.isinf(values)).any():
            at = int(infinite.argmax())
            self.warn_once("infinite", f"{block.place(column)(at)}: {shown(cells[at].strip())} {INFINITE}")
            values[infinite] = np.nan
        return values

    def blocks(self, used: Collection[int], *, stamped: bool = False) -> Iterator[Block]:
        """The rows of readings. In a `stamped` table a row is not a step, so empty rows need not be kept."""
        text, layout = self.text, self.layout
        if text.exceeds(MAX_ROWS, layout.first_line):
            raise too_many_rows()
        warn_of_split_numbers(text, layout)
        if self._text_row:
            self.warn(
                f"line {self._text_row.line} holds text, and is left out as a part of the header. The first row "
                f"that is read is line {layout.first_line}. If the lines above are steps, write them as numbers."
            )
        blocks = text.blocks(layout.first_line, layout.width, lambda row: self._fit(row, used, stamped))
        long = text.source.size() > _PROGRESS_BYTES
        with progress(f"Reading the lines of {self.path.name}", None) if long else nullcontext() as advance:
            for block in self._without_labelled_rows(blocks):
                yield block
                if advance:
                    advance(block.lines[-1])

    def scan(self) -> Iterator[Block]:
        """The full rows, for a look ahead."""
        return self.text.blocks(self.layout.first_line, self.layout.width, lambda _: None)

    def _fit(self, row: Row, used: Collection[int], stamped: bool) -> list[str] | None:
        """What a blank line, or a row with too few cells, stands for."""
        cells, width = [cell.strip() for cell in row.cells], self.layout.width
        if not cells:
            return None if width > 1 else self._blank_line(row.line)
        only_time = (len(cells) == 1 and not is_word(cells[0]) and 0 not in used) or all(
            is_time(cell) or not cell for cell in cells
        )
        if only_time:
            return None if stamped else cells + [""] * (width - len(cells))
        if stamped and len(cells) == 1 and 0 not in used:
            self.warn_once("short", f"line {row.line} holds only {shown(cells[0])}, and is left out.")
            return None
        # Between spaces, any of the cells may be the one that is absent.
        if self.text.delimiter == SPACES or (len(cells) == 1 and is_word(cells[0])):
            raise wrong_width(row, width)
        if "short" not in self._warned and self._lacks_values(len(cells), used):
            self.warn_once(
                "short",
                f"line {row.line} has {len(cells)} of {width} cells. The last ones are read as missing, here and "
                "on any such line below. If cells were lost earlier in the line, the others are now in the "
                "wrong columns: correct or remove it.",
            )
        return cells + [""] * (width - len(cells))

    def _lacks_values(self, cells: int, used: Collection[int]) -> bool:
        """Whether a short row lacks more than a last column of occasional notes."""
        if max(used, default=0) >= cells:
            return True
        if self.layout.name(0) == "entity_id":  # Home Assistant leaves off the attributes that an entity lacks
            return False
        rows = [row.cells[cells:] for row in self.layout.body[:_KEPT_ROWS]]
        return any(is_number(cell) for row in rows for cell in row) or 2 * sum(map(any, rows)) > len(rows)

    def _blank_line(self, line: int) -> list[str] | None:
        self.warn_once(
            "blank",
            f"line {line} is blank, which is ambiguous in a file of one column. Blank lines are "
            + ("read as missing readings. Write NaN for those." if self._gaps_allowed else "left out."),
        )
        return [""] if self._gaps_allowed else None

    def _without_labelled_rows(self, blocks: Iterator[Block]) -> Iterator[Block]:
        """Leave out repeated headers and rows such as `Mean`, with the empty rows next to them."""
        header = self.layout.headers[0].cells if self.layout.headers else []
        named = next((at for at, cell in enumerate(header) if is_word(cell)), None)
        after_label = False
        for block, following in pairwise(chain(blocks, [None])):
            assert block is not None
            drop = np.zeros(len(block.lines), bool)
            if named is not None and header[named] in (cells := block.column(named)):
                drop[[at for at, cell in enumerate(cells) if cell == header[named]]] = True
                drop[drop] = [self._repeats_header(block, at, header) for at in np.flatnonzero(drop).tolist()]
            labelled = {} if self._starts_with_word else self._labelled_rows(block, drop)
            if following is None:
                labelled = self._closing_rows(block) | labelled
            if labelled:
                drop[list(labelled)] = True
                self.warn_once(
                    "label",
                    f"line {block.lines[min(labelled)]}: the row {shown(labelled[min(labelled)].strip())} is "
                    "taken for a summary or a note. It is left out, as is any such row below.",
                )
            if drop.any() or after_label:
                empty = [not "".join(block.row(at, self.layout.width)).strip() for at in range(len(drop))]
                for at in range(len(drop)):
                    after_label = drop[at] = drop[at] or (after_label and empty[at])
                for at in range(len(drop) - 2, -1, -1):
                    drop[at] |= drop[at + 1] and empty[at]
                block = block.select(~drop)
            if block.lines:
                yield block

    def _repeats_header(self, block: Block, at: int, header: list[str]) -> bool:
        cells = [cell.strip() for cell in block.row(at, len(header))]
        if cells != header and not any(is_number(cell) or is_time(cell) for cell in set(cells) - set(header)):
            raise InputError(
                f"line {block.lines[at]} is a second header, with other columns. "
                f"Save each part as a file, and {either('list the files under [recording]', _PATTERN)}."
            )
        return cells == header

    def _labelled_rows(self, block: Block, known: Bools) -> dict[int, str]:
        cells = block.column(0)
        labels = {
            label
            for label in _LABEL.findall("\n".join(cells))
            if _STATISTIC.fullmatch(folded(label)) or (self._starts_with_time and folded(label) not in MISSING)
        }
        return {at: cell for at, cell in enumerate(cells) if cell in labels and not known[at]} if labels else {}

    def _closing_rows(self, block: Block) -> dict[int, str]:
        """The last rows, while they have no time and any cell names a statistic that the rows above do not."""
        found = {}
        for at in range(len(block.lines) - 1, -1, -1):
            cells = [cell.strip() for cell in block.row(at, self.layout.width)]
            label = next((n for n, cell in enumerate(cells) if _STATISTIC.fullmatch(folded(cell))), None)
            if label is None and not any(cells):
                continue
            if label is None or any(map(is_time, cells)) or cells[label].endswith("%"):
                break
            if [cell.strip() for cell in block.column(label)].count(cells[label]) > 1:
                break
            found[at] = cells[label]
        return found
