"""What libzmq does not tell or do, read from and done to its TCP sockets directly."""

import os
import socket
import struct
import sys
from contextlib import suppress

import zmq

# Only Linux counts a connection's bytes. Elsewhere links fall back on libzmq's high-water mark.
COUNTS_BYTES = sys.platform == "linux"
_BYTES_RECEIVED = struct.Struct("=128xQ")  # tcpi_bytes_received in struct tcp_info
_EVENT = struct.Struct("=HI")
_DEAD_AFTER_S = 5
_COUNTS_PER_S, _LONGEST_REST_S = 25, 10.0


class BorrowedSocket:
    """A descriptor that libzmq owns and will close."""

    def __init__(self, descriptor: int) -> None:
        self._socket: socket.socket | None = None
        with suppress(OSError):  # libzmq may have closed it already
            self._socket = socket.socket(socket.AF_INET, socket.SOCK_STREAM, 0, descriptor)

    def __del__(self) -> None:
        if self._socket:
            self._socket.detach()

    def bytes_received(self) -> int:
        if not self._socket or not COUNTS_BYTES:
            return 0
        try:
            info = self._socket.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _BYTES_RECEIVED.size)
            return int(_BYTES_RECEIVED.unpack(info)[0])
        except (OSError, struct.error):
            return 0

    def hang_up(self) -> None:
        if self._socket:
            with suppress(OSError):
                self._socket.shutdown(socket.SHUT_RDWR)


def rest_s(least_s: float, connections: int) -> float:
    """The time between two routine counts of every connection's bytes. A coordinator has thousands."""
    return min(max(least_s, connections / _COUNTS_PER_S), _LONGEST_REST_S)


def harden(zmq_socket: zmq.Socket[bytes], max_frame_bytes: int) -> None:
    """Options for both ends of a link. They must be set before it connects or binds."""
    zmq_socket.set(zmq.LINGER, 0)
    zmq_socket.set(zmq.MAXMSGSIZE, max_frame_bytes + 512)  # room for CURVE's overhead and its handshake
    zmq_socket.set(zmq.HANDSHAKE_IVL, 20_000)
    # The heartbeat is the kernel's. libzmq's own aborts the process when it fires on a full queue.
    zmq_socket.set(zmq.TCP_KEEPALIVE, 1)
    zmq_socket.set(zmq.TCP_KEEPALIVE_IDLE, 2)
    zmq_socket.set(zmq.TCP_KEEPALIVE_INTVL, 1)
    zmq_socket.set(zmq.TCP_KEEPALIVE_CNT, _DEAD_AFTER_S - 2)
    zmq_socket.set(zmq.TCP_MAXRT, 1000 * _DEAD_AFTER_S)
    if COUNTS_BYTES:
        # A peer's ping on a full queue reaches the same abort, so the byte budget bounds the queue.
        zmq_socket.set(zmq.RCVHWM, 0)


def open_monitor(zmq_socket: zmq.Socket[bytes], events: int) -> zmq.Socket[bytes]:
    # The default address is made from a descriptor, which a later socket may be given again.
    address = f"inproc://monitor-{os.urandom(8).hex()}"
    zmq_socket.monitor(address, events)
    monitor: zmq.Socket[bytes] = zmq_socket.context.socket(zmq.PAIR)
    monitor.set(zmq.LINGER, 0)
    monitor.set(zmq.RCVHWM, 0)  # a full monitor would block the I/O thread
    monitor.connect(address)
    return monitor


def monitor_events(monitor: zmq.Socket[bytes]) -> list[tuple[int, int]]:
    """The waiting (event, value) pairs."""
    events = []
    with suppress(zmq.Again):
        while True:
            events.append(_EVENT.unpack(monitor.recv_multipart(zmq.NOBLOCK)[0]))
    return events


def tcp_address(address: str, port: int) -> str:
    return f"tcp://[{address}]:{port}" if ":" in address else f"tcp://{address}:{port}"
