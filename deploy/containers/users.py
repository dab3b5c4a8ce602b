"""Who runs inside a container, and so owns its files."""

import os
from pathlib import Path
from typing import NamedTuple


class User(NamedTuple):
    uid: int
    gid: int


IMAGE_USER = User(10001, 10001)  # as in the Dockerfile


def owner_of(path: Path) -> User:
    status = path.stat()
    return User(status.st_uid, status.st_gid)


def hand_over(folder: Path, user: User) -> None:
    """Give a folder and the files directly in it to `user`."""
    for path in (folder, *folder.iterdir()):
        os.chown(path, *user, follow_symlinks=False)
