"""A Swarm stack: the network over several hosts, with each bundle as a secret of its own service."""

import hashlib
import io
import tempfile
import zipfile
from pathlib import Path

from byzobs.bundle.format import Bundle, write_bundle
from byzobs.errors import InputError
from byzobs.output import create_new
from byzobs.runlog.header import run_info
from byzobs.scenario.devices import connecting_nodes
from byzobs.scenario.model import Scenario
from byzobs.scenario.tables.hosts import split_address
from deploy.bundles import make_bundles, new_keys
from deploy.containers.services import (
    PROCESS_LABEL,
    container_addresses,
    require_containable,
    role_command,
    service_names,
)
from deploy.containers.users import IMAGE_USER
from deploy.containers.writers.confinement import INSIDE, WITH_A_WAY_OUT, confined, with_room_for_an_fmu
from deploy.containers.writers.yaml_text import MERGE, Block, as_yaml, literal

STACK_FILE = "stack.yml"
HOST_LABEL = "byzobs.host"
SECRET_BYTES = 500_000  # Swarm refuses 500 KiB
MAX_SECRETS_A_BUNDLE = 64
_DEFAULT_PREFIX = 24  # what Swarm gives a network that asks for no subnet
# The variable that moves each subnet, and its default place. Swarm hands out its own from 10.0.0.0 upward.
_SENSORS_SUBNET = "BYZOBS_SUBNET", "10.128.0.0"
_OUTSIDE_SUBNET = "BYZOBS_OUTSIDE_SUBNET", "10.192.0.0"

_COMMENT = f"""\
# Written by `byzobs compose --swarm`. The folder secrets/ holds every key and password, so keep it to yourself.
#
#   docker stack deploy -c {STACK_FILE} byzobs
"""


def write_stack(scenario: Scenario, folder: Path) -> None:
    """Write the stack file and its secrets into a new folder. Nothing is written if any bundle is refused."""
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder}: is not an empty folder, and is never overwritten. Choose another.")
    require_containable(scenario, one_host=False)
    names = service_names(scenario)
    bundles = make_bundles(scenario, run_info(scenario), container_addresses(scenario, names), new_keys(scenario))
    secrets = {bundle.name: _secrets(bundle, names[bundle.name], scenario.origin) for bundle in bundles}
    shared = confined(entrypoint=[*INSIDE, "unpack", "/tmp/bundle"], networks=["sensors"])
    services = {
        service: {MERGE: shared, **_service(scenario, name, service, list(secrets[name]))}
        for name, service in names.items()
    }
    if "plant" in services:
        services["plant"] = with_room_for_an_fmu(services["plant"], scenario)
    connecting = connecting_nodes(scenario)
    for node in connecting:
        services[names[node]] |= WITH_A_WAY_OUT
    hosts = len(host_labels(scenario)) + 1
    networks = {"sensors": overlay_network(len(names), hosts, _SENSORS_SUBNET) | {"internal": True}}
    if connecting:
        networks["outside"] = overlay_network(len(connecting), hosts, _OUTSIDE_SUBNET)
    document = {
        "version": "3.8",
        "x-confined": shared,
        "services": services,
        "networks": networks,
        "volumes": {"runs": {}} | {f"{names[node]}-state": {} for node in scenario.network.names},
        "secrets": {name: {"file": f"./secrets/{name}"} for parts in secrets.values() for name in parts},
    }
    create_new(folder / "secrets" / ".gitignore", "*\n")
    for parts in secrets.values():
        for name, content in parts.items():
            create_new(folder / "secrets" / name, content, 0o600)
    create_new(folder / STACK_FILE, as_yaml(_COMMENT, document))


def host_labels(scenario: Scenario) -> list[str]:
    """The values of HOST_LABEL that the stack asks for."""
    return sorted({host for name in service_names(scenario) if (host := _host(scenario, name))})


def overlay_network(processes: int, hosts: int, subnet: tuple[str, str]) -> Block:
    """Swarm chooses the subnet while its default size is enough, so that none collides."""
    # During an update a process has two addresses, its old task's and its new one's. Each host takes one, and
    # three more go to the network, its gateway and its broadcast.
    prefix = 32 - (2 * processes + hosts + 2).bit_length()
    network: Block = {"driver": "overlay"}
    if prefix < _DEFAULT_PREFIX:
        variable, address = subnet
        network["ipam"] = {"config": [{"subnet": f"${{{variable}:-{address}/{prefix}}}"}]}
    return network


def _host(scenario: Scenario, process: str) -> str | None:
    """A port in [hosts] means nothing on the overlay network."""
    given = scenario.hosts.get(process)
    return split_address(given)[0] if given else None


def _service(scenario: Scenario, name: str, service: str, secrets: list[str]) -> Block:
    # A volume is local to its host, so every service is held to one.
    host = _host(scenario, name)
    place = f"node.labels.{HOST_LABEL} == {host}" if host else "node.role == manager"
    restart = "any" if scenario.run.steps is None else "none" if name == "coordinator" else "on-failure"
    kept = {"coordinator": ["runs:/runs"], "plant": []}.get(name, [f"{service}-state:/state"])
    owner = {"uid": str(IMAGE_USER.uid), "gid": str(IMAGE_USER.gid), "mode": 0o400}
    return {
        "command": role_command(name, "/tmp/bundle"),
        "labels": {PROCESS_LABEL: literal(name)},
        "secrets": [{"source": part, "target": f"bundle-{n:02}", **owner} for n, part in enumerate(secrets)],
        "volumes": [{"type": "tmpfs", "target": "/tmp"}, *kept],
        "deploy": {
            # A virtual address would need IPVS, and would hide that a sensor is gone.
            "endpoint_mode": "dnsrr",
            "placement": {"constraints": [place]},
            "restart_policy": {"condition": restart, "delay": "2s"},
        },
    }


def _secrets(bundle: Bundle, service: str, origin: str) -> dict[str, bytes]:
    """The zipped bundle in pieces. A secret cannot be changed, so its name follows its content."""
    packed = io.BytesIO()
    with tempfile.TemporaryDirectory() as scratch, zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        write_bundle(bundle, Path(scratch), durable=False)
        for file in sorted(Path(scratch).iterdir()):
            archive.write(file, file.name)
    content = packed.getvalue()
    if len(content) > MAX_SECRETS_A_BUNDLE * SECRET_BYTES:
        raise InputError(
            f"{origin}: the bundle of {bundle.name} packs to {len(content) / 1e6:.0f} MB, and a stack takes "
            f"{MAX_SECRETS_A_BUNDLE * SECRET_BYTES / 1e6:.0f} MB. Shorten the data, or use `byzobs provision`."
        )
    digest = hashlib.sha256(content).hexdigest()[:8]
    return {
        f"{service}.{digest}.{number}": content[start : start + SECRET_BYTES]
        for number, start in enumerate(range(0, len(content), SECRET_BYTES))
    }
