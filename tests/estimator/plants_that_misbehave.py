"""Plants that do what their Q does not allow, with sound sensors. Each gives the true states and a scenario."""

import numpy as np

from byzobs import make_scenario


def stepping_room(R, seed=0, jump=1.0, **settings):
    """One thermometer per entry of R. The room steps at step 200."""
    rng = np.random.default_rng(seed)
    room = 20 + 0.01 * np.cumsum(rng.normal(size=400)) + jump * (np.arange(400) >= 200)
    readings = room[:, None] + np.sqrt(R) * rng.normal(size=(400, len(R)))
    sensors = {node: {"C": [[1]], "R": each, "columns": [node + 1]} for node, each in enumerate(R)}
    scenario = make_scenario([[1.0]], "complete", sensors, f=1, Q=1e-4, recording=readings, **settings)
    return room[:, None], scenario


def one_sensor_per_state(A, states, rng, **settings):
    sensors = {node: {"C": np.eye(len(A))[[node]], "R": 0.0025, "columns": [node + 1]} for node in range(len(A))}
    readings = states + 0.05 * rng.normal(size=states.shape)
    settings = {"Q": 4e-4, "fusion": True, "recording": readings} | settings
    return states, make_scenario(A, "complete", sensors, f=1, **settings)


def shocks(seed=0, size=0.5, **settings):
    """Every 50 steps a shock moves six coupled states."""
    rng = np.random.default_rng(seed)
    coupling = rng.uniform(0, 0.05, (6, 6)) * (1 - np.eye(6))
    A = np.eye(6) + coupling - np.diag(coupling.sum(axis=1) + rng.uniform(0.002, 0.05, 6))
    states = [np.zeros(6)]
    for step in range(400):
        states.append(A @ states[-1] + 0.02 * rng.normal(size=6) + size * rng.normal(size=6) * (step % 50 == 49))
    return one_sensor_per_state(A, np.array(states[1:]), rng, **settings)


def oven(seed=0, room=5, heat=0.15, **settings):
    """Six rooms in a row. An oven heats one of them from step 200 to 260."""
    rng = np.random.default_rng(seed)
    walls = np.diag(rng.uniform(0.02, 0.1, 5), 1)
    walls += walls.T
    A = np.eye(6) + walls - np.diag(walls.sum(axis=1) + rng.uniform(0.002, 0.01, 6))
    rooms = [np.zeros(6)]
    for step in range(500):
        rooms.append(A @ rooms[-1] + 0.02 * rng.normal(size=6) + heat * np.eye(6)[room] * (200 <= step < 260))
    return one_sensor_per_state(A, np.array(rooms[1:]), rng, **settings)


def wrong_while_tracking(result, states):
    """As [step, node]."""
    steps = len(states)
    outside = (np.abs(result.estimates[:steps] - states[:, None]) > result.bounds[:steps]).any(axis=2)
    return outside & (result.status[:steps] == "tracking")
