"""What every driver is: a blocking read that gives numbers, or says why it cannot."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Annotated, Any, Literal, TypeVar

import msgspec

T = TypeVar("T")


class DriverSpec(msgspec.Struct, frozen=True):
    """One entry of a sensor's `driver` key, as the bundle carries it."""

    kind: Literal["ds18b20", "hwmon", "iio", "serial", "command", "python"]
    scale: list[float]
    offset: list[float]
    timeout_s: float = msgspec.field(name="timeout", default=5.0)
    device: str = ""
    channel: str = ""
    baud: int = 9600
    fields: list[Annotated[int, msgspec.Meta(ge=1)]] = []
    run: list[str] = []
    entry: str = ""
    source: str | None = None
    options: dict[str, Any] = {}

    @property
    def label(self) -> str:
        return " ".join(filter(None, [self.kind, self.device, self.channel, *self.run[:1], self.entry]))

    def pick(self, values: Sequence[T]) -> list[T]:
        """Without `fields` the count must be exact, or "21,5" would pass for 21."""
        if self.fields and len(values) >= max(self.fields):
            return [values[position - 1] for position in self.fields]
        if not self.fields and len(values) == len(self.scale):
            return list(values)
        raise Missing(f"gave {len(values)} values in place of {max(self.fields, default=len(self.scale))}")


class Missing(Exception):
    """There is no reading this time. The message says why."""


class Driver(ABC):
    """Opens its device when it reads, so that one that comes late, or comes back, is found."""

    streams = False  # whether readings pile up between reads

    def __init__(self, spec: DriverSpec) -> None:
        self.spec = spec

    @abstractmethod
    def read(self) -> Sequence[float]:
        """One number a channel, where NaN is a missing one. May block."""

    def skip_to_newest(self) -> None:  # noqa: B027
        """For a stream: drop the readings that a newer one has overtaken. Never blocks."""

    def close(self) -> None:  # noqa: B027
        """Called from another thread than `read`, perhaps during it."""


def parse_number(text: str) -> float:
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not math.isfinite(number) or "_" in text:
        raise Missing(f"gave {text[:40]!r}, which is not a number")
    return number
