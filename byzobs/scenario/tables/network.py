"""The [network] table."""

import math
import numbers
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from byzobs.errors import InputError, located
from byzobs.files.networks import NetworkFile, read_network
from byzobs.files.text import warn
from byzobs.limits import MAX_LINKS, MAX_NODES
from byzobs.scenario.network import Delivery, Network, Position
from byzobs.scenario.tables.table import TomlTable, node_name, shown

KEYS = ("edges", "directed", "min_delivery", "nodes", "positions")


def read_network_table(table: TomlTable, sensor_nodes: Iterable[str] = ()) -> Network:
    table.require("edges", "edges = [[1, 2], [2, 3]]")
    min_delivery = table.number("min_delivery", 0, 1)
    edges = table.get("edges")
    complete = isinstance(edges, str) and edges == "complete"
    if isinstance(edges, str | Path) and not complete:
        network = _from_file(table, min_delivery, set(sensor_nodes))
    elif min_delivery is not None:
        raise InputError("min_delivery needs edges to name a file of delivery ratios. Name one, or remove it.")
    elif complete:
        network = _complete([*table.nodes("nodes"), *sensor_nodes])
    else:
        edges = [_edge(number, edge) for number, edge in enumerate(table.items("edges"), 1)]
        network = Network.from_edges(edges, table.nodes("nodes"), table.flag("directed", True))
    if not len(network):
        raise InputError("the network has no nodes. Add edges, or list lone nodes as in: nodes = [1]")
    if len(network) > MAX_NODES or len(network.senders) > MAX_LINKS:
        raise InputError(f"the limits are {MAX_NODES:,} nodes and {MAX_LINKS:,} links. Split the network.")
    with located("positions"):
        return replace(network, positions={**network.positions, **_positions(table, network)})


def _complete(nodes: list[str]) -> Network:
    names = list(dict.fromkeys(nodes))
    if len(names) * (len(names) - 1) > MAX_LINKS:
        raise InputError(
            f"linking every pair of {len(names):,} nodes is past the limit of {MAX_LINKS:,} links. List the edges."
        )
    senders, receivers = np.indices((len(names),) * 2).reshape(2, -1)
    return Network.from_indexes(names, senders, receivers)


def _edge(number: int, edge: object) -> tuple[str, str]:
    ends = list(edge) if isinstance(edge, Iterable) and not isinstance(edge, str | Mapping) else []
    try:
        if len(ends) != 2:
            raise InputError(f"{shown(edge)} is not a link. Write it as [from, to].")
        return node_name(ends[0]), node_name(ends[1])
    except InputError as error:
        raise InputError(f"edges, entry {number}: {error}") from None


def _from_file(table: TomlTable, min_delivery: float | None, sensor_nodes: set[str]) -> Network:
    path = table.base / table.get("edges")
    with located("edges"):
        file = read_network(path, min_delivery)
        with located(path):
            file = _named_as_in_scenario(file, sensor_nodes - set(table.nodes("nodes")), path)
            names = list(dict.fromkeys([*map(node_name, file.names), *table.nodes("nodes")]))
    directed = table.flag("directed", True) and file.directed is not False
    network = Network.from_indexes(names, file.senders, file.receivers, directed, file.positions)
    if file.measured is None or min_delivery is None:
        return network
    senders, receivers, ratios = file.measured
    index = np.array([network.index[name] for name in names])
    apart = senders != receivers
    delivery = Delivery(index[senders[apart]], index[receivers[apart]], ratios[apart], min_delivery)
    return replace(network, delivery=delivery)


def _named_as_in_scenario(file: NetworkFile, used: set[str], path: Path) -> NetworkFile:
    """GraphML has ids, and often names as well. The nodes that carry sensors tell which are meant."""
    fitting = {attribute: names for attribute, names in file.labels.items() if used and used <= set(names)}
    if not fitting:
        return file
    attribute, names = next(iter(fitting.items()))
    if used <= set(file.names):
        if any(name != own and name in used for name, own in zip(names, file.names, strict=True)):
            warn(path, f"the nodes go by their ids, but their attribute '{attribute}' would fit the sensors too.")
        return file
    if twins := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"two nodes have the {attribute} {shown(twins[0])}. Rename one, or use the nodes' ids.")
    name_of = dict(zip(file.names, names, strict=True))
    return replace(file, names=names, positions={name_of[node]: at for node, at in file.positions.items()})


def _positions(table: TomlTable, network: Network) -> dict[str, Position]:
    given = table.get("positions", {})
    if not isinstance(given, Mapping):
        raise InputError("give a table of points, as in: positions = { 1 = [0, 0], 2 = [10, 5] }")
    positions = {}
    for node, point in given.items():
        if node_name(node) not in network.index:
            raise InputError(f"node {node} is not in the network. Correct the id, or remove it.")
        values = list(point) if isinstance(point, Iterable) else []
        if len(values) != 2 or not all(isinstance(v, numbers.Real) and math.isfinite(v) for v in values):
            raise InputError(f"node {node} is at {shown(point)}. Give two numbers: [x, y].")
        positions[str(node)] = (float(values[0]), float(values[1]))
    return positions
