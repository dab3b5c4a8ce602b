"""What `provision` and `doctor` tell an operator to do next."""

import socket

import pytest
from click.testing import CliRunner

from byzobs.cli import main
from byzobs.wire.transport.keys import Contact
from sensor_node import doctor
from tests.support import CASES


def test_provision_names_the_processes_to_restart(tmp_path):
    def advice(old="", new=""):
        scenario.write_text(scenario.read_text().replace(old, new))
        done = CliRunner().invoke(main, ["provision", str(scenario), "--out", str(tmp_path / "bundles")])
        assert done.exit_code == 0, done.output
        return [line.partition(". ")[0] for line in done.stdout.splitlines() if line.startswith("Restart")]

    scenario = tmp_path / "scenario.toml"
    scenario.write_text((CASES / "seven-nodes.toml").read_text())
    assert advice() == advice() == []
    assert advice("value = 0.001", "value = 0.002") == ["Restart: 1, coordinator"]
    assert advice("steps = 40", "steps = 30") == ["Restart: every process"]


@pytest.mark.parametrize(
    ("host", "in_a_container", "cure"),
    [
        ("sensor-5", True, "Its container is stopped"),
        ("sensor-5", False, "Correct the name"),
        ("shed.example", True, "Correct the name"),
        ("shed.local", False, "Check that it has power"),
    ],
)
def test_a_name_that_does_not_resolve_is_not_always_a_wrong_one(monkeypatch, host, in_a_container, cure):
    def unknown(*_, **__):
        raise socket.gaierror

    monkeypatch.setattr(socket, "getaddrinfo", unknown)
    monkeypatch.setenv("container", "docker")
    if not in_a_container:
        monkeypatch.delenv("container")
    assert doctor._knock(Contact(host, 7000, ""))[1].startswith(cure)
