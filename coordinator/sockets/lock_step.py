"""Lock-step: a tick follows the last report.

One tick covers a window of steps. Within it the nodes pace each other, and each sends one frame of reports at
its end. A window ends where a fault begins or ends, so the numbers are those of ticking step by step.
"""

import math
from time import monotonic

from byzobs.errors import RunError
from byzobs.wire.peer import Peer
from coordinator.sockets.clock import Clock
from coordinator.sockets.members import Member

# How long a window should last, which is how far the log and Ctrl-C lag. Thinned reports lengthen it.
_WINDOW_S, _LONGEST_WINDOW_S = 0.5, 4.0


class LockStepClock(Clock):
    def _prepare(self) -> None:
        self._window = range(0)  # the steps that were ticked last
        self._unanswered: list[Member] = []  # those whose frame for the window is still to be read

    def _tick_from(self, step: int) -> None:
        wanted_s = min(_WINDOW_S * self._every, _LONGEST_WINDOW_S)
        steps, in_full = 1, True
        while True:
            self._tick(step, steps, in_full)
            started_s = monotonic()
            self._rows.close_through(step - 1)  # logging overlaps the nodes' work
            self._listen()
            for step in self._window:
                if self._recorder.is_last(step, truth := self._rows.open[step].truth):
                    self._incomplete_from = step + 1
                    return
            step += 1
            room = self._steps_to_overflow(truth)
            affordable = wanted_s * len(self._window) / (monotonic() - started_s)
            steps = int(max(1, min(4 * steps, affordable, room / 2, self._manifest.window_steps)))
            in_full = room < 2

    def _report_once_in_full(self) -> None:
        if self._incomplete_from < self._window.stop:
            self._listen()
        if self._window.stop <= (self._recorder.info.steps or math.inf):
            self._tick(self._window.stop, 1, in_full=True)
            self._listen()

    def _tick(self, step: int, most_steps: int, in_full: bool) -> None:
        schedule, last_step = self._schedule, self._recorder.info.steps
        self._injector.earliest_step = step + 1
        if schedule.advance_to(step):
            excused = schedule.away | self._lost
            self._members.roll_call(excused, lambda waited_s: waited_s > self._wait_s, schedule.mute)
        stop = schedule.window_stop(step, step + most_steps)
        window = range(step, stop if last_step is None else min(stop, last_step + 1))
        self._injector.earliest_step = window.stop
        for each in window:
            self._rows.open_row(each, in_full or each == last_step)
        self._window, self._unanswered = window, self._expected()
        self._send_tick(step, len(window), in_full, self._absent(), self._injector.for_tick(step))

    def _listen(self) -> None:
        window, started_s, late = self._window, monotonic(), []
        # Those ticked last report last. Waiting for them first, the coordinator wakes once and not for each.
        while self._unanswered:
            index, peer = self._unanswered[-1]
            if not self._await(index, peer, started_s):
                late.append(peer)
            self._unanswered.pop()
        for peer in late:
            self._note_missed(peer, len(window))
        self._set_lost(window.start, {peer.name for peer in late})
        if "plant" in self._lost:
            raise RunError(
                f"The plant stopped answering at step {window.start}. Start it again, and then the coordinator."
            )
        if down := self._down_indices():
            for step in window:
                self._rows.open[step].unheard = down
        self._incomplete_from = window.stop

    def _await(self, index: int, peer: Peer, started_s: float) -> bool:
        """A node may itself wait one deadline per step for a neighbour, and meanwhile says that it is working."""
        window, deadline_s = self._window, self._manifest.deadline_s
        until_s = started_s + 2 * deadline_s if peer.awaited else 0.0
        latest_s = started_s + (len(window) + 1) * deadline_s
        while not self._hear(index, peer, window[-1], until_s, len(window)):
            if not peer.awaited or not peer.is_working() or monotonic() >= latest_s:
                return False
            until_s = min(monotonic() + deadline_s, latest_s)
        return True
