"""A file that a process touches while its loop turns, so that a health check needs no Python."""

import os
from contextlib import suppress
from pathlib import Path

from byzobs.wire.transport.link import Links

VARIABLE = "BYZOBS_HEARTBEAT_FILE"
_EVERY_S = 2.0


def touch_while_alive(links: Links) -> None:
    if not (name := os.environ.get(VARIABLE)):
        return
    next_touch_s = 0.0

    def touch(now: float) -> None:
        nonlocal next_touch_s
        if now >= next_touch_s:
            next_touch_s = now + _EVERY_S
            with suppress(OSError):  # the health check will say so
                Path(name).touch()

    links.on_upkeep.append(touch)
