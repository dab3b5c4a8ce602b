"""From a scenario to the nodes' FusionSpec, and to what `check` says of its cost."""

from dataclasses import dataclass
from math import comb
from typing import Any

import numpy as np
import scipy.linalg

from byzobs.arrays import Floats, Ints
from byzobs.errors import InputError, listed
from byzobs.fusion.bound import guard_bound, lfre_covariance
from byzobs.fusion.choice import MAX_FILTERS, MAX_FUSED_CHANNELS, MAX_FUSED_STATES, choose_origins
from byzobs.fusion.reach import NEVER, Reach
from byzobs.fusion.spec import FusionSpec, RelayLayout
from byzobs.numerics.gain import error_covariance
from byzobs.scenario.model import Scenario
from byzobs.scenario.percolation import medag_levels
from byzobs.wire.messages import NO_LEVEL, MessageShape

MAX_LAG_STEPS = 12
MAX_RELAY_VALUES = 768  # lag × channels
_SPARE_STEPS = 1  # lets a reading that was lost once still arrive in time


@dataclass(frozen=True, eq=False)
class FusionPlan:
    layout: RelayLayout
    hops: int  # the most that a reading takes, where it arrives at all
    heard: Ints  # for each node, how many of the fused sensors reach it


def make_plan(scenario: Scenario) -> FusionPlan | None:
    """None if the network has too few sensors to outvote f of them."""
    f, states = scenario.f, scenario.basis.states
    if len(scenario.sensor_index) <= 2 * f:
        return None
    place = f"{scenario.origin}: [estimator]: fusion"
    if states > MAX_FUSED_STATES:
        raise InputError(
            f"{place} takes at most {MAX_FUSED_STATES} states, and the plant has {states}. "
            "Reduce the model, or set fusion = false."
        )
    origins = choose_origins(scenario)
    if len(origins) <= 2 * f:
        raise InputError(
            f"{place} needs {2 * f + 1} sensors for f = {f}, and only {len(origins)} fit its limits "
            f"({MAX_FILTERS} filters, fewer on a large plant, and {MAX_FUSED_CHANNELS} rows of C in all). "
            "Lower f, give the sensors fewer rows, or set fusion = false."
        )
    channels = tuple(len(scenario.sensors[scenario.sensor_index[origin]].C) for origin in origins)
    longest = min(MAX_LAG_STEPS, MAX_RELAY_VALUES // sum(channels))
    hops = Reach(scenario.network, origins, f, longest).planned()
    most = int(hops[hops != NEVER].max())
    layout = RelayLayout(tuple(origins), channels, min(most + _SPARE_STEPS, longest))
    return FusionPlan(layout, most, (hops != NEVER).sum(axis=1))


def fusion_spec(scenario: Scenario) -> FusionSpec | None:
    plan = make_plan(scenario)
    if plan is None:
        return None
    sensors = [scenario.sensors[scenario.sensor_index[origin]] for origin in plan.layout.origins]
    noises = [np.zeros((len(sensor.C),) * 2) if sensor.R is None else sensor.R for sensor in sensors]
    C = np.vstack([sensor.C for sensor in sensors])
    return FusionSpec(plan.layout, C, scipy.linalg.block_diag(*noises), _source_covariance(scenario))


def _source_covariance(scenario: Scenario) -> Floats:
    """Each component's variance at its noisiest source, with the sources' mean correlations."""
    basis = scenario.basis
    total, largest = np.zeros_like(basis.M), np.zeros(basis.states)
    for sensor, design in zip(scenario.sensors, scenario.designs, strict=True):
        source = design.observability.source[basis.mode_of_component]
        covariance = error_covariance(design, basis, scenario.plant.Q, sensor.R) * np.outer(source, source)
        total += covariance
        largest = np.maximum(largest, np.diag(covariance))
    scale = np.sqrt(largest / np.maximum(np.diag(total), np.maximum(largest, 1e-300)))
    scaled: Floats = total * np.outer(scale, scale)
    return scaled


def fusion_warnings(scenario: Scenario) -> list[str]:
    """Where fusion will do less than its user may expect."""
    return _shortfalls(scenario, make_plan(scenario)) if scenario.fusion else []


def _shortfalls(scenario: Scenario, plan: FusionPlan | None) -> list[str]:
    needed, sensors = 2 * scenario.f + 1, len(scenario.sensor_index)
    if plan is None:
        return [f"fusion needs {needed} sensors for f = {scenario.f}, and with {sensors} it stays off."]
    found = []
    if len(plan.layout.origins) < sensors:
        found.append(f"the limits on size admit only the sensors of {listed(plan.layout.origins)} to fusion.")
    if starved := [scenario.network.names[node] for node in np.flatnonzero(plan.heard < needed)]:
        found.append(
            f"fewer than {needed} fused sensors reach {'node' if len(starved) == 1 else 'nodes'} "
            f"{listed(starved)}, where the estimate stays LFRE's."
        )
    if not scenario.noisy:
        found.append("with no Q and no R, fusion has no noise to remove, and can only repeat LFRE's estimate.")
    return found


def fusion_summary(scenario: Scenario) -> dict[str, Any]:
    """What `fusion = true` costs on this scenario, as JSON data. Raises InputError past the limits."""
    plan, basis = make_plan(scenario), scenario.basis
    layout = plan.layout if plan else RelayLayout((), (), 0)
    n, m = basis.states, sum(layout.channels)
    filters = comb(len(layout.origins), scenario.f) if plan else 0
    plain_bytes = MessageShape(len(basis.modes), n).max_body_bytes
    work = filters * (n * n + 2 * n * m) + layout.lag * (n * n + 2 * n * m)
    bound = _widest_bound(scenario) if plan else 0.0
    sentences = [note[0].upper() + note[1:] for note in _shortfalls(scenario, plan)]
    if plan:
        sentences.insert(
            0,
            f"Fusion takes {len(layout.origins)} of {len(scenario.sensor_index)} sensors at a lag of {layout.lag} "
            f"(a reading needs up to {plan.hops} {'hop' if plan.hops == 1 else 'hops'}), and assumes that at most "
            f"{scenario.f} of them lie. A node runs a bank of up to {filters}, about {work:,} multiplications a "
            f"step, and stays within {bound:.3g} of LFRE. A message grows from {plain_bytes:,} to "
            f"{plain_bytes + layout.size_bytes:,} bytes.",
        )
    return {
        "sensors": list(layout.origins),
        "filters": filters,
        "hops": plan.hops if plan else 0,
        "lag": layout.lag,
        "message_bytes": plain_bytes + layout.size_bytes,
        "relay_bytes": layout.size_bytes,
        "multiplications_per_step": work,
        "guard_bound": bound,
        "text": " ".join(sentences),
    }


def _widest_bound(scenario: Scenario) -> float:
    """The largest guard of any node, at the levels that Algorithm 1 gives with no fault."""
    network, basis, sources = scenario.network, scenario.basis, _source_covariance(scenario)
    patterns, pattern_of_mode = np.unique(scenario.sources, axis=0, return_inverse=True)
    levels = np.array([medag_levels(network, row, 2 * scenario.f + 1) for row in patterns]).T
    sensor = [scenario.sensor_index.get(name, -1) for name in network.names]
    # Of the nodes with one sensor and quorums for the same modes, the deepest stands for all.
    groups, group_of_node = np.unique(np.c_[sensor, levels < 0], axis=0, return_inverse=True)
    deepest = np.zeros((len(groups), len(patterns)), dtype=int)
    np.maximum.at(deepest, group_of_node.ravel(), np.where(levels < 0, NO_LEVEL, levels))
    bounds = []
    for index, by_mode in zip(groups[:, 0].tolist(), deepest[:, pattern_of_mode.ravel()], strict=True):
        design, R = (None, None) if index < 0 else (scenario.designs[index], scenario.sensors[index].R)
        bounds.append(guard_bound(basis, lfre_covariance(basis, scenario.plant.Q, sources, design, R, by_mode)))
    return max(bounds)
