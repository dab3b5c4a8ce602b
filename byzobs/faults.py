"""The faults that a scenario can schedule."""

from collections.abc import Iterable

import msgspec

FALSE_ESTIMATES = ("constant", "bias", "equivocate", "stealth", "replay", "custom")
AGAINST_ALGORITHM_1 = ("silent", "early")
AGAINST_THE_WIRE = ("nan", "garbage", "flood", "impersonate")
SENSOR_FAULTS = ("stuck", "drift")
PROCESS_FAULTS = ("kill", "pause")
LINK_FAULTS = ("loss", "delay", "partition")

LIES = FALSE_ESTIMATES + AGAINST_ALGORITHM_1 + AGAINST_THE_WIRE
KINDS = LIES + SENSOR_FAULTS + PROCESS_FAULTS + LINK_FAULTS

# These liars are given the true state.
OMNISCIENT = ("stealth", "custom")
# Under these faults a node sends nothing that its neighbours could take for the step's message.
SPEECHLESS = ("silent", "garbage", "flood", *PROCESS_FAULTS)


class Fault(msgspec.Struct, frozen=True, omit_defaults=True):
    """One [[fault]] table. It acts from step `start` up to, but not at, step `stop`."""

    kind: str
    nodes: tuple[str, ...] = ()  # empty: a link fault on every link
    start: int = 0
    stop: int | None = None
    value: tuple[float, ...] | None = None  # one number, or one a state (or a channel, for a sensor fault)
    rate: float | None = None
    steps: int | None = None
    wipe: bool = False
    attack: str | None = None  # "file.py:function", for kind "custom"

    def active(self, step: int) -> bool:
        return self.start <= step and (self.stop is None or step < self.stop)


def faulty_nodes(faults: Iterable[Fault], last_step: int | None) -> set[str]:
    """The nodes that lie, misread or are gone at the end. One that is killed and comes back is honest."""
    faulty: set[str] = set()
    for fault in faults:
        if last_step is not None and fault.start > last_step:
            continue
        gone = fault.stop is None if last_step is None else fault.active(last_step)
        if fault.kind in LIES + SENSOR_FAULTS or (fault.kind in PROCESS_FAULTS and gone):
            faulty.update(fault.nodes)
    return faulty
