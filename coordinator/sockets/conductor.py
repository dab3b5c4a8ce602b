"""The clock: lock-step, where a tick follows the last report, or real time, where nobody can slow it."""

import logging
import time
from time import monotonic

import msgspec

from byzobs.bundle.format import Bundle
from byzobs.errors import InputError, RunError, listed
from byzobs.runlog.recorder import Recorder
from byzobs.wire.frames import Kind
from byzobs.wire.messages import RUN_ID_BYTES, Tick
from byzobs.wire.peer import Peer
from byzobs.wire.transport.endpoint import Endpoint
from byzobs.wire.transport.link import UPKEEP_S
from coordinator.sockets.ledger import Ledger, OpenRow
from coordinator.sockets.roster import Roster
from coordinator.sockets.schedule import Schedule
from deploy.launcher import Launcher

_DETAIL_EVERY_S = 2.0
_LISTEN_PERIODS = 0.8
_CATCH_UP_S = 1.0  # a coordinator that is later than this skips steps, and leaves a gap
_LAST_REPORTS_S = 1.0
_REJOIN_S = 1.0  # how long a restarted coordinator waits for the stragglers of a running network

logger = logging.getLogger("byzobs")


class Conductor:
    def __init__(
        self, bundle: Bundle, endpoint: Endpoint, recorder: Recorder, launcher: Launcher | None, wait_s: float
    ) -> None:
        """`wait_s` bounds each wait for processes to start."""
        self._recorder, self._launcher, self._wait_s = recorder, launcher, wait_s
        self._links = endpoint.links
        self._period_s = recorder.info.period_s
        # A node may itself wait one deadline for a neighbour.
        self._deadline_s = 2 * bundle.manifest.deadline_s
        self._run_id = recorder.log.run_id if recorder.log else bytes(RUN_ID_BYTES)
        self._roster = Roster(bundle, recorder.info, endpoint)
        self._schedule = Schedule(recorder, launcher)
        self._ledger = Ledger(recorder, bundle.manifest.wire_version)
        self._version = bundle.manifest.wire_version
        self._next_detail_s = 0.0
        self._lost: set[str] = set()  # announced as down

    def conduct(self) -> None:
        try:
            step = self._assemble()
            self._recorder.start_clock()
            (self._real_time if self._period_s else self._lock_step)(step)
        except KeyboardInterrupt:
            # The latest row may be half filled, and would show healthy nodes as down.
            self._ledger.open.pop(max(self._ledger.open, default=0), None)
            raise
        finally:
            self._ledger.close_through(max(self._ledger.open, default=0))
        self._dismiss()

    def _assemble(self) -> int:
        """Wait for the processes, and return the first step."""
        roster, log, info = self._roster, self._recorder.log, self._recorder.info
        logged = log.last_step if log else None
        joins_running = logged is not None or info.steps is None

        def give_up(waited_s: float) -> bool:
            self._raise_for_exits(starting=True)
            return waited_s > self._wait_s or (
                joins_running and waited_s > _REJOIN_S and roster.running_step() > 0
            )

        roster.roll_call((), give_up)
        missing = [peer.name for peer in roster.everyone if peer.name not in roster.present]
        if missing and (self._launcher or not roster.present or ("plant" in missing and not self._period_s)):
            raise RunError(
                f"No answer from {listed(missing)} within {self._wait_s:g} s. Start them, check their "
                "addresses with `byzobs doctor`, or allow more time with --wait."
            )
        for peer in roster.everyone:
            if peer.name in missing:
                peer.awaited = False
        step = max(roster.running_step(), 0 if logged is None else logged + 1) if joins_running else 0
        if logged is not None:
            logger.info("Picking up the run at step %d; the log ends at step %d.", step, logged)
            self._recorder.note(step, "the coordinator is back")
        return step if info.steps is None else min(step, info.steps)

    def _lock_step(self, step: int) -> None:
        while True:
            if self._schedule.advance_to(step):
                excused = self._schedule.away | self._lost
                self._roster.roll_call(excused, lambda waited_s: waited_s > self._wait_s, self._schedule.mute)
            row = self._tick(step)
            self._ledger.close_through(step - 1)  # logging overlaps the nodes' work
            # Those ticked last report last. Waiting for them first, the coordinator wakes once and not for each.
            expected = self._expected()[::-1]
            self._take_attendance(step, self._listen(step, expected, row.ticked_s + self._deadline_s))
            if self._roster.plant and "plant" in self._lost:
                self._ledger.open.pop(step)
                raise RunError(
                    f"The plant stopped answering at step {step}. Start it again, and then the coordinator."
                )
            if self._recorder.is_last(step, row.truth or b""):
                return
            step += 1

    def _real_time(self, step: int) -> None:
        period_s, last_step = self._period_s, self._recorder.info.steps
        step_zero_s = monotonic() - step * period_s
        while True:
            self._schedule.advance_to(step)
            row = self._tick(step)
            late = self._listen(step, self._expected(), step_zero_s + (step + _LISTEN_PERIODS) * period_s)
            if self._recorder.is_last(step, row.truth or b""):
                self._listen(step, late, monotonic() + _LAST_REPORTS_S, patient=True)
                return
            settled = len(self._ledger.open) == 1 and not any(peer.link.up for _, peer in late)
            self._ledger.close_through(step if settled else step - self._ledger.hold_steps)
            self._sleep_until(step_zero_s + (step + 1) * period_s)
            self._take_attendance(step, self._listen(step, late, 0.0))
            step += 1
            if (behind_s := monotonic() - step_zero_s - step * period_s) > max(_CATCH_UP_S, period_s):
                step += int(behind_s / period_s)
                step = step if last_step is None else min(step, last_step)

    def _tick(self, step: int) -> OpenRow:
        mute, now = self._schedule.mute, monotonic()
        absent = b"".join([peer.tag for peer in self._roster.everyone if not peer.awaited or peer.name in mute])
        wants_detail = now >= self._next_detail_s
        if wants_detail:
            self._next_detail_s = now + _DETAIL_EVERY_S
        row = self._ledger.open_row(step)
        self._roster.announce(Kind.TICK, step, Tick(step, self._run_id, absent, wants_detail).body(self._version))
        return row

    def _expected(self) -> list[tuple[int, Peer]]:
        """(index in a row, peer); the plant's index is -1."""
        away, roster = self._schedule.away, self._roster
        everyone = enumerate(roster.everyone, -1 if roster.plant else 0)
        return [(index, peer) for index, peer in everyone if peer.name not in away]

    def _listen(
        self, step: int, peers: list[tuple[int, Peer]], deadline_s: float, patient: bool = False
    ) -> list[tuple[int, Peer]]:
        """Take the peers' frames, and return those whose frame for this step has not come."""
        late = []
        ledger = self._ledger
        for index, peer in peers:
            frames = peer.read(step, deadline_s if peer.awaited or patient else 0.0)
            if index < 0:
                ledger.enter_truths(frames)
            else:
                ledger.enter_reports(index, peer, frames)
            if frames and not peer.awaited:
                peer.note_attendance(True, strict=not self._period_s)
            if not frames or frames[-1][0] != step:
                late.append((index, peer))
        return late

    def _take_attendance(self, step: int, late: list[tuple[int, Peer]]) -> None:
        for _, peer in late:
            self._recorder.missed_ticks[peer.name] += 1
            peer.note_attendance(False, strict=not self._period_s)
        if not late and not self._lost:
            return
        lost = {peer.name for _, peer in late if not 0 <= step - peer.latest_step <= self._ledger.hold_steps}
        for names, change in ((lost - self._lost, "down"), (self._lost - lost - self._schedule.away, "back")):
            if names:
                text = f"{listed(sorted(names))} {'is' if len(names) == 1 else 'are'} {change}"
                logger.info("Step %d: %s.", step, text)
                self._recorder.note(step, text)
        if lost - self._lost:
            self._raise_for_exits(starting=False)
        self._lost = lost

    def _sleep_until(self, due_s: float) -> None:
        while (now := monotonic()) < due_s:
            if now >= self._links.next_upkeep_s:
                self._links.upkeep(now)
            time.sleep(max(0.0, min(UPKEEP_S, due_s - monotonic())))

    def _raise_for_exits(self, starting: bool) -> None:
        """A node that dies mid-run is a fault to live with, unless it refused its input."""
        for name, code in self._launcher.exits().items() if self._launcher else ():
            if code == 2:
                raise InputError(f"The process of {name} refused its input; its reason is above.")
            if starting or name == "plant":
                raise RunError(f"The process of {name} ended with code {code}; any reason that it gave is above.")

    def _dismiss(self) -> None:
        recorder = self._recorder
        last_words = self._roster.dismiss(self._schedule.away if self._launcher else ())
        for peer in self._roster.nodes:
            if peer.name in last_words:
                self._ledger.enter_detail(peer, last_words[peer.name])
        # Inside a container every process is number 1; the launcher knows better.
        for name, pid in self._launcher.pids().items() if self._launcher else ():
            if name in recorder.details:
                recorder.set_detail(name, msgspec.structs.replace(recorder.details[name], pid=pid))
