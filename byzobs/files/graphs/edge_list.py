"""A table with a link a row."""

import re
from collections import defaultdict
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from byzobs.arrays import Bools, Floats, Ints
from byzobs.errors import InputError
from byzobs.files.graphs.network_file import NetworkFile, check_size, from_ratios
from byzobs.files.graphs.numbered_links import read_numbered_links
from byzobs.files.tables.cells import Numbers, as_name, counts_up, folded, is_number, is_word, to_number
from byzobs.files.tables.dialect import SPACES
from byzobs.files.tables.table import Block, Row, TextTable, wrong_width
from byzobs.files.text import shown
from byzobs.limits import MAX_LINKS, MAX_NAME_LENGTH

_SUFFIX = r"(?:[ _-]?(?:node|id|name))*"
_SENDER = re.compile(r"(?:node[ _-]?)?(?:from|source|src|sender|tx|origin|von|parent)" + _SUFFIX)
_RECEIVER = re.compile(r"(?:node[ _-]?)?(?:to|target|dst|dest|destination|receiver|rx|nach|child)" + _SUFFIX)
_WEIGHT = re.compile(r"weight|w|value|pdr|prr|ratio|delivery.*|link|connected")
_PLAIN_NAME = re.compile(rf"(?!NaN$|nan$)[A-Za-z0-9_][A-Za-z0-9_-]{{0,{MAX_NAME_LENGTH - 1}}}")
_NOT_A_NAME = re.compile(r"[-<=>→]+|#[A-Z/0]+[!?]?|NaN|nan|(?i:n/a|<na>)")  # arrows, and missing values
_USUAL_HEADERS = {
    ("u", "v"),
    ("i", "j"),
    ("node1", "node2"),
    ("node 1", "node 2"),
    ("endnodes_1", "endnodes_2"),
}


@dataclass(frozen=True)
class Columns:
    first_line: int
    width: int
    sender: int = 0
    receiver: int = 1
    weight: int | None = None
    headed: bool = False


def named_columns(table: TextTable) -> Columns | None:
    """The columns, if a header such as `from,to` names them. They may stand in any order."""
    for at, row in enumerate(table.head[:30]):
        names = [folded(cell) for cell in row.cells[:64]]
        sender, receiver, weight = (
            next((column for column, name in enumerate(names) if pattern.fullmatch(name)), None)
            for pattern in (_SENDER, _RECEIVER, _WEIGHT)
        )
        if sender is None or receiver is None or (table.delimiter == SPACES and len(names) > table.width):
            continue
        ends = {row.cells[sender], row.cells[receiver]}
        if any(other.cells != row.cells and ends.intersection(other.cells) for other in table.head[at + 1 :]):
            continue  # nodes that happen to be called `source` and `target`
        shift = int(len(row.cells) == table.width - 1 and table.sample[row.line - 1][:1] in ' "')
        width = max(table.width, len(row.cells))
        weight = None if weight is None else weight + shift
        return Columns(row.line + 1, width, sender + shift, receiver + shift, weight, headed=True)
    return None


def guess_columns(table: TextTable) -> Columns:
    """The columns when no header says which is which: sender, receiver, and perhaps a weight."""
    rows = [row for row in table.head if row.filled]
    start = next((at for at, row in enumerate(rows) if not _is_heading(table, row, rows[at + 1 :])), None)
    if start is None:
        raise InputError("the file holds no links. Write one on each line, as in 1,2.")
    body = rows[start:]
    header = rows[start - 1].cells if start else []
    indexed = bool(header) and header[0] in ("", "Unnamed: 0", "index") and len(header) == table.width > 2
    used = sorted({at for row in body for at, cell in enumerate(row.cells) if cell} - ({0} if indexed else set()))
    if not 2 <= len(used) <= 3:
        raise InputError(
            f"line {body[0].line}: {len(used)} columns make neither a square matrix nor an edge list. "
            "Give a matrix one row and one column a node, or head an edge list's columns 'from' and 'to'."
        )
    _warn_of_doubtful_columns(table, body, used)
    width = max(used[-1] + 1, table.width)
    columns = Columns(body[0].line, width, used[0], used[1], used[2] if len(used) == 3 else None)
    if len(header) >= table.width and all(header[at] for at in used[:2] if at < len(header)):
        textual = columns.weight is not None and any(is_word(row.cells[-1]) for row in body)
        return replace(columns, headed=True, weight=None if textual else columns.weight)
    return columns


def _warn_of_doubtful_columns(table: TextTable, body: list[Row], used: list[int]) -> None:
    if len(used) == 3 and len(body) > 3 and counts_up([row.cells[0] for row in body], 0):
        table.warn(
            "the first column counts up from 0, so it may be pandas' index. It is read as the senders. "
            "Head the right columns 'from' and 'to'."
        )
    corner = [to_number(cell) for row in body[-2:] for cell in row.cells[-2:]]
    if {len(body), len(used)} == {2, 3} and len(corner) == 4 and corner[0] == corner[3] == 0:
        table.warn("this may be a matrix of two nodes, but is read as an edge list. Head it 'from,to'.")


def _is_heading(table: TextTable, row: Row, below: list[Row]) -> bool:
    cells = row.cells
    if not cells[0] and counts_up(cells[1:], 0) and len(cells) > 2:
        return True
    if not any(map(is_word, cells)) or not below:
        return False
    if row.filled == 1 and table.width > 1:
        return True
    later = {cell for other in below for cell in other.cells[:3]}
    if any(is_word(cell) and cell in later for cell in cells[:2]):
        return False
    if tuple(map(folded, cells[:2])) in _USUAL_HEADERS or not cells[0]:
        return True
    last = below[-1].cells
    if len(cells) > 2 and is_word(cells[2]) and (len(last) < 3 or is_number(last[2])):
        return True
    numbered = all(is_number(cell) for other in below[len(below) // 2 :] for cell in other.cells[:2])
    return numbered and not any(map(is_number, cells[:2]))


def read_edge_list(table: TextTable, columns: Columns, min_delivery: float | None) -> NetworkFile:
    if min_delivery is not None and columns.weight is None:
        raise InputError(
            "min_delivery needs delivery ratios, but this is an edge list without them. "
            "Give a square matrix, or columns headed from, to and delivery; or remove min_delivery."
        )
    if table.exceeds(MAX_LINKS, columns.first_line):
        check_size(links=MAX_LINKS + 1)
    network = None
    if min_delivery is None and (columns.sender, columns.receiver) == (0, 1) and columns.width <= 3:
        network = read_numbered_links(table, columns.first_line, columns.width)
    network = network or _read_any_links(table, columns, min_delivery)
    _warn_of_doubtful_rows(table, columns, network)
    return network


def _read_any_links(table: TextTable, columns: Columns, min_delivery: float | None) -> NetworkFile:
    def fit(row: Row) -> list[str] | None:
        if not any(cell.strip() for cell in row.cells):
            return None
        if len(row.cells) <= max(columns.sender, columns.receiver):
            raise wrong_width(row, columns.width)
        return row.cells + [""] * columns.width

    nodes, weights = _Nodes(), _Weights(table, min_delivery)
    parts: list[Ints] = [np.empty((2, 0), np.int32)]
    ratios = [np.empty(0)]
    for block in table.blocks(columns.first_line, columns.width, fit):
        ends = nodes.ends(block, columns)
        keep = ends[0] >= 0
        if columns.weight is not None:
            values, deliver = weights.read(block, columns.weight)
            keep &= deliver
            if min_delivery is not None:
                ratios.append(values[keep])
        parts.append(ends if keep.all() else ends[:, keep])
    weights.finish()
    senders, receivers = np.concatenate(parts, axis=1)
    if not nodes.index:
        raise InputError("the file holds no links. Write one on each line, as in 1,2.")
    return from_ratios(list(nodes.index), senders, receivers, np.concatenate(ratios), min_delivery)


class _Nodes:
    """Numbers the nodes. Each spelling is cleaned and checked once, however many links it has."""

    def __init__(self) -> None:
        self.index: dict[str, int] = {}
        self._spellings: defaultdict[str, int] = defaultdict(count().__next__)
        self._nodes = np.empty(1024, np.int32)  # by spelling; -1 for an empty cell

    def ends(self, block: Block, columns: Columns) -> Ints:
        """Senders above receivers. Both are -1 on a row of empty cells."""
        ends = np.array([self._column(block, at) for at in (columns.sender, columns.receiver)])
        for row in np.flatnonzero((ends < 0).any(axis=0)).tolist():
            if any(cell.strip() for cell in block.row(row, columns.width)):
                column = columns.sender if ends[0, row] < 0 else columns.receiver
                raise InputError(f"{block.place(column)(row)}: a node is missing. Give each link both ends.")
        return ends

    def _column(self, block: Block, column: int) -> Ints:
        cells, known = block.column(column), len(self._spellings)
        spellings = np.fromiter(map(self._spellings.__getitem__, cells), np.int32, len(cells))
        if len(self._spellings) > len(self._nodes):
            self._nodes = np.resize(self._nodes, 2 * len(self._spellings))
        fresh = np.flatnonzero(spellings >= known)
        rows = fresh[np.unique(spellings[fresh], return_index=True)[1]].tolist()
        self._nodes[known : len(self._spellings)] = [self._add(cells[row], block, row, column) for row in rows]
        check_size(nodes=max(len(self.index), len(self._spellings) // 3))
        return self._nodes[spellings]

    def _add(self, name: str, block: Block, row: int, column: int) -> int:
        if not _PLAIN_NAME.fullmatch(name):
            name = as_name(name)
            if not name:
                return -1
            printable = name.replace("\u200d", "").isprintable()
            if not printable or len(name) > MAX_NAME_LENGTH or _NOT_A_NAME.fullmatch(name):
                raise _not_a_name(name, block.place(column)(row))
        return self.index.setdefault(name, len(self.index))


def _not_a_name(name: str, place: str) -> InputError:
    return InputError(
        f"{place}: {shown(name)} cannot name a node. Write each link as sender,receiver, with names of at "
        f"most {MAX_NAME_LENGTH} printable characters."
    )


class _Weights:
    def __init__(self, table: TextTable, min_delivery: float | None) -> None:
        self._table = table
        self._min_delivery = min_delivery
        self._numbers = Numbers(table.path, table.delimiter)
        self._zero_line = 0

    def read(self, block: Block, column: int) -> tuple[Floats, Bools]:
        """The weights, and which of them let anything through."""
        values = self._numbers.convert(block.column(column), block.place(column))
        if self._min_delivery is None:
            zero: Bools = values == 0
            if zero.any() and not self._zero_line:
                self._zero_line = block.lines[int(zero.argmax())]
            return values, ~zero
        if (bad := (values < 0) | (values > 1)).any():
            row = int(bad.argmax())
            raise InputError(
                f"{block.place(column)(row)}: {values[row]:g} is out of range. Give ratios from 0 to 1."
            )
        return values, values > 0

    def finish(self) -> None:
        if self._zero_line:
            self._table.warn(
                f"line {self._zero_line}: a weight of 0 is read as no link, here and below. "
                "To keep such links, remove the column of weights."
            )


def _warn_of_doubtful_rows(table: TextTable, columns: Columns, network: NetworkFile) -> None:
    """An unknown header, or a row of totals, shows as a link whose nodes appear nowhere else."""
    if len(network.senders) < 3:
        return

    def lone(node: int) -> bool:
        return int((network.senders == node).sum() + (network.receivers == node).sum()) == 1

    first = int(network.senders[0]), int(network.receivers[0])
    names = [network.names[node] for node in first]
    default_header = names == ["0", "1"] and table.delimiter != SPACES
    if not columns.headed and lone(first[0]) and (default_header or (lone(first[1]) and is_word(names[0]))):
        table.warn(
            f"line {columns.first_line} may be a header, but is read as a link from {shown(names[0])} to "
            f"{shown(names[1])}. Head the columns 'from' and 'to'."
        )
    last = int(network.senders[-1])
    if folded(network.names[last]) in ("total", "sum") and lone(last):
        raise InputError(f"the last row, {shown(network.names[last])}, looks like a summary. Remove it.")
