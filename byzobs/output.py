"""Writing files without losing what is there."""

import os
from pathlib import Path

from byzobs.errors import InputError


def require_new(*paths: Path | None) -> None:
    """Refuse before the work, not after it."""
    for path in paths:
        if path and os.path.lexists(path):
            raise _taken(path)


def _taken(path: Path) -> InputError:
    return InputError(f"{path}: already exists, and is never overwritten. Choose another name.")


def create_new(path: Path, content: str | bytes = b"", mode: int = 0o666) -> None:
    """Write a file that must not exist yet."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{path.parent}: not a usable folder ({error.strerror}). Choose another.") from None
    try:
        with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
    except FileExistsError:
        raise _taken(path) from None
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}). Choose another place.") from None


def replace_atomically(path: Path, content: bytes, mode: int = 0o666, durable: bool = True) -> None:
    """After a crash the file holds either its old content or the new; if `durable`, after a power cut too."""
    draft = path.with_name(f".{path.name}.new")
    with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, mode), "wb") as file:
        file.write(content)
        if durable:
            file.flush()
            os.fsync(file.fileno())
    draft.replace(path)
