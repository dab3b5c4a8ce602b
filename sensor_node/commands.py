"""The commands that run on a sensor."""

from pathlib import Path

import click

from byzobs.signals import until_terminated
from sensor_node.runtime.start import serve_node


@click.command()
@click.argument("bundle", type=click.Path(path_type=Path))
@click.option(
    "--state",
    type=click.Path(path_type=Path),
    envvar="STATE_DIRECTORY",
    help="Folder for what the node saves. [default: BUNDLE/state]",
)
def node(bundle: Path, state: Path | None) -> None:
    """Run one node from its bundle, until the run ends."""
    with until_terminated():
        serve_node(bundle, state)
