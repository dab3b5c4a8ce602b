"""Which columns of an edge list hold the senders, the receivers and the weights."""

from dataclasses import dataclass, replace

from byzobs.errors import InputError
from byzobs.files.graphs import headings
from byzobs.files.tables.cells import counts_up, folded, is_number, is_word, to_number
from byzobs.files.tables.dialect import SPACES
from byzobs.files.tables.rows import Row
from byzobs.files.tables.table import TextTable
from byzobs.files.text import shown


@dataclass(frozen=True)
class Columns:
    first_line: int
    width: int
    sender: int = 0
    receiver: int = 1
    weight: int | None = None
    headed: bool = False
    direction: tuple[int, str] | None = None  # the column, and its heading


def named_columns(table: TextTable) -> Columns | None:
    """The columns, if a header such as `from,to` names them. They may stand in any order."""
    for at, row in enumerate(table.head[:30]):
        names = [folded(cell) for cell in row.cells[:64]]
        ends = headings.named_ends(row.cells[:64])
        if ends is None or (table.delimiter == SPACES and len(names) > table.width):
            continue
        below = table.head[at + 1 :]
        if any(other.cells != row.cells and {row.cells[end] for end in ends} & {*other.cells} for other in below):
            continue  # nodes that happen to be called `source` and `target`
        shift = int(len(row.cells) == table.width - 1 and table.sample[row.line - 1][:1] in ' "')
        names = [""] * shift + names
        _warn_of_switched_off_links(table, names, below)
        direction = _direction_column(names, below)
        return Columns(
            first_line=row.line + 1,
            width=max(table.width, len(row.cells)),
            sender=ends[0] + shift,
            receiver=ends[1] + shift,
            weight=headings.matching(headings.WEIGHT, names),
            headed=True,
            direction=None if direction is None else (direction, names[direction]),
        )
    return None


def _direction_column(names: list[str], rows: list[Row]) -> int | None:
    """The column that says `Undirected` under any heading, and else the one whose heading is about direction."""
    for row in rows:
        for at, cell in enumerate(row.cells[: len(names)]):
            if cell.lower() == "undirected":
                return at
    found = [at for at, name in enumerate(names) if headings.DIRECTION.fullmatch(name)]
    return min(found, key=lambda at: names[at].endswith(("type", "kind")), default=None)


def _warn_of_switched_off_links(table: TextTable, names: list[str], rows: list[Row]) -> None:
    at = headings.matching(headings.IN_SERVICE, names)
    for row in rows if at is not None else ():
        if any(map(headings.is_switched_off, row.cells[at:][:1])):
            table.warn(
                f"line {row.line}: the link may be out of service, but is read as a link. If so, remove it."
            )
            return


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
            "Give a matrix one row and one column per node, or head an edge list's columns 'from' and 'to'."
        )
    _warn_of_doubtful_columns(table, body, used)
    width = max(used[-1] + 1, table.width)
    columns = Columns(body[0].line, width, used[0], used[1], used[2] if len(used) == 3 else None)
    if len(header) >= table.width and all(header[at] for at in used[:2] if at < len(header)):
        textual = columns.weight is not None and any(is_word(row.cells[-1]) for row in body)
        columns = replace(columns, headed=True, weight=None if textual else columns.weight)
        return _as_headed(table, rows[start - 1], columns)
    return columns


def _as_headed(table: TextTable, header: Row, columns: Columns) -> Columns:
    """Follow a header such as `bus1,bus2`, and say so when a header tells nothing."""
    ends = headings.numbered_ends(header.cells)
    if ends is not None and ends != (columns.sender, columns.receiver):
        return replace(columns, sender=ends[0], receiver=ends[1], weight=None)
    sender, receiver = header.cells[columns.sender], header.cells[columns.receiver]
    if ends is None and (is_word(sender) or is_word(receiver)):
        table.warn(
            f"line {header.line}: the header is not understood. The links are read from the column "
            f"{shown(sender)} to the column {shown(receiver)}. Head the right columns 'from' and 'to'."
        )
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
    if headings.numbered_ends(cells[:3]) or not cells[0]:
        return True
    last = below[-1].cells
    if len(cells) > 2 and is_word(cells[2]) and (len(last) < 3 or is_number(last[2])):
        return True
    numbered = all(is_number(cell) for other in below[len(below) // 2 :] for cell in other.cells[:2])
    return numbered and not any(map(is_number, cells[:2]))
