"""Ending cleanly when asked to."""

import ctypes
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_PR_SET_PDEATHSIG, _SIGKILL = 1, 9


def die_with_parent() -> None:
    """On Linux, have the kernel end this process when its parent dies, even by SIGKILL."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, _SIGKILL)


class Terminated(KeyboardInterrupt):
    """SIGTERM, which unwinds like Ctrl-C."""


def interrupt_on_sigterm() -> None:
    def terminate(*_: object) -> None:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        raise Terminated

    signal.signal(signal.SIGTERM, terminate)
    # A shell starts background jobs with SIGINT ignored, and Python would leave it so.
    signal.signal(signal.SIGINT, signal.default_int_handler)


def was_terminated() -> bool:
    """Whether SIGTERM has come since `interrupt_on_sigterm`."""
    return signal.getsignal(signal.SIGTERM) is signal.SIG_IGN


@contextmanager
def until_terminated() -> Iterator[None]:
    """For a service: SIGTERM is how Docker and systemd ask it to stop, and no failure."""
    interrupt_on_sigterm()
    with suppress(Terminated):
        yield
