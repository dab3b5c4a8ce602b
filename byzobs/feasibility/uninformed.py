"""Stable modes that matter, but whose estimate does not reach every node.

A stable mode decides no verdict, because it dies away and a node can take it to be zero. That is a poor
estimate if the mode dies slowly, or if noise keeps it moving.
"""

import math
from dataclasses import dataclass

import numpy as np

from byzobs.feasibility.robustness import fusion_fits, named
from byzobs.fusion.guarantee import fusion_guarantee
from byzobs.scenario.model import Scenario
from byzobs.scenario.percolation import medag_levels

SLOW_STEPS = 100
_SHRUNK = 1e-3
_NEGLIGIBLE_NOISE = 1e-12  # of what the mode would get if no terms of Q cancelled


@dataclass(frozen=True)
class UninformedMode:
    mode: int
    name: str
    states: tuple[str, ...]  # those that it moves most
    sources: int  # how many
    nodes: tuple[str, ...]  # they neither measure it nor hear it from 2f+1 neighbours
    settling_steps: int  # in which it shrinks a thousandfold
    noise_driven: bool

    @property
    def slow(self) -> bool:
        return self.settling_steps > SLOW_STEPS


def uninformed_modes(scenario: Scenario) -> tuple[tuple[UninformedMode, ...], bool]:
    """Those modes, with the slowest first, and whether turning fusion on would bring them to every node."""
    modes = _beyond_lfre(scenario)
    by_fusion = (
        bool(modes) and fusion_fits(scenario) and fusion_guarantee(scenario, [each.mode for each in modes]).holds
    )
    return ((), False) if by_fusion and scenario.fusion else (modes, by_fusion)


def _beyond_lfre(scenario: Scenario) -> tuple[UninformedMode, ...]:
    network, driven = scenario.network, _noise_driven(scenario)
    blocked: dict[bytes, tuple[str, ...]] = {}
    found = []
    for index, (mode, sources) in enumerate(zip(scenario.basis.modes, scenario.sources, strict=True)):
        if mode.unstable:
            continue
        radius = min(max(math.hypot(mode.real, mode.imag), _SHRUNK), 1 - 1e-15)
        steps = math.ceil(math.log(_SHRUNK) / math.log(radius))
        if steps <= SLOW_STEPS and index not in driven:
            continue
        if (key := sources.tobytes()) not in blocked:
            blocked[key] = named(network, medag_levels(network, sources, 2 * scenario.f + 1) < 0)
        if blocked[key]:
            states = tuple(scenario.plant.states[state] for state in scenario.basis.moved_states(index))
            name = scenario.basis.describe(index)
            found.append(
                UninformedMode(index, name, states, int(sources.sum()), blocked[key], steps, index in driven)
            )
    return tuple(sorted(found, key=lambda each: -each.settling_steps))


def _noise_driven(scenario: Scenario) -> set[int]:
    basis, Q = scenario.basis, scenario.plant.Q
    if Q is None:
        return set()
    to_modes = basis.T_inv
    variances = ((to_modes @ Q) * to_modes).sum(axis=1)
    most = np.square(np.abs(to_modes) @ np.sqrt(np.diag(Q)))
    return set(basis.mode_of_component[variances > _NEGLIGIBLE_NOISE * most].tolist())
