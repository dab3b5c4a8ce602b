"""The clock as a node or the plant sees it: the coordinator's ticks, or its own beat without them."""

import logging
import math
import os
from collections.abc import Callable, Iterator, Sequence
from time import monotonic

import zmq
from msgspec.structs import replace

from byzobs.bundle.format import Bundle
from byzobs.limits import MAX_AGE_STEPS, MAX_RUN_NODES
from byzobs.wire.frames import EVERYONE, TAG_BYTES, TO_COORDINATOR, Kind, PeerError, tag
from byzobs.wire.injection import MAX_INJECTED_BYTES
from byzobs.wire.messages import Presence, Tick, pack
from byzobs.wire.peer import Peer
from byzobs.wire.transport.endpoint import Endpoint
from byzobs.wire.transport.link import UPKEEP_S

_MAX_TICK_BYTES = 64 + MAX_INJECTED_BYTES + TAG_BYTES * (MAX_RUN_NODES + 1)
_TICK = int(Kind.TICK)  # an enum member is slow to look up
_GRACE_PERIODS = 0.5  # how late a tick may be before the process ticks by itself
_ORPHANED_AFTER_S = 0.5
_SELF_START_AFTER_S = 5.0
_CONVINCED_AFTER_S = 2.0  # how long ticks must lag steadily before they overrule the process's own beat
_JITTER_S = 0.1
_PROTEST_EVERY_S = 1.0
_LINGER_S = 10.0  # after the last step, how long to wait for the coordinator's stop

logger = logging.getLogger("byzobs")


class Follower:
    """Yields a Tick for each step to work, and answers roll calls in between."""

    def __init__(
        self,
        bundle: Bundle,
        endpoint: Endpoint,
        publishers: Sequence[zmq.Socket[bytes]],
        peers: Sequence[Peer] = (),
        peers_step: Callable[[], int] = lambda: -1,
    ) -> None:
        """The first publisher is the one that the coordinator reads.

        `peers_step` gives the latest step that the peers can be trusted to have reached.
        """
        self.next_step = 0
        self.coordinated = False
        self.roll_calls = 0  # answered so far
        self.unused_step = 0  # where it starts by itself; see Presence
        self._self_starting = bundle.manifest.self_starting
        self._period_s, self._last_step = bundle.manifest.period_s, bundle.manifest.steps
        # A process that is no further ahead of the ticks waits for them. Past that it goes back to their step.
        self._most_steps_ahead = max(MAX_AGE_STEPS, _CONVINCED_AFTER_S / (self._period_s or math.inf))
        self._tag = tag(bundle.name)
        self._codec = bundle.codec(bundle.name)
        self._open = bundle.codec("coordinator").open
        self._wire_version = bundle.manifest.wire_version
        self.link = endpoint.links.dial(bundle.manifest.contacts["coordinator"], [EVERYONE], _MAX_TICK_BYTES)
        self._publishers, self._peers, self._peers_step = publishers, peers, peers_step
        self._slowdown = endpoint.links.slowdown
        self._latest = Tick(0, steps=0)  # the coordinator's last tick
        self._step_zero_s: float | None = None  # when step 0 was due, on the monotonic clock
        self._ticked_s = -math.inf
        self._heard_s = monotonic()  # the last frame of any kind from the coordinator
        self._lagging = (math.inf, 0.0)  # the step zero that old ticks imply, and since when
        self._stopped = False
        self._call: int | None = None  # the roll call that is yet to be answered
        self._next_protest_s = 0.0
        self.complaint = ""  # about the last frame from the coordinator that was rejected

    def ticks(self) -> Iterator[Tick]:
        """One per step, until the run ends. A step lower than the one before begins a new run.

        In lock-step, a tick's `steps` counts down to 1 at the last step of its window.
        """
        while not self._stopped:
            tick = self._await_coordinator() or self._own_beat()
            if tick is None:
                continue
            steps = 1 if self._period_s else tick.steps
            for left in range(steps, 0, -1):
                self.next_step = tick.step + steps - left + 1
                yield tick if tick.steps == 1 else replace(tick, step=self.next_step - 1, steps=left)

    def say_goodbye(self, body: bytes = b"") -> None:
        self._publishers[0].send(self._codec.seal(TO_COORDINATOR, Kind.BYE, 0, body))

    def _await_coordinator(self) -> Tick | None:
        frame = self.link.receive(self._wake_s() if self._period_s else math.inf, even_if_down=True)
        tick = None
        while frame is not None:
            tick = self._obey(frame) or tick
            # A process that was held up finds several ticks, and works only the latest.
            behind = self._period_s or not tick or self._tag in tick.absent
            frame = self.link.receive(0.0) if behind else None
        # A slow process finds many roll calls queued. An answer to each would crowd out its first frames.
        if self._call is not None:
            self._answer_roll_call(self._call)
            self._call = None
        return None if self._stopped else tick

    def _wake_s(self) -> float:
        """In real time: when to stop waiting for a tick, and look at the beat and the peers."""
        pause_s = UPKEEP_S if self.coordinated else min(UPKEEP_S, self._period_s / 4)
        glance_s = monotonic() + self._slowdown * pause_s
        return glance_s if self._finished() else min(glance_s, self._own_beat_s())

    def _obey(self, frame: bytes) -> Tick | None:
        self._heard_s = monotonic()
        try:
            kind, step, body = self._open(frame)
            if kind == _TICK:
                return self._follow(Tick.decode(step, body, self._wire_version))
        except PeerError as error:
            self._protest(error)
            return None
        if kind == Kind.ROLL_CALL:
            self._call = step
        self._stopped |= kind == Kind.STOP
        return None

    def _protest(self, error: PeerError) -> None:
        """With no tick obeyed nothing is sent, so send a hello, from which others can tell what is wrong."""
        if str(error) != self.complaint:
            self.complaint = str(error)
            logger.warning("The coordinator %s. Install bundles from one provisioning.", error)
        if monotonic() >= self._next_protest_s:
            self._next_protest_s = monotonic() + _PROTEST_EVERY_S
            for topic in (EVERYONE, TO_COORDINATOR):
                self._publishers[0].send(self._codec.seal(topic, Kind.HELLO, 0))

    def _follow(self, tick: Tick) -> Tick | None:
        new_run = self._latest.run_id not in (b"", tick.run_id)
        if self._period_s:
            now = monotonic()
            step_zero_s = now - tick.step * self._period_s
            if self._latest.run_id == tick.run_id and self._has_been_queued(step_zero_s, now):
                return None
            if not self.coordinated and self._latest.run_id:
                logger.info("The coordinator ticks again, at step %d.", tick.step)
            self._ticked_s, self._step_zero_s = now, step_zero_s
        self.coordinated, self._latest = True, tick
        return tick if new_run or not 0 < self.next_step - tick.step <= self._most_steps_ahead else None

    def _has_been_queued(self, step_zero_s: float, now: float) -> bool:
        """Whether a tick is an old one that waited while this process was frozen.

        Those come in a burst, each less late than the one before. The ticks of a coordinator that really counts
        from a lower step are all equally late.
        """
        if self._step_zero_s is None or step_zero_s - self._step_zero_s <= MAX_AGE_STEPS * self._period_s / 2:
            self._lagging = math.inf, now
            return False
        if abs(step_zero_s - self._lagging[0]) > self._period_s / 2 + _JITTER_S:
            self._lagging = step_zero_s, now
        return now - self._lagging[1] < _CONVINCED_AFTER_S

    def _answer_roll_call(self, call: int) -> None:
        self.roll_calls += 1
        for publisher in self._publishers:
            publisher.send(self._codec.seal(EVERYONE, Kind.HELLO, call))
        unheard = []
        for peer in self._peers:
            if peer.confirmed(Kind.HELLO, call) is None:
                unheard.append(peer.name)
            else:
                peer.awaited = True
        presence = Presence(os.getpid(), self.next_step, unheard, self.unused_step)
        self._publishers[0].send(self._codec.seal(TO_COORDINATOR, Kind.PRESENT, call, pack(presence)))

    def _finished(self) -> bool:
        return self._last_step is not None and self.next_step > self._last_step

    def _own_beat_s(self) -> float:
        if self._step_zero_s is None:
            return math.inf
        awaits_tick = self.coordinated and self.next_step >= self._latest.step + self._latest.steps
        return self._step_zero_s + (self.next_step + _GRACE_PERIODS * awaits_tick) * self._period_s

    def _own_beat(self) -> Tick | None:
        if not self._period_s:
            return None
        now = monotonic()
        if self._finished():
            self._stopped |= now > self._own_beat_s() + _LINGER_S
            return None
        latest = self._latest
        silence_s = now - self._ticked_s - (latest.steps - 1) * self._period_s
        if self.coordinated and silence_s > max(_ORPHANED_AFTER_S, 1.25 * self._period_s):
            self.coordinated = False
            logger.info("No ticks from the coordinator; keeping the beat from step %d.", self.next_step)
        if not self.coordinated:
            # Clocks drift, and a restarted process has no beat at all, so follow peers that are ahead.
            for peer in self._peers:
                peer.poll()
            if (step := self._peers_step()) >= self.next_step:
                self._step_zero_s = min(now - step * self._period_s, self._step_zero_s or math.inf)
        if self._step_zero_s is None and self._self_starting and now - self._heard_s > _SELF_START_AFTER_S:
            logger.info("No coordinator is heard; starting from step %d.", self.unused_step)
            self.next_step, self._step_zero_s = self.unused_step, now - self.unused_step * self._period_s
        if self._step_zero_s is None or now < self._own_beat_s() - 1e-6:
            return None
        step = max(self.next_step, int((now - self._step_zero_s) / self._period_s + 1e-3))
        step = step if self._last_step is None else min(step, self._last_step)
        if not self.coordinated:
            return Tick(step, injected=latest.injected)
        return Tick(step, absent=latest.absent, wants_report=latest.wants_report, injected=latest.injected)
