"""The `driver` key of a [[sensor]] table, and at the end the one table that defines each kind of driver."""

import ast
import json
import re
import shlex
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from byzobs.errors import InputError, located, suggestion
from byzobs.files.text import read_text
from byzobs.limits import MAX_CHANNELS, MAX_PERIOD_S
from byzobs.scenario.tables.server import BROKER_KEYS, Settings, read_broker, read_server, read_topic
from byzobs.scenario.tables.table import TomlTable, shown

_MAX_DRIVERS = 64  # each is a thread
_MAX_SOURCE_BYTES = 2**18
_SHARED_KEYS = ("kind", "scale", "offset", "timeout")
_ENTRY = re.compile(r"[\w.-]+|[\w.]+:[\w.]+|.+\.py:\w+")
_MODBUS_PORT = 502
_SERIAL_LINE_KEYS = ("baud", "parity", "stop_bits")
_MODBUS_TYPES = ("int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64")


@dataclass(frozen=True)
class DriverKind:
    implementation: str  # "module:Class" in sensor_node.drivers, loaded only by a node that uses it
    keys: tuple[str, ...]  # besides those that every kind takes
    read: Callable[[TomlTable], Settings]  # checks those keys, and gives the fields of the class's spec
    values_key: str = ""  # the key that lists one entry per value. With none, a driver gives one value
    opens_devices: Callable[[Mapping[str, Any]], bool] = lambda _: False  # if so, its service may see /dev
    extra: str = ""  # the optional dependency that it needs


def driver_kind(settings: Mapping[str, Any]) -> DriverKind:
    """The kind of a driver that `read_drivers` gave, here or in another version of byzobs."""
    name = str(settings.get("kind"))
    if name not in DRIVER_KINDS:
        raise InputError(f"there is no driver kind {shown(name)}. {suggestion(name, DRIVER_KINDS)}")
    return DRIVER_KINDS[name]


def read_drivers(entries: Sequence[object], channels: int, base: Path) -> tuple[Settings, ...]:
    """The sensor's drivers as plain data, which travels in the bundle. In order, they fill the rows of C."""
    if len(entries) > _MAX_DRIVERS:
        raise InputError(f"there are {len(entries):,}; the limit is {_MAX_DRIVERS}. Spread them over more nodes.")
    drivers = []
    for number, entry in enumerate(entries, 1):
        with located(f"entry {number}") if len(entries) > 1 else nullcontext():
            drivers.append(_driver(entry, channels if len(entries) == 1 else 1, base))
    given = sum(len(driver["scale"]) for driver in drivers)
    if drivers and given != channels:
        raise InputError(
            f"gives {given} values per step, but C has {channels} rows. "
            "List a driver, or a field of a line, for each row."
        )
    return tuple(drivers)


def _driver(entry: object, default_fields: int, base: Path) -> Settings:
    entry = {"kind": entry} if isinstance(entry, str) else entry
    if not isinstance(entry, Mapping) or entry.get("kind") is None:
        raise InputError(f'kind is missing. Write, for one of {", ".join(DRIVER_KINDS)}: {{ kind = "ds18b20" }}')
    kind = driver_kind(entry)
    table = TomlTable(entry, (*_SHARED_KEYS, *kind.keys), base)
    settings = {"kind": entry["kind"], **kind.read(table), "fields": _fields(table)}
    count = len(settings.get(kind.values_key) or ()) or (default_fields if "fields" in kind.keys else 1)
    settings |= {
        "scale": _for_each_value(table, "scale", 1.0, count),
        "offset": _for_each_value(table, "offset", 0.0, count),
        "timeout": table.number("timeout", 0.01, MAX_PERIOD_S),
    }
    return {key: value for key, value in settings.items() if value is not None}


def _fields(table: TomlTable) -> list[int] | None:
    fields = table.items("fields")
    if "fields" in table and not (fields and all(type(at) is int and 0 < at <= MAX_CHANNELS for at in fields)):
        raise InputError(f"fields is {shown(fields)}. Give positions in the line, from 1, as in: fields = [1, 3]")
    return fields or None


def _for_each_value(table: TomlTable, key: str, default: float, count: int) -> list[float]:
    if key not in table:
        return [default] * count
    if isinstance(table.get(key), str):
        raise InputError(f"{key} is {shown(table.get(key))}. Give a number, without quotes.")
    numbers = table.vector(key, 1 if table.matrix(key).size == 1 else count, "for each value, or one for all")
    return [float(number) for number in np.broadcast_to(numbers, count)]


def _text(table: TomlTable, key: str, example: str, pattern: re.Pattern[str] | None = None) -> str:
    table.require(key, f'{key} = "{example}"')
    text = (table.text(key) or "").strip()
    if not text or not text.isprintable() or (pattern and not pattern.fullmatch(text)):
        raise InputError(f'{key} is {shown(text)}. Write it as in: {key} = "{example}"')
    return text


def _device(table: TomlTable, example: str) -> str:
    """A name that the board looks up, or a path."""
    device = _text(table, "device", example)
    return str((table.base / device).absolute()) if "/" in device else device


def _one_wire(table: TomlTable) -> Settings:
    return {"device": _device(table, "28-00000a1b2c3d") if "device" in table else None}


def _hwmon(table: TomlTable) -> Settings:
    channel = _text(table, "channel", "temp1", re.compile(r"[a-z]+[0-9]+(_input)?"))
    return {"device": _device(table, "lm75"), "channel": channel.removesuffix("_input")}


def _iio(table: TomlTable) -> Settings:
    channel = _text(table, "channel", "temp", re.compile(r"[a-z][\w&+^()-]*", re.ASCII))
    return {"device": _device(table, "bme280"), "channel": re.sub(r"^in_|_(raw|input)$", "", channel)}


def _serial(table: TomlTable) -> Settings:
    device = _device(table, "/dev/ttyUSB0")
    return {"device": str(Path("/dev", device)), "baud": table.integer("baud", 50, 4_000_000) or 9600}


def _command(table: TomlTable) -> Settings:
    table.require("run", 'run = ["read-probe", "--celsius"]')
    try:
        words = shlex.split(table.get("run")) if isinstance(table.get("run"), str) else table.items("run")
    except ValueError:
        words = []
    if not words or not words[0] or not all(isinstance(word, str) and "\0" not in word for word in words):
        raise InputError(
            f'run is {shown(table.get("run"))}. Give words in quotes, as in: ["read-probe", "-n", "1"]'
        )
    return {"run": [str((table.base / w).absolute()) if w.startswith(("./", "../")) else w for w in words]}


def _python(table: TomlTable) -> Settings:
    """A file's source is taken along, so that the bundle is complete. Nothing is run here."""
    entry, source = _text(table, "entry", "probe.py:read", _ENTRY), table.text("source")
    file, _, function = entry.rpartition(":")
    if entry.endswith(".py"):
        raise InputError(f'entry names no function. Write it as in: entry = "{entry}:read"')
    if file.endswith(".py"):
        source = read_text(table.base / file, _MAX_SOURCE_BYTES) if source is None else source
        entry = f"{Path(file).name}:{function}"
        try:
            ast.parse(source)
        except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
            raise InputError(f"{file} is not valid Python: {error}. Correct it.") from None
    elif source is not None:
        raise InputError('source needs an entry that names a file, as in: entry = "probe.py:read"')
    try:
        options = json.loads(json.dumps(dict(table.get("options", {}).items()), allow_nan=False))
    except (AttributeError, TypeError, ValueError, RecursionError):
        raise InputError("options must be a table of text, numbers and lists, as in: { pin = 4 }") from None
    return {"entry": entry, "source": source, "options": options or None}


def _mqtt(table: TomlTable) -> Settings:
    paths = table.items("field")
    if "field" in table and not (paths and all(isinstance(p, str) and p and p.isprintable() for p in paths)):
        raise InputError(f'field is {shown(paths)}. Give a path in the JSON, as in: field = "DS18B20.Temperature"')
    return read_broker(table) | {"topic": read_topic(table), "field": paths or None}


def _modbus(table: TomlTable) -> Settings:
    if ("host" in table) == ("device" in table):
        raise InputError('give one of host = "plc.example:502", for TCP, and device = "/dev/ttyUSB0", for RTU.')
    if "device" in table:
        parity, stop_bits = table.choice("parity", ("none", "even", "odd")), table.integer("stop_bits", 1, 2)
        line = _serial(table) | {"parity": parity, "stop_bits": stop_bits}
    elif misplaced := [key for key in _SERIAL_LINE_KEYS if key in table]:
        raise InputError(f"{misplaced[0]} is for a serial line. Remove it, or give device in place of host.")
    else:
        line = {"host": read_server("host", (table.text("host") or "").strip(), _MODBUS_PORT)}
    table.require("register", "register = 0")
    registers, data_type = table.items("register"), table.choice("data_type", _MODBUS_TYPES)
    last = 2**16 - np.dtype(data_type).itemsize // 2
    if not registers or not all(type(address) is int and 0 <= address <= last for address in registers):
        raise InputError(f"register is {shown(table.get('register'))}. Give addresses from 0 to {last}.")
    return line | {
        "unit": table.integer("unit", 0 if "host" in table else 1, 255),  # on a line, 0 calls every device
        "register": registers,
        "register_type": table.choice("register_type", ("holding", "input")),
        "data_type": data_type,
        "word_order": table.choice("word_order", ("big", "little")),
    }


_MODBUS_KEYS = (
    "host",
    "device",
    *_SERIAL_LINE_KEYS,
    "unit",
    "register",
    "register_type",
    "data_type",
    "word_order",
)
DRIVER_KINDS = {
    "ds18b20": DriverKind("sysfs:DS18B20", ("device",), _one_wire),
    "hwmon": DriverKind("sysfs:Hwmon", ("device", "channel"), _hwmon),
    "iio": DriverKind("sysfs:Iio", ("device", "channel"), _iio),
    "serial": DriverKind("lines:SerialLines", ("device", "baud", "fields"), _serial, "fields", lambda _: True),
    "command": DriverKind("lines:CommandLines", ("run", "fields"), _command, "fields", lambda _: True),
    "python": DriverKind(
        "python_entry:PythonEntry", ("entry", "source", "options", "fields"), _python, "fields", lambda _: True
    ),
    "mqtt": DriverKind("mqtt:Mqtt", (*BROKER_KEYS, "topic", "field"), _mqtt, "field", extra="mqtt"),
    "modbus": DriverKind(
        "modbus:Modbus", _MODBUS_KEYS, _modbus, "register", lambda own: "device" in own, "modbus"
    ),
}
