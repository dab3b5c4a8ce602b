"""What a node listens to: its in-neighbours, and the plant's feeds."""

import numpy as np

from byzobs.arrays import FLOAT, Floats
from byzobs.bundle.format import TRUTH_FEED, Bundle
from byzobs.bundle.specs import NodeSpec
from byzobs.wire.frames import EVERYONE, HEADER_BYTES, Kind, PeerError, tag
from byzobs.wire.messages import Message, Tick
from byzobs.wire.peer import Absentees, Peer
from byzobs.wire.transport.link import Links


class Inbox:
    def __init__(self, bundle: Bundle, spec: NodeSpec, links: Links) -> None:
        contacts, model = bundle.manifest.contacts, spec.model
        topics = [tag(spec.name), EVERYONE]

        def peer(name: str, contact: str, kind: Kind, body_bytes: int) -> Peer:
            link = links.dial(contacts[contact], topics, HEADER_BYTES + body_bytes)
            return Peer(name, link, bundle.codec(name), kind)

        self._shape = model.message_shape.in_version(bundle.manifest.wire_version)
        self._f = model.settings.f
        self._states = model.basis.states
        self._channels = 0 if spec.C is None else len(spec.C)
        self._lock_step = not bundle.manifest.period_s
        self.neighbours = [
            peer(name, name, Kind.ESTIMATE, self._shape.max_body_bytes) for name in spec.in_neighbours
        ]
        self._readings = peer("plant", "plant", Kind.READING, 8 * self._channels) if "plant" in contacts else None
        self._truths = peer("plant", TRUTH_FEED, Kind.TRUTH, 8 * self._states) if TRUTH_FEED in contacts else None
        self.peers = [*self.neighbours, *(feed for feed in (self._readings, self._truths) if feed)]
        self._absentees = Absentees()
        self._absent: frozenset[bytes] = frozenset()
        self._offences = [0] * len(self.neighbours)
        self._step = -1
        self._backlog = 0
        self._deadline_s = 0.0

    def begin(self, tick: Tick, deadline_s: float) -> None:
        if tick.step <= self._step:
            for peer in self.peers:
                peer.forget_run()
        self._backlog = 0 if tick.step <= self._step + 1 else min(2 * (tick.step - self._step), 10_000)
        self._step, self._deadline_s = tick.step, deadline_s
        self._absent = self._absentees.of(tick.absent)

    def truth(self) -> Floats | None:
        return self._vector(self._truths, self._states) if self._truths else None

    def reading(self) -> Floats | None:
        return self._vector(self._readings, self._channels) if self._readings else None

    def messages(self) -> list[Message | None]:
        """Each in-neighbour's newest message. In real time a late one counts; the node carries it forward."""
        inbox: list[Message | None] = []
        step, decode = self._step, self._shape.decode
        for peer in self.neighbours:
            try:
                if (body := peer.take(step)) is not None:
                    inbox.append(decode(step, body))
                else:
                    inbox.append(None if (newest := self._newest(peer)) is None else decode(*newest))
            except PeerError as error:
                peer.reject(error)
                inbox.append(None)
        return inbox

    def offenders(self) -> list[int]:
        """The in-neighbours that broke the protocol since the last call."""
        offences = [peer.rejected + peer.link.hang_ups for peer in self.neighbours]
        before, self._offences = self._offences, offences
        return (
            [index for index, count in enumerate(offences) if count != before[index]] if offences != before else []
        )

    def trusted_step(self) -> int:
        """The latest step that the plant, or more than f neighbours, have reached."""
        steps = sorted((peer.latest_step for peer in self.neighbours), reverse=True)
        agreed = steps[self._f] if len(steps) > self._f else -1
        return max(agreed, self._readings.latest_step if self._readings else -1)

    def _newest(self, peer: Peer) -> tuple[int, bytes] | None:
        expected = peer.tag not in self._absent
        due = peer.read(self._step, self._deadline_s if expected and peer.awaited else 0.0, self._backlog)
        on_time = bool(due) and due[-1][0] == self._step
        if on_time and peer.awaited:
            return due[-1]
        if expected:
            peer.note_attendance(bool(due), strict=self._lock_step)
        # In lock-step an old frame was meant for a step that this node slept through.
        return due[-1] if on_time or (due and not (self._lock_step and peer.awaited)) else None

    def _vector(self, feed: Peer, length: int) -> Floats | None:
        if (body := feed.take(self._step)) is None and (newest := self._newest(feed)) and newest[0] == self._step:
            body = newest[1]
        return np.frombuffer(body, FLOAT) if body is not None and len(body) == 8 * length else None
