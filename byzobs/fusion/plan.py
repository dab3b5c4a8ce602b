"""From a scenario to the nodes' FusionSpec, and to what `check` says of its cost."""

from collections.abc import Collection
from dataclasses import dataclass
from math import comb
from typing import Any

import numpy as np
import scipy.linalg

from byzobs.arrays import Bools, Ints
from byzobs.data_sheet import DataSheet
from byzobs.errors import InputError, listed
from byzobs.expected import expected_errors
from byzobs.fusion.choice import MAX_FILTERS, MAX_FUSED_CHANNELS, MAX_FUSED_STATES, choose_origins
from byzobs.fusion.reach import NEVER, Reach
from byzobs.fusion.spec import GUARD_DEVIATIONS, FusionSpec, RelayLayout
from byzobs.scenario.model import Scenario
from byzobs.scenario.percolation import medag_levels
from byzobs.wire.messages import MessageShape
from byzobs.wording import capitalised

MAX_LAG_STEPS = 25
MAX_RELAY_VALUES = 768  # lag × channels
_STEPS_PER_HOP = 2  # so that every link may be one step late
_SPARE_STEPS = 1  # lets a reading that was lost once still arrive in time


@dataclass(frozen=True, eq=False)
class FusionPlan:
    layout: RelayLayout
    hops: int  # the most that a reading takes, where it arrives at all
    arrivals: Ints  # [node, origin]: the hops that a reading takes with no fault, or NEVER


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
    reach = Reach(scenario.network, origins, f, longest)
    hops = reach.planned()
    most = int(hops[hops != NEVER].max())
    layout = RelayLayout(tuple(origins), channels, min(_STEPS_PER_HOP * most + _SPARE_STEPS, longest))
    return FusionPlan(layout, most, reach.despite())


def fusion_spec(scenario: Scenario) -> FusionSpec | None:
    plan = make_plan(scenario)
    if plan is None:
        return None
    sensors = [scenario.sensors[scenario.sensor_index[origin]] for origin in plan.layout.origins]
    noises = [np.zeros((len(sensor.C),) * 2) if sensor.noise is None else sensor.noise for sensor in sensors]
    C = np.vstack([sensor.C for sensor in sensors])
    sheet = DataSheet.stacked([scenario.data_sheet(sensor) for sensor in sensors], plan.layout.channels)
    return FusionSpec(plan.layout, C, scipy.linalg.block_diag(*noises), sheet)


def needs_of_nodes(scenario: Scenario, stable_modes: Collection[int]) -> Bools:
    """[node, mode]: where the mode matters, and LFRE is not sure to bring it."""
    needs = np.zeros(scenario.sources.shape[::-1], dtype=bool)
    blocked: dict[bytes, Bools] = {}
    for index, (mode, sources) in enumerate(zip(scenario.basis.modes, scenario.sources, strict=True)):
        if mode.unstable or index in stable_modes:
            if sources.tobytes() not in blocked:
                blocked[sources.tobytes()] = medag_levels(scenario.network, sources, 3 * scenario.f + 1) < 0
            needs[:, index] = blocked[sources.tobytes()]
    return needs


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
    heard = (plan.arrivals != NEVER).sum(axis=1)
    if starved := [scenario.network.names[node] for node in np.flatnonzero(heard < needed)]:
        found.append(
            f"fewer than {needed} fused sensors reach {'node' if len(starved) == 1 else 'nodes'} "
            f"{listed(starved)}, where fusion cannot outvote a liar."
        )
    if not scenario.noisy and not needs_of_nodes(scenario, range(len(scenario.basis.modes))).any():
        found.append("with no Q and no R, fusion has no noise to remove, and can only repeat LFRE's estimate.")
    return found


def fusion_summary(scenario: Scenario) -> dict[str, Any]:
    """What `fusion = true` costs on this scenario, as JSON data. Raises InputError past the limits."""
    plan, basis = make_plan(scenario), scenario.basis
    layout = plan.layout if plan else RelayLayout((), (), 0)
    n, m = basis.states, sum(layout.channels)
    filters = comb(len(layout.origins), scenario.f) if plan else 0
    plain_bytes = MessageShape(len(basis.modes), n).max_body_bytes
    work = filters * (2 * n * n + 3 * n * m + m * m) + (plan.hops if plan else 0) * (n * n + 2 * n * m)
    bound = _widest_guard(scenario) if plan else 0.0
    sentences = [capitalised(note) for note in _shortfalls(scenario, plan)]
    if plan:
        guarded = f" Where LFRE carries a mode, the estimate stays within {bound:.3g} of LFRE's." if bound else ""
        sentences.insert(
            0,
            f"Fusion takes {len(layout.origins)} of {len(scenario.sensor_index)} sensors, and assumes that "
            f"at most {scenario.f} of them lie. A reading needs up to {plan.hops} "
            f"{'hop' if plan.hops == 1 else 'hops'}, and may be {layout.lag} steps late. "
            f"A node runs a bank of {filters}, with about {work:,} multiplications per step. "
            f"A message grows from {plain_bytes:,} to {plain_bytes + layout.size_bytes:,} bytes.{guarded}",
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


def _widest_guard(scenario: Scenario) -> float:
    """The largest guard of any node to which LFRE brings the whole state."""
    errors = (
        [error for error in expected_errors(scenario).values() if np.isfinite(error)] if scenario.noisy else []
    )
    return GUARD_DEVIATIONS * max(errors, default=0.0)
