"""Small fused scenarios."""

import networkx as nx
import numpy as np

from byzobs.scenario.build import make_scenario

TARGET = [[1, 0.1], [0, 1]]


def clique(faults=(), *, fusion=True, **settings):
    """Six noisy position sensors and a display, which all hear each other."""
    sensors = [{"nodes": [1, 2, 3, 4, 5, 6], "measures": [1], "R": 0.01}]
    settings = {"Q": [1e-6, 1e-4], "x0": [1, 0.5], "steps": 200} | settings
    graph = nx.complete_graph(range(1, 8))
    return make_scenario(TARGET, graph, sensors, f=1, faults=faults, fusion=fusion, **settings)


def distances(one, other):
    """Between two runs' estimates, as [step, regular node]."""
    return np.linalg.norm(one.estimates - other.estimates, axis=2)[:, one.regular]


def rms(result, settled):
    """Each regular node's RMS error."""
    errors = (result.estimates - result.truth[:, None])[settled:, result.regular]
    return np.sqrt(np.mean(np.sum(errors**2, axis=2), axis=0))


def joint_plant(rng, sensors, *, sparse=False):
    """A and each sensor's C. Every eigenvalue is repeated, so one row of C is a source for no mode.

    With `sparse`, rows have so many zeros that the sensors are often too few.
    """
    angle, size = rng.uniform(0.2, 1), rng.uniform(1, 1.01)
    rotation = size * np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    block = [np.array([[size]]), np.array(TARGET), rotation][rng.integers(3)]
    A = np.kron(np.eye(2), block)
    C = rng.normal(size=(sensors, 2, len(block)))
    if sparse:
        C[np.arange(sensors), rng.integers(2, size=sensors)] *= rng.random((sensors, 1)) < 0.4
    mixing = np.linalg.qr(rng.normal(size=A.shape))[0]
    return mixing @ A @ mixing.T, C.reshape(sensors, 1, -1) @ mixing.T
