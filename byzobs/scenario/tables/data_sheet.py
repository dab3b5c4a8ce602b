"""The keys of a [[sensor]] table that come from its data sheet."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from byzobs.arrays import Floats
from byzobs.data_sheet import DataSheet
from byzobs.errors import InputError, located
from byzobs.limits import MAX_NAME_LENGTH
from byzobs.scenario.tables.table import TomlTable, shown

KEYS = ("accuracy", "relative_accuracy", "resolution", "sensitivity", "hold", "wraps", "unit")
_HOLD_EXAMPLE = "hold = { change = 0.5, heartbeat = 3300 }"


def per_channel(table: TomlTable, key: str, channels: int, example: str, least: float | None = 0.0) -> Floats:
    """One number, or one per channel. Zeros if the key is absent."""
    given = table.get(key) if key in table else 0.0
    entries: list[Any] = given.ravel().tolist() if isinstance(given, np.ndarray) else table.items(key) or [given]
    numeric = all(isinstance(each, numbers.Real) and not isinstance(each, bool) for each in entries)
    if not numeric or len(entries) not in (1, channels) or not all(abs(each) < 1e100 for each in entries):
        raise InputError(f"{key} is {shown(given)}. Give one number, or one per row of C, as in: {example}")
    if least is not None and min(entries) < least:
        raise InputError(f"{key} is {shown(given)}, and cannot be negative. Give its size, as in: {example}")
    return np.array(np.broadcast_to(np.array(entries, dtype=float), channels))


def read_sensitivity(table: TomlTable, channels: int) -> Floats | None:
    if "sensitivity" not in table:
        return None
    sensitivity = per_channel(table, "sensitivity", channels, "sensitivity = 1.12", least=None)
    if not sensitivity.all():
        raise InputError(
            "sensitivity is 0, so the reading would show nothing. Give 1 for a probe that reads true."
        )
    return sensitivity


def read_units(table: TomlTable, channels: int) -> tuple[str, ...]:
    units = table.items("unit") if "unit" in table else []
    sound = all(isinstance(unit, str) and unit.isprintable() and len(unit) <= MAX_NAME_LENGTH for unit in units)
    if not sound or len(units) not in (0, 1, channels):
        raise InputError(
            f'unit is {shown(table.get("unit"))}. Give a short text, or one per row of C: unit = "°C"'
        )
    return tuple(units * (channels // max(len(units), 1)))


def read_data_sheet(table: TomlTable, channels: int) -> DataSheet | None:
    """Its heartbeat is in seconds. `Scenario.data_sheet` gives it in steps."""
    accuracy = per_channel(table, "accuracy", channels, "accuracy = 0.3")
    relative = per_channel(table, "relative_accuracy", channels, "relative_accuracy = 0.1")
    if relative.max() >= 1:
        raise InputError(f"relative_accuracy is {relative.max():g}. Give a share below 1, such as 0.1 for 10%.")
    resolution = per_channel(table, "resolution", channels, "resolution = 0.5")
    wraps = per_channel(table, "wraps", channels, "wraps = 360")
    sheet = DataSheet(accuracy, relative, resolution, *_hold(table, resolution), wraps)
    return sheet if sheet.to_array().any() else None


def _hold(table: TomlTable, resolution: Floats) -> tuple[Floats, Floats]:
    given, channels = table.get("hold") if "hold" in table else False, len(resolution)
    if given is False:
        return np.zeros(channels), np.zeros(channels)
    if given is not True and not isinstance(given, Mapping):
        raise InputError(f"hold is {shown(given)}. Give true, or a table, as in: {_HOLD_EXAMPLE}")
    with located("hold"):
        hold = TomlTable({} if given is True else given, ("change", "heartbeat"), table.base)
        change = per_channel(hold, "change", channels, _HOLD_EXAMPLE) if "change" in hold else resolution
        heartbeat = per_channel(hold, "heartbeat", channels, _HOLD_EXAMPLE)
        if "heartbeat" in hold and not heartbeat.all():
            raise InputError(
                "heartbeat is 0. Give the longest silence in seconds, or leave it out if it is unknown."
            )
    if "change" not in hold and not resolution.all():
        raise InputError(
            f"hold needs the change on which the probe reports. Add resolution, or write: {_HOLD_EXAMPLE}"
        )
    return change, np.where(heartbeat > 0, heartbeat, np.inf)


def data_sheet_keys(sheet: DataSheet | None) -> dict[str, Any]:
    """The reverse of `read_data_sheet`."""
    if sheet is None:
        return {}
    names = ("accuracy", "relative_accuracy", "resolution", "wraps")
    keys = {name: one_or_each(values) for name in names if (values := getattr(sheet, name)).any()}
    if sheet.heartbeat.any():
        known = {"heartbeat": one_or_each(sheet.heartbeat)} if np.isfinite(sheet.heartbeat).all() else {}
        keys["hold"] = {"change": one_or_each(sheet.change)} | known
    return keys


def one_or_each(values: Floats) -> Any:
    return float(values[0]) if (values == values[0]).all() else values.tolist()
