"""The faults that a scenario can schedule. One table defines every kind.

To add a kind, give it a row in `FAULT_KINDS` and a branch in the file that acts out its group:
`lies.py`, `misreading.py` or `channel.py` in `sensor_node/faults`. The plant's are in `plant_sim/plant.py`.
"""

from collections.abc import Callable, Iterable
from enum import Enum, auto
from typing import NamedTuple

import msgspec

from byzobs.errors import InputError


class FaultGroup(Enum):
    FALSE_ESTIMATE = auto()
    AGAINST_ALGORITHM_1 = auto()
    AGAINST_HEALING = auto()
    AGAINST_THE_WIRE = auto()
    SENSOR = auto()
    PROCESS = auto()
    LINK = auto()
    PLANT = auto()


class FaultKind(NamedTuple):
    group: FaultGroup
    keys: dict[str, float | None]  # those of a [[fault]] table that it uses, each with its default if it has one
    omniscient: bool = False  # it is given the true state, where there is one
    speechless: bool = False  # the node sends nothing that its neighbours could take for the step's message
    false_levels: bool = False  # it announces levels that Algorithm 1 did not give it
    wear: bool = False  # something stops working, and nothing false is said


FAULT_KINDS = {
    "constant": FaultKind(FaultGroup.FALSE_ESTIMATE, {"value": 1000}),
    "bias": FaultKind(FaultGroup.FALSE_ESTIMATE, {"value": 10}),
    "equivocate": FaultKind(FaultGroup.FALSE_ESTIMATE, {"value": 1000}),
    "stealth": FaultKind(FaultGroup.FALSE_ESTIMATE, {}, omniscient=True),
    "replay": FaultKind(FaultGroup.FALSE_ESTIMATE, {"steps": 20}),
    "custom": FaultKind(FaultGroup.FALSE_ESTIMATE, {"attack": None, "value": None}, omniscient=True),
    "silent": FaultKind(FaultGroup.AGAINST_ALGORITHM_1, {}, speechless=True),
    "early": FaultKind(FaultGroup.AGAINST_ALGORITHM_1, {"value": 1000}, false_levels=True),
    "levels": FaultKind(FaultGroup.AGAINST_ALGORITHM_1, {"value": 1000}, false_levels=True),
    "ages": FaultKind(FaultGroup.AGAINST_HEALING, {"value": 1000}),
    "nan": FaultKind(FaultGroup.AGAINST_THE_WIRE, {}),
    "garbage": FaultKind(FaultGroup.AGAINST_THE_WIRE, {}, speechless=True),
    "flood": FaultKind(FaultGroup.AGAINST_THE_WIRE, {}, speechless=True),
    "impersonate": FaultKind(FaultGroup.AGAINST_THE_WIRE, {"value": 1000}),
    "stuck": FaultKind(FaultGroup.SENSOR, {"value": None}),
    "drift": FaultKind(FaultGroup.SENSOR, {"value": 0.01}),
    "dead": FaultKind(FaultGroup.SENSOR, {}, wear=True),
    "offset": FaultKind(FaultGroup.SENSOR, {"value": 10}),
    "spikes": FaultKind(FaultGroup.SENSOR, {"value": 10, "rate": 0.1}),
    "kill": FaultKind(FaultGroup.PROCESS, {"wipe": None}, speechless=True, wear=True),
    "pause": FaultKind(FaultGroup.PROCESS, {}, speechless=True, wear=True),
    "loss": FaultKind(FaultGroup.LINK, {"rate": 0.3}),
    "delay": FaultKind(FaultGroup.LINK, {"steps": 2}),
    "partition": FaultKind(FaultGroup.LINK, {}),
    "disturbance": FaultKind(FaultGroup.PLANT, {"value": None}),
    "actuator": FaultKind(FaultGroup.PLANT, {"value": None}),
}


def _kinds(chosen: Callable[[FaultKind], bool]) -> tuple[str, ...]:
    return tuple(name for name, kind in FAULT_KINDS.items() if chosen(kind))


KINDS = tuple(FAULT_KINDS)
AGAINST_THE_WIRE = _kinds(lambda kind: kind.group is FaultGroup.AGAINST_THE_WIRE)
SENSOR_FAULTS = _kinds(lambda kind: kind.group is FaultGroup.SENSOR)
PROCESS_FAULTS = _kinds(lambda kind: kind.group is FaultGroup.PROCESS)
LINK_FAULTS = _kinds(lambda kind: kind.group is FaultGroup.LINK)
PLANT_FAULTS = _kinds(lambda kind: kind.group is FaultGroup.PLANT)

AGAINST_ALGORITHM_1 = _kinds(lambda kind: kind.group is FaultGroup.AGAINST_ALGORITHM_1)
LIES = tuple(name for name in KINDS if name not in SENSOR_FAULTS + PROCESS_FAULTS + LINK_FAULTS + PLANT_FAULTS)
OMNISCIENT = _kinds(lambda kind: kind.omniscient)
SPEECHLESS = _kinds(lambda kind: kind.speechless)
FALSE_LEVELS = _kinds(lambda kind: kind.false_levels)
WEAR = _kinds(lambda kind: kind.wear)


def unhandled_kind(kind: str) -> InputError:
    """For code that meets a kind it has no branch for, as in a bundle that a newer byzobs wrote."""
    return InputError(f"this byzobs cannot act out the fault '{kind}'. Upgrade byzobs, or choose another kind.")


class Fault(msgspec.Struct, frozen=True, omit_defaults=True):
    """One [[fault]] table. It acts from step `start` up to, but not at, step `stop`."""

    kind: str
    nodes: tuple[str, ...] = ()  # empty: a link fault on every link, or a fault of the plant
    start: int = 0
    stop: int | None = None
    value: tuple[float, ...] | None = (
        None  # one number, or one per state (per channel of a sensor, per column of B)
    )
    rate: float | None = None
    steps: int | None = None
    wipe: bool = False
    attack: str | None = None  # "file.py:function", for kind "custom"

    def active(self, step: int) -> bool:
        return self.start <= step and (self.stop is None or step < self.stop)

    @property
    def target_without_nodes(self) -> str:
        """What it strikes if it names no nodes, in words."""
        return "the plant" if self.kind in PLANT_FAULTS else "all links"

    def value_or_default(self) -> tuple[float, ...]:
        return self.value or (self._default("value"),)

    def rate_or_default(self) -> float:
        return self._default("rate") if self.rate is None else self.rate

    def steps_or_default(self) -> int:
        return int(self._default("steps")) if self.steps is None else self.steps

    def _default(self, key: str) -> float:
        return float(FAULT_KINDS[self.kind].keys.get(key) or 0)


def faulty_nodes(faults: Iterable[Fault], last_step: int | None) -> set[str]:
    """The nodes that lie or misread, and those that are down or have a dead probe at the end.

    A node that is killed and comes back is honest, and so is one whose dead probe comes back.
    """
    faulty: set[str] = set()
    for fault in faults:
        if fault.kind in LINK_FAULTS + PLANT_FAULTS or (last_step is not None and fault.start > last_step):
            continue
        lasts = fault.stop is None if last_step is None else fault.active(last_step)
        if lasts or fault.kind not in WEAR:
            faulty.update(fault.nodes)
    return faulty
