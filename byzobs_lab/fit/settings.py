"""`fit --set KEY=VALUE`."""

import tomllib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from byzobs.errors import InputError, suggestion
from byzobs.scenario.tables import recording, sensor

_FIXED = ("files", "nodes", "columns", "driver")  # the command's arguments give these
_KNOWN = [key for key in (*recording.KEYS, *sensor.KEYS) if key not in _FIXED]


class Settings(NamedTuple):
    recording: dict[str, Any]
    sensor: dict[str, Any]


def read_settings(given: Sequence[str]) -> Settings:
    """A value is read as in a scenario file. Text needs no quotes."""
    settings = Settings({}, {})
    for entry in given:
        key, equals, text = (part.strip() for part in entry.partition("="))
        if not equals or not text:
            raise InputError(f"--set {entry}: give a key and its value, as in: --set wraps=360")
        name, _, inner = key.partition(".")
        if name not in _KNOWN:
            raise InputError(f"--set {entry}: '{name}' is no key that can be set. {suggestion(name, _KNOWN)}")
        try:
            value = tomllib.loads(f"value = {text}")["value"]
        except (ValueError, RecursionError):
            value = {"true": True, "false": False}.get(text.lower(), text)
        table = settings.recording if name in recording.KEYS else settings.sensor
        earlier = table.get(name)
        if name == "missing" and earlier is not None:  # each message asks to add one more mark
            value = [
                mark for marks in (earlier, value) for mark in (marks if isinstance(marks, list) else [marks])
            ]
        table[name] = (earlier if isinstance(earlier, dict) else {}) | {inner: value} if inner else value
    return settings


def settings_of(keys: Mapping[str, Any]) -> Settings:
    """From keyword arguments."""
    for name in keys.keys() - set(_KNOWN):
        raise InputError(f"'{name}' is no key of [recording] or [[sensor]]. {suggestion(name, _KNOWN)}")
    of_recording = {name: value for name, value in keys.items() if name in recording.KEYS}
    return Settings(of_recording, {name: value for name, value in keys.items() if name not in of_recording})
