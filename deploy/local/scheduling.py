"""How the kernel shares the cores among a local run's processes."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_UNCROWDED_PROCESSES = 20
_MOST_SLOWDOWN = 20.0


def idle_slowdown(processes: int) -> float:
    """By what factor a node stretches the time between its chores.

    An idle node wakes ten times per second to look after its links. A thousand of them would fill two cores.
    """
    return min(max(1.0, processes / _UNCROWDED_PROCESSES), _MOST_SLOWDOWN)


@contextmanager
def favouring_throughput() -> Iterator[None]:
    """For lock-step: a thread that wakes no longer pushes the running one off its core and its caches.

    Threads and processes that are started meanwhile inherit this. A policy that the user chose is kept.
    """
    changed = False
    if sys.platform == "linux" and os.sched_getscheduler(0) == os.SCHED_OTHER:
        with suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
            changed = True
    try:
        yield
    finally:
        if sys.platform == "linux" and changed:
            os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))
