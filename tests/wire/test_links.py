"""Each libzmq behaviour that the links guard against: first seen bare, then through the guard."""

import signal
import socket
import subprocess
import sys
import threading
from time import monotonic

import pytest
import zmq

from byzobs.wire.frames import EVERYONE, FrameCodec, Kind, tag
from byzobs.wire.peer import Peer
from byzobs.wire.transport import resolver
from byzobs.wire.transport.admission import GuardedPort
from byzobs.wire.transport.endpoint import Endpoint
from byzobs.wire.transport.keys import Contact, KeyPair
from byzobs.wire.transport.link import BUDGET_BYTES
from byzobs.wire.transport.tcp import monitor_events, open_monitor
from deploy.local.ports import ReservedPorts
from tests.support import wait_until

SPEAKER, HEARER, STRANGER = (KeyPair.generate() for _ in range(3))
MAX_FRAME = 100
linux = pytest.mark.skipif(sys.platform != "linux", reason="byte budgets need Linux's TCP_INFO")


@pytest.fixture
def port():
    reserved = ReservedPorts(["port"])
    yield reserved.addresses["port"].port
    reserved.release()


@pytest.fixture
def bare():
    context = zmq.Context()
    context.linger = 0
    yield context
    context.destroy()


@pytest.fixture
def publisher(port):
    with Endpoint(SPEAKER, 2) as endpoint:
        yield endpoint.publish("127.0.0.1", port, [HEARER.public])


@pytest.fixture
def hearer():
    with Endpoint(HEARER, 2) as endpoint:
        yield endpoint


def dial(endpoint, port, host="127.0.0.1", topics=(b"",)):
    return endpoint.links.dial(Contact(host, port, SPEAKER.public), topics, MAX_FRAME)


def bare_publisher(context, port, keys=SPEAKER):
    publisher = context.socket(zmq.PUB)
    publisher.curve_server, publisher.curve_secretkey = True, keys.secret.encode()
    publisher.bind(f"tcp://127.0.0.1:{port}")
    return publisher


def bare_subscriber(context, port, keys=HEARER, kind=zmq.SUB, **options):
    subscriber = context.socket(kind)
    subscriber.curve_serverkey = SPEAKER.public.encode()
    subscriber.curve_publickey, subscriber.curve_secretkey = keys.public.encode(), keys.secret.encode()
    for option, value in options.items():
        setattr(subscriber, option, value)
    # The caller must keep the monitor: with nobody at its other end, libzmq's I/O thread blocks.
    monitor = open_monitor(subscriber, zmq.EVENT_ALL)
    if kind == zmq.SUB:
        subscriber.subscribe(b"")
    subscriber.connect(f"tcp://127.0.0.1:{port}")
    return subscriber, monitor


def wait_for_event(monitor, wanted):
    wait_until(lambda: any(event == wanted for event, _ in monitor_events(monitor)), f"socket event {wanted}")


def get_through(publisher, receive, word=b"hello"):
    def attempt():
        publisher.send(word)
        return word in iter(receive, None)

    wait_until(attempt, f"{word} to arrive")


def from_link(link):
    return lambda: link.receive(0.0)


def from_bare(subscriber):
    return lambda: subscriber.recv() if subscriber.poll(0) else None


def test_bare_curve_admits_any_key(bare, port):
    stranger, _monitor = bare_subscriber(bare, port, STRANGER)
    get_through(bare_publisher(bare, port), from_bare(stranger))


def test_an_unknown_key_cannot_read(bare, port, publisher, hearer):
    stranger, monitor = bare_subscriber(bare, port, STRANGER)
    wait_for_event(monitor, zmq.EVENT_HANDSHAKE_FAILED_AUTH)
    get_through(publisher, from_link(dial(hearer, port)))
    assert not stranger.poll(0)


def test_a_known_key_is_admitted_ten_times_in_a_burst_and_then_once_per_second():
    guarded = GuardedPort(b"0", {"eager", "calm"}, monitor=None)
    assert [guarded.admits("eager", 100.0) for _ in range(12)] == [True] * 10 + [False] * 2
    assert guarded.admits("calm", 100.0)
    assert sum(guarded.admits("eager", 100 + eighths / 8) for eighths in range(41)) == 5
    assert sum(guarded.admits("eager", 10_000.0) for _ in range(50)) == 10


def test_a_key_that_connects_again_and_again_is_turned_away(bare, port, publisher):
    outcomes = zmq.EVENT_HANDSHAKE_SUCCEEDED, zmq.EVENT_HANDSHAKE_FAILED_AUTH

    def is_refused():
        subscriber, monitor = bare_subscriber(bare, port)
        events = wait_until(lambda: [e for e, _ in monitor_events(monitor) if e in outcomes], "a handshake")
        subscriber.disable_monitor()
        subscriber.close()
        monitor.close()
        return events[0] == zmq.EVENT_HANDSHAKE_FAILED_AUTH

    assert any(is_refused() for _ in range(100))


def test_an_unknown_key_cannot_be_heard(bare, port, hearer):
    impostor, link = bare_publisher(bare, port, STRANGER), dial(hearer, port)

    def found_out():
        impostor.send(b"trust me")
        assert link.receive(0.0) is None
        return "handshake" in link.trouble

    wait_until(found_out, "the handshake to fail")


def test_bare_libzmq_never_redials_after_an_oversized_frame(bare, port):
    publisher = bare_publisher(bare, port)
    subscriber, monitor = bare_subscriber(bare, port, maxmsgsize=1000, reconnect_ivl=1)
    get_through(publisher, from_bare(subscriber))
    monitor_events(monitor)
    publisher.send(bytes(5000))
    assert monitor.poll(30_000)
    # A second subscriber, dialled later, gets through while the first has not even tried again.
    second, _monitor = bare_subscriber(bare, port)
    get_through(publisher, from_bare(second), b"again")
    assert [event for event, _ in monitor_events(monitor)] == [zmq.EVENT_DISCONNECTED]


def test_a_link_redials_after_an_oversized_frame(port, publisher, hearer):
    link = dial(hearer, port)
    get_through(publisher, from_link(link))
    publisher.send(bytes(5000))
    get_through(publisher, from_link(link), b"again")


def test_bare_libzmq_buffers_a_multipart_message_past_every_limit(bare, port):
    publisher = bare_publisher(bare, port)
    subscriber, _monitor = bare_subscriber(bare, port, maxmsgsize=1000, rcvhwm=10)
    get_through(publisher, from_bare(subscriber))
    publisher.send_multipart([b"part"] * 50_000)
    wait_until(lambda: subscriber.poll(0) and len(subscriber.recv_multipart()) == 50_000, "the whole message")


@linux
@pytest.mark.parametrize("multipart", [True, False])
def test_a_link_hangs_up_past_its_byte_budget_and_comes_back(port, publisher, hearer, multipart):
    link = dial(hearer, port)
    get_through(publisher, from_link(link))

    def overrun():
        frames = [bytes(MAX_FRAME)] * (2 * BUDGET_BYTES // MAX_FRAME if multipart else 900)
        publisher.send_multipart(frames) if multipart else list(map(publisher.send, frames))
        hearer.links.upkeep(monotonic())
        return link.hang_ups

    wait_until(overrun, "the link to hang up")
    get_through(publisher, from_link(link), b"again")


@linux
def test_a_link_that_is_read_never_runs_out_of_budget(port, publisher, hearer):
    link = dial(hearer, port)
    get_through(publisher, from_link(link))
    for size in [1, 222, 223, 500] * (BUDGET_BYTES // 500):
        publisher.send(bytes(size))
        while link.receive(monotonic() + 30) != bytes(size):
            assert link.up
    hearer.links.upkeep(monotonic())
    assert (link.up, link.hang_ups) == (True, 0)


@linux
def test_a_publisher_hangs_up_on_a_flood_of_subscriptions_and_serves_the_others(bare, port, publisher, hearer):
    link = dial(hearer, port)
    talker, monitor = bare_subscriber(bare, port, kind=zmq.XSUB)
    for number in range(200):
        talker.send(b"\x01" + bytes([number]) * 400)
    wait_for_event(monitor, zmq.EVENT_DISCONNECTED)
    talker.disable_monitor()
    talker.close()
    get_through(publisher, from_link(link))


CONFLATED = """
import time, zmq
context = zmq.Context()
publisher, subscriber = context.socket(zmq.PUB), context.socket(zmq.SUB)
subscriber.conflate = 1
subscriber.subscribe(b"")
subscriber.connect(f"tcp://127.0.0.1:{publisher.bind_to_random_port('tcp://127.0.0.1')}")
end = time.monotonic() + 60
while time.monotonic() < end:
    publisher.send_multipart([b"part"] * 2000)
    while subscriber.poll(1):
        subscriber.recv_multipart()
"""


def test_conflate_lets_a_peer_abort_the_process_so_no_link_uses_it(port, hearer):
    done = subprocess.run([sys.executable, "-c", CONFLATED], capture_output=True, timeout=120)
    assert done.returncode == -signal.SIGABRT
    assert dial(hearer, port)._socket.conflate == 0


def test_the_kernel_probes_an_idle_link(port, publisher, hearer):
    link = dial(hearer, port)
    wait_until(lambda: link.receive(0.0) or link.up, "the link to come up")
    assert link._tcp._socket.getsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE)


def test_a_lookup_that_hangs_holds_up_no_other_link_and_a_late_answer_is_used(
    port, publisher, hearer, monkeypatch
):
    answer = threading.Event()
    monkeypatch.setattr(resolver, "look_up", lambda host: answer.wait(60) and "127.0.0.1")
    named = dial(hearer, port, "board.example")
    get_through(publisher, from_link(dial(hearer, port)))
    assert "does not resolve" in named.trouble
    answer.set()
    get_through(publisher, from_link(named))


def test_node_1_does_not_get_what_is_meant_for_node_10(port, publisher, hearer):
    link = dial(hearer, port, topics=[tag("1"), EVERYONE])
    get_through(publisher, from_link(link), EVERYONE)
    publisher.send(tag("10"))
    publisher.send(tag("1"))
    assert next(f for f in iter(lambda: link.receive(monotonic() + 30), None) if f != EVERYONE) == tag("1")


def test_a_frame_in_another_nodes_name_counts_for_nobody(port, publisher, hearer):
    fingerprint = bytes(8)
    peer = Peer("liar", dial(hearer, port), FrameCodec("liar", fingerprint), Kind.ESTIMATE)
    get_through(publisher, from_link(peer.link), FrameCodec("liar", fingerprint).seal(EVERYONE, Kind.HELLO, 0))
    forged = FrameCodec("honest", fingerprint).seal(EVERYONE, Kind.ESTIMATE, 3, b"lie")
    assert FrameCodec("honest", fingerprint).open(forged)[2] == b"lie"  # on a shared socket it would pass
    publisher.send(forged)
    publisher.send(FrameCodec("liar", fingerprint).seal(EVERYONE, Kind.ESTIMATE, 3, b"own"))
    assert peer.read(3, monotonic() + 30) == [(3, b"own")]
    assert (peer.rejected, peer.complaint) == (1, "claims to be someone else")


def test_what_a_peer_says_as_it_leaves_is_still_read(port, hearer):
    link = dial(hearer, port)
    with Endpoint(SPEAKER, 1) as endpoint:
        publisher = endpoint.publish("127.0.0.1", port, [HEARER.public])
        get_through(publisher, from_link(link))
        publisher.send(b"bye")
    wait_until(lambda: hearer.links.upkeep(monotonic()) or link.trouble == "closed the link", "the link to close")
    assert b"bye" in iter(from_link(link), None)


def test_a_pile_of_hellos_does_not_hide_the_estimate_behind_it(port, publisher, hearer):
    seal = FrameCodec("slow", bytes(8)).seal
    peer = Peer("slow", dial(hearer, port), FrameCodec("slow", bytes(8)), Kind.ESTIMATE)
    get_through(publisher, from_link(peer.link), seal(EVERYONE, Kind.HELLO, 0))
    for _ in range(100):
        publisher.send(seal(EVERYONE, Kind.HELLO, 0))
    publisher.send(seal(EVERYONE, Kind.ESTIMATE, 0, b"own"))
    assert peer.read(0, monotonic() + 30) == [(0, b"own")]


def test_at_most_16_frames_of_a_flood_are_read_in_a_step(port, publisher, hearer):
    codec = FrameCodec("liar", bytes(8))
    peer = Peer("liar", dial(hearer, port), codec, Kind.ESTIMATE)
    get_through(publisher, from_link(peer.link), codec.seal(EVERYONE, Kind.HELLO, 0))
    get_through(publisher, from_link(peer.link), codec.seal(EVERYONE, Kind.HELLO, 1))
    for _ in range(100):
        publisher.send(EVERYONE + b"junk")
    publisher.send(codec.seal(EVERYONE, Kind.ESTIMATE, 0, b"own"))
    assert peer.read(0, monotonic() + 30) == []
    assert 8 <= peer.rejected <= 16


def test_one_who_misses_deadlines_again_and_again_is_waited_for_ever_less(port, publisher, hearer):
    peer = Peer("liar", dial(hearer, port), FrameCodec("liar", bytes(8)), Kind.ESTIMATE)
    get_through(publisher, from_link(peer.link))
    stalls = 0
    for _ in range(10_000):
        stalls += peer.awaited
        peer.note_attendance(spoke=not peer.awaited, strict=True)
    assert stalls == 6
