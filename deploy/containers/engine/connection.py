"""Reaching the engine, and a private network on it."""

import ipaddress
import socket
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import docker
from docker.errors import APIError, DockerException
from docker.types import IPAMConfig, IPAMPool

from byzobs.errors import InputError, RunError

RUN_LABEL = "byzobs.run"  # on all that one run makes
ENGINE_ERRORS = (DockerException, OSError)  # the errors of `requests` are OSErrors
_TIMEOUT_S = 300
_SUBNET_TRIES = 5


def connect() -> docker.DockerClient:
    try:
        return docker.from_env(timeout=_TIMEOUT_S, max_pool_size=32)
    except ENGINE_ERRORS as error:
        if "Permission denied" in str(error):
            cure = "This user may not use Docker: join the group `docker`"
        else:
            cure = "No Docker engine answers: start Docker"
        raise InputError(f"{cure}, or run with `--launcher process`.") from None


def find_image(client: docker.DockerClient, name: str) -> str:
    """The image's id, so that a rebuild during the run changes nothing."""
    try:
        return str(client.images.get(name).id)
    except APIError:
        raise InputError(
            f"Docker has no image {name}: build it with `make image` in the byzobs source folder, "
            "or name yours in BYZOBS_IMAGE."
        ) from None


@contextmanager
def asking_engine(to: str) -> Iterator[None]:
    try:
        yield
    except ENGINE_ERRORS as error:
        reason = getattr(error, "explanation", None) or error
        raise RunError(f"Docker failed to {to} ({reason}). Check `docker info`, and run again.") from None


class PrivateNetwork:
    """A bridge with no way out. This machine is on it as the gateway, and hands out the other addresses."""

    def __init__(self, client: docker.DockerClient, name: str, labels: Mapping[str, str]) -> None:
        self.name = name
        self._subnet = _create(client.api, name, dict(labels))
        self.gateway = str(self._subnet[1])

    def addresses(self, count: int) -> list[str]:
        if count > self._subnet.num_addresses - 3:
            raise RunError(
                f"Docker's network {self._subnet} is too small for {count:,} containers. "
                "Give the engine larger default-address-pools."
            )
        return [str(self._subnet[2 + number]) for number in range(count)]

    def free_gateway_port(self) -> int:
        with socket.socket() as probe:
            try:
                probe.bind((self.gateway, 0))
            except OSError:
                raise InputError(
                    "Docker's networks are out of this process's reach, as with Docker Desktop or a remote "
                    "or rootless engine: use `byzobs compose`."
                ) from None
            return int(probe.getsockname()[1])


def _create(api: docker.APIClient, name: str, labels: dict[str, str]) -> ipaddress.IPv4Network:
    """Docker gives fixed addresses only in a subnet that was asked for, so first see which it would choose."""
    tries_left = _SUBNET_TRIES
    while True:
        trial = api.create_network(name, internal=True, labels=labels)["Id"]
        pools = api.inspect_network(trial)["IPAM"]["Config"]
        api.remove_network(trial)
        subnet = ipaddress.IPv4Network(next(pool["Subnet"] for pool in pools if ":" not in pool["Subnet"]))
        ipam = IPAMConfig(pool_configs=[IPAMPool(str(subnet), gateway=str(subnet[1]))])
        try:
            api.create_network(name, internal=True, labels=labels, ipam=ipam)
            return subnet
        except APIError:  # another run took the subnet in between
            tries_left -= 1
            if not tries_left:
                raise
