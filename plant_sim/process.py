"""The plant's process. The true state has a publisher of its own, which regular nodes' keys cannot read."""

import numpy as np

from byzobs.bundle.format import Bundle
from byzobs.bundle.packing import unpack_plant
from byzobs.follower import Follower
from byzobs.wire.frames import EVERYONE, Kind, tag
from byzobs.wire.transport.endpoint import Endpoint
from plant_sim.plant import Plant


def serve_plant(bundle: Bundle) -> None:
    """Publish a step's readings at each tick, until the run ends."""
    plant = Plant(unpack_plant(bundle))
    seal = bundle.codec("plant").seal
    feeds = [(tag(node), 8 * span.start, 8 * span.stop) for node, span in plant.spans.items()]
    with Endpoint(bundle.keys, bundle.peer_count) as endpoint, np.errstate(all="ignore"):
        readings_out, truth_out = (
            endpoint.publish(listener.address, listener.port, listener.readers.values())
            for listener in bundle.manifest.listeners
        )
        follower = Follower(bundle, endpoint, [truth_out, readings_out])

        def publish(step: int) -> None:
            truth, readings = plant.at(step)
            truth_out.send(seal(EVERYONE, Kind.TRUTH, step, b"" if truth is None else truth.tobytes()))
            packed = readings.tobytes()
            for topic, start, stop in feeds:
                readings_out.send(seal(topic, Kind.READING, step, packed[start:stop]))

        published = (-1, 0)
        for tick in follower.ticks():
            if published != (tick.step, follower.roll_calls):
                publish(tick.step)
            # In lock-step it speaks ahead, as the nodes do, so that the next tick finds its frames waiting.
            if not bundle.manifest.period_s:
                publish(tick.step + 1)
                published = tick.step + 1, follower.roll_calls
        follower.say_goodbye()
