"""The [[publish]] tables: which nodes send their estimates to an MQTT broker."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from byzobs.errors import InputError, located
from byzobs.limits import MAX_NAME_LENGTH
from byzobs.scenario.network import Network
from byzobs.scenario.tables.server import BROKER_KEYS, NODE_MARK, Settings, read_broker, read_topic, topic_of
from byzobs.scenario.tables.table import TomlTable, shown

KEYS = ("nodes", *BROKER_KEYS, "topic", "home_assistant", "units")
_MAX_TABLES_PER_NODE = 8  # each is a connection and a thread


def read_publish(
    entries: Sequence[object], base: Path, network: Network, states: Sequence[str]
) -> tuple[Settings, ...]:
    """The tables as plain data, which travels in the bundles of their nodes."""
    tables = []
    senders: dict[tuple[str, str], str] = {}
    counts: Counter[str] = Counter()
    for number, entry in enumerate(entries, 1):
        with located(f"publish {number}"):
            tables.append(table := _table(TomlTable(entry, KEYS, base), network, states))
            for node in table["nodes"]:
                topic = topic_of(table["topic"], node)
                if other := senders.get((table["broker"], topic)):
                    raise InputError(
                        f"node {node} would publish to {shown(topic)}, as node {other} does already. "
                        f'Give each its own topic, as in: topic = "byzobs/{NODE_MARK}"'
                    )
                senders[table["broker"], topic] = node
                counts[node] += 1
                if counts[node] > _MAX_TABLES_PER_NODE:
                    raise InputError(f"node {node} is in more than {_MAX_TABLES_PER_NODE} tables. Remove some.")
    return tuple(tables)


def _table(table: TomlTable, network: Network, states: Sequence[str]) -> Settings:
    nodes = table.nodes("nodes", network.index)
    if not nodes:
        raise InputError('nodes is missing or empty. Say who publishes, as in: nodes = ["display"]')
    settings = {
        "nodes": list(nodes),
        **read_broker(table),
        "topic": read_topic(table, f"byzobs/{NODE_MARK}"),
        "home_assistant": table.flag("home_assistant", False) or None,
        "units": _units(table, states) if "units" in table else None,
    }
    if settings["topic"].startswith("$"):
        raise InputError("topic starts with $, which brokers keep for themselves. Choose another topic.")
    return {key: value for key, value in settings.items() if value is not None}


def _units(table: TomlTable, states: Sequence[str]) -> list[str]:
    units = table.items("units")
    sound = all(isinstance(unit, str) and unit.isprintable() and len(unit) <= MAX_NAME_LENGTH for unit in units)
    if not sound or len(units) not in (1, len(states)):
        raise InputError(f'units is {shown(units)}. Give one per state, or one for all, as in: units = ["°C"]')
    return units * (len(states) // len(units))
