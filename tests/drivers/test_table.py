import pkgutil

import pytest

from byzobs import InputError, load_scenario, make_scenario
from byzobs.scenario.tables.driver import DRIVER_KINDS
from byzobs.scenario.write import write_scenario
from sensor_node.drivers.bank import open_driver
from sensor_node.drivers.driver import Driver
from tests.support import ROOT


def scenario(driver, rows=1, **settings):
    return make_scenario(
        [[1.0]], [(1, 2)], [{"nodes": [1], "C": [[1.0]] * rows, "driver": driver}], f=0, **settings
    )


def test_drivers_and_hosts_survive_being_written(tmp_path):
    (tmp_path / "probe.py").write_text('def read(**_):\n    """°C \\\\ \'"""\n    return 1\n')
    drivers = [
        "ds18b20",
        {"kind": "hwmon", "device": "lm75", "channel": "temp1_input", "offset": -0.5},
        {"kind": "iio", "device": "bme280", "channel": "in_humidityrelative_input", "timeout": 9},
        {"kind": "serial", "device": "ttyUSB0", "fields": [2, 1], "scale": [1, 10]},
        {"kind": "command", "run": "./probe --name 'a b'"},
        {"kind": "python", "entry": f"{tmp_path}/probe.py:read", "options": {"pins": [1, 2], "bus": {"id": "x"}}},
    ]
    before = scenario(
        drivers, 7, hosts={1: "Pi-1.example.", 2: "[2001:DB8::0:7]:7000", "coordinator": "2001:db8::8"}
    )
    write_scenario(before, tmp_path / "copy.toml")
    (tmp_path / "probe.py").unlink()
    after = load_scenario(tmp_path / "copy.toml")
    assert after.sensors[0].drivers == before.sensors[0].drivers
    assert after.sensors[0].drivers[3]["device"] == "/dev/ttyUSB0"
    assert (
        after.hosts
        == before.hosts
        == {"1": "pi-1.example", "2": "[2001:db8::7]:7000", "coordinator": "2001:db8::8"}
    )


@pytest.mark.parametrize(
    ("driver", "message"),
    [
        ({"kind": "DS18S20"}, "Did you mean 'ds18b20'"),
        ({"device": "x"}, "kind is missing"),
        (5, "kind is missing"),
        ({"kind": "ds18b20", "ofset": 1}, "Did you mean 'offset'"),
        ({"kind": "ds18b20", "scale": [1, 2]}, "needs 1"),
        ({"kind": "ds18b20", "scale": "2"}, "without quotes"),
        ({"kind": "ds18b20", "offset": float("nan")}, "not finite"),
        (["ds18b20", "ds18b20"], "gives 2 values per step, but C has 1 rows"),
        (["ds18b20"] * 65, "the limit is 64"),
        ({"kind": "hwmon", "device": "lm75"}, "channel is missing"),
        ({"kind": "iio", "device": "x", "channel": "../../name"}, "channel is"),
        ({"kind": "serial", "device": "/dev/x", "fields": [0]}, "from 1"),
        ({"kind": "command", "run": []}, "run is"),
        ({"kind": "command", "run": "echo 'open"}, "run is"),
        ({"kind": "python", "entry": "probe.py"}, "names no function"),
        ({"kind": "python", "entry": "absent.py:read"}, "no such file"),
        ({"kind": "python", "entry": "a.py:read", "source": "def ("}, "not valid Python"),
        ({"kind": "python", "entry": "a:b", "options": [1]}, "options must be"),
    ],
)
def test_a_bad_driver_is_refused_by_place(driver, message):
    with pytest.raises(InputError, match=rf"sensor 1 \(node 1\): driver: .*{message}"):
        scenario(driver)


@pytest.mark.parametrize("name", DRIVER_KINDS)
def test_every_kind_has_a_driver_and_is_in_the_manual(name):
    assert issubclass(pkgutil.resolve_name(f"sensor_node.drivers.{DRIVER_KINDS[name].implementation}"), Driver)
    assert f"| `{name}` |" in (ROOT / "docs/drivers.md").read_text()


def test_a_bundle_with_an_unknown_kind_is_refused():
    with pytest.raises(InputError, match="no driver kind 'canbus'"):
        open_driver({"kind": "canbus", "scale": [1.0], "offset": [0.0]}, in_order=False)
