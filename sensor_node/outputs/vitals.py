"""A running node as the records that every output shows. Nothing is worked out until someone asks."""

import time
from collections.abc import Callable, Sequence
from time import monotonic

from byzobs.arrays import Floats
from byzobs.bundle.format import Bundle
from byzobs.follower import Follower
from byzobs.health import REASON_TEXTS, SENSOR_STATE_NAMES
from byzobs.wire.messages import STATUS_NAMES
from byzobs.wire.peer import Peer
from sensor_node.drivers.poller import Poller
from sensor_node.estimator.voter import Voter
from sensor_node.outputs.records import FEED_VERSION, DriverHealth, Estimate, Health


class Vitals:
    def __init__(
        self,
        bundle: Bundle,
        pollers: Sequence[Poller],
        follower: Follower,
        neighbours: Sequence[Peer],
        input: Callable[[], Floats | None] = lambda: None,
    ) -> None:
        self._bundle, self._pollers, self._follower, self._neighbours = bundle, pollers, follower, neighbours
        self.publishing: dict[str, Callable[[], str]] = {}  # each gives its present trouble
        self._input = input
        self._node: Voter | None = None
        self._stepped_s = monotonic()

    def note_step(self, node: Voter) -> None:
        self._node, self._stepped_s = node, monotonic()

    def estimate(self, node: Voter) -> Estimate:
        bound, condition = node.bound, node.condition
        return Estimate(
            version=FEED_VERSION,
            node=node.spec.name,
            step=node.step,
            time=time.time() - (monotonic() - self._stepped_s),
            status=STATUS_NAMES[node.status],
            states=node.spec.model.settings.states,
            estimate=node.estimate.tolist(),
            missing_readings=sum(poller.tally.missing for poller in self._pollers),
            bound=None if bound is None else bound.tolist(),
            reason=REASON_TEXTS[condition.reason],
            sensor=SENSOR_STATE_NAMES[condition.sensor],
            margin=int(condition.margin),
            filtered=node.filtered.tolist(),
            filtered_bound=None if node.filtered_bound is None else node.filtered_bound.tolist(),
            input=None if (latest := self._input()) is None else latest.tolist(),
        )

    def health(self) -> Health:
        bundle = self._bundle
        return Health(
            node=bundle.name,
            public_key=bundle.keys.public,
            fingerprint=bundle.manifest.fingerprint,
            latest=self.estimate(self._node) if self._node else None,
            idle_s=monotonic() - self._stepped_s,
            coordinated=self._follower.coordinated,
            links_up={peer.name: peer.link.up for peer in self._neighbours},
            rejected_frames={peer.name: peer.rejected for peer in self._neighbours},
            drivers=[driver_health(poller) for poller in self._pollers],
            publishing={place: trouble() for place, trouble in self.publishing.items()},
        )


def driver_health(poller: Poller) -> DriverHealth:
    tally, latest = poller.tally, poller.latest
    return DriverHealth(tally.label, tally.missing, tally.trouble, None if latest is None else latest.tolist())
