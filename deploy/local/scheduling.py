"""How the kernel shares the cores among a local run's processes."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress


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
