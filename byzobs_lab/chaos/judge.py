"""Judges one history: regular nodes converge, and each trimmed value lay among the honest ones."""

import math
from dataclasses import dataclass
from itertools import islice

import numpy as np

from byzobs.arrays import Bools, relative_errors
from byzobs.errors import listed
from byzobs.runlog.campaigns import Violation
from byzobs.runlog.records import Row
from byzobs.scenario.model import Scenario
from byzobs.wire.messages import Status
from byzobs_lab.simulation import Simulation
from coordinator.runs import run_scenario
from sensor_node.actor import Actor

_ROUNDING = 1e-12  # the mean of equal values may lie a few ulps outside them


@dataclass(frozen=True)
class Judgement:
    worst_error: float | None
    violations: list[Violation]


def judge(scenario: Scenario, over_sockets: bool = False) -> Judgement:
    """Over sockets the run must also equal its simulation, which is where the trimming can be watched."""
    heard: list[Row] = []
    if over_sockets and run_scenario(scenario, None, watchers=[heard.append]).ended == "interrupted":
        raise KeyboardInterrupt
    simulation, limit = Simulation(scenario), scenario.plant.state_limit
    regular = np.array([name not in scenario.faulty for name in scenario.network.names])
    watched = [
        (number, actor, np.array([name not in scenario.faulty for name in actor.spec.in_neighbours], dtype=bool))
        for number, actor in enumerate(simulation.actors)
        if regular[number] and actor.spec.in_neighbours
    ]
    out_of_range = mismatch = None
    for row in islice(simulation.rows(), (scenario.run.steps or 0) + 1):
        for number, actor, honest in watched if out_of_range is None else ():
            if row.status[number] != Status.DOWN:
                out_of_range = out_of_range or _outside_honest_range(row.step, actor, honest)
        if over_sockets and mismatch is None:
            mismatch = _mismatch(scenario, row, heard[row.step] if row.step < len(heard) else None, regular)
        if (truth := row.true_state()) is not None and np.abs(truth).max() > limit:
            break
    worst_error, astray = _convergence(scenario, heard[-1] if heard else row, regular)
    return Judgement(worst_error, [violation for violation in (astray, out_of_range, mismatch) if violation])


def _outside_honest_range(step: int, actor: Actor, honest: Bools) -> Violation | None:
    node, basis = actor.node, actor.spec.model.basis
    parents, z_bar = node.last_trim()
    trusted = parents & honest[:, None]
    low = node.heard().min(axis=0, where=trusted, initial=np.inf)
    high = node.heard().max(axis=0, where=trusted, initial=-np.inf)
    slack = _ROUNDING * np.abs(z_bar) + 1e-300
    outside = parents.any(axis=0) & ~((low - slack <= z_bar) & (z_bar <= high + slack))
    if not outside.any():
        return None
    at = int(outside.argmax())
    honest_range = (
        f"its honest parents said {low[at]:.6g} to {high[at]:.6g}"
        if trusted[:, at].any()
        else "no parent was honest"
    )
    return Violation(
        "range",
        f"at step {step}, node {actor.spec.name} kept {z_bar[at]:.6g} for "
        f"{basis.describe(int(basis.mode_of_component[at]))}, while {honest_range}",
    )


def _mismatch(scenario: Scenario, simulated: Row, heard: Row | None, regular: Bools) -> Violation | None:
    if heard is None:
        return Violation("sockets", f"the run over sockets has no step {simulated.step}")
    same = np.isclose(heard.estimate_rows(), simulated.estimate_rows(), rtol=1e-12, atol=0, equal_nan=True).all(
        axis=1
    )
    if not (differing := [scenario.network.names[node] for node in np.flatnonzero(regular & ~same)]):
        return None
    return Violation("sockets", f"at step {simulated.step}, nodes {listed(differing)} differ from the simulation")


def _convergence(scenario: Scenario, last: Row, regular: Bools) -> tuple[float | None, Violation | None]:
    status = np.frombuffer(last.status, np.uint8)
    astray = (status == Status.WAITING) | (status == Status.DOWN)
    worst = None
    if (truth := last.true_state()) is not None and regular.any():
        errors = relative_errors(last.estimate_rows(), truth)
        worst = float(errors[regular].max())
        astray |= ~(errors <= (math.inf if scenario.tolerance is None else scenario.tolerance))
    if not (names := [scenario.network.names[node] for node in np.flatnonzero(astray & regular)]):
        return worst, None
    how_far = "" if worst is None else f", with an error of up to {worst:.2g}"
    return worst, Violation("convergence", f"nodes {listed(names)} had not converged at step {last.step}{how_far}")
