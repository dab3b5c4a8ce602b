"""The raw frames of the attacks against the wire. Only a socket can carry them."""

from collections.abc import Iterator

from byzobs.bundle.specs import NodeSpec
from byzobs.faults import unhandled_kind
from byzobs.limits import MAX_AGE_STEPS
from byzobs.wire.frames import EVERYONE, HEADER_BYTES, TO_COORDINATOR, WIRE_VERSION, FrameCodec, Kind
from byzobs.wire.messages import Message, Status
from byzobs.wire.reports import NO_CONDITION, ReportCodec
from sensor_node.draws import seeded
from sensor_node.faults.lies import as_source

_FLOOD_FRAMES = 300
_FLOOD_PARTS = 2000
_MOST_ALIASES = 7


def junk_messages(kind: str, spec: NodeSpec, lie: Message, version: int = WIRE_VERSION) -> Iterator[list[bytes]]:
    """One step's ZeroMQ messages, each a list of frames. A regular receiver rejects them all."""
    step, model = lie.step, spec.model
    codec = FrameCodec(spec.name, model.fingerprint, version)
    if kind == "garbage":
        rng = seeded(model.settings.seed, f"garbage {spec.name}", step)
        whole = codec.seal(EVERYONE, Kind.ESTIMATE, step, lie.body(version))
        yield [EVERYONE + rng.bytes(int(rng.integers(2 * len(whole))))]
        yield [whole[: int(rng.integers(len(EVERYONE), HEADER_BYTES + len(lie.values)))]]
        yield [codec.seal(EVERYONE, Kind.STOP, step)]
        for distant in (step + 10 * MAX_AGE_STEPS, step - 2 * MAX_AGE_STEPS):
            yield [codec.seal(EVERYONE, Kind.ESTIMATE, distant % 2**64, lie.body(version))]
    elif kind == "flood":
        filler = EVERYONE + bytes(model.message_shape.max_body_bytes)
        yield from ([filler] for _ in range(_FLOOD_FRAMES))
        if step % 10 == 4:
            yield [filler] * _FLOOD_PARTS
        if step % 10 == 9:
            yield [filler + bytes(2**16)]
    elif kind == "impersonate":
        false_estimate = as_source(lie).body(version)
        codec_of_reports = ReportCodec(len(model.basis.modes), model.basis.states, 0, version)
        false_report = codec_of_reports.encode(
            step, [(step, Status.TRACKING, NO_CONDITION, lie.values, b"", lie.values)]
        )
        for alias in list(dict.fromkeys(spec.in_neighbours + spec.out_neighbours))[:_MOST_ALIASES]:
            forger = FrameCodec(alias, model.fingerprint, version)
            yield [forger.seal(EVERYONE, Kind.ESTIMATE, step, false_estimate)]
            yield [forger.seal(TO_COORDINATOR, Kind.REPORT, step, false_report)]
    elif kind != "nan":  # whose frames are well formed
        raise unhandled_kind(kind)
