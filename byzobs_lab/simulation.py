"""The same nodes in one process, with a list in place of each socket."""

import time
from collections.abc import Iterator
from itertools import count
from pathlib import Path
from time import monotonic

import numpy as np

from byzobs.errors import InputError
from byzobs.roles import node_specs, plant_spec
from byzobs.runlog.header import prepare_run
from byzobs.runlog.recorder import Recorder, Watchers, record_run
from byzobs.runlog.records import Row
from byzobs.runlog.summary import Summary
from byzobs.runlog.writer import LogWriter
from byzobs.scenario.model import Scenario
from byzobs.wire.messages import Message, Status
from plant_sim.plant import Plant
from sensor_node.actor import Actor

_DETAIL_EVERY_S = 5.0


class Simulation:
    def __init__(self, scenario: Scenario) -> None:
        index, sensor_index = scenario.network.index, scenario.sensor_index
        # Nodes with the same sensor would design the same observer, so it is designed once.
        self.actors = [
            Actor(spec, scenario.designs[sensor_index[name]] if name in sensor_index else None)
            for name, spec in node_specs(scenario).items()
        ]
        self._plant = Plant(plant_spec(scenario))
        self._senders = [[index[name] for name in actor.spec.in_neighbours] for actor in self.actors]
        self._spans = [self._plant.spans.get(actor.spec.name) for actor in self.actors]
        self._no_estimate = np.full(scenario.basis.states, np.nan).tobytes()

    def rows(self) -> Iterator[Row]:
        """Steps from 0, without end. Between two rows, `actors` can be inspected."""
        for step in count():
            with np.errstate(all="ignore"):
                row = self._step(step)
            yield row

    def _step(self, step: int) -> Row:
        truth, readings = self._plant.at(step)
        awake = [actor.wake(step) for actor in self.actors]
        broadcast: list[Message | None] = [None] * len(awake)
        addressed: dict[int, dict[str, Message]] = {}
        estimates = [self._no_estimate] * len(awake)
        for number, actor in enumerate(self.actors):
            if awake[number]:
                speech = actor.speak(truth)
                estimates[number] = actor.claim(speech).tobytes()
                if isinstance(speech, dict):
                    addressed[number] = speech
                else:
                    broadcast[number] = speech
        status = bytearray([Status.DOWN]) * len(awake)
        for number, (actor, senders, span) in enumerate(zip(self.actors, self._senders, self._spans, strict=True)):
            if awake[number]:
                inbox = [broadcast[sender] for sender in senders]
                if addressed and not addressed.keys().isdisjoint(senders):
                    name = actor.spec.name
                    inbox = [addressed[s][name] if s in addressed else broadcast[s] for s in senders]
                actor.hear(readings[span] if span else None, inbox)
                status[number] = actor.node.status
        return Row(
            step, time.time(), b"" if truth is None else truth.tobytes(), bytes(status), b"".join(estimates)
        )


def _simulate_into(recorder: Recorder, scenario: Scenario) -> None:
    simulation = Simulation(scenario)

    def record_details() -> None:
        for actor in simulation.actors:
            recorder.set_detail(actor.spec.name, actor.node.detail())

    next_detail_s = monotonic() + _DETAIL_EVERY_S / 10
    recorder.start_clock()
    try:
        for row in simulation.rows():
            recorder.add(row)
            if recorder.is_last(row.step, row.truth):
                break
            if recorder.log and monotonic() > next_detail_s:
                record_details()
                next_detail_s = monotonic() + _DETAIL_EVERY_S
    finally:
        record_details()


def simulate_scenario(
    scenario: Scenario, out: Path | None, watchers: Watchers = (), show_progress: bool = False
) -> Summary:
    launched_s = monotonic()
    require_no_drivers(scenario)
    info = prepare_run(scenario, out)
    recorder = Recorder(info, LogWriter.create(out, info) if out else None, launched_s)
    return record_run(recorder, lambda: _simulate_into(recorder, scenario), watchers, show_progress)


def require_no_drivers(scenario: Scenario) -> None:
    if any(sensor.drivers for sensor in scenario.sensors):
        raise InputError(
            f"{scenario.origin}: a simulation cannot read a driver. Use `byzobs run`, or remove driver."
        )
