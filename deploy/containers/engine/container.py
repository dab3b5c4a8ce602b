"""One process's container, and the faults that act on it."""

import shutil
import sys
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import docker
from docker.errors import APIError
from docker.types import LogConfig, Mount, NetworkingConfig

from byzobs.faults import Fault
from byzobs.scenario.devices import DOCKER_HOST_NAME
from byzobs.terminal import plain
from deploy.containers.engine.connection import ENGINE_ERRORS, asking_engine
from deploy.containers.services import PROCESS_LABEL, role_command
from deploy.containers.users import User

_LOG_LINES = 40


@dataclass(frozen=True)
class Setting:
    """What the containers of one run share."""

    api: docker.APIClient
    image: str
    network: str
    labels: Mapping[str, str]
    user: User
    way_out: Mapping[str, str]  # for each process that talks to a broker or a Modbus server, its second network
    environments: Mapping[str, dict[str, str]]  # by process


class Container:
    def __init__(self, setting: Setting, process: str, address: str, folder: Path) -> None:
        """`folder` holds the folders bundle and state."""
        self.process = process
        self.pid = 0
        self._setting, self._api = setting, setting.api
        self._address, self._folder = address, folder
        self._id = ""
        self._running = self._paused = self._unplugged = False
        self._relayed = False
        # One thread per container keeps its faults in order, and lets none wait for another's.
        self._worker = ThreadPoolExecutor(1)

    def launch(self, name: str) -> None:
        with asking_engine(f"start the container of {self.process}"):
            self._create(name)
            self._start()

    def suffer(self, faults: Sequence[Fault]) -> Future[None]:
        """Bring the container, in the background, to the state that exactly these faults leave it in."""
        return self._worker.submit(self._reconcile, tuple(faults))

    def own_exit_code(self) -> int | None:
        """None unless the process has ended by itself."""

        def inspect() -> int | None:
            state = self._api.inspect_container(self._id)["State"]
            return int(state["ExitCode"]) if self._running and not state["Running"] else None

        return self._worker.submit(inspect).result()

    def relay_output(self) -> None:
        """Print, once, the last of what the process wrote."""
        if self._id and not self._relayed:
            self._relayed = True
            with suppress(*ENGINE_ERRORS):
                for line in self._api.logs(self._id, tail=_LOG_LINES).decode(errors="replace").splitlines():
                    print(plain(f"{self.process}: {line}"), file=sys.stderr)

    def settle(self) -> None:
        """Drop the faults that have not begun, and wait for the one that has."""
        self._worker.shutdown(cancel_futures=True)

    def _create(self, name: str) -> None:
        api, setting = self._api, self._setting
        host = api.create_host_config(
            mounts=[
                Mount("/bundle", str(self._folder / "bundle"), "bind", read_only=True),
                Mount("/state", str(self._folder / "state"), "bind"),
            ],
            network_mode=setting.network,
            extra_hosts={DOCKER_HOST_NAME: "host-gateway"} if self.process in setting.way_out else None,
            init=True,
            read_only=True,
            tmpfs={"/tmp": ""},
            cap_drop=["ALL"],
            security_opt=["no-new-privileges:true"],
            log_config=LogConfig(type="json-file", config={"max-size": "1m"}),
        )
        endpoints: Any = {setting.network: api.create_endpoint_config(ipv4_address=self._address)}
        self._id = api.create_container(
            setting.image,
            role_command(self.process, "/bundle"),
            name=name,
            user=f"{setting.user.uid}:{setting.user.gid}",
            environment=setting.environments[self.process],
            labels={**setting.labels, PROCESS_LABEL: self.process},
            healthcheck={"test": ["NONE"]},  # the coordinator hears from it at every step
            host_config=host,
            networking_config=NetworkingConfig(endpoints),
        )["Id"]
        if self.process in setting.way_out:
            api.connect_container_to_network(self._id, setting.way_out[self.process])

    def _start(self) -> None:
        self._api.start(self._id)
        self._running = True
        self.pid = self._api.inspect_container(self._id)["State"]["Pid"]

    def _reconcile(self, faults: Sequence[Fault]) -> None:
        kinds = {fault.kind for fault in faults}
        with asking_engine(f"act out a fault on {self.process}"):
            if self._paused and "pause" not in kinds:
                self._if_alive(self._api.unpause)
                self._paused = False
            if self._running and "kill" in kinds:
                self._kill(wipe=any(fault.wipe for fault in faults if fault.kind == "kill"))
            if self._unplugged != ("partition" in kinds):
                self._switch_plug()
            if not self._running and "kill" not in kinds:
                self._start()
            if not self._paused and "pause" in kinds:
                self._if_alive(self._api.pause)
                self._paused = True

    def _kill(self, wipe: bool) -> None:
        self._if_alive(self._api.kill)
        self._api.wait(self._id)
        self._running = False
        for saved in (self._folder / "state").iterdir() if wipe else ():
            shutil.rmtree(saved) if saved.is_dir() and not saved.is_symlink() else saved.unlink()

    def _switch_plug(self) -> None:
        if self._unplugged:
            self._api.connect_container_to_network(self._id, self._setting.network, ipv4_address=self._address)
        else:
            self._api.disconnect_container_from_network(self._id, self._setting.network)
        self._unplugged = not self._unplugged

    def _if_alive(self, act: Callable[[str], object]) -> None:
        """A process that has crashed needs no fault done to it."""
        try:
            act(self._id)
        except APIError:
            if self._api.inspect_container(self._id)["State"]["Running"]:
                raise
