"""A node together with the faults that the scenario gives it. `run` and `simulate` both drive this."""

from collections.abc import Sequence

import numpy as np

from byzobs.arrays import Floats, Ints
from byzobs.bundle.specs import NodeSpec
from byzobs.faults import LIES, LINK_FAULTS, PROCESS_FAULTS, SENSOR_FAULTS
from byzobs.numerics.gain import ObserverDesign
from byzobs.wire.messages import Message
from sensor_node.estimator.node import Node
from sensor_node.faults.channel import Channel
from sensor_node.faults.lies import Liar, Speech
from sensor_node.faults.misreading import Misreading

_MAX_COAST_STEPS = 5000  # after a longer sleep, starting afresh is quicker and as good


def _node_type(spec: NodeSpec) -> type[Node]:
    if spec.model.fusion is None:
        return Node
    from sensor_node.fusion.node import FusedNode

    return FusedNode


class Actor:
    """Each step: `wake`, then `speak`, `claim` and `hear`."""

    def __init__(self, spec: NodeSpec, design: ObserverDesign | None, remembered: Ints | None = None) -> None:
        self.spec = spec
        self._design = design
        self._outages = [fault for fault in spec.faults if fault.kind in PROCESS_FAULTS]
        self._boot(0, remembered)
        self._fresh = True  # the next step worked is the node's first, whatever its number
        self.lying = ""  # the kind of lie told at this step

    def wake(self, step: int) -> bool:
        """Bring the node to `step`. False while it acts out a kill or a pause that no launcher does to it."""
        for fault in self._outages:
            if fault.active(step):
                if fault.kind == "kill" and (not self._fresh or step == fault.start):
                    self._boot(step, None if fault.wipe else self.node.remembered_levels)
                    self._fresh = True
                return False
        behind = step - self.node.step
        if behind:
            if self._fresh or not 0 < behind <= _MAX_COAST_STEPS:
                self._boot(step, self.node.remembered_levels)
            self.node.skip_to(step)
        self._fresh = False
        return True

    def speak(self, truth: Floats | None) -> Speech:
        if self._liars:
            self.lying = ""
            for liar in self._liars:
                liar.listen(self.node)
            for liar in reversed(self._liars):
                if liar.fault.active(self.node.step):
                    self.lying = liar.fault.kind
                    return liar.speak(self.node, truth)
        return self.node.message()

    def claim(self, speech: Speech) -> Floats:
        """The estimate for the log: the node's own, or the first lie that it tells."""
        if self.lying:
            lie = next(iter(speech.values()), None) if isinstance(speech, dict) else speech
            if lie is not None and np.isfinite(z := np.frombuffer(lie.values, "<f8")).all():
                told: Floats = self.spec.model.basis.T @ z
                return told
        return self.node.estimate()

    def hear(self, reading: Floats | None, inbox: Sequence[Message | None]) -> None:
        for misreading in self._misreadings:
            reading = misreading.distort(self.node.step, reading)
        if reading is not None:
            reading = self.spec.calibrate(reading, self.node.step)
        self.node.advance(reading, self._channel.deliver(self.node.step, inbox) if self._channel else inbox)

    def _boot(self, step: int, remembered: Ints | None) -> None:
        """All that a new process would start with."""
        spec = self.spec
        self.node = _node_type(spec)(spec, self._design, step, remembered)
        self._liars = [Liar(fault, spec) for fault in spec.faults if fault.kind in LIES]
        self._misreadings = [Misreading(fault) for fault in spec.faults if fault.kind in SENSOR_FAULTS]
        self._channel = Channel(spec) if any(fault.kind in LINK_FAULTS for fault in spec.faults) else None
