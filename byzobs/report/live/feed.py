"""The two parts of the live page. They are made only when a browser asks, and shared between browsers."""

import threading
import time
from collections.abc import Callable, Hashable
from contextlib import suppress
from pathlib import Path

from byzobs.errors import InputError
from byzobs.report.live.headline import Headline, read_headline
from byzobs.report.live.page import headline_html
from byzobs.report.pages.markup import Drawings, sections_html
from byzobs.report.pages.model import Verdict
from byzobs.report.run_view import read_latest
from byzobs.runlog.reader import RunLog

# Seconds of rest for each second of work, since the nodes may share these cores.
_REST_RATIO = 4.0
_LEAST_REST_S = 0.4


class _Paced:
    """Repeats its last answer until it has rested."""

    def __init__(self, make: Callable[[], str], lock: threading.Lock) -> None:
        self._make, self._lock = make, lock
        self._answer, self._due_s = "", 0.0

    def __call__(self) -> str:
        with self._lock:
            if time.monotonic() >= self._due_s:
                started_s = time.thread_time()
                try:
                    self._answer = self._make()
                finally:
                    rest_s = _REST_RATIO * (time.thread_time() - started_s)
                    self._due_s = time.monotonic() + max(_LEAST_REST_S, rest_s)
            return self._answer


class LiveView:
    """Opens the log anew for each answer: it may have been replaced, and a writer that ends wants it alone."""

    def __init__(self, followed: Path) -> None:
        self._followed = followed
        self._drawings = Drawings()
        self._drawn: dict[bool, tuple[Hashable, str]] = {}
        drawing = threading.Lock()  # matplotlib draws one figure at a time
        self._wide = _Paced(lambda: self._views(narrow=False), drawing)
        self._narrow = _Paced(lambda: self._views(narrow=True), drawing)
        self.status = _Paced(self._status, threading.Lock())

    def views(self, narrow: bool) -> str:
        return self._narrow() if narrow else self._wide()

    def _status(self) -> str:
        try:
            with RunLog(self._newest()) as log:
                headline = read_headline(log)
        except InputError as error:
            headline = Headline(Verdict("Waiting", "neutral", "There is no run to show yet.", notes=[str(error)]))
        return headline_html(headline)

    def _views(self, narrow: bool) -> str:
        from byzobs.report.pages.run_page import live_sections  # matplotlib waits until somebody looks

        try:
            with RunLog(self._newest()) as log:
                version = log.run_id, log.span(), log.state
                if narrow in self._drawn and self._drawn[narrow][0] == version:
                    return self._drawn[narrow][1]
                view = read_latest(log)
        except InputError:
            return ""
        html = sections_html(live_sections(view), self._drawings, "narrow" if narrow else "wide")
        self._drawn[narrow] = version, html
        return html

    def _newest(self) -> Path:
        """The log that was written last. Steps go to the -wal file first, so that counts too."""
        written = []
        with suppress(OSError):
            for path in self._followed.glob("*.db") if self._followed.is_dir() else [self._followed]:
                if changed_ns := _changed_ns(path):
                    written.append((max(changed_ns, _changed_ns(Path(f"{path}-wal"))), path))
        if not written:
            raise InputError(f"This page follows {self._followed}, and fills in when a run is logged there.")
        return max(written)[1]


def _changed_ns(path: Path) -> int:
    """0 for a file that is absent or empty."""
    try:
        found = path.stat()
    except OSError:
        return 0
    return max(1, found.st_mtime_ns) if found.st_size else 0
