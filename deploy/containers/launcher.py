"""One container per node, on a private network. Kills, pauses and partitions act on the containers."""

import os
import secrets
import tempfile
import threading
from collections.abc import Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from byzobs.bundle.format import Bundle, write_bundle
from byzobs.faults import PROCESS_FAULTS, Fault
from byzobs.runlog.records import RunInfo
from byzobs.scenario.devices import connecting_nodes
from byzobs.scenario.model import Scenario
from byzobs.terminal import progress
from byzobs.wire.transport.endpoint import ensure_open_files, files_needed
from deploy.bundles import Address, make_bundles, new_keys
from deploy.containers.engine.connection import (
    ENGINE_ERRORS,
    RUN_LABEL,
    PrivateNetwork,
    asking_engine,
    connect,
    find_image,
)
from deploy.containers.engine.container import Container, Setting
from deploy.containers.engine.janitor import start_janitor
from deploy.containers.services import (
    DEFAULT_IMAGE,
    IMAGE_VARIABLE,
    PROCESS_LABEL,
    container_addresses,
    own_environment,
    require_containable,
    service_names,
)
from deploy.containers.users import IMAGE_USER, User, hand_over

_STARTS_AT_ONCE = 4


class DockerLauncher:
    def __init__(self) -> None:
        self._client = connect()
        self._image = find_image(self._client, os.environ.get(IMAGE_VARIABLE) or DEFAULT_IMAGE)
        self._run = secrets.token_hex(4)
        self._root = Path(tempfile.mkdtemp(prefix="byzobs-"))
        self._undo = ExitStack()
        self._undo.callback(self._client.close)
        self._undo.callback(start_janitor(self._run, self._root).communicate)
        self._containers: dict[str, Container] = {}
        self._unplugging: list[Fault] = []
        self._suffering: dict[str, list[Fault]] = {}
        self._under_way: list[Future[None]] = []
        self._exits: dict[str, int] = {}
        self._lock_step = True

    def start(self, scenario: Scenario, info: RunInfo) -> Bundle:
        require_containable(scenario, one_host=True)
        ensure_open_files(files_needed(len(scenario.network) + 1))
        self._lock_step = not scenario.run.period_s
        self._unplugging = [fault for fault in scenario.faults if is_unplugging(fault, scenario)]
        services = service_names(scenario)
        del services["coordinator"]
        with asking_engine("make a network"):
            network = PrivateNetwork(self._client, f"byzobs-{self._run}", {RUN_LABEL: self._run})
            way_out = dict.fromkeys(connecting_nodes(scenario), f"{network.name}-outside")
            if way_out:
                self._client.api.create_network(f"{network.name}-outside", labels={RUN_LABEL: self._run})
            self._watch_for_exits()
        hosts = dict(zip(services, network.addresses(len(services)), strict=True))
        addresses = container_addresses(scenario, hosts | {"coordinator": network.gateway})
        addresses["coordinator"] = Address(network.gateway, network.free_gateway_port(), network.gateway)
        *bundles, own = make_bundles(scenario, info, addresses, new_keys(scenario), self.does)
        user = User(os.getuid(), os.getgid()) if os.getuid() else IMAGE_USER
        environments = {name: own_environment(scenario, name) for name in services}
        setting = Setting(
            self._client.api, self._image, network.name, {RUN_LABEL: self._run}, user, way_out, environments
        )
        for bundle in bundles:
            folder = self._root / services[bundle.name]
            _lay_out(bundle, folder, user)
            self._containers[bundle.name] = container = Container(setting, bundle.name, hosts[bundle.name], folder)
            self._undo.callback(container.relay_output)
            self._undo.callback(container.settle)
        self._launch({name: f"{network.name}-{service}" for name, service in services.items()})
        write_bundle(own, self._root / "coordinator", durable=False)
        return replace(own, folder=self._root / "coordinator")

    def does(self, fault: Fault) -> bool:
        return fault.kind in PROCESS_FAULTS or fault in self._unplugging

    def strike(self, fault: Fault, node: str) -> None:
        self._suffering.setdefault(node, []).append(fault)
        self._inflict(node)

    def lift(self, fault: Fault, node: str) -> None:
        self._suffering[node].remove(fault)
        self._exits.pop(node, None)
        self._inflict(node)

    def exits(self) -> Mapping[str, int]:
        self._raise_for_failed_faults()
        return dict(self._exits)

    def pids(self) -> Mapping[str, int]:
        self._raise_for_failed_faults()
        return {name: container.pid for name, container in self._containers.items()}

    def close(self) -> None:
        self._undo.close()

    def _launch(self, names: Mapping[str, str]) -> None:
        pool = ThreadPoolExecutor(_STARTS_AT_ONCE)
        self._undo.callback(pool.shutdown, cancel_futures=True)
        launches = [pool.submit(self._containers[process].launch, name) for process, name in names.items()]
        with progress("containers", len(launches)) as advance:
            for count, launch in enumerate(launches, 1):
                launch.result()
                advance(count)

    def _inflict(self, node: str) -> None:
        self._under_way.append(self._containers[node].suffer(self._suffering[node]))
        if self._lock_step:
            self._under_way[-1].result()
        self._raise_for_failed_faults()

    def _raise_for_failed_faults(self) -> None:
        """A run whose faults did not happen would prove nothing."""
        for act in [act for act in self._under_way if act.done()]:
            self._under_way.remove(act)
            act.result()

    def _watch_for_exits(self) -> None:
        """By the engine's events, so that `exits` never holds up a tick."""
        wanted = {"type": "container", "event": "die", "label": f"{RUN_LABEL}={self._run}"}
        events: Any = self._client.events(filters=wanted, decode=True)
        self._undo.callback(events.close)

        def watch() -> None:
            # RuntimeError: the run is closing, and the container takes no more questions.
            with suppress(*ENGINE_ERRORS, RuntimeError):
                for event in events:
                    container = self._containers[event["Actor"]["Attributes"][PROCESS_LABEL]]
                    if (code := container.own_exit_code()) is not None:
                        container.relay_output()
                        self._exits[container.process] = code

        threading.Thread(target=watch, name="docker events", daemon=True).start()


def is_unplugging(fault: Fault, scenario: Scenario) -> bool:
    """Whether taking its containers off the network acts out this fault. The nodes act out the rest.

    Nodes that are cut off together still hear each other, and one that never returns could not be judged.
    A link fault spares the inputs, so an owner stays on the network.
    """
    last_step, cut_off = scenario.run.steps, set(fault.nodes)
    if fault.kind != "partition" or not cut_off or fault.stop is None:
        return False
    if any(owner.node in cut_off for owner in scenario.owners):
        return False
    together = any(cut_off.intersection(scenario.network.in_neighbours(node)) for node in cut_off)
    return not together and (last_step is None or fault.stop <= last_step)


def _lay_out(bundle: Bundle, folder: Path, user: User) -> None:
    write_bundle(bundle, folder / "bundle", durable=False)
    (folder / "state").mkdir()
    hand_over(folder / "bundle", user)
    hand_over(folder / "state", user)
