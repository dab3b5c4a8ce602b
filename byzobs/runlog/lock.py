"""One writer per log."""

import sqlite3
from contextlib import suppress
from pathlib import Path

from byzobs.errors import InputError


class WriterLock:
    """An exclusive transaction on an empty database beside the log.

    SQLite knows how to lock on each system, also on NFS, and the lock ends with its process, so a killed run can
    be resumed. A lock on the log itself would collide with SQLite's own.
    """

    def __init__(self, log: Path) -> None:
        self._path = Path(f"{log.resolve()}-lock")
        try:
            self._db = sqlite3.connect(self._path, timeout=0, isolation_level=None)
            try:
                self._db.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE;")
            except sqlite3.Error:
                self._db.close()
                raise
        except sqlite3.Error as error:
            if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
                raise InputError(f"{log}: another coordinator is writing it. Stop that one first.") from None
            raise InputError(f"{log}: cannot be written ({error}). Make room, or choose another place.") from None

    def release(self) -> None:
        # Removed while it is held, so that it is never the next writer's. Windows refuses that.
        try:
            self._path.unlink(missing_ok=True)
        except OSError:
            self._db.close()
            with suppress(OSError):
                self._path.unlink()
        self._db.close()
