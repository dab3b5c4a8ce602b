"""The impossibility proof, acted out by real nodes.

Two executions run side by side. In the first the plant rests at zero and the cut's second half lies. In
the second it follows a motion that the cut-off sensors cannot see, and the first half lies. A liar sends
what its honest twin sends in the other execution. The cut-off nodes then get the same bytes in both.
"""

import math
import sys
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import click
import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from byzobs.arrays import Floats, norms, relative_errors
from byzobs.feasibility.commands import budget_option, check_in_terminal
from byzobs.feasibility.explain import pair_cut_text
from byzobs.feasibility.impossible.critical import joint_outputs, restricted
from byzobs.feasibility.impossible.cuts import PairCut
from byzobs.numerics.observability import observability
from byzobs.options import json_option, scenario_argument
from byzobs.roles import node_specs, require_runnable
from byzobs.scenario.load import load_scenario
from byzobs.scenario.model import Scenario
from byzobs.terminal import print_json, print_table, progress, say
from byzobs.wording import counted, nodes_text
from sensor_node.estimator.node import Node

_LARGEST_STATE = 1e100
_ROUNDING = 1e-5  # the most that the test of observability puts down to rounding


@dataclass(frozen=True)
class Moment:
    """One step of both executions. An error is the largest relative one among the cut-off nodes."""

    step: int
    same_inputs: bool  # every message and reading of every cut-off node, byte for byte
    state_norms: tuple[float, float]
    errors: tuple[float, float]


@dataclass(frozen=True)
class Proof:
    moments: tuple[Moment, ...]
    messages_compared: int
    leak: float  # the largest cut-off reading, relative to the state, that was taken for rounding and zeroed

    @property
    def holds(self) -> bool:
        apart = max(moment.state_norms[1] for moment in self.moments[len(self.moments) // 2 :]) > 0
        return apart and all(moment.same_inputs for moment in self.moments)


def hidden_motion(scenario: Scenario, cut: PairCut) -> tuple[complex, NDArray[np.complex128]]:
    """λ and η, with A η = λ η and |λ| ≥ 1, such that no cut-off sensor sees x[k] = Re(λᵏ η)."""
    part = restricted(scenario.basis, next(group for group in scenario.basis.groups if cut.modes[0] in group))
    C = joint_outputs(scenario, np.isin(scenario.network.names, cut.cut_off))
    seen = observability(part, C, scenario.rank_tolerance).coordinates
    hidden = scipy.linalg.null_space(seen.T) if seen.size else np.eye(part.states)
    values, vectors = np.linalg.eig(hidden.T @ part.M @ hidden)
    fastest = np.abs(values).argmax()
    direction = part.T @ hidden @ vectors[:, fastest]
    return complex(values[fastest]), (direction / direction[np.abs(direction).argmax()]).astype(complex)


def act_out(scenario: Scenario, cut: PairCut, steps: int, on_progress: Callable[[int], None]) -> Proof:
    """Run both executions, with no noise, input or scheduled fault. They end before the state overflows."""
    scenario = replace(scenario, faults=(), inputs=(), plant=replace(scenario.plant, B=None, inputs=None))
    require_runnable(scenario)
    value, direction = hidden_motion(scenario, cut)
    if abs(value) > 1:
        steps = min(steps, max(1, int(math.log(_LARGEST_STATE) / math.log(abs(value)))))
    outputs, leak = _outputs(scenario, cut, direction)
    states = ((value**step * direction).real for step in range(steps + 1))
    moments = []
    for moment in _executions(scenario, cut, outputs, states):
        moments.append(moment)
        on_progress(moment.step)
    links = sum(len(scenario.network.in_neighbours(name)) for name in cut.cut_off)
    return Proof(tuple(moments), links * len(moments), leak)


def _outputs(
    scenario: Scenario, cut: PairCut, direction: NDArray[np.complex128]
) -> tuple[dict[str, Floats], float]:
    """Each node's C. Rows of cut-off nodes that see the motion only through rounding are made exactly blind."""
    outputs = {node: sensor.C.copy() for sensor in scenario.sensors for node in sensor.nodes}
    balance, leak = scenario.basis.balance, 0.0
    for C in (outputs[name] for name in cut.cut_off if name in outputs):
        scale = norms(C * balance) * np.linalg.norm(direction / balance)
        seen = np.abs(C @ direction) / np.where(scale > 0, scale, 1.0)
        blind = seen <= _ROUNDING + scenario.rank_tolerance
        leak = max(leak, float(seen[blind].max(initial=0.0)))
        C[blind] = 0.0
    return outputs, leak


def _executions(
    scenario: Scenario, cut: PairCut, outputs: dict[str, Floats], states: Iterator[Floats]
) -> Iterator[Moment]:
    specs = node_specs(scenario)
    designs = {name: scenario.designs[index] for name, index in scenario.sensor_index.items()}
    liars = cut.halves[::-1]
    worlds = [
        {name: Node(spec, designs.get(name)) for name, spec in specs.items() if name not in lying}
        for lying in map(set, liars)
    ]
    for step, moving in enumerate(states):
        truths = np.zeros_like(moving), moving
        honest = [{name: node.message() for name, node in world.items()} for world in worlds]
        inputs, errors = [], []
        for world, truth, own, other in zip(worlds, truths, honest, honest[::-1], strict=True):
            estimates = np.array([world[name].estimate() for name in cut.cut_off])
            errors.append(float(relative_errors(estimates, truth).max()))
            sent = other | own  # a liar has no honest message here, so its twin's stands
            received = {}
            for name, node in world.items():
                reading = outputs[name] @ truth + 0.0 if name in outputs else None  # + 0.0 clears −0.0
                inbox = [sent[sender] for sender in specs[name].in_neighbours]
                received[name] = None if reading is None else reading.tobytes(), inbox
                node.advance(reading, inbox)
            inputs.append([received[name] for name in cut.cut_off])
        yield Moment(step, inputs[0] == inputs[1], (0.0, float(norms(moving))), (errors[0], errors[1]))


@click.command()
@scenario_argument
@click.option("--steps", default=40, show_default=True, type=click.IntRange(1, 100_000), help="Steps to run.")
@budget_option
@json_option
def prove(file: Path, steps: int, budget: float, as_json: bool) -> None:
    """Show that the nodes behind a pair cut cannot tell two different states apart.

    Exits with 0 when the proof holds, and 1 when there is no pair cut to build it from.
    """
    scenario = load_scenario(file)
    result = check_in_terminal(scenario, budget)
    answer = {"proved": False, "verdict": result.verdict, "cut": result.to_json()["cut"]}
    if result.cut is None:
        say([f"Nothing to prove: no pair cut was found. The verdict is {result.sentences()[0]}"], stderr=as_json)
    else:
        with progress("Steps", steps) as advance, np.errstate(all="ignore"):
            proof = act_out(scenario, result.cut, steps, advance)
        answer |= {"proved": proof.holds, **asdict(proof)}
        say([pair_cut_text(result.cut, [mode.name for mode in result.modes])], stderr=as_json)
        _tell(result.cut, proof, stderr=as_json)
    if as_json:
        print_json(answer)
    sys.exit(0 if answer["proved"] else 1)


def _tell(cut: PairCut, proof: Proof, *, stderr: bool) -> None:
    first, second = map(nodes_text, cut.halves)
    set_up = (
        f"In execution 1 the plant rests at zero (lying: {second}). In execution 2 it moves (lying: {first}). "
        "Each liar sends what it would honestly send in the other execution."
    )
    say([set_up], stderr=stderr)
    shown = sorted(set(np.linspace(0, len(proof.moments) - 1, 5).round().astype(int).tolist()))
    rows = [
        (str(at.step), "same" if at.same_inputs else "DIFFER", *(f"{x:.4g}" for x in at.state_norms + at.errors))
        for at in (proof.moments[step] for step in shown)
    ]
    header = "Step", "Cut-off inputs", "‖x‖ in 1", "‖x‖ in 2", "Relative error in 1", "Relative error in 2"
    print_table(header, rows, stderr=stderr)
    rounding = f" Readings of {proof.leak:.0e} of the state were taken as rounding." if proof.leak else ""
    outcome = (
        f"Proved: all {counted(proof.messages_compared, 'message')} to {nodes_text(cut.cut_off)}, and all "
        "readings there, were the same in both executions, while the true states differ. Any algorithm gives "
        f"the same estimate in both, and so is wrong in one.{rounding} `byzobs repair` mends the network."
    )
    click.echo(err=stderr)
    say([outcome if proof.holds else "Not proved: the cut-off nodes could tell the two apart."], stderr=stderr)
