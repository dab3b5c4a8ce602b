"""`byzobs demo`: a liar and then dying sensors, against plain averaging and against LFRE."""

import sys
from pathlib import Path

import click

from byzobs.options import PATH
from byzobs.output import require_new
from byzobs.runlog.sentences import incident_sentence
from byzobs.runlog.summary import Summary
from byzobs.scenario.load import load_scenario
from byzobs.scenario.options import new_run_path
from byzobs.signals import interrupt_on_sigterm
from byzobs.terminal import plain
from coordinator.runs import run_scenario

_SCENARIO = Path(__file__).with_name("demo.toml")
_DISPLAY = "10"
_STATES = ("east", "east_speed")
# The filter, how it is told, and the verdict that the story needs.
_ACTS = (
    ("mean", "1. Plain averaging: each node takes the mean of what its parents say.", "failed"),
    (
        "lfre",
        "2. LFRE: each node listens to its freshest neighbours, and drops the highest and lowest value.",
        "tracking",
    ),
)


@click.command()
@click.option("--out", type=PATH, help="A folder for the two logs and the report. [default: a new one in runs/]")
def demo(out: Path | None) -> None:
    """Run a liar and dying sensors against plain averaging and LFRE, over real sockets, and report both."""
    interrupt_on_sigterm()
    out = out or new_run_path("demo")
    logs = [out / f"{filter_name}.db" for filter_name, _, _ in _ACTS]
    require_new(*logs, out / "report.html")
    scenario = load_scenario(_SCENARIO)
    lie, dead, kill, also_dead = scenario.faults
    sensors = len(scenario.sensor_index)
    click.echo(
        f"{sensors} noisy sensors follow a boat, and {len(scenario.network) - sensors} displays listen. "
        "Each is a process.\n"
        f"From step {lie.start}, sensor {lie.nodes[0]} lies. Then probe {dead.nodes[0]} is unplugged, "
        f"node {kill.nodes[0]} is killed, and probe {also_dead.nodes[0]} dies."
    )
    as_told = True
    for log, (filter_name, telling, expected) in zip(logs, _ACTS, strict=True):
        click.echo(f"\n{telling}")
        summary = run_scenario(scenario.varied(filter=filter_name), log, show_progress=True)
        if summary.ended == "interrupted":
            raise KeyboardInterrupt
        click.echo(f"   {summary.message}")
        as_told &= summary.verdict == expected
    _tell_findings(summary)
    _report(logs, out / "report.html")
    sys.exit(0 if as_told else 1)


def _tell_findings(summary: Summary) -> None:
    display = summary.nodes[_DISPLAY]
    if display.estimate and display.bound:
        click.echo(
            f"   Display {_DISPLAY} is {display.status}. It puts the boat at {display.estimate[0]:.1f} ± "
            f"{display.bound[0]:.1f} m east, and its margin is {display.margin}."
        )
    click.echo("\nThe nodes found these faults by themselves:")
    for incident in summary.incidents:
        click.echo(f"   {incident_sentence(summary.clock, incident)}")


def _report(logs: list[Path], page: Path) -> None:
    # Loaded late, so that the story starts at once.
    from byzobs.report.pages.run_page import run_page
    from byzobs.report.run_view import read_run
    from byzobs.report.saving import save_page

    click.echo("\nDrawing the two side by side…")
    save_page(run_page([read_run(log, _STATES) for log in logs]), page)
    click.echo(plain(f"Report: {page}"))
