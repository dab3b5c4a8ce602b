"""Random mixes of faults. The seed and the campaign's number decide each one."""

import random
from collections.abc import Collection

import msgspec

from byzobs.faults import FAULT_KINDS, LIES, SENSOR_FAULTS, Fault
from byzobs.scenario.model import Scenario
from byzobs_lab.chaos.baseline import Baseline

ATTACKS = tuple(kind for kind in LIES if kind != "custom")
_MOST_TRIES = 200


def fault_load(scenario: Scenario, faulty: Collection[str]) -> int:
    """What f bounds: the most faulty nodes that a regular node hears, or under "total" their number."""
    if scenario.adversaries == "total":
        return len(faulty)
    network = scenario.network
    hearers = {hearer for node in faulty for hearer in network.out_neighbours(node) if hearer not in faulty}
    return max((sum(name in faulty for name in network.in_neighbours(hearer)) for hearer in hearers), default=0)


class Mixer:
    def __init__(self, baseline: Baseline, seed: int, number: int) -> None:
        self._baseline = baseline
        self._scenario = baseline.base
        self._rng = random.Random(f"{seed} {number}")

    def run_seed(self) -> int:
        return self._rng.getrandbits(32)

    def mix(self, load: int) -> tuple[Fault, ...]:
        """Misbehaving nodes up to `load`, passing outages of honest ones, and bad links."""
        rng = self._rng
        faulty = self._crowd(load)
        colluding = self._misbehaviour(faulty[0], ATTACKS) if faulty and rng.random() < 0.4 else None
        faults: list[Fault] = []
        for node in faulty:
            faults += [msgspec.structs.replace(colluding, nodes=(node,))] if colluding else self._career(node)
        honest = [node for node in self._scenario.network.names if node not in faulty]
        for number, node in enumerate(rng.sample(honest, min(len(honest), rng.choice([0, 0, 1, 1, 2])))):
            # A node that comes back blank counts as a fault for its old children.
            may_wipe = (
                not number and self._baseline.guaranteed and fault_load(self._scenario, {*faulty, node}) <= load
            )
            kind = rng.choice(["kill", "kill", "pause"])
            faults.append(
                Fault(kind, (node,), *self._window(), wipe=kind == "kill" and may_wipe and rng.random() < 0.7)
            )
        return (*faults, *self._link_faults())

    def _crowd(self, load: int) -> list[str]:
        """Some node's in-neighbours first, so that `load` is really reached; then others, while it allows."""
        rng, network = self._rng, self._scenario.network
        if load <= self._scenario.f and rng.random() < 0.1:
            return []
        target = rng.choice(network.names)
        near = network.in_neighbours(target)
        candidates = rng.sample(near, len(near)) + rng.sample(network.names, min(len(network), _MOST_TRIES))
        wanted = load + rng.randrange(1 + len(network) // 4)
        chosen: list[str] = []
        for node in dict.fromkeys(candidates):
            if len(chosen) < wanted and node != target and fault_load(self._scenario, {*chosen, node}) <= load:
                chosen.append(node)
        return chosen

    def _career(self, node: str) -> list[Fault]:
        """One misbehaviour, sometimes followed by another, as in a liar that first helps and then goes quiet."""
        rng = self._rng
        kinds = ATTACKS + (SENSOR_FAULTS if node in self._scenario.sensor_index else ())
        first = self._misbehaviour(node, kinds)
        if rng.random() < 0.6:
            return [first]
        turn = rng.randint(first.start + 1, self._baseline.last_recovery_step)
        second = msgspec.structs.replace(self._misbehaviour(node, (*kinds, "silent", "kill")), start=turn)
        return [msgspec.structs.replace(first, stop=turn), second]

    def _misbehaviour(self, node: str, kinds: tuple[str, ...]) -> Fault:
        rng = self._rng
        kind = rng.choice(kinds)
        start = self._baseline.first_fault_step if rng.random() < 0.5 else self._window()[0]
        size = rng.choice([-1, 1]) * 10 ** (rng.uniform(-3, 6) if rng.random() < 0.9 else 300)
        value = (float(f"{size:.3g}"),) if FAULT_KINDS[kind].keys.get("value") else None
        return Fault(kind, (node,), start, value=value, steps=rng.randint(1, 30) if kind == "replay" else None)

    def _link_faults(self) -> list[Fault]:
        rng, names, start = self._rng, self._scenario.network.names, self._baseline.first_fault_step

        def some_nodes() -> tuple[str, ...]:
            return tuple(rng.sample(names, rng.randint(0, len(names) // 2)))

        faults = []
        if rng.random() < 0.4:
            faults.append(Fault("loss", some_nodes(), start, rate=round(rng.uniform(0.05, 0.4), 2)))
        if rng.random() < 0.25:
            faults.append(Fault("delay", some_nodes(), *self._window(), steps=rng.randint(1, 5)))
        if rng.random() < 0.25:
            faults.append(Fault("partition", some_nodes(), *self._window()))
        return faults

    def _window(self) -> tuple[int, int]:
        start, stop = sorted(
            self._rng.sample(range(self._baseline.first_fault_step, self._baseline.last_recovery_step), 2)
        )
        return start, stop
