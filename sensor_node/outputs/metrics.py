"""The optional Prometheus endpoint."""

import math
import socket
import threading
from collections.abc import Iterator, Mapping
from http.server import HTTPServer
from typing import Any

from prometheus_client import CollectorRegistry, Metric, MetricsHandler
from prometheus_client.registry import Collector

from byzobs.errors import RunError
from byzobs.health import REASON_TEXTS, SENSOR_STATE_NAMES
from byzobs.wire.messages import STATUS_NAMES, Status
from sensor_node.outputs.records import Health
from sensor_node.outputs.vitals import Vitals

_REFRESH_S = 0.5
_SILENT_CALLER_S = 2.0


class Metrics(Collector):
    """Serves one caller at a time from a snapshot, so that scrapes cannot multiply threads or touch the node."""

    def __init__(self, host: str, port: int, vitals: Vitals) -> None:
        self._vitals = vitals
        self._health = vitals.health()
        self._next_refresh_s = 0.0
        registry = CollectorRegistry()
        registry.register(self)

        class Server(HTTPServer):
            address_family = socket.AF_INET6 if ":" in host else socket.AF_INET

            def handle_error(self, *_: Any) -> None:
                """A caller's mistake is nothing for the node's log."""

        handler = type("Handler", (MetricsHandler,), {"registry": registry, "timeout": _SILENT_CALLER_S})
        try:
            self._server = Server((host, port), handler)
        except OSError as error:
            raise RunError(
                f"Cannot serve metrics on {host}:{port} ({error.strerror}). Give --metrics another address."
            ) from None
        threading.Thread(target=self._server.serve_forever, name="metrics", daemon=True).start()

    def refresh(self, now: float) -> None:
        if now >= self._next_refresh_s:
            self._next_refresh_s = now + _REFRESH_S
            self._health = self._vitals.health()

    def collect(self) -> Iterator[Metric]:
        health = self._health
        for name, kind, meaning, label, values in _families(health):
            metric = Metric(f"byzobs_{name}", meaning, kind)
            for key, value in values.items():
                labels = {"node": health.node} | ({label: key} if label else {})
                sample = metric.name + "_total" * (kind == "counter")
                metric.add_sample(sample, labels, math.nan if value is None else float(value))
            yield metric


def _families(health: Health) -> Iterator[tuple[str, str, str, str, Mapping[str, float | None]]]:
    """Name, type, meaning, label, and the value for each of the label's values."""
    yield "idle_seconds", "gauge", "Time since the last step", "", {"": health.idle_s}
    yield "coordinated", "gauge", "1 while the coordinator ticks", "", {"": health.coordinated}
    yield "link_up", "gauge", "1 while an in-neighbour is connected", "neighbour", health.links_up
    yield "rejected_frames", "counter", "Frames that broke the protocol", "neighbour", health.rejected_frames
    missing = {str(number): driver.missing for number, driver in enumerate(health.drivers, 1)}
    yield "missing_readings", "counter", "Readings that failed", "driver", missing
    publishing = {place: not trouble for place, trouble in health.publishing.items()}
    yield "publishing", "gauge", "1 while the broker of a [[publish]] table is connected", "to", publishing
    if latest := health.latest:
        yield "step", "gauge", "The step of the estimate", "", {"": latest.step}
        statuses = {name: name == latest.status for name in STATUS_NAMES[: Status.DOWN]}
        yield "status", "gauge", "1 for the node's present status", "status", statuses
        yield "estimate", "gauge", "The estimate", "state", dict(zip(latest.states, latest.estimate, strict=True))
        bounds = {} if latest.bound is None else dict(zip(latest.states, latest.bound, strict=True))
        yield "bound", "gauge", "The half-width of the estimate's error bound", "state", bounds
        filtered, widths = (
            dict(zip(latest.states, each or (), strict=False)) for each in (latest.filtered, latest.filtered_bound)
        )
        yield "filtered", "gauge", "The estimate after the latest readings", "state", filtered
        yield "filtered_bound", "gauge", "The half-width of that estimate's error bound", "state", widths
        reasons = {text: text == latest.reason for text in REASON_TEXTS if text}
        yield "reason", "gauge", "1 for the reason why the node is not tracking", "reason", reasons
        sensor = {name: name == latest.sensor for name in SENSOR_STATE_NAMES}
        yield "sensor", "gauge", "1 for the present state of the node's sensor", "sensor", sensor
        yield "margin", "gauge", "How many more neighbours may fail", "", {"": latest.margin}
