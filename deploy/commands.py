"""The command that writes bundles."""

from pathlib import Path

import click

from byzobs.scenario.load import load_scenario
from deploy import provision as provisioning


@click.command()
@click.argument("scenario", type=click.Path(path_type=Path))
@click.option("--out", required=True, type=click.Path(path_type=Path), help="Folder for the bundles.")
def provision(scenario: Path, out: Path) -> None:
    """Write a bundle for each node, the plant and the coordinator. Each is complete and can be moved."""
    provisioning.provision(load_scenario(scenario), out)
    click.echo(f"Bundles are in {out}.")
