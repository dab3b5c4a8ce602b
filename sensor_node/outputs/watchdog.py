"""Tells systemd that the node is ready, and then that its loop still turns (the sd_notify protocol)."""

import os
import socket
from contextlib import suppress

from byzobs.wire.transport.link import Links

_BEATS_PER_TIMEOUT = 4


def notify_systemd(links: Links) -> None:
    # Taken out of the environment, so that a driver's command does not inherit them.
    address, timeout_us = os.environ.pop("NOTIFY_SOCKET", ""), os.environ.pop("WATCHDOG_USEC", "")
    if not address:
        return
    next_beat_s = 0.0

    def send(message: bytes) -> None:
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as connection:
            connection.sendto(message, socket.MSG_DONTWAIT, "\0" + address[1:] if address[0] == "@" else address)

    def beat(now: float) -> None:
        nonlocal next_beat_s
        if now >= next_beat_s:
            next_beat_s = now + int(timeout_us) / 1e6 / _BEATS_PER_TIMEOUT
            send(b"WATCHDOG=1")

    send(b"READY=1")
    if timeout_us.isdecimal():
        links.on_upkeep.append(beat)
