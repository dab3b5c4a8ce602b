"""Which operating system a job needs. Working with files and simulating need none in particular."""

import os
import sys
from importlib.util import find_spec

from byzobs.errors import InputError

# Windows has none of these.
POSIX_MODULES = ("fcntl", "grp", "pwd", "resource", "termios")
_INSTEAD = "On Windows, use WSL 2. `byzobs simulate` and `byzobs check` work on any system."


def require_posix(job: str) -> None:
    """For what needs Unix sockets, signals or file modes. macOS has those too."""
    if not _is_posix():
        raise needs_linux(job)


def require_linux(job: str) -> None:
    """For what forks its nodes, which is not safe on macOS once numpy has done any work."""
    if sys.platform != "linux" or not _is_posix():
        raise needs_linux(job)


def needs_linux(job: str) -> InputError:
    return InputError(f"{job} needs Linux. {_INSTEAD}")


def _is_posix() -> bool:
    try:
        return sys.platform != "win32" and hasattr(os, "fork") and all(map(find_spec, POSIX_MODULES))
    except (ImportError, ValueError):
        return False
