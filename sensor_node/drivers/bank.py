"""All the drivers of one node, read as one measurement."""

import pkgutil
from collections.abc import Callable
from time import monotonic

import msgspec
import numpy as np

from byzobs.arrays import Floats
from byzobs.bundle.format import MANIFEST_FILE, Bundle, damaged
from byzobs.wire.transport.link import UPKEEP_S
from sensor_node.drivers.driver import Driver, DriverSpec
from sensor_node.drivers.poller import Poller

# Loaded on use, so that a node carries only its own.
_SOURCES = {
    "ds18b20": "sysfs:DS18B20",
    "hwmon": "sysfs:Hwmon",
    "iio": "sysfs:Iio",
    "serial": "lines:SerialLines",
    "command": "lines:CommandLines",
    "python": "python_entry:PythonEntry",
}


def open_source(spec: DriverSpec) -> Driver:
    source: Driver = pkgutil.resolve_name(f"sensor_node.drivers.{_SOURCES[spec.kind]}")(spec)
    return source


class DriverBank:
    def __init__(self, bundle: Bundle) -> None:
        manifest = bundle.manifest
        try:
            specs = msgspec.convert(manifest.drivers, list[DriverSpec])
            values = sum(len(spec.scale) for spec in specs)
            if specs and values != len(bundle.arrays.get("C", ())):
                raise ValueError("its drivers do not fit the rows of C")
            if any(len(spec.offset) != len(spec.scale) for spec in specs):
                raise ValueError("a driver's scale and offset differ in length")
        except ValueError as error:
            raise damaged(bundle.folder / MANIFEST_FILE, error) from None
        self.pollers = [Poller(open_source(spec), in_order=not manifest.period_s) for spec in specs]

    @property
    def missing(self) -> int:
        return sum(poller.tally.missing for poller in self.pollers)

    def take_ready(self, period_s: float) -> Floats:
        """For real time: what has come since the last step, at once."""
        reading = np.concatenate([poller.take() for poller in self.pollers])
        for poller in self.pollers:
            poller.request(period_s)
        return reading

    def read_now(self, wait_s: float, meanwhile: Callable[[float], None] = lambda _: None) -> Floats:
        """For lock-step: a new reading from each driver. `meanwhile` is given the time while it waits."""
        deadline_s = monotonic() + wait_s
        for poller in self.pollers:
            poller.request()
        for poller in self.pollers:
            while not poller.answered.wait(UPKEEP_S) and (now := monotonic()) < deadline_s:
                meanwhile(now)
        return np.concatenate([poller.take(due=True) for poller in self.pollers])

    def close(self) -> None:
        for poller in self.pollers:
            poller.close()
