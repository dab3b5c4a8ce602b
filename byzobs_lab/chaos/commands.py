"""The chaos command."""

import math
import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import click
import msgspec

from byzobs.errors import InputError
from byzobs.options import PATH, json_option
from byzobs.output import create_new
from byzobs.roles import require_runnable
from byzobs.runlog.campaigns import Campaign, ChaosResult, Outcome
from byzobs.scenario.model import Scenario
from byzobs.scenario.options import filter_option, load_with_filter, new_run_path
from byzobs.signals import interrupt_on_sigterm
from byzobs.terminal import plain, print_json, print_table, progress
from byzobs_lab.chaos.baseline import survey
from byzobs_lab.chaos.campaigns import CampaignSeries, attack_table, campaigns, conclude, judged_campaign
from byzobs_lab.chaos.search.climb import Search
from byzobs_lab.chaos.search.outcome import conclude_search
from byzobs_lab.simulation import require_no_drivers

_MOST_SHOWN = 5
_SEARCH_S = 60


@click.command()
@click.argument("scenario", type=PATH)
@click.option(
    "--campaigns",
    "count",
    type=click.IntRange(1, 10**6),
    help="How many to run. [default: 200, or 10 over sockets]",
)
@click.option("--seed", type=click.IntRange(min=0), default=0, show_default=True, help="Decides the faults.")
@click.option("--sockets", is_flag=True, help="Run each campaign over real sockets, with real signals.")
@click.option(
    "--beyond", type=click.IntRange(0, 100), default=0, help="Also try up to this many liars more than f."
)
@click.option(
    "--table/--no-table", default=True, help="Also run each attack alone, against LFRE and plain averaging."
)
@click.option("--replay", is_flag=True, help="Judge the scenario's own faults, as in a saved failure.")
@click.option("--search", is_flag=True, help="Tune liars to break the bound or to widen it, and save the best.")
@click.option(
    "--seconds", type=click.FloatRange(0, 10**7, min_open=True), help=f"How long to search. [default: {_SEARCH_S}]"
)
@click.option("--trials", type=click.IntRange(1, 10**9), help="Search for this many trials, which is repeatable.")
@click.option("--jobs", type=click.IntRange(1, 1024), help="Worker processes. [default: one per core]")
@click.option("--out", type=PATH, help="A new folder for result.json and failures. [default: in runs/]")
@json_option
@filter_option
def chaos(
    scenario: Path,
    count: int | None,
    seed: int,
    sockets: bool,
    beyond: int,
    table: bool,
    replay: bool,
    search: bool,
    seconds: float | None,
    trials: int | None,
    jobs: int | None,
    out: Path | None,
    as_json: bool,
    filter_name: str | None,
) -> None:
    """Run SCENARIO many times with random faults in place of its own, and check each run against the rules."""
    _refuse_mixed_options(search, seconds, trials, campaigns=count, sockets=sockets, beyond=beyond, replay=replay)
    interrupt_on_sigterm()
    # Estimates under made-up faults must reach no real dashboard, and a saved failure must hold no password.
    loaded = replace(load_with_filter(scenario, filter_name), publish=())
    require_runnable(loaded)
    require_no_drivers(loaded)
    out = out or new_run_path(f"{loaded.name}-chaos")
    if out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise InputError(f"{out}: is not empty, and is never overwritten. Choose another folder.")
    interrupted = False
    if replay:
        result = _replay(loaded, sockets)
    elif search:
        searching, seconds = Search(loaded, seed), seconds or (None if trials else _SEARCH_S)
        try:
            with progress(
                "trials" if trials else "seconds of search", trials or math.ceil(seconds or 0)
            ) as advance:
                searching.run(seconds, trials, advance)
        except KeyboardInterrupt:
            interrupted = True
        result = conclude_search(searching, seed, out)
    else:
        series = CampaignSeries(survey(loaded), count or (10 if sockets else 200), seed, beyond, sockets, jobs)
        done: list[Campaign] = []
        attacks = []
        try:
            done.extend(campaigns(series, out))
            attacks = attack_table(series.baseline, jobs) if table else []
        except KeyboardInterrupt:
            interrupted = True
        result = conclude(series.baseline.base, done, attacks, seed, sockets)
    create_new(out / "result.json", msgspec.json.encode(result))
    _show(result, out, as_json)
    if as_json:
        print_json(result)
    sys.exit(130 if interrupted else 1 if result.verdict == "violated" else 0)


def _refuse_mixed_options(search: bool, seconds: float | None, trials: int | None, **others: object) -> None:
    if search and (given := [name for name, value in others.items() if value]):
        raise InputError(f"--{given[0]} does not go with --search. Leave one of them out.")
    if not search and (seconds or trials):
        raise InputError(f"--{'seconds' if seconds else 'trials'} limits a search. Add --search, or leave it out.")
    if seconds and math.isnan(seconds):
        raise InputError("--seconds is nan. Give a number above 0.")


def _replay(scenario: Scenario, over_sockets: bool) -> ChaosResult:
    if scenario.run.steps is None:
        raise InputError(f"{scenario.origin}: an endless run has no last step to judge. Set steps under [run].")
    campaign = judged_campaign(0, scenario, over_sockets)
    result = conclude(scenario, [campaign], [], scenario.run.seed, over_sockets)
    if not campaign.violations:
        return msgspec.structs.replace(result, message="Held: the replay broke no rule.")
    side = "within" if campaign.load <= scenario.f else "beyond"
    message = f"Violated: the replay broke a rule, with faults {side} f = {scenario.f}."
    return msgspec.structs.replace(result, verdict="violated", message=message)


def _outcome(outcome: Outcome) -> str:
    error = "" if outcome.worst_error is None else f" ({outcome.worst_error:.1e})"
    return ("holds" if outcome.held else "BREAKS") + error


def _show(result: ChaosResult, out: Path, stderr: bool) -> None:
    def say(line: str = "") -> None:
        click.echo(plain(line), err=stderr)

    if result.attacks:
        header = (f"attack by node {result.attacks[0].node}", "LFRE (final error)", "plain averaging")
        print_table(
            header, [(row.kind, _outcome(row.lfre), _outcome(row.mean)) for row in result.attacks], stderr=stderr
        )
        say()
    if result.search:
        found = result.search.found
        rows = [(*attack.cells(), attack.replay) for attack in found]
        print_table(("goal", "worst", "limit", "outcome", "saved as"), rows, stderr=stderr)
        say()
        for attack in found:
            say(f"{attack.goal.capitalize()}: {attack.text}. {attack.tactic}")
        say(f"With no liar, the worst error is {result.search.honest_error:.3g} bounds.")
    else:
        _show_campaigns(result, say, stderr)
    say(f"Result: {out / 'result.json'}")
    say(result.message)


def _show_campaigns(result: ChaosResult, say: Callable[[str], None], stderr: bool) -> None:
    loads = [
        (f"{row.load}{' (beyond f)' * (row.load > result.f)}", str(row.campaigns), str(row.broken))
        for row in result.loads
    ]
    print_table(("faulty nodes, as f counts them", "campaigns", "broken"), loads, stderr=stderr)
    say("")
    failures = sorted((campaign for campaign in result.campaigns if campaign.violations), key=lambda c: c.load)
    for campaign in failures[:_MOST_SHOWN]:
        saved = f" Saved as {campaign.replay}" if campaign.replay else ""
        say(
            f"Campaign {campaign.number}: {'; '.join(violation.text for violation in campaign.violations)}.{saved}"
        )
    if len(result.campaigns) == 1 and (only := result.campaigns[0]).in_bounds:
        width = f", and the widest bound {only.width:.3g} times the one with no liar" if only.width else ""
        say(f"The worst error was {only.in_bounds:.3g} bounds{width}.")
