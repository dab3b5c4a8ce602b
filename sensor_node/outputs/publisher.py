"""[[publish]]: a node's estimates, sent to an MQTT broker."""

import hashlib
import logging
from collections.abc import Sequence
from time import monotonic

import msgspec

from byzobs.bundle.format import MANIFEST_FILE, Bundle, damaged
from byzobs.bundle.specs import SharedModel
from sensor_node.drivers.broker import BrokerConnection, Login
from sensor_node.estimator.voter import Voter
from sensor_node.outputs.home_assistant import discovery_messages, display_decimals
from sensor_node.outputs.vitals import Vitals

_QUIET_S = 600.0  # between two warnings of the same trouble

logger = logging.getLogger("byzobs")


class PublishSpec(Login, frozen=True, kw_only=True):
    topic: str
    home_assistant: bool = False
    units: tuple[str, ...] = ()


def open_publishers(bundle: Bundle, model: SharedModel, vitals: Vitals) -> list["Publisher"]:
    manifest, states = bundle.manifest, model.settings.states
    try:
        specs = msgspec.convert(manifest.publish, list[PublishSpec])
        if any(len(spec.units) not in (0, len(states)) for spec in specs):
            raise ValueError("its units do not fit the states")
    except ValueError as error:
        raise damaged(bundle.folder / MANIFEST_FILE, error) from None
    decimals = display_decimals(model)
    return [Publisher(spec, bundle, states, decimals, vitals) for spec in specs]


class Publisher:
    """Estimates are not retained, so a late subscriber is never told `tracking` by a node that has since died."""

    def __init__(
        self, spec: PublishSpec, bundle: Bundle, states: Sequence[str], decimals: Sequence[int], vitals: Vitals
    ) -> None:
        self._topic, self._vitals = spec.topic, vitals
        self._warned = False
        self._next_warning_s: dict[str, float] = {}
        availability = f"{spec.topic}/availability"
        greeting = [(availability, b"online")]
        if spec.home_assistant:
            greeting += discovery_messages(
                bundle.name, states, spec.units, decimals, spec.topic, availability, bundle.manifest.period_s
            )
        # With the same id as before, a new connection ends the old one, whose will then cannot come after it.
        # The key tells this node from one of the same id at another site.
        client_id = f"byzobs{hashlib.sha256((bundle.keys.public + spec.topic).encode()).hexdigest()[:16]}"
        self._connection = BrokerConnection(spec, client_id, greeting=greeting, will=(availability, b"offline"))
        vitals.publishing[f"{spec.topic} at {spec.broker}"] = lambda: self._connection.trouble

    def publish(self, node: Voter) -> None:
        self._connection.send(self._topic, msgspec.json.encode(self._vitals.estimate(node)))
        if self._connection.tried.is_set():
            self._log(self._connection.trouble)

    def close(self) -> None:
        self._connection.close()

    def _log(self, trouble: str) -> None:
        if trouble and monotonic() >= self._next_warning_s.get(trouble, 0.0):
            logger.warning("publishing to %s: the node %s. It keeps trying.", self._topic, trouble)
            self._warned, self._next_warning_s[trouble] = True, monotonic() + _QUIET_S
        elif not trouble and self._warned:
            logger.info("Publishing to %s works again.", self._topic)
            self._warned = False
