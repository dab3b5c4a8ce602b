"""`byzobs check`."""

import os
import shlex
import sys
from pathlib import Path

import click

from byzobs.errors import listed
from byzobs.feasibility.check import check as check_scenario
from byzobs.feasibility.impossible.budget import DEFAULT_BUDGET_S
from byzobs.feasibility.result import CheckResult
from byzobs.options import json_option, scenario_argument
from byzobs.scenario.load import load_scenario
from byzobs.scenario.model import Scenario
from byzobs.terminal import print_json, print_table, say, warn
from byzobs.wording import counted

_MOST_ROWS = 12


budget_option = click.option(
    "--budget",
    default=DEFAULT_BUDGET_S,
    show_default=True,
    help="Seconds for each search, such as that for a cut.",
)


def check_in_terminal(scenario: Scenario, budget_s: float) -> CheckResult:
    """The solver can print stray lines, which would spoil the JSON."""
    sys.stdout.flush()
    stdout = os.dup(1)
    try:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), 1)
        return check_scenario(scenario, budget_s=budget_s)
    finally:
        os.dup2(stdout, 1)
        os.close(stdout)


@click.command()
@scenario_argument
@budget_option
@json_option
def check(file: Path, budget: float, as_json: bool) -> None:
    """Tell whether the network tolerates f liars, why not, and what to do next.

    Exits with 0 for guaranteed or honest-setup, and 1 for impossible or unknown.
    """
    scenario = load_scenario(file)
    result = check_in_terminal(scenario, budget)
    warn(result.warnings)
    headline, *reasons, next_step = result.sentences()
    say([headline], stderr=as_json)
    if as_json:
        print_json(result.to_json())
    else:
        _print_modes(result)
        say([*reasons, next_step.replace("SCENARIO", shlex.quote(str(file)))])
    sys.exit(0 if result.safe else 1)


def _print_modes(result: CheckResult) -> None:
    modes = sorted(result.modes, key=lambda mode: (not mode.decides, mode.decides and mode.robustness))
    rows = [
        (
            mode.name,
            "lasts" if mode.unstable else "dies away",
            listed(mode.sources, 6) or "none",
            "any" if mode.robustness is None else str(mode.robustness),
            listed((f"{len(level):,}" for level in mode.levels), 6) or "none",
            listed(mode.blocked, 6) or "none",
        )
        for mode in modes[:_MOST_ROWS]
    ]
    print_table(("Mode", "Motion", "Sources", "Robustness", "How many at each level", "Blocked"), rows)
    if len(modes) > _MOST_ROWS:
        click.echo(f"… and {counted(len(modes) - _MOST_ROWS, 'more mode')}, which --json lists.")
    click.echo()
