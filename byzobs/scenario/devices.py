"""What a scenario's drivers and [[publish]] tables ask of the world around the nodes."""

import re
import ssl
from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from byzobs.errors import InputError, listed, located
from byzobs.extras import require_extra
from byzobs.files.text import read_text
from byzobs.scenario.model import Scenario, sensor_place
from byzobs.scenario.tables.driver import driver_kind
from byzobs.scenario.tables.hosts import is_loopback, split_address
from byzobs.scenario.tables.server import Settings, host_and_port, login_text, topic_of

DOCKER_HOST_NAME = "host.docker.internal"
_MAX_CREDENTIAL_BYTES = 2**20


def require_extras(scenario: Scenario) -> None:
    """For nodes that will run in this Python: name a missing library before anything starts."""
    for place, _, driver in _drivers(scenario):
        if extra := driver_kind(driver).extra:
            require_extra(extra, f"{scenario.origin}: {place}: the {driver['kind']} driver")
    if scenario.publish:
        require_extra("mqtt", f"{scenario.origin}: [[publish]]")


def for_bundle(settings: Mapping[str, Any], node: str) -> Settings:
    """A driver or a [[publish]] table as one node gets it: with its own topic, and with the files read."""
    own = dict(settings)
    if "topic" in own:
        own["topic"] = topic_of(own["topic"], node)
    if file := own.pop("password_file", None):
        with located("password_file"):
            own["password"] = login_text(file, read_text(Path(file), _MAX_CREDENTIAL_BYTES).rstrip("\r\n"))
    if file := own.pop("ca_file", None):
        with located("ca_file"):
            own["ca"] = _certificates(Path(file))
    return own


def _certificates(file: Path) -> str:
    """Only the certificates, since such a file may hold a private key as well."""
    text = read_text(file, _MAX_CREDENTIAL_BYTES)
    found = "\n".join(re.findall(r"-----BEGIN CERTIFICATE-----[^-]*-----END CERTIFICATE-----", text))
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(cadata=found)
    except (ssl.SSLError, TypeError, ValueError):
        raise InputError(f"{file}: holds no certificate. Give the authority's certificate, in PEM.") from None
    return found


def connecting_nodes(scenario: Scenario) -> set[str]:
    """The nodes that connect to a broker or a Modbus server."""
    return {node for _, nodes, _ in _servers(scenario) for node in nodes}


def require_devices_fit_containers(scenario: Scenario) -> None:
    for place, _, driver in _drivers(scenario):
        if not _server_of(driver):
            raise InputError(
                f"{scenario.origin}: {place}: a container cannot reach a driver's device, unless it speaks MQTT "
                "or Modbus TCP. Use `byzobs provision` and start the nodes on their hosts, or remove driver."
            )
    for place, _, server in _servers(scenario):
        if is_loopback(host_and_port(server)[0]):
            raise InputError(
                f"{scenario.origin}: {place}: in a container, {server} is the container itself. For a server on "
                f"this machine write {DOCKER_HOST_NAME}:{host_and_port(server)[1]}, and let the server listen "
                "on more than loopback."
            )


def shared_server_warnings(scenario: Scenario) -> list[str]:
    """A sentence for each broker or Modbus server that could lie for more than f of the nodes."""
    readers: defaultdict[tuple[str, str], dict[str, None]] = defaultdict(dict)
    for _, nodes, driver in _drivers(scenario):
        if (server := _server_of(driver)) and not driver.get("holds"):  # an input is trusted anyway
            noun = "MQTT broker" if "broker" in driver else "Modbus server"
            for node in nodes:
                readers[noun, _as_seen_by(node, server, scenario)][node] = None
    warnings = []
    for (noun, server), sharing in readers.items():
        if len(sharing) > max(1, scenario.f) and (exposed := _exposed(list(sharing), scenario)):
            warnings.append(
                f"the nodes {listed(sharing, 6)} share the {noun} {server}, which can lie for all of them: "
                f"{exposed}. The network tolerates bad sensors, but not a bad {noun.split()[1]}. "
                "Spread the sensors over several, or accept that you trust this one."
            )
    return warnings


def _exposed(sharing: list[str], scenario: Scenario) -> str:
    """Why these nodes, all lying together, are beyond f. Empty if they are within it."""
    network, f = scenario.network, scenario.f
    if scenario.adversaries == "total":
        return f"they are more than f = {f}"
    shares = np.zeros(len(network), dtype=int)
    shares[[network.index[node] for node in sharing]] = 1
    # A node's own sensor is one of its sources too.
    sources = np.bincount(network.receivers, shares[network.senders], len(network)) + shares
    hearers = sorted(np.flatnonzero(sources > max(1, f)), key=lambda node: shares[node])
    names = listed((network.names[node] for node in hearers), 6)
    return names and f"they are more than f = {f} of the sources of {names}"


def _as_seen_by(node: str, server: str, scenario: Scenario) -> str:
    """Loopback is the node's own host, so boards that each run a broker share none."""
    if not is_loopback(host_and_port(server)[0]):
        return server
    own = split_address(scenario.hosts.get(node, "localhost"))[0]
    return f"{'127.0.0.1' if own == 'localhost' else own}:{host_and_port(server)[1]}"


def _server_of(settings: Mapping[str, Any]) -> str:
    """Empty for a device on the node's own machine."""
    return str(settings.get("broker") or settings.get("host") or "")


def _drivers(scenario: Scenario) -> Iterator[tuple[str, tuple[str, ...], Settings]]:
    for index, sensor in enumerate(scenario.sensors):
        for driver in sensor.drivers:
            yield sensor_place(index, sensor.nodes), sensor.nodes, driver
    for number, each in enumerate(scenario.inputs, 1):
        for driver in each.drivers:
            yield f"input {number}", (each.owner.node,), driver


def _servers(scenario: Scenario) -> Iterator[tuple[str, tuple[str, ...], str]]:
    tables = [(f"publish {n}", tuple(table["nodes"]), table) for n, table in enumerate(scenario.publish, 1)]
    for place, nodes, settings in (*_drivers(scenario), *tables):
        if server := _server_of(settings):
            yield place, nodes, server
