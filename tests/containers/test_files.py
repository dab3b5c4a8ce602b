"""What `byzobs compose` writes, and what is refused. None of this needs an engine."""

import io
import os
import re
import subprocess
import tomllib
import zipfile
from pathlib import Path

import numpy as np
import pytest
import tomli_w
import yaml
from hypothesis import given
from hypothesis import strategies as st

from byzobs.bundle.format import read_bundle
from byzobs.errors import InputError
from byzobs.faults import Fault
from byzobs.scenario.load import load_scenario
from deploy.containers.launcher import is_unplugging
from deploy.containers.services import service_names
from deploy.containers.writers import stack
from deploy.containers.writers.compose_file import compose_text
from deploy.containers.writers.scenario_files import scenario_mounts
from deploy.containers.writers.yaml_text import as_yaml
from tests.containers.closed_loop import write_closed_loop
from tests.containers.support import call, compose_command
from tests.support import CASES, EXAMPLES, ROOT, byzobs

SEVEN_NODES = CASES / "seven-nodes.toml"
ODD_IDS = ["<script>", "$X", "a/b", "A B", "a-b", "${HOME}", "1e3", "no", "{{.Node.ID}}", "é: #", "live", "~"]


def saved(path, **changes):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(tomli_w.dumps(tomllib.loads(SEVEN_NODES.read_text()) | changes))
    return path


@pytest.fixture
def odd_scenario(tmp_path):
    edges = [[sender, receiver] for sender in ODD_IDS[:4] for receiver in ODD_IDS if sender != receiver]
    sensor = {"nodes": ODD_IDS[:4], "C": [[1.0]]}
    return saved(tmp_path / "a $B: c/$odd.toml", network={"edges": edges}, sensor=[sensor], fault=[])


def written_stack(scenario_file, folder):
    stack.write_stack(load_scenario(scenario_file), folder)
    return yaml.safe_load((folder / "stack.yml").read_text())


def unpacked(service, stack_folder, into):
    parts = [(stack_folder / "secrets" / secret["source"]).read_bytes() for secret in service["secrets"]]
    zipfile.ZipFile(io.BytesIO(b"".join(parts))).extractall(into)
    return read_bundle(into)


def test_the_committed_file_is_the_commands_output():
    done = byzobs("compose", "examples/tanks.toml", cwd=ROOT)
    cure = "write it again: byzobs compose examples/tanks.toml > docker-compose.yml"
    assert done.stdout == (ROOT / "docker-compose.yml").read_text(), cure


@pytest.mark.system
def test_with_nothing_set_compose_builds_on_the_dockerfiles_base(monkeypatch):
    monkeypatch.delenv("BYZOBS_BASE", raising=False)
    build = yaml.safe_load(call(*compose_command(), "config", cwd=ROOT))["services"]["provision"]["build"]
    assert Path(build["context"]) == ROOT
    assert f"ARG BYZOBS_BASE={build['args']['BYZOBS_BASE']}\n" in (ROOT / "Dockerfile").read_text()


def test_any_id_gets_a_host_name_of_its_own(odd_scenario):
    names = service_names(load_scenario(odd_scenario))
    assert len(set(names.values())) == len(ODD_IDS) + 2
    assert all(re.fullmatch(r"[a-z][a-z0-9-]{0,40}[a-z0-9]", name) for name in names.values())
    assert (names["a-b"], names["live"]) == ("sensor-a-b", "sensor-live")


@given(st.text())
def test_any_text_comes_back_from_yaml(text):
    assert yaml.safe_load(as_yaml("", {"key": text, "list": [text]})) == {"key": text, "list": [text]}


@pytest.mark.system
@pytest.mark.parametrize("swarm", [False, True])
def test_dockers_own_parsers_keep_ids_and_paths_as_text(engine, odd_scenario, tmp_path, swarm):
    if swarm:
        byzobs("compose", odd_scenario, "--swarm", "--out", tmp_path / "stack")
        parsed = call("docker", "stack", "config", "-c", tmp_path / "stack/stack.yml", X="gone", B="gone")
    else:
        byzobs("compose", odd_scenario, "--out", tmp_path / "odd.yml")
        parsed = call(*compose_command(), "-f", tmp_path / "odd.yml", "config", X="gone", B="gone")
    services = yaml.safe_load(parsed.replace("$$", "$"))["services"]
    labels = {str(service["labels"]["byzobs.process"]) for service in services.values() if "labels" in service}
    assert labels == {*ODD_IDS, "plant", "coordinator"}
    assert swarm or str(odd_scenario) in str(services["provision"]["volumes"])


def test_provision_is_shown_the_files_that_the_scenario_reads_and_no_other(tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data/unrelated.csv").write_text("1")
    np.savez(tmp_path / "data/model.npz", A=[[2.0]])
    scenario = saved(
        tmp_path / "study/s.toml",
        plant={"A": "../data/model.npz:A", "x0": str(tmp_path / "data/x0.csv"), "states": "names.txt"},
        fault=[{"nodes": [1], "attack": "lie.py:lie"}],
        hosts="hosts.csv",
    )
    (tmp_path / "data/x0.csv").write_text("0.5")
    for name, text in {"names.txt": "level", "lie.py": "", "hosts.csv": "1,shed.example"}.items():
        (tmp_path / "study" / name).write_text(text)
    provision = yaml.safe_load(compose_text(load_scenario(scenario), scenario, tmp_path))["services"]["provision"]
    assert provision["command"][1] == "/scenario/study/s.toml"
    assert {mount["source"]: mount["target"] for mount in provision["volumes"] if isinstance(mount, dict)} == {
        **{
            f"./study/{name}": f"/scenario/study/{name}" for name in ("s.toml", "names.txt", "lie.py", "hosts.csv")
        },
        "./data/model.npz": "/scenario/data/model.npz",
        "./data/x0.csv": str(tmp_path / "data/x0.csv"),
    }


def test_a_run_with_an_end_is_not_begun_again():
    services = yaml.safe_load(compose_text(load_scenario(SEVEN_NODES), SEVEN_NODES, ROOT))["services"]
    assert (services["coordinator"]["restart"], services["sensor-1"]["restart"]) == ("no", "on-failure")


def test_a_stack_gives_each_service_its_own_bundle_and_its_host(tmp_path):
    scenario = saved(tmp_path / "s.toml", hosts={"1": "shed.example:7400", "2": "[2001:db8::7]:7400"})
    services = written_stack(scenario, tmp_path / "stack")["services"]
    bundles = {name: unpacked(service, tmp_path / "stack", tmp_path / name) for name, service in services.items()}
    assert [bundle.name for bundle in bundles.values()] == [*"1234567", "plant", "coordinator"]
    for bundle in bundles.values():
        for contact in bundle.manifest.contacts.values():
            assert bundles[contact.host].keys.public == contact.public_key
    assert [services[f"sensor-{node}"]["deploy"]["placement"]["constraints"] for node in "123"] == [
        ["node.labels.byzobs.host == shed.example"],
        ["node.labels.byzobs.host == 2001:db8::7"],
        ["node.role == manager"],
    ]
    assert {file.stat().st_mode & 0o077 for file in (tmp_path / "stack/secrets").glob("[!.]*")} == {0}


def test_a_large_bundle_is_split_and_one_past_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(stack, "SECRET_BYTES", 200)
    service = written_stack(SEVEN_NODES, tmp_path / "stack")["services"]["sensor-4"]
    assert len(service["secrets"]) > 3
    assert unpacked(service, tmp_path / "stack", tmp_path / "bundle").name == "4"
    monkeypatch.setattr(stack, "MAX_SECRETS_A_BUNDLE", 3)
    with pytest.raises(InputError, match="the bundle of 1 packs to"):
        written_stack(SEVEN_NODES, tmp_path / "refused")
    assert not (tmp_path / "refused").exists()


@pytest.mark.parametrize("options", [["--out", "mine/file"], ["--swarm", "--out", "mine"], ["--swarm"]])
def test_nothing_is_overwritten(tmp_path, options):
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine/file").write_text("mine")
    done = byzobs("compose", SEVEN_NODES, *options, cwd=tmp_path)
    assert (done.returncode, done.stdout) == (2, "")
    assert [file.read_text() for file in tmp_path.rglob("*") if file.is_file()] == ["mine"]


@pytest.mark.parametrize(("processes", "prefix"), [(126, None), (127, 23), (254, 23), (255, 22), (10_002, 17)])
def test_a_stacks_subnet_has_room_for_every_process_twice(processes, prefix):
    network = stack.overlay_network(processes, 1, ("BYZOBS_SUBNET", "10.128.0.0"))
    assert network.get("ipam") == (prefix and {"config": [{"subnet": f"${{BYZOBS_SUBNET:-10.128.0.0/{prefix}}}"}]})


def test_a_large_stack_asks_for_its_subnet(tmp_path):
    edges = [[source, node] for source in (1, 2, 3) for node in range(4, 131)]
    document = written_stack(saved(tmp_path / "s.toml", network={"edges": edges}), tmp_path / "stack")
    assert document["networks"]["sensors"]["ipam"]["config"][0]["subnet"].endswith("/23}")


@pytest.mark.parametrize(
    ("fault", "expected"),
    [
        (Fault("partition", ("7",), 5, 10), True),
        (Fault("partition", ("2", "7"), 5, 40), True),
        (Fault("partition", ("6", "7"), 5, 10), False),
        (Fault("partition", ("7",), 5, 41), False),
        (Fault("partition", ("7",), 5), False),
        (Fault("partition", (), 5, 10), False),
        (Fault("loss", ("7",), 5, 10), False),
    ],
)
def test_only_a_partition_that_unplugging_equals_is_left_to_docker(fault, expected):
    assert is_unplugging(fault, load_scenario(SEVEN_NODES)) is expected


def test_no_engine_is_one_sentence(tmp_path, monkeypatch):
    monkeypatch.setenv("DOCKER_HOST", f"unix://{tmp_path}/absent.sock")
    run = byzobs("run", SEVEN_NODES, "--launcher", "docker", cwd=tmp_path)
    build = subprocess.run(["sh", ROOT / "deploy/containers/build-image.sh"], capture_output=True, text=True)
    for done in (run, build):
        [sentence] = done.stderr.splitlines()
        assert done.returncode and "start Docker" in sentence and ". " not in sentence
    assert not any(tmp_path.iterdir())


@pytest.mark.skipif(not Path("/etc/ssl/certs/ca-certificates.crt").exists(), reason="a local base needs Debian")
@pytest.mark.parametrize(("pull", "base"), [("true", "python:3.11-slim"), ("false", "byzobs-base:")])
def test_the_build_turns_to_a_local_base_only_where_none_can_be_pulled(tmp_path, pull, base):
    stand_in = f'case "$*" in pull*) {pull};; *inspect\\ python*) false;; build*) echo "$*";; esac'
    (tmp_path / "docker").write_text(f"#!/bin/sh\n{stand_in}\n")
    (tmp_path / "docker").chmod(0o755)
    path = f"{tmp_path}:{os.environ['PATH']}"
    built = call("sh", ROOT / "deploy/containers/build-image.sh", PATH=path, BYZOBS_BASE="")
    assert f"--build-arg BYZOBS_BASE={base}" in built


@pytest.fixture
def networked(tmp_path):
    """Node 1 reads from a broker, and node 7 publishes to it."""
    (tmp_path / "password.txt").write_text("from-a-file\n")
    (tmp_path / "in-the-scenario").write_text("unrelated")
    broker = {"broker": "broker.example", "username": "byzobs"}
    driver = {"kind": "mqtt", "topic": "hall", "password": "in-the-scenario", **broker}
    sensors = [{"nodes": [1], "C": [[1.0]], "driver": driver}, {"nodes": [2, 3], "C": [[1.0]]}]
    publish = [{"nodes": [7], "password_file": "password.txt", **broker}]
    return saved(tmp_path / "s.toml", sensor=sensors, publish=publish, run={"period": 1, "steps": 40})


@pytest.mark.parametrize("swarm", [False, True])
def test_only_nodes_that_use_a_server_get_a_way_out_and_no_password_is_written(networked, tmp_path, swarm):
    if swarm:
        written_stack(networked, tmp_path / "stack")
    text = (
        (tmp_path / "stack/stack.yml").read_text()
        if swarm
        else compose_text(load_scenario(networked), networked, tmp_path)
    )
    document = yaml.safe_load(text)
    open_networks = {name for name, network in document["networks"].items() if not network.get("internal")}
    leaving = {
        name for name, service in document["services"].items() if open_networks & {*service.get("networks", ())}
    }
    assert leaving - {"live"} == {"sensor-1", "sensor-7"}
    assert "from-a-file" not in text and "in-the-scenario" not in text
    assert swarm or "source: ./password.txt" in text


def test_provision_is_shown_every_file_of_a_recording(tmp_path):
    (tmp_path / "logs").mkdir()
    for name in ("a.csv", "b.csv", "notes.txt", "c.xlsx"):
        (tmp_path / "logs" / name).touch()
    scenario = saved(tmp_path / "s.toml", recording={"files": ["logs/*.csv", "logs/c.xlsx:Monday"]})
    assert {file.name for file in scenario_mounts(scenario).values()} == {"s.toml", "a.csv", "b.csv", "c.xlsx"}


def test_the_page_gets_the_control_socket_only_if_the_scenario_is_injectable(tmp_path):
    for injectable in (False, True):
        scenario = saved(tmp_path / "s.toml", run={"injectable": injectable})
        live = yaml.safe_load(compose_text(load_scenario(scenario), scenario, tmp_path))["services"]["live"]
        assert live["volumes"][1:] == ["control:/control:ro"] * injectable
        assert ("--control" in live["command"]) == injectable


def test_a_controller_and_a_simulator_reach_provision_and_only_their_own_bundles(tmp_path):
    scenario = write_closed_loop(tmp_path)
    assert {file.name for file in scenario_mounts(scenario).values()} == {"loop.toml", "act.py", "truth.py"}
    services = written_stack(scenario, tmp_path / "stack")["services"]
    bundles = {name: unpacked(service, tmp_path / "stack", tmp_path / name) for name, service in services.items()}
    scripts = {file.parent.name: file.read_text() for file in tmp_path.glob("*/*.py")}
    assert scripts == {
        "sensor-pump": (tmp_path / "act.py").read_text(),
        "plant": (tmp_path / "truth.py").read_text(),
    }
    for name in ("plant", "sensor-1"):
        assert bundles[name].manifest.contacts["pump"].host == "sensor-pump"
        assert services[name]["networks"] == services["sensor-pump"]["networks"]


def test_an_fmu_is_shown_to_provision_and_is_unpacked_where_it_can_be_loaded(tmp_path):
    scenario = write_closed_loop(tmp_path)
    scenario.write_text(scenario.read_text().replace('truth.py:advance"', 'truth.fmu"\ndt = 1'))
    (tmp_path / "truth.fmu").touch()
    assert tmp_path / "truth.fmu" in scenario_mounts(scenario).values()
    composed = yaml.safe_load(compose_text(load_scenario(scenario), scenario, tmp_path))
    for document in (composed, written_stack(scenario, tmp_path / "stack")):
        plant = document["services"]["plant"]
        assert plant["environment"]["TMPDIR"] in plant["volumes"]


def test_an_owner_is_not_unplugged_because_a_partition_spares_its_input():
    tanks = load_scenario(EXAMPLES / "tanks.toml")
    assert is_unplugging(Fault("partition", ("7",), 5, 10), tanks)
    assert not is_unplugging(Fault("partition", ("controller",), 5, 10), tanks)
