"""Which faults count against f. With healing, the dead do not, while the live part is robust without them."""

from collections.abc import Collection
from dataclasses import dataclass

from byzobs.faults import PROCESS_FAULTS, faulty_nodes
from byzobs.feasibility.robustness import marked
from byzobs.scenario.model import Scenario
from byzobs.scenario.percolation import Percolation

_DEAD_PROBE = "dead"


@dataclass(frozen=True)
class Wear:
    """Failures that tell no lie."""

    dead_nodes: frozenset[str] = frozenset()
    dead_probes: frozenset[str] = frozenset()  # these nodes still listen, and pass on what they hear

    @property
    def nodes(self) -> frozenset[str]:
        return self.dead_nodes | self.dead_probes


def wear_of(scenario: Scenario) -> Wear:
    """The nodes that are gone at the end of the run, and those whose probe dies during it."""

    def struck_by(kinds: Collection[str]) -> frozenset[str]:
        faults = (fault for fault in scenario.faults if fault.kind in kinds)
        return frozenset(faulty_nodes(faults, scenario.run.steps))

    return Wear(struck_by(PROCESS_FAULTS), struck_by([_DEAD_PROBE]))


def survives(scenario: Scenario, wear: Wear) -> bool:
    """Whether the live part of the network still has the guarantee against f liars.

    It must be strongly (3f+1)-robust for each unstable mode, counting only the sources whose probes work.
    """
    network, r = scenario.network, 3 * scenario.f + 1
    dead, reading = marked(network, wear.dead_nodes), ~marked(network, wear.nodes)
    unstable = scenario.sources[[mode.unstable for mode in scenario.basis.modes]]
    distinct = {sources.tobytes(): sources for sources in unstable}.values()
    return not any(Percolation(network, sources & reading, r, dead).blocked.any() for sources in distinct)


def counted_against_f(scenario: Scenario) -> frozenset[str]:
    """The faulty nodes that use up one of the f faults. A node that lies counts even if it dies later."""
    wear = wear_of(scenario)
    if not (wear.nodes and scenario.healing and survives(scenario, wear)):
        return scenario.faulty
    others = (fault for fault in scenario.faults if fault.kind not in (*PROCESS_FAULTS, _DEAD_PROBE))
    return frozenset(faulty_nodes(others, scenario.run.steps))


def crowded_nodes(scenario: Scenario, liars: Collection[str]) -> list[str]:
    """The live nodes that hear more than f of `liars`."""
    dead = wear_of(scenario).dead_nodes
    return [node for node in scenario.network.crowded_by(liars, scenario.f) if node not in dead]


def within_f(scenario: Scenario) -> bool:
    """Whether the scenario's faults stay within what its f allows, under its adversary model."""
    counting = counted_against_f(scenario)
    if scenario.adversaries == "total":
        return len(counting) <= scenario.f
    return not crowded_nodes(scenario, counting)
