"""Reads a run log, also while it grows."""

import os
import sqlite3
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self, TypeVar

import msgspec

from byzobs.errors import InputError
from byzobs.faults import Fault
from byzobs.health import Finding, Reason, SensorState
from byzobs.runlog.batch import Batch, LatestReports
from byzobs.runlog.findings import FindingStore
from byzobs.runlog.incidents import Incident, merge_findings, most_important
from byzobs.runlog.records import APPLICATION_ID, CONDITION_BYTES, LOG_VERSION, Row, RunInfo, Timing
from byzobs.runlog.summary import Review, Summary, summarise
from byzobs.wire.messages import Detail, Status

_BATCH_BYTES = 2**21
_NO_LIMIT = 2**62
_STATUSES, _REASONS, _SENSOR_STATES = bytes(Status), bytes(Reason), bytes(SensorState)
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
            self.version: int = version
            self.info = self._scheduled = self._decode(self._meta("info"), RunInfo)
            if faults := self._meta("faults"):
                from byzobs.runlog.logged_scenario import with_faults

                self.info = with_faults(self.info, self._decode(faults, tuple[Fault, ...]))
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
        return self.state in ("running", "interrupted") and self._scheduled.scenario == info.scenario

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
        query = "SELECT * FROM steps WHERE step >= ? AND step < ? ORDER BY step LIMIT ?"  # in the order of Row
        while batch := [Row(*fields) for fields in self._query(query, start, end, count)]:
            self._require_whole(batch)
            yield batch
            start = batch[-1].step + 1

    def last_row(self) -> Row | None:
        span = self.span()
        return next(self.rows(span[1]), None) if span else None

    def gaps(self) -> list[tuple[int, int]]:
        """The first and last step of each stretch that the coordinator did not see. Thinning leaves none."""
        return self._query(
            "SELECT previous + 1, step - 1 FROM (SELECT step, lag(step) OVER (ORDER BY step) AS previous "
            "FROM steps) WHERE step - previous > ?",
            self.info.report_every,
        )

    def details(self) -> dict[str, Detail]:
        """The latest that each node told of its levels, parents and counters."""
        return {node: self._decode(text, Detail) for node, text in self._query("SELECT node, detail FROM details")}

    def events(self) -> list[tuple[int, str]]:
        return self._query("SELECT step, text FROM events ORDER BY rowid")

    def findings(self) -> FindingStore:
        if self.version == 1:
            return FindingStore(self.info)
        stored = self._query("SELECT witness, node, findings FROM findings ORDER BY witness, node")
        return FindingStore(
            self.info, {(witness, node): self._decode(text, list[Finding]) for witness, node, text in stored}
        )

    def incidents(self, every: bool = False) -> list[Incident]:
        """As in the summary unless `every` one is wanted, up to the last step. A log of version 1 has none."""
        last = self.last_row()
        incidents = merge_findings(self.info, self.findings().as_of(last)) if last else []
        return incidents if every else most_important(incidents)

    def review(self) -> Review:
        """What the recorder noted of the whole run. Where it noted nothing, as in version 1, the rows tell."""
        if stored := self._meta("review"):
            return self._decode(stored, Review)
        review, latest = Review(), LatestReports(self.info)
        for rows in self.batches():
            batch = Batch(self.info, rows)
            review.stretches.add(batch, latest)
            latest.add(batch)
        return review

    def latest_reports(self) -> LatestReports:
        """What each node said last, up to the last logged step."""
        latest, span = LatestReports(self.info), self.span()
        # In real time a report may be a little late, so a thinned log is searched over two rounds.
        for rows in self.batches(span[1] - 2 * (self.info.report_every - 1), span[1] + 1) if span else ():
            latest.add(Batch(self.info, rows))
        return latest

    def summary(self) -> Summary:
        """The run judged at its last logged step."""
        ended = self.state  # read first: a run that has ended has logged its last row
        timing = self._decode(self._meta("timing") or "{}", Timing)
        found = self.latest_reports(), self.details(), self.findings(), self.review()
        return summarise(self.info, *found, timing, ended, self.gaps(), str(self.path))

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

    def _require_whole(self, rows: list[Row]) -> None:
        info = self.info
        nodes, state_bytes = len(info.nodes), 8 * len(info.states)
        for row in rows:
            if not (
                type(row.status) is type(row.estimates) is type(row.truth) is type(row.bounds) is bytes
                and type(row.conditions)
                is type(row.readings)
                is type(row.reference)
                is type(row.filtered)
                is type(row.inputs)
                is bytes
                and len(row.status) == nodes
                and len(row.estimates) == nodes * state_bytes
                and len(row.truth) in (0, state_bytes)
                and len(row.bounds) in (0, nodes * state_bytes)
                and len(row.filtered) in (0, nodes * state_bytes, 2 * nodes * state_bytes)
                and len(row.inputs) == 8 * info.input_count
                and len(row.conditions) in (0, nodes * CONDITION_BYTES)
                and len(row.readings) in (0, 8 * len(info.probes))
                and len(row.reference) in (0, 8 * len(info.reference_states))
                and not row.status.strip(_STATUSES)
                and not row.conditions[0::CONDITION_BYTES].strip(_REASONS)
                and not row.conditions[1::CONDITION_BYTES].strip(_SENSOR_STATES)
            ):
                raise InputError(f"{self.path}: step {row.step} is damaged. Use another copy of the log.")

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
