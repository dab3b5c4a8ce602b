"""A node's name as a table spells it."""

import re
import unicodedata

_WHOLE_FLOAT = re.compile(r"-?\d{1,18}[.,]0+|-?\d[.,]\d{1,30}[eE]\+?\d{1,2}")


def node_name(cell: str) -> str:
    """The cell without padding, and "1.0" or "1.000e+00" as "1"."""
    name = cell.strip()
    if not name.isascii():
        plain = unicodedata.normalize("NFKC", name)
        name = plain if plain.isdecimal() else unicodedata.normalize("NFC", name).replace("\u00a0", " ")
    if _WHOLE_FLOAT.fullmatch(name):
        if "e" not in name.lower():
            return re.split("[.,]", name)[0]
        if (value := float(name.replace(",", "."))).is_integer():
            return str(int(value))
    return name
