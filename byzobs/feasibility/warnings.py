"""What `run` and `simulate` say first when the theory promises nothing."""

from byzobs.errors import listed
from byzobs.faults import AGAINST_THE_WIRE, SPEECHLESS
from byzobs.feasibility.robustness import robustness, shared_modes
from byzobs.feasibility.wear import counted_against_f, crowded_nodes, wear_of, within_f
from byzobs.scenario.model import Scenario
from byzobs.scenario.network import natural_order
from byzobs.scenario.percolation import medag_levels


def guarantee_warnings(scenario: Scenario) -> list[str]:
    """A sentence for each reason why this run lies outside LFRE's guarantee."""
    found = (_weak_network(scenario), _too_many_faults(scenario), _no_filter(scenario))
    return [warning for warning in found if warning]


def _weak_network(scenario: Scenario) -> str | None:
    r, f = robustness(scenario), scenario.f
    if r is None or r > 3 * f:
        return None
    if r <= 2 * f:
        return (
            f"this network has no guarantee for f = {f}: its robustness is {r}, and LFRE needs {2 * f + 1} "
            f"({3 * f + 1} if liars also attack the set-up). `byzobs check` says why, and "
            "`byzobs repair` mends it."
        )
    if kinds := _attacks_on_the_set_up(scenario):
        return (
            f"this network has no guarantee against the fault {listed(kinds)}, which can disturb the set-up "
            f"(Algorithm 1): its robustness is {r}, and that needs {3 * f + 1}. `byzobs repair` mends it."
        )
    return None


def _attacks_on_the_set_up(scenario: Scenario) -> list[str]:
    quorum = 2 * scenario.f + 1
    rounds = max(
        int(medag_levels(scenario.network, scenario.sources[mode], quorum).max())
        for mode in shared_modes(scenario)
    )
    kinds = (
        f"'{fault.kind}'"
        for fault in scenario.faults
        if scenario.faulty.intersection(fault.nodes)
        and (fault.kind == "early" or (fault.kind in SPEECHLESS + AGAINST_THE_WIRE and fault.start <= rounds))
    )
    return list(dict.fromkeys(kinds))


def _too_many_faults(scenario: Scenario) -> str | None:
    if within_f(scenario):
        return None
    counting = counted_against_f(scenario)
    faulty = listed(sorted(counting, key=natural_order), 6)
    if scenario.adversaries == "total":
        excess = f"the faulty nodes ({faulty}) number {len(counting)}"
    else:
        crowded = crowded_nodes(scenario, counting)
        excess = f"more than {scenario.f} of the faulty nodes ({faulty}) are heard by {listed(crowded, 6)}"
    why = ""
    if counting & wear_of(scenario).nodes:
        cause = "the rest of the network is too thin without them" if scenario.healing else "healing is off"
        why = f" Dead nodes and dead probes count here, because {cause}."
    return f"the faults exceed f = {scenario.f}, so there is no guarantee: {excess}.{why}"


def _no_filter(scenario: Scenario) -> str | None:
    if scenario.filter == "mean" and scenario.faulty:
        return "the filter 'mean' trims nothing, so there is no guarantee against any faulty node."
    return None
