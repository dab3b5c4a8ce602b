"""A host and a port for every publisher."""

from collections.abc import Mapping
from itertools import count

from byzobs.bundle.format import TRUTH_FEED
from byzobs.errors import InputError, listed
from byzobs.scenario.model import Scenario
from byzobs.scenario.tables.hosts import is_loopback, split_address
from byzobs.wire.transport.keys import Contact
from byzobs.wire.transport.resolver import is_address
from deploy.bundles import Address, process_names, publisher_names
from deploy.local.ports import LOOPBACK, standing_ports

FIRST_PORT = 7400


def assign_addresses(scenario: Scenario, earlier: Mapping[str, Contact]) -> dict[str, Address]:
    """A port that is given comes first, then the one from the `earlier` provisioning, then a free one."""
    wanted = {name: split_address(scenario.hosts.get(name, LOOPBACK)) for name in process_names(scenario)}
    hosts = {name: LOOPBACK if host == "localhost" else host for name, (host, _) in wanted.items()}
    _require_reachable(hosts)
    owners: dict[tuple[str, int], str] = {}
    for name, (_, port) in wanted.items():
        if port and (owner := owners.setdefault((hosts[name], port), name)) != name:
            raise InputError(f"[hosts]: {owner} and {name} are both at {hosts[name]}:{port}. Change one port.")
    if "plant" in hosts:
        hosts[TRUTH_FEED] = hosts["plant"]
    given = set(owners.values())
    for name in publisher_names(scenario):
        if name not in given and name in earlier and earlier[name].host == hosts[name]:
            owners.setdefault((hosts[name], earlier[name].port), name)
    placed = set(owners.values())
    _give_free_ports({name: hosts[name] for name in publisher_names(scenario) if name not in placed}, owners)
    # A name may stand for any of the board's interfaces, and for another one tomorrow.
    return {
        name: Address(host, port, host if is_address(host) else "0.0.0.0") for (host, port), name in owners.items()
    }


def _require_reachable(hosts: dict[str, str]) -> None:
    local = [name for name, host in hosts.items() if is_loopback(host)]
    if local and len(local) < len(hosts):
        raise InputError(
            f"[hosts]: {listed(local)} would be on loopback, where the other hosts cannot reach. "
            f'Give each a host, as in: {local[0] if local[0].isalnum() else "7"} = "pi-1.example"'
        )


def _give_free_ports(hosts: dict[str, str], owners: dict[tuple[str, int], str]) -> None:
    """Only this machine can be asked what is free. On a board, ports count up from FIRST_PORT."""
    local = sum(map(is_loopback, hosts.values()))
    free_here = iter(standing_ports(local, frozenset(port for _, port in owners)) if local else [])
    candidates = {host: free_here if is_loopback(host) else count(FIRST_PORT) for host in hosts.values()}
    for name, host in hosts.items():
        owners[host, next(port for port in candidates[host] if (host, port) not in owners)] = name
