"""What a scenario with brokers and Modbus servers is told, and where its passwords may go."""

import json
import sys

import pytest

from byzobs import InputError, load_scenario, make_scenario, run
from byzobs.bundle.format import read_bundle
from byzobs.runlog.header import run_info
from byzobs.scenario.devices import connecting_nodes, require_devices_fit_containers, shared_server_warnings
from byzobs.scenario.write import write_scenario
from deploy.provision import provision
from sensor_node.runtime.start import serve_node
from tests.support import EXAMPLES, byzobs

PASSWORD = "c0rrect-h0rse"


def mqtt(broker="hub.example", **keys):
    return {"kind": "mqtt", "broker": broker, "topic": "t/{node}", **keys}


def star(drivers, f=1, edges=None, **settings):
    """Node i has driver i, and by default the node "#out" hears them all."""
    sensors = [{"nodes": [n], "C": [[1.0]], "driver": driver} for n, driver in enumerate(drivers, 1)]
    edges = edges or [(n, "#out") for n in range(1, len(drivers) + 1)]
    return make_scenario([[1.0]], edges, sensors, f=f, **settings)


PLC = {"kind": "modbus", "host": "plc.example", "register": 0}
APART = {"edges": [(1, "a"), (2, "b")]}
BOARDS = {"hosts": {1: "pi-1.example", 2: "pi-2.example"}}


@pytest.mark.parametrize(
    ("drivers", "settings", "warning"),
    [
        ([mqtt(), mqtt("mqtt://HUB.example:1883"), "ds18b20"], {}, "1, 2 share the MQTT broker hub.example:1883"),
        ([mqtt(), mqtt(), "ds18b20"], {"f": 2}, None),
        ([mqtt(), mqtt("other.example"), mqtt("hub.example:1884")], {}, None),
        ([mqtt(), mqtt()], APART, None),
        ([mqtt(), mqtt()], APART | {"adversaries": "total"}, "more than f = 1"),
        ([mqtt(), mqtt()], {"edges": [(1, 2), (2, 1)]}, "of the sources of 1, 2"),
        ([mqtt("localhost"), mqtt("127.0.0.1")], {}, "127.0.0.1:1883"),
        ([mqtt("localhost"), mqtt("localhost")], BOARDS, None),
        ([mqtt("localhost"), mqtt("pi-1.example")], BOARDS, "pi-1.example:1883"),
        ([PLC, PLC | {"unit": 2}], {}, "Modbus server plc.example:502"),
    ],
)
def test_a_server_that_can_lie_for_more_than_f_sources_is_named(drivers, settings, warning):
    warnings = shared_server_warnings(star(drivers, **settings))
    assert [warning in text for text in warnings] == [True] if warning else not warnings


def test_check_gives_that_warning_and_keeps_its_verdict():
    done = byzobs("check", EXAMPLES / "mqtt.toml", "--json")
    assert (done.returncode, json.loads(done.stdout)["verdict"]) == (0, "guaranteed")
    assert "share the MQTT broker 127.0.0.1:1883" in done.stdout + done.stderr


def test_a_password_reaches_only_the_private_manifest_of_its_node(tmp_path):
    (tmp_path / "password").write_text(f"{PASSWORD}\r\n")
    login = {"username": "u", "password_file": str(tmp_path / "password")}
    python = {"kind": "python", "entry": "a:b", "options": {"login": {"password": PASSWORD}}}
    publish = [{"nodes": ["#out"], "broker": "hub.example", "username": "u", "password": PASSWORD}]
    scenario = star([mqtt(username="u", password=PASSWORD), mqtt(**login), mqtt(), python], publish=publish)
    assert PASSWORD not in repr(run_info(scenario)) + repr(scenario)
    provision(scenario, bundles := tmp_path / "bundles")
    holders = [file for file in bundles.glob("*/*") if PASSWORD.encode() in file.read_bytes()]
    modes = {file.relative_to(bundles).as_posix(): file.stat().st_mode & 0o777 for file in holders}
    assert modes == {f"{node}/bundle.json": 0o600 for node in ("1", "2", "4", "#out")}
    assert read_bundle(bundles / "2").manifest.drivers[0]["password"] == PASSWORD
    assert read_bundle(bundles / "#out").manifest.publish[0]["topic"] == "byzobs/%23out"


def test_network_drivers_and_publish_survive_being_written(tmp_path):
    serial = {"kind": "modbus", "device": "ttyUSB0", "parity": "even", "register": 3, "data_type": "float32"}
    drivers = [mqtt("mqtts://[2001:DB8::7]", field="a.b", username="u", password=PASSWORD), PLC, serial]
    before = star(drivers, publish=[{"nodes": [1], "broker": "hub.example", "ca_file": "ca.pem", "units": "K"}])
    write_scenario(before, tmp_path / "copy.toml")
    after = load_scenario(tmp_path / "copy.toml")
    assert [sensor.drivers for sensor in after.sensors] == [sensor.drivers for sensor in before.sensors]
    assert after.publish == before.publish
    assert after.sensors[0].drivers[0]["broker"] == "[2001:db8::7]:8883"


@pytest.mark.parametrize(
    ("driver", "message"),
    [
        (mqtt(f"mqtt://user:{PASSWORD}@hub.example"), "holds a login"),
        (mqtt(username="u", password=[PASSWORD]), "password must be one line"),
        (mqtt(password=PASSWORD), "needs a user name"),
        (mqtt(username="u", password=PASSWORD, password_file="p"), "only one of"),
        (mqtt("http://hub.example"), "not an address"),
        (mqtt("hub.example:70000"), "from 1 to 65535"),
        (mqtt(tls=False, ca_file="ca.pem"), "tls is false"),
        (mqtt(topic="tele/+/SENSOR"), "wildcard"),
        (mqtt(topic=None), "topic is missing"),
        (mqtt(field=[3]), "path in the JSON"),
        (mqtt(field=["a", "b"]), "gives 2 values"),
        (PLC | {"device": "ttyUSB0"}, "give one of host"),
        (PLC | {"baud": 9600}, "for a serial line"),
        (PLC | {"register": 65535, "data_type": "float32"}, "from 0 to 65534"),
        (PLC | {"register": None}, "register is missing"),
        (PLC | {"word_order": "litle"}, "Did you mean 'little'"),
    ],
)
def test_a_bad_key_is_refused_without_showing_the_password(driver, message):
    with pytest.raises(InputError, match=rf"sensor 1 \(node 1\): driver: .*{message}") as refusal:
        star([driver])
    assert PASSWORD not in str(refusal.value)


def test_a_bad_file_of_credentials_is_named_when_the_bundles_are_made(tmp_path):
    (tmp_path / "ca.pem").write_text("-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----\n")
    with pytest.raises(InputError, match=r"ca\.pem: holds no certificate"):
        provision(star([mqtt(ca_file=tmp_path / "ca.pem")]), tmp_path / "bundles")
    with pytest.raises(InputError, match=r"password_file: .*absent"):
        provision(star([mqtt(username="u", password_file=tmp_path / "absent")]), tmp_path / "bundles")


@pytest.mark.parametrize(
    ("module", "scenario", "extra"),
    [
        ("paho.mqtt", lambda: star([mqtt("127.0.0.1:9")]), "mqtt"),
        ("paho.mqtt", lambda: star(["ds18b20"], publish=[{"nodes": [1], "broker": "127.0.0.1:9"}]), "mqtt"),
        ("pymodbus", lambda: star([PLC | {"host": "127.0.0.1:9"}]), "modbus"),
    ],
)
def test_a_missing_extra_is_named_before_anything_starts(tmp_path, monkeypatch, module, scenario, extra):
    monkeypatch.setitem(sys.modules, module, None)
    monkeypatch.setattr("signal.signal", lambda *_: None)
    with pytest.raises(InputError, match=rf"pip install 'byzobs\[{extra}\]'"):
        run(scenario(), out=tmp_path / "run.db")
    assert not (tmp_path / "run.db").exists()
    provision(scenario(), tmp_path / "bundles")  # which is for other machines
    with pytest.raises(InputError, match=rf"pip install 'byzobs\[{extra}\]'"):
        serve_node(read_bundle(tmp_path / "bundles/1"))


def test_containers_take_the_drivers_that_use_the_network():
    fit = star([mqtt(), PLC], edges=[(1, 3), (2, 3), (3, 4)], publish=[{"nodes": [4], "broker": "hub.example"}])
    require_devices_fit_containers(fit)
    assert connecting_nodes(fit) == {"1", "2", "4"}
    with pytest.raises(InputError, match=r"sensor 2 .* cannot reach a driver's device"):
        require_devices_fit_containers(star([mqtt(), {"kind": "modbus", "device": "ttyUSB0", "register": 0}]))
    with pytest.raises(InputError, match=r"write host\.docker\.internal:1883"):
        require_devices_fit_containers(star([mqtt("127.0.0.1")]))
