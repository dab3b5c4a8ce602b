"""Choosing what a new sensor measures and which node gets it, and fitting it into the scenario."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import msgspec
import numpy as np
import scipy.linalg

from byzobs.arrays import Bools, Floats
from byzobs.faults import SENSOR_FAULTS
from byzobs.feasibility.design.links import RepairProblem, blocked_hearers, distinct
from byzobs.feasibility.impossible.critical import restricted
from byzobs.limits import MAX_VALUE
from byzobs.numerics.observability import observability
from byzobs.scenario.model import Scenario, Sensor
from byzobs.scenario.percolation import Percolation


@dataclass(frozen=True, eq=False)
class Candidate:
    """A sensor that a repair may add."""

    sensor: Sensor
    description: str
    reveals: Bools  # for each of the modes under repair


Placement = tuple[int, Candidate]  # node, and what it gets


def candidates_for(scenario: Scenario, modes: list[int]) -> list[Candidate]:
    """For each mode, a copy of the most useful sensor that is a source, or else one that reads states."""
    existing = [
        Candidate(
            replace(sensor, drivers=(), offset=None),
            f"a sensor like that of node {sensor.nodes[0]}",
            view.source[modes],
        )
        for sensor, view in zip(scenario.sensors, scenario.observabilities, strict=True)
    ]
    existing.sort(key=lambda candidate: (-int(candidate.reveals.sum()), len(candidate.sensor.C)))
    candidates = []
    for index, mode in enumerate(modes):
        if not any(candidate.reveals[index] for candidate in existing):
            existing.append(_state_reader(scenario, mode, modes))
        candidates.append(next(candidate for candidate in existing if candidate.reveals[index]))
    return candidates


def _state_reader(scenario: Scenario, mode: int, modes: list[int]) -> Candidate:
    """A sensor on as few states as will make its node a source for the mode."""
    basis = scenario.basis
    group = next(group for group in basis.groups if mode in group)
    part, unit = restricted(basis, group), np.eye(basis.states)

    def reveals(states: list[int]) -> bool:
        return bool(observability(part, unit[states], scenario.rank_tolerance).source[group.index(mode)])

    order = np.argsort(-basis.state_weights(mode), kind="stable").tolist()
    states = next((order[:count] for count in range(1, len(order)) if reveals(order[:count])), order)
    for state in states[::-1]:
        if reveals(fewer := [other for other in states if other != state]):
            states = fewer
    states.sort()
    noises = [float(sensor.R.max()) for sensor in scenario.sensors if sensor.R is not None]
    sensor = Sensor((), unit[states], max(noises) * np.eye(len(states)) if noises else None)
    description = f"a sensor that measures {', '.join(scenario.plant.states[state] for state in states)}"
    return Candidate(sensor, description, observability(basis, sensor.C, scenario.rank_tolerance).source[modes])


def sources_with(sources: Bools, placements: Sequence[Placement]) -> Bools:
    more = sources.copy()
    for node, candidate in placements:
        more[:, node] |= candidate.reveals
    return more


def place_too_few(
    problem: RepairProblem, sources: Bools, candidates: list[Candidate], rng: np.random.Generator | None
) -> list[Placement]:
    """Only the sensors that no link can stand in for: a mode needs r sources."""
    placements: list[Placement] = []
    sources = sources.copy()
    for row, candidate in _broadest_first(sources, candidates):
        while row.sum() < min(problem.r, len(row)):
            spread = Percolation(problem.network, row, problem.r)
            node = int(
                np.where(row, -np.inf, _worth(problem, spread, rng) - problem.faulty * len(row) ** 2).argmax()
            )
            placements.append((node, candidate))
            sources[:, node] |= candidate.reveals
    return placements


def place_for_all(
    problem: RepairProblem, sources: Bools, candidates: list[Candidate], rng: np.random.Generator | None
) -> list[Placement]:
    """Sensors enough to need no new link."""
    placements: list[Placement] = []
    growing = sources.copy()
    for row, candidate in _broadest_first(growing, candidates):
        spread = Percolation(problem.network, row, problem.r)
        worth = _worth(problem, spread, rng)
        while (blocked := spread.blocked).any():
            node = int(np.where(blocked, worth - spread.heard, -np.inf).argmax())
            placements.append((node, candidate))
            growing[:, node] |= candidate.reveals
            spread.activate([node])
            problem.tick()
    for placement in placements[::-1]:
        if problem.trials_left <= 0:
            break
        others = [other for other in placements if other is not placement]
        if not problem.blocked(problem.network, distinct(sources_with(sources, others))).any():
            placements = others
    return placements


def _broadest_first(sources: Bools, candidates: list[Candidate]) -> list[tuple[Bools, Candidate]]:
    return sorted(zip(sources, candidates, strict=True), key=lambda pair: -int(pair[1].reveals.sum()))


def _worth(problem: RepairProblem, spread: Percolation, rng: np.random.Generator | None) -> Floats:
    """A sensor does most at a node that hears too few to learn from others, and that many wait for."""
    network = problem.network
    lacking = np.maximum(problem.r - np.diff(network.in_starts), 0)
    useful = blocked_hearers(network, spread.blocked)
    worth: Floats = 2.0 * problem.r * lacking + problem.r * useful / (1 + useful.max()) * 2
    return worth + rng.random(len(network)) * problem.r * rng.choice([1, 4, 16]) if rng else worth


def with_sensors(scenario: Scenario, placements: Sequence[Placement]) -> tuple[Scenario, list[str]]:
    """The scenario with the new sensors, and a note on each thing that could not be carried over."""
    if not placements:
        return scenario, []
    gains: dict[str, list[Candidate]] = {}
    for node, candidate in placements:
        gains.setdefault(scenario.network.names[node], []).append(candidate)
    alike: dict[tuple[int | None, tuple[Candidate, ...]], list[str]] = {}
    for name in sorted(gains, key=scenario.network.index.__getitem__):
        alike.setdefault((scenario.sensor_index.get(name), tuple(gains[name])), []).append(name)
    sensors = [replace(old, nodes=tuple(n for n in old.nodes if n not in gains)) for old in scenario.sensors]
    notes = []
    for (index, candidates), names in alike.items():
        own = [] if index is None else [scenario.sensors[index]]
        sensors.append(_joined(tuple(names), [*own, *(candidate.sensor for candidate in candidates)]))
        if own and (own[0].gain is not None or own[0].drivers):
            notes.append(f"the gain or driver of node {', '.join(names)} no longer fits its C, and is left out.")
    if scenario.plant.recording:
        notes.append("the recording has no columns for the new sensors, so the model's readings replace it.")
    elif any(sensor.drivers for sensor in scenario.sensors):
        notes.append("the new sensors read the simulated plant until you give them a driver.")
    faults = list(scenario.faults)
    for number, fault in enumerate(faults):
        if fault.kind in SENSOR_FAULTS and len(fault.value or ()) > 1 and gains.keys() & set(fault.nodes):
            faults[number] = msgspec.structs.replace(fault, value=None)
            notes.append(f"the value of fault {number + 1} no longer fits its sensor, and is left out.")
    plant = replace(scenario.plant, recording=None) if scenario.plant.recording else scenario.plant
    kept = tuple(sensor for sensor in sensors if sensor.nodes)
    return replace(scenario, plant=plant, sensors=kept, faults=tuple(faults)), notes


def _joined(nodes: tuple[str, ...], parts: list[Sensor]) -> Sensor:
    if len(parts) == 1:
        return replace(parts[0], nodes=nodes)

    def stacked(values: list[Floats | None], absent: Floats | float) -> Floats | None:
        """One entry per channel, or None if no part has any."""
        given = next((value for value in values if value is not None), None)
        if given is None:
            return None
        shapes = [(len(part.C), *given.shape[1:]) for part in parts]
        pairs = zip(values, shapes, strict=True)
        return np.concatenate([np.full(shape, absent) if value is None else value for value, shape in pairs])

    noises = [np.zeros((len(part.C),) * 2) if part.R is None else part.R for part in parts]
    R = np.asarray(scipy.linalg.block_diag(*noises), dtype=float)
    return Sensor(
        nodes,
        np.vstack([part.C for part in parts]),
        R if any(part.R is not None for part in parts) else None,
        offset=stacked([part.offset for part in parts], 0.0),
        D=stacked([part.D for part in parts], 0.0),
        range=stacked([part.range for part in parts], np.array([-MAX_VALUE, MAX_VALUE])),
    )
