"""Which faults count against f. With healing, the dead do not, while the live part is robust without them."""

from collections.abc import Collection
from dataclasses import dataclass, replace

from byzobs.faults import PROCESS_FAULTS, WEAR, faulty_nodes
from byzobs.feasibility.robustness import marked
from byzobs.fusion.guarantee import fusion_guarantee
from byzobs.scenario.model import Scenario
from byzobs.scenario.network import Network
from byzobs.scenario.percolation import Percolation


@dataclass(frozen=True)
class Wear:
    """Failures that tell no lie."""

    dead_nodes: frozenset[str] = frozenset()
    dead_probes: frozenset[str] = frozenset()  # these nodes still listen, and pass on what they hear

    @property
    def nodes(self) -> frozenset[str]:
        return self.dead_nodes | self.dead_probes


def wear_of(scenario: Scenario) -> Wear:
    """The nodes and the probes that are dead at the end of the run."""

    def struck_by(kinds: Collection[str]) -> frozenset[str]:
        faults = (fault for fault in scenario.faults if fault.kind in kinds)
        return frozenset(faulty_nodes(faults, scenario.run.steps))

    return Wear(struck_by(PROCESS_FAULTS), struck_by(set(WEAR) - set(PROCESS_FAULTS)))


def survives(scenario: Scenario, wear: Wear) -> bool:
    """Whether the live part of the network still has the guarantee against f liars.

    It must be strongly (3f+1)-robust for each unstable mode, counting only the sources whose probes work.
    On a network that relies on fusion, the sensors that remain must meet the conditions of fusion.
    """
    return _lfre_survives(scenario, wear) or (scenario.fusion and _fusion_survives(scenario, wear))


def _lfre_survives(scenario: Scenario, wear: Wear) -> bool:
    network, r = scenario.network, 3 * scenario.f + 1
    dead, reading = marked(network, wear.dead_nodes), ~marked(network, wear.nodes)
    unstable = scenario.sources[[mode.unstable for mode in scenario.basis.modes]]
    distinct = {sources.tobytes(): sources for sources in unstable}.values()
    return not any(Percolation(network, sources & reading, r, dead).blocked.any() for sources in distinct)


def _fusion_survives(scenario: Scenario, wear: Wear) -> bool:
    whole = fusion_guarantee(scenario)
    if not (whole.modes and whole.holds):
        return False
    live = [name for name in scenario.network.names if name not in wear.dead_nodes]
    links = (link for link in scenario.network.edges() if wear.dead_nodes.isdisjoint(link))
    fused = set(whole.sensors) - wear.nodes
    sensors = (
        replace(sensor, nodes=tuple(filter(fused.__contains__, sensor.nodes))) for sensor in scenario.sensors
    )
    rest = replace(
        scenario,
        network=Network.from_edges(links, live),
        sensors=tuple(sensor for sensor in sensors if sensor.nodes),
        faults=(),
    )
    return fusion_guarantee(rest).holds


def counted_against_f(scenario: Scenario) -> frozenset[str]:
    """The faulty nodes that use up one of the f faults. A node that lies counts even if it dies later."""
    wear = wear_of(scenario)
    if not (wear.nodes and scenario.healing and survives(scenario, wear)):
        return scenario.faulty
    others = (fault for fault in scenario.faults if fault.kind not in WEAR)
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
