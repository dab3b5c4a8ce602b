"""The committed Compose file on a real engine. The tests share one testbed, and each leaves it whole."""

import json
import os
import secrets
import subprocess
import urllib.request

import pytest

from byzobs.runlog.reader import RunLog
from tests.containers.support import (
    ON_DOCKER,
    PATIENCE_S,
    await_row,
    call,
    compose_command,
    containers,
    inspect,
    statuses,
    things_labelled,
    tracking,
)
from tests.support import wait_until

pytestmark = [*ON_DOCKER, pytest.mark.alone]
REGULAR = set("1245678")


class Project:
    def __init__(self, clone, base):
        self.name = f"byzobs-test-{secrets.token_hex(4)}"
        self.image = f"byzobs:{self.name}"  # not there yet, so `up` must build it
        self.label = f"com.docker.compose.project={self.name}"
        self.log = clone / "runs/testbed/run-1.db"
        self.clone = clone
        self._command = [*compose_command(), "--project-name", self.name]
        self._variables = {"BYZOBS_BASE": base, "BYZOBS_IMAGE": self.image, "BYZOBS_PORT": "0"}
        self._variables["COMPOSE_HTTP_TIMEOUT"] = str(PATIENCE_S)

    def compose(self, *arguments):
        return call(*self._command, *arguments, cwd=self.clone, **self._variables)

    def container(self, process):
        [found] = containers(self.label, f"byzobs.process={process}")
        return found

    def address(self, process):
        [network] = inspect(self.container(process))["NetworkSettings"]["Networks"].values()
        return network["IPAddress"]

    def run_in(self, process, *command):
        user = ":".join(map(str, self.user_of(process)))
        return call("docker", "exec", "--user", user, self.container(process), *command)

    def user_of(self, process):
        _, *rows = call("docker", "top", self.container(process), "-o", "pid,uid,gid,args").splitlines()
        [user] = {tuple(map(int, row.split()[1:3])) for row in rows if "bin/byzobs" in row}
        return user

    def await_tracking(self, nodes):
        return await_row(self.log, lambda log, row: tracking(log, row) == nodes, f"{sorted(nodes)} to track")

    def await_status(self, node, status):
        return await_row(self.log, lambda log, row: statuses(log, row)[node] == status, f"{node} to be {status}")


@pytest.fixture(scope="module")
def testbed(clone, base, image):
    if os.getuid() == 0:
        os.chown(clone, 4321, 4321)  # an ordinary user's clone
    project = Project(clone, base)
    try:
        project.compose("up", "--detach")
        project.await_tracking(REGULAR)
        yield project
    finally:
        print(project.compose("logs", "--tail", "30"))
        project.compose("down", "--volumes")
        subprocess.run(["docker", "rmi", "--no-prune", project.image], capture_output=True)
    assert things_labelled(project.label) == []
    with RunLog(project.log) as log:
        assert log.state == "interrupted"


def test_the_liar_lies_and_is_outvoted(testbed):
    step = testbed.await_tracking(REGULAR)
    with RunLog(testbed.log) as log:
        row = next(log.rows(step))
    assert abs(row.estimate_rows()[2] - row.true_state()).max() > 1


def test_a_killed_sensor_is_survived_and_rejoins(testbed):
    testbed.compose("kill", "sensor-5")
    testbed.await_status("5", "down")
    testbed.await_tracking(REGULAR - {"5"})
    wait_until(lambda: "5 is down" in testbed.compose("logs", "coordinator"), "the coordinator to say so")
    testbed.compose("start", "sensor-5")
    testbed.await_tracking(REGULAR)
    assert "5 is back" in testbed.compose("logs", "coordinator")


def test_a_dead_name_costs_no_tick_and_a_new_address_is_found(testbed):
    old_addresses = {testbed.address("6"), testbed.address("7")}
    network = f"{testbed.name}_sensors"
    testbed.compose("kill", "sensor-6", "sensor-7")
    # With two of its parents gone, node 8 is degraded, and only finding one again can cure that.
    first = testbed.await_status("8", "degraded")
    with pytest.raises(AssertionError, match="gaierror"):
        testbed.run_in("8", "python3", "-c", "import socket; socket.gethostbyname('sensor-6')")
    last = await_row(testbed.log, lambda _, row: row.step >= first + 50, "fifty steps without them")
    with RunLog(testbed.log) as log:
        rows = [statuses(log, row) for row in log.rows(first, last)]
    assert len(rows) == last - first
    assert {node for row in rows for node, status in row.items() if status == "down"} == {"6", "7"}

    squat = ["docker", "run", "--detach", "--no-healthcheck", "--network", network, "--entrypoint", "sleep"]
    squatters = [call(*squat, testbed.image, PATIENCE_S) for _ in old_addresses]
    try:
        testbed.compose("start", "sensor-6")
        assert testbed.address("6") not in old_addresses
        testbed.await_tracking(REGULAR - {"7"})
    finally:
        call("docker", "rm", "--force", *squatters)
    testbed.compose("start", "sensor-7")
    testbed.await_tracking(REGULAR)


def test_a_crashed_sensor_is_restarted(testbed):
    testbed.run_in("4", "touch", "/state/kept")
    # It cannot be waited for, since the container ends with the process.
    call(
        "docker",
        "exec",
        "--detach",
        testbed.container("4"),
        "sh",
        "-c",
        "kill -KILL $(cat /proc/1/task/1/children)",
    )
    wait_until(lambda: inspect(testbed.container("4"))["RestartCount"], "the restart", PATIENCE_S)
    testbed.await_status("4", "down")
    testbed.await_tracking(REGULAR)
    assert {"kept", "levels.json"} <= set(testbed.run_in("4", "ls", "/state").split())


def test_each_process_is_unprivileged_and_sees_one_key(testbed):
    keys = set()
    for process in [*"12345678", "plant", "coordinator"]:
        assert testbed.user_of(process)[0] != 0
        mounts = [mount.get("Name", "") for mount in inspect(testbed.container(process))["Mounts"]]
        assert sum(name.endswith("-bundle") for name in mounts) == 1
        key, manifest = testbed.run_in(process, "cat", "/bundle/secret.key", "/bundle/bundle.json").split("\n", 1)
        assert json.loads(manifest)["name"] == process
        keys.add(key)
    assert len(keys) == 10
    assert not list(testbed.clone.rglob("secret.key"))


def test_the_user_owns_the_log_and_can_read_it_as_it_grows(testbed):
    owner, folder = testbed.clone.stat(), testbed.log.parent
    assert {path.stat().st_uid for path in [folder.parent, folder, *folder.iterdir()]} == {owner.st_uid}
    as_user = ["docker", "run", "--rm", "--network=none", f"--user={owner.st_uid}", f"--volume={folder}:/runs"]
    assert ",8,tracking," in call(*as_user, testbed.image, "export", "/runs/run-1.db")


def test_the_images_own_commands_show_estimates_and_the_log(testbed):
    watch = ["byzobs", "watch", "/bundle", "--state", "/state", "--count", "1"]
    watched = testbed.compose("exec", "-T", "sensor-8", *watch)
    assert json.loads(watched)["status"] == "tracking"
    assert ",8,tracking," in testbed.compose("exec", "-T", "live", "byzobs", "export", "/runs/run-1.db")


def test_all_are_healthy_and_only_the_page_is_published_on_loopback(testbed):
    def running():
        return [inspect(container) for container in containers(testbed.label, stopped_too=False)]

    def health():
        return [found["State"]["Health"]["Status"] for found in running()]

    wait_until(lambda: health() == ["healthy"] * 11, "every health check to pass", PATIENCE_S)
    [[published]] = [ports for found in running() for ports in found["NetworkSettings"]["Ports"].values() if ports]
    assert published["HostIp"] == "127.0.0.1"
    browser = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with browser.open(f"http://127.0.0.1:{published['HostPort']}/", timeout=60) as page:
        assert b"<html" in page.read()


def test_the_health_check_fails_once_the_loop_stands_still(testbed):
    _, check = inspect(testbed.image)["Config"]["Healthcheck"]["Test"]
    stale = f'touch -d "1 minute ago" "$BYZOBS_HEARTBEAT_FILE"; if {check}; then echo well; else echo ill; fi'
    assert call("docker", "run", "--rm", "--network=none", "--entrypoint=sh", testbed.image, "-c", stale) == "ill"


def test_a_stop_is_clean_and_the_next_start_keeps_keys_and_log(testbed):
    key = testbed.run_in("1", "cat", "/bundle/secret.key")
    before = testbed.await_tracking(REGULAR)
    testbed.compose("stop", "--timeout", "60")
    codes = [inspect(container)["State"]["ExitCode"] for container in containers(testbed.label)]
    codes.remove(inspect(testbed.container("coordinator"))["State"]["ExitCode"])
    assert codes == [0] * 11
    with RunLog(testbed.log) as log:
        assert (log.state, log.summary().verdict) == ("interrupted", "tracking")
    testbed.compose("up", "--detach")
    assert testbed.await_tracking(REGULAR) > before
    assert testbed.run_in("1", "cat", "/bundle/secret.key") == key
