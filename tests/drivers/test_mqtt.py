"""The mqtt driver: what it makes of a payload, and how it behaves against a real broker."""

import json
import math
import re
import socket
import tracemalloc
from contextlib import contextmanager, suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sensor_node.drivers.broker import MAX_PAYLOAD_BYTES
from sensor_node.drivers.driver import Missing
from sensor_node.drivers.mqtt import parse_payload
from tests.drivers.broker import Mosquitto, make_certificate
from tests.drivers.reading import polling, read
from tests.support import wait_until

TASMOTA = b'{"Time":"2026-01-05T10:00:00","DS18B20-2":{"Temperature":19.5},"PMS":{"PM2.5":7},"E":{"Power":[3,4]}}'


@pytest.fixture
def mosquitto(tmp_path):
    with Mosquitto(tmp_path) as broker:
        yield broker


@contextmanager
def subscribed(broker, **entry):
    with polling(in_order=False, kind="mqtt", broker=broker, topic="t/{node}", **entry) as poller:
        read(poller)
        yield poller


@contextmanager
def in_lock_step(broker):
    """Its first read is under way."""
    with polling(kind="mqtt", broker=broker, topic="t/7") as poller:
        poller.request()
        wait_until(lambda: (link := poller._driver._connection) and not link.trouble, "the subscription")
        yield poller


def next_news(poller):
    """The next reading, or the next trouble."""
    missing = poller.tally.missing

    def news():
        values = read(poller)
        return values if None not in values else poller.tally.missing > missing and poller.tally.trouble

    return wait_until(news, "a reading")


def delivered(mosquitto, poller, payload):
    """Send it until the driver, which may still be connecting, has it."""
    wait_until(lambda: mosquitto.publish("t/7", payload) or read(poller) == [float(payload)], payload)


@pytest.mark.parametrize(
    ("payload", "paths", "values"),
    [
        (b"21.50", [], [21.5]),
        (b' "-3e1"\r\n', [], [-30]),
        (b'{"battery":97,"temperature":21.5,"humidity":"40"}', ["temperature", "humidity"], [21.5, 40]),
        (b'{"a":NaN,"b":2}', ["a", "b", "c"], [math.nan, 2, math.nan]),
        (TASMOTA, ["DS18B20-2.Temperature", "PMS.PM2.5", "E.Power.1"], [19.5, 7, 4]),
    ],
)
def test_the_payloads_of_common_firmware(payload, paths, values):
    assert parse_payload(payload, paths) == pytest.approx(values, nan_ok=True)


@pytest.mark.parametrize("payload", [b"unavailable", b"unknown", b"nan", b"None", b"", b"21,5", b"1e999", b"\xff"])
def test_what_is_no_number_is_missing(payload):
    for wrapped, paths in ((payload, []), (payload, ["t"]), (b'{"t":"%s"}' % payload, ["t"])):
        with pytest.raises(Missing):
            parse_payload(wrapped, paths)


@pytest.mark.parametrize(
    "value", ["null", "true", "[1]", '{"t":1}', "9" * 5000, "[" * 60_000], ids=lambda v: v[:7]
)
def test_a_field_that_is_no_number_is_missing(value):
    with pytest.raises(Missing):
        parse_payload(b'{"t":%s}' % value.encode(), ["t"])


_JSON = st.recursive(
    st.none() | st.floats() | st.integers() | st.text("1.e", max_size=4),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text("a.0", max_size=2), inner, max_size=2),
    max_leaves=4,
)


@given(st.binary() | _JSON.map(lambda value: json.dumps(value).encode()), st.lists(st.text("a.0", max_size=3)))
def test_any_payload_gives_one_value_per_field_or_is_missing(payload, paths):
    with suppress(Missing):
        values = parse_payload(payload, paths)
        assert len(values) == max(1, len(paths))
        assert any(map(math.isfinite, values))


def test_a_stored_message_is_not_a_reading_but_a_live_one_with_the_retain_flag_is(mosquitto):
    mosquitto.publish("t/7", "85", retain=True)
    with in_lock_step(mosquitto.broker) as poller:
        mosquitto.publish("t/7", "21", retain=True)
        assert wait_until(lambda: read(poller)[0], "a reading") == 21


def test_each_message_is_used_once_and_silence_is_no_fault_until_the_timeout(mosquitto):
    with subscribed(mosquitto.broker, scale=2) as poller:
        wait_until(lambda: not poller._driver._connection.trouble, "the subscription")
        missing = poller.tally.missing
        mosquitto.publish("t/7", "10")
        assert next_news(poller) == [20]
        assert [read(poller) for _ in range(3)] == [[None]] * 3
        assert poller.tally.missing == missing
    with subscribed(mosquitto.broker, timeout=0.05) as poller:
        wait_until(lambda: read(poller) and "no message within 0.05 s" in poller.tally.trouble, "the timeout")


def test_lock_step_takes_the_messages_in_order(mosquitto):
    with in_lock_step(mosquitto.broker) as poller:
        for payload in ("1", "unavailable", "3"):
            mosquitto.publish("t/7", payload)
        wait_until(lambda: read(poller) == [1], "the first")
        assert (read(poller), read(poller)) == ([None], [3])


def test_an_oversized_message_is_missing_and_is_never_held_in_memory(mosquitto):
    # Packets written by hand, since a client would make copies here: CONNECT, and PUBLISH of 16 MiB.
    connect = b"\x10\x0d\0\4MQTT\4\2\0\0\0\1x"
    packets = connect + b"\x30\x80\x80\x80\x08" + b"\0\3t/72".ljust(2**24)
    with subscribed(mosquitto.broker) as poller, socket.create_connection(("127.0.0.1", mosquitto.port)) as sender:
        delivered(mosquitto, poller, "1")
        tracemalloc.start()
        try:
            sender.sendall(packets)
            wait_until(lambda: read(poller) and f"{MAX_PAYLOAD_BYTES:,} bytes" in poller.tally.trouble, "it")
            assert tracemalloc.get_traced_memory()[1] < 2**21
        finally:
            tracemalloc.stop()
        delivered(mosquitto, poller, "3")


def test_it_finds_a_broker_that_starts_late_and_one_that_restarts(mosquitto):
    mosquitto.stop()
    with subscribed(mosquitto.broker) as poller:
        assert "Connection refused" in next_news(poller)
        for payload in ("1", "2"):
            mosquitto.start()
            delivered(mosquitto, poller, payload)
            mosquitto.stop()
            wait_until(lambda: read(poller) and mosquitto.broker in poller.tally.trouble, "the loss")


def test_tls_and_a_password(tmp_path):
    (tmp_path / "password").write_text("s3 cret\n")
    with Mosquitto(tmp_path, login=("probe", "s3 cret")) as mosquitto:
        broker = f"localhost:{mosquitto.tls_port}"
        sound = {"username": "probe", "password_file": tmp_path / "password", "ca_file": mosquitto.certificate}
        with subscribed(broker, **sound) as poller:
            delivered(mosquitto, poller, "1")
        for address, change, reason in [
            (broker, {"password_file": None, "password": "s3 wrong"}, "Not authorized"),
            (broker, {"ca_file": make_certificate(tmp_path, "other.example")[0]}, "self.signed"),
            (broker, {"ca_file": None, "tls": True}, "self.signed"),
            (f"127.0.0.1:{mosquitto.tls_port}", {}, "mismatch"),
            (broker, {"ca_file": None}, "TLS"),
        ]:
            with subscribed(address, **sound | change) as poller:
                wait_until(lambda p=poller, r=reason: read(p) and re.search(r, p.tally.trouble), reason)
                assert "s3" not in poller.tally.trouble + poller.tally.label
