"""A recording with its times and its reference, saved as a table that [recording] reads back the same."""

import math
from itertools import chain, repeat
from pathlib import Path
from typing import Any

from byzobs.files.times.placement import format_time
from byzobs.output import writing
from byzobs.scenario.model import Plant


def keys_of_saved_table(plant: Plant) -> dict[str, Any]:
    """The keys of [recording], other than `files`. The readings are the columns from 1 on."""
    keys: dict[str, Any] = {"time": False} if plant.step_s is None else {"time": "time (s)", "step": plant.step_s}
    if plant.start_time is not None:
        keys["time"] = "time"
    if plant.reference:
        keys["reference"] = {state: f"reference {n}" for n, state in enumerate(plant.reference_states, 1)}
    return keys | {"header": 1}


def save_as_table(plant: Plant, path: Path) -> None:
    assert plant.recording is not None
    keys = keys_of_saved_table(plant)
    header = [f"reading {n + 1}" for n in range(plant.recording.width)] + list(keys.get("reference", {}).values())
    readings = chain.from_iterable(block.tolist() for block in plant.recording.blocks())
    truths = (
        chain.from_iterable(block.tolist() for block in plant.reference.blocks())
        if plant.reference
        else repeat([])
    )
    with writing(path, new=True) as file:
        file.write(",".join([*header, keys["time"] or "step"]).encode() + b"\n")
        for step, (reading, truth) in enumerate(zip(readings, truths, strict=False)):
            cells = ["" if math.isnan(value) else repr(value) for value in reading + truth]
            file.write(",".join([*cells, _time(plant, step)]).encode() + b"\n")


def _time(plant: Plant, step: int) -> str:
    if plant.step_s is None:
        return str(step)
    if plant.start_time is None:
        return repr(step * plant.step_s)
    return format_time(plant.start_time + step * plant.step_s, plant.utc_offset_s)
