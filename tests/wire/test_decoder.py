import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from byzobs.wire.frames import EVERYONE, FrameCodec, Kind, PeerError
from byzobs.wire.messages import Message, MessageShape, Tick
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
    tick = Tick(5, b"run id 8", b"absentee" * 2, True)
    assert Tick.decode(5, tick.body()) == tick


def test_another_model_is_told_apart():
    with pytest.raises(PeerError, match="fingerprint"):
        FrameCodec("7", b"model  a").open(FrameCodec("7", b"model  b").seal(EVERYONE, Kind.ESTIMATE, 0))
