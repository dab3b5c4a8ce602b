"""A Swarm of Docker engines, each in network, mount and process namespaces of its own.

Their cables meet on a bridge in one more namespace, and nothing is routed out of it. So the machine's own
engine never joins a Swarm, and no port opens on the machine.
"""

import json
import secrets
import shutil
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

from tests.containers.support import PATIENCE_S, call, containers, inspect, succeeds
from tests.support import byzobs, wait_until

_UNSHARE = ["unshare", "--mount", "--uts", "--pid", "--fork", "--kill-child", "--mount-proc"]
_BOOT = 'mount -t tmpfs tmpfs /run && hostname "$1" && { dockerd --config-file "$0" & wait; }'


class Host:
    def __init__(self, name, number, hub, folder, undo, image, donor=None):
        """`donor` is a host that has the image already."""
        self.name, self.address = name, f"192.0.2.{10 + number}"
        self._hub, self._port, self._namespace = hub, f"port{number}", f"{hub}-{number}"
        self._home = folder / name
        self._home.mkdir()
        self.docker = ("docker", "--host", f"unix://{self._home}/socket")
        self.enter = ("setpriv", "--pdeathsig=KILL", "nsenter", f"--net=/run/netns/{self._namespace}")
        _add_namespace(self._namespace, undo)
        call("ip", "-n", hub, "link", "add", self._port, "type", "veth", "peer", "eth0", "netns", self._namespace)
        call("ip", "-n", self._namespace, "address", "add", f"{self.address}/24", "dev", "eth0")
        for device in ("lo", "eth0"):
            call("ip", "-n", self._namespace, "link", "set", device, "up")
        self.plug_in()
        if donor:
            self._link_layers_of(donor)
        self._engine = self._start_engine()
        undo.callback(self._stop_engine)
        wait_until(
            lambda: succeeds(*self.docker, "info") or self._engine.poll() is not None, "dockerd", PATIENCE_S
        )
        if not succeeds(*self.docker, "image", "inspect", image):
            call("sh", "-c", 'docker save "$0" | "$@" load', image, *self.docker)

    def plug_in(self):
        call("ip", "-n", self._hub, "link", "set", self._port, "master", "bridge0", "up")

    def cut_off(self):
        """Its link stays up, and every packet is lost, as behind a dead switch."""
        call("ip", "-n", self._hub, "link", "set", self._port, "nomaster")

    def label(self, node, value):
        call(*self.docker, "node", "update", "--label-add", f"byzobs.host={value}", node)

    @contextmanager
    def deployed(self, scenario, image, name, folder):
        """On the manager. Yields the path of the stack's log."""
        assert byzobs("compose", scenario, "--swarm", "--out", folder / "stack").returncode == 0
        deploy = ["stack", "deploy", "--resolve-image=never", "-c", folder / "stack/stack.yml", name]
        call(*self.docker, *deploy, BYZOBS_IMAGE=image)
        try:
            wait_until(lambda: self.running("coordinator"), "the coordinator", PATIENCE_S)
            yield Path(inspect(f"{name}_runs", self.docker)["Mountpoint"]) / "run-1.db"
        finally:
            print(call(*self.docker, "stack", "ps", "--no-trunc", name))
            call(*self.docker, "stack", "rm", name)
        wait_until(lambda: not containers(docker=self.docker), "the containers to go", PATIENCE_S)
        assert call(*self.docker, "secret", "ls", "--quiet") == ""

    def running(self, process):
        return containers(f"byzobs.process={process}", docker=self.docker, stopped_too=False)

    def _link_layers_of(self, donor):
        """Much quicker than loading the image again. An overlay driver never writes to an image's layers."""
        if layers := list(donor._home.glob("data/*overlay*")):
            (self._home / "data").mkdir()
            call("cp", "--archive", donor._home / "data/image", self._home / "data")
            call("cp", "--archive", "--link", *layers, self._home / "data")

    def _start_engine(self):
        settings = {
            "hosts": [self.docker[-1]],
            "data-root": str(self._home / "data"),
            "storage-driver": call("docker", "info", "--format={{.Driver}}"),
        }
        (self._home / "daemon.json").write_text(json.dumps(settings))
        with (self._home / "log").open("w") as log:
            boot = ["sh", "-c", _BOOT, self._home / "daemon.json", self.name]
            return subprocess.Popen([*self.enter, *_UNSHARE, *boot], stderr=log)

    def _stop_engine(self):
        print(f"{self.name}:\n{(self._home / 'log').read_text()[-3000:]}")
        # An engine that is killed would leave its containers' control groups behind.
        succeeds("sh", "-c", '"$@" ps --quiet | xargs --no-run-if-empty "$@" rm --force', "sh", *self.docker)
        self._engine.kill()
        self._engine.wait()


def _add_namespace(name, undo):
    call("ip", "netns", "add", name)
    undo.callback(succeeds, "ip", "netns", "delete", name)


@contextmanager
def swarm_of(names, image):
    """The hosts, each with the image. The first is the manager, and each has the label NAME.example."""
    if not (shutil.which("dockerd") and shutil.which("ip") and succeeds(*_UNSHARE, "--net", "true")):
        pytest.skip("engines of their own need root, dockerd and iproute2")
    hub = f"byzobs-swarm-{secrets.token_hex(3)}"
    with ExitStack() as undo:
        # In memory, the image's many files are quick to load and to remove. Sockets need the path to be short.
        folder = Path(undo.enter_context(tempfile.TemporaryDirectory(prefix="swarm-")))
        call("mount", "--types", "tmpfs", "tmpfs", folder)
        undo.callback(call, "umount", "--lazy", folder)
        _add_namespace(hub, undo)
        call("ip", "-n", hub, "link", "add", "bridge0", "up", "type", "bridge")
        manager = Host(names[0], 0, hub, folder, undo, image)
        workers = [
            Host(name, number, hub, folder, undo, image, manager) for number, name in enumerate(names[1:], 1)
        ]
        call(*manager.docker, "swarm", "init", "--advertise-addr", manager.address)
        token = call(*manager.docker, "swarm", "join-token", "--quiet", "worker")
        for worker in workers:
            call(*worker.docker, "swarm", "join", "--token", token, manager.address)
        for name in names:
            manager.label(name, f"{name}.example")
        yield manager, *workers
