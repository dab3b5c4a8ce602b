"""The steps that run inside a container before its role does: `python -m deploy.containers.inside`.

Written Compose files and stacks name these commands, so their arguments stay as they are.
"""

import io
import os
import sys
import zipfile
from pathlib import Path
from typing import NoReturn

import click

from byzobs.errors import InputError
from byzobs.options import PATH
from byzobs.terminal import plain
from deploy.containers.users import owner_of

_PASS_ON = {"ignore_unknown_options": True, "allow_interspersed_args": False}


@click.group()
def inside() -> None:
    """Steps inside a container."""


@inside.command()
@click.argument("scenario", type=PATH)
@click.argument("logs", type=PATH)
def provision(scenario: Path, logs: Path) -> None:
    """Fill each service's volume under /bundles, and give the folder LOGS to the owner of /project."""
    from deploy.containers.first_start import prepare_testbed

    switch = os.environ.get("BYZOBS_FILTER", "")
    try:
        click.echo(prepare_testbed(scenario, Path("/bundles"), logs, Path("/project"), Path("/control"), switch))
    except InputError as error:
        click.echo(plain(str(error)), err=True)
        sys.exit(2)


@inside.command(context_settings=_PASS_ON)
@click.argument("folder", type=PATH)
@click.argument("arguments", nargs=-1)
def as_owner(folder: Path, arguments: tuple[str, ...]) -> NoReturn:
    """Give up root for the owner of FOLDER, whom a Compose file cannot know, and become `byzobs ARGUMENTS`."""
    uid, gid = owner_of(folder)
    os.setgroups([])
    os.setgid(gid)
    os.setuid(uid)
    os.execvp("byzobs", ["byzobs", *arguments])


@inside.command(context_settings=_PASS_ON)
@click.argument("folder", type=PATH)
@click.argument("arguments", nargs=-1)
def unpack(folder: Path, arguments: tuple[str, ...]) -> NoReturn:
    """Join this service's secrets into a bundle in FOLDER, and become `byzobs ARGUMENTS`."""
    parts = sorted(Path("/run/secrets").glob("bundle-*"))
    folder.mkdir(mode=0o700, exist_ok=True)
    with zipfile.ZipFile(io.BytesIO(b"".join(part.read_bytes() for part in parts))) as archive:
        archive.extractall(folder)
    os.execvp("byzobs", ["byzobs", *arguments])


if __name__ == "__main__":
    inside()
