"""The fleet commands, as far as they go without a board."""

import hashlib
import re
import shutil
import subprocess
import sys
import zipfile

import msgspec
import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

from byzobs import InputError, load_scenario
from deploy.fleet.boards import read_boards
from deploy.fleet.commands import fleet
from deploy.fleet.survey import Installed, Survey, service_status
from deploy.fleet.units import RELEASES, unit_name, unit_text
from deploy.fleet.wheels import pack_byzobs
from deploy.provision import provision
from sensor_node.board import service_name
from tests.fleet.network import provision_probes
from tests.support import EXAMPLES

PI = Survey("aarch64", (3, 11), "2.36", True, [], {})


@pytest.fixture(scope="module")
def bundles(tmp_path_factory):
    provision(load_scenario(EXAMPLES / "raspberry-pi.toml"), folder := tmp_path_factory.mktemp("bundles"))
    return folder


@given(st.sets(st.text(min_size=1, max_size=64) | st.text("a-./ %", min_size=1, max_size=3)))
def test_any_ids_give_distinct_names_that_are_no_syntax(names):
    services = {service_name(name) for name in names}
    assert len(services) == len(names)
    assert all(re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,63}", service) for service in services)


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd is not installed")
def test_systemd_accepts_the_units(bundles, tmp_path):
    node, coordinator = (service.manifest for service in read_boards(bundles, (), ())["pi-10.example"])
    odd = msgspec.structs.replace(node, name='%i $X \\ "', drivers=[{"kind": "serial"}])
    for manifest in (node, coordinator, odd):
        text = unit_text(manifest, "r", ("::", 9464)).replace(f"{RELEASES}/r/bin/byzobs", "/bin/true")
        (tmp_path / unit_name(manifest.name)).write_text(text)
        assert ("PrivateDevices" in text) == (manifest is not odd)
    done = subprocess.run(["systemd-analyze", "verify", *tmp_path.iterdir()], capture_output=True, text=True)
    assert (done.returncode, "byzobs" in done.stderr) == (0, False), done.stderr


def test_the_wheel_is_the_same_each_time_and_runs_a_node_without_what_boards_lack(bundles, tmp_path):
    first = hashlib.sha256(pack_byzobs(tmp_path).read_bytes()).digest()
    wheel = pack_byzobs(tmp_path)
    assert hashlib.sha256(wheel.read_bytes()).digest() == first
    assert "deploy/fleet/playbooks/install.yml" in zipfile.ZipFile(wheel).namelist()
    program = (
        f"import sys; sys.path.insert(0, {str(wheel)!r}); sys.modules.update(docker=None, matplotlib=None)\n"
        "import sensor_node.commands, sensor_node.doctor, sensor_node.runtime.start, sensor_node.drivers.lines\n"
        "assert not {'networkx', 'rich', 'scipy.signal', 'prometheus_client'} & sys.modules.keys()\n"
        "import coordinator.commands, plant_sim.commands; print(coordinator.__file__)"
    )
    assert str(wheel) in subprocess.check_output([sys.executable, "-c", program], text=True, cwd=tmp_path)


def test_boards_are_chosen_by_id(bundles):
    chosen = read_boards(bundles, ["9", "10", "coordinator"], ["9"])
    assert {host: [service.name for service in own] for host, own in chosen.items()} == {
        "pi-10.example": ["10", "coordinator"]
    }
    with pytest.raises(InputError, match="11 is not part of this fleet"):
        read_boards(bundles, ["11"], [])


def test_what_names_no_board_is_refused_before_any_connection(tmp_path):
    loopback = provision_probes(tmp_path)
    for arguments, message in [
        (["install", loopback], "would run on loopback"),
        (["remove", tmp_path / "absent"], "holds no bundles"),
        (["status", loopback, "--user", "{{ x }}"], "not a login name"),
        (["remove", loopback, "3"], "use --only"),
        (["wheels", "--out", tmp_path, "--python", "3.9"], "3.11 or later"),
    ]:
        with pytest.raises(InputError, match=message):
            CliRunner().invoke(fleet, list(map(str, arguments)), catch_exceptions=False)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"machine": "32-bit"}, "64-bit"),
        ({"glibc": ""}, "glibc"),
        ({"python": (3, 9)}, "3.11"),
        ({"systemd": False}, "systemd"),
    ],
)
def test_an_unfit_board_is_told_why(change, reason):
    assert PI.unfitness() == ""
    assert reason in msgspec.structs.replace(PI, **change).unfitness()


def test_status_notices_another_bundle_and_a_doctor_that_gives_nonsense(bundles):
    [service] = read_boards(bundles, ["1"], [])["pi-1.example"]

    def problems(**installed):
        survey = msgspec.structs.replace(PI, services={"1": Installed(**installed)})
        return " ".join(service_status("pi-1.example", service, survey).problems)

    sound = {"unit": "[Unit]", "files": service.digests(), "state": "active", "doctor": '{"findings": []}'}
    assert problems(**sound) == ""
    assert "not installed" in problems()
    assert "another bundle" in problems(**sound | {"files": {}})
    assert "not running" in problems(**sound | {"state": "failed"})
    assert "no answer" in problems(**sound | {"doctor": "[" * 9999})
