"""The decoder accepts exactly the frames that docs/protocol.md describes. Every length and code is tried."""

import struct

import numpy as np
import pytest

from byzobs.health import MAX_FINDINGS, Finding, Reason, SensorState
from byzobs.limits import MAX_NAME_LENGTH
from byzobs.wire.frames import EVERYONE, HEADER_BYTES, FrameCodec, Kind, PeerError, tag
from byzobs.wire.freshness import pack_freshness, unpack_freshness
from byzobs.wire.messages import Detail, Message, MessageShape, Tick, pack, unpack
from byzobs.wire.reports import ReportCodec

COUNTING = bytes(range(1, 200))  # no two bytes alike, so a slice that is off by one shows


def accepted(decode, candidates):
    """Those that raise no PeerError. Any other error fails the test."""
    taken = []
    for candidate in candidates:
        try:
            decode(candidate)
        except PeerError:
            continue
        taken.append(candidate)
    return taken


def test_a_frame_is_opened_only_whole_and_on_the_link_of_its_sender():
    codec = FrameCodec("7", b"my model")
    frame = codec.seal(EVERYONE, Kind.ESTIMATE, 9, b"ab")
    assert codec.open(frame) == (Kind.ESTIMATE, 9, b"ab")
    assert min(accepted(lambda length: codec.open(frame[:length]), range(len(frame)))) == HEADER_BYTES
    assert accepted(lambda sender: FrameCodec(sender, b"my model").open(frame), ["6", "7", "70"]) == ["7"]


def test_the_stamp_of_the_fast_path_covers_version_kind_model_and_sender():
    assert FrameCodec("7", b"my model", 2).stamp(Kind.REPORT) == b"\2\4my model" + tag("7")
    assert len(tag("7")) == len(EVERYONE)


@pytest.mark.parametrize(("version", "shortest"), [(1, 30), (2, 39)])
def test_an_estimate_is_accepted_only_in_the_size_that_the_model_gives_it(version, shortest):
    for relay_bytes, shape in ((0, MessageShape(3, 3)), (5, MessageShape(3, 3, 5))):
        decode = shape.in_version(version).decode
        lengths = accepted(lambda length, decode=decode: decode(0, COUNTING[:length]), range(60))
        assert lengths == list(range(shortest, shortest + relay_bytes + 1))
    body = COUNTING[: shortest + 5]
    assert decode(4, body) == Message(4, body[:6], body[6:30], body[shortest:], body[30:shortest])
    assert decode(4, body).body(version) == body
    assert len(Message(4, body[:6], body[6:30]).body(version)) == shortest


def test_ages_and_widenings_keep_their_places_and_their_whole_range():
    packed = pack_freshness(np.array([1, 0xFFFF, 0x200]), np.array([255, 0, 7]))
    assert packed == b"\1\0\xff\xff\0\2\xff\0\7"
    ages, widenings = unpack_freshness(packed)
    assert (ages.tolist(), widenings.tolist()) == ([1, 0xFFFF, 0x200], [255, 0, 7])
    assert ages.dtype == widenings.dtype == np.int64  # so that one more than the largest age does not wrap to 0


def test_a_tick_of_version_1_is_accepted_only_with_whole_tags():
    assert accepted(lambda length: Tick.decode(0, b"\1\0" * (length // 2) + bytes(length % 2), 1), range(30)) == [
        9,
        17,
        25,
    ]
    for wants_detail in (False, True):
        body = b"run id 8" + bytes([wants_detail]) + b"absentee"
        assert Tick.decode(5, body, 1) == Tick(5, b"run id 8", b"absentee", wants_detail)
    assert accepted(lambda body: Tick.decode(0, body, 1), [Tick(0, bytes(8)).body(2)]) == []


@pytest.mark.parametrize(("steps", "injected", "lengths"), [(1, 0, [13, 21, 29]), (3, 9, [22, 30]), (0, 0, [])])
def test_a_tick_of_version_2_is_accepted_only_with_steps_and_with_all_that_it_announces(steps, injected, lengths):
    body = struct.pack("<8sBHH", b"run id 8", 0, steps, injected) + COUNTING
    assert accepted(lambda length: Tick.decode(0, body[:length]), range(32)) == lengths


@pytest.mark.parametrize("wants_detail", [False, True])
@pytest.mark.parametrize("wants_report", [False, True])
def test_the_flags_of_a_tick_are_independent(wants_detail, wants_report):
    tick = Tick(5, b"run id 8", b"", wants_detail, wants_report)
    assert Tick.decode(5, tick.body()) == tick


def test_a_report_of_version_1_needs_a_whole_estimate_and_the_status_of_a_live_node():
    decode = ReportCodec(1, 2, 3, version=1).decode
    assert accepted(lambda length: decode(0, COUNTING[:length]), range(19)) == [17, 18]
    assert accepted(lambda status: decode(0, bytes([status]) + COUNTING), range(256)) == [0, 1, 2]
    assert decode(4, COUNTING[:19]) == ([(4, 1, bytes(3), COUNTING[1:17], b"", b"")], COUNTING[17:19])


@pytest.mark.parametrize("bound", [b"", COUNTING[16:32]], ids=["no bound", "bound"])
@pytest.mark.parametrize("version", [2, 3])
def test_a_later_report_is_accepted_only_whole(bound, version):
    codec, filtered = ReportCodec(1, 2, 3, version), (COUNTING[1:17] + bound) * (version > 2)
    reports = [(step, 1, b"\0\1\2", COUNTING[:16], bound, filtered) for step in (3, 4)]
    body = codec.encode(4, reports)
    assert accepted(lambda length: codec.decode(4, body[:length]), range(len(body) + 1)) == [len(body)]
    assert codec.decode(4, body) == (reports, b"")


def test_a_report_of_version_2_holds_only_codes_that_have_a_meaning():
    codec = ReportCodec(1, 1, 3)

    def decode(status=0, reason=0, sensor=0):
        codec.decode(0, codec.encode(0, [(0, status, bytes([reason, sensor, 0]), bytes(8), b"", bytes(8))]))

    assert accepted(lambda code: decode(status=code), range(256)) == [0, 1, 2]
    assert accepted(lambda code: decode(reason=code), range(256)) == list(Reason)
    assert accepted(lambda code: decode(sensor=code), range(256)) == list(SensorState)


@pytest.mark.parametrize("version", [1, 2, 3])
@pytest.mark.parametrize(
    ("modes", "states", "in_degree"), [(1, 1, 0), (1, 1000, 1), (1, 1, 300), (40, 40, 30), (900, 900, 0)]
)
def test_the_largest_honest_report_fits_the_limit_on_its_size(version, modes, states, in_degree):
    names = [chr(0x10000 + number) * MAX_NAME_LENGTH for number in range(in_degree + 1)]
    findings = [Finding(names[-1], "malformed", 2**62, 2**62, -1.5, True)] * MAX_FINDINGS
    lost = names[:-1] * (version > 1)
    detail = Detail([65534] * modes, [names[:-1]] * modes, [in_degree] * modes, findings=findings, lost_links=lost)
    most, vector = 20 if version > 1 else 1, bytes(8 * states)
    codec = ReportCodec(modes, states, in_degree, version, most)
    body = codec.encode(0, [(0, 1, bytes(3), vector, vector, vector * 2)] * most, detail)
    assert len(body) <= codec.max_body_bytes
    arrived = unpack(codec.decode(0, body)[1], Detail)
    assert arrived.parents == detail.parents
    assert version == 1 or pack(arrived) == pack(detail)
