"""The listening end of a link: one SUB socket with one publisher's key pinned.

The socket is the sender's identity. With one SUB for all, a liar could speak as 2f+1 neighbours.
"""

import math
import resource
import selectors
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from time import monotonic

import zmq

from byzobs.wire.transport.keys import Contact, KeyPair
from byzobs.wire.transport.resolver import Resolver
from byzobs.wire.transport.tcp import BorrowedSocket, harden, monitor_events, open_monitor, rest_s, tcp_address

UPKEEP_S = 0.1
_AUDIT_EVERY_S = 1.0
BUDGET_BYTES = 2**20  # received but not yet read, beyond room for a few frames
# On the wire CURVE adds 33 bytes to a frame, and the length takes 2 more, or 9 from 256 bytes up.
_SHORT_OVERHEAD, _LONG_OVERHEAD, _LONG_FRAME = 35, 42, 256 - 33
_MOST_LAST_FRAMES = 16
_NOBLOCK = int(zmq.NOBLOCK)
_FIRST_REDIAL_S, _LAST_REDIAL_S = 0.05, 4.0
_HEALTHY_AFTER_S = 5.0
_LOOKUP_EVERY_S = 1.0

_REFUSED = zmq.EVENT_HANDSHAKE_FAILED_AUTH
_FAILED = zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
_EVENTS = zmq.EVENT_CONNECTED | zmq.EVENT_DISCONNECTED | zmq.EVENT_HANDSHAKE_SUCCEEDED | _REFUSED | _FAILED


class Link:
    """Dials, redials with back-off, and hangs up on a peer that sends more than is read."""

    def __init__(self, links: "Links", contact: Contact, topics: Sequence[bytes], max_frame_bytes: int) -> None:
        self.contact = contact
        self.up = False
        self.trouble = ""  # why it is down
        self.hang_ups = 0  # for going over budget
        self._links = links
        self._topics = topics
        self._max_frame_bytes = max_frame_bytes
        self._resolver = Resolver(contact.host)
        self._socket: zmq.Socket[bytes] | None = None
        self._monitor: zmq.Socket[bytes] | None = None
        self._tcp: BorrowedSocket | None = None
        self._dialled_address: str | None = None
        self._dialled_s = self._next_dial_s = self._next_lookup_s = 0.0
        self._redial_s = _FIRST_REDIAL_S
        self._bytes_read = 0
        self._last_frames: deque[bytes] = deque()
        self._wait_ms = -1
        self._recv: Callable[[int], bytes]  # the socket's, whose attributes are slow to look up
        links.unconnected[self] = None
        self.redial_if_due(monotonic())

    def take(self, patient: bool) -> bytes | None:
        """`receive` without the clock. If `patient`, it may wait for a frame until upkeep is due.

        Waiting at once is much cheaper than first finding that nothing is there.
        """
        if self._socket is None or self._last_frames:
            return None
        try:
            frame = self._recv(0 if patient and self.up and self._wait_ms > 0 else _NOBLOCK)
        except zmq.Again:
            return None
        size = len(frame)
        self._bytes_read += size + (_SHORT_OVERHEAD if size < _LONG_FRAME else _LONG_OVERHEAD)
        return frame

    def receive(self, deadline_s: float, even_if_down: bool = False) -> bytes | None:
        """The next frame. Waits until the monotonic deadline, but not on a link that is down."""
        links = self._links
        while True:
            now = monotonic()
            if now >= links.next_upkeep_s:
                links.upkeep(now)
            if self._last_frames:
                return self._last_frames.popleft()
            left_s = deadline_s - now if self.up or even_if_down else 0.0
            wait_ms = 0 if left_s <= 0 else math.ceil(1000 * min(left_s, links.upkeep_s))
            socket = self._socket
            if socket is None:
                time.sleep(wait_ms / 1000)
            else:
                if wait_ms != self._wait_ms:
                    socket.setsockopt(zmq.RCVTIMEO, wait_ms)
                    self._wait_ms = wait_ms
                try:
                    frame = self._recv(0)
                except zmq.Again:
                    pass
                else:
                    size = len(frame)
                    self._bytes_read += size + (_SHORT_OVERHEAD if size < _LONG_FRAME else _LONG_OVERHEAD)
                    self.up = True
                    return frame
            if left_s <= links.upkeep_s:
                return None

    def follow_events(self, now: float) -> None:
        for event, value in monitor_events(self._monitor) if self._monitor else ():
            if event == zmq.EVENT_CONNECTED:
                self._tcp = BorrowedSocket(value)
                self._links.unconnected.pop(self, None)
            elif event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self.up, self.trouble = True, ""
            elif event == _REFUSED:
                self._drop(now, "refuses this process's key")
            elif event & _FAILED:
                self._drop(now, "fails the handshake, so it may have another key than the bundle's")
            else:
                # libzmq itself never redials after a protocol error, such as an oversized frame.
                self._keep_last_frames()
                self._drop(now, "closed the link")
            if self._socket is None:
                return

    def audit(self, now: float) -> None:
        """Neither MAXMSGSIZE nor a high-water mark bounds a multipart message that never ends."""
        if self._tcp and self._tcp.bytes_received() - self._bytes_read > BUDGET_BYTES + 8 * self._max_frame_bytes:
            self.hang_ups += 1
            self._drop(now, "sends far more than the protocol needs")

    def redial_if_due(self, now: float) -> None:
        if now >= self._next_lookup_s:
            self._next_lookup_s = now + _LOOKUP_EVERY_S
            self._resolver.refresh()
        address = self._resolver.address
        if address is None:
            self.trouble = "has a name that does not resolve"
        elif now >= self._next_dial_s and (self._socket is None or address != self._dialled_address):
            self._dial(address, now)

    def close(self) -> None:
        # Forgotten first, since SIGTERM can cut this short and the clean-up then comes here again.
        socket, monitor = self._socket, self._monitor
        self._tcp = self._socket = self._monitor = None
        self.up = False
        self._links.unconnected[self] = None
        if socket and monitor:
            self._links.monitors.unregister(monitor.fileno())
            if self._links.arrivals:
                self._links.arrivals.unregister(socket.fileno())
            socket.disable_monitor()
            monitor.close()
            socket.close()

    def watch_for_frames(self) -> None:
        if self._links.arrivals and self._socket:
            self._links.arrivals.register(self._socket.fileno(), selectors.EVENT_READ, self)
            self._links.unwatched.add(self)

    def _keep_last_frames(self) -> None:
        """What a peer sent just before it left would go with the socket."""
        with suppress(zmq.Again):
            while self._socket and len(self._last_frames) < _MOST_LAST_FRAMES:
                self._last_frames.append(self._socket.recv(zmq.NOBLOCK))

    def _drop(self, now: float, trouble: str) -> None:
        self.close()
        self.trouble = trouble
        healthy = now - self._dialled_s > _HEALTHY_AFTER_S
        self._redial_s = _FIRST_REDIAL_S if healthy else min(2 * self._redial_s, _LAST_REDIAL_S)
        self._next_dial_s = now + self._redial_s

    def _dial(self, address: str, now: float) -> None:
        self.close()
        socket = self._links.context.socket(zmq.SUB)
        harden(socket, self._max_frame_bytes)
        socket.set(zmq.IPV6, ":" in address)
        socket.set(zmq.CONNECT_TIMEOUT, 2000)
        socket.set(zmq.RECONNECT_IVL, 50)
        socket.set(zmq.RECONNECT_IVL_MAX, max(400, round(1000 * self._links.upkeep_s)))
        socket.set(zmq.CURVE_SERVERKEY, self.contact.public_key.encode())
        socket.set(zmq.CURVE_PUBLICKEY, self._links.keys.public.encode())
        socket.set(zmq.CURVE_SECRETKEY, self._links.keys.secret.encode())
        for topic in self._topics:
            socket.subscribe(topic)
        self._monitor = open_monitor(socket, _EVENTS)
        # That descriptor signals new events only once the socket has been read empty.
        monitor_events(self._monitor)
        self._links.monitors.register(self._monitor.fileno(), selectors.EVENT_READ, self)
        socket.connect(tcp_address(address, self.contact.port))
        self._socket, self._dialled_address, self._dialled_s = socket, address, now
        self._recv, self._bytes_read, self._wait_ms = socket.recv, 0, -1
        self.watch_for_frames()
        self.trouble = self.trouble or "does not answer"


class Links:
    """All the links that one process listens on. Waiting on any of them looks after all."""

    def __init__(self, context: zmq.Context[zmq.Socket[bytes]], keys: KeyPair, slowdown: float = 1.0) -> None:
        """`slowdown` stretches the times between chores, for a process that shares its cores with many."""
        self.slowdown, self.upkeep_s = slowdown, slowdown * UPKEEP_S
        self.context = context
        self.keys = keys
        self.monitors = selectors.DefaultSelector()
        self.arrivals: selectors.BaseSelector | None = None
        self.unwatched: set[Link] = set()  # new sockets, which signal only once they have been read empty
        self.unconnected: dict[Link, None] = {}  # a set that keeps its order
        self._peak_memory = 0
        self._next_audit_s = 0.0
        self.next_upkeep_s = 0.0
        self.on_upkeep: list[Callable[[float], None]] = []  # called with the monotonic time
        self._links: list[Link] = []

    def dial(self, contact: Contact, topics: Sequence[bytes], max_frame_bytes: int) -> Link:
        self._links.append(Link(self, contact, topics, max_frame_bytes))
        return self._links[-1]

    def watch_for_frames(self) -> None:
        """From now on, `signalled` tells which links to read, so that idle ones cost nothing."""
        self.arrivals = selectors.DefaultSelector()
        for link in self._links:
            link.watch_for_frames()

    def signalled(self) -> set[Link]:
        """The links that may have got a frame since they were last read empty."""
        assert self.arrivals
        links, self.unwatched = self.unwatched, set()
        return links | {key.data for key, _ in self.arrivals.select(0)}

    def upkeep(self, now: float) -> None:
        """Follow the links' events, enforce their budgets and redial. It is due every `upkeep_s`."""
        self.next_upkeep_s = now + self.upkeep_s
        for key, _ in self.monitors.select(0):
            key.data.follow_events(now)
        # A link can only do harm by growing the process, so while that holds still an audit can wait.
        peak_memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        if peak_memory > self._peak_memory or now >= self._next_audit_s:
            self._peak_memory, self._next_audit_s = peak_memory, now + rest_s(_AUDIT_EVERY_S, len(self._links))
            for link in self._links:
                link.audit(now)
        for link in list(self.unconnected):
            link.redial_if_due(now)
        for callback in self.on_upkeep:
            callback(now)

    def close(self) -> None:
        for link in self._links:
            link.close()
        self.monitors.close()
        if self.arrivals:
            self.arrivals.close()
