"""Gathers reports into rows, and hands each row on once no more is to be expected for it."""

import math
import time
from dataclasses import dataclass
from time import monotonic

import numpy as np

from byzobs.runlog.recorder import Recorder
from byzobs.runlog.records import Row
from byzobs.wire.frames import PeerError
from byzobs.wire.messages import Detail, Status, unpack
from byzobs.wire.peer import Peer
from byzobs.wire.reports import NO_CONDITION, ReportCodec

_HOLD_S = 0.5  # in real time, a report that is this late is still logged


@dataclass(slots=True)
class OpenRow:
    time: float
    ticked_s: float
    status: bytearray
    estimates: list[bytes]
    bounds: list[bytes]
    conditions: list[bytes]
    truth: bytes | None = None
    latency_s: float = 0.0


class Ledger:
    def __init__(self, recorder: Recorder, wire_version: int) -> None:
        info = recorder.info
        self._recorder = recorder
        self._nodes, self._states, self._modes = len(info.nodes), len(info.states), len(info.modes)
        self._decode = ReportCodec(self._modes, self._states, 0, wire_version).decode
        self._no_estimate = np.full(self._states, np.nan).tobytes()
        self.hold_steps = math.ceil(_HOLD_S / info.period_s) if info.period_s else 0
        self.open: dict[int, OpenRow] = {}

    def open_row(self, step: int) -> OpenRow:
        status, estimates = bytearray([Status.DOWN]) * self._nodes, [self._no_estimate] * self._nodes
        self.open[step] = OpenRow(
            time.time(), monotonic(), status, estimates, [b""] * self._nodes, [NO_CONDITION] * self._nodes
        )
        return self.open[step]

    def enter_truths(self, frames: list[tuple[int, bytes]]) -> None:
        for step, body in frames:
            if step in self.open and len(body) in (0, 8 * self._states):
                self.open[step].truth = body

    def enter_reports(self, index: int, peer: Peer, frames: list[tuple[int, bytes]]) -> None:
        """`index` comes from the link that the frames arrived on, never from their content."""
        for step, body in frames:
            try:
                reports, detail = self._decode(step, body)
            except PeerError as error:
                peer.reject(error)
                continue
            for at, status, condition, estimate, bound in reports:
                if row := self.open.get(at):
                    row.status[index], row.estimates[index] = status, estimate
                    row.conditions[index], row.bounds[index] = condition, bound
                    row.latency_s = monotonic() - row.ticked_s
            if detail:
                self.enter_detail(peer, detail)

    def enter_detail(self, peer: Peer, packed: bytes) -> None:
        try:
            detail = unpack(packed, Detail)
            if not len(detail.levels) == len(detail.parents) == len(detail.announced) == self._modes:
                raise PeerError("reports on the wrong number of modes")
            self._recorder.set_detail(peer.name, detail)
        except PeerError as error:
            peer.reject(error)

    def close_through(self, last_step: int) -> None:
        for step in [step for step in self.open if step <= last_step]:
            row = self.open.pop(step)
            bounds = b"".join([bound or self._no_estimate for bound in row.bounds]) if any(row.bounds) else b""
            self._recorder.add(
                Row(
                    step,
                    row.time,
                    row.truth or b"",
                    bytes(row.status),
                    b"".join(row.estimates),
                    row.latency_s,
                    bounds,
                    b"".join(row.conditions),
                )
            )
