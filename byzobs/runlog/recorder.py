"""Where a run's steps go: the log, the caller's arrays, a progress bar and the summary."""

from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from time import monotonic

from byzobs.runlog.reader import RunLog
from byzobs.runlog.records import Row, RunInfo, Timing
from byzobs.runlog.summary import Summary, summarise
from byzobs.runlog.writer import LogWriter
from byzobs.terminal import progress
from byzobs.wire.messages import Detail

Watchers = Sequence[Callable[[Row], None]]


class Recorder:
    def __init__(self, info: RunInfo, log: LogWriter | None, launched_s: float) -> None:
        """`launched_s` is the monotonic time from which start-up counts."""
        self.info = info
        self.log = log
        self.on_row: list[Callable[[Row], None]] = []
        self.details: dict[str, Detail] = {}
        self.missed_ticks: Counter[str] = Counter()
        self.ended = "interrupted"  # until the run says otherwise
        self._last: Row | None = None
        self._rows = 0
        self._launched_s = self._first_tick_s = self._last_row_s = launched_s

    def start_clock(self) -> None:
        self._first_tick_s = monotonic()

    def add(self, row: Row) -> None:
        self._last, self._last_row_s = row, monotonic()
        self._rows += 1
        if self.log:
            self.log.add(row)
        for callback in self.on_row:
            callback(row)

    def set_detail(self, node: str, detail: Detail) -> None:
        self.details[node] = detail
        if self.log:
            self.log.set_detail(node, detail)

    def note(self, step: int, text: str) -> None:
        if self.log:
            self.log.add_event(step, text)

    def is_last(self, step: int, truth: bytes) -> bool:
        """Whether the run ends with this step: at its length, or before the state overflows."""
        if self.info.steps is not None and step >= self.info.steps:
            self.ended = "finished"
        elif truth and not max(map(abs, memoryview(truth).cast("d"))) <= self.info.state_limit:
            self.ended = "overflow"
        return self.ended != "interrupted"

    def close(self) -> Summary:
        # n ticks in real time span n − 1 periods; in lock-step, n rounds.
        rounds = self._rows - 1 if self.info.period_s and self._rows > 1 else self._rows
        elapsed_s = self._last_row_s - self._first_tick_s
        timing = Timing(
            steps_per_second=rounds / elapsed_s if elapsed_s > 0 else 0.0,
            startup_seconds=self._first_tick_s - self._launched_s,
            missed_ticks=dict(self.missed_ticks),
        )
        if self.log is None:
            return summarise(self.info, self._last, self.details, timing, self.ended)
        self.log.close(self.ended, timing)
        with RunLog(self.log.path) as log:
            return log.summary()


def record_run(recorder: Recorder, work: Callable[[], None], watchers: Watchers, show_progress: bool) -> Summary:
    """Do the work of a run. The summary comes back also after Ctrl-C."""
    recorder.on_row += watchers
    try:
        with ExitStack() as stack:
            if show_progress:
                advance = stack.enter_context(progress(recorder.info.name or "steps", recorder.info.steps))
                recorder.on_row.append(lambda row: advance(row.step))
            work()
    except KeyboardInterrupt:
        pass
    finally:
        summary = recorder.close()
    return summary
