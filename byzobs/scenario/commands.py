"""The command that starts a scenario."""

from pathlib import Path

import click

from byzobs.options import PATH
from byzobs.output import create_new

TEMPLATE = Path(__file__).with_name("template.toml")


@click.command()
@click.argument("file", type=PATH, default="scenario.toml")
def init(file: Path) -> None:
    """Write a commented scenario that runs as it is. FILE defaults to scenario.toml, and is never overwritten."""
    if file.is_dir():
        file /= "scenario.toml"
    create_new(file, TEMPLATE.read_bytes())
    click.echo(f"Wrote {file}. Put in your plant and network, then run `byzobs check` on it.")
