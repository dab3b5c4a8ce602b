"""The [hosts] table: where each process runs."""

from collections.abc import Mapping
from pathlib import Path

from byzobs.errors import InputError
from byzobs.scenario.network import Network


def read_hosts(given: object, network: Network, base: Path) -> Mapping[str, str]:
    """For a node id, "plant" or "coordinator": "host" or "host:port"."""
    if given is not None:
        raise InputError("only loopback is available. Remove the table.")
    return {}
