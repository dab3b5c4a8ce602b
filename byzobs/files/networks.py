"""A network from an edge list, an adjacency or delivery matrix, or GraphML."""

import re
from pathlib import Path

from byzobs.errors import InputError, located
from byzobs.files.binary.stored import is_stored, split_variable
from byzobs.files.graphs.adjacency import find_grid, read_grid, read_stored_matrix
from byzobs.files.graphs.edge_columns import guess_columns, named_columns
from byzobs.files.graphs.edge_list import read_edge_list
from byzobs.files.graphs.network_file import NetworkFile, check_size
from byzobs.files.sizes import MAX_NETWORK_BYTES
from byzobs.files.sources import open_text
from byzobs.files.tables.cells import folded
from byzobs.files.tables.table import TextTable
from byzobs.files.text import TextFile, shown, warn

__all__ = ["NetworkFile", "read_network"]

_OTHER_FORMATS = (".gml", ".dot", ".gv", ".net", ".json", ".adjlist", ".gexf")
_TUPLE = re.compile(r"\s*(?:\([^()]*,[^()]*\)|\[[^\[\]]*,[^\[\]]*\])")


def read_network(path: Path, min_delivery: float | None) -> NetworkFile:
    """The nodes and links in a file. With `min_delivery`, a link is a ratio at least that, and above 0."""
    file, name = split_variable(str(path), Path())
    with located(path):
        if is_stored(file):
            return read_stored_matrix(file, name, min_delivery)
        source = open_text(path, MAX_NETWORK_BYTES)
        network = _read_text(source, min_delivery)
        check_size(nodes=len(network.names))
    source.warn_of_guess(network.names)
    _warn_of_twins(path, network.names)
    return network


def _warn_of_twins(path: Path, names: list[str]) -> None:
    """`Pump` and `pump` are two nodes, but more likely a mistake."""
    joined = "\n" + "\n".join(names)
    if (
        joined.isascii()
        and joined == joined.lower()
        and "." not in joined
        and joined.count("\n0") == ("0" in names)
    ):
        return
    first_spellings: dict[str, str] = {}
    for name in names:
        plain = name.lower() if name.isascii() else folded(name)
        key = plain.lstrip("0") if plain.isdigit() else plain.rstrip(".")
        if (first := first_spellings.setdefault(key, name)) != name:
            warn(
                path,
                f"{shown(first)} and {shown(name)} are read as two nodes. If they are one, spell them alike.",
            )
            return


def _refuse_tuples(table: TextTable) -> None:
    for row in table.head[:5]:
        if found := _TUPLE.match(table.sample[row.line - 1]):
            raise InputError(
                f"line {row.line}: {shown(found[0].strip())} would be cut into two node names at its comma. "
                "Put each node's name in quotes, or give the nodes plain names, with one link per line: 1,2."
            )


def _read_text(source: TextFile, min_delivery: float | None) -> NetworkFile:
    start, suffix = next(source.chunks()).lstrip(), source.path.suffix.lower()
    if suffix in _OTHER_FORMATS:
        raise InputError("this format is not supported. Export GraphML, an edge list or an adjacency matrix.")
    if suffix == ".graphml" or start.startswith(("<?xml", "<graphml", "<!")):
        if min_delivery is not None:
            raise InputError("min_delivery needs a matrix of delivery ratios, not GraphML. Remove min_delivery.")
        from byzobs.files.graphs.graphml import read_graphml

        return read_graphml(source)
    table = TextTable(source, links=True)
    if table.delimiter != "\t" and table.delimiter != ";":
        _refuse_tuples(table)
    columns = named_columns(table)
    if columns is None and (grid := find_grid(table, delivery=min_delivery is not None)):
        return read_grid(table, grid, min_delivery)
    return read_edge_list(table, columns or guess_columns(table), min_delivery)
