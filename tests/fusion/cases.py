"""Small fused scenarios."""

from itertools import islice

import networkx as nx
import numpy as np

from byzobs.health import PROBE_FAULTS
from byzobs.scenario.build import make_scenario
from byzobs.wire.messages import Status
from byzobs_lab.simulation import Simulation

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


def ranging(faults=(), *, sensors=6, noise=True, **settings):
    """A target in the plane. Each node from 1 reads its position along one direction, and node 0 reads nothing."""
    angles = np.pi * np.arange(sensors) / sensors + 0.2
    tables = [
        {"nodes": [node], "C": [[np.cos(angle), 0, np.sin(angle), 0]]} | ({"R": 0.01} if noise else {})
        for node, angle in enumerate(angles, 1)
    ]
    settings = {"x0": [30, 0.5, -20, 1], "steps": 200, "fusion": True} | settings
    settings |= {"Q": [1e-6, 1e-4] * 2} if noise else {}
    A, graph = np.kron(np.eye(2), TARGET), nx.complete_graph(sensors + 1)
    return make_scenario(A, graph, tables, f=1, faults=faults, **settings)


class Trace:
    """What the chosen nodes hold at each step from 1, as [step, node] or [step, node, state].

    By default they are the regular nodes. A node that is down is not tracking.
    """

    def __init__(self, scenario, names=None):
        simulation = Simulation(scenario)
        names = names or [name for name in scenario.network.names if name not in scenario.faulty]
        actors = [simulation.actors[scenario.network.index[name]] for name in names]
        truths, held = [], []
        for row in islice(simulation.rows(), scenario.run.steps + 1):
            truths.append(row.true_state())
            held.append([_held(actor.node, row.step + 1) for actor in actors])
        estimates, self.bounds, self.status, conditions = (
            np.array([[node[part] for node in step] for step in held[:-1]]) for part in range(4)
        )
        self.reasons, self.sensors, self.margins = np.moveaxis(conditions, 2, 0)
        self.tracking = self.status == Status.TRACKING
        self.estimates, self.nodes = estimates, {actor.spec.name: actor.node for actor in simulation.actors}
        self.errors = np.abs(estimates - np.array(truths[1:])[:, None]) if scenario.has_truth else None

    def rms(self, settled):
        return np.sqrt(np.mean(np.sum(self.errors[settled:] ** 2, axis=2), axis=0))

    def worst_excess(self):
        """The largest error, as a multiple of its bound, of a node that says it is tracking."""
        return (self.errors / self.bounds)[self.tracking].max()

    def assert_honest_bound(self):
        errors, bounds = self.errors[self.tracking], self.bounds[self.tracking]
        assert np.mean(errors <= bounds) >= 0.99
        assert self.worst_excess() < 3
        assert (np.median(bounds, axis=0) <= 2.5 * np.percentile(errors, 99, axis=0)).all()

    def findings(self, witness):
        return [finding for finding in self.nodes[witness].detail().findings if finding.kind in PROBE_FAULTS]


def _held(node, step):
    bound = node.bound()
    status = node.status if node.step == step else Status.DOWN
    return (
        node.estimate(),
        np.full(len(node.estimate()), np.nan) if bound is None else bound,
        status,
        node.condition,
    )
