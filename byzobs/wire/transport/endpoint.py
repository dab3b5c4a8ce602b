"""One process's sockets: its ZeroMQ context, its publishers and the links that it listens on."""

import resource
from collections.abc import Collection
from typing import Self

import zmq

from byzobs.errors import RunError
from byzobs.wire.transport.admission import AdmissionGuard, GuardedPort
from byzobs.wire.transport.heartbeat_file import touch_while_alive
from byzobs.wire.transport.keys import KeyPair
from byzobs.wire.transport.link import Links
from byzobs.wire.transport.tcp import harden, open_monitor, tcp_address

_SOCKETS_PER_LINK = 3  # the SUB, and both ends of its monitor
_FILES_PER_PEER = 6


def ensure_open_files(needed: int) -> None:
    """Raise this process's limit on open files, or say how to."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY or soft >= needed:
        return
    try:
        resource.setrlimit(resource.RLIMIT_NOFILE, (needed, hard))
    except (ValueError, OSError):
        raise RunError(
            f"This process needs {needed:,} open files, but the system allows {hard:,}. "
            f"Raise the hard limit (ulimit -Hn {needed}, or LimitNOFILE in systemd), or use `byzobs simulate`."
        ) from None


def files_needed(peers: int) -> int:
    return _FILES_PER_PEER * peers + 200


class Endpoint:
    """Make it after any fork: a ZeroMQ context does not survive one."""

    def __init__(self, keys: KeyPair, peers: int, slowdown: float = 1.0) -> None:
        """`peers` bounds both the links that it will dial and the subscribers that it will admit."""
        ensure_open_files(files_needed(peers))
        self._keys = keys
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        # Twice the need, since a redialled link's old sockets take a moment to go.
        self._context.set(zmq.MAX_SOCKETS, 2 * _SOCKETS_PER_LINK * peers + 64)
        self._admission = AdmissionGuard(self._context)
        self._publishers: list[zmq.Socket[bytes]] = []
        self.links = Links(self._context, keys, slowdown)
        touch_while_alive(self.links)

    def publish(self, address: str, port: int, allowed_keys: Collection[str]) -> zmq.Socket[bytes]:
        """A PUB socket that only `allowed_keys` can read. Sending on it never blocks."""
        socket = self._context.socket(zmq.PUB)
        harden(socket, max_frame_bytes=0)
        socket.ipv6 = ":" in address
        socket.rcvbuf = 2048  # subscribers have next to nothing to say, and this slows one that tries
        socket.backlog = max(100, len(allowed_keys))
        socket.curve_server = True
        socket.curve_secretkey = self._keys.secret.encode()
        socket.zap_domain = domain = str(len(self._publishers)).encode()
        monitor = open_monitor(socket, zmq.EVENT_ACCEPTED | zmq.EVENT_DISCONNECTED)
        self._admission.guard(GuardedPort(domain, frozenset(allowed_keys), monitor))
        self._publishers.append(socket)
        try:
            socket.bind(tcp_address(address, port))
        except zmq.ZMQError as error:
            raise RunError(
                f"Cannot listen on {address}:{port} ({zmq.strerror(error.errno or 0)}). "
                "Stop the process that has the port, or provision again with another host or port."
            ) from None
        return socket

    def close(self) -> None:
        self.links.close()
        for socket in self._publishers:
            socket.disable_monitor()
        self._admission.close()
        for socket in self._publishers:
            socket.close(linger=200)  # long enough for a farewell to leave
        self._context.destroy()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
