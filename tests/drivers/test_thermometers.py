"""The example of docs/mqtt.md as real processes: four thermometers, a real broker, and a dashboard."""

import json
import signal

import psutil
import pytest

from tests.drivers.broker import Mosquitto
from tests.support import EXAMPLES, byzobs, wait_until

PASSWORD = "c0rrect-h0rse"


def thermometers(mosquitto, celsius):
    """The one on the shelf is broken."""
    mosquitto.publish("zigbee2mqtt/door", json.dumps({"battery": 97, "temperature": celsius + 0.1}))
    mosquitto.publish("zigbee2mqtt/shelf", json.dumps({"temperature": 85}))
    mosquitto.publish("tele/sofa/SENSOR", json.dumps({"DS18B20": {"Temperature": celsius}, "TempUnit": "C"}))
    mosquitto.publish("window/sensor/temperature/state", f"{celsius - 0.1:.2f}", retain=True)


def await_display(mosquitto, celsius):
    """Returns every estimate on the way."""
    heard = mosquitto.listen("byzobs/display")

    def shown():
        thermometers(mosquitto, celsius)
        latest = json.loads(heard[-1].payload) if heard else {}
        return latest.get("status") == "tracking" and abs(latest["estimate"][0] - celsius) < 0.12

    wait_until(shown, f"the display to show {celsius}", timeout_s=120)
    return [json.loads(message.payload) for message in heard]


@pytest.mark.slow
def test_the_display_is_right_despite_a_bad_thermometer_and_a_restart_of_the_broker(tmp_path, processes):
    with Mosquitto(tmp_path, login=("display", PASSWORD)) as mosquitto:
        secure = f'"localhost:{mosquitto.tls_port}"\nca_file = "localhost.pem"\nusername = "display"'
        text = (EXAMPLES / "mqtt.toml").read_text().replace("period = 10.0", "period = 0.05")
        text = text.replace('\nbroker = "127.0.0.1:1883"', f'\nbroker = {secure}\npassword = "{PASSWORD}"')
        (tmp_path / "room.toml").write_text(text.replace("127.0.0.1:1883", mosquitto.broker))
        run = processes.start("run", "room.toml", "--out", "room.db", "--json")

        estimates = await_display(mosquitto, 21.5)
        assert all(
            abs(at["estimate"][0] - 21.5) <= at["bound"][0] for at in estimates if at["status"] == "tracking"
        )
        assert estimates[-1]["sensor"] == "none"

        mosquitto.stop()
        mosquitto.start()
        assert await_display(mosquitto, 21.8)[-1]["step"] > estimates[-1]["step"]
        discovery = mosquitto.listen("homeassistant/#")  # the broker forgot these, and was told again
        wait_until(lambda: len(discovery) == 6, "the discovery messages")

        # Only the broker can say this of a node that was killed.
        availability = mosquitto.listen("byzobs/display/availability")
        wait_until(lambda: availability, "the stored availability")
        [display] = [
            child
            for child in psutil.Process(run.pid).children(recursive=True)
            if any(link.raddr and link.raddr.port == mosquitto.tls_port for link in child.net_connections())
        ]
        display.kill()
        wait_until(lambda: [message.payload for message in availability] == [b"online", b"offline"], "the will")
        run.send_signal(signal.SIGINT)
        printed = run.communicate(timeout=60)[0]

    assert byzobs("report", "room.db", "--out", "room.html", cwd=tmp_path).returncode == 0
    assert "zigbee2mqtt" in (tmp_path / "room.db").read_text(errors="replace")
    for file in (tmp_path / "room.db", tmp_path / "room.html", run.errors):
        assert PASSWORD not in file.read_text(errors="replace") + printed
