"""Which character separates the cells, and which lines are comments."""

import csv
import re
from collections.abc import Sequence

from byzobs.files.tables.cells import is_bare_time, is_number, is_time

SPACES = " "  # as a delimiter: any run of white space

# A row may start with one of Excel's error values.
COMMENT = re.compile(r"[ \t]*(?:#(?!N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?|NULL!)|%|//)")
DECLARATION = re.compile(r'"?sep=([^\w"])"?[,;\s]*', re.IGNORECASE)
_QUOTED = re.compile(r'(?<![^\s,;|])"([^"]*)"(?![^\s,;|])')
_TRAILING_COMMENT = re.compile(r"[ \t][#%] .*")
_EDGE_ATTRIBUTES = re.compile(r"[ \t,;]\{(?:'.*|\}[ \t]*$)", re.MULTILINE)


def without_edge_attributes(text: str) -> str:
    """Drop the dictionary that networkx writes after each link."""
    text = text.replace(" {}\n", "\n")
    return _EDGE_ATTRIBUTES.sub("", text) if "{" in text else text


def split(line: str, delimiter: str) -> list[str]:
    """The cells of one line."""
    if delimiter == SPACES:
        line = _TRAILING_COMMENT.sub("", line)
    if '"' in line:
        spaced = " ".join(line.split()) if delimiter == SPACES else line
        try:
            return next(csv.reader([spaced], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            pass  # a cell too long for the csv module; the plain split serves
    return line.split(None if delimiter == SPACES else delimiter)


def find_delimiter(lines: Sequence[str]) -> str:
    """The delimiter that cuts the most numbers out of a file's first lines; on a tie, the rarest in text."""
    if lines and (declared := DECLARATION.fullmatch(lines[0])):
        return declared[1]
    content = [line for line in lines if line.strip() and not COMMENT.match(line) and not is_bare_time(line)]
    content = [_QUOTED.sub(lambda cell: "0" if is_number(cell[1]) else '""', line) for line in content]
    tabs_between_cells = any("\t" in line.strip() for line in content)
    best, most_numbers = ",", -1
    for delimiter in "\t;|, " if tabs_between_cells else ";|,\t ":
        rows = [split(line, delimiter)[:200] for line in content[-40:]]
        cut = [len(row) > 1 for row in rows]
        if not cut or not (cut[-1] or 2 * sum(cut) > len(cut)):
            continue
        numbers = sum(is_number(cell) for row in rows if len(row) > 1 for cell in row)
        # Spaces also stand inside text, so against another delimiter they must explain a whole row.
        if delimiter == SPACES and most_numbers >= 0 and not all(map(_is_value, rows[-1][1:])):
            continue
        if numbers > most_numbers:
            best, most_numbers = delimiter, numbers
    return best


def _is_value(cell: str) -> bool:
    return is_number(cell) or cell.casefold() in ("nan", "na") or (is_time(cell) and "," not in cell)
