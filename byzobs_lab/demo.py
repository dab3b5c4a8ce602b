"""`byzobs demo`: one attack, against plain averaging and against LFRE."""

import sys
from pathlib import Path

import click

from byzobs.options import PATH
from byzobs.output import require_new
from byzobs.scenario.load import load_scenario
from byzobs.scenario.options import PACKAGED_SCENARIO, new_run_path
from byzobs.signals import interrupt_on_sigterm
from byzobs.terminal import plain
from coordinator.runs import run_scenario

_STATES = ("east", "east_speed")
# The filter, how it is told, and the verdict that the story needs.
_ACTS = (
    ("mean", "1. Plain averaging: each node takes the mean of what its parents say.", "failed"),
    ("lfre", "2. LFRE: each node first drops the highest and the lowest value.", "tracking"),
)


@click.command()
@click.option("--out", type=PATH, help="A folder for the two logs and the report. [default: a new one in runs/]")
def demo(out: Path | None) -> None:
    """Run one attack against plain averaging and against LFRE, over real sockets, and report both."""
    interrupt_on_sigterm()
    out = out or new_run_path("demo")
    logs = [out / f"{filter_name}.db" for filter_name, _, _ in _ACTS]
    require_new(*logs, out / "report.html")
    scenario = load_scenario(PACKAGED_SCENARIO)
    [attack] = scenario.faults
    click.echo(
        f"{len(scenario.network)} sensors follow a boat, and none of them sees all of it. Each is a process "
        f"that hears only its neighbours.\nFrom step {attack.start}, sensor {attack.nodes[0]} lies to them."
    )
    as_told = True
    for log, (filter_name, telling, expected) in zip(logs, _ACTS, strict=True):
        click.echo(f"\n{telling}")
        summary = run_scenario(scenario.varied(filter=filter_name), log, show_progress=True)
        if summary.ended == "interrupted":
            raise KeyboardInterrupt
        click.echo(f"   {summary.message}")
        as_told &= summary.verdict == expected
    for suspect in summary.suspects:
        click.echo(f"   The nodes also name the liar: node {suspect.node} {suspect.charge}.")
    _report(logs, out / "report.html")
    sys.exit(0 if as_told else 1)


def _report(logs: list[Path], page: Path) -> None:
    # Loaded late, so that the story starts at once.
    from byzobs.report.pages.run_page import run_page
    from byzobs.report.run_view import read_run
    from byzobs.report.saving import save_page

    click.echo("\nDrawing the two side by side…")
    save_page(run_page([read_run(log, _STATES) for log in logs]), page)
    click.echo(plain(f"Report: {page}"))
