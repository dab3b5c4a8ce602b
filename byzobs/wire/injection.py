"""Injected faults, as a tick carries them.

Every tick repeats all that still matter. A node that missed a tick, or was restarted, therefore needs no
second request. The list holds only built-in kinds and numbers, never code.
"""

import math
from collections.abc import Sequence

import msgspec

from byzobs.errors import InputError, suggestion
from byzobs.faults import FAULT_KINDS, PLANT_FAULTS, SENSOR_FAULTS, Fault
from byzobs.limits import MAX_AGE_STEPS, MAX_REPLAY_STEPS
from byzobs.wire.frames import PeerError
from byzobs.wire.messages import unpack

INJECTABLE_KINDS = tuple(
    name for name, kind in FAULT_KINDS.items() if "attack" not in kind.keys and name not in PLANT_FAULTS
)
MAX_INJECTED_BYTES = 2**15


class _Changes(msgspec.Struct, frozen=True, array_like=True):
    added: list[Fault]
    stops: list[tuple[str, tuple[str, ...], int, int]]  # kind, nodes and start of a scheduled fault; its new stop


def pack_injected(added: Sequence[Fault], stopped: Sequence[Fault]) -> bytes:
    """`stopped` are scheduled faults that were ended early."""
    stops = [(fault.kind, fault.nodes, fault.start, fault.stop) for fault in stopped if fault.stop is not None]
    return msgspec.msgpack.encode(_Changes(list(added), stops)) if added or stops else b""


def with_injected(scheduled: Sequence[Fault], packed: bytes, node: str, states: int, channels: int) -> list[Fault]:
    """The faults that `node` must now act on: its scheduled ones, and after them the injected ones."""
    changes = unpack(packed, _Changes) if packed else _Changes([], [])
    try:
        for fault in changes.added:
            require_injectable(fault, states, channels if node in fault.nodes else None)
    except InputError:
        raise PeerError("injects a fault that this node cannot act out") from None
    stops = {(kind, nodes, start): stop for kind, nodes, start, stop in changes.stops}
    faults = []
    for fault in scheduled:
        stop = stops.get((fault.kind, fault.nodes, fault.start))
        faults.append(msgspec.structs.replace(fault, stop=stop) if stop and fault.active(stop) else fault)
    return faults + changes.added


def require_injectable(fault: Fault, states: int, channels: int | None) -> None:
    """`channels` is the number of rows of C at the fault's node, or None where that is not known."""
    if fault.attack is not None or fault.kind == "custom":
        raise InputError("An injected fault carries no code. Schedule your own attack in a [[fault]] table.")
    if fault.kind in PLANT_FAULTS:
        raise InputError(
            f"The fault '{fault.kind}' strikes the plant, and only nodes take injected faults. "
            "Schedule it in a [[fault]] table."
        )
    if fault.kind not in INJECTABLE_KINDS:
        raise InputError(f"There is no fault '{fault.kind}'. {suggestion(fault.kind, INJECTABLE_KINDS)}")
    if fault.start < 0:
        raise InputError("A fault cannot start before step 0.")
    at_sensor = fault.kind in SENSOR_FAULTS
    if at_sensor and channels == 0:
        raise InputError(f"Node {fault.nodes[0]} has no sensor, so '{fault.kind}' does not apply. Choose another.")
    if fault.value is not None:
        length, each = (channels, "row of C") if at_sensor else (states, "state")
        if not all(map(math.isfinite, fault.value)):
            raise InputError("The value must be finite. To send NaN, use the kind 'nan'.")
        if length is not None and len(fault.value) not in (1, length):
            raise InputError(f"The value has {len(fault.value)} numbers. Give one, or one per {each} ({length}).")
    if fault.rate is not None and not 0 <= fault.rate <= 1:
        raise InputError(f"The rate is {fault.rate}. Give a number from 0 to 1.")
    longest = MAX_AGE_STEPS if fault.kind == "delay" else MAX_REPLAY_STEPS
    if fault.steps is not None and not 0 <= fault.steps <= longest:
        raise InputError(f"The lag is {fault.steps} steps. Give a number from 0 to {longest:,}.")
