"""Plants under control, and the measures that the tests of live inputs share."""

import tomllib

import numpy as np

from byzobs import make_scenario
from byzobs.scenario.load import parse_scenario
from tests.support import EXAMPLES


def pendulum(faults=None, steps=400, period=0, **estimator):
    document = tomllib.loads((EXAMPLES / "pendulum.toml").read_text())
    document |= {"run": {"steps": steps, "period": period}, "estimator": estimator}
    return parse_scenario(document if faults is None else document | {"fault": faults}, EXAMPLES)


def room(faults=(), owner=None, sensor=None, graph="complete", **settings):
    """A heater of up to 10 warms it by 0.1 per unit and step."""
    sensors = [{"nodes": range(4), "C": 1, "R": 1e-4} | (sensor or {})]
    inputs = [{"node": "heater", "range": [0, 10], "K": 5, "setpoint": [20]} | (owner or {})]
    settings = {"B": [[0.1]], "Q": 1e-5, "x0": [18], "steps": 80, "inputs": inputs} | settings
    return make_scenario([[0.99]], graph, sensors, f=1, faults=faults, **settings)


def excess(result):
    """The error of each regular node that says `tracking`, in bounds."""
    ratios = np.abs(result.estimates - result.truth[:, None]) / result.bounds
    return ratios[(result.status == "tracking") & result.regular]


def rms(states):
    return np.sqrt((states**2).sum(axis=1).mean())
