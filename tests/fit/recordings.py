"""Simulated recordings with known noise, and the ways in which one sensor can spoil them."""

import networkx as nx
import numpy as np

from byzobs.scenario.build import make_scenario

ROWS = 5000
WALK = {"A": [[1.0]], "Q": [[0.01]], "C": [[1.0]]}
TARGET = {"A": [[1.0, 0.1], [0.0, 1.0]], "Q": [[1e-4, 1.5e-3], [1.5e-3, 0.03]], "C": [[1.0, 0.0]]}
OSCILLATOR = {"A": [[0.96, 0.28], [-0.28, 0.96]], "Q": [[1e-3, 0.0], [0.0, 1e-3]], "C": [[1.0, 0.0]]}


def simulated(model, R, rng, rows=ROWS, drive=None):
    """The true states, and one column of readings per entry of R."""
    A, C = np.array(model["A"]), np.array(model["C"])
    pushes = rng.multivariate_normal(np.zeros(len(A)), model["Q"], rows) + (0.0 if drive is None else drive)
    states = np.full((rows, len(A)), 20.0)
    for step in range(1, rows):
        states[step] = A @ states[step - 1] + pushes[step - 1]
    return states, states @ C.T + rng.normal(size=(rows, len(R))) * np.sqrt(R)


def spoilt(column, kind, rng, start=0.4):
    """The column with a fault from `start`, a share of its length, to its end."""
    column, first = column.copy(), int(start * len(column))
    count = len(column) - first
    if kind == "stuck":
        column[first:] = column[first]
    else:
        column[first:] += {
            "bias": 6.0,
            "drift": 0.01 * np.arange(count),
            "spikes": (rng.random(count) < 0.05) * rng.choice([-30.0, 30.0], count),
            "noise": rng.normal(size=count) * 8,
            "wild": 1e12 * rng.normal(size=count),
        }[kind]
    return column


def replaying(model, readings, f=1, R=None, **settings):
    """Nodes 0, 1, … all hear each other, and each reads one column."""
    nodes = range(readings.shape[1])
    sensors = [
        {"nodes": [node], "C": model["C"], "columns": [node + 1], "R": None if R is None else R[node]}
        for node in nodes
    ]
    return make_scenario(model["A"], nx.complete_graph(nodes), sensors, f=f, recording=readings, **settings)
