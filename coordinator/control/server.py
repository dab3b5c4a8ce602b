"""The control socket. A thread does the talking, so that no caller can hold up a tick."""

import logging
import queue
import selectors
import socket
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path

import msgspec

from byzobs.errors import InputError, RunError
from byzobs.wire.control import ANSWER_WITHIN_S, CONTROL_SOCKET, MAX_REQUEST_BYTES, Reply, Request, decode_request
from byzobs.wire.transport.unix import listen

_CALLER_PATIENCE_S = 2.0
_BUSY = Reply(failure="The coordinator is busy or stopping, and has changed nothing. Try again.")


class ControlServer:
    def __init__(self, folder: Path, handle: Callable[[Request], Reply]) -> None:
        """`handle` is called only from `answer`, and so on the coordinator's own thread."""
        self._path, self._handle = folder / CONTROL_SOCKET, handle
        self._waiting: queue.SimpleQueue[tuple[bytes, Future[Reply]]] = queue.SimpleQueue()
        self._closing: socket.socket | None = None
        try:
            folder.mkdir(parents=True, exist_ok=True)
            listener = listen(self._path, 0o600)
        except OSError as error:
            logging.getLogger("byzobs").warning(
                "%s cannot hold a socket (%s), so `byzobs status` and `byzobs inject` will not work. "
                "Give --state a writable folder.",
                folder,
                error.strerror or error,
            )
            return
        self._closing, closed = socket.socketpair()
        threading.Thread(target=self._serve, args=(listener, closed), name="control", daemon=True).start()

    def answer(self, _: float = 0.0) -> None:
        while not self._waiting.empty():
            line, reply = self._waiting.get()
            if reply.set_running_or_notify_cancel():
                try:
                    reply.set_result(self._handle(decode_request(line)))
                except InputError as error:
                    reply.set_result(Reply(refusal=str(error)))
                except RunError as error:
                    reply.set_result(Reply(failure=str(error)))

    def close(self) -> None:
        if self._closing:
            self._closing.close()
            self._path.unlink(missing_ok=True)
        while not self._waiting.empty():
            if (reply := self._waiting.get()[1]).set_running_or_notify_cancel():
                reply.set_result(_BUSY)

    def _serve(self, listener: socket.socket, closed: socket.socket) -> None:
        with listener, closed, selectors.DefaultSelector() as selector:
            selector.register(listener, selectors.EVENT_READ)
            selector.register(closed, selectors.EVENT_READ)
            while all(key.fileobj is listener for key, _ in selector.select()):
                with suppress(OSError), listener.accept()[0] as caller, caller.makefile("rb") as stream:
                    caller.settimeout(_CALLER_PATIENCE_S)
                    reply = self._reply_to(stream.readline(MAX_REQUEST_BYTES))
                    caller.sendall(msgspec.json.encode(reply) + b"\n")

    def _reply_to(self, line: bytes) -> Reply:
        reply: Future[Reply] = Future()
        self._waiting.put((line, reply))
        try:
            return reply.result(ANSWER_WITHIN_S)
        except TimeoutError:
            return _BUSY if reply.cancel() else reply.result(ANSWER_WITHIN_S)
