"""The search: try a tactic, keep it if it is the best for some goal, and change the best ones at random."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import count
from random import Random
from time import monotonic

import numpy as np

from byzobs.arrays import Floats
from byzobs.attack_api import AttackView, Lie
from byzobs.errors import InputError
from byzobs.faults import LINK_FAULTS, PLANT_FAULTS, Fault
from byzobs.feasibility.robustness import marked
from byzobs.feasibility.wear import Wear, survives
from byzobs.runlog.records import Row
from byzobs.scenario.model import Scenario
from byzobs.user_code import register_function
from byzobs_lab.chaos.baseline import survey
from byzobs_lab.chaos.bound_rule import BoundRule, Peak
from byzobs_lab.chaos.judge import on_the_model, rows_to_the_end
from byzobs_lab.chaos.mixes import fallible
from byzobs_lab.chaos.search.adversary import Adversary
from byzobs_lab.chaos.search.script import Script
from byzobs_lab.chaos.search.tactic import Tactic, Tactics
from byzobs_lab.chaos.useful_rule import WIDEST, UsefulRule, promises_width
from byzobs_lab.simulation import Simulation

MOST_BOUNDS = 1.5  # error ÷ bound; noise alone can pass 1, since a bound is 3.3 deviations
_MOST_STEPS = 500  # of one trial
_FRESH_SHARE = 0.35  # of the trials after the openings, so that the search does not stay on one hill


@dataclass(frozen=True, eq=False)
class Best:
    """The best attack so far for one goal."""

    peak: Peak
    broken: bool
    trial: int
    tactic: Tactic
    script: Script

    @property
    def rank(self) -> tuple[bool, float]:
        return self.broken, self.peak.ratio


class Search:
    """Every trial has the scenario's own seed, so that the search cannot pick its noise."""

    def __init__(self, scenario: Scenario, seed: int) -> None:
        _require_searchable(scenario)
        steps = _MOST_STEPS if scenario.run.steps is None else min(scenario.run.steps, _MOST_STEPS)
        self.base = scenario.varied(
            faults=tuple(fault for fault in scenario.faults if fault.kind in LINK_FAULTS + PLANT_FAULTS),
            run=replace(scenario.run, steps=steps, period_s=0.0, keep_steps=None, report_every=1),
        )
        first_step = 0 if survives(self.base, Wear()) else survey(self.base).first_fault_step
        self.limits = {"error": MOST_BOUNDS} | ({"width": WIDEST} if promises_width(self.base) else {})
        self.trials = 0
        self.best: dict[str, Best] = {}
        self._rng = Random(f"search {seed}")
        self.tactics = Tactics(self.base, first_step, self._rng)
        self._openings = self.tactics.openings()
        self._twin, honest = self._honest_run()
        self.honest_error, self._honest_sums = honest.worst.ratio, honest.sums
        # The worst error is often a peak of the noise, which hides small gains. The mean error shows them.
        self._most_added_error, self._promising = 0.0, self._openings[0]
        self._deviations = self._honest_deviations()
        self._adversary: Adversary
        self._attack_name = register_function(self._attack)
        self._on_the_model = Search(on_the_model(self.base), seed) if scenario.plant.simulator else None

    def run(
        self, seconds: float | None, trials: int | None, advance: Callable[[int], None] = lambda _: None
    ) -> None:
        """Until either budget is spent. `advance` is given the trials done, or else the seconds gone."""
        began_s = monotonic()
        for done in count(1):
            self.attempt(self._next_tactic())
            spent_s = monotonic() - began_s
            advance(done if trials else int(min(spent_s, seconds or 0)))
            if done == trials or (seconds is not None and spent_s >= seconds):
                return

    def attempt(self, tactic: Tactic) -> None:
        peaks, broken, sums = self._trial(tactic)
        if broken and self._on_the_model:
            broken &= self._on_the_model._trial(tactic)[1]
        for goal, peak in peaks.items():
            best = Best(peak, goal in broken, self.trials, tactic, self._adversary.script)
            # An equal one wins, so that the search drifts across a plain.
            if peak.ratio and (goal not in self.best or best.rank >= self.best[goal].rank):
                self.best[goal] = best
        if (added := float(np.fmax.reduce(sums - self._honest_sums, None))) > self._most_added_error:
            self._most_added_error, self._promising = added, tactic
        self.trials += 1

    def _trial(self, tactic: Tactic) -> tuple[dict[str, Peak], set[str], Floats]:
        """Each goal's peak, the goals that passed their limits, and the sums of error ÷ bound."""
        self._adversary = adversary = Adversary(self.base, tactic, self._deviations)
        scenario = self.with_attack(tactic, self._attack_name)
        simulation, regular = Simulation(scenario), ~marked(scenario.network, tactic.liars)
        bound, useful = (
            BoundRule(scenario, simulation.actors, regular),
            UsefulRule(scenario, regular, iter(self._twin)),
        )
        with np.errstate(all="ignore"):
            adversary.look(simulation.actors)
            for row in rows_to_the_end(scenario, simulation, []):
                bound.check(row)
                useful.check(row)
                adversary.look(simulation.actors)
        peaks = {"error": bound.worst, "width": useful.widest, "degraded": useful.most_degraded}
        broken = {goal for goal, limit in self.limits.items() if peaks[goal].ratio > limit}
        return peaks, broken | ({"degraded"} if useful.left_degraded else set()), bound.sums

    def with_attack(self, tactic: Tactic, attack: str) -> Scenario:
        lie = Fault("custom", tactic.liars, tactic.start, attack=attack)
        return self.base.varied(faults=(*self.base.faults, lie))

    def _attack(self, view: AttackView) -> dict[str, Lie | None]:
        return self._adversary(view)

    def _next_tactic(self) -> Tactic:
        if self.trials < len(self._openings):
            return self._openings[self.trials]
        if self._rng.random() < _FRESH_SHARE:
            return self.tactics.fresh()
        leaders = [self._promising, *(best.tactic for best in self.best.values())]
        return self.tactics.changed(self._rng.choice(leaders))

    def _honest_run(self) -> tuple[list[Row], BoundRule]:
        simulation, rows = Simulation(self.base), []
        bound = BoundRule(self.base, simulation.actors, np.ones(len(simulation.actors), dtype=bool))
        for row in rows_to_the_end(self.base, simulation):
            bound.check(row)
            rows.append(row)
        return rows, bound

    def _honest_deviations(self) -> Floats:
        """Per modal component, in the second half of the run. With no noise, the errors at the start."""
        rows = self._twin[len(self._twin) // 2 :] if self.base.noisy else self._twin[:1]
        errors = np.concatenate([row.estimate_rows() - np.frombuffer(row.truth) for row in rows])
        deviations = np.sqrt(np.mean((errors @ self.base.basis.T_inv.T) ** 2, axis=0))
        return np.where(np.isfinite(deviations) & (deviations > 0), deviations, 1.0)


def _require_searchable(scenario: Scenario) -> None:
    if not scenario.has_truth:
        raise InputError(
            f"{scenario.origin}: the search needs the true state, and a recording has none. "
            "Remove the recording, to search on the model."
        )
    if not scenario.f or not len(scenario.network.senders):
        raise InputError(f"{scenario.origin}: no node may lie to another. Set f to 1 or more, and give links.")
    if not any(map(scenario.network.out_neighbours, fallible(scenario, scenario.network.names))):
        raise InputError(
            f"{scenario.origin}: only owners of inputs are heard, and they never lie. Give more links."
        )
