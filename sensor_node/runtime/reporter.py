"""When a node reports to the coordinator, and what goes into each frame."""

from collections.abc import Callable
from time import monotonic

from byzobs.arrays import Floats
from byzobs.bundle.format import Bundle
from byzobs.bundle.specs import NodeSpec
from byzobs.health import Condition
from byzobs.limits import MAX_AGE_STEPS
from byzobs.wire.frames import TO_COORDINATOR, Kind, tag
from byzobs.wire.messages import Detail, Tick
from byzobs.wire.reports import Report, ReportCodec

_REPORT = int(Kind.REPORT)  # an enum member is slow to look up
_NEWS_EVERY_S = 0.25  # in real time; a liar can give a node news at every step


class Reporter:
    def __init__(
        self, bundle: Bundle, spec: NodeSpec, send: Callable[[bytes], object], describe: Callable[[], Detail]
    ) -> None:
        manifest, basis = bundle.manifest, spec.model.basis
        self.codec = ReportCodec(len(basis.modes), basis.states, len(spec.in_neighbours), manifest.wire_version)
        self._send, self._describe, self._seal = send, describe, bundle.codec(spec.name).seal
        self._every, self._phase, self._last_step = manifest.report_every, manifest.report_phase, manifest.steps
        self._lock_step = not manifest.period_s
        self._tag = tag(spec.name)
        self._reports: list[Report] = []
        self._next_step = -1
        self._health: tuple[int, Condition] | None = None  # as last reported
        self._bound: Floats | None = None
        self._packed_bound = self._packed_condition = b""
        self._revision: object = None
        self._next_news_s = 0.0
        self._detail: Detail | None = None  # as last sent
        self._detail_wanted = False

    def is_due(self, tick: Tick, status: int, condition: Condition) -> bool:
        """Call it at every step that the node works."""
        if self._every == 1:
            return True
        step, interrupted = tick.step, tick.step != self._next_step
        self._next_step = step + 1
        return (
            step % self._every == self._phase
            or (status, condition) != self._health
            or tick.wants_report
            or step == self._last_step
            or interrupted
            or self._tag in tick.absent  # the coordinator takes it for down
        )

    def add(
        self, step: int, status: int, condition: Condition, estimate: Floats, bound: Floats | None, filtered: bytes
    ) -> None:
        if bound is not self._bound:
            self._bound, self._packed_bound = bound, b"" if bound is None else bound.tobytes()
        if (status, condition) != self._health:
            self._health, self._packed_condition = (status, condition), bytes(condition)
        self._reports.append(
            (step, status, self._packed_condition, estimate.tobytes(), self._packed_bound, filtered)
        )

    def flush(self, tick: Tick, revision: object) -> None:
        """Call it at each step in real time, and at the end of each window in lock-step, where it always sends.

        A detail goes with the frame when `revision` has changed.
        """
        self._detail_wanted |= tick.wants_detail
        sending = self._lock_step or bool(self._reports)
        detail = None
        if revision != self._revision and (self._lock_step or monotonic() >= self._next_news_s):
            detail = self._describe()
        elif self._detail_wanted and (sending or tick.wants_detail):
            detail = self._describe()
            if not sending and detail == self._detail:  # nothing new, so it can wait for the next report
                detail = None
        if detail:
            self._detail, self._detail_wanted = detail, False
            self._revision, self._next_news_s = revision, monotonic() + _NEWS_EVERY_S
        if sending or detail:
            # A window that the node left halfway, to act out a kill, must not spill into this one.
            reports = [report for report in self._reports if 0 <= tick.step - report[0] < MAX_AGE_STEPS]
            body = self.codec.encode(tick.step, reports, detail)
            self._send(self._seal(TO_COORDINATOR, _REPORT, tick.step, body))
            self._reports = []
