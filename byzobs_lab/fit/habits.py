"""Gives each recorded sensor the resolution and the hold that its readings show."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from byzobs.data_sheet import DataSheet
from byzobs.files.habits import holding, resolutions
from byzobs.limits import MAX_STEPS
from byzobs.runlog.baselines import recorded_channels
from byzobs.scenario.model import Scenario

_MOST_VALUES = 1_000_000  # from the start of the recording
_REPEATING_SHARE = 0.2  # a probe with fewer repeats has so much noise that its steps do not matter
_HEARTBEAT_MARGIN = 1.05


def with_habits(scenario: Scenario, told: Collection[str] = ()) -> Scenario:
    """Each recorded node gets a sensor of its own. What the scenario says stays, and so do the keys in `told`."""
    recording = scenario.plant.recording
    if recording is None:
        return scenario
    readings = recording.first_rows(
        min(max(_MOST_VALUES // recording.width, 100), scenario.run.steps or MAX_STEPS)
    )
    steps, sensors = resolutions(readings), [sensor for sensor in scenario.sensors if sensor.drivers]
    for node, sensor, columns in recorded_channels(scenario):
        sheet = DataSheet.from_array((sensor.sheet or DataSheet.blank(len(columns))).to_array())
        holds = [holding(readings[:, column]) for column in columns]
        if "hold" not in told and not sheet.heartbeat.any() and all(holds):
            sheet.change[:], heartbeat = np.array(holds).T
            known = np.isfinite(heartbeat).all() and scenario.step_s
            sheet.heartbeat[:] = (
                np.ceil(_HEARTBEAT_MARGIN * heartbeat) * (scenario.step_s or 1) if known else np.inf
            )
        for channel, column in enumerate(columns):
            values = readings[np.isfinite(readings[:, column]), column]
            coarse = sheet.heartbeat[channel] or (
                len(values) > 1 and np.mean(np.diff(values) == 0) > _REPEATING_SHARE
            )
            if coarse and "resolution" not in told and not sheet.resolution[channel]:
                sheet.resolution[channel] = steps[column]
        sensors.append(replace(sensor, nodes=(node,), sheet=sheet if sheet.to_array().any() else None))
    return replace(scenario, sensors=tuple(sensors))
