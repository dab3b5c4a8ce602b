"""A sensor that sticks or drifts. Its node follows the protocol, and believes it."""

import numpy as np

from byzobs.arrays import Floats
from byzobs.faults import Fault

DEFAULT_DRIFT = 0.01


class Misreading:
    def __init__(self, fault: Fault) -> None:
        self._fault = fault
        self._stuck_at = None if fault.value is None else np.array(fault.value)

    def distort(self, step: int, reading: Floats | None) -> Floats | None:
        fault = self._fault
        if reading is None or not fault.active(step):
            return reading
        if fault.kind == "drift":
            drift: Floats = np.array(fault.value or DEFAULT_DRIFT) * (step - fault.start + 1)
            return reading + drift
        if self._stuck_at is None and np.isfinite(reading).all():
            self._stuck_at = reading
        return reading if self._stuck_at is None else np.broadcast_to(self._stuck_at, reading.shape)
