"""The commands that carry out a run."""

import sys
from contextlib import ExitStack
from pathlib import Path
from typing import NoReturn

import click

from byzobs.options import PATH, json_option
from byzobs.runlog.show import show_summary
from byzobs.runlog.summary import Summary
from byzobs.signals import interrupt_on_sigterm, was_terminated
from byzobs.terminal import print_json
from coordinator.options import filter_option, load_with_filter, new_run_path
from coordinator.runs import LAUNCHERS, coordinate_bundle, run_scenario, simulate_scenario

PACKAGED_SCENARIO = Path(__file__).with_name("demo.toml")


@click.command()
@click.argument("scenario", type=PATH, default=PACKAGED_SCENARIO, required=False)
@click.option("--out", type=PATH, help="The run log to write. [default: a new file in runs/]")
@json_option
@filter_option
@click.option("--launcher", type=click.Choice(LAUNCHERS), default="process", show_default=True)
@click.option("--live", is_flag=True, help="Serve a live page on loopback while the run lasts.")
def run(
    scenario: Path, out: Path | None, as_json: bool, filter_name: str | None, launcher: str, live: bool
) -> None:
    """Run SCENARIO over real sockets, with a process a node. With none, run a packaged one."""
    interrupt_on_sigterm()
    loaded = load_with_filter(scenario, filter_name)
    out = out or new_run_path(loaded.name, ".db")
    with ExitStack() as stack:
        if live:
            from byzobs.report.live_process import live_page

            click.echo(f"Live page: {stack.enter_context(live_page(out))}", err=True)
        summary = run_scenario(loaded, out, launcher, show_progress=True)
    _conclude(summary, as_json)


@click.command()
@click.argument("scenario", type=PATH)
@click.option("--out", type=PATH, help="A run log to write. [default: none]")
@json_option
@filter_option
def simulate(scenario: Path, out: Path | None, as_json: bool, filter_name: str | None) -> None:
    """Run SCENARIO with the same nodes in one process, as fast as they go."""
    interrupt_on_sigterm()
    _conclude(simulate_scenario(load_with_filter(scenario, filter_name), out, show_progress=True), as_json)


@click.command()
@click.argument("bundle", type=PATH)
@click.option("--out", type=PATH, help="The run log, or a folder for numbered ones. [default: BUNDLE/runs]")
@json_option
@click.option(
    "--wait",
    "wait_s",
    type=click.FloatRange(min=0),
    default=120.0,
    show_default=True,
    help="Seconds to wait for every process before starting with those that are there.",
)
def coordinate(bundle: Path, out: Path | None, as_json: bool, wait_s: float) -> None:
    """Tick and log nodes that were started from bundles. Started again, it picks up the same run and log."""
    interrupt_on_sigterm()
    summary = coordinate_bundle(bundle, out, wait_s)
    _conclude(summary, as_json, interrupted_code=0 if was_terminated() else 130)


def _conclude(summary: Summary, as_json: bool, interrupted_code: int = 130) -> NoReturn:
    show_summary(summary, stderr=as_json)
    if as_json:
        print_json(summary)
    sys.exit(interrupted_code if summary.ended == "interrupted" else 1 if summary.verdict == "failed" else 0)
