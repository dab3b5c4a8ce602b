"""Writes the run log as the run goes. In WAL mode it can be read meanwhile, and after a SIGKILL."""

import fcntl
import os
import sqlite3
import sys
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from time import monotonic
from typing import Self

import msgspec

from byzobs.errors import InputError, RunError
from byzobs.output import create_new
from byzobs.runlog.reader import RunLog
from byzobs.runlog.records import APPLICATION_ID, LOG_VERSION, Row, RunInfo, Timing
from byzobs.wire.messages import RUN_ID_BYTES, Detail

_SCHEMA = f"""
BEGIN;
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {LOG_VERSION};
CREATE TABLE meta (key TEXT PRIMARY KEY, value NOT NULL);
CREATE TABLE steps (
    step INTEGER PRIMARY KEY, time REAL NOT NULL, truth BLOB NOT NULL, status BLOB NOT NULL,
    estimates BLOB NOT NULL, latency_s REAL NOT NULL);
CREATE TABLE details (node TEXT PRIMARY KEY, detail TEXT NOT NULL);
CREATE TABLE events (step INTEGER NOT NULL, text TEXT NOT NULL);
"""
_COMMIT_EVERY_S, _COMMIT_EVERY_S_ENDLESS = 0.2, 1.0
_COMMIT_BYTES = 2**20
_MAX_EVENTS = 10_000


class LogWriter:
    def __init__(self, path: Path, info: RunInfo, run_id: bytes, last_step: int | None) -> None:
        """Use `create` or `resume`."""
        self.path = path
        self.run_id = run_id
        self.last_step = last_step
        self._keep_steps = info.keep_steps
        self._commit_every_s = _COMMIT_EVERY_S_ENDLESS if info.steps is None else _COMMIT_EVERY_S
        self._next_commit_s = 0.0
        self._rows: list[Row] = []
        self._details: dict[str, Detail] = {}
        self._events: list[tuple[int, str]] = []
        self._release = self._claim(path)
        with self._writing():
            self._db = sqlite3.connect(path)
            self._db.executescript("PRAGMA synchronous = NORMAL; PRAGMA journal_size_limit = 8000000;")

    @classmethod
    def create(cls, path: Path, info: RunInfo) -> Self:
        create_new(path)
        # What SQLite left beside an earlier log of this name would be read as part of the new one.
        for suffix in ("-wal", "-shm", "-journal"):
            Path(f"{path}{suffix}").unlink(missing_ok=True)
        writer = cls(path, info, os.urandom(RUN_ID_BYTES), None)
        with writer._writing():
            writer._db.executescript(f"PRAGMA journal_mode = WAL; {_SCHEMA}")
            writer._set(info=msgspec.json.encode(info).decode(), run_id=writer.run_id.hex(), state="running")
        return writer

    @classmethod
    def resume(cls, path: Path, info: RunInfo) -> Self:
        """Go on with an unfinished run of the same scenario."""
        with RunLog(path) as log:
            if not log.can_resume(info):
                raise InputError(
                    f"{path}: already holds a finished run or another scenario's, and is never overwritten. "
                    "Choose another name."
                )
            run_id, span = log.run_id, log.span()
        writer = cls(path, info, run_id, span[1] if span else None)
        with writer._writing():
            writer._db.execute("PRAGMA journal_mode = WAL")
            writer._set(state="running")
        return writer

    def add(self, row: Row) -> None:
        self._rows.append(row)
        if monotonic() >= self._next_commit_s or len(self._rows) * len(row.estimates) > _COMMIT_BYTES:
            self.commit()

    def set_detail(self, node: str, detail: Detail) -> None:
        self._details[node] = detail

    def add_event(self, step: int, text: str) -> None:
        self._events.append((step, text))

    def commit(self) -> None:
        self._next_commit_s = monotonic() + self._commit_every_s
        details = [(node, msgspec.json.encode(detail).decode()) for node, detail in self._details.items()]
        with self._writing(), self._db as db:
            db.executemany(
                "REPLACE INTO steps VALUES (?, ?, ?, ?, ?, ?)",
                (msgspec.structs.astuple(row)[:6] for row in self._rows),
            )
            db.executemany("REPLACE INTO details VALUES (?, ?)", details)
            if self._events:
                db.executemany("INSERT INTO events VALUES (?, ?)", self._events)
                db.execute("DELETE FROM events WHERE rowid <= (SELECT max(rowid) FROM events) - ?", (_MAX_EVENTS,))
            if self._keep_steps and self._rows:
                db.execute("DELETE FROM steps WHERE step <= ?", (self._rows[-1].step - self._keep_steps,))
        self._rows, self._details, self._events = [], {}, []

    def close(self, state: str, timing: Timing) -> None:
        """`state` is "finished", "overflow" or "interrupted"."""
        try:
            self.commit()
            with self._writing():
                self._set(state=state, timing=msgspec.json.encode(timing).decode())
            # Back to a single file, unless a reader holds it open.
            with suppress(sqlite3.OperationalError):
                self._db.executescript("PRAGMA busy_timeout = 0; PRAGMA journal_mode = DELETE;")
        finally:
            self._db.close()
            self._release()

    def _claim(self, path: Path) -> "weakref.finalize[[int], Self]":
        """One writer a log. The lock dies with the process, so a killed run can be resumed."""
        try:
            descriptor = os.open(path, os.O_RDWR)
        except OSError as error:
            raise InputError(f"{path}: cannot be written ({error.strerror}). Choose another place.") from None
        release = weakref.finalize(self, os.close, descriptor)
        try:
            if sys.platform == "linux":  # elsewhere flock collides with SQLite's own locks
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"{path}: another coordinator is writing it. Stop that one first.") from None
        return release

    def _set(self, **values: str) -> None:
        with self._db as db:
            db.executemany("REPLACE INTO meta VALUES (?, ?)", values.items())

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            raise RunError(
                f"{self.path}: the log cannot be written ({error}). Check the disk's free space."
            ) from None
