"""The bodies of frames."""

from enum import IntEnum
from typing import Annotated, TypeVar

import msgspec

from byzobs.health import MAX_FINDINGS, Finding
from byzobs.limits import MAX_NAME_LENGTH
from byzobs.wire.frames import TAG_BYTES, PeerError

NO_LEVEL = 0xFFFF  # announced while a node waits
RUN_ID_BYTES = 8

Name = Annotated[str, msgspec.Meta(max_length=MAX_NAME_LENGTH)]
Count = Annotated[int, msgspec.Meta(ge=0, le=2**62)]
Share = Annotated[float, msgspec.Meta(ge=0, le=1)]
T = TypeVar("T")


class Status(IntEnum):
    WAITING = 0
    TRACKING = 1
    DEGRADED = 2
    DOWN = 3


_DOWN = int(Status.DOWN)
STATUS_NAMES = tuple(status.name.lower() for status in Status)


class Message(msgspec.Struct, frozen=True, gc=False):
    """What a node tells a neighbour at one step."""

    step: int
    levels: bytes  # a little-endian uint16 a mode
    values: bytes  # ẑ[step], a little-endian float64 a state
    relay: bytes = b""  # measurements passed on, with fusion
    freshness: bytes = b""  # see freshness.py; empty over wire version 1

    def body(self) -> bytes:
        return self.levels + self.values + self.relay


class MessageShape:
    """The sizes that one model gives to its messages."""

    def __init__(self, modes: int, states: int, max_relay_bytes: int = 0) -> None:
        self._values_at = 2 * modes
        self._relay_at = 2 * modes + 8 * states
        self.max_body_bytes = self._relay_at + max_relay_bytes

    def decode(self, step: int, body: bytes) -> Message:
        if not self._relay_at <= len(body) <= self.max_body_bytes:
            raise PeerError("sends estimates of the wrong size")
        return Message(
            step, body[: self._values_at], body[self._values_at : self._relay_at], body[self._relay_at :]
        )


class Tick(msgspec.Struct, frozen=True, gc=False):
    step: int
    run_id: bytes = b""  # empty when a process keeps the beat by itself
    absent: bytes = b""  # the tags of those whom nobody should wait for
    wants_detail: bool = False

    def body(self) -> bytes:
        return self.run_id + bytes([self.wants_detail]) + self.absent

    @classmethod
    def decode(cls, step: int, body: bytes) -> "Tick":
        if len(body) % TAG_BYTES != 1 or len(body) < RUN_ID_BYTES:
            raise PeerError("sends ticks of the wrong size")
        return cls(step, body[:RUN_ID_BYTES], body[RUN_ID_BYTES + 1 :], body[RUN_ID_BYTES] != 0)


class Suspicion(msgspec.Struct, frozen=True):
    """How much of the recent past an in-neighbour spent misbehaving, from 0 to 1."""

    outside: Share  # far outside the range that trimming keeps
    malformed: Share
    silent: Share


class Detail(msgspec.Struct, frozen=True):
    """What a node knows beyond its estimate. The first three lists have an entry a mode."""

    levels: list[Count | None]
    parents: list[list[Name]]
    announced: list[Count]  # how many in-neighbours have announced a level
    suspicion: dict[Name, Suspicion] = {}
    counters: dict[Name, Count] = {}
    pid: Count = 0
    findings: Annotated[list[Finding], msgspec.Meta(max_length=MAX_FINDINGS)] = []


class Presence(msgspec.Struct, frozen=True):
    """The answer to a roll call."""

    pid: Count
    next_step: Count
    unheard: list[Name]  # the links that have not carried this call's hello yet


def pack(value: msgspec.Struct) -> bytes:
    return msgspec.msgpack.encode(value)


def unpack(body: bytes, shape: type[T]) -> T:
    try:
        return msgspec.msgpack.decode(body, type=shape)
    except (msgspec.MsgspecError, UnicodeDecodeError, RecursionError):
        raise PeerError(f"sends a malformed {shape.__name__.lower()}") from None


def report_body(status: int, estimate: bytes, detail: Detail | None) -> bytes:
    return bytes([status]) + estimate + (pack(detail) if detail else b"")


def decode_report(body: bytes, states: int) -> tuple[int, bytes, bytes]:
    """Status, estimate in the plant's coordinates, and the packed detail if there is one."""
    end = 1 + 8 * states
    if len(body) < end or body[0] >= _DOWN:
        raise PeerError("sends malformed reports")
    return body[0], body[1:end], body[end:]


def max_report_bytes(modes: int, states: int, in_degree: int) -> int:
    name_bytes = 4 * MAX_NAME_LENGTH + 3
    return (
        4096
        + MAX_FINDINGS * (name_bytes + 96)
        + 8 * states
        + 16 * modes
        + in_degree * ((modes + 1) * name_bytes + 64)
    )
