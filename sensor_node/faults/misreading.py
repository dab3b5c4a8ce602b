"""A faulty probe on an honest node, which follows the protocol with whatever it reads."""

import numpy as np

from byzobs.arrays import Floats
from byzobs.bundle.specs import NodeSpec
from byzobs.faults import Fault, unhandled_kind
from sensor_node.draws import seeded


class Misreading:
    def __init__(self, fault: Fault, spec: NodeSpec) -> None:
        self.fault = fault
        self._spec = spec
        self._value: Floats = np.array(fault.value_or_default())
        self._stuck_at = None if fault.value is None else self._value

    def distort(self, step: int, reading: Floats | None) -> Floats | None:
        fault = self.fault
        if reading is None or not fault.active(step):
            return reading
        match fault.kind:
            case "dead":
                return None
            case "offset":
                return reading + self._value
            case "drift":
                return reading + self._value * (step - fault.start + 1)
            case "spikes":
                draw = seeded(self._spec.model.settings.seed, f"spikes {self._spec.name}", step).random()
                return reading + self._value if draw < fault.rate_or_default() else reading
            case "stuck":
                if self._stuck_at is None and np.isfinite(reading).all():
                    self._stuck_at = reading
                return reading if self._stuck_at is None else np.broadcast_to(self._stuck_at, reading.shape)
        raise unhandled_kind(fault.kind)
