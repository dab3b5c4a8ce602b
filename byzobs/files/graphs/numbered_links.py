"""The vectorised way through an edge list of plain integers, which is what large generated graphs are."""

import numpy as np

from byzobs.arrays import Ints
from byzobs.files.graphs.network_file import NetworkFile, check_size
from byzobs.files.tables.dialect import SPACES
from byzobs.files.tables.table import TextTable

_MAX_DENSE_ID = 1 << 23


def read_numbered_links(table: TextTable, first_line: int, width: int) -> NetworkFile | None:
    """Rows of sender, receiver and perhaps a weight. None if any row needs the general reader."""
    parts = []
    for text in table.text(first_line):
        if text.isspace():
            continue
        links = _parse(text, table.delimiter, width)
        if links is None:
            return None
        parts.append(links)
    if not parts:
        return None
    ids, ends = _renumber(np.concatenate(parts, axis=1))
    check_size(nodes=len(ids))
    return NetworkFile(list(map(str, ids.tolist())), ends[0], ends[1])


def _parse(text: str, delimiter: str, width: int) -> Ints | None:
    if not text.isascii() or _has_padded_number(text):
        return None
    row = np.dtype([("sender", np.int64), ("receiver", np.int64), ("weight", np.float64)][:width])
    try:
        rows = np.loadtxt(
            text.split("\n"),
            row,
            comments=None,
            delimiter=None if delimiter == SPACES else delimiter,
            ndmin=1,
        )
    except (ValueError, OverflowError):
        return None
    if width == 3 and not (np.isfinite(rows["weight"]) & (rows["weight"] != 0)).all():
        return None
    ends = np.array([rows["sender"], rows["receiver"]])
    return ends if ends.min() >= 0 else None


def _has_padded_number(text: str) -> bool:
    """Whether a cell starts like 007, +7 or -0, which as a name is not the plain number."""
    codes = np.frombuffer(b"\n" + text.encode(), np.uint8)
    before, here, after = codes[:-2], codes[1:-1], codes[2:]
    starts_cell = (before <= ord(" ")) | (before == ord(",")) | (before == ord(";")) | (before == ord("|"))
    padded = (here == ord("0")) & (after >= ord("0")) & (after <= ord("9"))
    return bool((starts_cell & (padded | (here == ord("+")) | (here == ord("-")))).any())


def _renumber(ends: Ints) -> tuple[Ints, Ints]:
    """The distinct ids, and `ends` as indexes into them."""
    if ends.max() >= _MAX_DENSE_ID:
        ids, indexes = np.unique(ends, return_inverse=True)
        return ids, indexes.reshape(ends.shape).astype(np.int32)
    present = np.zeros(ends.max() + 1, bool)
    present[ends] = True
    return np.flatnonzero(present), (np.cumsum(present, dtype=np.int32) - 1)[ends]
