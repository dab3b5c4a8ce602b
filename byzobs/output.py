"""Writing files without losing what is there."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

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
    with writing(path, mode, new=True) as file:
        file.write(content.encode() if isinstance(content, str) else content)


@contextmanager
def writing(path: Path, mode: int = 0o666, *, new: bool = False) -> Iterator[BinaryIO]:
    """Open a file to write. A failure gives one line, and leaves no part of the file to block a retry."""
    try:
        with _removed_on_failure(path, mode, new) as file:
            yield file
    except FileExistsError:
        raise _taken(path) from None
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written ({error.strerror}). Make room, or choose another place."
        ) from None


def replace_atomically(path: Path, content: bytes, mode: int = 0o666, durable: bool = True) -> None:
    """After a crash the file holds either its old content or the new; if `durable`, after a power cut too."""
    draft = path.with_name(f".{path.name}.new")
    with _removed_on_failure(draft, mode, new=False) as file:
        file.write(content)
        if durable:
            file.flush()
            os.fsync(file.fileno())
    draft.replace(path)


@contextmanager
def _removed_on_failure(path: Path, mode: int, new: bool) -> Iterator[BinaryIO]:
    file = open(path, "xb" if new else "wb", opener=lambda name, flags: os.open(name, flags, mode))  # noqa: SIM115
    try:
        with file:
            yield file
    except BaseException:
        with suppress(OSError):
            if path.is_file():  # never a device
                path.unlink()
        raise
