"""Reads a run log, also while it grows."""

import os
import sqlite3
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self, TypeVar

import msgspec

from byzobs.errors import InputError
from byzobs.runlog.records import APPLICATION_ID, LOG_VERSION, Row, RunInfo, Timing
from byzobs.runlog.summary import Summary, summarise
from byzobs.wire.messages import Detail

_BATCH_BYTES = 2**21
_NO_LIMIT = 2**62
T = TypeVar("T")


class RunLog:
    """Read-only. No transaction stays open between calls, so a reader never holds the writer back."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        if not self.path.is_file():
            raise InputError(f"{self.path}: no such run log. Name the file that --out was given.")
        self._db = self._connect()
        try:
            if self._query("PRAGMA application_id") != [(APPLICATION_ID,)]:
                raise self._unreadable("another kind of file")
            [(version,)] = self._query("PRAGMA user_version")
            if version > LOG_VERSION:
                raise InputError(f"{self.path}: log format {version} is newer than this byzobs. Upgrade byzobs.")
            self.info = self._decode(self._meta("info"), RunInfo)
        except InputError:
            self.close()
            raise

    @property
    def state(self) -> str:
        """One of "running" (also after a SIGKILL), "finished", "overflow" or "interrupted"."""
        return self._meta("state")

    @property
    def run_id(self) -> bytes:
        return bytes.fromhex(self._meta("run_id"))

    def can_resume(self, info: RunInfo) -> bool:
        return self.state in ("running", "interrupted") and self.info.scenario == info.scenario

    def span(self) -> tuple[int, int] | None:
        """The first and the last step in the log."""
        [(first, last)] = self._query("SELECT (SELECT min(step) FROM steps), (SELECT max(step) FROM steps)")
        return None if first is None else (first, last)

    def rows(self, start: int = 0, stop: int | None = None) -> Iterator[Row]:
        """The logged steps from `start` up to, but not at, `stop`; by default to where the log ends now."""
        for batch in self.batches(start, stop):
            yield from batch

    def batches(self, start: int = 0, stop: int | None = None) -> Iterator[list[Row]]:
        """As `rows`, a few megabytes at a time."""
        span = self.span()
        end = min(_NO_LIMIT if stop is None else stop, span[1] + 1 if span else 0)
        count = max(1, _BATCH_BYTES // (200 + 8 * len(self.info.nodes) * len(self.info.states)))
        query = (
            "SELECT step, time, truth, status, estimates, latency_s FROM steps "
            "WHERE step >= ? AND step < ? ORDER BY step LIMIT ?"
        )
        while batch := [Row(*fields) for fields in self._query(query, start, end, count)]:
            yield batch
            start = batch[-1].step + 1

    def last_row(self) -> Row | None:
        span = self.span()
        return next(self.rows(span[1]), None) if span else None

    def gaps(self) -> list[tuple[int, int]]:
        """The first and last step of each stretch that the coordinator did not see."""
        return self._query(
            "SELECT previous + 1, step - 1 FROM (SELECT step, lag(step) OVER (ORDER BY step) AS previous "
            "FROM steps) WHERE step - previous > 1"
        )

    def details(self) -> dict[str, Detail]:
        """The latest that each node told of its levels, parents and suspicions."""
        return {node: self._decode(text, Detail) for node, text in self._query("SELECT node, detail FROM details")}

    def events(self) -> list[tuple[int, str]]:
        return self._query("SELECT step, text FROM events ORDER BY rowid")

    def summary(self) -> Summary:
        """The run judged at its last logged step."""
        timing = self._decode(self._meta("timing") or "{}", Timing)
        return summarise(
            self.info, self.last_row(), self.details(), timing, self.state, self.gaps(), str(self.path)
        )

    def close(self) -> None:
        self._db.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _connect(self) -> sqlite3.Connection:
        uri = f"{self.path.resolve().as_uri()}?mode=ro"
        # WAL mode needs side files, which a reader cannot make in a folder that it may not write.
        if not os.access(self.path.parent, os.W_OK) and not Path(f"{self.path}-wal").exists():
            uri += "&immutable=1"
        try:
            return sqlite3.connect(uri, uri=True)
        except sqlite3.Error as error:
            raise self._unreadable(error) from None

    def _meta(self, key: str) -> str:
        found = self._query("SELECT value FROM meta WHERE key = ?", key)
        return str(found[0][0]) if found else ""

    def _query(self, sql: str, *parameters: object) -> list[Any]:
        try:
            return self._db.execute(sql, parameters).fetchall()
        except sqlite3.Error as error:
            raise self._unreadable(error) from None

    def _decode(self, text: str, shape: type[T]) -> T:
        try:
            return msgspec.json.decode(text, type=shape)
        except msgspec.MsgspecError as error:
            raise self._unreadable(error) from None

    def _unreadable(self, reason: object) -> InputError:
        return InputError(f"{self.path}: not a readable run log ({reason}). Name the file that --out was given.")
