"""Name lookups off the I/O thread, where one that hangs would stop every link of the process."""

import ipaddress
import socket
import threading


def is_address(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True


def look_up(host: str) -> str | None:
    """The host's address, IPv4 if it has one. This blocks."""
    try:
        found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        return None
    return str(min(found, key=lambda entry: entry[0] != socket.AF_INET)[4][0])


class Resolver:
    """The last known address of one host."""

    def __init__(self, host: str) -> None:
        self._host = host
        self._fixed = is_address(host)
        self._thread: threading.Thread | None = None
        self.address = host if self._fixed else None

    def refresh(self) -> None:
        """Start a lookup, unless one is under way. `address` changes when it ends."""
        if not self._fixed and not (self._thread and self._thread.is_alive()):
            self._thread = threading.Thread(target=self._look_up, name="resolver", daemon=True)
            self._thread.start()

    def _look_up(self) -> None:
        self.address = look_up(self._host)
