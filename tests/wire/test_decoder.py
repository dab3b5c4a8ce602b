import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from byzobs.health import MAX_FINDINGS, Finding
from byzobs.limits import MAX_NAME_LENGTH
from byzobs.wire.frames import EVERYONE, FrameCodec, Kind, PeerError
from byzobs.wire.messages import Detail, Message, MessageShape, Tick, pack, unpack
from byzobs.wire.reports import ReportCodec
from tests.wire.decoding import VALID_FRAMES, take_in


@st.composite
def damaged_frames(draw):
    frame = draw(st.sampled_from(VALID_FRAMES))
    at = draw(st.integers(0, len(frame)))
    patch = draw(st.binary(max_size=12) | st.sampled_from([b"\xff" * 8, b"\xf0\x7f", b"\xef\x7f"]))
    return frame[:at] + patch + frame[at + draw(st.sampled_from([0, len(patch), 1000])) :]


@settings(max_examples=500)
@given(damaged_frames() | st.binary(max_size=100))
def test_no_bytes_raise_anything_but_a_peer_error_or_move_the_estimate(frame):
    take_in(frame)


@given(st.integers(0, 2**64 - 1), st.binary(min_size=6, max_size=6), st.binary(min_size=32, max_size=32))
def test_a_message_survives_the_wire(step, levels, values):
    codec, message = FrameCodec("7", bytes(8)), Message(step, levels, values, freshness=b"ages, too")
    kind, *opened = codec.open(codec.seal(EVERYONE, Kind.ESTIMATE, step, message.body()))
    assert (kind, MessageShape(3, 4).decode(*opened)) == (Kind.ESTIMATE, message)


def test_a_tick_survives_the_wire():
    tick = Tick(5, b"run id 8", b"absentee" * 2, True, True, 20, b"faults")
    assert Tick.decode(5, tick.body()) == tick


def test_the_reports_of_a_window_survive_the_wire():
    reports = [
        (70, 1, b"\0\1\2", b"estimate", b"a bound.", b"filtered + bound"),
        (99, 2, b"\4\3\0", b"estimate", b"", b"filtered"),
    ]
    codec, detail = ReportCodec(1, 1, 0), Detail([0], [[]], [0], lost_links=["3"])
    assert codec.decode(100, codec.encode(100, reports, detail)) == (reports, pack(detail))


@pytest.mark.parametrize(("status", "condition"), [(3, bytes(3)), (1, b"\xff\0\0"), (1, b"\0\4\0")])
def test_a_report_with_a_code_that_a_log_cannot_hold_is_refused(status, condition):
    codec = ReportCodec(1, 1, 0)
    with pytest.raises(PeerError):
        codec.decode(0, codec.encode(0, [(0, status, condition, b"estimate", b"", b"filtered")]))


def test_version_1_is_spoken_as_it_was_released():
    assert Message(0, b"lv", b"estimate", b"relay", b"age").body(1) == b"lvestimaterelay"
    assert MessageShape(1, 1, 5, version=1).decode(0, b"lvestimaterelay") == Message(
        0, b"lv", b"estimate", b"relay"
    )
    assert Tick(5, b"run id 8", b"absentee", True).body(1) == b"run id 8\1absentee"
    assert (
        ReportCodec(1, 1, 0, version=1).encode(0, [(0, 2, b"abc", b"estimate", b"a bound.", b"")]) == b"\2estimate"
    )


def test_findings_never_make_a_report_too_long_for_a_coordinator_of_version_1():
    findings = [Finding("ü" * MAX_NAME_LENGTH, "liar", step, 2**40, 1.5) for step in range(MAX_FINDINGS)]
    codec, detail = ReportCodec(1, 1, 0, version=1), Detail([0], [[]], [0], findings=findings)
    body = codec.encode(0, [(0, 1, bytes(3), b"estimate", b"", b"")], detail)
    assert len(body) <= 4096 + 8 + 16 < len(pack(detail)) < ReportCodec(1, 1, 0).max_body_bytes
    assert unpack(codec.decode(0, body)[1], Detail).findings[-1] == findings[-1]


@pytest.mark.parametrize(("spoken", "expected"), [(1, 2), (2, 1), (3, 2)])
def test_a_frame_of_another_wire_version_is_refused(spoken, expected):
    with pytest.raises(PeerError, match="protocol version"):
        FrameCodec("7", bytes(8), expected).open(
            FrameCodec("7", bytes(8), spoken).seal(EVERYONE, Kind.ESTIMATE, 0)
        )


def test_another_model_is_told_apart():
    with pytest.raises(PeerError, match="fingerprint"):
        FrameCodec("7", b"model  a").open(FrameCodec("7", b"model  b").seal(EVERYONE, Kind.ESTIMATE, 0))
