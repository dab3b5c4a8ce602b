"""Ending cleanly when asked to."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager, suppress


class Terminated(KeyboardInterrupt):
    """SIGTERM, which unwinds like Ctrl-C."""


def interrupt_on_sigterm() -> None:
    def terminate(*_: object) -> None:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        raise Terminated

    signal.signal(signal.SIGTERM, terminate)
    # A shell starts background jobs with SIGINT ignored, and Python would leave it so.
    signal.signal(signal.SIGINT, signal.default_int_handler)


@contextmanager
def until_terminated() -> Iterator[None]:
    """For a service: SIGTERM is how Docker and systemd ask it to stop, and no failure."""
    interrupt_on_sigterm()
    with suppress(Terminated):
        yield
