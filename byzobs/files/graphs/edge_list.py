"""A table with one link per row."""

import re
from collections import defaultdict
from itertools import count

import numpy as np

from byzobs.arrays import Bools, Floats, Ints
from byzobs.errors import InputError
from byzobs.files.graphs import headings
from byzobs.files.graphs.edge_columns import Columns
from byzobs.files.graphs.network_file import NetworkFile, check_size, from_ratios
from byzobs.files.graphs.numbered_links import read_numbered_links
from byzobs.files.tables.cells import Numbers, as_name, counts_up, folded, is_whole, is_word
from byzobs.files.tables.dialect import SPACES
from byzobs.files.tables.rows import Block, Row, wrong_width
from byzobs.files.tables.table import TextTable
from byzobs.files.text import shown
from byzobs.limits import MAX_LINKS, MAX_NAME_LENGTH
from byzobs.terminal import is_printable

_PLAIN_NAME = re.compile(rf"(?!NaN$|nan$)[A-Za-z0-9_][A-Za-z0-9_-]{{0,{MAX_NAME_LENGTH - 1}}}")
_NOT_A_NAME = re.compile(r"[-<=>→]+|#[A-Z/0]+[!?]?|NaN|nan|(?i:n/a|<na>)")  # arrows, and missing values


def read_edge_list(table: TextTable, columns: Columns, min_delivery: float | None) -> NetworkFile:
    if min_delivery is not None and columns.weight is None:
        raise InputError(
            "min_delivery needs delivery ratios, but this is an edge list without them. "
            "Give a square matrix, or columns headed from, to and delivery; or remove min_delivery."
        )
    if table.exceeds(MAX_LINKS, columns.first_line):
        check_size(links=MAX_LINKS + 1)
    network = None
    plain = (columns.sender, columns.receiver) == (0, 1) and columns.width <= 3 and not columns.direction
    if min_delivery is None and plain:
        network = read_numbered_links(table, columns.first_line, columns.width)
    network = network or _read_any_links(table, columns, min_delivery)
    _check_for_counts(table, columns, network)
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
        values = np.empty(0)
        if columns.weight is not None:
            values, deliver = weights.read(block, columns.weight)
            keep &= deliver
        ways = [(ends, keep)]
        if columns.direction:
            ways.append((ends[::-1], keep & _both_ways(block, *columns.direction)))
        for pairs, kept in ways:
            parts.append(pairs if kept.all() else pairs[:, kept])
            if min_delivery is not None:
                ratios.append(values[kept])
    weights.finish()
    senders, receivers = np.concatenate(parts, axis=1)
    if not nodes.index:
        raise InputError("the file holds no links. Write one on each line, as in 1,2.")
    return from_ratios(list(nodes.index), senders, receivers, np.concatenate(ratios), min_delivery)


def _both_ways(block: Block, column: int, heading: str) -> Bools:
    cells, meanings = block.column(column), {}
    for cell in dict.fromkeys(cells):
        try:
            meanings[cell] = headings.runs_both_ways(heading, cell)
        except InputError as error:
            raise InputError(f"{block.place(column)(cells.index(cell))}: {error}") from None
    return np.fromiter(map(meanings.__getitem__, cells), bool, len(cells))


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
            if not is_printable(name) or len(name) > MAX_NAME_LENGTH or _NOT_A_NAME.fullmatch(name):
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


def _check_for_counts(table: TextTable, columns: Columns, network: NetworkFile) -> None:
    """Many collections of graphs start a file with its numbers of nodes and links: `7 12`, or `7 7 12`."""
    cells = next((row.cells[:3] for row in table.head if row.line == columns.first_line), [])
    counts = [int(cell) for cell in cells if is_whole(cell) and len(cell) < 10]
    links = len(network.senders) - 1
    if columns.headed or links < 3 or len(counts) < 2 or not {links, links / 2} & {*counts}:
        return
    used = np.zeros(len(network.names), bool)
    used[network.senders[1:]] = used[network.receivers[1:]] = True
    nodes, stated = int(used.sum()), counts[0] if {links, links / 2} & {*counts[1:]} else counts[1]
    doubt = f"line {columns.first_line} seems to count the nodes and the links"
    cure = "If so, remove it. If it is a link, head the columns 'from' and 'to'."
    if nodes == stated >= 5 and links > nodes + 1 and not used.all():  # too much to be chance
        raise InputError(f"{doubt}. {cure}")
    if nodes == stated or (nodes < stated <= 2 * nodes and not used.all()):
        table.warn(f"{doubt}, but is read as a link. {cure}")


def _may_be_nodes(table: TextTable, columns: Columns, network: NetworkFile) -> bool:
    rows = [row.cells for row in table.head if row.line >= columns.first_line and row.filled]
    senders = [cells[0] for cells in rows]
    thirds = {cell for cells in rows for cell in cells[2:3] if cell}
    if len(set(senders)) < len(senders) or thirds <= {"0", "1"} or not all(map(is_whole, thirds)):
        return False
    return thirds <= set(network.names) or (len(thirds) > 1 and len(rows) > 3 and counts_up(senders, 1))


def _warn_of_doubtful_rows(table: TextTable, columns: Columns, network: NetworkFile) -> None:
    """An unknown header, or a row of totals, shows as a link whose nodes appear nowhere else."""
    if not columns.headed and columns.weight is not None and _may_be_nodes(table, columns, network):
        table.warn(
            "the third column is read as weights, but it may hold nodes, as in an adjacency list or after a "
            "column of link numbers. Write one link per line under the header from,to or from,to,weight."
        )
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
