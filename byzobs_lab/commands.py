"""The simulate command."""

from pathlib import Path

import click

from byzobs.options import PATH, json_option
from byzobs.runlog.show import conclude
from byzobs.scenario.options import filter_option, load_with_filter
from byzobs.signals import interrupt_on_sigterm
from byzobs_lab.simulation import simulate_scenario


@click.command()
@click.argument("scenario", type=PATH)
@click.option("--out", type=PATH, help="A run log to write. [default: none]")
@json_option
@filter_option
def simulate(scenario: Path, out: Path | None, as_json: bool, filter_name: str | None) -> None:
    """Run SCENARIO with the same nodes in one process, as fast as they go."""
    interrupt_on_sigterm()
    conclude(simulate_scenario(load_with_filter(scenario, filter_name), out, show_progress=True), as_json)
