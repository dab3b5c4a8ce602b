"""The stack on a one-node Swarm.

The Swarm has an engine of its own, in a network namespace with only loopback, so the machine's engine never
joins one and no port opens on the machine.
"""

import json
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pytest

from tests.containers.support import (
    ON_DOCKER,
    PATIENCE_S,
    await_row,
    call,
    containers,
    inspect,
    succeeds,
    tracking,
)
from tests.support import CASES, byzobs, wait_until

pytestmark = ON_DOCKER
_NAMESPACES = ["unshare", "--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"]
_ENGINE = 'mount -t tmpfs tmpfs /run && ip link set lo up && { dockerd --config-file "$0" & wait; }'
_STEPS = 70_000


@pytest.fixture
def swarm(image):
    """The `docker` command of the Swarm's manager."""
    if not (shutil.which("dockerd") and shutil.which("ip") and succeeds(*_NAMESPACES, "true")):
        pytest.skip("a private engine needs root, dockerd and iproute2")
    home = Path(tempfile.mkdtemp(prefix="swarm-"))  # short, since sockets go in it
    settings = {
        "hosts": [f"unix://{home}/socket"],
        "data-root": str(home / "data"),
        "storage-driver": call("docker", "info", "--format={{.Driver}}"),
    }
    (home / "daemon.json").write_text(json.dumps(settings))
    docker = ("docker", "--host", settings["hosts"][0])
    with (home / "log").open("w") as log:
        engine = subprocess.Popen([*_NAMESPACES, "sh", "-c", _ENGINE, home / "daemon.json"], stderr=log)
    try:
        wait_until(lambda: succeeds(*docker, "info") or engine.poll() is not None, "the engine", PATIENCE_S)
        call("sh", "-c", 'docker save "$0" | "$@" load', image, *docker)
        call(*docker, "swarm", "init", "--advertise-addr", "127.0.0.1", "--listen-addr", "127.0.0.1")
        yield docker
    finally:
        print((home / "log").read_text()[-3000:])
        succeeds(*docker, "swarm", "leave", "--force")
        engine.kill()
        engine.wait()
        wait_until(lambda: shutil.rmtree(home, ignore_errors=True) or not home.exists(), "the engine's end")


def write_scenario(folder):
    """Seven nodes whose known input is too large for one secret. Node 7 is placed on a labelled host."""
    np.save(folder / "input.npy", np.random.default_rng(0).normal(size=(_STEPS, 1)))
    text = (CASES / "seven-nodes.toml").read_text()
    text = text.replace("[[2.0]]", '[[1.0]]\nB = [[0.01]]\ninput = "input.npy"').replace("[[1.5]]", "[[0.9]]")
    text = text.replace("steps = 40", 'period = 0.2\n[hosts]\n7 = "shed.example:7400"')
    (folder / "scenario.toml").write_text(text.replace("[run]", f"[run]\nsteps = {_STEPS}"))
    return folder / "scenario.toml"


def test_the_stack_is_placed_by_label_tracks_and_keeps_a_killed_nodes_state(swarm, image, tmp_path):
    def running(process):
        return containers(f"byzobs.process={process}", docker=swarm, stopped_too=False)

    def await_tracking(what):
        await_row(log, lambda log, row: tracking(log, row) == set("234567"), what)

    assert byzobs("compose", write_scenario(tmp_path), "--swarm", "--out", tmp_path / "stack").returncode == 0
    stack_file = tmp_path / "stack/stack.yml"
    call(*swarm, "stack", "deploy", "--resolve-image=never", "-c", stack_file, "test", BYZOBS_IMAGE=image)

    wait_until(lambda: all(map(running, [*"123456", "plant", "coordinator"])), "the unplaced ones", PATIENCE_S)
    assert "no suitable node" in call(*swarm, "service", "ps", "--no-trunc", "test_sensor-7")
    node = call(*swarm, "node", "ls", "--quiet")
    call(*swarm, "node", "update", "--label-add", "byzobs.host=shed.example", node)
    log = Path(inspect("test_runs", swarm)["Mountpoint"]) / "run-1.db"
    await_tracking("the stack to track")

    [first] = running("7")
    assert call(*swarm, "exec", first, "ls", "/run/secrets").split() == ["bundle-00", "bundle-01"]
    call(*swarm, "exec", first, "mv", "/state/levels.json", "/state/kept.json")
    call(*swarm, "kill", first)
    await_row(log, lambda log, row: "7" not in tracking(log, row), "node 7 to be missed")
    await_tracking("node 7 to rejoin")
    [second] = running("7")
    assert second != first
    assert json.loads(call(*swarm, "exec", second, "cat", "/state/kept.json"))["levels"].keys() == set("456")

    call(*swarm, "cp", f"{running('coordinator')[0]}:/runs", tmp_path)
    assert ",7,tracking," in byzobs("export", tmp_path / "runs/run-1.db").stdout
    call(*swarm, "stack", "rm", "test")
    wait_until(lambda: not containers(docker=swarm), "the containers to go", PATIENCE_S)
    assert call(*swarm, "secret", "ls", "--quiet") == ""
