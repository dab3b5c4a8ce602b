"""Judges one history by seven rules: `convergence`, `range`, `bound`, `useful`, `blame`, `safe` and `sockets`."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from byzobs.arrays import Bools, relative_errors
from byzobs.errors import listed
from byzobs.feasibility.robustness import marked, named
from byzobs.feasibility.wear import counted_against_f, wear_of
from byzobs.runlog.campaigns import Violation
from byzobs.runlog.records import Row
from byzobs.scenario.model import Scenario
from byzobs.wire.messages import Status
from byzobs_lab.chaos.blame_rule import BlameRule
from byzobs_lab.chaos.bound_rule import BoundRule
from byzobs_lab.chaos.range_rule import RangeRule
from byzobs_lab.chaos.safe_rule import SafeRule
from byzobs_lab.chaos.useful_rule import UsefulRule, misleads, promises_tracking, without_liars
from byzobs_lab.simulation import Simulation
from plant_sim.simulator import StepError

_SAME = 1e-12  # the relative difference allowed between a run over sockets and its simulation
_NEED_A_RIGHT_MODEL = {"bound", "useful", "blame"}


@dataclass(frozen=True)
class Judgement:
    worst_error: float | None  # among the regular nodes at the last step
    violations: list[Violation]  # the first of each rule
    degraded: int  # how many regular nodes ended as `degraded`
    in_bounds: float | None = None  # the largest error ÷ bound of a regular node that said `tracking`
    width: float | None = None  # the largest ratio of a bound to the one without the liars


def judge(scenario: Scenario, over_sockets: bool = False) -> Judgement:
    """Over sockets the run must also equal its simulation, which is where the trimming can be watched."""
    judgement = _judge(scenario, over_sockets)
    if scenario.plant.simulator and _NEED_A_RIGHT_MODEL & {each.rule for each in judgement.violations}:
        explained = _NEED_A_RIGHT_MODEL - {each.rule for each in _judge(on_the_model(scenario), False).violations}
        return replace(judgement, violations=[each for each in judgement.violations if each.rule not in explained])
    return judgement


def on_the_model(scenario: Scenario) -> Scenario:
    """The nodes' model takes the simulator's place. What then no longer fails was due to their difference."""
    return replace(scenario, plant=replace(scenario.plant, simulator=None))


def _judge(scenario: Scenario, over_sockets: bool) -> Judgement:
    scenario = scenario.varied(run=replace(scenario.run, period_s=0.0, report_every=1))
    heard = _rows_over_sockets(scenario) if over_sockets else None
    simulation, liars = Simulation(scenario), counted_against_f(scenario)
    # A node with a dead probe that does not count against f must do as well as any other.
    regular = ~marked(scenario.network, liars | wear_of(scenario).dead_nodes)
    range_rule = RangeRule(scenario, simulation.actors, liars)
    bound_rule, blame_rule = (
        BoundRule(scenario, simulation.actors, regular),
        BlameRule(scenario, simulation.actors),
    )
    safe_rule = SafeRule(scenario, lambda twin: rows_to_the_end(twin, Simulation(twin), []))
    rules: dict[str, Callable[[Row], Violation | None]] = {"range": range_rule.check, "bound": bound_rule.check}
    useful_rule = None
    if any(map(misleads, scenario.faults)) and promises_tracking(scenario):
        twin = without_liars(scenario)
        useful_rule = UsefulRule(scenario, regular, rows_to_the_end(twin, Simulation(twin), []))
        rules["useful"] = useful_rule.check
    if heard is not None:
        rules["sockets"] = lambda row: mismatch(scenario, row, heard.get(row.step), regular)
    first: dict[str, Violation] = {}
    failures: list[str] = []
    with np.errstate(all="ignore"):
        for row in rows_to_the_end(scenario, simulation, failures):
            blame_rule.watch(row)
            safe_rule.watch(row)
            for name, rule in tuple(rules.items()):
                if violation := rule(row):
                    first.setdefault(name, violation)
                    if name not in ("bound", "useful"):  # these two go on measuring
                        del rules[name]
        violations = [range_rule.finish(), *first.values(), blame_rule.finish(row), safe_rule.finish()]
    last = heard[max(heard)] if heard else row
    worst_error, astray = convergence(scenario, last, regular)
    if failures:
        astray = Violation("convergence", failures[0].rstrip("."))
    degraded = int((np.frombuffer(last.status, np.uint8)[regular] == Status.DEGRADED).sum())
    return Judgement(
        worst_error,
        [violation for violation in (astray, *violations) if violation],
        degraded,
        bound_rule.worst.ratio if scenario.has_truth else None,
        useful_rule.widest.ratio if useful_rule and scenario.noisy else None,
    )


def rows_to_the_end(
    scenario: Scenario, simulation: Simulation, failures: list[str] | None = None
) -> Iterator[Row]:
    """Up to the last step, or to the last before the state could overflow.

    Faults can make a simulator fail. Given `failures`, that is noted there and ends the rows.
    """
    try:
        for row in islice(simulation.rows(), (scenario.run.steps or 0) + 1):
            yield row
            if (truth := row.true_state()) is not None and np.abs(truth).max() > scenario.plant.state_limit:
                return
    except StepError as error:
        if failures is None:
            raise
        failures.append(str(error))


def _rows_over_sockets(scenario: Scenario) -> dict[int, Row]:
    from coordinator.runs import run_scenario  # needs POSIX, which a simulated campaign does not

    rows: list[Row] = []
    if run_scenario(scenario, None, watchers=[rows.append]).ended == "interrupted":
        raise KeyboardInterrupt
    return {row.step: row for row in rows}


def mismatch(scenario: Scenario, simulated: Row, heard: Row | None, regular: Bools) -> Violation | None:
    """The `sockets` rule: each regular node reported the estimate, bound and status of its simulation."""
    if heard is None:
        return Violation("sockets", f"the run over sockets has no step {simulated.step}")
    same = np.frombuffer(heard.status, np.uint8) == np.frombuffer(simulated.status, np.uint8)
    for ours, theirs in ((simulated.estimates, heard.estimates), (simulated.bounds, heard.bounds)):
        if len(ours) != len(theirs):
            same[:] = False
        elif ours != theirs:
            close = np.isclose(np.frombuffer(theirs), np.frombuffer(ours), _SAME, 0, equal_nan=True)
            same &= close.reshape(len(same), -1).all(axis=1)
    if not (differing := named(scenario.network, regular & ~same)):
        return None
    return Violation("sockets", f"at step {simulated.step}, nodes {listed(differing)} differ from the simulation")


def convergence(scenario: Scenario, last: Row, regular: Bools) -> tuple[float | None, Violation | None]:
    """The worst final error, and the `convergence` rule: no regular node ends waiting, down or inaccurate."""
    status = np.frombuffer(last.status, np.uint8)
    astray = (status == Status.WAITING) | (status == Status.DOWN)
    worst = None
    if (truth := last.true_state()) is not None and regular.any():
        errors = relative_errors(last.estimate_rows(), truth)
        worst = float(errors[regular].max())
        astray |= ~(errors <= (math.inf if scenario.tolerance is None else scenario.tolerance))
    if not (names := named(scenario.network, astray & regular)):
        return worst, None
    how_far = "" if worst is None else f", with an error of up to {worst:.2g}"
    return worst, Violation("convergence", f"nodes {listed(names)} had not converged at step {last.step}{how_far}")
