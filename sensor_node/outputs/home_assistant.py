"""The messages by which Home Assistant discovers a node: one device, with an MQTT sensor for each value."""

import hashlib
import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

import msgspec

_PREFIX = "homeassistant"
_SHORTEST_EXPIRY_S = 60
_EXPIRY_PERIODS = 3


def identifier(text: str) -> str:
    """Distinct for distinct texts, and made of the few characters that a discovery topic allows."""
    letters = "_".join(re.findall("[A-Za-z0-9]+", text))[:40]
    return f"{letters}_{hashlib.sha256(text.encode()).hexdigest()[:8]}".lstrip("_")


def discovery_messages(
    node: str, states: Sequence[str], units: Sequence[str], topic: str, availability_topic: str, period_s: float
) -> Iterator[tuple[str, bytes]]:
    """Topics and payloads. The user's names appear only as names, and never inside a template."""
    device = identifier(topic)
    shared = {
        "state_topic": topic,
        "availability_topic": availability_topic,
        # A node that gets no ticks stays connected, and its last value must not stay on show.
        "expire_after": max(_SHORTEST_EXPIRY_S, math.ceil(_EXPIRY_PERIODS * period_s)),
        "device": {"identifiers": [device], "name": f"byzobs {node}", "manufacturer": "byzobs"},
        "origin": {"name": "byzobs"},
    }
    for key, entity in _entities(states, units):
        config = entity | shared | {"unique_id": f"{device}_{key}"}
        yield f"{_PREFIX}/sensor/{device}/{key}/config", msgspec.json.encode(config)


def _entities(states: Sequence[str], units: Sequence[str]) -> Iterator[tuple[str, dict[str, Any]]]:
    """A template that gives None makes Home Assistant show the value as unknown."""
    diagnostic = {"entity_category": "diagnostic"}
    for index, state in enumerate(states):
        number = {"state_class": "measurement"}
        if units and units[index]:
            number["unit_of_measurement"] = units[index]
        # An automation that reads this sensor cannot act on an estimate that carries no promise.
        estimate = _rounded(f"value_json.estimate[{index}]", "value_json.status == 'tracking'")
        bound = _rounded(f"value_json.bound[{index}]", "value_json.bound")
        key = identifier(state)
        yield f"estimate_{key}", number | {"name": state, "value_template": estimate}
        yield f"bound_{key}", number | diagnostic | {"name": f"{state} bound", "value_template": bound}
    yield "status", {"name": "Status", "value_template": "{{ value_json.status }}"}
    yield "reason", diagnostic | {"name": "Reason", "value_template": "{{ value_json.reason or 'no problem' }}"}
    yield "sensor", diagnostic | {"name": "Sensor", "value_template": "{{ value_json.sensor }}"}
    margin = {"name": "Margin", "state_class": "measurement", "value_template": "{{ value_json.margin }}"}
    yield "margin", diagnostic | margin


def _rounded(value: str, condition: str) -> str:
    return f"{{{{ '%.7g' | format({value}) if {condition} and {value} is number else None }}}}"
