"""Does numbered jobs on all cores, and gives their results in order."""

import multiprocessing
import os
import signal
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from multiprocessing.pool import Pool
from typing import Any, TypeVar

from byzobs.signals import die_with_parent
from byzobs.terminal import progress

T = TypeVar("T")
_job: Callable[[int], Any]  # in a worker process


def results_in_order(label: str, job: Callable[[int], T], count: int, workers: int | None) -> Iterator[T]:
    """job(0), job(1) and so on. One worker is this process. For more, `job` is pickled once for each."""
    workers = min(count, workers or os.cpu_count() or 1)
    with ExitStack() as stack:
        results: Iterator[T] = map(job, range(count))
        if workers > 1:
            results = stack.enter_context(_pool(workers, job)).imap(_do, range(count))
        advance = stack.enter_context(progress(label, count))
        for done, result in enumerate(results, 1):
            advance(done)
            yield result


def _pool(workers: int, job: Callable[[int], Any]) -> Pool:
    # Workers inherit this, so Ctrl-C reaches only the parent, even while they are still starting.
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        # Never a fork: Windows has none, and on macOS it crashes once BLAS is in use.
        return multiprocessing.get_context("spawn").Pool(workers, _become_worker, (job,))
    finally:
        signal.signal(signal.SIGINT, handler)


def _become_worker(job: Callable[[int], Any]) -> None:
    global _job
    _job = job
    die_with_parent()
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _do(number: int) -> Any:
    return _job(number)
