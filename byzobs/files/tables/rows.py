"""Rows of cells, one at a time and in blocks."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

from byzobs.arrays import Bools
from byzobs.errors import InputError

_BLOCK_CELLS = 1 << 19


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> int:
        return sum(1 for cell in self.cells if cell)


@dataclass(frozen=True)
class Block:
    """Rows of equal width. Cell j of row i is `cells[i * stride + j]`, with any padding left on."""

    lines: Sequence[int]
    cells: list[str]
    stride: int

    def column(self, index: int) -> list[str]:
        return self.cells[index :: self.stride]

    def row(self, index: int, width: int) -> list[str]:
        return self.cells[index * self.stride : index * self.stride + width]

    def select(self, keep: Bools) -> "Block":
        if keep.all():
            return self
        cells = list(compress(self.cells, keep.repeat(self.stride).tolist()))
        return Block(list(compress(self.lines, keep.tolist())), cells, self.stride)

    def place(self, column: int) -> Callable[[int], str]:
        return lambda row: f"line {self.lines[row]}, column {column + 1}"

    def place_in_row(self, row: int, first_column: int) -> Callable[[int], str]:
        return lambda at: f"line {self.lines[row]}, column {first_column + at + 1}"


def wrong_width(row: Row, width: int) -> InputError:
    cells = "1 cell" if len(row.cells) == 1 else f"{len(row.cells):,} cells"
    return InputError(
        f"line {row.line} has {cells}, but other rows have {width:,}. "
        "Give every row the same cells, and quote any cell that holds the delimiter."
    )


def gather(
    records: list[tuple[int, list[str]]], width: int, fit: Callable[[Row], list[str] | None]
) -> Iterator[Block]:
    lines: list[int] = []
    cells: list[str] = []
    for line, row in records:
        if len(row) > width and any(cell.strip() for cell in row[width:]):
            raise wrong_width(Row(line, row), width)
        fitted = row if len(row) >= width else fit(Row(line, row))
        if fitted is not None:
            lines.append(line)
            cells += fitted[:width]
        if len(cells) > _BLOCK_CELLS:  # short rows swell when they are filled out
            yield Block(lines, cells, width)
            lines, cells = [], []
    if lines:
        yield Block(lines, cells, width)
