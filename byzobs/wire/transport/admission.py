"""The publishing end's guard: admits known keys only, and hangs up on subscribers that send too much.

It is a thread because libzmq takes in subscriptions inside `send`, where a flood of them would hold
the main thread and grow its memory fiftyfold.
"""

import queue
import select
import socket
import threading
from collections.abc import Collection
from dataclasses import dataclass, field
from time import monotonic

import zmq
from zmq.utils import z85

from byzobs.wire.transport.tcp import COUNTS_BYTES, BorrowedSocket, monitor_events, rest_s

SUBSCRIBER_BUDGET_BYTES = 8192  # a handshake and two subscriptions take about 700
_ADMISSION_BURST, _ADMISSIONS_PER_S = 10.0, 1.0
_SWEEP_S = 2.0


@dataclass
class GuardedPort:
    """One publishing socket."""

    domain: bytes
    allowed_keys: Collection[str]
    monitor: zmq.Socket[bytes]
    connections: dict[int, BorrowedSocket] = field(default_factory=dict)
    credit: dict[str, tuple[float, float]] = field(default_factory=dict)  # key -> (admissions left, as of)

    def admits(self, key: str, now: float) -> bool:
        if key not in self.allowed_keys:
            return False
        left, as_of = self.credit.get(key, (_ADMISSION_BURST, now))
        left = min(_ADMISSION_BURST, left + (now - as_of) * _ADMISSIONS_PER_S)
        self.credit[key] = (left - 1 if left >= 1 else left, now)
        return left >= 1


class AdmissionGuard:
    """Answers libzmq's authentication requests (ZAP). With no handler, CURVE admits any key."""

    def __init__(self, context: zmq.Context[zmq.Socket[bytes]]) -> None:
        self._zap = context.socket(zmq.REP)
        self._zap.linger = 0
        self._zap.bind("inproc://zeromq.zap.01")
        self._ports: dict[bytes, GuardedPort] = {}
        self._new_ports: queue.SimpleQueue[GuardedPort | None] = queue.SimpleQueue()
        self._wake_in, self._wake_out = socket.socketpair()
        self._incoming = select.epoll() if COUNTS_BYTES else None
        self._poller = zmq.Poller()
        self._thread = threading.Thread(target=self._serve, name="admission", daemon=True)
        self._thread.start()

    def guard(self, port: GuardedPort) -> None:
        """From here on, the port's monitor belongs to the guard."""
        self._hand_over(port)

    def close(self) -> None:
        self._hand_over(None)
        self._thread.join()
        for zmq_socket in (self._zap, *(port.monitor for port in self._ports.values())):
            zmq_socket.close()
        self._wake_in.close()
        self._wake_out.close()
        if self._incoming:
            self._incoming.close()

    def _hand_over(self, port: GuardedPort | None) -> None:
        self._new_ports.put(port)
        self._wake_out.send(b".")

    def _serve(self) -> None:
        for source in (self._zap, self._wake_in.fileno(), *([self._incoming.fileno()] if self._incoming else [])):
            self._poller.register(source, zmq.POLLIN)
        next_sweep_s = 0.0
        while True:
            ready = dict(self._poller.poll(round(1000 * _SWEEP_S)))
            if self._wake_in.fileno() in ready:
                self._wake_in.recv(64)
            while not self._new_ports.empty():
                if (port := self._new_ports.get()) is None:
                    return
                self._ports[port.domain] = port
                self._poller.register(port.monitor, zmq.POLLIN)
            senders = [descriptor for descriptor, _ in self._incoming.poll(0)] if self._incoming else []
            sweep = monotonic() >= next_sweep_s
            if sweep:
                connections = sum(len(port.connections) for port in self._ports.values())
                next_sweep_s = monotonic() + rest_s(_SWEEP_S, connections)
            for port in self._ports.values():
                self._follow(port)
                self._enforce(port, list(port.connections) if sweep else senders)
            if self._zap in ready:
                self._answer()

    def _follow(self, port: GuardedPort) -> None:
        for event, descriptor in monitor_events(port.monitor):
            if event == zmq.EVENT_DISCONNECTED:
                port.connections.pop(descriptor, None)
                continue
            port.connections[descriptor] = BorrowedSocket(descriptor)
            if len(port.connections) > 4 * len(port.allowed_keys) + 32:
                port.connections[descriptor].hang_up()
            elif self._incoming:
                try:
                    self._incoming.register(descriptor, select.EPOLLIN | select.EPOLLET)
                except OSError:  # closed already
                    continue

    def _enforce(self, port: GuardedPort, descriptors: list[int]) -> None:
        for descriptor in descriptors:
            connection = port.connections.get(descriptor)
            if connection and connection.bytes_received() > SUBSCRIBER_BUDGET_BYTES:
                connection.hang_up()

    def _answer(self) -> None:
        version, request_id, domain, _, _, mechanism, *credentials = self._zap.recv_multipart()
        port = self._ports.get(domain)
        key = z85.encode(credentials[0]).decode() if mechanism == b"CURVE" else ""
        code = b"200" if port and port.admits(key, monotonic()) else b"400"
        self._zap.send_multipart([version, request_id, code, b"", b"", b""])
