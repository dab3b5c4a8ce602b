"""The commands that carry out a run."""

import re
import secrets
import sys
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import NoReturn

import click

from byzobs.runlog.show import show_summary
from byzobs.runlog.summary import Summary
from byzobs.scenario.load import FILTERS, load_scenario
from byzobs.scenario.model import Scenario
from byzobs.signals import interrupt_on_sigterm
from byzobs.terminal import print_json
from coordinator.runs import LAUNCHERS, coordinate_bundle, run_scenario, simulate_scenario

PACKAGED_SCENARIO = Path(__file__).with_name("demo.toml")

_PATH = click.Path(path_type=Path)
_json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object on standard output.")
_filter_option = click.option(
    "--filter", "filter_name", type=click.Choice(FILTERS), help="'mean' is the baseline that does not trim."
)


@click.command()
@click.argument("scenario", type=_PATH, default=PACKAGED_SCENARIO, required=False)
@click.option("--out", type=_PATH, help="The run log to write. [default: a new file in runs/]")
@_json_option
@_filter_option
@click.option("--launcher", type=click.Choice(LAUNCHERS), default="process", show_default=True)
def run(scenario: Path, out: Path | None, as_json: bool, filter_name: str | None, launcher: str) -> None:
    """Run SCENARIO over real sockets, with a process a node. With none, run a packaged one."""
    interrupt_on_sigterm()
    loaded = _load(scenario, filter_name)
    _conclude(run_scenario(loaded, out or new_log_path(loaded.name), launcher, show_progress=True), as_json)


@click.command()
@click.argument("scenario", type=_PATH)
@click.option("--out", type=_PATH, help="A run log to write. [default: none]")
@_json_option
@_filter_option
def simulate(scenario: Path, out: Path | None, as_json: bool, filter_name: str | None) -> None:
    """Run SCENARIO with the same nodes in one process, as fast as they go."""
    interrupt_on_sigterm()
    _conclude(simulate_scenario(_load(scenario, filter_name), out, show_progress=True), as_json)


@click.command()
@click.argument("bundle", type=_PATH)
@click.option("--out", type=_PATH, help="The run log, or a folder for numbered ones. [default: BUNDLE/runs]")
@_json_option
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
    _conclude(coordinate_bundle(bundle, out, wait_s), as_json)


def new_log_path(name: str) -> Path:
    """runs/<name>-<date>-<time>.db, with a suffix that keeps two runs of one second apart."""
    stem = re.sub(r"[^\w-]+", "-", name).strip("-")[:40] or "run"
    return Path("runs") / f"{stem}-{datetime.now():%Y%m%d-%H%M%S}-{secrets.token_hex(2)}.db"


def _load(path: Path, filter_name: str | None) -> Scenario:
    scenario = load_scenario(path)
    return replace(scenario, filter=filter_name) if filter_name else scenario


def _conclude(summary: Summary, as_json: bool) -> NoReturn:
    show_summary(summary, stderr=as_json)
    if as_json:
        print_json(summary)
    sys.exit(130 if summary.ended == "interrupted" else 1 if summary.verdict == "failed" else 0)
