"""The [hosts] table, or an inventory file in its place: where each process runs."""

import csv
import ipaddress
import re
from collections.abc import Iterator, Mapping
from pathlib import Path

from byzobs.errors import InputError, listed, located, suggestion
from byzobs.files.sources import open_text
from byzobs.files.tables.cells import MISSING, as_name, folded
from byzobs.files.text import warn
from byzobs.scenario.network import Network
from byzobs.scenario.tables.table import RESERVED_NAMES, node_name, shown

_MAX_INVENTORY_BYTES = 4 * 2**20
_LABEL = r"[a-z0-9_](?:[a-z0-9_-]{0,61}[a-z0-9_])?"
_HOST_NAME = re.compile(rf"(?:{_LABEL}\.)*{_LABEL}")
_HOST_AND_PORT = re.compile(r"(?:\[(?P<bracketed>[^\]]*)\]|(?P<bare>[^:]*))(?::(?P<port>[0-9]{1,9}))?")
_COMMENT = re.compile(r"\s*(sep=|#(?!N/A|[A-Z/0]+[!?]))")  # a spreadsheet's #REF! is a lost id
# For each column its headings, the most telling first.
_HEADINGS = {
    "node": ("node", "id", "node ?id", "name", "(node|sensor|device|board|probe)( ?(id|name|no|number))?|role"),
    "host": (
        "host",
        "address",
        "hostname",
        "ip",
        "host (name|address|ip)|ip(v[46])? ?(addr|address)?|addr|dns|fqdn",
    ),
    "port": ("port", "(tcp |zmq |listen |listening )?port( no| nr| number| tcp)?"),
}


def read_hosts(given: object, network: Network, base: Path) -> Mapping[str, str]:
    """For a node id, "plant" or "coordinator": "host" or "host:port"."""
    if given is None:
        return {}
    hosts: dict[str, str] = {}
    if isinstance(given, str | Path):
        for line, name, address in _inventory_rows(base / given):
            with located(f"{base / given}: line {line}"):
                _add(hosts, name, address, network)
    elif isinstance(given, Mapping):
        for name, address in given.items():
            _add(hosts, name, address, network)
    else:
        raise InputError(f'{shown(given)} is no table or file. Write one line per node, as in: 1 = "pi-1.example"')
    return hosts


def split_address(address: str) -> tuple[str, int | None]:
    """The host in its one spelling, and the port if there is one."""
    match = _HOST_AND_PORT.fullmatch(address)
    host = (match["bracketed"] or match["bare"] or "" if match else address).lower().removesuffix(".")
    port = int(match["port"]) if match and match["port"] else None
    if port is not None and not 1024 <= port <= 65535:
        raise InputError(f"port {port} cannot be used. Give one from 1024 to 65535.")
    try:
        number = ipaddress.ip_address(host)
    except ValueError:
        if len(host) > 253 or not _HOST_NAME.fullmatch(host) or host.rpartition(".")[2].isdecimal():
            raise InputError(
                f"{shown(address)} is not an address. Give a name or an IP address with no user or scheme, "
                'as in "pi-1.example", "192.0.2.7:7400" or "[2001:db8::7]:7400".'
            ) from None
        return host, port
    if number.is_unspecified or number.is_multicast or "%" in host:
        raise InputError(f"others cannot dial {shown(address)}. Give the board's own address.")
    return str(number), port


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _add(hosts: dict[str, str], key: object, address: object, network: Network) -> None:
    name = str(key).casefold() if str(key).casefold() in RESERVED_NAMES else node_name(key)
    if name not in network.index and name not in RESERVED_NAMES:
        raise InputError(
            f"node {name} is not in the network. {suggestion(name, [*network.names, *RESERVED_NAMES])}"
        )
    if name in hosts:
        raise InputError(f"{name} is listed twice. Give it one host.")
    with located(name):
        if not isinstance(address, str):
            raise InputError(f'{shown(address)} is not an address. Give text in quotes, as in "pi-1.example".')
        host, port = split_address(address.strip())
    hosts[name] = host if port is None else f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def _inventory_rows(path: Path) -> Iterator[tuple[int, str, str]]:
    """Line, node and address. The columns are node, host and port, unless a header names them otherwise."""
    rows = _cells(path)
    columns = {"node": 0, "host": 1, "port": 2}
    header: list[str] = []
    for index, (_, cells) in enumerate(rows):
        named = _named_columns(cells)
        if {"node", "host"} <= named.keys():
            columns, header, rows = named, cells, rows[index + 1 :]
            break
    if not rows:
        raise InputError(f"{path}: lists no hosts. Write a row for each node, as in: 1,pi-1.example")
    filled = {at for _, cells in rows for at, cell in enumerate(cells) if cell}
    unused = [at for at in sorted(filled - set(columns.values())) if header[at : at + 1] != [""]]
    if unused:
        names = listed(shown(header[at]) if at < len(header) else at + 1 for at in unused)
        warn(path, f"these columns are not used: {names}. The headings that are read are node, host and port.")
    for line, cells in rows:
        row = {key: as_name(cells[index]) for key, index in columns.items() if index < len(cells) and cells[index]}
        if folded(row.get("port", "")) in MISSING:
            row.pop("port", None)
        if "node" not in row or "host" not in row:
            raise InputError(f"{path}: line {line}: needs a node and its host, as in: 1,pi-1.example")
        host = row["host"]
        if "port" in row:
            host = f"[{host}]" if host.count(":") > 1 and "[" not in host else host
            host += f":{row['port']}"
        yield line, row["node"], host


def _named_columns(cells: list[str]) -> dict[str, int]:
    titles = [
        " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", cell))).casefold() for cell in cells
    ]
    named: dict[str, int] = {}
    for key, patterns in _HEADINGS.items():
        found = (
            at
            for pattern in patterns
            for at, title in enumerate(titles)
            if title and at not in named.values() and re.fullmatch(pattern, title)
        )
        if (at := next(found, None)) is not None:
            named[key] = at
    return named


def _cells(path: Path) -> list[tuple[int, list[str]]]:
    with located(path):
        source = open_text(path, _MAX_INVENTORY_BYTES)
        text = "".join(source.chunks())
    source.warn_of_guess(text.split("\n"))
    lines = [
        (number, line)
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip(' \t\u00a0,;"') and not _COMMENT.match(line)
    ]
    delimiter = max(" ,;\t|", key=lambda mark: sum(mark in line for _, line in lines) - (mark == " ") / 2)
    rows = []
    for number, line in lines:
        try:
            cells = next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise InputError(f"{path}: line {number}: {error}. Write a node and its host on each line.") from None
        rows.append((number, [cell.strip() for cell in cells]))
    return rows
