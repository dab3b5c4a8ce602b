"""The plant's process. The true state has a publisher of its own, which regular nodes' keys cannot read."""

import shutil
import signal
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import numpy as np
from msgspec.structs import replace

from byzobs.bundle.format import Bundle
from byzobs.bundle.packing import unpack_plant
from byzobs.bundle.specs import PlantSpec
from byzobs.follower import Follower
from byzobs.input_links import InputLinks
from byzobs.wire.frames import EVERYONE, Kind, tag
from byzobs.wire.transport.endpoint import Endpoint
from plant_sim.plant import Plant


def serve_plant(bundle: Bundle) -> None:
    """Publish readings until the run ends. A node gets those of a whole lock-step window in one frame."""
    spec = unpack_plant(bundle)
    with _own_temporary_folder() if spec.simulator else nullcontext():
        _serve(bundle, spec)


@contextmanager
def _own_temporary_folder() -> Iterator[None]:
    """For an unpacked FMU. A forked plant runs no exit handlers, and SIGTERM would end it without unwinding."""
    folder = tempfile.mkdtemp(prefix="byzobs-")

    def remove_and_die(number: int, _: object) -> None:
        shutil.rmtree(folder, ignore_errors=True)
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)

    if signal.getsignal(signal.SIGTERM) is signal.SIG_DFL:
        signal.signal(signal.SIGTERM, remove_and_die)
    before, tempfile.tempdir = tempfile.tempdir, folder
    try:
        yield
    finally:
        tempfile.tempdir = before
        shutil.rmtree(folder, ignore_errors=True)


def _serve(bundle: Bundle, spec: PlantSpec) -> None:
    plant = Plant(spec)
    # In real time a late u[k] must not delay y[k], unless that depends on it.
    lag = int(bundle.manifest.period_s > 0 and spec.D is None)
    seal = bundle.codec("plant").seal
    feeds = [(tag(node), span) for node, span in plant.spans.items()]
    with Endpoint(bundle.keys, bundle.peer_count) as endpoint, np.errstate(all="ignore"):
        readings_out, truth_out = (
            endpoint.publish(listener.address, listener.port, listener.readers.values())
            for listener in bundle.manifest.listeners
        )
        owners = InputLinks(bundle, endpoint.links, plant.ledger)
        follower = Follower(bundle, endpoint, [truth_out, readings_out], owners.peers)

        left_in_window = 1
        for tick in follower.ticks():
            if tick.step >= lag:
                owners.hear(replace(tick, step=tick.step - lag))
            if left_in_window == 1:
                window = []
                for step in range(tick.step, tick.step + tick.steps):
                    truth, readings = plant.at(step)
                    truth_out.send(seal(EVERYONE, Kind.TRUTH, step, b"" if truth is None else truth.tobytes()))
                    window.append(readings)
                rows = np.array(window)
                for topic, span in feeds:
                    readings_out.send(seal(topic, Kind.READING, tick.step, rows[:, span].tobytes()))
            left_in_window = tick.steps
        follower.say_goodbye()
