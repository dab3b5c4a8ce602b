"""What a scenario takes from a python-control or scipy.signal state-space object."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from byzobs.errors import InputError
from byzobs.scenario.model import Scenario, Sensor, sensor_place
from byzobs.terminal import warn


def is_state_space(system: object) -> bool:
    return all(hasattr(system, part) for part in "ABCD")


def plant_keys(plant: Any, settings: Mapping[str, Any], driven: bool) -> dict[str, Any]:
    """The keys of [plant] that a matrix or a state-space object gives."""
    if not is_state_space(plant):
        if hasattr(plant, "num"):
            raise InputError("plant is a transfer function, which has no states. Convert it to state space.")
        return {"A": plant}
    # python-control marks continuous time with dt = 0, and scipy with None. True is an unknown sample time.
    dt = getattr(plant, "dt", None)
    if dt is None and hasattr(plant, "isctime") and settings.get("continuous") is None:
        warn(
            [
                "the plant's time base is unspecified (its dt is None), and it is taken as continuous. "
                "Pass continuous=True to confirm that, or continuous=False if A is sampled already."
            ]
        )
    return {
        "A": plant.A,
        "B": plant.B if driven and plant.B.size else None,
        "continuous": not dt,
        "dt": None if dt is True or not dt else dt,
        "states": getattr(plant, "state_labels", None),
    }


def sensor_keys(sensor: Any, driven: bool) -> dict[str, Any]:
    """The keys of a [[sensor]] table, from a dict of them, a matrix C or a state-space object."""
    keys = dict(sensor) if isinstance(sensor, Mapping) else {"C": sensor}
    if is_state_space(system := keys.get("C")) and system is not None:
        keys = {"D": system.D if driven and system.D.size else None, **keys, "C": system.C}
    return keys


def with_feedthrough(scenario: Scenario, plant: Any) -> Scenario:
    """Give each sensor that has no D the rows of the plant's D that go with its rows of the plant's C."""
    if not is_state_space(plant) or not scenario.plant.inputs or not np.any(plant.D):
        return scenario
    sensors = [
        sensor if sensor.D is not None else _with_rows_of_d(sensor, index, plant, scenario.plant.inputs.width)
        for index, sensor in enumerate(scenario.sensors)
    ]
    return replace(scenario, sensors=tuple(sensors))


def _with_rows_of_d(sensor: Sensor, index: int, plant: Any, inputs: int) -> Sensor:
    place = sensor_place(index, sensor.nodes)
    D = np.zeros((len(sensor.C), inputs))
    for channel, row in enumerate(sensor.C):
        same_output = np.isclose(plant.C, row, rtol=1e-9, atol=0).all(axis=1)
        choices = np.unique(np.asarray(plant.D, dtype=float)[same_output], axis=0)
        if choices.shape == (1, inputs):
            D[channel] = choices[0]
        elif len(choices):
            raise InputError(
                f"{place}: row {channel + 1} of C is an output of the plant, but the plant does not settle "
                "its row of D. Give the sensor its own D."
            )
        else:
            warn(
                [
                    f"{place}: row {channel + 1} of C is none of the plant's outputs, so the plant's D is not "
                    "applied to it. Give the sensor its own D, or D = 0."
                ]
            )
    return replace(sensor, D=D) if D.any() else sensor
