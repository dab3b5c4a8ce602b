"""The node's loop: a tick, one publish, one receive from each in-neighbour, one report."""

import os
from collections.abc import Callable
from pathlib import Path
from time import monotonic

import numpy as np

from byzobs.arrays import Floats
from byzobs.bundle.format import Bundle
from byzobs.bundle.packing import unpack_node
from byzobs.faults import AGAINST_THE_WIRE, LIES, PROCESS_FAULTS
from byzobs.follower import Follower
from byzobs.wire.frames import EVERYONE, TO_COORDINATOR, Kind, tag
from byzobs.wire.messages import Detail, Message, Tick
from byzobs.wire.reports import ReportCodec
from byzobs.wire.transport.endpoint import Endpoint
from sensor_node.actor import Actor
from sensor_node.estimator.node import Node, own_design
from sensor_node.faults.junk import junk_messages
from sensor_node.faults.lies import Speech
from sensor_node.runtime.inbox import Inbox
from sensor_node.runtime.saved_levels import SavedLevels

_ESTIMATE, _REPORT = int(Kind.ESTIMATE), int(Kind.REPORT)  # an enum member is slow to look up
_OFFENCES_EVERY_STEPS = 4
_LISTEN_PERIODS = 0.5  # in real time, the share of a period spent waiting for neighbours


class NodeProcess:
    def __init__(self, bundle: Bundle, endpoint: Endpoint, state_folder: Path, durable: bool) -> None:
        manifest = bundle.manifest
        self.spec = spec = unpack_node(bundle)
        listener = manifest.listeners[0]
        self._publisher = endpoint.publish(listener.address, listener.port, listener.readers.values())
        self._send = self._publisher.send
        self._seal = bundle.codec(spec.name).seal
        self._version = version = manifest.wire_version
        basis = spec.model.basis
        self._reports = ReportCodec(len(basis.modes), basis.states, len(spec.in_neighbours), version)
        self._topics = {name: tag(name) for name in spec.out_neighbours}
        self._wait_s = _LISTEN_PERIODS * manifest.period_s or manifest.deadline_s
        self.inbox = Inbox(bundle, spec, endpoint.links)
        self.follower = Follower(bundle, endpoint, [self._publisher], self.inbox.peers, self.inbox.trusted_step)
        self._saved = SavedLevels(state_folder, spec, manifest.layout, durable)
        self._actor = Actor(spec, own_design(spec), self._saved.load())
        self._saved_revision = self._reported_revision = 0
        # In lock-step the next estimate goes out as soon as it exists. The tick then finds every message
        # waiting, and wakes the process once. After a roll call it is said again, for whoever is new.
        self._speaks_ahead = not manifest.period_s and all(
            f.kind not in LIES + PROCESS_FAULTS for f in spec.faults
        )
        self._spoken = (-1, 0)
        self.read_sensor: Callable[[], Floats | None] = self.inbox.reading  # must not block past the deadline
        self.after_step: list[Callable[[Node], None]] = []  # each is given the node, now holding x̂[k+1]
        self.counters: dict[str, int] = {}  # shown in the run's summary

    def serve(self) -> None:
        """Work every tick until the run ends."""
        with np.errstate(all="ignore"):
            for tick in self.follower.ticks():
                if self._actor.wake(tick.step):
                    self._work(tick)
        self.follower.say_goodbye(self._reports.pack_detail(self.detail()))
        self._saved.clear()

    def detail(self) -> Detail:
        detail = self._actor.node.detail(os.getpid())
        detail.counters.update(self.counters)
        if rejected := sum(peer.rejected for peer in self.inbox.peers):
            detail.counters["rejected_frames"] = rejected
        return detail

    def _work(self, tick: Tick) -> None:
        actor, inbox, node = self._actor, self.inbox, self._actor.node
        inbox.begin(tick, monotonic() + self._wait_s)
        if self._spoken == (tick.step, self.follower.roll_calls):
            claim = node.estimate()
        else:
            speech = actor.speak(inbox.truth())
            self._publish(speech)
            claim = actor.claim(speech)
        reading, messages = self.read_sensor(), inbox.messages()
        if not tick.step % _OFFENCES_EVERY_STEPS:
            node.note_malformed(inbox.offenders())
        bound = node.bound()
        actor.hear(reading, messages)

        # Saved before the report, since a scheduled kill may follow that at once.
        revision = node.revision
        if revision != self._saved_revision and self._saved.save(node.remembered_levels):
            self._saved_revision = revision
        detail = self.detail() if tick.wants_detail or revision != self._reported_revision else None
        self._reported_revision = revision
        packed_bound = b"" if bound is None else bound.tobytes()
        report = tick.step, node.status, bytes(node.condition), claim.tobytes(), packed_bound
        body = self._reports.encode(tick.step, [report], detail)
        if self._speaks_ahead:
            self._send(self._seal(EVERYONE, _ESTIMATE, node.step, node.message().body(self._version)))
            self._spoken = node.step, self.follower.roll_calls
        self._send(self._seal(TO_COORDINATOR, _REPORT, tick.step, body))
        for callback in self.after_step:
            callback(node)

    def _publish(self, speech: Speech) -> None:
        send, actor = self._send, self._actor
        if actor.lying in AGAINST_THE_WIRE:
            lie = speech if isinstance(speech, Message) else actor.node.message()
            for frames in junk_messages(actor.lying, self.spec, lie):
                self._publisher.send_multipart(frames)
        if isinstance(speech, Message):
            send(self._seal(EVERYONE, _ESTIMATE, speech.step, speech.body(self._version)))
        elif speech:
            for name, message in speech.items():
                send(self._seal(self._topics[name], _ESTIMATE, message.step, message.body(self._version)))
