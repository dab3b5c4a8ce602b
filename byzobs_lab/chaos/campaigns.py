"""Runs the campaigns on all cores, and saves the failures."""

import multiprocessing
import os
import signal
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import msgspec

from byzobs.faults import SENSOR_FAULTS, Fault
from byzobs.runlog.campaigns import CHAOS_VERSION, AttackRow, Campaign, ChaosResult, Load, Outcome
from byzobs.scenario.model import Scenario
from byzobs.scenario.write import write_scenario
from byzobs.signals import die_with_parent
from byzobs.terminal import progress
from byzobs_lab.chaos.baseline import Baseline
from byzobs_lab.chaos.judge import Judgement, judge
from byzobs_lab.chaos.mixes import ATTACKS, Mixer, fault_load

_MOST_SAVED = 20
_trial: Callable[[int], Scenario]  # set before the fork, so that workers need no pickled scenario


@dataclass(frozen=True)
class CampaignSeries:
    baseline: Baseline
    count: int
    seed: int = 0
    beyond: int = 0  # how many liars more than f a neighbourhood may get
    over_sockets: bool = False
    jobs: int | None = None

    def scenario(self, number: int) -> Scenario:
        mixer = Mixer(self.baseline, self.seed, number)
        load = self.baseline.base.f + number % (self.beyond + 1)
        return self.baseline.with_faults(mixer.mix(load), mixer.run_seed())


def as_campaign(number: int, scenario: Scenario, judgement: Judgement) -> Campaign:
    load = fault_load(scenario, scenario.faulty)
    return Campaign(number, scenario.faults, load, judgement.worst_error, judgement.violations)


def campaigns(series: CampaignSeries, out: Path) -> Iterator[Campaign]:
    """Each in turn. The first failures within f, and the first beyond it, are saved in `out`."""
    saved: Counter[bool] = Counter()
    judgements = _judge_all("campaigns", series.scenario, series.count, series.over_sockets, series.jobs)
    for number, judgement in enumerate(judgements):
        scenario = series.scenario(number)
        campaign = as_campaign(number, scenario, judgement)
        within_f = campaign.load <= scenario.f
        if campaign.violations and saved[within_f] < _MOST_SAVED:
            saved[within_f] += 1
            path = out / f"failure-{number}.toml"
            reasons = "".join(f"\n- {violation.text}" for violation in campaign.violations)
            write_scenario(
                scenario,
                path,
                f"Campaign {number} of seed {series.seed}; replay it with `byzobs chaos --replay`.{reasons}",
            )
            campaign = msgspec.structs.replace(campaign, replay=str(path))
        yield campaign


def attack_table(baseline: Baseline, jobs: int | None) -> list[AttackRow]:
    """Each attack with its defaults, by the source that most nodes hear, against LFRE and plain averaging."""
    base = baseline.base
    if not base.sensor_index or not base.f:
        return []
    liar = max(base.sensor_index, key=lambda node: len(base.network.out_neighbours(node)))
    kinds = ATTACKS + SENSOR_FAULTS

    def trial(number: int) -> Scenario:
        fault = Fault(kinds[number // 2], (liar,), baseline.first_fault_step)
        return base.varied(faults=(fault,), filter=("lfre", "mean")[number % 2])

    outcomes = [
        Outcome(judgement.worst_error, all(violation.rule != "convergence" for violation in judgement.violations))
        for judgement in _judge_all("attacks", trial, 2 * len(kinds), False, jobs)
    ]
    return [AttackRow(kind, liar, *outcomes[2 * number : 2 * number + 2]) for number, kind in enumerate(kinds)]


def conclude(
    scenario: Scenario, done: Sequence[Campaign], attacks: list[AttackRow], seed: int, over_sockets: bool
) -> ChaosResult:
    f = scenario.f
    loads = [
        Load(load, count, sum(bool(campaign.violations) for campaign in done if campaign.load == load))
        for load, count in sorted(Counter(campaign.load for campaign in done).items())
    ]
    within = sum(load.campaigns for load in loads if load.load <= f)
    broken = sum(load.broken for load in loads if load.load <= f)
    message = (
        f"Violated: {broken:,} of {within:,} campaigns within f = {f} broke a rule."
        if broken
        else f"Held: none of {within:,} campaigns within f = {f} broke a rule."
    )
    if beyond := [load for load in loads if load.load > f]:
        first = next((load for load in beyond if load.broken), None)
        message += (
            f" Beyond f, the network first broke at {first.load} faulty nodes, "
            f"in {first.broken} of {first.campaigns} campaigns."
            if first
            else f" Nor did any beyond f, with up to {beyond[-1].load} faulty nodes."
        )
    return ChaosResult(
        version=CHAOS_VERSION,
        verdict="violated" if broken else "held",
        message=message,
        name=scenario.name,
        f=f,
        filter=scenario.filter,
        seed=seed,
        over_sockets=over_sockets,
        steps=scenario.run.steps or 0,
        tolerance=scenario.tolerance,
        loads=loads,
        attacks=attacks,
        campaigns=list(done),
    )


def _judge_all(
    label: str, trial: Callable[[int], Scenario], count: int, over_sockets: bool, jobs: int | None
) -> Iterator[Judgement]:
    global _trial
    _trial = trial
    with ExitStack() as stack:
        if over_sockets:  # one run fills the cores already
            judgements: Iterator[Judgement] = (judge(trial(number), True) for number in range(count))
        else:
            workers = min(count, jobs or os.cpu_count() or 1)
            pool = stack.enter_context(multiprocessing.get_context("fork").Pool(workers, _become_worker))
            judgements = pool.imap(_judge_trial, range(count))
        advance = stack.enter_context(progress(label, count))
        for done, judgement in enumerate(judgements, 1):
            advance(done)
            yield judgement


def _become_worker() -> None:
    die_with_parent()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _judge_trial(number: int) -> Judgement:
    return judge(_trial(number))
