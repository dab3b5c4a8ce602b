"""A user's own function as a driver."""

import math
import pkgutil
import sys
from collections.abc import Callable, Iterator, Sequence
from types import ModuleType
from typing import Any

import msgspec
import numpy as np

from sensor_node.drivers.driver import Driver, DriverSpec, Missing

ENTRY_POINT_GROUP = "byzobs.drivers"


class PythonSpec(DriverSpec, frozen=True):
    entry: str
    source: str | None = None  # the text of the entry's file
    options: dict[str, Any] = msgspec.field(default_factory=dict)

    def place(self) -> Sequence[str]:
        return [self.entry]


class PythonEntry(Driver):
    """The function returns a reading at each call. A generator yields them, and starts anew once it ends."""

    spec_type = PythonSpec
    spec: PythonSpec

    def __init__(self, spec: DriverSpec, in_order: bool) -> None:
        super().__init__(spec, in_order)
        self._function: Callable[..., Any] | None = None
        self._readings: Iterator[Any] | None = None

    def read(self) -> Sequence[float]:
        reading = self._next()
        if reading is None:
            raise Missing("gave None")
        values = [reading] if np.ndim(reading) == 0 else list(reading)
        return [math.nan if value is None else float(value) for value in self.spec.pick(values)]

    def _next(self) -> Any:
        # Taken out first, so that an iterator that raises is not used again.
        readings, self._readings = self._readings, None
        if readings is not None:
            for reading in readings:
                self._readings = readings
                return reading
        self._function = self._function or self._load()
        result = self._function(**self.spec.options)
        if not isinstance(result, Iterator):
            return result
        reading = next(result, None)
        self._readings = result
        return reading

    def _load(self) -> Any:
        where, _, name = self.spec.entry.rpartition(":")
        if self.spec.source is not None:
            module = ModuleType(f"byzobs_driver_{id(self)}")
            sys.modules[module.__name__] = module  # dataclasses look their module up
            exec(compile(self.spec.source, where, "exec"), vars(module))
            return getattr(module, name)
        if where:
            return pkgutil.resolve_name(self.spec.entry)
        from importlib.metadata import entry_points

        for entry_point in entry_points(group=ENTRY_POINT_GROUP, name=name):
            return entry_point.load()
        raise Missing(f"is in no installed package's {ENTRY_POINT_GROUP} entry points")
