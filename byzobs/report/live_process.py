"""The live page as a process beside a run, so that drawing never holds up the clock."""

import os
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from byzobs.errors import RunError


@contextmanager
def live_page(log: Path, control: Path | None = None) -> Iterator[str]:
    """Serve `log`, which need not exist yet, on a free loopback port. Yields the page's URL.

    With `control`, the coordinator's state folder, the page has buttons and the URL holds their token.
    """
    # In a session of its own the server misses the terminal's Ctrl-C, and is ended from here.
    with subprocess.Popen(
        [sys.executable, "-P", "-m", "byzobs.report.live_process", log, *([control] if control else [])],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as server:
        try:
            assert server.stdout is not None
            url = server.stdout.readline().strip()
            if not url:
                raise RunError("The live page did not start. Run without --live, or try `byzobs live` alone.")
            yield url
        finally:
            server.kill()


def _serve_while_the_parent_lives(log: Path, control: Path | None = None) -> None:
    from byzobs.report.live.server import LiveServer

    server = LiveServer(log, "127.0.0.1", 0, control=control)
    threading.Thread(target=server.serve_forever, kwargs={"poll_interval": None}, daemon=True).start()
    try:
        print(server.url, flush=True)
        sys.stdin.read()  # the pipe closes when the parent dies, even by SIGKILL
    finally:
        os._exit(0)


if __name__ == "__main__":
    _serve_while_the_parent_lives(*map(Path, sys.argv[1:]))
