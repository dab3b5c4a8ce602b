"""Nodes in containers read from a real MQTT broker on their host, and publish to it.

The host is an engine in a network namespace of its own, so the broker opens no port on this machine.
"""

import json
import secrets
import shutil
import subprocess
from contextlib import contextmanager

import pytest
import tomli_w
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from tests.containers.project import Project
from tests.containers.support import ON_DOCKER, PATIENCE_S, call, things_labelled
from tests.support import BYZOBS, byzobs, wait_until

pytestmark = [*ON_DOCKER, pytest.mark.alone]
PROBES = {"1": 21.0, "2": 85.0, "3": 21.0}
PASSWORD = secrets.token_hex(8)


@pytest.fixture
def client(hosts, tmp_path_factory):
    """Connected to a broker that demands the password. The test reaches it through a Unix socket."""
    if not shutil.which("mosquitto_passwd"):
        pytest.skip("mosquitto is not installed")
    folder = tmp_path_factory.mktemp("mqtt")
    call("mosquitto_passwd", "-c", "-b", folder / "logins", "byzobs", PASSWORD)
    settings = f"user root\npassword_file {folder}/logins\nlistener 1883\nlistener 0 {folder}/socket\n"
    (folder / "settings").write_text(settings)
    with subprocess.Popen([*hosts[0].enter, "mosquitto", "-c", folder / "settings"]) as broker:
        try:
            wait_until((folder / "socket").exists, "mosquitto to listen")
            client = Client(CallbackAPIVersion.VERSION2, transport="unix", reconnect_on_failure=False)
            client.username_pw_set("byzobs", PASSWORD)
            client.connect(str(folder / "socket"))
            yield client
        finally:
            broker.kill()


def write_scenario(folder):
    (folder / "password.txt").write_text(PASSWORD)
    login = {"broker": "host.docker.internal", "username": "byzobs", "password_file": "password.txt"}
    scenario = {
        "f": 1,
        "plant": {"A": [[1.0]], "Q": 0.01},
        "network": {"edges": [[probe, "display"] for probe in PROBES]},
        "sensor": [
            {
                "nodes": list(PROBES),
                "C": [[1.0]],
                "R": 0.01,
                "driver": {"kind": "mqtt", "topic": "probe/{node}", **login},
            }
        ],
        "publish": [{"nodes": ["display"], "topic": "trusted", **login}],
        "run": {"period": 0.5, "endless": True},
    }
    (folder / "house.toml").write_text(tomli_w.dumps(scenario))
    return folder / "house.toml"


@contextmanager
def under_compose(scenario, image, _):
    folder = scenario.parent
    assert byzobs("compose", scenario, "--out", folder / "docker-compose.yml").returncode == 0
    project = Project(folder, "", image)
    try:
        project.compose("up", "--detach")
        yield
    finally:
        print(project.compose("logs", "--tail", "10"))
        project.compose("down", "--volumes")


@contextmanager
def under_the_launcher(scenario, _, host):
    command = [*host.enter, *BYZOBS, "run", scenario, "--launcher", "docker"]
    with subprocess.Popen(command, cwd=scenario.parent) as run:
        try:
            yield
        finally:
            run.terminate()
    assert things_labelled("byzobs.run") == []


def under_swarm(scenario, image, host):
    return host.deployed(scenario, image, "house", scenario.parent)


@pytest.mark.parametrize("running", [under_compose, under_the_launcher, under_swarm])
def test_the_display_publishes_what_the_sound_probes_read(running, hosts, client, image, tmp_path, monkeypatch):
    def is_right():
        for probe, value in PROBES.items():
            client.publish(f"probe/{probe}", str(value))
        assert client.loop(0.5) == 0
        return heard.get("status") == "tracking" and heard["estimate"] == [pytest.approx(21, abs=0.1)]

    monkeypatch.setenv("BYZOBS_IMAGE", image)
    monkeypatch.setenv("DOCKER_HOST", hosts[0].docker[-1])
    heard = {}
    client.on_message = lambda _, __, message: heard.update(json.loads(message.payload))
    client.subscribe("trusted")
    with running(write_scenario(tmp_path), image, hosts[0]):
        wait_until(is_right, "the trusted value", PATIENCE_S)
    files = [file for file in tmp_path.rglob("*") if file.is_file() and file.parent.name != "secrets"]
    assert [file.name for file in files if PASSWORD.encode() in file.read_bytes()] == ["password.txt"]
