"""What the live page's buttons do, and the token that they need."""

import hmac
import secrets
from pathlib import Path
from typing import Literal

import msgspec

from byzobs.errors import InputError
from byzobs.wire.control import ControlClient

MAX_PRESS_BYTES = 4096
# For each button: the kind of fault that it injects, and what the page says afterwards.
_FAULTS = {
    "lie": ("bias", "lies"),
    "stick": ("stuck", "has a stuck probe"),
    "kill": ("kill", "is down"),
    "cut off": ("partition", "is cut off"),
}


class Press(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    button: Literal["lie", "stick", "kill", "cut off", "heal"]
    node: str
    size: float | None = None  # of a lie: it is added to every state


class Buttons:
    """They reach the coordinator through the socket in its state folder, so this process holds no key."""

    def __init__(self, coordinator_state: Path) -> None:
        self._control = ControlClient(coordinator_state)
        self.token = secrets.token_urlsafe(18)

    def admits(self, authorization: str) -> bool:
        return hmac.compare_digest(authorization.encode(errors="replace"), f"Bearer {self.token}".encode())

    def press(self, body: bytes) -> str:
        """Carry out one request, and say what was done. Raises InputError or RunError if nothing was."""
        try:
            press = msgspec.json.decode(body, type=Press)
        except (msgspec.MsgspecError, UnicodeDecodeError) as error:
            raise InputError(f"The request is not understood ({error}). Reload the page.") from None
        if press.button == "heal":
            if ended := self._control.clear(press.node):
                return f"Node {press.node} is healed from step {ended[0].stop:,} on."
            return f"Node {press.node} has no injected or scheduled fault. If its process was stopped, start it."
        kind, outcome = _FAULTS[press.button]
        fault = self._control.inject(press.node, kind, press.size if press.button == "lie" else None)
        return f"Node {press.node} {outcome} from step {fault.start:,} on."
