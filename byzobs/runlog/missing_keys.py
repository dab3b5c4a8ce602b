"""Warnings for a recording whose probes do what their [[sensor]] tables do not say."""

import numpy as np

from byzobs.files.habits import holding, resolutions, turn
from byzobs.runlog.baselines import recorded_channels
from byzobs.scenario.model import Scenario
from byzobs.wording import nodes_text

_MOST_VALUES = 200_000  # from the start of the recording
_REPEATING_SHARE = 0.5  # a probe that repeats so many of its readings has too little noise to blur its steps


def missing_key_warnings(scenario: Scenario, only_angles: bool = False) -> list[str]:
    recording = scenario.plant.recording
    if recording is None or not (scenario.noisy or only_angles):
        return []
    readings = recording.first_rows(max(_MOST_VALUES // recording.width, 100))
    steps = resolutions(readings)
    found: dict[str, list[str]] = {}
    for node, sensor, columns in recorded_channels(scenario):
        for channel, column in enumerate(columns):
            sheet, values = sensor.sheet, readings[np.isfinite(readings[:, column]), column]
            noise = 0.0 if sensor.R is None else float(sensor.R[channel, channel])
            if (size := turn(values)) and not (sheet and sheet.wraps[channel]):
                found.setdefault(f"jump by a whole turn, as angles do. Add wraps = {size:.6g}", []).append(node)
            elif only_angles:
                continue
            elif holding(readings[:, column]) and not (sheet and sheet.heartbeat[channel]):
                found.setdefault("come only on a change, so silence looks like a fault. Add hold", []).append(node)
            elif (
                len(values) > 1
                and not (sheet and sheet.dead_band[channel])
                and steps[column] ** 2 > 4 * noise
                and np.mean(np.diff(values) == 0) > _REPEATING_SHARE
            ):
                text = f"come in steps that no averaging removes. Add resolution = {steps[column]:g}"
                found.setdefault(text, []).append(node)
    return [
        f"the readings of {nodes_text(list(dict.fromkeys(nodes)))} {text} to their [[sensor]] tables."
        for text, nodes in found.items()
    ]
