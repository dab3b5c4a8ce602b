"""Chaos campaigns on random plants and graphs, with noise, wear and fusion. None may break a rule.

    make bench ONLY=campaigns CAMPAIGNS=20000 OVER_SOCKETS=100 SEED=1 JOBS=2

Each failure is cut down to the faults that it needs, and saved for `byzobs chaos --replay`.
"""

import os
import sys
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from time import monotonic, process_time

from benchmarks.random_scenarios import FAMILIES, random_scenario
from byzobs import InputError, Scenario
from byzobs.feasibility.wear import within_f
from byzobs.runlog.campaigns import Campaign
from byzobs.scenario.options import new_run_path
from byzobs.scenario.write import write_scenario
from byzobs.terminal import print_table
from byzobs_lab.chaos.baseline import Baseline, survey
from byzobs_lab.chaos.campaigns import CampaignSeries
from byzobs_lab.chaos.judge import judge
from byzobs_lab.chaos.workers import results_in_order

SIMULATED_PER_NETWORK, OVER_SOCKETS_PER_NETWORK = 20, 2  # they share its design and its fault-free run
LONGEST_SURVEY_STEPS = 1000


@dataclass(frozen=True)
class Batch:
    """The campaigns on one network."""

    family: str
    campaigns: list[Campaign]
    failures: list[str]
    cpu_s: float  # of this process, without the time for cutting failures down


def run_batch(seed: int, total: int, per_network: int, over_sockets: bool, out: Path, number: int) -> Batch:
    began_s = process_time()
    scenario = random_scenario(seed + over_sockets * 2**32, number)
    stem = f"{'sockets' if over_sockets else 'simulated'}-{number}"
    try:
        baseline = surveyed(scenario)
    except InputError as error:
        return Batch(scenario.name, [], [saved(scenario, out / f"{stem}.toml", str(error))], 0)
    count = min(per_network, total - number * per_network)
    series = CampaignSeries(baseline, count, seed * 2**32 + number, over_sockets=over_sockets)
    campaigns = [series.judged(each) for each in range(count)]
    cpu_s, failures = process_time() - began_s, []
    for campaign in campaigns:
        if campaign.violations:
            small = cut_down(series.scenario(campaign.number), campaign.violations[0].rule)
            reasons = "; ".join(each.text for each in judge(small).violations or campaign.violations)
            failures.append(saved(small, out / f"{stem}-{campaign.number}.toml", reasons))
    return Batch(scenario.name, campaigns, failures, cpu_s)


def surveyed(scenario: Scenario) -> Baseline:
    """Most networks settle in a short run. One that does not gets a long one."""
    try:
        return survey(scenario)
    except InputError:
        if (inputs := scenario.plant.inputs) and not scenario.inputs:
            inputs = inputs.held_until(LONGEST_SURVEY_STEPS)
        run = replace(scenario.run, steps=LONGEST_SURVEY_STEPS)
        return survey(replace(scenario, plant=replace(scenario.plant, inputs=inputs), run=run))


def cut_down(scenario: Scenario, rule: str) -> Scenario:
    """Drop each fault without which the simulation still breaks the rule, within f."""
    for fault in scenario.faults if rule != "sockets" else ():
        fewer = scenario.varied(faults=tuple(other for other in scenario.faults if other is not fault))
        if within_f(fewer) and any(each.rule == rule for each in judge(fewer).violations):
            scenario = fewer
    return scenario


def saved(scenario: Scenario, path: Path, reasons: str) -> str:
    write_scenario(scenario, path, reasons)
    return (
        f"{path} ({scenario.name}; {', '.join(fault.kind for fault in scenario.faults) or 'no fault'}): {reasons}"
    )


def run_series(count: int, seed: int, over_sockets: bool, jobs: int | None, out: Path) -> int:
    """Prints the failures as they come, and then a table. Returns their number."""
    label = "over sockets" if over_sockets else "simulated"
    per_network = OVER_SOCKETS_PER_NETWORK if over_sockets else SIMULATED_PER_NETWORK
    job = partial(run_batch, seed, count, per_network, over_sockets, out)
    batches: dict[str, list[Batch]] = defaultdict(list)
    began_s = monotonic()
    for batch in results_in_order(f"networks, {label}", job, -(-count // per_network), jobs):
        batches[batch.family].append(batch)
        batches["all"].append(batch)
        for failure in batch.failures:
            print(failure, flush=True)
    header = (label, "networks", "campaigns", "with wear", "failures", "ended degraded", "CPU s per campaign")
    print_table(header, [(family, *cells(batches[family])) for family in (*FAMILIES, "all") if family in batches])
    print(f"Seed {seed}, {monotonic() - began_s:.0f} s. 'Ended degraded' leaves out campaigns with lasting loss.")
    return sum(len(batch.failures) for batch in batches["all"])


def cells(batches: list[Batch]) -> list[str]:
    campaigns = [campaign for batch in batches for campaign in batch.campaigns]
    lossless = [campaign for campaign in campaigns if all(fault.kind != "loss" for fault in campaign.faults)]
    return [
        f"{len(batches):,}",
        f"{len(campaigns):,}",
        f"{sum(campaign.worn > 0 for campaign in campaigns):,}",
        f"{sum(len(batch.failures) for batch in batches):,}",
        f"{sum(bool(campaign.degraded) for campaign in lossless):,} of {len(lossless):,}",
        f"{sum(batch.cpu_s for batch in batches) / max(1, len(campaigns)):.2f}",
    ]


def main() -> None:
    def setting(name: str, default: int) -> int:
        if not (text := os.environ.get(name, str(default))).isdecimal():
            sys.exit(f"{name} is {text!r}. Give a whole number.")
        return int(text)

    seed, out, failures = setting("SEED", 0), new_run_path("campaigns"), 0
    if count := setting("CAMPAIGNS", 400):
        failures += run_series(count, seed, False, setting("JOBS", 0) or None, out)
    if count := setting("OVER_SOCKETS", 6):
        failures += run_series(count, seed, True, 1, out)
    sys.exit(f"{failures} failures; see {out}" if failures else 0)


if __name__ == "__main__":
    main()
