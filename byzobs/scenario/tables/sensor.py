"""The [[sensor]] tables, and the columns that they read from a recording."""

import numbers
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from byzobs.arrays import Floats
from byzobs.errors import InputError, located, suggestion
from byzobs.files.tables.readings import Channel
from byzobs.limits import MAX_CHANNELS
from byzobs.scenario.model import Plant, Sensor, sensor_place
from byzobs.scenario.network import Network
from byzobs.scenario.tables import data_sheet
from byzobs.scenario.tables.driver import read_drivers
from byzobs.scenario.tables.table import TomlTable, shown

KEYS = ("nodes", "C", "measures", "R", "offset", "D", "range", "gain", "columns", "driver", *data_sheet.KEYS)


def read_sensors(
    entries: Sequence[object], base: Path, plant: Plant, network: Network, recorded: bool
) -> tuple[tuple[Sensor, ...], dict[str, list[Channel]]]:
    """The sensors, and what each of their nodes reads from the recording."""
    sensors: list[Sensor] = []
    channels: dict[str, list[Channel]] = {}
    owners: dict[str, int] = {}
    for index, entry in enumerate(entries):
        with located(f"sensor {index + 1}"):
            table = TomlTable(entry, KEYS, base)
            table.state_orders = (plant.labels, plant.states)
            nodes = table.nodes("nodes", network.index)
            if not nodes:
                raise InputError("nodes is missing or empty. Say who carries it, as in: nodes = [1, 2, 3]")
        with located(sensor_place(index, nodes)):
            for node in nodes:
                if owners.setdefault(node, index) != index:
                    raise InputError(
                        f"node {node} is also in sensor {owners[node] + 1}. "
                        "Give it one [[sensor]] table, with a row of C for each thing that it measures."
                    )
            sensors.append(_sensor(table, nodes, plant))
            channels |= _channels(table, sensors[-1], recorded)
    return tuple(sensors), channels


def named_nodes(entries: Sequence[object]) -> Iterator[str]:
    """The nodes that carry sensors, for a network that lists none. `read_sensors` refuses what is wrong."""
    for entry in entries:
        with suppress(InputError):
            yield from TomlTable(entry, KEYS, Path()).nodes("nodes")


def _sensor(table: TomlTable, nodes: tuple[str, ...], plant: Plant) -> Sensor:
    size = len(plant.A)
    if ("C" in table) == ("measures" in table):
        raise InputError("give exactly one of C and measures, as in: C = [[1, 0]] or measures = [1]")
    C = table.matrix("C") if "C" in table else _selection(table, plant.states)
    if C.shape[1] != size:
        raise InputError(f"C has {C.shape[1]} columns, but A has {size} states. Give C one column per state.")
    if len(C) > MAX_CHANNELS:
        raise InputError(f"C has {len(C):,} rows; the limit is {MAX_CHANNELS:,}. Spread them over more nodes.")
    gain = table.matrix("gain") if "gain" in table else None
    if gain is not None and len(C) == 1 and gain.shape == (1, size):
        gain = gain.T
    if gain is not None and gain.shape != (size, len(C)):
        raise InputError(
            f"gain is {gain.shape[0]}×{gain.shape[1]}, but must be {size}×{len(C)}. "
            "Give it a row for each state and a column for each row of C."
        )
    with located("driver"):
        drivers = read_drivers(table.items("driver"), len(C), table.base)
    R = table.covariance("R", len(C), "for each row of C")
    offset, D = _offset(table, len(C)), _feedthrough(table, len(C), plant)
    if (sensitivity := data_sheet.read_sensitivity(table, len(C))) is not None:
        C, D = C * sensitivity[:, None], None if D is None else D * sensitivity[:, None]
    sheet, units = data_sheet.read_data_sheet(table, len(C)), data_sheet.read_units(table, len(C))
    ends = table.ranges("range", len(C), "for each row of C", "reading")
    return Sensor(nodes, C, R, gain, drivers, offset, D, ends, sensitivity, sheet, units)


def _offset(table: TomlTable, channels: int) -> Floats | None:
    if "offset" not in table:
        return None
    if isinstance(table.get("offset"), numbers.Real):
        return np.full(channels, table.matrix("offset").item())
    return table.vector("offset", channels, "for each row of C")


def _feedthrough(table: TomlTable, channels: int, plant: Plant) -> Floats | None:
    if "D" not in table:
        return None
    D = table.matrix("D")
    if plant.inputs is None:
        if D.any():
            raise InputError("D needs the input that it multiplies. Add B with input or [[input]], or remove D.")
        return None
    shape = (channels, plant.inputs.width)
    if D.size == 1 and not D.any():
        return np.zeros(shape)
    if D.shape != shape and (shape[1] != 1 or D.T.shape != shape):
        raise InputError(
            f"D is {D.shape[0]}×{D.shape[1]}, but must be {shape[0]}×{shape[1]}. "
            "Give it a row for each row of C and a column for each column of B."
        )
    return D.reshape(shape)


def _selection(table: TomlTable, states: tuple[str, ...]) -> Floats:
    rows = []
    for state in table.items("measures"):
        if isinstance(state, str) and state in states:
            rows.append(states.index(state))
        elif isinstance(state, str):
            raise InputError(f"measures: no state is named {shown(state)}. {suggestion(state, states)}")
        elif isinstance(state, numbers.Integral) and not isinstance(state, bool) and 0 < int(state) <= len(states):
            rows.append(int(state) - 1)
        else:
            raise InputError(f"measures: {shown(state)} is no state. Give a name, or 1 to {len(states)}.")
    if not rows:
        raise InputError("measures is empty. Name a state, or remove this sensor.")
    return np.eye(len(states))[rows]


def _channels(table: TomlTable, sensor: Sensor, recorded: bool) -> dict[str, list[Channel]]:
    count = len(sensor.C)
    if not recorded or sensor.drivers:
        if "columns" in table and not sensor.drivers:
            raise InputError("columns needs a recording. Add a [recording] table, or remove columns.")
        return {}
    ranges = [[]] * count if sensor.range is None else sensor.range.tolist()
    if "columns" not in table and count == 1:
        return {node: [Channel(node, *ranges[0])] for node in sensor.nodes}
    columns = [int(entry) if isinstance(entry, np.integer) else entry for entry in table.items("columns")]
    if len(columns) != count or not all(type(column) in (str, int) for column in columns):
        raise InputError(
            f"columns is {shown(columns)}, but C has {count} rows. Name the recording's column for each row."
        )
    shared = [Channel(entry, *ends) for entry, ends in zip(columns, ranges, strict=True)]
    return dict.fromkeys(sensor.nodes, shared)
