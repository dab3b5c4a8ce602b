"""`byzobs check`, `repair`, `generate` and `sweep`."""

import logging
import shlex
import shutil
import sys
import textwrap
from collections.abc import Iterable
from pathlib import Path

import click

from byzobs.errors import listed
from byzobs.feasibility.check import check as check_scenario
from byzobs.feasibility.design.generate import generate_scenario
from byzobs.feasibility.design.graphs import MODELS
from byzobs.feasibility.explain import counted
from byzobs.feasibility.impossible.budget import DEFAULT_BUDGET_S
from byzobs.feasibility.result import CheckResult
from byzobs.feasibility.robustness import robustness
from byzobs.feasibility.warnings import guarantee_warnings
from byzobs.scenario.load import load_scenario
from byzobs.scenario.soundness import numerical_warnings
from byzobs.scenario.write import write_scenario
from byzobs.terminal import plain, print_json, print_table

_MOST_ROWS = 20
_FILE = click.Path(path_type=Path)

scenario_argument = click.argument("file", metavar="SCENARIO", type=_FILE)
json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
budget_option = click.option(
    "--budget", default=DEFAULT_BUDGET_S, show_default=True, help="Seconds for each search for a cut."
)
_f_option = click.option("--f", "f", default=1, type=click.IntRange(0, 1000), help="Liars to tolerate.")
_nodes_option = click.option("--nodes", required=True, type=int, help="How many nodes.")
_seed_option = click.option("--seed", default=0, type=click.IntRange(0, 2**63 - 1), help="Picks the network.")


def say(paragraphs: Iterable[str], *, stderr: bool = False) -> None:
    """Print paragraphs, folded to the terminal. A pipe gets each on one line."""
    folded = (sys.stderr if stderr else sys.stdout).isatty()
    width = min(100, shutil.get_terminal_size().columns)
    for paragraph in map(plain, paragraphs):
        if folded:
            paragraph = textwrap.fill(paragraph, width, break_long_words=False, break_on_hyphens=False)
        click.echo(paragraph + "\n", err=stderr)


def _warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        logging.getLogger("byzobs").warning("%s", warning)


@click.command()
@scenario_argument
@budget_option
@json_option
def check(file: Path, budget: float, as_json: bool) -> None:
    """Tell whether the network tolerates f liars, why not, and what to do next.

    Exits with 0 for guaranteed or honest-setup, and 1 for impossible or unknown.
    """
    scenario = load_scenario(file)
    _warn(numerical_warnings(scenario))
    result = check_scenario(scenario, budget_s=budget)
    headline, *reasons, next_step = result.sentences()
    say([headline], stderr=as_json)
    if as_json:
        print_json(result.to_json())
    else:
        _print_modes(result)
        say([*reasons, next_step.replace("SCENARIO", shlex.quote(str(file)))])
    sys.exit(0 if result.safe else 1)


def _print_modes(result: CheckResult) -> None:
    modes = sorted(result.modes, key=lambda mode: (not mode.decides, mode.robustness or 0))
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
    print_table(("Mode", "Motion", "Sources", "Robustness", "Nodes by level", "Blocked"), rows)
    if len(modes) > _MOST_ROWS:
        click.echo(f"… and {counted(len(modes) - _MOST_ROWS, 'more mode')}, which --json lists.")
    click.echo()


@click.command(context_settings={"show_default": True})
@_nodes_option
@click.option("--out", required=True, type=_FILE, help="The new scenario file.")
@click.option("--model", default="growth", type=click.Choice(MODELS), help="How links are drawn.")
@_f_option
@click.option("--sources", type=int, help="How many nodes measure the plant.  [default: enough for f]")
@click.option("--degree", type=float, help="Neighbours a node hears.  [default: enough for f]")
@click.option("--liars", type=int, help="How many nodes lie.  [default: f]")
@_seed_option
def generate(
    nodes: int,
    out: Path,
    model: str,
    f: int,
    sources: int | None,
    degree: float | None,
    liars: int | None,
    seed: int,
) -> None:
    """Write a scenario with a generated network. growth and attachment are always guaranteed."""
    scenario = generate_scenario(
        nodes, f=f, model=model, sources=sources, degree=degree, liars=liars, seed=seed
    )
    write_scenario(scenario, out, f"Made by byzobs generate, with seed {seed}.")
    r = robustness(scenario)
    sizes = (nodes, "node"), (len(scenario.network.senders), "link"), (len(scenario.sensor_index), "source")
    verdict = "guaranteed" if r is None or r > 3 * f else f"not guaranteed (robustness {r} of {3 * f + 1})"
    click.echo(plain(f"Wrote {out}: {listed(counted(*size) for size in sizes)}; {verdict} for f = {f}."))
    _warn(guarantee_warnings(scenario))
