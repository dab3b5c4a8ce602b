"""A small endless network on loopback, started by hand: 1, 2 and 3 have probes, and 4 hears them."""

from byzobs import make_scenario
from deploy.provision import provision
from tests.drivers.devices import put, w1_slave


def provision_probes(folder, A=1.0, **settings):
    """Returns the folder of the bundles. Node i's probe is folder/28-0i."""
    sensors = []
    for node in (1, 2, 3):
        put(folder / f"28-0{node}/w1_slave", w1_slave(21.5))
        driver = {"kind": "ds18b20", "device": f"{folder}/28-0{node}", "timeout": 60}
        sensors.append({"nodes": [node], "C": [[1.0]], "driver": driver})
    settings = {"endless": True, "period": 0.05, "states": ['°C "air"'], **settings}
    provision(make_scenario([[A]], [(1, 4), (2, 4), (3, 4)], sensors, f=1, **settings), folder / "bundles")
    return folder / "bundles"


def first(estimates, condition, most=3000):
    for estimate, _ in zip(estimates, range(most), strict=False):
        if condition(estimate):
            return estimate
    raise AssertionError("no such estimate came")


def near(celsius):
    return lambda latest: latest.status == "tracking" and abs(latest.estimate[0] - celsius) < 1e-6
