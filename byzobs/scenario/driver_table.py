"""The `driver` key of a [[sensor]] table."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from byzobs.errors import InputError


def read_drivers(entries: Sequence[object], channels: int, base: Path) -> tuple[dict[str, Any], ...]:
    """The sensor's drivers as plain data, which travels in the bundle."""
    if entries:
        raise InputError("no drivers are available. Remove driver.")
    return ()
