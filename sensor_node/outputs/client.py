"""Reading a node on the same machine."""

import logging
import os
import socket
import time
from collections.abc import Iterator
from pathlib import Path
from time import monotonic
from typing import TypeVar

import msgspec

from byzobs.errors import InputError, RunError
from byzobs.wire.transport.unix import socket_address
from sensor_node.board import find_node
from sensor_node.outputs.records import ESTIMATES_SOCKET, HEALTH_SOCKET, Estimate, Health

_REDIAL_S = 0.1
_MAX_LINE_BYTES = 2**22
T = TypeVar("T")


def estimates(
    node: str | os.PathLike[str] | None = None,
    *,
    state: str | os.PathLike[str] | None = None,
    timeout_s: float | None = None,
) -> Iterator[Estimate]:
    """Yield a node's estimate at each step from now, until its run ends. Waits for a node that is away.

    Each `Estimate` has the fields that `byzobs watch` prints, such as step, status, estimate and bound.

    node: the folder of its bundle, or its id on a board; by default the board's only node.
    state: the folder that the node was given as --state, if any.
    timeout_s: raise RunError after waiting this long for an estimate.

    >>> from byzobs import estimates
    >>> for latest in estimates():  # doctest: +SKIP
    ...     print(latest.step, latest.status, latest.estimate, latest.bound)
    """
    return _follow(find_node(node, state).sockets / ESTIMATES_SOCKET, timeout_s)


def ask_health(sockets: Path, timeout_s: float) -> Health | None:
    """None if no node listens there. Raises TimeoutError for one that hangs."""
    for line in _lines(sockets / HEALTH_SOCKET, timeout_s):
        return _decode(line, Health, sockets)
    return None


def _follow(path: Path, timeout_s: float | None) -> Iterator[Estimate]:
    heard_s, said = monotonic(), False
    try:
        while timeout_s is None or monotonic() - heard_s < timeout_s:
            for line in _lines(path, timeout_s):
                if line == b"\n":
                    return
                yield _decode(line, Estimate, path)
                heard_s, said = monotonic(), False
            if not said:
                logging.getLogger("byzobs").info("Waiting for the node to start, at %s.", path)
                said = True
            time.sleep(_REDIAL_S)
    except TimeoutError:
        pass
    raise RunError(f"{path}: no estimate came within {timeout_s:g} s. Ask `byzobs doctor` why.")


def _lines(path: Path, timeout_s: float | None) -> Iterator[bytes]:
    """Whole lines, until the node hangs up. None at all if it is not there."""
    try:
        with socket.socket(socket.AF_UNIX) as connection, connection.makefile("rb") as stream:
            connection.settimeout(timeout_s)
            with socket_address(path) as address:
                connection.connect(address)
            while (line := stream.readline(_MAX_LINE_BYTES)).endswith(b"\n"):
                yield line
    except (FileNotFoundError, ConnectionError, BlockingIOError):
        return
    except TimeoutError:
        raise
    except OSError as error:
        raise InputError(f"{path}: cannot be opened ({error.strerror}). Check the path and its owner.") from None


def _decode(line: bytes, shape: type[T], place: Path) -> T:
    try:
        return msgspec.json.decode(line, type=shape)
    except (msgspec.MsgspecError, UnicodeError) as error:
        raise RunError(f"{place}: the node's answer is unknown here ({error}). Use the node's byzobs.") from None
