"""Free ports on loopback."""

import random
import socket
import sys
from collections.abc import Sequence

from byzobs.errors import RunError
from deploy.bundles import Address

LOOPBACK = "127.0.0.1"
# Below the range that the kernel hands to outgoing connections, which could take a port before its owner starts.
_STANDING_PORTS = range(10_000, 32_000)


class ReservedPorts:
    """Ports that stay ours for a whole run, also while a killed node is away.

    A socket that is bound but does not listen keeps other runs off its port, and on Linux still lets
    our own process listen there.
    """

    def __init__(self, names: Sequence[str]) -> None:
        self._holders = [socket.socket() for _ in names]
        for holder in self._holders:
            holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            holder.bind((LOOPBACK, 0))
        self.addresses = {
            name: Address(LOOPBACK, holder.getsockname()[1], LOOPBACK)
            for name, holder in zip(names, self._holders, strict=True)
        }
        if sys.platform != "linux":
            self.release()

    def release(self) -> None:
        for holder in self._holders:
            holder.close()


def standing_ports(count: int, taken: frozenset[int] = frozenset()) -> list[int]:
    """Ports that are free now, for bundles that will be started later."""
    ports: list[int] = []
    for port in random.SystemRandom().sample(_STANDING_PORTS, len(_STANDING_PORTS)):
        if len(ports) == count:
            break
        with socket.socket() as probe:
            try:
                probe.bind((LOOPBACK, port))
            except OSError:
                continue
        if port not in taken:
            ports.append(port)
    if len(ports) < count:
        raise RunError(f"Only {len(ports):,} of {count:,} ports are free here. Spread the nodes over hosts.")
    return ports
