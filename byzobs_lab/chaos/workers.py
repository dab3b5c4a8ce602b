"""Does numbered jobs on all cores, and gives their results in order."""

import multiprocessing
import os
import signal
import tempfile
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures.process import BrokenProcessPool, ProcessPoolExecutor
from contextlib import closing
from typing import Any, TypeVar

from byzobs.errors import RunError
from byzobs.signals import die_with_parent
from byzobs.terminal import progress

T = TypeVar("T")
_QUEUED_PER_WORKER = 16
_job: Callable[[int], Any]  # in a worker process


def results_in_order(label: str, job: Callable[[int], T], count: int, workers: int | None) -> Iterator[T]:
    """job(0), job(1) and so on. One worker is this process. For more, `job` is pickled once for each."""
    workers = min(count, workers or os.cpu_count() or 1)
    results = _from_workers(job, count, workers) if workers > 1 else (job(number) for number in range(count))
    with closing(results), progress(label, count) as advance:
        for done, result in enumerate(results, 1):
            advance(done)
            yield result


def _from_workers(job: Callable[[int], T], count: int, workers: int) -> Generator[T, None, None]:
    others, ahead = set(multiprocessing.active_children()), _QUEUED_PER_WORKER * workers
    # A worker that is ended cannot remove its own temporary files, such as an unpacked FMU.
    scratch = tempfile.TemporaryDirectory(prefix="byzobs-", ignore_cleanup_errors=True)
    # Never a fork: Windows has none, and on macOS it crashes once BLAS is in use.
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _become_worker, (job, scratch.name))
    try:
        # The workers start here and inherit this, so Ctrl-C reaches only the parent, even while they load.
        handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
        try:
            queued = deque(pool.submit(_do, number) for number in range(min(count, ahead)))
        finally:
            signal.signal(signal.SIGINT, handler)
        for number in range(count):
            yield queued.popleft().result()
            if number + ahead < count:
                queued.append(pool.submit(_do, number + ahead))
    except BrokenProcessPool:
        raise RunError("A worker process died, perhaps for lack of memory. Try again with --jobs 1.") from None
    finally:
        for worker in set(multiprocessing.active_children()) - others:  # do not wait for a job that has begun
            worker.terminate()
        pool.shutdown()
        scratch.cleanup()


def _become_worker(job: Callable[[int], Any], scratch: str) -> None:
    global _job
    _job, tempfile.tempdir = job, scratch
    die_with_parent()
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _do(number: int) -> Any:
    return _job(number)
