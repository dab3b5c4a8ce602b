"""[[publish]]: the table, the messages for Home Assistant, and a node whose broker is slow or gone."""

import json
import re
import signal
import socket
from contextlib import closing
from types import SimpleNamespace

import jinja2
import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from byzobs import InputError, make_scenario
from sensor_node import Estimate
from sensor_node.outputs.home_assistant import discovery_messages
from sensor_node.outputs.publisher import Publisher, PublishSpec
from tests.drivers.broker import Mosquitto
from tests.support import wait_until

# The keys of an MQTT sensor that Home Assistant documents and that byzobs may use, with their types.
SCHEMA = {
    "availability_topic": str,
    "device": dict,
    "entity_category": str,
    "expire_after": int,
    "name": str,
    "origin": dict,
    "state_class": str,
    "state_topic": str,
    "unique_id": str,
    "unit_of_measurement": str,
    "value_template": str,
}
DISCOVERY_TOPIC = re.compile(r"homeassistant/sensor/[a-zA-Z0-9_-]+/[a-zA-Z0-9_-]+/config")
TRACKING = Estimate(1, "7", 3, 0.0, "tracking", ("a", "b"), [21.4837291, -3], 0, [0.25, None], "", "ok", 2)


def publisher(broker, states=1, **spec):
    """Its `publish` takes a step in place of a node."""
    vitals = SimpleNamespace(estimate=lambda step: {"step": step, "estimate": [0.125] * states}, publishing={})
    return closing(Publisher(PublishSpec(broker=broker, topic="out", **spec), "7", ["x"], 1.0, vitals))


def shown(estimate):
    """What each entity of the dashboard shows, by its name."""
    configs = [json.loads(payload) for _, payload in discovery_messages("7", ["a", "b"], ["°C", ""], "t", "u", 1)]
    message = json.loads(msgspec.json.encode(estimate))
    render = jinja2.Environment(undefined=jinja2.StrictUndefined).from_string
    return {config["name"]: render(config["value_template"]).render(value_json=message) for config in configs}


@pytest.mark.slow
@settings(max_examples=30)
@given(st.text(min_size=1), st.lists(st.text() | st.text("a-_ ", max_size=2), unique=True, max_size=3))
def test_discovery_follows_home_assistants_schema_whatever_the_names(node, states):
    messages = list(discovery_messages(node, states, ["°C"] * len(states), f"byzobs/{node}", "alive", 0.5))
    configs = [json.loads(payload) for _, payload in messages]
    assert all(DISCOVERY_TOPIC.fullmatch(topic) for topic, _ in messages)
    assert len({topic for topic, _ in messages}) == len({c["unique_id"] for c in configs}) == 2 * len(states) + 4
    for config in configs:
        assert all(type(value) is SCHEMA[key] for key, value in config.items())
        assert config["state_topic"] == f"byzobs/{node}"
        assert config["device"].keys() == {"identifiers", "name", "manufacturer"}
        assert config["origin"]["name"]
        assert config.get("state_class", "measurement") == "measurement"
        assert config.get("entity_category", "diagnostic") == "diagnostic"


def test_the_dashboard_shows_an_estimate_only_while_the_node_is_tracking():
    numbers = {"a": "21.48373", "a bound": "0.25", "b": "-3", "b bound": "None", "Margin": "2"}
    assert shown(TRACKING) == numbers | {"Status": "tracking", "Reason": "no problem", "Sensor": "ok"}
    degraded = shown(msgspec.structs.replace(TRACKING, status="degraded", reason="still settling", bound=None))
    assert [degraded[name] for name in ("a", "a bound", "Reason")] == ["None", "None", "still settling"]


def test_a_late_subscriber_gets_the_discovery_and_the_availability_but_no_old_estimate(tmp_path):
    with Mosquitto(tmp_path) as mosquitto:
        early = mosquitto.listen("#")
        with publisher(mosquitto.broker, home_assistant=True) as node:
            node.publish(5)
        wait_until(lambda: early and early[-1].payload == b"offline", "the farewell")
        assert (early[0].payload, json.loads(early[-2].payload)["step"]) == (b"online", 5)
        late = mosquitto.listen("#")
        mosquitto.publish("end", "")
        wait_until(lambda: late and late[-1].topic == "end", "all that was stored")
    stored = {message.topic: message.payload for message in late[:-1]}
    assert stored.pop("out/availability") == b"offline"
    assert len(stored) == 6
    assert all(map(DISCOVERY_TOPIC.fullmatch, stored))


def test_a_broker_that_has_stopped_reading_holds_up_no_step_and_fills_no_memory(tmp_path):
    """40 MB is more than the sockets hold, so a send that could block would block for ever."""
    with Mosquitto(tmp_path) as mosquitto, publisher(mosquitto.broker, states=7000) as node:
        heard = mosquitto.listen("out")
        wait_until(lambda: node.publish(0) or heard, "the first estimate")
        mosquitto.process.send_signal(signal.SIGSTOP)
        for step in range(1, 1000):
            node.publish(step)
        mosquitto.process.send_signal(signal.SIGCONT)
        wait_until(lambda: json.loads(heard[-1].payload)["step"] == 999, "the newest estimate")
    assert len(heard) < 600


def test_a_server_that_never_answers_holds_up_no_step_and_no_exit():
    with socket.create_server(("127.0.0.1", 0)) as silent:
        with publisher(f"127.0.0.1:{silent.getsockname()[1]}") as node:
            for step in range(1000):
                node.publish(step)
        assert len(node._connection._waiting) < 100


def test_a_dead_broker_is_logged_once_and_shows_in_the_health(tmp_path, caplog):
    with Mosquitto(tmp_path) as mosquitto:
        mosquitto.stop()
        with publisher(mosquitto.broker) as node:
            wait_until(lambda: node.publish(0) or caplog.records, "a warning")
            for step in range(100):
                node.publish(step)
            assert "Connection refused" in node._vitals.publishing[f"out at {mosquitto.broker}"]()
    assert caplog.text.count("Connection refused") == 1


def scenario(*tables):
    return make_scenario([[1.0]], [(1, "a+b"), (1, 2)], {1: [[1.0]]}, f=0, publish=list(tables))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"nodes": []}, "nodes is missing"),
        ({"nodes": [9]}, "node 9 is not in the network"),
        ({"broker": None}, "broker is missing"),
        ({"topic": "one"}, "as node 1 does already"),
        ({"topic": "a/#"}, "wildcard"),
        ({"topic": "$SYS/{node}"}, "starts with"),
        ({"home_assistant": "yes"}, "true or false"),
        ({"homeassistant": True}, "Did you mean 'home_assistant'"),
        ({"units": ["°C", "%"]}, "one per state"),
    ],
)
def test_a_bad_table_is_refused_by_place(change, message):
    with pytest.raises(InputError, match=f"publish 1: .*{message}"):
        scenario({"nodes": [1, 2], "broker": "hub.example"} | change)
