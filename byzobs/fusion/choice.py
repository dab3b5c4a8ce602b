"""Which sensors are fused: all that fit the limits, and otherwise a subset that covers the modes evenly."""

from math import comb

import numpy as np

from byzobs.scenario.model import Scenario

MAX_FUSED_STATES = 400
MAX_FUSED_CHANNELS = 128
MAX_FILTERS = 256
MAX_BANK_ENTRIES = 3_000_000  # filters × (states + channels)², which sets the memory
_GOLDEN = (5**0.5 - 1) / 2


def choose_origins(scenario: Scenario) -> list[str]:
    """The nodes whose sensors are fused, in the network's order."""
    sensors, f, states = scenario.sensors, scenario.f, scenario.basis.states
    sees = np.array([view.strength > 0 for view in scenario.observabilities], dtype=float)
    channels = np.array([len(sensor.C) for sensor in sensors])
    noise = np.array([0.0 if s.R is None else np.trace(s.R) / max(np.sum(s.C**2), 1e-300) for s in sensors])
    kind = np.unique([sensor.C.tobytes().hex() for sensor in sensors], return_inverse=True)[1]
    waiting = [_spread(sensor.nodes) for sensor in sensors]
    left = np.array([len(nodes) for nodes in waiting])
    seen_by, taken_of_kind = np.zeros(sees.shape[1]), np.zeros(len(sensors))
    chosen: list[str] = []
    used = 0
    while (filters := comb(len(chosen) + 1, f)) <= MAX_FILTERS:
        total = used + channels
        fits = (left > 0) & (total <= MAX_FUSED_CHANNELS) & (filters * (states + total) ** 2 <= MAX_BANK_ENTRIES)
        if not fits.any():
            break
        # First the modes that the fewest see, then the rarest kind of sensor, then the least noise.
        need = sees @ (1 + seen_by) ** -2
        best = np.lexsort((noise, taken_of_kind[kind], -need, ~fits))[0]
        chosen.append(waiting[best].pop())
        left[best] -= 1
        used += int(channels[best])
        seen_by += sees[best]
        taken_of_kind[kind[best]] += 1
    return sorted(chosen, key=scenario.network.index.__getitem__)


def _spread(nodes: tuple[str, ...]) -> list[str]:
    """An order whose last few, however many, lie evenly over the list."""
    return [nodes[index] for index in np.argsort(-(np.arange(len(nodes)) * _GOLDEN % 1))]
