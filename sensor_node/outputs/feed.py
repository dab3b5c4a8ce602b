"""The node's end of its Unix sockets. Nothing that a reader does, or fails to do, can hold the node up."""

import logging
import socket
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from time import monotonic

import msgspec

from byzobs.wire.transport.unix import listen
from sensor_node.estimator.voter import Voter
from sensor_node.outputs.records import ESTIMATES_SOCKET, HEALTH_SOCKET
from sensor_node.outputs.vitals import Vitals

MAX_READERS = 32
_ANSWER_EVERY_S = 0.2


class EstimateServer:
    def __init__(self, folder: Path, vitals: Vitals) -> None:
        self._vitals = vitals
        self._listeners: dict[Path, socket.socket] = {}
        self._readers: dict[socket.socket, bytes] = {}  # each with the rest of a line that did not fit
        self._next_answer_s = 0.0
        try:
            folder.mkdir(parents=True, exist_ok=True)
            for name in (ESTIMATES_SOCKET, HEALTH_SOCKET):
                self._listeners[folder / name] = listener = listen(folder / name, 0o666)  # for any local user
                listener.setblocking(False)
        except OSError as error:
            logging.getLogger("byzobs").warning(
                "%s cannot hold a socket (%s), so `byzobs watch` will not work. Give --state a writable folder.",
                folder,
                error.strerror or error,
            )

    def publish(self, node: Voter) -> None:
        if self._readers:
            self._send(msgspec.json.encode(self._vitals.estimate(node)) + b"\n")

    def answer_callers(self, now: float) -> None:
        if now < self._next_answer_s:
            return
        self._next_answer_s = now + _ANSWER_EVERY_S
        for path, listener in self._listeners.items():
            for caller in _callers(listener):
                if path.name == HEALTH_SOCKET:
                    with caller, suppress(OSError):
                        caller.send(msgspec.json.encode(self._vitals.health()) + b"\n")
                elif len(self._readers) < MAX_READERS or self._forget_departed():
                    self._readers[caller] = b""
                else:
                    caller.close()

    def announce_end(self) -> None:
        self._next_answer_s = 0.0
        self.answer_callers(monotonic())
        for reader in self._readers:
            with suppress(OSError):  # make room for the last word to one that has fallen behind
                reader.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 2**20)
        self._send(b"\n")

    def close(self) -> None:
        for connection in (*self._readers, *self._listeners.values()):
            connection.close()
        for path in self._listeners:
            with suppress(OSError):
                path.unlink()

    def _send(self, line: bytes) -> None:
        """A reader whose buffer is full misses this line, but never gets half of one."""
        for reader, rest in list(self._readers.items()):
            try:
                if rest:
                    self._readers[reader] = rest = rest[reader.send(rest) :]
                if not rest:
                    self._readers[reader] = line[reader.send(line) :]
            except BlockingIOError:
                continue
            except OSError:
                reader.close()
                del self._readers[reader]

    def _forget_departed(self) -> bool:
        """An idle node sends nothing, and so would not notice them. True if there is room now."""
        self._send(b"")
        return len(self._readers) < MAX_READERS


def _callers(listener: socket.socket) -> Iterator[socket.socket]:
    for _ in range(MAX_READERS):
        try:
            caller, _ = listener.accept()
        except OSError:
            return
        caller.setblocking(False)
        yield caller
