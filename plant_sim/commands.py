"""The plant's command."""

from pathlib import Path

import click

from byzobs.bundle.format import read_bundle, starting_line
from byzobs.options import PATH
from byzobs.signals import until_terminated
from byzobs.terminal import plain
from plant_sim.process import serve_plant


@click.command()
@click.argument("bundle", type=PATH)
def plant(bundle: Path) -> None:
    """Run the plant from its bundle, until the run ends."""
    with until_terminated():
        own = read_bundle(bundle, "plant")
        click.echo(plain(starting_line(own)), err=True)
        serve_plant(own)
