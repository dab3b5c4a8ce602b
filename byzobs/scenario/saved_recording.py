"""A recording with its times and its reference, saved as a table that [recording] reads back the same."""

import math
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from byzobs.files.times.placement import format_time
from byzobs.output import writing
from byzobs.scenario.model import Plant, Scenario
from byzobs.series import Series


def keys_of_saved_table(plant: Plant) -> dict[str, Any]:
    """The keys of [recording], other than `files`. The readings are the columns from 1 on."""
    keys: dict[str, Any] = {"time": False} if plant.step_s is None else {"time": "time (s)", "step": plant.step_s}
    if plant.start_time is not None:
        keys["time"] = "time"
    if plant.reference:
        keys["reference"] = {state: f"reference {n}" for n, state in enumerate(plant.reference_states, 1)}
    return keys | {"header": 1}


def recorded_inputs(scenario: Scenario) -> dict[tuple[int, ...], Series]:
    """By their columns of B."""
    return {each.owner.columns: each.recording for each in scenario.inputs if each.recording}


def save_as_table(scenario: Scenario, path: Path) -> None:
    plant, inputs = scenario.plant, recorded_inputs(scenario)
    assert plant.recording is not None
    keys = keys_of_saved_table(plant)
    header = [f"reading {n + 1}" for n in range(plant.recording.width)] + list(keys.get("reference", {}).values())
    header += [f"input {column + 1}" for columns in inputs for column in columns]
    parts = [
        chain.from_iterable(map(np.ndarray.tolist, part.blocks()))
        for part in (plant.recording, plant.reference, *inputs.values())
        if part
    ]
    with writing(path, new=True) as file:
        file.write(",".join([*header, keys["time"] or "step"]).encode() + b"\n")
        for step, rows in enumerate(zip(*parts, strict=True)):
            cells = ["" if math.isnan(value) else repr(value) for value in chain(*rows)]
            file.write(",".join([*cells, _time(plant, step)]).encode() + b"\n")


def _time(plant: Plant, step: int) -> str:
    if plant.step_s is None:
        return str(step)
    if plant.start_time is None:
        return repr(step * plant.step_s)
    return format_time(plant.start_time + step * plant.step_s, plant.utc_offset_s)
