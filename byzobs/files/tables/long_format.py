"""Recognising a table with one reading per row, as Home Assistant and InfluxDB export them."""

import json
import re
from collections.abc import Mapping, Sequence

from byzobs.errors import InputError
from byzobs.files.tables.cells import folded, is_number, is_time
from byzobs.files.tables.layout import Layout, find_layout
from byzobs.files.tables.readings import Column
from byzobs.files.tables.table import TextTable

_NAME = re.compile(
    r"(?:entity|sensor|device|probe|node|mote)(?:[ _]?(?:id|name))?|name|topic|tags?|_field|variable"
)
_VALUE = re.compile(r"_?value|state|reading|payload")


def long_format_columns(table: TextTable, wanted: Sequence[Column]) -> dict[str, str] | None:
    """The headings of `name` and `value`, if the wanted names are not columns and may be on the rows."""
    names = {folded(entry) for entry in wanted if isinstance(entry, str)}
    try:
        layout = find_layout(table, table.header_line)
    except InputError:
        return None
    above = {folded(cell) for row in table.head if row.line < layout.first_line for cell in row.cells}
    if not names or not layout.headers or names & above or layout.width > 100:
        return None
    headings = {at: layout.name(at) or "" for at in range(layout.width)}
    numeric = [at for at in headings if any(map(is_number, layout.column(at)))]
    holding = [
        at
        for at, heading in headings.items()
        if names.intersection(map(folded, layout.column(at))) and (at not in numeric or _NAME.fullmatch(heading))
    ]
    values = [at for at, heading in headings.items() if _VALUE.fullmatch(heading)]
    if not holding and values:  # the wanted names may come further down
        holding = sorted(
            (at for at in headings if _NAME.fullmatch(headings[at])), key=lambda at: headings[at] == "_field"
        )
    values = values or [at for at in numeric if at not in holding and not _is_clock(layout, at)][-1:]
    if not holding or not values:
        return None
    return {"name": _heading(layout, holding[0]), "value": _heading(layout, values[0])}


def refuse_long_format(table: TextTable, wanted: Sequence[Column], file: str) -> None:
    if columns := long_format_columns(table, wanted):
        raise InputError(
            f"the file seems to have one reading per row, with the sensors' names in the column "
            f"'{columns['name']}'. {table_to_write({'files': file} | columns)}"
        )


def table_to_write(keys: Mapping[str, object]) -> str:
    """The end of a message, with a [recording] table that the user can copy."""
    lines = [f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in keys.items()]
    return "\n".join(["Write this table, in place of any recording under [plant]:", "[recording]", *lines])


def _heading(layout: Layout, at: int) -> str:
    return next((row.cells[at] for row in layout.headers if row.cells[at]), "")


def _is_clock(layout: Layout, at: int) -> bool:
    return "time" in (layout.name(at) or "") or any(map(is_time, layout.column(at)[:1]))
